"""Quantities that are made of others: couplings, extreme values and formulas."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from graphlib import TopologicalSorter

import numpy as np

from dolfinx_equilibrated.certify.pair import Pair
from dolfinx_equilibrated.core.aliases import Tags
from dolfinx_equilibrated.data.expression import Expression
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.quantities.bounding import (
    NEAR_ROUND_OFF,
    Bracket,
    Encloser,
    check_quantity,
)
from dolfinx_equilibrated.quantities.derived import derived
from dolfinx_equilibrated.quantities.extremes import extreme_value
from dolfinx_equilibrated.quantities.functionals import Functional
from dolfinx_equilibrated.quantities.kinds import Flow, Quantity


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
    """A formula of other quantities: an expression whose variables are their names."""

    expression: Expression

    @property
    def operands(self) -> list[str]:
        """Those names."""
        return sorted(leaf.value for leaf in self.expression.leaves)


def in_order(quantities: Mapping[str, Quantity]) -> list[str]:
    """The names, each after those that it needs. Raises `graphlib.CycleError` if there is none."""
    needs = {name: q.operands if isinstance(q, Derived) else [] for name, q in quantities.items()}
    return list(TopologicalSorter(needs).static_order())


class Workbench(Encloser):
    """Bounds quantities on one mesh, and solves once for each boundary. All is collective.

    The dual solution of a boundary's flow is also the solution for the value 1 on that boundary,
    so n boundaries give their flows and all n² couplings.
    """

    def __init__(self, approximation: Approximation, is_sharp: bool = True) -> None:
        super().__init__(approximation, is_sharp)
        self.approximation = approximation
        self._unit_loads: dict[tuple[int, ...], Load | None] = {}
        self._pairs: dict[int, tuple[Pair, str | None]] = {}
        self._couplings: dict[frozenset[tuple[int, ...]], Bracket] = {}

    def brackets(self, quantities: Mapping[str, Quantity]) -> dict[str, Bracket]:
        """Bound each quantity."""
        for name, quantity in quantities.items():
            check_quantity(name, quantity)
            if isinstance(quantity, Coupling):
                self.unit_load(quantity.raised)
        found: dict[str, Bracket] = {}
        geometry = self.approximation.operator.geometry
        for name in in_order(quantities):
            if isinstance(quantity := quantities[name], Derived):
                operands = {operand: found[operand] for operand in quantity.operands}
                zero = geometry.cell_function(np.zeros(geometry.num_cells), "half_width")
                found[name] = derived(quantity.expression, operands, zero)
            elif isinstance(quantity, Coupling):
                found[name] = self._coupling(quantity)
            elif isinstance(quantity, Extreme):
                if self.approximation.load.singular and quantity.facets is None:
                    raise ValueError(
                        "u is infinite at a point source. Ask for a least or greatest value on a "
                        "boundary, or for the value at the well's radius."
                    )
                region = quantity.cells, quantity.facets
                found[name] = extreme_value(self, self.approximation, quantity.is_least, *region)
            else:
                found[name] = self.plain(quantity)
        return {name: found[name] for name in quantities}

    def functional(self, quantity: Quantity, load: Load) -> Functional:
        """A plain quantity for a load, with the dual load that is known already if there is one."""
        functional = super().functional(quantity, load)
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

    def unit_load(self, tags: tuple[int, ...]) -> Load:
        """The load for the value 1 on some boundaries, and 0 for all else."""
        if not self.approximation.operator.is_linear:
            raise ValueError("A nonlinear problem has no coupling coefficients. Ask for flows.")
        if self.approximation.operator.convection:
            raise ValueError("Couplings are not supported with a velocity. Ask for flows.")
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
            load = self.unit_load(raised)
            pair, place = self.pair_for(load)
            if place:
                raise ValueError(
                    f"A boundary of a coupling touches another fixed value at {place}, so the flow "
                    "between them is infinite. Leave an insulated gap, or give one a resistance."
                )
            self._couplings[key] = self.plain(Flow(through), load, pair)
        return self._couplings[key]

    def _coupling(self, coupling: Coupling) -> Bracket:
        """An entry that cannot be told from zero is measured against its diagonal entries."""
        entry = self._entry(coupling.through, coupling.raised)
        interval = entry.interval
        if not interval.lower <= 0 <= interval.upper:
            return entry
        if interval.upper - interval.lower <= 2 * NEAR_ROUND_OFF * entry.round_off:
            return entry._replace(reference=np.inf)
        diagonal = [self._entry(tags, tags) for tags in (coupling.through, coupling.raised)]
        return entry._replace(reference=max(min(-each.interval.upper for each in diagonal), 0.0))
