"""How many cells an error takes, if each cell's share falls as it does for a smooth solution.

A bisection divides a cell's squared error among two children, and shrinks it by the rate of
convergence. For a given number of cells the sum is least when all have the same error. So a mesh
is described by one threshold: each cell is bisected until its descendants are below it.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core.parallel import total

_BINS_PER_OCTAVE = 8
_OCTAVES = 128  # Errors that are further below the largest count as that far below.
# Equal errors are common, and many are a power of two apart. They must not lie on a bin's edge.
_OFFSET = 1 / np.pi


def smooth_rate(dim: int, degree: int) -> float:
    """The power of a cell's volume that its squared error follows, where u is smooth."""
    return 1 + 2 * degree / dim


class Forecast:
    """The error and the number of cells for each threshold. Making one is collective.

    Thresholds are numbered from the highest, which splits nothing.

    Attributes:
        errors: The sum of the squared errors, for each threshold.
        cells: The number of cells, for each threshold.
    """

    def __init__(self, comm: MPI.Comm, squares: np.ndarray, rate: float) -> None:
        size = _OCTAVES * _BINS_PER_OCTAVE
        self._largest = float(total(comm, squares.max(initial=0.0), MPI.MAX)) or 1.0
        octaves = -np.log2(np.maximum(squares / self._largest, 2.0**-_OCTAVES))
        self._bins = np.minimum((octaves * _BINS_PER_OCTAVE + _OFFSET).astype(int), size - 1)
        self._bins_per_bisection = rate * _BINS_PER_OCTAVE
        counts, sums = total(comm, [np.bincount(self._bins, w, size) for w in (None, squares)])
        pieces = 2.0 ** self._bisections(np.arange(size))
        self.cells = counts.sum() + np.convolve(counts, pieces - 1)[:size]
        # What is left of the cells above each threshold, and the cells below it.
        self.errors = np.convolve(sums, pieces ** (1 - rate))[:size]
        self.errors[:-1] += np.cumsum(sums[:0:-1])[::-1]

    def for_error(self, squared_error: float) -> int:
        """The highest threshold that gets there, or else the lowest."""
        return min(int(np.count_nonzero(self.errors > squared_error)), len(self.errors) - 1)

    def for_cells(self, num_cells: float) -> int:
        """The lowest threshold that takes no more cells, or else the highest."""
        return max(int(np.count_nonzero(self.cells <= num_cells)) - 1, 0)

    def value(self, threshold: int) -> float:
        """The squared error that no cell exceeds at this threshold."""
        return self._largest * 2.0 ** (-threshold / _BINS_PER_OCTAVE)

    def bisections(self, threshold: int) -> np.ndarray:
        """How often each owned cell is bisected for this threshold."""
        return self._bisections(np.maximum(threshold - self._bins, 0))

    def _bisections(self, bins_above: np.ndarray) -> np.ndarray:
        return np.ceil(bins_above / self._bins_per_bisection).astype(int)
