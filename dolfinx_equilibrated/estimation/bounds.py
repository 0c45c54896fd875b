"""Guaranteed bounds on the energy error of any piecewise polynomial."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, get_args

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.certify.certificate import Certificate
from dolfinx_equilibrated.certify.energy import energy_certificate, upper_certificate
from dolfinx_equilibrated.certify.lifting import lift
from dolfinx_equilibrated.certify.misfit import energy_range, norm, round_off
from dolfinx_equilibrated.certify.pair import Pair
from dolfinx_equilibrated.core.aliases import Basis
from dolfinx_equilibrated.estimation.approach import Approach
from dolfinx_equilibrated.estimation.approximation import Approximation, UnboundedError
from dolfinx_equilibrated.estimation.conductors import Conductors
from dolfinx_equilibrated.estimation.defect import unsolved_part
from dolfinx_equilibrated.estimation.lower import testing_fluxes, testing_function
from dolfinx_equilibrated.estimation.sharpening import in_rounds
from dolfinx_equilibrated.estimation.spaces import Potentials, curls, reacting_fluxes
from dolfinx_equilibrated.estimation.stretching import in_higher_degree, is_loose_on_thin_cells
from dolfinx_equilibrated.estimation.upper import Neighbours
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.solvers import ConvergenceError

logger = logging.getLogger(__name__)

WORTH_A_SOLVE = 0.02  # The share of a bound that comes from w not solving its problem.
_UNCERTAIN = 0.25  # The quadrature allowance's share of a bound that deserves a warning.
_ABOVE_ROUND_OFF = 1e4


@dataclass(frozen=True)
class Bounds:
    """Bounds with `lower` ≤ ‖u - u_h‖ ≤ `upper` in the energy norm. `error_bounds` makes them.

    The square of that norm is ‖A^½ grad v‖² + ‖c^½ v‖², plus ‖α^½ v‖² on the Robin boundary.

    Attributes:
        lower: The lower bound.
        upper: The upper bound.
        indicators: Each cell's part of `upper`, not squared, as a DG0 function.
        parts: The size of each term of `upper`: "flux" and "nonconformity" from the
            discretisation, with "reaction" and "robin" if the problem has those terms;
            "algebraic" from the linear solver; and "source", "neumann" and "dirichlet" from the
            data. After a `gap` has been closed, these are the terms of a better solution's bound,
            and "distance" is that solution's from u_h. On quadrilaterals and hexahedra,
            "splitting" is the distance from u_h to the polynomials that were bounded in its place.
        basis: "proved" if all data were enclosed, "sampled" if the bounds hold provided that
            quadrature saw the data, or "estimated" if some data have no finite enclosure.
        caveat: What keeps the bounds from being proved, or `None`.
    """

    lower: float
    upper: float
    indicators: fem.Function = field(repr=False)
    parts: Mapping[str, float]
    basis: Basis = field(default="sampled", kw_only=True)
    caveat: str | None = field(default=None, kw_only=True, repr=False)

    def resting_on(self, other: "Bounds") -> "Bounds":
        """For the package itself: the same ends, with the weaker basis of the two.

        :meta private:
        """
        weaker = max(self, other, key=lambda bounds: get_args(Basis).index(bounds.basis))
        return replace(self, basis=weaker.basis, caveat=weaker.caveat)


def bounds_of(
    approximation: Approximation,
    *,
    sharp: bool = True,
    warn: Callable[[str], None] = logger.warning,
) -> Bounds:
    """The bounds from the approximation's own mesh. Its flux may be known already. Collective."""
    if approximation.unbounded:
        raise approximation.unbounded
    if approximation.load.singular:
        raise UnboundedError(
            "With point sources the energy error is infinite. Use quantity_bounds.",
            "the problem has point sources",
        )
    if sharp:
        approximation = approximation.for_sharpening()
    operator = approximation.operator
    given = approximation
    best = found = _in_own_degree(approximation, sharp)
    while (
        sharp
        and operator.is_linear
        and not is_one_sided(operator)
        and _is_visible(found)
        and is_loose_on_thin_cells(approximation, found)
    ):
        try:
            approximation = in_higher_degree(approximation)
            found = _in_own_degree(approximation, sharp)
        except ConvergenceError:
            break
        has_gained = 2 * found.upper < best.upper
        if found.upper < best.upper and found.evidence.weakness == best.evidence.weakness:
            best = found._replace(lower=max(found.lower, best.lower))
        if not has_gained:
            break
    if operator.boundary.conductors:
        best = Conductors.of(given).around(best, given)
    if (warning := _warning(approximation, best)) and operator.comm.rank == 0:
        warn(warning)
    return Bounds(
        best.lower,
        best.upper,
        operator.geometry.cell_function(np.sqrt(best.shares), "upper_bound"),
        {name: norm(operator, norms) for name, norms in best.parts.items()},
        basis=best.evidence.basis,
        caveat=best.evidence.cause,
    )


