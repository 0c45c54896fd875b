"""A sum over the mesh, with allowances for the errors of its terms."""

import numpy as np

from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.projection import Projection

# Of a term's size: the round-off of the tables and products that made it, and of a pairwise sum.
LAST_DIGITS = 32 * np.finfo(float).eps


class Tally:
    """Terms of this rank, and a start that all ranks share.

    Attributes:
        errors: On each cell, what refinement can reduce of the error of its terms.
        round_off: This rank's part of what it cannot.
    """

    def __init__(self, operator: Operator, start: float = 0.0) -> None:
        self._comm, self._start, self._sum = operator.comm, start, 0.0
        self.errors, self.round_off = np.zeros(operator.geometry.num_cells), 0.0

    def add(self, terms: np.ndarray) -> None:
        """Add numbers that are right but for round-off."""
        self._sum += float(terms.sum())
        self.round_off += LAST_DIGITS * float(np.abs(terms).sum())

    def add_tested(self, support: Support, data: Projection, polynomial: Polynomial) -> None:
        """Add the integral of data times a polynomial on the support, of no higher degree."""
        self.add(support.scale * data.coefficients[: len(polynomial)] * polynomial)
        sizes = support.scale * np.linalg.norm(polynomial, axis=0)
        self.errors += support.to_cells(data.likely_error() * sizes)

    def add_product(self, support: Support, first: Projection, second: Projection) -> None:
        """Add the integral of the product of two data."""
        self.add_tested(support, first, second.coefficients)
        errors = np.sqrt(first.tail * second.tail) + second.likely_error() * np.sqrt(
            first.beyond(0)
        )
        self.errors += support.to_cells(support.scale * errors)

    def value(self) -> float:
        """The sum. Collective."""
        return self._start + float(total(self._comm, self._sum))
