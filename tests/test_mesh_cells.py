"""Cells of every shape become simplices that fit together, and keep their tags."""

import gmsh
import numpy as np
import pytest
import ufl
from mesh_cases import (
    assert_is_slab,
    assert_quiet,
    assert_warned,
    gmsh_file,
    one_cell,
    size,
    slab,
    typed,
)
from support import integrate

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.meshfiles.formats import parse
from dolfinx_equilibrated.meshfiles.shapes import (
    HEXAHEDRON,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
)


def boundary_size(mesh):
    return integrate(1 * ufl.ds(domain=mesh))


def with_shapes(kind):
    """The slab with one material in quadrilaterals or hexahedra, or all of it."""
    dim = 2 if kind == "quadrilaterals" else 3
    slab(dim)
    if dim == 2:
        gmsh.model.mesh.setRecombine(2, 2)
    elif kind == "hexahedra":
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 2)
    elif kind == "pyramids":
        gmsh.model.mesh.setTransfiniteAutomatic([(3, 1)])
    else:
        for face in gmsh.model.getBoundary([(3, 1)], oriented=False):
            gmsh.model.mesh.setTransfiniteSurface(face[1])
            box = gmsh.model.getBoundingBox(*face)
            if box[3] - box[0] > 0.5:
                gmsh.model.mesh.setRecombine(*face)
        gmsh.model.mesh.setTransfiniteVolume(1)
    return dim


@pytest.mark.parametrize("kind", ["quadrilaterals", "hexahedra", "pyramids", "prisms"])
@pytest.mark.parametrize(("order", "incomplete"), [(1, 0), (2, 1)])
def test_other_shapes_are_split(tmp_path, caplog, kind, order, incomplete):
    dim = 2 if kind == "quadrilaterals" else 3
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete, "MeshSizeMax": 0.7}
    with gmsh_file(tmp_path / "mixed.msh", dim=dim, **options):
        with_shapes(kind)
    data = deq.read_mesh(tmp_path / "mixed.msh")
    assert_is_slab(data, dim)
    # Any two neighbours that cut their face differently would add to the boundary.
    assert boundary_size(data.mesh) == pytest.approx({2: 8, 3: 14}[dim])
    assert_warned(caplog, kind)
    assert_quiet(caplog)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(3))
def test_distorted_hexahedra_in_any_numbering(tmp_path, seed):
    rng, n = np.random.default_rng(seed), 4
    points = np.indices([n + 1] * 3).reshape(3, -1).T / n
    points += (points % 1 > 0) * rng.uniform(-0.25, 0.25, points.shape) / n
    labels = rng.permutation(len(points)) + 1
    grid = labels.reshape([n + 1] * 3)
    cells = []
    for i, j, k in np.ndindex(n, n, n):
        cube = np.flip(
            grid[i : i + 2, j : j + 2, k : k + 2], np.flatnonzero(rng.integers(2, size=3))
        )
        nodes = cube.transpose(rng.permutation(3)).ravel()[[0, 1, 3, 2, 4, 5, 7, 6]]
        cells.append(f"5 0 {' '.join(map(str, nodes))}")
    nodes = [f"{label} {x} {y} {z}" for label, (x, y, z) in zip(labels, points, strict=True)]
    mesh = deq.read_mesh(typed(tmp_path, nodes, cells)).mesh
    assert (size(mesh), boundary_size(mesh)) == pytest.approx((1, 6))


@pytest.mark.parametrize("start", range(4))
def test_a_dart_is_cut_through_its_reflex_corner(tmp_path, start):
    nodes = ["1 0 0 0", "2 2 1 0", "3 0 2 0", "4 1.5 1 0"]
    cell = "3 0 " + " ".join(map(str, np.roll([1, 2, 3, 4], start)))
    assert size(deq.read_mesh(typed(tmp_path, nodes, [cell])).mesh) == pytest.approx(0.5)


def test_a_prism_written_as_a_hexahedron(tmp_path):
    corners = [f"{x} {y} {z}" for z in (0, 2) for x, y in ((0, 0), (1, 0), (0, 1))]
    nodes = [f"{number} {corner}" for number, corner in enumerate(corners, 1)]
    assert size(deq.read_mesh(typed(tmp_path, nodes, ["5 0 1 2 3 3 4 5 6 6"])).mesh) == 1


@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize(
    "shape", [QUADRILATERAL, TETRAHEDRON, HEXAHEDRON, PRISM, PYRAMID], ids=lambda shape: shape.name
)
def test_nodes_are_where_gmsh_puts_them(tmp_path, shape, order):
    with gmsh_file(tmp_path / "one.msh", dim=None):
        one_cell(shape, order)
    file = parse(tmp_path / "one.msh")
    (block,) = file.blocks
    x = file.points[block.nodes[0], : shape.dim]
    np.testing.assert_allclose(x, block.element.nodes, atol=1e-9)
    np.testing.assert_allclose(block.element.weights(x), np.eye(len(x)), atol=1e-7)
