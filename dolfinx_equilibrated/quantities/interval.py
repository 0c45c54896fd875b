"""Where the exact value of a quantity lies, and arithmetic on such intervals."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import cast, get_args

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.core.aliases import Basis

_POWER_ULPS = 4  # The margin assumed for the C library's pow, which promises less than one.


class ZeroDivisorError(ValueError, ZeroDivisionError):
    """A division by an interval that holds zero."""


@dataclass(frozen=True)
class Interval:
    """Where the exact value of a quantity lies. `quantity_bounds` makes it.

    Intervals take `+ - * /` with numbers and with each other, `abs`, and `**` with a number. The
    result is rounded outward, and has the weakest basis of its operands. Each operand counts as
    independent, so `a - a` is not zero. Dividing by an interval that holds zero is a `ValueError`.

    Attributes:
        value: The best value. `quantity_bounds` gives the middle of the interval.
        lower: The lower end.
        upper: The upper end.
        guaranteed: Whether the exact value is certain to lie between the ends, for the problem as
            it was stated on the mesh's domain. Otherwise the ends are estimates.
        reason: Why they are only estimates, or `None`.
        indicators: A DG0 function whose squares are the cells' parts of the half-width. After
            arithmetic they are those of the operands on the first one's mesh.
        finite: False if the exact value is infinite, as a flow across a jump of the Dirichlet
            values is. The other numbers then only describe this mesh.
        basis: "proved" if all data were enclosed, "sampled" if the ends hold provided that
            quadrature saw the data, and "estimated" if they are not guaranteed.
        caveat: What keeps the ends from being proved, and how to get a proof, or `None`.
    """

    value: float
    lower: float
    upper: float
    guaranteed: bool
    reason: str | None
    indicators: fem.Function = field(repr=False, compare=False)
    finite: bool = field(default=True, kw_only=True, repr=False)
    basis: Basis = field(default="estimated", kw_only=True)
    caveat: str | None = field(default=None, kw_only=True, repr=False)

    def __add__(self, other: "Interval | float") -> "Interval":
        return _binary(operator.add, self, other)

    def __radd__(self, other: float) -> "Interval":
        return _binary(operator.add, other, self)

    def __sub__(self, other: "Interval | float") -> "Interval":
        return _binary(operator.sub, self, other)

    def __rsub__(self, other: float) -> "Interval":
        return _binary(operator.sub, other, self)

    def __mul__(self, other: "Interval | float") -> "Interval":
        return _binary(operator.mul, self, other)

    def __rmul__(self, other: float) -> "Interval":
        return _binary(operator.mul, other, self)

    def __truediv__(self, other: "Interval | float") -> "Interval":
        return _binary(operator.truediv, self, other)

    def __rtruediv__(self, other: float) -> "Interval":
        return _binary(operator.truediv, other, self)

    def __pos__(self) -> "Interval":
        return self

    def __neg__(self) -> "Interval":
        return combined(-self.value, -self.upper, -self.lower, [(self, 1.0)])

    def __abs__(self) -> "Interval":
        least = max(self.lower, -self.upper, 0.0)
        return combined(abs(self.value), least, max(-self.lower, self.upper), [(self, 1.0)])

    def __pow__(self, exponent: float) -> "Interval":
        if not isinstance(exponent, Real):
            return NotImplemented
        if exponent < 0:
            return 1 / self**-exponent
        if exponent % 1 and self.lower < 0:
            raise ValueError(f"The interval {_text(self)} holds negative numbers, so has no root.")
        base = abs(self) if exponent % 2 == 0 else self
        with np.errstate(over="ignore"):
            value, lower, upper = np.power([base.value, base.lower, base.upper], exponent).tolist()
        slope = (upper - lower) / ((self.upper - self.lower) or 1.0)
        margin = _POWER_ULPS * math.ulp(max(-lower, upper))
        lowest = lower - margin if base.lower < 0 else max(lower - margin, 0.0)
        return combined(value, lowest, upper + margin, [(self, slope)])


def weakest(bases: Iterable[Basis]) -> Basis:
    """The basis of a result that rests on all of these."""
    return max(bases, key=get_args(Basis).index, default="proved")


def combined(
    value: float, lower: float, upper: float, operands: Sequence[tuple[Interval, float]]
) -> Interval:
    """The interval with these ends, for a function of intervals that has these slopes in them."""
    if not -math.inf < lower <= upper < math.inf:
        raise ValueError("The result of arithmetic on an interval is not finite. Check its units.")
    intervals = [interval for interval, _ in operands]
    return Interval(
        min(max(value, lower), upper),
        lower,
        upper,
        all(interval.guaranteed for interval in intervals),
        next((interval.reason for interval in intervals if interval.reason), None),
        _shares(operands),
        finite=all(interval.finite for interval in intervals),
        basis=weakest(interval.basis for interval in intervals),
        caveat=next((interval.caveat for interval in intervals if interval.caveat), None),
    )


def _shares(operands: Sequence[tuple[Interval, float]]) -> fem.Function:
    known = [(x.indicators, slope) for x, slope in operands if x.indicators is not None]
    if not known:
        return cast(fem.Function, None)
    result = fem.Function(known[0][0].function_space, name="half_width")
    for indicators, slope in known:
        if indicators.function_space.mesh is result.function_space.mesh:
            result.x.array[:] = np.hypot(result.x.array, abs(slope) ** 0.5 * indicators.x.array)
    return result


def _binary(
    operation: Callable[[float, float], float], first: Interval | float, second: Interval | float
) -> Interval:
    if not all(isinstance(operand, Interval | Real) for operand in (first, second)):
        return NotImplemented
    a, *left = _numbers(first)
    b, *right = _numbers(second)
    slopes = (b, a) if operation is operator.mul else (1.0, 1.0)
    if operation is operator.truediv:
        if right[0] <= 0 <= right[1]:
            raise ZeroDivisorError(
                f"Cannot divide by {_text(second)}, which holds zero. If the exact value is not "
                "zero, ask for it with a smaller tolerance."
            )
        slopes = (1 / b, a / b / b)
    corners = [operation(x, y) for x in left for y in right]
    lower = math.nextafter(np.min(corners), -math.inf)
    upper = math.nextafter(np.max(corners), math.inf)
    pairs = zip((first, second), slopes, strict=True)
    operands = [(x, slope) for x, slope in pairs if isinstance(x, Interval)]
    return combined(operation(a, b), lower, upper, operands)


def _numbers(operand: Interval | float) -> tuple[float, float, float]:
    """The value and the ends. A number that no float equals lies between two."""
    if isinstance(operand, Interval):
        return operand.value, operand.lower, operand.upper
    value = float(operand)
    if value == operand:
        return value, value, value
    return value, math.nextafter(value, -math.inf), math.nextafter(value, math.inf)


def _text(operand: Interval | float) -> str:
    return "[{1:.3g}, {2:.3g}]".format(*_numbers(operand))
