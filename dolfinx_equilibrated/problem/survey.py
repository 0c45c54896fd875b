"""A coefficient's values and rests on the cells or facets in which it varies.

A coefficient cannot be replaced by a polynomial as a source can, since its inverse is needed too.
So each cell in which it varies keeps the values at the points of a rule.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.data.discs import Discs, operate
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem import sampling, tensors
from dolfinx_equilibrated.problem.evidence import PROVED, Evidence
from dolfinx_equilibrated.problem.pieces import Piece, blocks
from dolfinx_equilibrated.problem.projection import no_bound
from dolfinx_equilibrated.problem.rests import Rests, discs_of

#: Refuses values, by entity and point, that a piece must not have at these points.
Inspector = Callable[[Piece, np.ndarray, np.ndarray], None]

# Each further rule's least exactness, and into how many parts it cuts an edge.
_LADDER = {
    1: ((20, 1), (20, 8), (0, 64)),
    2: ((8, 1), (12, 1), (20, 1), (20, 2), (14, 4), (0, 16)),
    3: ((8, 1), (11, 1), (15, 1), (15, 2), (10, 4)),
}
_MAX_RULE_POINTS = 10_000
_ON_CURVED_CELLS = 1e-10
_LOOSER = 10.0  # Than for a source, since a finer rule is paid for in every later step.
_SPARE_POINTS = 2_000_000
_CONSTANT = 1e-13  # The relative variation that is round-off.
_NEGATIVE = 1e-12  # So is a negative value this small beside the greatest.
_ROUGH = 0.02  # The relative rest at half the exactness, where a polynomial would mislead.


@dataclass(frozen=True)
class Samples:
    """A coefficient on some cells or facets that share a rule.

    For A, all but the values are of the matrix Ā^-½ A Ā^-½, in the spectral norm.

    Attributes:
        columns: Their columns in the support.
        points: Barycentric points.
        weights: Their weights.
        values: Indexed by entity and point, after a tensor's row and column.
        least: A lower bound on each.
        greatest: An upper bound on each.
        rests: Those of the coefficient, and for A then those of its inverse.
    """

    columns: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    rests: list[Rests]

    def chosen(self, rows: np.ndarray) -> "Samples":
        """Some of the cells or facets."""
        return Samples(
            self.columns[rows],
            self.points,
            self.weights,
            self.values[..., rows, :],
            self.least[rows],
            self.greatest[rows],
            [rests.chosen(rows) for rests in self.rests],
        )

    @property
    def is_rough(self) -> np.ndarray:
        """Where A is far from any polynomial."""
        greatest = self.rests[0].greatest
        return greatest[len(greatest) // 2] > _ROUGH


class Survey(NamedTuple):
    """A piece's means, of which a constant has only one, and its samples where it varies."""

    means: np.ndarray
    samples: list[Samples]
    evidence: Evidence


