"""Intervals hold the exact values, are narrow, and say when they are only estimates."""

import logging

import basix.ufl
import numpy as np
import pytest
import ufl
from mapped_cases import MappedCase
from random_cases import WideCase
from support import (
    COMM,
    Smooth,
    box_arrays,
    box_mesh,
    build_mesh,
    in_input_order,
    integrate,
    name,
    side_tags,
    tag,
)

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.quantities import Flow, Integral, Mean, Value

METHODS = [deq.Nonconforming(1), deq.SIPG(2), deq.Lagrange(2)]


def quadratic_square(n):
    """The unit square, on straight cells that have nodes on their edges too."""
    points, cells = box_arrays(2, n, distortion=0.0)
    corners = points[cells]
    nodes = np.hstack([corners, (corners.sum(axis=1, keepdims=True) - corners) / 2]).reshape(-1, 2)
    points, cells = np.unique(nodes.round(12), axis=0, return_inverse=True)
    mine = slice(0 if COMM.rank else None)
    element = basix.ufl.element("P", "triangle", 2, shape=(2,))
    return compat.create_mesh(COMM, cells.reshape(-1, 6)[mine], points[mine], element, None)


def half_width(interval):
    return (interval.upper - interval.lower) / 2


@pytest.mark.parallel
def test_bounds_and_intervals_hold_with_every_term(wide_seed):
    case = (MappedCase if wide_seed % 4 == 3 else WideCase)(wide_seed)
    error, bounds = case.true_error(), deq.error_bounds(case.problem, case.uh, case.method)
    assert 0 <= bounds.lower <= error <= bounds.upper < np.inf, case
    quantity, exact, size = case.quantity()
    interval = deq.quantity_bounds(case.problem, case.uh, quantity, case.method)
    if interval.guaranteed:
        # The exact value is a sum in floating point too.
        assert interval.lower - 1e-14 * size <= exact <= interval.upper + 1e-14 * size, case
    else:
        assert isinstance(quantity, Flow | Value)


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS, ids=name)
def test_the_width_falls_at_twice_the_rate_of_the_energy_error(method):
    widths = []
    for n in (6, 12):
        smooth = Smooth(mesh := box_mesh(2, n))
        interval = deq.quantity_bounds(smooth.problem, deq.solve(smooth.problem, method), Mean())
        assert interval.lower < integrate(smooth.u * ufl.dx(mesh, degree=16)) < interval.upper
        assert np.sum(in_input_order(interval.indicators) ** 2) == pytest.approx(
            half_width(interval), rel=0.01
        )
        widths.append(half_width(interval))
    assert np.log2(widths[0] / widths[1]) > 2 * method.degree - 0.3


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_point_in_an_anisotropic_material_with_reaction_is_guaranteed(dim):
    A, rates = (
        1e-7 * np.array([[9.0, 2, 0], [2, 1, 0], [0, 0, 3]])[:dim, :dim],
        np.array([0.5, -1, 0.7])[:dim],
    )

    def u(x):
        return 5 + np.exp(rates @ x[:dim])

    problem = deq.Problem(
        box_mesh(dim, 8 if dim == 2 else 3),
        A=A,
        c=2e-6,
        f=lambda x: 2e-6 * u(x) - rates @ A @ rates * (u(x) - 5),
        dirichlet=u,
    )
    point = np.array([0.45, 0.6, 0.5])[:dim]
    interval = deq.quantity_bounds(problem, deq.solve(problem, deq.Lagrange(2)), Value(point))
    assert interval.guaranteed
    assert interval.lower < u(point) < interval.upper
    assert half_width(interval) < (1e-4 if dim == 2 else 1e-2)


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("has_closed_pore", [False, True])
def test_a_small_flow_under_a_large_pressure_keeps_its_digits(method, has_closed_pore):
    points, cells = box_arrays(2, 10, distortion=0.0)
    if has_closed_pore:
        points, cells = np.vstack([points, points + 2]), np.vstack([cells, cells + len(points)])
    mesh = build_mesh(points, cells)
    layers = tag(mesh, 2, {1: lambda x: x[0] > 0, 2: lambda x: np.floor(5 * x[0]) % 2 == 1})
    ends = {1: 1e7 + 1, 2: 1e7}
    problem = deq.Problem(
        mesh, A={1: 1e-9, 2: 1e-15}, dirichlet=ends, cell_tags=layers, facet_tags=side_tags(mesh)
    )
    uh, exact = deq.solve(problem, method), 1 / (0.6e9 + 0.4e15)
    assert deq.estimate(problem, uh).net_flux(2) == pytest.approx(exact, rel=1e-6, abs=0)
    interval = deq.quantity_bounds(problem, uh, Flow(2))
    assert interval.lower <= exact <= interval.upper < (1 + 1e-3) * interval.lower
    if has_closed_pore:
        # There u is zero. Elsewhere it falls by a half in each of two layers, around 1e7 + 0.5.
        mean = (1e7 + 0.5) / 2
        for quantity, exact in [(Mean(), mean), (Integral(), 2 * mean), (Value([2.5, 2.5]), 0.0)]:
            interval = deq.quantity_bounds(problem, uh, quantity)
            assert interval.lower <= exact <= interval.upper < interval.lower + 1e-3


