"""Guaranteed bounds on the energy error of any piecewise polynomial."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.core.aliases import Basis
from dolfinx_equilibrated.estimation.approximation import Approximation, round_off
from dolfinx_equilibrated.estimation.data_terms import sample_dirichlet
from dolfinx_equilibrated.estimation.defect import unsolved_part
from dolfinx_equilibrated.estimation.lower import lower_bound
from dolfinx_equilibrated.estimation.misfit import norm
from dolfinx_equilibrated.estimation.sharpening import in_rounds
from dolfinx_equilibrated.estimation.spaces import Potentials, curls, reacting_fluxes
from dolfinx_equilibrated.estimation.stretching import in_higher_degree, is_loose_on_thin_cells
from dolfinx_equilibrated.estimation.upper import UpperBound
from dolfinx_equilibrated.solvers import ConvergenceError

logger = logging.getLogger(__name__)

WORTH_A_SOLVE = 0.02  # The share of a bound that comes from w not solving its problem.
_UNCERTAIN = 0.1  # The quadrature allowance's share of a bound that deserves a warning.
_ABOVE_ROUND_OFF = 1e4
_SUMS = 1e-13  # The relative round-off of the norms themselves.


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
        basis: "proved" if all data were enclosed, or "sampled" if the bounds hold provided that
            quadrature saw the data.
    """

    lower: float
    upper: float
    indicators: fem.Function = field(repr=False)
    parts: Mapping[str, float]
    basis: Basis = field(default="sampled", kw_only=True)


def bounds_of(
    approximation: Approximation,
    *,
    sharp: bool = True,
    warn: Callable[[str], None] = logger.warning,
) -> Bounds:
    """The bounds from the approximation's own mesh. Its flux may be known already. Collective."""
    if approximation.unbounded:
        raise approximation.unbounded
    if sharp:
        approximation = approximation.for_sharpening()
    best, warning, is_loose = _in_own_degree(approximation, sharp)
    while is_loose:
        try:
            approximation = in_higher_degree(approximation)
            bounds, its_warning, is_loose = _in_own_degree(approximation, sharp)
        except ConvergenceError:
            break
        is_loose &= 2 * bounds.upper < best.upper
        if bounds.upper < best.upper:
            best, warning = replace(bounds, lower=max(bounds.lower, best.lower)), its_warning
    if warning and approximation.operator.comm.rank == 0:
        warn(warning)
    return best


def _in_own_degree(approximation: Approximation, sharp: bool) -> tuple[Bounds, str | None, bool]:
    """The bounds, a warning about them, and whether a higher degree is worth its cost."""
    operator, warning = approximation.operator, None
    last_digits = round_off(operator, approximation.u)
    if approximation.load.offset:
        last_digits = np.maximum(last_digits, round_off(operator, approximation.w))
    potentials, fluxes = (
        Potentials(operator, operator.degree + bool(sharp)),
        reacting_fluxes(operator),
    )
    upper, lower = UpperBound(approximation, potentials), 0.0
    if sharp:
        unsolved = unsolved_part(approximation, upper.equilibrium) - norm(operator, last_digits)
        fluxes, start = [*fluxes, curls(operator)], None
        upper.improve(fluxes)
        if unsolved > WORTH_A_SOLVE * upper.value():
            start, lower = _use_a_solution(approximation, potentials, upper)
            upper.improve(fluxes)
        lower = max(lower, lower_bound(approximation, upper, potentials, fluxes, start))
    elif fluxes:
        in_rounds(upper.value, lambda: upper.improve_flux(fluxes))

    last_digits += _SUMS * upper.indicators()
    upper.allow_for(last_digits)
    value, of_coefficients = upper.value(), upper.coefficient_uncertainty()
    guessed = (
        norm(operator, upper.uncertainty) + value - np.sqrt(max(value**2 - of_coefficients**2, 0))
    )
    noise = _ABOVE_ROUND_OFF * norm(operator, last_digits)
    if guessed > _UNCERTAIN * value + noise:
        warning = (
            f"The quadrature does not resolve the data: {min(guessed / value, 1.0):.0%} of the "
            "upper bound is a guess at what it missed. Refine where the data are rough, or align "
            "the mesh with their jumps."
        )
    lower -= norm(operator, last_digits + upper.uncertainty)
    lower = max(0.0, lower - norm(operator, np.sqrt(operator.A.quadrature_error(approximation.w))))
    indicators = operator.geometry.cell_function(upper.indicators(), "upper_bound")
    is_loose = sharp and value > noise and is_loose_on_thin_cells(approximation, upper, lower)
    return Bounds(lower, value, indicators, upper.parts()), warning, is_loose


def check_boundable(approximation: Approximation) -> None:
    """Refuse now what `bounds_of` would refuse later, and compile what it samples. Collective."""
    if approximation.unbounded:
        raise approximation.unbounded
    operator, u_D = approximation.operator, approximation.load.u_D
    u_D.at_nodes(operator.degree + 1)
    sample_dirichlet(operator, u_D)


def _use_a_solution(
    approximation: Approximation, potentials: Potentials, upper: UpperBound
) -> tuple[np.ndarray, float]:
    """Solve for a discrete solution u, and offer its fields to the upper bound.

    Returns:
        A guess at the conforming part of the error, and a lower bound from ‖u - w‖.
    """
    operator, solution = approximation.operator, approximation.solution(approximation.load)
    of_u = UpperBound(solution, potentials)
    flux = of_u.equilibrium.to(approximation.w)
    if norm(operator, upper.conforming["algebraic"]) > WORTH_A_SOLVE * upper.value():
        upper.take_flux(flux)  # No later step would reduce that term.
    else:
        upper.consider(flux)
    upper.consider(of_u.potential)
    change = solution.w - approximation.w
    squares = np.maximum(operator.energy(change) - operator.quadrature_error(change), 0.0)
    return of_u.potential - upper.potential, norm(operator, np.sqrt(squares)) - of_u.value()