def survey(support: Support, piece: Piece, degree: int, inspect: Inspector, is_A: bool) -> Survey:
    """Survey a coefficient for integrals with two polynomials of a degree. Collective."""
    comm = support.geometry.comm
    dim = support.dim
    if piece.degree() == 0:
        centre = simplex.nodal(dim, 0)[0]
        some = piece if any(root.leaves for root in piece.roots) else piece[:1]
        with together(comm):
            values = some.values(centre)
            inspect(some, centre, values)
        return Survey(values[..., 0], [], PROVED)

    count = total(comm, len(piece))
    least = sampling.least_exactness(support, degree)
    ladder = list(dict.fromkeys((max(least, n), cuts) for n, cuts in ((0, 1), *_LADDER[dim])))
    sizes = [len(simplex.quadrature(dim, exactness)[1]) * cuts**dim for exactness, cuts in ladder]
    tolerance = _LOOSER * sampling.tolerance(support.geometry, degree)
    if is_A and piece.order > 1 and dim == 2:  # The root of this error is in every bound.
        tolerance = min(tolerance, _ON_CURVED_CELLS)
    means = np.empty((*piece.entries.shape, len(piece)))
    evidence = sampling.of_opaque(piece) if piece.is_opaque and count else PROVED
    rows = np.arange(len(piece))
    samples = []
    for rung, (exactness, splits) in enumerate(ladder):
        rule = _Rule(dim, exactness, splits, is_A, piece.degree())
        piece.prepare(rule.probed if piece.is_opaque else rule.points)
        with together(comm):
            found = [rule.look(piece[rows[b]], inspect) for b in blocks(len(rows), sizes[rung])]
        next_size = (*sizes, np.inf)[rung + 1]
        is_last = next_size > _MAX_RULE_POINTS or (
            (piece.is_compiled or piece.is_provisional) and rung > 0
        )
        excess = np.concatenate([np.zeros(0), *(look.error for look in found)]) / tolerance
        budget = 0 if is_last else (_SPARE_POINTS + count * sizes[0]) / next_size
        due = sampling.worst(comm, excess, budget)
        for block, look in zip(blocks(len(rows), sizes[rung]), found, strict=True):
            means[..., rows[block]] = look.means
            if (kept := look.varies & ~due[block]).any():
                samples.append(look.samples if kept.all() else look.samples.chosen(kept))
            if len(unproved := np.flatnonzero(look.unproved.any(axis=1) & ~due[block])):
                corners = rule.parts[look.unproved[unproved[0]].argmax()]
                evidence = max(evidence, rule.doubt(piece[rows[block][unproved]], corners))
        rows = rows[due]
        if not total(comm, len(rows)):
            break
    return Survey(means, samples, evidence.on_all_ranks(comm))


class _Look(NamedTuple):
    """What one rule finds: with `error` relative, and `unproved` for each part of each entity."""

    samples: Samples
    means: np.ndarray
    varies: np.ndarray
    error: np.ndarray
    unproved: np.ndarray


