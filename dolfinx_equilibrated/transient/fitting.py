"""The history of a formula in t: polynomials on pieces, and an enclosure of what they leave.

Pieces are halved until Cauchy's estimate makes the rest negligible. Where the formula is not
analytic, that ends in a sliver, on which only its range is known.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from dolfinx_equilibrated.data.discs import MARGIN, REACHES, on_intervals
from dolfinx_equilibrated.data.expression import Expression, evaluate, nodes, variable
from dolfinx_equilibrated.transient.history import History

TIME = variable("t")
MAX_PIECES = 2_000_000

_DEGREE = 8
_ACCURACY = 1e-12  # Of the history's size.
#: Switches are located to this share of their time. One that close before a report counts as at it.
_RIM = 2.0**-43
_SLIVER = 512 * _RIM  # A longer piece has its nodes inside its rims.
_LEBESGUE = 2.5  # The constant of Chebyshev's nodes.
# Markov's inequality, from a polynomial's size to that of L d/dt and L² d²/dt² of it. These factors
# also exceed those for the tail of a Taylor series that falls by halves.
_MARKOV = np.array([1, 2 * _DEGREE**2, 4 * _DEGREE**2 * (_DEGREE**2 - 1) / 3])
_AT_ONCE = 2**14  # Pieces.


class _Pieces(NamedTuple):
    """Pieces with their Chebyshev coefficients, the size of their smooth rest, and any other's."""

    ends: np.ndarray
    series: np.ndarray
    rests: np.ndarray
    heights: np.ndarray


def values_at(formula: Expression, t: np.ndarray, name: str) -> np.ndarray:
    """A formula's values, or a ValueError that tells when and why it has none."""
    values = _evaluated(formula, t)
    if np.isfinite(values).all():
        return values
    when = t[~np.isfinite(values)].min()
    for node in nodes([formula]):
        if node.operation == "table":
            argument = _evaluated(node.operands[0], when)
            if np.isfinite(argument) and np.isnan(node.value(argument)):
                first, last = node.value.knots[[0, -1]]
                raise ValueError(
                    f"{name} needs a table at {argument:.10g} for t = {when:.10g}, but its rows "
                    f"run from {first:.10g} (row 1) to {last:.10g} (row {len(node.value.knots)}). "
                    "Extend the table, or report earlier."
                )
    raise ValueError(
        f"{name} has no finite value at t = {when:.10g}. Look for a division by zero, or a root "
        "or logarithm of a negative number."
    )


def _evaluated(formula: Expression, t: np.ndarray) -> np.ndarray:
    return np.broadcast_to(evaluate([formula], lambda _: t)[0], np.shape(t))


