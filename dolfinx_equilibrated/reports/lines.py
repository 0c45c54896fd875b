"""What the command shows, as lines of plain text."""

from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from dolfinx_equilibrated.core.names import printable
from dolfinx_equilibrated.reports import tables, verdict
from dolfinx_equilibrated.results.files import Record

_MAX_ROWS = 20  # of the model's tables; the report has all
# The table of steps is printed row by row, so its widths are fixed in advance.
_STEP_WIDTH, _NUMBER_WIDTH, _INTERVAL_WIDTH, _TIME_WIDTH = 4, 10, 24, 8


def opening(model: Record, settings: Record, goal: str) -> Iterator[str]:
    """Say what was understood, so that a slip shows before the run takes long."""
    ranks = f"{model['ranks']} rank{'s' * (model['ranks'] > 1)}"
    yield f"{model['title']}: {tables.mesh(model)}, {verdict.method(settings)}, {ranks}"
    yield from (f"  {line}" for line in (tables.extent(model), *model["mesh"]["notes"]))
    rows = []
    for _, *table in (tables.materials(model), tables.conditions(model)):
        rows += [[name, data] for name, _, data in table[:_MAX_ROWS]]
        rows += [["...", f"and {len(table) - _MAX_ROWS} more"]] * (len(table) > _MAX_ROWS)
    yield from aligned(rows + tables.parameters(model)[1:])
    yield f"Goal: {goal}"


def step_line(cells: Sequence[str], num_quantities: int) -> str:
    """Return the head or a row of the table of steps."""
    widths = [_STEP_WIDTH, _NUMBER_WIDTH, *[_INTERVAL_WIDTH] * num_quantities]
    widths += [_NUMBER_WIDTH] * (len(cells) - len(widths) - 1) + [_TIME_WIDTH]
    pairs = zip(map(printable, cells), widths, strict=True)
    return " ".join(" " * (width - cell_len(text)) + text for text, width in pairs)


def closing(summary: Record) -> Iterator[str]:
    """State the answer, what of it is certified, and what to do next."""
    yield summary["verdict"]
    yield from aligned(
        tables.quantities(summary)[1:] if summary["quantities"] else tables.errors(summary)
    )
    for name in summary.get("couplings", ()):
        caption, matrix = tables.coupling(summary, name)
        yield from ("", f"  {caption}", *aligned(matrix))
    if summary["boundaries"]:
        yield ""
        yield from aligned(tables.boundaries(summary))
        yield f"  {verdict.ON_BOUNDARY_VALUES}"
    remarks = [*verdict.coverage(summary), *verdict.reservations(summary), *summary["advice"]]
    if count := len(summary["warnings"]):
        remarks.append(f"Read the {f'{count} warnings' if count > 1 else 'warning'} above.")
    if remarks:
        yield from ("", *remarks)


def aligned(table: tables.Table) -> Iterator[str]:
    """Return a table's rows, indented and in columns."""
    rows = [list(map(printable, row)) for row in table]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (text + " " * (w - cell_len(text)) for text, w in zip(row, widths, strict=True))
        yield f"  {'  '.join(cells)}".rstrip()
