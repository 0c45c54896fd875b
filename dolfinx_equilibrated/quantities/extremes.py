"""Least and greatest values.

The least value is at most the value at the point where the computed solution is least, so a bound
on that value is one end. The other end is an estimate, of how much lower any other point may be.
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import product

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.certify.misfit import difference, norm
from dolfinx_equilibrated.certify.pair import Pair
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, Tags
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.points import locate
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.problem import regions
from dolfinx_equilibrated.problem.load import plus_constant
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.sites import Sites
from dolfinx_equilibrated.quantities.bounding import Bracket, Encloser
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.quantities.kinds import Value

ON_A_CUT = "the point lies on a cut"

# Along an edge. The point is chosen among few, since a point just beside a corner is hard to bound.
_CHOICES, _SAMPLES = 4, 8
_SLACK = 4.0  # Times the range of the values, and the squared relative error.
_CANDIDATES = 64  # From each rank.
_BENT = 1e-3  # About the squared angle between planes that count as two.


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
    operator = approximation.operator
    sign = 1.0 if is_least else -1.0
    s = plus_constant(operator, encloser.primal.s, approximation.load.offset)
    # What sharpening has changed estimates the error at each point.
    change = difference(encloser.primal.s, approximation.w)
    where, owners, (s, change) = _restricted(operator, [s, change], cells, facets)
    dim = operator.dim - (facets is not None)
    computed, point = _least(operator, where, sign * s, dim)
    if operator.dim == 3:
        ceiling = computed + _slack(encloser.primal)
        point = _cheapest_vertex(operator, where, owners, sign * s, ceiling) or point
    lows = _lows(sign * s, change, dim)
    count = operator.geometry.num_cells

    try:
        locate(operator.geometry, np.array(point), operator.A.smallest, "It")
    except ValueError:  # On a cut, u has two values there.
        nothing = operator.geometry.cell_function(np.zeros(count), "half_width")
        value = sign * computed
        noise = float(total(operator.comm, np.spacing(np.abs(s[0])).max(initial=0.0), MPI.MAX))
        there = Bracket(Interval(value, value, value, False, ON_A_CUT, nothing), abs(value), noise)
    else:
        there = encloser.plain(Value(point))
    interval = there.interval
    reach = np.maximum(max(computed, sign * interval.value) - lows, 0.0)
    beyond = float(total(operator.comm, reach.max(initial=0.0), MPI.MAX))
    shares = np.bincount(owners, reach**2, count)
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
    operator: Operator, fields: list[Polynomial], cells: Tags | None, facets: Tags | None
) -> tuple[Entities, np.ndarray, list[Polynomial]]:
    """The chosen cells or facets, the cell of each, and the fields on them."""
    if facets is None:
        chosen = np.flatnonzero(regions.chosen_cells(operator, cells, "An extreme value"))
        return chosen, chosen, [each[:, chosen] for each in fields]
    is_chosen = np.logical_or(*regions.chosen_facets(operator, facets, "An extreme value"))
    sides = Facets(*np.nonzero(is_chosen[operator.geometry.facets]))
    support = FacetSupport(operator.geometry, sides, None)
    return sides, sides.cells, list(map(support.restrict, fields))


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


def _slack(primal: Pair) -> float:
    """A difference of values that the mesh does not resolve yet."""
    operator = primal.flux.operator
    span = sum(
        float(total(operator.comm, (sign * primal.s[0]).max(initial=-np.inf), MPI.MAX))
        for sign in (1, -1)
    )
    share = norm(operator, primal.distances) / (norm(operator, primal.norms) or 1.0)
    return span * simplex.constant(operator.dim) * share**2 * _SLACK


def _cheapest_vertex(
    operator: Operator, where: Entities, owners: np.ndarray, s: Polynomial, ceiling: float
) -> tuple[float, ...] | None:
    """Of the vertices with values up to a ceiling, the one whose value is easiest to bound.

    A value on a face needs tiny cells, so the point should stay where those are. Beside an edge
    or a corner there is little room for a ball, so these themselves come first.
    """
    geometry = operator.geometry
    corners = geometry.corners_of(where).T
    dim = corners.shape[1] - 1
    values = s.T @ simplex.basis(simplex.degree_of(dim, len(s)), np.eye(dim + 1))
    rows, columns = np.nonzero(values <= ceiling)
    normals = np.zeros((len(rows), geometry.dim))
    if dim < geometry.dim and not geometry.curvature:
        normals = np.linalg.svd(corners[rows, 1:] - corners[rows, :1])[2][:, -1]
    octaves = np.round(np.log2(geometry.diameter[owners[rows]]))
    planes = normals[:, :, None] * normals[:, None]
    found = _ranked(corners[rows, columns], planes, octaves, values[rows, columns])
    points = _ranked(*map(np.concatenate, zip(*operator.comm.allgather(found), strict=True)))[0]
    return tuple(points[0].tolist()) if len(points) else None


def _ranked(
    points: np.ndarray, planes: np.ndarray, sizes: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Merge equal points, and keep the best: on most planes, in the smallest cell, least."""
    order = np.argsort(sizes, kind="stable")
    points, first, merged = np.unique(points[order], True, True, axis=0)
    sums = np.zeros((len(points), *planes.shape[1:]))
    np.add.at(sums, merged, planes[order])
    sizes, values = sizes[order][first], values[order][first]
    counts = np.count_nonzero(np.linalg.eigvalsh(sums) > _BENT, axis=1)
    best = np.lexsort([values, sizes, -counts])[:_CANDIDATES]
    return points[best], sums[best], sizes[best], values[best]


def _lows(s: Polynomial, error: Polynomial, dim: int) -> np.ndarray:
    """How low each column may be: its samples, less their errors and the sag between them."""
    points, degree = _lattice(dim, _SAMPLES), simplex.degree_of(dim, len(s))
    values = simplex.basis(degree, points).T @ s
    sag = points @ (simplex.basis(degree, np.eye(dim + 1)).T @ s) - values
    values -= np.abs(simplex.basis(degree, points).T @ error)
    return values.min(axis=0) - 2 * sag.max(axis=0) / _SAMPLES**2


@cache
def _lattice(dim: int, splits: int) -> np.ndarray:
    counts = np.array(list(product(range(splits + 1), repeat=dim + 1)))
    return counts[counts.sum(axis=1) == splits] / splits
