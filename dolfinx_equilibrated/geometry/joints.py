"""Vertices and edges as a function of finite energy knows them.

Such a function need not be continuous where cells touch at a vertex only, or in 3D along an edge.
So each group of cells that facets connect around a vertex or an edge gets a joint of its own there.
"""

from copy import copy
from typing import NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import Halo, Ownership, Route, total
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Facets

_NONE = np.iinfo(np.int64).max


class Joints(NamedTuple):
    """The joints of one dimension.

    Attributes:
        of_cells: The local indices of each cell's.
        halo: Their exchange between ranks.
        in_facets: For each facet of a cell, the cell's numbers for those on it.
    """

    of_cells: np.ndarray
    halo: Halo
    in_facets: np.ndarray

    def of_facets(self, facets: Facets) -> np.ndarray:
        """The local indices of each facet's, a column for each."""
        return np.ascontiguousarray(self.of_cells[self.in_facets[facets.local].T, facets.cells])


_KNOWN: WeakKeyDictionary[Geometry, dict[int, Joints]] = WeakKeyDictionary()


def entities_as_joints(geometry: Geometry, dim: int) -> Joints:
    """The mesh's own vertices, edges or faces, whether cells are joined there or only touch."""
    return Joints(
        geometry.entities(dim), geometry.halo(dim), simplex.facet_entities(geometry.dim, dim)
    )


def joints(geometry: Geometry, dim: int) -> Joints:
    """The joints at the vertices, edges or faces. Collective at first."""
    known = _KNOWN.setdefault(geometry, {})
    if dim not in known:
        plain = entities_as_joints(geometry, dim)
        is_whole = dim == geometry.dim - 1 and geometry.slits is None
        known[dim] = plain if is_whole else _separate(geometry, dim, plain)
    return known[dim]


def with_slits(geometry: Geometry, slits: np.ndarray) -> Geometry:
    """The same cells, which these local facets do not join."""
    result = copy(geometry)
    result.slits = slits
    return result


def has_pinches(geometry: Geometry) -> bool:
    """Whether some cells touch without being joined. Collective at first."""
    return any(
        joints(geometry, dim).halo is not geometry.halo(dim) for dim in range(geometry.dim - 1)
    )


def _separate(geometry: Geometry, dim: int, plain: Joints) -> Joints:
    comm, (entities, halo, _) = geometry.comm, plain
    on_boundary = halo.combine(
        np.bincount(plain.of_facets(geometry.exterior).ravel(), minlength=halo.size)
    )
    # Each group has at least this many boundary facets at the entity, unless it is the only one.
    is_suspect = on_boundary >= 2 * (geometry.dim - dim)
    if geometry.slits is not None:
        is_suspect[plain.of_facets(Facets(*np.nonzero(geometry.slits[geometry.facets])))] = True
        is_suspect = halo.combine(is_suspect, np.logical_or)
    if not total(comm, is_suspect.any()):
        return plain
    local, cells = np.nonzero(is_suspect[entities])
    labels, is_split = label_groups(geometry, plain, local, cells)
    if not total(comm, is_split.any()):
        return plain

    first, least = _first_corner(geometry, plain), np.full(halo.size, _NONE)
    corners = first + np.arange(entities.size).reshape(-1, len(entities)).T
    np.minimum.at(least, entities, corners)
    names = halo.combine(least, np.minimum)[entities]
    names[local, cells] = labels
    return Joints(*_numbered(comm, names, first), plain.in_facets)


def _first_corner(geometry: Geometry, plain: Joints) -> int:
    """The global number of this rank's first pair of a cell and one of its entities."""
    return geometry.mesh.topology.index_map(geometry.dim).local_range[0] * len(plain.of_cells)


def label_groups(
    geometry: Geometry, plain: Joints, local: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Group some corners, each a cell and its number for an entity, through facets. Collective.

    Returns:
        For each corner the global number of its group's first, and for each entity whether it has
        several groups.
    """
    labels = _first_corner(geometry, plain) + cells * len(plain.of_cells) + local
    labels = _least_in_group(geometry, plain, local, cells, labels)
    extremes = np.full((plain.halo.size, 2), _NONE)
    np.minimum.at(extremes, plain.of_cells[local, cells], np.column_stack([labels, -labels]))
    least, minus_greatest = plain.halo.combine(extremes, np.minimum).T
    return labels, least < -minus_greatest


def _least_in_group(
    geometry: Geometry, plain: Joints, local: np.ndarray, cells: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Pass the least label through the facets at each entity until nothing changes."""
    halo, width = geometry.halo(geometry.dim - 1), plain.in_facets.shape[1]
    # Both cells of a facet list its entities in the same order.
    found = [np.nonzero(plain.in_facets == number) for number in range(len(plain.of_cells))]
    facets, places = np.array(found).transpose(1, 2, 0)[:, :, local]
    keys = geometry.facets[facets, cells].astype(np.int64) * width + places
    if geometry.slits is not None:  # There each side has keys of its own.
        is_second = geometry.slits[geometry.facets] & (geometry.sides > 0)
        keys = 2 * keys + is_second[facets, cells]
        width *= 2
    least = np.full(halo.size * width, _NONE)
    while True:
        np.minimum.at(least, keys.ravel(), np.tile(labels, len(keys)))
        halo.combine(least.reshape(-1, width), np.minimum)
        before, labels = labels, least[keys].min(axis=0)
        if geometry.comm.allreduce(np.array_equal(before, labels), op=MPI.LAND):
            return labels


def _numbered(comm: MPI.Comm, names: np.ndarray, first: int) -> tuple[np.ndarray, Halo]:
    """Local indices for joints that are named after a corner of a cell, whose rank owns them."""
    distinct, inverse = np.unique(names, return_inverse=True)
    owners = np.searchsorted(comm.allgather(first), distinct, side="right") - 1
    is_mine = owners == comm.rank
    owned, route = distinct[is_mine], Route(comm, owners[~is_mine])
    start = sum(comm.allgather(len(owned))[: comm.rank])
    ghosts = route.reply(start + np.searchsorted(owned, route.send(distinct[~is_mine])))
    ownership = Ownership(
        len(owned), len(ghosts), (start, start + len(owned)), ghosts, owners[~is_mine]
    )
    indices = np.argsort(np.argsort(~is_mine, kind="stable")).astype(np.int32)
    return indices[inverse].reshape(names.shape), Halo(comm, ownership)
