"""What a run tells its user: intervals, warnings, dead ends, and the report that holds them."""

import csv
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from cli_cases import LAYERS, NAMES, TORSION, write_case
from cli_support import COMM, RESULTS, ROOT, RUN, column, contents, read
from scipy.optimize import brentq

from dolfinx_equilibrated.cli.examples import EXAMPLES

HEAD = 'version = 1\nmesh = "square.msh"\n'
# u = cosh(x) solves this, and each term of the equation is needed for that.
ALL_TERMS = f"""{HEAD}A = "1 + y"
c = "1 + y"
[robin]
right = {{coefficient = "1 + y", value = "exp(1)"}}
[quantities]
out = {{flow = "right"}}
steel = {{mean = "steel"}}
"""
EXACT = {"out": -1.5 * np.sinh(1), "steel": 2 * (np.sinh(1) - np.sinh(0.5))}


class Page(HTMLParser):
    def __init__(self, results=RESULTS):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed((results / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def boundaries(results=RESULTS):
    return {entry["name"]: entry for entry in read("summary.json", results)["boundaries"]}


@pytest.mark.parallel
def test_quantities_set_the_goal_and_such_a_run_resumes(folder, command):
    write_case(folder, ALL_TERMS)
    shown = command(RUN + "--rtol 1e-11 --theta 0.3 --max-steps 2", expected=3)
    assert "Lagrange(2)" in shown and len(re.findall(r"(?m)^ +[01] .* ± .* ± ", shown)) == 2
    first = read("history.json")["steps"][0]
    assert "for each quantity" in command(RUN + "--resume --rtol 2e-9 --max-steps 30")
    summary, steps = read("summary.json"), read("history.json")["steps"]
    assert summary["certified"] and steps[0] == first
    for name, exact in EXACT.items():
        for intervals in (summary["quantities"], *column("quantities")):
            assert intervals[name]["lower"] <= exact <= intervals[name]["upper"]
        assert summary["quantities"][name]["value"] == pytest.approx(exact, rel=1e-8)
    with open(RESULTS / "history.csv") as file:
        assert float(next(csv.DictReader(file))["out.upper"]) == first["quantities"]["out"]["upper"]

    for old, new, key in (('c = "1', 'c = "2', "c"), ("exp(1)", "exp(2)", "robin")):
        write_case(folder, ALL_TERMS.replace(old, new))
        assert f"differs in {key}." in command(RUN + "--resume", expected=2)
    write_case(folder, ALL_TERMS.replace('flow = "right"', 'flow = "left"'))
    command(RUN + "--resume --atol 1e-3")
    assert list(column("quantities")[0]) == ["steel"]


@pytest.mark.parallel
def test_every_run_bounds_its_flows(folder, command):
    write_case(
        folder, HEAD + 'A = 2\nf = "12 * x"\n[dirichlet]\nleft = 0\nright = "x - 1"'
    )  # u = x - x³
    shown = command(RUN + "--rtol 0.3")
    assert "the error in the energy norm is at most" in shown
    flows = boundaries()
    for name, exact in {"left": 2, "right": 4, "top": 0}.items():
        assert flows[name]["guaranteed"] and flows[name]["lower"] <= exact <= flows[name]["upper"]
        assert flows[name]["lower"] <= flows[name]["outward_flux"] <= flows[name]["upper"]
    assert sum(flow["outward_flux"] for flow in flows.values()) == pytest.approx(6, abs=1e-9)
    assert [flows["right"][name] for name in ("least", "greatest")] == [0, 0]
    values = [flows["top"][name] for name in ("least", "mean", "greatest")]
    assert values == pytest.approx([0, 1 / 4, 2 / 27**0.5], abs=0.06)


@pytest.mark.parallel
def test_the_report_has_the_facts_and_keeps_names_as_text(folder, command):
    name = "<script>alert(1)</script>&amp;"
    write_case(folder, HEAD + "[dirichlet]\nleft = 1\n2 = 0", names=NAMES | {(1, 2): name})
    shown = command(RUN)
    summary, page = read("summary.json"), Page()
    assert "script" not in page.tags and name in page.text
    assert any("[A]" in warning for warning in summary["warnings"])
    for warning in summary["warnings"]:
        assert warning in page.text and (COMM.rank or shown.count(warning) == 1)
    order = [summary["verdict"], *summary["assumptions"], "first mesh 32", "u = 1", "Convergence"]
    assert sorted(order, key=page.text.index) == order
    assert [m["size"] for m in summary["model"]["materials"]] == pytest.approx([0.5, 0.5])


def test_a_finished_run_keeps_its_pictures_only_while_they_hold(folder, command):
    pytest.importorskip("pyvista")
    write_case(folder, ALL_TERMS)
    command("run problem.toml")
    pictures = {path: data for path, data in contents().items() if path.suffix == ".png"}
    command(RUN + "--resume")
    assert len(pictures) == 7 and pictures.items() <= contents().items()
    assert [source[:15] for source in Page().sources] == ["data:image/png;"] * 7
    command(RUN + "--resume --rtol 1e-8")
    assert not list(RESULTS.glob("*.png")) and not Page().sources


def test_jumping_values_give_a_solution_that_is_not_certified(folder, command):
    write_case(folder, HEAD + "A = 1\n[dirichlet]\ntop = 1\nleft = 0")
    shown = command(RUN, expected=3)
    (message,) = [line for line in shown.splitlines() if "jump" in line]
    assert all(word in message for word in ("'top'", "'left'", "(0, 1)"))
    summary = read("summary.json")
    assert (summary["reason"], summary["certified"], summary["upper"]) == ("unbounded", False, None)
    assert summary["step"] < 15 and "Certified" not in shown
    # By symmetry, u = 1/2 on the diagonal.
    assert boundaries()["right"]["least"] == pytest.approx(0.5, abs=0.03)
    assert not boundaries()["top"]["guaranteed"]
    assert [entry["finite"] for entry in boundaries().values()] == [False, True, False]


def test_an_infinite_flow_is_given_no_value(folder, command):
    goal = '[quantities]\nout = {flow = "left"}'
    write_case(folder, f"{HEAD}A = 1\n[dirichlet]\ntop = 1\nleft = 0\n{goal}")
    shown = command(RUN + "--rtol 1e-6", expected=3)
    assert read("summary.json")["step"] < 15 and not re.search(r"(?m)^ +(\d|out).*±", shown)


def test_a_quantity_that_is_zero_asks_for_an_absolute_tolerance(folder, command):
    write_case(folder, LAYERS + '[quantities]\nout = {flow = ["left", "right"]}')
    assert "Give such a quantity an atol" in command(RUN, expected=3)
    command(RUN + "--resume --atol 1e-6")


@pytest.mark.parametrize(
    "goal", ["", *(f'[quantities]\nq = {{{k} = "left"}}' for k in ("flow", "mean"))]
)
@pytest.mark.parametrize("condition", ["dirichlet", "robin"])
def test_a_constant_solution_is_called_that(folder, command, condition, goal):
    value = "20" if condition == "dirichlet" else "{resistance = 0.1, value = 20}"
    write_case(folder, f"{HEAD}A = 3\n[{condition}]\nleft = {value}\nright = {value}\n{goal}")
    shown = command(RUN)
    assert "The solution is constant, u = 20," in shown and "between" not in shown
    assert column("step") == [0]


def test_a_cap_suggests_what_would_help(folder, command):
    write_case(folder, TORSION)
    shown = command(RUN + "--rtol 0.01 --max-dofs 500", expected=3)
    assert "larger --max-dofs" in shown and "--method lagrange --degree 2" in shown


def test_with_quantities_the_nonconforming_method_keeps_its_degree(folder, command):
    write_case(folder, LAYERS + '[quantities]\nout = {flow = "right"}')
    command(RUN + "--method nonconforming")
    assert read("summary.json")["settings"]["degree"] == 1


# The standard's values with its tolerances, and the formula for eccentric cylinders.
def pipe_loss():
    """By resistances in series, and a heat balance on the surface."""
    resistance = (np.log(0.055 / 0.05) / 50 + np.log(0.095 / 0.055) / 0.05) / (2 * np.pi)

    def given_off(T):
        radiated = 0.9 * 5.670374419e-8 * ((T + 273.15) ** 4 - 293.15**4)
        return 2 * np.pi * 0.095 * (4 * (T - 20) + radiated)

    return given_off(brentq(lambda T: (250 - T) / resistance - given_off(T), 20, 250))


REFERENCES = {
    "roof": ("loss", pytest.approx(9.491448, rel=1e-5)),
    "bar": ("loss", pytest.approx(0.540, rel=0.01)),
    "capacitor": (
        "capacitance",
        pytest.approx(2 * np.pi * 2.25 * 8.8541878e-12 / np.arccosh(23.25 / 15), rel=2e-5, abs=0),
    ),
    "balcony": ("outside", pytest.approx(59.98, rel=1e-3)),
    "pipe": ("loss", pytest.approx(pipe_loss(), rel=1e-4)),
    "dam": ("uplift", pytest.approx(3.5, abs=1)),
}
BALCONY = {
    "lower": (-46.09, 0.03),
    "upper": (-13.89, 0.03),
    "L[lower,upper]": (2.094, 0.002),
    "L[lower,outside]": (1.781, 0.002),
    "L[outside,upper]": (1.624, 0.002),
    "cold_lower": (11.32, 0.02),
    "cold_upper": (11.11, 0.02),
    "f_Rsi": (0.566, 0.002),
}


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name != "roof_day"])
def test_the_shipped_examples_are_clean_and_right(command, name):
    shown = command(f"example {name}")
    suffixes = {path.suffix for path in Path(name).iterdir()}
    assert suffixes == ({".toml"} if name == "pipe" else {".geo", ".msh", ".toml"})
    command(shown.split("dolfinx-equilibrated ")[1] + " --no-pictures")
    summary, (quantity, reference) = read("summary.json", Path("results", name)), REFERENCES[name]
    assert summary["converged"] and summary["warnings"] == []
    assert summary["quantities"][quantity]["guaranteed"]
    assert summary["quantities"][quantity]["value"] == reference
    assert summary["certified"] == (name != "balcony")
    for key, (value, tolerance) in BALCONY.items() if name == "balcony" else ():
        assert summary["quantities"][key]["value"] == pytest.approx(value, abs=tolerance)


