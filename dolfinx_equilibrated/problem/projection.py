"""L² projections of data onto polynomials, with finer rules where the first does not suffice."""

from dataclasses import dataclass

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem import rules
from dolfinx_equilibrated.problem.datum import Sampled
from dolfinx_equilibrated.problem.pieces import Piece, in_blocks, one_value_each

_NEGLIGIBLE = 1e-8  # Of the mean square: data below it are not worth a finer rule.


@dataclass(frozen=True)
class Projection:
    """Data on cells or facets, a column for each. Norms are taken on the reference simplex.

    Attributes:
        coefficients: The projection.
        tail: The squared norm of what the projection leaves.
        uncertainty: An estimate of the quadrature's error in the coefficients, where it may matter.
    """

    coefficients: np.ndarray
    tail: np.ndarray
    uncertainty: np.ndarray

    def beyond(self, size: int) -> np.ndarray:
        """The squared norm of what the first `size` coefficients leave."""
        rest = self.coefficients[size:]
        return self.tail + np.einsum("in,in->n", rest, rest)

    def likely_error(self) -> np.ndarray:
        """`uncertainty`, or where that was not measured, the tail once more reduced as it was."""
        variation = self.beyond(1)
        guess = np.divide(
            self.tail, np.sqrt(variation), np.zeros(len(self.tail)), where=variation > 0
        )
        return np.where(self.uncertainty > 0, self.uncertainty, guess)

    def scaled(self, factors: float | np.ndarray) -> "Projection":
        """A copy, times one factor or one for each column."""
        return Projection(
            self.coefficients * factors, self.tail * factors**2, self.uncertainty * np.abs(factors)
        )

    def subtract(self, other: "Projection") -> None:
        """Take other data off these, in place. The tail becomes a bound."""
        self.coefficients[:] -= other.coefficients
        self.tail[:] = (np.sqrt(self.tail) + np.sqrt(other.tail)) ** 2
        self.uncertainty[:] += other.uncertainty


def project(support: Support, pieces: list[Piece], degree: int) -> Projection:
    """Project onto the cells or facets. Those in no piece get zero. Collective."""
    dim, count = support.dim, len(support)
    result = Projection(np.zeros((simplex.size(dim, degree), count)), *np.zeros((2, count)))
    for piece in pieces:
        if piece.datum.is_cellwise_constant:
            values = one_value_each(support, piece)
            result.coefficients[0, piece.columns] = values[:, 0] / simplex.constant(dim)
        else:
            _project_adaptively(support, piece, degree, result)
    return result


def _project_adaptively(support: Support, piece: Piece, degree: int, result: Projection) -> None:
    geometry, ladder = support.geometry, rules.Ladder(support, degree, len(piece.where))
    coefficients, tail = _project_by_rule(geometry, piece.datum, piece.where, degree, *ladder.first)
    squares = np.einsum("in,in->n", coefficients, coefficients) + tail
    count, sum_of_squares = total(geometry.comm, [len(squares), squares.sum()])
    size = np.sqrt(squares + _NEGLIGIBLE * sum_of_squares / max(count, 1))
    uncertainty = np.where(np.sqrt(tail) > rules.ROUGH * size, np.sqrt(tail), 0.0)
    for level, rule in enumerate(ladder.finer):
        is_free = level == 0 and (ladder.is_free or piece.is_always_checked)
        chosen = np.flatnonzero(is_free | (uncertainty > rules.UNSETTLED * size))
        if not ladder.can_afford(rule, len(chosen)):
            break
        finer, finer_tail = _project_by_rule(
            geometry, piece.datum, piece.where[chosen], degree, *rule
        )
        # A tail that keeps growing is the sign of data that are not square integrable.
        growth = np.maximum(np.sqrt(finer_tail) - np.sqrt(tail[chosen]), 0.0)
        uncertainty[chosen] = np.linalg.norm(finer - coefficients[:, chosen], axis=0) + growth
        coefficients[:, chosen], tail[chosen] = finer, finer_tail
    columns = piece.columns if len(tail) < len(result.tail) else slice(None)
    result.coefficients[:, columns] = coefficients
    result.tail[columns], result.uncertainty[columns] = tail, uncertainty


def _project_by_rule(
    geometry: Geometry,
    datum: Sampled,
    where: Entities,
    degree: int,
    points: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    basis = simplex.basis(degree, points)
    projector = basis * weights
    coefficients, tail = np.empty((len(basis), len(where))), np.empty(len(where))
    with_values = in_blocks(datum, where, points)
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
