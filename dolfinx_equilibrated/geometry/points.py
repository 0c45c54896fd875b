"""Where a point lies in the mesh, and how far it is from simplices."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import refuse
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.places import coordinates

_ON_A_FACET = 1e-12  # Round-off in a barycentric coordinate.
_NEAR = 1e-9  # Of the mesh's extent: a point this far outside still counts as on the boundary.
_LAST_DIGITS = 4 * np.finfo(float).eps
_NEWTON_STEPS = 12
_BULGE = (
    32.0  # A part of relative size t leaves its chord by at most this times t² times the reach.
)
_CLOSE, _MAX_HALVINGS = 0.02, 14


class Location(NamedTuple):
    """A point in the mesh.

    Attributes:
        point: Its coordinates.
        cells: One cell that holds it, on the rank that owns that; elsewhere no cell.
        barycentric: Its place in that sorted cell.
    """

    point: np.ndarray
    cells: np.ndarray
    barycentric: np.ndarray


def locate(geometry: Geometry, point: np.ndarray, preference: np.ndarray, use: str) -> Location:
    """Find a point, in the most preferred of the cells that share it. Collective."""
    dim, comm, name = geometry.dim, geometry.comm, f"{use} names the point {coordinates(point)}"
    differs = not np.array_equal(point, comm.bcast(point))
    refuse(comm, differs, f"{use} names different points on different ranks. Give all the same.")
    if len(point) < dim or point[dim:].any():
        raise ValueError(f"{name}, but the mesh is in {dim}D. Give {dim} coordinates.")
    point, box = point[:dim], geometry.bounding_box
    near = _NEAR * np.max(box[1] - box[0]) + _LAST_DIGITS * np.abs(box).max()
    reach = _reach(geometry) + near
    offsets = geometry.axes.take(geometry.nodes[0], axis=1) - point[:, None]
    cells = np.flatnonzero(np.linalg.norm(offsets, axis=0) <= reach)
    places, outside = _pull_back(geometry, cells, point[None])
    vertices = geometry.mesh.topology.index_map(0).local_to_global(
        geometry.entities(0)[:, cells].ravel()
    )
    vertices = vertices.reshape(dim + 1, len(cells))
    mine = [
        (outside[i], -preference[cells[i]], comm.rank, i, set(vertices[:, i].tolist()))
        for i in np.flatnonzero(outside <= near)
    ]
    found = sorted(entry for entries in comm.allgather(mine) for entry in entries)
    if not found:
        raise ValueError(
            f"{name}, which lies outside the mesh. The mesh is within {coordinates(box[0])} to "
            f"{coordinates(box[1])}. Check the point and its units."
        )
    is_on_cut = not set.intersection(*(entry[-1] for entry in found if entry[0] == found[0][0]))
    if geometry.slits is not None:
        slits = Facets(*np.nonzero(geometry.slits[geometry.facets]))
        is_on_cut |= bool(comm.allreduce(len(places_on(geometry, slits, point)[0])))
    if is_on_cut:
        raise ValueError(
            f"{name}, which lies on a cut of the mesh or a contact, where u has two values. Move "
            "it a little to the side that you mean."
        )
    _, _, rank, index, _ = found[0]
    place = comm.bcast(places[index] if comm.rank == rank else None, root=rank)
    return Location(point, cells[index : index + (comm.rank == rank)], place)


def places_on(
    geometry: Geometry, facets: Facets, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of these facets hold a point, and its barycentric place in each of those."""
    offsets = geometry.axes.take(geometry.nodes[0, facets.cells], axis=1) - point[:, None]
    columns = np.flatnonzero(np.linalg.norm(offsets, axis=0) <= _reach(geometry)[facets.cells])
    near = facets[columns]
    places, outside = _pull_back(geometry, near.cells, point[None])
    noise = _ON_A_FACET * geometry.diameter[near.cells] + 4 * _LAST_DIGITS * np.abs(point).max()
    heights = geometry.scale[near.cells] / geometry.facet_scale(near)
    off = np.abs(places[np.arange(len(near)), near.local]) * heights
    is_on = (outside <= noise) & (off <= noise)
    vertices = simplex.entities(geometry.dim, geometry.dim - 1)[near.local]
    within = np.take_along_axis(places, vertices, axis=1)[is_on].clip(0.0, None)
    return columns[is_on], within / within.sum(axis=1, keepdims=True)


