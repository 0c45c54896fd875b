"""What a solution gives on each named boundary: the flow through it, and the values of u."""

from collections.abc import Callable, Mapping
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.adaptivity import Step
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import approximation_in
from dolfinx_equilibrated.methods.polynomials import owned_values
from dolfinx_equilibrated.problem import Problem, regions
from dolfinx_equilibrated.problemfiles.formulas import Formula
from dolfinx_equilibrated.quantities import Flow
from dolfinx_equilibrated.quantities.bounding import may_skip_sharpening
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.quantities.intervals import intervals_of
from dolfinx_equilibrated.results.cellwise import Field
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.history import interval_record
from dolfinx_equilibrated.results.jobs import Job
from dolfinx_equilibrated.results.parts import Group, Parts

_ON_THE_AXIS = 1e-100
_ENOUGH = 1e-4  # The relative width of a flow that nobody asked for.


def boundary_results(job: Job, step: Step, parts: Parts, u: Field) -> list[Record]:
    """Return the `boundaries` of `summary.json`. Collective."""
    if not job.boundaries:
        return []
    intervals = list(map(interval_record, _flows(job, step)))
    # The size of a function that has the estimated error's energy on a cell.
    conductance = approximation_in(step.problem, step.solution, None).operator.conductance
    errors = owned_values(step.estimate.indicators) / np.sqrt(conductance)
    values = np.array([interval.pop("value") for interval in intervals])
    if _flows_must_balance(job, parts):
        balance = sum(step.estimate.net_flux(group.tags) for group in job.boundaries)
        values = _balanced(values, intervals, balance)
    return [
        {"name": group.name, "tag": group.number, "outward_flux": float(value)}
        | interval
        | _values_on(job.problem, group, parts, u, errors)
        for group, value, interval in zip(job.boundaries, values, intervals, strict=True)
    ]


def _flows(job: Job, step: Step) -> list[Interval]:
    """Bound the flow through each boundary, unless it is among the quantities."""
    known = {
        frozenset(regions.listed(quantity.tags)): step.intervals[name]
        for name, quantity in job.quantities.items()
        if isinstance(quantity, Flow) and not quantity.carried and step.intervals
    }
    wanted = {g.name: Flow(g.tags) for g in job.boundaries if frozenset(g.tags) not in known}
    found: dict[str, Interval] = {}
    if wanted and may_skip_sharpening(step.estimate, _ENOUGH):
        first = intervals_of(step.problem, step.solution, wanted, is_sharp=False)
        found = {n: i for n, i in first.items() if i.upper - i.lower <= _ENOUGH * abs(i.value)}
    if wanted := {name: flow for name, flow in wanted.items() if name not in found}:
        found |= intervals_of(step.problem, step.solution, wanted)
    return [found.get(g.name) or known[frozenset(g.tags)] for g in job.boundaries]


def _flows_must_balance(job: Job, parts: Parts) -> bool:
    """Whether the data fix the sum of the named flows, so that the equilibrated flux has it."""
    tags = [tag for group in job.boundaries for tag in group.tags]
    rest = job.problem.dirichlet, job.problem.robin, job.problem.radiation
    is_rest_known = all(data is None or isinstance(data, Mapping) for data in rest)
    has_rest = parts.comm.allreduce(len(parts.facets_of(tags, invert=True)))
    is_kept = not job.problem.c and job.problem.velocity is None
    return len(set(tags)) == len(tags) and is_kept and (is_rest_known or not has_rest)


def _balanced(values: np.ndarray, intervals: list[Record], balance: float) -> np.ndarray:
    """Move values within their intervals, the least certain the furthest, to add up to a sum."""
    shortfall = balance - values.sum()
    end = "upper" if shortfall > 0 else "lower"
    room = np.array([interval[end] for interval in intervals]) - values
    return values + room * min(shortfall / room.sum(), 1.0) if room.any() else values


def _values_on(
    problem: Problem, group: Group, parts: Parts, u: Field, errors: np.ndarray
) -> Record:
    """Return the least, mean and greatest u on a group, and an estimate of their error."""

    def weight(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        # On the axis, where that is zero, the mean is the one along the line.
        r = parts.position.at(points, cells)[..., :1]
        return np.abs(r) + _ON_THE_AXIS if problem.axisymmetric else np.ones_like(r)

    def weighted(function: Callable, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return function(points, cells) * weight(points, cells)

    sizes, rows = [], []
    error = 0.0
    for tag in group.tags:
        facets, given = parts.facets_of([tag]), _dirichlet_datum(problem, tag)
        sizes.append(parts.integral(facets, weight, 1)[0])
        # Most methods meet Dirichlet values only approximately, but the exact solution has them.
        if isinstance(given, float):
            rows.append([float(given)] * 3)
            continue
        function = partial(_evaluated, given, parts) if isinstance(given, Formula) else u.at
        if not isinstance(given, Formula):
            error = max(error, errors[facets.cells].max(initial=0.0))
        degree = u.element.degree + isinstance(given, Formula)
        (least,), (greatest,) = parts.extremes(facets, function, degree)
        integral = parts.integral(facets, partial(weighted, function), degree + 1)[0]
        rows.append([least, integral / sizes[-1], greatest])
    lows, means, highs = np.transpose(rows)
    mean = means[0] + (means - means[0]) @ sizes / sum(sizes)
    return {
        "least": float(lows.min()),
        "mean": float(mean),
        "greatest": float(highs.max()),
        "estimated_error": float(total(parts.comm, error, MPI.MAX)),
    }


def _evaluated(formula: Formula, parts: Parts, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    places = parts.position.at(points, cells)
    x = np.zeros((3, len(cells) * len(points)))
    x[: places.shape[-1]] = places.reshape(-1, places.shape[-1]).T
    return formula(x).reshape(len(cells), len(points), 1)


def _dirichlet_datum(problem: Problem, tag: int) -> object:
    if isinstance(problem.dirichlet, Mapping):
        return problem.dirichlet.get(tag)
    is_other = any(
        isinstance(d, Mapping) and tag in d
        for d in (problem.neumann, problem.robin, problem.radiation)
    )
    return None if is_other or problem.axisymmetric else problem.dirichlet
