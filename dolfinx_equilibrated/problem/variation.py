"""A on cells in which it varies, relative to its mean on each."""

from functools import lru_cache

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import VectorField
from dolfinx_equilibrated.geometry.cells import Geometry, cofactors
from dolfinx_equilibrated.problem import tensors
from dolfinx_equilibrated.problem.survey import Samples
from dolfinx_equilibrated.recovery import pointwise


class Variation:
    """A block of cells that share a rule. Arguments and results have a column for each of them.

    Attributes:
        cells: The cells.
        metric: Their metric, which is that of the mean Ā.
        least: For each cell, a θ with A ≥ θ Ā.
        greatest: Likewise a Θ with A ≤ Θ Ā.
        least_inside: θ at the points that have a weight, which are all that a matrix sees.
        roots: See `recovery.pointwise`.
        is_rough: For each cell, whether the rule may miss some of A.
        is_uncertain: Whether that holds for any.
    """

    def __init__(
        self, geometry: Geometry, samples: Samples, metric: np.ndarray, means: np.ndarray
    ) -> None:
        self.cells, self._dim = samples.columns, geometry.dim
        self.metric, A = metric.take(self.cells, axis=1), samples.values
        if A.ndim == 2:
            highest = lowest = A / means[0, 0, self.cells, None]
            roots = np.sqrt(lowest)[None]
        else:
            R = self.metric.reshape(self._dim, self._dim, -1)
            inverse_jacobians = cofactors(geometry.corners(self.cells))
            change = np.einsum("ban,bin->ain", tensors.inverted(R), inverse_jacobians)
            change /= np.sqrt(geometry.scale[self.cells])
            relative = np.einsum("ajnq,bjn->abnq", np.einsum("ain,ijnq->ajnq", change, A), change)
            highest = tensors.eigenvalue_bound(relative)
            lowest = 1 / tensors.eigenvalue_bound(tensors.inverted(relative))
            roots = tensors.cholesky(relative).reshape(-1, *A.shape[2:])
        self.least, self.greatest = lowest.min(axis=1), highest.max(axis=1)
        self.least_inside = lowest[:, samples.weights > 0].min(axis=1)
        self._uncertain_measure = samples.uncertainty * samples.weights.sum()
        self.is_rough = samples.uncertainty > 0
        self.is_uncertain = bool(self.is_rough.any())
        kept = (samples.weights > 0) | self.is_uncertain
        self._points, self._weights = samples.points[kept], samples.weights[kept]
        self.roots = np.ascontiguousarray(roots[..., kept].transpose(2, 0, 1))

    def _table(self, num_rows: int) -> np.ndarray:
        degree = simplex.degree_of(self._dim, num_rows // self._dim)
        return _evaluation(self._dim, degree, self._points.tobytes())

    def at_points(self, field: VectorField, is_flux: bool) -> np.ndarray:
        """A^½ times a gradient, or A^-½ times a flux, at the rule's points."""
        return pointwise.evaluate(self._table(len(field)), field, self.metric, self.roots, is_flux)

    def project(self, values: np.ndarray, degree: int, is_flux: bool) -> VectorField:
        """Go on from `at_points` to A times the gradient, or A⁻¹ times the flux, and project."""
        table = self._table(self._dim * simplex.size(self._dim, degree))
        weighted = np.ascontiguousarray(table.T * np.repeat(self._weights, self._dim))
        return pointwise.integrate(weighted, values, self.metric, self.roots, is_flux)

    def _densities(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        shape = (len(self._weights), self._dim, -1)
        return np.einsum("qin,qin->qn", first.reshape(shape), second.reshape(shape))

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The integral of the product of two results of `at_points`."""
        return self._weights @ self._densities(first, second)

    def quadrature_error(self, values: np.ndarray) -> np.ndarray:
        """What the rule may miss of the integral of their square."""
        return self._uncertain_measure * self._densities(values, values).max(axis=0)

    def moments(self, degree: int) -> np.ndarray:
        """The metric's departure from RᵀR, projected, by row, column, coefficient and cell."""
        dim, projector = self._dim, simplex.projector(degree, self._points, self._weights)
        R = self.metric.reshape(dim, dim, -1)
        if self.roots.shape[1] == 1:
            departure = projector @ (self.roots[:, 0] ** 2 - 1)
            return np.einsum("ain,ajn->ijn", R, R)[:, :, None] * departure
        U = self.roots.reshape(-1, dim, dim, len(self.cells))
        departure = projector @ (np.einsum("qcan,qcbn->abqn", U, U) - np.eye(dim)[..., None, None])
        return np.einsum("ibmn,bjn->ijmn", np.einsum("ain,abmn->ibmn", R, departure), R)


@lru_cache(maxsize=256)
def _evaluation(dim: int, degree: int, points: bytes) -> np.ndarray:
    """From a vector field to its components at each point."""
    basis = simplex.basis(degree, np.frombuffer(points).reshape(-1, dim + 1))
    return np.einsum("ij,mq->qijm", np.eye(dim), basis).reshape(basis.shape[1] * dim, -1).copy()
