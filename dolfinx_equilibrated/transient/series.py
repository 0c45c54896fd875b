"""The quantities of a model on one mesh, from as many shifts as are worth their cost."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.adaptivity.quantity_target import Tolerance
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.methods.polynomials import owned_values
from dolfinx_equilibrated.quantities import Flow
from dolfinx_equilibrated.transient import band
from dolfinx_equilibrated.transient.contour import Contour
from dolfinx_equilibrated.transient.history import History
from dolfinx_equilibrated.transient.model import Model
from dolfinx_equilibrated.transient.reduction import Reduction
from dolfinx_equilibrated.transient.response import Norms
from dolfinx_equilibrated.transient.steady import Body

_CONTOUR_SHARE = 0.01  # Of a half-width, or of its tolerance, for each of the contour's errors.
_MOST_DIGITS, _MOST_DECADES = 40.0, 14.0
_ABOVE_FLOOR = 1.5  # A residual within this factor of the snapshots' errors needs no further shift.
_WORTH_A_SHIFT = 0.04  # The share of the half-width that it must stand to remove.
_WINDOW = 4.0  # One shift serves the nodes within this factor of it.
_LEAST_GAIN = 0.95  # A round that leaves more of the half-width is the last.
_MOST_SHIFTS = 40  # For each load or quantity.


@dataclass
class Plan:
    """What one mesh passes on to the next.

    Attributes:
        signals: The loads' histories on the contour.
        shifts: By a load's number or a quantity's name.
    """

    contour: Contour
    signals: list[band.Signal]
    shifts: dict[Hashable, list[float]] = field(default_factory=dict)

    @classmethod
    def first(cls, model: Model) -> "Plan":
        """With the cheapest contour."""
        histories = [History.step(model.times), *(history for _, history in model.changes)]
        contour = Contour(float(model.times[-1]), min(each.shortest for each in histories))
        return cls(contour, [band.Signal(history, contour) for history in histories])

    def tighten(self, rule: float, tail: float) -> bool:
        """Shrink the contour's errors by these factors, if they exceed one and that can be done."""
        old = self.contour
        digits, decades = (np.ceil(np.log10(max(excess, 1.0))) for excess in (rule, tail))
        self.contour = replace(
            old,
            digits=min(old.digits + digits, _MOST_DIGITS),
            decades=min(old.decades + decades, _MOST_DECADES),
        )
        if self.contour == old:
            self.contour = old
            return False
        self.signals = [band.Signal(each.history, self.contour) for each in self.signals]
        return True


