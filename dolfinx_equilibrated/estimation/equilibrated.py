"""A flux that balances the sources, as a candidate for the checker. All is collective."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.certify.misfit import Misfit, norm
from dolfinx_equilibrated.certify.settling import settle
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.recovery import fields, raviart_thomas

_TABLE_ROUND_OFF = 1e-12


class Equilibrium(NamedTuple):
    """A flux of Raviart-Thomas degree k + 1, and what the solver left of each cell's source."""

    misfit: Misfit
    imbalance: np.ndarray

    def algebraic_error(self) -> float:
        """The norm of a flux that would carry the imbalance off."""
        operator = self.misfit.operator
        return norm(operator, settle(operator, self.imbalance).norms(operator))


def equilibrate(approximation: Approximation) -> Equilibrium:
    """Raise the method's flux to degree k + 1, and let stiff terms take up what it leaves."""
    operator = approximation.operator
    cells = operator.cells
    field, imbalance = _raised_flux(approximation)
    levels: dict[Exchange, Polynomial] = {}
    misfit = Misfit(operator, approximation.w, field, levels)
    for term in operator.exchanges:
        support = term.support
        supply = support.scale * approximation.residual.sources[support].coefficients
        if support is cells:
            supply[: simplex.size(cells.dim, operator.degree)] = 0.0
            supply[0] = imbalance
            imbalance = imbalance * ~operator.is_stiff[term]
        else:
            supply += misfit.outflows(operator.neumann.facets)
        levels[term] = _rise(term, supply * operator.is_stiff[term])
    return Equilibrium(misfit, imbalance / simplex.constant(cells.dim))


def changed(misfit: Misfit, field: VectorField, supplies: Mapping[Exchange, Polynomial]) -> Misfit:
    """With a field added to σ, whose supply to each exchange term that takes up."""
    levels = dict(misfit.levels)
    for term, supply in supplies.items():
        levels[term] = levels[term] + _rise(term, supply)
    field += misfit.field
    return Misfit(misfit.operator, misfit.w, field, levels)


def _rise(term: Exchange, supply: Polynomial) -> Polynomial:
    """The rise of level by which a term takes up these moments, and their mean exactly."""
    inverse = np.divide(1, term.mean, np.zeros(len(term.mean)), where=term.mean > 0)
    rise = supply * (inverse / term.support.scale)
    if term.varies:
        rise[0] -= term.departure(rise).coefficients[0] * inverse
    return rise


def _raised_flux(approximation: Approximation) -> tuple[VectorField, np.ndarray]:
    """σ + Ā grad w with all the sources' moments but their means, and the first one of the rest."""
    operator, residual, flux = approximation.operator, approximation.residual, approximation.flux
    dim, k = operator.dim, operator.degree
    space = raviart_thomas.space(dim, k + 1)
    raising = _raising(dim, flux.degree, len(flux.correction), k + 1)
    moments = fields.transform(raising, flux.correction)
    neumann, known = operator.neumann.facets, simplex.size(dim - 1, flux.degree - 1)
    rows = neumann.local * space.facet_size + np.arange(known, space.facet_size)[:, None]
    is_imposed = ~operator.is_stiff[operator.robin]
    moments[rows, neumann.cells] = residual.outflow_moments(k)[known:] * is_imposed

    tables = raviart_thomas.tables(dim, k, k + 1, len(moments))
    load = residual.source_moments(k)
    rest = raviart_thomas.residual(tables, residual.w, moments, load, operator.A.metric)
    field = fields.transform(space.field, moments)
    field += fields.transform(space.field @ raviart_thomas.extensions(dim, k + 1)[1], rest)
    return field, rest[0]


@cache
def _raising(dim: int, degree: int, num_moments: int, new_degree: int) -> np.ndarray:
    """From the leading moments of a Raviart-Thomas field to those in a larger space."""
    field = simplex.resize(dim, degree, new_degree) @ raviart_thomas.space(dim, degree).field
    table = raviart_thomas.space(dim, new_degree).moments @ field[:, :num_moments]
    return np.where(np.abs(table) > _TABLE_ROUND_OFF, table, 0.0)
