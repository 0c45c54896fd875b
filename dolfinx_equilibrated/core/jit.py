"""Compilation of numba kernels, cached on disk and safe when many ranks start at once.

Python calls a `kernel`. A kernel calls `inner` functions, which are compiled into it, and `common`
ones, which are compiled once for all kernels.
"""

import fcntl
import gc
import hashlib
import inspect
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Annotated, Any, get_args

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from dolfinx_equilibrated.core.cache import cache_folder

logger = logging.getLogger(__name__)

# The arrays that a common function may take.
FloatRows = Annotated[np.ndarray, types.float64[:, ::1]]
IndexRows = Annotated[np.ndarray, types.int32[:, ::1]]
_SCALARS = {int: types.intp, float: types.float64, bool: types.boolean}

# Fused multiply-adds are the only liberty taken with floating point.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_numba: Any = numba  # Its stubs know neither its settings nor its internal options.
_callees: set[Callable] = set()
_signatures: dict[Callable, Any] = {}  # Of the common functions.


def kernel(function: Callable) -> Any:
    """Compile a function on first use, or load it from the cache."""

    @wraps(function)
    def call(*arguments: object) -> object:
        return _dispatcher(function)(*arguments)

    return function if _numba.config.DISABLE_JIT else call


def inner(function: Callable) -> Any:
    """Let kernels call a function. It may allocate arrays only if it returns one."""
    _callees.add(function)
    # Counting references to arrays is slow to compile, and the caller holds them anyway.
    counts = function.__annotations__.get("return") not in (None, *_SCALARS)
    return extending.register_jitable(no_cfunc_wrapper=True, _nrt=counts, **_OPTIONS)(function)


def common(function: Callable) -> Any:
    """Let kernels call one copy of a function that returns nothing, with its annotated types.

    Vectorising a loop anew in every kernel would take most of the time of a first run. For arrays
    of other types or layouts, the function is treated as an inner one.
    """
    parameters = inspect.signature(function)
    annotations = [parameter.annotation for parameter in parameters.parameters.values()]
    signature = types.void(*[_SCALARS.get(kind) or get_args(kind)[1] for kind in annotations])
    _signatures[function] = signature

    def match(*given: Any) -> Any:
        return signature if tuple(map(_plain, given)) == signature.args else None

    def call(context: Any, builder: Any, _: Any, arguments: list) -> Any:
        kinds = [argument.type for argument in arguments]
        kind = ir.FunctionType(context.get_value_type(types.void), kinds)
        callee = cgutils.get_or_insert_function(builder.module, kind, _symbol(function))
        return builder.call(callee, arguments)

    match.__signature__ = parameters  # type: ignore[attr-defined]
    extending.type_callable(function)(lambda context: match)
    extending.lower_builtin(function, *signature.args)(call)
    return inner(function)


def _plain(kind: Any) -> Any:
    return kind.copy(readonly=False) if isinstance(kind, types.Array) else types.unliteral(kind)


def _symbol(function: Callable) -> str:
    return f"{function.__module__}.{function.__name__}"


@cache
def _link(function: Callable) -> Any:
    """Compile or load a common function, and tell the kernels' linker its address."""
    folder = _prepare(function)
    with _compiling(folder), _caching_in(folder):
        compiled = _numba.cfunc(_signatures[function], cache=True, _nrt=False, **_OPTIONS)(function)
    llvmlite.binding.add_symbol(_symbol(function), compiled.address)
    return compiled


@cache
def _dispatcher(function: Callable) -> Callable:
    folder = _prepare(function)
    with _caching_in(folder):
        dispatcher = _numba.njit(function, cache=True, no_cfunc_wrapper=True, **_OPTIONS)
    # A numba that does not allow this still caches, but its ranks all compile at once.
    with suppress(AttributeError, TypeError):
        dispatcher.compile = _compiling(folder)(dispatcher.compile)
    return dispatcher


def _prepare(function: Callable) -> Path:
    """Link the common functions that a function calls, and return the folder for its code.

    numba notices a change in a function's own file only. So the folder's name is a digest of all
    else that is compiled into it.
    """
    digest = hashlib.sha256(_source(__file__))
    for part in _ingredients(function):
        if isinstance(part, FunctionType):
            digest.update(_source(part.__code__.co_filename))
            if part in _signatures and part is not function:
                _link(part)
        else:
            digest.update(repr(part).encode())
    return _cache_folder() / f"{function.__name__}-{digest.hexdigest()[:16]}"


def _ingredients(function: Callable) -> Iterator[object]:
    """The function, the fields of its named tuples, and the constants and functions it uses."""
    yield function
    yield [getattr(kind, "_fields", None) for kind in function.__annotations__.values()]
    names, modules = _names(function.__code__), [sys.modules[function.__module__]]
    for module in modules:
        for value in (vars(module)[name] for name in names if name in vars(module)):
            if isinstance(value, ModuleType) and value not in modules:
                modules.append(value)
            elif isinstance(value, FunctionType) and value in _callees - {function}:
                yield from _ingredients(value)
            elif isinstance(value, int | float | str | tuple | np.generic | np.ndarray):
                yield np.asarray(value, dtype=object).tolist()


def _names(code: CodeType) -> list[str]:
    nested = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return sorted(set(code.co_names).union(*nested))


@cache
def _source(path: str) -> bytes:
    return Path(path).read_bytes()


@cache
def _cache_folder() -> Path:
    return cache_folder("kernels", _numba.config.CACHE_DIR)


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    users_folder, _numba.config.CACHE_DIR = _numba.config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        _numba.config.CACHE_DIR = users_folder


@contextmanager
def _compiling(folder: Path) -> Iterator[None]:
    """Let one process compile while the others wait, and then load its result."""
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "a") as file:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(file, fcntl.LOCK_EX)
        if not any(folder.glob("*/*.nbi")):
            _announce()
        was_collecting = gc.isenabled()
        gc.disable()  # The compiler's many objects would set off one collection after another.
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


@cache
def _announce() -> None:
    logger.warning("Compiling dolfinx-equilibrated's kernels. Later runs load them from a cache.")
