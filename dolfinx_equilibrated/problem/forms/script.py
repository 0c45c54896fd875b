"""What a script's forms say beyond the arguments of a `Problem`."""

import logging
from dataclasses import dataclass

from dolfinx import fem

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.problem.forms.shift import Shift
from dolfinx_equilibrated.problem.interpolants import may_be_interpolant

logger = logging.getLogger(__name__)


@dataclass
class Script:
    """The rest of a reading.

    Attributes:
        shift: What is added to the script's unknown to get the problem's, if anything is.
        unexplained: The Functions in the data that have no formula, and have drawn no warning.
        is_step: Whether the forms look like one step of a loop in time, and that is yet to be said.
    """

    shift: Shift | None
    unexplained: list[fem.Function]
    is_step: bool

    def warn_of_interpolants(self, geometry: Geometry) -> None:
        """Say once for each Function that a bound takes it for the datum. Collective."""
        if self.is_step and geometry.comm.rank == 0:
            logger.warning(
                "These forms look like one step of a loop in time. The bounds cover that step "
                "alone, and neither the error of the time step nor that of earlier steps. To cover "
                "those, pass the steady forms with mass=, and use evolve."
            )
        self.is_step = False
        named = [w for w in self.unexplained if may_be_interpolant(w, geometry)]
        self.unexplained = [w for w in self.unexplained if w not in set(named)]
        if named and geometry.comm.rank == 0:
            logger.warning(
                "The bounds are for the data as these Functions hold them: %s. If those were "
                "interpolated, the error against the formula's solution can be larger. Pass "
                "formulas={function: formula} to from_forms, with bc.g as the key for a "
                "condition, or {function: function} if you mean the Function.",
                ", ".join(quoted(w.name) for w in named),
            )
