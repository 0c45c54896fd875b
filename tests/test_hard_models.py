"""Ordinary models with extreme numbers reach their tolerances with ordinary effort."""

import gmsh
import numpy as np
import pytest
import ufl
from cli_cases import write_case
from cli_support import RUN
from support import box_arrays, box_mesh, build_mesh, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.quantities import Flow, Mean, Value


def certified(problem, quantity, rtol, max_dofs=20_000):
    options = {"quantities": {"q": quantity}, "rtol": rtol, "max_dofs": max_dofs}
    *_, step = deq.adapt(problem, deq.Lagrange(2), **options)
    assert step.certified
    return step.intervals["q"]


def test_a_point_in_a_thin_plate():
    points, cells = box_arrays(3, 2, 0, 0.0)
    problem = deq.Problem(build_mesh(points * [1, 1, 1e-4], cells), dirichlet=lambda x: x[0])
    uh = deq.solve(problem, deq.Lagrange(2))
    found = deq.quantity_bounds(problem, uh, Value([0.37, 0.41, 3e-5]))
    assert found.lower <= 0.37 <= found.upper < found.lower + 1e-6


def test_a_source_near_underflow():
    uh = deq.solve(deq.Problem(box_mesh(2, 8, distortion=0.0), f=1e-200), deq.Lagrange(2))
    assert uh.x.array.max() == pytest.approx(7.367e-202, rel=1e-3, abs=0)


def test_a_conductivity_that_nearly_vanishes():
    mesh = box_mesh(2, 6)
    ε = 1e-6
    A = ε + ufl.SpatialCoordinate(mesh)[0]
    problem = deq.Problem(mesh, A=A, f=1.0, dirichlet={2: 1.0}, facet_tags=side_tags(mesh))
    found = certified(problem, Mean(), 1e-3)
    assert found.lower <= 1.5 - ε + ε**2 * np.log1p(1 / ε) <= found.upper


def test_a_large_reaction_that_falls_to_zero_inside_cells():
    mesh = box_mesh(2, 6)
    x = ufl.SpatialCoordinate(mesh)[0]
    c = 1e6 * ufl.max_value(x - 0.43, 0)
    problem = deq.Problem(mesh, c=c, f=c * x**2 - 2, dirichlet=x**2)
    found = certified(problem, Mean(), 1e-3)
    assert found.lower <= 1 / 3 <= found.upper


def test_a_curved_well_at_map_coordinates(tmp_path):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        far, well = (occ.addCircle(0, 0, 0, radius) for radius in (500, 0.1))
        occ.addPlaneSurface([occ.addCurveLoop([circle]) for circle in (far, well)])
        occ.synchronize()
        for dim, entity in ((1, far), (1, well), (2, 1)):
            gmsh.model.addPhysicalGroup(dim, [entity], entity)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 16)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(3)
        gmsh.model.mesh.affineTransform([1, 0, 0, 512345.678, 0, 1, 0, 5812345.678, 0, 0, 1, 0])
        gmsh.write(str(tmp_path / "well.msh"))
    finally:
        gmsh.finalize()
    data = deq.read_mesh(tmp_path / "well.msh")
    heads = {far: 100.0, well: 95.0}
    problem = deq.Problem(data.mesh, A=1e-3, dirichlet=heads, facet_tags=data.facet_tags)
    thiem = 2 * np.pi * 5e-3 / np.log(5000)
    assert certified(problem, Flow(well), 1e-4).value == pytest.approx(thiem, rel=2e-4)


def test_a_key_with_very_many_dots_is_refused(folder, command):
    write_case(folder, "version = 1\n" + "a." * 40_000 + "a = 1\n")
    assert "more than 200 parts" in command(RUN, 2)
