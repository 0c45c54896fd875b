"""Dual problems that need no solve, as for the flow between two fixed temperatures."""

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.operator import Operator

_ROUND_OFF = 8 * np.finfo(float).eps


def likeness(operator: Operator, load: Load, dual: Load) -> tuple[float, float] | None:
    """Numbers a and b for which a u + b solves the dual problem, if u solves this. Collective.

    They are found only for data that are constant on each cell and facet.
    """
    comm, exchanges = operator.comm, (operator.reaction, operator.robin)
    data = [[*(x.sources[t.support] for t in exchanges), x.u_D.projection] for x in (load, dual)]
    is_plain = not any(
        projection.has_more_than(1) for projections in data for projection in projections
    )
    if any(term.varies for term in exchanges) or not comm.allreduce(is_plain, op=MPI.LAND):
        return None
    dims = operator.dim, operator.dim - 1, operator.dim - 1
    given, wanted = (
        np.concatenate(
            [p.coefficients[0] * simplex.constant(d) for p, d in zip(x, dims, strict=True)]
        )
        for x in data
    )
    # The load whose solution is 1.
    one = np.concatenate([*(term.mean for term in exchanges), np.ones(len(operator.dirichlet))])

    def where_largest(size: np.ndarray, *rows: np.ndarray) -> list[float]:
        mine = [float(row[size.argmax()]) for row in (size, *rows)] if len(size) else []
        return comm.allreduce(mine, op=MPI.MAX)[1:]

    unit, *at_unit = where_largest(one, one, given, wanted)
    levels = [value / unit if unit else 0.0 for value in at_unit]
    rest, wanted_rest = given - levels[0] * one, wanted - levels[1] * one
    sizes = np.abs(given) + np.abs(levels[0] * one) + np.finfo(float).tiny
    first, second = where_largest(np.abs(rest) / sizes, rest, wanted_rest)
    a = second / first if first else 0.0
    b = levels[1] - a * levels[0]
    allowed = _ROUND_OFF * (np.abs(a * given) + np.abs(b * one))
    return None if total(comm, np.any(np.abs(a * given + b * one - wanted) > allowed)) else (a, b)