@pytest.mark.parametrize("name", ["capacitor", pytest.param("dam", marks=pytest.mark.parallel)])
def test_curved_and_cut_meshes_resume_as_they_were(command, name):
    command(f"example {name}")
    run, results = f"run {name}/{name}.toml --no-pictures --rtol 1e-9 ", Path("results", name)
    command(run + "--max-steps 2 --theta 0.3", expected=3)
    before = read("summary.json", results)
    command(run + "--resume", expected=3)
    after = read("summary.json", results)
    assert (after["step"], after["num_dofs"]) == (1, before["num_dofs"])
    for key, interval in before["quantities"].items():
        for end in ("lower", "upper"):
            assert after["quantities"][key][end] == pytest.approx(interval[end], rel=1e-7, abs=0)


@pytest.mark.parallel
def test_copying_an_example_replaces_no_work(command):
    assert all(name in command("example") for name in EXAMPLES)
    assert "Did you mean 'roof'" in command("example rof", expected=2)
    command("example dam")
    command("example dam")
    Path("dam/dam.toml").write_text("mine")
    assert "--overwrite" in command("example dam", expected=2)
    assert Path("dam/dam.toml").read_text() == "mine"


def test_the_manual_quotes_the_roof_and_its_commands_run_twice(command):
    page = (ROOT / "docs/first-model.md").read_text()
    command("example roof")
    for suffix, language in (("toml", "toml"), ("geo", "cpp")):
        for block in re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL):
            assert block in Path(f"roof/roof.{suffix}").read_text()
    for line in 2 * re.findall(r"(?m)^dolfinx-equilibrated (.*)", page):
        command(line + " --no-pictures" * line.startswith("run"))
