"""A flux and a continuous function that are close to w, as candidates for the upper bound."""

from functools import cached_property

import numpy as np

from dolfinx_equilibrated.certify.misfit import Misfit, difference, norm
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.equilibrated import equilibrate
from dolfinx_equilibrated.estimation.sharpening import flux_move, in_rounds, size_of, stepped
from dolfinx_equilibrated.estimation.spaces import Fluxes, Potentials


class Neighbours:
    """Fields that can be brought closer to a piecewise polynomial w. All is collective.

    Attributes:
        equilibrium: The first flux.
        misfit: The present flux, as its misfit to w.
        trace: The Dirichlet values of the continuous function s.
        potential: s, as a vector of `Potentials`.
        gap: s - w.
    """

    def __init__(self, approximation: Approximation, potentials: Potentials) -> None:
        self._operator = approximation.operator
        self._w = approximation.w
        self._potentials = potentials
        self.equilibrium = equilibrate(approximation)
        self.misfit = self.equilibrium.misfit
        self.trace = approximation.load.u_D.at_nodes(potentials.degree)
        self.potential = potentials.average(self._w, self.trace)
        self.gap = difference(potentials.polynomial(self.potential), self._w)

    @cached_property
    def _flux_distance(self) -> float:
        return size_of(self.misfit)

    @cached_property
    def _distance(self) -> float:
        return norm(self._operator, np.sqrt(self._operator.energy(self.gap)))

    def value(self) -> float:
        """About the bound that they give, but for the data's and the solver's terms."""
        return float(np.hypot(self._flux_distance, self._distance))

    def consider_flux(self, misfit: Misfit, is_forced: bool = False) -> bool:
        """Take another flux if it is closer."""
        distance = size_of(misfit)
        if is_taken := is_forced or distance <= self._flux_distance:
            self.misfit = misfit
            self._flux_distance = distance
        return is_taken

    def consider_potential(self, potential: np.ndarray) -> bool:
        """Take another continuous function with the same trace if it is closer."""
        gap = difference(self._potentials.polynomial(potential), self._w)
        distance = norm(self._operator, np.sqrt(self._operator.energy(gap)))
        if is_taken := distance <= self._distance:
            self.potential = potential
            self.gap = gap
            self._distance = distance
        return is_taken

    def improve_flux(self, spaces: list[Fluxes]) -> None:
        """Bring the flux closer to w."""
        for space in spaces:
            move = flux_move(self.misfit, space, self.value() ** 2)
            stepped(self._operator, move, self.consider_flux)

    def improve(self, spaces: list[Fluxes]) -> None:
        """Bring the continuous function and the flux closer to w."""

        def descend() -> None:
            load = -self._potentials.tested(self._operator.tested(self.gap))
            start = self.potential
            move = self._potentials.descend(load, self.value() ** 2, True)
            stepped(self._operator, lambda step: start + step * move, self.consider_potential)
            self.improve_flux(spaces)

        in_rounds(self.value, descend)
