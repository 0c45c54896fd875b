"""Piecewise linear functions through measured values."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_equilibrated.data.expression import Expression, apply


class Segments(NamedTuple):
    """A function that is `starts + slopes (x - knots)` from each knot to the next, else NaN."""

    knots: np.ndarray
    starts: np.ndarray
    slopes: np.ndarray

    def segment(self, x: np.ndarray) -> np.ndarray:
        """The segment of each argument."""
        return np.clip(np.searchsorted(self.knots, x, "right") - 1, 0, len(self.slopes) - 1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values."""
        index = self.segment(x)
        values = self.starts[index] + self.slopes[index] * (x - self.knots[index])
        margin = 16 * np.finfo(float).eps * np.abs(self.knots[[0, -1]]).max()
        is_inside = (self.knots[0] - margin <= x) & (x <= self.knots[-1] + margin)
        return np.where(is_inside, values, np.nan)


class Table:
    """The piecewise linear function through points (x, y). It does not extrapolate.

    >>> conductivity = Table([0, 800], [53, 27])
    >>> float(conductivity(400))
    40.0

    Raises:
        ValueError: Unless there are two or more finite points, with rising x.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        self.x = np.array(x, dtype=float)
        self.y = np.array(y, dtype=float)
        if self.x.ndim != 1 or self.x.shape != self.y.shape or len(self.x) < 2:
            raise ValueError("A table needs two lists of equal length, with two or more values.")
        if not (np.isfinite(self.x).all() and np.isfinite(self.y).all()):
            raise ValueError("A table holds a value that is not finite. Remove that row.")
        if not (rises := np.diff(self.x) > 0).all():
            row = rises.argmin() + 1
            raise ValueError(
                f"A table's first column must rise, but {self.x[row]:g} follows "
                f"{self.x[row - 1]:g}. Sort the rows, and remove repeated ones."
            )
        self.x.flags.writeable = self.y.flags.writeable = False
        self._segments = Segments(self.x, self.y[:-1], np.diff(self.y) / np.diff(self.x))

    def __call__(self, x: Any) -> Any:
        """The values at numbers, or the expression for the table of an expression or Constant."""
        if isinstance(x, Expression | fem.Constant):
            return apply("table", x, value=self._segments)
        x = np.asarray(x)
        if x.dtype == object:  # A callable that holds this table is being traced.
            return np.frompyfunc(self, 1, 1)(x)
        values = self._segments(x)
        if (is_outside := np.isnan(values)).any():
            raise ValueError(
                f"{x[is_outside].flat[0]:g} is outside the table, which runs from {self.x[0]:g} "
                f"to {self.x[-1]:g}. Extend the table."
            )
        return values[()]
