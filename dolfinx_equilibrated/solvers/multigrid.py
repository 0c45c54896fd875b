"""A V-cycle through the spaces of `levels`, with algebraic multigrid below the last."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.solvers.errors import IndefiniteError
from dolfinx_equilibrated.solvers.levels import prolongations
from dolfinx_equilibrated.solvers.objects import Action, Scope
from dolfinx_equilibrated.solvers.system import System

_Cycle = Callable[[Any, Any], None]
_SOR = PETSc.Mat.SORType


def preconditioner(scope: Scope, system: System) -> Action:
    """An approximate inverse of the system's matrix. Collective."""
    matrix, options = system.matrix, _algebraic_options(system.operator.dim)
    matrix.setOption(PETSc.Mat.Option.SPD, system.scheme.is_symmetric)
    return scope.on_arrays(matrix, _cycle(scope, matrix, prolongations(scope, system), options))


def _algebraic_options(dim: int) -> dict[str, Any]:
    if PETSc.Sys.hasExternalPackage("hypre"):
        return {
            "pc_type": "hypre",
            "pc_hypre_boomeramg_strong_threshold": {2: 0.25, 3: 0.5}[dim],
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
        }
    return {
        "pc_type": "gamg",
        # Without a threshold, aggregates would straddle the jumps of A.
        "pc_gamg_threshold": {2: 0.08, 3: 0.01}[dim],
        "pc_gamg_threshold_scale": {2: 0.5, 3: 1.0}[dim],
        "pc_gamg_coarse_eq_limit": 200,
        # PETSc's own is absolute, and larger than a permeability in m².
        "mg_coarse_sub_pc_factor_zeropivot": np.finfo(float).tiny,
    }


def _cycle(scope: Scope, matrix: Any, transfers: list[Any], options: dict[str, Any]) -> _Cycle:
    if total(scope.comm, np.any(scope.own(matrix.getDiagonal()).array_r <= 0)):
        raise IndefiniteError("the matrix is not positive definite")
    if not transfers:
        pc = scope.own(scope.solver(matrix, {"ksp_type": "preonly", **options}).getPC())
        pc.setUp()
        return pc.apply
    transfer, smoother = transfers[0], _GaussSeidel(scope, matrix)
    coarse_matrix = scope.own(matrix.ptap(transfer))
    solve_coarse = _cycle(scope, coarse_matrix, transfers[1:], options)
    coarse_rhs, coarse_x = map(scope.own, coarse_matrix.createVecs())

    def cycle(rhs: Any, x: Any) -> None:
        smoother.start(rhs, x)
        transfer.multTranspose(smoother.residual(rhs, x), coarse_rhs)
        solve_coarse(coarse_rhs, coarse_x)
        transfer.multAdd(coarse_x, x, x)
        smoother.finish(rhs, x)

    return cycle


class _GaussSeidel:
    """A forward sweep over each rank's rows, and the backward one that is its adjoint."""

    def __init__(self, scope: Scope, matrix: Any) -> None:
        self._matrix = matrix
        self._swept = matrix if scope.comm.size == 1 else _damped_between_ranks(scope, matrix)
        self._residual, self._step = map(scope.own, matrix.createVecs())

    def residual(self, rhs: Any, x: Any) -> Any:
        self._matrix.mult(x, self._residual)
        self._residual.aypx(-1.0, rhs)
        return self._residual

    def start(self, rhs: Any, x: Any) -> None:
        self._swept.SOR(rhs, x, sortype=_SOR.LOCAL_FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS)

    def finish(self, rhs: Any, x: Any) -> None:
        if self._swept is self._matrix:
            self._matrix.SOR(rhs, x, sortype=_SOR.LOCAL_BACKWARD_SWEEP)
        else:
            backward = _SOR.LOCAL_BACKWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS
            self._swept.SOR(self.residual(rhs, x), self._step, sortype=backward)
            x.axpy(1.0, self._step)


def _damped_between_ranks(scope: Scope, matrix: Any) -> Any:
    """A copy with half of each row's links to other ranks added to its diagonal.

    Ranks sweep at the same time. This makes that converge on any partition (ℓ¹ smoothing).
    """
    starts, columns, values = matrix.getValuesCSR()
    first, end = matrix.getOwnershipRange()
    links = np.flatnonzero((columns < first) | (columns >= end))
    rows = np.searchsorted(starts, links, side="right") - 1
    damped, diagonal = scope.own(matrix.copy()), scope.own(matrix.getDiagonal())
    diagonal.array[:] += np.bincount(rows, np.abs(values[links]), end - first) / 2
    damped.setDiagonal(diagonal)
    return damped
