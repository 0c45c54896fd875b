"""Every kind of data gives the same answer, and bad input gets a clear error on every rank."""

import dataclasses

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from support import COMM, GHOST_MODES, box_arrays, box_mesh, build_mesh, integrate, side_tags, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.geometry.building import ghosted_partitioner

pytestmark = pytest.mark.parallel

CR = deq.Nonconforming(1)
TENSOR = np.array([[30.0, 4.0], [4.0, 20.0]])


@pytest.fixture(scope="module")
def mesh():
    return box_mesh(2, 4, distortion=0.0)


def is_inside(x):
    return np.abs(x[:2] - 0.5).max(axis=0) < 0.3


def halves(mesh):
    return tag(mesh, 2, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})


def function(mesh, element, values):
    result = fem.Function(fem.functionspace(mesh, element))
    result.interpolate(values)
    return result


def outcome(problem):
    """Numbers that every datum affects, on this mesh and after two refinements."""
    numbers = []
    for _ in range(3):
        estimate = deq.estimate(problem, deq.solve(problem, CR))
        numbers += [estimate.eta_sigma, estimate.eta_rho, estimate.energy_norm]
        problem = deq.refine(problem)
    return numbers


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
def test_every_kind_of_datum_agrees_and_follows_refinement(ghost_mode):
    mesh = box_mesh(2, 3, ghost_mode=ghost_mode)
    x, two = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 2.0)

    def plain(x):
        return 2 * x[0] * x[1] + x[1]

    vector = function(mesh, ("RT", 2), lambda x: x[[1, 0]])
    kinds = [
        plain,
        function(mesh, ("P", 2), plain),
        two * function(mesh, ("CR", 1), lambda x: x[0]) * x[1] + vector[0],
        function(mesh, ("DG", 3), lambda x: (x[0] ** 2 + x[0]) * x[1]).dx(0),
    ]
    outcomes = [
        outcome(
            deq.Problem(mesh, f=kind, dirichlet=kind, neumann={2: kind}, facet_tags=side_tags(mesh))
        )
        for kind in kinds
    ]
    np.testing.assert_allclose(outcomes[1:], [outcomes[0]] * 3, rtol=1e-9)


def test_every_kind_of_coefficient_agrees_and_follows_refinement(mesh):
    def tensors(x):
        return np.where(x[0] < 0.5, 7 * np.eye(2).reshape(4, 1), TENSOR.reshape(4, 1))

    def with_A(A):
        return outcome(deq.Problem(mesh, A=A, f={2: 3.0}, cell_tags=halves(mesh)))

    full = function(mesh, ("DG", 0, (2, 2)), tensors)
    symmetric = function(
        mesh, ("DG", 0, (2, 2), True), fem.Expression(full, np.full((1, 2), 1 / 3))
    )
    expected = with_A({1: 7, 2: TENSOR})
    for A in (full, symmetric, {1: fem.Constant(mesh, 7.0), 2: TENSOR.tolist()}):
        np.testing.assert_allclose(with_A(A), expected, rtol=1e-10)
    for A in (7 * np.eye(2), function(mesh, ("DG", 0), lambda x: 7 + 0 * x[0])):
        np.testing.assert_allclose(with_A(A), with_A(np.float32(7)), rtol=1e-10)


def test_layers_in_series_carry_the_known_flux(mesh):
    problem = deq.Problem(
        mesh,
        A={1: 1e-16, 2: 1e-9},
        dirichlet={1: 1.0, 2: 0.0},
        cell_tags=halves(mesh),
        facet_tags=side_tags(mesh),
    )
    estimate = deq.estimate(problem, deq.solve(problem, CR))
    flux = 2 / (1e16 + 1e9)
    flows = [estimate.net_flux(side) / flux for side in (1, 2, 3)]
    np.testing.assert_allclose(flows, [-1, 1, 0], atol=1e-10)


def test_changed_data_are_seen(mesh):
    A, c, state = function(mesh, ("DG", 0), lambda x: 1 + 0 * x[0]), fem.Constant(mesh, 1.0), [1.0]
    problem = deq.Problem(
        mesh, A=A, f={1: c, 2: lambda x: state[0] + 0 * x[0]}, cell_tags=halves(mesh)
    )
    first = deq.solve(problem, CR)
    c.value, state[0], A.x.array[:] = 6.0, 6.0, 2.0
    np.testing.assert_allclose(deq.solve(problem, CR).x.array, 3 * first.x.array, atol=1e-14)
    uh = deq.solve(problem, CR)
    state[0] = -6.0
    with pytest.raises(deq.EquilibrationError):
        deq.estimate(problem, uh)


