"""Arithmetic that encloses a function on a simplex: by its real range, and by complex discs.

Take the line from the simplex's centre to any of its points, and go along it by a complex factor z
with |z| ≤ ρ. A disc for ρ holds all values that the function takes there. Cauchy's estimate then
bounds what a Taylor polynomial leaves of it (Petras, 2002). What is not known is infinite.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.data.expression import PRIMITIVES, Expression, evaluate, fold
from dolfinx_equilibrated.data.table import Segments

#: The factors ρ, as a column.
REACHES = np.array([[2.0], [3.5], [7.0], [16.0], [64.0], [1024.0]])
#: The relative error that is allowed for each operation of NumPy: 16 units in the last place.
MARGIN = 16 * np.finfo(float).eps
_TIE = 8 * MARGIN  # Numbers that are this close are equal but for round-off.


class Discs(NamedTuple):
    """A function on some simplices, a column for each.

    Attributes:
        centre: Its value at the centre.
        radii: For each of `REACHES`, a radius about that value. It is infinite unless the function
            is analytic that far.
        lower: A lower bound on it, almost everywhere on the simplex where it has a value.
        upper: Likewise an upper bound.
    """

    centre: np.ndarray
    radii: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def constant(cls, value: np.ndarray | float) -> "Discs":
        """A function that has one value on each simplex."""
        value = np.atleast_1d(value)
        return cls(value, np.zeros((len(REACHES), 1)), value, value)

    @property
    def is_analytic(self) -> np.ndarray:
        """Whether it is known to be, on each simplex."""
        return self.radii[0] < np.inf

    def rests(self, degree: int) -> np.ndarray:
        """For each n up to a degree, how far it is at most from some polynomial of degree n."""
        with np.errstate(all="ignore"):
            bound = np.nan_to_num((self.upper - self.lower) / 2, nan=np.inf, posinf=np.inf)
        cauchy = self.radii / (REACHES - 1)
        rows = []
        for _ in range(degree + 1):
            bound = np.minimum(bound, cauchy.min(axis=0))
            rows.append(bound)
            cauchy = cauchy / REACHES
        return np.array(rows)


def operate(operation: str, operands: list[Discs], table: Segments | None = None) -> Discs:
    """The enclosure of a primitive operation, rounded outward."""
    with np.errstate(all="ignore"):
        if table is not None:
            centre = table(operands[0].centre)
            radii, lower, upper = _table(table, operands[0])
        else:
            centre = PRIMITIVES[operation](*(operand.centre for operand in operands))
            radii, lower, upper = _RULES[operation](*operands)
        if operation not in _EXACT:
            radii = radii + MARGIN * (radii + np.abs(centre))
            lower = lower - MARGIN * np.abs(lower)
            upper = upper + MARGIN * np.abs(upper)
        # These turn NaN into infinity.
        return Discs(
            centre, np.fmin(radii, np.inf), np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
        )


Bounds = tuple[np.ndarray, np.ndarray, np.ndarray]  # Radii, lower and upper.


def _hull(*values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _either(is_first: np.ndarray, is_second: np.ndarray, first: Bounds, second: Bounds) -> Bounds:
    """One of two functions where it is known which, and elsewhere only the range of both."""
    unknown = np.array(np.inf), np.minimum(first[1], second[1]), np.maximum(first[2], second[2])
    radii, lower, upper = (
        np.where(is_first, a, np.where(is_second, b, c))
        for a, b, c in zip(first, second, unknown, strict=True)
    )
    return radii, lower, upper


def _is_below(a: Discs, b: Discs) -> np.ndarray:
    """Whether a < b almost everywhere. Analytic functions that only touch do so on a null set."""
    tie = _TIE * np.minimum(np.abs(a.upper), np.abs(b.lower))
    touches = (a.upper <= b.lower + tie) & (a.centre < b.centre) & a.is_analytic & b.is_analytic
    return (a.upper < b.lower) | touches


_ZERO = Discs.constant(0.0)
_ONE = Discs.constant(1.0)


def _is_zero(a: Discs) -> np.ndarray:
    return (a.lower == 0) & (a.upper == 0)


def _multiply(a: Discs, b: Discs) -> Bounds:
    radii = np.abs(a.centre) * b.radii + (np.abs(b.centre) + b.radii) * a.radii
    ends = _hull(a.lower * b.lower, a.lower * b.upper, a.upper * b.lower, a.upper * b.upper)
    vanishes = _is_zero(a) | _is_zero(b)
    product = radii, *ends
    return _either(vanishes, ~vanishes, _ZERO[1:], product) if vanishes.any() else product


def _power(a: Discs, b: Discs) -> Bounds:
    if not np.array_equal(b.lower, b.upper):
        return operate("exp", [operate("multiply", [b, operate("log", [a])])])[1:]
    p = b.centre.item() if b.centre.size == 1 else b.centre
    is_whole = np.floor(p) == p
    size = np.abs(a.centre)
    if np.all(is_whole & (p >= 0)):
        radii = ((size + a.radii) * (1 + MARGIN)) ** p - size**p
    else:
        radii = size**p * np.expm1(-np.abs(p) * np.log1p(-a.radii / size * (1 + MARGIN)))
    lower = np.where(is_whole, a.lower, np.maximum(a.lower, 0.0))
    lowest, highest = _hull(lower**p, a.upper**p, np.clip(0.0, lower, a.upper) ** p)
    has_pole = (p < 0) & is_whole & (lower <= 0) & (a.upper >= 0)
    return radii, np.where(has_pole, -np.inf, lowest), np.where(has_pole, np.inf, highest)


def _wave(function: np.ufunc, slope: np.ufunc, crest: float, a: Discs) -> Bounds:
    growth = np.expm1(a.radii)
    sinh = growth * (growth + 2) / (2 * growth + 2)
    radii = (
        np.abs(function(a.centre)) * growth**2 / (2 * growth + 2) + np.abs(slope(a.centre)) * sinh
    )
    lower, upper = _hull(function(a.lower), function(a.upper))
    first, last = ((end - crest) / (2 * np.pi) for end in (a.lower, a.upper))
    slack = MARGIN * (1 + np.abs(first) + np.abs(last))
    has_crest, has_trough = (
        ~(np.floor(last + slack - phase) < first - slack - phase) for phase in (0.0, 0.5)
    )
    return radii, np.where(has_trough, -1.0, lower), np.where(has_crest, 1.0, upper)


def _sinh(a: Discs) -> Bounds:
    size = np.abs(a.centre)
    radii = 2 * np.cosh((size + a.radii / 2) * (1 + MARGIN)) * np.sinh(a.radii / 2)
    return radii, np.sinh(a.lower), np.sinh(a.upper)


def _tanh(a: Discs) -> Bounds:
    size = np.abs(a.centre)
    # tanh z - tanh c = sinh(z - c) / (cosh c cosh z), and |cosh z|² = sinh² Re z + cos² Im z.
    cosine = np.where(a.radii < np.pi / 2, np.cos(a.radii), 0.0)
    near = (
        np.sinh(a.radii) / np.cosh(size) / np.hypot(np.sinh(np.maximum(size - a.radii, 0)), cosine)
    )
    # Far from zero that overflows, but tanh z is close to ±1.
    tail = np.exp(2 * (a.radii - size))
    far = np.where(tail < 1, 4 * tail / (1 - tail), np.inf)
    return np.fmin(near, far), np.tanh(a.lower), np.tanh(a.upper)


def _exp(a: Discs) -> Bounds:
    rounding = 1 + MARGIN * (np.abs(a.centre) + a.radii)
    radii = -np.exp(a.centre + a.radii) * np.expm1(-a.radii) * rounding
    return radii, np.exp(a.lower), np.exp(a.upper)


def _log(a: Discs) -> Bounds:
    return -np.log1p(-a.radii / np.abs(a.centre) * (1 + MARGIN)), np.log(a.lower), np.log(a.upper)


def _atan2(y: Discs, x: Discs) -> Bounds:
    """It is (log(x + iy) - log(x - iy)) / 2i, unless the cut crosses the simplex."""
    radii = -np.log1p(-(x.radii + y.radii) / np.hypot(x.centre, y.centre) * (1 + MARGIN))
    is_under = _is_below(y, _ZERO)
    is_cut = (x.lower < 0) & ~is_under & ~_is_below(_ZERO, y) & ~_is_zero(y)
    # The sign of a zero decides the side of the cut.
    ends = (np.where(end == 0, np.copysign(0.0, y.centre), end) for end in (y.lower, y.upper))
    corners = _hull(*(np.atan2(a, b) for a in ends for b in (x.lower, x.upper)))
    return _either(
        is_cut, ~is_cut, (np.array(np.inf), np.array(-np.pi), np.array(np.pi)), (radii, *corners)
    )


def _abs(a: Discs) -> Bounds:
    is_signed = (a.lower >= 0) | (a.upper <= 0)
    lower = np.maximum(np.maximum(a.lower, -a.upper), 0.0)
    return np.where(is_signed, a.radii, np.inf), lower, np.maximum(-a.lower, a.upper)


def _extreme(choose: np.ufunc, a: Discs, b: Discs) -> Bounds:
    is_less = _is_below(a, b) | (a.upper <= b.lower)
    is_more = _is_below(b, a) | (b.upper <= a.lower)
    winners = (is_less, is_more) if choose is np.minimum else (is_more, is_less)
    return _either(*winners, a[1:], b[1:])[0], choose(a.lower, b.lower), choose(a.upper, b.upper)


def _less(a: Discs, b: Discs) -> Bounds:
    return _either(_is_below(a, b), _is_below(b, a) | (b.upper <= a.lower), _ONE[1:], _ZERO[1:])


def _less_equal(a: Discs, b: Discs) -> Bounds:
    radii, lower, upper = _less(b, a)
    return radii, 1 - upper, 1 - lower


def _is_between(start: np.ndarray, a: Discs, end: np.ndarray) -> np.ndarray:
    is_past_start = (start <= a.lower) | _is_below(Discs.constant(start), a)
    return is_past_start & _is_below(a, Discs.constant(end))


def _floor(a: Discs) -> Bounds:
    step = np.floor(a.centre)
    is_level = _is_between(step, a, step + 1)
    rough = np.array(np.inf), np.floor(a.lower), np.floor(a.upper)
    return _either(is_level, ~is_level, Discs.constant(step)[1:], rough)


def _table(table: Segments, a: Discs) -> Bounds:
    knots, starts, slopes = table
    index = table.segment(a.centre)
    is_level = a.lower == a.upper
    is_straight = is_level | _is_between(knots[index], a, knots[index + 1])
    first, last = (np.where(is_straight, index, table.segment(end)) for end in (a.lower, a.upper))
    ends = [
        starts[i] + slopes[i] * (end - knots[i]) for i, end in ((first, a.lower), (last, a.upper))
    ]
    # The values on both sides of each knot in between.
    sides = np.column_stack([starts, starts + slopes * np.diff(knots)]).ravel()
    spans = np.column_stack([2 * first + 1, 2 * last + 1]).ravel()
    inner = [
        np.where(first < last, f.reduceat(sides, spans)[::2], ends[0])
        for f in (np.minimum, np.maximum)
    ]
    lower, upper = _hull(*ends, *inner)
    rounding = MARGIN * np.maximum(np.abs(starts[first]), np.abs(starts[last]))
    radii = np.where(is_straight, np.abs(slopes[index]) * a.radii + rounding, np.inf)
    is_outside = np.isnan(table(np.clip(a.centre, a.lower, a.upper)))
    for end, inward in ((a.lower, 1), (a.upper, -1)):
        is_outside = is_outside | np.isnan(table(end + inward * _TIE * np.abs(end)))
    unknown = np.where(is_outside, np.nan, 0.0)
    return radii + unknown, lower - rounding + unknown, upper + rounding + unknown


_EXACT = ("abs", "floor", "minimum", "maximum", "less", "less_equal", "where")
_RULES: dict[str, Callable[..., Bounds]] = {
    "add": lambda a, b: (a.radii + b.radii, a.lower + b.lower, a.upper + b.upper),
    "subtract": lambda a, b: (a.radii + b.radii, a.lower - b.upper, a.upper - b.lower),
    "multiply": _multiply,
    "scale": _multiply,
    "divide": lambda a, b: _multiply(a, operate("power", [b, Discs.constant(-1.0)])),
    "power": _power,
    "sin": partial(_wave, np.sin, np.cos, np.pi / 2),
    "cos": partial(_wave, np.cos, np.sin, 0.0),
    "sinh": _sinh,
    "tanh": _tanh,
    "exp": _exp,
    "log": _log,
    "atan2": _atan2,
    "abs": _abs,
    "floor": _floor,
    "minimum": partial(_extreme, np.minimum),
    "maximum": partial(_extreme, np.maximum),
    "less": _less,
    "less_equal": _less_equal,
    "where": lambda c, a, b: _either((c.lower > 0) | (c.upper < 0), _is_zero(c), a[1:], b[1:]),
}


def enclose(
    roots: Sequence[Expression],
    end: Callable[[Expression], Discs],
    is_end: Callable[[Expression], bool],
) -> list[Discs]:
    """The enclosures of some trees, given those of the parts at which to stop."""

    def step(node: Expression, *operands: Discs) -> Discs:
        return operate(node.operation, list(operands), node.value) if operands else end(node)

    return fold(roots, step, is_end)


def on_intervals(
    expression: Expression, ranges: Mapping[Expression, tuple[np.ndarray, np.ndarray]]
) -> Discs:
    """The enclosure on boxes, in which each coordinate or variable has a lowest and highest value.

    >>> from dolfinx_equilibrated.data.expression import apply, variable
    >>> t = variable("t")
    >>> discs = on_intervals(apply("sin", t), {t: (np.array([1.0]), np.array([2.0]))})
    >>> print(f"{discs.lower[0]:.4f} {discs.upper[0]:.4f} {discs.rests(6)[-1, 0] < 1e-5}")
    0.8415 1.0000 True
    """

    def end(node: Expression) -> Discs:
        if node not in ranges:
            return Discs.constant(evaluate([node], float)[0])
        lower, upper = ranges[node]
        radius = (upper - lower) / 2 + MARGIN * np.abs(upper)
        return Discs((lower + upper) / 2, REACHES * radius, lower, upper)

    return enclose([expression], end, ranges.__contains__)[0]
