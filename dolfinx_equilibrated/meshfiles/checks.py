"""Checks that a file's cells are straight, not flat, and tile a domain."""

import logging
from itertools import combinations
from math import comb

import numpy as np

from dolfinx_equilibrated.meshfiles.arrays import Block, row_keys

logger = logging.getLogger(__name__)

# The relative error of a coordinate that was computed, then written with 16 digits.
_ROUNDING = 16 * np.finfo(np.float64).eps
# A bend below this fraction of a cell's size, or a tilt below it, counts as straight.
_STRAIGHT = 1e-9


def place(corners: np.ndarray) -> str:
    """Where an element is, for a message."""
    return "near (" + ", ".join(f"{value:.8g}" for value in corners.mean(axis=0)) + ")"


def require_planar(points: np.ndarray) -> None:
    """Refuse the nodes of triangles unless they all have the same z."""
    extent = np.ptp(points, axis=0)
    if extent[2] > _STRAIGHT * extent.max() + _ROUNDING * np.abs(points[:, 2]).max():
        raise ValueError(
            "its triangles do not lie in a plane z = constant, and surface meshes are not "
            "supported. Rotate a planar mesh into that plane. For a solid, mesh with `gmsh -3` "
            "and give it a Physical Volume, since gmsh saves only what is in a group"
        )


def require_tiling(points: np.ndarray, cells: np.ndarray) -> None:
    """Refuse degenerate cells, and neighbours that overlap."""
    tdim = points.shape[1]
    # With sorted vertices, the two cells at a facet list it alike.
    cells = np.sort(cells, axis=1)
    corners = points[cells]
    edges = corners[:, 1:] - corners[:, :1]
    size = np.abs(edges).max(axis=(1, 2))
    volume = np.linalg.det(edges / np.where(size > 0, size, 1)[:, None, None])
    flat = np.abs(volume) * size <= _ROUNDING * np.abs(corners).max(axis=(1, 2))
    if flat.any():
        raise ValueError(
            f"it has degenerate cells, with no {'area' if tdim == 2 else 'volume'}: "
            f"{flat.sum()} in all, one {place(corners[flat.argmax()])}. Mend or remesh it there"
        )
    facets = sub_entities(cells, tdim - 1)
    sides = (volume > 0)[:, None] ^ (np.arange(tdim + 1) % 2 == 0)
    keys = 2 * row_keys(facets) + sides.ravel()
    ordered = np.sort(keys)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        raise ValueError(
            f"its cells overlap {place(points[facets[np.argmax(keys == repeated[0])]])}: two lie "
            "on the same side of a facet. Look for a region meshed twice or a hole not cut out"
        )


def require_straight(points: np.ndarray, block: Block) -> None:
    """Refuse cells of higher order whose nodes leave their edges or faces."""
    tdim, order = block.dim, block.order
    corners = points[block.nodes[:, : tdim + 1]]
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    local = (points[block.nodes[:, tdim + 1 :]] - corners[:, :1]) @ inverse
    barycentric = np.concatenate([local, 1 - local.sum(axis=2, keepdims=True)], axis=2)
    noise = _ROUNDING * np.abs(corners).max(axis=(1, 2)) * np.abs(inverse).sum(axis=(1, 2))
    zeros = (np.abs(barycentric) <= (_STRAIGHT + noise)[:, None, None]).sum(axis=2)
    # Files list the nodes of edges, then of faces, then of the interior.
    dims = np.arange(1, tdim + 1)
    counts = [comb(tdim + 1, dim + 1) * comb(order - 1, dim) for dim in dims]
    curved = (zeros < np.repeat(tdim - dims, counts)).any(axis=1)
    if curved.any():
        raise ValueError(
            f"it has curved cells of order {order}, one {place(corners[curved.argmax()])}. Mesh "
            "it with order 1, or ask to flatten it (flatten=True), which changes the domain to "
            "the polygon or polyhedron through the same vertices"
        )


def warn_of_cracks(points: np.ndarray) -> None:
    """Warn of vertices in one place: they are meant in a slit, and a mistake anywhere else."""
    ordered = points[np.lexsort(points.T)]
    same = (ordered[1:] == ordered[:-1]).all(axis=1)
    if same.any():
        logger.warning(
            "The mesh has %d vertices that coincide with another, one %s. Nothing flows across "
            "such a crack. If it is not meant, join the parts (in gmsh: Coherence or fragment).",
            same.sum(),
            place(ordered[[same.argmax()]]),
        )


def warn_of_pieces(points: np.ndarray, cells: np.ndarray) -> None:
    """Warn of a mesh in several pieces, which is what shapes that were never joined give."""
    from scipy.sparse import coo_array, csgraph

    ends = np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel()
    graph = coo_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(len(points),) * 2)
    count, piece = csgraph.connected_components(graph, directed=False)
    if count > 1:
        logger.warning(
            "The mesh is in %d separate pieces, the smallest %s. Nothing flows between them, "
            "even if they touch or overlap. If that is not meant, join them (in gmsh: fragment).",
            count,
            place(points[piece == np.bincount(piece).argmin()]),
        )


def sub_entities(cells: np.ndarray, dim: int) -> np.ndarray:
    """The vertices of each cell's entities of one dimension, cell after cell."""
    return cells[:, list(combinations(range(cells.shape[1]), dim + 1))].reshape(-1, dim + 1)
