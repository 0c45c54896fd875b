"""Bounds that are as close together as asked, from a better solution on a refined mesh.

If v is within ε of the exact solution, and at the distance d from uh, then uh's error is between
d - ε and d + ε. The adaptive loop finds such a v, of one degree more.
"""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.adaptivity.assessment import Assessment, check_positive, ratio
from dolfinx_equilibrated.adaptivity.energy_target import EnergyTarget
from dolfinx_equilibrated.adaptivity.loop import DEFAULT_MAX_DOFS, steps
from dolfinx_equilibrated.adaptivity.strategies import LongSteps, num_dofs
from dolfinx_equilibrated.adaptivity.transfer import Transfer
from dolfinx_equilibrated.certify.misfit import energy_range, round_off
from dolfinx_equilibrated.core.parallel import Route, total
from dolfinx_equilibrated.estimation import Bounds
from dolfinx_equilibrated.estimation.approximation import approximation_in
from dolfinx_equilibrated.estimation.bounds import bounds_of, is_one_sided
from dolfinx_equilibrated.estimation.estimate import Appraisal
from dolfinx_equilibrated.estimation.stand_in import StandIn
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.methods import SIPG, Lagrange, Method, polynomials
from dolfinx_equilibrated.methods.method import MAX_DEGREE
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.problem.problem import as_ordinary

logger = logging.getLogger(__name__)

_MISSED = "The bounds %.3g and %.3g hold, but miss the gap of %g: %s."
_LIMITS = {
    "degree": "the tetrahedra cannot hold the degree of a solution on these hexahedra",
    "max_dofs": f"closing it would take more than {DEFAULT_MAX_DOFS:,} unknowns",
    "resolution": "the digits of the coordinates or of the solution allow no more",
}


def error_bounds(
    problem: Problem,
    uh: fem.Function,
    method: Method | None = None,
    *,
    sharp: bool = True,
    gap: float | None = None,
) -> Bounds:
    """Bound the energy error from both sides, with no unknown constant.

    Args:
        problem: The problem.
        uh: Any scalar piecewise polynomial on its mesh. If it is far from solving a discrete
            problem, one is solved to get a flux.
        method: The method that gave `uh`, if it is not the one that its element implies. It
            saves that solve, and has no bearing on the guarantee.
        sharp: If false, give only the upper bound, from local work, with `lower` zero.
        gap: If given, solve on refined meshes until upper ≤ (1 + gap) lower. If that would take
            more than 2,000,000 unknowns or more digits than there are, a warning says so.

    Raises:
        ValueError: If no finite bound exists, because the Dirichlet values jump or A tends to zero.
    """
    check_positive("gap", gap)
    if gap is not None and not sharp:
        raise ValueError("A gap needs the lower bound, which sharp=False omits. Drop one of them.")
    problem, uh = as_ordinary(problem, uh, is_for_bounds=True)
    if stand_in := StandIn.of(problem, uh, method):
        return _on_split_mesh(stand_in, sharp, gap)
    approximation = approximation_in(problem, uh, method)
    if gap is not None and (is_one_sided(approximation.operator) or approximation.operator.A_for):
        raise ValueError(
            "A gap is not supported for a nonlinear problem, a velocity or a Robin coefficient "
            "that acts as a penalty. Leave it out."
        )
    bounds = bounds_of(approximation, sharp=sharp)
    if gap is None or bounds.upper <= (1 + gap) * bounds.lower:
        return bounds

    geometry, reason = approximation.operator.geometry, "max_dofs"
    kind = SIPG if approximation.operator.contact else Lagrange
    better = kind(min(approximation.operator.degree + 1, MAX_DEGREE[geometry.dim]))
    if num_dofs(geometry, better) <= DEFAULT_MAX_DOFS:
        target = _GapTarget(geometry, uh, better.degree, bounds, gap)
        for step in steps(
            problem, better, target, LongSteps(better, geometry.dim, DEFAULT_MAX_DOFS)
        ):
            reason = step.reason or reason
        bounds = target.bounds
    if bounds.upper > (1 + gap) * bounds.lower and geometry.comm.rank == 0:
        logger.warning(
            _MISSED,
            *(bounds.lower, bounds.upper, gap, _LIMITS.get(reason, _LIMITS["resolution"])),
        )
    return bounds


