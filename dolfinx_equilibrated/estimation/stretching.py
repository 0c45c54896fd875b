"""A remedy for sources on long thin cells.

What polynomials leave of a source is bounded with the cell's length, although it may only have to
cross its width. A Raviart-Thomas flux, too, carries the source's highest terms along the cell.
Polynomials of a higher degree leave so much less that this no longer matters.
"""

from dataclasses import replace

import numpy as np

from dolfinx_equilibrated.certify.certificate import Certificate
from dolfinx_equilibrated.certify.misfit import norm
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.methods import SIPG, Lagrange
from dolfinx_equilibrated.methods.method import MAX_DEGREE
from dolfinx_equilibrated.problem.load import plus_constant
from dolfinx_equilibrated.problem.sampler import resampled
from dolfinx_equilibrated.recovery import fields
from dolfinx_equilibrated.recovery.blocks import FLUX
from dolfinx_equilibrated.solvers import DiscreteProblem

_THIN = 20.0  # The aspect ratio in the coordinates that make A the identity.
_LOOSE = 2.0  # The upper bound over the lower.
_MORE_DEGREES = 2


def is_loose_on_thin_cells(approximation: Approximation, found: Certificate) -> bool:
    """Whether a higher degree is at hand, and promises a much better bound. Collective."""
    operator = approximation.operator
    if operator.degree == MAX_DEGREE[operator.dim] or found.upper < _LOOSE * found.lower:
        return False
    entries = fields.metric_entries(operator.A.metric, FLUX)
    resistance = entries[np.equal(*np.triu_indices(operator.dim))].sum(axis=0)
    is_thin = resistance * operator.A.conductance > _THIN**2
    data = sum(found.parts[name] for name in ("source", "neumann", "flux"))
    # Data that the quadrature does not resolve are too rough to gain from it.
    is_smooth = _THIN * found.allowances < data
    return norm(operator, data * is_thin * is_smooth) > found.upper / 5


def in_higher_degree(approximation: Approximation) -> Approximation:
    """The same function and problem, for a method of a higher degree. Collective."""
    dim, w = approximation.operator.dim, approximation.w
    degree = min(approximation.operator.degree + _MORE_DEGREES, MAX_DEGREE[dim])
    operator, load = resampled(approximation.operator, approximation.load, degree)
    load = replace(load, net_flows=approximation.load.net_flows)
    method = (Lagrange if approximation.discrete.scheme.is_conforming else SIPG)(degree)
    w = np.pad(w, ((0, simplex.size(dim, degree) - len(w)), (0, 0)))
    w = plus_constant(operator, w, approximation.load.offset - load.offset)
    return replace(approximation, discrete=DiscreteProblem(operator, method), load=load, w=w)
