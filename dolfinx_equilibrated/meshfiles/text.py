"""Numbers in text files, and the files that a text file includes."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.meshfiles.arrays import (
    decoded_name,
    require_bytes,
    without_byte_order_mark,
)
from dolfinx_equilibrated.meshfiles.rows import is_whole

_MOST_FILES = 1000  # It also ends files that include each other.
_NUMBER = re.compile(rb"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?")
_NUMERALS = b"0123456789+-.eEdD \t\n"
_FORTRAN = bytes.maketrans(b"dD", b"ee")
_BLANK = re.compile(rb"(?m)(?:^|(?<=,))[ \t]*(?=,)")
_TWO_IN_A_FIELD = re.compile(rb"[^,\s][ \t]+[^,\s]")


class Lines(NamedTuple):
    """The numbers in some text, and how many are on each line that has any. A blank is NaN."""

    values: np.ndarray
    counts: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        """The place in `values` of each line's first number."""
        return np.cumsum(self.counts) - self.counts

    def columns(self, count: int) -> np.ndarray:
        """The first numbers of each line, and NaN past its end."""
        table = np.full((len(self.counts), count), np.nan)
        starts = self.starts
        for column in range(count):
            has = self.counts > column
            table[has, column] = self.values[starts[has] + column]
        return table


def spaced_numbers(text: bytes, where: str) -> Lines:
    """Read numbers with spaces between them. A message calls the text `where`."""
    if text.translate(None, _NUMERALS):
        raise _no_number(text.split(), where)
    return _lines(text, where)


def comma_numbers(text: bytes, where: str) -> Lines:
    """Read numbers with commas between them, where a field may be blank."""
    if text.translate(None, _NUMERALS + b",") or _TWO_IN_A_FIELD.search(text):
        raise _no_number(re.split(rb"[,\n]", text), where)
    return _lines(_BLANK.sub(b"nan", text).replace(b",", b" "), where)


def _lines(text: bytes, where: str) -> Lines:
    codes = np.frombuffer(b"\n" + text + b"\n", dtype=np.uint8)
    is_space = codes <= ord(" ")
    starts = np.flatnonzero(is_space[:-1] & ~is_space[1:])
    counts = np.diff(np.searchsorted(starts, np.flatnonzero(codes == ord("\n"))))
    try:
        values = np.fromstring(text.translate(_FORTRAN).strip(), sep=" ")
    except ValueError:
        values = np.empty(0)
    if len(values) != len(starts):
        raise _no_number(text.replace(b"nan", b"").split(), where)
    return Lines(values, counts[counts > 0])


def _no_number(fields: list[bytes], where: str) -> ValueError:
    words = filter(None, map(bytes.strip, fields))
    word = next((word for word in words if not _NUMBER.fullmatch(word)), b"\0")
    if b"\0" in word:
        return ValueError(f"its {where} is not text: it is damaged")
    return ValueError(
        f"its {where} has {quoted(word.decode(errors='replace'))} where a number belongs. Write "
        "the number out"
    )


def integers(values: np.ndarray, where: str) -> np.ndarray:
    """The values, which must be there and be whole."""
    if np.isnan(values).any():
        raise ValueError(f"a line of its {where} lacks a number: it is truncated or damaged")
    if not is_whole(values):
        raise ValueError(f"its {where} has a fraction where a whole number belongs: it is damaged")
    return values.astype(np.int64)


def require_count(found: int, announced: float, where: str) -> None:
    """Refuse a list that has not the length that its file gives."""
    if found != announced:
        raise ValueError(
            f"its {where} announces {announced:.0f} lines, but has {found}: it is truncated or "
            "damaged"
        )


def with_plain_line_ends(content: bytes) -> bytes:
    """The text with line feeds alone, and without the mark that ends a file in DOS."""
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a")


class Includes:
    """Finds the files that one file names, and holds them together within the limit on size."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._count = 0

    def find(self, name: str, *folders: Path) -> Path:
        """The file of this name in the first of the folders that has one."""
        name = name.replace("\\", "/")
        path = next(filter(None, (_in_any_case(folder / name) for folder in folders)), None)
        if path is None:
            shown = str(folders[0] / name)[-200:]
            raise ValueError(f"it includes {shown!r}, which is missing. Copy that file too")
        self._count += 1
        if self._count > _MOST_FILES:
            raise ValueError(f"it includes more than {_MOST_FILES} files, or includes itself")
        self._size += path.stat().st_size
        require_bytes(self._size, "with the files that it includes, it")
        return path

    def text(self, name: bytes, *folders: Path) -> tuple[bytes, Path]:
        """The text of an included file, and its folder."""
        path = self.find(decoded_name(name), *folders)
        return with_plain_line_ends(without_byte_order_mark(path.read_bytes())), path.parent


def _in_any_case(path: Path) -> Path | None:
    """A file from Windows may spell another's name in any letter case."""
    if os.path.isfile(path):
        return path
    names = os.listdir(path.parent) if os.path.isdir(path.parent) else []
    alike = [path.parent / name for name in names if name.casefold() == path.name.casefold()]
    return alike[0] if len(alike) == 1 and alike[0].is_file() else None
