"""What differs between DOLFINx 0.9, 0.10 and 0.11 and their PETSc, and every private FEniCS name.

The functions here behave as DOLFINx 0.11 does. No other module asks which version is installed.
"""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.cpp import mesh as cpp_mesh
from dolfinx.mesh import GhostMode, Mesh, MeshTags, RefinementOption
from ufl.classes import Expr

from dolfinx_equilibrated.core.dependencies import release

DOLFINX = release(dolfinx.__version__)

if DOLFINX >= (0, 10):
    from dolfinx.io.gmsh import MeshData, PhysicalGroup
else:

    class PhysicalGroup(NamedTuple):  # type: ignore[no-redef]
        """The dimension and tag of a named part of a mesh."""

        dim: int
        tag: int

    class MeshData(NamedTuple):  # type: ignore[no-redef]
        """A mesh, its tags by codimension, and their names."""

        mesh: Mesh
        cell_tags: MeshTags | None
        facet_tags: MeshTags | None
        ridge_tags: MeshTags | None
        peak_tags: MeshTags | None
        physical_groups: dict[str, PhysicalGroup]


class Graph(Protocol):
    """An adjacency list of DOLFINx's C++ layer."""

    array: np.ndarray
    offsets: np.ndarray
    num_nodes: int


# From the communicator, the number of parts, the cells' graph and whether ghosts are wanted,
# to the ranks of each cell, owner first.
GraphPartitioner = Callable[[MPI.Comm, int, Graph, bool], Graph]
CellPartitioner = Callable[..., Graph]
Element = basix.ufl._ElementBase

_CELLS_PER_FACET = 2


def geometry_dofmap(mesh: Mesh) -> np.ndarray:
    """Return each cell's rows of `mesh.geometry.x`."""
    return mesh.geometry.dofmaps[0] if DOLFINX >= (0, 11) else mesh.geometry.dofmap


def coordinate_element(mesh: Mesh) -> fem.CoordinateElement:
    """Return the element that maps the reference cell to the mesh's cells."""
    return mesh.geometry.cmaps[0] if DOLFINX >= (0, 11) else mesh.geometry.cmap


