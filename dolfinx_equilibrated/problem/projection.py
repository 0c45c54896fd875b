"""Enclosures of data, by quadrature on ever smaller parts of the cells or facets."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem import sampling
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.evidence import Evidence
from dolfinx_equilibrated.problem.pieces import Piece, blocks
from dolfinx_equilibrated.problem.rests import Rests, discs_of

_SPARE_POINTS = {1: 100_000, 2: 300_000, 3: 1_500_000}
_SPARE_SAMPLES = 300_000
_MAX_ROUNDS = 24
_SLACK_WEIGHT = 20.0
_UNSEEN = 1e-6
_TINY = 1e-290
_SMALLEST = 1e-9  # Of a part, beside its coordinates.


class Examined(NamedTuple):
    """A function on simplices within cells or facets.

    Attributes:
        values: By simplex, and point of the rule.
        rests: As from `Discs.rests`, up to the rule's exactness.
        is_unbounded: Where those are only guesses, since no enclosure is finite.
    """

    values: np.ndarray
    rests: np.ndarray
    is_unbounded: np.ndarray


class Examiner:
    """Looks at a scalar piece on a simplex in each entity, given by barycentric corners."""

    def examine(self, piece: Piece, corners: np.ndarray, exactness: int) -> Examined:
        """Its values at the points of the rule of this exactness, and its rests."""
        dim = corners.shape[-2] - 1
        points = simplex.quadrature(dim, exactness)[0]
        probed = sampling.probed_rule(dim, exactness)
        if piece.is_opaque:
            values = piece.values(probed @ corners)
            rests = sampling.guessed_rests(dim, exactness, values)
            return Examined(values[:, : len(points)], rests, np.zeros(len(piece), dtype=bool))
        rests = discs_of(piece, corners, piece.roots)[0].rests(exactness)
        if (is_unbounded := ~(rests[0] < 1e150)).any():
            own = corners[is_unbounded] if corners.ndim == 3 else corners
            values = piece[is_unbounded].values(probed @ own)
            rests[:, is_unbounded] = sampling.guessed_rests(dim, exactness, values)
        return Examined(piece.values(points @ corners), rests, is_unbounded)

    def exactness(self, piece: Piece, frame: np.ndarray, least: int, tolerance: float) -> int:
        """The rule to use. Collective."""
        return sampling.suited_exactness(piece, frame, least, tolerance)

    def cut(self, piece: Piece, corners: np.ndarray) -> np.ndarray:
        """The corners of 2^dim parts of equal volume in each, by simplex and part."""
        return np.array(simplex.subdivision(corners.shape[1] - 1, 2)) @ corners[:, None]


def project(
    support: Support, pieces: list[Piece], degree: int, is_stiff: bool = False
) -> Enclosure:
    """Enclose data on the cells or facets. Those in no piece get zero. Collective.

    What polynomials leave of a source counts with the cells' size, unless it meets a stiff term.
    """
    dim = support.dim
    weight = 0.5 if is_stiff else support.geometry.num_global_cells ** (-1 / support.geometry.dim)
    rule = Rule(
        np.eye(dim + 1), sampling.least_exactness(support, degree), degree, slack_weight=weight
    )
    return rule.enclose(support, pieces, sampling.tolerance(support.geometry, degree))


class _Parts(NamedTuple):
    """Simplices within a piece's entities: in which, where, their share, and the findings."""

    rows: np.ndarray
    corners: np.ndarray
    shares: np.ndarray
    values: np.ndarray
    rests: np.ndarray
    is_unbounded: np.ndarray

    def chosen(self, which: np.ndarray | slice) -> "_Parts":
        return _Parts(*(array[which] for array in self))


