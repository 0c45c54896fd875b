"""What a solution gives on each named boundary: the flow through it, and the values of u."""

from collections.abc import Mapping

import numpy as np

from dolfinx_equilibrated import Problem, Step
from dolfinx_equilibrated.cli.jobs import Job
from dolfinx_equilibrated.quantities import Flow
from dolfinx_equilibrated.quantities.interval import intervals_of
from dolfinx_equilibrated.results.cellwise import Field
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.history import interval_record
from dolfinx_equilibrated.results.parts import Group, Parts


def boundary_results(job: Job, step: Step, parts: Parts, u: Field) -> list[Record]:
    """Return the `boundaries` of `summary.json`. Collective."""
    if not job.boundaries:
        return []
    flows = {group.name: Flow(group.tags) for group in job.boundaries}
    intervals = list(
        map(interval_record, intervals_of(step.problem, step.solution, flows).values())
    )
    values = np.array([interval.pop("value") for interval in intervals])
    if _flows_must_balance(job, parts):
        balance = sum(step.estimate.net_flux(group.tags) for group in job.boundaries)
        values = _balanced(values, intervals, balance)
    return [
        {"name": group.name, "tag": group.number, "outward_flux": float(value)}
        | interval
        | _values_on(job, group, parts, u)
        for group, value, interval in zip(job.boundaries, values, intervals, strict=True)
    ]


def _flows_must_balance(job: Job, parts: Parts) -> bool:
    """Whether the data fix the sum of the named flows, so that the equilibrated flux has it."""
    tags = [tag for group in job.boundaries for tag in group.tags]
    rest = job.problem.dirichlet, job.problem.robin
    is_rest_known = all(data is None or isinstance(data, Mapping) for data in rest)
    has_rest = parts.comm.allreduce(len(parts.facets_of(tags, invert=True)))
    return len(set(tags)) == len(tags) and not job.problem.c and (is_rest_known or not has_rest)


def _balanced(values: np.ndarray, intervals: list[Record], balance: float) -> np.ndarray:
    """Move values within their intervals, the least certain the furthest, to add up to a sum."""
    shortfall = balance - values.sum()
    end = "upper" if shortfall > 0 else "lower"
    room = np.array([interval[end] for interval in intervals]) - values
    return values + room * min(shortfall / room.sum(), 1.0) if room.any() else values


def _values_on(job: Job, group: Group, parts: Parts, u: Field) -> Record:
    """Return the least, mean and greatest u on a group."""
    by_value: dict[float | None, list[int]] = {}
    for tag in group.tags:
        by_value.setdefault(_fixed_value(job.problem, tag), []).append(tag)
    sizes, rows, degree = [], [], u.element.degree
    for value, tags in by_value.items():
        facets = parts.facets_of(tags)
        sizes.append(parts.measure(facets))
        if value is None:
            (least,), (greatest,) = parts.extremes(facets, u.at, degree)
            rows.append([least, parts.integral(facets, u.at, degree)[0] / sizes[-1], greatest])
        else:
            # Most methods meet such a value only approximately, but the exact solution has it.
            rows.append([value] * 3)
    lows, means, highs = np.transpose(rows)
    mean = means @ (np.array(sizes) / sum(sizes))
    return {"least": float(lows.min()), "mean": float(mean), "greatest": float(highs.max())}


def _fixed_value(problem: Problem, tag: int) -> float | None:
    """Return the value of u on a tag's facets, if a number gives it."""
    given = problem.dirichlet
    if isinstance(given, Mapping):
        given = given.get(tag)
    elif any(isinstance(d, Mapping) and tag in d for d in (problem.neumann, problem.robin)):
        return None
    return float(given) if isinstance(given, float) else None
