"""Reads gmsh's formats 2.2 and 4.1, as the gmsh manual's "MSH file format" describes them.

gmsh itself would run any script it is given, and needs graphics libraries. meshio keeps only
the first group of an element, and fails if only some elements have groups.
"""

import logging
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core.names import listed
from dolfinx_equilibrated.geometry.tags import UNTAGGED
from dolfinx_equilibrated.meshfiles import omissions, shapes
from dolfinx_equilibrated.meshfiles.arrays import (
    Block,
    FileMesh,
    decoded_name,
    require_entries,
    uniform_block,
)
from dolfinx_equilibrated.meshfiles.gmsh_sections import Format, Numbers, sections
from dolfinx_equilibrated.meshfiles.labels import Labels
from dolfinx_equilibrated.meshfiles.rows import like_records
from dolfinx_equilibrated.meshfiles.shapes import Element

logger = logging.getLogger(__name__)

# Each shape's element types, in rising order.
_COMPLETE = {
    shapes.POINT: (15,),
    shapes.LINE: (1, 8, 26, 27, 28),
    shapes.TRIANGLE: (2, 9, 21, 23, 25),
    shapes.QUADRILATERAL: (3, 10, 36, 37, 38),
    shapes.TETRAHEDRON: (4, 11, 29, 30, 31),
    shapes.HEXAHEDRON: (5, 12, 92, 93, 94),
    shapes.PRISM: (6, 13, 90, 91, 106),
    shapes.PYRAMID: (7, 14, 118, 119, 120),
}
_SERENDIPITY = {
    16: shapes.QUADRILATERAL,
    17: shapes.HEXAHEDRON,
    18: shapes.PRISM,
    19: shapes.PYRAMID,
}
_TYPES = {code: (shape, 2, False) for code, shape in _SERENDIPITY.items()} | {
    code: (shape, order, True)
    for shape, codes in _COMPLETE.items()
    for order, code in enumerate(codes, 1)
}
_NAME = re.compile(rb'\s*([0-3])\s+(-?\d{1,18})\s+"(.*)"[^"]*')
_USED = ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements", "Periodic")
_OTHERS = re.compile(
    r"Comments?|(Node|Element|ElementNode)Data|InterpolationScheme|Parametrizations"
)

#: The dimension and number of a group, or of a part of the model.
Key = tuple[int, int]


class _Entity(NamedTuple):
    """A point, curve, surface or volume of the model."""

    box: np.ndarray
    groups: np.ndarray
    boundary: list[int]


def parse_gmsh(content: bytes) -> FileMesh:
    """Read the content of a .msh file."""
    bodies = _mesh_sections(content)
    form = Format(bodies["MeshFormat"])
    nodes, elements = (Numbers(name, bodies[name], form) for name in ("Nodes", "Elements"))
    point_dims = left_out = None
    if form.version == "4.1":
        model = bodies.get("Entities")
        entities = _entities(Numbers("Entities", model, form)) if model else {}
        labels, points, point_dims = _nodes_41(nodes)
        blocks, meshed = _elements_41(elements, entities)
        left_out = _left_out(entities, meshed) if entities else None
    else:
        labels, points = nodes.records(("int", 1), ("float", 3), count=nodes.heading_count())
        blocks = list(_elements_22(elements))
    nodes.finish()
    elements.finish()
    blocks, names = _without_signs(blocks, _names(bodies.get("PhysicalNames", b"")))
    if names and all(np.all(block.tags == UNTAGGED) for block in blocks):
        logger.warning("No element is in a named group. Format 2.2 drops groups with SaveAll.")
    if bodies.get("Periodic", b"").strip(b"0\0 \t\r\n"):
        omissions.warn_of_periodic_pairs("$Periodic")
    known = Labels(labels.ravel(), points)
    blocks = [block._replace(nodes=known.find(block.nodes)) for block in blocks]
    return FileMesh(points, blocks, names, point_dims, left_out)


def _mesh_sections(content: bytes) -> dict[str, bytes]:
    bodies: dict[str, bytes] = {}
    for name, body in sections(content):
        if name in ("Nodes", "Elements") and bodies.get(name, body) != body:
            raise ValueError(f"it has several ${name} sections. Save one mesh to a file")
        if name == "PhysicalNames" and name in bodies:
            body = bodies[name] + b"\n".join(body.strip().splitlines()[1:]) + b"\n"
        bodies[name] = body
    if "PartitionedEntities" in bodies:
        raise ValueError("it is partitioned. Save it unpartitioned: reading distributes it")
    if "ParametricNodes" in bodies:
        raise ValueError("it has $ParametricNodes. Save it in format 4.1")
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in bodies:
            raise ValueError(f"it has no ${name}: it is truncated, or was saved before meshing")
    # The format itself defines any other section as a comment.
    if unknown := [f"${n}" for n in bodies if n not in _USED and not _OTHERS.fullmatch(n)]:
        logger.warning("Passing over %s in the mesh file, as gmsh does.", listed(unknown))
    return bodies


def _names(body: bytes) -> dict[Key, str]:
    names = {}
    for line in filter(bytes.strip, body.strip().splitlines()[1:]):
        fields = _NAME.fullmatch(line)
        if fields is None:
            raise ValueError(f'its $PhysicalNames has {line[:80]!r}, not: dimension tag "name"')
        names[int(fields[1]), int(fields[2])] = decoded_name(fields[3])
    return names


