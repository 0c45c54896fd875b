"""Conjugate gradients that stop at an error relative to the solution's energy norm.

PETSc's tests are relative to the right-hand side, which Dirichlet values, penalties and good
conductors can make larger than the solution by any factor.
"""

from collections import deque

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.solvers.errors import ConvergenceError, IndefiniteError
from dolfinx_equilibrated.solvers.objects import Action
from dolfinx_equilibrated.solvers.system import System

_TOLERANCE = 1e-10
_HIGH_DEGREE, _HIGH_DEGREE_TOLERANCE = 4, 1e-13  # Their own errors reach the other tolerance.
_ROUND_OFF = 0.25 * np.finfo(float).eps
_REFRESH = 1e-5  # The residual is computed anew once, to forget the round-off of the large steps.
_CANCELLED = 1e-14  # What round-off leaves of the energy of a direction that is not new.
_GRACE = 20  # Iterations before the pace counts.
_NONSYMMETRIC_MEMORY = 12


def iterate(system: System, precondition: Action, x: np.ndarray, patience: int) -> int:
    """Improve x in place until it solves the system, and return the number of iterations.

    Each direction is made conjugate to the last, or without symmetry to the last few, which is the
    truncated full orthogonalisation method.

    Raises:
        IndefiniteError: If a direction has negative energy.
        ConvergenceError: If progress is too slow to finish in about `patience` iterations.
    """
    comm, is_accurate = system.comm, _Accuracy(system)
    memory = 1 if system.scheme.is_symmetric else _NONSYMMETRIC_MEMORY
    previous: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=memory)
    residual, is_fresh = system.rhs - system.multiply(x), False
    for iteration in range(2 * patience + _GRACE):
        direction = precondition(residual)
        error = float(np.abs(total(comm, residual @ direction)) ** 0.5)
        if not np.isfinite(error):
            raise ConvergenceError("its values are not finite")
        if is_accurate(x, direction, error):
            x += direction
            return iteration
        if iteration == 0:
            first = least = error
        least = min(least, error)
        if iteration > _GRACE and least > first * _TOLERANCE ** ((iteration - _GRACE) / patience):
            break
        image, removed = system.multiply(direction), 0.0
        for old_direction, old_image, old_energy in previous:
            overlap = total(comm, old_direction @ image) / old_energy
            direction -= overlap * old_direction
            image -= overlap * old_image
            removed += overlap**2 * old_energy
        energy, slope = total(comm, [direction @ image, direction @ residual])
        if abs(energy) < _CANCELLED * removed:
            previous.clear()  # With very few unknowns, no new direction may be left.
            continue
        if energy <= 0:
            raise IndefiniteError("the matrix is not positive definite")
        previous.append((direction, image, energy))
        x += slope / energy * direction
        residual -= slope / energy * image
        if not is_fresh and error < _REFRESH * first:
            residual, is_fresh = system.rhs - system.multiply(x), True
    raise ConvergenceError(f"{iteration} iterations cut the error to {least / first:.1e} only")


class _Accuracy:
    """The stopping test. It measures the iterate only now and then."""

    def __init__(self, system: System) -> None:
        self._system, self._next_check = system, np.inf

    def __call__(self, x: np.ndarray, correction: np.ndarray, error: float) -> bool:
        if error > self._next_check:
            return False
        system = self._system
        tolerance = _TOLERANCE if system.scheme.degree < _HIGH_DEGREE else _HIGH_DEGREE_TOLERANCE
        allowed = max(tolerance * system.energy_norm(x), _ROUND_OFF * system.diagonal_norm(x))
        self._next_check = max(allowed, _REFRESH * error)
        if error > allowed:
            return False
        # The energy hardly sees poor conductors, so the values must settle too.
        change, size = total(
            system.comm, [np.abs(v).max(initial=0) for v in (correction, x)], MPI.MAX
        )
        return bool(change <= _TOLERANCE * size)
