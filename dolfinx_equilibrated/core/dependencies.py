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

_OLDEST = (0, 11)
_HOW_TO_GET_IT = (
    "On Linux x86_64 with Python 3.12 or later, install this package's extra `binary` into a new "
    'virtual environment: run `pip install ".[binary]"` in its source folder. Elsewhere, install '
    "DOLFINx 0.11 with petsc4py from conda-forge, Spack or its Docker image: see "
    "https://github.com/FEniCS/dolfinx#installation."
)


def require_dolfinx() -> None:
    """Import mpi4py, then DOLFINx.

    Raises:
        ImportError: If DOLFINx is missing, too old, or lacks PETSc. It says how to get it.
    """
    try:
        # The binary wheel finds the MPI library only once mpi4py has loaded it.
        with _local_transports():
            import_module("mpi4py.MPI")
        dolfinx = import_module("dolfinx")
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter without an MPI.
        raise _unusable(f"it cannot be imported ({error})") from error
    version = getattr(dolfinx, "__version__", "unknown")
    if release(version) < _OLDEST:
        raise _unusable(f"the one installed is too old (version {version})")
    if not dolfinx.has_petsc4py:
        raise _unusable("the one installed was built without petsc4py")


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
    message = f"dolfinx-equilibrated needs DOLFINx 0.11, but {reason}. {_HOW_TO_GET_IT}"
    return ImportError(message, name="dolfinx")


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
