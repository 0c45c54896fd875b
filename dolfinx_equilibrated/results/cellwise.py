"""A rank's cells, each with points and values of its own, so that curves and jumps are kept."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_equilibrated.core import compat

#: VTK's numbers for straight simplices, by dimension.
LINEAR_CELL = {1: 3, 2: 5, 3: 10}
_LAGRANGE_CELL = {2: 69, 3: 71}
_ROUND_OFF = 1e-13  # in the values of shape functions


def mapping_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """Return the scalar element that maps the reference cell to the mesh's cells."""
    domain = mesh.ufl_domain()
    assert domain is not None
    return domain.ufl_coordinate_element().basix_element


def owned_nodes(mesh: Mesh) -> np.ndarray:
    """Return each owned cell's rows of `mesh.geometry.x`. Its vertices come first."""
    return compat.geometry_dofmap(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]


def entities_of_cells(mesh: Mesh, dim: int) -> np.ndarray:
    """Return a row of entities for each local cell, ghosts included. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    per_cell = len(basix.topology(mesh.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)


def owned_tags(mesh: Mesh, tags: MeshTags | None, missing: int = 0) -> np.ndarray:
    """Return the tag of each owned cell or, for facet tags, a row of them. Collective."""
    tdim, num_cells = mesh.topology.dim, len(owned_nodes(mesh))
    if tags is None:
        return np.full(num_cells, missing, dtype=np.int64)
    entities = entities_of_cells(mesh, tags.dim)[:num_cells]
    index_map = mesh.topology.index_map(tags.dim)
    values = np.full(index_map.size_local + index_map.num_ghosts, missing, dtype=np.int64)
    values[tags.indices] = tags.values
    return values[entities[:, 0] if tags.dim == tdim else entities]


def degree_of(function: fem.Function) -> int:
    """Return the lowest degree of polynomials that hold the function on a straight cell."""
    return function.function_space.ufl_element().embedded_superdegree


def check_cells(mesh: Mesh) -> None:
    """Refuse a mesh that the writers and pictures do not take."""
    if (mesh.topology.cell_name(), mesh.geometry.dim) not in (("triangle", 2), ("tetrahedron", 3)):
        raise ValueError("Only triangles in 2D and tetrahedra in 3D can be written or drawn.")


class Field:
    """A polynomial on each owned cell, given by its values at the nodes of a Lagrange element."""

    def __init__(
        self, element: basix.finite_element.FiniteElement, values: np.ndarray, nodes: np.ndarray
    ) -> None:
        self.element, self._values, self._nodes = element, values, nodes

    @classmethod
    def coordinates(cls, mesh: Mesh) -> "Field":
        """Return the position, which has three components."""
        return cls(mapping_element(mesh), mesh.geometry.x, owned_nodes(mesh))

    @classmethod
    def of(cls, function: fem.Function) -> "Field":
        """Return a function's values. Collective.

        On a curved cell a flux or a gradient is no polynomial, so this interpolates it.
        """
        mesh, shape = function.function_space.mesh, function.ufl_shape
        degree = degree_of(function) + (mapping_element(mesh).degree - 1 if shape else 0)
        space = fem.functionspace(mesh, ("DG", degree, shape) if shape else ("DG", degree))
        nodal = fem.Function(space)
        nodal.interpolate(function)
        values = nodal.x.array.reshape(-1, space.dofmap.bs)
        return cls(space.element.basix_element, values, space.dofmap.list[: len(owned_nodes(mesh))])

    def nodal(self, component: int | slice = slice(None)) -> np.ndarray:
        """Return the values at the nodes, with a row for each cell."""
        return self._values[:, component][self._nodes]

    def at(self, points: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the values at reference points, with shape (cells, points, components)."""
        # Starting from the nearest node keeps its value to the last bit, and keeps the digits of
        # a small cell that is far from the origin.
        values = self._values[self._nodes[cells]]
        table = np.asarray(self.element.tabulate(0, points))[0, ..., 0]
        nearest = table.argmax(axis=1)
        table = table - np.eye(table.shape[1])[nearest]
        table[np.abs(table) < _ROUND_OFF] = 0.0
        return values[:, nearest] + np.tensordot(values - values[:, :1], table, (1, 1)).mT

    def slopes(self, points: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the derivatives, with shape (cells, points, reference axes, components)."""
        values = self._values[self._nodes[cells]]
        table = np.asarray(self.element.tabulate(1, points))[1:, ..., 0]
        return np.tensordot(values - values[:, :1], table, (1, 2)).transpose(0, 3, 2, 1)


class SeparateCells:
    """The owned cells as VTK's Lagrange cells, of at least the mesh's order.

    Attributes:
        cell_type: VTK's number for the cells.
        points: Their nodes in VTK's order, with shape (cells, nodes, 3).
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        check_cells(mesh)
        tdim, position = mesh.topology.dim, Field.coordinates(mesh)
        degree = max(degree, position.element.degree)
        self.cell_type = (LINEAR_CELL if degree == 1 else _LAGRANGE_CELL)[tdim]
        element = basix.create_element(
            basix.ElementFamily.P, mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced
        )
        self._reference = nodes = np.asarray(element.points)
        order = np.argsort(cell_perm_vtk(mesh.topology.cell_type, len(nodes)))
        # DOLFINx's cells have either orientation, but ParaView integrates with signed volumes.
        swapped = nodes[:, [1, 0, 2][:tdim]]
        mirror = np.abs(swapped[:, None] - nodes).sum(axis=2).argmin(axis=1)
        inverted = np.linalg.det(position.slopes(nodes.mean(axis=0)[None])[:, 0, :, :tdim]) < 0
        self._is_inverted = inverted[:, None, None]
        self._orders = order, mirror[order]
        self.points = self.sample(position)

    def sample(self, field: Field) -> np.ndarray:
        """Return values at the points, with shape (cells, nodes, components)."""
        values = field.at(self._reference)
        return np.where(self._is_inverted, values[:, self._orders[1]], values[:, self._orders[0]])
