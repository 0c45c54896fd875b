"""The quadrature rules for data: a first one for all cells, and finer ones within a budget."""

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.supports import Support

#: Barycentric points, and their weights.
Rule = tuple[np.ndarray, np.ndarray]

ROUGH = 0.02  # The share of the data beyond the polynomials that calls for a finer rule.
UNSETTLED = 1e-4  # The change between two rules that calls for a third.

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
