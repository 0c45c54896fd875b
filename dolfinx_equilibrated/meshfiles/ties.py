"""Joins surfaces that a file ties together, where their meshes match."""

from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh
from dolfinx_equilibrated.meshfiles.rows import components
from dolfinx_equilibrated.meshfiles.sets import on_boundary

# Nodes match if they are closer than this fraction of the distance to the next node.
_MATCHING = 1e-3

#: A surface's nodes, and its facets if the file names them.
Surface = tuple[np.ndarray, list[Block]]


class Tie(NamedTuple):
    """Two surfaces that have the same values, and what a message calls the pair."""

    name: str
    first: Surface
    second: Surface


def apply_ties(file: FileMesh, ties: list[Tie]) -> np.ndarray:
    """The row that each node gets when the surfaces are joined. One must vanish into the other."""
    if not ties:
        return np.arange(len(file.points))
    pairs = np.concatenate([_pairs(file.points, tie) for tie in ties], axis=1)
    _, first, which = np.unique(
        components(len(file.points), *pairs), return_index=True, return_inverse=True
    )
    rows = first[which]
    joined = FileMesh(file.points, [b._replace(nodes=rows[b.nodes]) for b in file.blocks])
    for tie in ties:
        surfaces = [
            [
                block._replace(nodes=rows[block.nodes])
                for block in blocks
                if block.dim == file.dim - 1
            ]
            for _, blocks in (tie.first, tie.second)
        ]
        left = [on_boundary(joined, facets)[0] for facets in surfaces if facets]
        if all(any(len(block.nodes) for block in blocks) for blocks in left):
            raise ValueError(
                f"its {tie.name} joins surfaces whose meshes do not match. Merge the parts, keep "
                "the faces between them, and mesh that"
            )
    return rows


def _pairs(points: np.ndarray, tie: Tie) -> np.ndarray:
    """The nodes of the first surface that lie on one of the second, and those, in two rows."""
    from scipy.spatial import KDTree

    first = np.unique(tie.first[0])
    second = np.unique(tie.second[0])
    if len(second) < 2:
        return np.empty((2, 0), dtype=np.int64)
    distances, nearest = KDTree(points[second]).query(points[first], 2)
    found = distances[:, 0] <= _MATCHING * distances[:, 1]
    return np.array([first[found], second[nearest[found, 0]]])
