"""When the intervals of some quantities have met their tolerances, and which cells widen them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.adaptivity.assessment import Assessment, Reason, ratio
from dolfinx_equilibrated.adaptivity.transfer import Transfer
from dolfinx_equilibrated.estimation.estimate import Appraisal
from dolfinx_equilibrated.methods.polynomials import owned_values
from dolfinx_equilibrated.quantities import Quantity
from dolfinx_equilibrated.quantities.bounding import (
    NEAR_ROUND_OFF,
    Bracket,
    check_quantity,
    may_skip_sharpening,
)
from dolfinx_equilibrated.quantities.compound import Workbench
from dolfinx_equilibrated.quantities.interval import Interval

# An interval that holds zero meets no relative tolerance. It is given up when its half-width is
# this share of the quantity's scale, on a mesh with at least so many unknowns.
_NEGLIGIBLE = {0: 1e-12, 5_000: 1e-6, 50_000: 1e-3}
_USUAL_RTOL = 1e-3
_MOST_WEIGHT = 100.0  # An excess beyond it is more than one step can remove.


class Tolerance(NamedTuple):
    """What a half-width may be. Either part suffices, and zero stands for one that is not given."""

    relative: float
    absolute: float

    def allowed(self, interval: Interval) -> float:
        """The half-width that meets it, wherever in the interval the exact value is."""
        return max(self.relative * max(interval.lower, -interval.upper, 0.0), self.absolute)

    def expected(self, interval: Interval) -> float:
        """What it will allow on a fine mesh, if the value stays."""
        return max(self.relative * abs(interval.value), self.absolute)


def tolerances_of(
    quantities: Mapping[str, Quantity], rtol: float | None, atol: float | None
) -> dict[str, Tolerance]:
    """Each quantity's own tolerance, or else the common one, for those that have any."""
    _check(quantities)
    tolerances = {}
    for name, quantity in quantities.items():
        own = quantity.rtol, quantity.atol
        if any(given := own if any(own) else (rtol, atol)):
            tolerances[name] = Tolerance(given[0] or 0.0, given[1] or 0.0)
    return tolerances


class QuantityTarget:
    """Bounds the quantities on each mesh, and refines for those that miss their tolerances.

    Attributes:
        has_tolerance: Whether any quantity has one. The others are then only watched.
    """

    def __init__(
        self, quantities: Mapping[str, Quantity], rtol: float | None, atol: float | None
    ) -> None:
        self._tolerances = tolerances_of(quantities, rtol, atol)
        self._quantities = dict(quantities)
        self.has_tolerance = bool(self._tolerances)
        self._widths: dict[str, float] = {}
        self._level = 1.0

    def start(self, appraisal: Appraisal) -> None:
        """Nothing is refused: where no bound exists, the intervals say that they are estimates."""

    def assess(self, appraisal: Appraisal, num_dofs: int) -> Assessment:
        """Compare the intervals with the tolerances. Collective."""
        enclosures = self._brackets(appraisal)
        intervals = {name: enclosure.interval for name, enclosure in enclosures.items()}
        widths = {name: _half_width(interval) for name, interval in intervals.items()}
        if not self.has_tolerance:
            weights = {
                name: ratio(widths[name], e.scale + widths[name]) for name, e in enclosures.items()
            }
            return Assessment(self._squares(intervals, weights), intervals=intervals)

        excess, ends, to_go = 0.0, set(), {}
        for name, (relative, absolute) in self._tolerances.items():
            least = relative and relative * enclosures[name].reference
            tolerance = Tolerance(relative, max(absolute, least))
            width = widths[name] if intervals[name].finite else np.inf
            excess = max(excess, ratio(width, tolerance.allowed(intervals[name])))
            ends.add(end := _end(enclosures[name], tolerance, num_dofs))
            if end is None:
                to_go[name] = max(ratio(widths[name], tolerance.expected(intervals[name])), 1.0)
        if not to_go:
            order: tuple[Reason, ...] = "infinite", "resolution", "zero", "tolerance"
            reason = next(end for end in order if end in ends)
            return Assessment(np.zeros(0), excess, reason=reason, intervals=intervals)
        weights = {name: min(value, _MOST_WEIGHT) for name, value in to_go.items()}
        squares = self._squares(intervals, weights)
        return Assessment(squares, excess, 1 / max(to_go.values()), intervals=intervals)

    def _brackets(self, appraisal: Appraisal) -> dict[str, Bracket]:
        """A user's first mesh may be far finer than the tolerances need."""
        tolerances = self._tolerances.items()
        rtol = min((each.relative or _USUAL_RTOL for _, each in tolerances), default=0.0)
        if not self._widths and may_skip_sharpening(appraisal.estimate, rtol):
            found = Workbench(appraisal.approximation, is_sharp=False).brackets(self._quantities)
            intervals = {name: bracket.interval for name, bracket in found.items()}
            if all(
                _half_width(intervals[n]) <= each.allowed(intervals[n]) for n, each in tolerances
            ):
                return found
        return Workbench(appraisal.approximation).brackets(self._quantities)

    def conclude(self, appraisal: Appraisal, last: Assessment) -> Assessment:
        """The assessment that a run ends with."""
        return last

    def follow(self, transfer: Transfer) -> None:
        """Go on with a finer mesh. Collective."""
        carry = transfer.carrier()
        self._quantities = {name: q.on_another_mesh(carry) for name, q in self._quantities.items()}

    def _squares(
        self, intervals: Mapping[str, Interval], weights: Mapping[str, float]
    ) -> np.ndarray:
        """The cells' weighted shares of the half-widths.

        Their sum falls from mesh to mesh as the leading half-width does, whatever the weights are,
        so that rates can be read from it.
        """
        earlier = self._widths
        self._widths = {name: _half_width(interval) for name, interval in intervals.items()}
        leader = max(weights, key=weights.__getitem__)
        if earlier.get(leader) and self._widths[leader]:
            self._level *= self._widths[leader] / earlier[leader]
        shares = [
            weight * (owned_values(intervals[name].indicators) ** 2 / (self._widths[name] or 1.0))
            for name, weight in weights.items()
        ]
        return np.sum(shares, axis=0) * (self._level / (sum(weights.values()) or 1.0))


def _half_width(interval: Interval) -> float:
    return (interval.upper - interval.lower) / 2


def _end(enclosure: Bracket, tolerance: Tolerance, num_dofs: int) -> Reason | None:
    """Why a quantity needs no finer mesh, if it does not."""
    interval, width = enclosure.interval, _half_width(enclosure.interval)
    if not interval.finite:
        return "infinite"
    if width <= tolerance.allowed(interval):
        return "tolerance"
    is_round_off = width <= NEAR_ROUND_OFF * enclosure.round_off
    if not tolerance.absolute and interval.lower <= 0 <= interval.upper:
        share = max(share for least, share in _NEGLIGIBLE.items() if num_dofs >= least)
        if is_round_off or width <= share * enclosure.scale:
            return "zero"
    return "resolution" if is_round_off else None


def _check(quantities: Mapping[str, Quantity]) -> None:
    if not isinstance(quantities, Mapping):
        raise TypeError(
            "quantities must be a dict that gives each a name, such as {'loss': Flow(1)}, not "
            f"{quantities!r}."
        )
    if not quantities:
        raise ValueError("quantities is empty. Name one, or leave it out to adapt for the energy.")
    for name, quantity in quantities.items():
        check_quantity(name, quantity)
