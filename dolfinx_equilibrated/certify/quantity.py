"""Bounds on a quantity, from the pairs of the problem and its dual. Theorem 7 of docs/proofs.md.

With d and d̃ the two misfits, the quantity is l̃(s) + l(s̃) - B(s, s̃) + ½ (d, d̃), to within
½ ‖d‖ ‖d̃‖. See Mallik, Vohralík and Yousef (2020), and Parés, Nguyen, Díez and Peraire (2021).
"""

from itertools import product

import numpy as np

from dolfinx_equilibrated.certify.certificate import Certificate
from dolfinx_equilibrated.certify.misfit import norm
from dolfinx_equilibrated.certify.pair import Pair, add_dirichlet_gap
from dolfinx_equilibrated.certify.radiation import Departure
from dolfinx_equilibrated.certify.tally import Tally
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.problem.evidence import Evidence
from dolfinx_equilibrated.problem.operator import Operator

_EPSILON = np.finfo(float).eps


def quantity_certificate(
    operator: Operator,
    tally: Tally,
    pairs: tuple[Pair, Pair] | None,
    excess: np.ndarray | None = None,
    reason: str | None = None,
    outside: np.ndarray | None = None,
) -> Certificate:
    """Bound a functional of the solution.

    Args:
        operator: The operator of both problems.
        tally: The part that the data alone give. The rest is added to it.
        pairs: The fields of the problem and of its dual, unless the dual has no data.
        excess: On each cell, the norm of a further functional that vanishes on polynomials.
        reason: Why the functional is only close to the quantity, if it is.
        outside: For a flow, the Neumann facets that it passes through.
    """
    evidence = tally.evidence
    widths = np.zeros(len(operator.cells))
    if pairs is not None:
        evidence = max(evidence, *(pair.evidence for pair in pairs))
        _add_centre(operator, tally, *pairs)
        is_bounded = not reason and all(pair.has_finite_energy for pair in pairs)
        widths = _half_width(operator, *pairs, excess) if is_bounded else _local_products(*pairs)
        if operator.convection:
            widths *= 2 / operator.convection.coercivity - 1
        if operator.radiation:
            departure = Departure(pairs[0])
            widths += departure.widths(pairs[1], outside, excess) if is_bounded else 0.0
            evidence = max(evidence, departure.evidence)
    value = tally.value()
    shares = widths + tally.errors
    error, round_off = total(operator.comm, [shares.sum(), tally.round_off]).tolist()
    round_off += float(2 * _EPSILON * abs(value))
    ends = value - (error + round_off), value + (error + round_off)
    if not np.isfinite(ends).all():
        raise ValueError("The quantity overflows. Change the units of the data.")
    evidence = Evidence.estimated(reason) if reason else evidence
    return Certificate(*ends, evidence, shares, tally.errors, round_off, {})


def _add_centre(operator: Operator, tally: Tally, primal: Pair, dual: Pair) -> None:
    for one, other in ((primal, dual), (dual, primal)):
        tally.add_load(one.balanced if one is primal else one.load, other.s)
        add_dirichlet_gap(tally, one.load, one.s, other.flux)
        tally.round_off += float(one.round_off @ (other.norms + other.round_off))
        if one.load.offset:  # The data lost these digits when it was taken off.
            outflows = other.flux.outflows(operator.dirichlet.facets)
            exchanged = np.abs(outflows[0]).sum() + operator.absorption @ np.abs(other.s[0])
            tally.round_off += 4 * _EPSILON * abs(one.load.offset) * float(exchanged)
    tally.add_energy_product(-primal.s, dual.s)

    first, second = (norm(operator, pair.distances) for pair in (primal, dual))
    if first and second:
        # The product of the misfits, from the norms of their sum and difference at equal size.
        d, d_dual = primal.flux.misfit, dual.flux.misfit
        for sign in (1, -1):
            tally.add(sign * second / first / 8 * d.plus(sign * first / second, d_dual).squares())
        if operator.varies:
            at_most = 2 * primal.flux.distances * dual.flux.distances
            tally.errors += np.fmin(d.quadrature_errors(d_dual), at_most).sum(axis=0) / 2


def _half_width(
    operator: Operator, primal: Pair, dual: Pair, excess: np.ndarray | None
) -> np.ndarray:
    """½ ‖d‖ ‖d̃‖, and all products with the remainders, each shared out among the cells."""
    parts = [[(x, norm(operator, x)) for x in (p.distances, *p.remainders)] for p in (primal, dual)]
    if excess is not None:
        parts[1].append((excess, norm(operator, excess)))
    shares = np.zeros(len(operator.cells))
    for index, ((first, a), (second, b)) in enumerate(product(*parts)):
        if a and b:
            shares += (1 if index else 0.5) * (a * b) * ((first / a) ** 2 + (second / b) ** 2) / 2
    return shares


def _local_products(primal: Pair, dual: Pair) -> np.ndarray:
    """An estimate that stays finite where one of the two has infinite energy."""
    first, second = (pair.distances + sum(pair.remainders) for pair in (primal, dual))
    return first * second
