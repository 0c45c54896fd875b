"""The linear solvers, against exact solutions, each other, and the equilibration's defect."""

import gc
import logging
from copy import copy
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numba
import numpy as np
import pytest
import support
from dolfinx import jit
from mapped_cases import MappedCase
from support import COMM, GHOST_MODES, box_arrays, box_mesh, build_mesh, cell_function, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import SIPG, Lagrange, Nonconforming
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.solvers import discretise, linear

parallel = pytest.mark.parallel
METHODS = [Lagrange(2), Nonconforming(1), Nonconforming(3), SIPG(2)]
CASES = [(2, method) for method in METHODS] + [
    (3, Lagrange(2)),
    (3, Nonconforming(1)),
    (3, SIPG(1)),
]
each_method = pytest.mark.parametrize("method", METHODS, ids=support.name)
each_case = pytest.mark.parametrize(("dim", "method"), CASES, ids=support.name)


@pytest.fixture
def log(caplog):
    """A function that gives the solver and the iterations of every solve so far, on all ranks."""
    caplog.set_level(logging.INFO, "dolfinx_equilibrated")
    return lambda: COMM.bcast(
        [(r.solver, r.iterations) for r in caplog.records if hasattr(r, "iterations")]
    )


@pytest.fixture
def iterate(monkeypatch, log):
    """Solve by multigrid, however small the problem, and in at most 50 iterations."""

    def solve(problem, method):
        with monkeypatch.context() as patch:
            patch.setattr(linear, "_DIRECT_LIMIT", {2: 0, 3: 0})
            uh = deq.solve(problem, method)
        solver, iterations = log()[-1]
        assert solver == "multigrid"
        assert iterations <= 50
        return uh

    return solve


@pytest.fixture
def no_direct_range(monkeypatch):
    monkeypatch.setattr(linear, "_DIRECT_LIMIT", {2: 0, 3: 0})


def distance(values, expected):
    largest = [np.abs(v).max(initial=0) for v in (values - expected, expected)]
    difference, size = (COMM.allreduce(value, MPI.MAX) for value in largest)
    return difference / size


def assert_solves(problem, method, uh):
    assert distance(uh.x.array, deq.solve(problem, method).x.array) < 1e-8
    assert deq.estimate(problem, uh, method).defect < 1e-4


def blocks(dim, n, values, size=1.0, ranks=COMM.size, **options):
    """A distorted mesh in strips by rank, and an A with `values` in a grid of blocks."""
    points, cells = box_arrays(dim, n)
    midpoints = box_arrays(dim, n, distortion=0)[0][cells].mean(axis=1)
    owners = (midpoints[:, 0] * ranks).astype(int) + COMM.size - ranks
    mesh = build_mesh(size * points, cells, owners=owners, **options)
    return mesh, cell_function(mesh, values[tuple((midpoints * len(values)).astype(int).T)])


def checkerboard(dim, low, high, count=4):
    return np.where(np.indices([count] * dim).sum(axis=0) % 2, high, low)


def flow(mesh, A):
    return deq.Problem(mesh, A=A, dirichlet={1: 1.0, 2: 2.0}, facet_tags=side_tags(mesh))


