"""The materials and named boundaries of a mesh: where they are, and how large."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import Halo, total
from dolfinx_equilibrated.geometry.tags import UNTAGGED
from dolfinx_equilibrated.results.cellwise import (
    Field,
    check_cells,
    entities_of_cells,
    mapping_element,
    owned_tags,
)
from dolfinx_equilibrated.results.simplices import CellFunction, Simplices, lattice

# Sections miss a centre by this share of the part's size, since facets often lie right there.
_OFF_CENTRE = np.array([-1.234e-3, -1.357e-3, -1.111e-3])
_SAMPLES_PER_DEGREE = 4  # along a facet's edge, in the search for extreme values


class Group(NamedTuple):
    """A material or boundary as the user knows it, and the tags that it consists of."""

    name: str
    number: int
    tags: tuple[int, ...]


class Parts:
    """A mesh with its groups. Making one, and each method, is collective.

    Attributes:
        position: The coordinates.
        cell_tags: Each owned cell's tag.
        cells: The owned cells.
        exterior: The facets on the boundary.
        outlines: Those, and the facets between two materials.
        low: The lowest corner of the box around the mesh.
        high: The highest corner.
        sections: The axis and place of each section that pictures show, or none for the default.
        unit: That of the coordinates, if it is known.
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        materials: Sequence[Group] = (),
        boundaries: Sequence[Group] = (),
        sections: Sequence[tuple[int, float]] = (),
        unit: str | None = None,
    ) -> None:
        check_cells(mesh)
        self.sections = sections
        self.unit = unit
        self.comm, self.dim, self.order = mesh.comm, mesh.topology.dim, mapping_element(mesh).degree
        self.materials, self.boundaries = materials, boundaries
        self.position, self.cell_tags = Field.coordinates(mesh), owned_tags(mesh, cell_tags)
        self.cells = Simplices.where(self.dim, self.dim, np.full(len(self.cell_tags), True))

        facets = entities_of_cells(mesh, self.dim - 1)[: len(self.cells)]
        self._facet_tags = np.full(facets.shape, UNTAGGED)
        if facet_tags is not None:
            self._facet_tags = owned_tags(mesh, facet_tags, UNTAGGED)
        halo = Halo(self.comm, mesh.topology.index_map(self.dim - 1))
        self._is_exterior = (
            halo.combine(np.bincount(facets.ravel(), minlength=halo.size))[facets] < 2
        )
        highest = np.full(halo.size, UNTAGGED)
        np.maximum.at(highest, facets, np.broadcast_to(self.cell_tags[:, None], facets.shape))
        is_interface = halo.combine(highest, np.maximum)[facets] > self.cell_tags[:, None]
        self.exterior = self._facets(self._is_exterior)
        self.outlines = self._facets(self._is_exterior | is_interface)
        self._facet_numbers, self._halo = facets, halo
        self.low, self.high = self._box(self.exterior)

    def _facets(self, chosen: np.ndarray) -> Simplices:
        return Simplices.where(self.dim, self.dim - 1, chosen)

    @cached_property
    def distinct_tags(self) -> np.ndarray:
        """The cell tags on all ranks, in rising order."""
        return np.unique(np.concatenate(self.comm.allgather(np.unique(self.cell_tags))))

    def cells_of(self, tags: Sequence[int], invert: bool = False) -> Simplices:
        """Return the cells with these tags, or all others."""
        return self.cells[np.isin(self.cell_tags, tags, invert=invert)]

    def surface_of(self, tags: Sequence[int]) -> Simplices:
        """Return the facets that enclose the cells with these tags."""
        inside = np.isin(self.cell_tags, tags)
        counts = np.bincount(self._facet_numbers[inside].ravel(), minlength=self._halo.size)
        return self._facets(inside[:, None] & (self._halo.combine(counts)[self._facet_numbers] < 2))

    def facets_of(self, tags: Sequence[int], invert: bool = False) -> Simplices:
        """Return the boundary's facets with these tags, or all its others."""
        return self._facets(np.isin(self._facet_tags, tags, invert=invert) & self._is_exterior)

    def sides_of(self, tags: Sequence[int]) -> Simplices:
        """Return the inner facets with these tags, each from both sides."""
        return self._facets(np.isin(self._facet_tags, tags) & ~self._is_exterior)

    def integral(
        self, entities: Simplices, function: CellFunction | None, degree: int
    ) -> np.ndarray:
        """Integrate a function that is near a polynomial of this degree, or else 1."""
        rule = simplex.quadrature(entities.dim, degree + self.dim * (self.order - 1))
        weights = entities.weights(self.position, *rule)
        if function is None:
            return total(self.comm, weights.sum())
        return total(self.comm, np.einsum("np,npi->i", weights, entities.sample(function, rule[0])))

    def measure(self, entities: Simplices) -> float:
        """Return their length, area or volume."""
        return float(self.integral(entities, None, 0))

    def extremes(self, entities: Simplices, function: CellFunction, degree: int) -> np.ndarray:
        """Return a row of each component's least values, and one of its greatest."""
        splits = _SAMPLES_PER_DEGREE * degree if degree > 1 else 1
        values = entities.sample(function, lattice(entities.dim, splits)[0])
        least = total(self.comm, values.min(axis=(0, 1), initial=np.inf), MPI.MIN)
        return np.array([least, total(self.comm, values.max((0, 1), initial=-np.inf), MPI.MAX)])

    @cached_property
    def focus(self) -> np.ndarray:
        """The point for sections, in the part that they would most easily miss.

        That is the smallest material or, with only one, the smallest boundary that lies within.
        """
        if len(self.distinct_tags) > 1:
            which = np.searchsorted(self.distinct_tags, self.cell_tags)
            rule = simplex.quadrature(self.dim, 1)
            volumes = self.cells.weights(self.position, *rule).sum(axis=1)
            sizes = total(self.comm, np.bincount(which, volumes, len(self.distinct_tags)))
            return self._inside(self.cells[which == sizes.argmin()])
        boxes = [self._box(self.facets_of(group.tags)) for group in self.boundaries]
        within = [box for box in boxes if np.all((box[0] > self.low) & (box[1] < self.high))]
        whole = np.array([self.low, self.high])
        low, high = min([*within, whole], key=lambda box: np.linalg.norm(box[1] - box[0]))
        return (low + high) / 2 + _OFF_CENTRE * np.linalg.norm(high - low)

    def _box(self, entities: Simplices) -> np.ndarray:
        return self.extremes(entities, self.position.at, self.order)

    def _inside(self, cells: Simplices) -> np.ndarray:
        """Return a point in the one of these cells that is nearest to the middle of them all."""
        low, high = self._box(cells)
        corners = cells.sample(self.position.at, np.eye(self.dim + 1))
        centres = corners.mean(axis=1) + _OFF_CENTRE * np.ptp(corners, axis=1)
        distances = np.linalg.norm(centres - (low + high) / 2, axis=1)
        nearest = [(distances.min(), *centres[distances.argmin()])] if len(cells) else []
        return np.array(min(self.comm.allreduce(nearest))[1:])
