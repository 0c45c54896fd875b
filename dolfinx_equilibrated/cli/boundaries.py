"""What a solution gives on each named boundary: the flow through it, and the values of u."""

from collections.abc import Mapping

from dolfinx_equilibrated import Step
from dolfinx_equilibrated.cli.jobs import Job
from dolfinx_equilibrated.results.cellwise import Field
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.parts import Group, Parts


def boundary_results(job: Job, step: Step, parts: Parts, u: Field) -> list[Record]:
    """Return the `boundaries` of `summary.json`. Collective."""
    return [
        {"name": group.name, "tag": group.number}
        | {"outward_flux": float(sum(map(step.estimate.net_flux, group.tags)))}
        | _values_on(job, group, parts, u)
        for group in job.boundaries
    ]


def _values_on(job: Job, group: Group, parts: Parts, u: Field) -> Record:
    facets, degree = parts.facets_of(group.tags), u.element.degree
    given = _dirichlet_datum(job, group)
    if isinstance(given, float):
        # Most methods meet these values only approximately, but the exact solution has them.
        return dict.fromkeys(("least", "mean", "greatest"), given)
    (least,), (greatest,) = parts.extremes(facets, u.at, degree)
    (mean,) = parts.integral(facets, u.at, degree) / parts.measure(facets)
    return {"least": float(least), "mean": float(mean), "greatest": float(greatest)}


def _dirichlet_datum(job: Job, group: Group) -> object:
    """Return the value of u on the whole of a group, if one datum gives it."""
    problem = job.problem
    others = [data for data in (problem.neumann,) if isinstance(data, Mapping)]
    if isinstance(problem.dirichlet, Mapping):
        data = [problem.dirichlet.get(tag) for tag in group.tags]
    else:
        data = [None if any(t in o for o in others) else problem.dirichlet for t in group.tags]
    return data[0] if all(isinstance(d, float) and d == data[0] for d in data) else None
