"""Finds seams: places where the boundary lies against itself, so that nothing flows across.

Parts whose vertices were never merged meet in a seam, and so do cells at a hanging vertex. Either
way, the centre of one boundary facet lies on another that faces it. Only the boundary is searched.
"""

import logging
from collections.abc import Sequence
from weakref import WeakSet

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import Route, total
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.places import coordinates

logger = logging.getLogger(__name__)

# Facets touch if they are closer than this fraction of their cells' least height. That allows for
# coordinates with six digits, and keeps apart the two faces of a thin layer.
_TOUCHING = 1e-3
# How many of the facets with the nearest centres may be the one that a centre lies on.
_CANDIDATES = 3
# Facets face each other if their normals are opposite to within this angle, in radians.
_FACING = 0.05
_LIKE_SIZE = 8  # A ratio.

_accepted: WeakSet[Mesh] = WeakSet()


def accept_seams(mesh: Mesh) -> None:
    """Say that any seams of this mesh are meant or have been reported. All ranks must call it."""
    _accepted.add(mesh)


def check_seams(
    geometry: Geometry, markers: np.ndarray | None = None, named: Sequence[int] = ()
) -> None:
    """Warn on the first rank of a mesh's seams, unless they were accepted, as they then are.

    Collective. A seam with a tag of its own, on which a condition is set, is a crack that is meant.

    Args:
        geometry: The mesh.
        markers: The tag of each local facet.
        named: The tags on which conditions are set.
    """
    comm, exterior, dim = geometry.comm, geometry.exterior, geometry.dim
    if comm.allreduce(geometry.mesh in _accepted, op=MPI.LAND):
        return
    accept_seams(geometry.mesh)
    # Facet i faces vertex i.
    vertices = np.column_stack([simplex.entities(dim, dim - 1)[exterior.local], exterior.local])
    corners = np.take_along_axis(geometry.corners(exterior.cells).T, vertices[..., None], axis=1)
    facets = _Boundary(np.concatenate([corners, _from_neighbours(comm, corners)]))
    first, second = facets.touching()
    first, second = first[first < len(corners)], second[first < len(corners)]
    if markers is not None and named:
        tags = markers[exterior.pick(geometry.facets)]
        is_elsewhere = total(comm, np.isin(named, np.delete(tags, first))) > 0
        is_meant = np.isin(tags[first], np.compress(~is_elsewhere, named))
        first, second = first[~is_meant], second[~is_meant]
    apart = np.linalg.norm(facets.centres[first] - facets.centres[second], axis=1)
    matched = apart <= _TOUCHING * facets.heights[first]
    _warn(comm, facets.centres[first[matched]], "cells do not share their vertices")
    hanging = np.setdiff1d(first, first[matched])
    _warn(comm, facets.centres[hanging], "vertices hang on the side of another cell")


def _warn(comm: MPI.Comm, centres: np.ndarray, cause: str) -> None:
    places = comm.reduce(centres[np.lexsort(centres.T)[:1]].tolist())
    if places:
        logger.warning(
            "The mesh has a seam near %s, where %s. It acts as a crack: nothing flows across it, "
            "and both sides count as boundary. If it is not meant, join the parts with matching "
            "cells (in gmsh: Coherence or BooleanFragments).",
            coordinates(min(places, key=lambda point: point[::-1])),
            cause,
        )


def _from_neighbours(comm: MPI.Comm, corners: np.ndarray) -> np.ndarray:
    """The other ranks' facets that reach into the box around this rank's."""
    if comm.size == 1:
        return corners[:0]
    facets = corners[:, :-1]
    margin = _TOUCHING * np.ptp(corners, axis=1).max(axis=1, keepdims=True)
    lows, highs = facets.min(axis=1) - margin, facets.max(axis=1) + margin
    own = lows.min(axis=0, initial=np.inf), highs.max(axis=0, initial=-np.inf)
    wanted = [np.empty(0, dtype=int)] * comm.size
    for rank, (low, high) in enumerate(comm.allgather(own)):
        if rank != comm.rank and np.all((own[0] <= high) & (low <= own[1])):
            wanted[rank] = np.flatnonzero(((lows <= high) & (low <= highs)).all(axis=1))
    ranks = np.repeat(np.arange(comm.size), [len(rows) for rows in wanted])
    return Route(comm, ranks).send(corners[np.concatenate(wanted)])


class _Boundary:
    """Boundary facets, with the barycentric coordinates of their cells."""

    def __init__(self, corners: np.ndarray) -> None:
        self._origins = corners[:, 0]
        self.centres = corners[:, :-1].mean(axis=1)
        edges = corners[:, 1:] - corners[:, :1]
        self._radii = np.linalg.norm(corners[:, :-1] - self.centres[:, None], axis=2).max(axis=1)
        gradients = np.linalg.inv(edges).mT
        self._gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        self._slopes = np.linalg.norm(self._gradients, axis=2)
        self.heights = 1 / self._slopes.max(axis=1)
        self._normals = self._gradients[:, -1] / self._slopes[:, -1:]

    def touching(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of facets that face each other, where the first one's centre lies on the second."""
        first, second = self._candidates()
        facing = np.linalg.norm(self._normals[first] + self._normals[second], axis=1) < _FACING
        first, second = first[facing], second[facing]
        offsets = self.centres[first] - self._origins[second]
        barycentric = np.einsum("nvx,nx->nv", self._gradients[second], offsets)
        barycentric[:, 0] += 1
        depths = barycentric / self._slopes[second]
        tolerance = _TOUCHING * np.minimum(self.heights[first], self.heights[second])
        touches = (depths.min(axis=1) >= -tolerance) & (depths[:, -1] <= tolerance)
        return first[touches], second[touches]

    def _candidates(self) -> np.ndarray:
        from scipy.spatial import KDTree

        # Facets of like size are searched together, which keeps each search short. The normal
        # counts as part of the position, so that only facets that face each other are near.
        sizes = np.ceil(np.log(self._radii) / np.log(_LIKE_SIZE))
        pairs = [np.empty((2, 0), dtype=int)]
        for size in np.unique(sizes):
            asked = np.flatnonzero(sizes == size)
            reach = self._radii[asked].max()
            arrows = self._normals * reach / _FACING
            tree = KDTree(np.hstack([self.centres, arrows])[asked], balanced_tree=False)
            _, near = tree.query(
                np.hstack([self.centres, -arrows]), _CANDIDATES, distance_upper_bound=1.5 * reach
            )
            rows, columns = np.nonzero(near < len(asked))
            pairs.append(np.stack([rows, asked[near[rows, columns]]]))
        return np.concatenate(pairs, axis=1)
