"""Builds a distributed DOLFINx mesh and its tags from arrays that any ranks hold."""

from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.mesh import Mesh, MeshTags, meshtags_from_entities

from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.core.parallel import Route
from dolfinx_equilibrated.geometry.building import ghosted_partitioner
from dolfinx_equilibrated.meshfiles.curved import lattice
from dolfinx_equilibrated.meshfiles.rows import distinct_rows

TAGS_BY_CODIMENSION = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


class MeshArrays(NamedTuple):
    """One rank's share of a mesh of simplices. Nodes are numbered through the ranks in turn.

    Attributes:
        points: The positions of this rank's nodes.
        cells: The nodes of this rank's cells, in DOLFINx's order.
        order: The order of the cells.
        tagged: By dimension, the vertices of tagged entities, and their tags.
    """

    points: np.ndarray
    cells: np.ndarray
    order: int
    tagged: dict[int, tuple[np.ndarray, np.ndarray]]

    def emptied(self) -> "MeshArrays":
        """The share of a rank that holds nothing."""
        tagged = {dim: (rows[:0], tags[:0]) for dim, (rows, tags) in self.tagged.items()}
        return MeshArrays(self.points[:0], self.cells[:0], self.order, tagged)


def build_mesh(comm: MPI.Comm, share: MeshArrays) -> tuple[Mesh, dict[str, MeshTags | None]]:
    """Return the mesh and its tags by name. Collective."""
    tdim = share.points.shape[1]
    element = basix.ufl.element(
        "Lagrange",
        simplex.CELLS[tdim],
        share.order,
        basix.LagrangeVariant.equispaced if share.order > 2 else basix.LagrangeVariant.unset,
        shape=(tdim,),
        dtype=np.float64,
    )
    partitioner = ghosted_partitioner(comm)
    mesh = compat.create_mesh(comm, share.cells, share.points, element, partitioner)
    tags: dict[str, MeshTags | None] = dict.fromkeys(TAGS_BY_CODIMENSION)
    for dim, (vertices, values) in share.tagged.items():
        # DOLFINx expects all the nodes of an entity, but reads only its vertices.
        nodes = np.pad(vertices, ((0, 0), (0, simplex.size(dim, share.order) - dim - 1)))
        entities, values = distribute_entity_data(
            mesh, dim, np.ascontiguousarray(nodes, dtype=np.int64), values.astype(np.int32)
        )
        mesh.topology.create_connectivity(dim, tdim)
        once = distinct_rows(np.sort(entities, axis=1))[0]
        found = meshtags_from_entities(mesh, dim, adjacencylist(entities[once]), values[once])
        found.name = TAGS_BY_CODIMENSION[tdim - dim]
        tags[found.name] = found
    return mesh, tags


def join_nodes(
    comm: MPI.Comm, vertices: np.ndarray, x: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Number the nodes of simplices that each bring their own positions `x`. Collective.

    Returns:
        This rank's share of the points, and the nodes of its simplices.
    """
    dim = x.shape[2]
    # A node is named by the vertices whose mean it is, with repeats.
    counts = np.rint(order * lattice(dim, order)).astype(int)
    summands = np.array([np.repeat(np.arange(dim + 1), row) for row in counts])
    names = np.sort(vertices[:, summands], axis=2).reshape(-1, order)
    route = route_by_first(comm, names)
    first, which = distinct_rows(route.send(names))
    # Cells agree on a position up to round-off. The least does not depend on their order.
    points = np.full((len(first), dim), np.inf)
    np.minimum.at(points, which, route.send(x.reshape(-1, dim)))
    return points, route.reply(which + offset(comm, len(first))).reshape(x.shape[:2])


def route_by_first(comm: MPI.Comm, rows: np.ndarray) -> Route:
    """A route on which rows that start with the same number meet on one rank. Collective."""
    return Route(comm, rows[:, 0] % comm.size)


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of the counts of the ranks before this one. Collective."""
    return sum(comm.allgather(int(count))[: comm.rank])
