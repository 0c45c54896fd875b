"""Scripts of the kinds that DOLFINx's demos and tutorial teach gain an error bar in two lines."""

import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM, box_mesh, side_tags, tag
from tensor_meshes import flat, triangles
from ufl import div, dot, ds, dx, grad, inner

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.problem import sampler_of
from dolfinx_equilibrated.quantities import Flow, Mean
from scripts import arguments, at, energy_error, fixed, interpolated, outline, solver

pytestmark = pytest.mark.parallel


def assert_sharp(bounds, error):
    assert error / 1.3 < bounds.lower <= error <= bounds.upper < 1.3 * error


def check(a, L, bcs, exact, **options):
    uh = solver(a, L, bcs).solve()
    problem = deq.Problem.from_forms(a, L, bcs, **options)
    assert_sharp(deq.error_bounds(problem, uh), energy_error(a, exact, uh))
    return problem, uh


def paraboloid(x):
    return 1 + x[0] ** 2 + 2 * x[1] ** 2


def test_poisson_on_quadrilaterals():
    mesh = dolfinx.mesh.create_unit_square(COMM, 8, 8, dolfinx.mesh.CellType.quadrilateral)
    V, u, v = arguments(mesh)
    u_D = interpolated(V, paraboloid)
    a, L = dot(grad(u), grad(v)) * dx, fem.Constant(mesh, -6.0) * v * dx
    exact = paraboloid(ufl.SpatialCoordinate(mesh))
    check(a, L, [fixed(V, u_D, outline(mesh))], exact, formulas={u_D: paraboloid})


def test_membrane_with_three_coordinates():
    """On the polygon that the mesh is, the deflection is known only through a finer solution."""

    def disc(points):
        x, y = 2 * points.T - 1
        return flat(np.column_stack([x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)]))

    mesh = triangles(12, disc)
    x, solutions = ufl.SpatialCoordinate(mesh), []
    load = 4 * ufl.exp(-(fem.Constant(mesh, 4.0) ** 2) * (x[0] ** 2 + (x[1] - 0.3) ** 2))
    for degree in (3, 1):
        V, u, v = arguments(mesh, degree)
        a, L = dot(grad(u), grad(v)) * dx, load * v * dx
        bcs = [fixed(V, 0.0, outline(mesh))]
        solutions.append(solver(a, L, bcs).solve())
    finer, uh = solutions
    bounds = deq.error_bounds(deq.Problem.from_forms(a, L, bcs), uh)
    assert_sharp(bounds, energy_error(a, finer, uh))
    assert bounds.indicators.function_space.mesh is mesh


def test_dirichlet_and_neumann_conditions_with_no_tags():
    """The form's ds covers the whole boundary, and two conditions hold one side each."""
    V, u, v = arguments(mesh := box_mesh(2, 6))
    x = ufl.SpatialCoordinate(mesh)
    left, right = (interpolated(V, lambda x, i=i: 1 + i + 2 * x[1] ** 2) for i in (0, 1))
    bcs = [fixed(V, left, at(0, 0)), fixed(V, right, at(0, 1))]
    L = fem.Constant(mesh, -6.0) * v * dx + 4 * x[1] * v * ds
    formulas = {left: paraboloid, right: paraboloid}
    check(dot(grad(u), grad(v)) * dx, L, bcs, paraboloid(x), formulas=formulas)


def test_subdomains():
    V, u, v = arguments(mesh := box_mesh(2, 6, distortion=0.0))
    cells = tag(mesh, 2, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    kappa = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    kappa.x.array[:] = np.where(cells.values == 1, 100.0, 0.1)
    x = ufl.SpatialCoordinate(mesh)[0]
    exact = 0.125 / 100 - (x - 0.5) ** 2 / (2 * kappa)
    a, bcs = inner(kappa * grad(u), grad(v)) * dx, [fixed(V, 0.0, at(0, 0))]
    L = v * dx - 0.5 * v * ufl.ds(subdomain_data=side_tags(mesh))(2)
    problem, uh = check(a, L, bcs, exact, cell_tags=cells)
    mean = deq.quantity_bounds(problem, uh, Mean(cells=1))
    assert mean.lower <= (0.125 - 1 / 24) / 100 <= mean.upper


def test_robin_conditions_from_one_form():
    V, u, v = arguments(mesh := box_mesh(2, 6))
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=(facets := side_tags(mesh)))
    exact, kappa, r = paraboloid(x), 1 + x[0], fem.Constant(mesh, 20.0)
    outflow = -dot(n, kappa * grad(exact))
    F = kappa * inner(grad(u), grad(v)) * dx + inner(div(kappa * grad(exact)), v) * dx
    F += r * inner(u - (exact - outflow / r), v) * ds(3) + inner(outflow, v) * ds(4)
    u_D = interpolated(V, paraboloid)
    bcs = [fixed(V, u_D, facets.find(side)) for side in (1, 2)]
    problem, uh = check(ufl.lhs(F), ufl.rhs(F), bcs, exact, formulas={u_D: paraboloid})
    flow = deq.quantity_bounds(problem, uh, Flow((3, 4)))
    assert flow.lower <= -6.0 <= flow.upper


