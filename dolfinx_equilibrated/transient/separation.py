"""Splits a problem's data into sums of a function of place times a function of time."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.parallel import refuse, together
from dolfinx_equilibrated.data.expression import (
    ONE,
    ZERO,
    Expression,
    apply,
    evaluate,
    fold,
    parameter,
)
from dolfinx_equilibrated.data.symbolic import from_ufl, to_ufl
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.methods.method import with_options
from dolfinx_equilibrated.problem import Problem, companion_of, sampler_of
from dolfinx_equilibrated.problem.expressions import terminals
from dolfinx_equilibrated.problem.fields import FIELDS, map_data
from dolfinx_equilibrated.problem.laws import has_laws
from dolfinx_equilibrated.problem.problem import by_single_tags
from dolfinx_equilibrated.quantities import Integral, Quantity
from dolfinx_equilibrated.quantities.kinds import on_companion
from dolfinx_equilibrated.transient.fitting import TIME, history_of, values_at
from dolfinx_equilibrated.transient.model import Model

MAX_HISTORIES = 24

#: For each function of time alone, the function of place that multiplies it. `ONE` may be a key.
Terms = dict[Expression, Expression]

_LOADS = ("f", "dirichlet", "neumann", "robin")
_SETTINGS = ("mesh", "cell_tags", "facet_tags", "axisymmetric", "absolute_zero")
_SUPPORTED = (*_SETTINGS, "A", "c", "capacity", *_LOADS)
_NUM_TRIALS = 16  # Times at which a callable is asked whether it reads the time.


def model_of(
    problem: Problem,
    method: Method,
    times: np.ndarray,
    time: fem.Constant | None,
    initial: Argument,
    quantities: Mapping[str, Quantity],
    must_use_time: bool = True,
) -> Model:
    """The problem in time, on simplices, with its Constants' present values. Collective."""
    for each in fields(problem):
        if (
            each.init
            and each.name not in _SUPPORTED
            and getattr(problem, each.name) is not each.default
        ):
            raise ValueError(f"A problem in time cannot have {each.name}. Leave it out.")
    if has_laws(sampler_of(problem).data["A"]):
        raise ValueError("A problem in time cannot have an A that depends on u. Make it fixed.")
    reader = _Reader(problem.mesh, time, times)
    for name in ("A", "c", "capacity"):
        map_data(name, getattr(problem, name), partial(reader.fixed, name))
    for name, quantity in quantities.items():
        if isinstance(quantity, Integral):
            map_data("f", quantity.weight, partial(reader.fixed, f"The weight of {name}"))
    data = {name: reader.argument(name, getattr(problem, name)) for name in _LOADS}
    if time is not None and must_use_time and not reader.names:
        raise ValueError(
            "No source or boundary value holds the Constant that is given as time. A Function "
            "that a loop updates does not count: write the datum in UFL, or leave out time."
        )
    if len(reader.names) > MAX_HISTORIES:
        raise ValueError(
            f"The data hold {len(reader.names)} different functions of time, and the limit is "
            f"{MAX_HISTORIES}. Use fewer."
        )
    histories = {g: history_of(g, times, name) for g, name in reader.names.items()}

    is_steady = isinstance(initial, str)
    if is_steady and initial != "steady":
        raise ValueError(f'initial must be a datum, a dict of data or "steady", not {initial!r}.')
    initial = map_data("f", by_single_tags("initial", initial), reader.at_first)
    # A Function may be no polynomial on the cells that a steady solve would use.
    functions: list[Argument] = []
    map_data("f", initial, functions.append)
    held = [f for e in functions if isinstance(e, Expr) for f in terminals(e, fem.Function)]
    carry: Callable[[Argument], Argument] = _same
    if companion := companion_of(problem, held[0] if held else None):
        problem, carry = companion.problem, companion.carry
        method, quantities = with_options(method, carry), on_companion(companion, quantities)

    def steady(weights: Mapping[Expression, float]) -> Problem:
        def combined(datum: Argument) -> Argument:
            if not isinstance(datum, _Separated):
                return carry(datum)
            return carry(datum.combined(weights, reader.mesh))

        return replace(problem, **{name: map_data(name, data[name], combined) for name in _LOADS})

    at_first = {g: float(values_at(g, np.zeros(1), name)[0]) for g, name in reader.names.items()}
    start = steady({ONE: 1.0} | at_first)
    changes = [(steady({g: 1.0}), history) for g, history in histories.items()]
    first = None if is_steady else _as_source(start, map_data("f", initial, carry))
    return Model(times, start, first, changes, quantities, method)


