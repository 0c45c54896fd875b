"""An ordinary DOLFINx interior penalty solver, which gains an error estimate in its last lines.

It solves -Δu = f on the unit square, with u = sin(πx) exp(y) prescribed weakly on the boundary.
Run: python demos/own_dg_solver.py, also under mpirun.
"""

import argparse

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import avg, dS, ds, dx, grad, inner, jump

import dolfinx_equilibrated as deq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=32, help="squares along a side (32)")
parser.add_argument("--degree", type=int, default=2, help="polynomial degree (2)")
args = parser.parse_args()

msh = mesh.create_unit_square(
    MPI.COMM_WORLD, args.cells, args.cells, ghost_mode=mesh.GhostMode.shared_facet
)
V = fem.functionspace(msh, ("Discontinuous Lagrange", args.degree))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, n, h = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
alpha = fem.Constant(msh, 10.0 * args.degree**2)
u_exact = ufl.sin(ufl.pi * x[0]) * ufl.exp(x[1])
f = (ufl.pi**2 - 1) * u_exact

a = inner(grad(u), grad(v)) * dx
a -= (inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))) * dS
a += alpha / avg(h) * inner(jump(u, n), jump(v, n)) * dS
a += (alpha / h * u * v - inner(grad(u), n) * v - u * inner(grad(v), n)) * ds
L = f * v * dx + u_exact * (alpha / h * v - inner(grad(v), n)) * ds

prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "demo_"}
uh = LinearProblem(
    a,
    L,
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    **prefix,
).solve()

# The three new lines: the problem, the scheme that solved it, and the estimate.
problem = deq.Problem(msh, f=f, dirichlet=u_exact)
scheme = deq.SIPG(args.degree, penalty=alpha / avg(h), boundary_penalty=alpha / h, weighted=False)
estimate = deq.estimate(problem, uh, scheme)

error = msh.comm.allreduce(fem.assemble_scalar(fem.form(grad(u_exact - uh) ** 2 * dx))) ** 0.5
if msh.comm.rank == 0:
    print(f"Estimate: {estimate.eta:.6e}")
    print(f"True error: {error:.6e}")
    print(f"Equilibration defect: {estimate.defect:.1e}")
