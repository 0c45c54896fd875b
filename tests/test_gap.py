"""Bounds that are brought as close together as asked."""

import numpy as np
import pytest
from dolfinx import fem
from random_cases import WideCase
from support import COMM, box_mesh, in_input_order, name

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import SIPG, Lagrange, Nonconforming, benchmarks


@pytest.mark.parametrize("rtol", [None, 0.4], ids=["coarse", "adapted"])
@pytest.mark.parametrize("method", [Nonconforming(1), SIPG(1), Lagrange(1)], ids=name)
def test_the_gap_closes_on_kelloggs_problem(method, rtol):
    kellogg = benchmarks.kellogg(COMM)
    *_, step = deq.adapt(kellogg.problem, method, rtol=rtol, max_steps=None if rtol else 1)
    bounds = deq.error_bounds(step.problem, step.solution, gap=0.1)
    assert bounds.lower <= kellogg.error(step.solution) <= bounds.upper <= 1.1 * bounds.lower


@pytest.mark.parametrize("case_seed", [2, 5, 7])
def test_closer_bounds_hold_in_random_cases(case_seed, monkeypatch):
    monkeypatch.setattr("dolfinx_equilibrated.adaptivity.gap.DEFAULT_MAX_DOFS", 3_000)
    case = WideCase(case_seed)
    bounds = deq.error_bounds(case.problem, case.uh, case.method, gap=0.01)
    assert bounds.lower <= case.true_error() <= bounds.upper, case


@pytest.mark.parallel
def test_the_indicators_are_each_cells_error_on_the_first_mesh():
    # uh is constant, so its error on each cell is the energy of u there.
    mesh = box_mesh(2, 4, distortion=0.0)
    problem = deq.Problem(mesh, A=30.0, dirichlet=lambda x: 1e3 + np.exp(x[0]) * np.sin(x[1]))
    uh = fem.Function(fem.functionspace(mesh, ("DG", 1)))
    uh.x.array[:] = 5.0
    bounds = deq.error_bounds(problem, uh, gap=1e-3)
    assert bounds.lower <= np.sqrt(15 * (np.e**2 - 1)) <= bounds.upper <= 1.001 * bounds.lower
    squares = in_input_order(bounds.indicators) ** 2
    assert squares.sum() == pytest.approx(bounds.upper**2)
    of_midpoints = fem.Function(bounds.indicators.function_space)
    of_midpoints.interpolate(lambda x: 30 * np.exp(2 * x[0]) / 32)
    np.testing.assert_allclose(squares, in_input_order(of_midpoints), rtol=0.02)


def test_bounds_that_are_close_enough_cost_nothing_more():
    problem = benchmarks.lshape(COMM).problem
    uh = deq.solve(problem, Lagrange(1))
    plain, loose = (deq.error_bounds(problem, uh, gap=gap) for gap in (None, 10))
    assert (loose.lower, loose.upper, loose.parts) == (plain.lower, plain.upper, plain.parts)


@pytest.mark.parallel
def test_a_gap_that_cannot_close_is_a_warning(caplog):
    problem = deq.Problem(box_mesh(2, 3), dirichlet=lambda x: x[0])
    bounds = deq.error_bounds(problem, deq.solve(problem, Lagrange(1)), gap=0.1)
    assert bounds.lower == 0 and bounds.upper < 1e-10
    assert COMM.rank or "miss the gap of 0.1" in caplog.text


@pytest.mark.parametrize("options", [{"gap": 0}, {"gap": "1"}, {"gap": 0.1, "sharp": False}])
def test_a_bad_gap_is_refused(options):
    problem = deq.Problem(box_mesh(2, 2), f=1.0)
    with pytest.raises((TypeError, ValueError), match="gap"):
        deq.error_bounds(problem, deq.solve(problem, Lagrange(1)), **options)
