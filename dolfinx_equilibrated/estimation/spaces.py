"""The continuous functions and the fluxes over which bounds are sharpened."""

from collections.abc import Mapping
from functools import cache
from itertools import count, islice

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.certify.misfit import difference
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.estimation.space import Space
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.joints import joints
from dolfinx_equilibrated.geometry.numbering import (
    EntityDofs,
    Numbering,
    facet_nodes,
    lagrange_numbering,
)
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery import fields, raviart_thomas
from dolfinx_equilibrated.recovery.blocks import FLUX, GRADIENT

_TABLE_ROUND_OFF = 1e-13


class Potentials(Space):
    """Continuous functions of a degree. Free ones vanish on the Dirichlet boundary."""

    def __init__(self, operator: Operator, degree: int) -> None:
        element = simplex.lagrange(operator.dim, degree)
        self.degree, self._shape_functions = degree, simplex.shape_functions(element)
        self._nodes = simplex.barycentric(np.asarray(element.points))
        table = simplex.cleaned(simplex.gradient(operator.dim, degree) @ self._shape_functions)
        fixed = _closures(_with_contact(operator, operator.dirichlet), element.entity_dofs)
        super().__init__(
            operator, lagrange_numbering(operator.geometry, degree), table, GRADIENT, fixed
        )
        for term in operator.exchanges:
            weights = term.mean * term.support.scale
            for columns, _, restriction in term.support.groups(degree):
                self.add_exchange(
                    term, columns, restriction @ self._shape_functions, weights[columns]
                )

    def polynomial(self, vector: np.ndarray) -> Polynomial:
        """The function on each cell."""
        return fields.collect(self._shape_functions, vector[:, None], self.dofs)

    def tested(self, load: np.ndarray) -> np.ndarray:
        """This rank's part of a load, given that on each cell's polynomials."""
        return self.assemble(self._shape_functions.T, load)

    def average(self, w: Polynomial, trace: Polynomial) -> np.ndarray:
        """The nodal averages of w, weighted by conductance, with a given Dirichlet trace."""
        operator = self.operator
        values = simplex.basis(simplex.degree_of(operator.dim, len(w)), self._nodes).T
        sums = self.assemble(values, w, operator.conductance[None])
        weights = fields.count(operator.conductance, self.dofs, self.size)
        dofs, given = facet_nodes(
            self._nodes, self.dofs, operator.dirichlet.facets, trace, self.degree
        )
        is_given = np.zeros(self.size, dtype=bool)
        is_given[dofs] = True
        is_given = self.combine(is_given, np.logical_or)
        sums[is_given] = weights[is_given] = 0.0
        np.add.at(sums, dofs, given)
        np.add.at(weights, dofs, 1.0)
        result = self.combine(sums) / self.combine(weights)
        return result + self._to_jumps(w, result) * ~is_given if operator.contact else result

    def _to_jumps(self, w: Polynomial, vector: np.ndarray) -> np.ndarray:
        """What gives a function the jumps of w on a contact, mostly in the poorer conductor."""
        operator = self.operator
        assert operator.contact is not None
        facets = operator.contact.support.facets
        other = facets.pick(operator.A.smallest_across)
        shares = other / (other + operator.A.smallest[facets.cells])
        missed = -shares * operator.contact.jump(difference(self.polynomial(vector), w))
        dofs, given = facet_nodes(self._nodes, self.dofs, facets, missed, self.degree)
        sums, counts = (np.bincount(dofs, x, self.size).astype(float) for x in (given, None))
        return self.combine(sums) / np.maximum(self.combine(counts), 1.0)


