"""Any polynomials, made into a continuous function or a flux in H(div). Good ones stay the same."""

import numpy as np

from dolfinx_equilibrated.certify.misfit import Misfit
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.geometry.numbering import facet_nodes, lagrange_numbering
from dolfinx_equilibrated.problem.datum import LARGEST
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery import fields, raviart_thomas
from dolfinx_equilibrated.recovery.blocks import GRADIENT


def finite(array: np.ndarray) -> np.ndarray:
    """The array, with zero for what is no number or could overflow when it is squared."""
    largest = LARGEST**1.4
    if -largest < array.min(initial=0.0) <= array.max(initial=0.0) < largest:
        return array
    return np.where(np.abs(array) < largest, array, 0.0)


def continuous(operator: Operator, s: Polynomial, trace: Polynomial) -> Polynomial:
    """The function with one of s's values at each node, and the trace on the Dirichlet facets."""
    degree = simplex.degree_of(operator.dim, len(s))
    nodes, from_nodes = simplex.nodal(operator.dim, degree)
    numbering = lagrange_numbering(operator.geometry, degree)
    free, fixed = np.full((2, numbering.size), -np.inf)
    free[numbering.dofs] = fields.transform(simplex.basis(degree, nodes).T.copy(), finite(s))
    dofs, given = facet_nodes(nodes, numbering.dofs, operator.dirichlet.facets, trace, degree)
    fixed[dofs] = given
    for values in (free, fixed):
        numbering.combine(values, np.maximum)
    np.copyto(free, fixed, where=fixed > -np.inf)
    return fields.collect(from_nodes, free[:, None], numbering.dofs)


def mismatch(operator: Operator, outflows: np.ndarray) -> np.ndarray:
    """What to take off moments by facet, cell and moment, so that two cells' are opposite.

    The better conductor gives way, since that costs less energy.
    """
    takes_up = operator.is_better_side[..., None]
    return (outflows + operator.geometry.across(outflows)) * takes_up


def conforming(misfit: Misfit) -> tuple[Misfit, Polynomial]:
    """The misfit of a Raviart-Thomas flux with one value for each facet moment, and its div σ."""
    operator = misfit.operator
    dim = operator.dim
    space = raviart_thomas.space(dim, operator.degree + 1)
    split = (dim + 1) * space.facet_size
    moments = fields.transform(space.moments, finite(misfit.field))

    degree = simplex.degree_of(dim, len(misfit.w))
    conducted = fields.conduct(simplex.gradient(dim, degree), misfit.w, operator.A.metric, GRADIENT)
    of_w = space.moments @ simplex.resize(dim, degree - 1, operator.degree + 1)
    flux = fields.transform(-of_w, conducted)
    flux += moments
    on_facets = flux[:split].reshape(dim + 1, space.facet_size, -1)
    excess = mismatch(operator, on_facets.mT).mT.reshape(split, -1)
    flux[:split] -= excess
    moments[:split] -= excess

    levels = {term: finite(misfit.levels[term]) for term in operator.exchanges}
    field = fields.transform(space.field, moments)
    return Misfit(operator, misfit.w, field, levels), fields.transform(space.divergence, flux)
