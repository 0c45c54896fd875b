"""A mesh as a file lists it: the arrays that every format's reader hands on."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

MAX_BYTES = 2**30
"""The size of the largest mesh file, and of the largest array that an XDMF file refers to."""

_ENTITY_NAMES = ("point", "curve", "surface", "volume")


class Block(NamedTuple):
    """Simplices of one dimension and order, with a row of nodes each, vertices first."""

    dim: int
    order: int
    nodes: np.ndarray
    tags: np.ndarray | None


@dataclass
class FileMesh:
    """Points, blocks that index them, and the names of groups by dimension and tag.

    An element in several groups is listed once for each.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)

    def name(self, dim: int, tag: int) -> str:
        """The group's name, or one such as 'surface 3' if it has none."""
        return self.names.get((dim, tag)) or numbered(dim, tag)


def numbered(dim: int, tag: int) -> str:
    """A group's number, in gmsh's words."""
    return f"{_ENTITY_NAMES[dim]} {tag}"


def not_simplices(what: str) -> ValueError:
    """The error for a file with other cells."""
    return ValueError(
        f"it has {what}, but the cells must be all triangles or all tetrahedra, with no other "
        "cell types mixed in. In gmsh, mesh again without Recombine"
    )


def like_records(values: np.ndarray, width: int, header: slice) -> np.ndarray:
    """The leading records of `values`, one a row, that have the first one's width and header."""
    if not 0 < width <= len(values):
        raise ValueError("its list of elements ends early: it is truncated or damaged")
    rows = values[: len(values) // width * width].reshape(-1, width)
    # Looking ahead in growing steps keeps the work linear when runs are short.
    count = 1
    while count < len(rows):
        differs = (rows[count : 8 * count, header] != rows[0, header]).any(axis=1)
        if differs.any():
            return rows[: count + differs.argmax()]
        count *= 8
    return rows


def is_whole(values: np.ndarray) -> bool:
    """Whether all the values are integers that a float holds exactly."""
    return bool(np.all((values == np.round(values)) & (np.abs(values) <= 2.0**53)))


def row_keys(rows: np.ndarray) -> np.ndarray:
    """One integer below 2⁶² for each row of indices, the same only for equal rows."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base > 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys
