"""The plot of a sweep: each quantity against the parameter that has the most values."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.results.figures import save_figure
from dolfinx_equilibrated.results.files import PathLike, Record
from dolfinx_equilibrated.results.lettering import label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_NAMED_LINES = 10  # There are no more colours.
_WIDE = 50  # Values that differ by this factor get a logarithmic axis.


def plot_sweep(
    path: PathLike, rows: Sequence[Record], units: Mapping[str, str], comm: MPI.Comm
) -> None:
    """Plot the quantities that have these units, with a line for each choice of the rest."""
    values = {key: {row["parameters"][key] for row in rows} for key in rows[0]["parameters"]}
    along = max(values, key=lambda key: (key != "mesh", len(values[key])))
    is_wide = along != "mesh" and 0 < _WIDE * min(values[along]) < max(values[along])
    lines = defaultdict(list)
    for row in rows if along == "mesh" else sorted(rows, key=lambda row: row["parameters"][along]):
        rest = (f"{key} = {value}" for key, value in row["parameters"].items() if key != along)
        lines[", ".join(rest)].append(row)
    columns = min(len(units), 2)
    count = -(-len(units) // columns)

    def draw(figure: "Figure") -> None:
        figure.set_layout_engine("constrained")
        for number, (name, unit) in enumerate(units.items(), 1):
            axes = figure.add_subplot(count, columns, number, xscale="log" if is_wide else "linear")
            axes.set(xlabel=along, title=label(name, number) + f" in {unit}" * bool(unit))
            for words, members in lines.items():
                shown = [row for row in members if row["quantities"][name]["finite"]]
                value, lower, upper = (
                    np.array([row["quantities"][name][key] for row in shown])
                    for key in ("value", "lower", "upper")
                )
                x = [row["parameters"][along] for row in shown]
                if along == "mesh":
                    x = [label(mesh, place).replace("$", r"\$") for place, mesh in enumerate(x, 1)]
                reach = np.abs([value - lower, upper - value])
                axes.errorbar(x, value, reach, fmt=".-", capsize=2, label=words)
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.grid(alpha=0.25)
        if 1 < len(lines) <= _MAX_NAMED_LINES:
            figure.axes[0].legend(fontsize="small")

    save_figure(path, draw, (4.0 * columns, 3.0 * count), comm, overwrite=False)
