"""What tells one problem from another, so that a run resumes only the problem that it began."""

from collections.abc import Mapping

import numpy as np

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.problem.fields import FIELDS
from dolfinx_equilibrated.results.cellwise import owned_nodes
from dolfinx_equilibrated.results.files import Record


def identity_of(problem: Problem) -> Record:
    """Return a hash of the mesh, and the data of a problem file in JSON's types. Collective."""
    data = {key: _plain(getattr(problem, key)) for key in FIELDS}
    # Older checkpoints have no entry for these, which counts as None.
    later = {key: data[key] or None for key in ("c", "capacity")}
    later |= {
        "axisymmetric": problem.axisymmetric or None,
        "absolute_zero": problem.absolute_zero if problem.radiation is not None else None,
        "sources": _plain(problem.sources),
        "contact": _plain(problem.contact),
        "floating": _plain(problem.floating),
    }
    return {"mesh": _fingerprint(problem), **data, **later}


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(tag): _plain(entry) for tag, entry in value.items()}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return getattr(value, "text", None) or np.asarray(value).tolist()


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
            nodes = compat.entity_nodes(mesh, tags.dim, tags.indices[owned])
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
