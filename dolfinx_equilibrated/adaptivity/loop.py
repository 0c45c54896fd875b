"""The adaptive loop: solve, assess, refine."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from numbers import Integral
from typing import Any
from weakref import WeakSet

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated import methods
from dolfinx_equilibrated.adaptivity.assessment import Reason, Target, check_positive
from dolfinx_equilibrated.adaptivity.energy_target import EnergyTarget
from dolfinx_equilibrated.adaptivity.marking import check_theta
from dolfinx_equilibrated.adaptivity.quantity_target import QuantityTarget
from dolfinx_equilibrated.adaptivity.refinement import carried
from dolfinx_equilibrated.adaptivity.strategies import LongSteps, ShortSteps, Strategy, num_dofs
from dolfinx_equilibrated.estimation import Bounds, Estimate
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.estimate import appraise
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.methods.method import with_options
from dolfinx_equilibrated.problem import Problem, companion_of, sampler_of
from dolfinx_equilibrated.problem.interpolants import warn_of_interpolants
from dolfinx_equilibrated.quantities import Quantity
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.quantities.kinds import on_companion
from dolfinx_equilibrated.solvers import discretise

logger = logging.getLogger(__name__)

DEFAULT_MAX_DOFS = 2_000_000
_DEFAULT_THETA = 0.25
# A step holds about eight MPI communicators, and MPICH aborts the program at 2,048.
_MANY_KEPT = 200


@dataclass(frozen=True)
class Step:
    """One mesh of an adaptive run.

    Attributes:
        index: The number of refinements so far.
        problem: The problem on this mesh.
        solution: Its discrete solution.
        estimate: The estimate of its error.
        bounds: The guaranteed bounds on its energy error, if the step has them.
        num_dofs: The number of unknowns on all ranks, with those on the boundary.
        reason: Why the run ends here, or `None` if it goes on.
        excess: The error over what the tolerance allows, or `None` without a tolerance. For
            quantities it is the largest such ratio of a half-width.
        intervals: The quantities' intervals by name, if the run has quantities.
    """

    index: int
    problem: Problem
    solution: fem.Function
    estimate: Estimate
    bounds: Bounds | None
    num_dofs: int
    reason: Reason | None
    excess: float | None = field(default=None, kw_only=True)
    intervals: Mapping[str, Interval] | None = field(default=None, kw_only=True)

    @property
    def converged(self) -> bool:
        """Whether the tolerance is met."""
        return self.reason == "tolerance"

    @property
    def certified(self) -> bool:
        """Whether the tolerance is met by guaranteed bounds, and not only by estimates."""
        if self.intervals is not None:
            return self.converged and all(each.guaranteed for each in self.intervals.values())
        return self.converged and self.bounds is not None and self.bounds.basis != "estimated"


def adapt(
    problem: Problem,
    method: Method,
    *,
    quantities: Mapping[str, Quantity] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    theta: float | None = None,
    max_dofs: int | None = None,
    max_steps: int | None = None,
    certify: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
) -> Iterator[Step]:
    """Refine where the error is, and yield each step, until a tolerance or a cap is reached.

    Args:
        problem: The problem on the first mesh. Quadrilaterals and hexahedra are split first.
        method: The discretisation.
        quantities: Flows, means, integrals or point values by name. If given, the mesh is refined
            for them alone, and `rtol` and `atol` apply to the half-width of each that has no
            tolerance of its own. Each step then has `intervals`, and none has `bounds`.
        rtol: The energy error to reach, relative to the exact solution's energy norm.
        atol: The energy error to reach. With both tolerances, either one suffices.
        theta: The share of the squared estimate whose cells are bisected in each step. If it is
            left out, the loop plans a few long steps to the tolerance, or without one takes 0.25.
        max_dofs: No refinement goes past this many unknowns. With neither cap it is 2,000,000.
        max_steps: The most steps to yield.
        certify: Whether the guaranteed upper bound must meet the tolerance; the last step then
            has bounds. Otherwise the estimate decides, and it can be a third of the error. It has
            no effect on quantities.
        petsc_options: As for `solve`.
    """
    dim = sampler_of(problem).geometry.dim
    methods.checked(method, dim)
    if theta is not None:
        check_theta(theta)
    for name, value in {"rtol": rtol, "atol": atol}.items():
        check_positive(name, value)
    for name, value in {"max_dofs": max_dofs, "max_steps": max_steps}.items():
        check_positive(name, value, Integral)
    if max_dofs is None and max_steps is None:
        max_dofs = DEFAULT_MAX_DOFS
    if problem.sources and quantities is None:
        raise ValueError("With point sources the energy is infinite. Give adapt some quantities.")
    warn_of_interpolants(sampler_of(problem))
    if companion := companion_of(problem):
        problem, method = companion.problem, with_options(method, companion.carry)
        if isinstance(quantities, Mapping):
            quantities = on_companion(companion, quantities)
    target: Target
    if quantities is None:
        has_long_steps = theta is None and (rtol is not None or atol is not None)
        target = EnergyTarget(rtol, atol, certify, has_long_steps=has_long_steps)
    else:
        target = QuantityTarget(quantities, rtol, atol)
        has_long_steps = theta is None and target.has_tolerance
    strategy: Strategy = (
        # Intervals are made from fields of one degree more.
        LongSteps(method, dim, max_dofs or np.inf, extra_degree=int(quantities is not None))
        if has_long_steps
        else ShortSteps(method, theta or _DEFAULT_THETA, max_dofs or np.inf)
    )
    return steps(problem, method, target, strategy, max_steps, petsc_options)


def steps(
    problem: Problem,
    method: Method,
    target: Target,
    strategy: Strategy,
    max_steps: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Iterator[Step]:
    """The loop itself, for any target and strategy. Collective."""
    guess, kept = None, WeakSet[Problem]()
    for index in count():
        discrete, load = discretise(problem, method, guess)
        size = num_dofs(discrete.operator.geometry, method)
        uh = discrete.solve(load, guess, petsc_options)
        appraisal = appraise(Approximation.of(discrete, load, uh, petsc_options))
        result = appraisal.estimate
        if index == 0:
            target.start(appraisal)
        found = target.assess(appraisal, size)
        outcome = found.reason or (
            "max_steps" if index + 1 == max_steps else strategy.refine(problem, found)
        )
        if isinstance(outcome, str):
            found = target.conclude(appraisal, replace(found, reason=outcome))
        else:
            # Before the caller sees this step, and can change the data behind it.
            finer, on_finer = carried(problem, outcome), with_options(method, outcome.carrier())
            guess = outcome.polynomial(appraisal.approximation.u, method.degree)
            target.follow(outcome)
        del outcome
        step = Step(
            index,
            problem,
            uh,
            result,
            found.bounds,
            size,
            found.reason,
            excess=found.excess,
            intervals=found.intervals,
        )
        kept.add(problem)
        if problem.mesh.comm.rank == 0:
            if len(kept) == _MANY_KEPT:
                logger.warning(
                    "%d steps of this run are still in use, and MPI may abort at about 250. Keep "
                    "numbers from the steps, not the steps themselves.",
                    len(kept),
                )
            logger.info("Step %d: %d unknowns, estimate %.3e", index, size, result.eta)
            if step.reason:
                logger.info("The adaptive loop ends: %s.", step.reason)
        yield step
        if step.reason:
            return
        discrete.release()  # The caller may keep the step.
        problem, method = finer, on_finer
