"""Flows that carry a source on each cell to where it can leave. Theorem 3 of docs/proofs.md."""

from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.certify.conformity import mismatch
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery import fields, raviart_thomas
from dolfinx_equilibrated.recovery.blocks import FLUX

_SINK = 1e-2  # A cell whose absorption is this share of its conductance takes up its own source.
_BALANCED = 1e-9  # Of all sources' sizes: the round-off of long sums.


class Settlement(NamedTuple):
    """How sources are carried off.

    Attributes:
        flows: Those out through the facets of each cell, with what Robin facets take.
        rise: For each cell, a rise of u by which the exchange terms take up the rest.
        left: What stays on each cell. That is round-off, but at the anchor of a floating part.
    """

    flows: np.ndarray
    rise: np.ndarray
    left: np.ndarray

    def norms(self, operator: Operator) -> np.ndarray:
        """A row for each term, with a bound on the norm of the flux or the rise on each cell."""
        lowest = raviart_thomas.space(operator.dim, 1).field * simplex.constant(operator.dim - 1)
        rows = [fields.energy(lowest, self.flows, operator.A.metric, FLUX) / operator.A.least_ratio]
        rows += [term.least_absorption * self.rise**2 for term in operator.exchanges]
        if contact := operator.contact:
            moments = contact.support.facets.pick(self.flows) * simplex.constant(operator.dim - 1)
            drop = moments[None] / contact.conductance
            rows.append(contact.weighted(drop, drop))
        return np.sqrt(rows)


def settle(operator: Operator, sources: np.ndarray) -> Settlement:
    """Carry off the cells' sources at little energy. The forest only proposes the flows."""
    forest = operator.forest
    rise = np.zeros(len(sources))
    if operator.exchanges:
        absorption = np.add.reduce([term.least_absorption for term in operator.exchanges])
        is_sink = absorption > _SINK * operator.A.conductance
        np.divide(sources, absorption, out=rise, where=is_sink)
        rest, capacity = (forest.sum_by_part(v) for v in (sources * ~is_sink, absorption))
        rise += forest.spread(np.divide(rest, capacity, np.zeros(len(rest)), where=capacity > 0))
        sources = sources - rise * absorption
    flows = forest.route(sources)
    flows -= mismatch(operator, flows[..., None])[..., 0]
    facets = operator.neumann.facets
    flows[facets.local, facets.cells] = 0.0
    left = sources - flows.sum(axis=0)
    through = operator.robin.least_mean * operator.neumann.measure
    flows[facets.local, facets.cells] = rise[facets.cells] * through
    return Settlement(flows, rise, left)


def is_settled(operator: Operator, sources: np.ndarray, settlement: Settlement) -> bool:
    """Whether nothing but round-off is left, other than at the anchors of floating parts."""
    left = np.abs(settlement.left)
    if operator.has_floating_parts:
        left[operator.forest.anchors] *= operator.is_anchored[operator.forest.anchors]
    lost, size = total(operator.comm, [left.sum(), np.abs(sources).sum()])
    return bool(lost <= _BALANCED * size + np.finfo(float).tiny)
