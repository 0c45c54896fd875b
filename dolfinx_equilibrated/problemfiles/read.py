"""The problem file: a mesh, and the arguments of `Problem` with groups by name."""

import logging
import os
import re
import unicodedata
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from mpi4py import MPI

from dolfinx_equilibrated.core.compat import MeshData
from dolfinx_equilibrated.core.names import listed, quoted
from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.meshfiles.read import read_model
from dolfinx_equilibrated.meshfiles.units import unit_length
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.problemfiles import settings, slips
from dolfinx_equilibrated.problemfiles.groups import Groups
from dolfinx_equilibrated.problemfiles.inner_groups import InnerGroups
from dolfinx_equilibrated.problemfiles.keys import (
    KEYS,
    ON_CELLS,
    ON_FACETS,
    Entry,
    Table,
    with_known_keys,
    within,
)
from dolfinx_equilibrated.problemfiles.presentation import Presentation, parse_presentation
from dolfinx_equilibrated.problemfiles.quantities import Quantities, parse_quantities
from dolfinx_equilibrated.problemfiles.toml_text import read_toml
from dolfinx_equilibrated.problemfiles.values import Data, check_dimension, parse_data
from dolfinx_equilibrated.quantities import Quantity

logger = logging.getLogger(__name__)

_VERSION = 1
_FLUX_CONDITIONS = [key for key in ON_FACETS if key != "dirichlet"]


@dataclass(frozen=True)
class ProblemFile:
    """What a problem file says, on its mesh.

    Attributes:
        problem: The problem. Its mesh is cut along inner groups that have a condition.
        materials: The groups of cells.
        boundaries: The groups of facets.
        settings: The table `[solve]`.
        stated: The data that the file gives, with groups by their names in the mesh.
        quantities: The numbers that are wanted, by name.
        descriptions: What each of them is, in words.
        mesh_files: The files that it names.
        notes: What was done to the mesh.
        presentation: How to show the results.
        units: Each quantity's unit, or "" if it is not known.
        matrices: The boundaries of each coupling.
    """

    problem: Problem
    materials: Groups
    boundaries: Groups
    settings: Table
    stated: dict[str, Data]
    quantities: dict[str, Quantity]
    descriptions: dict[str, str]
    mesh_files: tuple[Path, ...]
    notes: tuple[str, ...]
    presentation: Presentation
    units: dict[str, str]
    matrices: dict[str, list[str]]


def read_problem_file(path: Path, comm: MPI.Comm) -> ProblemFile:
    """Read a problem file and its mesh. Collective; all ranks raise the same errors."""
    content: Table = {}
    with together(comm), within(str(path)):
        if comm.rank == 0:
            if not path.exists() or path.is_dir():
                raise FileNotFoundError(f"There is no problem file {str(path)!r}.")
            content = read_toml(path)
    content = comm.bcast(content)

    # The mesh may be slow to read, so everything that does not need it is checked first.
    with within(str(path)):
        _check_version(content)
        content = with_known_keys(content, KEYS)
        mesh_file = _file("mesh", content.get("mesh"), path.parent)
        facets = _file("facets", content["facets"], path.parent) if "facets" in content else None
        if not isinstance(flatten := content.get("flatten", False), bool):
            raise ValueError(f"flatten must be true or false, not {quoted(flatten)}.")
        unit = _unit(content.get("mesh_unit"))
        presentation = parse_presentation(content)
        slips.check_plus_minus(content, warn=comm.rank == 0)
        chosen = _settings(content.get("solve", {}))
        stated = {
            key: parse_data(key, content[key]) for key in ON_CELLS + ON_FACETS if key in content
        }
        _check_plain_conditions(stated)
        requests = parse_quantities(content.get("quantities", {}))

    model = read_model(mesh_file, comm, flatten, facets, unit)
    dim = model.data.mesh.topology.dim
    materials = Groups(model.groups, dim, "material")
    boundaries = Groups(model.groups, dim - 1, "boundary")
    groups = dict.fromkeys(ON_CELLS, materials) | dict.fromkeys(ON_FACETS, boundaries)
    with within(str(path)):
        box = model.geometry.bounding_box
        presentation.check_sections(box)
        if unit is None and comm.rank == 0:
            slips.warn_of_size(max(box[1] - box[0]), presentation.physics, stated.get("robin"))
        arguments: Table = dict(stated)
        for key, data in stated.items():
            with within(key):
                check_dimension(data, dim)
                if isinstance(data, dict):
                    stated[key] = named = groups[key].by_name(data)
                    arguments[key] = groups[key].by_tag(named)
        tables = {key: data for key, data in stated.items() if isinstance(data, dict)}
        _check_materials(arguments.get("A"), materials, comm)
        _check_overlaps(tables, boundaries)
        with_condition = {name for key in ON_FACETS for name in tables.get(key, ())}
        inner = InnerGroups(model, boundaries, with_condition)
        problem = _problem(inner.data, arguments, groups)
        wanted = Quantities(problem, materials, boundaries, inner, presentation.physics)
        for name, request in requests.items():
            wanted.add(name, request)
    inner.warn_of_unused(wanted.facet_tags)
    files = (mesh_file,) if facets is None else (mesh_file, facets)
    return ProblemFile(
        problem,
        materials,
        boundaries,
        chosen,
        stated,
        wanted.by_name,
        wanted.descriptions,
        files,
        inner.notes + (f"Scaled the mesh from {unit} to metres.",) * (unit_length(unit) != 1),
        presentation,
        wanted.units,
        wanted.matrices,
    )


