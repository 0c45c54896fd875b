"""A problem in time as steady problems, each with the history that multiplies its data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_equilibrated.adaptivity.refinement import carried
from dolfinx_equilibrated.adaptivity.transfer import Transfer
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.methods.method import with_options
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.quantities import Quantity
from dolfinx_equilibrated.transient.history import History


@dataclass(frozen=True)
class Model:
    """All problems here have the same mesh and coefficients, and no data that vary in time.

    Attributes:
        times: The report times.
        start: The problem with the data of t = 0.
        initial: A problem whose `f` is the initial value, or None for the steady state of `start`.
        changes: The other data, each with a history that is zero at first.
        reason: Why those are only close to the user's data, if they are.
    """

    times: np.ndarray
    start: Problem
    initial: Problem | None
    changes: list[tuple[Problem, History]]
    quantities: Mapping[str, Quantity]
    method: Method
    reason: str | None = None

    def refined(self, transfer: Transfer) -> "Model":
        """The same on a finer mesh. Collective."""
        carry = transfer.carrier()
        return replace(
            self,
            start=carried(self.start, transfer),
            initial=self.initial and carried(self.initial, transfer),
            changes=[(carried(problem, transfer), history) for problem, history in self.changes],
            quantities={name: q.on_another_mesh(carry) for name, q in self.quantities.items()},
            method=with_options(self.method, carry),
        )
