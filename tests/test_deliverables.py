"""The numbers that an engineer hands in, with their units, from one file and one run."""

import csv
import re

import numpy as np
import pytest
from cli_cases import write_case
from cli_support import RESULTS, RUN, read

# The resistances add to 0.25 + 0.5 + 0.125 + 0.125, so 20 flows, and u = 15, 5 and 2.5.
WALL = """version = 1
mesh = "square.msh"
physics = "heat"
A = {1 = 1, steel = 4}
[robin]
left = {resistance = 0.25, value = 20}
right = {coefficient = 8, value = 0}
[quantities]
loss = {flow = "right"}
across = {flow = "interface"}
"""


def holds(entry, exact):
    return entry["lower"] <= exact <= entry["upper"]


@pytest.mark.parallel
def test_a_matrix_and_extreme_values_come_with_units_and_a_basis(folder, command):
    more = 'L = {coupling = ["left", 2]}\nhot = {greatest = "steel"}\ncold = {least = true}'
    write_case(folder, f'title = "A <b>wall"\nauthor = "Me"\nnotes = "Draft"\n{WALL}{more}')
    shown = command(RUN)
    found = read("summary.json")["quantities"]
    for name, exact in {"L[left,right]": 1, "L[left,left]": -1, "hot": 5, "cold": 2.5}.items():
        assert found[name]["value"] == pytest.approx(exact)
    assert holds(found["L[right,left]"], 1) and found["L[right,left]"]["unit"] == "W/(m K)"
    assert [found["hot"]["at"][0], found["cold"]["at"][0]] == pytest.approx([0.5, 1])
    assert found["loss"]["basis"] != "estimated" == found["cold"]["basis"]
    assert "resistance 0.25 m² K/W to 20 °C" in shown and "takes the model as given" in shown
    assert re.search(rf"loss +20\.0+ ± \S+ W/m +{found['loss']['basis']} ", shown)
    for name, count in {"couplings.csv": 4, "fluxes.csv": 3}.items():
        with open(RESULTS / name, encoding="utf-8-sig") as file:
            assert [row["basis"] for row in csv.DictReader(file)] == [
                found["loss"]["basis"]
            ] * count
    page = (RESULTS / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("<h1>A &lt;b&gt;wall", ">Me<", ">Draft<", "W/(m K)"))


def test_a_mesh_is_scaled_from_its_unit(folder, command):
    write_case(folder, 'mesh_unit = "cm"\n' + WALL + "probe = {value = [0.005, 0.002]}")
    assert "x from 0 to 0.01 m" in command(RUN)
    flux, found = 20 / (0.375 + 0.00625), read("summary.json")["quantities"]
    assert holds(found["loss"], 0.01 * flux)
    assert found["probe"]["value"] == pytest.approx(20 - 0.255 * flux)


def test_a_forgotten_unit_and_a_plus_minus_get_warnings(folder, command):
    plain = WALL.replace('physics = "heat"\n', "").replace("steel = 4", 'steel = "4 +- 1"')
    write_case(folder, plain)
    mesh = folder / "square.msh"
    node = re.compile(r"(?m)^(\d+) (\S+) (\S+) 0$")
    scaled = node.sub(lambda m: f"{m[1]} {m[2]}e3 {m[3]}e3 0", mesh.read_text("utf-8"))
    mesh.write_text(scaled, "utf-8")
    command(RUN)
    first, second = read("summary.json")["warnings"]
    assert "range = [" in first and 'mesh_unit = "mm"' in second
    (folder / "problem.toml").write_text('mesh_unit = "m"\n' + WALL)
    assert "Warning" not in command(RUN + "--overwrite")


def test_the_values_on_boundaries_show_no_digit_that_is_far_off(folder, command):
    # u = cosh(3x)
    text = 'A = 2\nc = 18\nneumann.right = "-6 * sinh(3)"\nneumann.left = 0\ndirichlet = {}'
    write_case(folder, f'version = 1\nmesh = "square.msh"\n{text}')
    shown = command(RUN + "--rtol 0.3 --method lagrange")
    for name, exact in {"left": 1, "right": np.cosh(3)}.items():
        for digits in re.search(rf"(?m)^ +{name} .*±.*", shown)[0].split()[-3:]:
            unit = 10.0 ** -len(digits.partition(".")[2]) if "e" not in digits else 10
            assert abs(float(digits) - exact) <= 1.5 * unit


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('mesh_unit = "MM"\n' + WALL, "mesh_unit: 'MM' is no unit"),
        ("mesh_unit = 0.001\n" + WALL, "no unit of length"),
        ("title = 3\n" + WALL, "text in quotes"),
        ("absolute_zero = -459.67\n" + WALL, "0 for kelvin"),
        ("sections = {x = 0.5}\n" + WALL, "drawn whole"),
        (WALL.replace("heat", "heet"), "Did you mean 'heat'"),
        (WALL.replace("0.25", '"0.25 ± 0.01"'), "range = ["),
        (WALL + 'L = {coupling = ["left", "top"]}', "'top' has no value to raise"),
        (WALL + 'L = {coupling = ["left", 1]}', "each of them once"),
        (WALL + 'T = {mean = "left", unit = "F"}', "Remove unit"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(folder, command, content, message):
    write_case(folder, content)
    assert message in command(RUN, expected=2)
