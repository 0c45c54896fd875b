"""Pictures, checked by their pixels."""

import os
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
from cli_cases import shared_folder
from dolfinx import fem
from support import COMM, box_mesh, tag

from dolfinx_equilibrated import io
from dolfinx_equilibrated.results.cellwise import SeparateCells
from dolfinx_equilibrated.results.rendering import Scene

pytest.importorskip("pyvista")
matplotlib = pytest.importorskip("matplotlib")
imread = pytest.importorskip("matplotlib.image").imread


def share_of(colour, path):
    """The part of a picture that has a colour."""
    distance = np.abs(imread(path)[..., :3] - matplotlib.colors.to_rgb(colour)).max(axis=2)
    return np.mean(distance < 0.02)


@pytest.mark.parallel
def test_each_pixel_has_the_value_at_its_place():
    mesh = box_mesh(2, 4)
    cells = SeparateCells(mesh, 1)
    values = (cells.points[..., 0] + 2 * cells.points[..., 1]) / 3
    mesh.geometry.x[:, :2] = 1e3 + 1e-6 * mesh.geometry.x[:, :2]  # beyond single precision
    (image,) = Scene(mesh).render(SeparateCells(mesh, 1), values, cmap="gray")
    y, x = np.meshgrid(*(np.linspace(0, 1, n) for n in image.shape[:2]), indexing="ij")
    misfit = np.abs(image[::-1, :, 0] / 255 - (x + 2 * y) / 3).max()
    assert COMM.bcast(misfit) < 0.01


@pytest.mark.parallel
def test_near_cells_hide_far_ones_whichever_rank_has_them():
    def images(comm):
        mesh = box_mesh(3, 3, comm=comm)
        cells = SeparateCells(mesh, 1)
        return np.array(Scene(mesh).render(cells, cells.points.mean(axis=2), cmap="gray"), int)

    spread = images(COMM)
    alone = spread if COMM.size == 1 else images(MPI.COMM_SELF)
    assert COMM.bcast(np.mean(np.abs(spread - alone) > 8)) < 1e-3
    # Near the middle, the surface shows the near corner, (1, 1, 1), and the slices the centre.
    surface, slices = COMM.bcast(alone[:, alone.shape[1] // 2, alone.shape[2] // 2, 0])
    assert surface > 170 and 100 < slices < 140


@pytest.mark.parallel
def test_pictures_show_materials_and_values(tmp_path):
    folder = shared_folder(tmp_path)
    mesh = box_mesh(2, 4, distortion=0, owners=np.zeros(32, int))  # Other ranks have no cell.
    materials = tag(mesh, 2, {3: lambda x: x[0] < 2, 8: lambda x: x[0] > 0.75})
    io.plot_mesh(folder / "m.png", mesh, materials, names={3: r"$\not math$"}, title="$^$")
    shares = [share_of(colour, folder / "m.png") for colour in ("#cfe3f3", "#fdd9b0")]
    assert shares[0] / shares[1] == pytest.approx(3, rel=0.05)

    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(lambda x: np.select([x[0] < 0.25, x[0] < 0.5], [0, 1e-3], 1))
    io.plot_function(folder / "f.png", function, log=True)
    shares = [share_of(matplotlib.colormaps["magma"](v), folder / "f.png") for v in (0.0, 0.5, 1.0)]
    assert np.divide(shares, sum(shares)) == pytest.approx([0.25, 0.25, 0.5], abs=0.02)

    function.x.array[:] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        io.plot_function(folder / "g.png", function)


@pytest.mark.parametrize("eta", [1.0, 0.0])
def test_convergence_plot_names_what_the_history_has(tmp_path, eta):
    rows = [{"num_dofs": 4**i, "eta": eta / 2**i, "upper": eta * i, "lower": None} for i in (0, 1)]
    io.plot_convergence(tmp_path / "c.svg", rows, COMM, slope=-0.5)
    text = (tmp_path / "c.svg").read_text()
    assert ("upper bound" in text, "slope -0.5" in text) == (eta > 0, eta > 0)
    assert ("estimate is zero" in text, "lower bound" in text) == (eta == 0, False)


def test_plotting_libraries_load_only_when_used():
    heavy = "{'matplotlib', 'pyvista', 'vtkmodules', 'rich'}"
    code = f"import sys, dolfinx_equilibrated.io; assert not {heavy} & sys.modules.keys()"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120, env=environment)
