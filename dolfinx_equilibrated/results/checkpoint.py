"""The mesh and tags of a run's last complete step, to be read on any number of ranks.

A checkpoint is a folder. DOLFINx writes the mesh there under a new name; then `state.json`, which
names the mesh and holds its checksums, is replaced in one move; only then does the old mesh go.
"""

import dataclasses
import hashlib
import json
import secrets
from pathlib import Path
from typing import Any, NamedTuple

from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode

from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.results.files import cannot_write, flush_to_disk, write_json

STATE_FILE = "state.json"

_VERSION = 1
_SUFFIXES = (".xdmf", ".h5")
_CODIMENSIONS = {"cell_tags": 0, "facet_tags": 1}


class State(NamedTuple):
    """What a checkpoint holds beside the mesh.

    Attributes:
        identity: What tells the problem from others.
        method: The discretisation's name and degree.
        options: The settings given on the command line.
        history: One row for each step, the checkpoint's own included.
    """

    identity: dict[str, Any]
    method: dict[str, Any]
    options: dict[str, Any]
    history: list[dict[str, Any]]


def write_checkpoint(folder: Path, problem: Problem, state: State) -> None:
    """Replace the checkpoint in `folder`. Collective."""
    mesh, comm = problem.mesh, problem.mesh.comm
    name = comm.bcast(f"mesh-{secrets.token_hex(6)}")
    paths = [folder / (name + suffix) for suffix in _SUFFIXES]
    with together(comm):
        if comm.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            paths[0].touch()  # Says plainly what HDF5 would say with a page of errors.
    tags = {kind: tags for kind in _CODIMENSIONS if (tags := getattr(problem, kind)) is not None}
    try:
        with XDMFFile(comm, paths[0], "w") as file:
            file.write_mesh(mesh)
            for kind, values in tags.items():
                mesh.topology.create_connectivity(values.dim, mesh.topology.dim)
                values.name = kind
                file.write_meshtags(values, mesh.geometry)
    except RuntimeError as error:
        raise cannot_write(folder) from error
    comm.barrier()

    stored = {"name": name, "grid": mesh.name, "tags": list(tags), "sha256": None}
    with together(comm):
        if comm.rank == 0:
            if b"</Xdmf>" not in paths[0].read_bytes():  # DOLFINx does not check this write.
                raise cannot_write(folder)
            for path in paths:
                flush_to_disk(path)
            stored["sha256"] = [_checksum(path) for path in paths]
    content = {"version": _VERSION, "mesh": stored, **state._asdict()}
    write_json(folder / STATE_FILE, content, comm, overwrite=True)
    with together(comm):
        if comm.rank == 0:
            for path in set(folder.glob("mesh-" + "[0-9a-f]" * 12 + ".*")) - set(paths):
                path.unlink()


def read_checkpoint(
    folder: Path, problem: Problem, identity: dict[str, Any]
) -> tuple[Problem, State]:
    """Return `problem`'s data on the checkpoint's mesh, and the run's state. Collective.

    The data must not be tied to a mesh: numbers, arrays and callables, plain or by tag.
    """
    comm = problem.mesh.comm
    found = None
    with together(comm):
        if comm.rank == 0:
            found = _verified(folder)
    stored, state = comm.bcast(found)
    keys = {**identity, **state.identity}
    if changed := [key for key in keys if identity.get(key) != state.identity.get(key)]:
        raise ValueError(
            f"The run in {folder.parent} solves another problem: it differs in "
            f"{', '.join(changed)}. Undo the change, or use --overwrite or another --output."
        )
    tags = {}
    with XDMFFile(comm, folder / f"{stored['name']}.xdmf", "r") as file:
        mesh = file.read_mesh(GhostMode.shared_facet, stored["grid"])
        tdim = mesh.topology.dim
        for kind in stored["tags"]:
            mesh.topology.create_connectivity(tdim - _CODIMENSIONS[kind], tdim)
            tags[kind] = file.read_meshtags(mesh, kind)
    return dataclasses.replace(problem, mesh=mesh, **tags), state


def _verified(folder: Path) -> tuple[dict[str, Any], State]:
    try:
        content = json.loads((folder / STATE_FILE).read_bytes())
        if (version := content["version"]) == _VERSION:
            stored = content["mesh"]
            checksums = [_checksum(folder / (stored["name"] + suffix)) for suffix in _SUFFIXES]
            if checksums != stored["sha256"]:
                raise ValueError("its mesh has changed")
            return stored, State(*(content[field] for field in State._fields))
    except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The checkpoint in {folder} is damaged ({error}). Start again with --overwrite."
        ) from None
    raise ValueError(
        f"The checkpoint in {folder} has version {version!r}, but this release reads version "
        f"{_VERSION}. Upgrade dolfinx-equilibrated."
    )


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
