"""Formulas in place of the Functions that a script interpolated them into."""

import operator
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Division, Expr, Indexed, Power, Product, ScalarValue, Sum

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.core.aliases import UserDatum
from dolfinx_equilibrated.data.symbolic import to_ufl
from dolfinx_equilibrated.data.tracing import trace
from dolfinx_equilibrated.problem.expressions import substituted, terminals

PointFunction = Callable[[np.ndarray], np.ndarray]

_ARITHMETIC: dict[type, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    Sum: operator.add,
    Product: operator.mul,
    Division: operator.truediv,
    Power: operator.pow,
}


class Formulas:
    """Replaces Functions in data by their formulas.

    Attributes:
        unexplained: The Functions that it has met, and has no formula for.
    """

    def __init__(self, given: Mapping[fem.Function, UserDatum] | None, mesh: Mesh) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError("formulas must be a dict from Functions to their formulas.")
        # None stands for the Function itself.
        self._given = {
            key: None if _is_itself(key, value) else _checked(key, value, mesh)
            for key, value in (given or {}).items()
        }
        self._mesh = mesh
        self._unused = dict.fromkeys(self._given)
        self._kept: set[fem.Function] = set()
        self.unexplained: dict[fem.Function, None] = {}

    def keep(self, earlier_solutions: list[fem.Function]) -> None:
        """Let these stay as they are, since a step's explicit part holds their very values."""
        self._kept.update(earlier_solutions)
        for function in earlier_solutions:
            for key, formula in self._given.items():
                if compat.is_same_object(key.x, function.x) and formula is not None:
                    raise ValueError(
                        f"L holds the gradient of {function.name!r}, as in a Crank-Nicolson step, "
                        "so it can have no formula. Take it out of formulas."
                    )

    def place(self, datum: Expr) -> Expr | PointFunction:
        """The datum with the formulas in it."""
        symbolic: dict[Expr, Expr] = {}
        callables: dict[Expr, PointFunction] = {}
        for function in terminals(datum, fem.Function):
            for key, formula in self._given.items():
                if compat.is_same_object(key.x, function.x):
                    if formula is None or isinstance(formula, Expr):
                        symbolic[function] = function if formula is None else formula
                    else:
                        callables[function] = formula
                    self._unused.pop(key, None)
            if not any(function in known for known in (symbolic, callables, self._kept)):
                self.unexplained[function] = None
        datum = substituted(datum, symbolic) if symbolic else datum
        try:
            return _point_function(datum, callables) if callables else datum
        except TypeError:
            traced = {key: trace(formula) for key, formula in callables.items()}
            if any(entries is None or entries.shape for entries in traced.values()):
                raise
        in_ufl = {key: to_ufl(np.asarray(traced[key]).item(), self._mesh) for key in traced}
        return substituted(datum, in_ufl)

    def check_all_used(self) -> None:
        """Refuse a formula that was placed in no datum."""
        for function in self._unused:
            raise ValueError(
                f"formulas names the Function {function.name!r}, which is not in the forms or the "
                "conditions. Use the very objects that they hold as keys."
            )


def _is_itself(key: Any, formula: Any) -> bool:
    both = compat.is_function(key) and compat.is_function(formula)
    return both and compat.is_same_object(key.x, formula.x)


def _checked(function: fem.Function, formula: UserDatum, mesh: Mesh) -> Expr | PointFunction:
    if not compat.is_function(function):
        raise TypeError(f"The keys of formulas must be Functions, not {type(function).__name__}.")
    if isinstance(formula, Real):
        formula = fem.Constant(mesh, float(formula))
    if not callable(formula) or isinstance(formula, ufl.Form):
        raise TypeError(
            f"The formula for {function.name!r} must be a number, a UFL expression or a callable, "
            f"not {type(formula).__name__}."
        )
    shape = getattr(function, "ufl_shape", ())
    if isinstance(formula, Expr) and formula.ufl_shape != shape:
        raise ValueError(
            f"The formula for {function.name!r} has shape {formula.ufl_shape}, but the Function "
            f"has shape {shape}."
        )
    return formula


def _point_function(node: Expr, callables: Mapping[Expr, PointFunction]) -> PointFunction:
    """An expression of callables, Constants and the coordinates, as one callable."""
    if node in callables:
        return callables[node]
    if isinstance(node, ScalarValue | fem.Constant):
        return lambda x: np.asarray(float(node))
    if isinstance(node, Indexed) and isinstance(node.ufl_operands[0], ufl.SpatialCoordinate):
        return lambda x: x[int(node.ufl_operands[1][0])]
    if operation := _ARITHMETIC.get(type(node)):
        first, second = (_point_function(operand, callables) for operand in node.ufl_operands)
        return lambda x: operation(first(x), second(x))
    name = str(next(iter(callables)))
    raise TypeError(
        f"The formula for {name!r} is a Python callable, but the forms combine it with more than "
        "numbers, Constants and coordinates. Write it in UFL, with ufl.SpatialCoordinate."
    )
