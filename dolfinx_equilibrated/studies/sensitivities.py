"""Estimates of each quantity's derivative by each parameter, from the fields of one solve."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from dolfinx_equilibrated.quantities.compound import Derived, Workbench, in_order
from dolfinx_equilibrated.quantities.derived import value_at
from dolfinx_equilibrated.studies.family import Case, Point
from dolfinx_equilibrated.studies.probe import Probe

_STEP = 0.01  # Of the parameter, or of 1 if it is zero.


def sensitivities(
    at: Callable[[Point], Case], point: Point, bench: Workbench
) -> dict[str, dict[str, float | None]]:
    """By quantity and parameter the derivative, or None where there is none. Collective.

    Args:
        at: Gives the case on the workbench's mesh.
        point: The values for which the workbench was made.
        bench: The workbench.
    """
    quantities = at(point).quantities
    probes = {n: Probe(bench, q) for n, q in quantities.items() if not isinstance(q, Derived)}
    start = _frozen_values(at(point), probes)

    def values(changed: Point) -> dict[str, float]:
        case = at(changed)
        found = _frozen_values(case, probes)
        for name in in_order(case.quantities):
            if isinstance(quantity := case.quantities[name], Derived):
                found[name] = value_at(quantity.expression, found)
            else:
                found[name] += probes[name].interval.value - start[name]
        return found

    result: dict[str, dict[str, float | None]] = {name: {} for name in quantities}
    for parameter, value in point.items():
        step = _STEP * (abs(value) or 1.0)
        sides: dict[float, dict[str, float]] = {}
        for other in (value + step, value - step, value):
            if len(sides) < 2:
                with suppress(ValueError):  # A coefficient may turn negative on one side.
                    sides[other] = values({**point, parameter: other})
        for name in quantities:
            rise = np.diff([side[name] for side in sides.values()]) / np.diff(list(sides))
            result[name][parameter] = float(rise[0]) if len(rise) and np.isfinite(rise[0]) else None
    at(point)
    return result


def _frozen_values(case: Case, probes: Mapping[str, Probe]) -> dict[str, float]:
    return {name: p.value_for(case.problem, case.quantities[name]) for name, p in probes.items()}
