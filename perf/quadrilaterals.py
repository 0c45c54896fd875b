"""The cost and sharpness of the bounds for a script's solution on quadrilaterals and hexahedra.

It prints the table in docs/own-solver.md. Run: python perf/quadrilaterals.py
"""

import time
from math import prod

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_equilibrated as deq

CASES = [(2, 1, 128), (2, 2, 64), (3, 1, 16), (3, 2, 8)]  # Dimension, degree, cells along a side.
DISTORTION = 0.15  # Of the cells' size.


def grid(dim, n, distortion):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    cell = mesh.CellType.quadrilateral if dim == 2 else mesh.CellType.hexahedron
    msh = create(MPI.COMM_SELF, *[n] * dim, cell)
    x = msh.geometry.x
    is_free = (x > 0.5 / n) & (x < 1 - 0.5 / n)
    x += is_free * np.random.default_rng(0).uniform(-1, 1, x.shape) * distortion / n
    return msh


def row(dim, degree, n, distortion):
    msh = grid(dim, n, distortion)
    V, dx = fem.functionspace(msh, ("Lagrange", degree)), ufl.dx(degree=2 * degree + 4)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = prod(ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(msh))
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, dim * ufl.pi**2 * exact * v * dx
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:dim] - 0.5), 0.5).any(0))
    bcs = [fem.dirichletbc(0.0, sides, V)]
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    uh = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="q_").solve()
    error = fem.assemble_scalar(fem.form(ufl.grad(exact - uh) ** 2 * dx)) ** 0.5

    start = time.process_time()
    problem = deq.Problem.from_forms(a, L, bcs)
    bounds = deq.error_bounds(problem, uh)
    middle = time.process_time()
    deq.error_bounds(problem, uh)
    return (
        f"| Q{degree} on {n}{'²³'[dim - 2]}{', distorted' * bool(distortion)} "
        f"| {bounds.lower / error:.3f} | {bounds.upper / error:.3f} "
        f"| {middle - start:.1f} s | {time.process_time() - middle:.1f} s |"
    )


if __name__ == "__main__":
    for dim, degree, n in CASES:
        for distortion in (0.0, DISTORTION):
            row(dim, degree, 2, distortion)  # Compiles.
            print(row(dim, degree, n, distortion), flush=True)