def history_of(formula: Expression, times: np.ndarray, name: str) -> History:
    """The history of a formula less its value at t = 0, up to the last report time."""
    first = values_at(formula, np.append(0.0, times), name)[0]
    breaks = _likely_breaks(formula, times, name)
    spans = np.column_stack([breaks[:-1], breaks[1:]])
    done: list[_Pieces] = []
    size = 0.0
    while len(spans):
        _check_count(len(spans) + sum(len(pieces.ends) for pieces in done), name)
        unsettled = []
        for block in np.array_split(spans, len(spans) // _AT_ONCE + 1):
            pieces, size, again = _fit(formula, block, size, times[0], name)
            done.append(pieces)
            middles = again.mean(axis=1)
            unsettled += [np.c_[again[:, 0], middles], np.c_[middles, again[:, 1]]]
        spans = np.vstack(unsettled)
    joined = [np.concatenate(arrays) for arrays in zip(*done, strict=True)]
    ends, series, rests, heights = (array[np.argsort(joined[0])] for array in joined)
    reports = np.searchsorted(ends, times)
    if (is_bad := ~np.isfinite(heights)).any():
        raise ValueError(f"{name} is not bounded near t = {ends[is_bad][0]:.10g}. Keep it finite.")
    if (is_rough := heights[reports] > 0).any():
        raise ValueError(
            f"{name} is not smooth just before the report time {times[is_rough][0]:.17g}. Move "
            "that time a little."
        )
    coefficients, rests = _monomials(series, rests + MARGIN * abs(first))
    breaks = np.append(0.0, ends)
    strays = heights * np.diff(breaks) + _rim_areas(formula, ends, coefficients, rests + heights)
    coefficients[:, 0] -= first
    return History(breaks, coefficients, np.outer(rests, _MARKOV), strays, reports)


def _check_count(count: float, name: str) -> None:
    if not count <= MAX_PIECES:
        raise ValueError(
            f"{name} changes so often that it takes over {MAX_PIECES:,} pieces. Shorten the run, "
            "or smooth it."
        )


def _fit(
    formula: Expression, spans: np.ndarray, size: float, first_report: float, name: str
) -> tuple[_Pieces, float, np.ndarray]:
    """The pieces that are settled, the largest value so far, and the other spans."""
    starts, ends = spans.T
    lengths = ends - starts
    discs = on_intervals(formula, {TIME: (starts * (1 + _RIM), ends * (1 - _RIM))})
    reaches = REACHES * (1 - 4 * _RIM / _SLIVER)
    taylor = np.min(discs.radii / (reaches - 1) / reaches**_DEGREE, axis=0)
    points, to_series = _interpolation()
    t = (starts + lengths * points[:, None]).ravel()
    values = values_at(formula, t, name).reshape(len(points), -1)
    size = max(size, np.abs(values).max())
    is_smooth = (taylor <= _ACCURACY * size) & (lengths >= _SLIVER / 2 * ends)
    lower, upper = (
        end.reshape(values.shape) for end in _range(formula, t * (1 - MARGIN), t * (1 + MARGIN))
    )
    noise = np.max(upper - lower + MARGIN * np.abs(values), axis=0)
    is_smooth &= np.isfinite(noise)
    series = (to_series @ values).T
    rests = (1 + _LEBESGUE) * (taylor + noise)

    is_sliver = ~is_smooth & (lengths <= _SLIVER * np.maximum(ends, first_report))
    heights = np.zeros(len(spans))
    if is_sliver.any():
        lower, upper = _range(formula, starts[is_sliver], ends[is_sliver])
        series[is_sliver, 1:] = rests[is_sliver] = 0.0
        heights[is_sliver] = upper - lower + MARGIN * size + np.finfo(float).tiny
    is_done = is_smooth | is_sliver
    pieces = _Pieces(*(array[is_done] for array in (ends, series, rests, heights)))
    return pieces, size, spans[~is_done]


def _range(formula: Expression, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    discs = on_intervals(formula, {TIME: (starts, ends)})
    return np.array(np.broadcast_arrays(discs.lower, discs.upper, starts)[:2])


@cache
def _interpolation() -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's nodes in [0, 1], and the matrix from values there to his coefficients."""
    points = chebyshev.chebpts1(_DEGREE + 1)
    return (points + 1) / 2, np.linalg.inv(chebyshev.chebvander(points, _DEGREE))


def _monomials(series: np.ndarray, rests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of `History`, without those that are mere noise, and the larger rests."""
    is_noise = np.abs(series) <= rests[:, None]
    count = 1 + np.flatnonzero(~is_noise.all(axis=0)).max(initial=0)
    table = np.zeros((count, count))
    for k in range(count):
        table[k, : k + 1] = Chebyshev.basis(k)(Polynomial([1, -2])).coef
    dropped = np.abs(series[:, count:]).sum(axis=1)
    rounding = MARGIN * np.abs(series[:, :count]) @ np.abs(table).sum(axis=1)
    return series[:, :count] @ table, rests + dropped + rounding


def _rim_areas(
    formula: Expression, ends: np.ndarray, coefficients: np.ndarray, rests: np.ndarray
) -> np.ndarray:
    """Around each piece's end, bound the integral of what the two polynomials miss."""
    inner = ends[:-1]
    lengths = np.diff(ends, prepend=0.0)
    lower, upper = _range(formula, inner * (1 - _RIM), inner * (1 + _RIM))
    slopes = np.abs(coefficients) @ np.arange(coefficients.shape[1]) / lengths
    slack = 2 * (rests * (1 + _MARKOV[1] * _RIM / _SLIVER) + slopes * _RIM * ends)
    heights = np.zeros(len(inner))
    for side, value in (slice(-1), coefficients[:, 0]), (slice(1, None), coefficients.sum(axis=1)):
        heights += np.maximum(upper - value[side], value[side] - lower) + slack[side]
    return np.append(heights * _RIM * inner, 0.0)


def _likely_breaks(formula: Expression, times: np.ndarray, name: str) -> np.ndarray:
    """Zero, the reports, and the switches whose arguments are linear in t. It saves halvings."""
    breaks = np.append(0.0, times)
    for node in nodes([formula]):
        if node.operation in ("less", "less_equal", "minimum", "maximum"):
            argument = node.operands[0] - node.operands[1]
        elif node.operation in ("abs", "floor", "table"):
            argument = node.operands[0]
        else:
            continue
        lengths = np.diff(breaks)
        early, middle, late = _evaluated(
            argument, breaks[:-1] + np.outer([0.25, 0.5, 0.75], lengths)
        )
        rises = 2 * (late - early)
        is_linear = np.abs(early + late - 2 * middle) < 1e-9 * np.abs(rises)
        low, high = (np.where(is_linear, middle + side * np.abs(rises) / 2, 0) for side in (-1, 1))
        levels = node.value.knots if node.operation == "table" else np.zeros(1)
        if node.operation == "floor":
            _check_count(high.max() - low.min(), name)
            levels = np.arange(np.floor(low.min()), high.max() + 1)
        first, last = np.searchsorted(levels, [low, high])
        counts = last - first
        _check_count(counts.sum(), name)
        piece = np.repeat(np.arange(len(lengths)), counts)
        level = levels[first[piece] + np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]]
        speeds = (rises / lengths)[piece]
        found = breaks[piece] + lengths[piece] / 2 + (level - middle[piece]) / speeds
        found = np.clip(found, breaks[piece], breaks[piece + 1])
        # One step of Newton's method regains the digits that a long piece loses.
        better = found + (level - _evaluated(argument, found)) / speeds
        found = np.where(np.abs(better - found) < 1e-9 * lengths[piece], better, found)
        room = np.minimum(found - breaks[piece], breaks[piece + 1] - found)
        breaks = np.union1d(breaks, found[room > _SLIVER * np.maximum(found, times[0])])
    return breaks
