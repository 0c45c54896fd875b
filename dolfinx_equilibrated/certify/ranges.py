"""Bounds on a quantity for all coefficients in some ranges. Theorem 8 of docs/proofs.md."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.certify.misfit import difference, norm
from dolfinx_equilibrated.certify.pair import Pair
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.term import Term

_RATIOS = 10 ** np.linspace(-4, 4, 161)[:, None, None]  # Any of them gives a bound.
_SUMS = 1e-12  # The relative round-off of an energy.


class Group(NamedTuple):
    """By term, the cells or facets on which the coefficient is multiplied by one factor."""

    members: Mapping[Term, np.ndarray]


class Sensitivity:
    """What the fields of a problem and its dual imply for other coefficients. Collective.

    Args:
        pairs: The two problems' fields.
        groups: They must not overlap.
        ambients: For each problem and exchange term, the value of s at which that takes nothing.
        excess: As for `quantity_certificate`.
    """

    def __init__(
        self,
        pairs: tuple[Pair, Pair],
        groups: Sequence[Group],
        ambients: Sequence[Mapping[Exchange, Polynomial]],
        excess: np.ndarray | None,
    ) -> None:
        operator = pairs[0].flux.operator
        # By group: the product, its error, two energies and two squared misfits. The last is
        # what no group has.
        sums = np.zeros((6, len(groups) + 1))
        for row, term in enumerate(operator.terms):
            if isinstance(term, Exchange):
                owners = term.support.owners
                y, z = (
                    difference(term.support.restrict(pair.s), ambient[term])
                    for pair, ambient in zip(pairs, ambients, strict=True)
                )
                products, errors = term.weighted_products, term.weighted_errors
            else:
                owners = operator.cells.owners
                y, z = (pair.s for pair in pairs)
                products, errors = term.products, term.quadrature_error
            columns = [
                products(y, z),
                errors(y, z),
                *(products(v, v) + errors(v, v) for v in (y, z)),
            ]
            misfits = [(p.flux.distances + sum(p.flux.remainders.values()))[row] for p in pairs]
            masks = [group.members.get(term, np.zeros(len(owners), dtype=bool)) for group in groups]
            for index, mask in enumerate([*masks, ~np.any(masks, axis=0)]):
                sums[:4, index] += np.sum(np.array(columns)[:, mask], axis=1)
                sums[4:, index] += np.sum(np.square(misfits)[:, np.unique(owners[mask])], axis=1)
        sums = total(operator.comm, sums)
        self._products = sums[0]
        self._energies = np.maximum(sums[2:4], 0.0) * (1 + _SUMS)
        self._errors = sums[1] + _SUMS * np.sqrt(self._energies).prod(axis=0)
        self._misfits = np.sqrt(sums[4:])
        self._others = [
            sum(norm(operator, x) for x in (p.remainders[1], p.flux.misplaced, p.round_off))
            for p in pairs
        ]
        self._others[1] += 0.0 if excess is None else norm(operator, excess)

    def reach(self, factors: np.ndarray, sign: float) -> tuple[float, np.ndarray]:
        """How far the quantity may pass one end of its interval, and each group's part in that.

        Args:
            factors: A row with each group's least factor, and one with its greatest.
            sign: 1 for the upper end, and -1 for the lower.
        """
        t = np.column_stack([factors, [1.0, 1.0]])
        sizes = np.sqrt(self._energies.sum(axis=1)) + self._misfits.sum(axis=1)
        κ = _RATIOS * (sizes[1] / sizes[0] if sizes.all() else 1.0)
        joint = κ * self._energies[0] + self._energies[1] / κ
        joint = np.sqrt(np.maximum(joint + 2 * (sign * self._products + self._errors), 0.0))
        misfit = np.sqrt(κ) * self._misfits[0] + self._misfits[1] / np.sqrt(κ)
        linear = sign * (1 - t) * self._products + np.abs(1 - t) * self._errors
        # Each is convex in its factor, and so greatest at an end.
        parts = np.max(linear + (np.abs(1 - t) * joint + misfit) ** 2 / (4 * t), axis=1)
        best = parts[parts.sum(axis=1).argmin()]

        squares = (np.abs(1 - t)[:, None] * np.sqrt(self._energies) + self._misfits) ** 2
        first, second = np.sqrt(np.max(squares / t[:, None], axis=0).sum(axis=1))
        one, other = np.multiply(self._others, np.sqrt(max(t.max(), 1 / t.min())))
        return float(best.sum() + one * second + other * first + one * other), best[:-1]
