"""Reads SU2's meshes, whose markers name the boundaries and whose zones number the regions."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dolfinx_equilibrated.core.names import listed, quoted
from dolfinx_equilibrated.meshfiles import omissions, shapes
from dolfinx_equilibrated.meshfiles.arrays import (
    Block,
    FileMesh,
    decoded_name,
    in_space,
    uniform_block,
)
from dolfinx_equilibrated.meshfiles.text import (
    Lines,
    integers,
    require_count,
    spaced_numbers,
    with_plain_line_ends,
)

logger = logging.getLogger(__name__)

_KEYWORD = re.compile(rb"(?m)^[ \t]*([A-Za-z]\w*)[ \t]*=(.*)")
# Boxes for changing a design, and the direction of the flow.
_OTHERS = re.compile(r"FFD_\w+|BSPLINE_ORDER_[IJK]|AO[AS]_OFFSET|NPERIODIC|PERIODIC_INDEX")


@dataclass
class _Zone:
    """The text under each of a zone's keywords, after the keyword's value, and its markers."""

    parts: dict[str, tuple[bytes, bytes]] = field(default_factory=dict)
    markers: list[tuple[str, list[Block]]] = field(default_factory=list)

    def count(self, keyword: str) -> int:
        if keyword not in self.parts:
            raise ValueError(f"it has no {keyword}: it is truncated, or not an SU2 mesh")
        return _count(self.parts[keyword][0], keyword)

    def lines(self, keyword: str) -> Lines:
        return _lines(self.count(keyword), self.parts[keyword][1], keyword)


def parse_su2(content: bytes) -> FileMesh:
    """Read the content of a .su2 file."""
    zones = _zones(re.sub(rb"%.*", b"", with_plain_line_ends(content)))
    file = FileMesh(np.empty((0, 3)), [])
    names = list(dict.fromkeys(name for zone in zones for name, _ in zone.markers))
    numbers = _marker_numbers(names)
    dim = 0
    for number, zone in enumerate(zones, int(len(zones) > 1)):
        # Zones after the first may leave the dimension out.
        dim = zone.count("NDIME") if "NDIME" in zone.parts or not dim else dim
        points = in_space(zone.lines("NPOIN").columns(min(max(dim, 0), 4)))
        if np.isnan(points).any():
            raise ValueError("a line of its NPOIN lacks a coordinate: it is truncated or damaged")
        if zone.count("NMARK") != len(zone.markers):
            raise ValueError("it has not as many markers as NMARK says: it is truncated or damaged")
        groups = [(number, list(_blocks(zone.lines("NELEM"), "NELEM")))]
        groups += [(numbers[name], blocks) for name, blocks in zone.markers]
        own = [uniform_block(b.element, b.nodes, tag) for tag, blocks in groups for b in blocks]
        FileMesh(points, own).check_nodes()
        file.blocks += [block._replace(nodes=block.nodes + len(file.points)) for block in own]
        file.points = np.concatenate([file.points, points])
        file.names |= {(dim - 1, numbers[n]): n for n, _ in zone.markers if n != str(numbers[n])}
        if len(zones) > 1:
            file.names[dim, number] = f"zone {number}"
    if len(zones) > 1:
        logger.warning(
            "The mesh has the zones %s. They share no nodes, so nothing flows between them.",
            listed(f"zone {number}" for number in range(1, len(zones) + 1)),
        )
    return file


def _zones(text: bytes) -> list[_Zone]:
    before, *parts = _KEYWORD.split(text)
    if before.strip():
        raise omissions.unread("line", before.strip().partition(b"\n")[0].decode(errors="replace"))
    zones = [_Zone()]
    announced = 1
    for word, value, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        keyword = word.decode().upper()
        zone = zones[-1]
        if keyword in ("NZONE", "IZONE", "NDIME", "NMARK", "MARKER_TAG") and body.strip():
            raise ValueError(f"it has stray lines below {keyword}: it is damaged")
        if keyword == "NZONE":
            announced = _count(value, keyword)
        elif keyword == "IZONE":
            zones += [_Zone()] if "NPOIN" in zone.parts else []
        elif keyword in ("NDIME", "NELEM", "NPOIN", "NMARK", "MARKER_TAG"):
            if keyword in zone.parts:
                raise ValueError(f"it repeats {keyword} in one zone. Start each zone with IZONE")
            zone.parts[keyword] = value, body
        elif keyword == "MARKER_ELEMS" and "MARKER_TAG" in zone.parts:
            name = decoded_name(zone.parts.pop("MARKER_TAG")[0].strip())
            where = f"marker {quoted(name)}"
            lines = _lines(_count(value, keyword), body, where)
            zone.markers.append((name, list(_blocks(lines, where))))
        elif not _OTHERS.fullmatch(keyword):
            raise omissions.unread("keyword", keyword)
        elif keyword == "NPERIODIC" and _count(value, keyword) > 1:  # The first is the identity.
            omissions.warn_of_periodic_pairs(keyword)
    if len(zones) < announced:
        raise ValueError(f"it announces {announced} zones, but has {len(zones)}: it is truncated")
    return zones


def _marker_numbers(names: list[str]) -> dict[str, int]:
    """A marker that is named by a number has that one, and any other has the next."""
    given = {name: int(name) for name in names if re.fullmatch("0|[1-9][0-9]{0,8}", name)}
    taken = set(given.values())
    free = (number for number in range(1, len(names) + 1) if number not in taken)
    return {name: given[name] if name in given else next(free) for name in names}


def _count(value: bytes, keyword: str) -> int:
    return int(integers(spaced_numbers(value + b" 0", keyword).values[:1], keyword)[0])


def _lines(count: int, body: bytes, where: str) -> Lines:
    lines = spaced_numbers(body, where)
    require_count(len(lines.counts), count, where)
    return lines


def _blocks(lines: Lines, where: str) -> Iterator[Block]:
    """A line has VTK's number for an element's type, its nodes, and perhaps its own number."""
    codes = integers(lines.columns(1)[:, 0], where)
    for code in np.unique(codes).tolist():
        if code not in shapes.VTK_LINEAR:
            raise shapes.unsupported(f"elements of SU2's type {code}")
        shape = shapes.VTK_LINEAR[code]
        nodes = lines.columns(1 + len(shape.vertices))[codes == code, 1:]
        yield uniform_block(shapes.linear(shape), integers(nodes, where))
