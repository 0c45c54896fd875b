"""Mesh files with a known geometry, and checks on what is read from them."""

from contextlib import contextmanager

from mpi4py import MPI

import gmsh
import numpy as np
import pytest

from dolfinx_equilibrated import read_mesh
from dolfinx_equilibrated.core import compat


@contextmanager
def gmsh_file(path, form=(4.1, 0), dim=2, **options):
    """Mesh and save the model that the block builds."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        if str(path).endswith(".med") and "Med" not in gmsh.option.getString(
            "General.BuildOptions"
        ):
            pytest.skip("this gmsh was built without MED")
        gmsh.option.setNumber("General.Terminal", 0)
        defaults = {"MshFileVersion": form[0], "Binary": form[1], "MeshSizeMax": 0.5}
        for name, value in (defaults | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield
        if dim is not None:
            gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def group(dim, tag, name, x_min, x_max):
    box = (x_min - 0.01, -9, -99, x_max + 0.01, 9, 99)
    entities = [entity for _, entity in gmsh.model.getEntitiesInBoundingBox(*box, dim)]
    gmsh.model.addPhysicalGroup(dim, entities, tag, name)


def slab(dim=2, z=0.0, groups=True):
    """Two materials, 0 < x < 1 and 1 < x < 3, with a tagged inlet and a tagged interface."""
    occ = gmsh.model.occ
    for x, width in ((0, 1), (1, 2)):
        occ.addRectangle(x, 0, z, width, 1) if dim == 2 else occ.addBox(x, 0, 0, width, 1, 1)
    occ.fragment([(dim, 1)], [(dim, 2)])
    occ.synchronize()
    if groups:
        group(dim, 1, "grès fin", 0, 1)
        group(dim, 2, "", 1, 3)
        group(dim - 1, 1, "inlet", 0, 0)
        group(dim - 1, 7, "", 1, 1)


def write_slab(folder, form=(4.1, 0), dim=2, **options):
    with gmsh_file(folder / "slab.msh", form, dim, **options):
        slab(dim)
    return folder / "slab.msh"


def corners(mesh, dim, entities):
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    nodes = compat.entity_nodes(mesh, dim, np.asarray(entities, dtype=np.int32))
    return mesh.geometry.x[nodes]


def size(mesh):
    """The area or volume of the mesh."""
    dim = mesh.topology.dim
    x = corners(mesh, dim, np.arange(mesh.topology.index_map(dim).size_local))[:, :, :dim]
    return mesh.comm.allreduce(np.abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum()) / (2, 6)[dim - 2]


def assert_tags(mesh, tags, expected):
    """The tags of all local entities, ghosts too, are `expected(x)`, where 0 means none."""
    index_map = mesh.topology.index_map(tags.dim)
    found = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=int)
    found[tags.indices] = tags.values
    x = corners(mesh, tags.dim, np.arange(len(found))).mean(axis=1).T
    np.testing.assert_array_equal(found, expected(x))


def assert_is_slab(data, dim=2):
    mesh = data.mesh
    assert mesh.geometry.dim == mesh.topology.dim == dim
    assert compat.geometry_dofmap(mesh).shape[1] == dim + 1
    assert size(mesh) == pytest.approx(3)
    assert (mesh.topology.index_map(dim).num_ghosts > 0) == (mesh.comm.size > 1)
    assert_tags(mesh, data.cell_tags, lambda x: np.where(x[0] < 1, 1, 2))
    assert_tags(mesh, data.facet_tags, lambda x: np.isclose(x[0], 0) + 7 * np.isclose(x[0], 1))


SQUARE = ["1 0 0 0", "2 1 0 0", "3 1 1 0", "4 0 1 0"]
HALVES = ["2 2 1 1 1 2 3", "2 2 1 1 1 3 4"]


def typed(folder, nodes=SQUARE, elements=HALVES, names=()):
    """A file of format 2.2 from its lines. Elements are: type, number of tags, tags, nodes."""
    numbered = [f"{number} {line}" for number, line in enumerate(elements, 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in (("PhysicalNames", names), ("Nodes", nodes), ("Elements", numbered)):
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    (folder / "typed.msh").write_text("\n".join(lines), encoding="utf-8")
    return folder / "typed.msh"


def assert_refused(path, cause):
    with pytest.raises(ValueError, match=cause):
        read_mesh(path)


def assert_warned(caplog, text):
    assert MPI.COMM_WORLD.bcast(text in caplog.text)


def assert_quiet(caplog):
    said = [text for text in caplog.messages if not text.startswith(("Compiling", "Split"))]
    assert MPI.COMM_WORLD.allreduce(said) == []
