"""Matplotlib figures, made on the first rank and only if the `plot` extra is there."""

import importlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from mpi4py import MPI

from dolfinx_equilibrated.results.files import PathLike, write_once
from dolfinx_equilibrated.results.lettering import letter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOTS_PER_INCH = 150


def plotting_module(name: str) -> ModuleType:
    """Import a module of the `plot` extra, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Pictures need {name.split('.')[0]} ({error}). "
            "Install it with: pip install 'dolfinx-equilibrated[plot]'"
        ) from error


def lay_out(figure: "Figure") -> None:
    """Letter a figure and fix its layout, which is too slow to be done for each trial drawing."""
    letter(figure)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    figure.set_layout_engine("none")


def save_figure(
    path: PathLike,
    draw: Callable[["Figure"], None],
    size: tuple[float, float],
    comm: MPI.Comm,
    overwrite: bool,
) -> None:
    """Call `draw` with a new figure of `size` inches, and save it as the suffix of `path` says."""
    if not Path(path).suffix:
        raise ValueError(f"Cannot tell the format of {path}: end its name with .png, .pdf or .svg.")

    def write(draft: Path) -> None:
        # A bare Figure needs no display, and leaves the state of the user's pyplot alone.
        figure = plotting_module("matplotlib.figure").Figure(
            size, DOTS_PER_INCH, layout="compressed"
        )
        plotting_module("matplotlib.backends.backend_agg").FigureCanvasAgg(figure)
        draw(figure)
        lay_out(figure)
        figure.set_layout_engine(None)
        figure.savefig(draft, dpi=DOTS_PER_INCH, bbox_inches=figure.get_tightbbox().padded(0.1))

    write_once(path, write, comm, overwrite)
