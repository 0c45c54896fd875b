"""One function of space that a user gave, and its values at points of cells and facets."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, FacetNormal, GeometricFacetQuantity

from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.compiler import compile_expression
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.problem import expressions

LARGEST = 1e100  # Squares and products of the data must not overflow.

# By default FFCx would round the shape functions at points close to a vertex to 0 and 1.
_EXACT_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-13}

#: Gives values indexed by cell or facet and by point. A tensor's row and column come first.
Evaluator = Callable[[Entities], np.ndarray]


class Sampled(Protocol):
    """A function that can be evaluated at the same barycentric points of many cells or facets."""

    name: str

    @property
    def is_constant(self) -> bool:
        """Whether it is the same everywhere."""

    @property
    def is_cellwise_constant(self) -> bool:
        """Whether it is known to be constant on each cell, without sampling it."""

    def evaluator(self, points: np.ndarray) -> Evaluator:
        """Prepare for these points. That may compile, so it is collective; the result is not.

        The number of their coordinates tells whether the points are in cells, whose vertices are
        in DOLFINx's order, or on facets, whose vertices are sorted.
        """


class Datum:
    """A number, matrix, Constant, Function, UFL expression or NumPy callable."""

    def __init__(
        self,
        value: Argument,
        geometry: Geometry,
        name: str,
        *,
        on_boundary: bool = False,
        may_be_tensor: bool = False,
    ) -> None:
        self._value, self.geometry, self.name = value, geometry, name
        self._shapes = [(), (geometry.dim, geometry.dim)][: 1 + may_be_tensor]
        self._compiled: dict[bytes, fem.Expression] = {}  # For cells, by their points.
        if isinstance(value, Expr):
            self._check_expression(on_boundary)
        elif not callable(value) or isinstance(value, ufl.Form):
            self._check_numbers()

    def _check_numbers(self) -> None:
        value = self._value
        is_array = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
        if not is_array and (not isinstance(value, Real) or isinstance(value, bool)):
            kind = value.dtype if isinstance(value, np.ndarray) else type(value).__name__
            raise TypeError(
                f"{self.name} must be a real number, {'matrix, ' * (len(self._shapes) > 1)}"
                f"Constant, Function, UFL expression or callable, not {kind}."
            )
        self._check_shape(np.shape(value))

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape not in self._shapes:
            matrix = " or a {} x {} matrix".format(*self._shapes[1]) if self._shapes[1:] else ""
            raise ValueError(f"{self.name} must be a scalar{matrix}, but it has shape {shape}.")

    def _check_expression(self, on_boundary: bool) -> None:
        self._check_shape(self._value.ufl_shape)
        expressions.check_real(self._value, self.name)
        if expressions.restrictions(self._value):
            raise ValueError(f"{self.name} holds a jump, an average or a side. Remove it.")
        for leaf in expressions.terminals(self._value, Expr):
            expressions.check_terminal(leaf, self.geometry.mesh, self.name)
            allowed = on_boundary and isinstance(leaf, FacetNormal)
            if isinstance(leaf, GeometricFacetQuantity) and not allowed:
                raise ValueError(
                    f"{self.name} holds {type(leaf).__name__}. Of the facet quantities only "
                    "FacetNormal is allowed, and only in boundary data."
                )

    @property
    def is_constant(self) -> bool:
        """Whether it is the same everywhere."""
        kinds = Real | np.ndarray | fem.Constant | ufl.classes.ScalarValue
        is_zero = isinstance(self._value, ufl.classes.Zero) and not self._value.ufl_shape
        return isinstance(self._value, kinds) or is_zero

    @property
    def is_cellwise_constant(self) -> bool:
        """Whether it is known to be constant on each cell, without sampling it."""
        if isinstance(self._value, Expr):
            return expressions.is_cellwise_constant(self._value)
        return self.is_constant

    @cached_property
    def degree(self) -> float:
        """A bound on its degree on each cell, or infinity unless it is surely a polynomial."""
        is_affine = compat.coordinate_element(self.geometry.mesh).degree == 1
        if is_affine and isinstance(self._value, Expr):
            return expressions.polynomial_degree(self._value)
        return np.inf

    @property
    def is_callable(self) -> bool:
        """Whether it is Python code, whose changes show only in its values."""
        return callable(self._value) and not isinstance(self._value, Expr)

    @property
    def variables(self) -> list[fem.Function | fem.Constant]:
        """The objects in it whose values can change."""
        if not isinstance(self._value, Expr):
            return []
        return expressions.terminals(self._value, fem.Function | fem.Constant)

    def evaluator(self, points: np.ndarray) -> Evaluator:
        """See `Sampled`."""
        value, mesh = self._value, self.geometry.mesh
        if self.is_constant:
            given = value.value if isinstance(value, fem.Constant) else value
            number = np.array(given if isinstance(given, np.ndarray) else float(given), dtype=float)
            return lambda where: np.multiply.outer(
                self._checked(number), np.ones((len(where), len(points)))
            )
        if self.is_callable:
            return lambda where: self.call(locations(self.geometry, where, points))
        if expressions.holds_cell_values(value):
            dofs = value.function_space.dofmap.list[:, 0]
            return lambda where: np.outer(
                self._checked(
                    value.x.array[dofs[where.cells if isinstance(where, Facets) else where]]
                ),
                np.ones(len(points)),
            )
        if points.shape[1] == self.geometry.dim:
            return self._on_facets(points)
        if (key := points.tobytes()) not in self._compiled:
            self._compiled[key] = self._compile(value, points)
        compiled = self._compiled[key]

        def evaluate(cells: Entities) -> np.ndarray:
            assert not isinstance(cells, Facets)
            values = compat.evaluate(compiled, mesh, cells)
            return self._checked(np.moveaxis(values, (0, 1), (-2, -1)))

        return evaluate

    def _on_facets(self, points: np.ndarray) -> Evaluator:
        """One compiled expression serves every facet in every orientation."""
        geometry, dim = self.geometry, self.geometry.dim
        all_points, columns = _orbit(dim, points)
        facet = expressions.ChosenFacet(geometry.mesh)
        compiled = self._compile(facet.place(self._value), all_points)

        def evaluate(facets: Entities) -> np.ndarray:
            assert isinstance(facets, Facets)
            values = np.empty((len(facets), len(points)))
            orders = geometry.orders[facets.cells]
            kinds = 2 * simplex.vertex_orders(dim)[orders, facets.local]
            if geometry.curvature is not None:
                kinds += geometry.curvature.contains(facets)
            for kind in np.unique(kinds):
                chosen = kinds == kind
                facet.choose(*divmod(kind, 2))
                everywhere = compat.evaluate(compiled, geometry.mesh, facets.cells[chosen])
                wanted = columns[orders[chosen], facets.local[chosen]]
                values[chosen] = np.take_along_axis(everywhere, wanted, axis=1)
            return self._checked(values)

        return evaluate

    def _compile(self, expression: Expr, points: np.ndarray) -> fem.Expression:
        mesh, reference = self.geometry.mesh, np.ascontiguousarray(points[:, 1:])
        # An expression such as the Laplacian of x² would simplify to one with no mesh.
        nothing = fem.Constant(mesh, 0.0) * ufl.SpatialCoordinate(mesh)[0]
        expression += nothing * ufl.Identity(mesh.topology.dim) if expression.ufl_shape else nothing
        return compile_expression(expression, reference, self.geometry.comm, _EXACT_TABLES)

    def call(self, x: np.ndarray) -> np.ndarray:
        """A callable's values at coordinates that are indexed by axis, entity and point."""
        count = x[0].size
        if count == 0:
            return np.empty(x.shape[1:])
        values = np.asarray(self._value(x.reshape(3, -1)))
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{self.name} must return real numbers, not {values.dtype}.")
        values = values.astype(float, copy=False)
        for shape in self._shapes:
            if values.shape in ((*shape, count), (int(np.prod(shape)), count)):
                return self._checked(values.reshape(*shape, *x.shape[1:]))
            if values.shape == shape:
                return np.multiply.outer(self._checked(values), np.ones(x.shape[1:]))
        matrix = ", or one matrix as shape (d, d, n)" * (len(self._shapes) > 1)
        raise ValueError(
            f"{self.name} returned shape {values.shape} for x of shape (3, {count}). "
            f"Return one value for each point{matrix}."
        )

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if not -LARGEST <= values.min(initial=0.0) <= values.max(initial=0.0) <= LARGEST:
            raise ValueError(
                f"{self.name} is not finite, or not between -{LARGEST:g} and {LARGEST:g}, "
                "somewhere. Look for a division by zero, or a root or logarithm of a negative "
                "number."
            )
        return values


