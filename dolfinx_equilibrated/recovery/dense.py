"""Gaussian elimination for small symmetric positive definite systems.

A system is the upper triangle of its matrix, with the right-hand side as the last column.
"""

import numpy as np

from dolfinx_equilibrated.core.jit import inner

_LOST_PIVOT = 1e-14


@inner
def eliminate(system: np.ndarray, count: int, size: int) -> None:
    """Eliminate the first `count` of `size` unknowns, leaving inverse pivots on the diagonal.

    An unknown whose pivot is lost in round-off is left at zero. The systems minimise an energy
    over admissible fields, so that costs some sharpness and no correctness.
    """
    last, end = np.uintp(system.shape[1] - 1), np.uintp(size)
    for i in range(end):
        diagonal, held = system[i, i], 0
        k0 = k1 = k2 = i
        a = b = c = 0.0
        # Each pass over row i takes four earlier rows off it, and skips those with a zero factor.
        for k in range(np.uintp(i if i < count else count)):
            if system[k, i] == 0.0:
                continue
            factor = system[k, i] * system[k, k]
            system[i, last] -= factor * system[k, last]
            if held < 3:
                k0, k1, k2, a, b, c, held = k, k0, k1, factor, a, b, held + 1
                continue
            for j in range(i, end):
                first = a * system[k0, j] + b * system[k1, j]
                system[i, j] -= first + (c * system[k2, j] + factor * system[k, j])
            a, b, c, held = 0.0, 0.0, 0.0, 0
        if held:
            k1, k2 = k1 if held > 1 else k0, k2 if held > 2 else k0
            for j in range(i, end):
                system[i, j] -= a * system[k0, j] + b * system[k1, j] + c * system[k2, j]
        if i < count:
            system[i, i] = 1 / system[i, i] if system[i, i] > _LOST_PIVOT * diagonal else 0.0


@inner
def substitute(system: np.ndarray, count: int, size: int, x: np.ndarray) -> None:
    """Find the eliminated unknowns, given the others."""
    for k in range(count - 1, -1, -1):
        value = system[k, system.shape[1] - 1]
        for j in range(np.uintp(k + 1), np.uintp(size)):
            value -= system[k, j] * x[j]
        x[k] = value * system[k, k]
