"""Files that appear whole or not at all, and that replace nothing unasked."""

import csv
import fcntl
import io
import json
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core.parallel import together

PathLike = str | os.PathLike[str]
#: An object as JSON holds it.
Record = dict[str, Any]
#: A place in a file, in bytes from its start, and what to write there.
Piece = tuple[int, bytes | np.ndarray]

#: Unfinished files start with this, so that those a killed run leaves can be told from others.
DRAFT_PREFIX = ".unfinished-"


@contextmanager
def replacing(path: PathLike, comm: MPI.Comm, overwrite: bool) -> Iterator[Path]:
    """Yield an empty draft for all ranks to fill, and then move it to `path`."""
    path = Path(path)
    name = comm.bcast(f"{DRAFT_PREFIX}{secrets.token_hex(6)}{path.suffix}")
    draft = path.with_name(name)
    with together(comm), naming_failures(path):
        if comm.rank == 0:
            if os.path.lexists(path) and not overwrite:
                raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.touch(exist_ok=False)
    try:
        yield draft
        comm.barrier()
        with together(comm), naming_failures(path):
            if comm.rank == 0:
                # Otherwise a power cut could leave the file empty under its final name.
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
                draft.replace(path)
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


@contextmanager
def naming_failures(path: PathLike) -> Iterator[None]:
    """Make the system's errors name `path`. They would name its draft, or no file at all."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        remedy = "Check that its disk has room, and that you may write there."
        raise type(error)(f"Cannot write {path} ({error.strerror}). {remedy}") from error


def write_once(
    path: PathLike, write: Callable[[Path], object], comm: MPI.Comm, overwrite: bool
) -> None:
    """Let the first rank alone make a file, by calling `write` with the path of a draft."""
    with replacing(path, comm, overwrite) as draft, together(comm), naming_failures(path):
        if comm.rank == 0:
            write(draft)


def write_side_by_side(
    path: PathLike, pieces: Iterable[Piece], comm: MPI.Comm, overwrite: bool
) -> None:
    """Let each rank write its pieces of one file.

    This takes plain system calls. Open MPI's own files abort the process on a long path, and
    HDF5's do so on a full disk.
    """
    with (
        replacing(path, comm, overwrite) as draft,
        together(comm),
        naming_failures(path),
        draft.open("rb+") as file,
    ):
        for start, data in pieces:
            if size := memoryview(data).nbytes:  # type: ignore[arg-type]
                # A lock stops NFS from writing whole cached pages over a neighbour's bytes.
                with suppress(OSError):  # Some cluster file systems have no locks.
                    fcntl.lockf(file, fcntl.LOCK_EX, size, start)
                file.seek(start)
                file.write(data if isinstance(data, bytes) else np.ascontiguousarray(data).data)
        file.flush()
        os.fsync(file.fileno())


def write_json(path: PathLike, content: object, comm: MPI.Comm, overwrite: bool) -> None:
    """Write strict JSON, which has no NaN."""

    def write(draft: Path) -> None:
        draft.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="ascii")

    write_once(path, write, comm, overwrite)


def write_csv(
    path: PathLike, rows: Iterable[Sequence[object]], comm: MPI.Comm, overwrite: bool
) -> None:
    """Write a table that spreadsheets open as it was meant."""

    def write(draft: Path) -> None:
        table = io.StringIO()
        csv.writer(table).writerows(map(_inert, row) for row in rows)
        text = table.getvalue()
        # Without a byte-order mark, Excel reads accents in the machine's code page.
        draft.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))

    write_once(path, write, comm, overwrite)


def _inert(value: object) -> object:
    """Mark text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value
