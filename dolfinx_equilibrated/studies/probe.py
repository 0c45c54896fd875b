"""A quantity's fields for one set of parameters, and what they say of nearby ones."""

from collections.abc import Mapping

import numpy as np

from dolfinx_equilibrated.certify.pair import add_dirichlet_gap
from dolfinx_equilibrated.certify.ranges import Group, Sensitivity
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.load import constant, plus_constant, with_transport_of
from dolfinx_equilibrated.problem.pieces import split
from dolfinx_equilibrated.problem.projection import project
from dolfinx_equilibrated.quantities import Flow, Quantity, Value
from dolfinx_equilibrated.quantities.bounding import add_singular_parts
from dolfinx_equilibrated.quantities.compound import Coupling, Extreme, Workbench
from dolfinx_equilibrated.quantities.extremes import ON_A_CUT, ExtremeValue, extreme_value
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.solvers.discrete import discretise


class Probe:
    """Any quantity but a formula, on a workbench. All is collective.

    Attributes:
        interval: Its interval there.
    """

    def __init__(self, bench: Workbench, quantity: Quantity) -> None:
        self._operator = bench.approximation.operator
        self._method = bench.approximation.discrete.method
        self._load = bench.approximation.load
        self._point: Value | None = None
        self._raised: np.ndarray | None = None
        primal = extreme = None
        if isinstance(quantity, Coupling):
            self._raised = bench.functional(Flow(quantity.raised), self._load).outside
            self._load = bench.unit_load(quantity.raised)
            primal = bench.pair_for(self._load)[0]
        elif isinstance(quantity, Extreme):
            region = quantity.cells, quantity.facets
            extreme = extreme_value(bench, bench.approximation, quantity.is_least, *region).interval
            assert isinstance(extreme, ExtremeValue)
            if extreme.reason == ON_A_CUT:
                self.interval: Interval = extreme
                return
            self._point = Value(extreme.at)
        self._functional = bench.functional(self._plain(quantity), self._load)
        bracket, self._pairs = bench.examine(self._functional, primal)
        if self._operator.boundary.conductors:
            bracket = bench.plain(self._plain(quantity), self._load, primal)
        self.interval = extreme or bracket.interval

    def _plain(self, quantity: Quantity) -> Quantity:
        return Flow(quantity.through) if isinstance(quantity, Coupling) else self._point or quantity

    def value_for(self, problem: Problem, quantity: Quantity) -> float:
        """The quantity for other data on the same mesh, to first order in their change."""
        if self.interval.reason == ON_A_CUT or self._functional.section is not None:
            return np.nan
        discrete, load = discretise(problem, self._method)
        operator = discrete.operator
        if isinstance(quantity, Coupling):
            if operator.boundary.conductors:
                return np.nan
            load = Flow(quantity.raised).functional(operator, load).dual or load
        functional = self._plain(quantity).functional(operator, load)
        tally = functional.known
        if self._pairs and functional.dual:
            primal, dual = self._pairs
            s = plus_constant(operator, primal.s, primal.load.offset - load.offset)
            tally.add_load(functional.dual, s)
            tally.add_load(with_transport_of(operator, load, s), dual.s)
            add_singular_parts(tally, load, functional.dual)
            tally.add_energy_product(-s, dual.s)
            add_dirichlet_gap(tally, load, s, dual.flux)
        return tally.value()

    def sensitivity(self, groups: list[Group]) -> Sensitivity | str | None:
        """What bounds it for other coefficients, or why nothing does. None if it stays as it is."""
        operator = self._operator
        if not self.interval.guaranteed:
            return self.interval.reason
        if operator.radiation or self._load.singular:
            return "the problem has radiation or point sources"
        if operator.convection or operator.contact or operator.boundary.conductors:
            return "the problem has a velocity, a contact or floating conductors"
        if self._functional.uses_coefficients:
            return "the point is on a surface or an interface, or has a source or a sink around it"
        if self._pairs is None or not groups:
            return None
        neumann = operator.neumann
        one = neumann.restrict(constant(operator, 1.0))
        outside = np.zeros_like(one) if self._raised is None else one * self._raised
        if self._load.data is not None:
            offset = self._load.offset
            pieces = split(neumann, self._load.data["u_R"], formula=lambda u_R: u_R - offset)
            given = project(neumann, pieces, operator.degree + 1)
            if total(operator.comm, given.has_more_than(len(given.coefficients))):
                return "an outside value is no polynomial"
            outside = given.coefficients
        chosen = self._functional.outside
        behind = self._functional.behind
        ambients: list[Mapping[Exchange, Polynomial]] = [
            {operator.reaction: constant(operator, -self._load.offset), operator.robin: outside},
            {
                operator.reaction: constant(operator, 0.0 if behind is None else 1.0 * behind),
                operator.robin: one * (chosen is not None and chosen),
            },
        ]
        return Sensitivity(self._pairs, groups, ambients, self._functional.excess)
