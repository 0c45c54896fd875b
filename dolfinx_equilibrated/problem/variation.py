"""A on cells in which it varies, relative to its mean on each."""

from functools import lru_cache

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import VectorField
from dolfinx_equilibrated.geometry.cells import Geometry, cofactors
from dolfinx_equilibrated.problem import tensors
from dolfinx_equilibrated.problem.survey import Samples


class Variation:
    """A block of cells that share a rule. Arguments and results have a column for each of them.

    Attributes:
        cells: The cells.
        metric: Their metric, which is that of the mean Ā.
        least: For each cell, a θ with A ≥ θ Ā.
        greatest: Likewise a Θ with A ≤ Θ Ā.
        seen: Such a θ and Θ for the rule's points, which are all that a matrix sees.
        roots: At a point the metric is U R, with U upper triangular. These are U's entries, or
            only one where it is a multiple of the identity, by point and cell.
        rests: Those of A and of its inverse.
        is_rough: For each cell, whether A is far from any polynomial.
    """

    def __init__(
        self, geometry: Geometry, samples: Samples, metric: np.ndarray, means: np.ndarray
    ) -> None:
        self.cells = samples.columns
        self.metric = metric.take(self.cells, axis=1)
        self.least = samples.least
        self.greatest = samples.greatest
        self.is_rough = samples.is_rough
        self._dim = geometry.dim
        self._points = samples.points
        self._weights = samples.weights
        self.rests = samples.rests
        A = samples.values
        if A.ndim == 2:
            highest = lowest = A / means[0, 0, self.cells, None]
            roots = np.sqrt(lowest)[None]
        else:
            R = self.metric.reshape(self._dim, self._dim, -1)
            inverse_jacobians = cofactors(geometry.corners(self.cells))
            change = np.einsum("ban,bin->ain", tensors.inverted(R), inverse_jacobians)
            relative = tensors.congruent(change / np.sqrt(geometry.scale[self.cells]), A)
            highest = tensors.eigenvalue_bound(relative)
            lowest = 1 / tensors.eigenvalue_bound(tensors.inverted(relative))
            roots = tensors.cholesky(relative).reshape(-1, *A.shape[2:])
        self.seen = lowest.min(axis=1), highest.max(axis=1)
        self.roots = np.ascontiguousarray(roots.mT)

    def _basis(self, degree: int) -> np.ndarray:
        return _basis(self._dim, degree, self._points.tobytes())

    def at_points(self, field: VectorField, is_flux: bool) -> np.ndarray:
        """A^½ times a gradient, or A^-½ times a flux, by component, point and cell."""
        components = field.reshape(self._dim, -1, len(self.cells)).copy()
        basis = self._basis(simplex.degree_of(self._dim, components.shape[1]))
        values = basis.T @ _apply_root(self.metric, components, is_flux, False)
        return _apply_root(self.roots, values, is_flux, False)

    def project(self, values: np.ndarray, degree: int, is_flux: bool) -> VectorField:
        """Go on from `at_points` to A times the gradient, or A⁻¹ times the flux, and project."""
        moments = (
            self._basis(degree) * self._weights @ _apply_root(self.roots, values, is_flux, True)
        )
        return _apply_root(self.metric, moments, is_flux, True).reshape(-1, len(self.cells))

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The rule's integral of the product of two results of `at_points`."""
        return self._weights @ np.einsum("iqn,iqn->qn", first, second)

    def sizes(self, field: VectorField, is_flux: bool) -> np.ndarray:
        """The norms in Ā of a gradient's or a flux's terms of each degree."""
        components = field.reshape(self._dim, -1, len(self.cells)).copy()
        whitened = _apply_root(self.metric, components, is_flux, False)
        return simplex.sizes_by_degree(self._dim, whitened)

    def product_error(self, first: VectorField, second: VectorField, is_flux: bool) -> np.ndarray:
        """A bound on the error of `products`, for two gradients or two fluxes."""
        sizes = self.sizes(first, is_flux)
        others = sizes if second is first else self.sizes(second, is_flux)
        return self.rests[int(is_flux)].product_error(sizes, others)

    def moments(self, degree: int) -> np.ndarray:
        """The metric's departure from RᵀR, projected, by row, column, coefficient and cell."""
        dim, projector = self._dim, simplex.projector(degree, self._points, self._weights)
        R = self.metric.reshape(dim, dim, -1)
        if len(self.roots) == 1:
            departure = projector @ (self.roots[0] ** 2 - 1)
            return np.einsum("ain,ajn->ijn", R, R)[:, :, None] * departure
        U = self.roots.reshape(dim, dim, -1, len(self.cells))
        departure = projector @ (np.einsum("caqn,cbqn->abqn", U, U) - np.eye(dim)[..., None, None])
        return np.einsum("ibmn,bjn->ijmn", np.einsum("ain,abmn->ibmn", R, departure), R)


def _apply_root(root: np.ndarray, x: np.ndarray, is_flux: bool, is_adjoint: bool) -> np.ndarray:
    """Overwrite vectors with U x, or fluxes with U⁻ᵀ x, or apply the adjoint of that."""
    if len(root) == 1:
        return (np.divide if is_flux else np.multiply)(x, root[0], out=x)
    dim = len(x)
    U = root.reshape(dim, dim, *root.shape[1:])
    is_lower = is_flux != is_adjoint
    for i in range(dim - 1, -1, -1) if is_adjoint else range(dim):
        if not is_flux:
            x[i] *= U[i, i]
        for j in range(i) if is_lower else range(i + 1, dim):
            product = (U[j, i] if is_lower else U[i, j]) * x[j]
            (np.subtract if is_flux else np.add)(x[i], product, out=x[i])
        if is_flux:
            x[i] /= U[i, i]
    return x


@lru_cache(maxsize=256)
def _basis(dim: int, degree: int, points: bytes) -> np.ndarray:
    return simplex.basis(degree, np.frombuffer(points).reshape(-1, dim + 1))
