"""Terms that exchange heat or water with the surroundings in proportion to u.

On the cells that is the reaction (c u, v), and on the boundary the Robin term <α u, v>.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.evidence import PROVED
from dolfinx_equilibrated.problem.pieces import ByTag, Piece, pulled_back, split
from dolfinx_equilibrated.problem.survey import Samples, survey
from dolfinx_equilibrated.problem.term import CellMatrices, Term

_ROUND_OFF = 1e-12  # A negative value this small beside the cell's largest is zero.
_UNDERFLOW = 1e-200  # So is a positive one that could not be divided by.
_STEADY = 0.05


class Exchange(Term):
    """A coefficient that is not negative, on a support.

    Attributes:
        mean: Its mean on each cell or facet, by the rule.
        least_mean: A lower bound on the true mean.
        least: A lower bound on its values there.
        greatest: An upper bound on them.
        is_zero: Whether it vanishes on all ranks.
        varies: Whether it varies within a cell or facet on any rank.
    """

    def __init__(self, support: Support, coefficient: ByTag | list[Piece], degree: int) -> None:
        self.support, self.mean = support, np.zeros(len(support))
        self._samples: list[Samples] = []
        given = coefficient if isinstance(coefficient, list) else split(support, coefficient)
        pieces = pulled_back(given)
        self.evidence = PROVED
        for piece in pieces:
            means, samples, evidence = survey(support, piece, degree + 1, _inspect, is_A=False)
            self.evidence = max(self.evidence, evidence)
            if means.any():
                self.mean[piece.columns] = np.where(means < _UNDERFLOW, 0.0, means)
            self._samples += samples
        self.depends_on_degree = any([piece.degree() for piece in pieces])
        self.least = self.greatest = self.least_mean = self.mean
        if self._samples:
            self.least, self.greatest, self.least_mean = np.tile(self.mean, (3, 1))
        for block in self._samples:
            block.values[block.values < _UNDERFLOW] = 0.0
            least = np.where(block.least < _UNDERFLOW, 0.0, block.least)
            self.least[block.columns] = least
            self.greatest[block.columns] = block.greatest
            lowered = self.mean[block.columns] - 2 * block.rests[0].mean[-1]
            self.least_mean[block.columns] = np.maximum(lowered, least)
        found = total(support.geometry.comm, [self.mean.any(), len(self._samples)])
        self.is_zero, self.varies = not found.any(), bool(found[1])
        self.absorption = None if self.is_zero else support.to_cells(self.mean * support.measure)

    @cached_property
    def least_absorption(self) -> np.ndarray:
        """For each cell, a lower bound on the energy of the constant 1."""
        return self.support.to_cells(self.least_mean * self.support.measure)

    @property
    def is_steady(self) -> np.ndarray:
        """Where it is positive, and near enough to its mean for that to be divided by instead."""
        return self.least > _STEADY * self.mean

    def _departures(self, degree: int) -> Iterator[tuple[Samples, np.ndarray, np.ndarray]]:
        """Each block with the basis at its points, and the coefficient less its mean there."""
        for block in self._samples:
            departure = block.values - self.mean[block.columns, None]
            yield block, simplex.basis(degree, block.points), departure

    def times(self, u: Polynomial, degree: int) -> Enclosure:
        """The coefficient times a polynomial on the cells, projected onto at least its degree."""
        return self.weighted(self.support.restrict(u), degree)

    def weighted(self, values: Polynomial, degree: int) -> Enclosure:
        """The same for a polynomial on the support."""
        result = self.departure(values, degree)
        result.coefficients[: len(values)] += values * self.mean
        return result

    def product(self, data: Enclosure) -> Enclosure:
        """The coefficient times enclosed data."""
        result = data.scaled(self.mean)
        if self.varies:
            result.subtract(self.departure(-data.coefficients))
            rest = (self.greatest - self.least) * data.norm_beyond(len(data.coefficients))
            result.allow(slice(None), rest, rest)
        return result

    def departure(self, values: Polynomial, degree: int | None = None) -> Enclosure:
        """The coefficient less its mean, times a polynomial on the support, projected likewise."""
        degree = simplex.degree_of(self.support.dim, len(values)) if degree is None else degree
        result = Enclosure.zero(self.support, degree)
        for block, basis, departure in self._departures(degree):
            product = departure * (values[:, block.columns].T @ basis[: len(values)])
            projected = product @ (basis * block.weights).T
            result.coefficients[:, block.columns] += projected.T
            result.tail[block.columns] = (product - projected @ basis) ** 2 @ block.weights
        if self._samples:
            sizes = simplex.sizes_by_degree(self.support.dim, values)
            by_block = [(b.rests[0], sizes[:, b.columns]) for b in self._samples]
            result.allow(
                np.concatenate([block.columns for block in self._samples]),
                np.hstack([rests.moment_errors(own, degree) for rests, own in by_block]),
                np.hstack([rests.norm_error(own) for rests, own in by_block]),
            )
        return result

    def weighted_products(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        """The integrals of the coefficient times two polynomials of one degree on the support."""
        result = self.mean * np.einsum("in,in->n", u, v)
        for block, basis, _ in self._departures(simplex.degree_of(self.support.dim, len(u))):
            at_points = (u[:, block.columns].T @ basis) * (v[:, block.columns].T @ basis)
            result[block.columns] = (block.values * at_points) @ block.weights
        return result * self.support.scale

    def products(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        restrict = self.support.restrict
        return self.support.to_cells(self.weighted_products(restrict(u), restrict(v)))

    def energy(self, u: Polynomial) -> np.ndarray:
        return self.products(u, u)

    def energy_bound(self, u: Polynomial) -> np.ndarray:
        values, support = self.support.restrict(u), self.support
        return support.to_cells(
            self.greatest * support.scale * np.einsum("in,in->n", values, values)
        )

    def quadrature_error(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        return self.weighted_error(self.support.restrict(u), self.support.restrict(v))

    def weighted_error(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        """On each cell, a bound on the error of `weighted_products`."""
        return self.support.to_cells(self.weighted_errors(u, v))

    def weighted_errors(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        """The same on each column of the support."""
        support = self.support
        errors = np.zeros(len(support))
        for block in self._samples:
            sizes = (simplex.sizes_by_degree(support.dim, x[:, block.columns]) for x in (u, v))
            errors[block.columns] = block.rests[0].product_error(*sizes)
        return errors * support.scale

    def matrices(self, shape_functions: np.ndarray) -> Iterator[CellMatrices]:
        support, size = self.support, shape_functions.shape[1]
        degree = simplex.degree_of(support.geometry.dim, len(shape_functions))
        # The matrix sees the coefficient only through its projection onto twice the degree.
        seen = 2 * degree if self._samples else 0
        moments = np.zeros((len(support), simplex.size(support.dim, seen)))
        moments[:, 0] = self.mean / simplex.constant(support.dim)
        for block, basis, departure in self._departures(seen):
            moments[block.columns] += departure @ (basis * block.weights).T
        moments *= support.scale[:, None]
        triples = simplex.triple_products(support.dim, seen, degree, degree)
        for columns, cells, restriction in support.groups(degree):
            functions, used = restriction @ shape_functions, self.mean[columns] > 0
            table = (functions.T @ triples @ functions).reshape(len(triples), -1)
            yield CellMatrices(
                cells[used], (moments[columns[used]] @ table).reshape(-1, size, size)
            )

    def arrays(self) -> list[np.ndarray]:
        sampled = (a for block in self._samples for a in (block.columns, block.values))
        return [self.mean, self.least, self.greatest, *sampled]


def _inspect(piece: Piece, points: np.ndarray, values: np.ndarray) -> None:
    is_negative = values < -_ROUND_OFF * values.max(axis=1, keepdims=True, initial=0.0)
    if is_negative.any():
        raise ValueError(
            f"{piece.name} is negative at {piece.sites(points).first_place(is_negative)}, so the "
            "problem has no energy norm to measure the error in. Make it zero or positive."
        )
