"""A sum over the mesh, with allowances for the errors of its terms."""

import numpy as np

from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.evidence import PROVED
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.operator import Operator

# Of a term's size: the round-off of the tables and products that made it, and of a pairwise sum.
LAST_DIGITS = 32 * np.finfo(float).eps


class Tally:
    """Terms of this rank, and a start that all ranks share.

    Attributes:
        errors: On each cell, what refinement can reduce of the error of its terms.
        round_off: This rank's part of what it cannot.
        evidence: What the errors rest on.
    """

    def __init__(self, operator: Operator, start: float = 0.0) -> None:
        self.errors = np.zeros(operator.geometry.num_cells)
        self.round_off = 0.0
        self.evidence = PROVED
        self._operator = operator
        self._start = start
        self._sum = 0.0

    def add(self, terms: np.ndarray) -> None:
        """Add numbers that are right but for round-off."""
        self._sum += float(terms.sum())
        self.round_off += LAST_DIGITS * float(np.abs(terms).sum())

    def add_tested(self, support: Support, data: Enclosure, polynomial: Polynomial) -> None:
        """Add the integral of data times a polynomial on the support, of no higher degree."""
        self.add(support.scale * data.coefficients[: len(polynomial)] * polynomial)
        self.errors += support.to_cells(support.scale * data.error_with(support.dim, polynomial))
        self.evidence = max(self.evidence, data.evidence)

    def add_product(self, support: Support, first: Enclosure, second: Enclosure) -> None:
        """Add the integral of the product of two data."""
        self.add_tested(support, first, second.coefficients)
        size = len(first.coefficients)
        errors = first.norm_beyond(size) * second.norm_beyond(size)
        errors += second.error_with(support.dim, first.coefficients)
        self.errors += support.to_cells(support.scale * errors)
        self.evidence = max(self.evidence, second.evidence)

    def add_load(self, load: Load, v: Polynomial) -> None:
        """Add l(v)."""
        for support, source in load.sources.items():
            self.add_tested(support, source, support.restrict(v))

    def add_energy_product(self, u: Polynomial, v: Polynomial) -> None:
        """Add B(u, v), for polynomials of one degree."""
        self.add(self._operator.products(u, v))
        if self._operator.varies:
            self.errors += self._operator.quadrature_error(u, v)

    def value(self) -> float:
        """The sum. Collective."""
        return self._start + float(total(self._operator.comm, self._sum))

    def least_size(self) -> float:
        """A lower bound on the true sum's absolute value. Collective."""
        error = float(total(self._operator.comm, self.errors.sum() + self.round_off))
        return max(abs(self.value()) - error, 0.0)