@dataclass(frozen=True)
class Rule:
    """A projection by quadrature, on ever smaller parts where the rests are large.

    Attributes:
        frame: The barycentric corners, in each cell or facet, of the simplex to project on.
        exactness: The least for the rule on each part. It is at least twice the degree.
        degree: That of the projection.
        slack_weight: How much an error in the norm of the rest matters, beside one in the mean.
    """

    frame: np.ndarray
    exactness: int
    degree: int
    examiner: Examiner = field(default_factory=Examiner)
    slack_weight: float = 0.1

    @property
    def dim(self) -> int:
        """That of the simplex."""
        return len(self.frame) - 1

    def enclose(self, support: Support, pieces: list[Piece], tolerance: float) -> Enclosure:
        """Enclose the data, if that is affordable to this relative tolerance. Collective."""
        comm = support.geometry.comm
        coefficients = np.zeros((simplex.size(self.dim, self.degree), len(support)))
        result = Enclosure(coefficients, np.zeros(len(support)), np.zeros((self.degree + 1, 1)))
        for piece in pieces:
            if (degree := piece.degree()) > self.degree:
                exactness = self.examiner.exactness(piece, self.frame, self.exactness, tolerance)
                replace(self, exactness=exactness)._add(piece, degree, tolerance, result)
                continue
            # A polynomial hides nothing between its nodes.
            nodes, from_nodes = simplex.nodal(self.dim, int(degree))
            is_whole = len(piece) == len(support)
            with together(comm):
                if len(piece) and not piece.roots[0].leaves:
                    value = piece[:1].values(self.frame[:1]).item() * from_nodes.item()
                    coefficients[0, slice(None) if is_whole else piece.columns] = value
                    continue
                for block in blocks(len(piece), len(nodes)):
                    values = piece[block].values(nodes @ self.frame)
                    columns = block if is_whole else piece.columns[block]
                    coefficients[: len(nodes), columns] = from_nodes @ values.T
        result.evidence = result.evidence.on_all_ranks(comm)
        return result

    def _add(self, piece: Piece, degree: float, tolerance: float, result: Enclosure) -> None:
        comm = piece.geometry.comm
        points, weights = simplex.quadrature(self.dim, self.exactness)
        basis = simplex.basis(self.degree, points)
        coefficients = np.empty((len(basis), len(piece)))
        tail = np.empty(len(piece))
        rests = np.empty((self.exactness + 1, len(piece)))
        is_unbounded = np.empty(len(piece), dtype=bool)
        piece.prepare(sampling.probed_rule(self.dim, self.exactness) @ self.frame)
        with together(comm):
            for block in blocks(len(piece), len(points)):
                found = self.examine(piece[block], self.frame, degree)
                coefficients[:, block] = (basis * weights) @ found.values.T
                misfit = found.values - coefficients[:, block].T @ basis
                tail[block] = np.square(misfit, out=misfit) @ weights
                rests[:, block] = found.rests
                is_unbounded[block] = found.is_unbounded
        sizes = np.abs(coefficients[0]) + np.sqrt(tail)
        size, count = total(comm, [sizes.sum() * simplex.constant(self.dim), len(piece)])
        refiner = _Refiner(self, piece, degree, tolerance)
        refiner.size = size / max(count, 1)
        parts = refiner.parts(rests, is_unbounded)
        rows, owners = np.unique(parts.rows, return_inverse=True)
        changes = np.zeros((len(rows), len(coefficients) + 1))
        np.add.at(changes, owners, refiner.moments(parts, coefficients))
        coefficients[:, rows] += changes[:, :-1].T
        tail[rows] = np.maximum(changes[:, -1] - np.square(changes[:, :-1]).sum(axis=1), 0.0)
        result.coefficients[:, piece.columns] = coefficients
        result.tail[piece.columns] = tail

        one = np.full((1, len(piece)), 1 / simplex.constant(self.dim))
        rests[:, rows] = is_unbounded[rows] = 0
        finer = Rests.of_parts(self.dim, parts.rests.T, parts.shares, owners, len(rows))
        for bounds, columns in (
            (Rests(self.dim, rests, rests, rests), piece.columns),
            (finer, piece.columns[rows]),
        ):
            unit = one[:, : len(columns)]
            result.allow(columns, bounds.moment_errors(unit, self.degree), bounds.norm_error(unit))
        if is_unbounded.any():
            result.evidence = no_bound(piece[is_unbounded], self.frame)
        elif len((unbounded := parts.chosen(parts.is_unbounded)).rows):
            first = unbounded.shares.argmin(keepdims=True)
            result.evidence = no_bound(
                piece[unbounded.rows[first]], unbounded.corners[first] @ self.frame
            )
        elif piece.is_opaque and count:
            result.evidence = max(result.evidence, sampling.of_opaque(piece))

    def examine(self, piece: Piece, corners: np.ndarray, degree: float) -> Examined:
        """What the examiner finds of a function that has at most this degree."""
        found = self.examiner.examine(piece, corners, self.exactness)
        found.rests[np.arange(self.exactness + 1) >= degree] = 0.0
        return found


