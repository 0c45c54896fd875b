"""Adaptive runs reach the reference errors at optimal rates, whatever the jumps in A."""

import accuracy_runs as runs
import numpy as np
import pytest
from support import name

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import SIPG, Lagrange, Nonconforming, benchmarks


def slope(benchmark, method, max_dofs):
    """The true error's slope over the last factor of four in the unknowns, and the last step."""
    first = None
    for last in deq.adapt(benchmark.problem, method, max_dofs=max_dofs, certify=False):
        if first is None and last.num_dofs >= max_dofs / 4:
            first = last
    errors = [benchmark.error(step.solution) for step in (first, last)]
    return np.log(errors[1] / errors[0]) / np.log(last.num_dofs / first.num_dofs), last


def test_kellogg_is_certified_to_ten_per_cent():
    kellogg, within_budget = benchmarks.kellogg(), []
    for step in deq.adapt(kellogg.problem, Nonconforming(1), rtol=0.1, theta=0.25):
        if 6_000 < step.num_dofs <= 30_000:
            within_budget[1:] = [step]
    first, last = within_budget
    errors = [kellogg.error(each.solution) for each in (first, last, step)]
    assert errors[1] < 0.1 * kellogg.energy_norm
    assert np.log(errors[1] / errors[0]) / np.log(last.num_dofs / first.num_dofs) < -0.45
    assert last.estimate.eta / errors[1] == pytest.approx(0.79, abs=0.03)
    assert runs.interface_cell_size(last.problem.mesh) > 0.7
    assert step.converged
    assert 0.6 * errors[2] < step.bounds.lower < errors[2] < step.bounds.upper < 1.4 * errors[2]


def test_the_lshape_reaches_its_reference_error():
    lshape = benchmarks.lshape()
    rate, step = slope(lshape, Nonconforming(1), 33_000)
    error, bounds = lshape.error(step.solution), deq.error_bounds(step.problem, step.solution)
    assert error < 0.0075 * lshape.energy_norm
    assert rate < -0.45
    assert step.estimate.eta / error == pytest.approx(1.12, abs=0.03)
    assert 0.85 * error < bounds.lower < error < bounds.upper < 1.3 * error


@pytest.mark.parametrize(
    "method",
    [Nonconforming(3), Nonconforming(5), SIPG(1), SIPG(2), SIPG(3), Lagrange(1), Lagrange(3)],
    ids=name,
)
def test_rates_on_the_lshape_are_optimal(method):
    assert slope(benchmarks.lshape(), method, 5_000)[0] < -0.9 * method.degree / 2


@pytest.mark.parametrize(
    ("method", "max_dofs"), [(SIPG(1), 20_000), (Lagrange(1), 3_000)], ids=name
)
def test_rates_on_the_fichera_corner_are_optimal(method, max_dofs):
    assert slope(benchmarks.fichera(), method, max_dofs)[0] < -0.28


@pytest.mark.parametrize("layout", ["checkerboard", "random"])
@pytest.mark.parametrize("method", [Nonconforming(1), SIPG(1), Lagrange(2)], ids=name)
def test_effectivity_does_not_drift_with_the_contrast(method, layout):
    cases = (runs.blocks(runs.layout(layout, 2, contrast), 16) for contrast in (1, 1e4, 1e8))
    ratios = [runs.effectivity(case, method) for case in cases]
    assert 0.9 < min(ratios) <= max(ratios) < min(1.6, 1.25 * min(ratios))


def test_the_bound_leads_where_the_patch_estimate_is_far_too_large():
    case = runs.blocks(runs.layout("checkerboard", 2, 1e8), 8)
    *_, last = deq.adapt(case.problem, Lagrange(1), rtol=0.3, max_steps=60)
    assert last.converged
    assert 0.15 < case.error(last.solution) / case.energy_norm < 0.3
