"""The table `[tables]` of a problem file, and CSV files as loggers and spreadsheets save them."""

import csv
import re
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from dolfinx_equilibrated.core.names import listed, quoted, suggestion
from dolfinx_equilibrated.data.table import Table
from dolfinx_equilibrated.problemfiles.formulas import RESERVED
from dolfinx_equilibrated.problemfiles.keys import Entry, with_known_keys, within
from dolfinx_equilibrated.problemfiles.toml_text import decoded

MAX_BYTES = 2**27

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?", re.ASCII)
_OTHER_DATE = re.compile(r"\d+[./-]\d+[./-]\d+|\d+:\d\d", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}", re.ASCII)
_TRIAL_ROWS = 200


class _Row(NamedTuple):
    number: int
    cells: list[str]


def parse_tables(
    entry: Entry, locate: Callable[[str], Path]
) -> tuple[dict[str, Table], list[Path]]:
    """The functions by name, and the files that they were read from."""
    if not isinstance(entry, dict):
        raise ValueError("tables must be a table. Write [tables], and one a line below it.")
    tables = {}
    files = []
    for name, given in entry.items():
        with within(f"tables: {quoted(name)}"):
            if not name.isidentifier() or name.lower() in RESERVED:
                raise ValueError("Name it by letters, digits and _, and unlike a function.")
            if isinstance(given, list):
                tables[name] = _from_pairs(given)
                continue
            keys = ("file", "column")
            given = with_known_keys(given, keys) if isinstance(given, dict) else {"file": given}
            if not isinstance(given.get("file"), str):
                raise ValueError('Give rows, as in [[0, 53], [800, 27]], or a file "name.csv".')
            files.append(path := locate(given["file"]))
            with within(path.name):
                tables[name] = read_table(path, given.get("column"))
    return tables, files


def _from_pairs(rows: list[Entry]) -> Table:
    is_pair = (isinstance(row, list) and len(row) == 2 for row in rows)
    if not all(is_pair) or any(type(x) not in (int, float) for row in rows for x in row):
        raise ValueError("Give pairs of numbers, as in [[0, 53], [800, 27]].")
    return Table([row[0] for row in rows], [row[1] for row in rows])


def read_table(path: Path, column: Entry = None) -> Table:
    """The function of a file's first column that another gives, by default the second."""
    if not path.is_file():
        raise ValueError("There is no such file. Its path counts from the problem file's folder.")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"It is larger than the limit of {MAX_BYTES >> 20} MiB for tables.")
    lines = re.split(r"\r\n?|\n", decoded(path.read_bytes(), "latin-1"))
    separator = _separator(lines)
    rows = _rows(lines, separator)
    first = next(index for index, row in enumerate(rows) if _starts_data(row.cells))
    heads = rows[:first]
    rows = rows[first:]
    width = len(rows[0].cells)
    if heads and separator == "," and len(heads[-1].cells) in range(2, width):
        raise ValueError(
            f"Row {rows[0].number} has more cells than the header, as if its decimal commas were "
            "separators too. Save it with semicolons between the columns."
        )
    index = _column(heads, column, width)
    for row in rows:
        if any(row.cells[max([width, *(len(head.cells) for head in heads)]) :]):
            raise ValueError(f"Row {row.number} has more cells than the rows above it.")
    x = _seconds(rows) if _DATE.fullmatch(rows[0].cells[0]) else _numbers(rows, 0)
    for row, before, after in zip(rows[1:], x, x[1:], strict=False):
        if after <= before:
            raise ValueError(
                f"In row {row.number}, the first column does not rise. Sort the rows, and remove "
                "repeated ones. If the clocks changed there, give the dates their UTC offsets."
            )
    return Table(x, _numbers(rows, index))


