"""Curved models and thin walls, from a mesh file and a problem file to their known flows."""

import gmsh
import numpy as np
import pytest
import ufl
from mesh_cases import (
    SQUARE,
    assert_quiet,
    assert_refused,
    assert_warned,
    gmsh_file,
    group,
    slab,
    typed,
)
from support import COMM, integrate

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.problemfiles.read import read_problem_file

ELECTRODES = '[dirichlet]\nhigh = 1\nlow = 0\n[quantities]\nflow = {flow = "low"}\n'


def named(dim, name, is_inside):
    """A group of the entities whose bounding boxes, as lowest and highest corner, pass a test."""
    boxes = {
        t: np.reshape(gmsh.model.getBoundingBox(dim, t), (2, 3))
        for _, t in gmsh.model.getEntities(dim)
    }
    chosen = [tag for tag, box in boxes.items() if is_inside(*box.round(5))]
    gmsh.model.addPhysicalGroup(dim, chosen, name=name)


def read_model(folder, text=""):
    path = folder / "model.toml"
    path.write_text(f'version = 1\nmesh = "model.msh"\n{text}\n{ELECTRODES}')
    # Only the first rank opens a file, so each rank may write its own copy.
    return read_problem_file(path, COMM)


def assert_certifies(folder, flow, rtol, text="", degree=3, geometry_error=0.0):
    file = read_model(folder, text)
    *_, step = deq.adapt(file.problem, deq.Lagrange(degree), quantities=file.quantities, rtol=rtol)
    found, slack = step.intervals["flow"], geometry_error * flow
    assert step.certified and found.upper - found.lower <= 2.001 * rtol * flow
    assert found.lower - slack <= flow <= found.upper + slack


@pytest.mark.parametrize("quadrilaterals", [0, 1])
def test_coaxial_cable(tmp_path, caplog, quadrilaterals):
    options = {"ElementOrder": 5, "MeshSizeFromCurvature": 10, "RecombineAll": quadrilaterals}
    with gmsh_file(tmp_path / "model.msh", **options):
        occ = gmsh.model.occ
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.2, 0.2))])
        occ.synchronize()
        named(2, "air", lambda low, high: True)
        named(1, "high", lambda low, high: high[0] < 0.5)
        named(1, "low", lambda low, high: high[0] > 0.5)
    assert_certifies(tmp_path, 2 * np.pi / np.log(5), 1e-5)
    assert_quiet(caplog)


def test_quarter_disc(tmp_path, caplog):
    """The reference is from a series of multipoles for a square array of cylinders."""
    with gmsh_file(tmp_path / "model.msh", ElementOrder=4, MeshSizeMax=0.25):
        occ, radius = gmsh.model.occ, np.sqrt(2 / np.pi)
        square, disc = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0, 0, 0, radius, radius)
        quarter, _ = occ.intersect([(2, square)], [(2, disc)], removeObject=False)
        occ.fragment([(2, square)], quarter)
        occ.synchronize()
        named(2, "disc", lambda low, high: high[0] < 1)
        named(2, "rest", lambda low, high: high[0] == 1)
        named(1, "high", lambda low, high: high[0] == 0)
        named(1, "low", lambda low, high: low[0] == 1)
    assert_certifies(tmp_path, 2.41546738, 1e-5, "A = {disc = 10, rest = 1}", geometry_error=1e-8)
    assert_quiet(caplog)


@pytest.mark.parallel
def test_thin_wall_half_way_through_a_layer(tmp_path, caplog):
    """A conformal map gives the flow 1/2 in an endless layer. The ends change it by about 1e-8."""
    with gmsh_file(tmp_path / "model.msh", MeshSizeMax=1):
        occ = gmsh.model.occ
        wall = occ.addLine(occ.addPoint(0, 1, 0), occ.addPoint(0, 0.5, 0))
        occ.fragment([(2, occ.addRectangle(-6, 0, 0, 12, 1))], [(1, wall)])
        occ.synchronize()
        named(2, "soil", lambda low, high: True)
        named(1, "high", lambda low, high: low[1] == 1 and low[0] < 0)
        named(1, "low", lambda low, high: low[1] == 1 and high[0] > 0)
        named(1, "wall", lambda low, high: low[0] == high[0] == 0)
    assert_certifies(tmp_path, 0.5, 1e-5, "neumann.wall = 0", geometry_error=1e-7)
    assert_quiet(caplog)


def test_spherical_capacitor_whose_core_is_a_thin_shell(tmp_path):
    """An eighth of it, for the radii 1/2 and 1. The shell is an inner surface, which is cut."""
    with gmsh_file(tmp_path / "model.msh", dim=3, ElementOrder=4, MeshSizeMax=0.4):
        occ = gmsh.model.occ
        eighth = {"angle1": 0, "angle3": np.pi / 2}
        occ.fragment([(3, occ.addSphere(0, 0, 0, r, **eighth)) for r in (0.5, 1)], [])
        occ.synchronize()
        named(3, "air", lambda low, high: True)
        named(2, "high", lambda low, high: 0.4 < min(high - low) < 0.9)
        named(2, "low", lambda low, high: min(high - low) > 0.9)
    assert_certifies(tmp_path, 4 * np.pi / 8, 1e-3, degree=2)


@pytest.mark.parametrize("kind", ["hexahedra", "prisms"])
def test_a_curved_pipe_of_other_shapes(tmp_path, kind):
    with gmsh_file(tmp_path / "pipe.msh", dim=3, ElementOrder=2):
        occ = gmsh.model.occ
        occ.revolve(
            [(2, occ.addRectangle(1, 0, 0, 1, 1))], 0, 0, 0, 0, 1, 0, 1, [6], recombine=True
        )
        occ.synchronize()
        gmsh.option.setNumber("Mesh.RecombineAll", kind == "hexahedra")
    mesh = deq.read_mesh(tmp_path / "pipe.msh").mesh
    sizes = [integrate(1 * measure(domain=mesh)) for measure in (ufl.dx, ufl.ds)]
    assert sizes == pytest.approx([1.5, 8], rel=1e-5)


@pytest.mark.parallel
def test_a_tangled_cell_is_refused_with_its_place(tmp_path):
    nodes = [*SQUARE[:2], "3 0 1 0", "4 0.5 0.7 0", "5 0.5 0.5 0", "6 0 0.5 0"]
    assert_refused(typed(tmp_path, nodes, ["9 0 1 2 3 4 5 6"]), r"tangled.*\(0\.")


def test_groups_that_overlap_must_agree(tmp_path, caplog):
    with gmsh_file(tmp_path / "model.msh"):
        slab()
        group(2, 9, "body", 0, 3)
        named(1, "high", lambda low, high: high[0] == 0)
        named(1, "low", lambda low, high: low[0] == 3)
        named(1, "liner", lambda low, high: low[0] >= 1 and low[0] < 3)
    file = read_model(tmp_path, 'A.body = 2\nf = {body = "2*x", 2 = "2 * X"}\nneumann.liner = 0')
    assert file.problem.A == {1: 2, 2: 2}
    assert_warned(caplog, "'liner' lies partly on the boundary")
    with pytest.raises(ValueError, match="A: 'body' and 'grès fin' overlap"):
        read_model(tmp_path, 'A = {body = 2, "grès fin" = 3}')
    with pytest.raises(ValueError, match="overlap of 'high' and 'inlet' is both Dirichlet and Neu"):
        read_model(tmp_path, "neumann.inlet = 1")
