"""A solve with the user's own PETSc options."""

import logging
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.solvers import direct
from dolfinx_equilibrated.solvers.errors import ConvergenceError, IndefiniteError
from dolfinx_equilibrated.solvers.krylov import iterate
from dolfinx_equilibrated.solvers.objects import PREFIX, Scope
from dolfinx_equilibrated.solvers.system import System

logger = logging.getLogger(__name__)

_DEFAULTS = {"ksp_rtol": 1e-10}  # PETSc's own 1e-5 would spoil the estimate.
_BACKWARD_ERROR = 1e-10  # What a solver that tests nothing itself may leave.
_PATIENCE = 10
_Reason = PETSc.KSP.ConvergedReason
_REASON_NAMES = {code: name for name, code in vars(_Reason).items() if name.startswith("DIV")}


def checked(comm: Any, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options, without leading dashes, if PETSc can take them. Collective."""
    example = '{"ksp_type": "cg", "pc_type": "gamg"}'
    with together(comm):
        if not isinstance(options, Mapping | None):
            raise TypeError(f"petsc_options must be a dict such as {example}, not {options!r}.")
        for name, value in (options or {}).items():
            if not isinstance(name, str) or not re.fullmatch(r"-?[A-Za-z]\w{0,200}", name):
                raise ValueError(f"petsc_options has the key {name!r}. Use names as in {example}.")
            if not isinstance(value, str | Real | None):
                raise TypeError(
                    f"petsc_options[{name!r}] must be text, a number or None, not {value!r}."
                )
    return {name.lstrip("-"): value for name, value in (options or {}).items()}


def solve_with(options: Mapping[str, Any], system: System, x: np.ndarray) -> tuple[str, int]:
    """Solve in place, and return the solver's name and its number of iterations. Collective."""
    unit = system.unit if "ksp_atol" in options else 1.0  # That is in the problem's units.
    with Scope(system.comm) as scope:
        rhs, solution = map(scope.own, system.matrix.createVecs())
        rhs.array_w[:], solution.array_w[:] = system.rhs * unit, x * unit
        system.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, system.scheme.is_symmetric)
        try:
            ksp = scope.solver(system.matrix, {**_DEFAULTS, **options})
            ksp.setInitialGuessNonzero(ksp.getType() not in ("preonly", "none"))
            ksp.setErrorIfNotConverged(False)
            ksp.solve(rhs, solution)
        except PETSc.Error as error:
            raise ValueError(
                f"PETSc cannot use petsc_options={options}: {_cause(error)}"
            ) from error
        _warn_of_unused(system, options)
        x[:] = solution.array_r / unit
        pc = scope.own(ksp.getPC())
        _check(scope, system, ksp, pc, x)
        if ksp.getType() == "preonly" and pc.getType() in ("lu", "cholesky"):
            iterate(system, scope.on_arrays(system.matrix, pc.apply), x, _PATIENCE)
        return f"{ksp.getType()} with {pc.getType()}", ksp.getIterationNumber()


def _check(scope: Scope, system: System, ksp: Any, pc: Any, x: np.ndarray) -> None:
    reason = ksp.getConvergedReason()
    if system.scheme.advice is not None:
        suspect = reason in (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC)
        if (suspect or pc.getType() in ("lu", "cholesky")) and direct.is_indefinite(
            scope, system.matrix, system.operator.dim
        ):
            raise IndefiniteError("the matrix is not positive definite")
    if reason <= 0:
        name = _REASON_NAMES.get(reason, reason)
        raise ConvergenceError(f"PETSc reports {name} after {ksp.getIterationNumber()} iterations")
    if total(system.comm, not np.isfinite(x).all()):
        raise ConvergenceError("its values are not finite")
    if reason == _Reason.CONVERGED_ITS:
        misfit = system.diagonal_norm((system.rhs - system.multiply(x)) / system.diagonal)
        if not misfit <= _BACKWARD_ERROR * system.diagonal_norm(x):
            raise ConvergenceError(
                f"{ksp.getType()} with {pc.getType()} tests no residual, and left a large one"
            )


def _warn_of_unused(system: System, options: Mapping[str, Any]) -> None:
    # Some options are read only by the ranks that own rows.
    used = total(system.comm, [compat.is_option_used(PREFIX + name) for name in options])
    unused = [name for name, count in zip(options, used, strict=True) if not count]
    if unused and system.comm.rank == 0:
        logger.warning("PETSc did not use these petsc_options: %s.", ", ".join(unused))


def _cause(error: Exception) -> str:
    """PETSc's explanation, without its call stack."""
    lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()[1:]]
    return ". ".join(line.rstrip(".") for line in lines if "() at " not in line) + "."
