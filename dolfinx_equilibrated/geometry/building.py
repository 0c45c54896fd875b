"""Building a mesh or a function from cells, and choosing the ranks that own those."""

from mpi4py import MPI

import dolfinx.graph
import numpy as np
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.core.parallel import Halo


def at_nodes(space: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """A row for each local node, from values by owned cell, node and component. Collective."""
    halo = Halo(space.mesh.comm, space.dofmap.index_map)
    # Cells differ by round-off on a node that they share. The largest is the same on any partition.
    components = np.full((values.shape[2], halo.size), -np.inf)
    for component, own in zip(components, np.moveaxis(values, 2, 0), strict=True):
        np.maximum.at(component, space.dofmap.list[: len(values)].ravel(), own.ravel())
    return halo.combine(components.T.copy(), np.maximum)


def with_nodes(mesh: Mesh, element: compat.Element, nodes: np.ndarray) -> Mesh:
    """A mesh on the same topology, from coordinates by owned cell, node and axis. Collective."""
    space = fem.functionspace(mesh, element)
    return compat.with_geometry(space, at_nodes(space, nodes))


def keep_owners(comm: MPI.Comm, _: int, graph: compat.Graph, ghosting: bool) -> compat.Graph:
    """A `GraphPartitioner` that leaves each cell on its rank."""
    ends = np.cumsum(comm.allgather(graph.num_nodes))
    foreign = (graph.array < ends[comm.rank] - graph.num_nodes) | (graph.array >= ends[comm.rank])
    links = np.flatnonzero(foreign & ghosting)
    cells = np.searchsorted(graph.offsets, links, side="right") - 1
    pairs = np.unique(cells * comm.size + np.searchsorted(ends, graph.array[links], side="right"))
    cells, ranks = np.divmod(pairs, comm.size)
    destinations = np.insert(np.full(graph.num_nodes, comm.rank, dtype=np.int32), cells + 1, ranks)
    offsets = np.append(0, np.cumsum(1 + np.bincount(cells, minlength=graph.num_nodes)))
    return compat.graph(destinations, offsets)


def spread(comm: MPI.Comm, num_parts: int, graph: compat.Graph, ghosting: bool) -> compat.Graph:
    """DOLFINx's own `GraphPartitioner`, where it is safe."""
    # ParMETIS fails on a rank whose cells have no neighbour, and the other ranks then wait.
    if comm.allreduce(graph.num_nodes > 0 and len(graph.array) == 0, op=MPI.LOR):
        return keep_owners(comm, num_parts, graph, ghosting)
    return dolfinx.graph.partitioner()(comm, num_parts, graph, ghosting)


def ghosted_partitioner(comm: MPI.Comm) -> compat.CellPartitioner:
    """The partitioner for a new mesh with ghost cells."""
    return compat.cell_partitioner(GhostMode.shared_facet, spread if comm.size > 1 else None)
