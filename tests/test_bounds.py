"""The bounds hold, need every term, and are sharp."""

import logging

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from random_cases import Case
from support import COMM, GHOST_MODES, Smooth, box_mesh, in_input_order, integrate, name, side_tags

import dolfinx_equilibrated as deq


@pytest.mark.parallel
def test_bounds_enclose_the_true_error(plain_seed, record_property):
    case = Case(plain_seed)
    error = case.true_error()
    bounds = deq.error_bounds(case.problem, case.uh, case.method)
    cheap = deq.error_bounds(case.problem, case.uh, case.method, sharp=False)
    record_property(
        "ratios", [float(value / error) for value in (bounds.lower, bounds.upper, cheap.upper)]
    )
    assert 0 <= bounds.lower <= error <= bounds.upper < np.inf, case
    assert cheap.lower == 0
    assert error <= cheap.upper < np.inf, case


@pytest.mark.parallel
@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize(
    "method",
    [deq.Nonconforming(1), deq.Nonconforming(3), deq.Lagrange(1), deq.Lagrange(2)],
    ids=name,
)
def test_bounds_are_sharp_on_a_smooth_problem(method, ghost_mode):
    smooth = Smooth(box_mesh(2, 16, ghost_mode=ghost_mode))
    uh = deq.solve(smooth.problem, method)
    bounds, error = deq.error_bounds(smooth.problem, uh), smooth.error(uh)
    assert 0.9 * error < bounds.lower <= error <= bounds.upper < 1.1 * error
    assert np.linalg.norm(in_input_order(bounds.indicators)) == pytest.approx(bounds.upper)
    assert bounds.parts["algebraic"] < 1e-4 * error


@pytest.mark.parallel
@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize("element", ["DG0", "legendre", "bubble", "bernstein"])
def test_any_piecewise_polynomial_gets_useful_bounds(element, ghost_mode):
    smooth = Smooth(mesh := box_mesh(2, 8, ghost_mode=ghost_mode))
    P1, variants = basix.ufl.element("P", "triangle", 1), basix.LagrangeVariant
    elements = {
        "DG0": ("DG", 0),
        "legendre": basix.ufl.element("DG", "triangle", 2, variants.legendre),
        "bubble": basix.ufl.enriched_element([P1, basix.ufl.element("Bubble", "triangle", 3)]),
        "bernstein": basix.ufl.element("P", "triangle", 3, variants.bernstein),
    }
    w = fem.Function(fem.functionspace(mesh, elements[element]))
    w.interpolate(lambda x: 0.9 * np.sin(2 * x[0] + 1) * np.exp(x[1]) * np.cos(x[1]))
    bounds, error = deq.error_bounds(smooth.problem, w), smooth.error(w)
    assert 0.7 * error < bounds.lower <= error <= bounds.upper < 1.5 * error


@pytest.mark.parallel
def test_an_offset_between_separate_dirichlet_parts_is_seen():
    mesh = box_mesh(2, 8)
    problem = deq.Problem(mesh, A=9.0, dirichlet={1: 1.0, 2: 0.0}, facet_tags=side_tags(mesh))
    bounds = deq.error_bounds(problem, fem.Function(fem.functionspace(mesh, ("CR", 1))))
    assert 2.99 < bounds.lower <= 3.0 <= bounds.upper < 3.1


@pytest.mark.parametrize("method", [deq.Nonconforming(1), deq.SIPG(2), deq.Lagrange(1)], ids=name)
def test_an_exact_solution_has_bounds_at_round_off(method, caplog):
    problem = deq.Problem(box_mesh(2, 4), A=1e5, dirichlet=lambda x: 7 + x[0] - 2 * x[1])
    uh = deq.solve(problem, method)
    assert deq.estimate(problem, uh).eta < 1e-8
    bounds = deq.error_bounds(problem, uh)
    assert bounds.lower == 0
    assert bounds.upper < 1e-7
    assert not [record for record in caplog.records if "Compiling" not in record.message]


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    ("shape", "energy"), [("square", 0.035144253738788), ("L", 0.2140758026865)]
)
def test_bounds_enclose_the_error_that_the_reference_energy_implies(shape, energy, degree):
    mesh = box_mesh(2, 6) if shape == "square" else deq.benchmarks.lshape(COMM).problem.mesh
    problem = deq.refine(deq.Problem(mesh, f=1.0))
    uh = deq.solve(problem, deq.Lagrange(degree))
    error = np.sqrt(energy - integrate(ufl.inner(ufl.grad(uh), ufl.grad(uh)) * ufl.dx))
    bounds = deq.error_bounds(problem, uh)
    assert 0.6 * error < bounds.lower <= error <= bounds.upper < 1.4 * error


