"""The problem file: a mesh, and the arguments of `Problem` with groups by name."""

import logging
import os
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from dolfinx_equilibrated.core.compat import MeshData
from dolfinx_equilibrated.core.names import listed, quoted
from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.data.table import Table as Function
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
from dolfinx_equilibrated.problemfiles.layers import layered_model
from dolfinx_equilibrated.problemfiles.parameters import Parameters, parse_parameters
from dolfinx_equilibrated.problemfiles.presentation import Presentation, parse_presentation
from dolfinx_equilibrated.problemfiles.quantities import Quantities, Request, parse_quantities
from dolfinx_equilibrated.problemfiles.scope import TIME_NAME, Scope
from dolfinx_equilibrated.problemfiles.tables import parse_tables
from dolfinx_equilibrated.problemfiles.timing import Timing, parse_timing
from dolfinx_equilibrated.problemfiles.toml_text import read_toml
from dolfinx_equilibrated.problemfiles.values import (
    Data,
    check_dimension,
    parse_data,
    parse_sources,
)
from dolfinx_equilibrated.quantities import Quantity
from dolfinx_equilibrated.studies.family import Case, Point
from dolfinx_equilibrated.transient.fitting import TIME

logger = logging.getLogger(__name__)

_VERSION = 1
_NEEDED_METHODS = {"contact": "sipg", "velocity": "lagrange"}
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
        parameters: Its named numbers.
        at: Gives the problem and the quantities for other values of those. It is collective.
        functions: Its tables.
        timing: Its report times and initial value, if it is in time.
        clock: The Constant that its formulas then use for t.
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
    parameters: Parameters
    at: Callable[[Point], Case]
    functions: dict[str, Function]
    timing: Timing | None
    clock: fem.Constant | None


def read_problem_file(
    path: Path, comm: MPI.Comm, overrides: Mapping[str, str] | None = None, mesh: str | None = None
) -> ProblemFile:
    """Read a problem file and its mesh. Collective; all ranks raise the same errors.

    Args:
        path: The file.
        comm: The ranks.
        overrides: The values of some parameters, as text.
        mesh: Another mesh than the file's.
    """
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
        slips.check_plus_minus(content, warn=comm.rank == 0)
        parameters = parse_parameters(content, overrides or {})
        if parameters.meshes and not isinstance(content.get("mesh"), str):
            content["mesh"] = parameters.meshes[0]
        is_layered = "layers" in content
        if "inner_radius" in content and not is_layered:
            raise ValueError("inner_radius is for [layers]. A mesh has its own radii, as x.")
        mesh_file = None if is_layered else _file("mesh", mesh or content.get("mesh"), path.parent)
        facets = _file("facets", content["facets"], path.parent) if "facets" in content else None
        for key in ("flatten", "axisymmetric"):
            if not isinstance(content.get(key, False), bool):
                raise ValueError(f"{key} must be true or false, not {quoted(content[key])}.")
        unit = _unit(content.get("mesh_unit"))
        presentation = parse_presentation(content)
        needed = [method for key, method in _NEEDED_METHODS.items() if content.get(key)]
        chosen = {"method": needed[0]} if needed else {}
        chosen |= _settings(content.get("solve", {}))
    functions, table_files = _functions(content, path, parameters, comm)
    with within(str(path)):
        is_transient = "time" in content
        scope = parameters.scope(functions | ({TIME_NAME: TIME} if is_transient else {}))
        stated = _parsed(content, scope)
        timing = parse_timing(content["time"], scope) if is_transient else None
        _check_plain_conditions(stated)
        options = _options(content, scope)
        requests = _requests(content, scope)
        if options["sources"] and not requests:
            raise ValueError("With [sources] the energy is infinite. Name some [quantities].")
        if not requests and (parameters.ranges or parameters.sweep or parameters.meshes):
            raise ValueError(
                "A sweep or a range is for some numbers. Name them under [quantities]."
            )
        _check_time(is_transient, stated, requests, parameters, warn=comm.rank == 0)

    if mesh_file is None:
        with within(str(path)):
            model = layered_model(content, comm)
    else:
        model = read_model(mesh_file, comm, content.get("flatten", False), facets, unit)
    dim = model.data.mesh.topology.dim
    materials = Groups(model.groups, dim, "material")
    boundaries = Groups(model.groups, dim - 1, "boundary")
    groups = dict.fromkeys(ON_CELLS, materials) | dict.fromkeys(ON_FACETS, boundaries)
    with within(str(path)):
        box = model.geometry.bounding_box
        presentation.check_sections(box)
        if unit is None and not is_layered and comm.rank == 0:
            slips.warn_of_size(max(box[1] - box[0]), presentation.physics, stated.get("robin"))
        stated, arguments = _on_groups(stated, groups, dim)
        tables = {key: data for key, data in stated.items() if isinstance(data, dict)}
        _check_materials(arguments.get("A"), materials, comm)
        _check_overlaps(tables, boundaries)
        cutting = [key for key in ON_FACETS if key != "contact"]
        with_condition = {name for key in cutting for name in tables.get(key, ())}
        inner = InnerGroups(model, boundaries, with_condition)
        inner.warn_of_sinks(tables.get("robin", ()))
        clock = fem.Constant(inner.data.mesh, 0.0) if timing else None
        if clock is not None:
            scope = parameters.scope(functions | {TIME_NAME: clock})
            arguments = _on_groups(_parsed(content, scope), groups, dim)[1]
            requests = _requests(content, scope)
            timing = parse_timing(content["time"], scope)
            initial = _on_groups({"initial": timing.initial}, {"initial": materials}, dim)[1]
            timing = timing._replace(**initial)
        problem = _problem(inner.data, options | arguments, groups)
        wanted = Quantities(problem, materials, boundaries, inner, presentation.physics)
        wanted.add_all(requests, scope)
        parameters.check_used(scope.used)
    inner.warn_of_unused(wanted.facet_tags | set(problem.contact or ()))

    def at(point: Point) -> Case:
        with within(f"{path}: With {', '.join(f'{n} = {float(v):g}' for n, v in point.items())}"):
            scope = parameters.scope({**functions, **point})
            data = _on_groups(_parsed(content, scope), groups, dim)[1]
            other = _problem(inner.data, _options(content, scope) | data, groups)
            made = Quantities(other, materials, boundaries, inner, presentation.physics)
            made.add_all(_requests(content, scope), scope)
        return Case(other, made.by_name)

    files = (*filter(None, [mesh_file, facets]), *table_files)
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
        parameters,
        at,
        functions,
        timing,
        clock,
    )


