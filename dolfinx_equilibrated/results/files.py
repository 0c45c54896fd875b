"""Files that appear whole or not at all, and that replace nothing unasked."""

import csv
import io
import json
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from dolfinx_equilibrated.core.parallel import together

PathLike = str | os.PathLike[str]

#: Unfinished files start with this, so that those a killed run leaves can be told from others.
DRAFT_PREFIX = ".unfinished-"


@contextmanager
def replacing(path: PathLike, comm: MPI.Comm, overwrite: bool) -> Iterator[Path]:
    """Yield an empty draft for all ranks to fill, and then move it to `path`."""
    path = Path(path)
    name = comm.bcast(f"{DRAFT_PREFIX}{secrets.token_hex(6)}{path.suffix}")
    draft = path.with_name(name)
    with together(comm):
        if comm.rank == 0:
            if os.path.lexists(path) and not overwrite:
                raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.touch(exist_ok=False)
    try:
        yield draft
        comm.barrier()
        with together(comm):
            if comm.rank == 0:
                flush_to_disk(draft)
                draft.replace(path)
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


def cannot_write(folder: Path) -> OSError:
    """Return the error for a write that MPI or HDF5 reports in its own terms."""
    return OSError(f"Cannot write in {folder}. Check that its disk has room.")


def flush_to_disk(path: Path) -> None:
    """Make sure that a power cut cannot leave the file empty under its final name."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_once(
    path: PathLike, write: Callable[[Path], object], comm: MPI.Comm, overwrite: bool
) -> None:
    """Let the first rank alone make a file, by calling `write` with the path of a draft."""
    with replacing(path, comm, overwrite) as draft, together(comm):
        if comm.rank == 0:
            write(draft)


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
