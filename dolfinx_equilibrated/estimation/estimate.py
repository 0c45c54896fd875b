"""The estimator of Cai, He and Zhang: distances to an equilibrated flux and a gradient."""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import attrgetter

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated import methods
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Tags
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.contacts import spoiling_contact
from dolfinx_equilibrated.estimation.defect import (
    EquilibrationError,
    dirichlet_energy,
    smooth_energy,
)
from dolfinx_equilibrated.estimation.indicators import (
    boundary_oscillations,
    flux_squares,
    gradient_squares,
    oscillation_squares,
)
from dolfinx_equilibrated.estimation.recovered import RecoveredFields
from dolfinx_equilibrated.estimation.stand_in import StandIn
from dolfinx_equilibrated.methods import Method, polynomials
from dolfinx_equilibrated.methods.method import share_a_space
from dolfinx_equilibrated.problem import Problem, sampler_of
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.problem import as_ordinary, is_from_forms
from dolfinx_equilibrated.recovery import raviart_thomas
from dolfinx_equilibrated.solvers.discrete import discretise

logger = logging.getLogger(__name__)

_MAX_DEFECT = 0.2
_PENALTY = 1e10  # α h / λ.
# PETSc stops at 1e-5 by default, which is up to 1e-4 with Jacobi's preconditioner.
_ITERATION_RESIDUAL = 3e-4
_SOLVER_NOISE = 1e-5  # Of the energy norm: the defect is never taken relative to less.
_ROUND_OFF = 1e-11  # Of `Appraisal.value_norm`.


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate of the energy error, and where it lies. `estimate` makes it.

    Attributes:
        eta: The estimate, (eta_sigma² + eta_rho²)^½. It is not a bound.
        eta_sigma: ‖A^-½ (σ + A grad u_h)‖. It is damped on cells with a strong reaction, and holds
            what σ misses of a Robin condition with a large α.
        eta_rho: ‖A^½ (ρ - grad u_h)‖.
        oscillation: The size of the part of f that div σ cannot hold. It is not in `eta`.
        defect: How far u_h is from solving the discrete problem, relative to the estimate.
        energy_norm: The energy norm of u_h, which without c and α is ‖A^½ grad u_h‖.
        indicators: Each cell's part of `eta`, not squared, as a DG0 function.
        flux_indicators: Likewise for `eta_sigma`.
        gradient_indicators: Likewise for `eta_rho`.
        algebraic: The energy norm of u_h less the exact discrete solution. Up to a `defect` of 0.2
            it is a rough measure, and not in `eta`. Above that it comes from a solve, and is in
            `eta` and `eta_sigma`; `flux`, `gradient` and `net_flux` are then that solution's.
    """

    eta: float
    eta_sigma: float
    eta_rho: float
    oscillation: float
    defect: float
    energy_norm: float
    indicators: fem.Function
    flux_indicators: fem.Function
    gradient_indicators: fem.Function
    _fields: RecoveredFields = field(repr=False)
    algebraic: float = field(default=0.0, kw_only=True)

    def __repr__(self) -> str:
        names = ("eta", "eta_sigma", "eta_rho", "oscillation", "defect", "algebraic")
        return f"Estimate({', '.join(f'{name}={getattr(self, name):.4g}' for name in names)})"

    @cached_property
    def flux(self) -> fem.Function:
        """The conservative flux σ ≈ -A grad u, in Raviart-Thomas. Collective on first use.

        In an axisymmetric problem it is in a DG space. Around a point source it is smoothed.
        """
        return self._fields.flux()

    @cached_property
    def gradient(self) -> fem.Function:
        """The recovered gradient ρ ≈ grad u, in Nédélec. Collective on first use."""
        return self._fields.gradient()

    def net_flux(self, tag: Tags) -> float:
        """The flow of σ through the facets with a tag or several, counted as by `Flow`. Collective.

        What the linear solver left in each cell is led to where it can leave, so the flows through
        all of the boundary add up to the integral of f - c u_h. `quantity_bounds` gives a better
        value, and bounds on it.
        """
        return self._fields.net_flux(tag)


class Appraisal:
    """An estimate, with what the package itself needs to know beside it. Making one is collective.

    Attributes:
        approximation: The function that it is about.
        estimate: What users get.
        oscillation_squares: Each cell's part of the squared oscillation.
        boundary_oscillation: Roughly the error from boundary data that the mesh does not resolve.
        absolute_defect: The defect in the units of the energy norm.
        value_norm: The norm that u_h would have if it fell to zero across every cell. Round-off
            in the values is a share of this.
        round_off: An estimate below this says nothing.
        reference_norm: The energy norm that tolerances are relative to. With c or α it leaves out
            a large constant in u, so that degrees Celsius and kelvin get the same mesh.
    """

    def __init__(self, approximation: Approximation) -> None:
        self.approximation = approximation
        operator, w, flux = approximation.operator, approximation.w, approximation.flux
        geometry, residual = operator.geometry, approximation.residual
        tables = raviart_thomas.tables(
            operator.dim, operator.degree, flux.degree, len(flux.correction)
        )
        (of_flux, first_moments), energy, local_defect, of_values = raviart_thomas.measure(
            tables,
            w,
            flux.correction,
            residual.f.coefficients,
            geometry.scale[None],
            operator.A.metric,
            operator.absorption[None],
        )
        imbalance, shifted_energy = first_moments / simplex.constant(operator.dim), energy
        if len(operator.terms) > 1 or operator.A.variations:
            energy = shifted_energy = operator.energy(w).sum()
        if approximation.load.offset:
            u = approximation.u
            of_values = np.einsum("n,n,n->", operator.conductance, u[0], u[0])
            energy = operator.energy(u).sum() if operator.exchanges else energy
        of_flux = flux_squares(approximation, of_flux)
        of_gradient, correction = gradient_squares(approximation)
        self.oscillation_squares = oscillation_squares(approximation)
        self._boundary_cells, self._boundary_squares = boundary_oscillations(residual)

        parts = of_flux, of_gradient, self.oscillation_squares, self._boundary_squares
        sums = [local_defect + dirichlet_energy(approximation), energy, shifted_energy, of_values]
        norms = np.sqrt(total(operator.comm, sums + [part.sum() for part in parts])).tolist()
        local_defect, energy_norm, shifted_norm, self.value_norm = norms[:4]
        eta_sigma, eta_rho, oscillation, self.boundary_oscillation = norms[4:]
        eta, self.reference_norm = (
            float(np.hypot(eta_sigma, eta_rho)),
            min(energy_norm, shifted_norm),
        )
        self.absolute_defect = float(np.sqrt(local_defect**2 + smooth_energy(operator, imbalance)))
        self.round_off = _ROUND_OFF * self.value_norm
        self._visible = max(eta + oscillation, self.round_off)
        scale = max(self._visible, _SOLVER_NOISE * self.reference_norm)
        defect = self.absolute_defect / scale if scale else np.inf if self.absolute_defect else 0.0

        squares = {"eta": of_flux + of_gradient, "eta_sigma": of_flux, "eta_rho": of_gradient}
        whole, by_flux, by_gradient = (
            geometry.cell_function(np.sqrt(values, out=values), name)
            for name, values in squares.items()
        )
        self.estimate = Estimate(
            *(eta, eta_sigma, eta_rho, oscillation, defect, energy_norm),
            *(whole, by_flux, by_gradient, RecoveredFields(approximation, correction)),
            algebraic=self.absolute_defect,
        )

    @property
    def misses_boundary_data(self) -> bool:
        """Whether the boundary data's error exceeds all that the estimate sees."""
        return self.boundary_oscillation > self._visible

    def with_data(self) -> tuple[float, np.ndarray]:
        """The estimate and its parts by cell, with f's oscillation, and the boundary's if large."""
        squares = polynomials.owned_values(self.estimate.indicators) ** 2
        squares += self.oscillation_squares / np.pi**2
        if self.misses_boundary_data:
            np.add.at(squares, self._boundary_cells, self._boundary_squares)
        value = np.sqrt(total(self.approximation.operator.comm, squares.sum()))
        return float(value), np.sqrt(squares)

    def check(self) -> None:
        """Refuse a function whose defect spoils the estimate, and warn of what else may."""
        approximation, result = self.approximation, self.estimate
        if not result.defect <= _MAX_DEFECT and not _is_penalised(approximation.operator):
            raise EquilibrationError(
                f"uh does not solve this problem by {approximation.discrete.method}: its "
                f"equilibration defect is {result.defect:.2g} of the estimate, and at most "
                f"{_MAX_DEFECT} is safe. Likely causes: another right-hand side, coefficient or "
                "Dirichlet value; the opposite Neumann sign (neumann is the outward flux "
                "-A grad u · n); another penalty or average (pass the method that you used); or a "
                "solve that has not converged. error_bounds takes any uh."
            )
        is_first = approximation.operator.comm.rank == 0
        if is_first and self.absolute_defect > self._visible:
            logger.warning(
                "The linear solver's error, about %.1e, exceeds the estimate, %.1e.",
                self.absolute_defect,
                result.eta,
            )
        if approximation.load.u_D.find_jump(approximation.w) and is_first:
            logger.warning(
                "The Dirichlet values jump, so the true energy error is infinite.",
                extra={"unbounded": True},
            )


