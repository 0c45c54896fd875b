"""A quantity at the report times, with a guaranteed half-width at each.

With s and s̃ for a load and for the quantity's dual at a node z, the transfer function is

    H(z) = l̃(s) + l(s̃) - a(s, s̃) + a(e, ẽ),    |a(e, ẽ)| ≤ ‖R‖ ‖R̃‖ / cos(arg z / 2),

where e and ẽ are their errors. The half-width sums that over the contour, and adds the errors of
the contour's rule, of its end, of the histories and of round-off.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.transient.contour import WIDEST_ANGLE, Contour, amplification
from dolfinx_equilibrated.transient.history import History
from dolfinx_equilibrated.transient.response import LAST_DIGITS, Response
from dolfinx_equilibrated.transient.steady import Known

_MOST_KEPT = 2**21  # Products of reports and nodes. More are computed anew for each use.


class Fields:
    """Any combinations of a response's potentials and fluxes, one for each node. Collective.

    Attributes:
        x: The coefficients of the response's columns, by node.
        residual: The norm of R, by node.
        extension: That of an extension of what s misses of the Dirichlet values.
        reach: ‖U‖ + ‖slope / m‖ in m, for the exact solution U at the base shift.
    """

    def __init__(
        self, response: Response, z: np.ndarray, potential: np.ndarray, flux: np.ndarray
    ) -> None:
        """The first node must be the base shift."""
        self.response = response
        self.x = response.coefficients(z, potential, flux)
        self.residual = response.residual(z, self.x)
        self.extension = response.extension(z)
        first = self.potential[0]
        size = sum(
            response.mass_norm(np.tensordot(part, response.potentials, 1))
            for part in (first.real, first.imag)
        )
        error = (self.residual[0] + 2 * self.extension[0]) / np.sqrt(response.body.base)
        self.reach = size + error + response.slope_norm

    @property
    def potential(self) -> np.ndarray:
        """The coefficients of the potentials, by node."""
        return self.x[:, self.response.static]


@dataclass(frozen=True)
class Transfer:
    """The transfer function from a load to a quantity.

    Attributes:
        values: At the nodes.
        product: The part of their errors that the residuals' product gives.
        rest: The other part.
        at_base: With `growth`, |H(z)| ≤ at_base + growth (|z| + base) (1 + κ (1 + base / |z|)).
        is_total: Whether it is that H over z, for the quantity's integral over time.
    """

    values: np.ndarray
    product: np.ndarray
    rest: np.ndarray
    base: float
    at_base: float
    growth: float
    is_total: bool = False

    def integrated(self, z: np.ndarray) -> "Transfer":
        """The same for the quantity's integral since t = 0."""
        r = np.abs(z)
        return replace(
            self,
            values=self.values / z,
            product=self.product / r,
            rest=self.rest / r,
            is_total=True,
        )

    def majorant(self, least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
        """Bound |H| in the contour's strip, where |z| is between two numbers."""
        κ = amplification(WIDEST_ANGLE)
        spread = (greatest + self.base) * (1 + κ * (1 + self.base / least))
        return (self.at_base + self.growth * spread) / (least if self.is_total else 1.0)


def transfer(z: np.ndarray, primal: Fields, dual: Fields | None, known: Known) -> Transfer:
    """Enclose H at the nodes, and bound it elsewhere. Collective.

    The bound takes the exact solutions at the base shift for s and s̃.
    """
    base = primal.response.body.base
    values = known.value + (z - base) * known.slope
    rest = known.value_error + np.abs(z - base) * known.slope_error
    product = np.zeros(len(z))
    growth = 0.0
    if dual is not None:
        # The primal columns give l(s̃) - a(s, s̃), and the dual's first two l̃(s).
        for one, other, count in ((primal, dual, None), (dual, primal, 2)):
            x = one.x[:, :count]
            tested = one.response.tested(other.response.potentials)[:count]
            errors = one.response.tested_errors(other.response)[:count]
            errors += LAST_DIGITS * np.abs(tested)
            values += np.sum(x @ tested * other.potential, axis=1)
            rest += np.sum(np.abs(x) @ errors * np.abs(other.potential), axis=1)
            # What s misses of the Dirichlet values counts through the other's flux.
            flows, errors = other.response.dirichlet_flows(one.response.dirichlet.gap)
            values += other.x[:, other.response.fluxes] @ flows
            rest += np.abs(other.x[:, other.response.fluxes]) @ errors
        first, second = (fields.residual + fields.extension for fields in (primal, dual))
        product = (amplification(np.angle(z)) + 1) * first * second
        product -= primal.residual * dual.residual
        growth = primal.reach * dual.reach
    at_base = float(abs(values[0]) + product[0] + rest[0])
    return Transfer(values, product, rest, base, at_base, growth)


class Signal:
    """A history on a contour."""

    def __init__(self, history: History, contour: Contour) -> None:
        self.history = history
        self.contour = contour
        self.error = history.error(contour.nodes)
        self._kept: list[tuple[slice, np.ndarray, np.ndarray]] = []
        if len(history.reports) * len(contour.nodes) <= _MOST_KEPT:
            self._kept = list(self.blocks())

    def blocks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some reports at a time, with y and |y| for each of them and each node."""
        factors = self.history.factors(self.contour.nodes)
        return iter(self._kept) if self._kept else ((at, y, np.abs(y)) for at, y in factors)

    @cached_property
    def envelope(self) -> np.ndarray:
        """At each node, the most that an error in H counts at any report."""
        largest = [moduli.max(axis=0, initial=0.0) for _, _, moduli in self.blocks()]
        return np.abs(self.contour.weights) * np.max(largest, axis=0)

    def contour_errors(self, transfer: Transfer) -> tuple[float, float]:
        """Those of the rule and of its end, at any report."""

        def majorant(least: np.ndarray, greatest: np.ndarray, real_part: np.ndarray) -> np.ndarray:
            return transfer.majorant(least, greatest) * self.history.whole(least, real_part)

        return self.contour.rule_error(majorant), self.contour.tail_error(majorant)


class Bands(NamedTuple):
    """Values and half-widths by report and quantity, and some parts of those by quantity.

    Attributes:
        rule: The error of the contour's rule.
        tail: That of its end.
    """

    values: np.ndarray
    widths: np.ndarray
    rule: np.ndarray
    tail: np.ndarray


def bands(signal: Signal, transfers: list[Transfer]) -> Bands:
    """What one load and its history add to each quantity."""
    weights = signal.contour.weights
    centres = np.array([weights * each.values for each in transfers]).T
    radii = np.array([np.abs(weights) * (each.product + each.rest) for each in transfers]).T
    radii += len(weights) * np.finfo(float).eps * np.abs(centres)
    values, widths = np.empty((2, len(signal.history.reports), len(transfers)))
    for reports, y, moduli in signal.blocks():
        values[reports] = (y @ centres).real
        widths[reports] = moduli @ radii
    rule, tail = np.transpose([signal.contour_errors(each) for each in transfers])
    widths += signal.error @ (np.abs(centres) + radii) + rule + tail
    return Bands(values, widths, rule, tail)
