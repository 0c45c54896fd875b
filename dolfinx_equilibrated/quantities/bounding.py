"""Intervals for quantities: the solves that they need, and what the checker makes of those."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.certify.certificate import Certificate
from dolfinx_equilibrated.certify.misfit import norm
from dolfinx_equilibrated.certify.pair import Pair
from dolfinx_equilibrated.certify.quantity import quantity_certificate
from dolfinx_equilibrated.certify.tally import Tally
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approach import Approach
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.conductors import Conductors
from dolfinx_equilibrated.estimation.estimate import Estimate
from dolfinx_equilibrated.estimation.spaces import Fluxes, Potentials, sharpening_fluxes
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.geometry.points import locate
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.problem.kirchhoff import Transform, linear_problem
from dolfinx_equilibrated.problem.load import Load, plus_constant
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.quantities.functionals import Functional
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.quantities.kinds import Flow, Quantity, Value
from dolfinx_equilibrated.quantities.likeness import likeness
from dolfinx_equilibrated.solvers.discrete import DiscreteProblem

#: A half-width within this factor of its round-off gains nothing from refinement.
NEAR_ROUND_OFF = 2.0

# The change sets off further ones, and its parts may cancel by chance.
_THAWED = 3.0
_UNCANCELLED = 0.1
_LARGE_MESH = 10_000
_INVERSE_ROUND_OFF = 1e-11


class Bracket(NamedTuple):
    """An interval, with what an adaptive loop needs to know beside it.

    Attributes:
        scale: The size that the quantity would have if nothing in it cancelled.
        round_off: The part of the half-width that no refinement reduces.
        reference: The least size that a relative tolerance refers to.
    """

    interval: Interval
    scale: float
    round_off: float
    reference: float = 0.0


def may_skip_sharpening(estimate: Estimate, rtol: float) -> bool:
    """Whether the mesh is so large and so fine that the first fields are worth a try."""
    mesh = estimate.indicators.function_space.mesh
    is_large = mesh.topology.index_map(mesh.topology.dim).size_global >= _LARGE_MESH
    return is_large and estimate.eta**2 <= rtol / 10 * estimate.energy_norm**2


def check_quantity(name: str, quantity: object) -> None:
    """Refuse what is not a quantity."""
    if not isinstance(quantity, Quantity):
        raise TypeError(
            f"{f'The quantity {name!r}' if name else 'quantity'} must be a Flow, Mean, Integral or "
            f"Value from dolfinx_equilibrated.quantities, not {quantity!r}."
        )


class Encloser:
    """The work on the problem itself, which is done once it is needed."""

    def __init__(self, approximation: Approximation, is_sharp: bool = True) -> None:
        """Unless `is_sharp`, the first fields are taken as they are."""
        self._is_sharp = is_sharp
        self._approximation, self._operator = approximation.for_sharpening(), approximation.operator

    @cached_property
    def _spaces(self) -> tuple[Potentials, list[Fluxes]]:
        operator = self._operator
        fluxes = sharpening_fluxes(operator) if self._is_sharp else []
        return Potentials(operator, operator.degree + 1), fluxes

    @cached_property
    def primal(self) -> Pair:
        """The problem's own fields."""
        return self._checked(Approach(self._approximation, *self._spaces))

    def _checked(self, approach: Approach) -> Pair:
        return Pair(approach.load, approach.sharpened() if self._is_sharp else approach.misfit)

    def _fitted(self, solution: Approximation) -> Pair:
        return self._checked(Approach(solution, *self._spaces, is_solution=True))

    @cached_property
    def _conductors(self) -> Conductors:
        return Conductors(self._approximation, self._fitted)

    def pair_for(self, load: Load) -> tuple[Pair, str | None]:
        """The dual problem's fields, and a place where its Dirichlet values jump."""
        if factors := not load.transport and likeness(
            self._operator, self._approximation.load, load
        ):
            misfit = self.primal.flux.misfit.scaled(factors[0])
            s = plus_constant(self._operator, misfit.w, factors[1])
            return Pair(load, replace(misfit, w=s)), None
        solution = self._approximation.solution(load)
        place = solution.unbounded.place if solution.unbounded else None
        return self._fitted(solution), place

    def functional(self, quantity: Quantity, load: Load) -> Functional:
        """A plain quantity for a load."""
        return quantity.functional(self._operator, load)

    def plain(
        self, quantity: Quantity, load: Load | None = None, primal: Pair | None = None
    ) -> Bracket:
        """Bound a plain quantity of the solution, or of that for another load with these fields."""
        if self._operator.A_for and (bracket := self._by_kirchhoff(quantity)):
            return bracket
        functional = self.functional(quantity, load or self._approximation.load)
        if not self._operator.boundary.conductors:
            return self.examine(functional, primal)[0]
        dual = self.pair_for(functional.dual) if functional.dual else None
        held, scale, is_finite, _ = self._certify(functional, primal, dual)
        units = [
            self._certify(self.functional(quantity, pair.load), pair, dual)[0]
            for pair in self._conductors.pairs
        ]
        found = self._conductors.rises(primal or self.primal).of_quantity(held, units)
        return self._bracket(found, scale, is_finite)

    @cached_property
    def _transformed(self) -> tuple["Encloser", Transform] | None:
        if not (found := linear_problem(self._operator, self._approximation.load)):
            return None
        operator, load, transform = found
        discrete = DiscreteProblem(operator, self._approximation.discrete.method)
        solution = Approximation(discrete, load, discrete.solve_shifted(load))
        return Encloser(solution, self._is_sharp), transform

    def _by_kirchhoff(self, quantity: Quantity) -> Bracket | None:
        if not (isinstance(quantity, Flow | Value) and self._transformed):
            return None
        encloser, transform = self._transformed
        bracket = encloser.plain(quantity)
        if isinstance(quantity, Flow):
            return bracket
        θ = bracket.interval
        location = locate(
            self._operator.geometry, np.array(quantity.point), self._operator.A.smallest, "Value"
        )
        u = simplex.values(self._approximation.u[:, location.cells], location.barycentric[None])
        guess = float(total(self._operator.comm, u.sum()))
        lower, upper = transform.beyond(θ.lower, -1, guess), transform.beyond(θ.upper, 1, guess)
        if not lower <= upper:
            return None
        rate = (upper - lower) / ((θ.upper - θ.lower) or np.inf)
        θ.indicators.x.array[:] *= rate**0.5
        interval = replace(θ, value=(lower + upper) / 2, lower=lower, upper=upper)
        noise = rate * bracket.round_off + _INVERSE_ROUND_OFF * abs(guess)
        return Bracket(interval, abs(guess), noise)

    def examine(
        self, functional: Functional, primal: Pair | None = None
    ) -> tuple[Bracket, tuple[Pair, Pair] | None]:
        """The same for a functional, with any conductors held, and with both problems' fields."""
        dual = self.pair_for(functional.dual) if functional.dual else None
        found, scale, is_finite, pairs = self._certify(functional, primal, dual)
        return self._bracket(found, scale, is_finite), pairs

    def _certify(
        self, functional: Functional, primal: Pair | None, of_dual: tuple[Pair, str | None] | None
    ) -> tuple[Certificate, float, bool, tuple[Pair, Pair] | None]:
        operator, tally, reason = self._operator, functional.known, functional.reason
        scale = abs(tally.value())
        pairs = shared_jump = None
        if functional.section is not None:
            scale += _add_section(operator, tally, primal or self.primal, functional.section)
        if functional.dual and of_dual:
            primal = primal or self.primal
            dual, touching = of_dual
            if unbounded := self._approximation.unbounded:
                reason = reason or unbounded.cause
                at_rim = functional.dual.u_D.jumps > 0.5  # Those values are 0 or 1.
                if shared_jump := primal.load.u_D.find_jump(self._approximation.w, at_rim):
                    place = coordinates(shared_jump[1])
                    reason = f"the flow is infinite, since the Dirichlet values jump at {place}"
            elif touching and functional.behind is not None:
                reason = (
                    f"the facets lie inside the mesh, and end on Dirichlet facets at {touching}"
                )
            elif touching:
                reason = reason or f"the facets touch other Dirichlet facets at {touching}"
            pairs = primal, dual
            add_singular_parts(tally, primal.load, functional.dual)
            _add_thawing(operator, tally, primal, dual)
            if primal.load.singular and functional.excess is not None:
                reason = reason or "the facets lie inside a mesh that has point sources"
            scale += norm(operator, primal.norms) * norm(operator, dual.norms)
        found = quantity_certificate(
            operator, tally, pairs, functional.excess, reason, functional.outside
        )
        return found, scale, not shared_jump, pairs

    def _bracket(self, found: Certificate, scale: float, is_finite: bool) -> Bracket:
        basis = found.evidence.basis
        interval = Interval(
            (found.lower + found.upper) / 2,
            found.lower,
            found.upper,
            basis != "estimated",
            found.evidence.cause if basis == "estimated" else None,
            self._operator.geometry.cell_function(np.sqrt(found.shares), "half_width"),
            finite=is_finite,
            basis=basis,
            caveat=found.evidence.cause,
        )
        return Bracket(interval, scale, found.round_off)


