"""A function g of time that multiplies a load, and its factor in the contour integral.

A quantity is ∫ H(z) y(z, t) dz / 2πi, with the load's transfer function H and

    y(z, t) = ∫_0^t exp(z (t - τ)) g(τ) dτ + g(t) / z + g'(t) L² (z L + 3) / (z L + 1)³,

where L is the length of the piece of g that ends at t. The last two terms make y fall like |z|^-3,
and are 1/z and 1/z² up to terms whose integrals vanish. At a jump of g, t is the moment before.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_equilibrated.transient.contour import WIDEST_ANGLE

_EPSILON = np.finfo(float).eps
_BLOCK = 1024  # Pieces.
_UPWARD = 4.0  # The moments' recurrence is stable upward from this |w| on, up to degree 8.
_FIRST_MOMENT = 40  # Below that it runs downward from here, where any start will do.
_SINE = np.sin(WIDEST_ANGLE)  # |w + 1| is at least this times 1, and times |w|.


@dataclass(frozen=True)
class Bound:
    """Bounds on a function that is smooth on each piece, and what they imply for its y.

    Attributes:
        lengths: The lengths of the pieces that end at reports, rounded down to powers of two.
        sizes: For each length, bounds on |g|, L |g'| and L² |g''| on those pieces.
        delays: Times from the end of a piece to the next report, rounded down likewise.
        areas: For each delay, a bound on the sum of ∫ |g| over those pieces.
    """

    duration: float
    lengths: np.ndarray
    sizes: np.ndarray
    delays: np.ndarray
    areas: np.ndarray

    def __call__(self, modulus: np.ndarray, real_part: np.ndarray) -> np.ndarray:
        """Bound |y| at all reports, where |z| is at least and Re z at most so much."""
        r = modulus[:, None]
        x = np.minimum(real_part, -(np.finfo(float).tiny ** 0.25))[:, None]
        growth = np.exp(np.maximum(real_part, 0.0) * self.duration)
        earlier = np.exp(x * self.delays) @ self.areas
        value, slope, bend = self.sizes
        L = self.lengths  # The true ones are up to twice these.
        w = r * L
        plain = value * (2 * L + 1 / r) + 2 * L * slope * (1 + 2 / _SINE) / _SINE**2
        by_parts = L * (
            np.exp(x * L) * (value / w + slope / w**2)
            + bend / (w**2 * -x * L)
            + slope * (3 + 1 / w) / (_SINE**3 * w**4)
        )
        by_parts[real_part >= 0] = np.inf
        return growth * (earlier + np.minimum(plain, by_parts).max(axis=1))


@dataclass(frozen=True)
class History:
    """Polynomials on pieces of time, with a bounded rest. Before t = 0 it is zero.

    Attributes:
        breaks: From 0 to the last report. Each report is one.
        coefficients: A row for each piece, of the powers of (its end - t) / its length L.
        rests: A row for each piece, with bounds on a smooth rest r: on |r|, L |r'| and L² |r''|.
        strays: For each piece, a bound on the integral of a further rest. That lies in the piece
            or close to its end, but not in a piece that ends at a report before that is over.
        reports: The pieces that end at reports.
    """

    breaks: np.ndarray
    coefficients: np.ndarray
    rests: np.ndarray
    strays: np.ndarray
    reports: np.ndarray

    @classmethod
    def step(cls, times: np.ndarray) -> "History":
        """The function 1."""
        count = len(times)
        rests = np.zeros((count, 3))
        return cls(np.append(0.0, times), np.ones((count, 1)), rests, rests[:, 0], np.arange(count))

    @cached_property
    def lengths(self) -> np.ndarray:
        """Those of the pieces."""
        return np.diff(self.breaks)

    @property
    def shortest(self) -> float:
        """The shortest piece that ends at a report."""
        return float(self.lengths[self.reports].min())

    @cached_property
    def whole(self) -> Bound:
        """The bound on the function itself."""
        return self._bound(self._sizes + self.rests)

    @cached_property
    def _sizes(self) -> np.ndarray:
        k = np.arange(self.coefficients.shape[1])
        return np.abs(self.coefficients) @ np.column_stack([k**0, k, k * (k - 1)])

    @cached_property
    def _rest(self) -> Bound:
        return self._bound(self.rests)

    def _bound(self, sizes: np.ndarray) -> Bound:
        lengths, by_length = np.unique(_rounded(self.lengths[self.reports]), return_inverse=True)
        largest = np.zeros((len(lengths), 3))
        np.maximum.at(largest, by_length, sizes[self.reports])
        times = self.breaks[self.reports + 1]
        ends = self.breaks[1:-1]
        # Half the delay, since strays may lie a little after their piece.
        gaps = (times[np.searchsorted(times, ends, side="right")] - ends) / 2
        delays, by_delay = np.unique(_rounded(gaps), return_inverse=True)
        areas = np.bincount(by_delay, (sizes[:, 0] * self.lengths + self.strays)[:-1])
        return Bound(self.breaks[-1], lengths, largest.T, delays, areas)

    def error(self, z: np.ndarray) -> np.ndarray:
        """Bound what `factors` miss of y at any report: the rest, and round-off."""
        r = np.abs(z)
        value, slope, _ = self._sizes.max(axis=0)
        decay = np.exp(z.real * np.where(z.real > 0, self.breaks[-1], self.shortest))
        # Each piece adds a few last digits to a sum that is at most about 20 times the function.
        carried = len(self.lengths) * (value + slope) * decay
        latest = slope * np.minimum(1, 1 / (r * self.shortest))
        return self._rest(r, z.real) + 256 * _EPSILON * (carried + latest) / r

    def factors(self, z: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The polynomials' y, by report and node, for a block of reports at a time.

        The first two terms of y are ∫ exp(z (t - τ)) dg(τ) / z, which a recurrence gives.
        """
        c = self.coefficients
        jumps = c.sum(axis=1) - np.append(0.0, c[:-1, 0])
        slopes = -c[:, 1:] * np.arange(1, c.shape[1])
        state = np.zeros(len(z), dtype=complex)
        for start in range(0, len(c), _BLOCK):
            pieces = slice(start, start + _BLOCK)
            lengths, kinds = np.unique(self.lengths[pieces], return_inverse=True)
            w = lengths[:, None] * z
            decays = np.exp(w)
            sums = decays[kinds] * jumps[pieces, None]
            for slope, moment in zip(slopes[pieces].T, _moments(w, len(slopes.T)), strict=True):
                sums += slope[:, None] * moment[kinds]
            for row, kind in zip(sums, kinds.tolist(), strict=True):
                row += decays[kind] * state
                state = row
            reports = slice(*np.searchsorted(self.reports, [start, start + _BLOCK]))
            chosen = self.reports[reports] - start
            y = sums[chosen] * (1 / z)
            if slopes.size:
                damping = lengths[:, None] * (w + 3) / (w + 1) ** 3
                y += slopes[pieces][chosen, :1] * damping[kinds[chosen]]
            yield reports, y


def _rounded(values: np.ndarray) -> np.ndarray:
    """Round down to powers of two."""
    return np.ldexp(0.5, np.frexp(values)[1])


def _moments(w: np.ndarray, count: int) -> np.ndarray:
    """∫_0^1 exp(w s) s^k ds, for each k below the count."""
    moments = np.empty((count, *w.shape), dtype=complex)
    moments[:1] = np.expm1(w) / w
    if count < 2:
        return moments
    exponential = np.exp(w)
    for k in range(1, count):
        moments[k] = (exponential - k * moments[k - 1]) / w
    is_small = np.abs(w) < _UPWARD
    small = w[is_small]
    exponential = exponential[is_small]
    moment = np.zeros_like(small)
    for k in range(_FIRST_MOMENT, 0, -1):
        moment = (exponential - small * moment) / k
        if k <= count:
            moments[k - 1, is_small] = moment
    return moments
