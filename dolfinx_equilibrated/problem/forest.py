"""Paths of least resistance from every cell to the Dirichlet boundary.

They tell which connected parts of the mesh are isolated, having no Dirichlet facet, and they carry
away what a flux fails to balance. Each rank grows a forest over its cells. Only the links between
the trees, one for each pair that touch, are shared among all ranks.
"""

import heapq
from collections import defaultdict
from typing import Any

import numpy as np

from dolfinx_equilibrated.core.jit import kernel
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Facets

_GROUND = 0  # The one number of all trees that are rooted in the Dirichlet boundary.


class SpanningForest:
    """A spanning forest of the cells.

    Attributes:
        num_isolated: The number of connected parts without Dirichlet facets.
        part: The isolated part of each cell, or -1.
        anchors: One well-conducting cell of each isolated part, on the rank that owns it.
    """

    def __init__(
        self,
        geometry: Geometry,
        conductance: np.ndarray,
        dirichlet: Facets,
        is_closed: np.ndarray | None = None,
    ) -> None:
        """`is_closed` says for each local facet whether no path may cross it."""
        self._geometry = geometry
        comm, num_cells = geometry.comm, geometry.num_cells
        self._neighbours = _local_neighbours(geometry)
        self._is_open = np.True_
        if is_closed is not None:
            self._is_open = ~is_closed[geometry.facets]
            self._neighbours[~self._is_open] = -1
        resistance = 1 / conductance
        self._exits = np.full(num_cells, -1, dtype=np.int8)
        self._exits[dirichlet.cells] = dirichlet.local
        self._order, local_trees = _grow_forest(self._neighbours, resistance, self._exits)

        counts = comm.allgather(int(local_trees.max(initial=0)))
        self._num_trees = 1 + sum(counts)
        self._trees = np.where(local_trees == 0, _GROUND, local_trees + sum(counts[: comm.rank]))
        links = self._links_between_ranks(resistance) if comm.size > 1 else []
        self._branches, roots = _join_trees(self._num_trees, links)

        isolated_roots, parts = np.unique(roots, return_inverse=True)
        self.num_isolated = len(isolated_roots) - 1
        self.part = (parts - 1)[self._trees]
        self.anchors = np.flatnonzero((self._exits < 0) & (roots[self._trees] == self._trees))

    def _links_between_ranks(self, resistance: np.ndarray) -> list[tuple]:
        geometry = self._geometry
        theirs = geometry.across(self._trees + 1) - 1
        is_link = (self._neighbours < 0) & (theirs >= 0) & (theirs != self._trees)
        cut = Facets(*np.nonzero(is_link & self._is_open))
        facet_map = geometry.mesh.topology.index_map(geometry.dim - 1)
        self._cut, self._cut_names = cut, facet_map.local_to_global(cut.pick(geometry.facets))
        costs = resistance[cut.cells] + cut.pick(geometry.across(resistance))
        pairs = np.column_stack([self._trees[cut.cells], cut.pick(theirs)])
        by_cost = np.argsort(costs, kind="stable")
        cheapest = by_cost[np.unique(pairs[by_cost], axis=0, return_index=True)[1]]
        mine = [(costs[i], self._cut_names[i], *pairs[i].tolist()) for i in cheapest]
        return [link for links in geometry.comm.allgather(mine) for link in links]

    def sum_by_part(
        self, values: np.ndarray, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The sum over each isolated part of values that belong to these cells. Collective."""
        sums = np.bincount(self.part[cells] + 1, values, minlength=self.num_isolated + 1)
        return total(self._geometry.comm, sums[1:])

    def spread(self, per_part: np.ndarray) -> np.ndarray:
        """Each cell's value from one per isolated part; 0 elsewhere."""
        return np.append(per_part, 0.0)[self.part]

    def route(self, sources: np.ndarray) -> np.ndarray:
        """Flows out through the facets of each cell that sum to its source. Collective."""
        geometry, sources = self._geometry, sources.copy()
        flows = np.zeros(geometry.halo(geometry.dim - 1).size)
        if geometry.comm.size > 1:
            loads = total(geometry.comm, np.bincount(self._trees, sources, self._num_trees))
            for child, parent, name in reversed(self._branches):
                loads[parent] += loads[child]
                for link in np.flatnonzero(self._cut_names == name):
                    at = self._cut.local[link], self._cut.cells[link]
                    outflow = loads[child] if self._trees[at[1]] == child else -loads[child]
                    flows[geometry.facets[at]] = geometry.sides[at] * outflow
                    sources[at[1]] -= outflow
        cells = np.flatnonzero(self._exits >= 0)
        exits = Facets(self._exits[cells], cells)
        _accumulate(self._order, self._exits, self._neighbours, sources)
        flows[exits.pick(geometry.facets)] = exits.pick(geometry.sides) * sources[cells]
        return geometry.sides * flows[geometry.facets]


def _local_neighbours(geometry: Geometry) -> np.ndarray:
    """The owned cell across each facet, or -1."""
    slots = geometry.slots()
    cells = np.full(2 * geometry.halo(geometry.dim - 1).size, -1, dtype=np.int32)
    cells[slots] = np.arange(geometry.num_cells, dtype=np.int32)
    return cells.take(slots ^ 1)


def _join_trees(num_trees: int, links: list[tuple]) -> tuple[list[tuple], np.ndarray]:
    """Prim's spanning forest of the trees, as (child, parent, facet), and each tree's root."""
    adjacent = defaultdict(list)
    for cost, name, first, second in links:
        adjacent[first].append((cost, name, second, first))
        adjacent[second].append((cost, name, first, second))
    roots, branches, reached = np.arange(num_trees), [], set()
    for root in sorted(adjacent):
        front = [(0.0, -1, root, root)]
        while front:
            _, name, child, parent = heapq.heappop(front)
            if child not in reached:
                reached.add(child)
                roots[child] = root
                branches += [(child, parent, name)] * (child != root)
                for link in adjacent[child]:
                    heapq.heappush(front, link)
    return branches, roots


@kernel
def _grow_forest(
    neighbours: np.ndarray, resistance: np.ndarray, exits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Dijkstra's search from the cells with an exit, then from the best conductor left over.

    Fills in the exits. Returns the cells, parents first, and the tree of each.
    """
    num_facets, num_cells = neighbours.shape
    order, trees = np.empty(num_cells, np.int32), np.empty(num_cells, np.int64)
    trees[:] = -1
    front = [(resistance[cell], cell) for cell in range(num_cells) if exits[cell] >= 0]
    for _, cell in front:
        trees[cell] = _GROUND
    heapq.heapify(front)
    unreached, tree = front[:0], _GROUND
    for position in range(num_cells):
        if not front:
            if tree == _GROUND:
                unreached = [(resistance[c], c) for c in range(num_cells) if trees[c] < 0]
                heapq.heapify(unreached)
            while trees[unreached[0][1]] >= 0:
                heapq.heappop(unreached)
            tree += 1
            trees[unreached[0][1]] = tree
            front.append(unreached[0])
        distance, cell = heapq.heappop(front)
        order[position] = cell
        for facet in range(num_facets):
            other: Any = np.int64(neighbours[facet, cell])
            if other >= 0 and trees[other] < 0:
                trees[other] = tree
                for back in range(num_facets):
                    if neighbours[back, other] == cell:
                        exits[other] = back
                heapq.heappush(front, (distance + resistance[other], other))
    return order, trees


@kernel
def _accumulate(
    order: np.ndarray, exits: np.ndarray, neighbours: np.ndarray, sources: np.ndarray
) -> None:
    """Add to each cell's source those of all cells upstream."""
    for cell in order[::-1]:
        if exits[cell] >= 0 and neighbours[exits[cell], cell] >= 0:
            sources[neighbours[exits[cell], cell]] += sources[cell]
