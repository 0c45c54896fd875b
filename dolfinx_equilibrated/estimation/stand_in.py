"""Estimates and bounds for solutions on quadrilaterals, hexahedra, or a plane in space.

A Q_k function has degree d k on the simplices of a split cell. It is replaced by its interpolant
of the least degree above k that is close enough, and the bounds allow for the distance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated import methods
from dolfinx_equilibrated.certify.misfit import norm
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.estimation.bounds import Bounds
from dolfinx_equilibrated.geometry.splitting import is_continuous
from dolfinx_equilibrated.methods import Lagrange, Method, polynomials
from dolfinx_equilibrated.methods.method import MAX_DEGREE, with_options
from dolfinx_equilibrated.problem import Problem, companion_of, sampler_of
from dolfinx_equilibrated.problem.companion import Companion
from dolfinx_equilibrated.solvers import solve

if TYPE_CHECKING:
    from dolfinx_equilibrated.estimation.estimate import Estimate

Result = TypeVar("Result")
#: `estimate` or `error_bounds`, for a problem on simplices.
Assess = Callable[[Problem, fem.Function, Method | None], Result]

_CLOSE_ENOUGH = 0.1  # The interpolant's distance, as a share of the error.
_MAX_EXACT_DEGREE = 9  # On the simplices: Q4 on quadrilaterals, and Q3 on hexahedra.


class StandIn:
    """A solution as a function on a companion's mesh. All is collective.

    Attributes:
        companion: The problem on simplices.
        exact: The very same function on its mesh.
        is_cut: Whether the solution is on quadrilaterals or hexahedra. Otherwise the companion's
            mesh holds it with the same element, and it may solve one of the package's methods.
        method: The given method on the companion's mesh, if the solution can be one of it.
    """

    def __init__(self, companion: Companion, uh: fem.Function, method: Method | None) -> None:
        self.companion, self._split, self._uh = companion, companion.split, uh
        self._sampler, split = sampler_of(companion.problem), companion.split
        is_there = companion.holds(uh)
        polynomials.check_solution(self._sampler.geometry if is_there else split.entities, uh)
        self.is_cut, self._order = (
            split.is_cut and not is_there,
            uh.ufl_element().embedded_superdegree,
        )
        if method is not None:
            method = with_options(methods.checked(method, split.dim), companion.carry)
        self.method = None if self.is_cut else method
        if self.is_cut and split.exact_degree(self._order) > _MAX_EXACT_DEGREE:
            raise ValueError(
                f"uh has degree {self._order}. On these cells, use at most "
                f"{_MAX_EXACT_DEGREE // split.dim}."
            )
        split.check_function(uh, "uh")
        self.exact = uh if is_there else self._interpolant(None)

    @classmethod
    def of(cls, problem: Problem, uh: fem.Function, method: Method | None) -> "StandIn | None":
        """The stand-in, unless the problem's own cells are plain simplices."""
        companion = companion_of(problem, uh)
        return None if companion is None else cls(companion, uh, method)

    def function(self) -> fem.Function:
        """The solution itself, or on cut cells an interpolant that is near it."""
        return self._interpolant(self._degrees()[0]) if self.is_cut else self.exact

    def bounds(self, bound: Assess[Bounds], share: float | None = None) -> Bounds:
        """The bounds, with indicators on the user's cells. Splitting may add this share to them."""
        problem = self.companion.problem
        if not self.is_cut:
            found = bound(problem, self.exact, self.method)
            return replace(found, indicators=self._split.root_sum_squares(found.indicators))
        found, distances = self._near(
            lambda w: bound(problem, w, None), lambda found: (share or _CLOSE_ENOUGH) * found.upper
        )
        distance = norm(self._sampler.latest_operator, distances)
        upper, squares = found.upper + distance, polynomials.owned_values(found.indicators) ** 2
        if distance:
            squares = upper * (squares / (found.upper or 1.0) + distances**2 / distance)
        return replace(
            found,
            lower=max(found.lower - distance, 0.0),
            upper=upper,
            indicators=self._on_own_cells(squares, found.indicators.name),
            parts={**found.parts, "splitting": distance},
        )

    def estimate(self, estimate: "Assess[Estimate]") -> "Estimate":
        """The estimate, with indicators on the user's cells."""
        if not self.is_cut:
            found = estimate(self.companion.problem, self.exact, self.method)
        elif is_continuous(self._uh):
            found = self._near(
                lambda w: self._compared(w, estimate), lambda found: _CLOSE_ENOUGH * found.eta
            )[0]
        else:
            raise ValueError(
                "On quadrilaterals and hexahedra, estimate needs uh in a continuous space. "
                "error_bounds takes any piecewise polynomial."
            )
        return replace(
            found,
            indicators=self._split.root_sum_squares(found.indicators),
            flux_indicators=self._split.root_sum_squares(found.flux_indicators),
            gradient_indicators=self._split.root_sum_squares(found.gradient_indicators),
        )

    def _compared(self, w: fem.Function, estimate: "Assess[Estimate]") -> "Estimate":
        """The distance to the discrete solution in w's space, and that one's orthogonal error."""
        problem, degree = self.companion.problem, w.ufl_element().embedded_superdegree
        better = solve(problem, Lagrange(degree))
        found, operator = estimate(problem, better, None), self._sampler.latest_operator
        mine, theirs = (self._coefficients(function, degree) for function in (w, better))
        parts = np.sqrt(
            operator.energy(theirs - mine) + polynomials.owned_values(found.indicators) ** 2
        )
        eta, cell_function = norm(operator, parts), operator.geometry.cell_function
        return replace(
            found,
            eta=eta,
            eta_sigma=eta,
            energy_norm=norm(operator, np.sqrt(operator.energy(mine))),
            indicators=cell_function(parts, found.indicators.name),
            flux_indicators=cell_function(parts, found.flux_indicators.name),
        )

    def _near(
        self, assess: Callable[[fem.Function], Result], tolerance: Callable[[Result], float]
    ) -> tuple[Result, np.ndarray]:
        """The result for an interpolant that is close enough, and its distance on each simplex."""
        allowed, degrees = np.inf, self._degrees()
        for degree in degrees:
            w = self._interpolant(degree)
            distances = self._distances(w)
            distance = norm(self._sampler.latest_operator, distances)
            if distance > allowed and degree < degrees[-1]:
                continue
            found = assess(w)
            allowed = tolerance(found)
            if distance <= allowed:
                break
        # Later calls start here, and so find the solver set up.
        self.companion.degrees[self._order] = degree
        return found, distances

    def _degrees(self) -> range:
        least = self.companion.degrees.get(self._order, self._order + 1)
        most = min(self._split.exact_degree(self._order), MAX_DEGREE[self._split.dim])
        return range(least, max(least, most) + 1)

    def _interpolant(self, degree: int | None) -> fem.Function:
        return self._split.transfer(self._uh, fem.Function(self._split.space_for(self._uh, degree)))

    def _coefficients(self, function: fem.Function, degree: int) -> Polynomial:
        return polynomials.coefficients(self._sampler.geometry, function, degree)

    def _distances(self, w: fem.Function) -> np.ndarray:
        """On each simplex, a bound on the energy norm of the solution less w."""
        own, exact = (f.ufl_element().embedded_superdegree for f in (w, self.exact))
        if own >= exact:
            return np.zeros(self._sampler.geometry.num_cells)
        gap = self._coefficients(self.exact, exact)
        near = self._coefficients(w, own)
        gap[: len(near)] -= near
        return np.sqrt(sum(term.energy_bound(gap) for term in self._sampler.operator(own).terms))

    def _on_own_cells(self, squares: np.ndarray, name: str) -> fem.Function:
        on_simplices = self._sampler.geometry.cell_function(np.sqrt(squares), name)
        return self._split.root_sum_squares(on_simplices)
