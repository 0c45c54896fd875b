"""The interval of a formula of other quantities."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.data.discs import on_intervals
from dolfinx_equilibrated.data.expression import Expression, evaluate, nodes, variable
from dolfinx_equilibrated.quantities.bounding import Bracket
from dolfinx_equilibrated.quantities.interval import Interval, combined

#: The lowest and highest value of each variable, by name.
Box = Mapping[str, tuple[float, float]]

_NO_BOUND = 1e300


def value_at(expression: Expression, values: Mapping[str, float]) -> float:
    """The value for these values of its variables, or NaN."""
    return float(evaluate([expression], lambda leaf: np.float64(values[leaf.value]))[0])


def ends_on(expression: Expression, box: Box) -> tuple[float, float]:
    """Bounds on its values in a box, which are infinite where there are none."""
    ranges = {
        variable(name): (np.array(ends[:1]), np.array(ends[1:])) for name, ends in box.items()
    }
    found = on_intervals(expression, ranges)
    return float(found.lower[0]), float(found.upper[0])


def derived(expression: Expression, operands: Mapping[str, Bracket], zero: fem.Function) -> Bracket:
    """Bound a formula. Where it has no bound it is not finite, and its reason says why.

    On a finer mesh it may have one, so that ends a run only when its operands are done.
    """
    intervals = {name: bracket.interval for name, bracket in operands.items()}
    box = {name: (interval.lower, interval.upper) for name, interval in intervals.items()}
    values = {name: interval.value for name, interval in intervals.items()}
    value = value_at(expression, values)
    lower, upper = ends_on(expression, box)
    if not (np.isfinite(value) and -_NO_BOUND < lower <= upper < _NO_BOUND):
        reason = _why_unbounded(expression, box)
        return Bracket(
            Interval(0.0, -_NO_BOUND, _NO_BOUND, False, reason, zero, finite=False), 0, 0
        )

    middle = {name: (number, number) for name, number in values.items()}
    noise = np.ptp(ends_on(expression, middle)) / 2
    slopes = {
        name: np.ptp(ends_on(expression, middle | {name: ends})) / np.ptp(ends)
        if np.ptp(ends)
        else 0
        for name, ends in box.items()
    }
    interval = combined(value, lower, upper, [(intervals[name], slopes[name]) for name in slopes])
    scale = sum(slopes[name] * bracket.scale for name, bracket in operands.items())
    round_off = noise + sum(slopes[name] * bracket.round_off for name, bracket in operands.items())
    return Bracket(interval if operands else replace(interval, indicators=zero), scale, round_off)


def _why_unbounded(expression: Expression, box: Box) -> str:
    for node in nodes([expression]):
        if node.operation == "divide":
            lower, upper = ends_on(node.operands[1], box)
            if -np.inf < lower <= 0 <= upper < np.inf:
                return (
                    f"its formula divides by the interval [{lower:.3g}, {upper:.3g}], which holds "
                    "zero. If that divisor is not zero, give its quantities smaller tolerances"
                )
    return "its formula is not defined on all of its quantities' intervals"
