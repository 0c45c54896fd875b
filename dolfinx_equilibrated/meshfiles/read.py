"""Reads a mesh file on one rank, checks it, and distributes it."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from dolfinx_equilibrated.core.compat import MeshData, PhysicalGroup
from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.geometry.cells import Geometry, geometry_of
from dolfinx_equilibrated.geometry.seams import check_seams
from dolfinx_equilibrated.meshfiles.building import build_mesh
from dolfinx_equilibrated.meshfiles.cleaning import clean
from dolfinx_equilibrated.meshfiles.formats import parse
from dolfinx_equilibrated.meshfiles.pairing import with_facets
from dolfinx_equilibrated.meshfiles.tagging import Group
from dolfinx_equilibrated.meshfiles.units import in_metres, unit_length

logger = logging.getLogger(__name__)


class Model(NamedTuple):
    """A file's mesh and tags, its groups by name, and notes on what reading has changed."""

    data: MeshData
    geometry: Geometry
    groups: dict[str, Group]
    notes: tuple[str, ...]


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    flatten: bool = False,
    facets: str | os.PathLike[str] | None = None,
    unit: str | None = None,
) -> MeshData:
    """Read a mesh with its groups, as triangles or tetrahedra that may be curved.

    The first rank reads and checks the file, of up to 1 GiB. Nothing in it is ever run. Cells of
    other shapes are split, and what looks like a slip in the model is logged as a warning.

    Args:
        path: A file of gmsh, XDMF, Exodus, Salome, Abaqus, Nastran, Netgen, Medit, SU2 or legacy
            DOLFIN. With the extra `formats`, also one of VTK.
        comm: The ranks to distribute the mesh over. All of them must call this.
        flatten: Replace curved cells by straight ones through the same vertices, which changes
            the domain.
        facets: A second file, with the tags of the facets.
        unit: The file's unit of length, such as "mm" or "in". The mesh is scaled to metres.

    Returns:
        DOLFINx's `MeshData`. The mesh has ghost cells across facets, and two coordinates if it
        is planar. Tags that the file lacks are None. In `physical_groups`, a group without a
        name is called by its kind and number, such as "curve 3". Where groups overlap, a group's
        `tag` may be a tuple of tags, which `Problem` and UFL's measures take like a single one.

    Raises:
        FileNotFoundError: On every rank, if there is no such file.
        ImportError: On every rank, if the format needs a package that is not installed.
        ValueError: On every rank, if the file is no valid mesh. The message names the cause.
    """
    model = read_model(Path(path), comm, flatten, None if facets is None else Path(facets), unit)
    if comm.rank == 0:
        for note in model.notes:
            logger.warning("%s", note)
    check_seams(model.geometry)
    return model.data


def read_model(
    path: Path, comm: MPI.Comm, flatten: bool, facets: Path | None, unit: str | None = None
) -> Model:
    """Read a mesh, but leave the search for seams to the caller. Collective."""
    length = unit_length(unit)
    whole = None
    with together(comm):
        if comm.rank == 0:
            with _naming("the mesh", path):
                file = parse(path)
                file.check_nodes()
            if facets is not None and file.dim > 1:
                with _naming("the facets", facets):
                    file = with_facets(file, parse(facets, file.points))
            with _naming("the mesh", path):
                whole = clean(file, flatten)
    outline = comm.bcast(whole and whole._replace(arrays=whole.arrays.emptied()))
    share = (whole or outline).arrays
    mesh, tags = build_mesh(comm, share._replace(points=in_metres(share.points, length)))
    groups = {
        name: PhysicalGroup(group.dim, group.tags if len(group.tags) > 1 else group.tags[0])
        for name, group in outline.groups.items()
    }
    data = MeshData(mesh, physical_groups=groups, **tags)
    with _naming("the mesh", path):
        return Model(data, geometry_of(mesh), outline.groups, outline.notes)


@contextmanager
def _naming(what: str, path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {what} {str(path)!r}: {str(error).rstrip('.')}.") from None
