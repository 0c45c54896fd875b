"""L² projections of data onto polynomials, with finer rules where the first does not suffice."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem import rules
from dolfinx_equilibrated.problem.datum import Datum, Sampled
from dolfinx_equilibrated.problem.pieces import Piece, in_blocks, one_value_each
from dolfinx_equilibrated.problem.probes import DEPTH, are_blind, probes
from dolfinx_equilibrated.problem.witnesses import NUM_SLOTS, Watched, slots

_DEPTHS = DEPTH * np.array([1, 2, 10, 100, 1000])  # Of the probes that measure a hidden jump.
_LEVEL = 0.01  # Between the first two, a jump changes by less than this and a singularity by more.
_NOISE = 1e-9  # Of the data's size.
_NEGLIGIBLE = 1e-8  # Of the mean square: data below it are not worth a finer rule.


@dataclass(frozen=True)
class Projection:
    """Data on cells or facets, a column for each. Norms are taken on the reference simplex.

    Attributes:
        coefficients: The projection.
        tail: The squared norm of what the projection leaves.
        uncertainty: An estimate of the quadrature's error in the coefficients, where it may matter.
        missed: A generous estimate of its error in the integral, with the sign. Along a jump such
            errors may add up over many cells.
        peak: The largest value seen of what the projection leaves, where a second look was taken.
            Only the result of `project` has it.
    """

    coefficients: np.ndarray
    tail: np.ndarray
    uncertainty: np.ndarray
    missed: np.ndarray
    peak: np.ndarray | float = 0.0

    @classmethod
    def zero(cls, support: Support, degree: int) -> "Projection":
        """No data, to be filled in."""
        count = len(support)
        return cls(np.zeros((simplex.size(support.dim, degree), count)), *np.zeros((3, count)))

    def beyond(self, size: int) -> np.ndarray:
        """The squared norm of what the first `size` coefficients leave."""
        rest = self.coefficients[size:]
        return self.tail + np.einsum("in,in->n", rest, rest)

    def has_more_than(self, size: int) -> bool:
        """Whether the first `size` coefficients may leave anything, on this rank."""
        return bool(self.beyond(size).any() or self.uncertainty.any())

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
            self.coefficients * factors,
            self.tail * factors**2,
            self.uncertainty * np.abs(factors),
            self.missed * factors,
        )

    def subtract(self, other: "Projection") -> None:
        """Take other data off these, in place. The tail becomes a bound."""
        self.coefficients[:] -= other.coefficients
        self.tail[:] = (np.sqrt(self.tail) + np.sqrt(other.tail)) ** 2
        self.uncertainty[:] += other.uncertainty
        self.missed[:] -= other.missed


def project(support: Support, pieces: list[Piece], degree: int) -> Projection:
    """Project onto the cells or facets. Those in no piece get zero. Collective."""
    dim, result = (
        support.dim,
        replace(Projection.zero(support, degree), peak=np.zeros(len(support))),
    )
    for piece in pieces:
        if piece.datum.is_cellwise_constant:
            values = one_value_each(support, piece)
            result.coefficients[0, piece.columns] = values[:, 0] / simplex.constant(dim)
        elif (nodes := exact_nodes(support, piece.datum, degree)) is not None:
            _interpolate(support, piece, nodes, result)
        else:
            _project_adaptively(support, piece, degree, result)
    return result


def exact_nodes(support: Support, datum: Sampled, degree: int) -> np.ndarray | None:
    """Points whose values fix the datum, if it is surely a polynomial of at most this degree."""
    if not isinstance(datum, Datum) or not 0 < datum.degree <= degree:
        return None
    return simplex.barycentric(np.asarray(simplex.lagrange(support.dim, int(datum.degree)).points))


def _interpolate(support: Support, piece: Piece, nodes: np.ndarray, result: Projection) -> None:
    """A polynomial hides nothing between its nodes, so it needs neither probes nor a tail."""
    degree, is_whole = simplex.degree_of(support.dim, len(nodes)), len(piece.where) == len(support)
    table = simplex.shape_functions(simplex.lagrange(support.dim, degree))
    with_values = in_blocks(piece.datum, piece.where, nodes)
    with together(support.geometry.comm):
        for block, values in with_values:
            coefficients = table @ values.T
            _sort(support, piece.where[block], coefficients)
            columns = block if is_whole else piece.columns[block]
            result.coefficients[: len(table), columns] = coefficients


def _sort(support: Support, where: Entities, polynomials: Polynomial) -> None:
    """Go from DOLFINx's order of the vertices to the sorted one, in place."""
    if not isinstance(where, Facets):
        orders = support.geometry.orders.take(where)
        tables = simplex.reorderings(support.dim, simplex.degree_of(support.dim, len(polynomials)))
        for order in np.flatnonzero(np.bincount(orders)[1:]) + 1:
            cells = np.flatnonzero(orders == order)
            polynomials[:, cells] = tables[order] @ polynomials.take(cells, axis=1)


