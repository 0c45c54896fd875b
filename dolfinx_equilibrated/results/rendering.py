"""Off-screen images of a distributed mesh: each rank draws its cells; the nearest pixel wins."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.results.cellwise import LINEAR_CELL
from dolfinx_equilibrated.results.figures import plotting_module
from dolfinx_equilibrated.results.parts import Parts
from dolfinx_equilibrated.results.simplices import CellFunction, Simplices, lattice

if TYPE_CHECKING:
    from pyvista import DataSet

_MAX_ASPECT = 5.0  # thinner domains are stretched to this
_MARGIN = 0.012  # of the longest side, so that thick lines on the boundary show whole
_LIFT = 1e-3  # of the longest side: each layer lies this much in front of the one before
_OFF_FACETS = 1e-4  # of a side: a section that was asked for often lies right on some facets
_MAX_PIECES, _MAX_SPLITS = 100_000, 8  # to which curved cells and higher degrees are divided
_CHANNELS = (16, 8, 0)  # the bits at which red, green and blue start
_LIT: Mapping[str, object] = {"ambient": 0.55, "diffuse": 0.5}
_UNLIT: Mapping[str, object] = {"lighting": False}

#: Towards the camera, for a body seen from outside.
EYE = np.array([1.0, 0.7, 0.6])
WHITE = 255


class Layer(NamedTuple):
    """Something to draw.

    Attributes:
        entities: Cells, facets or edges. A section shows where it cuts them.
        style: Arguments of pyvista's `add_mesh`.
        shades: Numbers in [0, 1], for a colour map or as red, green and blue.
        degree: Their degree on a cell.
        levels: If given, only the lines on which the shade has these values are drawn.
    """

    entities: Simplices
    style: Mapping[str, object]
    shades: CellFunction | None = None
    degree: int = 1
    levels: Sequence[float] | None = None


class View(NamedTuple):
    """A direction to look from.

    Attributes:
        axes: Those that point right and up in a section, or `None` for a body seen from `EYE`.
        pixels: Along the longer side. This is about twice what is saved, which smooths edges.
        place: Where a section cuts a 3D body.
    """

    axes: tuple[int, int] | None
    pixels: int
    place: float | None = None

    @property
    def normal(self) -> int:
        """The axis that a section cuts."""
        return 3 - sum(self.axes or ())


class Scene:
    """Draws layers: from above in 2D, and from outside or as sections in 3D.

    It keeps one window for all its views, until it is left as a context.

    Attributes:
        parts: The mesh.
        scale: The length that a unit along each axis is drawn with.
        sides: The sides of the drawn box, with its margin.
        limits: Its lowest and its highest corner, in the mesh's coordinates.
    """

    def __init__(self, parts: Parts) -> None:
        self.parts, self._centre = parts, (parts.low + parts.high) / 2
        sides = parts.high - parts.low
        shape = np.maximum(sides / sides.max(), 1 / _MAX_ASPECT)
        self.scale = shape / np.where(sides > 0, sides, 1.0)
        self.sides = shape + 2 * _MARGIN
        self.limits = self._centre + np.outer([-0.5, 0.5], self.sides / self.scale)
        self._plotter: Any = None  # pyvista's stubs take no style as a dict.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        if self._plotter is not None:
            self._plotter.close()

    def render(self, view: View, layers: Sequence[Layer]) -> np.ndarray:
        """Return an RGB image, which is complete on the first rank only. Collective."""
        return self.image(view, self.shapes(view, layers))

    def shapes(self, view: View, layers: Sequence[Layer]) -> list[tuple["DataSet", Layer]]:
        """Return this rank's share of what a view shows of each layer. Collective."""
        comm, cut = self.parts.comm, None
        shown = [layer.entities for layer in layers]
        if view.place is not None:
            low, high = self.parts.low[view.normal], self.parts.high[view.normal]
            place = view.place + np.copysign(
                _OFF_FACETS * (high - low), low + high - 2 * view.place
            )
            cut = self.drawn(np.full(3, place))
            beyond = self.parts.position.nodal(view.normal) > place
            is_cut = beyond.any(axis=1) & ~beyond.all(axis=1)
            shown = [entities[is_cut[entities.cells]] for entities in shown]
        counts = [comm.allreduce(len(entities)) for entities in shown]
        made: dict[tuple, DataSet] = {}
        shapes = []
        with together(comm), _quiet_vtk():
            for layer, entities, count in zip(layers, shown, counts, strict=True):
                if (key := (id(layer.entities), layer.shades, layer.degree)) not in made:
                    made[key] = self._shape(layer._replace(entities=entities), count, view, cut)
                shape = made[key]
                if layer.levels is not None and shape.n_points:
                    shape = shape.contour(list(layer.levels), scalars="shades")
                shapes.append((shape, layer))
        return shapes

    def image(self, view: View, shapes: list[tuple["DataSet", Layer]]) -> np.ndarray:
        """The same as `render`, from the layers' shapes. Collective."""
        comm = self.parts.comm
        with together(comm), _quiet_vtk():
            _require_opengl()
            pixels = self._draw(view, shapes)
        nearest = np.zeros_like(pixels)
        comm.Reduce(pixels, nearest, op=MPI.MIN)
        return np.stack([(nearest >> shift).astype(np.uint8) for shift in _CHANNELS], axis=-1)

    def drawn(self, points: np.ndarray) -> np.ndarray:
        """Return points in the coordinates of the drawn box, whose middle is the origin."""
        # OpenGL has single precision, so move the mesh to the origin first.
        return (points - self._centre) * self.scale

    def _shape(self, layer: Layer, count: int, view: View, cut: np.ndarray | None) -> "DataSet":
        """Return this rank's share of a layer, of `count` entities in all, as straight pieces."""
        pyvista, entities = plotting_module("pyvista"), layer.entities
        if not len(entities):
            return pyvista.PolyData()
        affordable = np.clip(int((_MAX_PIECES / count) ** (1 / entities.dim)), 1, _MAX_SPLITS)
        is_linear = max(layer.degree, self.parts.order) == 1
        nodes, pieces = lattice(entities.dim, 1 if is_linear else int(affordable))
        points = self.drawn(entities.sample(self.parts.position.at, nodes)).reshape(-1, 3)
        pieces = np.add.outer(len(nodes) * np.arange(len(entities)), pieces)
        cells = {LINEAR_CELL[entities.dim]: pieces.reshape(-1, entities.dim + 1)}
        shape = pyvista.UnstructuredGrid(cells, points)
        if layer.shades:
            shades = entities.sample(layer.shades, nodes).reshape(len(points), -1)
            shape.point_data["shades"] = shades[:, 0] if shades.shape[1] == 1 else shades
        if cut is not None:
            shape = shape.slice("xyz"[view.normal], origin=cut)
        return shape

    def _draw(self, view: View, shapes: list[tuple["DataSet", Layer]]) -> np.ndarray:
        """Return an integer for each pixel, with the depth above the colour."""
        pyvista = plotting_module("pyvista")
        if view.axes:
            right, up = np.eye(3)[list(view.axes)]
            eye, sides = np.cross(right, up), self.sides[list(view.axes)]
        else:
            eye, up = EYE / np.linalg.norm(EYE), np.eye(3)[2]
            sides = np.abs(screen_axes()) @ self.sides
        width, height = np.rint(view.pixels * sides / sides.max()).astype(int)
        if (plotter := self._plotter) is None:
            plotter = self._plotter = pyvista.Plotter(off_screen=True, theme=pyvista.themes.Theme())
            plotter.set_background("white")
            plotter.disable_anti_aliasing()  # It would show the seams between ranks.
        plotter.clear_actors()
        plotter.render_window.SetSize(width, height)
        for place, (shape, layer) in enumerate(shapes):
            if shape.n_points:
                style = dict(_UNLIT if place or view.axes else _LIT)
                if "color" not in layer.style:
                    style |= {"scalars": "shades", "clim": (0, 1), "show_scalar_bar": False}
                actor = plotter.add_mesh(shape, render=False, **style, **layer.style)
                actor.position = place * _LIFT * eye
        plotter.camera_position = [3 * eye, (0, 0, 0), up]
        camera = plotter.camera
        camera.parallel_projection, camera.parallel_scale = True, sides[1] / 2
        # Depths compare between ranks only if all have the same range.
        camera.clipping_range = (1.0, 5.0)
        window = plotter.render_window
        window.Render()
        pixels = pyvista.convert_array(np.zeros((height * width, 3), dtype=np.uint8), deep=True)
        depths = pyvista.convert_array(np.zeros(height * width, dtype=np.float32), deep=True)
        window.GetPixelData(0, 0, width - 1, height - 1, 1, pixels, 0)
        window.GetZbufferData(0, 0, width - 1, height - 1, depths)
        depth = (pyvista.convert_array(depths) * 2.0**30).astype(np.int64)
        colour = sum(
            channel.astype(np.int32) << shift
            for channel, shift in zip(
                pyvista.convert_array(pixels).reshape(-1, 3).T, _CHANNELS, strict=True
            )
        )
        return (depth << 24 | colour).reshape(height, width)[::-1].copy()


