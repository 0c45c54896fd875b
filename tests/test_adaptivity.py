"""Marking, refinement and the ways in which the loop ends."""

import gc
import weakref

from mpi4py import MPI

import dolfinx.jit
import numpy as np
import pytest
import ufl
from dolfinx.mesh import GhostMode
from support import (
    COMM,
    GHOST_MODES,
    Smooth,
    box_arrays,
    box_mesh,
    build_mesh,
    cell_function,
    input_indices,
    integrate,
    name,
    num_cells,
    side_tags,
    tag,
)

import dolfinx_equilibrated as deq

pytestmark = pytest.mark.parallel

CR = deq.Nonconforming(1)


def marked_inputs(mesh, values, theta):
    cells = deq.mark_doerfler(cell_function(mesh, values), theta)
    return np.sort(np.concatenate(COMM.allgather(input_indices(mesh)[cells])))


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("theta", [1e-18, 0.25, 0.999])
def test_marking_takes_the_smallest_set(theta, scale):
    mesh = box_mesh(2, 12)
    values = np.random.default_rng(0).lognormal(sigma=2, size=num_cells(mesh))
    order = np.argsort(-values)
    count = 1 + np.searchsorted(np.cumsum(values[order] ** 2), theta * np.sum(values**2))
    np.testing.assert_array_equal(
        marked_inputs(mesh, scale * values, theta), np.sort(order[:count])
    )


def test_marking_ties_zeros_and_bad_input():
    mesh = box_mesh(2, 2)
    values = np.array([0, 1, 2, 2 + 1e-13, 2, 1e-30, 0, 1])
    assert marked_inputs(mesh, values, 0.1).tolist() == [2, 3, 4]
    assert marked_inputs(mesh, values, 1).tolist() == [1, 2, 3, 4, 5, 7]
    assert marked_inputs(mesh, np.ones(8), 0.5).tolist() == list(range(8))
    assert marked_inputs(mesh, 0 * values, 0.5).tolist() == []
    for bad, theta in [(values, 0), (values, 1.5), (-values, 0.5), (values * np.nan, 0.5)]:
        with pytest.raises(ValueError, match="must be"):
            marked_inputs(mesh, bad, theta)


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_carries_tags_and_rebalances(dim, ghost_mode):
    points, cells = box_arrays(dim, 4 if dim == 2 else 2, distortion=0.0)
    mesh = build_mesh(points, cells, ghost_mode, (np.arange(len(cells)) == 0) * (COMM.size - 1))

    def materials(mesh):
        return tag(mesh, dim, {3: lambda x: x[0] < 0.5, 8: lambda x: x[1] > 0.5})

    def planes(mesh):
        return tag(mesh, dim - 1, {1: lambda x: x[0] < 1e-9, 2: lambda x: abs(x[1] - 0.5) < 1e-9})

    problem = deq.Problem(mesh, cell_tags=materials(mesh), facet_tags=planes(mesh))
    rng = np.random.default_rng(COMM.rank)
    for _ in range(4):
        before, cell_map = num_cells(problem.mesh), problem.mesh.topology.index_map(dim)
        problem = deq.refine(problem, np.flatnonzero(rng.random(cell_map.size_local) < 0.3))
        assert num_cells(problem.mesh) > before
        for tags, expected in [
            (problem.cell_tags, materials(problem.mesh)),
            (problem.facet_tags, planes(problem.mesh)),
        ]:
            np.testing.assert_array_equal(
                [tags.indices, tags.values], [expected.indices, expected.values]
            )
    cell_map = problem.mesh.topology.index_map(dim)
    assert cell_map.size_local < 1.2 * cell_map.size_global / COMM.size
    assert (cell_map.num_ghosts > 0) == (COMM.size > 1 and ghost_mode == GhostMode.shared_facet)
    assert integrate(1 * ufl.dx(problem.mesh)) == pytest.approx(1)


def test_refining_all_none_and_wrong_cells():
    problem = deq.Problem(box_mesh(2, 2))
    assert num_cells(deq.refine(problem).mesh) == 32
    assert num_cells(deq.refine(problem, []).mesh) == 8
    for cells in ([99] * (COMM.rank == 0), [0.5], [True]):
        with pytest.raises((TypeError, ValueError), match="cells must be"):
            deq.refine(problem, cells)


@pytest.mark.parametrize("method", [CR, deq.SIPG(2), deq.Lagrange(2)], ids=name)
def test_a_run_is_the_same_on_any_number_of_ranks(method):
    histories = []
    for comm in (COMM, MPI.COMM_SELF):
        steps = deq.adapt(deq.benchmarks.lshape(comm).problem, method, max_steps=10, certify=False)
        histories.append([(step.num_dofs, step.estimate.eta) for step in steps])
    np.testing.assert_allclose(*histories, rtol=1e-8)


