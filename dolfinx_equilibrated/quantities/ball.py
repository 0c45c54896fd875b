"""Projections of radial functions on a ball, which may be far smaller than a cell.

They may be singular at the centre, so the cells are cut into ever smaller pieces until two
quadrature rules agree.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.problem.projection import Projection

_LARGEST_PIECE = 0.35  # From its middle to its corners, in radii. A rule sees the ball on such.
_TOLERANCE = {2: 1e-12, 3: 1e-10}  # Of each piece's integral, where that over the ball is about 1.
_MAX_DEPTH = 60
_MAX_PIECES = 4000  # That are cut for accuracy in one round.
_BLOCK = 2**16  # Points.


class Ball(NamedTuple):
    """The points with |to_unit (x - centre)| < 1.

    Attributes:
        radius: Its radius in the coordinates A^-½ x.
        may_touch: The owned cells that it can meet.
    """

    centre: np.ndarray
    to_unit: np.ndarray
    radius: float
    may_touch: np.ndarray


class _Pieces(NamedTuple):
    """Simplices of equal share in their cells, by their barycentric corners."""

    cells: np.ndarray
    corners: np.ndarray

    def chosen(self, which: np.ndarray | slice) -> "_Pieces":
        return _Pieces(self.cells[which], self.corners[which])


def project_radial(
    geometry: Geometry, ball: Ball, profiles: Callable[[np.ndarray], np.ndarray], degree: int
) -> list[Projection]:
    """Project functions on the unit ball, moved to this one with their integrals kept.

    The first is a density, so on curved cells it is multiplied by their stretch. The rest are not.
    """
    dim, count = geometry.dim, len(profiles(np.ones(1)))
    moments = np.zeros((geometry.num_cells, count, simplex.size(dim, degree) + 1))
    errors = np.zeros((geometry.num_cells, count))
    cells, children = np.flatnonzero(ball.may_touch), np.array(simplex.subdivision(dim, 2))
    pieces = _Pieces(cells, np.broadcast_to(np.eye(dim + 1), (len(cells), dim + 1, dim + 1)))
    density = abs(np.linalg.det(ball.to_unit))
    for depth in range(_MAX_DEPTH):
        pieces, is_large = _near(geometry, ball, pieces, depth)
        small = pieces.chosen(~is_large)
        coarse, fine = (
            _integrate(geometry, ball, profiles, degree, small, exactness, depth)
            for exactness in (2 * degree + 4, 2 * degree + 8)
        )
        change = np.linalg.norm((fine - coarse)[..., :-1], axis=2)
        worst = change.max(axis=1) * density * geometry.scale[small.cells]
        threshold = np.sort(worst)[-_MAX_PIECES] if len(worst) > _MAX_PIECES else 0.0
        is_done = (worst <= max(_TOLERANCE[dim], threshold)) | (depth + 1 == _MAX_DEPTH)
        np.add.at(moments, small.cells[is_done], fine[is_done])
        np.add.at(errors, small.cells[is_done], change[is_done])
        is_large[~is_large] = ~is_done
        if not len((pieces := pieces.chosen(is_large)).cells):
            break
        corners = (children @ pieces.corners[:, None]).reshape(-1, dim + 1, dim + 1)
        pieces = _Pieces(np.repeat(pieces.cells, len(children)), corners)
    coefficients, squares = moments[..., :-1], moments[..., -1]
    tails = np.abs(squares - np.sum(coefficients**2, axis=2))
    return [
        Projection(
            coefficients[:, i].T.copy(), tails[:, i], errors[:, i], np.zeros(len(tails))
        ).scaled(density)
        for i in range(count)
    ]


def _in_unit_ball(
    geometry: Geometry, ball: Ball, cells: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray | float]:
    """Each cell's barycentric points in the ball's coordinates, and the stretch of volume there."""
    x = points @ (geometry.corners(cells) - ball.centre[:, None, None]).T
    if geometry.curvature is None:
        return x @ ball.to_unit.T, 1.0
    shift, G = geometry.curvature.at(cells, points)
    return (x + shift.mT) @ ball.to_unit.T, np.linalg.det(np.moveaxis(G, (0, 1), (2, 3)))


def _near(
    geometry: Geometry, ball: Ball, pieces: _Pieces, depth: int
) -> tuple[_Pieces, np.ndarray]:
    """The pieces that may meet the ball, and whether each is too large for a rule to find it."""
    corners = _in_unit_ball(geometry, ball, *pieces)[0]
    middles = corners.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(corners - middles, axis=2).max(axis=1)
    if geometry.curvature is not None:
        sizes += (
            2 * np.linalg.norm(ball.to_unit, 2) * geometry.curvature.reach[pieces.cells] / 4**depth
        )
    is_near = np.linalg.norm(middles[:, 0], axis=1) < 1 + sizes
    return pieces.chosen(is_near), sizes[is_near] > _LARGEST_PIECE


def _integrate(
    geometry: Geometry,
    ball: Ball,
    profiles: Callable[[np.ndarray], np.ndarray],
    degree: int,
    pieces: _Pieces,
    exactness: int,
    depth: int,
) -> np.ndarray:
    """By piece and function, the moments and then the squared norm, on the reference cell."""
    dim = geometry.dim
    rule, weights = simplex.quadrature(dim, exactness)
    weights, size = weights / 2 ** (dim * depth), simplex.size(dim, degree)
    result = np.empty((len(pieces.cells), len(profiles(np.ones(1))), size + 1))
    for start in range(0, len(result), step := _BLOCK // len(rule)):
        cells, corners = pieces.chosen(block := slice(start, start + step))
        points = rule @ corners
        y, stretch = _in_unit_ball(geometry, ball, cells, points)
        values = profiles(np.linalg.norm(y, axis=2)).swapaxes(0, 1)
        values[:, 0] *= stretch
        basis = simplex.basis(degree, points.reshape(-1, dim + 1) if depth else rule)
        result[block, :, :-1] = (values * weights) @ basis.T.reshape(-1, len(rule), size)
        result[block, :, -1] = values**2 @ weights
    return result
