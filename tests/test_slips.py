"""Ordinary slips in a mesh get a warning, and a clean mesh gets none."""

import gmsh
import numpy as np
import pytest
from mesh_cases import assert_quiet, assert_warned, gmsh_file
from support import box_arrays, box_mesh, build_mesh, tag

import dolfinx_equilibrated as deq

both_versions = pytest.mark.parametrize("form", [(2.2, 0), (4.1, 0)], ids=str)


@both_versions
@pytest.mark.parametrize("hole", ["forgotten", "named", "filled"])
def test_a_region_in_no_group(tmp_path, caplog, form, hole):
    with gmsh_file(tmp_path / "wall.msh", form):
        occ, model = gmsh.model.occ, gmsh.model
        boxes = (0, 0, 0, 1, 2), (1, 0, 0, 1, 2), (0.5, 0.75, 0, 1, 0.25)
        _, (left, right, bar) = occ.fragment([(2, occ.addRectangle(*box)) for box in boxes], [])
        occ.synchronize()
        for layer in (left, right):
            model.addPhysicalGroup(2, [part[1] for part in layer if part not in bar])
        inside = model.getEntitiesInBoundingBox(-0.1, -1, -1, 0.1, 3, 1, 1)
        model.addPhysicalGroup(1, [curve for _, curve in inside])
        if hole == "filled":
            model.addPhysicalGroup(2, [surface for _, surface in bar])
        if hole == "named":
            model.addPhysicalGroup(
                1, [curve for _, curve in model.getBoundary(bar, oriented=False)]
            )
    deq.read_mesh(tmp_path / "wall.msh")
    if hole == "forgotten":
        assert_warned(caplog, "between (0.5, 0.75) and (1")
    else:
        assert_quiet(caplog)


@both_versions
@pytest.mark.parametrize("dim", [2, 3])
def test_a_polygon_that_stands_for_a_curve(tmp_path, caplog, form, dim):
    with gmsh_file(tmp_path / "round.msh", form, dim):
        occ = gmsh.model.occ
        occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        occ.synchronize()
    deq.read_mesh(tmp_path / "round.msh")
    assert_warned(caplog, f"gmsh -{dim} -order 3")


@both_versions
def test_an_octagon_is_meant(tmp_path, caplog, form):
    with gmsh_file(tmp_path / "octagon.msh", form, MeshSizeMax=0.3):
        geo = gmsh.model.geo
        corners = [geo.addPoint(np.cos(t), np.sin(t), 0) for t in np.arange(8) * np.pi / 4]
        sides = [geo.addLine(corners[i - 1], corners[i]) for i in range(8)]
        geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.synchronize()
    deq.read_mesh(tmp_path / "octagon.msh")
    assert_quiet(caplog)


def two_boxes(dim, n, gap=0.0, scale=1.0):
    """Boxes side by side that share no vertex, turned so that no side follows an axis."""
    (near, first), (far, second) = (box_arrays(dim, count, distortion=0) for count in n)
    points = np.vstack([near, far + (1 + gap) * np.eye(dim)[0]])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    return build_mesh(scale * (points @ turn + 100), np.vstack([first, second + len(near)]))


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(("n", "cause"), [((2, 2), "do not share"), ((2, 5), "vertices hang")])
def test_seams_are_named(caplog, dim, scale, n, cause):
    deq.Problem(two_boxes(dim, n, scale=scale))
    assert_warned(caplog, cause)


@pytest.mark.parallel
def test_a_hanging_vertex_within_one_piece(caplog):
    points = [[0, 0], [2, 0], [2, 2], [0, 2], [1, 1]]
    deq.Problem(build_mesh(points, [[0, 1, 2], [0, 4, 3], [4, 2, 3]]))
    assert_warned(caplog, "vertices hang")


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_narrow_gaps_and_thin_layers_are_no_seams(caplog, dim):
    deq.Problem(two_boxes(dim, (2, 2), gap=0.002))
    deq.Problem(box_mesh(dim, 1, size=np.array([1e-6, 1, 1])[:dim]))
    assert_quiet(caplog)


@pytest.mark.parallel
def test_a_crack_with_a_tag_and_a_condition_is_meant(caplog):
    points = [[0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [1, 1]]
    mesh = build_mesh(points, [[0, 1, 2], [3, 4, 5]])
    crack = tag(mesh, 1, {5: lambda x: np.isclose(x[0], x[1])})
    finer = deq.refine(deq.Problem(mesh, neumann={5: 0.0}, facet_tags=crack))
    deq.Problem(finer.mesh)
    deq.benchmarks.slit()
    assert_quiet(caplog)