def test_magnetostatics():
    """A sheet of current in vacuum, beside iron. The numbers are in SI units."""
    V, u, v = arguments(mesh := box_mesh(2, 8, distortion=0.0))
    Q, x, vacuum = fem.functionspace(mesh, ("DG", 0)), ufl.SpatialCoordinate(mesh)[0], 1.26e-6
    mu = interpolated(Q, lambda x: np.where(x[0] < 0.5, vacuum, 6.3e-3))
    J = interpolated(Q, lambda x: 1e4 * (x[0] < 0.5))
    a, L = (1 / mu) * dot(grad(u), grad(v)) * dx, J * v * dx
    exact = 1e4 * ufl.conditional(
        x < 0.5, 6.3e-3 / 4 + vacuum * (0.25 - x**2) / 2, mu * (1 - x) / 2
    )
    check(a, L, [fixed(V, 0.0, at(0, 1))], exact)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_heat_steps_pay_for_the_set_up_once(cell):
    """Each step's exact solution is a paraboloid, since the source makes up for the last error."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 6, 6, dolfinx.mesh.CellType[cell])
    V, u, v = arguments(mesh)
    t, dt, u_n = fem.Constant(mesh, 0.0), 0.1, interpolated(V, paraboloid)
    exact = (1 + t) * paraboloid(ufl.SpatialCoordinate(mesh))
    u_D, known = fem.Function(V), interpolated(V, paraboloid)
    f = (exact - known) / dt - 6 * (1 + t)
    a, L = ufl.system(u * v * dx + dt * dot(grad(u), grad(v)) * dx - (u_n + dt * f) * v * dx)
    bcs = [fixed(V, u_D, outline(mesh))]
    linear = solver(a, L, bcs)
    problem = deq.Problem.from_forms(a, L, bcs, formulas={u_D: exact})
    operators = []
    for _ in range(3):
        t.value += dt
        u_D.interpolate(lambda x: (1 + t.value) * paraboloid(x))
        uh = linear.solve()
        assert_sharp(deq.error_bounds(problem, uh), energy_error(a, exact, uh))
        u_n.x.array[:] = known.x.array[:] = uh.x.array
        operators.append(sampler_of(problem)._operator)
    assert operators[0] is operators[-1]


def test_a_changed_condition_is_seen():
    V, u, v = arguments(
        mesh := dolfinx.mesh.create_unit_square(COMM, 3, 3, dolfinx.mesh.CellType.quadrilateral)
    )
    left, right = fem.Constant(mesh, 0.0), fem.Function(V)
    bcs = [fixed(V, left, at(0, 0)), fixed(V, right, at(0, 1))]
    problem = deq.Problem.from_forms(dot(grad(u), grad(v)) * dx, 0, bcs)
    left.value, right.x.array[:] = 1.0, 3.0
    assert deq.error_bounds(problem, interpolated(V, lambda x: 1 + 2 * x[0])).upper < 1e-7


def test_adapt_says_that_it_carries_a_function_and_takes_its_formula(caplog):
    def harmonic(x, exp=np.exp, sin=np.sin):
        return exp(2 * x[0]) * sin(2 * x[1])

    V, u, v = arguments(mesh := box_mesh(2, 4))
    u_D, material = interpolated(V, harmonic), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    u_D.name, material.x.array[:] = "wall", 1.0
    forms = material * dot(grad(u), grad(v)) * dx, 0, [fixed(V, u_D, outline(mesh))]
    next(deq.adapt(deq.Problem.from_forms(*forms), deq.Lagrange(2), rtol=0.01))
    assert COMM.bcast("unchanged: 'wall' in u_D. " in caplog.text)

    caplog.clear()
    problem = deq.Problem.from_forms(*forms, formulas={u_D: harmonic})
    *_, last = deq.adapt(problem, deq.Lagrange(2), rtol=0.01)
    assert "unchanged" not in caplog.text
    _, u, v = arguments(last.problem.mesh, 2)
    exact = harmonic(ufl.SpatialCoordinate(last.problem.mesh), ufl.exp, ufl.sin)
    assert last.converged
    assert_sharp(last.bounds, energy_error(dot(grad(u), grad(v)) * dx, exact, last.solution))


def test_a_bound_for_interpolated_values_says_so_and_the_condition_is_a_key(caplog):
    def saddle(x):
        return x[0] ** 2 - x[1] ** 2

    V, u, v = arguments(mesh := dolfinx.mesh.create_unit_square(COMM, 5, 5))
    bc = fixed(V, interpolated(V, saddle), outline(mesh))
    a, uh = dot(grad(u), grad(v)) * dx, interpolated(V, saddle)
    problem = deq.Problem.from_forms(a, 0, [bc])
    deq.error_bounds(problem, uh)
    deq.quantity_bounds(problem, uh, Mean())
    assert COMM.bcast(caplog.text.count("interpolated")) == 1

    caplog.clear()
    deq.error_bounds(deq.Problem.from_forms(a, 0, [bc], formulas={bc.g: bc.g}), uh)
    bounds = deq.error_bounds(deq.Problem.from_forms(a, 0, [bc], formulas={bc.g: saddle}), uh)
    assert bounds.lower <= energy_error(a, saddle(ufl.SpatialCoordinate(mesh)), uh) <= bounds.upper
    assert "interpolated" not in caplog.text


def layers(mesh):
    """Measures for two layers, their conductivities, and a solution that is smooth in each."""
    cells = tag(mesh, 2, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    k = interpolated(fem.functionspace(mesh, ("DG", 0)), lambda x: np.where(x[0] < 0.5, 40.0, 2.0))
    x = ufl.SpatialCoordinate(mesh)
    exact = 3 + (x[0] - 0.5) ** 2 * (1 + x[1]) + x[1] ** 2
    return ufl.dx(subdomain_data=cells), ufl.ds(subdomain_data=side_tags(mesh)), k, exact


@pytest.mark.parametrize(("sign", "penalty"), [(1, 20.0), (0, 20.0), (-1, 0.0)])
def test_nitsches_terms_state_a_dirichlet_condition(sign, penalty):
    _, u, v = arguments(mesh := box_mesh(2, 6, distortion=0.0))
    dx, ds, k, exact = layers(mesh)
    n, h = ufl.FacetNormal(mesh), 2 * ufl.Circumradius(mesh)
    test = penalty * k / h * v - sign * dot(k * grad(v), n)
    F = 40 * dot(grad(u), grad(v)) * dx(1) + 2 * dot(grad(u), grad(v)) * dx(2)
    F += k * div(grad(exact)) * v * dx - k * dot(grad(exact), n) * v * ds(2)
    F += ((u - exact) * test - dot(k * grad(u), n) * v) * ds((1, 3, 4))
    a, L = ufl.system(F if sign else -F)
    uh = solver(a, L, []).solve()
    problem = deq.Problem.from_forms(a, L)
    assert sorted(problem.dirichlet) == [1, 3, 4]
    assert problem.robin is None
    error = energy_error(k * dot(grad(u), grad(v)) * dx, exact, uh)
    bounds = deq.error_bounds(problem, uh)
    assert bounds.lower <= error <= bounds.upper < 1.7 * error
    assert 0.8 < deq.estimate(problem, uh).eta / error < 1.7


@pytest.mark.parametrize("mistake", ["no A", "another value", "a flux too"])
def test_inconsistent_nitsche_terms_are_refused(mistake):
    _, u, v = arguments(mesh := box_mesh(2, 3))
    n, p = ufl.FacetNormal(mesh), 50 / ufl.CellDiameter(mesh)
    flux, value, inflow = (
        fem.Constant(mesh, right + (mistake == name))
        for name, right in {"no A": 5.0, "another value": 2.0, "a flux too": 0.0}.items()
    )
    a = 5 * dot(grad(u), grad(v)) * dx
    a += (p * u * v - flux * dot(grad(u), n) * v - 5 * dot(grad(v), n) * u) * ds
    L = (2 * p * v - 5 * value * dot(grad(v), n)) * ds
    with pytest.raises(ValueError, match="Nitsche's terms must be"):
        deq.Problem.from_forms(a, L + inflow * v * ds if mistake == "a flux too" else L)


@pytest.mark.parametrize("by_tag", [False, True])
def test_crank_nicolson_steps(by_tag, caplog):
    """Each step's exact solution is a smooth function less a multiple of u_n."""
    V, u, v = arguments(mesh := box_mesh(2, 6, distortion=0.0))
    dx, ds, k, smooth = layers(mesh)
    dt, theta = fem.Constant(mesh, 0.1), fem.Constant(mesh, 0.5)
    u_n = interpolated(V, lambda x: np.sin(3 * x[1]) * x[0] + x[1])
    exact = (smooth - (1 - theta) * u_n) / theta
    mixed = theta * u + (1 - theta) * u_n
    conduction = dot(grad(mixed), grad(v))
    F = 40 * conduction * dx(1) + 2 * conduction * dx(2) if by_tag else k * conduction * dx
    F += ((u - exact) / dt + k * div(grad(smooth))) * v * dx
    F += (7 * (mixed - smooth) - k * dot(grad(smooth), ufl.FacetNormal(mesh))) * v * ds((2, 3, 4))
    a, L = ufl.system(F)
    u_D = fem.Function(V)
    bcs = [fixed(V, u_D, at(0, 0))]
    linear = solver(a, L, bcs)
    problem = deq.Problem.from_forms(a, L, bcs, formulas={u_D: exact, k: k})
    for theta.value in (0.5, 0.8):
        u_D.interpolate(fem.Expression(exact, compat.interpolation_points(V)))
        uh = linear.solve()
        error = energy_error(a, exact, uh)
        bounds = deq.error_bounds(problem, uh)
        assert error / 1.5 < bounds.lower <= error <= bounds.upper < 1.5 * error
        assert deq.estimate(problem, uh).defect < 1e-6
        assert np.allclose(deq.solve(problem, deq.Lagrange(1)).x.array, uh.x.array, atol=1e-9)
        flow = deq.quantity_bounds(problem, uh, Flow(2))
        assert flow.lower <= -3.0 <= flow.upper
        u_n.x.array[:] = uh.x.array
    assert "interpolated" not in caplog.text
    for refused in (lambda: deq.quantity_bounds(problem, uh, Mean()), lambda: deq.refine(problem)):
        with pytest.raises(ValueError, match="Crank-Nicolson"):
            refused()


