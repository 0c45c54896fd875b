"""Checks that a file's cells are not flat and tile a domain, and finds their neighbours."""

import numpy as np

from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.meshfiles.arrays import ROUNDING, STRAIGHT
from dolfinx_equilibrated.meshfiles.rows import row_keys, sub_entities


class Tiling:
    """Simplices that fit together. Making one refuses flat cells, and neighbours that overlap.

    A side is a facet of one cell. Side s belongs to cell s // (dim + 1).

    Attributes:
        points: The positions of the vertices.
        cells: Each cell's vertices, in rising order.
        sides: Each side's vertices, in rising order.
        pairs: The two sides of each inner facet, a row for each.
        outer: The sides on the boundary.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        dim = points.shape[1]
        # With sorted vertices, the two cells at a facet list it alike.
        self.points, self.cells = points, np.sort(cells, axis=1)
        self.sides = sub_entities(self.cells, dim - 1)
        is_behind = _orientations(points[self.cells])[:, None] ^ (np.arange(dim + 1) % 2 == 0)
        keys = 2 * row_keys(self.sides) + is_behind.ravel()
        order = np.argsort(keys)
        keys = keys[order]
        if (repeated := keys[1:] == keys[:-1]).any():
            where = coordinates(points[self.sides[order[repeated.argmax()]]].mean(axis=0))
            raise ValueError(
                f"its cells overlap near {where}: two lie on the same side of a facet. Look for "
                "a region meshed twice, a hole not cut out, or a cell that is twisted"
            )
        first = np.flatnonzero(keys[1:] == keys[:-1] ^ 1)
        self.pairs = order[first[:, None] + np.arange(2)]
        self.outer = np.flatnonzero(np.bincount(self.pairs.ravel(), minlength=len(keys)) == 0)

    def cells_of(self, sides: np.ndarray) -> np.ndarray:
        """The cell that each side belongs to."""
        return sides // self.cells.shape[1]


def _orientations(corners: np.ndarray) -> np.ndarray:
    edges = corners[:, 1:] - corners[:, :1]
    size = np.abs(edges).max(axis=(1, 2))
    with np.errstate(all="ignore"):  # An edge may be so short that it underflows.
        volume = np.linalg.det(edges / np.where(size > 0, size, 1)[:, None, None])
    flat = ~(np.abs(volume) * size > ROUNDING * np.abs(corners).max(axis=(1, 2)))
    if flat.any():
        where = coordinates(corners[flat.argmax()].mean(axis=0))
        raise ValueError(
            f"it has degenerate cells, with no {'area' if corners.shape[2] == 2 else 'volume'}: "
            f"{flat.sum()} in all, one near {where}. Mend or remesh it there"
        )
    return volume > 0


def is_planar(points: np.ndarray) -> bool:
    """Whether the points all have the same z."""
    extent = np.ptp(points, axis=0)
    return bool(extent[2] <= STRAIGHT * extent.max() + ROUNDING * np.abs(points[:, 2]).max())
