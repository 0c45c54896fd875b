"""Files of results, read back with VTK and the standard library."""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from cli_cases import bulging_mesh, shared_folder
from dolfinx import fem
from support import COMM, box_mesh, integrate, side_tags, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import io
from dolfinx_equilibrated.results.files import replacing

pytestmark = pytest.mark.parallel


def read_vtu(path):
    return pytest.importorskip("pyvista").read(path)


def polynomial(x, degree):
    return (1 + x[0] + 2 * x[1] - 3 * x[2]) ** degree


def made_up_estimate(mesh, degree):
    """Fields whose values are known everywhere."""
    dim = mesh.topology.dim

    def function(element, values):
        result = fem.Function(fem.functionspace(mesh, element))
        result.interpolate(values)
        return result

    indicators = function(("DG", 0), lambda x: x[0])
    return function(("DG", degree), lambda x: polynomial(x, degree)), SimpleNamespace(
        flux=function(("RT", 1), lambda x: x[:dim] + 1),
        gradient=function(("N1curl", 2), lambda x: 2 * x[:dim][::-1]),
        indicators=indicators,
        flux_indicators=indicators,
        gradient_indicators=indicators,
    )


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (2, 5), (3, 3), (3, 4)])
def test_vtk_finds_each_field_between_the_nodes(tmp_path, dim, degree):
    path = shared_folder(tmp_path) / "new: földer" / "s.vtu"
    mesh = box_mesh(dim, 2, distortion=0)
    materials = tag(mesh, dim, {5: lambda x: x[0] > 0.5})
    io.write_solution(path, deq.Problem(mesh, cell_tags=materials), *made_up_estimate(mesh, degree))

    grid = read_vtu(path)
    corners = grid.points.reshape(grid.n_cells, -1, 3)[:, : dim + 1]
    volumes = np.linalg.det((corners[:, 1:] - corners[:, :1])[..., :dim])
    assert volumes == pytest.approx(np.full(8 if dim == 2 else 48, 0.5**dim))
    centres = corners.mean(axis=1)
    assert np.array_equal(grid["material"], 5 * (centres[:, 0] > 0.5))
    assert grid["indicators"] == pytest.approx(centres[:, 0])

    weights = np.zeros(grid.n_points // grid.n_cells)
    for number, nodes in enumerate(np.arange(grid.n_points).reshape(grid.n_cells, -1)):
        cell = grid.GetCell(number)
        assert [cell.GetPointId(i) for i in range(len(nodes))] == nodes.tolist()
        cell.InterpolateFunctions([0.13, 0.22, 0.31], weights)
        x = weights @ grid.points[nodes]
        affine = [0.13, 0.22, 0.31][:dim] @ (corners[number, 1:] - corners[number, 0])
        assert x == pytest.approx(corners[number, 0] + affine)
        assert weights @ grid["solution"][nodes] == pytest.approx(polynomial(x, degree))
        assert weights @ grid["flux"][nodes] == pytest.approx(x + (np.arange(3) < dim))
        assert (weights @ grid["gradient"][nodes])[:dim] == pytest.approx(2 * x[:dim][::-1])


@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_are_written_curved(tmp_path, dim):
    path, mesh = shared_folder(tmp_path) / "s.vtu", bulging_mesh(dim, 1)
    uh, estimate = made_up_estimate(mesh, 3)
    uh.interpolate(lambda x: x[1])
    io.write_solution(path, SimpleNamespace(mesh=mesh, cell_tags=None), uh, estimate)
    grid = read_vtu(path)
    assert grid["solution"] == pytest.approx(grid.points[:, 1])
    size = grid.tessellate(max_n_subdivide=4).integrate_data()["Area" if dim == 2 else "Volume"]
    assert abs(size[0]) == pytest.approx(7 / 6, rel=0.01)


def test_a_long_path(tmp_path):
    path, mesh = shared_folder(tmp_path).joinpath(*["long" * 50] * 3, "s.vtu"), box_mesh(2, 2)
    io.write_solution(path, deq.Problem(mesh), *made_up_estimate(mesh, 1))
    assert read_vtu(path).n_cells == 8


def test_jumps_and_tiny_cells_are_kept(tmp_path):
    path = shared_folder(tmp_path) / "s.vtu"
    mesh = box_mesh(2, 2, distortion=0, owners=np.zeros(8, int))  # Other ranks have no cell.
    uh, estimate = made_up_estimate(mesh, 1)
    mesh.geometry.x[:, :2] = 1 + 2.0**-44 * mesh.geometry.x[:, :2]
    uh.x.array[uh.function_space.dofmap.list] = mesh.topology.original_cell_index[:, None]
    io.write_solution(path, SimpleNamespace(mesh=mesh, cell_tags=None), uh, estimate)
    grid = read_vtu(path)
    assert np.unique((grid.points[:, 0] - 1) * 2.0**46).tolist() == [0, 1, 2, 3, 4]
    assert np.sort(grid["solution"]) == pytest.approx(np.repeat(np.arange(8), 6))


def test_a_computed_solution_keeps_its_integral(tmp_path):
    path = shared_folder(tmp_path) / "s.vtu"
    mesh = box_mesh(2, 4)
    problem = deq.Problem(mesh, A=7.0, f=1.0, dirichlet={1: 0.0}, facet_tags=side_tags(mesh))
    uh = deq.solve(problem, deq.Nonconforming(1))
    estimate = deq.estimate(problem, uh)
    io.write_solution(path, problem, uh, estimate)
    integrals = read_vtu(path).integrate_data()
    assert integrals["solution"][0] == pytest.approx(integrate(uh * ufl.dx))
    assert integrals["flux"][0] == pytest.approx([-0.5, 0, 0], abs=0.02)
    assert np.linalg.norm(read_vtu(path)["indicators"]) == pytest.approx(estimate.eta)
    with pytest.raises(ValueError, match="problem's mesh"):
        io.write_solution(path, deq.Problem(box_mesh(2, 4)), uh, estimate, overwrite=True)


def test_history_keeps_every_digit_and_names_stay_text(tmp_path):
    folder = shared_folder(tmp_path)
    rows = [{"eta": -1 / 3, "upper": None}, {"eta": 1e-300, "upper": 0.1, '=1+1,"é"': "@a"}]
    io.write_history(folder / "h.json", rows, COMM)
    io.write_history(folder / "h.csv", rows, COMM)
    assert json.loads((folder / "h.json").read_text()) == {"version": 1, "steps": rows}
    with open(folder / "h.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["eta", "upper", '\'=1+1,"é"'],
            [repr(-1 / 3), "", ""],
            ["1e-300", "0.1", "'@a"],
        ]
    with pytest.raises(ValueError, match=r"\.csv or \.json"):
        io.write_history(folder / "h.txt", rows, COMM)


def test_a_file_is_replaced_only_when_asked_and_only_whole(tmp_path):
    path = shared_folder(tmp_path) / "h.csv"
    io.write_history(path, [{"a": 1}], COMM)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        io.write_history(path, [{"a": 2}], COMM)
    with pytest.raises(ZeroDivisionError), replacing(path, COMM, overwrite=True) as draft:
        draft.write_text("half")
        COMM.barrier()
        raise ZeroDivisionError
    COMM.barrier()
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text().split() == ["a", "1"]
    COMM.barrier()
    io.write_history(path, [{"a": 3}], COMM, overwrite=True)
    assert path.read_text().split() == ["a", "3"]
