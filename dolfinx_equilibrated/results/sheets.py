"""Lays rendered views out as one figure, with axes, flow lines, a legend and a colour bar."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dolfinx_equilibrated.results.figures import lay_out, plotting_module, save_figure
from dolfinx_equilibrated.results.files import PathLike
from dolfinx_equilibrated.results.rendering import WHITE, Scene, View, screen_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 8.0  # inches
_TALLEST = 6.0  # for one view, in inches
_LINES_ACROSS = 36  # flow lines, along the longer side
_IN_SECTION = 5e-3  # of a side: a point this near to a section is marked in it
_STREAMPLOT_CELLS = 30  # what Matplotlib calls a density of 1


class Mark(NamedTuple):
    """A text, and the three coordinates of the point that it belongs to."""

    text: str
    point: np.ndarray


class Panel(NamedTuple):
    """A rendered view.

    Attributes:
        view: The view.
        image: What it shows.
        title: A text above it, in place of what the view is.
        directions: An image whose red and green are the components of a flow, with 0 in the middle.
        labels: The values of contours, on them.
        marks: Points to ring and name, of which a section shows those that lie in it.
    """

    view: View
    image: np.ndarray
    title: str | None = None
    directions: np.ndarray | None = None
    labels: Sequence[Mark] = ()
    marks: Sequence[Mark] = ()


class Entry(NamedTuple):
    """A row of a legend: a material's colour, or a boundary's as a line."""

    label: str
    colour: str
    is_line: bool = False


def views(scene: Scene) -> list[View]:
    """Return the view from above in 2D, and the one from outside and the sections in 3D."""
    if scene.parts.dim == 2:
        return [View((0, 1), 1800)]
    sections = scene.parts.sections or enumerate(scene.parts.focus.tolist())
    planes = (1, 2), (0, 2), (0, 1)
    return [View(None, 1000), *(View(planes[axis], 1000, place) for axis, place in sections)]


def save_sheet(
    path: PathLike,
    scene: Scene,
    panels: Sequence[Panel],
    title: str,
    overwrite: bool,
    legend: Callable[[], Sequence[Entry]] = list,
    add_scale: Callable[["Figure"], None] | None = None,
) -> None:
    """Save panels in a grid. The two callables run on the first rank only. Collective."""
    columns = min(int(np.ceil(np.sqrt(len(panels)))), 4)
    rows = -(-len(panels) // columns)
    aspect = np.mean([min(panel.image.shape[0] / panel.image.shape[1], 1) for panel in panels])
    height = rows * (min(aspect * _WIDTH / columns, _TALLEST) + 0.6) + 0.8 * bool(add_scale)

    def draw(figure: "Figure") -> None:
        grid = [figure.add_subplot(rows, columns, i + 1) for i in range(len(panels))]
        for axes, panel in zip(grid, panels, strict=True):
            (_draw_section if panel.view.axes else _draw_body)(axes, scene, panel)
            if panel.title is not None:
                axes.set_title(panel.title, fontsize="medium")
        if not panels[0].view.axes:
            _draw_directions(grid[0])
        if len(panels) == 1:
            grid[0].set_title(title)
        elif title:
            figure.suptitle(title)
        if add_scale:
            add_scale(figure)
        if entries := legend():
            _draw_legend(figure, entries)

    save_figure(path, draw, (_WIDTH, height + 0.5), scene.parts.comm, overwrite)


def _draw_body(axes: "Axes", scene: Scene, panel: Panel) -> None:
    sides = np.abs(screen_axes()) @ scene.sides
    axes.imshow(_halved(panel.image), extent=tuple(np.outer(sides, [-0.5, 0.5]).ravel()))
    _draw_marks(axes, [m._replace(point=screen_axes() @ scene.drawn(m.point)) for m in panel.marks])
    axes.set_axis_off()
    axes.set_title("from outside", fontsize="medium")


def _draw_section(axes: "Axes", scene: Scene, panel: Panel) -> None:
    shown, normal = list(panel.view.axes or ()), panel.view.normal
    (left, bottom), (right, top) = scene.limits[:, shown]
    axes.imshow(_halved(panel.image), extent=(left, right, bottom, top), aspect="auto")
    if panel.directions is not None:
        _draw_flow_lines(axes, panel.directions)
    for text, point in panel.labels:
        box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "linewidth": 0, "alpha": 0.8}
        x, y = point[shown]
        axes.text(x, y, text, size=7, ha="center", va="center", bbox=box, clip_on=True)
    near = _IN_SECTION * np.ptp(scene.limits[:, normal])
    place = panel.view.place
    marks = [m for m in panel.marks if place is None or abs(m.point[normal] - place) <= near]
    _draw_marks(axes, [mark._replace(point=mark.point[shown]) for mark in marks])
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.set_box_aspect(panel.image.shape[0] / panel.image.shape[1])
    stretch = np.round(scene.scale[shown] / scene.scale[shown].min(), 1)
    for axis, index, factor in zip((axes.xaxis, axes.yaxis), shown, stretch, strict=True):
        name = "xyz"[index] + f" in {scene.parts.unit}" * bool(scene.parts.unit)
        axis.set_label_text(name + f" (stretched {factor:g}×)" * int(factor > 1))
    if place is not None:
        # Enough digits to place it within a thousandth of the domain.
        digits = 3 - int(np.floor(np.log10(np.ptp(scene.limits[:, normal]))))
        place = round(place, digits) + 0.0
        axes.set_title(f"section at {'xyz'[normal]} = {place:.12g}", fontsize="medium")


def _halved(image: np.ndarray) -> np.ndarray:
    """Average each four pixels, which Matplotlib would do anew for every trial of the layout."""
    image = np.pad(image, [(0, size % 2) for size in image.shape[:2]] + [(0, 0)], "edge")
    rows = image[::2].astype(np.uint16) + image[1::2]
    return ((rows[:, ::2] + rows[:, 1::2]) // 4).astype(np.uint8)


def _draw_marks(axes: "Axes", marks: Sequence[Mark]) -> None:
    """Ring points, with their texts toward the middle and fanned out."""
    middle = np.mean([axes.get_xlim(), axes.get_ylim()], axis=1)
    for number, (text, point) in enumerate(sorted(marks, key=lambda mark: mark.point[1])):
        side, up = np.where(point > middle, -1, 1)
        rise = 26 * (number - (len(marks) - 1) / 2 if len(marks) > 1 else up)
        axes.plot(*point, "o", markerfacecolor="white", color="black", markersize=5, clip_on=False)
        axes.annotate(
            text, tuple(point), (18 * side, rise), textcoords="offset points", size=7, va="center",
            ha="left" if side > 0 else "right", arrowprops={"arrowstyle": "-", "linewidth": 0.8},
            bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "linewidth": 0.5},
            parse_math=False,
        )  # fmt: skip


def _draw_flow_lines(axes: "Axes", image: np.ndarray) -> None:
    image = image[::-1]
    shape = np.array(image.shape[1::-1])
    flow = np.moveaxis((image[..., :2] - WHITE // 2.0) / shape, 2, 0)
    stops = (image[..., 2] > 0) | ~flow.any(axis=0)
    if not stops.all():
        x, y = ((np.arange(pixels) + 0.5) / pixels for pixels in shape)
        across, up = (np.ma.masked_array(component, stops) for component in flow)
        axes.streamplot(
            x,
            y,
            across,
            up,
            density=np.maximum(_LINES_ACROSS * shape / shape.max(), 12) / _STREAMPLOT_CELLS,
            transform=axes.transAxes,
            color="#12305e",
            linewidth=0.6,
            arrowsize=0.7,
        )


def _draw_directions(axes: "Axes") -> None:
    """Show in a corner where x, y and z point."""
    for name, direction in zip("xyz", screen_axes().T, strict=True):
        axes.annotate(
            name, (0.0, 0.0), 24 * direction, xycoords="axes fraction", textcoords="offset points",
            ha="center", va="center", arrowprops={"arrowstyle": "<-", "shrinkB": 0},
        )  # fmt: skip


def _draw_legend(figure: "Figure", entries: Sequence[Entry]) -> None:
    line = plotting_module("matplotlib.lines").Line2D
    patch = plotting_module("matplotlib.patches").Patch
    handles = [
        line([], [], color=colour, linewidth=3)
        if is_line
        else patch(facecolor=colour, edgecolor="gray")
        for _, colour, is_line in entries
    ]
    # The legend hangs below all else, wherever the layout puts that.
    lay_out(figure)
    box = figure.get_tightbbox().transformed(figure.dpi_scale_trans - figure.transFigure)
    legend = figure.legend(
        handles,
        ["name"] * len(entries),
        loc="upper center",
        bbox_to_anchor=((box.x0 + box.x1) / 2, box.y0),
        ncols=int(np.clip(90 // (max(len(entry.label) for entry in entries) + 6), 1, 6)),
        frameon=False,
    )
    # Matplotlib would drop a name that starts with an underscore.
    for text, entry in zip(legend.get_texts(), entries, strict=True):
        text.set_text(entry.label)
