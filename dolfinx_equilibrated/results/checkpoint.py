"""The mesh and tags of a run's last complete step, to be read on any number of ranks.

A checkpoint is a folder. The mesh is written there under a new name; then `state.json`, which
names the mesh and holds its checksums, is replaced in one move; only then does the old mesh go.
"""

import hashlib
import json
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.problem import Problem, on_another_mesh
from dolfinx_equilibrated.results import stored_mesh
from dolfinx_equilibrated.results.files import Record, write_json

STATE_FILE = "state.json"

_VERSION = 2
# For each version, the ends of its mesh files' names, and what reads them.
_FORMATS = {
    1: (stored_mesh.XDMF_SUFFIXES, stored_mesh.read_xdmf),
    2: (stored_mesh.SUFFIXES, stored_mesh.read),
}


class State(NamedTuple):
    """What a checkpoint holds beside the mesh.

    Attributes:
        identity: What tells the problem from others.
        method: The discretisation's name and degree.
        options: The settings given on the command line.
        history: One row for each step, the checkpoint's own included.
        warnings: Those that the steps have given.
        quantities: What each quantity in the history is, by its name.
    """

    identity: Record
    method: Record
    options: Record
    history: list[Record]
    warnings: Sequence[str] = ()
    quantities: Record | None = None


def write_checkpoint(folder: Path, problem: Problem, state: State) -> None:
    """Replace the checkpoint in `folder`, or raise and leave it as it was. Collective."""
    comm = problem.mesh.comm
    name = comm.bcast(f"mesh-{secrets.token_hex(6)}")
    paths = [folder / (name + suffix) for suffix in stored_mesh.SUFFIXES]
    try:
        stored = {"name": name, **stored_mesh.write(paths, problem)}
        with together(comm):
            if comm.rank == 0:
                stored["sha256"] = [_checksum(path) for path in paths]
        content = {"version": _VERSION, "mesh": stored, **state._asdict()}
        write_json(folder / STATE_FILE, content, comm, overwrite=True)
    except OSError:
        if comm.rank == 0:
            for path in filter(Path.exists, paths):
                path.unlink()
        raise
    with together(comm):
        if comm.rank == 0:
            for path in set(folder.glob("mesh-" + "[0-9a-f]" * 12 + ".*")) - set(paths):
                path.unlink()


def read_checkpoint(folder: Path, problem: Problem, identity: Record) -> tuple[Problem, State]:
    """Return `problem`'s data on the checkpoint's mesh, and the run's state. Collective.

    The data must not be tied to a mesh: numbers, arrays and callables, plain or by tag.
    """
    comm = problem.mesh.comm
    found = None
    with together(comm):
        if comm.rank == 0:
            found = _verified(folder)
    version, stored, state = comm.bcast(found)
    keys = {**identity, **state.identity}
    if changed := [key for key in keys if identity.get(key) != state.identity.get(key)]:
        raise ValueError(
            f"The run in {folder.parent} solves another problem: it differs in "
            f"{', '.join(changed)}. Undo the change, or use --overwrite or another --output."
        )
    suffixes, read = _FORMATS[version]
    mesh, tags = read([folder / (stored["name"] + suffix) for suffix in suffixes], stored, comm)
    cell_tags, facet_tags = tags.get("cell_tags"), tags.get("facet_tags")
    return on_another_mesh(problem, mesh, lambda datum: datum, cell_tags, facet_tags), state


def _verified(folder: Path) -> tuple[int, Record, State]:
    try:
        content = json.loads((folder / STATE_FILE).read_bytes())
        if (version := content["version"]) in _FORMATS:
            stored, (suffixes, _) = content["mesh"], _FORMATS[version]
            checksums = [_checksum(folder / (stored["name"] + suffix)) for suffix in suffixes]
            if checksums != stored["sha256"]:
                raise ValueError("its mesh has changed")
            return version, stored, State(**{f: content[f] for f in State._fields if f in content})
    except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The checkpoint in {folder} is damaged ({error}). Start again with --overwrite."
        ) from None
    raise ValueError(
        f"The checkpoint in {folder} has version {version!r}, but this release reads versions "
        f"up to {_VERSION}. Upgrade dolfinx-equilibrated."
    )


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
