"""Problem files in time, the tables that they read, and scripts' forms with a mass."""

import csv
from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from cli_cases import write_case
from cli_support import COMM, RESULTS, RUN, read
from dolfinx import fem
from dolfinx import mesh as dmesh
from support import box_mesh

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.problemfiles.tables import read_table

# The unit square is insulated, so its mean is the initial one plus the integral of f / m.
HEATED = """version = 1
mesh = "square.msh"
A = 3
capacity = 4
f = "power(t) * 2 * x"
[parameters]
T = 5
[tables]
power = "power.csv"
[neumann]
left = "-T * (t < 2)"
[robin]
right = {coefficient = 0, value = 0}
[time]
initial = {steel = 2}
report = {every = 1, until = 3.5}
[quantities]
mean = {mean = true}
heat = {flow = "left", total = true}
"""


def heated(folder, text=HEATED):
    write_case(folder, text)
    if COMM.rank == 0:
        (folder / "power.csv").write_text("t;P\n0;0\n4;8,0\n")
    COMM.barrier()


@pytest.mark.parallel
def test_a_run_in_time_gives_its_series_and_fields_and_resumes(folder, command):
    heated(folder)
    command(RUN + "--rtol 1e-13 --max-steps 1", 3)
    assert "Resuming" in command(RUN + "--resume --rtol 1e-4 --max-steps 9")
    summary = read("summary.json")
    assert summary["certified"] and summary["basis"] == "proved"
    assert [row["t"] for row in summary["series"]] == [1, 2, 3, 3.5]
    for row in summary["series"]:
        heat = 5 * min(row["t"], 2)
        for name, exact in {"heat": -heat, "mean": 1 + (heat + row["t"] ** 2) / 4}.items():
            assert row["quantities"][name]["lower"] <= exact <= row["quantities"][name]["upper"]
    rows = list(csv.DictReader((RESULTS / "series.csv").open()))
    assert float(rows[-1]["mean.value"]) == summary["quantities"]["mean"]["value"]
    sets = list(ElementTree.parse(RESULTS / "fields.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in sets] == [1, 2, 3, 3.5]
    assert all((RESULTS / entry.get("file")).exists() for entry in sets)
    COMM.barrier()
    if COMM.rank == 0:
        (folder / "power.csv").write_text("0;0\n4;9\n")
    assert "differs in tables" in command(RUN + "--resume", 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[parameters]\nT = 5\n", "", "not read as the time"),
        ("T = 5", "T = 5\nt = 1", "also the time"),
        ("A = 3", 'A = "3 + t"', "A varies in time"),
        ("capacity = 4\n", "", "[capacity]"),
        ("until = 3.5", "until = 5", "run from 0 (row 1) to 4 (row 2)"),
        ("every = 1,", "every = 1e-9,", "1,000,000"),
        ("mean = true", "least = true", "least is not supported with [time]"),
        ("T = 5", "T = {value = 5, range = [4, 6]}", "range is not supported with [time]"),
        ("[time]\ninitial = {steel = 2}\nreport = {every = 1, until = 3.5}\n", "", "[time]"),
    ],
)
def test_what_a_run_in_time_cannot_do_is_refused(folder, command, old, new, message):
    heated(folder, HEATED.replace(old, new).replace('"-T', '"-1 * T'))
    assert message in command(RUN, 2)


def test_the_shipped_example_runs_with_pictures(folder, command):
    command("example roof_day")
    assert "Certified" in command("run roof_day/roof_day.toml --rtol 0.01")
    first = read("summary.json", folder / "results/roof_day")["series"][0]["quantities"]
    # The air has hardly changed from -4.5 °C by then, and the steady conductance is 0.47457.
    assert first["heat"]["value"] == pytest.approx(-1800 * 24.5 * 0.47457, rel=0.02)
    assert 'alt="series.png"' in (folder / "results/roof_day/report.html").read_text()


READABLE = {
    "plain": b"0,1.5\n60,-2\n",
    "title and empty rows": b"Logger 7, roof\n\nt,T\n0,1.5\n,\n60,-2\n\n",
    "decimal commas": "Zeit;T [°C]\r\n0;1,5\r\n60;-2\r\n".encode("cp1252"),
    "quoted decimal commas": b't,T\n0,"1,5"\n60,"-2"\n',
    "tabs in UTF-16": "t\tT\n0\t1.5\n6e1\t\u22122\n".encode("utf-16"),
    "spaces": b"# t T\n  0   1,5\n 60  -2\n",
    "spaces and decimal commas": b"0,0 1,5\n60,0 -2,0\n",
    "dates": b"time,T,note\n2024-02-29 23:59:30,1.5,ok\n2024-03-01T00:00:30,-2,\n",
    "dates across a change of clocks": b"2024-03-31T01:59+01:00;1.5\n2024-03-31T03:00+02:00;-2",
}


@pytest.mark.parametrize("content", READABLE.values(), ids=list(READABLE))
def test_tables_are_read_as_they_are_saved(content, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    table = read_table(tmp_path / "a.csv")
    assert (table.x.tolist(), table.y.tolist()) == ([0, 60], [1.5, -2])


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("t,T\n0,1,5\n60,2,5\n", None, "Row 2 has more cells than the header"),
        ("0,1\n60,2,5\n", None, "Row 2 has more cells"),
        ("t;T\n0;1\n\n60;n/a\n", None, "In row 4, column 2"),
        ("0;1\n60;\n", None, "In row 2, column 2"),
        ("t;T\n0;1,013\n60;998\n", None, "decimals or thousands"),
        ("0;1\n60;2\n60;3\n", None, "In row 3, the first column does not rise"),
        ("t,T\n01/02/2024,1\n02/02/2024,2\n", None, "Row 2 starts with a date"),
        ("t,T,T\n0,1,2\n1,1,2\n", "T", "all called"),
        ("t,air\n0,1\n1,1\n", "aire", "air"),
        ("0;1\n60;2\nsum;3\n", None, "In row 3, column 1"),
        ("", None, "None of its first"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_row(content, column, message, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "a.csv", column)


def heat_tutorial():
    """The known solution 1 + x² + 3 y² + 1.2 t of the DOLFINx tutorial (Dokken)."""
    mesh = box_mesh(2, 4)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    mesh.topology.create_connectivity(1, 2)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    bc = fem.dirichletbc(u_D := fem.Function(V), fem.locate_dofs_topological(V, 1, facets))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), u_D, bc


@pytest.mark.parallel
def test_a_script_hands_over_its_forms_with_a_mass():
    V, u, v, u_D, bc = heat_tutorial()
    x, t = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    exact = 1 + x[0] ** 2 + 3 * x[1] ** 2 + 1.2 * t
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, (1.2 - 8) * v * ufl.dx
    problem = deq.Problem.from_forms(a, L, [bc], formulas={u_D: exact}, mass=u * v * ufl.dx)
    wanted = {"mean": deq.quantities.Mean()}
    for now in deq.evolve(
        problem, deq.Lagrange(1), [1, 2], time=t, initial=exact, quantities=wanted, rtol=1e-4
    ):
        assert now.certified
        assert now.intervals["mean"].lower <= 7 / 3 + 1.2 * now.t <= now.intervals["mean"].upper
    with pytest.raises(ValueError, match="mass must be"):
        deq.Problem.from_forms(a, L, [bc], mass=a)


def test_one_step_of_a_loop_is_told_what_its_bound_covers(caplog):
    V, u, v, _, bc = heat_tutorial()
    before = fem.Function(V)
    before.interpolate(lambda x: np.sin(x[0]))
    a = (u * v + 0.1 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    deq.error_bounds(deq.Problem.from_forms(a, before * v * ufl.dx, [bc]), before)
    assert "cover that step alone" in caplog.text
