"""The kinds of element in mesh files, and where gmsh and VTK put their nodes.

Reference coordinates are Basix's. Vertices go round each face, as in all the file formats.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType

MAX_ORDER = 5
# Reference coordinates and interpolation weights that differ by less are equal but for round-off.
SAME = 1e-11

#: Edges or faces, each given by its vertices.
Entities = tuple[tuple[int, ...], ...]


def entities(digits: str) -> Entities:
    """Read a table such as "01 12 20", which has a word for each edge or face."""
    return tuple(tuple(map(int, word)) for word in digits.split())


@dataclass(frozen=True, eq=False)
class Shape:
    """A reference cell. Edges and faces are in gmsh's order, and faces are oriented outward."""

    name: str
    plural: str
    vertices: np.ndarray
    edges: Entities = ()
    faces: Entities = ()

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return self.vertices.shape[1]

    @property
    def is_simplex(self) -> bool:
        """Whether it is a point, a line, a triangle or a tetrahedron."""
        return len(self.vertices) == self.dim + 1

    @property
    def sides(self) -> Entities:
        """The faces of a solid, or the edges of a plane cell."""
        return self.faces or self.edges


def _shape(name: str, plural: str, vertices: str, edges: str, faces: str = "") -> Shape:
    return Shape(
        name, plural, np.array(entities(vertices), float), entities(edges), entities(faces)
    )


POINT = Shape("point", "points", np.zeros((1, 0)))
LINE = _shape("interval", "lines", "0 1", "01")
TRIANGLE = _shape("triangle", "triangles", "00 10 01", "01 12 20")
QUADRILATERAL = _shape("quadrilateral", "quadrilaterals", "00 10 11 01", "01 12 23 30")
TETRAHEDRON = _shape(
    "tetrahedron", "tetrahedra", "000 100 010 001", "01 12 20 30 32 31", "021 013 032 312"
)
HEXAHEDRON = _shape(
    "hexahedron",
    "hexahedra",
    "000 100 110 010 001 101 111 011",
    "01 03 04 12 15 23 26 37 45 47 56 67",
    "0321 0154 0473 1265 2376 4567",
)
PRISM = _shape(
    "prism",
    "prisms",
    "000 100 010 001 101 011",
    "01 02 03 12 14 25 34 35 45",
    "021 345 0143 0352 1254",
)
PYRAMID = _shape(
    "pyramid", "pyramids", "000 100 110 010 001", "01 03 04 12 14 23 24 34", "014 304 124 234 0321"
)
SIMPLICES = (POINT, LINE, TRIANGLE, TETRAHEDRON)
#: The shape of a side with this number of vertices.
SIDES = {2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}
#: The shapes of VTK's types of cell of first order, whose numbers SU2 shares.
VTK_LINEAR = {
    **{1: POINT, 3: LINE, 5: TRIANGLE, 9: QUADRILATERAL},
    **{10: TETRAHEDRON, 12: HEXAHEDRON, 13: PRISM, 14: PYRAMID},
}

# The vertices whose mean each further node of VTK's second-order elements is.
_VTK_NODES = {
    LINE: "01",
    TRIANGLE: "01 12 20",
    QUADRILATERAL: "01 12 23 30 0123",
    TETRAHEDRON: "01 12 20 03 13 23",
    HEXAHEDRON: "01 12 23 30 45 56 67 74 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
    PRISM: "01 12 20 34 45 53 03 14 25 0134 1245 0235",
    PYRAMID: "01 12 23 30 04 14 24 34 0123",
}
#: The same for Exodus and Nastran, which differ by listing the upright edges before the top ones.
UPRIGHTS_SECOND = {
    HEXAHEDRON: "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0347 1256 0145 2367",
    PRISM: "01 12 20 03 14 25 34 45 53 0134 1245 0235",
}


@dataclass(frozen=True, eq=False)
class Element:
    """A shape with nodes, the vertices first. At order 2 it may have nodes on its edges only."""

    shape: Shape
    order: int
    nodes: np.ndarray

    def weights(self, points: np.ndarray) -> np.ndarray:
        """The shape functions' values at reference points, a row for each point."""
        return self._polynomials(points) @ self._coefficients

    def _polynomials(self, points: np.ndarray) -> np.ndarray:
        if self.shape is PYRAMID:
            return _pyramid_functions(points, self.order)
        cell, points = basix.CellType[self.shape.name], np.ascontiguousarray(points)
        kind = basix.PolynomialType.legendre
        return np.transpose(basix.tabulate_polynomials(kind, cell, self.order, points))

    @cached_property
    def _coefficients(self) -> np.ndarray:
        shape, nodes, values = self.shape, self.nodes, np.eye(len(self.nodes))
        if self.order == 2 and len(nodes) == len(shape.vertices) + len(shape.edges):
            # The serendipity element's values at the centres of squares and cubes complete it.
            for cube in (*shape.faces, tuple(range(len(shape.vertices)))):
                edges = [edge for edge in shape.edges if set(edge) <= set(cube)]
                dim = {(4, 4): 2, (8, 12): 3}.get((len(cube), len(edges)))
                if dim is not None:
                    middles = shape.vertices[np.array(edges)].mean(axis=1)
                    on_edges = (middles[:, None] == self.nodes).all(axis=2).mean(axis=0)
                    centre = dim * on_edges - (dim - 1) * values[list(cube)].mean(axis=0)
                    nodes = np.vstack([nodes, middles.mean(axis=0)])
                    values = np.vstack([values, centre])
        return np.linalg.solve(self._polynomials(nodes), values)


