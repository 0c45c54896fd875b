"""The problem file: a mesh, and the arguments of `Problem` with groups by name."""

import os
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core.names import listed, quoted, suggestion
from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.meshfiles.read import read_mesh
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.problemfiles import settings
from dolfinx_equilibrated.problemfiles.formulas import Formula
from dolfinx_equilibrated.problemfiles.groups import Groups
from dolfinx_equilibrated.problemfiles.toml_text import read_toml

_VERSION = 1
_ON_CELLS, _ON_FACETS = ("A", "f"), ("dirichlet", "neumann")
_KEYS = ("version", "mesh", "flatten", *_ON_CELLS, *_ON_FACETS, "solve")


@dataclass(frozen=True)
class ProblemFile:
    """What a problem file says, on its mesh."""

    problem: Problem
    materials: Groups
    boundaries: Groups
    settings: dict[str, Any]
    stated: dict[str, Any]
    quantities: dict[str, Any]
    descriptions: dict[str, str]
    mesh_files: tuple[Path, ...]
    notes: tuple[str, ...]


def read_problem_file(path: Path, comm: MPI.Comm) -> ProblemFile:
    """Read a problem file and its mesh. Collective; all ranks raise the same errors."""
    content: dict[str, Any] = {}
    with together(comm), _within(str(path)):
        if comm.rank == 0:
            if not path.exists() or path.is_dir():
                raise FileNotFoundError(f"There is no problem file {str(path)!r}.")
            content = read_toml(path)
    content = comm.bcast(content)

    # The mesh may be slow to read, so everything that does not need it is checked first.
    with _within(str(path)):
        _check_version(content)
        content = _with_known_keys(content, _KEYS)
        mesh_path, flatten = _mesh_entry(content, path.parent)
        chosen = _settings(content.get("solve", {}))
        data = {key: _data(key, content[key]) for key in _ON_CELLS + _ON_FACETS if key in content}
    if "neumann" in data and not isinstance(data["neumann"], dict):
        data.setdefault("dirichlet", None)

    mesh = read_mesh(mesh_path, comm, flatten=flatten)
    tdim = mesh.mesh.topology.dim
    materials = Groups(mesh.physical_groups, tdim, "material")
    boundaries = Groups(mesh.physical_groups, tdim - 1, "boundary")
    with _within(str(path)):
        for key, value in data.items():
            with _within(key):
                data[key] = _on_mesh(
                    key, value, materials if key in _ON_CELLS else boundaries, tdim
                )
        try:
            problem = Problem(
                mesh.mesh, cell_tags=mesh.cell_tags, facet_tags=mesh.facet_tags, **data
            )
        except ValueError as error:
            if "facets" not in str(error):
                raise
            raise ValueError(f"{error} The tags of facets are {boundaries}.") from None
    stated = {key: value for key, value in data.items() if value is not None}
    for key, value in stated.items():
        if isinstance(value, dict):
            names = (materials if key in _ON_CELLS else boundaries).names
            stated[key] = {names[tag]: entry for tag, entry in value.items()}
    return ProblemFile(problem, materials, boundaries, chosen, stated, {}, {}, (mesh_path,), ())


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Put the place before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _check_version(content: dict[str, Any]) -> None:
    version = next((content[key] for key in content if key.lower() == "version"), None)
    if version is None:
        raise ValueError(f"It has no version. Make its first line: version = {_VERSION}")
    if type(version) is not int or version != _VERSION:
        raise ValueError(
            f"It has version = {quoted(version)}, but this release reads version = {_VERSION}. "
            "Correct it, or upgrade dolfinx-equilibrated."
        )


def _with_known_keys(table: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Spell the keys as in `known`, whatever their case."""
    spellings = {key.lower(): key for key in known}
    result = {}
    for written, value in table.items():
        if (key := spellings.get(written.lower().replace("-", "_"))) is None:
            hint = _misplaced(written) or suggestion(written, known)
            raise ValueError(f"The key {quoted(written)} is unknown. {hint}")
        if key in result:
            raise ValueError(f"{key} is given twice, in different spellings. Keep one.")
        result[key] = value
    return result


def _misplaced(key: str) -> str:
    if key.lower() in settings.SETTINGS:
        return f"{key} belongs under [solve]."
    if key.lower() in map(str.lower, _KEYS):
        return f"A plain {key} belongs above the first [table]."
    return ""


def _mesh_entry(content: dict[str, Any], folder: Path) -> tuple[Path, bool]:
    name, flatten = content.get("mesh"), content.get("flatten", False)
    if not isinstance(name, str) or not name or "\0" in name:
        raise ValueError('It names no mesh. Above the first [table], write: mesh = "file.msh"')
    if not isinstance(flatten, bool):
        raise ValueError(f"flatten must be true or false, not {quoted(flatten)}.")
    # Windows and macOS may spell the same path differently.
    forward = name.replace("\\", "/")
    spellings = (name, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD")))
    paths = [folder / spelling for spelling in spellings]
    return next((path for path in paths if os.path.exists(path)), paths[0]), flatten


def _settings(table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError("solve must be a table. Write [solve], and the settings below it.")
    with _within("solve"):
        table = _with_known_keys(table, settings.SETTINGS)
        return {name: settings.checked(name, value) for name, value in table.items()}


def _data(key: str, entry: Any) -> Any:
    """Parse one value, or a table of values by group."""
    parse = _coefficient if key == "A" else _number_or_formula
    with _within(key):
        if not isinstance(entry, dict):
            return parse(entry)
        table = {}
        for name, value in entry.items():
            with _within(quoted(name)):
                table[name] = parse(value)
        return table


def _number_or_formula(value: Any) -> float | Formula:
    if isinstance(value, str):
        formula = Formula(value)
        return formula if formula.axes else float(formula(np.zeros((3, 1)))[0])
    if isinstance(value, dict):
        raise ValueError("A table is no value. Put a name that has a dot in quotes.")
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise ValueError(f"Give a finite number or a formula in quotes, not {quoted(value)}.")
    return float(value)


def _coefficient(value: Any) -> float | list[list[float]]:
    def number(entry: Any) -> float:
        if isinstance(result := _number_or_formula(entry), Formula):
            raise ValueError("A must be constant in each material, so it cannot use x, y or z.")
        return result

    if not isinstance(value, list):
        if (scalar := number(value)) <= 0:
            raise ValueError(f"A must be positive, not {scalar:g}.")
        return scalar
    if not all(isinstance(row, list) and len(row) == len(value) for row in value):
        raise ValueError("Write a matrix as a square list of rows, such as [[2, 0], [0, 1]].")
    return [[number(entry) for entry in row] for row in value]


def _on_mesh(key: str, value: Any, groups: Groups, tdim: int) -> Any:
    """Check a value against the mesh, and give a table tags for keys."""
    for entry in value.values() if isinstance(value, dict) else [value]:
        # A planar mesh may lie at any height, which `read_mesh` drops.
        if isinstance(entry, Formula) and "z" in entry.axes and tdim == 2:
            raise ValueError(f"The mesh is planar, so {quoted(entry.text)} cannot use z.")
    if not isinstance(value, dict):
        return value
    try:
        table = groups.by_tag(value)
    except ValueError as error:
        strays = (name for name in value if name not in groups.names.values())
        raise ValueError(" ".join(filter(None, [str(error), *map(_misplaced, strays)]))) from None
    if key == "A" and (missing := [groups.names[tag] for tag in groups.names if tag not in table]):
        raise ValueError(f"There is no value for {listed(missing)}. Give one for every material.")
    return table
