"""Each cell's share of the squared estimate."""

import numpy as np

from dolfinx_equilibrated.certify.oscillation import shares
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.recovered import flux_field
from dolfinx_equilibrated.geometry.joints import joints
from dolfinx_equilibrated.problem.residual import Residual
from dolfinx_equilibrated.recovery import fields, nedelec, raviart_thomas
from dolfinx_equilibrated.recovery.blocks import FLUX, GRADIENT

# The energy of a flux that carries a residual away, over that of a reaction which takes it up, is
# about this times the cell's absorption over its conductance, over the squared degree.
_CARRYING = 0.1


def flux_squares(approximation: Approximation, with_mean: np.ndarray) -> np.ndarray:
    """The flux's share, given the energy of its correction in the metric of Ā."""
    operator, flux, squares = approximation.operator, approximation.flux, with_mean
    if operator.A.variations:
        table = raviart_thomas.space(operator.dim, flux.degree).field[:, : len(flux.correction)]
        squares = operator.A.field_energy(table.copy(), flux.correction, FLUX, approximation.w)
    if operator.reaction.absorption is not None:
        strength = operator.reaction.absorption / operator.A.conductance
        squares /= np.maximum(_CARRYING / operator.degree**2 * strength, 1.0)
    if (is_stiff := operator.is_stiff[operator.robin]).any():
        stiff = operator.neumann[is_stiff]
        traces = simplex.normal_traces(operator.dim, flux.degree)
        missed = stiff.facets.apply(traces, flux_field(approximation, stiff.facets.cells))
        missed -= approximation.residual.outflow_moments(flux.degree)[:, is_stiff]
        capacity = operator.robin.mean[is_stiff] * stiff.scale
        squares += stiff.to_cells(np.einsum("in,in->n", missed, missed) / capacity)
    return squares


def oscillation_squares(approximation: Approximation) -> np.ndarray:
    """The lesser of h²/λ and π²/c, times the squared norm of the source that div σ cannot hold."""
    operator, f = approximation.operator, approximation.residual.f
    geometry, least = operator.geometry, operator.A.smallest
    if not operator.reaction.is_zero:
        least = np.maximum(least, operator.reaction.mean * (geometry.diameter / np.pi) ** 2)
    rest = f.coefficients[simplex.size(operator.dim, approximation.flux.degree - 1) :]
    return fields.oscillations(rest, f.tail, geometry.diameter, geometry.scale, least)


def boundary_oscillations(residual: Residual) -> tuple[np.ndarray, np.ndarray]:
    """Each boundary facet's cell, and roughly the energy that polynomials leave of its data."""
    operator = residual.operator
    dirichlet = operator.dirichlet.facets
    size = simplex.size(operator.dim - 1, operator.degree)
    inflow = residual.sources[operator.neumann].beyond(size)
    squares = [
        operator.conductance_through(dirichlet) * residual.load.u_D.projection.beyond(size),
        np.hypot(*shares(operator, operator.robin)) ** 2 * inflow if inflow.any() else inflow,
    ]
    return np.append(dirichlet.cells, operator.neumann.facets.cells), np.concatenate(squares)


def gradient_squares(approximation: Approximation) -> tuple[np.ndarray, np.ndarray | None]:
    """The gradient's share, and the moments of ρ - grad u_h if those are not zero. Collective."""
    operator = approximation.operator
    if approximation.discrete.scheme.is_conforming:
        return np.zeros(operator.geometry.num_cells), None
    correction, table = (
        _gradient_correction(approximation),
        nedelec.tables(operator.dim, operator.degree)[1],
    )
    return operator.A.field_energy(table, correction, GRADIENT), correction


def _gradient_correction(approximation: Approximation) -> np.ndarray:
    """ρ has the Nédélec moments of grad u_h, averaged with the weights Λ."""
    operator, u, u_D = approximation.operator, approximation.w, approximation.load.u_D
    geometry, weights = operator.geometry, operator.A.largest
    all_moments, field = nedelec.tables(operator.dim, operator.degree)
    correction = np.empty((field.shape[1], geometry.num_cells))
    for moments in all_moments:
        entities, halo, _ = shared = joints(geometry, moments.dim)
        sums = np.zeros((halo.size, moments.size))
        fields.deposit(moments.from_cell, u, weights[None], entities, sums)
        totals = fields.count(weights, entities, halo.size)

        # On the Dirichlet boundary the data take the place of the cells.
        fixed = np.flatnonzero(operator.dirichlet.closure(moments.dim))
        sums[fixed], totals[fixed] = 0.0, 0.0
        on_facets = shared.of_facets(operator.dirichlet.facets)
        fields.deposit(moments.from_facet, u_D.interpolant, fields.UNWEIGHTED, on_facets, sums)
        np.add.at(totals, on_facets, 1.0)

        halo.combine(sums)
        sums /= halo.combine(totals)[:, None]
        fields.departure(moments.from_cell, u, sums, entities, correction[moments.rows])
    return correction
