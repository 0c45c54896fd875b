"""Derivatives and polynomial degrees of expressions."""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_equilibrated.data.expression import ONE, ZERO, Expression, apply, fold, nodes
from dolfinx_equilibrated.data.table import Segments

_MAX_POWER = 100


def _of_power(node: Expression, base: Expression, exponent: Expression) -> list[Expression]:
    return [exponent * base ** (exponent - 1), node * apply("log", base)]


def _of_table(node: Expression, argument: Expression) -> list[Expression]:
    knots, _, slopes = node.value
    return [apply("table", argument, value=Segments(knots, slopes, np.zeros_like(slopes)))]


# The derivatives by each operand, from the node and its operands.
_PARTIALS: dict[str, Callable[..., list]] = {
    "add": lambda node, a, b: [1.0, 1.0],
    "subtract": lambda node, a, b: [1.0, -1.0],
    "multiply": lambda node, a, b: [b, a],
    "scale": lambda node, a, b: [b, a],
    "divide": lambda node, a, b: [1 / b, -node / b],
    "power": _of_power,
    "sin": lambda node, a: [apply("cos", a)],
    "cos": lambda node, a: [-apply("sin", a)],
    "sinh": lambda node, a: [apply("cosh", a)],
    "tanh": lambda node, a: [1 - node**2],
    "exp": lambda node, a: [node],
    "log": lambda node, a: [1 / a],
    "abs": lambda node, a: [apply("sign", a)],
    "atan2": lambda node, y, x: [x / (x**2 + y**2), -y / (x**2 + y**2)],
    "table": _of_table,
}
_STEPS = ("less", "less_equal", "floor")


def derivative(
    expression: Expression, by: Expression | Callable[[Expression], Expression]
) -> Expression:
    """The derivative between the jumps: by one leaf, or given the derivative of each leaf.

    >>> from dolfinx_equilibrated.data.expression import coordinate
    >>> x = coordinate(0)
    >>> derivative(x**3, x)(np.full((3, 1), 2.0))
    array([12.])
    """

    def step(node: Expression, *changes: Expression) -> Expression:
        if not changes and node.operation != "number":
            return (ONE if node is by else ZERO) if isinstance(by, Expression) else by(node)
        if node.operation in _STEPS or all(change is ZERO for change in changes):
            return ZERO
        if node.operation == "where":
            return apply("where", node.operands[0], *changes[1:])
        if node.operation in ("minimum", "maximum"):
            comparison = "less" if node.operation == "minimum" else "greater"
            return apply("where", apply(comparison, *node.operands), *changes)
        partials = _PARTIALS[node.operation](node, *node.operands)
        pairs = zip(partials, changes, strict=True)
        return sum((apply("scale", *pair) for pair in pairs if pair[1] is not ZERO), ZERO)

    return fold([expression], step)[0]


def switches(expression: Expression) -> list[Expression]:
    """Parts that jump by one or more, or else are continuous. Where all are, so is the whole."""
    found = []
    for node in nodes([expression]):
        if node.operation in _STEPS:
            found.append(node)
        elif node.operation == "atan2":
            found.append(node / np.pi)
        elif node.operation == "where":
            found.append(apply("not_equal", node.operands[0], 0.0))
    return found


def degrees(
    roots: Sequence[Expression], of_leaf: Callable[[Expression], float]
) -> dict[Expression, float]:
    """A bound on the degree of each part, which is infinite unless it is surely a polynomial."""
    found: dict[Expression, float] = {}
    for node in nodes(roots):
        inner = [found[operand] for operand in node.operands]
        if not inner:
            found[node] = 0 if node.operation in ("number", "parameter") else of_leaf(node)
        elif not any(inner) or node.operation in ("add", "subtract"):
            found[node] = max(inner)
        elif node.operation in ("multiply", "scale") or (
            node.operation == "divide" and not inner[1]
        ):
            found[node] = sum(inner)
        elif node.operation == "power" and node.operands[1].operation == "number":
            exponent = node.operands[1].value
            found[node] = inner[0] * exponent if exponent in range(1, _MAX_POWER) else np.inf
        else:
            found[node] = np.inf
    return found
