"""The adaptive loop: solve, estimate, mark, refine."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from numbers import Integral, Real
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated import methods
from dolfinx_equilibrated.adaptivity.marking import check_theta, mark
from dolfinx_equilibrated.adaptivity.refinement import carried, subdivide
from dolfinx_equilibrated.adaptivity.target import Reason, Target, first_ratio
from dolfinx_equilibrated.adaptivity.transfer import Transfer
from dolfinx_equilibrated.estimation import Bounds, Estimate, error_bounds
from dolfinx_equilibrated.estimation.bounds import check_boundable
from dolfinx_equilibrated.estimation.estimate import checked_estimate
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.problem import Problem, sampler_of
from dolfinx_equilibrated.solvers import solve_from

logger = logging.getLogger(__name__)

_DEFAULT_MAX_DOFS = 2_000_000


@dataclass(frozen=True)
class Step:
    """One mesh of an adaptive run.

    Attributes:
        index: The number of refinements so far.
        problem: The problem on this mesh.
        solution: Its discrete solution.
        estimate: The estimate of its error.
        bounds: The guaranteed bounds, if they were computed.
        num_dofs: The number of unknowns on all ranks, with those on the boundary.
        reason: Why the run ends here, or `None` if it goes on.
    """

    index: int
    problem: Problem
    solution: fem.Function
    estimate: Estimate
    bounds: Bounds | None
    num_dofs: int
    reason: Reason | None

    @property
    def converged(self) -> bool:
        """Whether the tolerance is met."""
        return self.reason == "tolerance"


def adapt(
    problem: Problem,
    method: Method,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    theta: float = 0.25,
    max_dofs: int | None = None,
    max_steps: int | None = None,
    certify: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
) -> Iterator[Step]:
    """Refine where the error is, and yield each step, until a tolerance or a cap is reached.

    Args:
        problem: The problem on the first mesh.
        method: The discretisation.
        rtol: The energy error to reach, relative to the exact solution's energy norm.
        atol: The energy error to reach. With both tolerances, either one suffices.
        theta: The share of the squared estimate that is marked in each step.
        max_dofs: No refinement goes past this many unknowns. With neither cap it is 2,000,000.
        max_steps: The most steps to yield.
        certify: Whether the guaranteed upper bound must meet the tolerance; the last step then
            has bounds. Otherwise the estimate decides, and it can be a third of the error.
        petsc_options: As for `solve`.
    """
    methods.checked(method, sampler_of(problem).geometry.dim)
    check_theta(theta)
    for name, value in {"rtol": rtol, "atol": atol}.items():
        _check_positive(name, value, Real)
    for name, value in {"max_dofs": max_dofs, "max_steps": max_steps}.items():
        _check_positive(name, value, Integral)
    if max_dofs is None and max_steps is None:
        max_dofs = _DEFAULT_MAX_DOFS
    target = Target(rtol, atol, certify, first_ratio(problem, method))
    return _steps(problem, method, target, theta, max_dofs or np.inf, max_steps, petsc_options)


def _check_positive(name: str, value: Any, kind: type) -> None:
    if value is None:
        return
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number or None, not {value!r}.")
    if not 0 < float(value) < np.inf or (kind is Integral and value % 1):
        wanted = "whole number" if kind is Integral else "finite number"
        raise ValueError(f"{name} must be a positive {wanted} or None, not {value}.")


def _steps(
    problem: Problem,
    method: Method,
    target: Target,
    theta: float,
    max_dofs: float,
    max_steps: int | None,
    petsc_options: Mapping[str, Any] | None,
) -> Iterator[Step]:
    guess = None
    for index in count():
        data = sampler_of(problem).data(method.degree)
        geometry = data.geometry
        uh = solve_from(data, method, guess, petsc_options)
        result = checked_estimate(data, method, uh)
        if index == 0 and target.certify:
            check_boundable(data, result._u)
        reason, bounds, values = target.assess(problem, method, uh, result)
        if not reason and index + 1 == max_steps:
            reason = "max_steps"
        if not reason:
            # With nothing to go by, every cell is as good as another.
            cells = mark(geometry.comm, values + 1e-300, theta)
            subdivision = subdivide(problem)
            if geometry.comm.allreduce(subdivision.is_too_fine(cells).sum()):
                reason = "resolution"
            else:
                subdivision.split(cells, 1, last=True)
                transfer = Transfer(subdivision)
                finer = carried(problem, transfer)
                guess = transfer.polynomial(result._u, method.degree)
                reason = "max_dofs" if _num_dofs(transfer.fine, method) > max_dofs else None
                on_finer = method._carried(transfer.carrier())
                del transfer, subdivision
        if reason and target.certify and bounds is None:
            bounds = error_bounds(problem, uh, method)
            reason = "tolerance" if bounds.upper <= target.allowed(result.energy_norm) else reason
        step = Step(index, problem, uh, result, bounds, _num_dofs(geometry, method), reason)
        if geometry.comm.rank == 0:
            logger.info("Step %d: %d unknowns, estimate %.3e", index, step.num_dofs, result.eta)
            if reason:
                logger.info("The adaptive loop ends: %s.", reason)
        yield step
        if reason:
            return
        problem, method = finer, on_finer


def _num_dofs(geometry: Geometry, method: Method) -> int:
    per_entity = [dofs[0] for dofs in method._element(geometry.dim).num_entity_dofs]
    return sum(
        number * geometry.comm.allreduce(geometry.halo(dim).num_owned)
        for dim, number in enumerate(per_entity)
        if number
    )
