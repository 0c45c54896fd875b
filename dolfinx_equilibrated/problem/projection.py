"""L² projections of data onto polynomials, with finer rules where the first does not suffice."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.geometry.cells import Facets, Geometry
from dolfinx_equilibrated.problem.datum import Datum

_BLOCK_POINTS = 2**15
_SPLITS = {1: (8, 64), 2: (4, 16), 3: (2, 5)}
_MAX_RULE_POINTS = 10_000
_FACET_DEGREE = {1: 47, 2: 12}  # The boundary is small, and its data are often singular.
_FREE_POINTS = 100_000  # So few cost nothing, and may find a peak that hides in a large cell.
_SPARE_POINTS = 4_000_000
_ROUGH = 0.02  # The share of the data beyond the polynomials that calls for a finer rule.
_UNSETTLED = 1e-4  # The change between two rules that calls for a third.


@dataclass(frozen=True)
class Piece:
    """A datum, with the cells or facets on which it holds and their columns in the results."""

    datum: Datum
    where: np.ndarray | Facets
    columns: np.ndarray


@dataclass(frozen=True)
class Projection:
    """Data on cells or facets, a column for each. Norms are taken on the reference simplex.

    Attributes:
        coefficients: The projection.
        tail: The squared norm of what the projection leaves.
        doubt: An estimate of the quadrature's error in the coefficients, where it may matter.
    """

    coefficients: np.ndarray
    tail: np.ndarray
    doubt: np.ndarray

    def beyond(self, size: int) -> np.ndarray:
        """The squared norm of what the first `size` coefficients leave."""
        rest = self.coefficients[size:]
        return self.tail + np.einsum("in,in->n", rest, rest)


def project(
    geometry: Geometry, pieces: list[Piece], dim: int, degree: int, count: int
) -> Projection:
    """Project onto `count` cells or facets. Those in no piece get zero. Collective."""
    result = Projection(np.zeros((simplex.size(dim, degree), count)), *np.zeros((2, count)))
    all_count = total(geometry.comm, count).item()
    for piece in pieces:
        if piece.datum.is_constant:
            value = piece.datum.on_cells(np.eye(1, geometry.dim + 1))
            with together(geometry.comm):
                values = value(np.arange(min(1, len(piece.columns))))
            result.coefficients[0, piece.columns] = values.ravel() / simplex.constant(dim)
        else:
            _project_adaptively(geometry, piece, dim, degree, all_count, result)
    return result


def _project_adaptively(
    geometry: Geometry, piece: Piece, dim: int, degree: int, all_count: float, result: Projection
) -> None:
    rule_degree = max(2 * degree + 2, _FACET_DEGREE[dim] if dim < geometry.dim else 0)
    rule = simplex.quadrature(dim, rule_degree)
    coefficients, tail = _project_by_rule(geometry, piece.datum, piece.where, degree, *rule)
    squares = np.einsum("in,in->n", coefficients, coefficients) + tail
    count, sum_of_squares = total(geometry.comm, [len(squares), squares.sum()])
    size = np.sqrt(squares + 1e-8 * sum_of_squares / max(count, 1))
    doubt = np.where(np.sqrt(tail) > _ROUGH * size, np.sqrt(tail), 0.0)
    for level, splits in enumerate(_SPLITS[dim]):
        num_points = len(rule[1]) * splits**dim
        is_free = level == 0 and all_count * num_points <= _FREE_POINTS
        chosen = np.flatnonzero(is_free | (doubt > _UNSETTLED * size))
        cost = total(geometry.comm, len(chosen)) * num_points
        budget = _SPARE_POINTS + 4 * count * len(rule[1])
        if not 0 < cost <= budget or num_points > _MAX_RULE_POINTS:
            break
        finer_rule = simplex.quadrature(dim, rule_degree, splits)
        finer, finer_tail = _project_by_rule(
            geometry, piece.datum, piece.where[chosen], degree, *finer_rule
        )
        # A tail that keeps growing is the sign of data that are not square integrable.
        growth = np.maximum(np.sqrt(finer_tail) - np.sqrt(tail[chosen]), 0.0)
        doubt[chosen] = np.linalg.norm(finer - coefficients[:, chosen], axis=0) + growth
        coefficients[:, chosen], tail[chosen] = finer, finer_tail
    columns = piece.columns if len(tail) < len(result.tail) else slice(None)
    result.coefficients[:, columns] = coefficients
    result.tail[columns], result.doubt[columns] = tail, doubt


def _project_by_rule(
    geometry: Geometry,
    datum: Datum,
    where: np.ndarray | Facets,
    degree: int,
    points: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    basis = simplex.basis(degree, points)
    projector = basis * weights
    coefficients, tail = np.empty((len(basis), len(where))), np.empty(len(where))
    with_values = _sample_in_blocks(datum, where, points)
    with together(geometry.comm):
        for block, values in with_values:
            coefficients[:, block] = projector @ values.T
            rest = values - coefficients[:, block].T @ basis
            tail[block] = np.square(rest, out=rest) @ weights
    if not isinstance(where, Facets):
        orders = geometry.orders[where]
        for order, reordering in enumerate(simplex.reorderings(geometry.dim, degree)[1:], 1):
            cells = np.flatnonzero(orders == order)
            coefficients[:, cells] = reordering @ coefficients.take(cells, axis=1)
    return coefficients, tail


def _sample_in_blocks(
    datum: Datum, where: np.ndarray | Facets, points: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Collective when called; the iterator is not."""
    sample = datum.on_facets(points) if isinstance(where, Facets) else datum.on_cells(points)
    step = max(1, _BLOCK_POINTS // len(points))
    blocks = (slice(start, start + step) for start in range(0, len(where), step))
    return ((block, sample(where[block])) for block in blocks)  # type: ignore[arg-type]


def sample_facets(geometry: Geometry, pieces: list[Piece], points: np.ndarray) -> np.ndarray:
    """Values at barycentric points, a column for each facet of the pieces. Collective."""
    result = np.empty((len(points), sum(len(piece.columns) for piece in pieces)))
    for piece in pieces:
        with_values = _sample_in_blocks(piece.datum, piece.where, points)
        with together(geometry.comm):
            for block, values in with_values:
                result[:, piece.columns[block]] = values.T
    return result
