"""What a step has learnt of its error, and what it takes to meet a tolerance."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, Protocol

import numpy as np

from dolfinx_equilibrated.adaptivity.transfer import Transfer
from dolfinx_equilibrated.estimation import Bounds
from dolfinx_equilibrated.estimation.estimate import Appraisal
from dolfinx_equilibrated.quantities.interval import Interval

Reason = Literal["tolerance", "max_dofs", "max_steps", "resolution", "zero", "infinite"]


@dataclass(frozen=True)
class Assessment:
    """What is known of the error on one mesh.

    Attributes:
        squares: Each owned cell's part of the error, in a measure that adds up over the cells.
        excess: The error over what the tolerance allows, if there is a tolerance.
        reduction: The factor by which the sum of `squares` must fall to meet the tolerance.
        reason: Why the run ends here, if it does.
        bounds: The bounds on the energy error, if they were computed.
        intervals: The quantities' intervals, if the run is for those.
    """

    squares: np.ndarray
    excess: float | None = None
    reduction: float = 0.0
    reason: Reason | None = None
    bounds: Bounds | None = None
    intervals: Mapping[str, Interval] | None = None


class Target(Protocol):
    """What one run is for. All its methods are collective."""

    def start(self, appraisal: Appraisal) -> None:
        """Refuse on the first mesh what could not be done on the last."""

    def assess(self, appraisal: Appraisal, num_dofs: int) -> Assessment:
        """Compare a solution with the tolerance."""

    def conclude(self, appraisal: Appraisal, last: Assessment) -> Assessment:
        """Complete the assessment that the run ends with."""

    def follow(self, transfer: Transfer) -> None:
        """Go on with a finer mesh."""


def ratio(error: float, allowed: float) -> float:
    """An error over what is allowed, either of which may be zero."""
    return error / allowed if allowed else np.inf if error else 0.0


def check_positive(name: str, value: object, kind: type = Real) -> None:
    """Refuse what is neither `None` nor a positive number of this kind."""
    if value is None:
        return
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number or None, not {value!r}.")
    if not 0 < float(value) < np.inf or (kind is Integral and value % 1):
        wanted = "whole number" if kind is Integral else "finite number"
        raise ValueError(f"{name} must be a positive {wanted} or None, not {value}.")
