"""Divides an Abaqus input file into cards: a keyword line, and the lines of data below it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dolfinx_equilibrated.meshfiles.arrays import decoded_name
from dolfinx_equilibrated.meshfiles.text import (
    Includes,
    Lines,
    comma_numbers,
    with_plain_line_ends,
)

_COMMENT = re.compile(rb"(?m)^[ \t]*\*\*.*\n?")
# A keyword line that ends in a comma goes on, unless numbers or another keyword follow.
_MORE_OPTIONS = rb"[ \t]*(?:[A-Z][^\n,]*=|(?:GENERATE|INTERNAL)\s*[,\n])"
_KEYWORD_LINE = re.compile(rb"(?mi)^[ \t]*\*((?:.*,[ \t]*\n(?=%b))*.*)\n?" % _MORE_OPTIONS)
_OPTION = re.compile(rb',([^,=]+)(?:=\s*(?:"([^"]*)"|([^,]*)))?')
_FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n"])+')


class Card(NamedTuple):
    """A keyword and its options' names, in capitals without spaces, and its data."""

    keyword: str
    options: dict[str, bytes]
    data: bytes

    def option(self, name: str, default: str = "") -> str:
        """An option's value. Only what is used must be UTF-8: titles may be in any encoding."""
        return decoded_name(self.options[name]) if name in self.options else default

    def numbers(self) -> Lines:
        """Its data, if those are all numbers."""
        return comma_numbers(self.data, f"*{self.keyword}")

    def lines(self) -> list[list[str]]:
        """The entries of each of its lines, which may be names."""
        if b"\0" in self.data:
            raise ValueError(f"its *{self.keyword} is not text: it is damaged")
        lines = map(_FIELD.findall, decoded_name(self.data).splitlines())
        fields = ([f.replace('"', "").strip() for f in line if f.strip()] for line in lines)
        return list(filter(None, fields))


def read_cards(content: bytes, folder: Path) -> Iterator[Card]:
    """Yield the cards, with included files in their place."""
    includes = Includes(len(content))
    pending = [(_pieces(with_plain_line_ends(content)), folder)]
    card = Card("HEADING", {}, b"")  # Text before the first keyword is no data.
    data: list[bytes] = []
    while pending:
        pieces, own_folder = pending[-1]
        line, below = next(pieces, (None, b""))
        if line is None:
            pending.pop()
            continue
        keyword = _capitals(line.partition(b",")[0])
        options = {
            _capitals(name): (in_quotes or plain).strip()
            for name, in_quotes, plain in _OPTION.findall(line)
            if name.strip()
        }
        if line and keyword != "INCLUDE":
            yield card._replace(data=b"\n".join(data).strip())
            card = Card(keyword, options, b"")
            data = []
        if keyword == "INCLUDE" or (keyword in ("NODE", "ELEMENT") and "INPUT" in options):
            text, its_folder = includes.text(options.pop("INPUT", b""), folder, own_folder)
            pending += [(iter([(b"", below)]), own_folder), (_pieces(text), its_folder)]
        else:
            data.append(below)
    yield card._replace(data=b"\n".join(data).strip())


def _pieces(text: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each keyword line and the text below it. The text at the top has an empty one."""
    parts = [b"", *_KEYWORD_LINE.split(_COMMENT.sub(b"", text + b"\n"))]
    return zip(parts[::2], parts[1::2], strict=True)


def _capitals(word: bytes) -> str:
    return b"".join(word.split()).upper().decode(errors="replace")