def _on_split_mesh(stand_in: StandIn, sharp: bool, gap: float | None) -> Bounds:
    if not stand_in.is_cut:
        return stand_in.bounds(partial(error_bounds, sharp=sharp, gap=gap))
    if gap is None:
        # The function solves no discrete problem there, and only the sharp bounds solve one.
        bounds = stand_in.bounds(error_bounds)
        return bounds if sharp else replace(bounds, lower=0.0)
    # Half of the gap is left for the interpolant's distance, which widens it at both ends.
    share = min(gap, 1.0)
    bounds = stand_in.bounds(partial(error_bounds, gap=share / 2), share / 10)
    is_first = stand_in.companion.split.mesh.comm.rank == 0
    if bounds.upper > (1 + gap) * bounds.lower and bounds.parts["splitting"] and is_first:
        logger.warning(_MISSED, bounds.lower, bounds.upper, gap, _LIMITS["degree"])
    return bounds


class _GapTarget(EnergyTarget):
    """Asks of each v the accuracy that would close the gap.

    Attributes:
        bounds: The best bounds on uh's error so far.
    """

    def __init__(
        self, geometry: Geometry, uh: fem.Function, degree: int, bounds: Bounds, gap: float
    ) -> None:
        super().__init__(None, None, certify=True, has_long_steps=True)
        self.bounds, self._gap, self._first, self._degree = bounds, gap, geometry, degree
        self._uh, self._transfers = polynomials.coefficients(geometry, uh, degree), 0
        # For each cell, the rank and the number of the first mesh's cell that it lies in.
        self._origins = np.array(
            np.broadcast_arrays(geometry.comm.rank, range(geometry.num_cells)), int
        )

    def assess(self, appraisal: Appraisal, num_dofs: int) -> Assessment:
        operator, comm = appraisal.approximation.operator, self._first.comm
        difference = appraisal.approximation.u - self._uh
        least, most = energy_range(operator, difference)
        noise = (1 + self._transfers) * round_off(operator, self._uh)
        self._distances = most + noise
        least = np.maximum(least - noise, 0.0)
        self._least, self._most = np.sqrt(
            total(comm, [least @ least, self._distances @ self._distances])
        ).tolist()
        return super().assess(appraisal, num_dofs)

    def allowed(self, appraisal: Appraisal) -> float:
        factor, known = 1 + self._gap, self.bounds
        # With both bounds from v, with only the upper one, and with only the lower one.
        return max(
            (factor * self._least - self._most) / (1 + factor),
            factor * known.lower - self._most,
            self._least - known.upper / factor,
            0.0,
        )

    def conclude(self, appraisal: Appraisal, last: Assessment) -> Assessment:
        last = super().conclude(appraisal, last)
        assert last.bounds is not None
        error, upper = last.bounds.upper, self._most + last.bounds.upper
        self.bounds = replace(self.bounds, lower=max(self.bounds.lower, self._least - error))
        self.bounds = self.bounds.resting_on(last.bounds)
        if upper < self.bounds.upper:
            errors = polynomials.owned_values(last.bounds.indicators)
            squares = self._distances**2 * ratio(upper, self._most or upper) + errors**2 * ratio(
                upper, error or upper
            )
            route = Route(self._first.comm, self._origins[0])
            squares = np.bincount(
                route.send(self._origins[1]), route.send(squares), self._first.num_cells
            )
            indicators = self._first.cell_function(np.sqrt(squares), "upper_bound")
            parts = {**last.bounds.parts, "distance": self._most}
            self.bounds = replace(self.bounds, upper=upper, indicators=indicators, parts=parts)
        return last

    def follow(self, transfer: Transfer) -> None:
        self._uh, self._transfers = transfer.polynomial(self._uh, self._degree), self._transfers + 1
        self._origins = transfer.inherit(self._origins)
