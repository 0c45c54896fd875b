"""Mesh tags as arrays over the owned cells, and the checks on dicts that name them."""

from collections.abc import Iterable
from numbers import Integral
from typing import overload

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import MeshTags

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.core.parallel import refuse, together, total
from dolfinx_equilibrated.geometry.entities import MeshEntities

UNTAGGED = np.iinfo(np.int64).min


@overload
def markers(geometry: MeshEntities, tags: MeshTags, dim: int, name: str) -> np.ndarray: ...
@overload
def markers(geometry: MeshEntities, tags: None, dim: int, name: str) -> None: ...
def markers(
    geometry: MeshEntities, tags: MeshTags | None, dim: int, name: str
) -> np.ndarray | None:
    """The tag of every local entity, whichever ranks it was given on."""
    if tags is None:
        return None
    if not isinstance(tags, MeshTags) or not np.issubdtype(tags.values.dtype, np.integer):
        raise TypeError(f"{name} must be a dolfinx.mesh.MeshTags of integers.")
    if tags.dim != dim:
        raise ValueError(f"{name} must tag entities of dimension {dim}, not {tags.dim}.")
    if not compat.tags_belong_to(tags, geometry.mesh):
        raise ValueError(f"{name} belong to another mesh. Create them on the problem's mesh.")
    halo = geometry.halo(dim)
    values = np.full(halo.size, UNTAGGED)
    with together(geometry.comm):
        if np.any((tags.indices < 0) | (tags.indices >= halo.size)):
            raise ValueError(f"{name} hold indices that the mesh lacks. Use local indices.")
        values[tags.indices] = tags.values
    halo.combine(values, np.maximum)
    refuse(
        geometry.comm,
        np.any(values[tags.indices] != tags.values),
        f"{name} give one entity two tags, so it could get two conditions (both Dirichlet and "
        "Neumann, say). Tag each entity once.",
    )
    return values


def check_known(
    comm: MPI.Comm, keys: Iterable, values: np.ndarray | None, use: str, name: str
) -> None:
    """Refuse keys that are not the tag of any entity."""
    with together(comm):
        for key in keys:
            if not isinstance(key, Integral) or isinstance(key, bool):
                raise TypeError(
                    f"{use} names {key!r}, but tags are integers. "
                    "For a named group, use physical_groups[name].tag."
                )
    keys = sorted(keys)
    refuse(
        comm,
        keys != comm.bcast(keys),
        f"{use} names different tags on different ranks. Give every rank the whole dict, with "
        "the tags that it has no cells of.",
    )
    if not keys:
        return
    if values is None:
        raise ValueError(f"{use} names tags, but the problem has no {name}. Pass {name}.")
    found = total(comm, [np.any(values == key) for key in keys])
    if not found.all():
        raise ValueError(
            f"{use} names the unknown tag {keys[int(np.argmin(found))]}. "
            f"The {name} hold {listed(comm, values)}."
        )


def listed(comm: MPI.Comm, values: np.ndarray) -> str:
    """The first few distinct tags on all ranks, for a message."""
    most = 20
    local = np.unique(values[values != UNTAGGED])[: most + 1]
    tags = np.unique(np.concatenate(comm.allgather(local)))
    return (", ".join(map(str, tags[:most])) + ", ..." * (len(tags) > most)) or "none"