def _project_adaptively(support: Support, piece: Piece, degree: int, result: Projection) -> None:
    geometry, ladder = support.geometry, rules.Ladder(support, degree, len(piece.where))
    first = _Fit(support, piece.datum, piece.where, degree, ladder.first, probes(support.dim))
    coefficients, tail, missed = first.coefficients, first.tail, np.zeros(len(first.tail))
    count, sum_of_squares = total(geometry.comm, [len(tail), first.squares.sum()])
    size = np.sqrt(first.squares + _NEGLIGIBLE * sum_of_squares / max(count, 1))
    rest = np.sqrt(tail)
    is_faint = (rest > _NOISE * size) & rules.decays_slowly(support.dim, coefficients.T, rest)
    uncertainty = rest * ladder.with_faint(rest > rules.ROUGH * size, is_faint)
    with together(geometry.comm):
        watched = Watched(piece.datum)
    is_due = (uncertainty > 0) | first.surprises.any(axis=0) | watched.has_witnesses(piece.where)
    extra = np.vstack([slots(support.dim), *(probes(support.dim, depth) for depth in _DEPTHS)])
    for level, rule in enumerate([ladder.first, *ladder.finer]):
        allowed = np.clip(ladder.smooth_change(rule) * rest, _NOISE * size, rules.UNSETTLED * size)
        if ladder.can_afford(rule, len(chosen := np.flatnonzero(is_due))):
            fit = _Fit(support, watched, piece.where[chosen], degree, rule, extra)
            height, measure = _hidden_feature(fit.surprises, rule)
            missed[chosen] = height * measure
            if level:
                change = fit.coefficients - coefficients[:, chosen]
                # A tail that keeps growing is the sign of data that are not square integrable.
                growth = np.maximum(np.sqrt(fit.tail) - np.sqrt(tail[chosen]), 0.0)
                least = ladder.least_change(rule, uncertainty[chosen], np.sqrt(fit.tail))
                uncertainty[chosen] = np.maximum(np.linalg.norm(change, axis=0), least) + growth
                is_unsettled = uncertainty[chosen] > allowed[chosen]
                missed[chosen] += (
                    (is_unsettled & (height == 0)) * change[0] / simplex.constant(support.dim)
                )
            uncertainty[chosen] += np.abs(height) * np.sqrt(measure)
            coefficients[:, chosen], tail[chosen] = fit.coefficients, fit.tail
            np.maximum.at(np.asarray(result.peak), piece.columns[chosen], fit.peak)
        elif level:
            break
        is_free = level == 0 and ladder.is_free
        is_due = is_free | (uncertainty > allowed) | (missed != 0)
    columns = piece.columns if len(tail) < len(result.tail) else slice(None)
    result.coefficients[:, columns], result.tail[columns] = coefficients, tail
    result.uncertainty[columns], result.missed[columns] = uncertainty, missed


class _Fit:
    """The projection by one rule, held against the data at further points. Collective.

    Attributes:
        squares: The squared norm of the data.
        peak: For watched data, their largest difference from the projection. It is zero if that
            is at a vertex, where every interpolant has it.
        surprises: At each further point, what the data differ from the projection by, if that is
            more than smooth data with this tail could; otherwise zero.
    """

    def __init__(
        self,
        support: Support,
        datum: Sampled,
        where: Entities,
        degree: int,
        rule: rules.Rule,
        extra: np.ndarray,
    ) -> None:
        geometry, points = support.geometry, np.vstack([extra, rule[0]])
        basis, weights = simplex.basis(degree, points), np.pad(rule[1], (len(extra), 0))
        projector, misses = basis * weights, np.empty((len(extra), len(where)))
        self.coefficients, self.tail = np.empty((len(basis), len(where))), np.empty(len(where))
        self.peak = np.zeros(len(where))
        with_values = in_blocks(datum, where, points)
        with together(geometry.comm):
            for block, values in with_values:
                self.coefficients[:, block] = projector @ values.T
                rest = values - self.coefficients[:, block].T @ basis
                misses[:, block] = rest[:, : len(extra)].T
                self.tail[block] = np.square(rest, out=rest) @ weights
                if isinstance(datum, Watched):
                    highest, at_vertices = rest.max(axis=1), rest[:, NUM_SLOTS:][:, : len(points.T)]
                    self.peak[block] = np.sqrt(highest) * (highest > at_vertices.max(axis=1))
        self.squares = np.einsum("in,in->n", self.coefficients, self.coefficients) + self.tail
        # No polynomial of two degrees more exceeds its norm by more than this.
        reach = np.linalg.norm(simplex.basis(degree + 2, np.eye(1, support.dim + 1)))
        misses *= np.abs(misses) > 2 * reach * np.sqrt(self.tail) + _NOISE * np.sqrt(self.squares)
        rows = np.flatnonzero(misses.any(axis=0))
        misses[NUM_SLOTS * isinstance(datum, Watched) :, rows[are_blind(geometry, where[rows])]] = (
            0.0
        )
        self.surprises = misses
        _sort(support, where, self.coefficients)


def _hidden_feature(surprises: np.ndarray, rule: rules.Rule) -> tuple[np.ndarray, np.ndarray]:
    """The height of what a rule has missed, and the most that it can cover of the simplex."""
    (points, weights), dim = rule, rule[0].shape[1] - 1
    at_probes = surprises[NUM_SLOTS:].reshape(len(_DEPTHS), dim + 1, -1 if surprises.size else 0)
    is_jump = np.abs(at_probes[0] - at_probes[1]) < _LEVEL * np.abs(at_probes[0])
    jump = _largest(at_probes[0] * is_jump)
    # The strip that it fills ends before the first probe that does not see it, or the first point.
    reached = np.count_nonzero((at_probes * is_jump).any(axis=1), axis=0)
    strip = np.minimum(np.append(_DEPTHS, 1.0)[reached], dim * points.min(axis=0).max())
    spike = _largest(surprises[:NUM_SLOTS])
    share = np.maximum(2 * strip * (jump != 0), 4 / len(weights) * (spike != 0))
    return _largest(np.array([jump, spike])), share * weights.sum()


def _largest(rows: np.ndarray) -> np.ndarray:
    return np.take_along_axis(rows, np.abs(rows).argmax(axis=0, keepdims=True), axis=0)[0]
