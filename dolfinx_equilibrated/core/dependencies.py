"""Imports MPI, DOLFINx and HDF5 in the way that works, or says how to get them."""

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

_OLDEST_DOLFINX = (0, 9)
_OLDEST_PETSC = (3, 20)
_HOW_TO_GET_IT = (
    "Install DOLFINx with petsc4py from conda-forge, Debian, Spack or its Docker image: see "
    "https://github.com/FEniCS/dolfinx#installation. Or, on Linux x86_64 with Python 3.12 or "
    'later, run `pip install ".[binary]"` in this package\'s source folder and a new virtual '
    "environment, which takes a third party's wheel of it."
)


def require_dolfinx() -> None:
    """Import mpi4py, then DOLFINx.

    Raises:
        ImportError: If DOLFINx is missing or too old, or its PETSc is. It says how to get them.
    """
    try:
        # The binary wheel finds the MPI library only once mpi4py has loaded it.
        with _local_transports():
            import_module("mpi4py.MPI")
        dolfinx = import_module("dolfinx")
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter without an MPI.
        raise _unusable(f"it cannot be imported ({error})") from error
    version = getattr(dolfinx, "__version__", "unknown")
    if release(version) < _OLDEST_DOLFINX:
        raise _unusable(f"the one installed is too old (version {version})")
    if not dolfinx.has_petsc4py:
        raise _unusable("the one installed was built without petsc4py")
    version = import_module("petsc4py").__version__
    if release(version) < _OLDEST_PETSC:
        raise _unusable(
            f"the one installed has PETSc {version}, which is older than {_dotted(_OLDEST_PETSC)}"
        )


def release(version: str) -> tuple[int, ...]:
    """Return the major and minor numbers of a version."""
    return tuple(int(part) for part in re.findall(r"\d+", version)[:2])


def import_h5py() -> ModuleType:
    """Import h5py so that it uses its own HDF5, even after `dolfinx.fem.petsc` exposed PETSc's."""
    flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "H5open"):
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def _unusable(reason: str) -> ImportError:
    message = (
        f"dolfinx-equilibrated needs DOLFINx {_dotted(_OLDEST_DOLFINX)} or later, but {reason}. "
        f"{_HOW_TO_GET_IT}"
    )
    for folder in filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)):
        if os.path.isdir(os.path.join(folder, "dolfinx")):
            message += (
                f" PYTHONPATH names {folder}, whose DOLFINx comes before that of any virtual "
                "environment. To use another, first run `unset PYTHONPATH`."
            )
            break
    return ImportError(message, name="dolfinx")


def _dotted(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))


@contextmanager
def _local_transports() -> Iterator[None]:
    """Keep the binary wheel's MPI off RDMA devices while it starts, if all ranks are local.

    Its UCX layer kills the process on meeting a device that it may not open, as the wheel's
    README explains. A run on one machine needs no such device.
    """
    launched = any(name in os.environ for name in ("PMI_SIZE", "PMI_RANK", "PMIX_RANK"))
    local = not launched or os.environ.get("MPI_LOCALNRANKS", "?") == os.environ.get("PMI_SIZE")
    restrict = local and "UCX_TLS" not in os.environ and find_spec("dolfinx_solver") is not None
    if restrict:
        os.environ["UCX_TLS"] = "self,sm,tcp"
    try:
        yield
    finally:
        if restrict:
            del os.environ["UCX_TLS"]
