"""Vectors with entries on the vertices, edges, faces and cells, which neighbours share."""

from collections.abc import Sequence
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import Halo
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.joints import joints

#: By dimension and by entity of a cell, the numbers of its degrees of freedom.
EntityDofs: TypeAlias = Sequence[Sequence[Sequence[int]]]

_ON_FACET = 1e-12  # Round-off in a barycentric coordinate.


class Numbering:
    """Where each cell's degrees of freedom are in a rank's vector. Making one is collective.

    Attributes:
        dofs: The entries of each cell.
        size: The vector's length.
        sections: By dimension, the entries of those entities and how many each has.
    """

    def __init__(self, geometry: Geometry, entity_dofs: EntityDofs) -> None:
        per_cell = sum(len(rows) for local_dofs in entity_dofs for rows in local_dofs)
        self.dofs = np.empty((per_cell, geometry.num_cells), dtype=np.int32)
        self.size = 0
        self.sections: dict[int, tuple[slice, int]] = {}
        self._halos: dict[int, Halo] = {}
        for dim, local_dofs in enumerate(entity_dofs):
            if not (width := len(local_dofs[0])):
                continue
            count = geometry.num_cells
            entities = np.arange(count, dtype=np.int32)[None]
            if dim < geometry.dim:
                entities, halo, _ = joints(geometry, dim)
                count = halo.size
                if geometry.comm.size > 1:
                    self._halos[dim] = halo
            within = np.arange(width, dtype=np.int32)[:, None] + self.size
            for entity, rows in zip(entities, local_dofs, strict=True):
                self.dofs[rows] = entity * width + within
            self.sections[dim] = slice(self.size, self.size + count * width), width
            self.size += count * width

    def combine(self, vector: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Combine the ranks' parts of a vector, in place. Collective."""
        for dim, halo in self._halos.items():
            entries, width = self.sections[dim]
            halo.combine(vector[entries].reshape(-1, width), operation)
        return vector

    def owned(self, vector: np.ndarray) -> np.ndarray:
        """A copy with zero for the entries that other ranks own."""
        result = vector.copy()
        for dim, halo in self._halos.items():
            entries, width = self.sections[dim]
            result[entries][halo.num_owned * width :] = 0.0
        return result


_KNOWN: WeakKeyDictionary[Geometry, dict[int, Numbering]] = WeakKeyDictionary()


def lagrange_numbering(geometry: Geometry, degree: int) -> Numbering:
    """That of the nodes of continuous functions. Collective at first."""
    known = _KNOWN.setdefault(geometry, {})
    if degree not in known:
        known[degree] = Numbering(geometry, simplex.lagrange(geometry.dim, degree).entity_dofs)
    return known[degree]


def facet_nodes(
    points: np.ndarray, dofs: np.ndarray, facets: Facets, trace: Polynomial, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """The dofs whose points lie on these facets, and the values there of a polynomial on each."""
    dim = points.shape[1] - 1
    found = []
    values = []
    for number, vertices in enumerate(simplex.entities(dim, dim - 1)):
        on_facet = np.flatnonzero(points[:, number] < _ON_FACET)
        chosen = facets.local == number
        basis = simplex.basis(degree, points[on_facet][:, vertices])
        found.append(dofs[np.ix_(on_facet, facets.cells[chosen])].ravel())
        values.append((basis[: len(trace)].T @ trace[:, chosen]).ravel())
    return np.concatenate(found), np.concatenate(values)