def _same(datum: Argument) -> Argument:
    return datum


def _as_source(problem: Problem, initial: Argument) -> Problem:
    try:
        return replace(problem, f=initial)
    except (TypeError, ValueError) as error:
        raise type(error)(f"initial is given like f, and {error}") from None


class _Separated:
    """A source or a boundary value: its terms, or if it is fixed in time, the user's own datum."""

    def __init__(self, datum: Argument, terms: Terms | None) -> None:
        self._datum = datum
        self._terms = terms

    def combined(self, weights: Mapping[Expression, float], mesh: Mesh) -> Argument:
        """The datum with these numbers for its functions of time, and zero for the others."""
        if self._terms is None:
            return self._datum if ONE in weights else 0.0
        parts = (weights[g] * place for g, place in self._terms.items() if weights.get(g))
        return _as_datum(sum(parts, ZERO), mesh)


def _as_datum(expression: Expression, mesh: Mesh) -> Argument:
    if expression.operation == "number":
        return expression.value
    is_plain = all(leaf.operation == "coordinate" for leaf in expression.leaves)
    return expression if is_plain else to_ufl(expression, mesh)


class _Reader:
    """Finds the time in users' data.

    Attributes:
        names: Each function of time that it has met, with the name of the first datum that has it.
    """

    def __init__(self, mesh: Mesh, time: fem.Constant | None, times: np.ndarray) -> None:
        self.mesh = mesh
        self.names: dict[Expression, str] = {}
        self._time = time
        self._times = times

    def argument(self, name: str, given: Argument, label: str = "") -> Argument:
        """An argument of `Problem`, with a `_Separated` for each of its loads."""
        label = label or name
        if isinstance(given, Mapping):
            return {tag: self.argument(name, given[tag], f"{name}[{tag}]") for tag in sorted(given)}
        if given is None:
            return None
        if len(FIELDS[name].roles) > 1:
            return self.fixed(f"α of {label}", given[0]), self._separated(label, given[1])
        return self._separated(label, given)

    def fixed(self, name: str, datum: Argument) -> Argument:
        """Refuse a datum that varies in time."""
        if self._holds_time(name, datum):
            raise ValueError(
                f"{name} varies in time, which only sources and boundary values may. Make it fixed."
            )
        return datum

    def at_first(self, datum: Argument) -> Argument:
        """A datum at t = 0."""
        if not self._holds_time("initial", datum):
            return datum
        return _as_datum(self._expression("initial", datum).substituted({TIME: 0.0}), self.mesh)

    def _separated(self, name: str, datum: Argument) -> _Separated:
        if not self._holds_time(name, datum):
            return _Separated(datum, None)
        terms = separate(self._expression(name, datum))
        if terms is None:
            raise ValueError(
                f"{name} mixes place and time, as a moving source does. It must be a sum of at "
                f"most {MAX_HISTORIES} products of a function of place and a function of time."
            )
        self.names = {g: name for g in terms if g is not ONE} | self.names
        return _Separated(datum, terms)

    def _holds_time(self, name: str, datum: Argument) -> bool:
        time, datum = self._time, getattr(datum, "expression", datum)
        if time is None:
            return False
        if isinstance(datum, Expression):
            return parameter(time) in datum.leaves
        if isinstance(datum, Expr):
            return any(constant is time for constant in terminals(datum, fem.Constant))
        if callable(datum):
            refuse(
                self.mesh.comm,
                self._reads_time(datum, time),
                f"{name} is a callable that reads the time's value, so its course cannot be "
                "bounded. Write it in UFL with the Constant, or as a Table of the Constant.",
            )
        return False

    def _reads_time(self, function: Callable, time: fem.Constant) -> bool:
        points = self.mesh.geometry.x
        x = points[:: len(points) // 1000 + 1].T
        shares = np.modf(np.arange(_NUM_TRIALS) * (5**0.5 - 1) / 2)[0]
        trials = np.concatenate([shares * self._times[0], shares * self._times[-1]])
        kept, seen = time.value.copy(), []
        with together(self.mesh.comm), np.errstate(all="ignore"):
            try:
                for time.value in trials if len(points) else []:
                    seen.append(np.array(function(x.copy()), dtype=float))
            finally:
                time.value = kept
        return not all(np.array_equal(each, seen[0], equal_nan=True) for each in seen)

    def _expression(self, name: str, datum: Argument) -> Expression:
        """With `TIME` for the time, and numbers for the other Constants."""
        expression: Any = getattr(datum, "expression", datum)
        if isinstance(expression, Expr):
            if (entries := from_ufl(expression)) is None or entries.shape:
                raise ValueError(
                    f"{name} varies in time, and is no scalar or holds an operation that cannot "
                    "be bounded, such as erf or a Bessel function. Use a Table for that part."
                )
            expression = entries[()]
        assert self._time is not None
        numbers = {
            leaf: float(evaluate([leaf], float)[0])
            for leaf in expression.leaves
            if leaf.operation == "parameter"
        }
        return expression.substituted(numbers | {parameter(self._time): TIME})


def separate(expression: Expression) -> Terms | None:
    """Its terms, or None if it is no short sum of products.

    >>> from dolfinx_equilibrated.data.expression import coordinate
    >>> len(separate(apply("sin", coordinate(0) - 2 * TIME) + 1))
    3
    """

    def step(node: Expression, *parts: Terms | None) -> Terms | None:
        if TIME not in node.leaves:
            return {ONE: node}
        is_pure = node.leaves == {TIME}
        # Numbers are taken out, so that 2 g + 1 and g are one history.
        has_number = any(operand.operation == "number" for operand in node.operands)
        if is_pure and not (has_number and node.operation in ("add", "subtract", "multiply")):
            return {node: ONE}
        known = [terms for terms in parts if terms is not None]
        terms = _operate(node, *known) if len(known) == len(parts) else None
        return None if terms is None or len(terms) > MAX_HISTORIES + 1 else terms

    return fold([expression], step, lambda node: TIME not in node.leaves)[0]


def _operate(node: Expression, *parts: Terms) -> Terms | None:
    first, last = parts[0], parts[-1]
    match node.operation:
        case "add":
            return _sum(first, last)
        case "subtract":
            return _sum(first, _product({ONE: -ONE}, last))
        case "multiply":
            return _product(first, last)
        case "divide" if factors := _as_product(node.operands[1], last):
            return _product(first, {1 / factors[0]: 1 / factors[1]})
        case "power" if node.operands[1].operation == "number":
            power = node.operands[1].value
            return reduce(_product, [first] * int(power)) if power in range(1, 5) else None
        case "where" if factors := _as_product(node.operands[0], first):
            holds = {apply("where", factors[0], 1.0, 0.0): apply("where", factors[1], 1.0, 0.0)}
            return _sum(last, _product(holds, _sum(parts[1], _product({ONE: -ONE}, last))))
        case "exp" | "sin" | "cos" if all(g is ONE or not p.leaves for g, p in first.items()):
            a = sum((p * g for g, p in first.items() if g is not ONE), ZERO)
            b = first.get(ONE, ZERO)
            if node.operation == "exp":
                return {apply("exp", a): apply("exp", b)}
            sine, cosine = apply("sin", b), apply("cos", b)
            of_sine, of_cosine = (cosine, sine) if node.operation == "sin" else (-sine, cosine)
            return {apply("sin", a): of_sine, apply("cos", a): of_cosine}
    return None


def _as_product(node: Expression, terms: Terms) -> tuple[Expression, Expression] | None:
    """A function of time and one of place whose product it is."""
    if node.leaves == {TIME}:
        return node, ONE
    return next(iter(terms.items())) if len(terms) == 1 else None


def _sum(first: Terms, second: Terms) -> Terms:
    return {g: first.get(g, ZERO) + second.get(g, ZERO) for g in first | second}


def _product(first: Terms, second: Terms) -> Terms:
    pairs = product(first.items(), second.items())
    return reduce(_sum, ({g * h: p * q} for (g, p), (h, q) in pairs))
