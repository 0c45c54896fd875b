"""The recovered flux and gradient as DOLFINx functions, and the flows that the flux carries."""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.certify.settling import settle
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Tags, VectorField
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.geometry.cells import cofactors
from dolfinx_equilibrated.geometry.curvature import adjugate, determinant
from dolfinx_equilibrated.methods import polynomials
from dolfinx_equilibrated.problem.regions import flow_sections
from dolfinx_equilibrated.problem.sites import Sites
from dolfinx_equilibrated.recovery import fields, nedelec, raviart_thomas

_FLOW_ROUND_OFF = 1e-9  # Of the largest flow through a facet.


@dataclass(frozen=True)
class RecoveredFields:
    """What an estimate keeps to give its fields on demand. All is collective.

    Attributes:
        gradient_correction: The moments of ρ - grad u_h, or None if u_h is continuous.
    """

    approximation: Approximation
    gradient_correction: np.ndarray | None

    def flux(self) -> fem.Function:
        """σ, in Raviart-Thomas."""
        geometry, degree = self.approximation.operator.geometry, self.approximation.flux.degree
        corners = geometry.corners()
        piola = (corners[:, 1:] - corners[:, :1]) / geometry.scale
        field = flux_field(self.approximation, slice(None))
        if not geometry.is_revolved:
            return self._function("RT", degree, "flux", piola, field)
        # The field is 2π r σ, so σ is no polynomial. It is projected, with the weight r².
        points, weights = simplex.quadrature(2, 2 * degree + 2)
        r = 2 * np.pi * Sites(geometry, np.arange(geometry.num_cells), points).x[0]
        basis = simplex.basis(degree - 1, points)
        values = simplex.values(field.reshape(2, len(field) // 2, -1), points)
        moments = np.einsum("anq,iq->nia", values * r * weights, basis)
        gram = np.einsum("nq,iq,jq->nij", r**2 * weights, basis, basis)
        fitted = np.linalg.solve(gram, moments).T.reshape(2 * len(basis), -1)
        return self._function(
            "DG", degree, "flux", piola, simplex.resize(2, degree - 1, degree) @ fitted
        )

    def gradient(self) -> fem.Function:
        """ρ, in Nédélec."""
        operator = self.approximation.operator
        geometry, dim, degree = operator.geometry, operator.dim, operator.degree
        padded = simplex.resize(dim, degree - 1, degree) @ simplex.gradient(dim, degree)
        field = fields.transform(padded, self.approximation.w)
        if self.gradient_correction is not None:
            field += fields.transform(nedelec.tables(dim, degree)[1], self.gradient_correction)
        covariant = (
            cofactors(geometry.corners()).swapaxes(0, 1) * geometry.sides[0] / geometry.scale
        )
        return self._function(
            "DG" if operator.contact else "N1curl", degree, "gradient", covariant, field
        )

    @cached_property
    def _flows(self) -> np.ndarray:
        """Out through each cell's facets, with the flows that balance what the solver left."""
        approximation, operator = self.approximation, self.approximation.operator
        flows, offset = _balanced_flows(approximation), approximation.load.offset
        lost = np.finfo(float).eps * abs(offset) * operator.A.conductance.max(initial=0.0)
        lost, largest = total(operator.comm, [lost, np.abs(flows).max(initial=0.0)], MPI.MAX)
        if lost > _FLOW_ROUND_OFF * largest:
            # u_h's values are too large to hold the small drop across a good conductor.
            w = approximation.discrete.solve_shifted(
                approximation.load, approximation.w, approximation.options
            )
            flows = _balanced_flows(replace(approximation, w=w))
        return flows

    def net_flux(self, tags: Tags) -> float:
        """The flow of σ through some facets."""
        operator = self.approximation.operator
        outer, section = flow_sections(operator, tags, "net_flux")
        exterior = operator.boundary.exterior
        flow = exterior.facets.pick(self._flows) @ outer[exterior.indices]
        if section is not None:
            flow += section.facets.pick(self._flows).sum()
        return float(total(operator.comm, flow))

    def _function(
        self, family: str, degree: int, name: str, push_forward: np.ndarray, field: VectorField
    ) -> fem.Function:
        geometry = self.approximation.operator.geometry
        dim, curvature = geometry.dim, geometry.curvature
        field = field.reshape(dim, simplex.size(dim, degree), geometry.num_cells)
        components = np.einsum("ian,ajn->ijn", push_forward, field)
        element = (family, degree, (dim,)) if family == "DG" else (family, degree)
        function = fem.Function(fem.functionspace(geometry.mesh, element), name=name)

        def bend(values: np.ndarray, points: np.ndarray) -> None:
            assert curvature is not None
            cells = np.flatnonzero(curvature.is_curved)
            orders = simplex.vertex_orders(dim)[geometry.orders[cells]]
            G = curvature.deformation(cells, points[:, orders].swapaxes(0, 1))
            mapping = adjugate(G).swapaxes(0, 1) if name == "gradient" else G
            values[:, cells] = np.einsum("ijnq,jnq->inq", mapping, values[:, cells])
            values[:, cells] /= determinant(G)

        return polynomials.interpolate(
            geometry, components, degree, function, bend if curvature else None
        )


def _balanced_flows(approximation: Approximation) -> np.ndarray:
    operator = approximation.operator
    first_moments = simplex.normal_traces(operator.dim, approximation.flux.degree)[:, 0]
    table = first_moments / simplex.constant(operator.dim - 1)
    flows = fields.transform(table, flux_field(approximation, slice(None)))
    sources = operator.cells.integrals(approximation.residual.f.coefficients)
    return flows + settle(operator, sources - flows.sum(axis=0)).flows


def flux_field(approximation: Approximation, cells: np.ndarray | slice) -> VectorField:
    """The method's flux on some of the reference cells."""
    A, flux = approximation.operator.A, approximation.flux
    correction, w, metric = (
        np.ascontiguousarray(array[:, cells])
        for array in (flux.correction, approximation.w, A.metric)
    )
    table = raviart_thomas.space(approximation.operator.dim, flux.degree).field[
        :, : len(correction)
    ]
    return fields.transform(table.copy(), correction) - A.mean_flux(w, flux.degree, metric)