def test_a_problem_is_immutable(mesh):
    A = {1: TENSOR.copy(), 2: 1.0}
    problem = deq.Problem(mesh, A=A, cell_tags=halves(mesh))
    A[1][0, 0], A[2] = -1.0, -1.0
    assert (problem.A[1][0, 0], problem.A[2]) == (30.0, 1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.f = 1.0
    with pytest.raises(TypeError, match="immutable"):
        problem.A[2] = 5.0
    assert dataclasses.replace(problem, f=2.0).f == 2.0


def test_a_moved_mesh_needs_a_new_problem():
    mesh = box_mesh(2, 3)
    old = deq.Problem(mesh, f=1.0)
    before = integrate(deq.solve(old, CR) * ufl.dx)
    mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="has moved"):
        deq.solve(old, CR)
    assert integrate(deq.solve(deq.Problem(mesh, f=1.0), CR) * ufl.dx) == pytest.approx(16 * before)


def on_last_rank(mesh, element, value):
    result = function(mesh, element, lambda x: 1 + 0 * x[0])
    if COMM.rank == COMM.size - 1:
        result.x.array[0] = value
    return result


def complex_function(mesh):
    space = fem.functionspace(mesh, ("P", 1))
    return fem.Function(space, dtype=np.complex128)


BAD_ARGUMENTS = [
    (lambda m: {"A": np.nan}, "not finite"),
    (lambda m: {"A": 0.0}, "positive definite"),
    (lambda m: {"A": [[1, 2], [2, 1]]}, "positive definite"),
    (lambda m: {"A": [[1, 0.1], [0, 1]]}, "not symmetric"),
    (lambda m: {"A": np.eye(3)}, "shape"),
    (lambda m: {"A": 1j}, "complex"),
    (lambda m: {"A": 1e200}, "between"),
    (lambda m: {"A": on_last_rank(m, ("DG", 0), -1.0)}, "positive definite"),
    (lambda m: {"A": 0.9 - ufl.SpatialCoordinate(m)[0]}, r"positive definite at \((0\.9|1)"),
    (lambda m: {"c": lambda x: 0.9 - x[1]}, r"c is negative at \(.*, (0\.9|1)"),
    (lambda m: {"robin": {2: (-1.0, 0.0)}, "facet_tags": side_tags(m)}, r"negative at \(1,"),
    (lambda m: {"robin": 3.0}, "must be a pair"),
    (lambda m: {"robin": (1.0, 0.0), "dirichlet": 0.0}, "both cover"),
    (lambda m: {"A": {1: 1.0}}, "no cell_tags"),
    (lambda m: {"A": {1: 1.0}, "cell_tags": halves(m)}, "no value for the cells with tag 2"),
    (lambda m: {"A": {1: 1.0}, "cell_tags": tag(m, 2, {1: lambda x: x[0] < 0.9})}, "no tag"),
    (lambda m: {"A": {1: 1, 2: 1, 3: 1}, "cell_tags": halves(m)}, "unknown tag 3.*hold 1, 2"),
    (lambda m: {"f": {"sand": 1.0}, "cell_tags": halves(m)}, "tags are integers"),
    (lambda m: {"f": "x"}, "real number"),
    (lambda m: {"f": 1 * ufl.dx(m)}, "not Form"),
    (lambda m: {"f": 1j}, "complex"),
    (lambda m: {"f": np.inf}, "not finite"),
    (lambda m: {"f": lambda x: np.where(x[0] + x[1] > 1.5, np.nan, 1.0)}, "not finite"),
    (lambda m: {"f": ufl.sqrt(ufl.SpatialCoordinate(m)[0] - 0.3)}, "not finite"),
    (lambda m: {"f": on_last_rank(m, ("P", 1), np.nan)}, "not finite"),
    (lambda m: {"f": lambda x: 1j * x[0]}, "real numbers"),
    (lambda m: {"f": lambda x: x}, "one value for each point"),
    (lambda m: {"f": ufl.SpatialCoordinate(m)}, "scalar"),
    (lambda m: {"f": ufl.FacetNormal(m)[0]}, "boundary data"),
    (lambda m: {"f": complex_function(m)}, "complex128"),
    (lambda m: {"f": fem.Constant(m, np.float32(1))}, "single precision"),
    (lambda m: {"f": ufl.SpatialCoordinate(box_mesh(2, 2))[0]}, "another mesh"),
    (lambda m: {"dirichlet": {7: 0.0}, "facet_tags": side_tags(m)}, "unknown tag 7"),
    (lambda m: {"dirichlet": {1: 0}, "neumann": {1: 0}, "facet_tags": side_tags(m)}, "both"),
    (lambda m: {"neumann": 1.0}, "dirichlet=None"),
    (lambda m: {"neumann": {5: 1}, "facet_tags": tag(m, 1, {5: is_inside})}, "interior"),
    (lambda m: {"facet_tags": halves(m)}, "dimension 1"),
    (lambda m: {"facet_tags": side_tags(box_mesh(2, 2))}, "another mesh"),
    (lambda m: {"cell_tags": np.ones(3)}, "MeshTags"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD_ARGUMENTS)
def test_bad_arguments_are_refused(mesh, arguments, message):
    given = arguments(mesh)
    with pytest.raises((TypeError, ValueError), match=message):
        deq.Problem(mesh, **given)


def tangled():
    points = [[0, 0], [1, 0], [0, 1], [0.1, 0.1], [0, 0.5], [0.5, 0]] * (COMM.rank == 0)
    element = basix.ufl.element("P", "triangle", 2, shape=(2,))
    cells = np.arange(len(points)).reshape(-1, 6)
    partitioner = ghosted_partitioner(COMM)
    return compat.create_mesh(COMM, cells, np.reshape(points, (-1, 2)), element, partitioner)


def folded():
    points, cells = box_arrays(2, 3, distortion=0.0)
    points[np.argmin(np.abs(points - 1 / 3).sum(axis=1))] = 0.8, 0.75
    return build_mesh(points, cells)


BAD_MESHES = [
    (lambda: dmesh.create_unit_interval(COMM, 9), "interval"),
    (lambda: dmesh.create_unit_square(COMM, 3, 3, dtype=np.float32), "single precision"),
    (lambda: build_mesh([[0, 0], [1, 0], [2, 0], [1, 1]], [[0, 1, 2], [0, 1, 3]]), "degenerate"),
    (tangled, "tangled"),
    (folded, "overlap"),
    (lambda: "square.msh", "must be a dolfinx"),
]


@pytest.mark.parametrize(("make", "message"), BAD_MESHES)
def test_bad_meshes_are_refused(make, message):
    mesh = make()
    with pytest.raises((TypeError, ValueError), match=message):
        deq.Problem(mesh)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: deq.Nonconforming(2), "odd"),
        (lambda: deq.nonconforming_element(4), "odd"),
        (lambda: deq.nonconforming_element(3, "tetrahedron"), "more facet moments"),
        (lambda: deq.nonconforming_element(1, "quadrilateral"), "triangle"),
        (lambda: deq.solve(deq.Problem(box_mesh(3, 1)), deq.Nonconforming(3)), "tetrahedra"),
        (lambda: deq.solve(deq.Problem(box_mesh(3, 1)), deq.SIPG(6)), "1 to 5"),
        (lambda: deq.solve(deq.Problem(box_mesh(2, 1)), deq.SIPG), "method must be"),
        (lambda: deq.SIPG(0), "from 1"),
        (lambda: deq.Lagrange(1.5), "integer"),
        (lambda: deq.Lagrange(2, flux_degree=4), "2 or 3"),
        (lambda: deq.SIPG(1, -1.0), "positive"),
        (lambda: deq.SIPG(1, symmetry="skew"), "incomplete"),
    ],
)
def test_bad_methods_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_source_that_simplifies_to_a_number(mesh):
    x = ufl.SpatialCoordinate(mesh)
    u = 1 + x[0] ** 2 + 2 * x[1] ** 2
    uh = deq.solve(deq.Problem(mesh, f=-ufl.div(ufl.grad(u)), dirichlet=u), deq.Lagrange(2))
    assert integrate((uh - u) ** 2 * ufl.dx) < 1e-24


