"""An ordinary DOLFINx script on quadrilaterals, which gains an error bar in two lines.

It solves -div(k grad u) = f on the unit square. The values are fixed on the left and the right,
and the top and the bottom exchange heat with their surroundings.
Run: python demos/own_solver.py, or mpirun -n 2 python demos/own_solver.py
"""

import argparse

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dot, ds, dx, grad

import dolfinx_equilibrated as deq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=32, help="squares along a side (32)")
parser.add_argument("--degree", type=int, default=2, help="polynomial degree (2)")
args = parser.parse_args()

msh = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", args.degree))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)

# The data are made from a known solution, so that the true error can be shown too.
u_exact = ufl.sin(ufl.pi * x[0]) * ufl.exp(x[1])
k, transfer = 1 + x[0], fem.Constant(msh, 5.0)
f = -div(k * grad(u_exact))
surroundings = u_exact + dot(k * grad(u_exact), n) / transfer

F = k * dot(grad(u), grad(v)) * dx + transfer * (u - surroundings) * v * ds - f * v * dx
a, L = ufl.lhs(F), ufl.rhs(F)
sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
bcs = [fem.dirichletbc(0.0, sides, V)]
prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "demo_"}
uh = LinearProblem(
    a,
    L,
    bcs=bcs,
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    **prefix,
).solve()

# The two new lines.
problem = deq.Problem.from_forms(a, L, bcs)
bounds = deq.error_bounds(problem, uh)

e = u_exact - uh
energy = fem.form(k * grad(e) ** 2 * dx + transfer * e**2 * ds)
error = msh.comm.allreduce(fem.assemble_scalar(energy)) ** 0.5
if msh.comm.rank == 0:
    print(f"Lower bound: {bounds.lower:.6e}")
    print(f"True error: {error:.6e}")
    print(f"Upper bound: {bounds.upper:.6e}")
