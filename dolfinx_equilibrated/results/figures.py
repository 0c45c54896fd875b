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
        figure = plotting_module("matplotlib.figure").Figure(size, layout="compressed")
        draw(figure)
        letter(figure)
        figure.savefig(draft, dpi=DOTS_PER_INCH, bbox_inches="tight")

    write_once(path, write, comm, overwrite)