@pytest.mark.parametrize("theta", [None, 0.25])
def test_each_way_to_end(theta):
    problem = deq.benchmarks.lshape(COMM).problem
    *early, last = deq.adapt(problem, CR, rtol=0.05, theta=theta)
    assert (last.converged, last.certified, last.reason) == (True, True, "tolerance")
    assert last.excess <= 1 < early[-1].excess
    assert last.bounds.upper <= 0.05 * 2.21182713877
    assert not any(step.converged or step.reason for step in early)
    assert sum(step.bounds is not None for step in early) <= 3
    assert last.num_dofs == last.solution.function_space.dofmap.index_map.size_global

    *_, last = deq.adapt(problem, CR, atol=0.2, theta=theta, certify=False)
    assert (last.converged, last.certified, last.bounds) == (True, False, None)
    assert last.estimate.eta <= 0.2

    *_, last = deq.adapt(problem, CR, rtol=1e-6, theta=theta, max_dofs=200)
    assert (last.converged, last.reason) == (False, "max_dofs")
    assert 140 < last.num_dofs <= 200
    assert last.bounds.lower > 0

    assert [step.reason for step in deq.adapt(problem, CR, max_steps=2)] == [None, "max_steps"]


@pytest.mark.parametrize("theta", [None, 0.25])
def test_the_loop_ends_at_the_resolution_of_the_coordinates(theta):
    points, cells = box_arrays(2, 2, distortion=0.0)
    mesh = build_mesh(points + 2.0**36, cells)
    held = tag(mesh, 1, {1: lambda x: (x[0] == 2.0**36) & (x[1] < 2.0**36 + 0.5)})
    problem = deq.Problem(mesh, f=1.0, dirichlet={1: 0.0}, facet_tags=held)
    *_, last = deq.adapt(problem, CR, rtol=1e-9, theta=theta)
    assert (last.converged, last.reason) == (False, "resolution")
    with pytest.raises(ValueError, match="resolution"):
        deq.refine(last.problem)


def test_the_loop_ends_at_the_round_off_of_the_solution():
    (step,) = deq.adapt(deq.Problem(box_mesh(2, 3), dirichlet=1.0), CR, rtol=0.1)
    assert (step.converged, step.reason) == (False, "resolution")
    assert step.bounds.upper < 1e-12


def test_a_function_in_the_penalty_follows_the_mesh():
    mesh = box_mesh(2, 2)
    A, h = cell_function(mesh, 1 + np.arange(8)), ufl.CellDiameter(mesh)
    method = deq.SIPG(1, 30 * A / h, weighted=False)
    *_, last = deq.adapt(deq.Problem(mesh, A=A, f=1.0), method, max_steps=3, certify=False)
    penalty = 30 * ufl.avg(last.problem.A / ufl.CellDiameter(last.problem.mesh))
    same = deq.estimate(last.problem, last.solution, deq.SIPG(1, penalty, weighted=False))
    assert same.defect < 1e-9


@pytest.mark.parametrize("certify", [True, False])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
def test_data_that_the_estimate_cannot_see_still_drive_the_loop(kind, certify, caplog):
    # On the first mesh the waves vanish at every node and against every test function.
    waves = {
        "dirichlet": lambda x: np.sin(4 * np.pi * x[1]),
        "neumann": lambda x: np.cos(4 * np.pi * x[1]) - 4 * np.cos(8 * np.pi * x[1]),
    }
    mesh = box_mesh(2, 2, distortion=0.0)
    problem = deq.Problem(mesh, facet_tags=side_tags(mesh), **{kind: {2: waves[kind]}})
    first, *_, last = deq.adapt(problem, deq.Lagrange(1), rtol=0.6, atol=1e-3, certify=certify)
    assert deq.estimate(problem, first.solution).eta < 1e-10
    assert COMM.rank or "does not resolve the boundary data" in caplog.text
    assert deq.error_bounds(problem, first.solution).parts[kind] > 0.01
    assert last.converged


def test_later_steps_compile_nothing_and_earlier_meshes_are_freed(monkeypatch):
    modules, jit = [], dolfinx.jit.ffcx_jit

    def recording(*args, **kwargs):
        result = jit(*args, **kwargs)
        modules.append(result[1].__name__)
        return result

    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", recording)
    problem, meshes = Smooth(box_mesh(2, 4)).problem, []
    method = deq.SIPG(1, 900 * 5 / ufl.avg(ufl.CellDiameter(problem.mesh)))
    gc.disable()
    try:
        for step in deq.adapt(problem, method, max_steps=14, theta=0.5):
            first = set(modules) if step.index == 0 else first  # noqa: F821
            meshes.append(weakref.ref(step.problem.mesh))
        assert sum(mesh() is not None for mesh in meshes[1:]) <= 2
    finally:
        gc.enable()
    assert set(modules) == first


@pytest.mark.parametrize(
    "arguments",
    [{"rtol": 0}, {"atol": np.nan}, {"theta": 2}, {"max_dofs": 0.5}, {"max_steps": "3"}],
)
def test_bad_arguments_are_refused_at_the_call(arguments):
    with pytest.raises((TypeError, ValueError), match=next(iter(arguments))):
        deq.adapt(deq.Problem(box_mesh(2, 2)), CR, **arguments)