def is_one_sided(operator: Operator) -> bool:
    """Whether the energy norm leaves a term of the problem out, so that the lower bound is zero."""
    return bool(operator.radiation or operator.convection or operator.boundary.has_penalties)


def _is_visible(found: Certificate) -> bool:
    return found.upper > _ABOVE_ROUND_OFF * found.round_off


def _warning(approximation: Approximation, found: Certificate) -> str | None:
    allowed = norm(approximation.operator, found.allowances)
    if found.evidence.basis == "estimated":
        return f"The bounds are only estimates, since {found.evidence.cause}."
    if allowed <= _UNCERTAIN * found.upper + _ABOVE_ROUND_OFF * found.round_off:
        return None
    kind = "an allowance for" if found.evidence.basis == "proved" else "a guess at"
    return (
        f"The quadrature does not resolve the data: {min(allowed / found.upper, 1.0):.0%} of the "
        f"upper bound is {kind} what it missed. Refine where the data are rough, or align the "
        "mesh with their jumps."
    )


def _in_own_degree(approximation: Approximation, sharp: bool) -> Certificate:
    """Find good fields, and have them checked."""
    operator = approximation.operator
    potentials = Potentials(operator, operator.degree + (sharp or is_one_sided(operator)))
    fluxes = reacting_fluxes(operator)
    if is_one_sided(operator):
        misfit = Approach(approximation, potentials, [*fluxes, curls(operator)]).sharpened()
        return upper_certificate(Pair(approximation.load, misfit), approximation.w)
    near = Neighbours(approximation, potentials)
    if not sharp:
        if fluxes:
            in_rounds(near.value, lambda: near.improve_flux(fluxes))
        return _checked(approximation, near, potentials)

    algebraic = near.equilibrium.algebraic_error()
    noise = norm(operator, round_off(operator, approximation.u))
    fluxes.append(curls(operator))
    near.improve(fluxes)
    enough = WORTH_A_SOLVE * (near.value() + algebraic)
    start = None
    lower = 0.0
    if unsolved_part(approximation, algebraic) - noise > enough:
        solution = approximation.solution(approximation.load)
        of_solution = Neighbours(solution, potentials)
        # No later step would reduce the algebraic term.
        near.consider_flux(of_solution.misfit.to(approximation.w), is_forced=algebraic > enough)
        near.consider_potential(of_solution.potential)
        start = of_solution.potential - near.potential
        near.improve(fluxes)
        own = _checked(solution, of_solution, potentials)
        distance = norm(operator, energy_range(operator, solution.w - approximation.w)[0])
        lower = (distance - own.upper - noise) * (own.evidence.basis != "estimated")
    function = testing_function(approximation, near, potentials, start)
    found = _checked(
        approximation, near, potentials, function, testing_fluxes(approximation, near, fluxes)
    )
    return found._replace(lower=max(found.lower, lower))


def _checked(
    approximation: Approximation, near: Neighbours, potentials: Potentials, *tests: Any
) -> Certificate:
    s = potentials.polynomial(near.potential)
    return energy_certificate(approximation.load, approximation.w, near.misfit, s, *tests)


def check_boundable(approximation: Approximation) -> None:
    """Refuse now what `bounds_of` would refuse later, and compile what it samples. Collective."""
    if approximation.unbounded:
        raise approximation.unbounded
    operator = approximation.operator
    lift(operator, approximation.load.u_D, operator.degree + 1)
