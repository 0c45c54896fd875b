"""Intervals for quantities: the solves that they need, and what the checker makes of those."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.certify.misfit import norm
from dolfinx_equilibrated.certify.pair import Pair
from dolfinx_equilibrated.certify.quantity import quantity_certificate
from dolfinx_equilibrated.certify.tally import Tally
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import Approximation, approximation_in
from dolfinx_equilibrated.estimation.spaces import Fluxes, Potentials, curls, reacting_fluxes
from dolfinx_equilibrated.estimation.stand_in import StandIn
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.problem.load import Load, plus_constant
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.quantities.functionals import Functional
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.quantities.kinds import Quantity, on_companion
from dolfinx_equilibrated.quantities.likeness import likeness
from dolfinx_equilibrated.quantities.pair import Approach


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


def quantity_bounds(
    problem: Problem, uh: fem.Function, quantity: Quantity, method: Method | None = None
) -> Interval:
    """Bound a flow, a mean, an integral or a point value of the exact solution from both sides.

    This solves one more problem with the same matrix. The width falls about as the square of the
    energy error.

    Args:
        problem: The problem.
        uh: Any scalar piecewise polynomial on its mesh. If it does not solve a discrete problem,
            one of its degree is solved in its place.
        quantity: A `Flow`, `Mean`, `Integral` or `Value` from `quantities`.
        method: The method that gave `uh`, as for `error_bounds`.

    Raises:
        ValueError: If a tag is unknown, or a point lies outside the mesh.
    """
    return intervals_of(problem, uh, {"": quantity}, method)[""]


def intervals_of(
    problem: Problem,
    uh: fem.Function,
    quantities: Mapping[str, Quantity],
    method: Method | None = None,
) -> dict[str, Interval]:
    """Several intervals, which share the work on the problem itself. Collective."""
    if stand_in := StandIn.of(problem, uh, method):
        companion, split = stand_in.companion, stand_in.companion.split
        moved = on_companion(companion, quantities)
        found = intervals_of(companion.problem, stand_in.function(), moved, stand_in.method)
        return {
            name: replace(interval, indicators=split.root_sum_squares(interval.indicators))
            for name, interval in found.items()
        }
    enclosures = enclose(approximation_in(problem, uh, method), quantities)
    return {name: enclosure.interval for name, enclosure in enclosures.items()}


def functionals_of(
    operator: Operator, load: Load, quantities: Mapping[str, Quantity]
) -> dict[str, Functional]:
    """The quantities on a problem's mesh. This refuses bad ones, and solves nothing. Collective."""
    return {name: _functional(operator, load, name, q) for name, q in quantities.items()}


def enclose(approximation: Approximation, quantities: Mapping[str, Quantity]) -> dict[str, Bracket]:
    """The same as `intervals_of`, from an approximation whose flux may be known. Collective."""
    operator, load, primal = approximation.operator, approximation.load, Encloser(approximation)
    return {
        name: primal.enclose(_functional(operator, load, name, q)) for name, q in quantities.items()
    }


def check_quantity(name: str, quantity: object) -> None:
    """Refuse what is not a quantity."""
    if not isinstance(quantity, Quantity):
        raise TypeError(
            f"{f'The quantity {name!r}' if name else 'quantity'} must be a Flow, Mean, Integral or "
            f"Value from dolfinx_equilibrated.quantities, not {quantity!r}."
        )


def _functional(operator: Operator, load: Load, name: str, quantity: Quantity) -> Functional:
    check_quantity(name, quantity)
    return quantity.functional(operator, load)


class Encloser:
    """The work on the problem itself, which is done once it is needed."""

    def __init__(self, approximation: Approximation) -> None:
        self._approximation, self._operator = approximation.for_sharpening(), approximation.operator

    @cached_property
    def _spaces(self) -> tuple[Potentials, list[Fluxes]]:
        operator = self._operator
        return Potentials(operator, operator.degree + 1), [
            *reacting_fluxes(operator),
            curls(operator),
        ]

    @cached_property
    def primal(self) -> Pair:
        """The problem's own fields."""
        approach = Approach(self._approximation, *self._spaces)
        return Pair(approach.load, approach.sharpened())

    def pair_for(self, load: Load) -> tuple[Pair, str | None]:
        """The dual problem's fields, and a place where its Dirichlet values jump."""
        if factors := likeness(self._operator, self._approximation.load, load):
            misfit = self.primal.flux.misfit.scaled(factors[0])
            s = plus_constant(self._operator, misfit.w, factors[1])
            return Pair(load, replace(misfit, w=s)), None
        solution = self._approximation.solution(load)
        place = solution.unbounded.place if solution.unbounded else None
        return Pair(load, Approach(solution, *self._spaces, is_solution=True).sharpened()), place

    def enclose(self, functional: Functional, primal: Pair | None = None) -> Bracket:
        """Bound a functional of the solution, or of that for another load with these fields."""
        operator, tally, reason = self._operator, functional.known, functional.reason
        scale = abs(tally.value())
        pairs = shared_jump = None
        if functional.section is not None:
            scale += _add_section(operator, tally, primal or self.primal, functional.section)
        if functional.dual is not None:
            primal, (dual, touching) = primal or self.primal, self.pair_for(functional.dual)
            if unbounded := self._approximation.unbounded:
                reason = reason or unbounded.cause
                at_rim = functional.dual.u_D.jumps > 0.5  # Those values are 0 or 1.
                if shared_jump := primal.load.u_D.find_jump(self._approximation.w, at_rim):
                    place = coordinates(shared_jump[1])
                    reason = f"the flow is infinite, since the Dirichlet values jump at {place}"
            elif touching:
                reason = reason or f"the facets touch other Dirichlet facets at {touching}"
            pairs = primal, dual
            scale += norm(operator, primal.norms) * norm(operator, dual.norms)
        found = quantity_certificate(operator, tally, pairs, functional.excess, reason)
        basis = found.evidence.basis
        interval = Interval(
            tally.value(),
            found.lower,
            found.upper,
            basis != "estimated",
            found.evidence.cause if basis == "estimated" else None,
            operator.geometry.cell_function(np.sqrt(found.shares), "half_width"),
            finite=not shared_jump,
            basis=basis,
            caveat=found.evidence.cause,
        )
        return Bracket(interval, scale, found.round_off)


def _add_section(operator: Operator, tally: Tally, primal: Pair, section: FacetSupport) -> float:
    """Add σ's flow, and the error of a flux that is off by the misfit beside each facet."""
    flows = primal.flux.outflows(section.facets)[0] / simplex.constant(section.dim)
    tally.add(flows)
    sizes = np.sqrt(section.to_cells(operator.A.conductance_through(section.facets)))
    tally.errors += sizes * (primal.distances + sum(primal.remainders))
    tally.round_off += float(sizes @ primal.round_off)
    return float(total(operator.comm, np.abs(flows).sum()))
