"""Formulas in x, y and z as expressions.

Python's parser supplies the grammar, but nothing is compiled or run: the tree is translated node by
node, and a node that the tables below do not list is refused.
"""

import ast
import re
import warnings
from collections.abc import Mapping
from functools import reduce

import numpy as np

from dolfinx_equilibrated.core.names import quoted, suggestion
from dolfinx_equilibrated.data.expression import (
    Expression,
    Operand,
    apply,
    as_expression,
    coordinate,
)
from dolfinx_equilibrated.data.table import Table

MAX_LENGTH = 2000
MAX_DEPTH = 100
MAX_EXPONENT = 100

_CONSTANTS = {"pi": np.pi, "e": np.e}
_HINTS = {
    "t": "The time t needs a table [time]. In [A], the temperature is called u.",
    "u": "Only a scalar A may depend on u. For a sink use c, and for a surface [radiation].",
}
_AXES = ("x", "y", "z")
_OPERATORS: dict[type, str] = {
    ast.UAdd: "positive",
    ast.USub: "negative",
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
_PLAIN = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"
# Each function's operation, and how many arguments it takes.
_FUNCTIONS = {
    **{name: (name, 1) for name in _PLAIN.split()},
    **{name: (name, 2) for name in ("atan2", "hypot", "mod")},
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "where": ("where", 3),
}
#: The names that mean the same in every formula.
RESERVED = frozenset([*_AXES, *_CONSTANTS, *_FUNCTIONS])


class Formula:
    """A formula that can be called with points of shape (3, n).

    Args:
        text: The formula.
        names: What further names stand for: numbers, Constants, expressions, or tables, which are
            used as functions. Letter case is ignored.

    Attributes:
        text: The formula as given.
        expression: Its tree.
        axes: Those of "x", "y" and "z" that it uses.
        used: Those of the further names that it uses, in lower case.
    """

    def __init__(self, text: str, names: Mapping[str, "Operand | Table"] | None = None) -> None:
        self.text = text
        self.axes: set[str] = set()
        self.used: set[str] = set()
        named = {name.lower(): value for name, value in (names or {}).items()}
        self._tables = {name: value for name, value in named.items() if isinstance(value, Table)}
        self._values = {n: as_expression(v) for n, v in named.items() if not isinstance(v, Table)}
        self._exponents: list[Expression] = []
        self._lookups: list[tuple[Table, Expression]] = []
        try:
            self.expression = self._translate(_parse(text), depth=0)
        except ValueError as error:
            raise ValueError(f"The formula {quoted(text)} {error}") from None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.expression is other.expression

    def __hash__(self) -> int:
        return hash(self.expression)

    def __call__(self, x: np.ndarray, **variables: float | np.ndarray) -> np.ndarray:
        """Return a finite value for each point, or raise a ValueError."""
        values = self.expression(x, **variables)
        if values.dtype == object:  # It is being traced.
            return values
        if any(np.any(np.abs(e(x, **variables)) > MAX_EXPONENT) for e in self._exponents):
            raise ValueError(
                f"In the formula {quoted(self.text)}, an exponent is outside the limits of "
                f"-{MAX_EXPONENT} to {MAX_EXPONENT}."
            )
        if not (finite := np.isfinite(values)).all():
            for table, argument in self._lookups:
                arguments = argument(x, **variables)[~finite]
                try:
                    table(arguments[np.isfinite(arguments)])
                except ValueError as error:
                    raise ValueError(f"In the formula {quoted(self.text)}, {error}") from None
            point = ", ".join(
                f"{a} = {x[_AXES.index(a), finite.argmin()]:g}" for a in sorted(self.axes)
            )
            raise ValueError(
                f"The formula {quoted(self.text)} has no finite value{point and ' at ' + point}. "
                "Look for a division by zero, an overflow, or a root or log of a negative number."
            )
        return values

    def _translate(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise _too_deep()

        def inner(*operands: ast.expr) -> list[Expression]:
            return [self._translate(operand, depth + 1) for operand in operands]

        match node:
            case ast.Constant(int() | float() as value):
                # Too large an integer becomes inf, as a float does.
                return as_expression(float(str(value)))
            case ast.Name(name):
                return self._named(name)
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return apply(_OPERATORS[type(operator)], *inner(operand))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                operands = inner(left, right)
                self._exponents += operands[1:] * isinstance(operator, ast.Pow)
                return apply(_OPERATORS[type(operator)], *operands)
            case ast.Compare(left, chain, others) if all(type(c) in _OPERATORS for c in chain):
                # As in mathematics, a < b < c is 1 if both hold.
                operands = inner(left, *others)
                pairs = zip(chain, operands, operands[1:], strict=False)
                return reduce(
                    Expression.__mul__, (apply(_OPERATORS[type(c)], *p) for c, *p in pairs)
                )
            case ast.Call(ast.Name(name), arguments, []) if name not in (
                *_AXES,
                *_CONSTANTS,
                *self._values,
            ):
                operation = self._operation(name, len(arguments))
                operands = inner(*arguments)
                if operation != "table":
                    return apply(operation, *operands)
                self.used.add(name)
                self._lookups.append((self._tables[name], operands[0]))
                return self._tables[name](operands[0])
            case ast.Tuple():
                raise ValueError("has a stray comma. Write decimals with a point, as in 0.5.")
            case ast.Call(_, _, []) if not isinstance(node.func, ast.Attribute):
                raise ValueError("lacks an operator before a bracket. Write products with *.")
        raise ValueError(
            "has an operation that is not allowed. Use numbers, x, y, z, + - * / ^, < <= > >=, "
            "and plain functions such as sin(x)."
        )

    def _named(self, name: str) -> Expression:
        if name in _CONSTANTS:
            return as_expression(_CONSTANTS[name])
        if name in _AXES:
            self.axes.add(name)
            return coordinate(_AXES.index(name))
        if name in self._values:
            self.used.add(name)
            return self._values[name]
        if name in _FUNCTIONS or name in self._tables:
            raise ValueError(f"has {name} without an argument. Write {name}(...).")
        hint = suggestion(name, [*_AXES, *_CONSTANTS, *self._values])
        hint = _HINTS.get(name, hint)
        raise ValueError(f"has the unknown name {quoted(name)}. {hint}")

    def _operation(self, name: str, num_arguments: int) -> str:
        functions = dict.fromkeys(self._tables, ("table", 1)) | _FUNCTIONS
        if name not in functions:
            hint = suggestion({"ln": "log"}.get(name, name), functions)
            raise ValueError(f"has the unknown function {quoted(name)}. {hint}")
        operation, expected = functions[name]
        if num_arguments != expected:
            raise ValueError(f"gives {name} {num_arguments} arguments, but it takes {expected}.")
        return operation


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is longer than the limit of {MAX_LENGTH} characters. Shorten it.")
    text = " ".join(text.split())
    if stray := re.search(r"[^A-Za-z0-9_ .,+\-*/^()<>=]", text):
        raise ValueError(
            f"has the character {stray[0]!r} (U+{ord(stray[0]):04X}), which is not allowed. "
            "Use letters, digits, round brackets and + - * / ^ < > = . ,"
        )
    try:
        # Python would read 0x1 and 1_0 as numbers.
        if re.search(r"\b(0[box]|\d[\d.e]*_)", text, re.IGNORECASE):
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text.lower().replace("^", "**"), mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except SyntaxError as error:
        if "nested" in str(error):
            raise _too_deep() from None
        raise ValueError(
            "is not well formed. Check its brackets, and write products with *, as in 2*x."
        ) from None


def _too_deep() -> ValueError:
    return ValueError(f"nests deeper than the limit of {MAX_DEPTH} operations. Simplify it.")