def _is_penalised(operator: Operator) -> bool:
    """Whether an α is so large that its round-off is a defect, and if so say that. Collective."""
    robin = operator.robin
    conductance = operator.A.conductance_through(operator.neumann.facets)
    found = total(operator.comm, np.any(robin.mean * robin.support.scale > _PENALTY * conductance))
    if found and operator.comm.rank == 0:
        logger.warning(
            "A Robin coefficient is so large that it fixes u, and its round-off widens the bounds. "
            "Give that boundary a Dirichlet condition instead."
        )
    return bool(found)


def appraise(approximation: Approximation) -> Appraisal:
    """The appraisal of the package's own discrete solution, or of any with convection. Collective.

    A stabilised solution does not solve the symmetric problem that holds its convection as a
    source. So it is measured by way of that problem's solution.
    """
    appraisal = Appraisal(approximation.frozen() if approximation.load.transport else approximation)
    if approximation.load.transport:
        solved = Appraisal(approximation.solution(appraisal.approximation.load))
        appraisal.estimate = _by_way_of(solved, appraisal)
        appraisal.approximation = approximation
    else:
        appraisal.check()
    return appraisal


def estimate(problem: Problem, uh: fem.Function, method: Method | None = None) -> Estimate:
    """Estimate the energy error of a discrete solution, by local work.

    Args:
        problem: The problem that `uh` solves.
        uh: The solution, from `solve` or from your own forms and solver.
        method: The method that gave it. By default, the one that its element implies, which for
            a DG space is `SIPG` with the default penalty.

    Raises:
        EquilibrationError: If `uh` is further from solving that discrete problem than an iterative
            solver leaves it, unless the problem was read from forms.
    """
    problem, uh = as_ordinary(problem, uh)
    return _estimate(problem, uh, method, is_trusted=is_from_forms(problem))


