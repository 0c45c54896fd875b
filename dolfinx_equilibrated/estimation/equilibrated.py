"""A flux that balances the sources, and bounds on the little that it leaves of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.data_terms import oscillation_bound
from dolfinx_equilibrated.estimation.misfit import Misfit, norm
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.projection import Projection
from dolfinx_equilibrated.recovery import fields, raviart_thomas
from dolfinx_equilibrated.recovery.blocks import FLUX

_TABLE_ROUND_OFF = 1e-12


class Remainder(NamedTuple):
    """Bounds on the part of the residual that a misfit leaves out.

    Attributes:
        terms: By name, a row for each term of the operator and a column for each cell. Tested with
            v, that part is at most the sum of these entries, each times v's norm in that term on
            that cell.
        uncertainty: The share of those on each cell that allows for quadrature.
        flows: The flows out of each cell's facets that the "algebraic" term stands for.
    """

    terms: dict[str, np.ndarray]
    uncertainty: np.ndarray
    flows: np.ndarray


@dataclass(frozen=True)
class Equilibrium:
    """A flux of Raviart-Thomas degree k + 1, and what it leaves of the sources.

    For any function w, the residual R(v) is the misfit tested with v, plus the rests tested with v.

    Attributes:
        misfit: The flux, as its misfit to some function.
        rests: f - c p - div σ on the cells, and α (u_R - p) - g + σ·n on the Neumann facets.
        remainder: Bounds on the rests.
    """

    misfit: Misfit
    rests: Mapping[Support, Projection]
    remainder: Remainder

    def to(self, function: Polynomial) -> "Equilibrium":
        """The same flux beside another function."""
        return replace(self, misfit=self.misfit.to(function))

    def changed(self, field: VectorField, supplies: Mapping[Exchange, Polynomial]) -> "Equilibrium":
        """With a field added to σ, whose supply to each exchange term that takes up. Collective.

        The field's array is used for the sum.
        """
        old, rests = self.misfit, dict(self.rests)
        levels = dict(old.levels)
        for term, supply in supplies.items():
            rest = rests[term.support] = (
                rests[term.support].scaled(1.0) if term.varies else rests[term.support]
            )
            levels[term] = levels[term] + _take_up(old.operator, term, supply, rest)
        field += old.field
        misfit = Misfit(old.operator, old.w, field, levels)
        if any(term.varies for term in supplies):
            return Equilibrium(misfit, rests, _remainder(old.operator, rests))
        return replace(self, misfit=misfit)


def equilibrate(approximation: Approximation) -> Equilibrium:
    """Raise the method's flux to degree k + 1, and balance it whatever w is. Collective."""
    operator, residual = approximation.operator, approximation.residual
    cells, neumann, k = operator.cells, operator.neumann, operator.degree
    field, imbalance = _raised_flux(approximation)
    rests = {support: source.scaled(1.0) for support, source in residual.sources.items()}
    levels = {term: np.zeros_like(rests[term.support].coefficients) for term in operator.exchanges}
    misfit = Misfit(operator, approximation.w, field, levels)

    rests[cells].coefficients[: simplex.size(cells.dim, k)] = 0.0
    rests[cells].coefficients[0] = imbalance / cells.scale
    on_facets, stiff = rests[neumann].coefficients, operator.is_stiff[operator.robin]
    on_facets[: simplex.size(neumann.dim, k), ~stiff] = 0.0
    if stiff.any():
        on_facets[:, stiff] += misfit.outflows(neumann.facets[stiff]) / neumann.scale[stiff]
    for term in operator.exchanges:
        rest = rests[term.support]
        taken = rest.coefficients * operator.is_stiff[term]
        rest.coefficients[:] -= taken
        levels[term] += _take_up(operator, term, taken * term.support.scale, rest)
    return Equilibrium(misfit, rests, _remainder(operator, rests))


def _take_up(
    operator: Operator, term: Exchange, supply: Polynomial, rest: Projection
) -> Polynomial:
    """The rise of level by which a term takes up these moments. What it cannot goes to the rest."""
    capacity = term.support.scale * term.mean
    rise = np.divide(supply, capacity, np.zeros_like(supply), where=capacity > 0)
    if term.varies:
        rest.subtract(term.departure(rise))
        # A constant rise takes up a mean exactly, which no flux could carry away as cheaply.
        stiff, level = operator.is_stiff[term], np.zeros_like(rise)
        level[0, stiff] = rest.coefficients[0, stiff] / term.mean[stiff]
        rest.coefficients[0, stiff] = 0.0
        rest.subtract(term.departure(level))
        rise += level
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


def _remainder(operator: Operator, rests: Mapping[Support, Projection]) -> Remainder:
    """Route the rests' means to where they can leave, and bound the parts of mean zero."""
    cells, neumann = operator.cells, operator.neumann
    through = neumann.integrals(rests[neumann].coefficients)
    imbalance = cells.integrals(rests[cells].coefficients) + neumann.to_cells(through)
    flows, rise = operator.settle(imbalance)
    flows[neumann.facets.local, neumann.facets.cells] -= through
    terms, uncertainty = {"algebraic": _settling_norms(operator, flows, rise)}, np.zeros(len(cells))
    for name, term in {"source": operator.reaction, "neumann": operator.robin}.items():
        rest, bound = rests[term.support], oscillation_bound(operator, term)
        terms[name] = bound(np.sqrt(rest.beyond(1)) + rest.uncertainty)
        if rest.uncertainty.any():
            uncertainty += np.linalg.norm(bound(rest.uncertainty), axis=0)
        if term.varies:
            # The rise balances the means only, since it is the same all over a cell.
            spread = (term.greatest - term.least) / (2 * simplex.constant(term.support.dim))
            terms["algebraic"] += bound(spread * np.abs(rise[term.support.cells]))
    missed = np.add.reduce([s.to_cells(s.scale * rest.missed) for s, rest in rests.items()])
    if size := norm(operator, missed):
        # An error in the means has to travel, like the solver's. The cells that cause it bear the
        # cost, so that they are the ones to be refined.
        cost = norm(operator, _settling_norms(operator, *operator.settle(missed)))
        allowance = cost / size * np.abs(missed)
        terms["source"] += allowance
        uncertainty += allowance
    return Remainder(terms, uncertainty, flows)


def _settling_norms(operator: Operator, flows: np.ndarray, rise: np.ndarray) -> np.ndarray:
    lowest_order = raviart_thomas.space(operator.dim, 1).field * simplex.constant(operator.dim - 1)
    energy, error = operator.A.field_energy(lowest_order, flows, FLUX)
    return np.sqrt([energy + error, *(term.absorption * rise**2 for term in operator.exchanges)])


@cache
def _raising(dim: int, degree: int, num_moments: int, new_degree: int) -> np.ndarray:
    """From the leading moments of a Raviart-Thomas field to those in a larger space."""
    field = simplex.resize(dim, degree, new_degree) @ raviart_thomas.space(dim, degree).field
    table = raviart_thomas.space(dim, new_degree).moments @ field[:, :num_moments]
    return np.where(np.abs(table) > _TABLE_ROUND_OFF, table, 0.0)
