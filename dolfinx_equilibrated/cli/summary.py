"""The answer of a run, as `summary.json` holds it. The terminal and the report both show this."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated import Step
from dolfinx_equilibrated.cli.boundaries import boundary_results
from dolfinx_equilibrated.cli.jobs import Job
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation import UnboundedError
from dolfinx_equilibrated.quantities import Flow, Quantity
from dolfinx_equilibrated.results.cellwise import Field
from dolfinx_equilibrated.results.files import Record, write_csv, write_json
from dolfinx_equilibrated.results.history import interval_record
from dolfinx_equilibrated.results.parts import Parts

_VERSION = 1
_FLUX_COLUMNS = (
    "name", "tag", "outward_flux", "lower", "upper", "guaranteed", "least", "mean", "greatest",
    "finite",
)  # fmt: skip
# Values that differ by less than this share of their size differ by round-off.
_SAME_VALUE = 1e-12
# An error below this share of the solution's energy norm is round-off.
_NO_ERROR = 1e-9


def summarise(
    job: Job,
    step: Step,
    parts: Parts,
    row: Record,
    settings: Record,
    unbounded: UnboundedError | None,
) -> Record:
    """Return the numbers of the last step, which has bounds if there are any. Collective."""
    u, bounds = Field.of(step.solution), step.bounds
    nodal = u.nodal()
    least = float(total(parts.comm, nodal.min(initial=np.inf), MPI.MIN))
    greatest = float(total(parts.comm, nodal.max(initial=-np.inf), MPI.MAX))
    is_constant = (
        bounds is not None
        and greatest - least <= _SAME_VALUE * abs(greatest)
        and (
            step.reason in ("resolution", "zero") or bounds.upper <= _NO_ERROR * row["energy_norm"]
        )
    )
    reason: str | None = "constant" if is_constant and not step.converged else step.reason
    if unbounded:
        reason = "unbounded"
    quantities = {
        name: interval_record(interval)
        | {
            "description": job.descriptions[name],
            "finite": _is_finite(job.quantities[name], unbounded),
        }
        for name, interval in (step.intervals or {}).items()
    }
    boundaries = boundary_results(job, step, parts, u)
    for entry, group in zip(boundaries, job.boundaries, strict=True):
        entry["finite"] = _is_finite(Flow(group.tags), unbounded)
    converged = reason in ("tolerance", "constant")
    return {
        "version": _VERSION,
        "converged": converged,
        "certified": converged and all(entry["guaranteed"] for entry in quantities.values()),
        "reason": reason,
        "settings": settings,
        **row,
        "quantities": quantities,
        "parts": {name: float(value) for name, value in (bounds.parts if bounds else {}).items()},
        "solution": {"least": least, "greatest": greatest, "constant": bool(is_constant)},
        "boundaries": boundaries,
    }


def _is_finite(quantity: Quantity, unbounded: UnboundedError | None) -> bool:
    """Whether it is not a flow through just one side of a jump in the Dirichlet values."""
    if unbounded is None or not isinstance(quantity, Flow):
        return True
    is_included = np.isin(unbounded.tags, np.array(quantity.tags))
    return bool(is_included.all() or not is_included.any())


def write_summary(folder: Path, summary: Record, comm: MPI.Comm) -> None:
    """Write `fluxes.csv`, and then `summary.json`."""
    rows = [[boundary[name] for name in _FLUX_COLUMNS] for boundary in summary["boundaries"]]
    write_csv(folder / "fluxes.csv", [_FLUX_COLUMNS, *rows], comm, overwrite=False)
    write_json(folder / "summary.json", summary, comm, overwrite=False)