@pytest.mark.parametrize(
    ("dim", "method"),
    [*CASES, (2, Lagrange(1)), (2, Lagrange(7)), (2, Nonconforming(5)), (2, SIPG(4))],
    ids=support.name,
)
def test_multigrid_reproduces_a_polynomial(dim, method, iterate):
    k = min(method.degree, 2)

    def u(x):
        return 1 + x[0] - 2 * x[1] ** k

    uh = iterate(deq.Problem(box_mesh(dim, 24 // dim**2), f=4.0 * (k - 1), dirichlet=u), method)
    assert distance(uh.x.array, u(uh.function_space.tabulate_dof_coordinates().T)) < 1e-9


@parallel
@each_case
def test_good_conductors_that_touch_at_corners(dim, method, iterate):
    problem = flow(*blocks(dim, {2: 24, 3: 8}[dim], checkerboard(dim, 1.0, 1e8)))
    assert_solves(problem, method, iterate(problem, method))


@each_method
def test_permeabilities_in_square_metres(method, iterate):
    values = 10 ** np.random.default_rng(2).uniform(-16, -9, (6, 6))
    problem = flow(*blocks(2, 24, values))
    assert_solves(problem, method, iterate(problem, method))


@pytest.mark.parametrize("method", [Lagrange(1), Nonconforming(1), SIPG(2)], ids=support.name)
def test_units_change_nothing(method, iterate, log):
    solutions = []
    for factor, size in [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-6), (1, 1e6), (1e-40, 1)]:
        mesh, A = blocks(2, 24, factor * checkerboard(2, 1e-4, 1.0), size)
        problem = deq.Problem(mesh, A=A, dirichlet={1: 1, 2: 2}, facet_tags=side_tags(mesh, size))
        solutions.append(iterate(problem, method).x.array)
    assert max(distance(other, solutions[0]) for other in solutions) < 1e-9
    assert np.ptp([iterations for _, iterations in log()]) <= 1


@parallel
@each_method
def test_a_floating_part_beside_a_fixed_one(method, iterate):
    points, cells = box_arrays(2, 10)
    mesh = build_mesh([*points, *(points + np.array([2, 0]))], [*cells, *(cells + len(points))])
    problem = deq.Problem(
        mesh, f=lambda x: x[1] - 0.5, dirichlet={1: 1.0}, facet_tags=side_tags(mesh)
    )
    assert_solves(problem, method, iterate(problem, method))


@parallel
@pytest.mark.parametrize("ghost_mode", GHOST_MODES, ids=lambda mode: mode.name)
@pytest.mark.parametrize("method", [Lagrange(1), Nonconforming(3), SIPG(2)], ids=support.name)
def test_the_first_rank_owns_no_cell(method, ghost_mode, iterate):
    ranks = max(1, COMM.size - 1)
    problem = flow(*blocks(2, 16, checkerboard(2, 1.0, 1e4), ranks=ranks, ghost_mode=ghost_mode))
    assert_solves(problem, method, iterate(problem, method))


@pytest.mark.parametrize("method", [Lagrange(1), *METHODS], ids=support.name)
def test_a_strip_with_every_vertex_on_the_boundary(method, iterate):
    n = 300
    points = np.array([[i, j] for i in range(n + 1) for j in (0, 1)])
    mesh = build_mesh(points, np.arange(2 * n)[:, None] + np.arange(3))
    uh = iterate(deq.Problem(mesh, dirichlet=lambda x: x[0]), method)
    assert distance(uh.x.array, uh.function_space.tabulate_dof_coordinates()[:, 0]) < 1e-9


@pytest.mark.parametrize(
    "method", [SIPG(1, symmetry="nonsymmetric"), SIPG(2, 1e4)], ids=["nonsymmetric", "stiff"]
)
def test_other_penalty_methods(method, iterate):
    problem = flow(*blocks(2, 16, checkerboard(2, 1.0, 100.0)))
    assert_solves(problem, method, iterate(problem, method))


@pytest.mark.parametrize("method", [Nonconforming(1), SIPG(2)], ids=support.name)
def test_a_kellogg_mesh_with_tiny_cells(method, iterate):
    problem = deq.refine(deq.benchmarks.kellogg().problem)
    least = 1.0
    while least > 1e-13:
        mesh = problem.mesh
        corners = mesh.geometry.x[compat.geometry_dofmap(mesh)]
        cells = np.flatnonzero(~corners.any(axis=2).all(axis=1)).astype(np.int32)
        problem, least = deq.refine(problem, cells), mesh.h(2, cells).min()
    assert_solves(problem, method, iterate(problem, method))


def test_the_size_and_the_dimension_choose_the_solver(log):
    for dim, n in [(2, 60), (2, 115), (3, 4), (3, 10)]:
        deq.solve(deq.Problem(box_mesh(dim, n), f=1.0), Lagrange(2))
    assert [solver for solver, _ in log()] == ["Cholesky", "multigrid"] * 2


def test_no_data_give_zero(iterate):
    assert not iterate(deq.Problem(box_mesh(2, 4)), SIPG(2)).x.array.any()


@parallel
def test_a_stalled_iteration_falls_back(no_direct_range, log, caplog):
    direction = np.array([np.cos(0.4), np.sin(0.4)])
    A = np.outer(direction, direction) + 1e-8 * np.eye(2)
    uh = deq.solve(deq.Problem(box_mesh(2, 30), A=A, dirichlet=lambda x: x[0]), Nonconforming(3))
    assert log()[-1][0] == "Cholesky"
    assert ("Solving directly" in caplog.text) == (COMM.rank == 0)
    assert distance(uh.x.array, uh.function_space.tabulate_dof_coordinates()[:, 0]) < 1e-6


@parallel
@pytest.mark.parametrize("penalty", [0.01, 6.0])
@pytest.mark.parametrize("limit", [0, np.inf], ids=["multigrid", "direct"])
def test_a_small_penalty_is_refused(penalty, limit, monkeypatch):
    monkeypatch.setattr(linear, "_DIRECT_LIMIT", {2: limit})
    with pytest.raises(ValueError, match="penalty is too small"):
        deq.solve(deq.Problem(box_mesh(2, 8), f=1.0), SIPG(2, penalty))


def test_adapt_starts_from_the_previous_solution(no_direct_range, log):
    problem = deq.Problem(box_mesh(2, 6), f=-2.0, dirichlet=lambda x: x[0] ** 2)
    list(deq.adapt(problem, Lagrange(2), max_steps=3, certify=False))
    first, *later = (iterations for _, iterations in log())
    assert max(later) <= 3 < first


@each_method
def test_crossing_the_threshold_compiles_nothing(method, monkeypatch, log):
    steps = deq.adapt(deq.benchmarks.kellogg().problem, method, max_steps=3, certify=False)
    next(steps)
    modules, compile_form = [], jit.ffcx_jit

    def record(*args, **kwargs):
        result = compile_form(*args, **kwargs)
        modules.append(result[1].__name__)
        return result

    monkeypatch.setattr(jit, "ffcx_jit", record)
    next(steps)
    known = set(modules)
    monkeypatch.setattr(linear, "_DIRECT_LIMIT", {2: 0})
    kernels = [o for o in gc.get_objects() if type(o) is numba.core.registry.CPUDispatcher]
    signatures = [len(kernel.signatures) for kernel in kernels]
    next(steps)
    assert [solver for solver, _ in log()] == ["Cholesky", "Cholesky", "multigrid"]
    assert set(modules) == known
    assert [len(kernel.signatures) for kernel in kernels] == signatures


@parallel
def test_no_petsc_object_or_option_outlives_a_solve(iterate):
    def petsc_objects():
        return sum(issubclass(type(o), PETSc.Object) and bool(o) for o in gc.get_objects())

    problem = flow(*blocks(2, 8, checkerboard(2, 1.0, 100.0)))
    before = petsc_objects(), PETSc.Options().getAll()
    deq.solve(problem, SIPG(2))
    iterate(problem, SIPG(2))
    with pytest.raises(deq.ConvergenceError) as failure:  # Its traceback keeps the locals alive.
        deq.solve(problem, SIPG(2), petsc_options={"pc_type": "none", "ksp_max_it": 1})
    assert failure.traceback
    assert (petsc_objects(), PETSc.Options().getAll()) == before


@pytest.fixture
def factorisations(monkeypatch):
    """The size of each matrix that has been factorised."""
    sizes, factorise = [], linear.direct.factorise

    def counted(scope, matrix, *arguments):
        sizes.append(matrix.getSize()[0])
        return factorise(scope, matrix, *arguments)

    monkeypatch.setattr(linear.direct, "factorise", counted)
    return sizes


@parallel
def test_each_problem_keeps_its_own_factors(factorisations):
    problems = [deq.Problem(box_mesh(2, n), f=1.0) for n in (3, 4)]
    for problem in 2 * problems:
        deq.quantity_bounds(problem, deq.solve(problem, Lagrange(1)), deq.quantities.Mean())
    assert factorisations == [16, 25]


@parallel
def test_dropped_problems_free_their_solvers_in_any_order():
    """Each rank drops them at other times. PETSc counts the references to a matrix."""
    problems, matrices = [], []
    for _ in range(3):
        problems.append(deq.Problem(box_mesh(2, 3), f=1.0))
        deq.solve(problems[-1], Lagrange(1))
        discrete, load = discretise(problems[-1], Lagrange(1))
        matrices.append(copy(discrete.solver(load).system.matrix))
    del discrete, load
    assert all(matrix.getRefCount() > 1 for matrix in matrices)
    while problems:
        del problems[COMM.rank % len(problems)]
        deq.solve(deq.Problem(box_mesh(2, 3), f=1.0), Lagrange(1))
    assert [matrix.getRefCount() for matrix in matrices] == [1, 1, 1]


@parallel
@pytest.mark.parametrize("size", [1e-290, 1e-200, 1e99])
@pytest.mark.parametrize("method", [Lagrange(2), SIPG(2)], ids=support.name)
def test_data_of_any_size_are_solved_for(size, method, iterate):
    problem = deq.Problem(box_mesh(2, 4), f=-2 * size, dirichlet=lambda x: size * x[0] ** 2)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
    for solve in (iterate, deq.solve, partial(deq.solve, petsc_options=options)):
        uh = solve(problem, method)
        x = uh.function_space.tabulate_dof_coordinates()[:, 0]
        assert distance(uh.x.array / size, x**2) < 1e-9


@parallel
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-13},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ],
    ids=["gamg", "lu"],
)
def test_petsc_options_replace_the_default(options, log):
    problem, method = support.rough_problem(2, 6), Nonconforming(1)
    assert_solves(problem, method, deq.solve(problem, method, petsc_options=options))
    assert log()[0][0] == f"{options['ksp_type']} with {options['pc_type']}"


