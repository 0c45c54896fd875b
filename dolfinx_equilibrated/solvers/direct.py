"""Sparse factorisations, by the best package that this PETSc was built with."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.solvers.errors import ConvergenceError
from dolfinx_equilibrated.solvers.objects import Scope

# The external packages, best first. Without either, PETSc's own factorisation is used.
_PACKAGES = ("mumps", "superlu_dist")
# In the plane, nested dissection takes longer to find than it saves. In space MUMPS chooses.
_MINIMUM_FILL, _AUTOMATIC = 2, 7
_MUMPS_ORDERINGS = {2: _MINIMUM_FILL, 3: _AUTOMATIC}


def factorise(scope: Scope, matrix: Any, dim: int, is_symmetric: bool) -> Any:
    """The PETSc preconditioner that inverts the matrix. Collective."""
    # This turns pivoting off, so that the scales of the rows cannot matter.
    matrix.setOption(PETSc.Mat.Option.SPD, is_symmetric)
    package = next(filter(PETSc.Sys.hasExternalPackage, _PACKAGES), "petsc")
    options = {"pc_type": "cholesky" if is_symmetric else "lu", **_options(package, dim)}
    if package == "petsc" and scope.comm.size > 1:
        # PETSc's own runs on one rank only, so each factorises a copy of the whole matrix.
        options = {f"redundant_{name}": value for name, value in options.items()}
        options["pc_type"] = "redundant"
    pc = scope.own(scope.solver(matrix, {"ksp_type": "preonly", **options}).getPC())
    pc.setUp()
    if total(scope.comm, pc.getFailedReason() != 0):
        cause = f"{package} could not factorise the matrix"
        if package == "mumps":
            cause += f" (its error {scope.own(pc.getFactorMatrix()).getMumpsInfog(1)})"
        raise ConvergenceError(cause)
    return pc


def _options(package: str, dim: int) -> dict[str, str | float]:
    settings: dict[str, dict[str, str | float]] = {
        "mumps": {
            "mat_mumps_icntl_7": _MUMPS_ORDERINGS[dim],
            "mat_mumps_icntl_13": 1,  # ScaLAPACK would not count the negative pivots.
            "mat_mumps_icntl_14": 100,  # Spare workspace in per cent, free until it is used.
        },
        "superlu_dist": {"mat_superlu_dist_rowperm": "NOROWPERM"},
        "petsc": {
            "pc_factor_mat_ordering_type": "nd",
            # The default is absolute, and larger than a permeability in m².
            "pc_factor_zeropivot": float(np.finfo(float).tiny),
        },
    }
    return {"pc_factor_mat_solver_type": package, **settings[package]}


def has_negative_pivots(scope: Scope, pc: Any) -> bool:
    """Whether the symmetric matrix that `factorise` was given is indefinite. Collective."""
    if pc.getType() == "redundant":
        # petsc4py cannot reach the copies' factors, so they are made again.
        matrix, _ = map(scope.own, pc.getOperators())
        with Scope(MPI.COMM_SELF) as alone:
            copy = alone.own(matrix.getRedundantMatrix(scope.comm.size, PETSc.COMM_SELF))
            return has_negative_pivots(alone, factorise(alone, copy, 2, True))
    factors = scope.own(pc.getFactorMatrix())
    if pc.getFactorSolverType() == "mumps":
        return factors.getMumpsInfog(12) > 0
    return factors.getInertia()[0] > 0


def is_indefinite(scope: Scope, matrix: Any, dim: int) -> bool:
    """Whether the symmetric part of a matrix is indefinite, by factorising it. Collective."""
    with Scope(scope.comm) as inner:
        doubled = inner.own(matrix.transpose(PETSc.Mat()))
        doubled.axpy(1.0, matrix)
        return has_negative_pivots(inner, factorise(inner, doubled, dim, True))