class Series:
    """Making one, and every method, is collective.

    Attributes:
        values: By report and quantity.
        widths: The half-widths, likewise.
        reasons: For each quantity, why they are only estimates, or None.
    """

    def __init__(self, model: Model, plan: Plan, tolerances: Mapping[str, Tolerance]) -> None:
        self.model = model
        self._plan = plan
        self._names = list(model.quantities)
        self._tolerances = [tolerances.get(name) for name in self._names]
        self.body = body = Body(model.start, model.method, 1 / float(model.times[-1]))
        self._is_total = [isinstance(q, Flow) and q.total for q in model.quantities.values()]
        rates = {
            name: replace(q, total=False) if isinstance(q, Flow) else q
            for name, q in model.quantities.items()
        }
        loads = [body.forcing(model.initial and model.start, model.initial)]
        loads += [body.forcing(problem) for problem, _ in model.changes]
        self._duals = {name: body.dual(quantity, loads) for name, quantity in rates.items()}
        self._steady = None if model.initial else body.steady_state(model.start, rates)
        self._loads = [index for index, load in enumerate(loads) if not body.is_zero(load)]
        forcings = {index: loads[index] for index in self._loads} | {
            name: dual.forcing for name, dual in self._duals.items() if dual.forcing and self._loads
        }
        norms = Norms(body)
        at_base = body.solver(body.base)
        self._spaces: dict[Hashable, Reduction] = {
            key: Reduction(body, norms, forcing, at_base) for key, forcing in forcings.items()
        }
        self.reasons = [self._reason(name) for name in self._names]
        self._enrich(plan.shifts)
        self._add_shifts()
        plan.shifts = {key: space.shifts for key, space in self._spaces.items()}

    def _reason(self, name: str) -> str | None:
        reasons = [self.model.reason, self._duals[name].reason]
        reasons += [self._spaces[index].reason for index in self._loads]
        if name in self._spaces and self._spaces[name].reason:
            reasons.append("the facets touch other Dirichlet facets")
        if self._steady:
            reasons.append(self._steady[1][name].reason)
        if self.body.evidence.basis == "estimated":
            reasons.append(self.body.evidence.cause)
        return next(filter(None, reasons), None)

    def _enrich(self, shifts: Mapping[Hashable, list[float]]) -> None:
        """Each shift is set up once, for all that want it."""
        for shift in sorted({shift for wanted in shifts.values() for shift in wanted}):
            solver = self.body.solver(shift)
            for key, space in self._spaces.items():
                for _ in range(shifts.get(key, []).count(shift)):
                    space.enrich(shift, solver)

    def _add_shifts(self) -> None:
        self._evaluate()
        failures = 0
        while failures < 2 and (shifts := self.body.comm.bcast(self._next_shifts())):
            before = self.widths.max(axis=0)
            self._enrich(shifts)
            self._evaluate()
            has_gained = np.any(self.widths.max(axis=0) < _LEAST_GAIN * before)
            failures = 0 if has_gained else failures + 1

    def _evaluate(self) -> None:
        """Set the values and widths, on a contour whose own errors hardly count."""
        plan, comm = self._plan, self.body.comm
        while True:
            self._transfers = {
                (index, name): self._transfer(index, name)
                for index, name in product(self._loads, self._names)
            }
            parts = [
                band.bands(plan.signals[index], [self._transfers[index, n] for n in self._names])
                for index in self._loads
            ]
            sums = [sum(part) for part in zip(self._from_steady_state(), *parts, strict=True)]
            self.values, self.widths, rule, tail = comm.bcast(sums)
            goal = np.maximum(self.expected(), np.min(self.widths - rule - tail, axis=0))
            goal = _CONTOUR_SHARE * np.where(goal > 0, goal, np.inf)
            if not plan.tighten(np.max(rule / goal), np.max(tail / goal)):
                return

    def _from_steady_state(self) -> band.Bands:
        times, nothing = self.model.times, np.zeros(len(self._names))
        values = widths = nothing
        if self._steady:
            intervals = self._steady[1].values()
            values = np.array([each.value for each in intervals])
            widths = np.array([(each.upper - each.lower) / 2 for each in intervals])
            widths += 2 * np.spacing(np.abs(values))
        factors = np.where(self._is_total, times[:, None], 1.0)
        return band.Bands(factors * values, factors * widths, nothing, nothing)

    def _transfer(self, index: int, name: str) -> band.Transfer:
        z = self._plan.contour.nodes
        column = self._names.index(name)
        dual = self._spaces[name].fields(z) if name in self._spaces else None
        found = band.transfer(
            z, self._spaces[index].fields(z), dual, self._duals[name].known[index]
        )
        if self.reasons[column]:
            # As for steady estimates, only the errors in the same cell are multiplied.
            overlap = np.ones(len(z))
            for nodes, first, second in self._shares(index, name):
                overlap[nodes] = total(self.body.comm, np.sqrt(first * second).sum())
            found = replace(found, product=found.product * overlap)
        return found.integrated(z) if self._is_total[column] else found

    def _shares(self, index: int, name: str) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Groups of nodes, with the cells' shares of the load's and the dual's squared errors."""
        spaces = self._spaces[index], self._spaces.get(name, self._spaces[index])
        nearest = np.transpose(
            [space.nearest(np.abs(self._plan.contour.nodes)) for space in spaces]
        )
        for shifts in np.unique(nearest, axis=0):
            squares = [space.errors[shift] for space, shift in zip(spaces, shifts, strict=True)]
            first, second = (x / (float(total(self.body.comm, x.sum())) or 1.0) for x in squares)
            yield np.all(nearest == shifts, axis=1), first, second

    def expected(self) -> np.ndarray:
        """For each quantity, the half-width that its tolerance will allow on a fine mesh, or 0."""
        return self._allowed(np.abs(self.values))

    def allowed(self) -> np.ndarray:
        """The half-width that surely meets it."""
        return self._allowed(np.abs(self.values) - self.widths)

    def _allowed(self, magnitudes: np.ndarray) -> np.ndarray:
        relative, absolute = np.transpose([each or (0.0, 0.0) for each in self._tolerances])
        return np.maximum(relative * magnitudes.max(axis=0), absolute)

    def _next_shifts(self) -> dict[Hashable, list[float]]:
        """Shifts near the nodes at which small spaces, and not the mesh, widen the intervals."""
        z = self._plan.contour.nodes
        modulus = np.abs(z)
        reducible = {
            key: np.maximum(1 - _ABOVE_FLOOR * space.floor(modulus) / residual, 0.0)
            for key, space in self._spaces.items()
            for residual in [space.fields(z).residual + np.finfo(float).tiny ** 0.25]
        }
        gains: dict[Hashable, np.ndarray] = defaultdict(lambda: np.zeros(len(z)))
        has_tolerance = any(self._tolerances)
        is_met = self.widths.max(axis=0) <= self.allowed()
        for column, name in enumerate(self._names):
            is_watched = has_tolerance and not self._tolerances[column]
            if is_met[column] or is_watched or name not in self._spaces:
                continue
            whole = sum(self._by_node(index, name).sum() for index in self._loads) or 1.0
            for index in self._loads:
                shares = self._plan.signals[index].envelope * self._transfers[index, name].product
                for key in (index, name):
                    gains[key] = np.maximum(gains[key], shares / whole * reducible[key])
        shifts = {
            key: _peaks(modulus, gain, self.body.base)
            for key, gain in gains.items()
            if len(self._spaces[key].shifts) < _MOST_SHIFTS
        }
        return {key: wanted for key, wanted in shifts.items() if wanted}

    def _by_node(self, index: int, name: str) -> np.ndarray:
        transfer = self._transfers[index, name]
        return self._plan.signals[index].envelope * (transfer.product + transfer.rest)

    def indicators(self, name: str) -> np.ndarray:
        """Each cell's part of a quantity's greatest half-width, about."""
        column = self._names.index(name)
        shares = np.zeros(len(self.body.cells))
        for index in self._loads:
            by_node = self._by_node(index, name)
            for nodes, first, second in self._shares(index, name):
                cells = np.sqrt(first * second) if self.reasons[column] else first + second
                size = float(total(self.body.comm, cells.sum())) or 1.0
                shares += by_node[nodes].sum() / size * cells
        if self._steady:
            factor = self.model.times[-1] if self._is_total[column] else 1.0
            shares += factor * owned_values(self._steady[1][name].indicators) ** 2
        size = float(total(self.body.comm, shares.sum())) or 1.0
        return shares * (self.widths[:, column].max() / size)

    @cached_property
    def _amplitudes(self) -> dict[int, np.ndarray]:
        """For each load, the coefficients of its potentials at each report."""
        amplitudes = {}
        for index in self._loads:
            signal = self._plan.signals[index]
            potential = self._spaces[index].fields(signal.contour.nodes).potential
            weighted = signal.contour.weights[:, None] * potential
            amplitudes[index] = np.vstack([(y @ weighted).real for _, y, _ in signal.blocks()])
        return amplitudes

    def solution(self, report: int) -> fem.Function:
        """The temperature, or whatever u is, at one of the reports."""
        u = self.body.continuous(np.zeros((1, len(self.body.cells))))
        if self._steady:
            u[: len(self._steady[0])] = self._steady[0]
        for index, amplitudes in self._amplitudes.items():
            u += np.tensordot(amplitudes[report], self._spaces[index].response.potentials, 1)
        return self.body.function(u)


def _peaks(modulus: np.ndarray, gains: np.ndarray, base: float) -> list[float]:
    """The middles of the windows that hold the most gain, as powers of two times the base."""
    logarithms = np.log2(modulus / base)
    grid = np.arange(1, np.ceil(logarithms[-1]))
    distances = np.abs(grid[:, None] - logarithms) / np.log2(_WINDOW)
    kernel = np.maximum(1 - (distances / 1.5) ** 2, 0.0)
    peaks = []
    while (scores := kernel @ gains).max() > _WORTH_A_SHIFT:
        best = scores.argmax()
        peaks.append(base * 2 ** grid[best])
        gains = gains * (distances[best] > 2)
    return peaks
