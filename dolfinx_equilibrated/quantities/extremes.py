"""Least and greatest values.

The least value is at most the value at the point where the computed solution is least, so a bound
on that value is one end. The other end is an estimate, of how much lower any other point may be.
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import product

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, Tags
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.problem import regions
from dolfinx_equilibrated.problem.load import plus_constant
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.sites import Sites
from dolfinx_equilibrated.quantities.bounding import Bracket, Encloser
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.quantities.kinds import Value

# Along an edge. The point is chosen among few, since a point just beside a corner is hard to bound.
_CHOICES, _SAMPLES = 4, 8


@dataclass(frozen=True)
class ExtremeValue(Interval):
    """The interval of a least or greatest value.

    Attributes:
        at: The point at which the computed solution has it.
        guaranteed_end: "upper" for a least value and "lower" for a greatest, if that end holds.
    """

    at: tuple[float, ...] = field(kw_only=True)
    guaranteed_end: str | None = field(kw_only=True)


def extreme_value(
    encloser: Encloser,
    approximation: Approximation,
    is_least: bool,
    cells: Tags | None,
    facets: Tags | None,
) -> Bracket:
    """Find the extreme point on some cells or facets, and bound the value there. Collective."""
    operator, pair = approximation.operator, encloser.primal
    sign = 1.0 if is_least else -1.0
    where, owners, s = _restricted(operator, pair.s, approximation.load.offset, cells, facets)
    dim = operator.dim - (facets is not None)
    computed, point = _least(operator, where, sign * s, dim)
    # The size of a function that has the misfit's energy on a cell.
    errors = pair.distances / np.sqrt(operator.conductance)
    lows = _lows(sign * s, dim)

    try:
        functional = Value(point).functional(operator, approximation.load)
    except ValueError:  # On a cut, u has two values there.
        nothing = operator.geometry.cell_function(np.zeros(len(errors)), "half_width")
        value = sign * computed
        reason = "the point lies on a cut"
        noise = float(total(operator.comm, np.spacing(np.abs(s[0])).max(initial=0.0), MPI.MAX))
        there = Bracket(Interval(value, value, value, False, reason, nothing), abs(value), noise)
    else:
        there = encloser.enclose(functional)
    interval = there.interval
    reach = np.maximum(max(computed, sign * interval.value) - (lows - errors[owners]), 0.0)
    beyond = float(total(operator.comm, reach.max(initial=0.0), MPI.MAX))
    shares = np.bincount(owners, reach**2, len(errors))
    shares = shares * (beyond / 2 / (float(total(operator.comm, shares.sum())) or 1.0))
    indicators = operator.geometry.cell_function(np.sqrt(shares), "half_width")
    indicators.x.array[:] = np.hypot(indicators.x.array, interval.indicators.x.array)

    end = "upper" if is_least else "lower"
    reason = f"another point may be {'lower' if is_least else 'higher'} than the one that was found"
    extreme = ExtremeValue(
        interval.value,
        interval.lower - beyond * (is_least or not interval.guaranteed),
        interval.upper + beyond * (not is_least or not interval.guaranteed),
        False,
        interval.reason or reason,
        indicators,
        at=point,
        guaranteed_end=end if interval.guaranteed else None,
    )
    return there._replace(interval=extreme)


def _restricted(
    operator: Operator, s: Polynomial, offset: float, cells: Tags | None, facets: Tags | None
) -> tuple[Entities, np.ndarray, Polynomial]:
    """The chosen cells or facets, the cell of each, and the solution on them."""
    s = plus_constant(operator, s, offset)
    if facets is None:
        chosen = np.flatnonzero(regions.chosen_cells(operator, cells, "An extreme value"))
        return chosen, chosen, s[:, chosen]
    is_chosen = np.logical_or(*regions.chosen_facets(operator, facets, "An extreme value"))
    sides = Facets(*np.nonzero(is_chosen[operator.geometry.facets]))
    return sides, sides.cells, FacetSupport(operator.geometry, sides, None).restrict(s)


def _least(
    operator: Operator, where: Entities, s: Polynomial, dim: int
) -> tuple[float, tuple[float, ...]]:
    """The least value of a polynomial among the choices, and its point, on all ranks."""
    geometry, points = operator.geometry, _lattice(dim, _CHOICES)
    found = []
    if len(where):
        values = simplex.basis(simplex.degree_of(dim, len(s)), points).T @ s
        row, column = np.unravel_index(values.argmin(), values.shape)
        x = Sites(geometry, where[column : column + 1], points[row, None]).x[: geometry.dim]
        found = [(float(values[row, column]), tuple(x.ravel().tolist()))]
    return min(operator.comm.allreduce(found))


def _lows(s: Polynomial, dim: int) -> np.ndarray:
    """About the least value of each column: that of its samples, less the sag between them."""
    points, degree = _lattice(dim, _SAMPLES), simplex.degree_of(dim, len(s))
    values = simplex.basis(degree, points).T @ s
    sag = points @ (simplex.basis(degree, np.eye(dim + 1)).T @ s) - values
    return values.min(axis=0) - 2 * sag.max(axis=0) / _SAMPLES**2


@cache
def _lattice(dim: int, splits: int) -> np.ndarray:
    counts = np.array(list(product(range(splits + 1), repeat=dim + 1)))
    return counts[counts.sum(axis=1) == splits] / splits
