"""How the loop chooses its meshes: by Dörfler's marking, or in long steps toward a tolerance."""

from mpi4py import MPI

import numpy as np
import pytest
from support import COMM, box_arrays, build_mesh, name, num_cells, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import SIPG, Lagrange, Nonconforming, benchmarks


def test_an_explicit_theta_bisects_the_marked_cells_once():
    problem, method = benchmarks.kellogg(COMM).problem, Nonconforming(1)
    for step in deq.adapt(problem, method, rtol=0.01, theta=0.3, max_steps=12):
        assert num_cells(step.problem.mesh) == num_cells(problem.mesh)
        indicators = deq.estimate(problem, deq.solve(problem, method)).indicators
        problem = deq.refine(problem, deq.mark_doerfler(indicators, 0.3))


@pytest.mark.parametrize(
    ("benchmark", "method", "rtol"),
    [
        (benchmarks.lshape, Lagrange(2), 5e-4),
        (benchmarks.slit, SIPG(1), 0.03),
        (benchmarks.peak, Nonconforming(1), 0.04),
    ],
    ids=["lshape", "slit", "peak"],
)
def test_long_steps_are_few_and_waste_little(benchmark, method, rtol):
    case = benchmark(COMM)
    *_, short = deq.adapt(case.problem, method, rtol=rtol, theta=0.4)
    *_, long = deq.adapt(case.problem, method, rtol=rtol)
    assert long.certified
    assert case.error(long.solution) < rtol * case.energy_norm
    assert long.index <= min(6, short.index / 3)
    assert long.num_dofs < 1.5 * short.num_dofs


@pytest.mark.parametrize(("degree", "rtol", "most"), [(1, 0.25, 5_000), (3, 0.03, 10_000)])
def test_long_steps_neither_creep_nor_overshoot_at_a_strong_singularity(degree, rtol, most):
    *_, last = deq.adapt(benchmarks.kellogg(COMM).problem, Nonconforming(degree), rtol=rtol)
    assert last.certified and last.index < 7 and last.num_dofs < most


def test_long_steps_resolve_a_strong_singularity_first():
    kellogg = benchmarks.kellogg(COMM)
    *_, last = deq.adapt(kellogg.problem, Lagrange(2), rtol=0.01)
    assert last.certified
    assert kellogg.error(last.solution) < 0.01 * kellogg.energy_norm
    # Dörfler's marking takes 180 steps to 10,585 unknowns.
    assert last.index < 9
    assert last.num_dofs < 16_000


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("benchmark", "rtol"), [(benchmarks.lshape, 0.02), (benchmarks.fichera, 0.2)]
)
def test_long_steps_are_the_same_on_any_number_of_ranks(benchmark, rtol):
    histories = []
    for comm in (COMM, MPI.COMM_SELF):
        steps = deq.adapt(benchmark(comm).problem, Lagrange(1), rtol=rtol, certify=False)
        histories.append([(step.num_dofs, step.estimate.eta) for step in steps])
    assert len(histories[0]) > 2
    np.testing.assert_allclose(*histories, rtol=1e-6)


@pytest.mark.parametrize("max_dofs", [45, 130, 1_000, 3_000])
def test_long_steps_use_the_room_below_the_cap(max_dofs):
    steps = deq.adapt(
        benchmarks.lshape(COMM).problem, Nonconforming(1), rtol=1e-6, max_dofs=max_dofs
    )
    *_, last = steps
    assert last.reason == "max_dofs"
    assert 0.75 * max_dofs < last.num_dofs <= max_dofs
    assert last.index < 7


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "theta", "rtol"), [(2, None, 0.1), (2, 0.5, 0.2), (3, None, 0.4)])
def test_units_and_directions_of_the_axes_do_not_matter(dim, theta, rtol):
    points, cells = box_arrays(dim, 4 if dim == 2 else 2)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    sizes = []
    for axes in (np.eye(dim), rotation * [1.0, 1e-3, 30.0][:dim]):
        problem = deq.Problem(build_mesh(points @ axes.T, cells), A=axes @ axes.T, f=1.0)
        *_, last = deq.adapt(problem, Lagrange(1), rtol=rtol, theta=theta, max_dofs=5_000)
        assert last.certified and last.index > 0
        sizes.append(last.num_dofs)
    assert sizes[1] == pytest.approx(sizes[0], rel=0.2)


@pytest.mark.parametrize("theta", [None, 0.25])
@pytest.mark.parametrize("method", [Nonconforming(1), SIPG(1)], ids=name)
def test_an_estimate_that_is_far_too_large_does_not_delay_the_end(method, theta):
    points, cells = box_arrays(2, 8, distortion=0.0)
    mesh, rtol = build_mesh(points * [1, 1e-3], cells), 0.05
    problem = deq.Problem(
        mesh,
        f=lambda x: np.pi**2 * np.sin(np.pi * x[0]),
        dirichlet={1: 0.0},
        facet_tags=tag(mesh, 1, {1: lambda x: np.abs(x[0] - 0.5) > 0.5 - 1e-9}),
    )
    certifiable = []
    for step in deq.adapt(problem, method, rtol=rtol, theta=theta, max_dofs=30_000):
        upper = (step.bounds or deq.error_bounds(step.problem, step.solution)).upper
        if upper <= rtol * (step.estimate.energy_norm - upper):
            certifiable.append(step.num_dofs)
    assert step.certified
    assert step.num_dofs < 2 * certifiable[0]
