"""Points of cells or facets, and the values of expressions there."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.data.expression import Expression, evaluate
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.places import coordinates


class Field(Protocol):
    """What stands behind a leaf "on_mesh"."""

    @property
    def degree(self) -> float:
        """Its degree on each cell, which is infinite if it can only be sampled."""

    def at(self, sites: "Sites") -> np.ndarray:
        """The values, by component, entity and point."""


def leaves_of(field: Field, shape: tuple[int, ...] = ()) -> np.ndarray:
    """The expression for each component of a field."""
    leaves = np.empty(shape, dtype=object)
    for component in np.ndindex(shape):
        leaves[component] = Expression("on_mesh", value=(field, component))
    return leaves


class Sites:
    """Barycentric points of sorted cells or facets: one list for all, or a list for each."""

    def __init__(self, geometry: Geometry, where: Entities, points: np.ndarray) -> None:
        self.geometry = geometry
        self.where = where
        self.points = points
        self.cells = where.cells if isinstance(where, Facets) else where
        self.shape = len(where), points.shape[-2]
        self._fields: dict[Field, np.ndarray] = {}

    @cached_property
    def in_cells(self) -> np.ndarray:
        """The points, barycentric in their cells."""
        if not isinstance(self.where, Facets):
            return self.points
        dim = self.geometry.dim
        return self.points @ np.eye(dim + 1)[simplex.entities(dim, dim - 1)[self.where.local]]

    @cached_property
    def x(self) -> np.ndarray:
        """The three coordinates, by axis, entity and point."""
        geometry = self.geometry
        on_facets = isinstance(self.where, Facets)
        corners = geometry.corners_of(self.where)
        x = np.zeros((3, *self.shape))
        inside = x[: geometry.dim]
        if self.points.ndim == 2:
            np.matmul(corners.mT, self.points.T, out=inside)
        else:
            inside[:] = (self.points @ corners.T).transpose(2, 0, 1)
        if on_facets or self.points.ndim == 3:
            # Round-off must not take a point off the side x = 1, where data may ask for x >= 1.
            inside.clip(corners.min(axis=1)[..., None], corners.max(axis=1)[..., None], out=inside)
        curvature = geometry.curvature
        if curvature is not None and (is_curved := curvature.contains(self.where)).any():
            inside += self.polynomials(curvature.shift(self.cells)) * is_curved[:, None]
        return x

    def polynomials(self, coefficients: np.ndarray) -> np.ndarray:
        """The values of polynomials whose last two axes are the coefficient and the entity."""
        return simplex.values(coefficients, self.in_cells)

    def values(self, expressions: Sequence[Expression]) -> np.ndarray:
        """The values by expression, entity and point. Those that are not defined are NaN."""
        found = [np.broadcast_to(v, self.shape) for v in evaluate(expressions, self._leaf)]
        return found[0][None] if len(found) == 1 else np.array(found)

    def _leaf(self, leaf: Expression) -> np.ndarray:
        if leaf.operation == "coordinate":
            return self.x[leaf.value]
        field, component = leaf.value
        if field not in self._fields:
            self._fields[field] = field.at(self)
        return self._fields[field][component]

    def first_place(self, mask: np.ndarray) -> str:
        """The coordinates of the first point at which a mask, by entity and point, holds."""
        return coordinates(self.x[: self.geometry.dim, *np.argwhere(mask)[0]])