def _functions(
    content: Table, path: Path, parameters: Parameters, comm: MPI.Comm
) -> tuple[dict[str, Any], list[Path]]:
    """The file's tables, and their files. Collective."""
    found = None
    with together(comm), within(str(path)):
        if comm.rank == 0:
            found = parse_tables(
                content.get("tables", {}), lambda n: _file("table", n, path.parent)
            )
            taken = {*parameters.values, *parameters.definitions}
            if twice := taken & {*found[0], *[TIME_NAME] * ("time" in content)}:
                raise ValueError(f"{listed(twice)} is a parameter and also the time or a table.")
    return comm.bcast(found)


def _check_time(
    is_transient: bool,
    stated: dict[str, Data],
    requests: Mapping[str, Request],
    parameters: Parameters,
    warn: bool,
) -> None:
    if not is_transient:
        if totals := [name for name, request in requests.items() if request.total]:
            raise ValueError(f"quantities: The total of {listed(totals)} needs a table [time].")
        if "capacity" in stated and warn:
            logger.warning("capacity has no effect without [time], so this is the steady state.")
        return
    if "capacity" not in stated:
        raise ValueError("A problem in time needs the m of m u_t. Give it under [capacity].")
    if not requests:
        raise ValueError("A problem in time is solved for some numbers. Name them in [quantities].")
    if parameters.ranges or parameters.sweep or parameters.meshes:
        raise ValueError("A sweep or a range is not supported with [time]. Use --set in a loop.")
    for name, request in requests.items():
        if request.kind not in ("flow", "mean", "integral", "value"):
            raise ValueError(
                f"quantities: {quoted(name)}: {request.kind} is not supported with [time]. Use "
                "flow, mean, integral or value."
            )


def _requests(content: Table, scope: Scope) -> dict[str, Request]:
    # A point in layers has one coordinate, and lies at half of the strip's height.
    return parse_quantities(content.get("quantities", {}), scope, [0.5] * ("layers" in content))


def _options(content: Table, scope: Scope) -> Table:
    """The arguments of `Problem` that name no group."""
    return {
        "axisymmetric": content.get("axisymmetric", False),
        "absolute_zero": content.get("absolute_zero"),
        "sources": parse_sources(content.get("sources", {}), scope),
    } | ({"dirichlet": None} if "layers" in content else {})


def _parsed(content: Table, scope: Scope) -> dict[str, Data]:
    keys = [key for key in ON_CELLS + ON_FACETS if key in content]
    return {key: parse_data(key, content[key], scope) for key in keys}


def _on_groups(
    parsed: dict[str, Data], groups: dict[str, Groups], dim: int
) -> tuple[dict[str, Data], Table]:
    """The data with groups by their own names, and by tag."""
    stated = dict(parsed)
    arguments: Table = dict(parsed)
    for key, data in parsed.items():
        with within(key):
            check_dimension(data, dim)
            if isinstance(data, dict):
                stated[key] = named = groups[key].by_name(data)
                arguments[key] = groups[key].by_tag(named)
                if key == "floating":
                    arguments[key] = {groups[key].tags[name]: named[name] for name in named}
    return stated, arguments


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