def _without_signs(
    blocks: list[Block], names: dict[Key, str]
) -> tuple[list[Block], dict[Key, str]]:
    """A minus sign says that a group holds an element reversed, unless it has its own name."""
    distinct = {
        (dim, tag) for (dim, tag), name in names.items() if names.get((dim, -tag), name) != name
    }
    kept = [[UNTAGGED, *(tag for d, tag in distinct if d == dim)] for dim in range(4)]

    def unsigned(block: Block) -> Block:
        if block.tags.min(initial=0) >= 0:
            return block
        is_kept = np.isin(block.tags, kept[block.dim])
        return block._replace(tags=np.where(is_kept, block.tags, np.abs(block.tags)))

    renamed = {key if key in distinct else (key[0], abs(key[1])): n for key, n in names.items()}
    return [unsigned(block) for block in blocks], renamed


def _element(code: int) -> Element:
    if code not in _TYPES:
        raise shapes.unsupported(f"elements of gmsh's type {code}")
    return shapes.gmsh_element(*_TYPES[code])


def _entities(numbers: Numbers) -> dict[Key, _Entity]:
    entities = {}
    for dim, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            number = numbers.one("int")
            box = numbers.take("float", 6 if dim else 3).reshape(-1, 3)
            groups = np.unique(numbers.take("int", numbers.one("size")))
            boundary = np.abs(numbers.take("int", numbers.one("size"))).tolist() if dim else []
            entities[dim, number] = _Entity(box, groups, boundary)
    numbers.finish()
    return entities


def _left_out(entities: dict[Key, _Entity], meshed: set[Key]) -> dict[int, np.ndarray]:
    """The regions with no cells that meet the mesh along a side that is in no group."""
    tdim = max((dim for dim, _ in meshed), default=0)
    regions = {number: entity for (dim, number), entity in entities.items() if dim == tdim}
    bare = {n for (dim, n), side in entities.items() if dim == tdim - 1 and not len(side.groups)}
    bare &= {side for n in regions if (tdim, n) in meshed for side in regions[n].boundary}
    return {
        number: _without_margin(region.box)
        for number, region in regions.items()
        if (tdim, number) not in meshed and not bare.isdisjoint(region.boundary)
    }


def _without_margin(box: np.ndarray) -> np.ndarray:
    """OpenCASCADE widens each box by 1e-7, which would clutter a message."""
    with np.errstate(all="ignore"):
        return box.round(6) if np.abs(box[1] - box[0]).max() > 1e-3 else box


def _nodes_41(numbers: Numbers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes' labels and positions, and the dimension of the entity that each is inside."""
    labels, points, dims = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))], [0]
    for _ in range(numbers.take("size", 4)[0]):
        dim, _, parametric = numbers.take("int", 3).tolist()
        if not 0 <= dim <= 3:
            raise numbers.damaged()
        count = numbers.one("size")
        labels.append(numbers.take("size", count))
        width = 3 + (dim if parametric else 0)
        points.append(numbers.records(("float", width), count=count)[0][:, :3])
        dims.append(dim)
    return np.concatenate(labels), np.concatenate(points), np.repeat(dims, list(map(len, labels)))


def _elements_41(numbers: Numbers, entities: dict[Key, _Entity]) -> tuple[list[Block], set[Key]]:
    """The elements, and the entities that have any."""
    num_blocks, remaining = numbers.take("size", 4)[:2].tolist()
    blocks, meshed, entries = [], set(), 0
    for _ in range(num_blocks):
        _, number, code = numbers.take("int", 3).tolist()
        element, count = _element(code), numbers.one("size")
        _, nodes = numbers.records(("size", 1), ("size", len(element.nodes)), count=count)
        remaining -= count
        if count:
            meshed.add(key := (element.shape.dim, number))
            groups = entities[key].groups.tolist() if key in entities else []
            require_entries(entries := entries + nodes.size * len(groups))
            blocks += [uniform_block(element, nodes, tag) for tag in groups or [UNTAGGED]]
    if remaining:
        raise numbers.damaged()
    return blocks, meshed


def _elements_22(numbers: Numbers) -> Iterator[Block]:
    remaining = numbers.heading_count()
    values = numbers.remaining_ints()
    while len(values) >= 3:
        if numbers.binary:
            code, count, num_tags = values[:3].tolist()
            start, header = 3, slice(0, 3)
        else:
            code, num_tags = values[1:3].tolist()
            count, start, header = 1, 2, slice(1, 3)
        if count < 1 or num_tags < 0:
            raise numbers.damaged()
        element = _element(code)
        width = 1 + num_tags + len(element.nodes)
        records = like_records(values, start + count * width, header)
        rows = records[:, start:].reshape(-1, width)
        values, remaining = values[records.size :], remaining - len(rows)
        tags = rows[:, 1] if num_tags else np.zeros(len(rows), dtype=np.int64)
        yield Block(element, rows[:, 1 + num_tags :], np.where(tags == 0, UNTAGGED, tags))
    if remaining or len(values):
        raise numbers.damaged()
