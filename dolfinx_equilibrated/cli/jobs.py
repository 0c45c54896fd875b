"""What the command can solve: a problem file, or a benchmark."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry

from dolfinx_equilibrated import Problem, benchmarks
from dolfinx_equilibrated.core.names import quoted, suggestion
from dolfinx_equilibrated.problemfiles.formulas import Formula
from dolfinx_equilibrated.problemfiles.read import read_problem_file
from dolfinx_equilibrated.results.cellwise import owned_nodes

BENCHMARKS = tuple(name for name in benchmarks.__all__ if name.islower())


@dataclass(frozen=True)
class Job:
    """A problem, and what the command knows about it.

    Attributes:
        name: What to call it.
        problem: The problem, on its first mesh.
        identity: What tells it from other problems, in JSON's types.
        boundaries: The names of facet tags.
        materials: The names of cell tags.
        settings: Those that come with it.
        true_error: A function of the solution, if the exact one is known.
    """

    name: str
    problem: Problem
    identity: dict[str, Any]
    boundaries: dict[int, str]
    materials: dict[int, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    true_error: Callable[[fem.Function], float] | None = None

    @property
    def default_output(self) -> Path:
        """The folder for results, unless the user names one."""
        return Path("results", self.name)


def from_file(source: str, comm: MPI.Comm) -> Job:
    """Read a problem file."""
    path = Path(source)
    file = read_problem_file(path, comm)
    problem = file.problem
    data = {key: _plain(getattr(problem, key)) for key in ("A", "f", "dirichlet", "neumann")}
    identity = {"mesh": _fingerprint(problem), **data}
    return Job(
        path.stem, problem, identity, file.boundaries.names, file.materials.names, file.settings
    )


def from_benchmark(source: str, comm: MPI.Comm) -> Job:
    """Make a benchmark."""
    name = source.lower().replace("-", "_")
    if name not in BENCHMARKS:
        raise ValueError(f"There is no benchmark {quoted(source)}. {suggestion(name, BENCHMARKS)}")
    benchmark = getattr(benchmarks, name)(comm)
    boundaries = {1: "outside", 2: "re-entrant sides"}
    return Job(name, benchmark.problem, {"benchmark": name}, boundaries, true_error=benchmark.error)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(tag): _plain(entry) for tag, entry in value.items()}
    return value.text if isinstance(value, Formula) else np.asarray(value).tolist()


def _fingerprint(problem: Problem) -> str:
    """Hash the cells and tags by their coordinates, in a way that no numbering can change."""
    mesh = problem.mesh
    tdim = mesh.topology.dim
    result = int(_hashes(mesh.geometry.x[owned_nodes(mesh)]).sum())
    for tags in (problem.cell_tags, problem.facet_tags):
        if tags is not None:
            mesh.topology.create_connectivity(tags.dim, tdim)
            mesh.topology.create_connectivity(tdim, tags.dim)
            owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
            nodes = entities_to_geometry(mesh, tags.dim, tags.indices[owned])
            values = tags.values[owned].astype(np.uint64)
            result += int(_mixed(_hashes(mesh.geometry.x[nodes]) + values).sum())
    return f"{mesh.comm.allreduce(result) % 2**64:016x}"


def _hashes(simplices: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(simplices.view(np.uint64), 2, 0)
    return _mixed(_mixed(x + _mixed(y + _mixed(z))).sum(axis=1))


def _mixed(bits: np.ndarray) -> np.ndarray:
    """Spread each bit over all 64, by multiplying with 2⁶⁴ over the golden ratio and folding."""
    for _ in range(2):
        bits = ((bits ^ bits >> 32) + 1) * np.uint64(0x9E3779B97F4A7C15)
    return bits
