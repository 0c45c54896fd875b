"""The parts of the upper bound that polynomials leave of the data, on each cell."""

from collections.abc import Callable
from functools import cache

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.geometry.joints import joints
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.dirichlet import DirichletValues
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.residual import Residual
from dolfinx_equilibrated.recovery import fields, lifting
from dolfinx_equilibrated.recovery.blocks import FLUX, GRADIENT

_LIFTING_DEGREES = {2: 9, 3: 4}  # Above the method's.
_UNFOLLOWED = 0.25  # Of the tail of u_D's projection.
_PEAK = 2.0  # The energy norm of a peak of unit height, for unit conductance, with a margin.


def oscillation_bound(operator: Operator, term: Exchange) -> Callable[[np.ndarray], np.ndarray]:
    """Bounds a source of mean zero on a term's support, as in `Remainder.terms`.

    The result takes the source's norms on the reference simplex. Diffusion can carry such a source
    away and the exchange term can take it up, so it is shared between them in the best ratio.
    """
    support = term.support
    carried, taken = _constants(operator, term)

    def bound(norms: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(operator.terms), operator.geometry.num_cells))
        rows[0] = support.to_cells(carried * norms)
        if not term.is_zero:
            rows[operator.terms.index(term)] = np.sqrt(support.to_cells((taken * norms) ** 2))
        return rows

    return bound


def _constants(operator: Operator, term: Exchange) -> tuple[np.ndarray, np.ndarray | float]:
    poincare = _poincare_constants(operator, term.support)
    if term.is_zero:
        return poincare, 0.0
    strength = poincare * np.sqrt(term.least / term.support.scale)
    return poincare / (1 + strength**2), poincare * strength / (1 + strength**2)


def _poincare_constants(operator: Operator, support: Support) -> np.ndarray:
    """By Payne and Weinberger's inequality on the cell, and on facets by the trace identity."""
    dim, cells = operator.dim, support.cells
    factors = np.sqrt(support.scale) / np.pi
    if support.dim < dim:
        area_over_volume = dim * support.scale / operator.geometry.scale[cells]
        factors *= np.sqrt(area_over_volume * (1 + 2 * np.pi / dim))
    if operator.A.variations:
        factors /= np.sqrt(operator.A.least_ratio[cells])
    return _diameters(operator, cells) * factors


def _diameters(operator: Operator, cells: np.ndarray | slice) -> np.ndarray:
    """Diameters in the coordinates Ā^-½ x, where Ā is the identity. They are at most h/√λ."""
    ends = np.eye(operator.dim + 1)[simplex.entities(operator.dim, 1), 1:]
    metric = np.ascontiguousarray(operator.A.metric[:, cells])
    ones = np.ones((1, metric.shape[1]))
    lengths = [fields.energy((b - a)[:, None], ones, metric, FLUX) for a, b in ends]
    return np.sqrt(operator.geometry.scale[cells] * np.max(lengths, axis=0))


def boundary_oscillations(residual: Residual) -> tuple[np.ndarray, np.ndarray]:
    """Each boundary facet's cell, and roughly the energy that polynomials leave of its data."""
    operator = residual.operator
    dirichlet, size = operator.dirichlet.facets, simplex.size(operator.dim - 1, operator.degree)
    squares = [
        operator.conductance_through(dirichlet) * residual.load.u_D.projection.beyond(size),
        np.hypot(*_constants(operator, operator.robin)) ** 2
        * residual.sources[operator.neumann].beyond(size),
    ]
    return np.append(dirichlet.cells, operator.neumann.facets.cells), np.concatenate(squares)


def sample_dirichlet(
    operator: Operator, u_D: DirichletValues
) -> tuple[int, Polynomial, np.ndarray]:
    """A high degree, u_D's interpolant of that degree, and the squared norm of its error."""
    degree = operator.degree + _LIFTING_DEGREES[operator.dim]
    interpolant = u_D.at_nodes(degree).copy()
    points, weights = simplex.quadrature(operator.dim - 1, 2 * degree + 4)
    errors = u_D.sample(points) - simplex.basis(degree, points).T @ interpolant
    projection = u_D.projection
    missed = weights @ errors**2 + (projection.uncertainty * (projection.missed != 0)) ** 2
    # The energy of a peak between the nodes goes with its height, however narrow it is.
    followed = np.sum(interpolant[len(projection.coefficients) :] ** 2, axis=0)
    has_peak = (missed > _UNFOLLOWED * projection.tail) | (followed < _UNFOLLOWED * projection.tail)
    return degree, interpolant, missed + has_peak * (_PEAK * projection.peak / degree) ** 2


def dirichlet_term(
    operator: Operator, u_D: DirichletValues, trace: Polynomial
) -> tuple[np.ndarray, np.ndarray]:
    """The norm of an extension of u_D less a trace that has its vertex values. Collective.

    Returns:
        That norm on each cell, and an allowance for what the samples of u_D may have missed.
    """
    geometry, facets = operator.geometry, operator.dirichlet.facets
    degree, difference, missed = sample_dirichlet(operator, u_D)
    difference[: len(trace)] -= trace
    splits, extension = lifting.tables(operator.dim, degree)
    cells = np.flatnonzero(operator.dirichlet.closure(1)[joints(geometry, 1).of_cells].any(axis=0))
    values = []
    for dim, split in enumerate(splits, 1):
        shared = joints(geometry, dim)
        halo, on_facets = shared.halo, shared.of_facets(facets)
        width = len(split) // len(on_facets)
        sums = np.zeros((halo.size, width))
        fields.deposit(split, difference, fields.UNWEIGHTED, on_facets, sums)
        counts = fields.count(np.ones(len(facets)), on_facets, halo.size)
        entities = shared.of_cells[:, cells]
        means = halo.combine(sums)[entities] / np.maximum(halo.combine(counts)[entities, None], 1)
        values.append(means.mT.reshape(len(entities) * width, len(cells)))
    stacked, metric = np.ascontiguousarray(np.vstack(values)), operator.A.metric.take(cells, axis=1)
    squares = np.zeros(geometry.num_cells)
    squares[cells] = fields.energy(
        _extension_gradient(operator.dim, degree), stacked, metric, GRADIENT
    )
    if operator.A.variations:
        squares *= operator.A.greatest_ratio
    for term in operator.exchanges:
        for columns, owners, restriction in term.support.groups(degree):
            chosen = np.isin(owners, cells)
            on_support = (
                restriction @ extension @ stacked[:, np.searchsorted(cells, owners[chosen])]
            )
            weights = (term.greatest * term.support.scale)[columns[chosen]]
            squares[owners[chosen]] += weights * np.einsum("in,in->n", on_support, on_support)
    allowance = degree * np.sqrt(operator.conductance_through(facets) * missed)
    return np.sqrt(squares), operator.dirichlet.to_cells(allowance)


@cache
def _extension_gradient(dim: int, degree: int) -> np.ndarray:
    return simplex.gradient(dim, degree) @ lifting.tables(dim, degree)[1]
