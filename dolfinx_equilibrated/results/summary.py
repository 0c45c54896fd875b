"""The answer of a run, as `summary.json` holds it. The terminal and the report both show this."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.adaptivity import Step
from dolfinx_equilibrated.certify.misfit import norm, round_off
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import approximation_in
from dolfinx_equilibrated.problemfiles.quantities import entry_name
from dolfinx_equilibrated.quantities.interval import Interval, weakest
from dolfinx_equilibrated.results.boundaries import boundary_results
from dolfinx_equilibrated.results.cellwise import Field
from dolfinx_equilibrated.results.files import Record, write_csv, write_json
from dolfinx_equilibrated.results.history import interval_ends, interval_record
from dolfinx_equilibrated.results.jobs import Job
from dolfinx_equilibrated.results.parts import Parts
from dolfinx_equilibrated.transient.evolution import Instant
from dolfinx_equilibrated.transient.loop import Stage

_VERSION = 1
_FLUX_COLUMNS = (
    "name", "tag", "outward_flux", "lower", "upper", "guaranteed", "least", "mean", "greatest",
    "finite", "basis",
)  # fmt: skip
_ENTRY_COLUMNS = ("value", "lower", "upper", "guaranteed", "basis", "unit")
# Values that differ by less than this share of their size differ by round-off.
_SAME_VALUE = 1e-13
# An error below this many times that of the solution's last digits is round-off.
_NO_ERROR = 100


def summarise(job: Job, step: Step, parts: Parts, row: Record, settings: Record) -> Record:
    """Return the numbers of the last step, which has bounds if there are any. Collective."""
    u, bounds = Field.of(step.solution), step.bounds
    least, greatest = _extremes(u, parts.comm).values()
    is_constant = greatest - least <= _SAME_VALUE * abs(greatest) and _is_exact(step)
    reason: str | None = "constant" if is_constant and not step.converged else step.reason
    if bounds is None and not step.problem.sources:
        reason = "unbounded"
    converged = reason in ("tolerance", "constant")
    energy_basis = bounds.basis if bounds else "estimated"
    bases = [interval.basis for interval in (step.intervals or {}).values()]
    basis = weakest(bases) if bases else energy_basis
    return {
        "version": _VERSION,
        "converged": converged,
        "certified": converged and basis != "estimated",
        "basis": basis,
        "reason": reason,
        "settings": settings,
        **row,
        "quantities": _described(job, step.intervals or {}),
        "couplings": dict(job.matrices),
        "energy_basis": energy_basis,
        "energy_caveat": bounds and bounds.caveat,
        "parts": {name: float(value) for name, value in (bounds.parts if bounds else {}).items()},
        "solution": {"least": least, "greatest": greatest, "constant": bool(is_constant)},
        "boundaries": boundary_results(job, step, parts, u),
    }


def stage_row(stage: Stage, last: Instant) -> Record:
    """Return a history's row for one mesh of a run in time, with the last time's intervals."""
    return {
        "num_cells": stage.series.body.geometry.num_global_cells,
        "num_dofs": stage.num_dofs,
        "quantities": {name: interval_ends(each) for name, each in last.intervals.items()},
    }


def summarise_series(
    job: Job, stage: Stage, instants: Sequence[Instant], row: Record, settings: Record
) -> Record:
    """Return the numbers of a run in time. What only steady runs have is None or empty."""
    last = instants[-1]
    return {
        "version": _VERSION,
        "converged": last.converged,
        "certified": last.certified,
        "basis": weakest(interval.basis for interval in last.intervals.values()),
        "reason": stage.reason,
        "settings": settings,
        **row,
        **dict.fromkeys(["lower", "upper", "energy_norm"]),
        "quantities": _described(job, last.intervals),
        "couplings": {},
        "solution": _extremes(Field.of(last.solution), stage.series.body.comm)
        | {"constant": False},
        "boundaries": [],
        "series": [
            {"t": now.t, "quantities": {n: interval_ends(i) for n, i in now.intervals.items()}}
            for now in instants
        ],
    }


def _described(job: Job, intervals: Mapping[str, Interval]) -> Record:
    return {
        name: interval_record(interval)
        | {"description": job.descriptions[name], "unit": job.units[name]}
        for name, interval in intervals.items()
    }


def _extremes(u: Field, comm: MPI.Comm) -> dict[str, float]:
    nodal = u.nodal()
    return {
        "least": float(total(comm, nodal.min(initial=np.inf), MPI.MIN)),
        "greatest": float(total(comm, nodal.max(initial=-np.inf), MPI.MAX)),
    }


def _is_exact(step: Step) -> bool:
    """Whether the error is only round-off. A coarse mesh may make any solution look constant."""
    approximation = approximation_in(step.problem, step.solution, None)
    noise = norm(approximation.operator, round_off(approximation.operator, approximation.u))
    return step.bounds is not None and step.bounds.upper <= _NO_ERROR * noise


def _couplings(summary: Record) -> Iterator[list[object]]:
    yield ["name", "through", "raised", *_ENTRY_COLUMNS]
    for name, boundaries in summary["couplings"].items():
        for pair in product(boundaries, repeat=2):
            entry = summary["quantities"][entry_name(name, *pair)]
            yield [name, *pair, *(entry[column] for column in _ENTRY_COLUMNS)]


def _sweep(rows: Sequence[Record]) -> Iterator[list[object]]:
    entries = list(product(rows[0]["quantities"], [*_ENTRY_COLUMNS[:-1], "finite"]))
    facts = "converged", "num_dofs"
    yield [*rows[0]["parameters"], *map(".".join, entries), *facts]
    for row in rows:
        numbers = (row["quantities"][name][column] for name, column in entries)
        yield [*row["parameters"].values(), *numbers, *map(row.get, facts)]


def write_summary(folder: Path, summary: Record, comm: MPI.Comm) -> None:
    """Write the tables, and then `summary.json`."""
    rows = [[boundary[name] for name in _FLUX_COLUMNS] for boundary in summary["boundaries"]]
    if "series" not in summary:
        write_csv(folder / "fluxes.csv", [_FLUX_COLUMNS, *rows], comm, overwrite=False)
    if summary["couplings"]:
        write_csv(folder / "couplings.csv", _couplings(summary), comm, overwrite=False)
    if "sweep" in summary:
        write_csv(folder / "sweep.csv", _sweep(summary["sweep"]), comm, overwrite=False)
    write_json(folder / "summary.json", summary, comm, overwrite=False)