@pytest.mark.parallel
def test_a_point_close_to_a_curved_boundary_is_guaranteed():
    mesh = quadratic_square(2)
    x, y, _ = mesh.geometry.x.T
    y += 0.8 * x * (1 - x)
    problem = deq.Problem(mesh, dirichlet=lambda x: x[0] * x[1])
    uh = deq.solve(problem, deq.Lagrange(2))
    inside, on_it = (deq.quantity_bounds(problem, uh, Value([0.25, y])) for y in (1.14, 1.15))
    assert inside.guaranteed
    assert inside.lower < 0.25 * 1.14 < inside.upper
    assert on_it.lower <= 0.25 * 1.15 <= on_it.upper < on_it.lower + 1e-13


@pytest.mark.parallel
def test_a_strong_reaction_nearby_does_not_spoil_a_point_value():
    mesh = box_mesh(2, 8, distortion=0.0)
    problem = deq.Problem(
        mesh, c=lambda x: 1e8 * (x[0] > 0.5), dirichlet={1: 1.0}, facet_tags=side_tags(mesh)
    )
    interval = deq.quantity_bounds(problem, deq.solve(problem, deq.Lagrange(2)), Value([0.4, 0.5]))
    assert interval.lower < 1 - 0.4 / 0.5001 < interval.upper < interval.lower + 0.15


@pytest.mark.parallel
def test_an_axisymmetric_problem_gets_a_useful_estimate():
    mesh = box_mesh(2, 8, distortion=0.0)
    problem = deq.Problem(
        mesh, A=lambda x: x[0], f=lambda x: 4 * x[0], dirichlet={2: 0.0}, facet_tags=side_tags(mesh)
    )
    uh = deq.solve(problem, deq.Lagrange(1))
    interval = deq.quantity_bounds(problem, uh, Integral(lambda x: x[0]))
    assert "tends to zero" in interval.reason
    assert interval.lower < 0.25 < interval.upper < interval.lower + 1e-4


@pytest.mark.parallel
def test_the_flow_between_two_temperatures_needs_no_solve(caplog):
    mesh = box_mesh(2, 8, distortion=0.0)
    inclusion = tag(mesh, 2, {1: lambda x: x[0] > 0, 2: lambda x: x[:2].max(axis=0) < 0.5})
    problem = deq.Problem(
        mesh,
        A={1: 1, 2: 10},
        dirichlet={1: 313, 2: 293},
        cell_tags=inclusion,
        facet_tags=side_tags(mesh),
    )
    uh = deq.solve(problem, deq.Lagrange(2))
    with caplog.at_level(logging.INFO):
        interval = deq.quantity_bounds(problem, uh, Flow(2))
    assert "Solved" not in caplog.text
    assert (
        interval.lower < 20 * np.sqrt(31 / 13) < interval.upper < 1.002 * interval.lower
    )  # Obnosov


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("quantity", "exact", "reason"),
    [
        (Flow(1), 3 * np.sin(1.0), "touch"),
        (Flow(7), -3 * np.exp(0.5) * np.sin(1.0), "inside"),
    ],
)
def test_what_has_no_guarantee_gets_a_good_value_and_a_reason(quantity, exact, reason):
    mesh = box_mesh(2, 8, distortion=0.0)
    tags = tag(mesh, 1, {1: lambda x: x[0] < 1e-9, 7: lambda x: np.abs(x[0] - 0.5) < 1e-9})
    problem = deq.Problem(
        mesh, A=3.0, dirichlet=lambda x: np.exp(x[0]) * np.cos(x[1]), facet_tags=tags
    )
    interval = deq.quantity_bounds(problem, deq.solve(problem, deq.Lagrange(2)), quantity)
    assert not interval.guaranteed
    assert reason in interval.reason
    assert interval.lower < exact < interval.upper < interval.lower + 0.01


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        (lambda: Flow(9), "unknown tag 9"),
        (lambda: Flow([]), "no tag"),
        (lambda: Flow("top"), "tags are integers"),
        (lambda: Mean(cells=1), "no cell_tags"),
        (lambda: Mean(cells=1, facets=1), "not both"),
        (lambda: Value([0.5, 1.01]), r"\(0.5, 1.01\), which lies outside"),
        (lambda: Value([0.5, 0.5, 0.1]), "in 2D"),
        (lambda: Value([0.5, np.nan]), "finite"),
        (lambda: Value("middle"), "coordinates"),
        (lambda: Integral("x"), "weight must be"),
        (lambda: Flow(1, rtol=0), "positive"),
        (lambda: "flow", "must be a Flow"),
    ],
)
def test_bad_quantities_are_refused(quantity, message):
    mesh = box_mesh(2, 3)
    problem = deq.Problem(mesh, f=1.0, facet_tags=side_tags(mesh))
    uh = deq.solve(problem, deq.Lagrange(1))
    with pytest.raises((TypeError, ValueError), match=message):
        deq.quantity_bounds(problem, uh, quantity())
    COMM.barrier()