class Combination:
    """A formula of the values of other data, point by point."""

    def __init__(self, formula: Callable[..., np.ndarray], *data: Sampled) -> None:
        self._formula, self.data, self.name = formula, data, data[0].name
        self.is_constant = all(datum.is_constant for datum in data)
        self.is_cellwise_constant = all(datum.is_cellwise_constant for datum in data)

    def evaluator(self, points: np.ndarray) -> Evaluator:
        """See `Sampled`."""
        return self.combined([datum.evaluator(points) for datum in self.data])

    def combined(self, evaluators: list[Evaluator]) -> Evaluator:
        """The formula of whatever these give in place of the data."""
        return lambda where: self._formula(*(evaluate(where) for evaluate in evaluators))


class Computed:
    """A function that the package itself computes from the cells or facets and the points."""

    is_constant = is_cellwise_constant = False

    def __init__(self, function: Callable[[Entities, np.ndarray], np.ndarray], name: str) -> None:
        self._function, self.name = function, name

    def evaluator(self, points: np.ndarray) -> Evaluator:
        """See `Sampled`."""
        return lambda where: self._function(where, points)


def locations(geometry: Geometry, where: Entities, points: np.ndarray) -> np.ndarray:
    """The three coordinates of barycentric points, indexed by axis, cell or facet, and point."""
    if isinstance(where, Facets):
        corners = geometry.facet_corners(where)
    else:
        nodes = compat.geometry_dofmap(geometry.mesh)[where, : geometry.dim + 1]
        corners = geometry.axes.take(nodes.T, axis=1)
    x = np.zeros((3, len(where), len(points)))
    inside = np.matmul(corners.mT, points.T, out=x[: geometry.dim])
    if isinstance(where, Facets):
        # Round-off must not take a point off the side x = 1, where data may ask for x >= 1.
        inside.clip(corners.min(axis=1)[..., None], corners.max(axis=1)[..., None], out=inside)
    if geometry.curvature is not None and geometry.curvature.contains(where).any():
        inside += geometry.curvature.displacement(where, points).swapaxes(0, 1)
    return x


def _orbit(dim: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct images of facet points in an unsorted cell, and their index by order and facet."""
    facets = simplex.entities(dim, dim - 1)
    images = np.array(
        [
            [simplex.embed(dim, order[facet], points) for facet in facets]
            for order in simplex.vertex_orders(dim)
        ]
    )
    flat = images.reshape(-1, dim + 1)
    _, first, index = np.unique(flat.round(14), axis=0, return_index=True, return_inverse=True)
    return flat[first], index.reshape(images.shape[:3])
