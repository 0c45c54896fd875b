"""Every combination of some values, each from the mesh that the one before it ended on."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any

from dolfinx import fem

from dolfinx_equilibrated.adaptivity import Step, adapt
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.problem import Problem, sampler_of
from dolfinx_equilibrated.quantities import Quantity
from dolfinx_equilibrated.studies.family import (
    Case,
    Point,
    check_constants,
    checked_numbers,
    setting,
)

MAX_COMBINATIONS = 1000


def sweep(
    problem: Problem,
    method: Method,
    values: Mapping[fem.Constant, Sequence[float]],
    *,
    quantities: Mapping[str, Quantity] | None = None,
    **options: Any,
) -> Iterator[tuple[dict[fem.Constant, float], Step]]:
    """Adapt for every combination of some Constants' values, and yield it with its last step.

    Each starts on the mesh that the one before it ended on, so most take one solve. That needs
    simplices, and data that hold no `Function`. The Constants get their values back at the end.

    Args:
        problem: The problem on the first mesh.
        method: The discretisation.
        values: Those of each Constant, for at most 1,000 combinations. The last varies fastest.
        quantities: As for `adapt`.
        **options: The tolerances and limits of `adapt`, which hold for each combination.
    """
    sampler_of(problem)
    case = Case(problem, quantities or {})
    check_constants(case, values, "values")
    constants = {str(number): constant for number, constant in enumerate(values)}
    points = combinations({n: checked_numbers(values[c], "values") for n, c in constants.items()})

    def results() -> Iterator[tuple[dict[fem.Constant, float], Step]]:
        with setting(case, constants) as at:
            for point, step in zip(points, swept(at, points, method, None, options), strict=True):
                yield {constants[name]: value for name, value in point.items()}, step

    return results()


def combinations(values: Mapping[str, Sequence[float]], times: int = 1) -> list[dict[str, float]]:
    """Every combination, unless so many times their number is too many."""
    if (count := times * prod(map(len, values.values()))) > MAX_COMBINATIONS:
        raise ValueError(
            f"The sweep has {count:,} combinations, which is more than the limit of "
            f"{MAX_COMBINATIONS:,}. Take fewer values, or give the parameters ranges."
        )
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


def swept(
    at: Callable[[Point], Case],
    points: Iterable[Point],
    method: Method,
    start: Problem | None,
    options: Mapping[str, Any],
) -> Iterator[Step]:
    """The last step for each point. The first starts on the mesh of `start`. Collective."""
    for point in points:
        problem, quantities = at(point) if start is None else at(point).on_mesh_of(start)
        (step,) = deque(adapt(problem, method, quantities=quantities or None, **options), maxlen=1)
        start = step.problem
        yield step