def entity_nodes(mesh: Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """Return each entity's rows of `mesh.geometry.x`, as `entities_to_geometry` does."""
    if len(entities):
        return dolfinx.mesh.entities_to_geometry(mesh, dim, entities)
    # DOLFINx 0.9 would divide by zero, which kills the process.
    layout = coordinate_element(mesh).create_dof_layout()
    return np.zeros((0, len(layout.entity_closure_dofs(dim, 0))), dtype=np.int32)


def topological_dimension(cell: ufl.AbstractCell) -> int:
    """Return the dimension of a UFL cell."""
    dim = cell.topological_dimension
    return dim() if callable(dim) else dim


def interpolation_points(space: fem.FunctionSpace) -> np.ndarray:
    """Return the reference points at which a space interpolates."""
    points = space.element.interpolation_points
    return points() if callable(points) else points


def evaluate(expression: fem.Expression, mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """Return an expression's values, with the shape (cells, points, *its own shape)."""
    shape = (len(cells), len(expression.X()), *expression.ufl_expression.ufl_shape)
    return expression.eval(mesh, cells).reshape(shape)


def create_mesh(
    comm: MPI.Comm,
    cells: np.ndarray,
    points: np.ndarray,
    element: basix.ufl._ElementBase,
    partitioner: CellPartitioner | None = None,
) -> Mesh:
    """Create a mesh from each rank's share of the cells and points, with a coordinate element."""
    return dolfinx.mesh.create_mesh(
        comm, cells, x=points, e=ufl.Mesh(element), partitioner=partitioner
    )


def with_geometry(space: fem.FunctionSpace, points: np.ndarray) -> Mesh:
    """Return a mesh with a vector Lagrange space's cells, and its nodes at these points."""
    mesh, element, index_map = space.mesh, space.ufl_element(), space.dofmap.index_map
    nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    cell_map = _unwrapped(fem.coordinate_element(element.basix_element))  # type: ignore[call-arg]
    geometry = cpp_mesh.Geometry_float64(
        index_map, space.dofmap.list, cell_map, np.ascontiguousarray(points), nodes
    )
    moved = cpp_mesh.Mesh_float64(mesh.comm, _unwrapped(mesh.topology), geometry)
    return Mesh(moved, ufl.Mesh(element))


def cell_partitioner(mode: GhostMode, partition: GraphPartitioner | None = None) -> CellPartitioner:
    """Return a partitioner of cells, from a partitioner of graphs or else DOLFINx's own."""
    arguments: list = [mode] if partition is None else [partition, mode]
    if DOLFINX >= (0, 11):
        arguments.append(_CELLS_PER_FACET)
    return dolfinx.mesh.create_cell_partitioner(*arguments)


def graph(links: np.ndarray, offsets: np.ndarray) -> Graph:
    """Return the adjacency list that a `GraphPartitioner` must return."""
    adjacency = dolfinx.graph.adjacencylist(links.astype(np.int32), offsets.astype(np.int32))
    return _unwrapped(adjacency)


def refine(
    mesh: Mesh, edges: np.ndarray | None = None, partitioner: CellPartitioner | None = None
) -> tuple[Mesh, np.ndarray]:
    """Split these edges, or all, and return the new mesh and the parents of the cells put in.

    Without a partitioner, cells stay on their ranks and the new mesh has no ghost cells.
    """
    return dolfinx.mesh.refine(mesh, edges, partitioner, RefinementOption.parent_cell)[:2]


def tags_belong_to(tags: MeshTags, mesh: Mesh) -> bool:
    """Return whether tags were made for this very mesh."""
    return _unwrapped(tags.topology) is _unwrapped(mesh.topology)


def is_domain_of(domain: ufl.Mesh | None, mesh: Mesh) -> bool:
    """Return whether a UFL domain stands for this very mesh."""
    return domain is not None and _unwrapped(domain.ufl_cargo()) is _unwrapped(mesh)


def is_same_object(first: object, second: object) -> bool:
    """Return whether two DOLFINx objects, wrapped for Python or not, are one in C++."""
    return _unwrapped(first) is _unwrapped(second)


def is_function(given: object) -> bool:
    """Return whether this is a Function, or the C++ part of one, as a condition's `g` may be."""
    return isinstance(given, fem.Function | dolfinx.cpp.fem.Function_float64)


def shared_tags(tags: MeshTags) -> Any:
    """Return what `MeshTags.__init__` takes, so that the new object shares these tags' data."""
    return _unwrapped(tags)


def shared_constant(constant: fem.Constant, mesh: Mesh) -> fem.Constant:
    """Return a Constant on this mesh whose value is always the other's."""
    result = fem.Constant(mesh, constant.value)
    result._cpp_object = _unwrapped(constant)
    return result


def is_condition_on(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Return whether DOLFINx applies a condition to the forms of a space."""
    return _unwrapped(space).contains(_unwrapped(bc.function_space))


def condition_value(bc: fem.DirichletBC, space: fem.FunctionSpace) -> fem.Function | fem.Constant:
    """Return an object that shares a condition's value. DOLFINx hands out only its C++ part."""
    held = _unwrapped(bc.g)
    if not hasattr(held, "function_space"):
        return shared_constant(held, space.mesh)
    own_space = fem.FunctionSpace(space.mesh, space.ufl_element(), held.function_space)
    return fem.Function(own_space, dolfinx.la.Vector(held.x), name=held.name)


def with_operands(node: Expr, *operands: Expr) -> Expr:
    """Return a UFL operator of the same kind as `node`, applied to other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def is_option_used(name: str) -> bool:
    """Return whether PETSc has read this option, named in full but without the dash."""
    if hasattr(PETSc.Options, "used"):
        return PETSc.Options().used(name)
    # Before 3.23, only the C library has the function.
    is_used = ctypes.c_int()
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(is_used))
    return bool(is_used.value)


def _unwrapped(wrapper: object) -> Any:
    return getattr(wrapper, "_cpp_object", wrapper)
