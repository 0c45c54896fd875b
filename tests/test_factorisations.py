"""Small systems are solved by whichever factorisation PETSc has."""

from petsc4py import PETSc

import numpy as np
import pytest
from support import box_mesh

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.solvers import direct

pytestmark = pytest.mark.parallel
SYMMETRIES = ["symmetric", "nonsymmetric"]


@pytest.fixture(params=["superlu_dist", "petsc"], autouse=True)
def without_mumps(request, monkeypatch):
    if request.param != "petsc" and not PETSc.Sys.hasExternalPackage(request.param):
        pytest.skip(f"this PETSc lacks {request.param}")
    monkeypatch.setattr(direct, "_PACKAGES", (request.param,))


@pytest.mark.parametrize(("dim", "n"), [(2, 1), (2, 6), (3, 2)])
@pytest.mark.parametrize("symmetry", SYMMETRIES)
def test_a_linear_solution_is_found_at_any_scale(symmetry, dim, n):
    problem = deq.Problem(box_mesh(dim, n), A=1e-20, dirichlet=lambda x: x[0])
    for method in deq.Lagrange(2), deq.SIPG(1, 50.0, symmetry=symmetry):
        uh = deq.solve(problem, method)
        exact = uh.function_space.tabulate_dof_coordinates()[:, 0]
        assert np.allclose(uh.x.array, exact, rtol=0, atol=1e-10)


@pytest.mark.parametrize("symmetry", ["symmetric", "incomplete"])
def test_a_small_penalty_is_refused(symmetry):
    with pytest.raises(ValueError, match="penalty is too small"):
        deq.solve(deq.Problem(box_mesh(2, 6), f=1.0), deq.SIPG(1, 0.01, symmetry=symmetry))
