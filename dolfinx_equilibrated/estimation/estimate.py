"""The estimator of Cai, He and Zhang: distances to an equilibrated flux and a gradient."""

import logging
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated import methods
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.data_terms import boundary_oscillations
from dolfinx_equilibrated.estimation.defect import (
    EquilibrationError,
    dirichlet_energy,
    smooth_energy,
)
from dolfinx_equilibrated.estimation.gradient import gradient_correction
from dolfinx_equilibrated.geometry.cells import cofactors
from dolfinx_equilibrated.methods import Method, polynomials
from dolfinx_equilibrated.problem import Problem, sampler_of
from dolfinx_equilibrated.problem.data import Data
from dolfinx_equilibrated.recovery import fields, nedelec, raviart_thomas
from dolfinx_equilibrated.recovery.blocks import GRADIENT

logger = logging.getLogger(__name__)

_MAX_DEFECT = 0.2
_SOLVER_NOISE = 1e-5  # Of the energy norm: the defect is never taken relative to less.
_ROUND_OFF = 1e-11  # Of the energy that u_h's values would have if each cell stood alone.


class Estimate:
    """An estimate of the energy error, and where it lies. `estimate` makes it.

    Attributes:
        eta: The estimate, (eta_sigma² + eta_rho²)^½. It is not a bound.
        eta_sigma: ‖A^-½ (σ + A grad u_h)‖.
        eta_rho: ‖A^½ (ρ - grad u_h)‖.
        oscillation: The size of the part of f that div σ cannot hold. It is not in `eta`.
        defect: How far u_h is from solving the discrete problem, relative to the estimate.
        energy_norm: ‖A^½ grad u_h‖.
        indicators: Each cell's part of `eta`, not squared, as a DG0 function.
        flux_indicators: Likewise for `eta_sigma`.
        gradient_indicators: Likewise for `eta_rho`.
    """

    def __init__(self, data: Data, method: Method, u: np.ndarray) -> None:
        geometry, dim, metric = data.geometry, data.dim, data.A.metric
        self._data, self._u = data, u
        self._flux = flux = method._flux(data, u)
        self._tables = raviart_thomas.tables(dim, data.degree, flux.degree, len(flux.correction))
        (flux_squares, self._imbalance), *sums = raviart_thomas.measure(
            self._tables, u, flux.correction, data.f.coefficients, geometry.scale[None], metric
        )
        self._gradient_correction = None
        if method._is_conforming:
            gradient_squares = np.zeros(geometry.num_cells)
        else:
            self._gradient_correction = gradient_correction(data, u)
            field = nedelec.tables(dim, data.degree)[1]
            gradient_squares = fields.energy(field, self._gradient_correction, metric, GRADIENT)
        rest = data.f.coefficients[simplex.size(dim, flux.degree - 1) :]
        self._oscillation_squares = oscillations = fields.oscillations(
            rest, data.f.tail, geometry.diameter, geometry.scale, data.A.smallest
        )

        self._boundary_cells, self._boundary_squares = boundary_oscillations(data)
        sums[1] += dirichlet_energy(data, flux.dirichlet_misfit)
        parts = flux_squares, gradient_squares, oscillations, self._boundary_squares
        norms = np.sqrt(total(data.comm, sums + [part.sum() for part in parts])).tolist()
        self.energy_norm, local_defect, self._alone = norms[:3]
        self.eta_sigma, self.eta_rho, self.oscillation, self._boundary_oscillation = norms[3:]
        self.eta = float(np.hypot(self.eta_sigma, self.eta_rho))
        self._round_off = _ROUND_OFF * self._alone
        self._absolute_defect = float(
            np.sqrt(local_defect**2 + smooth_energy(data, self._imbalance))
        )
        scale = max(self.eta + self.oscillation, _SOLVER_NOISE * self.energy_norm, self._round_off)
        self.defect = (
            self._absolute_defect / scale if scale else np.inf if self._absolute_defect else 0.0
        )

        self.indicators, self.flux_indicators, self.gradient_indicators = (
            geometry.cell_function(np.sqrt(squares, out=squares), name)
            for name, squares in {
                "eta": flux_squares + gradient_squares,
                "eta_sigma": flux_squares,
                "eta_rho": gradient_squares,
            }.items()
        )

    def __repr__(self) -> str:
        names = ("eta", "eta_sigma", "eta_rho", "oscillation", "defect")
        return f"Estimate({', '.join(f'{name}={getattr(self, name):.4g}' for name in names)})"

    @cached_property
    def flux(self) -> fem.Function:
        """The conservative flux σ ≈ -A grad u, in Raviart-Thomas. Collective on first use."""
        geometry, degree = self._data.geometry, self._flux.degree
        corners = geometry.corners()
        piola = (corners[:, 1:] - corners[:, :1]) / geometry.scale
        return self._function("RT", degree, "flux", piola, self._flux_field(slice(None)))

    @cached_property
    def gradient(self) -> fem.Function:
        """The recovered gradient ρ ≈ grad u, in Nédélec. Collective on first use."""
        geometry, dim, degree = self._data.geometry, self._data.dim, self._data.degree
        padded = simplex.resize(dim, degree - 1, degree) @ simplex.gradient(dim, degree)
        field = fields.transform(padded, self._u)
        if self._gradient_correction is not None:
            field += fields.transform(nedelec.tables(dim, degree)[1], self._gradient_correction)
        covariant = (
            cofactors(geometry.corners()).swapaxes(0, 1) * geometry.sides[0] / geometry.scale
        )
        return self._function("N1curl", degree, "gradient", covariant, field)

    def net_flux(self, tag: int) -> float:
        """The flow out of the domain through the boundary facets with a tag. Collective.

        What the linear solver left in each cell is led to the nearest Dirichlet boundary, so the
        flows through all of the boundary add up to the integral of f.
        """
        data = self._data
        facets = data.boundary.tagged(tag, "net_flux")
        first_moments = simplex.normal_traces(data.dim, self._flux.degree)[:, :1]
        flows = facets.apply(first_moments, self._flux_field(facets.cells))
        flows = flows[0] / simplex.constant(data.dim - 1)
        flows += facets.pick(data.drainage.drain(self._imbalance / simplex.constant(data.dim)))
        return float(total(data.comm, flows.sum()))

    @property
    def _misses_boundary_data(self) -> bool:
        return self._boundary_oscillation > max(self.eta + self.oscillation, self._round_off)

    def _with_data(self) -> tuple[float, np.ndarray]:
        """The estimate and its parts by cell, with f's oscillation, and the boundary's if large."""
        squares = polynomials.owned_values(self.indicators) ** 2
        squares += self._oscillation_squares / np.pi**2
        if self._misses_boundary_data:
            np.add.at(squares, self._boundary_cells, self._boundary_squares)
        return float(np.sqrt(total(self._data.comm, squares.sum()))), np.sqrt(squares)

    def _flux_field(self, cells: np.ndarray | slice) -> np.ndarray:
        data, tables = self._data, self._tables
        correction, u, metric = (
            np.ascontiguousarray(array[:, cells])
            for array in (self._flux.correction, self._u, data.A.metric)
        )
        padded = simplex.resize(data.dim, data.degree - 1, self._flux.degree) @ tables.gradient
        return fields.transform(tables.field, correction) - fields.conduct(
            padded, u, metric, GRADIENT
        )

    def _function(
        self, family: str, degree: int, name: str, push_forward: np.ndarray, field: np.ndarray
    ) -> fem.Function:
        geometry, dim = self._data.geometry, self._data.dim
        field = field.reshape(dim, simplex.size(dim, degree), geometry.num_cells)
        components = np.einsum("ian,ajn->ijn", push_forward, field)
        function = fem.Function(fem.functionspace(geometry.mesh, (family, degree)), name=name)
        return polynomials.interpolate(geometry, components, degree, function)


