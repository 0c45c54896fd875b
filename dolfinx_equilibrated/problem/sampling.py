"""Choices that make bounds sharper or cheaper, and guesses for data that cannot be enclosed.

No proof rests on anything here.
"""

from functools import cache

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.evidence import Evidence
from dolfinx_equilibrated.problem.pieces import Piece
from dolfinx_equilibrated.problem.rests import discs_of

_FACET_EXACTNESS = {1: 22, 2: 12}  # The boundary is small, and its data are often steep.
_TABULATED = {1: 30, 2: 30, 3: 15}  # Rules beyond these have many more points.
_TRIALS = 128
_DEPTH = 1e-6  # Of the probes, on the way from the vertices to the centre.
_CAUTION = 3.0  # On the rate at which the fits of rising degree improve.
_NOISE = 1e-13
_OCTAVES = 200
_STEPS = 32  # In an octave.


def tolerance(geometry: Geometry, degree: int) -> float:
    """A relative error of integrals that is small beside an interval from fields of this degree."""
    return max(1e-3 * geometry.num_global_cells ** (-2 * degree / geometry.dim), 1e-15)


def least_exactness(support: Support, degree: int) -> int:
    """That of the first rule for products of two polynomials of this degree with some data."""
    on_facets = support.dim < support.geometry.dim
    return max(2 * degree + 2, _FACET_EXACTNESS[support.dim] if on_facets else 0)


def suited_exactness(piece: Piece, frame: np.ndarray, least: int, tolerance: float) -> int:
    """One that is enough for most of a piece, since that is cheaper than cutting it. Collective."""
    choices = np.arange(least, max(min(least + 6, _TABULATED[len(frame) - 1]), least) + 1, 2)
    misses = np.zeros(len(choices) + 1)
    if len(some := piece[:: len(piece) // _TRIALS + 1]) and not piece.is_opaque:
        discs = discs_of(some, frame, some.roots)[0]
        rests = discs.rests(choices[-1])[choices][:, discs.is_analytic]
        allowed = tolerance * np.abs(np.nan_to_num(discs.centre)).mean()
        misses[:] = *np.count_nonzero(rests > allowed, axis=1), len(some)
    *counts, trials = total(piece.geometry.comm, misses)
    return int(choices[np.count_nonzero(np.array(counts[:-1]) > trials / 8)])


def worst(comm: MPI.Comm, excess: np.ndarray, most: float) -> np.ndarray:
    """Which are above 1, or the largest of those if there are too many in all. Collective."""
    chosen = excess > 1
    if total(comm, chosen.sum()) <= most:
        return chosen
    # Equal parts are told apart by up to an octave, so that some of them can be chosen.
    spread = np.arange(len(excess)) * (5**0.5 - 1) / 2 % 1
    octaves = np.log2(np.clip(excess, 1.0, 2.0 ** (_OCTAVES - 1))) + spread * chosen
    ranks = np.ceil(_STEPS * octaves).astype(int)
    counts = total(comm, np.bincount(ranks, minlength=_STEPS * _OCTAVES + 1))
    too_many = np.count_nonzero(np.cumsum(counts[::-1]) > most)
    return ranks >= max(too_many, 1)


def probes(dim: int, depth: float = _DEPTH) -> np.ndarray:
    """Points just inside the vertices. They see any straight jump that cuts the simplex."""
    return (1 - depth) * np.eye(dim + 1) + depth / (dim + 1)


@cache
def probed_rule(dim: int, exactness: int) -> np.ndarray:
    """The points of a rule, and then the probes."""
    return np.vstack([simplex.quadrature(dim, exactness)[0], probes(dim)])


@cache
def _misfits(dim: int, exactness: int, degree: int) -> np.ndarray:
    points = probed_rule(dim, exactness)
    weights = np.pad(simplex.quadrature(dim, exactness)[1], (0, dim + 1))
    basis = simplex.basis(degree, points)
    return np.eye(len(points)) - basis.T @ (basis * weights)


def guessed_rests(dim: int, exactness: int, values: np.ndarray) -> np.ndarray:
    """Like `Discs.rests`, from each simplex's values at the `probed_rule`."""
    half = exactness // 2
    columns = np.ascontiguousarray(values.T)
    spread = np.ptp(columns, axis=0)
    noise = _NOISE * np.abs(columns).max(axis=0)
    coarse, fine = (
        np.abs(_misfits(dim, exactness, degree) @ columns).max(axis=0)
        for degree in (half - 2, half)
    )
    fine *= fine > noise
    rate = np.minimum(_CAUTION * np.sqrt(fine / np.maximum(coarse, np.finfo(float).tiny)), 1.0)
    beyond = fine * rate ** np.arange(exactness - half + 1)[:, None]
    return np.minimum(spread, np.vstack([*[spread] * (half - 2), coarse, coarse, beyond]))


def of_opaque(piece: Piece) -> Evidence:
    """The evidence for data that have no expression, with the way to a proof."""
    if piece.is_compiled:
        return Evidence.sampled(
            f"{piece.name} holds a special function, a macro element, or on curved cells a "
            "derivative or a mapped element, so it is only sampled. For a proof, interpolate it "
            "into a Lagrange or DG Function"
        )
    return Evidence.sampled(
        f"{piece.name} is a callable that cannot be traced, so it is only sampled. For a proof, "
        "write it in UFL, or with NumPy's elementwise functions of real numbers"
    )
