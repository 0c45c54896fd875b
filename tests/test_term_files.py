"""Layers, bodies of revolution, point sources, radiation and laws in problem files."""

import numpy as np
import pytest
from cli_cases import LAYERS, write_case
from cli_support import RUN, read
from scipy import optimize

WALL = """version = 1
physics = "heat"
[layers]
brick = 0.2
"mineral wool" = 0.1
[A]
brick = 0.8
"mineral wool" = 0.04
[robin]
inside = {resistance = 0.13, value = 20}
outside = {resistance = 0.04, value = 0}
[quantities]
loss = {flow = "outside"}
between = {value = [0.2]}
"""
RIVERS = """version = 1
mesh = "square.msh"
A = 2
[parameters]
Q = -3
[dirichlet]
left = 1
right = 1
[sources]
well = {at = [0.25, 0.5], rate = "Q"}
[quantities]
right = {flow = "right"}
"""


def holds(entry, exact):
    return entry["basis"] == "proved" and entry["lower"] <= exact <= entry["upper"]


@pytest.mark.parallel
def test_a_wall_of_layers_needs_no_mesh(folder, command):
    write_case(folder, WALL)
    assert "W/m²" in command(RUN)
    found = read("summary.json")["quantities"]
    assert holds(found["loss"], 20 / 2.92) and holds(found["between"], 20 * 2.54 / 2.92)


def test_the_shipped_pipe_has_the_flow_of_its_heat_balance(folder, command):
    command("example pipe")
    assert "W/m " in command("run pipe/pipe.toml --no-pictures")
    found = read("summary.json", folder / "results/pipe")["quantities"]

    def balance(k):
        conductance = 2 * np.pi / (np.log(0.055 / 0.05) / 50 + np.log(0.095 / 0.055) / k)

        def excess(T):
            flux = 4 * (T - 20) + 0.9 * 5.670374419e-8 * ((T + 273.15) ** 4 - 293.15**4)
            return conductance * (250 - T) - 2 * np.pi * 0.095 * flux

        T = optimize.brentq(excess, 20, 250, xtol=1e-13)
        return T, conductance * (250 - T)

    surface, loss = balance(0.05)
    assert holds(found["surface"], surface) and holds(found["loss"], loss)
    slope = (balance(0.05001)[1] - loss) / 1e-5
    assert found["loss"]["sensitivity"]["k_wool"] == pytest.approx(slope, rel=1e-2)


@pytest.mark.parallel
def test_a_well_is_certified_and_its_run_resumes_only_as_it_was(folder, command):
    write_case(folder, RIVERS)
    assert "gives -3" in command(RUN)
    summary = read("summary.json")
    assert summary["certified"] and holds(summary["quantities"]["right"], -0.75)
    assert summary["quantities"]["right"]["sensitivity"]["Q"] == pytest.approx(0.25, rel=1e-3)
    assert "differs in" in command(RUN + "--resume --set Q=1", 2)


def test_a_law_in_a_file_is_solved_and_called_an_estimate(folder, command):
    text = WALL.replace("brick = 0.8", 'brick = "law(u)"').replace("between = {value = [0.2]}", "")
    write_case(folder, text + "[tables]\nlaw = [[0, 0.8], [30, 0.8]]")
    assert "A depends on u" in command(RUN)
    summary = read("summary.json")
    assert not summary["certified"]
    assert summary["quantities"]["loss"]["value"] == pytest.approx(20 / 2.92)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAYERS + "[periodic]\n", "Periodic boundaries are not supported"),
        (LAYERS + "[wells]\n", "[sources]"),
        (LAYERS + '[f]\nsteel = "u^2"', "Only a scalar A may depend on u"),
        (LAYERS + "[radiation]\ntop = {emissivity = 0.9, value = 20}", "needs absolute_zero"),
        (LAYERS + "[sources]\na = {at = [0.5, 0.5], rate = 1}", "Name some [quantities]"),
        ("axisymmetric = true\n" + LAYERS, "fixes u on the axis"),
        ("axisymmetric = true\n" + WALL, "inner_radius"),
        ("neumann = 1\n" + WALL, "as a table for inside and outside"),
        (WALL.replace("brick = 0.2", 'brick = "0.2"'), "positive number"),
    ],
)
def test_what_cannot_be_meant_is_refused(folder, command, text, message):
    write_case(folder, text)
    assert message in command(RUN, 2)
