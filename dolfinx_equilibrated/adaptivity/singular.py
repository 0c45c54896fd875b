"""Singular points: vertices at which the error peaks, and has fallen slowly under refinement."""

from dataclasses import dataclass

import numpy as np

from dolfinx_equilibrated.geometry.cells import Geometry

_SLOWEST = 0.05  # The least rate assumed. Kellogg's is 0.1.
_SINGULAR = 0.6  # A rate below this share of the smooth one is singular.
_MEASURABLE = 0.9  # Bisections of a patch. With fewer, no rate is taken from it.
_TIE = 1e-7  # Sums this close differ by round-off, which depends on the partition.


@dataclass(frozen=True)
class Patches:
    """For each owned cell, the cells around the vertex of it that has the most error.

    Attributes:
        corner: That vertex's number in the sorted cell.
        is_peak: Whether it has the most error in all of its cells.
        num_cells: The number of cells around it.
        record: The logarithms, to base 2, of the patch's squared error and of its volume, and
            then the vertex's coordinates.
    """

    corner: np.ndarray
    is_peak: np.ndarray
    num_cells: np.ndarray
    record: np.ndarray

    @classmethod
    def of(cls, geometry: Geometry, squares: np.ndarray) -> "Patches":
        """From the cells' squared errors. Collective."""
        vertices, cells = geometry.entities(0), np.arange(geometry.num_cells)
        errors, volumes, counts = (
            sum_at_vertices(geometry, values) for values in (squares, geometry.scale, 1.0)
        )
        at_corners = errors[vertices]
        # Of vertices that tie up to round-off take the first, which sorting makes unique.
        corner = np.argmax(at_corners >= (1 - _TIE) * at_corners.max(axis=0), axis=0)
        hottest = vertices[corner, cells]
        halo = geometry.halo(0)
        votes = halo.combine(np.bincount(hottest, minlength=halo.size))
        record = np.log2(np.maximum([errors[hottest], volumes[hottest]], np.finfo(float).tiny))
        record = np.vstack([record, geometry.axes[:, geometry.nodes[corner, cells]]])
        return cls(corner, votes[hottest] == counts[hottest], counts[hottest], record)

    def rates(
        self, geometry: Geometry, earlier: np.ndarray, smooth: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """How the error has fallen since an earlier record, which the cells have inherited.

        Returns:
            For each cell at a singular point, the power of the volume that the patch's squared
            error has followed, and the number of bisections over which it has. Zero elsewhere.
        """
        hottest = geometry.entities(0)[self.corner, np.arange(geometry.num_cells)]
        is_same = (earlier[2:] == self.record[2:]).all(axis=0)
        count = sum_at_vertices(geometry, is_same)[hottest]
        gain, bisections = (
            sum_at_vertices(geometry, change * is_same)[hottest] / np.maximum(count, 1)
            for change in earlier[:2] - self.record[:2]
        )
        rates = np.maximum(gain / np.maximum(bisections, _MEASURABLE), _SLOWEST)
        is_singular = self.is_peak & (bisections > _MEASURABLE) & (rates < _SINGULAR * smooth)
        return rates * is_singular, bisections * is_singular


def sum_at_vertices(geometry: Geometry, per_cell: np.ndarray | float) -> np.ndarray:
    """For each local vertex, the sum over the cells around it on all ranks. Collective."""
    vertices, halo = geometry.entities(0), geometry.halo(0)
    weights = np.broadcast_to(per_cell, vertices.shape).ravel()
    return halo.combine(np.bincount(vertices.ravel(), weights, halo.size).astype(float))
