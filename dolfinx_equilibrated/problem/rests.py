"""How far data are from polynomials on parts of cells, and what that means for a quadrature rule.

Let |g - p| ≤ ε on a simplex P, for a polynomial p of degree n. A rule Q with positive weights that
is exact for p u v, u² and v² then misses ∫ g u v by at most 2 ε ‖u‖ ‖v‖. All else follows.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.data import discs
from dolfinx_equilibrated.data.calculus import degrees
from dolfinx_equilibrated.data.discs import MARGIN, REACHES, Discs
from dolfinx_equilibrated.data.expression import Expression, fold
from dolfinx_equilibrated.problem.pieces import Piece
from dolfinx_equilibrated.problem.sites import Sites


class Rests(NamedTuple):
    """The ε of the parts of each simplex: a row for each degree n, up to the rule's exactness.

    Polynomials are given by `simplex.sizes_by_degree`, and norms are on the reference simplex.
    """

    dim: int
    greatest: np.ndarray
    mean: np.ndarray
    root_mean_square: np.ndarray

    @classmethod
    def of_parts(
        cls, dim: int, rests: np.ndarray, shares: np.ndarray, owners: np.ndarray, count: int
    ) -> "Rests":
        """From the ε of parts, their shares of their simplices, and which those are."""
        greatest, mean, squares = np.zeros((3, len(rests), count))
        np.maximum.at(greatest.T, owners, rests.T)
        np.add.at(mean.T, owners, (rests * shares).T)
        np.add.at(squares.T, owners, (rests**2 * shares).T)
        return cls(dim, greatest, mean, np.sqrt(squares))

    def chosen(self, columns: np.ndarray) -> "Rests":
        """Those of some of the simplices."""
        return Rests(self.dim, *(rows[:, columns] for rows in self[1:]))

    def moment_errors(self, u: np.ndarray, degree: int) -> np.ndarray:
        """The error of the rule's projection of g u, in the terms of each degree up to this."""
        errors = np.zeros((degree + 1, u.shape[1]))
        for i, j in np.ndindex(len(u), degree + 1):
            n = len(self.mean) - 1 - i - j
            assert 2 * max(i, j) < len(self.mean)
            peaks = _peak(self.dim, i), _peak(self.dim, j)
            least = np.minimum(self.root_mean_square[n] * min(peaks), self.mean[n] * np.prod(peaks))
            errors[j] += 2 * u[i] * np.minimum(least, self.greatest[n])
        return errors

    def product_error(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The error of the rule's ∫ g u v."""
        return np.einsum("jn,jn->n", self.moment_errors(u, len(v) - 1), v)

    def norm_error(self, u: np.ndarray) -> np.ndarray:
        """The error of the rule's ‖g u - q‖, for any q of at most half the rule's exactness."""
        error = np.zeros(u.shape[1])
        for i, size in enumerate(u):
            n = (len(self.mean) - 1) // 2 - i
            assert n >= 0
            least = np.minimum(self.greatest[n], self.root_mean_square[n] * _peak(self.dim, i))
            error += 2 * size * least
        return error


@cache
def _peak(dim: int, degree: int) -> float:
    """A bound on the greatest value of terms of one degree, over their root mean square."""
    controls = simplex.controls(dim, degree)[:, simplex.size(dim, degree - 1) :]
    return np.linalg.norm(controls, axis=1).max() / simplex.constant(dim)


def discs_of(piece: Piece, corners: np.ndarray, roots: Sequence[Expression]) -> list[Discs]:
    """Enclose expressions on a simplex within each of a piece's cells or facets.

    Its corners are barycentric, and given once or for each. What is linear in the leaves is a
    polynomial there, and is bounded as one.
    """
    dim = corners.shape[-2] - 1
    true = degrees(roots, piece.leaf_degree)
    in_leaves = degrees(roots, lambda leaf: min(piece.leaf_degree(leaf), 1))
    sites: dict[int, Sites] = {}

    def polynomial(node: Expression) -> Discs:
        if node.operation == "number":
            return Discs.constant(node.value)
        degree = int(true[node])
        if degree not in sites:
            sites[degree] = piece.sites(simplex.nodal(dim, degree)[0] @ corners)
        at = sites[degree]
        values = np.ascontiguousarray(at.values([node])[0].T)
        if degree == 0:
            return Discs.constant(values[0])

        def size(part: Expression, *sizes: np.ndarray) -> np.ndarray:
            """What the part would be if nothing cancelled, and so the scale of its round-off."""
            if not sizes:
                return np.abs(at.values([part])[0].T).max(axis=0)
            return _SIZES[part.operation](*sizes)

        noise = MARGIN * degree**2 * fold([node], size, lambda part: not in_leaves[part])[0]
        return _polynomial_discs(dim, degree, values, noise)

    found = discs.enclose(roots, polynomial, lambda node: in_leaves[node] <= 1)
    shapes = [(len(piece),), (len(REACHES), len(piece)), (len(piece),), (len(piece),)]
    return [Discs(*map(np.broadcast_to, entry, shapes)) for entry in found]


_SIZES = {
    "add": np.add,
    "subtract": np.add,
    "multiply": np.multiply,
    "scale": np.multiply,
    "divide": np.divide,
}


def _polynomial_discs(dim: int, degree: int, values: np.ndarray, noise: np.ndarray) -> Discs:
    """From values at the nodes. One that is zero but for round-off counts as zero."""
    to_controls, to_centre, to_terms = _taylor_tables(dim, degree)
    controls = to_controls @ values if degree > 1 else values
    lower, upper = (
        np.where(np.abs(end) <= noise, 0.0, end + side * noise)
        for end, side in ((controls.min(axis=0), -1), (controls.max(axis=0), 1))
    )
    centre = to_centre @ values
    terms = np.abs(to_terms @ (values - centre)).max(axis=1)
    radii = REACHES ** np.arange(1, degree + 1) @ terms + noise
    return Discs(np.clip(centre, lower, upper), radii, lower, upper)


@cache
def _taylor_tables(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From nodal values to control values, the centre's value, and each Taylor term's controls."""
    nodes, from_nodes = simplex.nodal(dim, degree)
    centre = simplex.nodal(dim, 0)[0]
    steps = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    along = [simplex.basis(degree, centre + z * (nodes - centre)).T @ from_nodes for z in steps]
    terms = np.tensordot(np.linalg.inv(np.vander(steps, increasing=True)), along, 1)
    to_controls = simplex.controls(dim, degree) @ from_nodes
    return to_controls, along[0][0], to_controls @ terms[1:]
