"""A grad v · n on facets, for interior penalty methods.

Where A varies in a cell, the facets see its projection onto one degree more than the method's.
"""

from functools import cache

import numpy as np

from dolfinx_equilibrated.core import simplex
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
        traces = simplex.traces(dim, degree + 1)
        cells, departures = [np.zeros(0, dtype=int)], [np.zeros((dim + 1, 0, dim, traces.shape[1]))]
        for block in blocks:
            # A polynomial would overshoot a jump, and the penalty might then be too small.
            smooth = ~block.is_rough
            normal = np.tensordot(simplex.normals(dim), block.moments(degree + 1)[..., smooth], 1)
            departures.append(np.moveaxis(traces[:, None] @ normal, -1, 1))
            cells.append(block.cells[smooth])
        self.varying_cells = np.concatenate(cells)
        self._departures = np.concatenate(departures, axis=1)
        self._index = np.full(operator.geometry.num_cells, -1)
        self._index[self.varying_cells] = np.arange(len(self.varying_cells))

    def of_variation(self, number: int, cells: np.ndarray) -> np.ndarray:
        """On one facet of each of some varying cells, from a gradient to (A - Ā) times it."""
        table = _weighted_traces(self._dim, self._degree)[number]
        departures = self._departures[number, self._index[cells]]
        matrices = np.tensordot(departures, table, 1).swapaxes(1, 2)
        return matrices.reshape(len(cells), table.shape[1], self._dim * table.shape[2])

    def of_polynomials(self, facets: Facets) -> np.ndarray:
        """For each facet, from its cell's polynomial v to A grad v."""
        dim, degree = self._dim, self._degree
        gradient, table = simplex.gradient(dim, degree), _derivative_traces(dim, degree)
        result = np.empty((len(facets), *table.shape[2:]))
        for number in np.flatnonzero(np.bincount(facets.local)):
            chosen = np.flatnonzero(facets.local == number)
            cells = facets.cells[chosen]
            R = self._metric.take(cells, axis=1).reshape(dim, dim, -1)
            conormals = np.einsum("ain,an->ni", R, simplex.normals(dim)[number] @ R)
            result[chosen] = np.tensordot(conormals, table[number], 1)
            varies = self._index[cells] >= 0
            result[chosen[varies]] += self.of_variation(int(number), cells[varies]) @ gradient
        return result


@cache
def _derivative_traces(dim: int, degree: int) -> np.ndarray:
    """By facet and axis, the matrix from a polynomial to the trace of its derivative."""
    traces = simplex.traces(dim, degree)[:, None, :, : simplex.size(dim, degree - 1)]
    return traces @ np.array(np.split(simplex.gradient(dim, degree), dim))


@cache
def _weighted_traces(dim: int, degree: int) -> np.ndarray:
    """By facet and term of a weight, from one component of a gradient to its weighted trace."""
    triples = simplex.triple_products(dim - 1, degree + 1, degree, degree - 1)
    return triples @ simplex.traces(dim, degree - 1)[:, None]