@pytest.mark.parametrize("kind", ["callable", "ufl"])
def test_boundary_data_are_sampled_exactly_on_the_boundary(kind):
    mesh = box_mesh(2, 4)
    x = ufl.SpatialCoordinate(mesh)
    data = {
        "callable": lambda x: (x[0] >= 1) * (1 + (1 - x[0]) ** 1.5),
        "ufl": ufl.conditional(ufl.ge(x[0], 1), 1, 0) * (1 + (1 - x[0]) ** 1.5),
    }
    problem = deq.Problem(mesh, neumann={2: data[kind]}, facet_tags=side_tags(mesh))
    assert deq.estimate(problem, deq.solve(problem, CR)).net_flux(2) == pytest.approx(1, rel=1e-12)


def test_ranks_must_name_the_same_tags_in_any_order(mesh):
    A = dict([(1, 1.0), (2, 5.0)][:: (-1) ** COMM.rank])
    problem = deq.Problem(mesh, A=A, f=A, cell_tags=halves(mesh))
    assert deq.estimate(problem, deq.solve(problem, CR)).defect < 1e-9
    if COMM.size > 1:
        with pytest.raises(ValueError, match="different ranks"):
            deq.Problem(mesh, f=A if COMM.rank else {}, cell_tags=halves(mesh))


def test_a_macro_element_is_not_refined_wrongly(mesh):
    problem = deq.Problem(mesh, f=function(mesh, ("iso", 1), lambda x: x[0] ** 2))
    with pytest.raises(ValueError, match="macro element"):
        deq.refine(problem)
