"""When the energy error has met its tolerance, and which cells keep it from that."""

import logging
from dataclasses import replace

import numpy as np

from dolfinx_equilibrated.adaptivity.assessment import Assessment, Reason, ratio
from dolfinx_equilibrated.adaptivity.transfer import Transfer
from dolfinx_equilibrated.estimation import Bounds
from dolfinx_equilibrated.estimation.bounds import bounds_of, check_boundable
from dolfinx_equilibrated.estimation.estimate import Appraisal
from dolfinx_equilibrated.methods.polynomials import owned_values

logger = logging.getLogger(__name__)

_ESTIMATED = ("flux", "reaction", "robin", "nonconformity")  # The parts that the estimate sees.
_FIRST_RATIO = 0.5  # The upper bound over the estimate, at best, until it has been measured.
_DRIFT = 0.15  # That ratio may fall like this power of the error.
_MISLEADING = 5.0  # The estimate over the upper bound.
_NOISE = 1e-14  # Round-off, as a share of the energy that the values have on separate cells.
# However large the estimate is, the bound is tried again when the unknowns have grown so much.
_UNCHECKED_GROWTH = 1.4


class EnergyTarget:
    """Decides when bounds are worth computing, whether they suffice, and what to refine by."""

    def __init__(
        self, rtol: float | None, atol: float | None, certify: bool, *, has_long_steps: bool
    ) -> None:
        self._rtol, self._atol, self._certify = rtol, atol, certify
        self._has_long_steps = has_long_steps
        self._ratio, self._was_misled, self._checked_dofs = _FIRST_RATIO, False, 0
        self._warnings: list[str] = []

    def start(self, appraisal: Appraisal) -> None:
        """Refuse on the first mesh a problem that could not be certified on the last."""
        if not self._certify:
            return
        check_boundable(approximation := appraisal.approximation)
        if approximation.discrete.scheme.is_conforming:
            # Where good conductors touch at a point, a patch flux must cross the poor ones between.
            self._ratio = min(_FIRST_RATIO, 4 / np.sqrt(approximation.operator.A.contrast()))

    def assess(self, appraisal: Appraisal, num_dofs: int) -> Assessment:
        """Compare a solution's error with the tolerance. Collective."""
        (estimated, values), allowed = appraisal.with_data(), self.allowed(appraisal)
        if allowed is None:
            return Assessment(values**2)
        by_estimate = _assessment(values, estimated, allowed)
        if not self._certify and estimated <= allowed:
            return replace(by_estimate, reason="tolerance")
        noise = _NOISE * appraisal.value_norm
        if allowed < noise and estimated < 30 * noise:
            return replace(by_estimate, reason="resolution")
        is_due = self._has_long_steps or self._ratio * estimated <= allowed
        if not (self._certify and (is_due or num_dofs >= _UNCHECKED_GROWTH * self._checked_dofs)):
            return by_estimate

        bounds, self._checked_dofs = self._bounds(appraisal), num_dofs
        if bounds.upper <= allowed:
            return _assessment(values, bounds.upper, allowed, bounds, "tolerance")
        if not is_due:
            return by_estimate
        seen = np.linalg.norm([bounds.parts.get(name, 0.0) for name in _ESTIMATED])
        self._was_misled |= estimated > _MISLEADING * bounds.upper
        if seen < bounds.upper / np.sqrt(2) or estimated == 0 or self._was_misled:
            # The estimate misses what dominates, or invents it, so the bound must lead from here.
            self._ratio, values = 0.0, owned_values(bounds.indicators)
        else:
            self._ratio = bounds.upper / estimated * (allowed / bounds.upper) ** _DRIFT
        return _assessment(values, bounds.upper, allowed, bounds)

    def conclude(self, appraisal: Appraisal, last: Assessment) -> Assessment:
        """The assessment that a run ends with, which has bounds if it is to certify. Collective."""
        if not self._certify:
            return last
        bounds, allowed = last.bounds or self._bounds(appraisal), self.allowed(appraisal)
        for warning in self._warnings:
            logger.warning(warning)
        if allowed is None:
            return replace(last, bounds=bounds)
        reason = "tolerance" if bounds.upper <= allowed else last.reason
        return replace(last, excess=ratio(bounds.upper, allowed), reason=reason, bounds=bounds)

    def follow(self, transfer: Transfer) -> None:
        """Nothing is kept on the mesh."""

    def allowed(self, appraisal: Appraisal) -> float | None:
        """The largest error that meets a tolerance, if there is one."""
        if self._rtol is None:
            return self._atol
        # The exact solution's norm is at least the discrete one's less the error.
        relative = self._rtol * appraisal.reference_norm / (1 + self._rtol * self._certify)
        return max(relative, self._atol or 0.0)

    def _bounds(self, appraisal: Appraisal) -> Bounds:
        # Early meshes need not resolve the data, so only the last one's warnings are logged.
        self._warnings.clear()
        return bounds_of(appraisal.approximation, warn=self._warnings.append)


def _assessment(
    values: np.ndarray,
    error: float,
    allowed: float,
    bounds: Bounds | None = None,
    reason: Reason | None = None,
) -> Assessment:
    reduction = min(ratio(allowed, error), 1.0) ** 2
    return Assessment(values**2, ratio(error, allowed), reduction, reason, bounds)
