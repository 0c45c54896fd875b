"""`report.html`: one page with the answer, the model and the pictures, which loads nothing else."""

import base64
import html
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from importlib import resources
from pathlib import Path

from mpi4py import MPI

from dolfinx_equilibrated.core.names import printable
from dolfinx_equilibrated.reports import study_tables, tables, verdict
from dolfinx_equilibrated.reports.drawings import CAPTIONS
from dolfinx_equilibrated.results.figures import DOTS_PER_INCH
from dolfinx_equilibrated.results.files import Record, write_once

_PNG_WIDTH = slice(16, 20)  # the bytes that hold it
_CSS_PIXELS_PER_INCH = 96
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_ON_BOUNDARIES = f"A negative flow goes into the body. {verdict.ON_BOUNDARY_VALUES}"
_ON_ENERGY = (
    "The energy norm measures the error of the gradient over the whole body, weighted by the "
    "conductivity. Its bounds are guaranteed, but they are no bounds on single values or flows."
)
_ON_ESTIMATES = "The estimate guides the refinement, and is no bound."


def write_report(folder: Path, summary: Record, history: Sequence[Record], comm: MPI.Comm) -> None:
    """Write the report, with whichever pictures the folder has."""

    def write(draft: Path) -> None:
        draft.write_text("\n".join(_page(folder, summary, history)) + "\n", encoding="utf-8")

    write_once(folder / "report.html", write, comm, overwrite=False)


def _page(folder: Path, summary: Record, history: Sequence[Record]) -> Iterator[str]:
    model = summary["model"]
    style = resources.files(__package__).joinpath("page.css").read_text("utf-8")
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield _element("title", f"{model['title']}: report")
    yield f"<style>\n{style}</style>\n</head>\n<body>"
    yield _element("h1", model["title"])
    if model["author"]:
        yield _element("p", model["author"], "author")
    versions = " with ".join(" ".join(program) for program in model["program"].items())
    yield _element("p", f"Computed on {model['date'][:10]} by {versions}", "aside")
    for paragraph in re.split(r"\n\s*\n", model["notes"]) if model["notes"] else ():
        yield _element("p", " ".join(paragraph.split()))
    yield from _answer(summary)
    figures = partial(_figures, folder, model["words"])
    for title, explanation, table in study_tables.sections(summary):
        yield _element("h2", title)
        yield _element("p", explanation, "caption")
        yield _table(table, "matrix")
    yield from figures("series.png", "sweep.png")
    yield from _model(summary)
    yield from figures("model.png")
    if pictures := list(figures("solution.png", "flux.png")):
        yield from (_element("h2", "Pictures"), *pictures)
    yield '<section class="appendix">'
    yield from _convergence(summary, history)
    yield from figures("quantities.png", "convergence.png", "mesh.png", "indicators.png")
    yield "</section>\n</body>\n</html>"


def _answer(summary: Record) -> Iterator[str]:
    yield _element("h2", "Answer")
    standing = "certified" if summary["certified"] else "uncertified"
    yield _element("p", summary["verdict"], f"verdict {standing}")
    if (single := tables.quantities(summary))[1:]:
        yield _table(single, "answer")
    for name in summary.get("couplings", ()):
        caption, matrix = tables.coupling(summary, name)
        yield _element("p", f"{caption}.", "caption")
        yield _table(matrix, "matrix")
    if summary["boundaries"]:
        yield _table(tables.boundaries(summary), "answer")
        yield _element("p", _ON_BOUNDARIES, "aside")
    for remark in (*verdict.reservations(summary), *summary["advice"]):
        yield _element("p", remark)
    if summary["warnings"]:
        yield f'<div class="warnings"><h3>Warnings</h3>{_list(summary["warnings"])}</div>'
    else:
        yield _element("p", "There were no warnings.")
    yield _element("h3", "What the intervals assume")
    yield _list(summary["assumptions"])


def _model(summary: Record) -> Iterator[str]:
    model = summary["model"]
    yield _element("h2", "Model")
    yield _element("p", _equation(model))
    facts = [["file", _file(file)] for file in model["files"]] or [["benchmark", model["name"]]]
    facts += [["first mesh", tables.mesh(model)], ["extent", tables.extent(model)]]
    yield _table(facts + [["note", note] for note in model["mesh"]["notes"]], "facts", False)
    for table in (tables.materials(model), tables.conditions(model), tables.parameters(model)):
        if table[1:]:
            yield _table(table)


def _equation(model: Record) -> str:
    words = model["words"]
    terms = "conductivity A and the source f"
    if model["physics"]:
        terms = "{u} u, the {A} A, the {c} c and the {f} f".format(**words)
    start = model.get("initial")
    equation = "m u_t - div(A grad u)" if start else "-div(A grad u)"
    equation += " + velocity · grad u" * model.get("has_velocity", False)
    return (
        f"The equation is {equation} + c u = f, with the {terms}. "
        f"Where c or f is not listed, it is zero. The {words['flux']} is -A grad u."
    ) + f" m is the capacity, and at t = 0, u is {start}." * bool(start)


def _file(file: Record) -> str:
    return file["path"] + (f" (SHA-256 {file['sha256'][:12]}…)" if file["sha256"] else "")


def _convergence(summary: Record, history: Sequence[Record]) -> Iterator[str]:
    names = tables.leading_names(summary["quantities"], summary.get("couplings", {}))
    yield _element("h2", "Appendix: numerics")
    yield _element("h3", "Convergence")
    yield _element(
        "p",
        f"The goal was {summary['goal']}. The method was {verdict.method(summary['settings'])}.",
    )
    rows = [tables.step_row(row, names) for row in history]
    yield _table([tables.step_head(names, "error" in summary), *rows], "steps")
    if errors := tables.errors(summary):
        yield _element("h3", "The last solution's error in the energy norm")
        yield _table(errors, "facts", False)
        yield _element("p", f"{_ON_ENERGY} {_ON_ESTIMATES}", "aside")


def _figures(folder: Path, words: Record, *names: str) -> Iterator[str]:
    for name in names:
        if (folder / name).exists():
            content = (folder / name).read_bytes()
            # At one scale for all, their lettering has one size.
            width = int.from_bytes(content[_PNG_WIDTH]) * _CSS_PIXELS_PER_INCH // DOTS_PER_INCH
            data = base64.b64encode(content).decode("ascii")
            image = f'<img alt="{name}" width="{width}" src="data:image/png;base64,{data}">'
            caption = _element("figcaption", CAPTIONS[name].format(**words))
            yield f"<figure>{image}{caption}</figure>"


def _table(table: tables.Table, style: str = "", has_head: bool = True) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(_element(tag, text) for text in cells)}</tr>\n"

    head = f"<thead>{row(table[0], 'th')}</thead>" if has_head else ""
    body = "".join(row(cells, "td") for cells in table[has_head:])
    return f'<div class="scroll"><table class="{style}">{head}<tbody>{body}</tbody></table></div>'


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_element('li', item) for item in items)}</ul>"


def _element(tag: str, text: str, style: str = "") -> str:
    """Return an element that holds plain text. All that comes from users passes through here."""
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{html.escape(printable(text))}</{tag}>"