def screen_axes() -> np.ndarray:
    """Return the directions that point right and up for a body seen from `EYE`."""
    right = np.cross([0, 0, 1], EYE)
    axes = np.array([right, np.cross(EYE, right)])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


@contextmanager
def _quiet_vtk() -> Iterator[None]:
    """Hide VTK's complaints about each kind of window that it tries before one works."""
    settings = plotting_module("vtkmodules.vtkCommonCore").vtkObject
    shown = settings.GetGlobalWarningDisplay()
    settings.SetGlobalWarningDisplay(False)
    try:
        yield
    finally:
        settings.SetGlobalWarningDisplay(shown)


@cache
def _require_opengl() -> None:
    """Raise where VTK would crash the process."""
    plotting_module("vtkmodules.vtkRenderingOpenGL2")
    window = plotting_module("vtkmodules.vtkRenderingCore").vtkRenderWindow()
    if not hasattr(window, "GetInitialized"):  # Before 9.4, VTK aborts if it finds no screen.
        if window.IsA("vtkXOpenGLRenderWindow") and not os.environ.get("DISPLAY"):
            raise ImportError("This VTK draws only on a screen. Start the run with xvfb-run.")
        return
    window.SetOffScreenRendering(True)
    window.Initialize()
    if not window.GetInitialized():
        raise ImportError(
            "Pictures need OpenGL, from a display, EGL or OSMesa. "
            "On Debian or Ubuntu: apt install libegl1 libgl1-mesa-dri"
        )
    window.Finalize()
