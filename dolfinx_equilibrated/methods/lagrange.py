"""Conforming Lagrange elements, with a flux that is equilibrated on vertex patches."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import basix
import basix.ufl
import numpy as np
from basix.finite_element import FiniteElement

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.core.compat import Element
from dolfinx_equilibrated.core.parallel import refuse
from dolfinx_equilibrated.methods.method import CELL_NAMES, Method
from dolfinx_equilibrated.methods.patches import PINCHED, Patches
from dolfinx_equilibrated.methods.scheme import Flux, Scheme, trace_misfit
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.residual import Residual
from dolfinx_equilibrated.recovery import fields, patch_tables, patches, raviart_thomas


@dataclass(frozen=True)
class Lagrange(Method):
    """Continuous piecewise polynomials.

    Attributes:
        degree: The polynomial degree k.
        flux_degree: The flux's Raviart-Thomas degree: k + 1 by default, or k, which is cheaper
            and less sharp.
    """

    _: KW_ONLY
    flux_degree: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.flux_degree not in (None, self.degree, self.degree + 1):
            raise ValueError(
                f"flux_degree must be {self.degree} or {self.degree + 1}, not {self.flux_degree!r}."
            )


class LagrangeScheme(Scheme):
    """Galerkin's method, with the flux of Braess and Schöberl (2008)."""

    method: Lagrange
    is_conforming = True

    @staticmethod
    def accepts(element: FiniteElement) -> bool:
        return element.sobolev_space == basix.SobolevSpace.H1 and element.family in (
            basix.ElementFamily.P,
            basix.ElementFamily.serendipity,
        )

    @staticmethod
    def element(degree: int, dim: int) -> Element:
        return basix.ufl.element("Lagrange", CELL_NAMES[dim], degree)

    def dirichlet_trace(self, load: Load) -> Polynomial:
        if self.operator.has_floating_parts:
            self._refuse_touching_parts()
        return load.u_D.at_nodes(self.degree)

    def _refuse_touching_parts(self) -> None:
        """A shared vertex would tie a floating part to another, which no flux can do."""
        vertices, halo = self.geometry.entities(0), self.geometry.halo(0)
        parts = np.broadcast_to(self.operator.forest.part, vertices.shape)
        highest = np.full(halo.size, -1)
        np.maximum.at(highest, vertices, parts)
        touch = np.any(halo.combine(highest, np.maximum)[vertices] != parts)
        refuse(self.geometry.comm, touch, PINCHED)

    @property
    def _flux_degree(self) -> int:
        return int(self.method.flux_degree or self.degree + 1)

    @cached_property
    def cheaper(self) -> Scheme | None:
        if self.dim == 2 or self._flux_degree == self.degree:
            return None
        return LagrangeScheme(replace(self.method, flux_degree=self.degree), self.operator)

    @cached_property
    def _patches(self) -> Patches:
        return Patches(self.operator, self._flux_degree)

    def flux(self, residual: Residual) -> Flux:
        dim, degree, A = self.dim, self._flux_degree, self.operator.A
        tables = patch_tables.tables(dim, degree)
        # The equations see A grad u_h through this projection only, which the kernels can take.
        seen = degree - 1 if A.varies else self.degree - 1
        gradient_flux = A.flux(residual.w, seen)
        residuals = self._residuals(residual, gradient_flux, seen)
        work = patches.prepare(tables, residuals, A.metric)
        self._patches.solve(work)
        correction = fields.transform(tables.from_residuals, residuals)
        stacked = work.reshape(tables.from_unknowns.shape[1], self.geometry.num_cells)
        correction += fields.transform(tables.from_unknowns, stacked)
        if A.varies:
            moments = raviart_thomas.space(dim, degree).moments @ simplex.resize(dim, seen, degree)
            correction -= fields.transform(moments, gradient_flux - A.mean_flux(residual.w, seen))
        return Flux(degree, correction, trace_misfit(residual, self.degree))

    def _residuals(self, residual: Residual, flux: VectorField, seen: int) -> np.ndarray:
        """Moments of each cell's share of the normal jumps of A grad u, then of the cells' rest."""
        operator, geometry, dim, degree = self.operator, self.geometry, self.dim, self._flux_degree
        facets, halo, conductivity = geometry.facets, geometry.halo(dim - 1), operator.A.smallest
        facet_size, jump_size = simplex.size(dim - 1, degree), simplex.size(dim - 1, seen)
        shape = ((dim + 1) * facet_size + simplex.size(dim, degree), geometry.num_cells)
        residuals = np.zeros(shape)
        on_cells = residuals[(dim + 1) * facet_size :]
        on_facets = residuals[: -len(on_cells)].reshape(dim + 1, facet_size, geometry.num_cells)

        np.multiply(residual.f.coefficients[: len(on_cells)], geometry.scale, out=on_cells)
        on_cells[: simplex.size(dim, seen - 1)] += fields.transform(
            simplex.divergence(dim, seen), flux
        )

        jumps = np.zeros((halo.size, jump_size))
        fields.deposit(
            raviart_thomas.facet_moments(dim, seen), flux, fields.UNWEIGHTED, facets, jumps
        )
        jumps[self._patches.open_facets] = 0.0
        halo.combine(jumps)
        jumps /= halo.combine(fields.count(conductivity, facets, halo.size))[:, None]
        np.multiply(jumps.take(facets, axis=0).mT, conductivity, out=on_facets[:, :jump_size])
        neumann, outflow = operator.neumann.facets, residual.outflow_moments(degree)
        on_facets[neumann.local, :, neumann.cells] += (
            outflow * ~operator.is_stiff[operator.robin]
        ).T
        return residuals
