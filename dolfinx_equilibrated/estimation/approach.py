"""A continuous function and an equilibrated flux that are close to each other."""

from collections.abc import Sequence

from dolfinx_equilibrated.certify.misfit import Misfit, norm, round_off
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.defect import unsolved_part
from dolfinx_equilibrated.estimation.equilibrated import Equilibrium, equilibrate
from dolfinx_equilibrated.estimation.sharpening import flux_move, in_rounds, size_of, stepped
from dolfinx_equilibrated.estimation.spaces import Fluxes, Potentials
from dolfinx_equilibrated.problem.load import with_transport_of
from dolfinx_equilibrated.problem.residual import Residual

# The share of the first misfit that may come from not solving the discrete problem. Sharpening
# cannot remove that part, and may shrink the rest a hundredfold.
_WORTH_A_SOLVE = 2e-3
# An iteration that gains less than this share of the squared misfit gains less than refining does
# in the same time. On a smaller mesh than this, iterations are cheap beside a step's fixed costs.
_LEAST_RATE = 0.01
_LARGE_MESH = 50_000


class Approach:
    """Candidates for the checker's `Pair`, which can be brought closer. All is collective.

    Attributes:
        misfit: That of the flux to the continuous function.
        distance: Its norm.
    """

    def __init__(
        self,
        approximation: Approximation,
        potentials: Potentials,
        fluxes: Sequence[Fluxes],
        is_solution: bool = False,
    ) -> None:
        self.load = approximation.load
        self._operator = operator = approximation.operator
        self._potentials = potentials
        self._fluxes = fluxes
        self._carried: Polynomial | None = None
        if self.load.transport:
            # The flux balances the convection of s, so s must stay as it is.
            self._carried = self._potential(approximation.w)
            frozen = with_transport_of(operator, self.load, self._carried)
            approximation = approximation.solution(frozen)
            is_solution = True
        equilibrium = self._start(approximation)
        if not is_solution:
            unsolved = unsolved_part(approximation, equilibrium.algebraic_error())
            noise = norm(operator, round_off(operator, approximation.u))
            if unsolved > _WORTH_A_SOLVE * self.distance + noise:
                self._start(approximation.solution(self.load))

    def _potential(self, w: Polynomial) -> Polynomial:
        trace = self.load.u_D.at_nodes(self._potentials.degree)
        return self._potentials.polynomial(self._potentials.average(w, trace))

    def _start(self, approximation: Approximation) -> Equilibrium:
        s = self._potential(approximation.w) if self._carried is None else self._carried
        equilibrium = equilibrate(approximation)
        self.misfit = equilibrium.misfit.to(s)
        self.distance = size_of(self.misfit)
        return equilibrium

    def sharpened(self) -> Misfit:
        """The misfit, after as many steps as are worth their time."""
        in_rounds(lambda: self.distance, self._descend)
        return self.misfit

    def _consider(self, misfit: Misfit) -> bool:
        if is_better := (distance := size_of(misfit)) <= self.distance:
            self.misfit = misfit
            self.distance = distance
        return is_better

    def _descend(self) -> None:
        operator = self._operator
        potentials = self._potentials
        start = self.misfit
        rate = _LEAST_RATE * min(operator.geometry.num_global_cells / _LARGE_MESH, 1.0)
        if self._carried is None:
            load = potentials.tested(Residual(operator, self.load, start.w).tested())
            move = potentials.polynomial(potentials.descend(load, self.distance**2, True, rate))
            stepped(operator, lambda step: start.to(start.w + step * move), self._consider)
        for space in self._fluxes:
            stepped(operator, flux_move(self.misfit, space, self.distance**2, rate), self._consider)