def _estimate(
    problem: Problem, uh: fem.Function, method: Method | None, *, is_trusted: bool
) -> Estimate:
    if stand_in := StandIn.of(problem, uh, method):
        return stand_in.estimate(partial(_estimate, is_trusted=is_trusted))
    geometry = sampler_of(problem).geometry
    polynomials.check_solution(geometry, uh)
    method = _method_for(uh, method, geometry.dim)
    approximation = Approximation.of(*discretise(problem, method), uh)
    if approximation.load.transport:
        return appraise(approximation).estimate
    appraisal = given = Appraisal(approximation)
    if not given.estimate.defect <= _MAX_DEFECT:
        discrete, load, w = attrgetter("discrete", "load", "w")(given.approximation)
        if is_trusted or discrete.relative_residual(load, w) < _ITERATION_RESIDUAL:
            appraisal = Appraisal(replace(given.approximation, w=discrete.solve_shifted(load, w)))
    appraisal.check()
    if appraisal.misses_boundary_data and geometry.comm.rank == 0:
        logger.warning(
            "The mesh does not resolve the boundary data. That error, about %.1e, exceeds the "
            "estimate, %.1e, which leaves it out. error_bounds includes it.",
            appraisal.boundary_oscillation,
            appraisal.estimate.eta,
        )
    if (
        appraisal.approximation.discrete.scheme.is_conforming
        and appraisal.estimate.eta > appraisal.round_off
    ):
        indicators = polynomials.owned_values(appraisal.estimate.indicators)
        place = spoiling_contact(appraisal.approximation.operator, indicators)
        if place and geometry.comm.rank == 0:
            logger.warning(
                "Good conductors touch at the point %s, where the estimate for Lagrange elements "
                "can be far too large, by up to the root of the contrast. Use error_bounds with a "
                "gap, or Nonconforming or SIPG.",
                place,
            )
    return given.estimate if appraisal is given else _by_way_of(appraisal, given)


def _by_way_of(solved: Appraisal, given: Appraisal) -> Estimate:
    """The estimate for the exact discrete solution, with the given function's distance from it."""
    operator = solved.approximation.operator
    found = solved.estimate
    squares = operator.energy(solved.approximation.w - given.approximation.w)
    distance = float(np.sqrt(total(operator.comm, squares.sum())))
    if distance > found.eta and not operator.convection and operator.comm.rank == 0:
        logger.warning(
            "Most of the estimate is uh's distance from the discrete solution, %.1e beside %.1e. "
            "Tighten the solver's tolerance, or check that uh was solved with the present data.",
            distance,
            found.eta,
        )

    def with_distance(indicators: fem.Function) -> fem.Function:
        values = np.sqrt(polynomials.owned_values(indicators) ** 2 + squares)
        return operator.geometry.cell_function(values, indicators.name)

    return replace(
        found,
        eta=float(np.hypot(found.eta, distance)),
        eta_sigma=float(np.hypot(found.eta_sigma, distance)),
        defect=given.estimate.defect,
        energy_norm=given.estimate.energy_norm,
        indicators=with_distance(found.indicators),
        flux_indicators=with_distance(found.flux_indicators),
        algebraic=distance,
    )


def _method_for(uh: fem.Function, method: Method | None, dim: int) -> Method:
    implied = methods.implied_by(uh.ufl_element())
    if implied is None:
        raise ValueError(
            "estimate needs uh in a Lagrange, DG or nonconforming space of degree 1 or more. "
            "error_bounds takes any piecewise polynomial."
        )
    method = methods.checked(implied if method is None else method, dim)
    if not share_a_space(method, implied):
        raise ValueError(
            f"uh is in the space of {type(implied).__name__}({implied.degree}), not of "
            f"{type(method).__name__}({method.degree}). Pass the method that gave it, or none."
        )
    return method
