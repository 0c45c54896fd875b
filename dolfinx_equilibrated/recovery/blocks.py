"""The steps that kernels are made of, each on a block of cells that stays in the cache.

The innermost loop always runs over the cells of the block, so it vectorises whatever the
dimension and degree. Lanes past the last cell hold stale values, and are never stored.
"""

import sys
from typing import Any, cast

import numpy as np
from numba import types

from dolfinx_equilibrated.core.jit import FloatRows, IndexRows, common, inner

WIDTH = 400  # Not a power of two, which would make the rows compete for cache lines.
# As NumPy's truth values, so that numba compiles one version for both.
GRADIENT, FLUX = cast(bool, np.False_), cast(bool, np.True_)

_madvise: Any = types.ExternalFunction("madvise", types.intc(types.uintp, types.uintp, types.intc))
_IS_LINUX, _HUGE_PAGES, _HUGE_PAGE = sys.platform == "linux", 14, 2**21


@inner
def result(rows: int, num_cells: int) -> np.ndarray:
    """An uninitialised array, on huge pages like NumPy's: small ones cost more than the work."""
    array = np.empty((rows, num_cells))
    if _IS_LINUX and array.nbytes >= 2 * _HUGE_PAGE:
        skipped = -np.intp(array.ctypes.data) % _HUGE_PAGE
        _madvise(np.intp(array.ctypes.data) + skipped, array.nbytes - skipped, _HUGE_PAGES)
    return array


@inner
def new(rows: int) -> np.ndarray:
    """An empty block."""
    return np.zeros((rows, WIDTH))


@common
def load(array: FloatRows, start: int, block: FloatRows) -> None:
    """Copy the leading rows of the array into the block."""
    first, count = np.uintp(start), np.uintp(min(WIDTH, array.shape[1] - start))
    for row in range(len(block)):
        for lane in range(count):
            block[row, lane] = array[row, first + lane]


@common
def store(block: FloatRows, start: int, array: FloatRows) -> None:
    """Copy the block into the leading rows of the array."""
    first, count = np.uintp(start), np.uintp(min(WIDTH, array.shape[1] - start))
    for row in range(len(block)):
        for lane in range(count):
            array[row, first + lane] = block[row, lane]


@common
def gather(shared: FloatRows, entities: IndexRows, start: int, block: FloatRows) -> None:
    """Stack the rows of `shared` that belong to each cell's entities."""
    first, count = np.uintp(start), np.uintp(min(WIDTH, entities.shape[1] - start))
    width = shared.shape[1]
    for local in range(len(entities)):
        for j in range(width):
            for lane in range(count):
                block[local * width + j, lane] = shared[np.uint32(entities[local, first + lane]), j]


@common
def scatter_add(block: FloatRows, entities: IndexRows, start: int, shared: FloatRows) -> None:
    """The transpose of `gather`."""
    first, count = np.uintp(start), np.uintp(min(WIDTH, entities.shape[1] - start))
    width = shared.shape[1]
    for local in range(len(entities)):
        for j in range(width):
            for lane in range(count):
                shared[np.uint32(entities[local, first + lane]), j] += block[
                    local * width + j, lane
                ]


@common
def weigh(weights: FloatRows, block: FloatRows) -> None:
    """Scale equal groups of the block's rows, each by a row of weights."""
    group = len(block) // len(weights)
    for row in range(len(block)):
        weight = row // group
        for lane in range(WIDTH):
            block[row, lane] *= weights[weight, lane]


@common
def add(factor: float, x: FloatRows, out: FloatRows) -> None:
    """Add a multiple of x to the leading rows of `out`."""
    for row in range(len(x)):
        for lane in range(WIDTH):
            out[row, lane] += factor * x[row, lane]


@common
def multiply(table: FloatRows, x: FloatRows, out: FloatRows) -> None:
    """Set `out` to the table times x."""
    for row in range(len(table)):
        for lane in range(WIDTH):
            out[row, lane] = 0.0
    add_product(table, x, out)


@common
def add_product(table: FloatRows, x: FloatRows, out: FloatRows) -> None:
    """Add the table times x to `out`, skipping zeros and taking three columns to a pass."""
    for row in range(len(table)):
        held = j0 = j1 = 0
        for j in range(table.shape[1]):
            if table[row, j] == 0.0:
                continue
            if held < 2:
                j0, j1, held = j, j0, held + 1
                continue
            a, b, c, held = table[row, j0], table[row, j1], table[row, j], 0
            for lane in range(WIDTH):
                out[row, lane] += a * x[j0, lane] + b * x[j1, lane] + c * x[j, lane]
        if held:
            a, b = table[row, j0], table[row, j1] if held == 2 else 0.0
            for lane in range(WIDTH):
                out[row, lane] += a * x[j0, lane] + b * x[j1, lane]


@common
def sum_squares(x: FloatRows, out: FloatRows, row: int) -> None:
    """Set a row of `out` to the sum of the squares of x's rows."""
    for lane in range(WIDTH):
        out[row, lane] = 0.0
    for j in range(len(x)):
        for lane in range(WIDTH):
            out[row, lane] += x[j, lane] * x[j, lane]


@common
def _triangular(metric: FloatRows, field: FloatRows, transpose: bool, invert: bool) -> None:
    """Multiply a vector field by the upper triangular R, Rᵀ, R⁻¹ or R⁻ᵀ, in place."""
    dim = 2 if len(metric) == 4 else 3
    size, sign = len(field) // dim, -1.0 if invert else 1.0
    for n in range(size):
        for step in range(dim):
            i = step if transpose == invert else dim - 1 - step
            row, diagonal = i * size + n, i * dim + i
            if not invert:
                for lane in range(WIDTH):
                    field[row, lane] *= metric[diagonal, lane]
            for j in range(i) if transpose else range(i + 1, dim):
                entry, other = min(i, j) * dim + max(i, j), j * size + n
                for lane in range(WIDTH):
                    field[row, lane] += sign * metric[entry, lane] * field[other, lane]
            if invert:
                for lane in range(WIDTH):
                    field[row, lane] /= metric[diagonal, lane]


@inner
def whiten(metric: np.ndarray, field: np.ndarray, is_flux: bool) -> None:
    """Change a gradient or flux in place, so that its sum of squares is its energy."""
    _triangular(metric, field, is_flux, is_flux)


@inner
def dualise(metric: np.ndarray, field: np.ndarray, is_flux: bool) -> None:
    """Go on from `whiten` to A times the gradient, or A⁻¹ times the flux."""
    _triangular(metric, field, not is_flux, is_flux)


@inner
def conduct(metric: np.ndarray, field: np.ndarray, is_flux: bool) -> None:
    """Multiply a gradient by A, or a flux by A⁻¹, in place."""
    whiten(metric, field, is_flux)
    dualise(metric, field, is_flux)
