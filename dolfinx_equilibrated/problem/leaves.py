"""The fields on a mesh that expressions can have as leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Grad

from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.core.compiler import compile_expression
from dolfinx_equilibrated.geometry.cells import Geometry, cofactors
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.problem import expressions
from dolfinx_equilibrated.problem.sites import Sites

# By default FFCx would round the shape functions at points close to a vertex to 0 and 1.
_EXACT_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-13}


@dataclass(frozen=True, eq=False)
class Computed:
    """A field that a function of the sites gives."""

    degree: float
    at: Callable[[Sites], np.ndarray]


def straight_normals(geometry: Geometry) -> Computed:
    """The outward unit normal of the straight facet through each facet's vertices."""

    def at(sites: Sites) -> np.ndarray:
        assert isinstance(sites.where, Facets)
        reference = simplex.normals(geometry.dim)[sites.where.local]
        scaled = np.einsum("na,ain->in", reference, cofactors(geometry.corners(sites.cells)))
        return (scaled * geometry.sides[0, sites.cells] / np.linalg.norm(scaled, axis=0))[..., None]

    return Computed(0, at)


def degree_on_cells(node: Any, geometry: Geometry) -> float:
    """That of a Function, its derivative or a geometric quantity; infinite if it has none."""
    is_affine = geometry.curvature is None
    if isinstance(node, Grad):
        return max(degree_on_cells(node.ufl_operands[0], geometry) - 1, 0) if is_affine else np.inf
    if not isinstance(node, fem.Function):
        return 0 if is_affine and node.is_cellwise_constant() else np.inf
    element = node.ufl_element()
    is_plain = element.polyset_type == basix.PolysetType.standard
    is_polynomial = is_plain and (is_affine or element.pullback == ufl.identity_pullback)
    return element.embedded_superdegree if is_polynomial else np.inf


def present_polynomials(node: Expr, geometry: Geometry) -> Computed:
    """A copy of a field that has a degree on the cells, with the values of now. Collective."""
    dim = geometry.dim
    degree = int(degree_on_cells(node, geometry))
    if expressions.holds_cell_values(node):
        assert isinstance(node, fem.Function)
        values = node.x.array[node.function_space.dofmap.list[: geometry.num_cells]]
        return Computed(0, lambda sites: values[sites.cells])
    nodes, from_nodes = simplex.nodal(dim, degree)
    cells = np.arange(geometry.num_cells, dtype=np.int32)
    at_nodes = compat.evaluate(_compile(node, geometry, nodes), geometry.mesh, cells)
    coefficients = from_nodes @ np.moveaxis(at_nodes, (0, 1), (-1, -2))
    for order, table in enumerate(simplex.reorderings(dim, degree)):
        chosen = np.flatnonzero(geometry.orders == order)
        coefficients[..., chosen] = table @ coefficients[..., chosen]
    return Computed(degree, lambda sites: sites.polynomials(coefficients[..., sites.cells]))


class Compiled:
    """A UFL expression that has no tree. It can be sampled only at points that were prepared."""

    degree = np.inf

    def __init__(self, expression: Expr, geometry: Geometry) -> None:
        self._expression = expression
        self._geometry = geometry
        self._facet = expressions.ChosenFacet(geometry.mesh)
        self._prepared: dict[tuple, tuple[fem.Expression, np.ndarray]] = {}

    def prepare(self, points: np.ndarray) -> None:
        """Compile for these points in every orientation. Collective."""
        if (key := (points.shape, points.tobytes())) not in self._prepared:
            images, columns = _orbit(self._geometry.dim, points)
            on_facets = points.shape[1] == self._geometry.dim
            placed = self._facet.place(self._expression) if on_facets else self._expression
            self._prepared[key] = _compile(placed, self._geometry, images), columns

    def at(self, sites: Sites) -> np.ndarray:
        """See `Field`."""
        geometry = self._geometry
        compiled, columns = self._prepared[sites.points.shape, sites.points.tobytes()]
        values = np.empty((*self._expression.ufl_shape, *sites.shape))
        orders = geometry.orders[sites.cells]
        local = kinds = np.zeros(len(orders), dtype=int)
        if isinstance(sites.where, Facets):
            local = sites.where.local
            kinds = 2 * simplex.vertex_orders(geometry.dim)[orders, local]
            if geometry.curvature is not None:
                kinds += geometry.curvature.contains(sites.where)
        for kind in np.unique(kinds):
            chosen = np.flatnonzero(kinds == kind)
            self._facet.choose(*divmod(kind, 2))
            everywhere = compat.evaluate(compiled, geometry.mesh, sites.cells[chosen])
            wanted = np.arange(len(chosen))[:, None], columns[orders[chosen], local[chosen]]
            values[..., chosen, :] = np.moveaxis(everywhere[wanted], (0, 1), (-2, -1))
        return values


def _compile(expression: Expr, geometry: Geometry, points: np.ndarray) -> fem.Expression:
    mesh = geometry.mesh
    # An expression such as the Laplacian of x² would simplify to one with no mesh.
    factor = 1 + fem.Constant(mesh, 0.0) * ufl.SpatialCoordinate(mesh)[0]
    reference = np.ascontiguousarray(points[:, 1:])
    return compile_expression(factor * expression, reference, geometry.comm, _EXACT_TABLES)


def _orbit(dim: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct images of points in an unsorted cell, and their index by order and entity."""
    entities = simplex.entities(dim, points.shape[1] - 1)
    images = np.array(
        [
            [simplex.embed(dim, order[entity], points) for entity in entities]
            for order in simplex.vertex_orders(dim)
        ]
    )
    flat = images.reshape(-1, dim + 1)
    _, first, index = np.unique(flat.round(14), axis=0, return_index=True, return_inverse=True)
    return flat[first], index.reshape(images.shape[:3])
