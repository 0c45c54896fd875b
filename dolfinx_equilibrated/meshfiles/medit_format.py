"""Reads Medit's meshes, as text or binary, whose elements' references number the groups."""

import re
from collections.abc import Iterator

import numpy as np

from dolfinx_equilibrated.meshfiles import omissions, shapes
from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh, in_space, require_bytes
from dolfinx_equilibrated.meshfiles.text import integers, spaced_numbers, with_plain_line_ends

# Each keyword's number in binary files, its shape, and the number of its nodes.
_ELEMENTS = {
    "Edges": (5, shapes.LINE, 2),
    "Triangles": (6, shapes.TRIANGLE, 3),
    "Quadrilaterals": (7, shapes.QUADRILATERAL, 4),
    "Tetrahedra": (8, shapes.TETRAHEDRON, 4),
    "Prisms": (9, shapes.PRISM, 6),
    "Hexahedra": (10, shapes.HEXAHEDRON, 8),
    "Pyramids": (49, shapes.PYRAMID, 5),
    "Edgesp2": (25, shapes.LINE, 3),
    "Trianglesp2": (24, shapes.TRIANGLE, 6),
    "Quadrilateralsq2": (27, shapes.QUADRILATERAL, 9),
    "Tetrahedrap2": (30, shapes.TETRAHEDRON, 10),
}
_SPELLINGS = {"Hexaedra": "Hexahedra", "Pentahedra": "Prisms", "Quadrangles": "Quadrilaterals"}
# Hints for remeshing, links to a geometry, and fields.
_OTHERS = re.compile(
    r"(?i)MeshVersionFormatted|Corners|Ridges|(Required|Normal|Tangent|SubDomain|Parallel)\w*"
    r"|\w+OnGeometric\w+|(D|I|HO)?SolAt\w+|AngleOfCornerBound|BoundingBox|Time|Iterations"
)
_WITH_TEXT = re.compile(rb'(?i)\b(Identifier|Geometry|MeshSupportOfVertices)\s+"[^"]*"')
_KEYWORD = re.compile(rb"(?<!\S)([A-Za-z]\w*)")
_CODES = {3: "Dimension", 4: "Vertices", 54: "End"}
_CODES |= {code: name for name, (code, _, _) in _ELEMENTS.items()}
_CODES |= dict.fromkeys(range(82, 86), "Periodic")
_OTHER_CODES = {*range(13, 24), 26, 28, 29, *range(40, 45), 50, *range(55, 80), 81}

#: A keyword, and the numbers after it.
Section = tuple[str, np.ndarray]


def is_binary_medit(content: bytes) -> bool:
    """Whether the content starts with a 1 and a version, in either order of bytes."""
    return bool(re.match(rb"\x01\0\0\0[\1-\4]\0\0\0|\0\0\0\x01\0\0\0[\1-\4]", content))


def parse_medit(content: bytes) -> FileMesh:
    """Read the content of a .mesh or .meshb file."""
    dim = 0
    points = None
    blocks = []
    for name, values in (_binary if is_binary_medit(content) else _text)(content):
        if name == "Dimension":
            dim = int(integers(values, name).sum())
        elif name == "Vertices":
            if points is not None:
                raise ValueError("it has several lists of Vertices. Save one mesh to a file")
            points = in_space(_rows(values, name, dim + 1)[:, :-1])
        elif name in _ELEMENTS:
            blocks.append(_block(name, values))
        elif name.startswith("Periodic"):
            omissions.warn_of_periodic_pairs(name)
    if points is None:
        raise ValueError("it has no Vertices: it is truncated, or holds only a solution")
    return FileMesh(points, blocks)


def _rows(values: np.ndarray, name: str, width: int) -> np.ndarray:
    require_bytes(8 * width * values[:1].sum(), f"its array of {name}")
    if width < 2 or not len(values) or values[0] * width != len(values) - 1:
        raise ValueError(f"its {name} are not as many as it announces: it is truncated or damaged")
    return values[1:].reshape(-1, width)


def _block(name: str, values: np.ndarray) -> Block:
    _, shape, count = _ELEMENTS[name]
    # gmsh lists elements of any order under the keywords of the first.
    if len(values) > 1 and values[0] > 1 and (len(values) - 1) % values[0] == 0:
        count = max(count, int((len(values) - 1) // values[0]) - 1)
    element = shapes.vtk_element(shape, count)
    if element.order > 2 or (element.order == 2 and shape.dim == 3 and not shape.is_simplex):
        raise shapes.unsupported(f"{shape.plural} with {count} nodes in Medit's format")
    rows = integers(_rows(values, name, count + 1), name)
    return Block(element, rows[:, :-1] - 1, rows[:, -1])


def _text(content: bytes) -> Iterator[Section]:
    text = re.sub(rb"#.*", b"", _WITH_TEXT.sub(b"", with_plain_line_ends(content)))
    _, *parts = _KEYWORD.split(text)
    for word, body in zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True):
        name = _SPELLINGS.get(word.capitalize(), word.capitalize())
        if name == "End":
            return
        if name in _CODES.values() or name.startswith("Periodic"):
            yield name, spaced_numbers(body, name).values
        elif not _OTHERS.fullmatch(name):
            raise omissions.unread("keyword", word)


def _binary(content: bytes) -> Iterator[Section]:
    order = "<" if content[0] else ">"
    version = max(content[4:8])
    word = np.dtype(f"{order}i4")
    real = np.dtype(f"{order}f{8 if version > 1 else 4}")
    address = np.dtype(f"{order}i{8 if version > 2 else 4}")
    whole = np.dtype(f"{order}i{8 if version > 3 else 4}")
    position = 8

    def take(kind: np.dtype, count: int = 1) -> np.ndarray:
        nonlocal position
        start = position
        position += kind.itemsize * count
        if not start <= position <= len(content):
            raise ValueError("it ends before its keyword End: it is truncated or damaged")
        return np.frombuffer(content, kind, count, start)

    dim = 3
    while (name := _CODES.get(code := int(take(word)[0]))) != "End":
        following = int(take(address)[0])
        if name == "Dimension":
            dim = 2 if (values := take(word))[0] == 2 else 3
            yield name, values
        elif name == "Vertices":
            count = take(whole)
            rows = take(np.dtype([("x", real, dim), ("reference", whole)]), int(count[0]))
            yield name, np.append(count, np.column_stack([rows["x"], rows["reference"]]))
        elif name in _ELEMENTS:
            count = take(whole)
            yield name, np.append(count, take(whole, int(count[0]) * (_ELEMENTS[name][2] + 1)))
        elif name or code in _OTHER_CODES:
            take(np.dtype(np.uint8), following - position)
            yield name or "", np.empty(0)
        else:
            raise omissions.unread("keyword", f"number {code}")