def _check_version(content: Table) -> None:
    version = next((content[key] for key in content if key.lower() == "version"), None)
    if version is None:
        raise ValueError(f"It has no version. Make its first line: version = {_VERSION}")
    if type(version) is not int or version != _VERSION:
        raise ValueError(
            f"It has version = {quoted(version)}, but this release reads version = {_VERSION}. "
            "Correct it, or upgrade dolfinx-equilibrated."
        )


def _file(key: str, name: Entry, folder: Path) -> Path:
    if not isinstance(name, str) or not name or "\0" in name:
        example = "file.msh" if key == "mesh" else "file.xdmf"
        raise ValueError(f'It names no {key}. Above the first [table], write: {key} = "{example}"')
    # Windows and macOS may spell the same path differently.
    forward = name.replace("\\", "/")
    spellings = (name, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD")))
    paths = [folder / spelling for spelling in spellings]
    return next((path for path in paths if os.path.exists(path)), paths[0])


def _unit(name: Entry) -> str | None:
    with within("mesh_unit"):
        unit_length(None if name is None else str(name))
    return name


def _settings(table: Entry) -> Table:
    if not isinstance(table, dict):
        raise ValueError("solve must be a table. Write [solve], and the settings below it.")
    with within("solve"):
        table = with_known_keys(table, settings.SETTINGS)
        return {name: settings.checked(name, value) for name, value in table.items()}


def _check_plain_conditions(stated: dict[str, Data]) -> None:
    plain = [key for key in ON_FACETS if not isinstance(stated.get(key, {}), dict)]
    if "dirichlet" in plain[:-1]:
        raise ValueError(
            f"dirichlet and {plain[1]} both cover the whole boundary. Give one of them as a table "
            "by boundary."
        )


def _check_materials(conductivity: Entry, materials: Groups, comm: MPI.Comm) -> None:
    if isinstance(conductivity, dict):
        if missing := [name for tag, name in materials.names.items() if tag not in conductivity]:
            raise ValueError(
                f"A: There is no value for {listed(missing)}. Give one for every material."
            )
    elif conductivity is None and len(materials.names) > 1 and comm.rank == 0:
        logger.warning(
            "The mesh has several materials (%s), but the problem file has no [A], so all get "
            "A = 1. Give each its conductivity under [A], or write A = 1 if that is meant.",
            listed(materials.numbers),
        )


def _check_overlaps(tables: dict[str, dict], boundaries: Groups) -> None:
    for key in _FLUX_CONDITIONS:
        for fixed, other in product(tables.get("dirichlet", ()), tables.get(key, ())):
            if not set(boundaries.tags[fixed]).isdisjoint(boundaries.tags[other]):
                where = f"The overlap of {quoted(fixed)} and " * (fixed != other) + quoted(other)
                raise ValueError(
                    f"{where} is both Dirichlet and {key.title()}. Keep one condition."
                )


def _problem(mesh: MeshData, arguments: Table, groups: dict[str, Groups]) -> Problem:
    if not isinstance(arguments.get("neumann", {}), dict):
        arguments = {"dirichlet": None} | arguments

    def by_name(found: re.Match[str]) -> str:
        return f"{found[1]} of {quoted(groups[found[1]].names.get(int(found[2]), found[2]))}"

    try:
        return Problem(mesh.mesh, cell_tags=mesh.cell_tags, facet_tags=mesh.facet_tags, **arguments)
    except ValueError as error:
        # `Problem` calls a datum by its tag, as in A[2].
        raise ValueError(
            re.sub(rf"\b({'|'.join(groups)})\[(-?\d+)\]", by_name, str(error))
        ) from None