def test_an_explicit_part_must_stay_a_multiple_of_the_implicit_one():
    V, u, v = arguments(mesh := box_mesh(2, 3))
    x, slope = ufl.SpatialCoordinate(mesh)[0], fem.Constant(mesh, 1.0)
    u_n = interpolated(V, paraboloid)
    a = (u * v + (1 + x) / 2 * dot(grad(u), grad(v))) * dx
    L = (u_n * v - 0.5 * dot((1 + slope * x) * grad(u_n), grad(v))) * dx
    problem = deq.Problem.from_forms(a, L)
    slope.value = 1.001
    with pytest.raises(ValueError, match="not one multiple"):
        deq.error_bounds(problem, u_n)


@pytest.mark.parametrize("is_read", [False, True])
def test_the_default_iterative_solver_gets_an_estimate_with_its_error(is_read, caplog):
    """PETSc stops at a share of 293 K, which is far more than the discretisation's error."""
    V, u, v = arguments(mesh := dolfinx.mesh.create_unit_square(COMM, 24, 24), 2)
    x = ufl.SpatialCoordinate(mesh)
    exact = 293 + x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    f = -div(grad(exact))
    forms = dot(grad(u), grad(v)) * dx, f * v * dx, [fixed(V, 293.0, outline(mesh))]
    uh = solver(*forms, options={"ksp_type": "gmres", "pc_type": "bjacobi"}).solve()
    problem = deq.Problem.from_forms(*forms) if is_read else deq.Problem(mesh, f=f, dirichlet=293.0)
    found, error = deq.estimate(problem, uh), energy_error(forms[0], exact, uh)
    assert found.defect > 0.2
    assert found.eta == pytest.approx(error, rel=0.02)
    solved = solver(*forms).solve()
    assert found.algebraic == pytest.approx(energy_error(forms[0], solved, uh), rel=1e-4)
    assert "algebraic" in repr(found)
    assert COMM.bcast("solver's tolerance" in caplog.text)
