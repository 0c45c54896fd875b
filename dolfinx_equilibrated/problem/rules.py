"""The quadrature rules for data: a first one for all cells, and finer ones within a budget."""

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.supports import Support

#: Barycentric points, and their weights.
Rule = tuple[np.ndarray, np.ndarray]

ROUGH = 0.02  # The share of the data beyond the polynomials that calls for a finer rule.
UNSETTLED = 1e-4  # The change between two rules that calls for a third.
# A step or a kink may be faint beside the rest of the data, and yet spoil a narrow interval. It
# shows in coefficients that fall slowly, and in a rule's error that is a good part of the tail.
_SLOW_DECAY = 0.1  # The tail over the terms of the highest degree.
_JUMPY = 0.1  # The first rule's error over the tail, where the data may jump.
_ALIASED = 0.04  # The same, at most, where they are smooth.

_SPLITS = {1: (8, 64), 2: (4, 16), 3: (2, 5)}  # Into how many parts the finer rules cut an edge.
_MAX_RULE_POINTS = 10_000
_FACET_DEGREE = {1: 47, 2: 12}  # The boundary is small, and its data are often singular.
_FREE_POINTS = 100_000  # So few cost nothing, and may find a peak that hides in a large cell.
_SPARE_POINTS = 4_000_000


class Ladder:
    """The rules for polynomials of a degree, on `count` of a support's cells or facets. Collective.

    Attributes:
        first: The rule for all of them.
        finer: The same rule on ever smaller parts of the simplex.
        is_free: Whether the support is so small that the next rule should be used everywhere.
    """

    def __init__(self, support: Support, degree: int, count: int) -> None:
        dim, self._comm = support.dim, support.geometry.comm
        self._dim = dim
        exactness = max(2 * degree + 2, _FACET_DEGREE[dim] if dim < support.geometry.dim else 0)
        self.first = simplex.quadrature(dim, exactness)
        size = len(self.first[1])
        self.finer = [
            simplex.quadrature(dim, exactness, splits)
            for splits in _SPLITS[dim]
            if size * splits**dim <= _MAX_RULE_POINTS
        ]
        in_support, in_piece = total(self._comm, [len(support), count])
        self.is_free = in_support * size * _SPLITS[dim][0] ** dim <= _FREE_POINTS
        self._budget = _SPARE_POINTS + 4 * in_piece * size

    def can_afford(self, rule: Rule, count: int) -> bool:
        """Whether there are cells to take this rule, and not too many. Collective."""
        return bool(0 < total(self._comm, count) * len(rule[1]) <= self._budget)

    def with_faint(self, is_rough: np.ndarray, is_faint: np.ndarray) -> np.ndarray:
        """The rough cells, with the faintly rough ones if all can take a finer rule. Collective."""
        both = is_rough | is_faint
        is_affordable = self.finer and self.can_afford(self.finer[0], int(both.sum()))
        return both if is_affordable else is_rough

    def smooth_change(self, rule: Rule) -> float:
        """The most that a rule changes the last one's projection of smooth data, over the tail."""
        second = self.finer[0] if self.finer else rule
        return _ALIASED * min(1.0, len(second[1]) / len(rule[1])) ** (4 / self._dim)

    def least_change(self, rule: Rule, earlier: np.ndarray, tail: np.ndarray) -> np.ndarray:
        """What to allow for a third rule at least, where the second changed much of the tail.

        At a jump two rules may agree by chance, as near a line that both cut along.
        """
        if rule is self.first or rule is self.finer[0]:
            return np.zeros(len(tail))
        spacing = (len(self.finer[0][1]) / len(rule[1])) ** (1 / self._dim)
        return earlier * spacing / 2 * (earlier > _JUMPY * tail)


def decays_slowly(dim: int, coefficients: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """Whether the tail's norm is too large for smooth data. Coefficients are on the last axis."""
    highest = coefficients[
        ..., simplex.size(dim, simplex.degree_of(dim, coefficients.shape[-1]) - 1) :
    ]
    return tail**2 > _SLOW_DECAY**2 * np.einsum("...i,...i->...", highest, highest)
