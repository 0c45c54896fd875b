"""The expression of a NumPy callable, found by calling it on symbols.

The callable gets several points, each with symbols of its own. So one that mixes points, as a mean
over them does, gives no single expression. Nor does one that needs its argument's values.
"""

import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dolfinx_equilibrated.data.expression import (
    COMPOSITES,
    PRIMITIVES,
    Expression,
    apply,
    as_expression,
    coordinate,
    nodes,
)
from dolfinx_equilibrated.data.table import Table

NUM_POINTS = 5  # No other axis of a datum has this length.
MAX_OPERATIONS = 20_000

_SYNONYMS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    "absolute": "abs",
    "fabs": "abs",
    "remainder": "mod",
    "float_power": "power",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "invert": "logical_not",
}
_ON_TRUTH = {"add": "logical_or", "multiply": "logical_and"}
_TRUTHS = ("less", "greater", "equal", "not_equal", "logical")
# These only move entries, or add and multiply them, so they work on arrays of objects.
_PLAIN = (
    "array_split broadcast_arrays broadcast_to column_stack concatenate copy dot einsum hstack "
    "moveaxis ndim outer polyval prod ravel reshape shape size split squeeze stack sum swapaxes "
    "tensordot tile transpose vstack"
)


def trace(function: Callable[[Any], Any]) -> np.ndarray | None:
    """The expression for each entry of what the callable gives for a point, if there is one."""
    symbols = [[Expression("symbol", value=(a, p)) for p in range(NUM_POINTS)] for a in range(3)]
    try:
        with warnings.catch_warnings(action="ignore"):
            result = _entries(function(_Traced(np.array(symbols))))
        entries = np.asarray(np.frompyfunc(as_expression, 1, 1)(result), dtype=object)
    except Exception:  # Whatever is wrong with it shows when it is called on numbers.
        return None
    if entries.shape[-1:] != (NUM_POINTS,):
        entries = np.repeat(entries[..., None], NUM_POINTS, axis=-1)
    if len(nodes(list(entries[..., 0].flat))) > MAX_OPERATIONS:
        return None
    for point in range(NUM_POINTS):
        places = {row[point]: coordinate(axis) for axis, row in enumerate(symbols)}
        for index in np.ndindex(entries.shape[:-1]):
            entries[*index, point] = entries[*index, point].substituted(places)
    is_pointwise = all(e is row[0] for row in entries.reshape(-1, NUM_POINTS) for e in row)
    return entries[..., 0] if is_pointwise else None


def _entries(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_entries, value))
    return value.entries if isinstance(value, _Traced) else value


def _is_truth(value: Any) -> bool:
    return value.is_truth if isinstance(value, _Traced) else np.asarray(value).dtype == bool


def _wrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_wrapped, value))
    is_symbolic = isinstance(value, np.ndarray) and value.dtype == object
    return _Traced(value) if is_symbolic or isinstance(value, Expression) else value


def _elementwise(name: str, *operands: Any) -> "_Traced":
    if all(map(_is_truth, operands)):
        name = _ON_TRUTH.get(name, name)
    entries = np.frompyfunc(partial(apply, name), len(operands), 1)(*_entries(operands))
    keeps_truth = name in ("minimum", "maximum", "where") and all(map(_is_truth, operands[-2:]))
    return _Traced(entries, name.startswith(_TRUTHS) or keeps_truth)


def _reduced(name: str, array: Any, axis: int) -> "_Traced":
    return reduce(
        partial(_elementwise, name), (array.take(i, axis) for i in range(array.shape[axis]))
    )


def _filled(like: Any, value: Any, dtype: type = float) -> "_Traced":
    if _is_truth(like) or np.dtype(dtype) != float:
        raise TypeError("Only arrays of floats are traced.")
    return _Traced(np.full(like.shape, as_expression(value)))


def _interpolated(x: Any, knots: Any, values: Any) -> Any:
    return _Traced(Table(knots, values)(np.clip(x, knots[0], knots[-1])))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": lambda condition, yes, no: _elementwise("where", condition, yes, no),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    "norm": lambda a, *, axis: np.sum(a**2, axis=axis) ** 0.5,
    "max": partial(_reduced, "maximum"),
    "min": partial(_reduced, "minimum"),
    "all": partial(_reduced, "logical_and"),
    "any": partial(_reduced, "logical_or"),
    "full_like": _filled,
    "zeros_like": lambda a, dtype=float: _filled(a, 0.0, dtype),
    "ones_like": lambda a, dtype=float: _filled(a, 1.0, dtype),
    "interp": _interpolated,
}


class _Traced(NDArrayOperatorsMixin):
    """An array of expressions that NumPy's functions accept in place of numbers."""

    dtype = np.dtype(object)

    def __init__(self, entries: Any, is_truth: bool = False) -> None:
        self.entries = np.asarray(entries, dtype=object)
        self.is_truth = is_truth
        self.shape = self.entries.shape
        self.ndim = self.entries.ndim
        self.size = self.entries.size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.entries, dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: tuple = ()) -> Any:
        name = _SYNONYMS.get(ufunc.__name__, ufunc.__name__)
        if method == "__call__" and name == "matmul":
            result = _Traced(np.matmul(*(np.asarray(a, dtype=object) for a in inputs)))
        elif method == "__call__" and (name in PRIMITIVES or name in COMPOSITES):
            result = _elementwise(name, *inputs)
        else:
            return NotImplemented
        if out and isinstance(out[0], _Traced):
            out[0].entries[...] = result.entries
            return out[0]
        return result

    def __array_function__(self, function: Callable, types: Any, args: tuple, kwargs: dict) -> Any:
        if function.__name__ in _FUNCTIONS:
            return _FUNCTIONS[function.__name__](*args, **kwargs)
        if function.__name__ in _PLAIN.split():
            return _wrapped(function(*_entries(args), **kwargs))
        return NotImplemented

    def __getattr__(self, name: str) -> Any:
        if name not in (*_PLAIN.split(), "max", "min", "all", "any", "clip"):
            raise AttributeError(name)
        return partial(getattr(np, name), self)

    def __bool__(self) -> bool:
        raise TypeError("A traced array has no truth value.")

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: Any) -> "_Traced":
        return _Traced(self.entries[index], self.is_truth)

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, _Traced):
            self.entries[...] = _elementwise("where", index, value, self).entries
        else:
            self.entries[index] = _entries(value)

    @property
    def T(self) -> "_Traced":
        return _Traced(self.entries.T, self.is_truth)

    def take(self, index: int, axis: int) -> "_Traced":
        return _Traced(self.entries.take(index, axis), self.is_truth)

    def reshape(self, *shape: Any) -> "_Traced":
        return _Traced(self.entries.reshape(*shape), self.is_truth)

    def astype(self, dtype: type) -> "_Traced":
        if np.dtype(dtype) != float and not (self.is_truth and np.dtype(dtype).kind == "i"):
            raise TypeError("Only arrays of floats are traced.")
        return _Traced(self.entries.copy())
