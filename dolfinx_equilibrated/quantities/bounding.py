"""Bounds on a quantity, from the fields of the problem and of its dual.

With s and s̃ continuous, and d and d̃ the misfits of the two fluxes to them, the quantity is
l̃(s) + l(s̃) - B(s, s̃) + ½ (d, d̃), to within ½ ‖d‖ ‖d̃‖. See Mallik, Vohralík and Yousef (2020),
and Parés, Nguyen, Díez and Peraire (2021).
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import Approximation, approximation_in
from dolfinx_equilibrated.estimation.misfit import norm
from dolfinx_equilibrated.estimation.spaces import Fluxes, Potentials, curls, reacting_fluxes
from dolfinx_equilibrated.estimation.stand_in import StandIn
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.quantities.functionals import Functional
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.quantities.kinds import Quantity, on_companion
from dolfinx_equilibrated.quantities.likeness import likeness
from dolfinx_equilibrated.quantities.pair import Pair
from dolfinx_equilibrated.quantities.tally import Tally

_EPSILON = np.finfo(float).eps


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
        return Pair(self._approximation, *self._spaces)

    def pair_for(self, load: Load) -> tuple[Pair, str | None]:
        """The dual problem's fields, and a place where its Dirichlet values jump."""
        if factors := likeness(self._operator, self._approximation.load, load):
            return self.primal.scaled(*factors, load), None
        solution = self._approximation.solution(load)
        place = solution.unbounded.place if solution.unbounded else None
        return Pair(solution, *self._spaces, is_solution=True), place

    def enclose(self, functional: Functional, primal: Pair | None = None) -> Bracket:
        """Bound a functional of the solution, or of that for another load with these fields."""
        operator, tally, reason = self._operator, functional.known, functional.reason
        scale, shared_jump = abs(tally.value()), None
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
            scale += _add_centre(operator, tally, primal, dual)
            tally.errors += (_local_products if reason else _half_width)(operator, primal, dual)
        value = tally.value()
        error, round_off = total(operator.comm, [tally.errors.sum(), tally.round_off]).tolist()
        round_off += float(2 * _EPSILON * abs(value))
        indicators = operator.geometry.cell_function(np.sqrt(tally.errors), "half_width")
        ends = value - (error + round_off), value + (error + round_off)
        interval = Interval(
            value,
            *ends,
            reason is None,
            reason,
            indicators,
            finite=not shared_jump,
            basis="estimated" if reason else "sampled",
        )
        return Bracket(interval, scale, round_off)


def _add_section(operator: Operator, tally: Tally, primal: Pair, section: FacetSupport) -> float:
    """Add σ's flow, and the error of a flux that is off by the misfit beside each facet."""
    flows = primal.outflows(section.facets)[0] / simplex.constant(section.dim)
    tally.add(flows)
    sizes = np.sqrt(section.to_cells(operator.A.conductance_through(section.facets)))
    tally.errors += sizes * (primal.distances + sum(primal.remainders))
    tally.round_off += float(sizes @ primal.round_off)
    return float(total(operator.comm, np.abs(flows).sum()))


def _add_centre(operator: Operator, tally: Tally, primal: Pair, dual: Pair) -> float:
    """Add the middle of the interval. Returns ‖s‖ ‖s̃‖."""
    dirichlet, norms = operator.dirichlet, [np.sqrt(operator.energy(p.s)) for p in (primal, dual)]
    for (one, other), size in zip([(primal, dual), (dual, primal)], norms[::-1], strict=True):
        for support, source in one.load.sources.items():
            tally.add_tested(support, source, support.restrict(other.s))
        outflows = other.outflows(dirichlet.facets)
        tally.add_tested(dirichlet, one.load.u_D.projection, outflows / dirichlet.scale)
        tally.add(-dirichlet.restrict(one.s) * outflows)
        tally.round_off += float(one.round_off @ (size + other.round_off))
        # The data lost these digits when the offset was taken off.
        exchanged = np.abs(outflows[0]).sum() + operator.absorption @ np.abs(other.s[0])
        tally.round_off += 4 * _EPSILON * abs(one.load.offset) * float(exchanged)
    tally.add(-operator.products(primal.s, dual.s))
    tally.errors += np.sqrt(operator.quadrature_error(primal.s) * operator.quadrature_error(dual.s))

    first, second = (norm(operator, pair.distances) for pair in (primal, dual))
    if first and second:
        # The product of the misfits, from the norms of their sum and difference at equal size.
        for sign in (1, -1):
            squares = primal.misfit.plus(sign * first / second, dual.misfit).squares()[0]
            tally.add(sign * second / first / 8 * squares)
        tally.errors += np.sqrt(primal.quadrature_errors * dual.quadrature_errors) / 2
    return norm(operator, norms[0]) * norm(operator, norms[1])


def _half_width(operator: Operator, primal: Pair, dual: Pair) -> np.ndarray:
    """½ ‖d‖ ‖d̃‖, and all products with the remainders, each shared out among the cells."""
    parts = [[(x, norm(operator, x)) for x in (p.distances, *p.remainders)] for p in (primal, dual)]
    shares = np.zeros(operator.geometry.num_cells)
    for index, ((first, a), (second, b)) in enumerate(product(*parts)):
        if a and b:
            shares += (1 if index else 0.5) * (b / a * first**2 + a / b * second**2) / 2
    return shares


def _local_products(operator: Operator, primal: Pair, dual: Pair) -> np.ndarray:
    """An estimate that stays finite where one of the two has infinite energy."""
    first, second = (pair.distances + sum(pair.remainders) for pair in (primal, dual))
    return first * second
