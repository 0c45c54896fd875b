"""A grad v · n on facets, for interior penalty methods.

Where A varies in a cell, the facets see its projection onto one degree more than the method's.
"""

from functools import cache

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.problem.operator import Operator


class Conormals:
    """Matrices to the moments of an outward flux on facets, up to the method's degree.

    Attributes:
        varying_cells: The cells whose facets see more of A than its mean.
    """

    def __init__(self, operator: Operator) -> None:
        dim, degree, blocks = operator.dim, operator.degree, operator.A.variations
        self._dim, self._degree, self._metric = dim, degree, operator.A.metric
        points, weights = _rule(dim, degree)
        traces = (simplex.basis(degree + 1, points) * weights).T @ simplex.traces(dim, degree + 1)
        cells, departures = [np.zeros(0, dtype=int)], [np.zeros((dim + 1, dim, len(weights), 0))]
        for block in blocks:
            # A polynomial would overshoot a jump, and the penalty might then be too small.
            smooth = ~block.is_rough
            normal = np.tensordot(simplex.normals(dim), block.moments(degree + 1)[..., smooth], 1)
            departures.append(traces[:, None] @ normal)
            cells.append(block.cells[smooth])
        self.varying_cells = np.concatenate(cells)
        # (A - Ā) n times the rule's weights, by facet, axis, point and varying cell.
        self._departures = np.concatenate(departures, axis=-1)
        self._index = np.full(operator.geometry.num_cells, -1)
        self._index[self.varying_cells] = np.arange(len(self.varying_cells))

    def of_variation(
        self, number: int, gradient: VectorField, jumps: Polynomial
    ) -> tuple[np.ndarray, VectorField]:
        """Test <(A - Ā) gradient · n, jumps> on one facet of each varying cell, in both ways.

        Returns:
            The results for each of the facet's polynomials in place of the jumps, and for each of
            the cell's vector fields in place of the gradient.
        """
        basis, traces = _at_points(self._dim, self._degree)
        departures, trace = self._departures[number], traces[number]
        components = gradient.reshape(self._dim, trace.shape[1], gradient.shape[1])
        moments = basis @ np.einsum("iqn,iqn->qn", departures, trace @ components)
        return moments, (trace.T @ (departures * (basis.T @ jumps))).reshape(gradient.shape)

    def of_polynomials(self, facets: Facets) -> np.ndarray:
        """For each facet, from its cell's polynomial v to A grad v."""
        dim, degree = self._dim, self._degree
        gradient, table = simplex.gradient(dim, degree), _derivative_traces(dim, degree)
        basis, traces = _at_points(dim, degree)
        result = np.empty((len(facets), *table.shape[2:]))
        for number in np.flatnonzero(np.bincount(facets.local)):
            chosen = np.flatnonzero(facets.local == number)
            cells = facets.cells[chosen]
            R = self._metric.take(cells, axis=1).reshape(dim, dim, -1)
            conormals = np.einsum("ain,an->ni", R, simplex.normals(dim)[number] @ R)
            result[chosen] = np.tensordot(conormals, table[number], 1)
            varies = self._index[cells] >= 0
            departures = self._departures[number].take(self._index[cells[varies]], axis=-1)
            derivatives = traces[number] @ gradient.reshape(dim, -1, gradient.shape[1])
            products = np.einsum("pq,iqv->iqpv", basis, derivatives)
            result[chosen[varies]] += np.tensordot(departures, products, ((0, 1), (0, 1)))
        return result


@cache
def _derivative_traces(dim: int, degree: int) -> np.ndarray:
    """By facet and axis, the matrix from a polynomial to the trace of its derivative."""
    traces = simplex.traces(dim, degree)[:, None, :, : simplex.size(dim, degree - 1)]
    return traces @ np.array(np.split(simplex.gradient(dim, degree), dim))


def _rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule on facets that is exact for A's projection times a gradient times a polynomial."""
    return simplex.quadrature(dim - 1, 3 * degree)


@cache
def _at_points(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The facet's polynomials at that rule's points, and by facet a gradient component's matrix."""
    basis = simplex.basis(degree, _rule(dim, degree)[0])
    return basis, basis[: simplex.size(dim - 1, degree - 1)].T @ simplex.traces(dim, degree - 1)
