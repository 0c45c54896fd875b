"""Narrow features of the data, cells that only touch, and thin cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM, box_arrays, box_mesh, build_mesh, integrate, name, side_tags, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.quantities import Flow


@pytest.mark.parallel
@pytest.mark.parametrize("width", [2e-3, 2e-4])
@pytest.mark.parametrize("place", [0.5253, 0.5])
def test_a_narrow_peak_of_the_dirichlet_values_is_within_the_bound(width, place):
    def u(x):
        return width * (x[1] + width) / ((x[0] - place) ** 2 + (x[1] + width) ** 2)

    problem = deq.Problem(box_mesh(2, 4, distortion=0.0), dirichlet=u)
    bounds = deq.error_bounds(problem, deq.solve(problem, deq.Lagrange(1)))
    # The solution is nearly zero, and u has the energy π/4 in the half-plane.
    assert np.sqrt(np.pi / 4) < bounds.upper < 3 / np.sqrt(width)
    assert bounds.basis == "proved"


def test_a_singular_vertex_of_the_dirichlet_values_is_not_taken_for_a_peak():
    fichera, method = deq.benchmarks.fichera(), deq.Nonconforming(1)
    uh = deq.solve(fichera.problem, method)
    bounds, error = deq.error_bounds(fichera.problem, uh), fichera.error(uh)
    assert 0.6 * error < bounds.lower <= error <= bounds.upper


FAINT = {
    "step": (lambda x: 1 + 100 * x + 0.1 * (x < 0.437), 51.0437),
    "step_near_the_middle_of_cells": (lambda x: 1.0 + (x < 0.43751), 1.43751),
    "kink": (lambda x: 2 + x + 0.05 * abs(x - 0.437), 2.5 + 0.025 * (0.437**2 + 0.563**2)),
}


@pytest.mark.parallel
@pytest.mark.parametrize("feature", FAINT)
@pytest.mark.parametrize("datum", ["f", "A"])
def test_a_faint_step_or_kink_on_a_slope_is_within_the_interval(datum, feature):
    mesh, (profile, mean) = box_mesh(2, 24, distortion=0.0), FAINT[feature]
    ends = {1: 0.0, 2: 1.0} if datum == "A" else {1: 0.0}
    given = {datum: lambda x: profile(x[1])}
    problem = deq.Problem(mesh, dirichlet=ends, facet_tags=side_tags(mesh), **given)
    interval = deq.quantity_bounds(problem, deq.solve(problem, deq.Lagrange(2)), Flow(1))
    assert interval.lower <= mean <= interval.upper < interval.lower + 0.04


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("distance", [0.0, 2e-4, -1e-6])
def test_a_step_of_the_source_beside_a_mesh_line_is_within_the_interval(dim, distance):
    mesh, edge = box_mesh(dim, 16 if dim == 2 else 4, distortion=0.0), 0.5 + distance
    problem = deq.Problem(
        mesh, f=lambda x: 1.0 * (x[0] < edge), dirichlet={1: 0.0}, facet_tags=side_tags(mesh)
    )
    uh = deq.solve(problem, deq.Lagrange(2))
    interval, bounds = deq.quantity_bounds(problem, uh, Flow(1)), deq.error_bounds(problem, uh)
    assert interval.lower <= edge <= interval.upper
    assert abs(distance) * np.sqrt(0.499) <= bounds.upper < (np.inf if distance else 1e-9)


def pores(dim, seed):
    """Half of the boxes of an image, so that many touch only at a corner or along an edge."""
    n = 6 if dim == 2 else 3
    points, cells = box_arrays(dim, n, seed, distortion=0.0)
    boxes = (points[cells].mean(axis=1) * n).astype(int)
    cells = cells[boxes.sum(axis=1) % 2 == 0]
    used, cells = np.unique(cells, return_inverse=True)
    return build_mesh(points[used], cells), n


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("method", [deq.Nonconforming(1), deq.SIPG(2)], ids=name)
def test_cells_that_only_touch_need_no_continuity(dim, method):
    mesh, n = pores(dim, 0)
    level = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    level.interpolate(lambda x: np.array([1, 7, 3]) @ np.floor(n * x))
    problem = deq.Problem(mesh, A=5.0, dirichlet=level + ufl.SpatialCoordinate(mesh)[0])
    uh = deq.solve(problem, method)
    assert deq.estimate(problem, uh).eta < 1e-8
    assert deq.error_bounds(problem, uh).upper < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("method", [deq.Nonconforming(1), deq.SIPG(1), deq.Lagrange(2)], ids=name)
@pytest.mark.parametrize("phase", [0.0, 1.0])
def test_the_upper_bound_is_useful_on_cells_of_aspect_1000(method, phase):
    points, cells = box_arrays(2, 8, distortion=0.0)
    mesh = build_mesh(points * [1, 1e-3], cells)
    x = ufl.SpatialCoordinate(mesh)
    phase = fem.Constant(mesh, phase)
    u = ufl.sin(np.pi * x[0] + phase) * ufl.sin(1e3 * np.pi * x[1] + phase)
    problem = deq.Problem(mesh, f=np.pi**2 * (1 + 1e6) * u, dirichlet=u)
    uh = deq.solve(problem, method)
    error = np.sqrt(integrate(ufl.grad(u - uh) ** 2 * ufl.dx(degree=12)))
    bounds = deq.error_bounds(problem, uh)
    assert bounds.lower <= error <= bounds.upper < 3 * error


@pytest.mark.parallel
@pytest.mark.parametrize("is_checkerboard", [True, False])
def test_the_lagrange_estimate_warns_of_contacts_between_good_conductors(is_checkerboard, caplog):
    mesh = box_mesh(2, 8, distortion=0.0)
    good = {
        2: lambda x: (x[0] < 0.5) == (x[1] < 0.5) if is_checkerboard else x[:2].max(axis=0) < 0.5
    }
    materials = tag(mesh, 2, {1: lambda x: x[0] > 0} | good)
    problem = deq.Problem(mesh, A={1: 1e-6, 2: 1.0}, dirichlet=lambda x: x[0], cell_tags=materials)
    deq.estimate(problem, deq.solve(problem, deq.Lagrange(1)))
    assert ("touch at the point (0.5, 0.5)" in caplog.text) == (is_checkerboard and COMM.rank == 0)
