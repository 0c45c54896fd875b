"""The choice of a linear solver, which is set up once, and what to say when it fails."""

import logging
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_equilibrated.core.aliases import PetscOptions
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.methods import Scheme
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.solvers import custom, direct, multigrid
from dolfinx_equilibrated.solvers.errors import ConvergenceError, IndefiniteError
from dolfinx_equilibrated.solvers.krylov import iterate
from dolfinx_equilibrated.solvers.objects import Action, Scope, collect_garbage
from dolfinx_equilibrated.solvers.system import System

logger = logging.getLogger(__name__)

_DIRECT_LIMIT = {2: 50_000, 3: 5_000}  # Unknowns, by dimension.
_DIRECT_PATIENCE = 20
_LEAST_PATIENCE = 150
_REFINEMENTS = 3


class LinearSolver:
    """A scheme's system, and the preconditioners made for it so far. All is collective."""

    def __init__(self, scheme: Scheme, load: Load) -> None:
        collect_garbage(scheme.geometry.comm)
        self._scope = Scope(scheme.geometry.comm)
        self.system = System(self._scope, scheme, load)
        self._multigrid, self._factors = _Preconditioner(self.system), _Preconditioner(self.system)
        self._has_multigrid_failed = False

    def close(self) -> None:
        """Destroy its PETSc objects."""
        self._multigrid.close()
        self._factors.close()
        self._scope.close()

    def solve(self, x: np.ndarray, options: PetscOptions) -> None:
        """Solve for the system's present load, in place, starting from x."""
        system = self.system
        try:
            name, iterations = (
                custom.solve_with(options, system, x) if options else self._default(x)
            )
        except ConvergenceError as failure:
            advice = system.scheme.advice
            if advice is not None and isinstance(failure, IndefiniteError):
                raise ValueError(f"The matrix is not positive definite. {advice}") from None
            remedy = (
                "Change petsc_options, or leave them out."
                if options
                else "The system is too ill-conditioned for double precision: lessen the contrast "
                "or anisotropy of A, or the stretching of the cells, or replace a huge Robin "
                "coefficient by a Dirichlet condition."
            )
            raise ConvergenceError(f"The linear solver failed: {failure}. {remedy}") from None
        if system.comm.rank == 0:
            logger.info(
                "Solved for %d unknowns by %s in %d iterations.",
                *(system.global_size, name, iterations),
                extra={"solver": name, "iterations": iterations},
            )

    def _default(self, x: np.ndarray) -> tuple[str, int]:
        system, dim, size = self.system, self.system.operator.dim, self.system.global_size
        if not total(system.comm, system.rhs.any()):
            x[:] = 0.0
        if not system.scheme.suits_multigrid:
            return "LU", self._factors.refine(_factorise, x)
        if size > _DIRECT_LIMIT[dim] and not self._has_multigrid_failed:
            # Iterate for about as long as a factorisation would take.
            patience = max(_LEAST_PATIENCE, int(size**0.5 / 4 if dim == 2 else size / 250))
            try:
                return "multigrid", self._multigrid.iterate(multigrid.preconditioner, x, patience)
            except (ConvergenceError, PETSc.Error) as failure:
                if isinstance(failure, IndefiniteError) and system.scheme.advice is not None:
                    raise
                if system.comm.rank == 0:
                    logger.warning("Multigrid gave up (%s). Solving directly instead.", failure)
                self._multigrid.close()
                self._has_multigrid_failed, x[:] = True, 0.0
        # An iteration or two remove the factors' round-off.
        iterations = self._factors.iterate(_factorise, x, _DIRECT_PATIENCE)
        return "Cholesky" if system.scheme.is_symmetric else "LU", iterations


class _Preconditioner:
    """A preconditioner that is made on first use."""

    def __init__(self, system: System) -> None:
        self._system, self._scope = system, Scope(system.comm)
        self._action: Action | None = None

    def iterate(self, make: Callable[[Scope, System], Action], x: np.ndarray, patience: int) -> int:
        try:
            self._action = self._action or make(self._scope, self._system)
            return iterate(self._system, self._action, x, patience)
        finally:
            self._scope.forget_options()

    def refine(self, make: Callable[[Scope, System], Action], x: np.ndarray) -> int:
        """Apply factors to the residual a few times, which needs no energy to be positive."""
        system = self._system
        try:
            self._action = self._action or make(self._scope, system)
        finally:
            self._scope.forget_options()
        for _ in range(_REFINEMENTS):
            x += self._action(system.rhs - system.multiply(x))
        if total(system.comm, not np.isfinite(x).all()):
            raise ConvergenceError("its values are not finite")
        return _REFINEMENTS

    def close(self) -> None:
        self._action = None
        self._scope.close()


def _factorise(scope: Scope, system: System) -> Action:
    matrix, dim, is_symmetric = system.matrix, system.operator.dim, system.scheme.is_symmetric
    may_be_indefinite = system.scheme.advice is not None
    if may_be_indefinite and not is_symmetric and direct.is_indefinite(scope, matrix, dim):
        raise IndefiniteError
    pc = direct.factorise(scope, matrix, dim, is_symmetric)
    if may_be_indefinite and is_symmetric and direct.has_negative_pivots(scope, pc):
        raise IndefiniteError
    return scope.on_arrays(matrix, pc.apply)
