"""One interval for all values of some parameters in their ranges.

The problem is solved at the corner of their box that the derivatives point to, and the checker
bounds the whole box from there. Where that is loose, the box is split.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.certify.ranges import Group, Sensitivity
from dolfinx_equilibrated.data.discs import MARGIN, on_intervals
from dolfinx_equilibrated.data.expression import ZERO, Expression, evaluate, parameter
from dolfinx_equilibrated.estimation.approximation import Approximation, approximation_in
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.problem import Problem, companion_of, sampler_of
from dolfinx_equilibrated.problem.datum import Datum
from dolfinx_equilibrated.problem.term import Term
from dolfinx_equilibrated.quantities import Integral, Quantity, bounding
from dolfinx_equilibrated.quantities.compound import Workbench
from dolfinx_equilibrated.quantities.derived import Box
from dolfinx_equilibrated.quantities.interval import Interval, weakest
from dolfinx_equilibrated.quantities.intervals import intervals_of
from dolfinx_equilibrated.solvers.discrete import discretise
from dolfinx_equilibrated.studies.family import (
    Case,
    Point,
    check_constants,
    checked_numbers,
    setting,
)
from dolfinx_equilibrated.studies.probe import Probe
from dolfinx_equilibrated.studies.sensitivities import sensitivities

_LOOSE = 0.03  # Of the attained width. An end that is further out is worth another solve.
_MOST_SPLITS = 6  # For each end.


class Range(NamedTuple):
    """An interval over a box of parameters, and the least and greatest value that were met."""

    interval: Interval
    attained: tuple[float, float] | None


def quantity_bounds(
    problem: Problem,
    uh: fem.Function,
    quantity: Quantity,
    method: Method | None = None,
    *,
    ranges: Mapping[fem.Constant, tuple[float, float]] | None = None,
) -> Interval:
    """Bound a flow, a mean, an integral or a point value of the exact solution from both sides.

    This solves one more problem with the same matrix. The width falls about as the square of the
    energy error.

    Args:
        problem: The problem.
        uh: Any scalar piecewise polynomial on its mesh. If it does not solve a discrete problem,
            one of its degree is solved in its place.
        quantity: A `Flow`, `Mean`, `Integral` or `Value` from `quantities`.
        method: The method that gave `uh`, as for `error_bounds`.
        ranges: The lowest and highest value of some Constants. The interval then holds for all
            values between. It is guaranteed if they only set A, c or α of whole materials.

    Raises:
        ValueError: If a tag is unknown, or a point lies outside the mesh.

    >>> from mpi4py import MPI
    >>> from dolfinx.mesh import create_unit_square
    >>> import dolfinx_equilibrated as deq
    >>> mesh = create_unit_square(MPI.COMM_WORLD, 8, 8)
    >>> k = fem.Constant(mesh, 1.0)
    >>> problem = deq.Problem(mesh, A=k, f=1.0)
    >>> uh, mean = deq.solve(problem, deq.Lagrange(2)), deq.quantities.Mean()
    >>> exact = quantity_bounds(problem, uh, mean)
    >>> print(f"{exact.lower:.5f} {exact.upper:.5f} {exact.basis}")
    0.03514 0.03514 proved
    >>> uncertain = quantity_bounds(problem, uh, mean, ranges={k: (0.9, 1.1)})
    >>> print(f"{uncertain.lower:.4f} {uncertain.upper:.4f} {uncertain.basis}")
    0.0319 0.0391 proved
    """
    if ranges is None:
        return intervals_of(problem, uh, {"": quantity}, method)[""]
    bounding.check_quantity("", quantity)
    if companion_of(problem):
        raise ValueError("ranges need triangles or tetrahedra with as many coordinates as axes.")
    case = Case(problem, {"": quantity})
    check_constants(case, ranges, "ranges")
    constants = {str(number): constant for number, constant in enumerate(ranges)}
    point = {name: float(constant.value) for name, constant in constants.items()}
    box = {}
    for name, constant in constants.items():
        ends = checked_numbers(ranges[constant], "ranges")
        if len(ends) != 2 or not ends[0] <= point[name] <= ends[1]:
            raise ValueError(
                f"A range must be (lowest, highest) and hold {point[name]:g}, not {ends}."
            )
        box[name] = ends[0], ends[1]
    approximation = approximation_in(problem, uh, method)
    with setting(case, constants) as at:
        slopes = sensitivities(at, point, Workbench(approximation))[""]
        search = RangeSearch(case, constants, approximation.discrete.method)
        return search.range_of("", box, slopes).interval


class _Corner(NamedTuple):
    """A solve, with what bounds other values from it: for each group its formula and value."""

    point: Point
    interval: Interval
    sensitivity: Sensitivity | str | None
    formulas: list[tuple[Expression, float]]


class RangeSearch:
    """Finds ranges for a case whose parameters are Constants. All is collective."""

    def __init__(self, case: Case, constants: Mapping[str, fem.Constant], method: Method) -> None:
        self._case = case
        self._constants = constants
        self._leaves = {parameter(constant): name for name, constant in constants.items()}
        self._method = method
        self._symbols = self._all_symbols()

    def _all_symbols(self) -> dict[tuple[str, int | None], list[Expression] | None]:
        sampler = sampler_of(self._case.problem)
        sampler.current(self._method.degree)
        found = {
            (s, tag): d.symbols for s, table in sampler.data.items() for tag, d in table.items()
        }
        for name, quantity in self._case.quantities.items():
            if isinstance(quantity, Integral):
                weights = quantity.weight
                for tag, weight in (
                    weights if isinstance(weights, Mapping) else {None: weights}
                ).items():
                    found[f"weight of {name}", tag] = Datum(weight, sampler.geometry, name).symbols
        return found

    def _groups(self, approximation: Approximation, name: str) -> dict[Expression, Group] | str:
        """The cells and facets on which each formula of the parameters is a factor."""
        operator = approximation.operator
        terms: dict[str, Term] = {"A": operator.A, "c": operator.reaction, "α": operator.robin}
        symbols = self._all_symbols()
        groups: dict[Expression, dict[Term, np.ndarray]] = {}
        for (symbol, tag), entries in symbols.items():
            if symbol.startswith("weight") and symbol != f"weight of {name}":
                continue
            if entries is None or entries != self._symbols[symbol, tag]:
                return f"{symbol} is a callable, whose use of the parameters cannot be seen"
            if not any(self._leaves.keys() & entry.leaves for entry in entries):
                continue
            factor = self._factor(entries) if symbol in terms else None
            if factor is None:
                return f"{symbol} depends on a parameter, other than A, c or α by a plain factor"
            support = operator.neumann if symbol == "α" else operator.cells
            mask = np.ones(len(support), dtype=bool)
            if support.parts is not None:
                named = [key for other, key in symbols if other == symbol and key is not None]
                mask = ~np.isin(support.parts, named) if tag is None else support.parts == tag
            members = groups.setdefault(factor, {})
            members[terms[symbol]] = mask | members.get(terms[symbol], False)
        return {factor: Group(members) for factor, members in groups.items()}

    def _factor(self, entries: list[Expression]) -> Expression | None:
        """The formula of Constants alone that multiplies all entries, whose rest is certain."""

        def factor(node: Expression) -> Expression | None:
            if all(leaf.operation == "parameter" for leaf in node.leaves) and len(entries) == 1:
                return node
            uncertain = [part for part in node.operands if self._leaves.keys() & part.leaves]
            is_linear = node.operation == "multiply" or (
                node.operation == "divide" and uncertain == [node.operands[0]]
            )
            if is_linear and len(uncertain) == 1:
                return factor(uncertain[0])
            return node if all(leaf.operation == "parameter" for leaf in node.leaves) else None

        factors = {factor(entry) for entry in entries if entry is not ZERO}
        return factors.pop() if len(factors) == 1 else None

    def _solve(self, name: str, point: Point) -> _Corner:
        with setting(self._case, self._constants) as at:
            discrete, load = discretise(at(point).problem, self._method)
            approximation = Approximation(discrete, load, discrete.solve_shifted(load))
            probe = Probe(Workbench(approximation), self._case.quantities[name])
            groups = self._groups(approximation, name)
            if isinstance(groups, str):
                return _Corner(point, probe.interval, groups, [])
            formulas = [(factor, float(evaluate([factor], float)[0])) for factor in groups]
            return _Corner(point, probe.interval, probe.sensitivity([*groups.values()]), formulas)

    def _end(self, corner: _Corner, box: Box, sign: float) -> tuple[float, list[str]] | str:
        """A bound on sign times the quantity in a box, and the parameters that loosen it most."""
        own = max(sign * corner.interval.lower, sign * corner.interval.upper)
        if not isinstance(corner.sensitivity, Sensitivity):
            return corner.sensitivity or (own, [])
        ranges = {leaf: np.array(box[name])[:, None] for leaf, name in self._leaves.items()}
        factors = []
        for formula, value in corner.formulas:
            discs = on_intervals(
                formula, {leaf: (low, high) for leaf, (low, high) in ranges.items()}
            )
            if not 0 < discs.lower[0] <= discs.upper[0] < np.inf:
                return "a coefficient may be zero or unbounded in the ranges"
            factors.append(
                [discs.lower[0] / value * (1 - MARGIN), discs.upper[0] / value * (1 + MARGIN)]
            )
        reach, parts = corner.sensitivity.reach(np.transpose(factors), sign)
        worst = corner.formulas[parts.argmax()][0]
        names = sorted(self._leaves[leaf] for leaf in worst.leaves if leaf in self._leaves)
        return float(np.nextafter(own + reach, np.inf)), names

    def range_of(self, name: str, box: Box, slopes: Mapping[str, float | None]) -> Range:
        """That of one quantity, given estimates of its derivatives."""
        # With no slope, or none that is known, the two ends still try opposite values.
        rises = {key: (slope or 0.0) >= 0 for key, slope in slopes.items()}

        def corner_of(box: Box, sign: float) -> Point:
            return {key: ends[rises[key] == (sign > 0)] for key, ends in box.items()}

        firsts = {sign: self._solve(name, corner_of(box, sign)) for sign in (-1.0, 1.0)}
        met = [corner.interval for corner in firsts.values()]
        ends = []
        for sign, first in firsts.items():
            boxes = [(box, first)]
            for splits in range(_MOST_SPLITS + 1):
                bounds = [self._end(corner, part, sign) for part, corner in boxes]
                if reason := next((bound for bound in bounds if isinstance(bound, str)), None):
                    return _estimated(met, reason)
                (end, names), index = max(
                    (b, i) for i, b in enumerate(bounds) if not isinstance(b, str)
                )
                values = [sign * interval.value for interval in met]
                noise = 4 * max(interval.upper - interval.lower for interval in met)
                is_close = end - max(values) <= _LOOSE * np.ptp(values) + noise
                if is_close or not names or splits == _MOST_SPLITS:
                    break
                part, corner = boxes.pop(index)
                for half in _halves(part, names):
                    point = corner_of(half, sign)
                    boxes.append(
                        (half, corner if point == corner.point else self._solve(name, point))
                    )
                    met.append(boxes[-1][1].interval)
            ends.append(sign * end)
        basis = weakest(interval.basis for interval in met)
        whole = replace(met[0], value=sum(ends) / 2, lower=ends[0], upper=ends[1], basis=basis)
        return Range(whole, _attained(met))


def _halves(box: Box, names: list[str]) -> list[Box]:
    """Split at the middle of whichever of these parameters is least certain."""
    name = max(names, key=lambda key: np.ptp(box[key]) / (np.abs(box[key]).max() or 1.0))
    low, high = box[name]
    return [{**box, name: ends} for ends in ((low, (low + high) / 2), ((low + high) / 2, high))]


def _attained(met: list[Interval]) -> tuple[float, float]:
    return min(each.value for each in met), max(each.value for each in met)


def _estimated(met: list[Interval], reason: str) -> Range:
    lower = min(each.lower for each in met)
    upper = max(each.upper for each in met)
    interval = Interval(
        (lower + upper) / 2, lower, upper, False, reason, met[0].indicators, caveat=reason
    )
    return Range(interval, _attained(met))
