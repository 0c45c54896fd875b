"""Compiles UFL forms and expressions, with a cache that a killed run cannot spoil.

FFCx takes a half-written entry in its cache for one that another process is still compiling, and
waits for it in vain. So each entry here is built in a scratch folder, which is renamed once it is
complete. That needs no locks, which some cluster file systems lack.
"""

import shutil
import sysconfig
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit
from ufl.classes import Expr

from dolfinx_equilibrated.core.cache import cache_folder
from dolfinx_equilibrated.core.parallel import together

Options = dict[str, Any]
Source = ufl.Form | tuple[Expr, np.ndarray]

_SCRATCH_PREFIX = "scratch-"
_ABANDONED_SECONDS = 24 * 3600  # No compilation takes this long.


def compile_form(form: ufl.Form, form_compiler_options: Options | None = None) -> fem.Form:
    """Return what `dolfinx.fem.form` does. Collective over the form's mesh."""
    comm = form.ufl_domains()[0].ufl_cargo().comm
    options, jit_options = _prepare(comm, form, form_compiler_options)
    return fem.form(form, np.float64, form_compiler_options=options, jit_options=jit_options)


def compile_expression(
    expression: Expr,
    points: np.ndarray,
    comm: MPI.Comm,
    form_compiler_options: Options | None = None,
) -> fem.Expression:
    """Return the `dolfinx.fem.Expression` at reference points, one in each row. Collective."""
    points = np.ascontiguousarray(points, dtype=np.float64)
    options, jit_options = _prepare(comm, (expression, points), form_compiler_options)
    return fem.Expression(expression, points, comm, options, jit_options, np.float64)


def _prepare(comm: MPI.Comm, source: Source, options: Options | None) -> tuple[Options, Options]:
    """See that every rank's cache has the compiled source, and return the options that load it."""
    options = {**(options or {}), "scalar_type": np.float64}
    jit_options = jit.get_options()
    with together(comm):
        entry = _folder() / _key(source, options, jit_options)
        if comm.rank == 0 and not entry.exists():
            _build(entry, source, options, jit_options)
    with together(comm):
        if not entry.exists():  # Ranks on other machines may have caches of their own.
            _build(entry, source, options, jit_options)
    return options, {**jit_options, "cache_dir": entry}


@cache
def _folder() -> Path:
    folder = jit.get_options()["cache_dir"]
    # An empty XDG_CACHE_HOME would put DOLFINx's cache in the working folder.
    return cache_folder("forms", folder if folder.is_absolute() else None)


def _key(source: Source, options: Options, jit_options: Options) -> str:
    """Return a digest of all that FFCx tells its modules apart by, so that an entry holds one."""
    settings = [
        sorted(ffcx.get_options(options).items()),
        jit_options["cffi_extra_compile_args"],
        jit_options["cffi_debug"],
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
    ]
    if isinstance(source, tuple):
        # FFCx looks at the points as NumPy prints them: rounded, and only a few of many.
        settings.append(source[1].tobytes().hex())
    return ffcx.naming.compute_signature([source], str(settings))  # type: ignore[arg-type]


def _build(entry: Path, source: Source, options: Options, jit_options: Options) -> None:
    entry.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(entry.parent)
    with tempfile.TemporaryDirectory(prefix=_SCRATCH_PREFIX, dir=entry.parent) as scratch:
        # One level down, the folder gets the user's usual permissions.
        draft = Path(scratch, "entry")
        jit.ffcx_jit(MPI.COMM_SELF, source, options, {**jit_options, "cache_dir": draft})
        try:
            draft.rename(entry)
        except OSError:
            if not entry.exists():  # Otherwise another process was first, with the same result.
                raise


def _remove_abandoned(folder: Path) -> None:
    for scratch in folder.glob(f"{_SCRATCH_PREFIX}*"):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(scratch)
