"""The pictures of a run."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.adaptivity import Step
from dolfinx_equilibrated.reports import tables, verdict
from dolfinx_equilibrated.results.convergence import plot_convergence, plot_intervals
from dolfinx_equilibrated.results.field_pictures import draw_function
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.lettering import label
from dolfinx_equilibrated.results.model_pictures import draw_mesh, draw_model
from dolfinx_equilibrated.results.parts import Parts
from dolfinx_equilibrated.results.series import plot_series
from dolfinx_equilibrated.results.sheets import Mark
from dolfinx_equilibrated.results.sweep_plot import plot_sweep

#: Each picture's file, and its caption in the report, with keys for the field's words.
CAPTIONS = {
    "model.png": "The materials and the named boundaries.",
    "quantities.png": "The first quantities' intervals, as the mesh is refined.",
    "convergence.png": "The error of the whole solution, as the mesh is refined.",
    "solution.png": "The computed {u}. It is constant along each thin line.",
    "flux.png": "The {flux}. Colours show its size, and lines its direction.",
    "series.png": "The first quantities in time, with their intervals.",
    "sweep.png": "The first quantities over the sweep, with their intervals.",
    "mesh.png": "The last mesh.",
    "indicators.png": "The estimated error in each cell of the last mesh.",
}
_MAX_MARKS = 6


def drawings(
    first: Parts, step: Step, parts: Parts, summary: Record, history: Sequence[Record]
) -> dict[str, Callable[[Path], None]]:
    """Return what draws each picture, given the first mesh and the last. Each is collective."""
    settings, model = summary["settings"], summary["model"]
    title = f"{model['title']}: {verdict.method(settings)}"
    slope = -settings["degree"] / parts.dim
    names = tables.leading_names(summary["quantities"], summary["couplings"])
    plots = {"history": history, "comm": parts.comm}
    draw = partial(draw_function, parts=parts)
    wanted: dict[str, Callable[[Path], None]] = {
        "convergence.png": partial(plot_convergence, **plots, title=title, slope=slope),
        "quantities.png": partial(plot_intervals, **plots, names=names),
        "model.png": partial(draw_model, parts=first, title="Materials and boundaries"),
        "solution.png": partial(
            draw,
            function=step.solution,
            title=_title(model, "u") if model["physics"] else "Solution",
            marks=list(_marks(summary))[:_MAX_MARKS],
        ),
        "flux.png": partial(
            draw, function=step.estimate.flux, title=_title(model, "flux"), log=True
        ),
        "mesh.png": partial(
            draw_mesh, parts=parts, title=f"Mesh of {summary['num_cells']:,} cells"
        ),
        "indicators.png": partial(
            draw, function=step.estimate.indicators, title="Error indicators", log=True
        ),
    }
    if "sweep" in summary:
        units = {name: summary["quantities"][name]["unit"] for name in names}
        wanted["sweep.png"] = partial(
            plot_sweep, rows=summary["sweep"], units=units, comm=parts.comm
        )
    if not names:
        del wanted["quantities.png"]
    if summary["solution"]["constant"]:  # Its flux is round-off.
        del wanted["flux.png"]
    return wanted


def drawings_in_time(
    first: Parts, parts: Parts, solution: fem.Function, summary: Record
) -> dict[str, Callable[[Path], None]]:
    """The same for a run in time, with the solution at its end."""
    names = tables.leading_names(summary["quantities"], summary["couplings"])
    units = {name: summary["quantities"][name]["unit"] for name in names}
    title = f"{_title(summary['model'], 'u')} at t = {summary['series'][-1]['t']:g}"
    return {
        "series.png": partial(plot_series, series=summary["series"], units=units, comm=parts.comm),
        "model.png": partial(draw_model, parts=first, title="Materials and boundaries"),
        "solution.png": partial(draw_function, parts=parts, function=solution, title=title),
        "mesh.png": partial(
            draw_mesh, parts=parts, title=f"Mesh of {summary['num_cells']:,} cells"
        ),
    }


def _title(model: Record, key: str) -> str:
    heading = tables.heading(model, key)
    return heading[:1].upper() + heading[1:]


def _marks(summary: Record) -> Iterator[Mark]:
    for number, (name, entry) in enumerate(summary["quantities"].items(), 1):
        if "at" in entry:
            point = np.pad(entry["at"], (0, 3 - len(entry["at"])))
            yield Mark(f"{label(name, number)}\n{tables.measured(entry)}", point)
