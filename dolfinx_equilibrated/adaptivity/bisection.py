"""Splitting cells with DOLFINx, as often as wanted, before any data follow them."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import GhostMode, Mesh

from dolfinx_equilibrated.adaptivity import nodes
from dolfinx_equilibrated.adaptivity.lineage import Lineage
from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.geometry.building import keep_owners, spread
from dolfinx_equilibrated.geometry.cells import Geometry, cofactors

_RESOLUTION = 256 * np.finfo(float).eps  # The least height of a cell, relative to its coordinates.
_SMALLEST = 1e-60  # Below it, powers of the size underflow.
_TIE = 1e-9  # Edges whose lengths differ by less are equally long, but for round-off.
_IMBALANCE = 1.1
_CELLS_PER_RANK = 16  # Graph partitioners are not safe with fewer.


class Subdivision:
    """A mesh's cells, split in rounds. Making one, and each round, is collective.

    DOLFINx splits straight cells by their longest edges. So the rounds work on a straight twin of
    the mesh, in the coordinates in which edges are to be measured, and keep track of where each
    cell lies in its ancestor. Cells stay on their ranks until the last round.

    Attributes:
        coarse: The cells before any round.
        lineage: Each owned cell's ancestor among those.
        places: Each owned cell's vertices, as rows of barycentric coordinates in its ancestor.
            Both cells have their vertices in DOLFINx's order.
    """

    def __init__(self, coarse: Geometry, axes: np.ndarray | None) -> None:
        self.coarse, self._axes, self._is_finished = coarse, axes, False
        self._twin = nodes.straight_twin(coarse.mesh, axes)
        self._is_own_twin = self._twin is coarse.mesh
        self._corners = nodes.owned_nodes(self._twin)
        self.lineage = Lineage(np.arange(coarse.num_cells, dtype=np.int32))
        self.places = np.tile(np.eye(coarse.dim + 1), (coarse.num_cells, 1, 1))

    @property
    def num_global_cells(self) -> int:
        """The number of cells on all ranks."""
        return self._twin.topology.index_map(self.coarse.dim).size_global

    def corners_at(self, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """For each vertex of these cells, whether it is that corner of the cell's ancestor."""
        others = ~np.eye(self.coarse.dim + 1, dtype=bool)[corners, None]
        return ~(self.places[cells] * others).any(axis=2)

    def is_too_fine(self, cells: np.ndarray) -> np.ndarray:
        """For each of these cells, whether its coordinates have too few digits to split it."""
        corners = self._corners[cells]
        too_fine = _is_unresolved(corners.T)
        if self._axes is not None:
            too_fine |= _is_unresolved((corners @ np.linalg.inv(self._axes).T).T)
        return too_fine

    def split(
        self, cells: np.ndarray, bisections: np.ndarray | int, *, last: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bisect cells, by halving their longest edges, and whatever others conformity needs.

        Args:
            cells: Owned cells.
            bisections: How often, for all of those or for each. The most is the dimension, for
                which all edges are halved.
            last: Whether no round follows. The ranks' loads are then evened out, and the new mesh
                has ghost cells if the coarse one has.

        Returns:
            Each new cell's parent, unless the round is the last, and its share of that volume.
        """
        return self._halve(self._longest_edges(cells, bisections), last)

    def split_toward(
        self, cells: np.ndarray, vertices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `split`, for the edges at the vertices that a mask has, in a row for each cell."""
        at_vertex = vertices[:, simplex.entities(self.coarse.dim, 1)].any(axis=2)
        return self._halve(np.unique(self._edges(cells)[at_vertex]), last=False)

    def _halve(self, edges: np.ndarray, last: bool) -> tuple[np.ndarray, np.ndarray]:
        assert not self._is_finished
        partitioner = None
        if last and self.coarse.comm.size > 1:
            mode = GhostMode.shared_facet if self.coarse.is_ghosted else GhostMode.none
            partitioner = compat.cell_partitioner(mode, _partition)
        self._twin, parents = compat.refine(self._twin, edges, partitioner)
        lineage = Lineage.of(self._twin, parents, may_have_moved=partitioner is not None)
        before, self._corners = lineage.inherit(self._corners), nodes.owned_nodes(self._twin)
        self.places = lineage.inherit(self.places)
        new = np.flatnonzero((before != self._corners).any(axis=(1, 2)))
        halves, shares = _halves(before[new].T, self._corners[new].T), np.ones(len(before))
        self.places[new] = halves.T @ self.places[new]
        shares[new] = np.abs(_determinants(halves[1:]))
        self.lineage, self._is_finished = lineage.after(self.lineage), last
        return lineage.ancestors, shares

    def finish(self) -> Mesh:
        """End the rounds, and return the fine mesh, which covers the coarse one's domain."""
        if not self._is_finished and (self.coarse.comm.size > 1 or self._twin is self.coarse.mesh):
            self.split(np.zeros(0, dtype=np.int32), 0, last=True)
        if self._is_own_twin:
            return self._twin
        return nodes.on_ancestors(self._twin, self.coarse.mesh, self.lineage, self.places)

    def _edges(self, cells: np.ndarray) -> np.ndarray:
        dim, topology = self.coarse.dim, self._twin.topology
        topology.create_entities(1)
        topology.create_connectivity(dim, 1)
        return topology.connectivity(dim, 1).array.reshape(-1, len(simplex.entities(dim, 1)))[cells]

    def _longest_edges(self, cells: np.ndarray, bisections: np.ndarray | int) -> np.ndarray:
        dim, edges = self.coarse.dim, self._edges(cells)
        ends = simplex.entities(dim, 1)
        is_split = np.zeros(edges.max(initial=0) + 1, dtype=bool)
        wanted = np.broadcast_to(bisections, len(cells))
        is_split[edges[wanted >= dim]] = True

        some = np.flatnonzero(wanted < dim)
        corners, edges, wanted = self._corners[cells[some]], edges[some], wanted[some]
        lengths = np.linalg.norm(corners[:, ends[:, 0]] - corners[:, ends[:, 1]], axis=2)
        # Ties go to the edge whose ends come last by their coordinates, as on any partition.
        ranks = np.lexsort(corners.T[::-1], axis=0).argsort(axis=0).T
        priority = (dim + 1) * ranks[:, ends].min(axis=2) + ranks[:, ends].max(axis=2) + 1
        for count in range(wanted.max(initial=0)):
            ties = lengths >= (1 - _TIE) * lengths.max(axis=1, keepdims=True)
            longest = np.arange(len(some)), np.argmax(ties * priority, axis=1)
            is_split[edges[longest][wanted > count]] = True
            lengths[longest] = 0.0
        return np.flatnonzero(is_split).astype(np.int32)


def _determinants(corners: np.ndarray) -> np.ndarray:
    return np.einsum("in,in->n", corners[:, 1] - corners[:, 0], cofactors(corners)[0])


def _is_unresolved(corners: np.ndarray) -> np.ndarray:
    dim = len(corners)
    ends = simplex.entities(dim, 1)
    diameter = np.linalg.norm(corners[:, ends[:, 0]] - corners[:, ends[:, 1]], axis=0).max(axis=0)
    height = np.abs(_determinants(corners)) / diameter ** (dim - 1)
    return height < np.maximum(_RESOLUTION * np.abs(corners).max(axis=(0, 1)), _SMALLEST)


def _halves(parents: np.ndarray, children: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of each child's vertices in its parent, which are 0, ½ or 1."""
    inverse = cofactors(parents) * (2 / _determinants(parents))
    reference = np.rint(np.einsum("ain,ivn->avn", inverse, children - parents[:, :1])) / 2
    return np.concatenate([1 - reference.sum(axis=0)[None], reference])


def _partition(comm: MPI.Comm, num_parts: int, graph: compat.Graph, ghosting: bool) -> compat.Graph:
    """The ranks for each cell, owner first. Cells stay where they are while the load is even."""
    counts = np.array(comm.allgather(graph.num_nodes))
    if counts.max() > _IMBALANCE * counts.mean() and counts.mean() >= _CELLS_PER_RANK:
        return spread(comm, num_parts, graph, ghosting)
    return keep_owners(comm, num_parts, graph, ghosting)
