"""Bounds on the energy error of any piecewise polynomial. Theorems 5 and 6 of docs/proofs.md."""

from collections.abc import Sequence

import numpy as np

from dolfinx_equilibrated.certify.certificate import Certificate
from dolfinx_equilibrated.certify.conformity import continuous
from dolfinx_equilibrated.certify.flux import CheckedFlux
from dolfinx_equilibrated.certify.lifting import lift
from dolfinx_equilibrated.certify.misfit import (
    Misfit,
    difference,
    energy_range,
    joined,
    norm,
    round_off,
)
from dolfinx_equilibrated.certify.pair import Pair, add_dirichlet_gap, continuity
from dolfinx_equilibrated.certify.radiation import Departure
from dolfinx_equilibrated.certify.tally import Tally
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.problem.load import Load, load_of, plus_constant
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery import fields

_BELOW = 4.0  # The data, the map and the test function each add round-off to a residual.
_SUMS = 1e-13  # The relative round-off of the norms themselves.


def energy_certificate(
    load: Load,
    w: Polynomial,
    flux: Misfit,
    potential: Polynomial,
    test_function: Polynomial | None = None,
    test_fluxes: Sequence[Misfit] = (),
) -> Certificate:
    """Bound the error of w, which is a function less the load's offset.

    Args:
        load: The problem's load.
        w: The function.
        flux: A flux that is close to w's, and nearly balances the load.
        potential: A function that is close to w, and nearly continuous.
        test_function: For the lower bound, a guess at the shape of the error's continuous part.
        test_fluxes: Likewise for the rest, as fluxes that nearly balance no load.
    """
    operator = flux.operator
    checked = CheckedFlux(load, Misfit(operator, w, flux.field, flux.levels))
    degree = simplex.degree_of(operator.dim, len(potential))
    s = continuous(operator, potential, load.u_D.at_nodes(degree))
    gap = difference(s, w)
    distances = energy_range(operator, gap)[1]
    lifting = lift(operator, load.u_D, degree)
    shares = np.hypot(checked.sizes(checked.distances), distances + lifting.norms)

    noise = round_off(operator, w)
    if load.offset:
        noise = np.maximum(noise, round_off(operator, plus_constant(operator, w, load.offset)))
    noise += _SUMS * shares
    shares += noise
    lower = 0.0
    if test_function is not None:
        broken = [_broken_part(load, s, gap, norm(operator, distances), z) for z in test_fluxes]
        lower = np.hypot(_continuous_part(operator, load, w, test_function), max(broken, default=0))

    names = {operator.A: "flux", operator.reaction: "reaction", operator.robin: "robin"}
    parts = {
        names.get(term, "contact"): row
        for term, row in zip(operator.terms, checked.distances, strict=True)
    }
    parts |= {name: np.linalg.norm(rows, axis=0) for name, rows in checked.remainders.items()}
    parts["algebraic"] += noise
    parts["source"] += checked.misplaced
    parts |= {"nonconformity": distances, "dirichlet": lifting.norms}
    return Certificate(
        max(float(lower) - _BELOW * norm(operator, noise), 0.0),
        norm(operator, shares),
        max(checked.evidence, lifting.evidence, continuity(load, w)),
        shares**2,
        checked.allowances + lifting.allowances,
        norm(operator, noise),
        parts,
    )


def upper_certificate(pair: Pair, w: Polynomial) -> Certificate:
    """Bound the error of w from above, in a norm without radiation, convection or penalties."""
    operator = pair.flux.operator
    evidence = pair.evidence
    if operator.radiation:
        departure = Departure(pair)
        errors = departure.errors
        evidence = max(evidence, departure.evidence)
    else:
        errors = joined(operator, pair.flux.sizes(pair.flux.distances), pair.remainders[1])
    if operator.convection:
        errors = errors / operator.convection.coercivity
    distances = energy_range(operator, difference(pair.s, w))[1] + pair.round_off
    shares = joined(operator, errors, distances)
    return Certificate(
        0.0,
        norm(operator, shares),
        evidence,
        shares**2,
        pair.flux.allowances,
        norm(operator, pair.round_off),
        {"flux": errors, "distance": distances},
    )


def _continuous_part(operator: Operator, load: Load, w: Polynomial, guess: Polynomial) -> float:
    """R(v) / ‖v‖ at least, for a v that vanishes on the Dirichlet boundary."""
    v = continuous(operator, guess, np.zeros((1, len(operator.dirichlet))))
    residual = Tally(operator)
    residual.add_load(load, v)
    residual.add_energy_product(-np.pad(w, ((0, len(v) - len(w)), (0, 0))), v)
    size = norm(operator, energy_range(operator, v)[1])
    return residual.least_size() / size if size else 0.0


def _broken_part(load: Load, s: Polynomial, gap: Polynomial, distance: float, z: Misfit) -> float:
    """At most the distance from w = s - gap to any continuous function with the values u_D."""
    operator = z.operator
    zero = np.zeros_like(gap[: operator.dim + 1])
    checked = CheckedFlux(load_of(operator, {}), Misfit(operator, zero, z.field, z.levels))
    work = Tally(operator)
    add_dirichlet_gap(work, load, s, checked)
    degree = simplex.degree_of(operator.dim, len(gap))
    table = simplex.resize(operator.dim, degree - 1, operator.degree + 1)
    gradient = fields.transform(table @ simplex.gradient(operator.dim, degree), gap)
    work.add(np.einsum("in,in->n", checked.misfit.field, gradient))
    for term, level in checked.misfit.levels.items():
        work.add_tested(
            term.support, term.weighted(level, operator.degree + 1), -term.support.restrict(gap)
        )
    if contact := operator.contact:
        jump = contact.jump(gap)
        work.add(-checked.misfit.outflows(contact.support.facets)[: len(jump)] * jump / 2)
    remainder = norm(operator, checked.sizes())
    size = norm(operator, checked.distances) + remainder
    is_valid = size > 0 and checked.evidence <= operator.evidence
    return max(work.least_size() - remainder * distance, 0.0) / size if is_valid else 0.0
