"""Checks and factorisations of A. Matrices are indexed by row and column first."""

import numpy as np

from dolfinx_equilibrated.geometry.curvature import adjugate
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.datum import LARGEST
from dolfinx_equilibrated.problem.pieces import Piece, first_place

_ASYMMETRY = 1e-10  # Of the largest entry.
_MAX_ANISOTROPY = 1e14


def inspect(support: Support, piece: Piece, points: np.ndarray, A: np.ndarray) -> list[np.ndarray]:
    """Refuse values that are not symmetric positive definite. See `survey.Inspector`."""

    def refuse(mask: np.ndarray, fault: str, remedy: str) -> None:
        if mask.any():
            place = first_place(support, piece.where, points, mask)
            raise ValueError(f"{piece.datum.name} {fault} at {place}. {remedy}")

    if A.ndim == 2:
        least = size = A
    else:
        size = np.abs(A).max(axis=(0, 1))
        asymmetry = np.abs(A - A.swapaxes(0, 1)).max(axis=(0, 1)) / 2
        refuse(
            asymmetry > _ASYMMETRY * size,
            "is not symmetric",
            "If that is noise, pass (A + A.T) / 2.",
        )
        with np.errstate(all="ignore"):
            least = np.einsum("ii...->i...", cholesky(A)).min(axis=0) ** 2
    refuse(
        ~(least > np.abs(size) / _MAX_ANISOTROPY),
        "is not positive definite",
        f"Its eigenvalues must be positive, and within a factor of {_MAX_ANISOTROPY:g} of each "
        "other. Leave cells with A = 0 out of the mesh.",
    )
    refuse(
        least < 1 / LARGEST, f"is not between {1 / LARGEST:g} and {LARGEST:g}", "Change its units."
    )
    if len(points) == 1:
        return []
    inverse = 1 / A if A.ndim == 2 else inverted(A / size) / size
    return [values.reshape(-1, *A.shape[-2:]) for values in (A, inverse)]


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Upper triangular U with UᵀU = the matrix. It holds NaN if there is none."""
    factor = np.zeros_like(matrices)
    for i in range(len(matrices)):
        row = matrices[i, i:] - np.einsum("k...,kj...->j...", factor[:i, i], factor[:i, i:])
        factor[i, i:] = row / np.sqrt(row[0])
    return factor


def inverted(matrices: np.ndarray) -> np.ndarray:
    """The inverses."""
    cofactors = adjugate(matrices)
    return cofactors / np.einsum("i...,i...->...", matrices[:, 0], cofactors[0])


def eigenvalue_bound(matrices: np.ndarray) -> np.ndarray:
    """Gershgorin's bound on the greatest eigenvalue."""
    return np.abs(matrices).sum(axis=1).max(axis=0)


def triangular_factor(columns: np.ndarray) -> np.ndarray:
    """R of each cell's QR factorisation, row by row, by Gram-Schmidt. Overwrites the columns."""
    dim = len(columns)
    factor = np.zeros((dim * dim, columns.shape[2]))
    for i, column in enumerate(columns):
        factor[i * dim + i] = np.sqrt(np.einsum("in,in->n", column, column))
        column /= factor[i * dim + i]
        for j in range(i + 1, dim):
            factor[i * dim + j] = np.einsum("in,in->n", column, columns[j])
            columns[j] -= factor[i * dim + j] * column
    return factor
