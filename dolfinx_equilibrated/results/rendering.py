"""Off-screen images of a distributed mesh: each rank draws its cells; the nearest pixel wins."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.results.cellwise import SeparateCells
from dolfinx_equilibrated.results.figures import plotting_module

_PIXELS = 1600  # along the longer side; about twice what is saved, which smooths the edges
_MAX_ASPECT = 5.0  # thinner domains are stretched to this
# Slices miss the centre by this much of the domain's size, since facets often lie right there.
_SLICE_OFFSET = -1.234e-3
_CHANNELS = np.array([16, 8, 0])  # the bits at which red, green and blue start

#: Towards the camera in 3D.
EYE = np.array([1.0, 0.7, 0.6])


class Scene:
    """Draws values on a mesh: from above in 2D, and as its surface and three slices in 3D.

    Attributes:
        low: The lowest corner of the box around the mesh.
        high: The highest corner.
        shape: The sides of the box as drawn, of which the longest is 1.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self.low = total(mesh.comm, mesh.geometry.x.min(axis=0, initial=np.inf), MPI.MIN)
        self.high = total(mesh.comm, mesh.geometry.x.max(axis=0, initial=-np.inf), MPI.MAX)
        sides = self.high - self.low
        self.shape = np.maximum(sides / sides.max(), 1 / _MAX_ASPECT)
        self._scale = self.shape / np.where(sides > 0, sides, 1.0)

    def render(self, cells: SeparateCells, values: np.ndarray, **style: Any) -> list[np.ndarray]:
        """Return one RGB image in 2D and two in 3D. They are complete on the first rank only.

        Args:
            cells: The cells to draw.
            values: Numbers in [0, 1], one for each cell or for each of its points.
            **style: Arguments of pyvista's `add_mesh`.
        """
        comm = self._mesh.comm
        # OpenGL has single precision, so move the mesh to the origin first.
        points = (cells.points - (self.low + self.high) / 2) * self._scale
        outer = self._outer_cells() if self._mesh.topology.dim == 3 else None

        def grid(chosen: np.ndarray | slice) -> Any:
            x = points[chosen]
            nodes = np.arange(x.shape[0] * x.shape[1]).reshape(x.shape[:2])
            grid = pyvista.UnstructuredGrid({cells.cell_type: nodes}, x.reshape(-1, 3))
            data = grid.cell_data if values.ndim == 1 else grid.point_data
            data["values"] = values[chosen].ravel()
            return grid

        def slices() -> Iterator[Any]:
            for axis, offset in enumerate(_SLICE_OFFSET * self.shape):
                beyond = points[..., axis] > offset
                cut = beyond.any(axis=1) & ~beyond.all(axis=1)
                if cut.any():
                    yield grid(cut).slice("xyz"[axis], origin=np.full(3, offset))

        with together(comm):
            pyvista = plotting_module("pyvista")
            with _quiet_vtk():
                _require_opengl()
                visible = np.arange(len(points)) if outer is None else outer
                views = [[grid(visible)] if len(visible) else []]
                if outer is not None:
                    views.append(list(slices()))
                layers = [self._draw(parts, style) for parts in views]
        return [_composite(layer, comm) for layer in layers]

    def _outer_cells(self) -> np.ndarray:
        topology = self._mesh.topology
        topology.create_connectivity(2, 3)
        links = topology.connectivity(2, 3)
        # A boundary facet has one cell, and the same owner.
        return np.unique(links.array[links.offsets[exterior_facet_indices(topology)]])

    def _draw(self, parts: list[Any], style: dict[str, Any]) -> np.ndarray:
        """Return an integer for each pixel, with the depth above the colour."""
        pyvista = plotting_module("pyvista")
        flat = self._mesh.topology.dim == 2
        sides = self.shape[:2] if flat else np.full(2, 0.75)
        width, height = np.rint(_PIXELS * sides).astype(int)
        plotter = pyvista.Plotter(
            off_screen=True, window_size=[width, height], theme=pyvista.themes.Theme()
        )
        try:
            plotter.set_background("white")
            plotter.disable_anti_aliasing()  # It would show the seams between ranks.
            light = {"lighting": False} if flat else {"ambient": 0.62, "diffuse": 0.42}
            for part in parts:
                plotter.add_mesh(
                    part, scalars="values", clim=(0, 1), show_scalar_bar=False, **light, **style
                )
            direction, up = ((0, 0, 1), (0, 1, 0)) if flat else (EYE, (0, 0, 1))
            plotter.camera_position = [3 * np.array(direction), (0, 0, 0), up]
            camera = plotter.camera
            camera.parallel_projection = True
            camera.parallel_scale = (self.shape[1] if flat else np.linalg.norm(self.shape)) / 2
            # Depths compare between ranks only if all have the same range.
            camera.clipping_range = (1.0, 6.0)
            window = plotter.render_window
            window.Render()
            pixels = pyvista.convert_array(np.zeros((height * width, 3), dtype=np.uint8), deep=True)
            depths = pyvista.convert_array(np.zeros(height * width, dtype=np.float32), deep=True)
            window.GetPixelData(0, 0, width - 1, height - 1, 1, pixels, 0)
            window.GetZbufferData(0, 0, width - 1, height - 1, depths)
            depth = (pyvista.convert_array(depths) * 2.0**30).astype(np.int64)
            colour = pyvista.convert_array(pixels).reshape(-1, 3) @ (1 << _CHANNELS)
            return (depth << 24 | colour).reshape(height, width)[::-1].copy()
        finally:
            plotter.close()


def _composite(layer: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    nearest = np.zeros_like(layer)
    comm.Reduce(layer, nearest, op=MPI.MIN)
    return (nearest[..., None] >> _CHANNELS).astype(np.uint8)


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


def _require_opengl() -> None:
    """Raise where VTK would crash the process."""
    plotting_module("vtkmodules.vtkRenderingOpenGL2")
    window = plotting_module("vtkmodules.vtkRenderingCore").vtkRenderWindow()
    window.SetOffScreenRendering(True)
    window.Initialize()
    if not window.GetInitialized():
        raise ImportError(
            "Pictures need OpenGL, from a display, EGL or OSMesa. "
            "On Debian or Ubuntu: apt install libegl1 libgl1-mesa-dri"
        )
    window.Finalize()
