"""What the command can solve: a problem file, or a benchmark."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from dolfinx_equilibrated import benchmarks
from dolfinx_equilibrated.core.names import quoted, suggestion
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.problemfiles.groups import Groups
from dolfinx_equilibrated.problemfiles.parameters import Parameters
from dolfinx_equilibrated.problemfiles.presentation import Presentation
from dolfinx_equilibrated.problemfiles.read import ProblemFile, read_problem_file
from dolfinx_equilibrated.problemfiles.timing import Timing
from dolfinx_equilibrated.quantities import Quantity
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.identity import identity_of
from dolfinx_equilibrated.results.parts import Group, Parts
from dolfinx_equilibrated.studies.family import Case, Point

BENCHMARKS = ("fichera", "kellogg", "lshape", "peak", "reentrant_corner", "slit", "wave_front")

_BENCHMARK_BOUNDARIES = (Group("outside", 1, (1,)), Group("re-entrant sides", 2, (2,)))


@dataclass(frozen=True)
class Job:
    """A problem, and what the command knows about it.

    Attributes:
        name: What to call it.
        problem: The problem, on its first mesh.
        identity: What tells it from other problems.
        boundaries: The groups of facets that lie wholly on the boundary.
        materials: The groups of cells.
        settings: Those that come with it.
        stated: The data that a problem file gives, with groups by name.
        quantities: The numbers that are wanted, by name.
        descriptions: What each of them is, in words.
        notes: What was done to the mesh when it was read.
        files: The problem file and the mesh's files.
        true_error: A function of the solution, if the exact one is known.
        presentation: How to show the results.
        units: Each quantity's unit.
        matrices: The boundaries of each coupling.
        parameters: The named numbers of a problem file.
        at: Gives the problem and the quantities for other values of those.
        on_meshes: The same for each mesh of a sweep, by its name.
        timing: The report times and the initial value, if the problem is in time.
        clock: The Constant that its data then use for t.
        joints: The tags of each group that has a contact resistance.
    """

    name: str
    problem: Problem
    identity: Record
    boundaries: Sequence[Group]
    materials: Sequence[Group] = ()
    settings: Record = field(default_factory=dict)
    stated: Record = field(default_factory=dict)
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    descriptions: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    files: Sequence[Path] = ()
    true_error: Callable[[fem.Function], float] | None = None
    presentation: Presentation = field(default_factory=Presentation)
    units: Mapping[str, str] = field(default_factory=dict)
    matrices: Mapping[str, list[str]] = field(default_factory=dict)
    parameters: Parameters = field(default_factory=Parameters)
    at: Callable[[Point], Case] | None = None
    on_meshes: Mapping[str, Callable[[Point], Case]] = field(default_factory=dict)
    timing: Timing | None = None
    clock: fem.Constant | None = None
    joints: Mapping[str, tuple[int, ...]] = field(default_factory=dict)

    @property
    def default_output(self) -> Path:
        """The folder for results, unless the user names one."""
        return Path("results", self.name)

    def parts_of(self, problem: Problem) -> Parts:
        """Return the job's groups on the mesh of one of its steps. Collective."""
        tags = problem.cell_tags, problem.facet_tags
        shown = self.presentation
        unit = shown.physics.units.get("length")
        return Parts(problem.mesh, *tags, self.materials, self.boundaries, shown.sections, unit)


def from_file(source: str, comm: MPI.Comm, overrides: Mapping[str, str] | None = None) -> Job:
    """Read a problem file, with other values for some of its parameters."""
    path = Path(source)
    file = read_problem_file(path, comm, overrides)
    parameters = file.parameters
    others = {name: read_problem_file(path, comm, overrides, name) for name in parameters.meshes}
    mesh_files = (name for each in (file, *others.values()) for name in each.mesh_files)
    return Job(
        path.stem,
        file.problem,
        identity_of(file.problem) | _further_identity(file),
        _on_the_boundary(file.problem, _listed(file.boundaries)),
        _listed(file.materials),
        file.settings,
        file.stated,
        file.quantities,
        file.descriptions,
        file.notes,
        (path, *dict.fromkeys(mesh_files)),
        presentation=file.presentation,
        units=file.units,
        matrices=file.matrices,
        parameters=parameters,
        at=file.at,
        on_meshes={name: other.at for name, other in others.items()},
        timing=file.timing,
        clock=file.clock,
        joints={
            name: file.boundaries.tags[name] for name in cast(dict, file.stated.get("contact", {}))
        },
    )


def _further_identity(file: ProblemFile) -> Record:
    """What the problem's formulas do not show. Older checkpoints have none of it."""
    tables = {
        name: hashlib.sha256(table.x.tobytes() + table.y.tobytes()).hexdigest()
        for name, table in file.functions.items()
    }
    parameters = file.parameters.values | file.parameters.definitions
    further = {"parameters": parameters, "tables": tables, "time": file.timing is not None}
    return {key: value for key, value in further.items() if value}


def from_benchmark(source: str, comm: MPI.Comm) -> Job:
    """Make a benchmark."""
    name = source.lower().replace("-", "_")
    if name not in BENCHMARKS:
        raise ValueError(f"There is no benchmark {quoted(source)}. {suggestion(name, BENCHMARKS)}")
    benchmark = getattr(benchmarks, name)(comm)
    boundaries = _on_the_boundary(benchmark.problem, _BENCHMARK_BOUNDARIES)
    return Job(name, benchmark.problem, {"benchmark": name}, boundaries, true_error=benchmark.error)


def _listed(groups: Groups) -> list[Group]:
    return [Group(name, groups.numbers[name], tags) for name, tags in groups.tags.items()]


def _on_the_boundary(problem: Problem, groups: Iterable[Group]) -> list[Group]:
    """Return the groups that have boundary facets and no others. Collective."""
    tags, topology = problem.facet_tags, problem.mesh.topology
    if tags is None:
        return []
    topology.create_connectivity(tags.dim, topology.dim)
    owned = tags.indices < topology.index_map(tags.dim).size_local
    outer = np.isin(tags.indices, exterior_facet_indices(topology))
    present = [np.unique(tags.values[chosen]) for chosen in (outer, owned & ~outer)]

    def lies_outside(group: Group) -> bool:
        found = [np.isin(group.tags, values).any() for values in present]
        outside, inside = total(problem.mesh.comm, found) > 0
        return outside and not inside

    return list(filter(lies_outside, groups))
