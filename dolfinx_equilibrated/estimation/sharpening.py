"""Steps that bring a flux or a continuous function closer to its goal. All are collective."""

from collections.abc import Callable
from typing import TypeVar

from dolfinx_equilibrated.estimation.equilibrated import Equilibrium
from dolfinx_equilibrated.estimation.spaces import Fluxes
from dolfinx_equilibrated.problem.operator import Operator

Candidate = TypeVar("Candidate")

_MAX_ROUNDS = 4
_MUCH = 3.0
_STEPS = (1.0, 0.5, 0.2)


def in_rounds(value: Callable[[], float], improve: Callable[[], None]) -> None:
    """Gains count as small beside the value, so improve again for as long as that shrinks much."""
    for _ in range(_MAX_ROUNDS):
        before = value()
        improve()
        if value() >= before / _MUCH:
            break


def stepped(
    operator: Operator, move: Callable[[float], Candidate], accept: Callable[[Candidate], bool]
) -> None:
    """Offer a move. It is made for the mean coefficients, so where they vary it may overshoot."""
    for step in _STEPS if operator.varies else _STEPS[:1]:
        if accept(move(step)):
            break


def flux_move(
    equilibrium: Equilibrium, space: Fluxes, scale: float, least_rate: float = 0.0
) -> Callable[[float], Equilibrium]:
    """The flux for each step along a direction in which its misfit falls."""
    misfit = equilibrium.misfit
    pull = misfit.operator.A.resist(misfit.field, misfit.w, space.degree)
    direction = space.descend(-space.tested(pull, misfit.levels), scale, True, least_rate)
    return lambda step: equilibrium.changed(*space.change(step * direction))
