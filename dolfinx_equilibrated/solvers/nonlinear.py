"""The iteration for a problem whose terms depend on u.

Each step solves one linear problem of the package's own kind, with a tangent for radiation and a
frozen conductivity. So the last one can be checked as it stands, which PETSc's SNES would not give.
Radiation alone converges as Newton's method does. A frozen conductivity is sped up after Anderson
(1965).
"""

from collections import deque
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.solvers.errors import ConvergenceError

_MOST_STEPS = 150
_MEMORY = 6
_SETTLED = 1e-7  # Of u's spread. For radiation the error is about the square of that.
_LAST_DIGITS = 1e-13
_GROWTH = 2.0  # The most by which a radiating cell's temperature changes in one step.
_COLDEST = 1e-2  # Kelvin.


def iterate_on_state(
    operator: Operator, solve_for: Callable[[Polynomial], Polynomial], state: Polynomial
) -> None:
    """Call `solve_for` with ever better functions, until it gives back what it got. Collective."""
    comm = operator.comm
    size = simplex.size(operator.dim, operator.degree)
    state = np.pad(state, ((0, size - len(state)), (0, 0)))
    past: deque[tuple[Polynomial, Polynomial]] = deque(maxlen=_MEMORY)
    seen: np.ndarray | slice = slice(None)
    if operator.A_for is None and operator.radiation:
        seen = operator.neumann.owners[operator.radiation.is_radiating]
    for _ in range(_MOST_STEPS):
        u = solve_for(state)
        extremes = np.abs(u - state)[:, seen], u[0], -u[0], np.abs(u[1:])
        change, high, low, slope = total(comm, [x.max(initial=-np.inf) for x in extremes], MPI.MAX)
        if change <= _SETTLED * (high + low + slope) + _LAST_DIGITS * max(high, low):
            return
        past.append((u, u - state))
        state = _kept_near(operator, _mixed(comm, past) if operator.A_for else u, state)
    raise ConvergenceError(
        f"The nonlinear iteration still changes u by {change / (high + low + slope):.1e} of its "
        f"range after {_MOST_STEPS} steps. Likely causes: a law with a steep step, on a mesh that "
        "is too coarse for it, or data for which there is no steady state."
    )


def _mixed(comm: MPI.Comm, past: deque[tuple[Polynomial, Polynomial]]) -> Polynomial:
    """The combination of the last solutions whose change is least, within their range of values."""
    solutions, changes = (np.array(part) for part in zip(*past, strict=True))
    flat = changes.reshape(len(past), -1 if changes.size else 0)
    gram = total(comm, flat @ flat.T)
    scales = np.sqrt(np.diag(gram))
    regular = gram / np.outer(scales, scales) + 1e-10 * np.eye(len(past))
    weights = np.linalg.solve(regular, 1 / scales) / scales
    mixed = np.tensordot(weights / weights.sum(), solutions, 1)
    means = solutions[:, 0]
    low, high = total(comm, [(-means).max(initial=-np.inf), means.max(initial=-np.inf)], MPI.MAX)
    return np.where((-low <= mixed[0]) & (mixed[0] <= high), mixed, solutions[-1])


def _kept_near(operator: Operator, new: Polynomial, old: Polynomial) -> Polynomial:
    """From a cold start, a tangent would overshoot by many powers of ten."""
    if operator.radiation is None:
        return new
    unit = simplex.constant(operator.dim)
    zero = operator.radiation.zero
    cells = operator.neumann.owners[operator.radiation.is_radiating]
    before = np.maximum(old[0, cells] * unit - zero, _COLDEST)
    wanted = new[0, cells] * unit - zero
    if total(operator.comm, np.any((wanted <= 0) & (before <= _COLDEST))):
        raise ValueError(
            "The temperature of a radiating surface falls below absolute zero. Check "
            "absolute_zero, and whether more is taken out than the surroundings can give."
        )
    allowed = np.clip(wanted, before / _GROWTH, np.maximum(before, 1.0) * _GROWTH)
    cells, allowed = cells[allowed != wanted], allowed[allowed != wanted]
    new = new.copy()
    new[:, cells] = 0.0
    new[0, cells] = (allowed + zero) / unit
    return new
