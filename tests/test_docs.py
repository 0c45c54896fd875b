"""The manual's examples run, its links lead somewhere, and what it says of the package is true."""

import ast
import re
from pathlib import Path

import pytest
from cli_cases import write_square
from support import COMM

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = {(2, 1): "sand", (2, 2): "clay", (1, 1): "inlet", (1, 2): "outlet"}


def examples(page):
    text = page.read_text()
    if compat.DOLFINX < (0, 10):  # As the manual tells its readers.
        text = re.sub(r', petsc_options_prefix="\w+"', "", text)
    return re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)


@pytest.mark.parallel
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, caplog):
    caplog.set_level("NOTSET", deq.__name__)  # Undoes, at the end, a level that an example sets.
    folder = Path(COMM.bcast(tmp_path))
    if COMM.rank == 0:
        write_square(folder, LAYERS)
        (folder / "square.msh").rename(folder / "layers.msh")
    COMM.barrier()
    monkeypatch.chdir(folder)
    names = {}
    for example in 2 * examples(page):  # A second run meets the files of the first.
        exec(compile(example, page.name, "exec"), names)
    assert names["deq"] is deq


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_documented():
    text = (ROOT / "docs/interface.md").read_text()
    names = [name for name in deq.__all__ if name not in ("io", "benchmarks", "quantities")]
    names += [f"quantities.{name}" for name in deq.quantities.__all__]
    names += [f"io.{name}" for name in deq.io.__all__]
    names += [f"benchmarks.{name}" for name in deq.benchmarks.__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


def test_folders_import_only_from_those_above():
    order = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    for path in Path(deq.__file__).parent.glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(deq.__name__):
                folders = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                # A name from the package itself stands below all folders but the last.
                places = [order.index(name if name in order else order[-1]) for name in folders]
                assert max(places) <= order.index(path.parent.name), (path, folders)