def _rows(lines: Sequence[str], separator: str) -> list[_Row]:
    """Those that are neither empty nor comments."""
    if separator == " ":
        cells = [re.split(r"\s+(?!\d\d:\d\d)", line.strip()) for line in lines]
    else:
        try:
            cells = [next(csv.reader([line], delimiter=separator), []) for line in lines]
        except csv.Error as error:
            raise ValueError(f"It is no table of text ({error}). Save it as CSV.") from None
    rows = (_Row(n, [cell.strip() for cell in row]) for n, row in enumerate(cells, 1))
    return [row for row in rows if any(row.cells) and not row.cells[0].startswith("#")]


def _starts_data(cells: list[str]) -> bool:
    return len(cells) > 1 and bool(_DATE.fullmatch(cells[0]) or _is_number(cells[0]))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace("\u2212", "-")))


def _separator(lines: Sequence[str]) -> str:
    """The first that cuts a row of data out of the file's start. A comma may be a decimal one."""
    start = lines[:_TRIAL_ROWS]
    for separator in _SEPARATORS:
        rows = [row for row in _rows(start, separator) if _starts_data(row.cells)]
        is_decimal = separator == "," and any(" " in cell for row in rows for cell in row.cells[1:])
        if rows and not (is_decimal and any(_starts_data(r.cells) for r in _rows(start, " "))):
            return separator
    for number, line in enumerate(start, 1):
        if _OTHER_DATE.match(line.strip('" ')):
            raise ValueError(
                f"Row {number} starts with a date or a time that could be read in several ways. "
                "Write dates as 2024-01-31 13:00, or give seconds."
            )
    raise ValueError(
        f"None of its first {_TRIAL_ROWS} rows starts with a number or a date and has a second "
        f"column. Separate the columns by {', '.join(_SEPARATORS.values())}."
    )


def _column(heads: list[_Row], wanted: Entry, width: int) -> int:
    if wanted is None:
        return 1
    if type(wanted) is int and 2 <= wanted <= width:
        return wanted - 1
    if not isinstance(wanted, str):
        raise ValueError(f"column must be a name in the header, or a number from 2 to {width}.")
    for is_same in (str.__eq__, lambda a, b: a.lower() == b.lower()):
        found = {i for row in heads for i, cell in enumerate(row.cells) if is_same(cell, wanted)}
        if len(found) > 1:
            numbers = listed(str(index + 1) for index in sorted(found))
            raise ValueError(f"The columns {numbers} are all called {quoted(wanted)}. Give one.")
        if found:
            return found.pop()
    names = [cell for row in heads[-2:] for cell in row.cells[1:] if cell]
    raise ValueError(f"It has no column {quoted(wanted)}. {suggestion(wanted, names)}")


def _numbers(rows: list[_Row], index: int) -> list[float]:
    cells = [row.cells[index] if index < len(row.cells) else "" for row in rows]
    for row, cell in zip(rows, cells, strict=True):
        if not _is_number(cell):
            raise ValueError(
                f"In row {row.number}, column {index + 1} holds {quoted(cell)}, which is no "
                "number. Fill it in, or delete the row to interpolate across it."
            )
    commas = [(row, cell) for row, cell in zip(rows, cells, strict=True) if "," in cell]
    has_points = any("." in cell for cell in cells)
    if commas and (has_points or all(_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        row, cell = commas[0]
        raise ValueError(
            f"In row {row.number}, the comma of {quoted(cell)} may mark decimals or thousands. "
            "Save the numbers with decimal points, and with no mark for thousands."
        )
    return [float(cell.replace(",", ".").replace("\u2212", "-")) for cell in cells]


def _seconds(rows: list[_Row]) -> list[float]:
    """Counted from the first row's date."""
    dates = []
    seconds = []
    for row in rows:
        try:
            dates.append(datetime.fromisoformat(row.cells[0]))
            seconds.append((dates[-1] - dates[0]).total_seconds())
        except (TypeError, ValueError):
            raise ValueError(
                f"In row {row.number}, {quoted(row.cells[0])} is no date like the first row's. "
                "Write all as 2024-01-31 13:00, and either all or none with a UTC offset."
            ) from None
    return seconds
