"""Groups that files hold as named sets of elements, of elements' sides, or of nodes."""

import logging
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from dolfinx_equilibrated.core.names import listed
from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh, require_entries, uniform_block
from dolfinx_equilibrated.meshfiles.rows import components, distinct_rows
from dolfinx_equilibrated.meshfiles.shapes import SIDES, linear

logger = logging.getLogger(__name__)

# Facets that meet at a greater angle lie on different faces of the body.
_CREASE = np.radians(40)


class Sets:
    """Adds groups to a file's mesh, whose blocks so far list each element once."""

    def __init__(self, file: FileMesh) -> None:
        file.check_nodes()
        self._file, self._entries = file, 0
        self._cells = [block for block in file.blocks if block.dim == file.dim]
        self._bare = FileMesh(file.points, self._cells)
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

    def add_nodes(self, sets: Iterable[tuple[str, np.ndarray]]) -> None:
        """Make a group of the boundary facets that have all their vertices in each named set.

        If there are none, it has the inner facets, unless the nodes fill a cell. A set that repeats
        the name of a group of facets, or the name and the nodes of a group of cells, is left out.
        """
        file = self._file
        is_vertex = _marks(file, *(block.vertices for block in self._cells))
        too_wide = []
        too_narrow = []
        for name, nodes in sets:
            if len(nodes) and not 0 <= nodes.min() <= nodes.max() < len(file.points):
                raise ValueError(f"its set {name!r} holds a node that is not listed: it is damaged")
            if file.dim < 2 or self._repeats(name, nodes):
                continue
            chosen = _marks(file, nodes) & is_vertex
            outer, inner = on_boundary(self._bare, _sides_among(self._cells, chosen))
            fills_a_cell = any(chosen[block.vertices].all(axis=1).any() for block in self._cells)
            facets = outer if fills_a_cell or outer else inner
            if not facets:
                continue
            self.add(name, facets)
            if facets is outer and _has_a_face_by_chance(file, facets):
                too_wide.append(name)
            is_used = _marks(file, *(block.nodes for block in facets))
            # Nobody takes the set of all nodes for a surface.
            if (chosen & ~is_used).any() and (is_vertex & ~chosen).any():
                too_narrow.append(name)
        if too_wide:
            logger.warning(
                "The node sets %s each take in a face whose nodes all lie on their other faces, "
                "such as the rim of a body one cell thick. If it is not meant, name the sides "
                "in a surface or a side set.",
                listed(too_wide),
            )
        if too_narrow:
            logger.warning(
                "The node sets %s each have nodes off the facets that they become. A condition on "
                "such a group does not hold at those nodes.",
                listed(too_narrow),
            )

    def _repeats(self, name: str, nodes: np.ndarray) -> bool:
        file = self._file
        namesakes = [key for key, other in file.names.items() if other.lower() == name.lower()]
        for dim, tag in namesakes:
            members = [b.nodes[b.tags == tag].ravel() for b in file.blocks if b.dim == dim]
            if dim == file.dim - 1 or (members and np.isin(np.concatenate(members), nodes).all()):
                return True
        return False


def _marks(file: FileMesh, *nodes: np.ndarray) -> np.ndarray:
    marks = np.zeros(len(file.points), dtype=bool)
    for own in nodes:
        marks[own] = True
    return marks


def _sides_among(cells: list[Block], chosen: np.ndarray) -> list[Block]:
    """The cells' sides whose vertices are all chosen. An inner one comes twice."""
    found = []
    for block in cells:
        inside = chosen[block.vertices]
        for side in block.element.shape.sides:
            found.append(sides(block, np.flatnonzero(inside[:, side].all(axis=1)), side))
    return found


def on_boundary(file: FileMesh, facets: list[Block]) -> tuple[list[Block], list[Block]]:
    """Divide sides of cells into the outer and the inner ones. Collapsed ones are neither.

    The file must list each cell once.
    """
    cells = [block for block in file.blocks if block.dim == file.dim]
    near = _sides_among(cells, _marks(file, *(block.vertices for block in facets)))
    corners = [_corners(block) for block in (*facets, *near)]
    which = distinct_rows(np.concatenate(corners))[1]
    ends = np.cumsum([len(block.nodes) for block in facets], dtype=int)
    *own_rows, of_cells = np.split(which, ends)
    counts = np.bincount(of_cells, minlength=len(which))
    outer = []
    inner = []
    for block, own, rows in zip(facets, corners, own_rows, strict=False):
        is_proper = np.count_nonzero(own, axis=1) >= file.dim
        outer.append(elements(block, is_proper & (counts[rows] == 1)))
        inner.append(elements(block, is_proper & (counts[rows] > 1)))
    return [b for b in outer if len(b.nodes)], [b for b in inner if len(b.nodes)]


def _corners(facets: Block) -> np.ndarray:
    """Each facet's distinct vertices in order, counted from 1, after zeros that make up four."""
    corners = np.sort(np.pad(facets.vertices + 1, ((0, 0), (4 - facets.vertices.shape[1], 0))))
    corners[:, 1:] *= corners[:, 1:] != corners[:, :-1]
    return np.sort(corners)


@np.errstate(all="ignore")  # Flat cells are refused later.
def _has_a_face_by_chance(file: FileMesh, facets: list[Block]) -> bool:
    """Whether some smooth face among these facets has no vertex that is its alone."""
    # A triangle is a quadrilateral with its last vertex twice.
    columns = np.arange(2 * file.dim - 2)
    corners = np.concatenate([block.nodes.take(columns, axis=1, mode="clip") for block in facets])
    x = file.points[corners]
    if file.dim == 2:
        ridges = corners.reshape(-1, 1)
        normals = x[:, 1] - x[:, 0]
    else:
        ridges = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], axis=2)).reshape(-1, 2)
        normals = np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    which = distinct_rows(ridges)[1]
    order = np.argsort(which)
    pairs = np.array([order[:-1], order[1:]])[:, np.diff(which[order]) == 0] // len(columns)
    is_smooth = np.abs(np.einsum("nx,nx->n", *normals[pairs])) > np.cos(_CREASE)
    faces = np.repeat(components(len(corners), *pairs[:, is_smooth]), len(columns))
    vertex, face = np.unique([corners.ravel(), faces], axis=1)
    return len(np.unique(face[np.bincount(vertex)[vertex] == 1])) <= face.max()


def elements(block: Block, rows: np.ndarray) -> Block:
    """Some of a block's elements."""
    return uniform_block(block.element, block.nodes[rows])


def sides(block: Block, rows: np.ndarray, side: tuple[int, ...]) -> Block:
    """One side, given by its vertices, of some of a block's elements."""
    return uniform_block(linear(SIDES[len(side)]), block.nodes[rows[:, None], side])
