"""A mesh as a file lists it: the arrays that every format's reader hands on, and their limits."""

import codecs
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.geometry.tags import UNTAGGED
from dolfinx_equilibrated.meshfiles.shapes import Element

#: The size of the largest mesh file, and of the largest array that one holds or refers to.
MAX_BYTES = 2**30
#: The most nodes that all elements together may list: as many 32-bit numbers as fill MAX_BYTES.
MAX_ENTRIES = MAX_BYTES // 4
#: The relative error of a coordinate that was computed, then written with 16 digits.
ROUNDING = 16 * np.finfo(np.float64).eps
#: A bend below this fraction of a cell's size, or a tilt below it, counts as straight.
STRAIGHT = 1e-9

_ENTITY_NAMES = ("point", "curve", "surface", "volume")


class Block(NamedTuple):
    """Elements of one kind, with a row of nodes each, and their group's number or `UNTAGGED`."""

    element: Element
    nodes: np.ndarray
    tags: np.ndarray

    @property
    def dim(self) -> int:
        """The elements' dimension."""
        return self.element.shape.dim

    @property
    def vertices(self) -> np.ndarray:
        """The nodes at each element's corners."""
        return self.nodes[:, : len(self.element.shape.vertices)]


def uniform_block(element: Element, nodes: np.ndarray, tag: int = UNTAGGED) -> Block:
    """A block whose elements are all in one group, or in none."""
    return Block(element, nodes, np.broadcast_to(np.int64(tag), len(nodes)))


@dataclass
class FileMesh:
    """What a mesh file holds. An element in several groups is listed once for each.

    Attributes:
        points: Three coordinates for each node.
        blocks: The elements of all dimensions, whose nodes are rows of `points`.
        names: The names of groups, by dimension and number.
        point_dims: If the file says so, the dimension of the part of the model that each node
            lies within: 0 at the model's corners, 1 on its curves, and so on.
        left_out: If the file says so, the model's regions that adjoin the mesh but have no cells:
            by number, the lowest and the highest corner of a box around each.
        unread_curves: If the file curves its cells in a way that is not read, the cause for which
            it is refused unless they are flattened.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    point_dims: np.ndarray | None = None
    left_out: dict[int, np.ndarray] | None = None
    unread_curves: str = ""

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def name(self, dim: int, number: int) -> str:
        """The group's name, or one such as 'surface 3' if it has none."""
        return self.names.get((dim, number)) or numbered(dim, number)

    def check_nodes(self) -> None:
        """Refuse too many elements, and nodes that are missing or have no position."""
        require_entries(sum(block.nodes.size for block in self.blocks))
        for nodes in (block.nodes for block in self.blocks if len(block.nodes)):
            if nodes.min() < 0 or nodes.max() >= len(self.points):
                raise ValueError("an element refers to a node that is not listed: it is damaged")
        # The bound keeps products of coordinates finite.
        if not np.abs(self.points).max(initial=0) < 1e75:
            raise ValueError("a node has a coordinate that is not finite, or huge: it is damaged")


def require_entries(count: float) -> None:
    """Refuse elements that list more nodes in all than the limit allows."""
    if count > MAX_ENTRIES:
        raise too_large(f"its elements list more than the limit of {MAX_ENTRIES:,} nodes")


def require_bytes(count: float, what: str) -> None:
    """Refuse a file or an array over the limit."""
    if count > MAX_BYTES:
        raise too_large(f"{what} is over the limit of {MAX_BYTES >> 30} GiB")


def too_large(cause: str) -> ValueError:
    """The error for a mesh past a limit on size."""
    return ValueError(
        f"{cause}. Start from a coarser mesh, or read it in parallel with dolfinx.io.XDMFFile"
    )


def numbered(dim: int, number: int) -> str:
    """A group's number, in gmsh's words."""
    return f"{_ENTITY_NAMES[dim]} {number}"


def in_space(points: np.ndarray) -> np.ndarray:
    """The points with three coordinates, in double precision."""
    if points.ndim != 2 or points.shape[1] not in (1, 2, 3):
        raise ValueError("it lists no nodes with one to three coordinates: it is damaged")
    with np.errstate(invalid="ignore", over="ignore"):  # `check_nodes` refuses such values.
        return np.pad(points.astype(np.float64), ((0, 0), (0, 3 - points.shape[1])))


def without_byte_order_mark(content: bytes) -> bytes:
    """The content in UTF-8 if a text editor has marked its encoding, and otherwise as it is."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", errors="replace").encode()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def decoded_name(name: bytes) -> str:
    """A group's name as text, without the padding of a field of fixed width."""
    name = name.partition(b"\0")[0]
    try:
        return name.decode()
    except UnicodeDecodeError:
        raise ValueError(f"the name {name[:80]!r} is not UTF-8. Save it as UTF-8") from None
