"""Carrying tags and piecewise polynomials from cells to their descendants, on whatever rank."""

from collections.abc import Callable
from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.classes import Expr

from dolfinx_equilibrated.adaptivity.bisection import Subdivision
from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.core.compiler import compile_expression
from dolfinx_equilibrated.geometry.cells import geometry_of
from dolfinx_equilibrated.geometry.parts import as_meshtags
from dolfinx_equilibrated.geometry.tags import UNTAGGED, markers
from dolfinx_equilibrated.methods import polynomials
from dolfinx_equilibrated.problem.expressions import moved

_BLOCK = 2**18  # Values of the basis that are tabulated at once, so that they stay in the cache.


class Transfer:
    """From a mesh to its subdivision. Making one, and every method, is collective."""

    def __init__(self, subdivision: Subdivision) -> None:
        self._coarse, self.fine = subdivision.coarse, geometry_of(subdivision.finish())
        self._lineage = subdivision.lineage
        # From here on, both cells have their vertices sorted.
        orders = simplex.vertex_orders(self.fine.dim)
        mine, ancestors = orders[self.fine.orders], orders[self.inherit(self._coarse.orders)]
        cells = np.arange(self.fine.num_cells)[:, None, None]
        self._places = subdivision.places[cells, mine[:, :, None], ancestors[:, None, :]]

    def inherit(self, per_cell: np.ndarray) -> np.ndarray:
        """Each cell's column from its ancestor's."""
        return self._lineage.inherit(per_cell.T).T

    def polynomial(self, coefficients: np.ndarray, degree: int) -> np.ndarray:
        """The same piecewise polynomial on the fine cells."""
        result, dim = np.ascontiguousarray(self.inherit(coefficients)), self.fine.dim
        if degree == 0:
            return result
        element = simplex.lagrange(dim, degree)
        nodes = simplex.barycentric(np.asarray(element.points))
        from_nodes = simplex.shape_functions(element)
        split = np.flatnonzero((self._places != np.eye(dim + 1)).any(axis=(1, 2)))
        for cells in np.array_split(split, len(split) * len(nodes) ** 2 // _BLOCK + 1):
            if len(cells):
                points = (nodes @ self._places[cells]).reshape(-1, dim + 1)
                basis = simplex.basis(degree, points).reshape(len(nodes), len(cells), len(nodes))
                result[:, cells] = from_nodes @ np.einsum("inp,in->pn", basis, result[:, cells])
        return result

    def function(self, function: fem.Function) -> fem.Function:
        """The same function: in its own element if that nests, and otherwise in DG."""
        polynomials.refuse_macro_element(function, "A Function in the data")
        element, shape = function.ufl_element(), function.ufl_shape
        degree = element.embedded_superdegree
        parts = [function]
        if shape:
            broken = fem.Function(fem.functionspace(self._coarse.mesh, ("DG", degree, shape)))
            points = compat.interpolation_points(broken.function_space)
            broken.interpolate(compile_expression(function, points, self.fine.comm))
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

    def cell_tags(self, tags: MeshTags) -> MeshTags:
        """Each cell with its ancestor's tag."""
        coarse = markers(self._coarse, tags, self._coarse.dim, "cell_tags")
        halo = self.fine.halo(self.fine.dim)
        values = np.full(halo.size, UNTAGGED)
        values[: self.fine.num_cells] = self.inherit(coarse[: self._coarse.num_cells])
        return as_meshtags(self.fine.mesh, self.fine.dim, halo.update(values), tags)

    def facet_tags(self, tags: MeshTags) -> MeshTags:
        """Each facet with the tag of the coarse facet that it lies in."""
        coarse = markers(self._coarse, tags, self._coarse.dim - 1, "facet_tags")
        dim, halo = self.fine.dim, self.fine.halo(self.fine.dim - 1)
        inherited = self.inherit(coarse[self._coarse.facets])
        values = np.full(halo.size, UNTAGGED)
        tagged = np.flatnonzero((inherited != UNTAGGED).any(axis=0))
        # A facet lies in the ancestor's if its vertices have no share of the opposite vertex.
        shares = self._places[tagged][:, simplex.entities(dim, dim - 1)]
        rows, mine, ancestors = np.nonzero(~shares.any(axis=2))
        values[self.fine.facets[mine, tagged[rows]]] = inherited[ancestors, tagged[rows]]
        return as_meshtags(self.fine.mesh, dim - 1, halo.combine(values, np.maximum), tags)
