"""Splits quadrilaterals, hexahedra, prisms and pyramids into simplices that fit together.

A solid becomes the cone from its first vertex over the faces that do not touch it, and each face is
cut through its own first vertex, so that neighbours agree (Dompierre, Labbé, Vallet and Camarero,
"How to subdivide pyramids, prisms and hexahedra into tetrahedra", 1999). Vertices are ordered by
their coordinates, so that the result does not depend on how a file numbers them.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.meshfiles.arrays import Block, require_entries
from dolfinx_equilibrated.meshfiles.rows import distinct_rows
from dolfinx_equilibrated.meshfiles.shapes import QUADRILATERAL, Shape

# The two triangles of a quadrilateral that is cut through its vertex 0.
_HALVES = np.array([[0, 1, 2], [0, 2, 3]])
# A diagonal must be better by this factor to be preferred, so that round-off decides nothing.
_CLEARLY_BETTER = 1.001
# A tetrahedron with less of its parent's volume is a sliver, which a cut from the centre avoids.
_SLIVER = 1e-3


class Simplices(NamedTuple):
    """The simplices that a block's elements become.

    Attributes:
        parents: The element that each is part of.
        corners: Its vertices, by their numbers in that element. The number after the last vertex
            stands for the element's centre.
        vertices: Its vertices, as rows of the points.
    """

    parents: np.ndarray
    corners: np.ndarray
    vertices: np.ndarray


def split(points: np.ndarray, block: Block) -> tuple[np.ndarray, Simplices]:
    """Return the points, with any centres that were needed at their end, and the simplices."""
    shape, vertices = block.element.shape, block.vertices
    if shape.is_simplex:
        corners = np.broadcast_to(np.arange(shape.dim + 1), vertices.shape)
        return points, Simplices(np.arange(len(vertices)), corners, vertices)
    require_entries(len(vertices) * (shape.dim + 1) * len(shape.faces or _HALVES))
    x, ranks = points[vertices], _ranks(points, vertices)
    if shape is QUADRILATERAL:
        start = ranks.argmin(axis=1)
        if points.shape[1] == 2:
            start = _better_diagonal(x, start)
        parents = np.repeat(np.arange(len(vertices)), 2)
        corners = ((start[:, None, None] + _HALVES) % 4).reshape(-1, 3)
    else:
        x = np.concatenate([x, x.mean(axis=1, keepdims=True)], axis=1)
        parents, corners = _cones(shape, ranks, ranks.argmin(axis=1), vertices)
        if (centred := _is_folded(x, parents, corners)).any():
            apex = np.where(centred, len(shape.vertices), ranks.argmin(axis=1))
            parents, corners = _cones(shape, ranks, apex, vertices)
            # An element that is listed for several groups has one centre.
            first, which = distinct_rows(np.sort(vertices[centred], axis=1))
            vertices = np.pad(vertices, ((0, 0), (0, 1)))
            vertices[centred, -1] = len(points) + which
            points = np.concatenate([points, x[centred, -1][first]])
    simplices = vertices[parents[:, None], corners]
    keep = _is_proper(simplices)
    return points, Simplices(parents[keep], corners[keep], simplices[keep])


def _ranks(points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    used, inverse = np.unique(vertices, return_inverse=True)
    return np.argsort(np.lexsort(points[used].T))[inverse].reshape(vertices.shape)


def _is_proper(simplices: np.ndarray) -> np.ndarray:
    """Files may write a prism as a hexahedron with repeated vertices, which leaves empty parts."""
    return np.diff(np.sort(simplices, axis=1), axis=1).all(axis=1)


def _better_diagonal(x: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Cut plane quadrilaterals through `start`, unless the other diagonal gives better shapes."""
    forward = np.roll(x, -1, axis=1) - x
    backward = np.roll(x, 1, axis=1) - x
    areas = forward[..., 0] * backward[..., 1] - forward[..., 1] * backward[..., 0]
    areas *= np.sign(areas.sum(axis=1, keepdims=True))
    # The triangle at each vertex: its area over its squared sides is negative at a reflex angle.
    squares = (forward**2 + backward**2 + (forward - backward) ** 2).sum(axis=2)
    quality = areas / np.where(squares > 0, squares, 1)
    worst = np.minimum(quality[:, :2], quality[:, 2:])
    rows = np.arange(len(x))
    return start + (worst[rows, start % 2] > _CLEARLY_BETTER * worst[rows, 1 - start % 2].clip(0))


def _cones(
    shape: Shape, ranks: np.ndarray, apex: np.ndarray, vertices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The parents and corners of the tetrahedra from each element's apex to its far faces."""
    of_faces, cones = [], []
    for face in map(np.array, shape.faces):
        far = np.flatnonzero(~np.isin(apex, face))
        start = ranks[far][:, face].argmin(axis=1)
        for half in _HALVES[: len(face) - 2]:
            of_faces.append(far)
            cones.append(np.column_stack([apex[far], face[(start[:, None] + half) % len(face)]]))
    parents, corners = np.concatenate(of_faces), np.concatenate(cones)
    keep = _is_proper(
        np.pad(vertices, ((0, 0), (0, 1)), constant_values=-1)[parents[:, None], corners]
    )
    return parents[keep], corners[keep]


def _is_folded(x: np.ndarray, parents: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Whether any tetrahedron of each element is turned over, or nearly so."""
    tetrahedra = x[parents[:, None], corners]
    volumes = np.linalg.det(tetrahedra[:, 1:] - tetrahedra[:, :1])
    whole = np.bincount(parents, volumes, len(x))[parents]
    return np.bincount(parents, volumes * np.sign(whole) <= _SLIVER * np.abs(whole), len(x)) > 0
