"""Pictures of functions: colours, with contours for a solution and flow lines for a flux."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.core.parallel import refuse, together, total
from dolfinx_equilibrated.results.cellwise import Field
from dolfinx_equilibrated.results.contour_labels import contour_labels
from dolfinx_equilibrated.results.figures import plotting_module
from dolfinx_equilibrated.results.files import PathLike
from dolfinx_equilibrated.results.model_pictures import boundary_legend, outline_layers, surface
from dolfinx_equilibrated.results.parts import Parts
from dolfinx_equilibrated.results.rendering import WHITE, Layer, Scene, View
from dolfinx_equilibrated.results.sheets import Mark, Panel, save_sheet, views

if TYPE_CHECKING:
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure

_MAX_DECADES = 6
_ROUND_OFF = 1e-12  # Variation below this share of the values is not painted.
_MAX_CONTOURS = 16
_END_GAP = 0.02  # A contour this near to either end of the range would only trace the boundary.


def draw_function(
    path: PathLike,
    parts: Parts,
    function: fem.Function,
    title: str,
    log: bool = False,
    overwrite: bool = False,
    marks: Sequence[Mark] = (),
) -> None:
    """Draw a function on the mesh of `parts`, as `plot_function` describes. Collective."""
    field, is_vector = Field.of(function), bool(function.ufl_shape)

    def size(values: np.ndarray) -> np.ndarray:
        return np.linalg.norm(values, axis=-1, keepdims=True) if is_vector else values

    def shades(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        values = np.clip(size(field.at(points, cells)), norm.vmin, norm.vmax)
        return np.asarray(norm(values.ravel())).reshape(values.shape) if values.size else values

    norm, low, high = _colour_scale(size(field.nodal()), log, parts.comm)
    degree, panels = field.element.degree, []
    has_contours = degree > 0 and not (log or is_vector) and norm.vmax == high
    levels = _levels(norm) if has_contours else np.zeros(0)
    palette = "YlOrRd" if is_vector else "magma" if log else "RdYlBu_r"
    with Scene(parts) as scene:
        for view in views(scene):
            shown = surface(parts, view)
            layers = [Layer(shown, {"cmap": palette}, shades, degree + (log and degree > 0))]
            if len(levels):
                style = {"color": "#303030", "line_width": 1.5}
                layers.append(Layer(shown, style, shades, degree, norm(levels).tolist()))
            shapes = scene.shapes(view, layers + outline_layers(parts, view, named=degree > 0))
            panel = Panel(view, scene.image(view, shapes), marks=marks)
            if view.axes and function.ufl_shape == (parts.dim,):
                panel = panel._replace(directions=_flow(scene, view, field))
            if view.axes and len(levels):
                panel = panel._replace(labels=contour_labels(scene, view, *shapes[1], levels))
            panels.append(panel)

    def add_scale(figure: "Figure") -> None:
        bar = figure.colorbar(
            plotting_module("matplotlib.cm").ScalarMappable(norm, palette),
            ax=figure.axes,
            location="bottom" if parts.dim == 3 or scene.sides[1] < scene.sides[0] / 2 else "right",
            aspect=40,
            pad=0.03,
            extend="min" if norm.vmin and low < norm.vmin else "neither",
        )
        if len(levels):
            bar.set_ticks(levels.tolist())
            bar.add_lines(levels, ["#303030"] * len(levels), 0.6)

    def legend() -> list:
        return boundary_legend(parts) if degree else []

    save_sheet(path, scene, panels, title, overwrite, legend, add_scale)


def _colour_scale(
    values: np.ndarray, log: bool, comm: MPI.Comm
) -> tuple["Normalize", float, float]:
    """Return the map from values to [0, 1], and the least and greatest value."""
    refuse(comm, not np.isfinite(values).all(), "Cannot draw values that are not finite.")
    with together(comm):
        colours = plotting_module("matplotlib.colors")
    low = float(total(comm, values.min(initial=np.inf), MPI.MIN))
    high = float(total(comm, values.max(initial=-np.inf), MPI.MAX))
    if log and low < 0:
        raise ValueError("A logarithmic scale cannot show negative values: pass log=False.")
    if high - low <= _ROUND_OFF * abs(high):
        margin = 0.1 * abs(high) or 1.0
        return colours.Normalize(low - margin, high + margin), low, high
    if log:
        return colours.LogNorm(max(low, high / 10**_MAX_DECADES), high), low, high
    return colours.Normalize(low, high), low, high


def _levels(norm: "Normalize") -> np.ndarray:
    locator = plotting_module("matplotlib.ticker").MaxNLocator(_MAX_CONTOURS, steps=[1, 2, 5, 10])
    levels = locator.tick_values(norm.vmin, norm.vmax)
    return levels[np.abs(norm(levels) - 0.5) < 0.5 - _END_GAP]


def _flow(scene: Scene, view: View, field: Field) -> np.ndarray:
    """Render the direction of a vector field within a section, as `Panel` takes it."""
    axes = list(view.axes or ())

    def colours(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        flow = field.at(points, cells)[..., axes] * scene.scale[axes]
        length = np.linalg.norm(flow, axis=2, keepdims=True)
        direction = flow / np.where(length > 0, length, 1.0)
        return np.pad((1 + direction) * (WHITE // 2) / WHITE, ((0, 0), (0, 0), (0, 1)))

    # Lines end at the boundary, which may be a thin wall.
    walls = Layer(scene.parts.exterior, {"color": "white", "line_width": 3})
    cells = Layer(scene.parts.cells, {"rgb": True}, colours, field.element.degree)
    return scene.render(view, [cells, walls])
