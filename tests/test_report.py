"""What a run tells its user: intervals, warnings, dead ends, and the report that holds them."""

from html.parser import HTMLParser

import pytest
from cli_cases import NAMES, TORSION, write_case
from cli_support import COMM, RESULTS, RUN, column, contents, read

HEAD = 'version = 1\nmesh = "square.msh"\n'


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
def test_the_report_has_the_facts_and_keeps_names_as_text(folder, command):
    name = "<script>alert(1)</script>&amp;"
    write_case(folder, HEAD + "A = 1\n[dirichlet]\nleft = 1\n2 = 0", names=NAMES | {(1, 2): name})
    shown = command(RUN)
    summary, page = read("summary.json"), Page()
    assert "script" not in page.tags and name in page.text
    for warning in summary["warnings"]:
        assert warning in page.text and (COMM.rank or shown.count(warning) == 1)
    order = [summary["verdict"], *summary["assumptions"], "grès fin", "u = 1", "Convergence"]
    assert sorted(order, key=page.text.index) == order
    assert [m["size"] for m in summary["model"]["materials"]] == pytest.approx([0.5, 0.5])


def test_a_finished_run_keeps_its_pictures_only_while_they_hold(folder, command):
    pytest.importorskip("pyvista")
    write_case(folder, TORSION)
    command("run problem.toml")
    pictures = {path: data for path, data in contents().items() if path.suffix == ".png"}
    command(RUN + "--resume")
    assert len(pictures) == 6 and pictures.items() <= contents().items()
    assert [source[:15] for source in Page().sources] == ["data:image/png;"] * 6
    command(RUN + "--resume --rtol 0.02")
    assert not list(RESULTS.glob("*.png")) and not Page().sources


def test_a_constant_solution_is_called_that(folder, command):
    write_case(folder, f"{HEAD}A = 3\n[dirichlet]\nleft = 20\nright = 20")
    shown = command(RUN)
    assert "The solution is constant, u = 20," in shown and "between" not in shown
    assert column("step") == [0]


def test_a_cap_suggests_what_would_help(folder, command):
    write_case(folder, TORSION)
    shown = command(RUN + "--rtol 0.01 --max-dofs 500", expected=3)
    assert "larger --max-dofs" in shown and "--method lagrange --degree 2" in shown
