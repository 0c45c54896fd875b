"""Groups that files hold as named sets of elements, of elements' sides, or of nodes."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh, require_entries, uniform_block
from dolfinx_equilibrated.meshfiles.rows import distinct_rows
from dolfinx_equilibrated.meshfiles.shapes import SIDES, linear


class Sets:
    """Adds groups to a file's mesh, whose blocks so far list each element once."""

    def __init__(self, file: FileMesh) -> None:
        file.check_nodes()
        self._file, self._entries = file, 0
        self._cells = [block for block in file.blocks if block.dim == file.dim]
        self._last = [0] * 4
        for block in file.blocks:
            self._last[block.dim] = int(block.tags.max(initial=self._last[block.dim]))

    def add(self, name: str, blocks: Iterable[Block], number: int | None = None) -> None:
        """Make a group of these elements in each dimension, by default with the next number."""
        by_dim = defaultdict(list)
        for block in blocks:
            if len(block.nodes):
                by_dim[block.dim].append(block)
                self._entries += block.nodes.size
                require_entries(self._entries)
        for dim, members in by_dim.items():
            tag = self._last[dim] + 1 if number is None else number
            self._last[dim] = max(self._last[dim], tag)
            self._file.names[dim, tag] = name
            self._file.blocks += [uniform_block(b.element, b.nodes, tag) for b in members]

    def add_nodes(self, name: str, nodes: np.ndarray) -> None:
        """Make a group of the boundary facets that have all their vertices among these nodes.

        If there are none, it has the inner facets, unless the nodes fill a cell. A set that repeats
        the name of a group of facets, or the name and the nodes of a group of cells, is left out.
        """
        file = self._file
        if len(nodes) and not 0 <= nodes.min() <= nodes.max() < len(file.points):
            raise ValueError(f"its set {name!r} holds a node that is not listed: it is damaged")
        if file.dim < 2 or self._repeats(name, nodes):
            return
        chosen = np.zeros(len(file.points), dtype=bool)
        chosen[nodes] = True
        found, fills_a_cell = defaultdict(list), False
        for block in self._cells:
            inside = chosen[block.vertices]
            fills_a_cell |= bool(inside.all(axis=1).any())
            for side in block.element.shape.sides:
                rows = np.flatnonzero(inside[:, side].all(axis=1))
                found[len(side)].append(sides(block, rows, side))
        outer, inner = [], []
        for alike in found.values():
            vertices = np.concatenate([block.nodes for block in alike])
            which = distinct_rows(np.sort(vertices, axis=1))[1]
            is_outer = np.bincount(which)[which] == 1
            outer.append(uniform_block(alike[0].element, vertices[is_outer]))
            inner.append(uniform_block(alike[0].element, vertices[~is_outer]))
        self.add(name, outer if fills_a_cell or any(len(b.nodes) for b in outer) else inner)

    def _repeats(self, name: str, nodes: np.ndarray) -> bool:
        file = self._file
        namesakes = [key for key, other in file.names.items() if other.lower() == name.lower()]
        for dim, tag in namesakes:
            members = [b.nodes[b.tags == tag].ravel() for b in file.blocks if b.dim == dim]
            if dim == file.dim - 1 or (members and np.isin(np.concatenate(members), nodes).all()):
                return True
        return False


def elements(block: Block, rows: np.ndarray) -> Block:
    """Some of a block's elements."""
    return uniform_block(block.element, block.nodes[rows])


def sides(block: Block, rows: np.ndarray, side: tuple[int, ...]) -> Block:
    """One side, given by its vertices, of some of a block's elements."""
    return uniform_block(linear(SIDES[len(side)]), block.nodes[rows[:, None], side])
