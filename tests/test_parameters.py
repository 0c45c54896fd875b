"""Parameters, formulas of quantities and sweeps."""

import csv

import numpy as np
import pytest
import ufl
from cli_cases import write_case, write_square
from cli_support import COMM, RESULTS, RUN, read
from dolfinx import fem
from support import box_mesh, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.quantities import Flow, Integral

WALL = """version = 1
mesh = "square.msh"
A = {1 = "lambda", steel = 4}
[parameters]
lambda = 1
h = 8
R = "1 / h"
r = 0.25
T_in = 20
[robin]
left = {resistance = "r", value = "t_in"}
right = {resistance = "R", value = 0}
[neumann]
top = 0
[quantities]
psi = {formula = "U - L['left', right] / 2", unit = "W/K"}
U = {formula = "loss / T_in"}
loss = {flow = "right"}
L = {coupling = ["left", "right"]}
warm = {mean = "interface"}
"""


def conductance(k=1.0, h=8.0, r=0.25):
    return 1 / (r + 0.5 / k + 0.125 + 1 / h)


def holds(entry, exact):
    return entry["lower"] <= exact <= entry["upper"]


@pytest.mark.parallel
def test_formulas_use_parameters_quantities_and_entries(folder, command):
    write_case(folder, WALL)
    assert "W/K" in command(RUN + "--set LAMBDA=1/4 --set h=2")
    found = read("summary.json")["quantities"]
    assert list(found)[:3] == ["psi", "U", "loss"]
    assert found["psi"]["guaranteed"] and holds(found["psi"], conductance(0.25, 2) / 2)
    assert found["psi"]["upper"] == pytest.approx(found["psi"]["lower"])
    assert "differs in" in command(RUN + "--resume", expected=2)


@pytest.mark.parallel
def test_a_sweep_runs_through_every_combination_and_mesh(folder, command):
    if COMM.rank == 0:
        write_square(folder, n=2)
        (folder / "square.msh").rename(folder / "other.msh")
    sweep = '[sweep]\nmesh = ["other.msh", "square.msh"]\nlambda = [0.5, 2]\nh = [4, "2^4", 64]'
    write_case(folder, WALL + sweep)
    command(RUN)
    rows = read("summary.json")["sweep"]
    assert len(rows) == 12 and rows[1]["parameters"] == {
        "mesh": "other.msh",
        "lambda": 0.5,
        "h": 16,
    }
    assert rows[0]["num_dofs"] < rows[-1]["num_dofs"]
    for row in rows:
        assert holds(row["quantities"]["U"], conductance(*list(row["parameters"].values())[1:]))
    with open(RESULTS / "sweep.csv") as file:
        table = list(csv.DictReader(file))
    assert [float(row["U.upper"]) for row in table] == [r["quantities"]["U"]["upper"] for r in rows]


def test_a_sweep_is_plotted_and_a_row_that_misses_its_tolerance_counts(folder, command):
    pytest.importorskip("pyvista")
    text = 'version = 1\nmesh = "square.msh"\nA = 1\nf = 1\nc = "c"\nquantities.m.mean = true\n'
    write_case(folder, text + "quantities.top.greatest = true\n[sweep]\nc = [0, 1, 1e4]")
    assert "tolerance NOT reached" in command("run problem.toml --max-steps 1 --rtol 0.05", 3)
    summary = read("summary.json")
    assert [row["converged"] for row in summary["sweep"]] == [True, True, False]
    assert "did NOT reach" in summary["verdict"] and not summary["converged"]
    assert (RESULTS / "sweep.png").exists()


def test_a_division_by_zero_ends_the_run_with_its_cause(folder, command):
    write_case(
        folder,
        WALL + 'net = {flow = "top", atol = 1}\nratio = {formula = "1 / (U - L[left,right])"}',
    )
    assert "divides by the interval" in command(RUN, expected=3)
    ratio = read("summary.json")["quantities"]["ratio"]
    assert not ratio["finite"] and not ratio["guaranteed"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WALL.replace("loss / T_in", "psi"), "refers to itself: 'psi' needs 'U' needs 'psi'"),
        (WALL.replace("loss / T_in", "los"), "Did you mean 'loss'"),
        (WALL.replace("loss / T_in", "L[left,top]"), "'L[left,top]' is unknown"),
        (WALL.replace("loss / T_in", "loss +"), "'loss +' is not well formed"),
        (WALL.replace("loss / T_in", "loss * x"), "cannot use x"),
        (WALL.replace("loss", "e"), "means something else"),
        (WALL.replace("h = 8", "h = 8\nspare = 1"), "No formula uses 'spare'"),
        (WALL.replace("h = 8", "h = {value = 8, range = [1, 2]}"), "hold its value 8"),
        (WALL.replace("h = 8", "h = 8\nx = 1"), "unlike a coordinate"),
        (WALL + "h = {mean = true}", "the same name"),
        (WALL + "[sweep]\nR = [1, 2]", "follows from other parameters"),
        (WALL + "[sweep]\nh = 3", "list of values"),
        (WALL + "[sweep]\nlambda = [1, -1]", "With lambda = -1: A: '1': A must be positive"),
        (WALL + f"[sweep]\nh = {[1] * 40}\nr = {[1] * 40}", "limit of 1,000"),
        (WALL + '[sweep]\nmesh = ["absent.msh"]', "absent.msh"),
    ],
    ids=lambda text: text[-20:],
)
def test_refusals_come_before_any_solve(folder, command, content, message):
    write_case(folder, content)
    shown = command(RUN, expected=2)
    assert message in shown and "unknowns" not in shown


@pytest.mark.parallel
@pytest.mark.parametrize("with_function", [False, True])
def test_a_sweep_of_constants(with_function):
    mesh = box_mesh(2, 3)
    k, weight = fem.Constant(mesh, 7.0), fem.Constant(mesh, 1.0)
    c = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    c.x.array[:] = 90.0
    problem = deq.Problem(
        mesh,
        A=2 * k,
        c=c if with_function else 90.0,
        dirichlet={2: 1.0},
        facet_tags=side_tags(mesh),
    )
    quantities = {"in": Flow(2), "sum": Integral(weight + 0 * ufl.SpatialCoordinate(mesh)[0])}
    values = {k: np.array([1.0, 5.0]), weight: [1, 3]}
    first_steps = []
    for point, step in deq.sweep(
        problem, deq.Lagrange(1), values, quantities=quantities, rtol=1e-4
    ):
        decay = np.sqrt(45 / point[k])
        mean = np.tanh(decay) / decay
        assert step.certified
        assert step.intervals["in"].lower <= -90 * mean <= step.intervals["in"].upper
        assert step.intervals["sum"].lower <= point[weight] * mean <= step.intervals["sum"].upper
        first_steps.append(step.index == 0)
    assert first_steps == [False] + [not with_function] * 3
    assert (k.value, weight.value) == (7, 1)
    with pytest.raises(ValueError, match="does not use"):
        deq.sweep(problem, deq.Lagrange(1), {weight: [1]})
    with pytest.raises(TypeError, match="list of numbers"):
        deq.sweep(problem, deq.Lagrange(1), {k: 1})
