"""Every demo, run as users run it, in serial and on two ranks, and judged by its numbers."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dolfinx_equilibrated import benchmarks

DEMOS = Path(__file__).parents[1] / "demos"
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")


def run(demo, folder, ranks, *arguments):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    folder.mkdir(exist_ok=True)
    command = [*launcher, sys.executable, DEMOS / f"{demo}.py", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    return done.stdout


def history(demo, folder, ranks, *arguments):
    """Run an adaptive demo, check its pictures, and return the columns of its history."""
    image = pytest.importorskip("matplotlib.image")
    pytest.importorskip("pyvista")
    printed = run(demo, folder, ranks, *arguments)
    assert printed.count("step  unknowns") == 1
    for picture in ("mesh", "convergence"):
        pixels = image.imread(folder / "results" / f"{demo}_{picture}.png")
        assert 0.02 < np.mean(pixels[..., :3].min(axis=2) < 0.95) < 0.95
    with open(folder / "results" / f"{demo}_history.csv") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in rows[0]}


def assert_same(serial, parallel):
    assert list(parallel["num_dofs"]) == list(serial["num_dofs"])
    assert parallel["eta"] == pytest.approx(serial["eta"], rel=1e-7)


def test_every_demo_is_tested():
    demos = {path.stem for path in DEMOS.glob("*.py")} - {"common"}
    assert demos == {"kellogg", "lshape", "fichera", "materials", "own_solver", "own_dg_solver"}


def test_kellogg(tmp_path):
    serial, parallel = (history("kellogg", tmp_path / str(n), n, "--rtol=0.6") for n in (1, 2))
    assert_same(serial, parallel)
    error = serial["error"]
    assert error[-1] <= 0.6 * benchmarks.kellogg().energy_norm < error[-2]
    assert serial["eta"][0] / error[0] == pytest.approx(0.34, abs=0.01)
    assert serial["lower"][-1] < error[-1] < serial["upper"][-1]


def test_lshape(tmp_path):
    serial, parallel = (history("lshape", tmp_path / str(n), n, "--rtol=0.05") for n in (1, 2))
    assert_same(serial, parallel)
    assert serial["error"][-1] <= 0.05 * benchmarks.lshape().energy_norm < serial["error"][-2]
    assert serial["eta"] / serial["error"] == pytest.approx(1.15, abs=0.12)


def test_fichera(tmp_path):
    serial, parallel = (history("fichera", tmp_path / str(n), n, "--rtol=0.4") for n in (1, 2))
    assert_same(serial, parallel)
    for last in ({name: column[-1] for name, column in h.items()} for h in (serial, parallel)):
        assert last["step"] > 1
        assert last["lower"] < last["error"] < last["upper"] <= 0.4 * last["energy_norm"]


def test_materials_on_its_own_mesh_and_on_a_given_one(tmp_path):
    pytest.importorskip("gmsh")
    serial = history("materials", tmp_path / "1", 1, "--rtol=0.1")
    given = [tmp_path / "1" / "results" / "aquifer.msh", "--conductivity", "1e-5", "1e-9", "1e-3"]
    parallel = history("materials", tmp_path / "2", 2, *given, "--rtol=0.1")
    assert_same(serial, parallel)
    assert parallel["inflow"] == pytest.approx(parallel["outflow"], rel=1e-8, abs=0)
    assert serial["upper"][-1] <= 0.1 * serial["energy_norm"][-1]
    # Under a unit drop in head, the flow equals the energy.
    assert serial["outflow"] == pytest.approx(serial["energy_norm"] ** 2, rel=1e-8, abs=0)


def numbers(demo, folder, ranks, *arguments):
    # Open MPI gives each rank a terminal, where colorama, if numba finds it, adds an escape code.
    lines = run(demo, folder, ranks, *arguments).replace("\x1b[0m", "").splitlines()
    return [float(line.split(":")[1]) for line in lines]


def test_own_solver(tmp_path):
    lower, error, upper = numbers("own_solver", tmp_path, 2, "--cells=8")
    assert error / 1.1 < lower <= error <= upper < 1.1 * error


def test_own_dg_solver(tmp_path):
    serial, parallel = (numbers("own_dg_solver", tmp_path, n) for n in (1, 2))
    estimate, error, defect = serial
    assert 0.9 < estimate / error < 1.4
    assert defect < 1e-3
    assert parallel[:2] == pytest.approx([estimate, error], rel=1e-5)
