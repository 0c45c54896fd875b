"""A velocity: exact layers, manufactured solutions, and where the proof ends."""

import numpy as np
import pytest
import ufl
from cli_cases import write_case
from cli_support import RUN, read
from dolfinx import fem
from support import box_mesh, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.quantities import Flow, Mean, Value

pytestmark = pytest.mark.parallel


def holds(interval, exact):
    return interval.basis == "proved" and interval.lower <= exact <= interval.upper


def last(problem, quantities, method=None, **options):
    *_, step = deq.adapt(problem, method or deq.Lagrange(2), quantities=quantities, **options)
    return step


@pytest.mark.parametrize(
    ("dim", "peclet", "rtol"), [(2, 1.0, 1e-6), (2, 100.0, 1e-3), (3, 5.0, 1e-2)]
)
def test_a_layer_at_the_outlet(dim, peclet, rtol):
    mesh = box_mesh(dim, 4)
    A = 1e-5
    b = [peclet * A, 0, 0][:dim]
    fixed = {1: 300.0, 2: 301.0}
    problem = deq.Problem(mesh, A=A, velocity=b, dirichlet=fixed, facet_tags=side_tags(mesh))
    conducted = -A * peclet / -np.expm1(-peclet)
    exact = {
        "conducted": (Flow(2), conducted),
        "whole": (Flow(2, carried=True), conducted + 301 * b[0]),
        "mean": (Mean(atol=rtol / peclet), 300 + 1 / peclet - 1 / np.expm1(peclet)),
    }
    step = last(problem, {name: case[0] for name, case in exact.items()}, rtol=rtol)
    assert step.certified
    assert all(holds(step.intervals[name], case[1]) for name, case in exact.items())


def check_channel(seed):
    """u = 1 + sin(k x) e^(m y), entering through a Robin side."""
    rng = np.random.default_rng(seed)
    mesh = box_mesh(2, int(rng.integers(2, 9)))
    x, y = ufl.SpatialCoordinate(mesh)
    k, m = rng.uniform(-3, 3, 2)
    A = 10 ** rng.uniform(-4, 4)
    speed = A * 10 ** rng.uniform(-1, 4)
    growth = rng.choice([0.0, -0.5, 0.5])
    b = speed * ufl.as_vector([4 * y * (1 - y) + max(growth, 0) * x, min(growth, 0) * y])
    c = speed * rng.choice([0.0, 1.0]) if growth <= 0 else speed / 2
    α = speed * rng.uniform(0.7, 3)
    u = 1 + ufl.sin(k * x) * ufl.exp(m * y)
    is_held = rng.random() < 0.5
    problem = deq.Problem(
        mesh,
        A=A,
        c=c,
        velocity=b,
        f=A * (k**2 - m**2) * (u - 1)
        + c * u
        + b[0] * k * ufl.cos(k * x) * ufl.exp(m * y)
        + b[1] * m * (u - 1),
        dirichlet={1: 1.0} if is_held else None,
        neumann={
            2: -A * k * np.cos(k) * ufl.exp(m * y),
            3: A * m * (u - 1),
            4: -A * m * (u - 1),
            **({} if is_held else {1: A * k * ufl.exp(m * y)}),
        },
        robin={side: (α, u) for side in ([4] if is_held else [1, 4])},
        facet_tags=side_tags(mesh),
    )
    uh = deq.solve(problem, deq.Lagrange(int(rng.integers(1, 4))))
    uh.x.array[:] *= rng.choice([1.0, 1.0, 1.01])
    along = np.expm1(m) / m
    cases = [(Mean(), 1 + (1 - np.cos(k)) / k * along), (Flow(1), A * k * along)]
    t, w = np.polynomial.legendre.leggauss(30)
    t = (t + 1) / 2
    carried = speed * (4 * t * (1 - t) + max(growth, 0)) * (1 + np.sin(k) * np.exp(m * t)) @ w / 2
    cases.append((Flow(2, carried=True), carried - A * k * np.cos(k) * along))
    for quantity, exact in cases:
        assert holds(deq.quantity_bounds(problem, uh, quantity), exact), (seed, quantity)
    bounds = deq.error_bounds(problem, uh)
    assert bounds.basis == "proved" and bounds.upper >= error_of(uh, k, m, A)


def error_of(uh, k, m, A):
    """The diffusion's part of the energy error."""
    mesh = uh.function_space.mesh
    x, y = ufl.SpatialCoordinate(mesh)
    e = uh - ufl.sin(fem.Constant(mesh, k) * x) * ufl.exp(fem.Constant(mesh, m) * y)
    form = fem.form(ufl.inner(ufl.grad(e), ufl.grad(e)) * ufl.dx(degree=12))
    return np.sqrt(A * mesh.comm.allreduce(fem.assemble_scalar(form)))


