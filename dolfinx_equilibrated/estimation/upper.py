"""The upper bound: the distances from w to an equilibrated flux and to a continuous function."""

from functools import reduce

import numpy as np

from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.data_terms import dirichlet_term
from dolfinx_equilibrated.estimation.equilibrated import Equilibrium, equilibrate
from dolfinx_equilibrated.estimation.misfit import norm
from dolfinx_equilibrated.estimation.sharpening import flux_move, in_rounds, stepped
from dolfinx_equilibrated.estimation.spaces import Fluxes, Potentials

_PARTS = (
    "flux",
    "reaction",
    "robin",
    "algebraic",
    "source",
    "neumann",
    "nonconformity",
    "dirichlet",
)


class UpperBound:
    """The bound for a piecewise polynomial w, with fields that can be improved. All is collective.

    Attributes:
        conforming: The terms that bound the residual, each as in `Remainder.terms`.
        nonconforming: Those that bound the distance to a continuous function, on each cell.
        equilibrium: The flux.
        trace: The Dirichlet values of the continuous function s.
        potential: s, as a vector of `Potentials`.
        gap: s - w.
    """

    def __init__(self, approximation: Approximation, potentials: Potentials) -> None:
        self._operator, self._w, self._potentials = (
            approximation.operator,
            approximation.w,
            potentials,
        )
        self._value: float | None = None
        u_D = approximation.load.u_D
        self.trace = u_D.at_nodes(potentials.degree)
        term, self._dirichlet_allowance = dirichlet_term(self._operator, u_D, self.trace)
        self.nonconforming = {"dirichlet": term + self._dirichlet_allowance}
        self.take_flux(equilibrate(approximation))
        self._set_potential(potentials.average(self._w, self.trace))

    def take_flux(self, equilibrium: Equilibrium) -> None:
        """Use this flux from now on."""
        squares, self._flux_error = equilibrium.misfit.squares()
        squares[0] += self._flux_error
        self.equilibrium, self._value = equilibrium, None
        self.conforming = {"flux": np.sqrt(squares, out=squares), **equilibrium.remainder.terms}

    def _set_potential(self, potential: np.ndarray) -> None:
        self.potential, self._value = potential, None
        self.gap = self._potentials.polynomial(potential)
        self.gap[: len(self._w)] -= self._w
        squares = self._operator.energy(self.gap) + self._operator.quadrature_error(self.gap)
        self.nonconforming = self.nonconforming | {"nonconformity": np.sqrt(squares)}

    def consider(self, candidate: Equilibrium | np.ndarray) -> bool:
        """Take another flux, or a continuous function with the same trace, if it is better."""
        state, before = dict(vars(self)), self.value()
        if isinstance(candidate, Equilibrium):
            self.take_flux(candidate)
        else:
            self._set_potential(candidate)
        if not (is_better := self.value() <= before):
            vars(self).update(state)
        return is_better

    def improve_flux(self, spaces: list[Fluxes]) -> None:
        """Bring the flux closer to w."""
        for space in spaces:
            stepped(
                self._operator, flux_move(self.equilibrium, space, self.value() ** 2), self.consider
            )

    def improve(self, spaces: list[Fluxes]) -> None:
        """Bring the continuous function and the flux closer to w."""

        def descend() -> None:
            load = -self._potentials.tested(self._operator.tested(self.gap))
            start, move = self.potential, self._potentials.descend(load, self.value() ** 2, True)
            stepped(self._operator, lambda step: start + step * move, self.consider)
            self.improve_flux(spaces)

        in_rounds(self.value, descend)

    def allow_for(self, round_off: np.ndarray) -> None:
        """Count an error of this norm on each cell as the solver's."""
        algebraic = self.conforming["algebraic"]
        self.conforming["algebraic"], self._value = algebraic + round_off, None

    @property
    def uncertainty(self) -> np.ndarray:
        """The share of each cell's terms that allows for the quadrature of the data."""
        return self.equilibrium.remainder.uncertainty + self._dirichlet_allowance

    def coefficient_uncertainty(self) -> float:
        """The same for the quadrature of A, c and α, in all."""
        return norm(self._operator, np.sqrt(self._flux_error))

    def indicators(self) -> np.ndarray:
        """Each cell's part of the bound."""
        first = reduce(np.add, self.conforming.values())
        second = np.add(*self.nonconforming.values())
        return np.sqrt(np.einsum("tn,tn->n", first, first) + second**2)

    def value(self) -> float:
        """The bound."""
        if self._value is None:
            self._value = norm(self._operator, self.indicators())
        return self._value

    def parts(self) -> dict[str, float]:
        """The norm of each term."""
        operator, terms = self._operator, self.conforming | self.nonconforming
        names = {operator.A: "flux", operator.reaction: "reaction", operator.robin: "robin"}
        terms |= {names[term]: row for term, row in zip(operator.terms, terms["flux"], strict=True)}
        return {name: norm(operator, terms[name]) for name in _PARTS if name in terms}