def is_in_plane(geometry: Geometry, facets: Facets, point: np.ndarray) -> np.ndarray:
    """Whether each facet is flat, and its plane holds a point but for round-off."""
    corners = geometry.facet_corners(facets)
    offsets = (corners - point[:, None, None]).T
    edges = offsets[:, 1:] - offsets[:, :1]
    scale = geometry.facet_scale(facets)
    heights = np.abs(np.linalg.det(np.concatenate([offsets[:, :1], edges], axis=1))) / scale
    distance = np.linalg.norm(offsets, axis=2).max(axis=1)
    # The round-off of the corners tilts the plane, and a thin facet's most.
    tilt = np.linalg.norm(edges, axis=2).max(axis=1) ** (geometry.dim - 2) / scale
    last_digits = 4 * _LAST_DIGITS * np.abs(corners).max(axis=(0, 1))
    is_flat = heights <= _ON_A_FACET * distance + last_digits * (1 + tilt * distance)
    return is_flat & ~geometry.curvature.contains(facets) if geometry.curvature else is_flat


def _reach(geometry: Geometry) -> np.ndarray:
    """How far from its first vertex each cell may extend."""
    return (1 + _NEAR) * geometry.diameter + (
        geometry.curvature.reach if geometry.curvature else 0.0
    )


def _pull_back(
    geometry: Geometry, cells: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A point's barycentric coordinates in each of some cells, and about how far outside it is."""
    corners, curvature = (geometry.corners(cells) - points.T[:, None]).T, geometry.curvature
    edges = (corners[:, 1:] - corners[:, :1]).mT

    def barycentric(inner: np.ndarray) -> np.ndarray:
        return np.column_stack([1 - inner.sum(axis=1), inner])

    inner, gap = (
        np.linalg.solve(edges, -corners[:, 0, :, None])[..., 0],
        np.zeros((len(cells), 1, 1)),
    )
    for _ in range(_NEWTON_STEPS if curvature and len(cells) else 0):
        assert curvature is not None
        # The map of a curved cell need not be invertible far outside it.
        places = barycentric(inner).clip(-0.1, None)
        places /= places.sum(axis=1, keepdims=True)
        shift = curvature.displacement(cells, places[:, None])
        G = curvature.deformation(cells, places[:, None])
        gap = corners.mT @ places[..., None] + shift
        inner = places[:, 1:] - (np.linalg.pinv(np.moveaxis(G[..., 0], 2, 0) @ edges) @ gap)[..., 0]
    places, diameters = barycentric(inner), geometry.diameter[cells]
    outside = np.maximum(-places.min(axis=1), np.linalg.norm(gap, axis=(1, 2)) / diameters)
    return places, np.where(outside > _ON_A_FACET, outside * diameters, 0.0)


def distance_to(geometry: Geometry, facets: Facets, point: np.ndarray, to: np.ndarray) -> float:
    """A lower bound on |to (x - point)| over these facets, which is close on curved ones too."""
    corners = geometry.facet_corners(facets) - point[:, None, None]
    radii, curvature = distances(np.einsum("ai,ivn->nva", to, corners)), geometry.curvature
    if curvature is None:
        return float(radii.min(initial=np.inf))
    dim, is_bent = geometry.dim, curvature.contains(facets)
    cells, least = facets.cells[is_bent], radii[~is_bent].min(initial=np.inf)
    pieces = np.eye(dim + 1)[simplex.entities(dim, dim - 1)[facets.local[is_bent]]]
    children = np.array(simplex.subdivision(dim - 1, 2))
    for depth in range(_MAX_HALVINGS + 1):
        if not len(cells):
            break
        x = pieces @ (geometry.corners(cells) - point[:, None, None]).T
        radii = distances((x + curvature.displacement(cells, pieces).mT) @ to.T)
        slack = np.linalg.norm(to, 2) * curvature.reach[cells] * min(1.0, _BULGE / 4**depth)
        is_done = (slack <= _CLOSE * radii) | (radii - slack >= min(least, min(radii + slack)))
        is_done |= depth == _MAX_HALVINGS
        least = (radii - slack)[is_done].min(initial=least)
        pieces = (children @ pieces[~is_done, None]).reshape(-1, dim, dim + 1)
        cells = np.repeat(cells[~is_done], len(children))
    return float(least)


def distances(corners: np.ndarray) -> np.ndarray:
    """From the origin to each segment or triangle, indexed by simplex, vertex and axis."""
    result = np.linalg.norm(corners, axis=2).min(axis=1)
    for size in range(2, corners.shape[1] + 1):
        for vertices in combinations(range(corners.shape[1]), size):
            first = corners[:, vertices[0], :, None]
            edges = corners[:, vertices[1:]].mT - first
            weights = -np.linalg.pinv(edges) @ first
            is_within = (weights >= 0).all(axis=(1, 2)) & (weights.sum(axis=(1, 2)) <= 1)
            to_foot = np.linalg.norm(first + edges @ weights, axis=(1, 2))
            result = np.where(is_within, np.minimum(result, to_foot), result)
    return result
