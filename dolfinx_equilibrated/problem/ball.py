"""The two radial functions behind a point value, and their enclosures.

On the unit ball, with t = |y|², the weight q is a power of 1 - t, scaled to integrate to one.
G solves -div grad G = δ - q and vanishes outside. Both fall as t grows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations
from math import factorial, gamma, perm
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import Polynomial

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.data.expression import ONE, ZERO, Expression, apply, coordinate, variable
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem import sampling
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.pieces import Piece, number, on_straight_cells, pulled_back, split
from dolfinx_equilibrated.problem.projection import Examined, Examiner, Rule
from dolfinx_equilibrated.problem.rests import discs_of

_POWERS = {2: 6, 3: 8}  # In 3D the rim has many parts, so it is made smoother.
# G is level within this radius, so that it is square integrable on a face. By Hardy's inequality
# that changes a value by 1e-18 of the solution's norm on the ball, which is below round-off.
_CORE = 1e-36
_MOST_IN_3D = 15  # The exactness beyond which rules have many more points.
_MOST_KEPT = 200_000  # Enclosures times cells.
_T = variable("t")
_KNOWN: WeakKeyDictionary[Geometry, dict[tuple, Enclosure]] = WeakKeyDictionary()


class Ball(NamedTuple):
    """The points with |to_unit (x - centre)| < 1.

    Attributes:
        radius: Its radius in the coordinates A^-½ x.
        ratios: For each cell, its A over the one at the centre, or 0 if it is to be left out.
    """

    centre: np.ndarray
    to_unit: np.ndarray
    radius: float
    ratios: np.ndarray

    def weight(self, cells: Support, degree: int) -> Enclosure:
        """The ratio times q, as a density. Collective."""
        if not cells.geometry.is_revolved:
            return _Profile(self, False).enclose(cells, degree).scaled(self.ratios)
        # By Liouville's transformation, G / √r serves for the weight r, with one more source.
        A_rr = np.sum(np.linalg.inv(self.to_unit)[0] ** 2) / self.radius**2
        q = _Profile(self, False, -0.5).enclose(cells, degree).scaled(1.0)
        G = _Profile(self, True, -2.5, is_density=True).enclose(cells, degree)
        q.subtract(G.scaled(-A_rr * self.radius**2 / 4))
        return q

    def kernel(self, support: Support, degree: int) -> Enclosure:
        """G for the A at the centre, on cells or facets. Collective."""
        profile = _Profile(self, True, -0.5 * support.geometry.is_revolved)
        return profile.enclose(support, degree).scaled(self.radius**2)


@cache
def _height(dim: int) -> float:
    return gamma(_POWERS[dim] + 1 + dim / 2) / (np.pi ** (dim / 2) * factorial(_POWERS[dim]))


@cache
def _smooth_part(dim: int) -> Polynomial:
    """G less the fundamental solution, as a polynomial in t."""
    q = _height(dim) * Polynomial([1, -1]) ** _POWERS[dim]
    orders = np.arange(_POWERS[dim] + 1)
    solution = Polynomial([0, *(q.coef.astype(float) / ((2 * orders + dim) * (2 * orders + 2)))])
    return solution - solution(1.0)


@cache
def _smooth_slope(dim: int, order: int) -> float:
    """A bound on one of its derivatives for t between 0 and 1, from a grid and the next one."""
    if order > _smooth_part(dim).degree():
        return 0.0
    on_grid = np.abs(_smooth_part(dim).deriv(order)(np.linspace(0, 1, 101))).max()
    return float(on_grid + _smooth_slope(dim, order + 1) / 200)


def _chebyshev_rests(slope: Callable[[int], Any], width: np.ndarray, exactness: int) -> np.ndarray:
    """What interpolation in t leaves of a function with these slopes, by the degree in x."""
    orders = range(1, exactness // 2 + 2)
    steps = np.fmin.accumulate([2 * (width / 4) ** j * slope(j) / factorial(j) for j in orders])
    return np.repeat(steps, 2, axis=0)[: exactness + 1]


@dataclass(frozen=True)
class _Profile(Examiner):
    """q or G, times a power of x. On straight simplices a polynomial in t is one in x."""

    ball: Ball
    is_kernel: bool
    power: float = 0.0
    is_density: bool = False

    @property
    def _dim(self) -> int:
        return len(self.ball.centre)

    @property
    def _factor(self) -> Expression:
        return coordinate(0) ** self.power if self.power else ONE

    def _of(self, t: Expression) -> Expression:
        if not self.is_kernel:
            return _height(self._dim) * apply("maximum", 1 - t, 0.0) ** _POWERS[self._dim]
        t = apply("maximum", t, _CORE**2)
        fundamental = -apply("log", t) if self._dim == 2 else t**-0.5 - 1
        smooth = ZERO
        for coefficient in _smooth_part(self._dim).coef[::-1]:
            smooth = smooth * t + coefficient
        return apply("where", apply("less", t, 1.0), fundamental / (4 * np.pi) + smooth, 0.0)

    def _squared_radius(self) -> Expression:
        offsets = [coordinate(axis) - x for axis, x in enumerate(self.ball.centre.tolist())]
        return sum((y**2 for y in self.ball.to_unit @ np.array(offsets)), ZERO)

    def _slope(self, order: int, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """A bound on a derivative by t, between two values of t. Those below it are continuous."""
        power = _POWERS[self._dim]
        if order > power + 2 * self.is_kernel:
            return np.where((most <= 1) & (not self.is_kernel), 0.0, np.inf)
        if not self.is_kernel:
            return _height(self._dim) * perm(power, order) * (1 - least) ** (power - order)
        half = (self._dim - 2) / 2
        fundamental = gamma(order + half) / gamma(half or 1) / least ** (order + half)
        return fundamental / (4 * np.pi) + _smooth_slope(self._dim, order)

    def _multipole_rests(self, y: np.ndarray, exactness: int) -> np.ndarray:
        """What the fundamental solution's expansion about each simplex's middle leaves."""
        middle = y.mean(axis=1, keepdims=True)
        distance = np.linalg.norm(middle[:, 0], axis=1)
        ratio = np.linalg.norm(y - middle, axis=2).max(axis=1) / distance
        orders = np.arange(1, exactness + 2)[:, None]
        size = 2 * np.pi * orders if self._dim == 2 else 4 * np.pi * distance
        return np.where(ratio < 1, ratio**orders / (1 - ratio) / size, np.inf)

    def _vertices(self, piece: Piece, corners: np.ndarray) -> np.ndarray:
        """Their coordinates in the unit ball, by simplex, vertex and axis."""
        x = piece.sites(corners).x[: self._dim]
        return (np.moveaxis(x, 0, -1) - self.ball.centre) @ self.ball.to_unit.T

    def _range(self, piece: Piece, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on t."""
        if piece.order > 1:
            discs = discs_of(piece, corners, [self._squared_radius()])[0]
            return np.maximum(discs.lower, 0.0), discs.upper
        y = np.ascontiguousarray(self._vertices(piece, corners))
        controls = np.einsum("nai,nbi->nab", y, y)
        # No point is nearer than the vertices are along the way to the middle.
        middle = y.mean(axis=1, keepdims=True)
        along = np.maximum(controls.mean(axis=2).min(axis=1), 0.0)
        beyond = along**2 / np.maximum(np.sum(middle**2, axis=(1, 2)), np.finfo(float).tiny)
        return np.maximum(controls.min(axis=(1, 2)), beyond), controls.max(axis=(1, 2))

    def enclose(self, support: Support, degree: int) -> Enclosure:
        """The same ball often serves several loads or values of a parameter, so a few are kept."""
        ball = self.ball
        known = _KNOWN.setdefault(support.geometry, {})
        entities = support.owners.tobytes(), np.packbits(ball.ratios > 0).tobytes()
        key = (
            self.is_kernel,
            self.power,
            support.dim,
            degree,
            ball.centre.tobytes(),
            ball.to_unit.tobytes(),
            *entities,
        )
        if total(support.geometry.comm, key not in known):
            known[key] = self._enclose(support, degree)
            if len(known) > _MOST_KEPT / max(len(support.geometry.scale), 1):
                return known.pop(key)
        return known[key]

    def _enclose(self, support: Support, degree: int) -> Enclosure:
        frame = np.eye(support.dim + 1)
        pieces = []
        for piece in split(support, {None: number(support, 1.0)}):
            piece = piece[self.ball.ratios[support.owners[piece.columns]] > 0]
            if len(piece) and piece.order == 1:
                corners = support.geometry.corners_of(piece.where)
                reach = np.linalg.norm(np.linalg.inv(self.ball.to_unit), axis=1)[:, None]
                below, above = (self.ball.centre[:, None] + side * reach for side in (-1, 1))
                is_near = (corners.max(axis=1) >= below) & (corners.min(axis=1) <= above)
                piece = piece[is_near.all(axis=0)]
            if len(piece):
                piece = piece[self._range(piece, frame)[0] < 1]
            entries = apply("scale", self._factor, self._of(self._squared_radius()))
            pieces.append(piece.with_entries(entries))
        tolerance = sampling.tolerance(support.geometry, degree)
        pieces = pulled_back(pieces) if self.is_density or not self.is_kernel else pieces
        found = Rule(frame, 2 * degree + 2, degree, self).enclose(support, pieces, tolerance)
        return found.scaled(abs(np.linalg.det(self.ball.to_unit)))

    def exactness(self, piece: Piece, frame: np.ndarray, least: int, tolerance: float) -> int:
        """Enough for q times a polynomial, where that is affordable."""
        wanted = 2 * _POWERS[self._dim] + least // 2 - 1
        return max(min(wanted, _MOST_IN_3D) if len(frame) > 3 else wanted, least)

    def examine(self, piece: Piece, corners: np.ndarray, exactness: int) -> Examined:
        least, most = self._range(piece, corners)
        least = np.minimum(least, 1.0)
        peak = np.abs(self._of(_T)(np.empty((0, len(least))), t=least))
        largest = np.ones(len(piece))
        if piece.order > 1 or self.power:
            if self.is_kernel:
                factor = piece.with_entries(self._factor)
                factor = pulled_back([factor])[0] if self.is_density else factor
                largest = np.where(least < 1, discs_of(factor, corners, factor.roots)[0].upper, 0.0)
            values, rests, is_unbounded = super().examine(piece, corners, exactness)
            rests[:, is_unbounded] = np.inf
            rests[:, least == 1] = 0.0
            rests = np.fmin(rests, peak * largest) if self.is_kernel else rests
        else:
            values = piece.values(simplex.quadrature(corners.shape[-2] - 1, exactness)[0] @ corners)
            with np.errstate(all="ignore"):
                slope = partial(self._slope, least=least, most=most)
                rests = np.fmin(_chebyshev_rests(slope, most - least, exactness), peak)
                if self.is_kernel:
                    inside = self._multipole_rests(self._vertices(piece, corners), exactness)
                    inside += _chebyshev_rests(
                        partial(_smooth_slope, self._dim), most - least, exactness
                    )
                    rests = np.fmin(rests, np.where(most <= 1, inside, np.inf))
        if self.is_kernel:
            # At the centre G is left out, and its root mean square bounds what that misses.
            size = self._root_mean_square(piece, corners) * np.maximum(largest, _CORE)
            is_left_out = size < rests[-1]
            values = np.where(is_left_out[:, None], 0.0, values)
            rests = np.where(is_left_out, size, rests)
        return Examined(values, rests, np.zeros(len(piece), dtype=bool))

    def _root_mean_square(self, piece: Piece, corners: np.ndarray) -> np.ndarray:
        """At most that of the fundamental solution on a ball of the same measure at the centre."""
        dim = corners.shape[-2] - 1
        x = piece.geometry.corners_of(piece.where)
        edges = (corners[..., 1:, :] - corners[..., :1, :]) @ (x - x[:, :1]).T @ self.ball.to_unit.T
        measure = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT))) / factorial(dim)
        least = most = np.ones(len(piece))
        if piece.order > 1:
            stretch = on_straight_cells(piece.with_entries(ONE), is_tensor=False)
            _, _, least, most = discs_of(stretch, corners, stretch.roots)[0]
        with np.errstate(all="ignore"):
            r = (measure * most * gamma(dim / 2 + 1)) ** (1 / dim) / np.sqrt(np.pi)
            if self._dim == 2:
                size = (1.5 - np.log(np.minimum(r, 1.0))) / (2 * np.pi)
            else:
                size = np.sqrt(3 if dim == 3 else 1 + 2 * np.log1p(r / _CORE)) / (4 * np.pi * r)
            return np.where(least > 0, size * np.sqrt(most / least), np.inf)

    def cut(self, piece: Piece, corners: np.ndarray) -> np.ndarray:
        """Halve the longest edges, as the ball measures them, so that thin cells need few parts."""
        size = corners.shape[1]
        first, second = np.array(list(combinations(range(size), 2))).T
        parts = np.concatenate([corners, self._vertices(piece, corners)], axis=2)
        for _ in range(size - 1):
            lengths = np.linalg.norm((parts[:, first] - parts[:, second])[..., size:], axis=2)
            rows = np.arange(len(parts))
            ends = first[lengths.argmax(axis=1)], second[lengths.argmax(axis=1)]
            halves = np.stack([parts, parts], axis=1)
            for half, end in enumerate(ends):
                halves[rows, half, end] = (parts[rows, ends[0]] + parts[rows, ends[1]]) / 2
            parts = halves.reshape(-1, *parts.shape[1:])
        return parts[..., :size]
