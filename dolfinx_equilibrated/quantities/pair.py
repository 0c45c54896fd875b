"""A continuous function and an equilibrated flux that are close to each other."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.estimation.approximation import Approximation, round_off
from dolfinx_equilibrated.estimation.data_terms import dirichlet_term
from dolfinx_equilibrated.estimation.defect import unsolved_part
from dolfinx_equilibrated.estimation.equilibrated import Equilibrium, equilibrate
from dolfinx_equilibrated.estimation.misfit import Misfit, norm
from dolfinx_equilibrated.estimation.sharpening import flux_move, in_rounds, stepped
from dolfinx_equilibrated.estimation.spaces import Fluxes, Potentials
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.problem.load import Load, plus_constant
from dolfinx_equilibrated.problem.residual import Residual

# The share of the first misfit that may come from not solving the discrete problem. Sharpening
# cannot remove that part, and may shrink the rest a hundredfold.
_WORTH_A_SOLVE = 2e-3
# An iteration that gains less than this share of the squared misfit gains less than refining does
# in the same time. On a smaller mesh than this, iterations are cheap beside a step's fixed costs.
_LEAST_RATE, _LARGE_MESH = 0.01, 50_000


class Pair:
    """The fields s and σ of degree k + 1 for one load. Making them is collective.

    Attributes:
        misfit: That of σ to s. The exact solution less s is its projection onto the functions that
            vanish on the Dirichlet boundary, but for the remainder.
        s: The function, less the load's offset.
        distances: The misfit's norm on each cell.
        remainders: On each cell, bounds on the rests of the sources and of the Dirichlet values.
        round_off: On each cell, the norm of an error in the last digits of s.
        quadrature_errors: On each cell, the allowance within the squared distance.
        settling_flows: Those that balance the rests' means.
    """

    def __init__(
        self,
        approximation: Approximation,
        potentials: Potentials,
        fluxes: Sequence[Fluxes],
        is_solution: bool = False,
    ) -> None:
        self.load, operator = approximation.load, approximation.operator
        self._operator, self._potentials, self._fluxes = operator, potentials, fluxes
        self._trace = self.load.u_D.at_nodes(potentials.degree)
        self._start(approximation)
        if not is_solution:
            unsolved = unsolved_part(approximation, self._equilibrium)
            noise = norm(operator, round_off(operator, approximation.u))
            if unsolved > _WORTH_A_SOLVE * self._distance + noise:
                self._start(approximation.solution(self.load))
        in_rounds(lambda: self._distance, self._descend)

        self.misfit, self.s = self._equilibrium.misfit, self._equilibrium.misfit.w
        self.round_off = round_off(operator, self.s)
        self.settling_flows = self._equilibrium.remainder.flows
        rests = np.linalg.norm(
            np.add.reduce(list(self._equilibrium.remainder.terms.values())), axis=0
        )
        self.remainders = [rests, np.add(*dirichlet_term(operator, self.load.u_D, self._trace))]

    def _start(self, approximation: Approximation) -> None:
        s = self._potentials.polynomial(self._potentials.average(approximation.w, self._trace))
        self._distance = np.inf
        self._consider(equilibrate(approximation).to(s))

    def _consider(self, equilibrium: Equilibrium) -> bool:
        squares, error = equilibrium.misfit.squares()
        distances = np.sqrt(squares.sum(axis=0) + error)
        if is_better := (distance := norm(self._operator, distances)) <= self._distance:
            self._equilibrium, self._distance = equilibrium, distance
            self.distances, self.quadrature_errors = distances, error
        return is_better

    def _descend(self) -> None:
        operator, potentials, start = self._operator, self._potentials, self._equilibrium
        load = potentials.tested(Residual(operator, self.load, start.misfit.w).tested())
        rate = _LEAST_RATE * min(operator.geometry.num_global_cells / _LARGE_MESH, 1.0)
        move = potentials.polynomial(potentials.descend(load, self._distance**2, True, rate))
        stepped(operator, lambda step: start.to(start.misfit.w + step * move), self._consider)
        for space in self._fluxes:
            toward = flux_move(self._equilibrium, space, self._distance**2, rate)
            stepped(operator, toward, self._consider)

    def scaled(self, factor: float, shift: float, load: Load) -> "Pair":
        """The fields for a load whose solution is this one's times a factor, plus a constant."""
        other, operator, misfit = copy(self), self._operator, self.misfit
        other.load, other.s = load, plus_constant(operator, factor * self.s, shift)
        levels = {term: factor * level for term, level in misfit.levels.items()}
        other.misfit = Misfit(operator, other.s, factor * misfit.field, levels)
        other.distances, *other.remainders = (
            abs(factor) * x for x in (self.distances, *self.remainders)
        )
        other.round_off = abs(factor) * self.round_off + round_off(operator, other.s)
        other.quadrature_errors = factor**2 * self.quadrature_errors
        other.settling_flows = factor * self.settling_flows
        return other

    def outflows(self, facets: Facets) -> np.ndarray:
        """The moments of σ·n, with the flows that balance the rests' means."""
        moments = self.misfit.outflows(facets)
        moments[0] += facets.pick(self.settling_flows) * simplex.constant(self._operator.dim - 1)
        return moments
