"""One tree for formulas, UFL expressions, traced callables, tables and parameters."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from dolfinx import fem

Result = TypeVar("Result")
Operand: TypeAlias = "Expression | float | fem.Constant"


def _comparison(compare: np.ufunc) -> Callable[..., np.ndarray]:
    # An undefined operand must not pass for "false".
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _where(condition: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(condition), np.nan, np.where(condition, yes, no))


_UFUNCS = "add subtract multiply divide sin cos sinh tanh exp log abs floor atan2 minimum maximum"
#: The operations that all others are made of, but for "table".
PRIMITIVES: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    "power": lambda base, exponent: np.asarray(base) ** exponent,
    "less": _comparison(np.less),
    "less_equal": _comparison(np.less_equal),
    "where": _where,
    "scale": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),  # Zero times anything is zero.
}


class Expression:
    """A scalar function, as an operation on other expressions. Equal trees are one object.

    Attributes:
        operation: A key of `PRIMITIVES`, or "table", or the kind of a leaf.
        operands: What it acts on.
        value: A table's function, or what tells a leaf from others of its kind: the float of a
            "number", the axis of a "coordinate", the Constant and index of a "parameter", or the
            name of a "variable". Other leaves need a mesh to be evaluated on.

    >>> x = coordinate(0)
    >>> (1 + apply("abs", x - 2) / 4)(np.array([[0.0, 6.0], [0.0, 0.0], [0.0, 0.0]]))
    array([1.5, 2. ])
    """

    operation: str
    operands: tuple["Expression", ...]
    value: Any

    def __new__(
        cls, operation: str, operands: Iterable["Expression"] = (), value: object = None
    ) -> "Expression":
        """The one node with these contents."""
        operands = tuple(operands)
        key = (operation, tuple(map(id, operands)), _identity(value))
        if (node := _KNOWN.get(key)) is None:
            node = _KNOWN[key] = super().__new__(cls)
            vars(node).update(operation=operation, operands=operands, value=value)
        return node

    def __reduce__(self) -> tuple:
        return Expression, (self.operation, self.operands, self.value)

    def __repr__(self) -> str:
        return f"<Expression {self.operation}{'' if self.operands else f' {self.value}'}>"

    def __bool__(self) -> bool:
        raise TypeError("An expression has no truth value. Use where.")

    def __add__(self, other: Operand) -> "Expression":
        return _operator("add", self, other)

    def __radd__(self, other: Operand) -> "Expression":
        return _operator("add", other, self)

    def __sub__(self, other: Operand) -> "Expression":
        return _operator("subtract", self, other)

    def __rsub__(self, other: Operand) -> "Expression":
        return _operator("subtract", other, self)

    def __mul__(self, other: Operand) -> "Expression":
        return _operator("multiply", self, other)

    def __rmul__(self, other: Operand) -> "Expression":
        return _operator("multiply", other, self)

    def __truediv__(self, other: Operand) -> "Expression":
        return _operator("divide", self, other)

    def __rtruediv__(self, other: Operand) -> "Expression":
        return _operator("divide", other, self)

    def __pow__(self, other: Operand) -> "Expression":
        return _operator("power", self, other)

    def __neg__(self) -> "Expression":
        return -1.0 * self

    @cached_property
    def leaves(self) -> frozenset["Expression"]:
        """The leaves that are not numbers."""
        return frozenset(n for n in nodes([self]) if not n.operands and n.operation != "number")

    def substituted(self, replacements: Mapping["Expression", Operand]) -> "Expression":
        """The tree with other expressions in place of some of its parts."""

        def step(node: Expression, *operands: Expression) -> Expression:
            if node in replacements:
                return as_expression(replacements[node])
            return apply(node.operation, *operands, value=node.value) if operands else node

        return fold([self], step, replacements.__contains__)[0]

    def __call__(self, x: np.ndarray, **variables: float | np.ndarray) -> np.ndarray:
        """The values at points of shape (3, n), with NaN where there is none."""
        if x.dtype == object:  # A callable that holds this expression is being traced.
            named = {variable(name): float(value) for name, value in variables.items()}
            places = [dict(zip(map(coordinate, range(3)), p, strict=True)) for p in np.asarray(x).T]
            return np.array([self.substituted(place | named) for place in places])

        def leaf(node: Expression) -> np.ndarray | float:
            return x[node.value] if node.operation == "coordinate" else variables[node.value]

        return np.broadcast_to(evaluate([self], leaf)[0], x.shape[1:]).astype(np.float64)


_KNOWN: WeakValueDictionary[tuple, Expression] = WeakValueDictionary()


def _identity(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(map(_identity, value))
    if isinstance(value, float):
        return value.hex()
    return value if isinstance(value, int | str) else ("object", id(value))


def _operator(name: str, first: Operand, second: Operand) -> Expression:
    kinds = Expression | Real | np.bool_ | fem.Constant
    is_scalar = isinstance(first, kinds) and isinstance(second, kinds)
    return apply(name, first, second) if is_scalar else NotImplemented


def coordinate(axis: int) -> Expression:
    """x, y or z."""
    return Expression("coordinate", value=axis)


def variable(name: str) -> Expression:
    """A value that is given by name at each evaluation, such as the time."""
    return Expression("variable", value=name)


def parameter(constant: fem.Constant, index: tuple[int, ...] = ()) -> Expression:
    """Whatever a Constant holds at each evaluation."""
    return Expression("parameter", value=(constant, index))


def as_expression(value: Operand) -> Expression:
    """A number or a scalar Constant as a leaf, or an expression as it is."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, fem.Constant):
        return parameter(value)
    if not isinstance(value, Real | np.bool_):
        raise TypeError(f"An expression cannot hold {type(value).__name__}.")
    return Expression("number", value=float(value))


