"""Nonconforming elements of odd order; the lowest is Crouzeix-Raviart's."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np
from basix.finite_element import FiniteElement

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Argument, Polynomial
from dolfinx_equilibrated.core.compat import Element
from dolfinx_equilibrated.methods.method import CELL_NAMES, Method
from dolfinx_equilibrated.methods.scheme import Flux, Scheme, trace_misfit
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.residual import Residual
from dolfinx_equilibrated.recovery import fields, nonconforming


@dataclass(frozen=True)
class Nonconforming(Method):
    """Piecewise polynomials whose jumps are orthogonal to those of lower degree.

    Attributes:
        degree: Any odd degree up to 9 on triangles; 1 on tetrahedra.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.degree % 2 == 0:
            raise ValueError(
                f"Nonconforming elements need an odd degree, not {self.degree}: at even order the "
                "facet moments are not independent. Use an odd degree, or SIPG or Lagrange."
            )


class NonconformingScheme(Scheme):
    """The explicit flux of Cai, He and Zhang (2020)."""

    @staticmethod
    def check(degree: int, dim: int) -> None:
        if dim == 3 and degree > 1:
            raise ValueError(
                "On tetrahedra, nonconforming elements exist for degree 1 only: above it there are "
                "more facet moments than polynomials. Use SIPG or Lagrange."
            )

    @staticmethod
    def accepts(element: FiniteElement) -> bool:
        if element.discontinuous:
            return False
        if element.family == basix.ElementFamily.CR:
            return True
        degree = element.embedded_superdegree
        if element.cell_type != basix.CellType.triangle or degree < 3 or degree % 2 == 0:
            return False
        ours = _high_order_element(degree).basix_element.points
        return np.shape(ours) == np.shape(element.points) and np.allclose(ours, element.points)

    @staticmethod
    def element(degree: int, dim: int) -> Element:
        if degree == 1:
            return basix.ufl.element("CR", CELL_NAMES[dim], 1)
        return _high_order_element(degree)

    def dirichlet_trace(self, load: Load) -> Polynomial:
        # The nodes are roots of the last Legendre polynomial, so they fix the lower moments only.
        return load.u_D.projection.coefficients[: simplex.size(self.dim - 1, self.degree - 1)]

    def flux(self, residual: Residual) -> Flux:
        operator, geometry, dim, degree = self.operator, self.geometry, self.dim, self.degree
        facets, halo, A = geometry.facets, geometry.halo(dim - 1), operator.A
        tables, size = nonconforming.tables(dim, degree), simplex.size(dim - 1, degree - 1)
        mismatch, f = np.zeros((halo.size, size)), residual.f.coefficients
        correction = nonconforming.local_fluxes(
            tables, residual.w, f, geometry.scale[None], A.metric, facets, mismatch
        )
        variation = residual.flux_variation()
        if variation is not None:
            correction += fields.transform(tables.from_flux, variation)
            fields.deposit(tables.from_flux, variation, fields.UNWEIGHTED, facets, mismatch)
        # The basis functions of a cell's other facets also see the top moments of g.
        neumann, g = operator.neumann.facets, residual.outflow_moments(degree)
        tested = tables.from_load @ simplex.traces(dim, degree)[:, size:].mT
        from_g = -neumann.apply(tested, g[size:])
        neumann.add_to(correction, from_g)
        np.add.at(mismatch, facets[:, neumann.cells], from_g.reshape(dim + 1, size, -1).mT)
        mismatch[operator.neumann.indices] -= g[:size].T
        mismatch[operator.dirichlet.indices] = 0.0
        # The better conductor takes the larger share of what the solver left.
        conductivity = halo.combine(fields.count(A.smallest, facets, halo.size))
        halo.combine(mismatch)
        mismatch /= conductivity[:, None]
        nonconforming.remove_shares(mismatch, A.smallest[None], facets, correction)
        if variation is not None:
            inside = fields.transform(-simplex.resize(dim, degree - 1, degree - 2), variation)
            correction = np.vstack([correction, inside])
        return Flux(degree, correction, trace_misfit(residual, degree - 1))


def nonconforming_element(degree: int, cell: Argument = "triangle") -> Element:
    """The element of `Nonconforming(degree)`, for forms of your own.

    Its degrees of freedom are values at the Gauss points of the edges and at interior points.

    Args:
        degree: Any odd degree up to 9 on triangles; 1 on tetrahedra.
        cell: "triangle" or "tetrahedron", or the cell type of that name.
    """
    dims = {name: dim for dim, name in CELL_NAMES.items()}
    name = getattr(cell, "name", None) or str(cell)
    if name not in dims:
        raise ValueError(f'cell must be "triangle" or "tetrahedron", not {cell!r}.')
    NonconformingScheme.check(Nonconforming(degree).degree, dims[name])
    return NonconformingScheme.element(degree, dims[name])


@cache
def _high_order_element(degree: int) -> Element:
    gauss, _ = simplex.quadrature(1, 2 * degree - 1)
    on_edges = [simplex.embed(2, edge, gauss)[:, 1:].copy() for edge in simplex.entities(2, 1)]
    # Basix 0.9 wants a list for each dimension up to three.
    points = [[np.zeros((0, 2))] * 3, on_edges, [simplex.lagrange(2, degree).x[2][0]], []]
    matrices: Any = [[np.eye(len(p)).reshape(len(p), 1, len(p), 1) for p in row] for row in points]
    return basix.ufl.custom_element(
        basix.CellType.triangle,
        [],
        np.eye(simplex.size(2, degree)),
        points,
        matrices,
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.L2,
        discontinuous=False,
        embedded_subdegree=degree,
        embedded_superdegree=degree,
    )