@pytest.mark.parametrize("seed", range(8))
def test_intervals_hold_in_a_channel(seed):
    check_channel(seed)


def test_a_function_from_a_flow_solver_and_a_pipe():
    mesh = box_mesh(2, 6)
    b = fem.Function(fem.functionspace(mesh, ("RT", 1)))
    b.interpolate(lambda x: np.array([0 * x[0], 3 + 0 * x[0]]))
    arguments = {"velocity": b, "dirichlet": {3: 0.0, 4: 1.0}, "facet_tags": side_tags(mesh)}
    exact = -3 / -np.expm1(-3)
    step = last(deq.Problem(mesh, **arguments), {"out": Flow(4)}, rtol=1e-5)
    assert step.certified and holds(step.intervals["out"], exact)

    ring = box_mesh(2, 6)
    tags = side_tags(ring)
    ring.geometry.x[:, 0] += 1
    arguments |= {"velocity": [0, 3], "facet_tags": tags, "axisymmetric": True}
    step = last(deq.Problem(ring, **arguments), {"out": Flow(4)}, rtol=1e-4)
    assert step.certified and holds(step.intervals["out"], 3 * np.pi * exact)


def test_the_energy_is_adapted_for_and_a_point_is_estimated():
    mesh = box_mesh(2, 4)
    problem = deq.Problem(
        mesh, velocity=[30, 0], dirichlet={1: 0, 2: 1}, facet_tags=side_tags(mesh)
    )
    step = last(problem, None, rtol=0.05)
    assert step.certified and step.estimate.energy_norm == pytest.approx(15**0.5, rel=0.05)
    point = deq.quantity_bounds(step.problem, step.solution, Value([0.95, 0.5]))
    assert "velocity" in point.reason and point.lower <= np.exp(-1.5) <= point.upper


@pytest.mark.parametrize(
    ("velocity", "reason"),
    [
        ([-1, 0], r"enters where u is not fixed.*near (1, "),
        (lambda x: np.array([x[0], 0 * x[0]]), "divergence"),
        (lambda x: np.array([np.where(x[0] < 0.5, 1.0, 2.0), 0 * x[0]]), "may jump"),
    ],
)
def test_what_prevents_a_proof_is_named(velocity, reason):
    mesh = box_mesh(2, 4)
    problem = deq.Problem(
        mesh, velocity=velocity, f=1, dirichlet={1: 0}, facet_tags=side_tags(mesh)
    )
    mean = deq.quantity_bounds(problem, deq.solve(problem, deq.Lagrange(2)), Mean())
    assert not mean.guaranteed and all(part in mean.reason for part in reason.split(".*"))


def test_what_cannot_be_solved_is_refused():
    mesh = box_mesh(2, 2)
    with pytest.raises(ValueError, match="2 components"):
        deq.Problem(mesh, velocity=1.0)
    with pytest.raises(ValueError, match="fix the level"):
        deq.Problem(mesh, velocity=[1, 0], dirichlet=None)
    problem = deq.Problem(mesh, velocity=[1, 0], capacity=1.0)
    with pytest.raises(ValueError, match="needs Lagrange"):
        deq.solve(problem, deq.SIPG(1))
    with pytest.raises(ValueError, match="velocity"):
        deq.evolve(problem, deq.Lagrange(1), [1.0], quantities={"u": Mean()})
    with pytest.raises(ValueError, match="velocity"):
        deq.forms(problem, deq.Lagrange(1))


def test_a_file_says_what_a_flow_counts(folder, command):
    text = """version = 1
mesh = "square.msh"
A = 1
velocity = ["b + 0 * y", 0]
[parameters]
b = 4
[dirichlet]
left = 0
right = 1
[quantities]
conducted = {flow = "right"}
whole = {flow = "right", carried = true}
"""
    write_case(folder, text)
    shown = command(RUN)
    assert "without what is carried" in shown and "with what is carried" in shown
    assert "velocity · grad u" in (folder / "results/problem/report.html").read_text()
    found = read("summary.json")["quantities"]
    assert found["whole"]["basis"] == "proved"
    assert found["whole"]["lower"] <= -4 / np.expm1(4) <= found["whole"]["upper"]
    slope = (4 * np.exp(-4) + np.expm1(-4)) / np.expm1(-4) ** 2
    assert found["conducted"]["sensitivity"]["b"] == pytest.approx(slope, rel=1e-2)
    assert "differs in" in command(RUN + "--resume --set b=1", 2)
