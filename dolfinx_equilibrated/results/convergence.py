"""Plots of errors and intervals against the unknowns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.results.figures import save_figure
from dolfinx_equilibrated.results.files import PathLike
from dolfinx_equilibrated.results.history import Row
from dolfinx_equilibrated.results.lettering import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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

    def draw(figure: "Figure") -> None:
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
        _add_grid(axes)
        axes.legend()

    save_figure(path, draw, (6.0, 4.5), comm, overwrite)


def plot_intervals(
    path: PathLike, history: Sequence[Row], names: Sequence[str], comm: MPI.Comm
) -> None:
    """Plot the intervals of some quantities, and beside them their half-widths."""
    sizes = [row["num_dofs"] for row in history]

    def draw(figure: "Figure") -> None:
        figure.set_layout_engine("constrained")
        grid = figure.subplots(len(names), 2, sharex=True, squeeze=False)
        for number, (name, (ends, widths)) in enumerate(zip(names, grid, strict=True), 1):
            rows = [row for row in history if name in row.get("quantities", ())]
            rows = [row for row in rows if row["quantities"][name].get("finite", True)]
            dofs = np.array([row["num_dofs"] for row in rows])
            value, lower, upper = (
                np.array([row["quantities"][name][key] for row in rows])
                for key in ("value", "lower", "upper")
            )
            estimated = "" if history[-1]["quantities"][name]["guaranteed"] else ", not certified"
            ends.set(title=label(name, number) + estimated, xscale="log")
            ends.fill_between(dofs, lower, upper, alpha=0.15)
            ends.errorbar(dofs, value, np.abs([value - lower, upper - value]), fmt=".", capsize=3)
            ends.ticklabel_format(axis="y", useOffset=False)
            widths.set_title("its half-width")
            if (is_open := upper > lower).any():
                widths.loglog(dofs[is_open], (upper - lower)[is_open] / 2, ".-")
            _add_grid(ends)
            _add_grid(widths)
        for axes in grid[-1]:
            axes.set(xlabel="unknowns", xlim=(min(sizes) / 1.2, max(sizes) * 1.2))

    save_figure(path, draw, (8.0, 0.7 + 2.1 * len(names)), comm, overwrite=False)


def _add_grid(axes: "Axes") -> None:
    # Over less than two decades, minor ticks get labels, which would overlap.
    axes.tick_params("x", which="minor", labelsize="x-small", labelrotation=60)
    axes.grid(which="both", alpha=0.25)
