"""Mesh files with a known geometry, and checks on what is read from them."""

from contextlib import contextmanager

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import ufl
from support import integrate

from dolfinx_equilibrated import Lagrange, Problem, read_mesh, solve
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.meshfiles.formats import parse
from dolfinx_equilibrated.meshfiles.shapes import linear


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


NUMBERS = {"sand": 1, "clay": 2, "inlet": 3, "outlet": 4}


def write_layers(path, dim=2, form=(2.2, 0), **options):
    with gmsh_file(path, form, dim, **options):
        slab(dim, groups=False)
        places = (dim, 0, 1), (dim, 1, 3), (dim - 1, 0, 0), (dim - 1, 3, 3)
        for (name, number), (group_dim, *extent) in zip(NUMBERS.items(), places, strict=True):
            group(group_dim, number, name, *extent)
        if options.get("RecombineAll") and dim == 3:
            gmsh.model.mesh.setTransfiniteAutomatic()
    return path


def assert_is_layers(data, named):
    """With A = 4 over a length of 1 and A = 0.5 over 2, the flux is 1 / 4.25."""
    tag = {name: data.physical_groups[name].tag for name in NUMBERS} if named else NUMBERS
    problem = Problem(
        data.mesh,
        A={tag["sand"]: 4.0, tag["clay"]: 0.5},
        dirichlet={tag["inlet"]: 0.0, tag["outlet"]: 1.0},
        cell_tags=data.cell_tags,
        facet_tags=data.facet_tags,
    )
    x = ufl.SpatialCoordinate(data.mesh)[0]
    exact = ufl.max_value(x / 4, 2 * x - 1.75) / 4.25
    assert size(data.mesh) == pytest.approx(3)
    assert integrate((solve(problem, Lagrange(1)) - exact) ** 2 * ufl.dx) < 1e-12


# Two bricks in a row, whose nodes are numbered from 1 with x fastest.
POINTS = np.array([[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0.0, 1, 3)])
BRICKS = np.array([1, 2, 5, 4, 7, 8, 11, 10]) + np.arange(2)[:, None]


def measure(data, name):
    """The size of a group of cells or facets."""
    dim, tag = data.physical_groups[name]
    if dim == data.mesh.topology.dim:
        return integrate(1 * ufl.dx(tag, domain=data.mesh, subdomain_data=data.cell_tags))
    options = {"domain": data.mesh, "subdomain_data": data.facet_tags}
    return integrate(1 * ufl.ds(tag, **options) + 1 * ufl.dS(tag, **options))


def assert_nodes_are_in_place(path, order):
    """In a file of affine cells, each node lies where its element is taken to have it."""
    file = parse(path)
    assert max(block.element.order for block in file.blocks) == order
    for block in file.blocks:
        weights = linear(block.element.shape).weights(block.element.nodes)
        expected = weights @ file.points[block.vertices]
        np.testing.assert_allclose(file.points[block.nodes], expected, atol=1e-5)


def one_cell(shape, order):
    """Give gmsh's model the reference cell."""
    entity = gmsh.model.addDiscreteEntity(shape.dim)
    labels = 1 + np.arange(len(shape.vertices))
    corners = np.pad(shape.vertices, ((0, 0), (0, 3 - shape.dim)))
    gmsh.model.mesh.addNodes(shape.dim, entity, labels, corners.ravel())
    kind = gmsh.model.mesh.getElementType(shape.name.replace("rilateral", "rangle"), 1)
    gmsh.model.mesh.addElementsByType(entity, kind, [1], labels)
    gmsh.model.mesh.setOrder(order)


def read_text(folder, name, text, **options):
    (folder / name).write_text(text)
    return read_mesh(folder / name, **options)
