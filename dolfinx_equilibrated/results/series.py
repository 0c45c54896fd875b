"""The results of a run in time: its series as a table and a plot, and its fields for ParaView."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.results.figures import save_figure
from dolfinx_equilibrated.results.files import PathLike, Record, write_csv, write_once
from dolfinx_equilibrated.results.lettering import label
from dolfinx_equilibrated.results.vtu import write_fields
from dolfinx_equilibrated.transient.evolution import Instant

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_FIELDS = 50
MAX_FIELD_BYTES = 500e6
#: The names that the files of fields may have.
FIELD_FILES = tuple(f"fields/u_{number:02}.vtu" for number in range(MAX_FIELDS))

_COLUMNS = ("value", "lower", "upper", "guaranteed", "basis")
_BYTES_PER_NODE = 40
_WIDE = 50  # A few times that differ by this factor get a logarithmic axis.
_FEW = 40


def evenly(count: int, most: int) -> list[int]:
    """At most so many of the numbers below a count, evenly spread, and the last among them."""
    return sorted(set(np.linspace(count - 1, 0, min(most, count)).round().astype(int).tolist()))


def write_series(path: PathLike, series: Sequence[Record], comm: MPI.Comm) -> None:
    """Write a row for each time, with the columns `loss.value`, `loss.lower` and so on."""

    def rows() -> Iterator[list[object]]:
        yield ["t", *(f"{name}.{key}" for name in series[0]["quantities"] for key in _COLUMNS)]
        for row in series:
            yield [row["t"], *(q[key] for q in row["quantities"].values() for key in _COLUMNS)]

    write_csv(path, rows(), comm, overwrite=False)


def write_fields_in_time(
    folder: Path, problem: Problem, degree: int, instants: Sequence[Instant]
) -> Iterator[float]:
    """Write `fields.pvd` for as many times as the limits allow. Yields the share that is done."""
    topology = problem.mesh.topology
    nodes = topology.index_map(topology.dim).size_global * simplex.size(topology.dim, degree)
    most = int(np.clip(MAX_FIELD_BYTES // (_BYTES_PER_NODE * nodes), 1, MAX_FIELDS))
    chosen = evenly(len(instants), most)
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1"><Collection>']
    for index, name in zip(chosen, FIELD_FILES, strict=False):
        yield index / len(instants)
        # A copy, so that the function is not kept.
        write_fields(folder / name, problem, {"solution": replace(instants[index]).solution}, {})
        lines.append(f'<DataSet timestep="{instants[index].t!r}" file="{name}"/>')
    text = "\n".join([*lines, "</Collection></VTKFile>\n"])
    write_once(folder / "fields.pvd", lambda p: p.write_text(text), problem.mesh.comm, False)


def plot_series(
    path: PathLike, series: Sequence[Record], units: Mapping[str, str], comm: MPI.Comm
) -> None:
    """Plot the quantities that have these units against time, each with its band."""
    t = np.array([row["t"] for row in series])
    is_few = len(t) <= _FEW

    def draw(figure: "Figure") -> None:
        figure.set_layout_engine("constrained")
        for number, (name, unit) in enumerate(units.items(), 1):
            scale = "log" if is_few and t[-1] > _WIDE * t[0] else "linear"
            axes = figure.add_subplot(len(units), 1, number, xscale=scale)
            value, lower, upper = (
                np.array([row["quantities"][name][key] for row in series]) for key in _COLUMNS[:3]
            )
            if is_few:  # Nothing is known between the reports.
                axes.errorbar(t, value, np.abs([value - lower, upper - value]), fmt="o", capsize=3)
            else:
                axes.fill_between(t, lower, upper, alpha=0.3, linewidth=0)
                axes.plot(t, value, linewidth=0.8)
            axes.set(xlabel="t", title=label(name, number) + f" in {unit}" * bool(unit))
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.grid(alpha=0.25)

    save_figure(path, draw, (7.0, 2.6 * len(units)), comm, overwrite=False)
