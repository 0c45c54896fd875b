"""Bounds on sources of mean zero. Theorem 2 of docs/proofs.md."""

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.operator import Operator


def oscillation_bound(operator: Operator, term: Exchange, norms: np.ndarray) -> np.ndarray:
    """Bound a source on a term's support, from its norms on the reference simplex.

    The result has a row for each term of the operator and a column for each cell. Tested with v,
    the source is at most the sum of these entries, each times v's norm in that term on that cell.
    """
    support = term.support
    carried, taken = shares(operator, term)
    rows = np.zeros((len(operator.terms), operator.geometry.num_cells))
    rows[0] = support.to_cells(carried * norms)
    if not term.is_zero:
        rows[operator.terms.index(term)] = np.sqrt(support.to_cells((taken * norms) ** 2))
    return rows


def shares(operator: Operator, term: Exchange) -> tuple[np.ndarray, np.ndarray | float]:
    """The constants for what diffusion carries away and the term takes up, in the best ratio."""
    poincare = poincare_constants(operator, term.support)
    if term.is_zero:
        return poincare, 0.0
    strength = poincare * np.sqrt(term.least / term.support.scale)
    size = np.hypot(1, strength)
    return poincare / size / size, poincare * (strength / size) / size


def poincare_constants(operator: Operator, support: Support) -> np.ndarray:
    """By Payne and Weinberger's inequality on the cell, and on facets by the trace identity."""
    dim = operator.dim
    factors = np.sqrt(support.scale) / np.pi
    if support.dim < dim:
        area_over_volume = dim * support.scale / operator.geometry.scale[support.cells]
        factors *= np.sqrt(area_over_volume * (1 + 2 * np.pi / dim))
    return operator.A.diameters[support.cells] * factors


def mean_norms(support: Support, integrals: np.ndarray) -> np.ndarray:
    """The norms on the reference simplex of the constants with these integrals."""
    return np.abs(integrals) / support.scale * simplex.constant(support.dim)
