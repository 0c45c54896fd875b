"""Splitting cells with DOLFINx, and keeping the ranks' loads even."""

from typing import Any

from mpi4py import MPI

import dolfinx.graph
import dolfinx.mesh
import numpy as np
from dolfinx.mesh import GhostMode, Mesh

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.geometry.cells import Geometry

_RESOLUTION = 256 * np.finfo(float).eps  # The least height of a cell, relative to its coordinates.
_SMALLEST = 1e-60  # Below it, powers of the size underflow.
_IMBALANCE = 1.1
_CELLS_PER_RANK = 16  # Graph partitioners are not safe with fewer.


def is_too_fine(geometry: Geometry, cells: np.ndarray) -> bool:
    """Whether the coordinates of any of these cells are too coarse to split it. Collective."""
    magnitude = np.abs(geometry.corners(cells)).max(axis=(0, 1))
    height = geometry.scale[cells] / geometry.diameter[cells] ** (geometry.dim - 1)
    too_fine = bool(np.any(height < np.maximum(_RESOLUTION * magnitude, _SMALLEST)))
    return geometry.comm.allreduce(too_fine, op=MPI.LOR)


def bisect(geometry: Geometry, cells: np.ndarray | None) -> tuple[Mesh, np.ndarray]:
    """Split the longest edge of these cells, or all edges, and whatever conformity needs.

    Returns:
        The new mesh, and the parent of each cell that this rank put in, in the order of input.
    """
    geometry.mesh.topology.create_entities(1)
    edges = None if cells is None else _longest_edges(geometry, cells)
    partitioner = None
    if geometry.comm.size > 1:
        mode = GhostMode.shared_facet if geometry.is_ghosted else GhostMode.none
        partitioner = dolfinx.mesh.create_cell_partitioner(_partition, mode, 2)
    mesh, parents, _ = dolfinx.mesh.refine(geometry.mesh, edges, partitioner)
    return mesh, parents


def _longest_edges(geometry: Geometry, cells: np.ndarray) -> np.ndarray:
    corners, ends = geometry.corners(cells), simplex.entities(geometry.dim, 1)
    lengths = np.linalg.norm(corners[:, ends[:, 0]] - corners[:, ends[:, 1]], axis=0)
    # Of edges that tie up to round-off take the first, which the sorted vertices make unique.
    longest = np.argmax(lengths >= (1 - 1e-9) * lengths.max(axis=0), axis=0)
    return np.unique(geometry.entities(1)[longest, cells])


def _partition(comm: MPI.Comm, num_parts: int, graph: Any, ghosting: bool) -> Any:
    """The ranks for each cell, owner first. Cells stay where they are while the load is even."""
    counts = np.array(comm.allgather(graph.num_nodes))
    if counts.max() > _IMBALANCE * counts.mean() and counts.mean() >= _CELLS_PER_RANK:
        return dolfinx.graph.partitioner()(comm, num_parts, graph, ghosting)
    ends = np.cumsum(counts)
    foreign = (graph.array < ends[comm.rank] - counts[comm.rank]) | (graph.array >= ends[comm.rank])
    links = np.flatnonzero(foreign & ghosting)
    cells = np.searchsorted(graph.offsets, links, side="right") - 1
    pairs = np.unique(cells * comm.size + np.searchsorted(ends, graph.array[links], side="right"))
    cells, ranks = np.divmod(pairs, comm.size)
    destinations = np.insert(np.full(graph.num_nodes, comm.rank, dtype=np.int32), cells + 1, ranks)
    offsets = np.append(0, np.cumsum(1 + np.bincount(cells, minlength=graph.num_nodes)))
    return dolfinx.graph.adjacencylist(destinations, offsets.astype(np.int32))._cpp_object
