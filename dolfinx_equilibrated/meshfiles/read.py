"""Reads a mesh file on one rank, checks it, and distributes it."""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import (
    GhostMode,
    Mesh,
    MeshTags,
    create_cell_partitioner,
    create_mesh,
    meshtags_from_entities,
)

from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.meshfiles.arrays import MAX_BYTES, FileMesh
from dolfinx_equilibrated.meshfiles.cleaning import CleanMesh, clean
from dolfinx_equilibrated.meshfiles.gmsh_format import parse_gmsh
from dolfinx_equilibrated.meshfiles.gmsh_sections import without_byte_order_mark
from dolfinx_equilibrated.meshfiles.xdmf_format import parse_xdmf

_TAGS_BY_CODIMENSION = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, flatten: bool = False
) -> MeshData:
    """Read a mesh of triangles or tetrahedra, with its tags, from a gmsh or XDMF file.

    The first rank reads and checks the file, of up to 1 GiB. Nothing in it is ever run.

    Args:
        path: A gmsh file of format 2.2 or 4.1, text or binary, or an XDMF file.
        comm: The ranks to distribute the mesh over. All of them must call this.
        flatten: Replace curved cells by straight ones through the same vertices. This changes
            the domain, so curved cells are otherwise refused.

    Returns:
        DOLFINx's `MeshData`. The mesh has ghost cells across facets, and two coordinates if it
        is planar. Tags that the file lacks are None. In `physical_groups`, a group without a
        name is called by its kind and number, such as "curve 3".

    Raises:
        FileNotFoundError: On every rank, if there is no such file.
        ValueError: On every rank, if the file is no valid mesh. The message names the cause.
    """
    path = Path(path)
    whole = None
    with together(comm):
        if comm.rank == 0:
            try:
                whole = clean(_parse(path), flatten)
            except ValueError as error:
                raise ValueError(f"Cannot read the mesh {str(path)!r}: {error}.") from None
    outline = comm.bcast(whole and _emptied(whole))
    return _distribute(comm, whole or outline)


def _parse(path: Path) -> FileMesh:
    """Read a file in the format that its content shows."""
    if not path.exists():
        raise FileNotFoundError(f"There is no mesh file {str(path)!r}.")
    if not path.is_file():
        raise ValueError("it is not a file")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"it is over the limit of {MAX_BYTES >> 30} GiB. Start from a coarser mesh, or read "
            "it in parallel with dolfinx.io.XDMFFile"
        )
    content = without_byte_order_mark(path.read_bytes())
    start = content[:4096].lstrip()
    if start.startswith(b"$"):
        return parse_gmsh(content)
    if start.startswith(b"<"):
        return parse_xdmf(path)
    if not content.strip():
        raise ValueError("it is empty")
    if start.startswith(b"\x89HDF"):
        raise ValueError("it is an HDF5 file. Give the .xdmf file that goes with it")
    if path.suffix.lower() == ".geo":
        raise ValueError(
            "it is a gmsh script, and scripts are never run. Mesh it with `gmsh -2 FILE` or "
            "`gmsh -3 FILE`, and give the .msh file"
        )
    raise ValueError(
        "it starts neither like a gmsh mesh ($MeshFormat) nor like XDMF. Save it as one of them"
    )


def _emptied(whole: CleanMesh) -> CleanMesh:
    """The share of the other ranks: the same groups and shapes, and no rows."""
    tagged = {dim: (entities[:0], tags[:0]) for dim, (entities, tags) in whole.tagged.items()}
    return CleanMesh(whole.points[:0], whole.cells[:0], tagged, whole.groups)


def _distribute(comm: MPI.Comm, share: CleanMesh) -> MeshData:
    tdim = share.points.shape[1]
    cell = "triangle" if tdim == 2 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(tdim,), dtype=np.float64))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)  # type: ignore[call-arg]
    mesh = create_mesh(comm, share.cells, domain, share.points, partitioner)
    tags: dict[str, MeshTags | None] = dict.fromkeys(_TAGS_BY_CODIMENSION)
    for dim, (entities, values) in share.tagged.items():
        name = _TAGS_BY_CODIMENSION[tdim - dim]
        tags[name] = _meshtags(mesh, name, entities, values)
    groups = {name: PhysicalGroup(*group) for name, group in share.groups.items()}
    return MeshData(mesh, physical_groups=groups, **tags)


def _meshtags(mesh: Mesh, name: str, entities: np.ndarray, values: np.ndarray) -> MeshTags:
    dim = entities.shape[1] - 1
    entities, values = distribute_entity_data(mesh, dim, entities, values)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    tags = meshtags_from_entities(mesh, dim, adjacencylist(entities), values)
    tags.name = name
    return tags
