"""The coarse meshes of the benchmarks, and their tags."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_equilibrated.benchmarks.quadrature import Field
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.geometry.building import ghosted_partitioner

OUTSIDE, CORNER = 1, 2


def grid(comm: MPI.Comm, dim: int, lower: float, without: Field | None = None) -> Mesh:
    """(lower, 1)^dim in four boxes a side, less the cells whose midpoints `without` selects."""
    if dim == 2:
        box = dmesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    else:
        box = dmesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4)
    points = lower + (1 - lower) * box.geometry.x[:, :dim]
    cells = compat.geometry_dofmap(box)
    if without is not None:
        cells = cells[~without(points[cells].mean(axis=1).T)]
    return distribute(comm, points, cells)


def sector(comm: MPI.Comm, angle: float) -> Mesh:
    """The part of (-1, 1)² with polar angles from 0 to `angle`, as a fan refined once."""
    eighths = np.arange(8)
    # A corner of the square belongs to the domain; the middle of a side gives way to the last ray.
    clearance = np.where(eighths % 2, 1e-12, np.pi / 8)
    angles = np.append(np.pi / 4 * eighths[np.pi / 4 * eighths < angle - clearance], angle)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    rim = np.round(rim / np.abs(rim).max(axis=1, keepdims=True), 14)
    spokes = np.arange(1, len(rim))
    cells = np.column_stack([np.zeros_like(spokes), spokes, spokes + 1])
    fan = distribute(MPI.COMM_SELF, np.vstack([np.zeros(2), rim]), cells)
    fan.topology.create_entities(1)
    fine = compat.refine(fan)[0]
    return distribute(comm, fine.geometry.x[:, :2], compat.geometry_dofmap(fine))


def boundary_tags(mesh: Mesh) -> MeshTags:
    """OUTSIDE on the sides of the bounding box, and CORNER on the rest of the boundary."""
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    midpoints = dmesh.compute_midpoints(mesh, tdim - 1, facets)
    lower = mesh.comm.allreduce(mesh.geometry.x.min(initial=0.0), op=MPI.MIN)
    outside = (np.isclose(midpoints, lower) | np.isclose(midpoints, 1.0))[:, :tdim].any(axis=1)
    tags = np.where(outside, OUTSIDE, CORNER).astype(np.int32)
    return dmesh.meshtags(mesh, tdim - 1, facets, tags)


def cell_tags(mesh: Mesh, tag: Field) -> MeshTags:
    """Tag each cell by its midpoint."""
    tdim = mesh.topology.dim
    midpoints = mesh.geometry.x[compat.geometry_dofmap(mesh), :tdim].mean(axis=1)
    cells = np.arange(len(midpoints), dtype=np.int32)
    return dmesh.meshtags(mesh, tdim, cells, tag(midpoints.T).astype(np.int32))


def distribute(comm: MPI.Comm, points: np.ndarray, cells: np.ndarray) -> Mesh:
    """A mesh with ghost cells, from arrays that every rank has. Unused points are dropped."""
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"The first argument must be an MPI communicator, not {comm!r}.")
    dim = points.shape[1]
    used, renumbered = np.unique(cells, return_inverse=True)
    mine = slice(None) if comm.rank == 0 else slice(0)
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    partitioner = ghosted_partitioner(comm)
    return compat.create_mesh(comm, renumbered[mine], points[used][mine], element, partitioner)
