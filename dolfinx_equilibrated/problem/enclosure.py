"""Data as a polynomial on each cell or facet, and proved bounds on the rest."""

from dataclasses import dataclass, field

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.evidence import PROVED, Evidence


@dataclass
class Enclosure:
    """Data on cells or facets, a column for each. Norms are taken on the reference simplex.

    Attributes:
        coefficients: The projection, as a rule has computed it.
        tail: The squared norm of what that leaves, by the same rule.
        slack: A bound on the error of the root of `tail`.
        errors: A row for each degree, with a bound on the error of that degree's coefficients.
            Like `slack`, it has a single column of zeros while all is exact.
        evidence: What those bounds rest on.
    """

    coefficients: np.ndarray
    tail: np.ndarray
    errors: np.ndarray
    slack: np.ndarray = field(default_factory=lambda: np.zeros(1))
    evidence: Evidence = PROVED

    @classmethod
    def zero(cls, support: Support, degree: int) -> "Enclosure":
        """No data, to be filled in."""
        coefficients = np.zeros((simplex.size(support.dim, degree), len(support)))
        return cls(coefficients, np.zeros(len(support)), np.zeros((degree + 1, 1)))

    def allow(self, columns: np.ndarray | slice, errors: np.ndarray, slack: np.ndarray) -> None:
        """Add to the bounds on some columns' errors."""
        count = len(self.tail)
        self.errors = np.broadcast_to(self.errors, (len(self.errors), count)).copy()
        self.slack = np.broadcast_to(self.slack, count).copy()
        self.errors[:, columns] += errors
        self.slack[columns] += slack

    def beyond(self, size: int) -> np.ndarray:
        """About the squared norm of what the first `size` coefficients leave."""
        rest = self.coefficients[size:]
        return self.tail + np.einsum("in,in->n", rest, rest)

    def norm_beyond(self, size: int) -> np.ndarray:
        """A bound on the norm of what the first `size` coefficients leave."""
        return np.sqrt(self.beyond(size)) + self.doubt

    @property
    def doubt(self) -> np.ndarray:
        """The part of `norm_beyond` that allows for the rule's error."""
        return self.slack + np.linalg.norm(self.errors, axis=0)

    def error_with(self, dim: int, polynomial: np.ndarray) -> np.ndarray:
        """A bound on the error of the coefficients' integral with a polynomial."""
        if not self.errors.any():
            return np.zeros(len(self.tail))
        sizes = simplex.sizes_by_degree(dim, polynomial)
        return np.sum(self.errors[: len(sizes)] * sizes, axis=0)

    def has_more_than(self, size: int) -> bool:
        """Whether the first `size` coefficients may leave anything, on this rank."""
        return bool(self.norm_beyond(size).any())

    def scaled(self, factors: float | np.ndarray) -> "Enclosure":
        """A copy, times one factor or one for each column."""
        sizes = np.abs(factors)
        return Enclosure(
            self.coefficients * factors,
            self.tail * factors**2,
            self.errors * sizes,
            self.slack * sizes,
            self.evidence,
        )

    def scaled_within(
        self, dim: int, factors: float | np.ndarray, errors: float | np.ndarray
    ) -> "Enclosure":
        """A copy, times factors that are known only to within these errors."""
        result = self.scaled(factors)
        if np.any(errors):
            sizes = simplex.sizes_by_degree(dim, self.coefficients) + self.errors
            result.allow(slice(None), errors * sizes, errors * self.norm_beyond(0))
        return result

    def subtract(self, other: "Enclosure") -> None:
        """Take other data off these, in place."""
        self.coefficients -= other.coefficients
        self.tail = (np.sqrt(self.tail) + np.sqrt(other.tail)) ** 2
        self.errors = self.errors + other.errors
        self.slack = self.slack + other.slack
        self.evidence = max(self.evidence, other.evidence)
