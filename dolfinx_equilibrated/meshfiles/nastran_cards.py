"""Divides the bulk data of a Nastran deck into cards, whose fields may be small, large or free."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dolfinx_equilibrated.meshfiles.omissions import unread
from dolfinx_equilibrated.meshfiles.text import Includes, with_plain_line_ends

logger = logging.getLogger(__name__)

_COMMENT = re.compile(rb"(?m)\$.*|^[ \t]*(?:#|//).*")
# A name in quotes may run over several lines.
_INCLUDE_OR_END = re.compile(
    rb"""(?im)^[ \t]*(?:(ENDDATA)|INCLUDE\b[ \t,]*(?:'([^']*)'|"([^"]*)"|(.*)))"""
)
_BEGIN = re.compile(rb"(?m)^[ \t]*BEGIN\b.*")
_RUNS_ON = re.compile(rb", *\n(?=-?\d)")  # Free fields need no marker after a comma.
_EXPONENT = re.compile(rb"(?<=[0-9.])(?=[+-])")
_SMALL = [slice(start, start + 8) for start in range(8, 72, 8)]
_LARGE = [slice(start, start + 16) for start in range(8, 72, 16)]
_NUMBER = re.compile(rb"[-0-9.]|\+\d*\.")
_MARKER = re.compile(rb"[+*]($|[^0-9.])")


class _Line(NamedTuple):
    """A line's first field, its data with a comma after each field, and its last field."""

    head: bytes
    data: bytes
    marker: bytes

    @property
    def continues(self) -> bool:
        return self.head[:1] in b"+*"


def read_cards(content: bytes, folder: Path) -> dict[str, bytes]:
    """The cards by name, as a line for each, with commas between the fields after the name."""
    lines = [_divided(line) for line in _bulk_data(content, folder).split(b"\n") if line.strip()]
    cards = defaultdict(list)
    name = b""
    for first, *others in _chains(lines):
        data = first.data
        for line in others:
            if not line.head.startswith(b"*"):  # Large fields may have filled half a line.
                data += b"," * (-data.count(b",") % len(_SMALL))
            data += line.data
        if not first.head.startswith(b"="):  # That repeats the card before.
            name = first.head.rstrip(b"* ")
        cards[name].append(b"=," if first.head.startswith(b"=") else data)
    # An exponent needs no letter: 1.5-3 is 0.0015.
    return {
        name.decode(errors="replace"): _EXPONENT.sub(b"E", b"\n".join(rows))
        for name, rows in cards.items()
    }


def _bulk_data(content: bytes, folder: Path) -> bytes:
    text, has_end = _with_includes(content, folder)
    text = _RUNS_ON.sub(b",", text.upper().expandtabs(8))
    sections = list(_BEGIN.finditer(text))
    for section in sections:
        if not re.fullmatch(rb"BEGIN\s*BULK|BEGIN\s*(BULK\s*)?SUPER\s*=?\s*0", section[0].strip()):
            raise unread("section", section[0].strip().decode(errors="replace"))
    if not sections and re.search(rb"(?m)^[ \t]*CEND\b", text):
        raise ValueError("it has no BEGIN BULK, after which a Nastran deck lists its mesh")
    if not has_end:
        if sections:
            raise ValueError("it has no ENDDATA, so it may be truncated. If it is whole, add that")
        logger.warning("The mesh file has no ENDDATA. Check that it is the whole model.")
    return _BEGIN.sub(b"", text[sections[0].start() :]) if sections else text


def _with_includes(content: bytes, folder: Path) -> tuple[bytes, bool]:
    """The text up to ENDDATA, without comments, and whether it has that card."""
    includes = Includes(len(content))
    pending = [(_COMMENT.sub(b"", with_plain_line_ends(content)), folder)]
    pieces = []
    while pending:
        text, own_folder = pending.pop()
        found = _INCLUDE_OR_END.search(text)
        pieces.append(text[: found.start()] if found else text)
        if found and found[1]:
            # Nastran stops here even in an included file, though its author may not know that.
            if any(re.search(rb"(?im)^(?!ENDDATA)[A-Z]", rest) for rest, _ in pending):
                logger.warning(
                    "An included file has an ENDDATA. As in Nastran, what follows is not read."
                )
            return b"\n".join(pieces), True
        if found:
            name = b"".join(
                map(bytes.strip, (found[2] or found[3] or found[4] or b"").split(b"\n"))
            )
            included, its_folder = includes.text(name, folder, own_folder)
            pending += [
                (text[found.end() :], own_folder),
                (_COMMENT.sub(b"", included), its_folder),
            ]
    return b"\n".join(pieces), False


def _divided(line: bytes) -> _Line:
    if b"," not in line[:10]:
        head = line[:8].strip()
        fields = [line[columns].strip() for columns in (_LARGE if b"*" in head else _SMALL)]
        return _Line(head, b",".join(fields) + b",", line[72:80].strip())
    head, *fields = map(bytes.strip, line.split(b","))
    width = len(_LARGE if b"*" in head else _SMALL)
    # Free fields may run on past the place of the marker, or have it early.
    while fields and not fields[-1]:
        fields.pop()
    is_last = len(fields) == width + 1 and not _NUMBER.match(fields[-1])
    marker = fields.pop() if is_last or (fields and _MARKER.match(fields[-1])) else b""
    fields += [b""] * (-len(fields) % width if fields else width)
    return _Line(head, b",".join(fields) + b",", marker)


def _chains(lines: list[_Line]) -> Iterator[list[_Line]]:
    """The lines of each card. One goes on from the line that has its marker, or else the last."""
    heads = Counter(line.head[1:] for line in lines if line.continues)
    markers = Counter(line.marker[1:] for line in lines if line.marker[1:])
    owners = {
        line.marker[1:]: number
        for number, line in enumerate(lines)
        if markers[line.marker[1:]] == heads[line.marker[1:]] == 1
    }
    following: dict[int, int] = {}
    for number, line in enumerate(lines):
        if line.continues:
            owner = owners.get(line.head[1:], number - 1)
            if owner < 0 or following.setdefault(owner, number) != number:
                raise ValueError(
                    f"its continuation {line.head.decode(errors='replace')!r} belongs to no card. "
                    "Put it below its card"
                )
    for number, line in enumerate(lines):
        if not line.continues:
            chain = [line]
            while number in following:
                number = following[number]
                chain.append(lines[number])
            yield chain
