"""Meshes, problems and norms for the tests, made with DOLFINx alone."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.mesh import GhostMode

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat

COMM = MPI.COMM_WORLD
GHOST_MODES = [GhostMode.shared_facet] + [GhostMode.none] * (COMM.size > 1)


def build_mesh(points, cells, ghost_mode=GhostMode.shared_facet, owners=None, comm=COMM):
    """A mesh from arrays that every rank has, with each cell on the rank given, or a random one."""
    points, cells = np.asarray(points, dtype=float), np.asarray(cells, dtype=np.int64)
    dim = points.shape[1]
    if owners is None:
        owners = np.random.default_rng(0).integers(comm.size, size=len(cells))

    def partition(comm, num_parts, dual, ghosting):
        ranks = [
            list(dict.fromkeys([owners[cell], *(owners[dual.links(cell)] if ghosting else [])]))
            for cell in range(dual.num_nodes)
        ]
        offsets = np.cumsum([0, *map(len, ranks)], dtype=np.int32)
        flat = np.array([rank for row in ranks for rank in row], dtype=np.int32)
        return compat.graph(flat, offsets)

    element = basix.ufl.element("P", ["triangle", "tetrahedron"][dim - 2], 1, shape=(dim,))
    partitioner = compat.cell_partitioner(ghost_mode, partition) if comm.size > 1 else None
    if comm.rank:
        points, cells = points[:0], cells[:0]
    return compat.create_mesh(comm, cells, points, element, partitioner)


def box_arrays(dim, n, seed=0, distortion=0.25):
    """The unit square or cube, with moved inner vertices and everything shuffled."""
    rng = np.random.default_rng(seed)
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    regular = create(MPI.COMM_SELF, *[n] * dim)
    points, cells = regular.geometry.x[:, :dim].copy(), compat.geometry_dofmap(regular)
    free = (points > 0.5 / n) & (points < 1 - 0.5 / n)
    points += free * rng.uniform(-1, 1, points.shape) * distortion / n / (dim - 1)
    order = rng.permutation(len(points))
    return points[order], rng.permuted(rng.permutation(np.argsort(order)[cells]), axis=1)


def box_mesh(dim, n, seed=0, distortion=0.25, size=1.0, **options):
    points, cells = box_arrays(dim, n, seed, distortion)
    return build_mesh(size * points, cells, **options)


def tag(mesh, dim, regions):
    """Tags from a dict of predicates on the midpoints of entities; later ones win."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    midpoints = dmesh.compute_midpoints(mesh, dim, entities).T
    values = np.full(len(entities), -1, dtype=np.int32)
    for value, predicate in regions.items():
        values[predicate(midpoints)] = value
    return dmesh.meshtags(mesh, dim, entities[values >= 0], values[values >= 0])


def side_tags(mesh, size=1.0):
    """1 and 2 for the lower and upper side in x, 3 and 4 in y, 5 and 6 in z."""
    dim = mesh.topology.dim
    sides = {
        2 * axis + end + 1: lambda x, axis=axis, end=end: np.abs(x[axis] / size - end) < 1e-9
        for axis in range(dim)
        for end in (0, 1)
    }
    return tag(mesh, dim - 1, sides)


def input_indices(mesh):
    """The position of each local cell, ghosts included, in the arrays that built the mesh."""
    return mesh.topology.original_cell_index


def cell_function(mesh, values):
    """A DG0 function from values in the order of input."""
    values = np.asarray(values, dtype=float)
    function = fem.Function(fem.functionspace(mesh, ("DG", 0, values.shape[1:] or None)))
    rows = function.x.array.reshape(-1, *values.shape[1:])
    rows[function.function_space.dofmap.list[:, 0]] = values[input_indices(mesh)]
    return function


def in_input_order(function):
    """All values of a scalar DG0 function, on every rank."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    values = np.zeros(space.dofmap.index_map.size_global)
    values[input_indices(space.mesh)[:owned]] = function.x.array[space.dofmap.list[:owned, 0]]
    return space.mesh.comm.allreduce(values)


def random_tensors(rng, count, dim, contrast=1e3, anisotropy=5.0):
    rotations = np.linalg.qr(rng.normal(size=(count, dim, dim)))[0]
    eigenvalues = contrast ** rng.random((count, 1)) * anisotropy ** rng.random((count, dim))
    tensors = (rotations * eigenvalues[:, None]) @ rotations.mT
    return (tensors + tensors.mT) / 2


def num_cells(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def integrate(form):
    compiled = fem.form(form)
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(compiled))


def rough_problem(dim, n=3, contrast=1e3, **options):
    """Jumping tensors, mixed boundaries, and data that no polynomial holds."""
    mesh = box_mesh(dim, n, **options)
    A = cell_function(
        mesh, random_tensors(np.random.default_rng(1), num_cells(mesh), dim, contrast)
    )
    return deq.Problem(
        mesh,
        A=A,
        f=lambda x: 30 * np.exp(x[0]) * np.sin(3 * x[1] + x[2]),
        dirichlet={1: lambda x: np.cos(2 * x[1] + x[2]), 3: lambda x: np.cos(3 * x[0] + x[2])},
        neumann={2: lambda x: 5 * np.cos(4 * x[1] - x[2])},
        facet_tags=side_tags(mesh),
    )


class Smooth:
    """A constant anisotropic A far from 1, a smooth solution, and mixed boundaries."""

    def __init__(self, mesh):
        dim = mesh.topology.dim
        self.A = 40 * np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 1.5]])[:dim, :dim]
        x = ufl.SpatialCoordinate(mesh)
        self.u = ufl.sin(2 * x[0] + 1) * ufl.exp(x[1]) * ufl.cos(x[dim - 1])
        flux = -ufl.as_matrix(self.A) * ufl.grad(self.u)
        self.problem = deq.Problem(
            mesh,
            A=self.A,
            f=ufl.div(flux),
            dirichlet=self.u,
            neumann={2: ufl.dot(flux, ufl.FacetNormal(mesh))},
            facet_tags=side_tags(mesh),
        )

    def error(self, uh):
        e, degree = ufl.grad(self.u - uh), 2 * uh.ufl_element().embedded_superdegree + 6
        return np.sqrt(integrate(ufl.dot(ufl.as_matrix(self.A) * e, e) * ufl.dx(degree=degree)))


def name(method):
    return f"{type(method).__name__}{method.degree}" if hasattr(method, "degree") else None
