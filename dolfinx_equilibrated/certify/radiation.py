"""What radiation adds to the bounds for its tangent. Theorem 9 of docs/proofs.md."""

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.certify.misfit import difference, joined, norm
from dolfinx_equilibrated.certify.pair import Pair
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.problem.evidence import PROVED, Evidence

#: With φ(T) = |T|³ T, s > 0 and any u: (φ(u) - φ(s)) (u - s) ≥ MONOTONE s³ (u - s)².
MONOTONE = 0.70
#: Likewise |φ(u) - φ(s) - 4 s³ (u - s)| ≤ BENT (φ(u) - φ(s)) (u - s) / s.
BENT = 3.21

_FAR = 0.9  # Of the tangent's temperature.


class Departure:
    """How far a pair is from solving the problem with the true radiation.

    Attributes:
        errors: Values on the cells, whose norm bounds the root of the error's energy. That is
            B(e, e) without the tangent, plus <ε σ (φ(u) - φ(s)), e>.
        evidence: What that rests on.
    """

    def __init__(self, pair: Pair) -> None:
        self._operator = operator = pair.flux.operator
        assert operator.radiation is not None
        radiation = operator.radiation
        self._facets = facets = operator.neumann
        self._slope = radiation.slope
        self._is_radiating = radiation.is_radiating
        step = difference(facets.restrict(pair.s), radiation.kelvin)
        step[0] += (pair.load.offset - radiation.zero) / simplex.constant(facets.dim)
        self._coldest = self._controls(radiation.kelvin).min(axis=0)
        shares = np.abs(self._controls(step)).max(axis=0) / self._coldest * radiation.is_radiating
        self._shares = x = np.minimum(shares, _FAR)
        self._weights = np.where(radiation.is_radiating, MONOTONE / 4 * (1 - x) ** 3, 1.0)
        self._missed = 1.5 * (1 + x) ** 2 * x * self._norms(step)
        missed = np.sqrt(facets.to_cells(self._missed**2 / self._weights))
        self.errors = joined(operator, self._residual(pair, missed), 2 * pair.remainders[1])

        self.evidence = PROVED
        if total(operator.comm, np.any(shares > _FAR)):
            self.evidence = Evidence.estimated("the mesh is too coarse on a radiating surface")
        elif total(
            operator.comm, np.any(pair.remainders[1][facets.cells] * radiation.is_radiating)
        ):
            cause = "a radiating surface meets Dirichlet values that are no polynomial"
            self.evidence = Evidence.estimated(cause)
        self.evidence = max(self.evidence, radiation.slope.evidence)

    def _controls(self, polynomial: Polynomial) -> np.ndarray:
        dim = self._facets.dim
        return simplex.controls(dim, simplex.degree_of(dim, len(polynomial))) @ polynomial

    def _norms(self, v: Polynomial) -> np.ndarray:
        """On each facet, a bound on the norm with the tangent's slope as the weight."""
        return np.sqrt(self._slope.weighted_products(v, v) + self._slope.weighted_errors(v, v))

    def _residual(self, pair: Pair, on_facets: np.ndarray | float) -> np.ndarray:
        """Values on the cells, whose norm bounds a pair's residual against that energy."""
        operator = self._operator
        weights = np.ones(len(operator.cells))
        np.minimum.at(weights, self._facets.owners, self._weights)
        rows = pair.flux.distances + sum(pair.flux.remainders.values())
        if not operator.robin.is_zero:
            robin = operator.terms.index(operator.robin)
            rows[robin] = rows[robin] / np.sqrt(weights) + on_facets
        least = -float(total(operator.comm, -weights.min(initial=1.0), MPI.MAX))
        return joined(operator, np.linalg.norm(rows, axis=0), pair.flux.misplaced / np.sqrt(least))

    def widths(
        self, dual: Pair, outside: np.ndarray | None, excess: np.ndarray | None
    ) -> np.ndarray:
        """The cells' shares of what a quantity's half-width gains."""
        operator = self._operator
        facets = self._facets
        z = facets.restrict(dual.s)
        if outside is not None:
            z[0] -= outside / simplex.constant(facets.dim)
        sizes = self._norms(z)
        x = self._shares
        tilted = np.sqrt(facets.to_cells((((1 + x) ** 3 - 1) * sizes) ** 2 / self._weights))
        others = joined(operator, self._residual(dual, 0.0), tilted)
        others = others if excess is None else joined(operator, others, excess)
        bends = (
            np.abs(self._controls(z)).max(axis=0) / (self._coldest * (1 - x)) * self._is_radiating
        )
        bend = BENT * float(total(operator.comm, bends.max(initial=0.0), MPI.MAX))

        shares = facets.to_cells(self._missed * sizes) + bend * self.errors**2
        a, b = (norm(operator, values) for values in (self.errors, others))
        if a and b:
            shares += a * b * ((self.errors / a) ** 2 + (others / b) ** 2) / 2
        return shares