def _pyramid_functions(points: np.ndarray, order: int) -> np.ndarray:
    """The rational basis of Bergot, Cohen and Duruflé (2010). Basix's differs by version."""
    x, y, z = points.T
    width = np.maximum(1 - z, SAME)
    powers = [p for p in np.ndindex(*[order + 1] * 3) if max(p[:2]) + p[2] <= order]
    return np.column_stack([x**i * y**j * z**k / width ** min(i, j) for i, j, k in powers])


@cache
def linear(shape: Shape) -> Element:
    """The element whose nodes are its vertices."""
    return Element(shape, 1, shape.vertices)


@cache
def basix_element(
    shape: Shape, order: int, variant: int = basix.LagrangeVariant.equispaced
) -> Element:
    """A simplex with its nodes in DOLFINx's order."""
    cell, spacing = basix.CellType[shape.name], basix.LagrangeVariant(variant)
    nodes = basix.create_element(basix.ElementFamily.P, cell, order, spacing).points
    return Element(shape, order, np.asarray(nodes))


@cache
def gmsh_element(shape: Shape, order: int, complete: bool = True) -> Element:
    """An element with its nodes in gmsh's order."""
    if order == 1:
        return linear(shape)
    nodes = _gmsh_nodes(shape, shape.vertices, order)
    return Element(
        shape, order, nodes[: None if complete else len(shape.vertices) + len(shape.edges)]
    )


def _gmsh_nodes(shape: Shape, corners: np.ndarray, order: int) -> np.ndarray:
    """Vertices, then the inner nodes of the edges, of the faces and of the cell."""
    if order <= 0:
        return corners.mean(axis=0, keepdims=True)[: int(order == 0)]
    steps = np.arange(1, order)[:, None] / order
    nodes = [corners, *(corners[a] + steps * (corners[b] - corners[a]) for a, b in shape.edges)]
    nodes += [_inner_nodes(SIDES[len(face)], corners[list(face)], order) for face in shape.faces]
    if shape is PRISM:
        levels = _gmsh_nodes(LINE, np.array([[1], [order - 1]]) / order, order - 2)
        across = _inner_nodes(TRIANGLE, corners[:3], order)
        nodes.append((across[:, None] + levels * (corners[3] - corners[0])).reshape(-1, 3))
    elif shape is not LINE:
        nodes.append(_inner_nodes(shape, corners, order))
    return np.concatenate(nodes)


def _inner_nodes(shape: Shape, corners: np.ndarray, order: int) -> np.ndarray:
    """They form an element of lower order, which starts one step along every axis."""
    lower = order - {TRIANGLE: 3, TETRAHEDRON: 4, PYRAMID: 3}.get(shape, 2)
    axes = corners[shape.vertices.sum(axis=1) == 1] - corners[0]
    return _gmsh_nodes(shape, corners[0] + (1 + lower * shape.vertices) @ axes / order, lower)


@cache
def vtk_element(shape: Shape, num_nodes: int, second_order: str = "") -> Element:
    """An element with its nodes in VTK's order, which XDMF and meshio share.

    Args:
        shape: The element's shape.
        num_nodes: Its number of nodes.
        second_order: For a format with another order of nodes, the vertices between which each
            further node lies.
    """
    if num_nodes == len(shape.vertices):
        return linear(shape)
    between = entities(second_order or _VTK_NODES.get(shape, ""))
    if between and num_nodes - len(shape.vertices) in (len(shape.edges), len(between)):
        middles = [shape.vertices[list(vertices)].mean(axis=0) for vertices in between]
        return Element(shape, 2, np.vstack([shape.vertices, middles])[:num_nodes])
    if shape in (LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON) and not second_order:
        for order in range(3, MAX_ORDER + 1):
            nodes = basix_element(shape, order).nodes
            if len(nodes) == num_nodes:
                # It gives the place in VTK's order of each of DOLFINx's nodes.
                places = perm_vtk(CellType[shape.name], num_nodes)
                return Element(shape, order, nodes[np.argsort(places)])
    raise unsupported(f"{shape.plural} with {num_nodes} nodes")


def unsupported(what: str) -> ValueError:
    """The error for a file with elements that cannot be read."""
    return ValueError(
        f"it has {what}, which cannot be read. Mesh it with complete triangles, quadrilaterals, "
        f"tetrahedra, hexahedra, prisms or pyramids of order 1 to {MAX_ORDER}, and save it in "
        "gmsh's format"
    )
