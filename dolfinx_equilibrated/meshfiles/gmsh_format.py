"""Reads gmsh's formats 2.2 and 4.1, as the gmsh manual's "MSH file format" describes them.

gmsh itself would run any script it is given, and needs graphics libraries. meshio keeps only
the first group of an element, and fails if only some elements have groups.
"""

import logging
import re
from collections.abc import Iterator
from math import comb

import numpy as np

from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh, like_records, not_simplices
from dolfinx_equilibrated.meshfiles.gmsh_sections import Format, Numbers, sections

logger = logging.getLogger(__name__)

# Element types by dimension, in rising order.
_TYPES = ((15,), (1, 8, 26, 27, 28), (2, 9, 21, 23, 25), (4, 11, 29, 30, 31))
_SIMPLICES = {
    code: (dim, order) for dim, codes in enumerate(_TYPES) for order, code in enumerate(codes, 1)
}
_OTHERS = {
    **dict.fromkeys((3, 10, 16, 36, 37, 38), "quadrilaterals"),
    **dict.fromkeys((5, 12, 17, 92, 93), "hexahedra"),
    **dict.fromkeys((6, 13, 18), "prisms"),
    **dict.fromkeys((7, 14, 19), "pyramids"),
}
_NAME = re.compile(rb'\s*([0-3])\s+(\d+)\s+"(.*)"\s*')


def parse_gmsh(content: bytes) -> FileMesh:
    """Read the content of a .msh file."""
    bodies = _mesh_sections(content)
    form = Format(bodies["MeshFormat"])
    nodes, elements = (Numbers(name, bodies[name], form) for name in ("Nodes", "Elements"))
    if form.version == "4.1":
        entities = bodies.get("Entities")
        groups = _entity_groups(Numbers("Entities", entities, form)) if entities else {}
        labels, points = _nodes_41(nodes)
        blocks = list(_elements_41(elements, groups))
    else:
        labels, points = nodes.records(("int", 1), ("float", 3), count=nodes.heading_count())
        blocks = list(_elements_22(elements))
    nodes.finish()
    elements.finish()
    names = _names(bodies.get("PhysicalNames", b""))
    if names and all(block.tags is None for block in blocks):
        logger.warning("No element is in a named group. Format 2.2 drops groups with SaveAll.")
    return FileMesh(points, _index_nodes(blocks, labels.ravel()), names)


def _mesh_sections(content: bytes) -> dict[str, bytes]:
    bodies: dict[str, bytes] = {}
    for name, body in sections(content):
        if name in ("Nodes", "Elements") and bodies.get(name, body) != body:
            raise ValueError(f"it has several ${name} sections. Save one mesh to a file")
        bodies[name] = body
    if "PartitionedEntities" in bodies:
        raise ValueError("it is partitioned. Save it unpartitioned: reading distributes it")
    if "ParametricNodes" in bodies:
        raise ValueError("it has $ParametricNodes. Save it in format 4.1")
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in bodies:
            raise ValueError(f"it has no ${name}: it is truncated, or was saved before meshing")
    return bodies


def _names(body: bytes) -> dict[tuple[int, int], str]:
    names = {}
    for line in filter(bytes.strip, body.strip().splitlines()[1:]):
        fields = _NAME.fullmatch(line)
        if fields is None:
            raise ValueError(f'its $PhysicalNames has {line[:80]!r}, not: dimension tag "name"')
        try:
            names[int(fields[1]), int(fields[2])] = fields[3].decode()
        except UnicodeDecodeError:
            raise ValueError(f"the name {fields[3]!r} is not UTF-8. Save it as UTF-8") from None
    return names


def _simplex(code: int) -> tuple[int, int, int]:
    """The dimension, order and number of nodes of an element type."""
    if code not in _SIMPLICES:
        raise not_simplices(_OTHERS.get(code, f"elements of gmsh's type {code}"))
    dim, order = _SIMPLICES[code]
    return dim, order, comb(dim + order, dim)


def _entity_groups(numbers: Numbers) -> dict[tuple[int, int], np.ndarray]:
    groups = {}
    for dim, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            entity = numbers.one("int")
            numbers.take("float", 6 if dim else 3)
            # A negative tag only says that the group holds the entity reversed.
            groups[dim, entity] = np.abs(numbers.take("int", numbers.one("size")))
            if dim:
                numbers.take("int", numbers.one("size"))
    numbers.finish()
    return groups


def _nodes_41(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    labels, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        dim, _, parametric = numbers.take("int", 3)
        count = numbers.one("size")
        labels.append(numbers.take("size", count))
        width = 3 + (int(np.clip(dim, 0, 3)) if parametric else 0)
        points.append(numbers.records(("float", width), count=count)[0][:, :3])
    return np.concatenate(labels), np.concatenate(points)


def _elements_41(numbers: Numbers, groups: dict[tuple[int, int], np.ndarray]) -> Iterator[Block]:
    num_blocks, remaining = numbers.take("size", 4)[:2].tolist()
    for _ in range(num_blocks):
        _, entity, code = numbers.take("int", 3).tolist()
        dim, order, num_nodes = _simplex(code)
        _, nodes = numbers.records(("size", 1), ("size", num_nodes), count=numbers.one("size"))
        remaining -= len(nodes)
        tags = groups.get((dim, entity), ())
        if not len(tags):
            yield Block(dim, order, nodes, None)
        for tag in tags:
            yield Block(dim, order, nodes, np.full(len(nodes), tag))
    if remaining:
        raise numbers.damaged()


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
        dim, order, num_nodes = _simplex(code)
        width = 1 + num_tags + num_nodes
        records = like_records(values, start + count * width, header)
        rows = records[:, start:].reshape(-1, width)
        values, remaining = values[records.size :], remaining - len(rows)
        nodes = rows[:, -num_nodes:]
        tags = np.abs(rows[:, 1]) if num_tags else np.zeros(len(rows), dtype=np.int64)
        if not tags.all():
            yield Block(dim, order, nodes[tags == 0], None)
        if tags.any():
            yield Block(dim, order, nodes[tags != 0], tags[tags != 0])
    if remaining or len(values):
        raise numbers.damaged()


def _index_nodes(blocks: list[Block], labels: np.ndarray) -> list[Block]:
    """Replace the labels of nodes, which may have gaps, by their rows; unknown ones by -1."""
    rows = np.argsort(labels)
    known = labels[rows]
    if np.any(known[1:] == known[:-1]):
        raise ValueError("two of its nodes have the same number: it is damaged")
    rows, known = np.append(rows, -1), np.append(known, np.iinfo(np.int64).max)

    def index(nodes: np.ndarray) -> np.ndarray:
        places = np.searchsorted(known, nodes)
        return np.where(known[places] == nodes, rows[places], -1)

    return [block._replace(nodes=index(block.nodes)) for block in blocks]
