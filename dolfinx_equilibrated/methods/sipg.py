"""Interior penalty discontinuous Galerkin methods."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import basix.ufl
import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem
from ufl.classes import Expr

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.compat import Element
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.methods import penalty as penalties
from dolfinx_equilibrated.methods.conormals import Conormals
from dolfinx_equilibrated.methods.method import CELL_NAMES, Method
from dolfinx_equilibrated.methods.polynomials import Nodes
from dolfinx_equilibrated.methods.scheme import Block, Flux, Scheme
from dolfinx_equilibrated.methods.ufl_data import Contribution, UflData
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.residual import Residual
from dolfinx_equilibrated.recovery import fields, interior_penalty, raviart_thomas

_RIDGE = 1e-10  # Relative to the trace of a least-squares matrix.
_SIGNS = {"symmetric": 1.0, "incomplete": 0.0, "nonsymmetric": -1.0}


@dataclass(frozen=True)
class SIPG(Method):
    """The weighted symmetric interior penalty method, or a relative that you describe.

    Attributes:
        degree: The polynomial degree.
        penalty: `None` for a penalty that is stable on any mesh. A number γ for γα/h_F, with
            α = λ⁺λ⁻/(λ⁺ + λ⁻) from A's least eigenvalues. Or the whole factor of the jumps as a
            UFL expression, such as `alpha / ufl.avg(h)`.
        boundary_penalty: The same on Dirichlet facets. By default it is `penalty`, with both
            sides taken from the one cell.
        weighted: Whether averages favour the poorer conductor, or are plain.
        symmetry: "symmetric", "incomplete" or "nonsymmetric".
    """

    penalty: Argument = None
    _: KW_ONLY
    boundary_penalty: Argument = None
    weighted: bool = True
    symmetry: Literal["symmetric", "incomplete", "nonsymmetric"] = "symmetric"

    def __post_init__(self) -> None:
        super().__post_init__()
        penalties.check(self.penalty, "penalty")
        penalties.check(self.boundary_penalty, "boundary_penalty")
        if not isinstance(self.weighted, bool):
            raise TypeError(f"weighted must be True or False, not {self.weighted!r}.")
        if self.symmetry not in _SIGNS:
            raise ValueError(f"symmetry must be one of {list(_SIGNS)}, not {self.symmetry!r}.")


class InteriorPenaltyScheme(Scheme):
    """The weighted averages of Ern, Stephansen and Zunino (2009), and the scheme's own flux."""

    may_jump = True

    def __init__(self, method: Method, operator: Operator) -> None:
        super().__init__(method, operator)
        assert isinstance(method, SIPG)
        self._sign, self.is_symmetric = _SIGNS[method.symmetry], method.symmetry == "symmetric"
        if method.penalty is not None or method.boundary_penalty is not None:
            self.advice = "The penalty is too small. Raise it, or pass penalty=None for a safe one."
        chosen = penalties.Penalty(
            operator, method.penalty, method.boundary_penalty, method.weighted
        )
        self._weights, self._penalties = chosen.weights, chosen.on_facets()
        if contact := operator.contact:
            sides = contact.support
            self._weights = np.array(self._weights)
            self._weights[sides.facets.local, sides.facets.cells] = 0.0
            given = np.zeros(len(self._penalties))
            given[sides.indices] = contact.conductance
            self.geometry.halo(sides.dim).combine(given, np.maximum)
            self._penalties = np.where(given > 0, given, self._penalties)
        self._conormals = Conormals(operator)

    @staticmethod
    def accepts(element: FiniteElement) -> bool:
        return len(element.entity_dofs[-1][0]) == element.dim

    @staticmethod
    def element(degree: int, dim: int) -> Element:
        return basix.ufl.element("DG", CELL_NAMES[dim], degree)

    def dirichlet_trace(self, load: Load) -> None:
        return None

    def facet_terms(self, data: UflData, u: ufl.Argument, v: ufl.Argument) -> Contribution:
        geometry = self.geometry
        penalties.require_ghosts(geometry, "The UFL form of SIPG")
        scales = geometry.facet_scale(self._every_facet()).reshape(geometry.facets.shape)
        penalty = data.by_facet(self._penalties[geometry.facets] / scales, "penalty")
        weight = data.by_facet(self._weights, "weight")
        A = data.on_cells("A", trace_degree=self.degree + 1)
        n = ufl.FacetNormal(data.mesh)
        sign = fem.Constant(data.mesh, self._sign)

        def conormal(w: ufl.Argument) -> Expr:
            return ufl.dot(A * ufl.grad(w), n)

        def average(w: ufl.Argument) -> Expr:
            """The weighted average of A grad w, along the normal of the first side."""
            return ufl.jump(weight * conormal(w))

        test = penalty("+") * ufl.jump(v) - sign * average(v)
        yield (ufl.jump(u) * test - average(u) * ufl.jump(v)) * ufl.dS(domain=data.mesh)
        for (u_D,), ds in data.on_boundary("dirichlet"):
            test = penalty * v - sign * conormal(v)
            yield (u * test - conormal(u) * v) * ds
            yield u_D * test * ds

    def _every_facet(self) -> Facets:
        """Each facet of each cell, in the order of `geometry.facets`."""
        cells = self.operator.cells.where
        return Facets(np.arange(self.dim + 1).repeat(len(cells)), np.tile(cells, self.dim + 1))

    def blocks(self, nodes: Nodes) -> Iterator[Block]:
        geometry, (own,) = self.geometry, super().blocks(nodes)
        traces = simplex.traces(self.dim, self.degree) @ nodes.shape_functions
        every = self._every_facet()
        numbers = every.local.reshape(geometry.facets.shape)
        fluxes = np.tensordot(self._conormals.of_polynomials(every), nodes.shape_functions, 1)
        fluxes = fluxes.reshape(*numbers.shape, *traces.shape[1:])
        weights, penalty = self._weights.copy(), self._penalties[geometry.facets]
        neumann = self.operator.neumann.facets
        weights[neumann.local, neumann.cells] = penalty[neumann.local, neumann.cells] = 0.0
        fluxes *= weights[..., None, None]
        their_numbers, their_fluxes = geometry.across(numbers + 1) - 1, geometry.across(fluxes)
        their_dofs = geometry.across(np.broadcast_to(own.columns, (len(numbers), *own.rows.shape)))
        couplings = []
        for number, trace in enumerate(traces):
            # The test functions' part of the terms that hold the jump of the trial functions.
            tests = penalty[number, :, None, None] * trace.T - self._sign * fluxes[number].mT
            # As one product each, since BLAS is slow on stacks of small matrices.
            own.values[:] += np.tensordot(tests, trace, 1)
            own.values[:] -= np.tensordot(fluxes[number], trace, (1, 0)).mT
            inner = np.flatnonzero(their_numbers[number] >= 0)
            values = np.tensordot(their_fluxes[number, inner], trace, (1, 0)).mT.copy()
            for other, their_trace in enumerate(traces):
                chosen = their_numbers[number, inner] == other
                values[chosen] -= np.tensordot(tests[inner[chosen]], their_trace, 1)
            couplings.append(Block(own.rows[inner], their_dofs[number, inner], values))
        return iter([own, *couplings])

    @cached_property
    def _dirichlet_coupling(self) -> np.ndarray:
        """On each Dirichlet facet, <p v - sign A grad v · n, q> for polynomials v and q."""
        dirichlet = self.operator.dirichlet
        traces = simplex.traces(self.dim, self.degree)[dirichlet.facets.local]
        penalised = traces * self._penalties[dirichlet.indices, None, None]
        return (penalised - self._sign * self._conormals.of_polynomials(dirichlet.facets)).mT

    def row_sums(self) -> np.ndarray:
        result, of_one = super().row_sums(), 1 / simplex.constant(self.dim - 1)
        self.operator.dirichlet.facets.add_to(result, of_one * self._dirichlet_coupling[..., 0].T)
        return result

    def right_hand_side(self, load: Load) -> np.ndarray:
        result, coupling = super().right_hand_side(load), self._dirichlet_coupling
        values = load.u_D.projection.coefficients[: coupling.shape[2]]
        self.operator.dirichlet.facets.add_to(result, np.einsum("nij,jn->in", coupling, values))
        return result

    def flux(self, residual: Residual) -> Flux:
        operator, geometry, halo = self.operator, self.geometry, self.geometry.halo(self.dim - 1)
        dirichlet, neumann = operator.dirichlet, operator.neumann
        tables = interior_penalty.tables(self.dim, self.degree, self._sign)
        size = simplex.size(self.dim - 1, self.degree - 1)
        per_cell = (residual.w, operator.A.metric, geometry.sides, self._weights, geometry.facets)
        jumps, averages = np.zeros((2, halo.size, size))
        interior_penalty.add_traces(tables, *per_cell, jumps, averages)
        inside = self._add_variation(residual, averages) if operator.A.varies else None
        halo.combine(jumps)
        halo.combine(averages)

        dirichlet_sides = dirichlet.facets.pick(geometry.sides)[:, None]
        u_D = residual.load.u_D.projection.coefficients
        jumps[dirichlet.indices] -= dirichlet_sides * u_D[:size].T
        jumps[neumann.indices] = 0.0
        fluxes = np.subtract(self._penalties[:, None] * jumps, averages, out=averages)
        g = residual.outflow_moments(self.degree - 1)
        fluxes[neumann.indices] = (neumann.facets.pick(geometry.sides) * g).T

        def corrections(cells: np.ndarray | slice) -> np.ndarray:
            columns = (np.ascontiguousarray(array[:, cells]) for array in per_cell)
            result = interior_penalty.corrections(tables, *columns, jumps, fluxes)
            if inside is not None:
                result[len(tables.trace) :] += inside[:, cells]
            return result

        near = np.unique(dirichlet.facets.cells)
        misfit = self._dirichlet_misfit(residual, near, corrections(near))
        change = dirichlet_sides * misfit.T
        jumps[dirichlet.indices] -= change
        fluxes[dirichlet.indices] -= self._penalties[dirichlet.indices, None] * change
        return Flux(self.degree, corrections(slice(None)), misfit)

    def _add_variation(self, residual: Residual, averages: np.ndarray) -> np.ndarray:
        """Add what A - Ā gives the averages, and return what it gives the interior moments."""
        operator, geometry, dim, degree = self.operator, self.geometry, self.dim, self.degree
        cells, halo = self._conormals.varying_cells, geometry.halo(dim - 1)
        traces, dirichlet = simplex.traces(dim, degree), operator.dirichlet
        jumps = np.zeros((halo.size, traces.shape[1]))
        fields.deposit(np.concatenate(traces), residual.w, geometry.sides, geometry.facets, jumps)
        halo.combine(jumps)
        u_D = residual.load.u_D.projection.coefficients[: traces.shape[1]]
        jumps[dirichlet.indices] -= (dirichlet.facets.pick(geometry.sides) * u_D).T
        jumps[operator.neumann.indices] = 0.0

        gradient = fields.transform(simplex.gradient(dim, degree), residual.w.take(cells, axis=1))
        on_cells, leading = np.zeros_like(gradient), np.eye(averages.shape[1])
        for number in range(dim + 1):
            facets = geometry.facets[number].take(cells)
            weights = (geometry.sides[number] * self._weights[number]).take(cells)
            weighted = jumps.take(facets, axis=0).T * (self._sign * weights)
            moments, of_fields = self._conormals.of_variation(number, gradient, weighted)
            fields.deposit(leading, moments, weights[None], facets[None], averages)
            on_cells += of_fields
        tested, variation = np.zeros((len(gradient), geometry.num_cells)), residual.flux_variation()
        tested[:, cells] = on_cells
        if variation is not None:
            tested -= variation
        return simplex.resize(dim, degree - 1, degree - 2) @ tested

    def _dirichlet_misfit(
        self, residual: Residual, cells: np.ndarray, trial: np.ndarray
    ) -> np.ndarray:
        """The change of u_D that best explains the residual of the cells on the boundary.

        Users often interpolate u_D, and the penalty would magnify that small difference.
        """
        dim, degree, facets = self.dim, self.degree, self.operator.dirichlet.facets
        sizes = simplex.size(dim, degree - 1), simplex.size(dim - 1, degree - 1)
        coupling = self._dirichlet_coupling[:, : sizes[0], : sizes[1]]
        tables = raviart_thomas.tables(dim, degree, degree, len(trial))
        load = residual.f.coefficients[: sizes[0]].take(cells, 1) * self.geometry.scale[cells]
        w, metric = residual.w.take(cells, 1), self.operator.A.metric.take(cells, 1)
        unbalanced = raviart_thomas.residual(tables, w, trial, load, metric)
        rows = np.searchsorted(cells, facets.cells)
        misfit = np.empty((len(facets), sizes[1]))
        counts, by_cell = np.bincount(rows)[rows], np.argsort(rows, kind="stable")
        for count in np.unique(counts):
            group = by_cell[counts[by_cell] == count].reshape(-1, count)
            matrix = np.concatenate(list(coupling[group.T]), axis=2)
            normal = matrix.mT @ matrix
            # Facets of one cell can explain the same residual; take the smallest change.
            ridge = _RIDGE * np.einsum("nii->n", normal) + np.finfo(float).tiny
            normal += ridge[:, None, None] * np.eye(normal.shape[1])
            tested = matrix.mT @ unbalanced.T[rows[group[:, 0]], :, None]
            misfit[group] = -np.linalg.solve(normal, tested).reshape(*group.shape, -1)
        return misfit.T