class _Rule:
    """One rule on each of the equal parts of a simplex."""

    def __init__(self, dim: int, exactness: int, splits: int, is_A: bool, degree: float) -> None:
        self._dim = dim
        self._exactness = exactness
        self._is_A = is_A
        self._degree = degree
        self.parts = np.array(simplex.subdivision(dim, splits))
        self.points, self._weights = simplex.quadrature(dim, exactness, splits)
        self.probed = (sampling.probed_rule(dim, exactness) @ self.parts).reshape(-1, dim + 1)

    def look(self, piece: Piece, inspect: Inspector) -> _Look:
        shape = len(piece), len(self.parts)
        points = self.probed if piece.is_opaque else self.points
        seen = values = piece.values(points)
        inspect(piece, points, seen)
        if piece.is_opaque:
            values = seen.reshape(*seen.shape[:-1], shape[1], -1)[..., : -self._dim - 1]
            values = values.reshape(*seen.shape[:-1], -1)
        means = values @ self._weights / self._weights.sum()
        owners = np.repeat(np.arange(len(piece)), shape[1])
        unproved = np.zeros(len(owners), dtype=bool)
        if piece.is_opaque:
            bounds = self._guessed(
                seen.reshape(*seen.shape[:-2], len(owners), -1), means[..., owners]
            )
        else:
            corners = np.tile(self.parts, (len(piece), 1, 1)) if shape[1] > 1 else self.parts[0]
            bounds = self._proved(piece[owners], corners, means[..., owners])
            least = np.finfo(float).tiny if self._is_A else -_NEGATIVE * bounds[1]
            unproved = ~((bounds[0] >= least) & (bounds[1] < 1e150))
            if unproved.any():
                probed = sampling.probed_rule(self._dim, self._exactness)
                points = probed @ (corners[unproved] if shape[1] > 1 else corners)
                seen = piece[owners[unproved]].values(points)
                inspect(piece[owners[unproved]], points, seen)
                inner = seen[..., : -self._dim - 1]  # Only they stay clear of a pole at a vertex.
                seen = seen.clip(inner.min(axis=-1)[..., None], inner.max(axis=-1)[..., None])
                bounds[:, unproved] = self._guessed(seen, means[..., owners[unproved]])
        least = bounds[0].reshape(shape).min(axis=1)
        greatest = bounds[1].reshape(shape).max(axis=1)
        rests = [self._gathered(rows, shape) for rows in np.split(bounds[2:], 1 + self._is_A)]
        varies = greatest - least > _CONSTANT * greatest
        error = sum(rest.mean[-1] for rest in rests) * varies
        if not self._is_A:
            error = error / np.maximum(np.maximum(means, error), np.finfo(float).tiny)
        unproved = unproved.reshape(shape)
        error[unproved.any(axis=1)] = np.inf
        samples = Samples(
            piece.columns, self.points, self._weights, np.array(values), least, greatest, rests
        )
        return _Look(samples, np.where(varies, means, values[..., 0]), varies, error, unproved)

    def _gathered(self, rests: np.ndarray, shape: tuple[int, int]) -> Rests:
        if shape[1] == 1:
            return Rests(self._dim, rests, rests, rests)
        by_part = rests.reshape(len(rests), *shape)
        squares = np.square(by_part).mean(axis=2)
        return Rests(self._dim, by_part.max(axis=2), by_part.mean(axis=2), np.sqrt(squares))

    def _proved(self, piece: Piece, corners: np.ndarray, means: np.ndarray) -> np.ndarray:
        """On each part the least and greatest value, and then the rests, as rows."""
        inverse_roots = [] if piece.inverse is None else list(piece.inverse.flat)
        found = discs_of(piece, corners, piece.roots + inverse_roots)
        entries = found[: piece.entries.size]
        discs = tensors.relative_discs(entries, means) if self._is_A else entries[0]
        least = discs.lower
        rests = [discs.rests(self._exactness)]
        rests[0][np.arange(self._exactness + 1) >= self._degree] = 0.0
        if self._is_A:
            inverse = operate("power", [discs, Discs.constant(-1.0)])
            rests.append(inverse.rests(self._exactness))
        if inverse_roots:
            # What is definite at a point, and continuous with a bounded inverse, stays definite.
            inverse = tensors.relative_discs(found[len(entries) :], tensors.inverted(means))
            least = np.where(discs.is_analytic, np.maximum(least, 1 / inverse.upper), least)
            rests[1] = np.minimum(rests[1], inverse.rests(self._exactness))
        return np.vstack([least, discs.upper, *rests])

    def _guessed(self, values: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The same from values at the probed points."""
        functions = [values[None, None]]
        lowest = highest = values
        if self._is_A:
            relative = tensors.relative(values, means)
            functions = [relative, tensors.inverted(relative)]
            highest = tensors.eigenvalue_bound(relative)
            lowest = 1 / tensors.eigenvalue_bound(functions[1])
        rows = [lowest.min(axis=1), highest.max(axis=1)]
        for matrix in functions:
            flat = matrix.reshape(-1, matrix.shape[-1])
            rests = sampling.guessed_rests(self._dim, self._exactness, flat)
            by_entry = rests.reshape(len(rests), *matrix.shape[:-1])
            rows.append(by_entry.sum(axis=2).max(axis=1))
        return np.vstack(rows)

    def doubt(self, piece: Piece, corners: np.ndarray) -> Evidence:
        """The evidence where this part of a piece's first entity is not proved to be fit."""
        entries = discs_of(piece[:1], corners, piece.roots)
        if not all(discs.rests(0).item() < 1e150 for discs in entries):
            return no_bound(piece, corners)
        if self._is_A and len(entries) == 1:
            return no_bound(piece, corners, "the inverse of ")
        place = piece[:1].sites(corners.mean(axis=0)[None]).first_place(np.ones((1, 1), dtype=bool))
        wanted = "positive definite" if self._is_A else "zero or positive"
        return Evidence.sampled(
            f"{piece.name} is {wanted} where it was sampled, but near {place} that is not proved. "
            "For a proof, refine the mesh there, or let a material's boundary follow any jump"
        )
