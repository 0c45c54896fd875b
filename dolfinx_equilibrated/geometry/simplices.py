"""How to cut quadrilaterals and hexahedra into simplices, so that neighbours agree."""

from functools import cache

import basix
import numpy as np

_TIE = 1e-9  # Sums of cosines that differ by less are equal, but for round-off.


def cut(corners: np.ndarray) -> np.ndarray:
    """Each cell's simplices, as rows of its own vertex numbers.

    A cell is cut through its first vertex in the order of the coordinates, and so is each face of
    a hexahedron. That depends on neither the numbering nor the partition.

    Args:
        corners: Coordinates, indexed by cell, vertex and axis.
    """
    ranks = np.lexsort(corners.T[::-1], axis=0).argsort(axis=0).T
    if corners.shape[1] == 4:
        # An edge needs no cut, so the diagonal is free. Delaunay's avoids flat triangles.
        sums = _cosines(corners) @ np.array([1, -1, -1, 1])
        return _triangles(np.where(np.abs(sums) > _TIE, sums > 0, ranks.argmin(axis=1)))
    first = ranks.argmin(axis=1)
    faces, cells = _opposite_faces()[first], np.arange(len(first))[:, None, None]
    triangles = _triangles(ranks[cells, faces].argmin(axis=2)).reshape(-1, 3, 6)
    bases = np.take_along_axis(faces, triangles, axis=2).reshape(-1, 6, 3)
    return np.concatenate([np.broadcast_to(first[:, None, None], (len(first), 6, 1)), bases], 2)


def _triangles(first: np.ndarray) -> np.ndarray:
    """The halves of quadrilaterals, cut through a vertex. A vertex's bits are its coordinates."""
    return first[..., None, None] ^ np.array([[0, 1, 3], [0, 2, 3]])


def _cosines(corners: np.ndarray) -> np.ndarray:
    """The cosine of each quadrilateral's angle at each vertex."""
    along, across = (corners[:, np.arange(4) ^ bit] - corners for bit in (1, 2))
    lengths = np.linalg.norm(along, axis=2) * np.linalg.norm(across, axis=2)
    return (along * across).sum(axis=2) / np.maximum(lengths, np.finfo(float).tiny)


@cache
def _opposite_faces() -> np.ndarray:
    """For each vertex of a hexahedron, the vertices of the three faces that do not hold it."""
    faces = basix.topology(basix.CellType.hexahedron)[2]
    return np.array([[face for face in faces if vertex not in face] for vertex in range(8)])