def test_a_peak_that_the_first_rule_misses_gets_a_finer_one():
    # -Δu = f for u = exp(-a r²), whose energy is π.
    a, mesh = 4000.0, dmesh.create_unit_square(COMM, 3, 3)

    def f(x):
        r2 = (x[0] - 0.52) ** 2 + (x[1] - 0.43) ** 2
        return 4 * a * (1 - a * r2) * np.exp(-a * r2)

    zero = fem.Function(fem.functionspace(mesh, ("P", 1)))
    bounds = deq.error_bounds(deq.Problem(mesh, f=f), zero)
    assert bounds.lower <= np.sqrt(np.pi) <= bounds.upper


@pytest.mark.parametrize("name", ["f", "dirichlet"])
def test_data_that_no_rule_resolves_get_a_warning(name, caplog):
    problem = deq.Problem(box_mesh(2, 2), **{name: lambda x: np.sin(3e4 * x[0] * (1 + x[1]))})
    with caplog.at_level(logging.WARNING):
        deq.error_bounds(problem, deq.solve(problem, deq.Nonconforming(1)))
    assert "does not resolve" in caplog.text


@pytest.mark.parallel
def test_dirichlet_values_that_jump_have_no_bound():
    mesh = box_mesh(2, 4)
    problem = deq.Problem(mesh, dirichlet={1: 1.0, 3: 0.0}, facet_tags=side_tags(mesh))
    uh = deq.solve(problem, deq.Lagrange(1))
    assert deq.estimate(problem, uh).eta > 0
    with pytest.raises(ValueError, match="infinite"):
        deq.error_bounds(problem, uh)
    with pytest.raises(ValueError, match="certify=False"):
        next(deq.adapt(problem, deq.Lagrange(1), rtol=0.1))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "dirichlet"),
    [
        (2, lambda x: x[1] + 0.01 * (x[0] > 0.5)),
        (2, lambda x: np.isclose(x[1], 1)),
        (2, lambda x: x[1] + (x[0] < 0.3)),
        (3, lambda x: x[1] + (x[0] + x[2] < 0.3)),
        (3, {1: lambda x: np.sin(2 * np.pi * x[2]), 3: 0.0}),
    ],
    ids=["step", "lid", "inside an edge", "inside a face", "between the vertices of an edge"],
)
def test_hidden_dirichlet_jumps_are_found(dim, dirichlet):
    mesh = box_mesh(dim, 2, distortion=0.0)
    problem = deq.Problem(mesh, dirichlet=dirichlet, facet_tags=side_tags(mesh))
    with pytest.raises(ValueError, match="infinite"):
        deq.error_bounds(problem, deq.solve(problem, deq.Lagrange(1)))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("u_D", [lambda x: np.exp(-1e4 * x[0]), lambda x: (1 - x[0]) ** 0.1])
def test_steep_dirichlet_values_are_neither_a_jump_nor_a_defect(u_D, degree):
    problem = deq.Problem(box_mesh(2, 4), dirichlet=u_D)
    uh = deq.solve(problem, deq.Lagrange(degree))
    assert deq.estimate(problem, uh).defect < 1e-9
    assert deq.error_bounds(problem, uh).parts["dirichlet"] > 0.1


def test_a_source_that_is_not_square_integrable_gets_a_warning(caplog):
    problem = deq.Problem(box_mesh(2, 4), f=lambda x: np.hypot(x[0], x[1]) ** -1.95)
    bounds = deq.error_bounds(problem, deq.solve(problem, deq.Lagrange(1)))
    assert bounds.basis == "estimated"
    assert "only estimates, since f has no finite bound near (0, 0)" in caplog.text
