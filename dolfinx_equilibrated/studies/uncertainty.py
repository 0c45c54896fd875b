"""The ranges of all quantities of a family of cases, on a mesh that is fine enough for them."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.adaptivity import Step, adapt
from dolfinx_equilibrated.data.expression import parameter, variable
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.quantities.bounding import Bracket
from dolfinx_equilibrated.quantities.compound import Derived, Extreme, in_order
from dolfinx_equilibrated.quantities.derived import Box, derived
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.studies.family import Case, Point
from dolfinx_equilibrated.studies.ranges import Range, RangeSearch

_FINE = 0.01  # The half-width of a single solve, as a share of the range's.
_MORE_STEPS = 3


def ranges_of(
    at: Callable[[Any], Case],
    point: Point,
    box: Box,
    slopes: Mapping[str, Mapping[str, float | None]],
    last: Step,
    method: Method,
    limits: Mapping[str, Any],
) -> Iterator[tuple[str, Range]]:
    """Each quantity's range, starting from the last step for the point. Collective."""
    assert last.intervals is not None
    quantities = at(point).quantities
    finer = {}
    for name, interval in last.intervals.items():
        spread = sum(abs(slopes[name][key] or 0.0) * np.ptp(ends) for key, ends in box.items())
        is_plain = not isinstance(quantities[name], Derived | Extreme) and interval.guaranteed
        wanted = max(_FINE * spread, (interval.upper - interval.lower) / 100) / 2
        if is_plain and spread and wanted < (interval.upper - interval.lower) / 2:
            finer[name] = replace(quantities[name], rtol=None, atol=float(wanted))
    if finer:
        options = {"max_dofs": limits["max_dofs"], "max_steps": _MORE_STEPS}
        (last,) = deque(adapt(last.problem, method, quantities=finer, **options), maxlen=1)

    constants = {name: fem.Constant(last.problem.mesh, point[name]) for name in box}
    case = at({**point, **constants}).on_mesh_of(last.problem)
    search = RangeSearch(case, constants, method)
    zero = last.estimate.indicators.copy()
    zero.x.array[:] = 0.0
    known = {
        f"{name} ": Interval(point[name], *ends, True, None, zero, basis="proved")
        for name, ends in box.items()
    }
    as_variables = {parameter(constants[name]): variable(f"{name} ") for name in box}
    for name in in_order(case.quantities):
        if isinstance(quantity := case.quantities[name], Derived):
            formula = Derived(quantity.expression.substituted(as_variables))
            operands = {key: Bracket(known[key], 0.0, 0.0) for key in formula.operands}
            found = Range(derived(formula.expression, operands, zero).interval, None)
        else:
            found = search.range_of(name, box, slopes[name])
        known[name] = found.interval
        yield name, found