_PRODUCTS = ("multiply", "scale")
ZERO = as_expression(0.0)
ONE = as_expression(1.0)

#: Further operations, in terms of the primitives.
COMPOSITES: dict[str, Callable[..., Expression]] = {
    "positive": lambda a: a,
    "negative": lambda a: -a,
    "square": lambda a: a**2,
    "sqrt": lambda a: a**0.5,
    "reciprocal": lambda a: 1 / a,
    "hypot": lambda a, b: (a**2 + b**2) ** 0.5,
    "tan": lambda a: apply("sin", a) / apply("cos", a),
    "atan": lambda a: apply("atan2", a, 1.0),
    "asin": lambda a: apply("atan2", a, ((1 - a) * (1 + a)) ** 0.5),
    "acos": lambda a: apply("atan2", ((1 - a) * (1 + a)) ** 0.5, a),
    "cosh": lambda a: (apply("exp", a) + apply("exp", -a)) / 2,
    "log10": lambda a: apply("log", a) / np.log(10),
    "log2": lambda a: apply("log", a) / np.log(2),
    "ceil": lambda a: -apply("floor", -a),
    "mod": lambda a, b: a - b * apply("floor", a / b),
    "floor_divide": lambda a, b: apply("floor", a / b),
    "sign": lambda a: apply("less", 0.0, a) - apply("less", a, 0.0),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "equal": lambda a, b: apply("less_equal", a, b) * apply("less_equal", b, a),
    "not_equal": lambda a, b: 1 - apply("equal", a, b),
    "logical_not": lambda a: apply("where", a, 0.0, 1.0),
    "logical_and": lambda a, b: apply("where", a, apply("where", b, 1.0, 0.0), 0.0),
    "logical_or": lambda a, b: apply("where", a, 1.0, apply("where", b, 1.0, 0.0)),
}


def apply(operation: str, *given: Operand, value: object = None) -> Expression:
    """A primitive or composite operation. What is a number or a neutral factor is worked out."""
    operands = [as_expression(operand) for operand in given]
    if operation in COMPOSITES:
        return COMPOSITES[operation](*operands)
    first = operands[0]
    last = operands[-1]
    if (operation in ("add", "subtract") and last is ZERO) or (
        operation in (*_PRODUCTS, "divide", "power") and last is ONE
    ):
        return first
    if (operation == "add" and first is ZERO) or (operation in _PRODUCTS and first is ONE):
        return last
    if operation == "multiply" and first is last:
        return first**2  # Which is known not to be negative.
    node = Expression(operation, operands, value)
    if all(operand.operation == "number" for operand in operands):
        return as_expression(float(evaluate([node], float)[0]))
    return node


def nodes(
    roots: Sequence[Expression], is_end: Callable[[Expression], bool] = lambda node: False
) -> list[Expression]:
    """Each part of the trees once, operands first, without looking inside those that are ends."""
    found: dict[Expression, None] = {}
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, is_open = stack.pop()
        if is_open or (node not in found and is_end(node)):
            found[node] = None
        elif node not in found:
            stack += [(node, True), *((operand, False) for operand in reversed(node.operands))]
    return list(found)


def fold(
    roots: Sequence[Expression],
    step: Callable[..., Result],
    is_end: Callable[[Expression], bool] = lambda node: False,
) -> list[Result]:
    """`step(node, *results of its operands)` for each root. An end gets no operands."""
    order = [(node, () if is_end(node) else node.operands) for node in nodes(roots, is_end)]
    uses = Counter([*roots, *(operand for _, operands in order for operand in operands)])
    results: dict[Expression, Result] = {}
    for node, operands in order:
        results[node] = step(node, *(results[operand] for operand in operands))
        for operand in operands:
            uses[operand] -= 1
            if not uses[operand]:
                del results[operand]
    return [results[root] for root in roots]


def evaluate(roots: Sequence[Expression], leaf: Callable[..., Any]) -> list[np.ndarray]:
    """The trees' values, given those of the leaves other than numbers and parameters."""

    def step(node: Expression, *values: np.ndarray) -> np.ndarray:
        if values:
            return PRIMITIVES.get(node.operation, node.value)(*values)
        if node.operation == "parameter":
            constant, index = node.value
            return np.asarray(constant.value, dtype=float)[index]
        return node.value if node.operation == "number" else leaf(node)

    with np.errstate(all="ignore"):  # `where` evaluates the branch that it drops, too.
        return fold(roots, step)
