"""Finding where a coefficient varies within a cell or facet, and keeping its values there.

A coefficient cannot be replaced by a polynomial as a source can, since its inverse is needed too.
So each cell in which it varies keeps the values at the points of a rule that resolves it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem import rules
from dolfinx_equilibrated.problem.pieces import Piece, centre, in_blocks, one_value_each
from dolfinx_equilibrated.problem.probes import are_blind, probes
from dolfinx_equilibrated.problem.witnesses import NUM_SLOTS, Watched, slots

#: Checks values at points of cells or facets, and returns the functions of them that the rule must
#: resolve. Each is indexed by component, entity and point.
Inspector = Callable[[Piece, np.ndarray, np.ndarray], list[np.ndarray]]

_CONSTANT = 1e-14  # The relative variation that is round-off.
_FAINT = 1e-6  # A relative variation whose shape does not matter.
_NOISE = 1e-6  # Of the variation: a misfit that may come from the last digits of the coordinates.
_EXACT = 1e-8  # A change between two rules that is too small to allow for.
_SUDDEN = 10.0  # A smooth function's misfit at the vertices is a few times that inside.
_UNSEEN_SHARE = 0.1  # Of a cell: what can lie between its boundary and the first rule's points.
_BLOCK_POINTS = 2**16


@dataclass(frozen=True)
class Samples:
    """A coefficient's values on some cells or facets that share a rule.

    Attributes:
        columns: Their columns in the support.
        points: Barycentric points, for the sorted vertices.
        weights: Their weights.
        values: Indexed by entity and point, after a tensor's row and column.
        uncertainty: For each entity, the share of it in which the rule may take a wrong value.
    """

    columns: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    uncertainty: np.ndarray


def survey(
    support: Support, piece: Piece, degree: int, inspect: Inspector
) -> tuple[np.ndarray, list[Samples]]:
    """A piece's means, of which a constant has only one, and its values where it varies.

    The rule is that of a projection of this degree. Collective.
    """
    comm, count = support.geometry.comm, len(piece.where)
    if piece.datum.is_cellwise_constant:
        values = one_value_each(support, piece)
        with together(comm):
            inspect(piece, centre(support), values)
        return values[..., 0], []

    ladder = rules.Ladder(support, degree, count)
    passes = [_Pass(support, piece, degree, inspect, ladder.first, np.arange(count))]
    rough = np.flatnonzero(ladder.with_faint(passes[0].misfit > rules.ROUGH, passes[0].is_faint))
    uncertainty, changes = np.zeros((2, count))
    uncertainty[rough] = np.minimum(1.0, (2 * passes[0].misfit[rough]) ** 2)
    with together(comm):
        watched = Watched(piece.datum)
    if ladder.can_afford(ladder.first, len(rough)):
        # Only to note the spikes that the first rule hit, which finer ones may miss.
        _Pass(support, replace(piece, datum=watched), degree, inspect, ladder.first, rough)
    rough = np.union1d(rough, np.flatnonzero(ladder.is_free | watched.has_witnesses(piece.where)))
    means, levels = passes[0].means, np.where(passes[0].varies, 0, -1)
    for rule in ladder.finer:
        if not ladder.can_afford(rule, len(rough)):
            break
        coarser, finer = (
            passes[-1],
            _Pass(support, replace(piece, datum=watched), degree, inspect, rule, rough),
        )
        spacing = (len(ladder.first[1]) / len(rule[1])) ** (1 / support.dim)
        least = ladder.least_change(rule, changes[rough], finer.tail)
        change = changes[rough] = np.maximum(finer.change_from(coarser), least)
        hidden = _UNSEEN_SHARE * spacing * finer.has_hidden_jump
        allowed = np.clip(ladder.smooth_change(rule) * finer.tail, _EXACT, rules.UNSETTLED)
        uncertainty[rough] = np.minimum(1.0, 4 * change * (change > allowed) + hidden)
        if len(rough):
            means[..., rough] = finer.means
        # Where the coarser rule has proved enough, it is kept, since it is cheaper to use.
        is_better = finer.varies & ((uncertainty[rough] > 0) | (levels[rough] < 0))
        levels[rough[is_better]] = len(passes)
        passes.append(finer)
        rough = rough[uncertainty[rough] > 0]
    samples: list[Samples] = []
    for level, taken in enumerate(passes):
        chosen = np.flatnonzero(levels == level)
        if len(chosen):
            means[..., chosen] = taken.means[..., np.searchsorted(taken.rows, chosen)]
            samples += taken.samples(piece, chosen, uncertainty)
    return means, samples


class _Pass:
    """One rule, applied to some rows of a piece. Collective."""

    def __init__(
        self,
        support: Support,
        piece: Piece,
        degree: int,
        inspect: Inspector,
        rule: rules.Rule,
        rows: np.ndarray,
    ) -> None:
        self._support, self.rows, part = support, rows, piece[rows]
        vertices = probes(support.dim)
        first = slots(support.dim)[: NUM_SLOTS * isinstance(part.datum, Watched)]
        self._points = np.vstack([first, rule[0], vertices])
        self._weights = np.pad(rule[1], (len(first), len(vertices)))
        self._basis = simplex.basis(degree, self._points)
        self.varies, self.has_hidden_jump, self.is_faint = np.zeros((3, len(rows)), dtype=bool)
        self.misfit, self.tail = np.zeros((2, len(rows)))
        self._values: list[np.ndarray] = []
        self._fits: list[np.ndarray] = []
        means = []
        with_values = in_blocks(part.datum, part.where, self._points)
        with together(support.geometry.comm):
            for block, values in with_values:
                values = self._without_blind_probes(values, part.where[block], len(vertices))
                means.append(self._read(block, values, part[block], inspect))
        self.means = np.concatenate(means, axis=-1) if means else np.empty(0)

    def _without_blind_probes(self, values: np.ndarray, where: Entities, count: int) -> np.ndarray:
        """In a tiny cell a probe may cross a mesh line, so it repeats a value from inside."""
        is_blind = are_blind(self._support.geometry, where)
        if is_blind.any():
            nearest = self._points[:-count].argmax(axis=0)
            values = values.copy()
            values[..., is_blind, -count:] = values[..., is_blind, :][..., nearest]
        return values

    def _read(
        self, block: slice, values: np.ndarray, part: Piece, inspect: Inspector
    ) -> np.ndarray:
        """Note which of a block's entities vary and how smoothly, and return the means."""
        values = np.ascontiguousarray(values)
        features = inspect(part, self._points, values)
        entries = values.reshape(-1, *values.shape[-2:])
        spread = np.abs(entries - entries[..., :1]).max(axis=(0, 2))
        varies = self.varies[block] = spread > _CONSTANT * np.abs(entries[..., 0]).max(axis=0)
        self._values.append(values.compress(varies, axis=-2))
        inner, fits = self._weights > 0, []
        for feature in features:
            coefficients = feature @ (self._basis * self._weights).T
            misfits = coefficients @ self._basis
            misfits = np.abs(np.subtract(misfits, feature, out=misfits), out=misfits).max(axis=0)
            highest, lowest = feature.max(axis=2), feature.min(axis=2)
            size = np.maximum(highest, -lowest).max(axis=0)
            variation = (highest - lowest).max(axis=0) + _FAINT * size + np.finfo(float).tiny
            inside, at_vertices = (misfits[:, at].max(axis=1) / variation for at in (inner, ~inner))
            self.misfit[block] = np.max([self.misfit[block], inside, at_vertices], axis=0)
            self.has_hidden_jump[block] |= at_vertices > np.maximum(_SUDDEN * inside, _NOISE)
            tail = np.sqrt(misfits**2 @ self._weights)
            is_slow = rules.decays_slowly(self._support.dim, coefficients, tail).all(axis=0)
            self.is_faint[block] |= (is_slow & (inside > _NOISE)) | self.has_hidden_jump[block]
            tail *= simplex.constant(self._support.dim) / variation
            self.tail[block] = np.maximum(self.tail[block], tail)
            fits.append(coefficients / variation[:, None])
            fits.append(np.broadcast_to(variation[:, None], coefficients.shape))
        self._fits.append(np.array([np.concatenate(fits[::2]), np.concatenate(fits[1::2])]))
        return np.where(varies, values @ self._weights / self._weights.sum(), values[..., 0])

    def change_from(self, coarser: "_Pass") -> np.ndarray:
        """How much this rule changes the projections, relative to the variation."""
        if not len(self.rows):
            return np.zeros(0)
        mine, variation = np.concatenate(self._fits, axis=2)
        theirs = np.concatenate(coarser._fits, axis=2)[
            :, :, np.searchsorted(coarser.rows, self.rows)
        ]
        change = mine - theirs[0] * (theirs[1] / variation)
        return np.abs(change).max(axis=(0, 2)) * simplex.constant(self._support.dim)

    def samples(
        self, piece: Piece, chosen: np.ndarray, uncertainty: np.ndarray
    ) -> Iterator[Samples]:
        """The values on these rows of the piece, in blocks whose cells are sorted alike."""
        values, places = np.concatenate(self._values, axis=-2), self.rows[self.varies]
        dim, step = self._support.dim, max(1, _BLOCK_POINTS // len(self._points))
        orders = np.zeros(len(chosen), dtype=int)
        if not isinstance(piece.where, Facets):
            orders = self._support.geometry.orders[piece.where[chosen]]
        for order in np.unique(orders):
            alike, points = (
                chosen[orders == order],
                self._points[:, simplex.vertex_orders(dim)[order]],
            )
            for rows in np.split(alike, range(step, len(alike), step)):
                taken = values.take(np.searchsorted(places, rows), axis=-2)
                yield Samples(piece.columns[rows], points, self._weights, taken, uncertainty[rows])
