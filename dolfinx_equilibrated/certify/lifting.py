"""Extensions of what a polynomial misses of the Dirichlet values. Theorem 4 of docs/proofs.md."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.geometry.joints import joints
from dolfinx_equilibrated.problem.dirichlet import DirichletValues
from dolfinx_equilibrated.problem.evidence import PROVED, Evidence
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.slopes import slope_errors
from dolfinx_equilibrated.recovery import fields, lifting
from dolfinx_equilibrated.recovery.blocks import GRADIENT

_MORE_DEGREES = {2: 9, 3: 4}  # Of the interpolant, above the method's.
# By the mesh's dimension, for edges and then faces: an extension's slope over its data's.
_SLOPES = {2: (1.7,), 3: (9.0, 1.2)}


class Lifting(NamedTuple):
    """Bounds on an extension's norm on each cell, and their part beyond the interpolant."""

    norms: np.ndarray
    allowances: np.ndarray
    evidence: Evidence


def lift(operator: Operator, u_D: DirichletValues, degree: int) -> Lifting:
    """Extend u_D less its interpolant of this degree, through one of a much higher degree."""
    nothing = np.zeros(len(operator.cells))
    if u_D.degree <= degree:
        return Lifting(nothing, nothing, PROVED)
    high = int(min(u_D.degree, operator.degree + _MORE_DEGREES[operator.dim]))
    high = max(high, operator.dim)
    gap = u_D.at_nodes(high).copy()
    trace = u_D.at_nodes(degree)
    gap[: len(trace)] -= trace
    norms = _of_polynomial(operator, gap, high)
    if operator.contact and operator.dim == 3:
        cause = "a body in 3D has a contact, and Dirichlet values that are no low polynomial"
        return Lifting(norms, nothing, Evidence.estimated(cause))
    if u_D.degree <= high:
        return Lifting(norms, nothing, PROVED)

    errors, evidence = slope_errors(operator.dirichlet, u_D, high)
    slopes = nothing.copy()
    for dim, (factor, error) in enumerate(zip(_SLOPES[operator.dim], errors, strict=True), 1):
        shared = joints(operator.geometry, dim)
        largest = np.zeros(shared.halo.size)
        np.maximum.at(largest, shared.of_facets(operator.dirichlet.facets), error)
        slopes += factor * shared.halo.combine(largest, np.maximum)[shared.of_cells].sum(axis=0)
    # The energy of a function whose values, and slopes along the cell's edges, are at most one.
    unit = operator.A.greatest_ratio * operator.A.facet_conductance().max(axis=0)
    unit /= simplex.constant(operator.dim) ** 2
    for term in operator.exchanges:
        unit += term.support.to_cells(term.greatest * term.support.measure)
    allowances = slopes * np.sqrt(unit)
    return Lifting(norms + allowances, allowances, evidence)


def _of_polynomial(operator: Operator, gap: Polynomial, degree: int) -> np.ndarray:
    """The norms of the extension of a continuous polynomial that vanishes at the vertices."""
    geometry = operator.geometry
    facets = operator.dirichlet.facets
    splits, extension = lifting.tables(operator.dim, degree)
    cells = np.flatnonzero(operator.dirichlet.closure(1)[joints(geometry, 1).of_cells].any(axis=0))
    values = []
    for dim, split in enumerate(splits, 1):
        shared = joints(geometry, dim)
        halo = shared.halo
        on_facets = shared.of_facets(facets)
        width = len(split) // len(on_facets)
        sums = np.zeros((halo.size, width))
        fields.deposit(split, gap, fields.UNWEIGHTED, on_facets, sums)
        counts = fields.count(np.ones(len(facets)), on_facets, halo.size)
        entities = shared.of_cells[:, cells]
        means = halo.combine(sums)[entities] / np.maximum(halo.combine(counts)[entities, None], 1)
        values.append(means.mT.reshape(len(entities) * width, len(cells)))
    stacked = np.ascontiguousarray(np.vstack(values))
    metric = operator.A.metric.take(cells, axis=1)
    squares = np.zeros(geometry.num_cells)
    squares[cells] = fields.energy(_gradient(operator.dim, degree), stacked, metric, GRADIENT)
    squares *= operator.A.greatest_ratio
    for term in operator.exchanges:
        for columns, owners, restriction in term.support.groups(degree):
            chosen = np.isin(owners, cells)
            own = restriction @ extension @ stacked[:, np.searchsorted(cells, owners[chosen])]
            weights = (term.greatest * term.support.scale)[columns[chosen]]
            squares[owners[chosen]] += weights * np.einsum("in,in->n", own, own)
    return np.sqrt(squares)


@cache
def _gradient(dim: int, degree: int) -> np.ndarray:
    return simplex.gradient(dim, degree) @ lifting.tables(dim, degree)[1]
