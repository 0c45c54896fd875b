"""Shuffled meshes of quadrilaterals and hexahedra, and planar meshes with three coordinates."""

from itertools import permutations, product

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from support import COMM, box_arrays

from dolfinx_equilibrated.core import compat


def build(cell, points, cells, order=1):
    element = basix.ufl.element("P", cell, order, shape=points.shape[1:])
    if COMM.rank:
        points, cells = points[:0], cells[:0]
    partitioner = compat.cell_partitioner(dolfinx.mesh.GhostMode.none) if COMM.size > 1 else None
    return compat.create_mesh(COMM, cells.astype(np.int64), points, element, partitioner)


def grid_arrays(dim, n, distortion, seed=0):
    """The unit square or cube, with moved vertices, and each cell turned or mirrored at random."""
    rng = np.random.default_rng(seed)
    shape = (n + 1,) * dim
    points = np.indices(shape).reshape(dim, -1).T / n
    points += ((points > 0) & (points < 1)) * rng.uniform(-1, 1, points.shape) * distortion / n
    bits = np.array(list(product((0, 1), repeat=dim)))[:, ::-1]
    cells = []
    for corner in rng.permutation(np.indices((n,) * dim).reshape(dim, -1).T):
        axes = rng.choice(list(permutations(range(dim))))
        turned = bits[:, axes] ^ rng.integers(2, size=dim)
        cells.append(np.ravel_multi_index((corner + turned).T, shape))
    order = rng.permutation(len(points))
    return points[order], np.argsort(order)[cells]


def grid(dim, n, distortion=0.0, place=lambda points: points):
    points, cells = grid_arrays(dim, n, distortion)
    return build(["quadrilateral", "hexahedron"][dim - 2], place(points), cells)


def triangles(n, place):
    points, cells = box_arrays(2, n)
    return build("triangle", place(points), cells)


def flat(points):
    return np.column_stack([points, np.full(len(points), 0.5)])


#: The directions in space of the two axes of the square that `tilted` places.
TILT = np.array([[2.0, 1.0, 2.0], [-2.0, 2.0, 1.0]]) / 3


def tilted(points):
    return points @ TILT


def ring(n):
    """A quarter of the ring 1 < r < 2, in quadrilaterals of second order."""
    square = dolfinx.mesh.create_unit_square(
        MPI.COMM_SELF, n, n, dolfinx.mesh.CellType.quadrilateral
    )
    space = dolfinx.fem.functionspace(square, ("Lagrange", 2))
    r, angle = space.tabulate_dof_coordinates()[:, :2].T * [[1], [np.pi / 2]] + [[1], [0]]
    points = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    return build("quadrilateral", points, space.dofmap.list, order=2)


def smooth(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return ufl.sin(2 * x[0] + 1) * ufl.exp(x[1]) * ufl.cos(x[mesh.topology.dim - 1])
