"""The intervals of some quantities, for any problem and function of a user."""

from collections.abc import Mapping
from dataclasses import replace

from dolfinx import fem

from dolfinx_equilibrated.estimation.approximation import approximation_in
from dolfinx_equilibrated.estimation.stand_in import StandIn
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.problem.problem import as_ordinary, without_shift
from dolfinx_equilibrated.quantities.compound import Workbench
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.quantities.kinds import Flow, Quantity, on_companion


def intervals_of(
    problem: Problem,
    uh: fem.Function,
    quantities: Mapping[str, Quantity],
    method: Method | None = None,
    is_sharp: bool = True,
) -> dict[str, Interval]:
    """Several intervals, which share the work on the problem itself. Collective."""
    if without_shift(problem)[1] and not all(isinstance(q, Flow) for q in quantities.values()):
        raise ValueError(
            "The forms have a load on grad v, as in a Crank-Nicolson step, for which only a Flow "
            "can be bounded. Take implicit Euler steps for other quantities."
        )
    problem, uh = as_ordinary(problem, uh, is_for_bounds=True)
    if stand_in := StandIn.of(problem, uh, method):
        companion, split = stand_in.companion, stand_in.companion.split
        moved = on_companion(companion, quantities)
        found = intervals_of(
            companion.problem, stand_in.function(), moved, stand_in.method, is_sharp
        )
        return {
            name: replace(interval, indicators=split.root_sum_squares(interval.indicators))
            for name, interval in found.items()
        }
    brackets = Workbench(approximation_in(problem, uh, method), is_sharp).brackets(quantities)
    return {name: bracket.interval for name, bracket in brackets.items()}
