"""Bodies of revolution and point sources, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import special
from support import COMM, box_arrays, box_mesh, build_mesh, integrate, name, side_tags, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.benchmarks.boxes import mesh_of_boxes
from dolfinx_equilibrated.quantities import Flow, Mean, Value

pytestmark = pytest.mark.parallel
P2 = deq.Lagrange(2)
METHODS = [deq.Nonconforming(1), deq.SIPG(2), P2]


def certified(problem, exact, method=P2, rtol=1e-4, basis="proved"):
    """Adapt for quantities, and hold every step's intervals against their exact values."""
    quantities = {str(number): quantity for number, quantity in enumerate(exact)}
    for step in deq.adapt(problem, method, quantities=quantities, rtol=rtol, max_dofs=60_000):
        for interval, value in zip(step.intervals.values(), exact.values(), strict=True):
            if interval.guaranteed or step.reason:
                assert interval.lower <= value + 1e-9 * abs(value), interval
                assert interval.upper >= value - 1e-9 * abs(value), interval
    assert step.converged
    assert {interval.basis for interval in step.intervals.values()} == {basis}
    return step


def pipe():
    """Steel from r = 0.05 to 0.06 in insulation to 0.11, with 90 inside and air at 20 outside."""
    boxes = [(1, [(0.05, 0.06), (0, 0.05)]), (2, [(0.06, 0.11), (0, 0.05)])]
    faces = [(1, [(0.05, 0.05), (0, 0.05)]), (2, [(0.11, 0.11), (0, 0.05)])]
    mesh, tags = mesh_of_boxes(COMM, boxes, faces, longest=0.02)
    data = {"A": {1: 50.0, 2: 0.04}, "dirichlet": {1: 90.0}, "robin": {2: (10.0, 20.0)}}
    return deq.Problem(mesh, axisymmetric=True, **data, **tags)


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_an_insulated_pipe(method):
    q = 70 / (np.log(0.06 / 0.05) / 50 + np.log(0.11 / 0.06) / 0.04 + 1 / (10 * 0.11))

    def u(r):
        return 20 + q / 1.1 + q / 0.04 * np.log(0.11 / r)

    mean = u(0.11) + q / 0.04 * (0.5 - 0.06**2 * np.log(0.11 / 0.06) / (0.11**2 - 0.06**2))
    exact = {Flow(2): 2 * np.pi * 0.05 * q, Mean(cells=2): mean, Value([0.08, 0.02]): u(0.08)}
    step = certified(pipe(), exact, method)
    r = ufl.SpatialCoordinate(step.problem.mesh)[0]
    assert integrate(step.estimate.flux[0] * r * ufl.dx) == pytest.approx(q * 0.003, rel=1e-2)


def test_the_energy_bounds_and_the_forms_of_a_body_of_revolution():
    points, cells = box_arrays(2, 8)
    mesh = build_mesh(points + np.array([0.3, 0]), cells)
    r, z = ufl.SpatialCoordinate(mesh)
    u = ufl.sin(2 * r) * ufl.exp(z)
    f = -40 * ufl.div(r * ufl.grad(u)) / r + 7 * u
    problem = deq.Problem(mesh, A=40.0, c=7.0, f=f, dirichlet=u, axisymmetric=True)
    uh = deq.solve(problem, P2)
    e = u - uh
    error = integrate(2 * np.pi * r * (40 * ufl.grad(e) ** 2 + 7 * e**2) * ufl.dx(degree=10)) ** 0.5
    bounds = deq.error_bounds(problem, uh)
    assert error / 1.15 < bounds.lower <= error <= bounds.upper < 1.15 * error
    a, L, _ = deq.forms(problem, P2)
    test = fem.Function(a.arguments()[0].ufl_function_space())
    test.interpolate(lambda x: (x[0] - 0.3) * (1.3 - x[0]) * x[1] * (1 - x[1]))
    work = [integrate(ufl.action(form, test)) for form in (ufl.action(a, uh), L)]
    assert work[0] == pytest.approx(work[1], rel=1e-7)


def test_the_ring_of_nafems():
    faces = [
        (1, [(0.02, 0.02), (0.04, 0.1)]),
        (2, [(0.1, 0.1), (0, 0.14)]),
        (2, [(0.02, 0.1), (0, 0)]),
        (2, [(0.02, 0.1), (0.14, 0.14)]),
    ]
    mesh, tags = mesh_of_boxes(COMM, [(1, [(0.02, 0.1), (0, 0.14)])], faces, longest=0.02)
    ring = deq.Problem(
        mesh, A=52.0, dirichlet={2: 273.15}, neumann={1: -5e5}, axisymmetric=True, **tags
    )
    certified(ring, {Value([0.04, 0.04]): 332.9705139}, rtol=1e-6)


