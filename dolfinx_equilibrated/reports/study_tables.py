"""The tables of a series in time, and of its parameters: ranges, sensitivities and a sweep."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dolfinx_equilibrated.reports import tables
from dolfinx_equilibrated.reports.tables import Table
from dolfinx_equilibrated.results import digits
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.series import evenly

_MAX_TIMES = 12


class Section(NamedTuple):
    """A table, with its title and a sentence on how to read it."""

    title: str
    explanation: str
    table: Table


def sections(summary: Record) -> Iterator[Section]:
    """Yield those that a run has."""
    if "series" in summary:
        yield series(summary)
    entries = summary["quantities"].values()
    if any("range" in entry for entry in entries):
        yield ranges(summary)
    if any("sensitivity" in entry for entry in entries):
        yield sensitivities(summary)
    if "sweep" in summary:
        yield sweep(summary)


def ranges(summary: Record) -> Section:
    """Tabulate each quantity's interval over all values of the uncertain parameters."""
    rows = [["quantity", "from", "to", "basis"]]
    for name, entry in summary["quantities"].items():
        found = entry["range"]
        ends = digits.outward(found["lower"], found["upper"]) if found["finite"] else ["", ""]
        basis = found["basis"] + f", since {found['reason']}" * (not found["guaranteed"])
        rows.append([name, *(tables.with_unit(end, entry["unit"]) for end in ends), basis])
    return Section("Ranges", "These hold for all values of the parameters in their ranges.", rows)


def sensitivities(summary: Record) -> Section:
    """Tabulate the derivatives of the quantities, but for the entries of couplings."""
    names = (
        tables.single_names(summary["quantities"], summary["couplings"]) or summary["quantities"]
    )
    slopes = {name: summary["quantities"][name]["sensitivity"] for name in names}
    rows = [
        [key, *("" if of[key] is None else f"{of[key]:.3g}" for of in slopes.values())]
        for key in next(iter(slopes.values()))
    ]
    explanation = "Estimates of each quantity's change for one unit more of each parameter."
    return Section("Sensitivities", explanation, [["parameter", *names], *rows])


def series(summary: Record) -> Section:
    """Tabulate the first quantities at some of the report times."""
    names = tables.leading_names(summary["quantities"], summary["couplings"])
    rows = [summary["series"][index] for index in evenly(len(summary["series"]), _MAX_TIMES)]
    cells = [
        sweep_row(row | {"parameters": {"t": row["t"]}, "converged": True}, names) for row in rows
    ]
    explanation = f"series.csv has every quantity at all {len(summary['series']):,} report times."
    return Section("In time", explanation, [sweep_head(["t"], names, summary), *cells])


def sweep(summary: Record) -> Section:
    """Tabulate the first quantities for each combination."""
    names = tables.leading_names(summary["quantities"], summary["couplings"])
    head = sweep_head(list(summary["sweep"][0]["parameters"]), names, summary)
    rows = [sweep_row(row, names) for row in summary["sweep"]]
    return Section("Sweep", ON_SWEEPS, [head, *rows])


ON_SWEEPS = "Each row is solved to the tolerance. sweep.csv has every quantity, with its basis."


def sweep_head(parameters: Sequence[str], names: Sequence[str], summary: Record) -> list[str]:
    """Return the head of the sweep's table."""
    units = [summary["quantities"][name]["unit"] for name in names]
    titles = (name + f" in {unit}" * bool(unit) for name, unit in zip(names, units, strict=True))
    return [*parameters, *titles, "basis"]


def sweep_row(row: Record, names: Sequence[str]) -> list[str]:
    """Return a combination's row of that table."""
    values = (v if isinstance(v, str) else f"{v:.10g}" for v in row["parameters"].values())
    entries = [row["quantities"][name] for name in names]
    bases = " and ".join(dict.fromkeys(entry["basis"] for entry in entries))
    intervals = (tables.interval(entry, entry["value"]) for entry in entries)
    return [*values, *intervals, bases + ", tolerance NOT reached" * (not row["converged"])]
