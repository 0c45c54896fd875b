"""The pictures of a run."""

from collections.abc import Sequence
from pathlib import Path

from dolfinx_equilibrated.adaptivity import Step
from dolfinx_equilibrated.reports import tables, verdict
from dolfinx_equilibrated.results.convergence import plot_convergence, plot_intervals
from dolfinx_equilibrated.results.field_pictures import draw_function
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.model_pictures import draw_mesh, draw_model
from dolfinx_equilibrated.results.parts import Parts

#: Each picture's file, and its caption in the report.
CAPTIONS = {
    "model.png": "The materials and the named boundaries.",
    "quantities.png": "The first quantities' intervals, as the mesh is refined.",
    "convergence.png": "The error of the whole solution, as the mesh is refined.",
    "solution.png": "The solution u. It is constant along each thin line.",
    "flux.png": "The flux -A grad u. Colours show its size, and lines its direction.",
    "mesh.png": "The last mesh.",
    "indicators.png": "The estimated error in each cell of the last mesh.",
}


def draw_all(
    folder: Path, step: Step, parts: Parts, summary: Record, history: Sequence[Record]
) -> None:
    """Draw the pictures of the last step. Collective."""
    comm, settings = parts.comm, summary["settings"]
    title = f"{summary['model']['name']}: {verdict.method(settings)}"
    slope = -settings["degree"] / parts.dim
    plot_convergence(folder / "convergence.png", history, comm, title=title, slope=slope)
    if summary["quantities"]:
        names = tables.leading_names(summary["quantities"], summary["couplings"])
        plot_intervals(folder / "quantities.png", history, names, comm)
    draw_model(folder / "model.png", parts, "Materials and boundaries")
    draw_mesh(folder / "mesh.png", parts, f"Mesh of {summary['num_cells']:,} cells")
    draw_function(folder / "solution.png", parts, step.solution, "Solution")
    if not summary["solution"]["constant"]:  # Its flux is round-off.
        draw_function(folder / "flux.png", parts, step.estimate.flux, "Flux", log=True)
    indicators = step.estimate.indicators
    draw_function(folder / "indicators.png", parts, indicators, "Error indicators", log=True)
