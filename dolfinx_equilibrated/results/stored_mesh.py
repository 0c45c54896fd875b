"""A distributed mesh of any order and its tags, as two NumPy files.

One holds the nodes' coordinates. The other has a row for each cell: its nodes, its tag, and the tag
of each of its facets. No rank holds more than its share of either.
"""

import io
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode, Mesh, MeshTags, meshtags

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.geometry.building import ghosted_partitioner
from dolfinx_equilibrated.geometry.tags import UNTAGGED
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.results.cellwise import (
    entities_of_cells,
    mapping_element,
    owned_nodes,
    owned_tags,
)
from dolfinx_equilibrated.results.files import Piece, Record, write_side_by_side

SUFFIXES = (".points.npy", ".cells.npy")
XDMF_SUFFIXES = (".xdmf", ".h5")

_CODIMENSIONS = {"cell_tags": 0, "facet_tags": 1}

TaggedMesh = tuple[Mesh, dict[str, MeshTags]]


def write(paths: Sequence[Path], problem: Problem) -> Record:
    """Write the problem's mesh and tags, and return what `read` needs to know. Collective."""
    mesh = problem.mesh
    node_map, nodes = mesh.geometry.index_map(), owned_nodes(mesh)
    numbers = node_map.local_to_global(np.arange(len(mesh.geometry.x), dtype=np.int32))
    kinds = [kind for kind in _CODIMENSIONS if getattr(problem, kind) is not None]
    tags = [owned_tags(mesh, getattr(problem, kind), UNTAGGED) for kind in kinds]
    _write_rows(paths[0], mesh.geometry.x[: node_map.size_local, : mesh.geometry.dim], mesh.comm)
    _write_rows(paths[1], np.column_stack([numbers[nodes], *tags]), mesh.comm)
    element = mapping_element(mesh)
    return {
        "cell": element.cell_type.name,
        "order": element.degree,
        "variant": element.lagrange_variant.name,
        "tags": kinds,
    }


def _write_rows(path: Path, rows: np.ndarray, comm: MPI.Comm) -> None:
    counts, header = comm.allgather(len(rows)), io.BytesIO()
    layout = {"descr": rows.dtype.str, "fortran_order": False}
    np.lib.format.write_array_header_1_0(header, layout | {"shape": (sum(counts), rows.shape[1])})
    start = header.tell() + sum(counts[: comm.rank]) * rows.shape[1] * rows.itemsize
    pieces: list[Piece] = [(0, header.getvalue())] if comm.rank == 0 else []
    write_side_by_side(path, [*pieces, (start, rows)], comm, overwrite=False)


def read(paths: Sequence[Path], stored: Record, comm: MPI.Comm) -> TaggedMesh:
    """Read what `write` wrote, given what it returned. Collective."""
    points, table = (np.load(path, mmap_mode="r") for path in paths)
    variant = basix.LagrangeVariant[stored["variant"]]
    element = basix.ufl.element(
        "Lagrange", stored["cell"], stored["order"], variant, shape=points.shape[1:]
    )
    column = element.basix_element.dim
    own_cells, own_points = (
        np.array(np.array_split(rows, comm.size)[comm.rank]) for rows in (table[:, :column], points)
    )
    partitioner = ghosted_partitioner(comm)
    mesh = compat.create_mesh(comm, own_cells, own_points, element, partitioner)

    tags = {}
    for kind in stored["tags"]:
        dim = mesh.topology.dim - _CODIMENSIONS[kind]
        entities = entities_of_cells(mesh, dim)
        values = table[mesh.topology.original_cell_index, column : column + entities.shape[1]]
        column += entities.shape[1]
        tagged = values != UNTAGGED
        indices, first = np.unique(entities[tagged], return_index=True)
        tags[kind] = meshtags(mesh, dim, indices, values[tagged][first].astype(np.int32))
    return mesh, tags


def read_xdmf(paths: Sequence[Path], stored: Record, comm: MPI.Comm) -> TaggedMesh:
    """Read the mesh of a checkpoint of version 1. Collective."""
    tags = {}
    with XDMFFile(comm, paths[0], "r") as file:
        mesh = file.read_mesh(GhostMode.shared_facet, stored["grid"])
        tdim = mesh.topology.dim
        for kind in stored["tags"]:
            mesh.topology.create_connectivity(tdim - _CODIMENSIONS[kind], tdim)
            tags[kind] = file.read_meshtags(mesh, kind)
    return mesh, tags
