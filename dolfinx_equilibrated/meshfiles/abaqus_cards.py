"""Divides an Abaqus input file into cards: a keyword line, and the lines of data below it."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dolfinx_equilibrated.meshfiles.arrays import (
    decoded_name,
    require_bytes,
    without_byte_order_mark,
)

_MOST_FILES = 1000  # It also ends files that include each other.
_COMMENT = re.compile(rb"(?m)^[ \t]*\*\*.*\n?")
# A keyword line that ends in a comma goes on, unless numbers or another keyword follow.
_KEYWORD_LINE = re.compile(rb"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][^\n,]*=))*.*)\n?")
_OPTION = re.compile(rb',([^,=]+)(?:=\s*(?:"([^"]*)"|([^,]*)))?')
_WITH_NAMES = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")


class Card(NamedTuple):
    """A keyword and its options' names, in capitals without spaces, and its data as text."""

    keyword: str
    options: dict[str, str]
    data: str

    def fields(self) -> list[str]:
        """The entries of all its lines."""
        fields = (field.strip(' \t"') for field in self.data.replace("\n", ",").split(","))
        return [field for field in fields if field]


def read_cards(content: bytes, folder: Path) -> Iterator[Card]:
    """Yield the cards up to the first step of the analysis, with included files in their place."""
    parts = _KEYWORD_LINE.split(_with_includes(content, folder))
    for line, data in zip(parts[1::2], parts[2::2], strict=True):
        keyword = _capitals(line.partition(b",")[0])
        if keyword == "STEP":
            return
        # Titles and the like may be in any encoding.
        is_used = keyword in _WITH_NAMES or keyword.endswith("SECTION")
        decode = decoded_name if is_used else lambda text: text.decode(errors="replace")
        options = {
            _capitals(name): decode((in_quotes or plain).strip())
            for name, in_quotes, plain in _OPTION.findall(line)
        }
        if is_used and b"\0" in data:
            raise ValueError(f"its *{keyword} is not text: it is damaged")
        yield Card(keyword, options, decode(data.strip()))


def _capitals(word: bytes) -> str:
    return b"".join(word.split()).upper().decode(errors="replace")


def _with_includes(content: bytes, folder: Path) -> bytes:
    pending, pieces, size, count = [_plain(content)], [], len(content), 0
    while pending:
        text = pending.pop()
        found = re.search(
            rb"(?im)^[ \t]*\*(INCLUDE|NODE|ELEMENT)[ \t]*(,.*)?,\s*INPUT\s*=(.*)", text
        )
        if found is None:
            pieces.append(text)
            continue
        name, comma, options = found[3].partition(b",")
        heading = b"*" + found[1] + (found[2] or b"") + comma + options + b"\n"
        pieces += [text[: found.start()], b"" if found[1].upper() == b"INCLUDE" else heading]
        path = folder / decoded_name(name.strip(b' \t"')).replace("\\", "/")
        if not os.path.isfile(path):
            raise ValueError(
                f"it includes {str(path)[-200:]!r}, which is missing. Copy that file too"
            )
        if (count := count + 1) > _MOST_FILES:
            raise ValueError(f"it includes more than {_MOST_FILES} files, or includes itself")
        require_bytes(size := size + path.stat().st_size, "with the files that it includes, it")
        pending += [text[found.end() :], _plain(without_byte_order_mark(path.read_bytes()))]
    return b"".join(pieces)


def _plain(content: bytes) -> bytes:
    return _COMMENT.sub(b"", content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n")
