"""The history of an adaptive run: one row of numbers for each step."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_equilibrated.adaptivity import Step
from dolfinx_equilibrated.quantities.extremes import ExtremeValue
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.results.files import PathLike, Record, write_csv, write_json

_VERSION = 1

Row = Mapping[str, Any]


def history_row(step: Step, **extra: float | None) -> dict[str, Any]:
    """Return the numbers of a step of `adapt`, without keeping its mesh alive.

    Args:
        step: The step.
        **extra: More columns. `plot_convergence` draws one named `error` as the true error.

    Returns:
        `step`, `num_cells`, `num_dofs`, `energy_norm`, `eta`, `eta_sigma`, `eta_rho`,
        `oscillation`, `lower` and `upper` (None if the step has no bounds), and `extra`. If the
        step has intervals, `quantities` has their `value`, `lower`, `upper`, `guaranteed`,
        `finite` and `basis`.
    """
    topology = step.problem.mesh.topology
    estimated = ("energy_norm", "eta", "eta_sigma", "eta_rho", "oscillation")
    intervals = {name: interval_ends(entry) for name, entry in (step.intervals or {}).items()}
    return {
        "step": int(step.index),
        "num_cells": int(topology.index_map(topology.dim).size_global),
        "num_dofs": int(step.num_dofs),
        **{name: float(getattr(step.estimate, name)) for name in estimated},
        "lower": None if step.bounds is None else float(step.bounds.lower),
        "upper": None if step.bounds is None else float(step.bounds.upper),
        **{name: None if value is None else float(value) for name, value in extra.items()},
        **({"quantities": intervals} if intervals else {}),
    }


def interval_record(interval: Interval) -> Record:
    """Return an interval's numbers, and whether it is guaranteed or else why not."""
    record = interval_ends(interval) | {"reason": interval.reason, "caveat": interval.caveat}
    if isinstance(interval, ExtremeValue):
        record |= {"at": list(interval.at), "guaranteed_end": interval.guaranteed_end}
    return record


def interval_ends(interval: Interval) -> Record:
    """Return an interval's numbers and flags."""
    numbers = {name: float(getattr(interval, name)) for name in ("value", "lower", "upper")}
    flags = {name: bool(getattr(interval, name)) for name in ("guaranteed", "finite")}
    return numbers | flags | {"basis": interval.basis}


def write_history(
    path: PathLike, history: Sequence[Row], comm: MPI.Comm, *, overwrite: bool = False
) -> None:
    """Write rows from `history_row` to a `.csv` or `.json` file, with all their digits.

    In CSV, a quantity named `loss` has the columns `loss.value`, `loss.lower` and so on.
    """
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        steps = [dict(row) for row in history]
        write_json(path, {"version": _VERSION, "steps": steps}, comm, overwrite)
    elif suffix == ".csv":
        flat = list(map(_flat, history))
        columns = list(dict.fromkeys(name for row in flat for name in row))
        rows = ([row.get(name) for name in columns] for row in flat)
        write_csv(path, [columns, *rows], comm, overwrite)
    else:
        raise ValueError(f"Cannot tell the format of {path}: end its name with .csv or .json.")


def _flat(row: Row) -> Record:
    flat = dict(row)
    for name, interval in flat.pop("quantities", {}).items():
        flat |= {f"{name}.{key}": value for key, value in interval.items()}
    return flat