class _Refiner:
    """Cuts the parts with the largest rests again and again, within a budget. Collective."""

    def __init__(self, rule: Rule, piece: Piece, degree: float, tolerance: float) -> None:
        self._rule = rule
        self._piece = piece
        self._comm = piece.geometry.comm
        self._degree = degree
        self._tolerance = tolerance
        self._points, self._weights = simplex.quadrature(rule.dim, rule.exactness)
        self._count = float(total(self._comm, len(piece)))
        spare = min(_SPARE_POINTS[rule.dim], _SPARE_SAMPLES if piece.is_opaque else np.inf)
        self._budget = spare / len(self._points) + self._count / 2
        self.size = 0.0

    def _excess(self, rows: np.ndarray, shares: np.ndarray, rests: np.ndarray) -> np.ndarray:
        """The errors of parts over what is allowed, or 0 if they are too small to be cut."""
        geometry = self._piece.geometry
        errors = shares * rests[-1]
        # Until a narrow feature is found, its bound is the only size that there is.
        unseen = _UNSEEN * float(total(self._comm, errors.max(initial=0.0), MPI.MAX))
        size = max(self.size, unseen, _TINY)
        weight = _SLACK_WEIGHT * self._rule.slack_weight
        slack = weight * np.sqrt(shares / self._tolerance) * rests[len(rests) // 2]
        excess = np.maximum(errors / self._tolerance, np.minimum(slack, 1e200 * size)) / size
        some = np.flatnonzero(excess > 1)
        cells = self._piece[rows[some]].sites(self._points).cells
        widths = geometry.diameter[cells] * shares[some] ** (1 / self._rule.dim)
        excess[some] *= widths > _SMALLEST * np.abs(geometry.corners(cells)).max(axis=(0, 1))
        return excess

    def _due(self, excess: np.ndarray, rounds_left: int) -> np.ndarray:
        """The parts to cut now. Some budget is kept, so that a small feature can be followed."""
        affordable = self._budget / 2**self._rule.dim
        if total(self._comm, np.count_nonzero(excess > 1)) > affordable / 3:
            affordable /= rounds_left
        due = sampling.worst(self._comm, excess, affordable)
        self._budget -= total(self._comm, due.sum()) * 2**self._rule.dim
        return due

    def parts(self, rests: np.ndarray, is_unbounded: np.ndarray) -> _Parts:
        """The final parts of those cells or facets that are worth cutting."""
        frame = np.eye(self._rule.dim + 1)
        everything = np.arange(len(self._piece))
        waiting = self._excess(everything, np.ones(len(everything)), rests)
        waiting[is_unbounded] = np.inf
        pool = self._cut(everything[:0], frame[None][:0], np.ones(0))
        for rounds_left in range(0 if self._piece.is_compiled else _MAX_ROUNDS, 0, -1):
            excess = self._excess(pool.rows, pool.shares, pool.rests.T)
            excess[pool.is_unbounded & (excess > 0)] = np.inf
            is_first, due = np.split(
                self._due(np.append(waiting, excess), rounds_left), [len(waiting)]
            )
            if not total(self._comm, is_first.any() or due.any()):
                break
            rows = np.flatnonzero(is_first)
            waiting[rows] = 0.0
            children = self._cut(
                np.append(rows, pool.rows[due]),
                np.concatenate([np.tile(frame, (len(rows), 1, 1)), pool.corners[due]]),
                np.append(np.ones(len(rows)), pool.shares[due]),
            )
            pool = _Parts(*map(np.concatenate, zip(pool.chosen(~due), children, strict=True)))
            seen = total(self._comm, children.shares @ np.abs(children.values).mean(axis=1))
            self.size = max(self.size, float(seen) / self._count)
        return pool

    def _cut(self, rows: np.ndarray, corners: np.ndarray, shares: np.ndarray) -> _Parts:
        rule = self._rule
        brood = 2**rule.dim
        if len(rows):
            corners = rule.examiner.cut(self._piece[rows], corners).reshape(-1, *corners.shape[1:])
        rows = np.repeat(rows, brood)
        values = np.empty((len(rows), len(self._points)))
        rests = np.empty((rule.exactness + 1, len(rows)))
        is_unbounded = np.empty(len(rows), dtype=bool)
        with together(self._comm):
            for block in blocks(len(rows), len(self._points)):
                found = rule.examine(
                    self._piece[rows[block]], corners[block] @ rule.frame, self._degree
                )
                values[block], rests[:, block], is_unbounded[block] = found
        return _Parts(
            rows, corners, np.repeat(shares, brood) / brood, values, rests.T, is_unbounded
        )

    def moments(self, parts: _Parts, start: np.ndarray) -> np.ndarray:
        """For each part, the moments and the squared norm of the data less a first projection."""
        result = np.empty((len(parts.rows), len(start) + 1))
        nodes = simplex.nodal(self._rule.dim, self._rule.degree)
        # A polynomial's values at the rule's points follow from those at a part's nodes.
        from_nodes = simplex.basis(self._rule.degree, self._points).T @ nodes[1]
        for block in blocks(len(result), len(self._points)):
            rows, corners, shares, values, *_ = parts.chosen(block)
            points = (nodes[0] @ corners).reshape(-1, self._rule.dim + 1)
            basis = simplex.basis(self._rule.degree, points).reshape(len(start), len(rows), -1)
            misfit = values - np.einsum("in,inq->nq", start[:, rows], basis) @ from_nodes.T
            weighted = misfit * self._weights * shares[:, None]
            result[block, :-1] = np.einsum("nq,inq->ni", weighted @ from_nodes, basis)
            result[block, -1] = np.einsum("nq,nq->n", weighted, misfit)
        return result


def no_bound(piece: Piece, corners: np.ndarray, what: str = "") -> Evidence:
    """The evidence for a piece that has no finite enclosure on this simplex of its first entity."""
    x = piece[:1].sites(corners).x[: piece.geometry.dim, 0]
    # Digits below the simplex's size would only hide a round number.
    step = 10 ** np.ceil(np.log10(2 * np.ptp(x, axis=1).max()))
    middle = x.mean(axis=1)
    if step < 1e-3 * piece.geometry.diameter.max():
        middle = np.round(middle / step) * step + 0.0
    place = coordinates(middle)
    return Evidence.estimated(f"{what}{piece.name} has no finite bound near {place}")
