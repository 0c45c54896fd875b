"""Expressions from UFL, and back."""

import operator
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_equilibrated.data.expression import (
    ZERO,
    Expression,
    apply,
    as_expression,
    coordinate,
    fold,
    parameter,
)
from dolfinx_equilibrated.data.table import Segments

_NAMESAKES = "Power Abs Sqrt Exp Sin Cos Tan Sinh Cosh Tanh Asin Acos Atan Atan2"
_FROM_UFL = {
    **{name: name.lower() for name in _NAMESAKES.split()},
    "Sum": "add",
    "Product": "multiply",
    "Division": "divide",
    "Ln": "log",
    "MinValue": "minimum",
    "MaxValue": "maximum",
    "LT": "less",
    "LE": "less_equal",
    "GT": "greater",
    "GE": "greater_equal",
    "EQ": "equal",
    "NE": "not_equal",
    "AndCondition": "logical_and",
    "OrCondition": "logical_or",
    "NotCondition": "logical_not",
}
_TO_UFL: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in ["sin", "cos", "sinh", "tanh", "exp", "atan2"]},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "scale": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "abs": abs,
    "log": ufl.ln,
    "minimum": ufl.min_value,
    "maximum": ufl.max_value,
    "less": lambda a, b: ufl.conditional(ufl.lt(a, b), 1.0, 0.0),
    "less_equal": lambda a, b: ufl.conditional(ufl.le(a, b), 1.0, 0.0),
    "where": lambda condition, yes, no: ufl.conditional(ufl.ne(condition, 0), yes, no),
}
_FLOOR_BITS = 30


def from_ufl(expression: classes.Expr) -> np.ndarray | None:
    """The expression of each entry, or None if it holds an operation that has none.

    A component of the facet's normal is the leaf "normal". One of a Function, of its derivatives or
    of another geometric quantity is the leaf "field", with that UFL object and the component.
    """
    entries = np.empty(expression.ufl_shape, dtype=object)
    lowered = expand_derivatives(expression)

    @cache
    def scalar(node: Any, component: tuple[int, ...], bound: tuple) -> Expression:
        indices = dict(bound)

        def inner(operand: Any, component: tuple = (), more: Mapping = {}) -> Expression:
            known = indices | dict(more)
            return scalar(
                operand, component, tuple((i, known[i]) for i in operand.ufl_free_indices)
            )

        operands = node.ufl_operands
        match node:
            case classes.Indexed():
                fixed = classes.FixedIndex
                chosen = (
                    int(i) if isinstance(i, fixed) else indices[i.count()] for i in operands[1]
                )
                return inner(operands[0], tuple(chosen))
            case classes.ComponentTensor():
                counts = (index.count() for index in operands[1])
                return inner(operands[0], (), dict(zip(counts, component, strict=True)))
            case classes.IndexSum():
                count = operands[1][0].count()
                terms = (inner(operands[0], component, {count: i}) for i in range(node.dimension()))
                return sum(terms, ZERO)
            case classes.ListTensor():
                return inner(operands[component[0]], component[1:])
            case classes.Variable() | classes.Conj() | classes.Real():
                return inner(operands[0], component)
            case classes.Conditional():
                branches = (inner(branch, component) for branch in operands[1:])
                return apply("where", inner(operands[0]), *branches)
            case classes.Terminal() | classes.Grad():
                return _leaf(node, component)
        arguments = [inner(part, component if part.ufl_shape else ()) for part in operands]
        if isinstance(node, classes.Product) and any(argument is ZERO for argument in arguments):
            return ZERO
        return apply(_FROM_UFL[type(node).__name__], *arguments)

    try:
        for component in np.ndindex(entries.shape):
            entries[component] = scalar(lowered, component, ())
    except (KeyError, RecursionError):
        return None
    finally:
        scalar.cache_clear()
    return entries


def _leaf(node: Any, component: tuple[int, ...]) -> Expression:
    match node:
        case classes.Zero():
            return ZERO
        case classes.ScalarValue():
            return as_expression(float(node))
        case classes.Identity():
            return as_expression(float(component[0] == component[1]))
        case fem.Constant():
            return parameter(node, component)
        case classes.SpatialCoordinate():
            return coordinate(component[0])
        case classes.FacetNormal():
            return Expression("normal", value=component[0])
    return Expression("field", value=(node, component))


def to_ufl(
    expression: Expression, mesh: Mesh, variables: Mapping[str, classes.Expr] | None = None
) -> classes.Expr:
    """The same function in UFL, with these in place of its variables."""
    x = ufl.SpatialCoordinate(mesh)

    def step(node: Expression, *operands: classes.Expr) -> Any:
        match node.operation:
            case "number":
                return ufl.as_ufl(node.value)
            case "coordinate":
                return x[node.value] if node.value < len(x) else ufl.zero()
            case "normal":
                return ufl.FacetNormal(mesh)[node.value]
            case "variable":
                return (variables or {})[node.value]
            case "parameter" | "field":
                whole, component = node.value
                return whole[component] if component else whole
            case "table":
                return _segments(node.value, operands[0], 0, len(node.value.slopes))
            case "floor":
                return _floor(operands[0])
        return ufl.as_ufl(_TO_UFL[node.operation](*operands))

    return fold([expression], step)[0]


def _segments(table: Segments, x: classes.Expr, first: int, end: int) -> classes.Expr:
    if end == first + 1:
        return table.starts[first].item() + table.slopes[first].item() * (x - table.knots[first])
    middle = (first + end) // 2
    halves = _segments(table, x, first, middle), _segments(table, x, middle, end)
    return ufl.conditional(ufl.lt(x, table.knots[middle].item()), *halves)


def _floor(x: classes.Expr) -> classes.Expr:
    """UFL has none, so it is found bit by bit."""
    result = ufl.conditional(ufl.lt(x, 0), -(2.0**_FLOOR_BITS), 0.0)
    for bit in 2.0 ** np.arange(_FLOOR_BITS)[::-1]:
        result += ufl.conditional(ufl.le(result + bit, x), bit, 0.0)
    return result
