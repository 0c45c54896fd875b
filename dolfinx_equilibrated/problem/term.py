"""What a term of the operator must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.problem.evidence import Evidence


class CellMatrices(NamedTuple):
    """A term's matrix on some cells, indexed by cell, test function and trial function."""

    cells: np.ndarray
    values: np.ndarray


class Term(ABC):
    """A symmetric, positive semidefinite part of the bilinear form B.

    Attributes:
        absorption: For each cell, the energy of the constant 1, or None if constants have none.
        depends_on_degree: Whether it was sampled by a rule that suits one degree only.
        evidence: What the bounds on its coefficient rest on.
    """

    absorption: np.ndarray | None
    depends_on_degree: bool
    evidence: Evidence

    @abstractmethod
    def matrices(self, shape_functions: np.ndarray) -> Iterator[CellMatrices]:
        """Its parts of the cells' matrices, for the functions with these coefficients."""

    @abstractmethod
    def products(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        """Its part of B(u, v) on each cell, for polynomials of one degree."""

    @abstractmethod
    def energy(self, u: Polynomial) -> np.ndarray:
        """Its part of B(u, u) on each cell."""

    @abstractmethod
    def energy_bound(self, u: Polynomial) -> np.ndarray:
        """At least `energy`, from the coefficient's extremes, and so for any degree."""

    @abstractmethod
    def quadrature_error(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        """On each cell, a bound on the error of `products`."""

    @abstractmethod
    def arrays(self) -> list[np.ndarray]:
        """All numbers that it holds of its coefficient, to tell whether that has changed."""