def add_singular_parts(tally: Tally, load: Load, dual: Load) -> None:
    """Add the functional of each point source's G, which is zero near the Dirichlet boundary."""
    for _, rate, green in load.singular:
        for support, weight in dual.sources.items():
            tally.add_product(support, weight, green.kernel(support).scaled(rate))


def _add_thawing(operator: Operator, tally: Tally, primal: Pair, dual: Pair) -> None:
    """If A depends on u, estimate what it would change to take s for u in it."""
    if operator.A_for is None:
        return
    thawed = operator.A_for(plus_constant(operator, primal.s, primal.load.offset))
    changes = operator.A.products(primal.s, dual.s) - thawed.products(primal.s, dual.s)
    tally.add(changes)
    net, gross = total(operator.comm, [changes.sum(), np.abs(changes).sum()])
    if gross:
        tally.errors += np.abs(changes) * (_THAWED * abs(net) / gross + _UNCANCELLED)


def _add_section(operator: Operator, tally: Tally, primal: Pair, section: FacetSupport) -> float:
    """Add σ's flow, and the error of a flux that is off by the misfit beside each facet."""
    flows = primal.flux.outflows(section.facets)[0] / simplex.constant(section.dim)
    tally.add(flows)
    sizes = np.sqrt(section.to_cells(operator.A.conductance_through(section.facets)))
    tally.errors += sizes * (primal.distances + sum(primal.remainders))
    tally.round_off += float(sizes @ primal.round_off)
    return float(total(operator.comm, np.abs(flows).sum()))
