"""Formulas in x, y and z as NumPy callables.

Python's parser supplies the grammar, but nothing is compiled or run: the tree is translated node by
node, and a node that the tables below do not list is refused.
"""

import ast
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_equilibrated.core.names import quoted, suggestion

MAX_LENGTH = 2000
MAX_DEPTH = 100
MAX_EXPONENT = 100

_Term = Callable[[Any], Any]


def _power(base: Any, exponent: Any) -> Any:
    if np.any(np.abs(exponent) > MAX_EXPONENT):
        raise ValueError(f"an exponent is outside the limits of -{MAX_EXPONENT} to {MAX_EXPONENT}")
    return np.power(base, exponent)


def _comparison(compare: np.ufunc) -> Callable[..., Any]:
    # An undefined operand must not pass for "false".
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, yes, no))


_CONSTANTS = {"pi": np.pi, "e": np.e}
_AXES = ("x", "y", "z")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: _power,
    ast.Lt: _comparison(np.less),
    ast.LtE: _comparison(np.less_equal),
    ast.Gt: _comparison(np.greater),
    ast.GtE: _comparison(np.greater_equal),
}
_NUMPY_NAMES = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"
# Each function, and how many arguments it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _NUMPY_NAMES.split()},
    "atan2": (np.atan2, 2),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (_where, 3),
}


class Formula:
    """A formula that can be called with points of shape (3, n).

    Attributes:
        text: The formula as given.
        axes: Those of "x", "y" and "z" that it uses.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.axes: set[str] = set()
        try:
            tree = _parse(text)
            self._term = self._translate(tree, depth=0)
        except ValueError as error:
            raise ValueError(f"The formula {quoted(text)} {error}") from None
        self._structure = ast.dump(tree)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._structure == other._structure

    def __hash__(self) -> int:
        return hash(self._structure)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return a finite value for each point, or raise a ValueError."""
        try:
            with np.errstate(all="ignore"):  # `where` evaluates the branch that it drops, too.
                values = np.broadcast_to(self._term(x), x.shape[1]).astype(np.float64)
        except ValueError as error:
            raise ValueError(f"In the formula {quoted(self.text)}, {error}.") from None
        if not (finite := np.isfinite(values)).all():
            point = ", ".join(
                f"{a} = {x[_AXES.index(a), finite.argmin()]:g}" for a in sorted(self.axes)
            )
            raise ValueError(
                f"The formula {quoted(self.text)} has no finite value{point and ' at ' + point}. "
                "Look for a division by zero, an overflow, or a root or log of a negative number."
            )
        return values

    def _translate(self, node: ast.expr, depth: int) -> _Term:
        if depth > MAX_DEPTH:
            raise _too_deep()

        def apply(function: Callable[..., Any], *operands: ast.expr) -> _Term:
            terms = [self._translate(operand, depth + 1) for operand in operands]
            return lambda x: function(*(term(x) for term in terms))

        match node:
            case ast.Constant(int() | float() as value):
                number = float(str(value))  # Too large an integer becomes inf, as a float does.
                return lambda x: number
            case ast.Name(name) if name in _CONSTANTS:
                return lambda x: _CONSTANTS[name]
            case ast.Name(name) if name in _AXES:
                self.axes.add(name)
                return lambda x: x[_AXES.index(name)]
            case ast.Name(name) if name in _FUNCTIONS:
                raise ValueError(f"has {name} without an argument. Write {name}(...).")
            case ast.Name(name):
                hint = suggestion(name, [*_AXES, *_CONSTANTS])
                raise ValueError(f"has the unknown name {quoted(name)}. {hint}")
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return apply(_OPERATORS[type(operator)], operand)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return apply(_OPERATORS[type(operator)], left, right)
            case ast.Compare(left, chain, others) if all(type(c) in _OPERATORS for c in chain):
                return apply(_chained([_OPERATORS[type(c)] for c in chain]), left, *others)
            case ast.Call(ast.Name(name), arguments, []) if name not in (*_AXES, *_CONSTANTS):
                return apply(_function(name, len(arguments)), *arguments)
            case ast.Tuple():
                raise ValueError("has a stray comma. Write decimals with a point, as in 0.5.")
            case ast.Call(_, _, []) if not isinstance(node.func, ast.Attribute):
                raise ValueError("lacks an operator before a bracket. Write products with *.")
        raise ValueError(
            "has an operation that is not allowed. Use numbers, x, y, z, + - * / ^, < <= > >=, "
            "and plain functions such as sin(x)."
        )


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is longer than the limit of {MAX_LENGTH} characters. Shorten it.")
    text = " ".join(text.split())
    if stray := re.search(r"[^A-Za-z0-9 .,+\-*/^()<>=]", text):
        raise ValueError(
            f"has the character {stray[0]!r} (U+{ord(stray[0]):04X}), which is not allowed. "
            "Use letters, digits, round brackets and + - * / ^ < > = . ,"
        )
    try:
        if re.search(r"\b0[box]", text, re.IGNORECASE):  # Python would read 0x1 as a number.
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


def _function(name: str, num_arguments: int) -> Callable[..., Any]:
    if name not in _FUNCTIONS:
        hint = suggestion({"ln": "log"}.get(name, name), _FUNCTIONS)
        raise ValueError(f"has the unknown function {quoted(name)}. {hint}")
    function, expected = _FUNCTIONS[name]
    if num_arguments != expected:
        raise ValueError(f"gives {name} {num_arguments} arguments, but it takes {expected}.")
    return function


def _chained(comparisons: list[Callable[..., Any]]) -> Callable[..., Any]:
    """Read a < b < c as mathematics does: 1 if both hold, else 0."""

    def holds(*operands: Any) -> Any:
        result = 1.0
        for i, compare in enumerate(comparisons):
            result = result * compare(operands[i], operands[i + 1])
        return result

    return holds