def estimate(problem: Problem, uh: fem.Function, method: Method | None = None) -> Estimate:
    """Estimate the energy error of a discrete solution, by local work.

    Args:
        problem: The problem that `uh` solves.
        uh: The solution, from `solve` or from your own forms and solver.
        method: The method that gave it. By default, the one that its element implies, which for
            a DG space is `SIPG` with the default penalty.

    Raises:
        EquilibrationError: If `uh` is too far from solving that discrete problem.
    """
    sampler = sampler_of(problem)
    polynomials.check_solution(sampler.geometry, uh)
    method = _method_for(uh, method, sampler.geometry.dim)
    data = sampler.data(method.degree, trust_probes=True)
    result = checked_estimate(data, method, uh)
    if result._misses_boundary_data and data.comm.rank == 0:
        logger.warning(
            "The mesh does not resolve the boundary data. That error, about %.1e, exceeds the "
            "estimate, %.1e, which leaves it out. error_bounds includes it.",
            result._boundary_oscillation,
            result.eta,
        )
    return result


def checked_estimate(data: Data, method: Method, uh: fem.Function) -> Estimate:
    """The estimate for a function in the method's space, unless its defect would spoil it."""
    u = polynomials.coefficients(data.geometry, uh, method.degree)
    result = Estimate(data, method, u)
    if not result.defect <= _MAX_DEFECT:
        raise EquilibrationError(
            f"uh does not solve this problem by {method}: its equilibration defect is "
            f"{result.defect:.2g} of the estimate, and at most {_MAX_DEFECT} is safe. Likely "
            "causes: another right-hand side, coefficient or Dirichlet value; the opposite Neumann "
            "sign (neumann is the outward flux -A grad u · n); another penalty or average (pass "
            "the method that you used); or a solve that has not converged. error_bounds takes any "
            "uh."
        )
    visible = max(result.eta + result.oscillation, result._round_off)
    if data.comm.rank == 0 and result._absolute_defect > visible:
        logger.warning(
            "The linear solver's error, about %.1e, exceeds the estimate, %.1e.",
            result._absolute_defect,
            result.eta,
        )
    if data.u_D_jumps_beside(u) and data.comm.rank == 0:
        logger.warning("The Dirichlet values jump, so the true energy error is infinite.")
    return result


def _method_for(uh: fem.Function, method: Method | None, dim: int) -> Method:
    implied = methods.implied_by(uh.ufl_element())
    if implied is None:
        raise ValueError(
            "estimate needs uh in a Lagrange, DG or nonconforming space of degree 1 or more. "
            "error_bounds takes any piecewise polynomial."
        )
    method = methods.checked(implied if method is None else method, dim)
    if not method._has_space_of(implied):
        raise ValueError(
            f"uh is in the space of {type(implied).__name__}({implied.degree}), not of "
            f"{type(method).__name__}({method.degree}). Pass the method that gave it, or none."
        )
    return method
