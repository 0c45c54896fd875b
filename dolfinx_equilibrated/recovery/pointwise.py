"""Vector fields at quadrature points, for cells in which A varies.

There the metric at a point is U R, with R the cell's own and U upper triangular. `roots` holds U
for each point and cell: one row where it is a multiple of the identity, or else all its entries.
Values have a row for each point and component, and their squares sum to the energy density.
"""

import numpy as np

from dolfinx_equilibrated.core.jit import inner, kernel
from dolfinx_equilibrated.recovery import blocks
from dolfinx_equilibrated.recovery.blocks import WIDTH

_FORWARD, _ADJOINT = blocks.GRADIENT, blocks.FLUX  # Truth values that numba compiles once.


@inner
def _apply_root(root: np.ndarray, vector: np.ndarray, is_flux: bool, is_adjoint: bool) -> None:
    if len(root) > 1:
        if is_adjoint:
            blocks.dualise(root, vector, is_flux)
        else:
            blocks.whiten(root, vector, is_flux)
        return
    if is_flux:
        for lane in range(WIDTH):
            root[0, lane] = 1 / root[0, lane]
    blocks.weigh(root, vector)


@kernel
def evaluate(
    table: np.ndarray, field: np.ndarray, metric: np.ndarray, roots: np.ndarray, is_flux: bool
) -> np.ndarray:
    """A^½ times a gradient, or A^-½ times a flux, at the points where the table evaluates it."""
    dim = len(table) // len(roots)
    result = blocks.result(len(table), field.shape[1])
    given, R = blocks.new(len(field)), blocks.new(len(metric))
    vector, root = blocks.new(dim), blocks.new(roots.shape[1])
    for start in range(0, field.shape[1], WIDTH):
        blocks.load(field, start, given)
        blocks.load(metric, start, R)
        blocks.whiten(R, given, is_flux)
        for point in range(len(roots)):
            blocks.multiply(table[point * dim : (point + 1) * dim], given, vector)
            blocks.load(roots[point], start, root)
            _apply_root(root, vector, is_flux, _FORWARD)
            blocks.store(vector, start, result[point * dim :])
    return result


@kernel
def integrate(
    table: np.ndarray, values: np.ndarray, metric: np.ndarray, roots: np.ndarray, is_flux: bool
) -> np.ndarray:
    """The adjoint of `evaluate`, for a table that holds the weights and is transposed."""
    dim = len(values) // len(roots)
    result = blocks.result(len(table), values.shape[1])
    given, field, R = blocks.new(len(values)), blocks.new(len(table)), blocks.new(len(metric))
    root = blocks.new(roots.shape[1])
    for start in range(0, values.shape[1], WIDTH):
        blocks.load(values, start, given)
        blocks.load(metric, start, R)
        for point in range(len(roots)):
            blocks.load(roots[point], start, root)
            _apply_root(root, given[point * dim : (point + 1) * dim], is_flux, _ADJOINT)
        blocks.multiply(table, given, field)
        blocks.dualise(R, field, is_flux)
        blocks.store(field, start, result)
    return result