def test_a_body_that_holds_its_axis_gets_estimates():
    mesh = box_mesh(2, 4)
    rod = deq.Problem(
        mesh, f=4.0, neumann={(3, 4): 0.0}, facet_tags=side_tags(mesh), axisymmetric=True
    )
    exact = {Mean(): 0.5, Value([0, 0.5]): 1.0, Flow(2): 4 * np.pi}
    step = certified(rod, exact, deq.Lagrange(1), 1e-3, "estimated")
    assert "axis" in step.intervals["0"].reason
    with pytest.raises(ValueError, match="fixes u on the axis"):
        deq.Problem(mesh, dirichlet={1: 0.0}, facet_tags=side_tags(mesh), axisymmetric=True)
    points, cells = box_arrays(2, 2)
    with pytest.raises(ValueError, match="x is the radius"):
        deq.Problem(build_mesh(points - 0.5, cells), axisymmetric=True)


def test_a_pipe_in_time_settles_to_its_steady_flow():
    problem = deq.Problem(
        **{k: v for k, v in vars(pipe()).items() if k[0] != "_"} | {"capacity": 1e4}
    )
    steady = deq.quantity_bounds(problem, deq.solve(problem, P2), Flow(2))
    (late,) = deq.evolve(problem, P2, [1e5], initial=20.0, quantities={"": Flow(2)}, rtol=1e-4)
    assert late.certified and late.intervals[""].value == pytest.approx(steady.value, rel=2e-4)


def strip(x, well):
    """The head of a unit well between two rivers at x = 0 and 1, in an endless strip."""
    along = np.cosh(np.pi * (x[1] - well[1]))
    return np.log(
        (along - np.cos(np.pi * (x[0] + well[0]))) / (along - np.cos(np.pi * (x[0] - well[0])))
    ) / (4 * np.pi)


@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("well", [(0.3, 0.42), (0.6, 0.0)])
def test_a_well_between_two_rivers(method, well):
    mesh = box_mesh(2, 6)
    rate = fem.Constant(mesh, -2e-3)
    problem = deq.Problem(
        mesh, A=1e-3, dirichlet={(1, 2): 50.0}, sources=[(well, rate)], facet_tags=side_tags(mesh)
    )
    images = [(well[0], 2 * n + side * well[1]) for n in range(-8, 9) for side in (-1, 1)]
    near = well[0] + 0.05, well[1] + 0.01
    exact = {
        Flow(2): -2e-3 * well[0],
        Mean(): 50 - well[0] * (1 - well[0]),
        Value(near): 50 - 2 * sum(strip(near, image) for image in images),
    }
    step = certified(problem, exact, method, 1e-5 if method.degree > 1 else 1e-4)
    mean = integrate(step.solution * ufl.dx)
    assert mean == pytest.approx(exact[Mean()], abs=2e-3)
    with pytest.raises(ValueError, match="where u is infinite"):
        deq.quantity_bounds(problem, deq.solve(problem, method), Value(well))
    with pytest.raises(ValueError, match="energy error is infinite"):
        deq.error_bounds(problem, deq.solve(problem, method))


def test_a_source_on_an_interface_in_a_leaky_cooled_body():
    """The flows and the leak must add up to the rate."""
    mesh = box_mesh(2, 4, distortion=0.0)
    layers = tag(mesh, 2, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    problem = deq.Problem(
        mesh,
        A={1: 20.0, 2: 1.0},
        c=3.0,
        robin={(3, 4): (5.0, 0.0)},
        sources=[((0.5, 1.0), 7.0)],
        cell_tags=layers,
        facet_tags=side_tags(mesh),
    )
    *_, step = deq.adapt(problem, P2, quantities={"out": Flow([3, 4]), "u": Mean()}, rtol=1e-4)
    taken = step.intervals["out"] + 3 * step.intervals["u"]
    assert taken.basis == "proved" and taken.lower <= 7 <= taken.upper


def test_a_leaky_aquifer_has_the_drawdown_of_de_glee():
    points, cells = box_arrays(2, 6)
    mesh = build_mesh(100 * points - 50, cells)
    problem = deq.Problem(mesh, A=4.0, c=4.0, dirichlet=None, sources=[((0, 0), -1.0)])
    certified(problem, {Value([0.6, 0.8]): -special.k0(1.0) / (8 * np.pi)}, rtol=1e-3)
