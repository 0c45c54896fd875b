"""One scalar that a user gave for f, u_D or g, and its values at points of cells and facets."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, FacetNormal, GeometricFacetQuantity

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.geometry.cells import Facets, Geometry
from dolfinx_equilibrated.problem import expressions

_LARGEST = 1e100  # Squares of the data must not overflow.


class Datum:
    """A number, Constant, Function, UFL expression or NumPy callable.

    `on_cells` and `on_facets` may compile, so they are collective. The samplers that they return
    are not, and give one row of values for each cell or facet.
    """

    def __init__(self, value: Any, geometry: Geometry, name: str, on_boundary: bool) -> None:
        self._value, self._geometry, self.name = value, geometry, name
        if isinstance(value, Expr):
            self._check_expression(on_boundary)
        elif not callable(value) or isinstance(value, ufl.Form):
            if isinstance(value, np.ndarray) and value.ndim == 0:
                self._value = value = value.item()
            if not isinstance(value, Real) or isinstance(value, bool):
                raise TypeError(
                    f"{name} must be a real number, Constant, Function, UFL expression or "
                    f"callable, not {type(value).__name__}."
                )

    def _check_expression(self, on_boundary: bool) -> None:
        expressions.check_scalar(self._value, self.name)
        if expressions.restrictions(self._value):
            raise ValueError(f"{self.name} holds a jump, an average or a side. Remove it.")
        for leaf in expressions.terminals(self._value, Expr):
            expressions.check_terminal(leaf, self._geometry.mesh, self.name)
            allowed = on_boundary and isinstance(leaf, FacetNormal)
            if isinstance(leaf, GeometricFacetQuantity) and not allowed:
                raise ValueError(
                    f"{self.name} holds {type(leaf).__name__}. Of the facet quantities only "
                    "FacetNormal is allowed, and only in boundary data."
                )

    @property
    def is_constant(self) -> bool:
        """Whether it is the same everywhere."""
        return isinstance(self._value, Real | fem.Constant | ufl.classes.ConstantValue)

    @property
    def is_callable(self) -> bool:
        """Whether it is Python code, whose changes show only in its values."""
        return callable(self._value) and not isinstance(self._value, Expr)

    def on_cells(self, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A sampler at barycentric points, whose vertices are in DOLFINx's order."""
        mesh = self._geometry.mesh
        if self.is_constant or self.is_callable:
            x, nodes = mesh.geometry.x, mesh.geometry.dofmaps[0]
            return lambda cells: self._at(x[nodes[cells]].transpose(2, 1, 0), points, False)
        compiled = self._compile(self._value, points)
        return lambda cells: self._checked(compiled.eval(mesh, cells))

    def on_facets(self, points: np.ndarray) -> Callable[[Facets], np.ndarray]:
        """A sampler at barycentric points of facets, whose vertices are sorted."""
        geometry, dim = self._geometry, self._geometry.dim
        if self.is_constant or self.is_callable:
            return lambda facets: self._at(geometry.facet_corners(facets), points, True)
        # One compiled expression serves every facet in every orientation.
        all_points, columns = _orbit(dim, points)
        facet = expressions.ChosenFacet(geometry.mesh)
        compiled = self._compile(facet.place(self._value), all_points)

        def sample(facets: Facets) -> np.ndarray:
            values = np.empty((len(facets), len(points)))
            orders = geometry.orders[facets.cells]
            unsorted = simplex.vertex_orders(dim)[orders, facets.local]
            for number in range(dim + 1):
                chosen = unsorted == number
                facet.choose(number)
                everywhere = compiled.eval(geometry.mesh, facets.cells[chosen])
                wanted = columns[orders[chosen], facets.local[chosen]]
                values[chosen] = np.take_along_axis(everywhere, wanted, axis=1)
            return self._checked(values)

        return sample

    def _compile(self, expression: Expr, points: np.ndarray) -> fem.Expression:
        mesh, reference = self._geometry.mesh, np.ascontiguousarray(points[:, 1:])
        # An expression such as the Laplacian of x² would simplify to one with no mesh.
        expression += fem.Constant(mesh, 0.0) * ufl.SpatialCoordinate(mesh)[0]
        return fem.Expression(expression, reference, self._geometry.comm, dtype=np.float64)

    def _at(self, corners: np.ndarray, points: np.ndarray, on_facets: bool) -> np.ndarray:
        shape = (corners.shape[2], len(points))
        if self.is_constant:
            return np.full(shape, self._checked(np.array(float(self._value))))
        if shape[0] == 0:
            return np.empty(shape)
        x = np.zeros((3, *shape))
        inside = np.matmul(corners.mT, points.T, out=x[: len(corners)])
        if on_facets:
            # Round-off must not take a point off the side x = 1, where data may ask for x >= 1.
            inside.clip(corners.min(axis=1)[..., None], corners.max(axis=1)[..., None], out=inside)
        values = np.asarray(self._value(x.reshape(3, -1)))
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{self.name} must return real numbers, not {values.dtype}.")
        if values.shape not in ((), (x[0].size,), (1, x[0].size)):
            raise ValueError(
                f"{self.name} returned shape {values.shape} for x of shape (3, {x[0].size}). "
                "Return one value for each point."
            )
        values = np.broadcast_to(values.astype(float, copy=False), (1, x[0].size))
        return self._checked(values.reshape(shape))

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if not np.abs(values).max(initial=0.0) <= _LARGEST:
            raise ValueError(
                f"{self.name} is not finite (or exceeds {_LARGEST:g}) somewhere. Look for a "
                "division by zero, or a root or logarithm of a negative number."
            )
        return values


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
