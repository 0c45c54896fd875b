"""Carrying tags and piecewise polynomials from cells to their children, on whatever rank."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import basix
import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.classes import Expr

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import Route
from dolfinx_equilibrated.geometry.cells import Geometry, cofactors, geometry_of
from dolfinx_equilibrated.geometry.tags import UNTAGGED
from dolfinx_equilibrated.methods import polynomials
from dolfinx_equilibrated.problem.expressions import moved
from dolfinx_equilibrated.recovery import fields


class Transfer:
    """From a mesh to its refinement. Every method is collective."""

    def __init__(self, coarse: Geometry, mesh: Mesh, parents: np.ndarray) -> None:
        self._coarse, self.fine = coarse, geometry_of(mesh)
        # `parents` is in the order of input, on the rank that put the cell in.
        starts = np.cumsum([0, *coarse.comm.allgather(len(parents))])
        inputs = mesh.topology.original_cell_index[: self.fine.num_cells]
        sources = np.searchsorted(starts, inputs, side="right") - 1
        self._route = Route(coarse.comm, sources)
        self._parents = parents[self._route.send(inputs - starts[sources])]

    def inherit(self, per_cell: np.ndarray) -> np.ndarray:
        """Each child's column from its parent's."""
        return self._route.reply(per_cell.take(self._parents, axis=-1).T).T

    @cached_property
    def _shapes(self) -> np.ndarray:
        """Each child's vertices in its parent, as a number whose digits are doubled coordinates."""
        parent, dim = self.inherit(self._coarse.corners()), self.fine.dim
        inverse = cofactors(parent)
        inverse *= 2 / np.einsum("in,in->n", parent[:, 1] - parent[:, 0], inverse[0])
        offsets = self.fine.corners() - parent[:, :1]
        doubled = np.rint(np.einsum("ain,ivn->van", inverse, offsets))
        digits = 3.0 ** np.arange(dim * (dim + 1)).reshape(dim + 1, dim)
        return np.einsum("va,van->n", digits, doubled).astype(np.int32)

    @cached_property
    def _groups(self) -> list[tuple[int, np.ndarray]]:
        """The children of each shape."""
        counts = np.bincount(self._shapes)
        shapes = np.flatnonzero(counts)
        small = np.searchsorted(shapes, self._shapes).astype(np.uint16)  # Sorts in linear time.
        cells = np.split(np.argsort(small, kind="stable"), np.cumsum(counts[shapes]))
        return list(zip(shapes.tolist(), cells, strict=False))

    def polynomial(self, coefficients: np.ndarray, degree: int) -> np.ndarray:
        """The same piecewise polynomial on the children."""
        result = np.ascontiguousarray(self.inherit(coefficients))
        for shape, cells in self._groups if degree else []:
            table = _restriction(self.fine.dim, degree, shape)
            result[:, cells] = fields.transform(table, result.take(cells, axis=1))
        return result

    def function(self, function: fem.Function) -> fem.Function:
        """The same function: in its own element if that nests, and otherwise in DG."""
        polynomials.refuse_macro_element(function, "A Function in the data")
        element, shape = function.ufl_element(), function.ufl_shape
        degree = element.embedded_superdegree
        parts = [function]
        if shape:
            broken = fem.Function(fem.functionspace(self._coarse.mesh, ("DG", degree, shape)))
            broken.interpolate(
                fem.Expression(function, broken.function_space.element.interpolation_points)
            )
            parts = [broken.sub(i).collapse() for i in range(int(np.prod(shape)))]
        coarse = [polynomials.coefficients(self._coarse, part, degree) for part in parts]
        components = np.array([self.polynomial(part, degree) for part in coarse])
        if (
            element.is_mixed
            or element.is_symmetric
            or element.element_family != basix.ElementFamily.P
        ):
            element = ("DG", degree, shape or None)
        result = fem.Function(fem.functionspace(self.fine.mesh, element), name=function.name)
        return polynomials.interpolate(self.fine, components, degree, result)

    def carrier(self) -> Callable[[Any], Any]:
        """Moves UFL expressions, each function in them once, and leaves other values alone."""
        mesh, move = self.fine.mesh, cache(self.function)
        return lambda value: moved(value, mesh, move) if isinstance(value, Expr) else value

    def cell_tags(self, tags: MeshTags, markers: np.ndarray) -> MeshTags:
        """Tags from the markers of the owned parents."""
        halo = self.fine.halo(self.fine.dim)
        values = np.full(halo.size, UNTAGGED)
        values[: self.fine.num_cells] = self.inherit(markers)
        return self._like(tags, halo.update(values))

    def facet_tags(self, tags: MeshTags, markers: np.ndarray) -> MeshTags:
        """Tags from the markers of the local facets, for the children's facets that lie in them."""
        dim, halo = self.fine.dim, self.fine.halo(self.fine.dim - 1)
        inherited = self.inherit(markers[self._coarse.facets])
        values = np.full(halo.size, UNTAGGED)
        for shape, cells in self._groups:
            facets = _vertices(dim, shape)[simplex.entities(dim, dim - 1)]
            for mine, parents in np.argwhere(~facets.any(axis=1)):
                values[self.fine.facets[mine, cells]] = inherited[parents, cells]
        return self._like(tags, halo.combine(values, np.maximum))

    def _like(self, tags: MeshTags, values: np.ndarray) -> MeshTags:
        tagged = np.flatnonzero(values != UNTAGGED).astype(np.int32)
        kept = values[tagged].astype(tags.values.dtype)
        result = dolfinx.mesh.meshtags(self.fine.mesh, tags.dim, tagged, kept)
        result.name = tags.name
        return result


@cache
def _vertices(dim: int, shape: int) -> np.ndarray:
    digits = shape // 3 ** np.arange(dim * (dim + 1)) % 3
    return simplex.barycentric(digits.reshape(dim + 1, dim) / 2)


@cache
def _restriction(dim: int, degree: int, shape: int) -> np.ndarray:
    return simplex.restriction(degree, _vertices(dim, shape))