@parallel
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"pc_type": "jacobi", "ksp_max_it": 2}, deq.ConvergenceError, "after 2 iterations"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, deq.ConvergenceError, "tests no residual"),
        ({"pc_type": "nonsense"}, ValueError, "nonsense"),
        ({"pc type": "lu"}, ValueError, "has the key"),
        ({"pc_type": ["lu"]}, TypeError, "must be text"),
        ("-pc_type lu", TypeError, "must be a dict"),
    ],
)
def test_options_that_do_not_solve_are_errors(options, error, message):
    with pytest.raises(error, match=message):
        deq.solve(deq.Problem(box_mesh(2, 6), f=1.0), Lagrange(2), petsc_options=options)


def test_a_misspelt_option_is_reported(caplog):
    deq.solve(deq.Problem(box_mesh(2, 6), f=1.0), Lagrange(2), petsc_options={"ksp_rtoll": 1e-3})
    assert "did not use these petsc_options: ksp_rtoll" in caplog.text


def test_a_single_unknown_is_not_taken_for_an_indefinite_matrix():
    case = MappedCase(196)  # One quadrilateral, and a dual solution that is constant.
    quantity, exact, _ = case.quantity()
    interval = deq.quantity_bounds(case.problem, case.uh, quantity)
    assert interval.lower <= exact <= interval.upper
