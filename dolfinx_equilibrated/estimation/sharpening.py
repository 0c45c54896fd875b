"""Steps that bring a flux or a continuous function closer to its goal. All are collective."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dolfinx_equilibrated.certify.misfit import Misfit
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.equilibrated import changed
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


def size_of(misfit: Misfit) -> float:
    """A misfit's norm, by the rule."""
    return float(np.sqrt(total(misfit.operator.comm, misfit.squares().sum())))


def flux_move(
    misfit: Misfit, space: Fluxes, scale: float, least_rate: float = 0.0
) -> Callable[[float], Misfit]:
    """The flux for each step along a direction in which its misfit falls."""
    pull = misfit.operator.A.resist(misfit.field, misfit.w, space.degree)
    direction = space.descend(-space.tested(pull, misfit.levels), scale, True, least_rate)
    return lambda step: changed(misfit, *space.change(step * direction))
