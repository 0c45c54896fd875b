"""The plot of error against unknowns."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.results.figures import save_figure
from dolfinx_equilibrated.results.files import PathLike
from dolfinx_equilibrated.results.history import Row

_CURVES: dict[str, dict[str, Any]] = {
    "eta": {"label": "estimate η", "color": "tab:blue", "marker": "o", "markersize": 3},
    "error": {"label": "true error", "color": "black", "marker": "s", "markersize": 3},
    "upper": {"label": "upper bound", "color": "tab:red", "marker": "v", "linestyle": "none"},
    "lower": {"label": "lower bound", "color": "tab:green", "marker": "^", "linestyle": "none"},
}


def plot_convergence(
    path: PathLike,
    history: Sequence[Row],
    comm: MPI.Comm,
    *,
    title: str = "",
    slope: float | None = None,
    overwrite: bool = False,
) -> None:
    """Plot the estimate, the bounds and the true error, where known, against the unknowns.

    Args:
        path: A `.png`, `.pdf` or `.svg` file.
        history: Rows from `history_row`.
        comm: The ranks that make this call.
        title: Plain text above the plot.
        slope: That of a reference line. The optimal one is -degree / dimension.
        overwrite: Whether an existing file may be replaced.
    """
    if not history:
        raise ValueError("The history is empty: give at least one row from history_row.")

    def draw(figure: Any) -> None:
        axes = figure.add_subplot(xlabel="unknowns", ylabel="error in the energy norm")
        axes.set_title(title, parse_math=False)
        for name, style in _CURVES.items():
            # Zeros have no place on a logarithmic axis.
            if points := [(row["num_dofs"], row[name]) for row in history if row.get(name)]:
                axes.loglog(*zip(*points, strict=True), **style)
        if not axes.lines:
            axes.text(0.5, 0.5, "The estimate is zero.", ha="center")
            return
        if slope is not None and len(history) > 1 and history[-1].get("eta"):
            dofs = np.array([history[len(history) // 3]["num_dofs"], history[-1]["num_dofs"]])
            line = 0.6 * history[-1]["eta"] * (dofs / dofs[-1]) ** slope
            axes.loglog(dofs, line, "--", color="gray", label=f"slope {slope:.2g}")
        # Over less than two decades, minor ticks get labels, which would overlap.
        axes.tick_params("x", which="minor", labelsize="x-small", labelrotation=60)
        axes.grid(which="both", alpha=0.25)
        axes.legend()

    save_figure(path, draw, (6.0, 4.5), comm, overwrite)
