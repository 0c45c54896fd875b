"""The coordinates in which edges are measured, to choose the longest."""

import numpy as np

from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.cells import Geometry

_ISOTROPIC = 1e-6  # Less anisotropy than this is round-off, or too little to matter.
_EXPLAINED = 0.5  # The share of the anisotropy that one change of coordinates must remove.


def isotropic_axes(geometry: Geometry, tensors: np.ndarray) -> np.ndarray | None:
    """The linear map that makes A isotropic, if A has one main anisotropy. Collective.

    Args:
        geometry: The cells.
        tensors: A, or its mean on each cell, indexed by row, column and cell.
    """
    dim = geometry.dim
    identity = np.eye(dim)
    if not total(geometry.comm, np.any(tensors != identity[..., None] * tensors[0, 0])):
        return None
    weights = geometry.scale / total(geometry.comm, geometry.scale.sum())
    shapes = tensors / (np.trace(tensors) / dim)
    shapes /= np.linalg.det(shapes.T) ** (1 / dim)
    mean = total(geometry.comm, shapes @ weights)
    mean /= np.linalg.det(mean) ** (1 / dim)

    def anisotropy(reference: np.ndarray) -> float:
        """Zero if A is everywhere a multiple of the reference, and otherwise positive."""
        traces = np.einsum("ij,ijn->n", np.linalg.inv(reference), shapes)
        return float(total(geometry.comm, np.log(traces / dim) @ weights))

    plain = anisotropy(identity)
    if plain < _ISOTROPIC or anisotropy(mean) > (1 - _EXPLAINED) * plain:
        return None
    # Single precision drops the last digits of the sums, which depend on the partition.
    return np.linalg.inv(np.linalg.cholesky(mean)).astype(np.float32).astype(float)