class Fluxes(Space):
    """Fields in H(div) that upset the balance only where an exchange term can take that up.

    What they leave there, -div σ on cells and σ·n on facets, is called their supply. On a cell with
    negative orientation the flux is minus the field of `table`.
    """

    def __init__(
        self,
        operator: Operator,
        entity_dofs: EntityDofs,
        table: np.ndarray,
        fixed: Mapping[int, np.ndarray],
        open_to: Mapping[Exchange, np.ndarray],
    ) -> None:
        super().__init__(operator, Numbering(operator.geometry, entity_dofs), table, FLUX, fixed)
        dim, self._orientation = operator.dim, operator.geometry.sides[:1]
        self.degree = simplex.degree_of(dim, len(table) // dim)
        self._padding = simplex.resize(dim, self.degree, operator.degree + 1)
        for term, is_open in open_to.items():
            supplies = simplex.normal_traces(dim, operator.degree + 1)
            if term is operator.reaction:
                divergence = simplex.divergence(dim, operator.degree + 1)
                supplies = (
                    -np.eye(simplex.size(dim, operator.degree + 1), len(divergence))[None]
                    @ divergence
                )
            for (columns, _, _), supply in zip(term.support.groups(0), supplies, strict=True):
                chosen = columns[is_open[columns]]
                weights = 1 / (term.mean * term.support.scale)[chosen]
                self.add_exchange(term, chosen, _cleaned(supply @ self._padding @ table), weights)

    def change(self, vector: np.ndarray) -> tuple[VectorField, dict[Exchange, np.ndarray]]:
        """The flux, in degree k + 1, and the moments of its supplies."""
        field = fields.collect(self._padding @ self.table, vector[:, None], self.dofs)
        field *= self._orientation
        return field, self._oriented(self.exchanged(vector))

    def tested(self, field: VectorField, levels: Mapping[Exchange, Polynomial]) -> np.ndarray:
        """This rank's part of a field tested with the fluxes, and of levels with their supplies."""
        vector = self.assemble(self.table.T, field, self._orientation)
        self.add_exchanged(self._oriented(levels), vector)
        return vector

    def _oriented(self, values: Mapping[Exchange, np.ndarray]) -> dict[Exchange, np.ndarray]:
        return {term: x * self._orientation[:, term.support.cells] for term, x in values.items()}


def curls(operator: Operator) -> Fluxes:
    """The divergence-free fluxes of degree k. Collective."""
    entity_dofs, table = _curls(operator.dim, operator.degree)
    open_to = _robin_facets(operator)
    closed = operator.neumann[~open_to[operator.robin]] if open_to else operator.neumann
    closed = _with_contact(operator, closed)
    return Fluxes(operator, entity_dofs, table, _closures(closed, entity_dofs), open_to)


def reacting_fluxes(operator: Operator) -> list[Fluxes]:
    """The Raviart-Thomas fields on cells with a strong reaction, if any has one. Collective."""
    geometry, dim, is_stiff = operator.geometry, operator.dim, operator.is_stiff[operator.reaction]
    if operator.reaction.is_zero or not operator.comm.allreduce(bool(is_stiff.any()), op=MPI.LOR):
        return []
    space, open_to = raviart_thomas.space(dim, operator.degree + 1), _robin_facets(operator)
    shared = joints(geometry, dim - 1)
    closed = operator.neumann[~open_to[operator.robin]] if open_to else operator.neumann
    is_closed = _with_contact(operator, closed).closure(dim - 1).copy()
    is_closed[shared.of_cells[:, ~is_stiff]] = True
    fixed = {dim - 1: shared.halo.combine(is_closed, np.logical_or), dim: ~is_stiff}
    split, signs = (dim + 1) * space.facet_size, np.ones(space.field.shape[1])
    signs[:split] = _facet_signs(dim, space)
    entity_dofs = _numbered(dim, [space.facet_size, len(signs) - split])
    open_to = open_to | {operator.reaction: is_stiff}
    return [Fluxes(operator, entity_dofs, space.field * signs, fixed, open_to)]


def sharpening_fluxes(operator: Operator) -> list[Fluxes]:
    """All spaces in which a flux is improved. Collective."""
    return [*reacting_fluxes(operator), curls(operator)]


def _robin_facets(operator: Operator) -> dict[Exchange, np.ndarray]:
    return {} if operator.robin.is_zero else {operator.robin: operator.robin.is_steady}


def _with_contact(operator: Operator, facets: FacetSupport) -> FacetSupport:
    """A space's energy does not see a contact, so its fields are held there too."""
    if operator.contact is None:
        return facets
    both = facets.facets, operator.contact.support.facets
    joined = (np.concatenate([getattr(each, name) for each in both]) for name in ("local", "cells"))
    return FacetSupport(operator.geometry, Facets(*joined), None)


def _closures(facets: FacetSupport, entity_dofs: EntityDofs) -> dict[int, np.ndarray]:
    return {dim: facets.closure(dim) for dim in range(facets.dim + 1) if entity_dofs[dim][0]}


def _cleaned(table: np.ndarray) -> np.ndarray:
    return np.where(np.abs(table) > _TABLE_ROUND_OFF * np.abs(table).max(), table, 0.0)


@cache
def _curls(dim: int, degree: int) -> tuple[EntityDofs, np.ndarray]:
    """A basis of the divergence-free fields of a degree, nearly orthogonal on regular cells.

    The curls of the lowest order carry the flows. Each higher moment on a facet has the field of
    least energy, and the fields with no normal trace are orthonormal.
    """
    d = np.split(simplex.gradient(dim, 1), dim)
    if dim == 2:
        element, curl = simplex.lagrange(dim, 1), np.vstack([d[1], -d[0]])
    else:
        element, zero = simplex.nedelec(dim, 1), np.zeros_like(d[0])
        curl = np.block([[zero, -d[2], d[1]], [d[2], zero, -d[0]], [-d[1], d[0], zero]])
    lowest = simplex.resize(dim, 0, degree) @ curl @ simplex.shape_functions(element)

    space, (from_facets, _, bubbles) = (
        raviart_thomas.space(dim, degree + 1),
        raviart_thomas.extensions(dim, degree + 1),
    )
    field = simplex.resize(dim, degree + 1, degree) @ space.field
    is_higher = np.arange(from_facets.shape[1]) % space.facet_size > 0
    higher, bubbles = (
        field @ (from_facets * _facet_signs(dim, space))[:, is_higher],
        field @ bubbles,
    )
    regular = np.kron(np.eye(dim) + 1, np.eye(simplex.size(dim, degree)))
    bubbles = bubbles @ np.linalg.inv(np.linalg.cholesky(bubbles.T @ regular @ bubbles)).T
    higher -= bubbles @ bubbles.T @ regular @ higher
    widths = [1, space.facet_size - 1, bubbles.shape[1]]
    return _numbered(dim, widths), _cleaned(np.hstack([lowest, higher, bubbles]))


def _facet_signs(dim: int, space: raviart_thomas.Space) -> np.ndarray:
    """The factors that turn outward moments into those that neighbours share."""
    return np.repeat((-1.0) ** np.arange(dim + 1), space.facet_size)


def _numbered(dim: int, widths: list[int]) -> EntityDofs:
    """Consecutive numbers, so many on each entity of the last few dimensions."""
    numbers = count()
    return [
        [list(islice(numbers, width)) for _ in simplex.entities(dim, entity_dim)]
        for entity_dim, width in enumerate([0] * (dim + 1 - len(widths)) + widths)
    ]
