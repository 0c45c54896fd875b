"""Reads Netgen's .vol files, old and new, with the names of their regions and boundaries."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dolfinx_equilibrated.meshfiles import omissions, shapes
from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh, decoded_name, in_space
from dolfinx_equilibrated.meshfiles.sets import Sets, elements
from dolfinx_equilibrated.meshfiles.text import (
    Lines,
    integers,
    require_count,
    spaced_numbers,
    with_plain_line_ends,
)

_KEYWORD = re.compile(rb"(?m)^[ \t]*([A-Za-z]\w*)")
# What follows these is an archive: of the curved cells, or of the geometry that was meshed.
_END = re.compile(rb"(?m)^[ \t]*(curvedelements|endmesh)\b")
_NAMES = ("materials", "bcnames", "cd2names", "cd3names")  # By codimension.
_USED = re.compile(
    "dimension|points|pointelements|edgesegments(gi[23]?)?|surfaceelements(gi|uv)?|volumeelements"
    "|identifications|identificationtypes|" + "|".join(_NAMES)
)
_OTHERS = re.compile(
    r"mesh3d|geomtype|(face|edge)descriptors|face_colours|face_transparencies|singular_\w+"
    "|surf1"  # Old versions head the segments with a line that is no comment.
)
# By dimension and number of nodes: the shape, and the vertices between which the others lie.
_ELEMENTS = {
    (2, 3): (shapes.TRIANGLE, ""),
    (2, 6): (shapes.TRIANGLE, "12 02 01"),
    (2, 4): (shapes.QUADRILATERAL, ""),
    (2, 8): (shapes.QUADRILATERAL, "01 32 03 12"),
    (3, 4): (shapes.TETRAHEDRON, ""),
    (3, 10): (shapes.TETRAHEDRON, "01 02 03 12 13 23"),
    (3, 5): (shapes.PYRAMID, ""),
    (3, 13): (shapes.PYRAMID, "01 32 30 12 04 14 24 34"),
    (3, 6): (shapes.PRISM, ""),
    (3, 15): (shapes.PRISM, "01 02 12 03 14 25 34 35 45"),
    (3, 8): (shapes.HEXAHEDRON, ""),
    (3, 20): (shapes.HEXAHEDRON, "01 23 30 12 45 67 74 56 04 15 26 37"),
}
_PERIODIC = 2  # Among the types of identification.


def parse_netgen(content: bytes) -> FileMesh:
    """Read the content of a .vol file."""
    text = with_plain_line_ends(content)
    end = _END.search(text)
    sections = _sections(text[: end.start()] if end else text)
    if "points" not in sections:
        raise ValueError("it has no points: it is truncated, or not a Netgen mesh")
    # Only the oldest files lack the last word, and those have no geomtype.
    if end is None and "geomtype" in sections and "face_colours" not in sections:
        raise ValueError("it has no endmesh: it is truncated. Copy or save it again")
    dim = 2 if sections.get("dimension", b"").split() == [b"2"] else 3
    points = _lines(sections, "points")
    file = FileMesh(in_space(points.columns(3 if (points.counts > 2).any() else 2)), [])
    for name in sections:
        if "elements" in name or "segments" in name:
            file.blocks += _blocks(name, _lines(sections, name), dim)
    if end and end[1] == b"curvedelements":
        file.unread_curves = (
            "its cells were curved by Netgen's Curve(), which only Netgen can read. Call "
            "SecondOrder() in its place before saving, or keep just the vertices with flatten"
        )
    if sections.get("identifications", b"").split()[1:]:
        kinds = spaced_numbers(sections.get("identificationtypes", b""), "identificationtypes")
        if _PERIODIC in kinds.values[1:] or not len(kinds.values):
            omissions.warn_of_periodic_pairs("identifications")
    _add_names(file, sections, dim)
    return file


def _sections(text: bytes) -> dict[str, bytes]:
    text = re.sub(rb"(?m)^[ \t]*#.*", b"", text)
    # These names may stand at the start of a line, like keywords.
    text = re.sub(rb"(?m)^identificationnames\s+\d+[ \t]*\n.*", b"", text)
    _, *parts = _KEYWORD.split(text)
    sections: dict[str, bytes] = {}
    for name, body in zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True):
        if not (_USED.fullmatch(name) or _OTHERS.fullmatch(name)):
            raise omissions.unread("section", name)
        if name in sections:
            raise ValueError(f"it has several sections {name!r}. Save one mesh to a file")
        sections[name] = body
    return sections


def _lines(sections: dict[str, bytes], name: str) -> Lines:
    """The lines of a section, after the one with their count."""
    # Places on the geometry, which are not used, may be infinite or undefined.
    values, counts = spaced_numbers(re.sub(rb"(?<=\s)-?(nan|inf)", b"1e999", sections[name]), name)
    if not len(counts):
        raise ValueError(f"its section {name} is empty: it is truncated")
    require_count(len(counts) - 1, values[0], name)
    return Lines(values[counts[0] :], counts[1:])


def _blocks(name: str, lines: Lines, dim: int) -> Iterator[Block]:
    def table(*columns: int) -> np.ndarray:
        return integers(lines.columns(max(columns) + 1)[:, columns], name)

    if name == "pointelements":
        yield Block(shapes.linear(shapes.POINT), table(0) - 1, table(1)[:, 0])
    elif name == "edgesegmentsgi3":
        yield Block(shapes.linear(shapes.LINE), table(0, 1) - 1, table(6)[:, 0] + 1)
    elif name.startswith("edgesegments"):
        column = 8 if dim == 3 and name.endswith("gi2") else 0
        yield Block(shapes.linear(shapes.LINE), table(2, 3) - 1, table(column)[:, 0])
    else:
        own_dim, tag_column, count_column = (3, 0, 1) if name == "volumeelements" else (2, 1, 4)
        tags, counts = table(tag_column, count_column).T
        for count in np.unique(counts).tolist():
            if (own_dim, count) not in _ELEMENTS:
                raise shapes.unsupported(f"{name} with {count} nodes")
            shape, second_order = _ELEMENTS[own_dim, count]
            nodes = lines.columns(count_column + 1 + count)[counts == count, -count:]
            element = shapes.vtk_element(shape, count, second_order)
            yield Block(element, integers(nodes, name) - 1, tags[counts == count])


def _add_names(file: FileMesh, sections: dict[str, bytes], dim: int) -> None:
    """A name that several numbers share becomes a further group, which holds them all."""
    blocks = list(file.blocks)
    sets = Sets(file)
    for own_dim, section in zip(range(dim, -1, -1), _NAMES, strict=False):
        own = [block for block in blocks if block.dim == own_dim]
        used = {tag for block in own for tag in np.unique(block.tags).tolist()}
        numbers = defaultdict(list)
        for number, name in re.findall(
            rb"(?m)^ *(\d{1,9})[ \t]+(\S.*)", sections.get(section, b"")
        ):
            if int(number) in used:
                numbers[decoded_name(name.strip())].append(int(number))
        for name, tags in numbers.items():
            if len(tags) == 1:
                file.names[own_dim, tags[0]] = name
            else:
                sets.add(name, (elements(b, np.flatnonzero(np.isin(b.tags, tags))) for b in own))
