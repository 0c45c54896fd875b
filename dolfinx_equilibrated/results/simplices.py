"""Cells, facets or edges of a mesh, and their division into straight pieces to draw."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.results.cellwise import Field

#: From reference points and cells to an array with shape (cells, points, ...).
CellFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Simplices:
    """Entities of one dimension, each given by an owned cell and its number in that cell."""

    tdim: int
    dim: int
    cells: np.ndarray
    numbers: np.ndarray

    @classmethod
    def where(cls, tdim: int, dim: int, chosen: np.ndarray) -> "Simplices":
        """Select by a mask, with a row for each cell and a column for each of its entities."""
        cells, numbers = np.nonzero(chosen if chosen.ndim == 2 else chosen[:, None])
        return cls(tdim, dim, cells, numbers)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray) -> "Simplices":
        return Simplices(self.tdim, self.dim, self.cells[chosen], self.numbers[chosen])

    def sides(self) -> "Simplices":
        """Return the edges of these triangles, or the faces of these tetrahedra."""
        if self.dim == self.tdim:
            numbers = np.tile(np.arange(self.dim + 1), len(self))
        else:
            numbers = simplex.facet_entities(self.tdim, self.dim - 1)[self.numbers].ravel()
        return Simplices(self.tdim, self.dim - 1, np.repeat(self.cells, self.dim + 1), numbers)

    def sample(self, function: CellFunction, points: np.ndarray) -> np.ndarray:
        """Evaluate at the same barycentric points of each, with shape (entities, points, ...)."""
        return self._by_number(
            lambda corners, cells: function(np.ascontiguousarray(points @ corners), cells)
        )

    def weights(self, position: Field, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Turn a reference rule's weights into those on each entity, which may be curved."""

        def stretch(corners: np.ndarray, cells: np.ndarray) -> np.ndarray:
            some = points[:1] if position.element.degree == 1 else points
            slopes = position.slopes(np.ascontiguousarray(some @ corners), cells)
            tangents = (corners[1:] - corners[0]) @ slopes
            return np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT)))

        return weights * self._by_number(stretch)

    def _by_number(self, compute: CellFunction) -> np.ndarray:
        """Call `compute` with each entity's reference vertices and the cells that have it here."""
        vertices = np.eye(self.tdim + 1)[simplex.entities(self.tdim, self.dim), 1:]
        on = partial(np.equal, self.numbers)
        parts = [compute(corners, self.cells[on(i)]) for i, corners in enumerate(vertices)]
        result = np.empty((len(self), *parts[0].shape[1:]), dtype=parts[0].dtype)
        result[np.argsort(self.numbers, kind="stable")] = np.concatenate(parts)
        return result


@cache
def lattice(dim: int, splits: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the barycentric points that cut each edge into `splits`, and the pieces between."""
    corners = np.rint(splits * np.concatenate(simplex.subdivision(dim, splits)))
    points, pieces = np.unique(corners + 0.0, axis=0, return_inverse=True)
    return points / splits, pieces.reshape(-1, dim + 1)
