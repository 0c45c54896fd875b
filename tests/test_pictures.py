"""Pictures, checked by their pixels."""

import os
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
from cli_cases import bulging_mesh, shared_folder
from dolfinx import fem
from support import COMM, box_mesh, tag

from dolfinx_equilibrated import io
from dolfinx_equilibrated.results.cellwise import Field
from dolfinx_equilibrated.results.parts import Parts
from dolfinx_equilibrated.results.rendering import Layer, Scene, View

pytest.importorskip("pyvista")
matplotlib = pytest.importorskip("matplotlib")
imread = pytest.importorskip("matplotlib.image").imread

ABOVE = View((0, 1), 400)


def share_of(colour, path):
    """The part of a picture that has a colour."""
    distance = np.abs(imread(path)[..., :3] - matplotlib.colors.to_rgb(colour)).max(axis=2)
    return np.mean(distance < 0.02)


def pixel_places(scene, image):
    """The coordinates of the pixels of a view from above, as shares of the mesh's box."""
    sides = (scene.parts.high - scene.parts.low)[:2]
    (left, bottom), (right, top) = (scene.limits - scene.parts.low)[:, :2] / sides
    x, y = np.linspace(left, right, image.shape[1]), np.linspace(top, bottom, image.shape[0])
    return np.meshgrid(x, y)


@pytest.mark.parallel
def test_each_pixel_has_the_value_at_its_place():
    mesh = box_mesh(2, 4)
    function = fem.Function(fem.functionspace(mesh, ("P", 2)))
    function.interpolate(lambda x: (x[0] + 2 * x[1] ** 2) / 3)
    field = Field.of(function)
    mesh.geometry.x[:, :2] = 1e3 + 1e-6 * mesh.geometry.x[:, :2]  # beyond single precision
    scene = Scene(Parts(mesh))
    image = scene.render(ABOVE, [Layer(scene.parts.cells, {"cmap": "gray"}, field.at, 2)])
    x, y = pixel_places(scene, image)
    inside = np.maximum(np.abs(x - 0.5), np.abs(y - 0.5)) < 0.495
    assert COMM.bcast(np.abs(image[..., 0] / 255 - (x + 2 * y**2) / 3)[inside].max()) < 0.01


@pytest.mark.parallel
def test_curved_cells_are_drawn_and_measured_curved():
    scene = Scene(Parts(bulging_mesh(2, 1)))
    image = scene.render(ABOVE, [Layer(scene.parts.cells, {"color": "black"})])
    box = np.prod(np.ptp(scene.limits, axis=0)[:2])
    assert COMM.bcast(np.mean(image[..., 0] == 0)) * box == pytest.approx(7 / 6, rel=0.01)
    assert scene.parts.measure(scene.parts.cells) == pytest.approx(7 / 6)


@pytest.mark.parallel
def test_near_cells_hide_far_ones_whichever_rank_has_them():
    def image(comm):
        parts = Parts(box_mesh(3, 3, comm=comm))
        layer = Layer(parts.exterior, {"rgb": True}, parts.position.at)
        return Scene(parts).render(View(None, 300), [layer]).astype(int)

    spread = image(COMM)
    alone = spread if COMM.size == 1 else image(MPI.COMM_SELF)
    assert COMM.bcast(np.mean(np.abs(spread - alone) > 8)) < 1e-3
    # The middle shows the near face, x = 1, which is the reddest.
    red, green, blue = COMM.bcast(alone[alone.shape[0] // 2, alone.shape[1] // 2])
    assert red > green > blue > 100


@pytest.mark.parallel
def test_sections_pass_through_a_small_part_off_centre():
    mesh = box_mesh(3, 5, distortion=0)
    bar = {1: lambda x: x[0] < 2, 2: lambda x: (np.abs(x[0] - 0.3) < 0.1) & (x[2] > 0.8)}
    x, _, z = Parts(mesh, tag(mesh, 3, bar)).focus
    assert 0.2 < x < 0.4 and 0.8 < z < 1


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:vtkmodules")
def test_names_in_any_script_are_drawn_or_replaced(tmp_path):
    mesh = box_mesh(2, 2, distortion=0)
    materials = tag(mesh, 2, {3: lambda x: x[0] < 2, 8: lambda x: x[0] > 0.5})
    names = {3: "_бетон", 8: "断熱材 \U0010fffd\n"}
    io.plot_mesh(tmp_path / "m.svg", mesh, materials, names=names, title="鋼\U0010fffd")
    text = (tmp_path / "m.svg").read_text()
    assert "_бетон" in text and "(#8)" in text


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
