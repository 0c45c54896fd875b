"""Connected parts of the mesh that have no Dirichlet boundary."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import GHOST_MODES, box_arrays, box_mesh, build_mesh, integrate, name, tag

import dolfinx_equilibrated as deq

pytestmark = pytest.mark.parallel

METHODS = [deq.Nonconforming(3), deq.SIPG(2), deq.Lagrange(2)]


def three_squares(ghost_mode=GHOST_MODES[0]):
    """Unit squares from x = 0, 2 and 4, with cell tags 0, 1 and 2, and facet tag 1 at x = 0."""
    points, cells = box_arrays(2, 4)
    all_points = np.vstack([points + np.array([2 * i, 0]) for i in range(3)])
    mesh = build_mesh(
        all_points, np.vstack([cells + i * len(points) for i in range(3)]), ghost_mode
    )
    cell_tags = tag(mesh, 2, {i: lambda x, i=i: x[0] > 2 * i for i in range(3)})
    return mesh, {"cell_tags": cell_tags, "facet_tags": tag(mesh, 1, {1: lambda x: x[0] < 1e-9})}


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_each_floating_part_gets_the_solution_of_mean_zero(method):
    mesh, tags = three_squares(GHOST_MODES[0 if isinstance(method, deq.SIPG) else -1])
    A = {0: 1.0, 1: 1e-6, 2: 1e6}
    f = {i: lambda x, a=a: a * np.pi**2 * np.cos(np.pi * x[0]) for i, a in A.items()}
    problem = deq.Problem(mesh, A=A, f=f, dirichlet={1: 1.0}, **tags)
    uh = deq.solve(problem, method)
    difference = uh - ufl.cos(np.pi * ufl.SpatialCoordinate(mesh)[0])
    dx = ufl.Measure("dx", subdomain_data=tags["cell_tags"], metadata={"quadrature_degree": 10})
    assert integrate(difference**2 * dx) < 1e-4
    assert integrate(uh * dx(1) + 3 * uh * dx(2)) == pytest.approx(0, abs=1e-12)
    error = np.sqrt(integrate(sum(a * ufl.grad(difference) ** 2 * dx(i) for i, a in A.items())))
    bounds = deq.error_bounds(problem, uh)
    assert 0.9 * error < bounds.lower <= error <= bounds.upper < 1.2 * error
    assert deq.estimate(problem, uh).defect < 1e-6


def test_data_must_balance_on_each_part_and_not_only_in_total():
    mesh, tags = three_squares()
    problem = deq.Problem(mesh, f={1: 1.0, 2: -1.0}, dirichlet={1: 0.0}, **tags)
    with pytest.raises(ValueError, match=r"do not balance: f integrates to -?1,"):
        deq.solve(problem, deq.Nonconforming(1))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_source_can_be_balanced_by_outflow(dim):
    problem = deq.Problem(box_mesh(dim, 2), A=5.0, f=2.0 * dim, dirichlet=None, neumann=1.0)
    uh = deq.solve(problem, deq.Lagrange(2))
    x = ufl.SpatialCoordinate(problem.mesh)
    exact = sum(x[i] * (1 - x[i]) - 1 / 6 for i in range(dim)) / 5
    assert integrate((uh - exact) ** 2 * ufl.dx) < 1e-24


@pytest.mark.parametrize("n", [4, 32])
def test_rough_data_are_judged_by_what_quadrature_can_tell(n):
    mesh = box_mesh(2, n, distortion=0.0)

    def solve(mean):
        problem = deq.Problem(mesh, f=lambda x: np.abs(x[0] - 0.3) - mean, dirichlet=None)
        return deq.solve(problem, deq.Lagrange(1))

    assert integrate(solve(0.29) * ufl.dx) == pytest.approx(0, abs=1e-14)
    with pytest.raises(ValueError, match="do not balance"):
        solve(0.292)


@pytest.mark.parametrize("level", [1e4, -1e6, 1e8])
def test_the_level_of_a_floating_solution_does_not_enter_the_bounds(level):
    mesh = box_mesh(2, 4)
    x = ufl.SpatialCoordinate(mesh)
    u = x[0] ** 4 + x[0] * x[1] ** 3
    outflow = -5e7 * ufl.dot(ufl.grad(u), ufl.FacetNormal(mesh))
    f = -5e7 * ufl.div(ufl.grad(u))
    problem = deq.Problem(mesh, A=5e7, f=f, dirichlet=None, neumann=outflow)
    uh = fem.Function(fem.functionspace(mesh, ("DG", 3)))
    uh.interpolate(lambda x: x[0] ** 4 + x[0] * x[1] ** 3)
    error = integrate(5e7 * ufl.grad(u - uh) ** 2 * ufl.dx) ** 0.5
    uh.x.array[:] += level
    bounds = deq.error_bounds(problem, uh)
    assert 0.8 * error < bounds.lower <= error <= bounds.upper < 1.2 * error
