"""The words and tables that the command shows, as lines of plain text."""

import math
from collections.abc import Iterator, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from rich.cells import cell_len

from dolfinx_equilibrated.cli.jobs import Job
from dolfinx_equilibrated.core.names import printable
from dolfinx_equilibrated.problemfiles.formulas import Formula
from dolfinx_equilibrated.problemfiles.settings import METHODS

_COLUMNS = {"step": 4, "unknowns": 10, "estimate": 10, "relative": 9, "lower": 10, "upper": 10}
_ERROR_COLUMN, _TIME_COLUMN = {"true error": 10}, {"seconds": 8}
_REASONS = {
    "max_dofs": "the limit on unknowns. To go on, add --resume and a larger --max-dofs.",
    "max_steps": "the limit on steps. To go on, add --resume and a larger --max-steps.",
    "resolution": "cells as small as their coordinates can resolve. Try a higher --degree.",
}


def method(settings: Mapping[str, Any]) -> str:
    """Name the discretisation."""
    return f"{METHODS[settings['method']]}({settings['degree']})"


def opening(job: Job, boundaries: dict[int, str], settings: dict[str, Any]) -> Iterator[str]:
    """Say what was understood, so that a slip shows before the run takes long."""
    problem, mesh = job.problem, job.problem.mesh
    tdim, ranks = mesh.topology.dim, mesh.comm.size
    shape = "triangles" if tdim == 2 else "tetrahedra"
    cells = f"{mesh.topology.index_map(tdim).size_global:,} {shape}"
    yield f"{job.name}: {cells}, {method(settings)}, {ranks} rank{'s' * (ranks > 1)}"
    if job.true_error is None:
        conditions, rest = [], "no flux"
        for unknown, data in (("u", problem.dirichlet), ("outward flux", problem.neumann)):
            if isinstance(data, Mapping):
                conditions += [(boundaries[tag], _equation(unknown, data[tag])) for tag in data]
            elif data is not None:
                rest = _equation(unknown, data)
        yield from _aligned(
            [*conditions, ("any other boundary" if conditions else "boundary", rest)]
        )
    goals = [f"{100 * settings['rtol']:g}% of the solution"] if settings["rtol"] else []
    goals += [f"{settings['atol']:g}"] if settings["atol"] else []
    yield f"Goal: an error of at most {' or '.join(goals)}, in the energy norm"


def _equation(unknown: str, value: float | Formula) -> str:
    text = " ".join(value.text.split()) if isinstance(value, Formula) else f"{value:.15g}"
    return f"{unknown} = {text}"


def table_header(with_error: bool) -> str:
    """Return the head of the table of steps."""
    columns = _columns(with_error)
    return " ".join(name.rjust(width) for name, width in columns.items())


def table_row(row: Mapping[str, Any]) -> str:
    """Return a step's line of the table."""
    cells = {
        "step": str(row["step"]),
        "unknowns": f"{row['num_dofs']:,}",
        "estimate": f"{row['eta']:.3e}",
        "relative": f"{row['eta'] / row['energy_norm']:.3%}" if row["energy_norm"] else "",
        "lower": "" if row["lower"] is None else f"{_rounded(row['lower'], ROUND_FLOOR):.3e}",
        "upper": "" if row["upper"] is None else f"{_rounded(row['upper'], ROUND_CEILING):.3e}",
        "true error": f"{row.get('error', 0):.3e}",
        "seconds": f"{row['seconds']:.1f}",
    }
    return " ".join(cells[name].rjust(width) for name, width in _columns("error" in row).items())


def _columns(with_error: bool) -> dict[str, int]:
    return _COLUMNS | (_ERROR_COLUMN if with_error else {}) | _TIME_COLUMN


def progress(history: list[dict[str, Any]], settings: Mapping[str, Any]) -> float:
    """Return how far the estimate has come toward the tolerance, on a logarithmic scale."""
    first, last = history[0]["eta"], history[-1]["eta"]
    goal = max((settings["rtol"] or 0) * history[-1]["energy_norm"], settings["atol"] or 0)
    if last <= goal:
        return 1.0
    return math.log(first / last) / math.log(first / goal) if first > last and goal else 0.0


def closing(summary: Mapping[str, Any]) -> Iterator[str]:
    """State the bounds, whether they meet the tolerance, and the fluxes."""
    lower, upper, norm = summary["lower"], summary["upper"], summary["energy_norm"]
    if summary["converged"]:
        yield f"Certified with {summary['num_dofs']:,} unknowns."
    else:
        yield f"Tolerance NOT reached: stopped at {_REASONS[summary['reason']]}"
    lines = [("error", _interval(lower, upper, ".3e"))]
    if norm:
        lines.append(
            ("relative error", _interval(100 * lower / norm, 100 * upper / norm, ".4g", "%"))
        )
    if "error" in summary:
        lines.append(("true error", f"{summary['error']:.3e}"))
    yield from _aligned([*lines, ("energy norm of the solution", f"{norm:.6e}")])
    if fluxes := summary["boundaries"]:
        yield "Outward flux (it balances the source, but the bounds do not cover it)"
        yield from _aligned([(flux["name"], f"{flux['outward_flux']: .6e}") for flux in fluxes])


def _interval(lower: float, upper: float, form: str, unit: str = "") -> str:
    low, high = _rounded(lower, ROUND_FLOOR), _rounded(upper, ROUND_CEILING)
    return f"between {low:{form}}{unit} and {high:{form}}{unit}"


def _rounded(bound: float, direction: str) -> float:
    """Round to four digits outward, so that what is shown is still a bound."""
    return float(Context(prec=4, rounding=direction).create_decimal_from_float(bound))


def _aligned(pairs: list[tuple[str, str]]) -> Iterator[str]:
    names = [printable(name) for name, _ in pairs]
    width = max(map(cell_len, names))
    for name, (_, text) in zip(names, pairs, strict=True):
        yield f"  {name}{' ' * (width - cell_len(name))}  {text}"
