"""Checks and factorisations of A. Matrices are indexed by row and column first."""

import numpy as np

from dolfinx_equilibrated.data.discs import MARGIN, Discs, operate
from dolfinx_equilibrated.geometry.curvature import adjugate, determinant
from dolfinx_equilibrated.problem.datum import LARGEST
from dolfinx_equilibrated.problem.pieces import Piece

_ASYMMETRY = 1e-10  # Of the largest entry.
_MAX_ANISOTROPY = 1e14


def inspect(piece: Piece, points: np.ndarray, A: np.ndarray) -> None:
    """Refuse values that are not symmetric positive definite. See `survey.Inspector`."""

    def refuse(mask: np.ndarray, fault: str, remedy: str) -> None:
        if mask.any():
            place = piece.sites(points).first_place(mask)
            raise ValueError(f"{piece.name} {fault} at {place}. {remedy}")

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


def _whitening(means: np.ndarray) -> np.ndarray:
    """W with W Ā Wᵀ = I."""
    size = np.abs(means).max(axis=(0, 1))
    return inverted(cholesky((means + means.swapaxes(0, 1)) / (2 * size))).swapaxes(0, 1) / np.sqrt(
        size
    )


def congruent(W: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """W M Wᵀ, for each entity's W and its matrices M."""
    return np.einsum("ajn...,bjn->abn...", np.einsum("ain,ijn...->ajn...", W, matrices), W)


def relative(A: np.ndarray, means: np.ndarray) -> np.ndarray:
    """W A Wᵀ at points, which is a matrix of one entry if A is a scalar."""
    return (A / means[:, None])[None, None] if A.ndim == 2 else congruent(_whitening(means), A)


def relative_discs(entries: list[Discs], means: np.ndarray) -> Discs:
    """W A Wᵀ as if it were a scalar, with the same bounds on its rests and on its inverse's.

    The centre and the range bound its eigenvalues, and the radii are in the spectral norm.
    """
    if means.ndim == 1:
        return operate("multiply", [entries[0], Discs.constant(1 / means)])
    W = _whitening(means)
    centre, radii, lower, upper = (
        np.reshape(np.array(x).mT if x[0].ndim == 2 else x, (*means.shape, *x[0].shape[:-1]))
        for x in zip(*entries, strict=True)
    )

    def lowest(matrices: np.ndarray) -> np.ndarray:
        diagonal = np.einsum("ii...->i...", matrices)
        return (diagonal + np.abs(diagonal) - np.abs(matrices).sum(axis=1)).min(axis=0)

    with np.errstate(all="ignore"):
        middle = congruent(W, (lower + upper) / 2)
        spread = eigenvalue_bound(congruent(np.abs(W), (upper - lower) / 2)) * (1 + MARGIN)
        return Discs(
            np.maximum(lowest(congruent(W, centre)), 0.0),
            np.fmin(eigenvalue_bound(congruent(np.abs(W), radii)).T, np.inf),
            np.fmax(lowest(middle) - spread, -np.inf),
            np.fmin(eigenvalue_bound(middle) + spread, np.inf),
        )


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Upper triangular U with UᵀU = the matrix. It holds NaN if there is none."""
    factor = np.zeros_like(matrices)
    for i in range(len(matrices)):
        row = matrices[i, i:] - np.einsum("k...,kj...->j...", factor[:i, i], factor[:i, i:])
        factor[i, i:] = row / np.sqrt(row[0])
    return factor


def inverted(matrices: np.ndarray) -> np.ndarray:
    """The inverses."""
    return adjugate(matrices) / determinant(matrices)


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
