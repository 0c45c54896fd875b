"""A rank's cells as VTK sees them: each with points of its own, so that jumps are kept."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh, MeshTags

# VTK's numbers for cell types, by dimension.
_LINEAR_CELL = {2: 5, 3: 10}
_LAGRANGE_CELL = {2: 69, 3: 71}


def owned_vertices(mesh: Mesh) -> np.ndarray:
    """Return the coordinates of the owned cells, with shape (cells, vertices, 3)."""
    num_cells = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:num_cells]]


def owned_tags(mesh: Mesh, cell_tags: MeshTags | None) -> np.ndarray:
    """Return the tag of each owned cell, or 0 where it has none."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    tags = np.zeros(cells.size_local + cells.num_ghosts, dtype=np.int64)
    if cell_tags is not None:
        tags[cell_tags.indices] = cell_tags.values
    return tags[: cells.size_local]


def degree_of(function: fem.Function) -> int:
    """Return the lowest degree of polynomials that hold the function on each cell."""
    return function.function_space.ufl_element().embedded_superdegree


class SeparateCells:
    """The owned cells as VTK's Lagrange cells of one degree.

    Attributes:
        cell_type: VTK's number for the cells.
        points: Their nodes in VTK's order, with shape (cells, nodes, 3).
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        tdim = mesh.topology.dim
        if mesh.geometry.dofmaps[0].shape[1] != tdim + 1 or tdim != mesh.geometry.dim or tdim < 2:
            raise ValueError("Only straight triangles in 2D and tetrahedra in 3D can be written.")
        degree = max(degree, 1)
        self._mesh = mesh
        self._element = basix.ufl.element(
            "DG", mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced
        )
        self.cell_type = (_LINEAR_CELL if degree == 1 else _LAGRANGE_CELL)[tdim]

        nodes = self._element.basix_element.points
        order = np.argsort(cell_perm_vtk(mesh.topology.cell_type, len(nodes)))
        vertices = owned_vertices(mesh)
        # DOLFINx's cells have either orientation, but ParaView integrates with signed volumes.
        swapped = nodes[:, [1, 0, 2][:tdim]]
        mirror = np.abs(swapped[:, None] - nodes).sum(axis=2).argmin(axis=1)
        inverted = np.linalg.det((vertices[:, 1:] - vertices[:, :1])[..., :tdim]) < 0
        self._nodes = np.where(inverted[:, None], mirror[order], order)
        barycentric = np.column_stack([1 - nodes.sum(axis=1), nodes])
        self.points = barycentric[self._nodes] @ vertices

    def sample(self, function: fem.Function) -> np.ndarray:
        """Return values at the points, with shape (cells, nodes, components)."""
        shape = function.ufl_shape
        element = basix.ufl.blocked_element(self._element, shape) if shape else self._element
        space = fem.functionspace(self._mesh, element)
        nodal = fem.Function(space)
        nodal.interpolate(function)
        dofs = np.take_along_axis(space.dofmap.list[: len(self._nodes)], self._nodes, axis=1)
        return nodal.x.array.reshape(-1, space.dofmap.bs)[dofs]
