"""Pictures of meshes and functions: pyvista draws the cells, and Matplotlib labels them."""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_equilibrated.core.parallel import refuse, together, total
from dolfinx_equilibrated.methods.polynomials import owned_values
from dolfinx_equilibrated.results.cellwise import SeparateCells, degree_of, owned_tags
from dolfinx_equilibrated.results.figures import plotting_module, save_figure
from dolfinx_equilibrated.results.files import PathLike
from dolfinx_equilibrated.results.rendering import EYE, Scene

# Pale, so that edges show; there is a legend only while each material has a colour of its own.
_MATERIAL_COLOURS = (
    "#cfe3f3", "#fdd9b0", "#cdebc5", "#f7c6c7", "#dfd3ea", "#f7f3b5",
    "#d9c8b4", "#bfe9e4", "#fbd9ec", "#d9d9d9", "#b5c4f0", "#dbe89a",
)  # fmt: skip
_CELLS_ACROSS = 200  # Beyond this many, edges fade, lest they blacken the picture.
_MAX_DECADES = 6


def plot_mesh(
    path: PathLike,
    mesh: Mesh,
    cell_tags: MeshTags | None = None,
    *,
    names: Mapping[int, str] | None = None,
    title: str = "",
    overwrite: bool = False,
) -> None:
    """Draw a mesh, off screen; in 3D, its surface and three slices through its centre.

    Args:
        path: A `.png`, `.pdf` or `.svg` file.
        mesh: The mesh.
        cell_tags: Materials to colour the cells by.
        names: The legend's text for each tag, in place of its number.
        title: Plain text above the picture.
        overwrite: Whether an existing file may be replaced.
    """
    tags = owned_tags(mesh, cell_tags)
    materials = np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags))))
    count = len(_MATERIAL_COLOURS)
    shades = (np.searchsorted(materials, tags) % count + 0.5) / count
    across = mesh.comm.allreduce(len(tags)) ** (1 / mesh.topology.dim)
    scene = Scene(mesh)
    images = scene.render(
        SeparateCells(mesh, 1),
        shades,
        cmap=list(_MATERIAL_COLOURS),
        show_edges=True,
        edge_color="#202020",
        edge_opacity=float(np.clip(_CELLS_ACROSS / across, 0.35, 1.0)),
        line_width=1.5,
    )

    def add_legend(figure: Any) -> None:
        if 1 < len(materials) <= count:
            patch = plotting_module("matplotlib.patches").Patch
            legend = figure.axes[-1].legend(
                [patch(facecolor=c, edgecolor="gray") for c in _MATERIAL_COLOURS[: len(materials)]],
                [(names or {}).get(tag, str(tag)) for tag in materials.tolist()],
                title="material",
                loc="center left",
                bbox_to_anchor=(1.01, 0.5),
                frameon=False,
            )
            for text in legend.get_texts():
                text.set_parse_math(False)

    _save(path, scene, images, add_legend, title, mesh.comm, overwrite)


def plot_function(
    path: PathLike,
    function: fem.Function,
    *,
    log: bool = False,
    title: str = "",
    overwrite: bool = False,
) -> None:
    """Draw a function with its jumps, off screen; in 3D, on the surface and on three slices.

    Args:
        path: A `.png`, `.pdf` or `.svg` file.
        function: A solution, indicators, or a vector field, whose length is drawn.
        log: Whether colours follow the logarithm, over at most six decades below the maximum.
        title: Plain text above the picture.
        overwrite: Whether an existing file may be replaced.
    """
    mesh, degree = function.function_space.mesh, degree_of(function)
    cells = SeparateCells(mesh, degree)
    if function.ufl_shape:
        values = np.linalg.norm(cells.sample(function), axis=2)
    else:
        values = cells.sample(function)[..., 0] if degree else owned_values(function)
    refuse(mesh.comm, not np.isfinite(values).all(), "Cannot draw values that are not finite.")
    with together(mesh.comm):
        colours = plotting_module("matplotlib.colors")
    low = float(total(mesh.comm, values.min(initial=np.inf), MPI.MIN))
    high = float(total(mesh.comm, values.max(initial=-np.inf), MPI.MAX))
    if log and low < 0:
        raise ValueError("A logarithmic scale cannot show negative values: pass log=False.")
    if high - low <= 1e-12 * abs(high):  # Do not paint round-off.
        margin = 0.1 * abs(high) or 1.0
        norm = colours.Normalize(low - margin, high + margin)
    elif log:
        norm = colours.LogNorm(max(low, high / 10**_MAX_DECADES), high)
    else:
        norm = colours.Normalize(low, high)
    shades = np.asarray(norm(np.maximum(values, norm.vmin).ravel())) if values.size else values
    palette = "magma" if log else "viridis"
    scene = Scene(mesh)
    images = scene.render(cells, shades.reshape(values.shape), cmap=palette)

    def add_colour_bar(figure: Any) -> None:
        scale = plotting_module("matplotlib.cm").ScalarMappable(norm, palette)
        figure.colorbar(scale, ax=figure.axes, extend="min" if low < norm.vmin else "neither")

    _save(path, scene, images, add_colour_bar, title, mesh.comm, overwrite)


def _save(
    path: PathLike,
    scene: Scene,
    images: list[np.ndarray],
    add_key: Callable[[Any], None],
    title: str,
    comm: MPI.Comm,
    overwrite: bool,
) -> None:
    def draw_2d(figure: Any) -> None:
        axes = figure.add_subplot(xlabel="x", ylabel="y")
        extent = (scene.low[0], scene.high[0], scene.low[1], scene.high[1])
        axes.imshow(images[0], extent=extent, aspect="auto")
        axes.set_box_aspect(scene.shape[1] / scene.shape[0])
        axes.set_title(title, parse_math=False)
        add_key(figure)

    def draw_3d(figure: Any) -> None:
        for axes, image, name in zip(
            figure.subplots(1, 2), images, ("surface", "slices through the centre"), strict=True
        ):
            axes.imshow(image)
            axes.set_axis_off()
            axes.set_title(f"{title}: {name}" if title else name, parse_math=False)
        _draw_directions(figure.axes[0])
        add_key(figure)

    draw, size = (draw_2d, (7.5, 6.0)) if len(images) == 1 else (draw_3d, (12.0, 5.5))
    save_figure(path, draw, size, comm, overwrite)


def _draw_directions(axes: Any) -> None:
    """Show in a corner where x, y and z point."""
    right = np.cross([0, 0, 1], EYE)
    screen = np.array([right, np.cross(EYE, right)])
    screen /= np.linalg.norm(screen, axis=1, keepdims=True)
    origin = np.array([0.08, 0.08])
    for name, direction in zip("xyz", screen.T, strict=True):
        axes.annotate(
            name, origin, origin + 0.09 * direction, xycoords="axes fraction",
            ha="center", va="center", arrowprops={"arrowstyle": "<-", "shrinkB": 0},
        )  # fmt: skip
