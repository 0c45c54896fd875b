"""Quantities that are made of others: couplings, extreme values and formulas."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_equilibrated.certify.pair import Pair
from dolfinx_equilibrated.core.aliases import Tags
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.quantities.bounding import Bracket, Encloser
from dolfinx_equilibrated.quantities.extremes import extreme_value
from dolfinx_equilibrated.quantities.functionals import Functional
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.quantities.kinds import Flow, Quantity

_NEAR_ROUND_OFF = 2.0
_SMALL = 1e-8  # A share of each operand's scale, on which a formula is as good as linear.
_NO_BOUND = 1e300


class Compound(Quantity):
    """A quantity that is not one linear functional of the solution."""

    def functional(self, operator: Operator, load: Load) -> Functional:
        """There is none."""
        raise TypeError(f"{type(self).__name__} has no dual problem of its own.")


@dataclass(frozen=True)
class Coupling(Compound):
    """The outward flow through some facets when the value of others is 1, and all else is 0."""

    through: tuple[int, ...]
    raised: tuple[int, ...]


@dataclass(frozen=True)
class Extreme(Compound):
    """The least or greatest value on some cells or facets, or with neither on the whole domain."""

    is_least: bool
    cells: Tags | None = None
    facets: Tags | None = None


@dataclass(frozen=True)
class Derived(Compound):
    """A function of other quantities, which come before it.

    Attributes:
        operands: Their names.
        function: From their intervals by name to its own. It raises a ValueError where it is
            not defined on all of them.
    """

    operands: tuple[str, ...]
    function: Callable[[Mapping[str, Interval]], Interval]


def enclose(approximation: Approximation, quantities: Mapping[str, Quantity]) -> dict[str, Bracket]:
    """Bound quantities of any kind. Collective."""
    return Workbench(approximation).brackets(quantities)


class Workbench(Encloser):
    """Bounds quantities on one mesh, and solves once for each boundary. All is collective.

    The dual solution of a boundary's flow is also the solution for the value 1 on that boundary,
    so n boundaries give their flows and all n² couplings.
    """

    def __init__(self, approximation: Approximation) -> None:
        super().__init__(approximation)
        self.approximation = approximation
        self._unit_loads: dict[tuple[int, ...], Load | None] = {}
        self._pairs: dict[int, tuple[Pair, str | None]] = {}
        self._couplings: dict[frozenset[tuple[int, ...]], Bracket] = {}

    def brackets(self, quantities: Mapping[str, Quantity]) -> dict[str, Bracket]:
        """Bound each quantity."""
        for quantity in quantities.values():
            if isinstance(quantity, Coupling):
                self._unit_load(quantity.raised)
        found: dict[str, Bracket] = {}
        for name, quantity in quantities.items():
            if isinstance(quantity, Derived):
                operands = {operand: found[operand] for operand in quantity.operands}
                found[name] = _derived(self.approximation.operator, quantity, operands)
            elif isinstance(quantity, Coupling):
                found[name] = self._coupling(quantity)
            elif isinstance(quantity, Extreme):
                region = quantity.cells, quantity.facets
                found[name] = extreme_value(self, self.approximation, quantity.is_least, *region)
            else:
                found[name] = self.enclose(self.functional(quantity, self.approximation.load))
        return found

    def functional(self, quantity: Quantity, load: Load) -> Functional:
        """A plain quantity for a load, with the dual load that is known already if there is one."""
        functional = quantity.functional(self.approximation.operator, load)
        if isinstance(quantity, Flow) and quantity.tags in self._unit_loads:
            return replace(functional, dual=self._unit_loads[quantity.tags])
        return functional

    def pair_for(self, load: Load) -> tuple[Pair, str | None]:
        """Keep the fields of the boundaries that have couplings, and no others."""
        if not any(load is known for known in self._unit_loads.values()):
            return super().pair_for(load)
        if id(load) not in self._pairs:
            self._pairs[id(load)] = super().pair_for(load)
        return self._pairs[id(load)]

    def _unit_load(self, tags: tuple[int, ...]) -> Load:
        if tags not in self._unit_loads:
            self._unit_loads[tags] = self.functional(Flow(tags), self.approximation.load).dual
        if (load := self._unit_loads[tags]) is None:
            raise ValueError(
                "A boundary of a coupling exchanges nothing. Give it a Dirichlet condition, or a "
                "Robin condition whose coefficient is positive."
            )
        return load

    def _entry(self, through: tuple[int, ...], raised: tuple[int, ...]) -> Bracket:
        if (key := frozenset([through, raised])) not in self._couplings:  # The matrix is symmetric.
            load = self._unit_load(raised)
            pair, place = self.pair_for(load)
            if place:
                raise ValueError(
                    f"A boundary of a coupling touches another fixed value at {place}, so the flow "
                    "between them is infinite. Leave an insulated gap, or give one a resistance."
                )
            self._couplings[key] = self.enclose(self.functional(Flow(through), load), pair)
        return self._couplings[key]

    def _coupling(self, coupling: Coupling) -> Bracket:
        """An entry that cannot be told from zero is measured against its diagonal entries."""
        entry = self._entry(coupling.through, coupling.raised)
        interval = entry.interval
        if not interval.lower <= 0 <= interval.upper:
            return entry
        if interval.upper - interval.lower <= 2 * _NEAR_ROUND_OFF * entry.round_off:
            return entry._replace(reference=np.inf)
        diagonal = [self._entry(tags, tags) for tags in (coupling.through, coupling.raised)]
        return entry._replace(reference=max(min(-each.interval.upper for each in diagonal), 0.0))


def _derived(operator: Operator, formula: Derived, operands: Mapping[str, Bracket]) -> Bracket:
    nothing = operator.geometry.cell_function(np.zeros(operator.geometry.num_cells), "half_width")

    def half_width(reach: Callable[[Bracket], float]) -> float:
        """The formula's, if each operand were known to within its reach."""
        result = formula.function({n: _narrowed(b.interval, reach(b)) for n, b in operands.items()})
        return (result.upper - result.lower) / 2

    try:
        interval = formula.function({name: each.interval for name, each in operands.items()})
    except ValueError as error:
        # On a finer mesh it may be defined, so this ends a run only when all else is done.
        unknown = Interval(0.0, -_NO_BOUND, _NO_BOUND, False, str(error), nothing, finite=False)
        return Bracket(unknown, 0.0, 0.0)
    if not operands:
        interval = replace(interval, indicators=nothing)
    scale = half_width(lambda each: _SMALL * each.scale) / _SMALL
    return Bracket(interval, scale, half_width(lambda each: each.round_off))


def _narrowed(interval: Interval, reach: float) -> Interval:
    lower = max(interval.value - reach, interval.lower)
    return replace(interval, lower=lower, upper=min(interval.value + reach, interval.upper))
