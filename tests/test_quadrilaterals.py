"""Problems on quadrilaterals, hexahedra, and planar meshes with three coordinates."""

import dolfinx.mesh
import numpy as np
import pytest
import tensor_meshes as meshes
import ufl
from dolfinx import fem
from support import COMM, box_mesh, integrate, num_cells, side_tags, tag
from ufl import dot, dx, grad

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.estimation import stand_in
from dolfinx_equilibrated.quantities import Flow, Integral, Mean, Value
from scripts import arguments, at, energy_error, fixed, interpolated, solver


def owned(function):
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


class Waves:
    """u = sin(2x) exp(y) cos(z), zero on side 1, with its flux on all other sides."""

    def __init__(self, mesh, degree):
        V, u, v = arguments(mesh, degree)
        x, dim = ufl.SpatialCoordinate(mesh), mesh.topology.dim
        self.u = ufl.sin(2 * x[0]) * ufl.exp(x[1]) * (ufl.cos(x[2]) if dim == 3 else 1)
        # No form of the script is compiled anew for another mesh of the same kind.
        rule, f = {"degree": 2 * degree + 2}, 40 * (dim + 1) * self.u
        inflow = 40 * dot(grad(self.u), ufl.FacetNormal(mesh))
        self.a = 40 * dot(grad(u), grad(v)) * dx(**rule)
        L = f * v * dx(**rule) + inflow * v * ufl.ds(**rule)
        self.uh = solver(self.a, L, [fixed(V, 0.0, at(0, 0))]).solve()
        self.error = energy_error(self.a, self.u, self.uh)

        def source(x):
            return 40 * (dim + 1) * np.sin(2 * x[0]) * np.exp(x[1]) * np.cos(x[2])

        self.problem = deq.Problem(
            mesh, A=40, f=source, dirichlet={1: 0}, neumann=-inflow, facet_tags=side_tags(mesh)
        )


@pytest.mark.parametrize(
    ("dim", "degree", "distortion"),
    [
        (2, 1, 0.0),
        pytest.param(2, 1, 0.25, marks=pytest.mark.parallel),
        (2, 2, 0.0),
        (2, 2, 0.25),
        (3, 1, 0.0),
        pytest.param(3, 1, 0.2, marks=pytest.mark.parallel),
        (3, 2, 0.2),
    ],
)
def test_bounds_and_estimate_are_sharp(dim, degree, distortion):
    mesh = meshes.grid(dim, 6 if dim == 2 else 2, distortion)
    case = Waves(mesh, degree)
    bounds, estimate = deq.error_bounds(case.problem, case.uh), deq.estimate(case.problem, case.uh)
    # On eight bent hexahedra, proving the source's quadrature costs as much as the error itself.
    factor = 1.3 if (dim, degree) == (3, 2) else 1.15
    assert case.error / factor < bounds.lower <= case.error <= bounds.upper < factor * case.error
    assert estimate.eta == pytest.approx(case.error, rel=0.05)
    assert estimate.net_flux(1) == pytest.approx(80 * (np.e - 1) * np.sin(1) ** (dim - 2), rel=2e-3)
    for size, indicators in (
        (bounds.upper, bounds.indicators),
        (estimate.eta, estimate.indicators),
    ):
        assert indicators.function_space.mesh is mesh
        assert COMM.allreduce(np.sum(owned(indicators) ** 2)) == pytest.approx(size**2)


@pytest.fixture(scope="module")
def waves():
    return Waves(meshes.grid(2, 6, 0.25), 1)


@pytest.mark.parallel
def test_indicators_are_the_errors_of_the_users_cells(waves):
    indicators = deq.estimate(waves.problem, waves.uh).indicators
    each = ufl.TestFunction(indicators.function_space)
    squares = fem.assemble_vector(
        fem.form(40 * grad(waves.u - waves.uh) ** 2 * each * dx(degree=8))
    )
    mine = owned(indicators)
    np.testing.assert_allclose(mine, np.sqrt(squares.array[: len(mine)]), rtol=0.1)

    marked = deq.mark_doerfler(indicators, 0.1)
    finer = deq.refine(waves.problem, marked)
    assert 2 * COMM.allreduce(len(marked)) <= num_cells(finer.mesh) - 72 < 72


@pytest.mark.parallel
def test_quantities(waves):
    x = ufl.SpatialCoordinate(waves.problem.mesh)
    mean = (1 - np.cos(2)) / 2 * (np.e - 1)
    for quantity, exact in [
        (Flow(1), 80 * (np.e - 1)),
        (Mean(facets=2), np.sin(2) * (np.e - 1)),
        (Integral(ufl.exp(-x[1])), mean / (np.e - 1)),
    ]:
        interval = deq.quantity_bounds(waves.problem, waves.uh, quantity)
        assert interval.guaranteed
        assert 0.97 * exact < interval.lower <= exact <= interval.upper < 1.03 * exact
        assert interval.indicators.function_space.mesh is waves.problem.mesh
        squares = COMM.allreduce(np.sum(owned(interval.indicators) ** 2))
        assert squares == pytest.approx((interval.upper - interval.lower) / 2, abs=1e-10)


def test_a_function_that_solves_nothing_gets_its_error(waves):
    wrong = fem.Function(waves.uh.function_space)
    wrong.x.array[:] = 1.1 * waves.uh.x.array
    error, bounds = energy_error(waves.a, waves.u, wrong), deq.error_bounds(waves.problem, wrong)
    assert 0.9 * error < bounds.lower <= error <= bounds.upper < 1.1 * error
    assert deq.estimate(waves.problem, wrong).eta == pytest.approx(error, rel=0.02)


@pytest.mark.parallel
def test_adapt_goes_on_from_the_split_mesh(waves):
    steps = list(deq.adapt(waves.problem, deq.Lagrange(2), rtol=2e-3))
    assert num_cells(steps[0].problem.mesh) == 72
    last = steps[-1]
    x = ufl.SpatialCoordinate(last.problem.mesh)
    e = ufl.sin(2 * x[0]) * ufl.exp(x[1]) - last.solution
    assert last.converged
    assert (
        last.bounds.lower
        <= integrate(40 * grad(e) ** 2 * dx(degree=10)) ** 0.5
        <= last.bounds.upper
    )
    uh = deq.solve(waves.problem, deq.Lagrange(2))
    assert deq.estimate(waves.problem, uh).eta == pytest.approx(steps[0].estimate.eta)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_materials_and_functions_are_carried_exactly(dim):
    """u is linear on each of two layers, and so lies in Q1 on cells of any shape."""

    def keep_the_interface(points):
        middle = np.abs(points[:, :1] - 0.5) < 0.2
        return np.where(middle & (np.arange(dim) == 0), 0.5, points)

    mesh = meshes.grid(dim, 2, 0.2, keep_the_interface)
    uh = interpolated(arguments(mesh)[0], lambda x: np.maximum(x[0], 50 * x[0] - 24.5) + x[1])
    cells = tag(mesh, dim, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    problem = deq.Problem(mesh, A={1: 50, 2: 1}, c=3.0, f=3 * uh, dirichlet=uh, cell_tags=cells)
    # The energy norm of u is 36. What is left allows for the quadrature on bent cells.
    assert deq.error_bounds(problem, uh).upper < (1e-3 if dim == 2 else 0.15)


def test_curved_quadrilaterals_keep_their_domain():
    """The flow through a quarter of a ring is (π/2) / ln 2, which its polygon misses by 5%."""
    mesh = meshes.ring(2)
    radius = lambda x: np.hypot(x[0], x[1])  # noqa: E731
    facets = tag(mesh, 1, {1: lambda x: radius(x) < 1.01, 2: lambda x: radius(x) > 1.8})
    rim = dolfinx.mesh.meshtags(mesh, 1, facets.indices, facets.values)
    uh = interpolated(arguments(mesh, 2)[0], lambda x: np.log2(radius(x)))
    problem = deq.Problem(mesh, dirichlet={1: 0, 2: 1}, facet_tags=rim)
    flow = deq.quantity_bounds(problem, uh, Flow(1))
    assert (flow.lower, flow.upper) == pytest.approx([np.pi / 2 / np.log(2)] * 2, rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("method", [deq.Lagrange(2), deq.Nonconforming(1)], ids=str)
def test_a_tilted_plane_gives_what_the_square_gives(method):
    square, plane = box_mesh(2, 4), meshes.triangles(4, meshes.tilted)
    A, normal = np.array([[3.0, 1.0], [1.0, 2.0]]), np.cross(*meshes.TILT)
    in_space = meshes.TILT.T @ A @ meshes.TILT + 7 * np.outer(normal, normal)

    def problem(mesh, A, axes):
        u_D = interpolated(arguments(mesh, 2)[0], lambda x: (axes @ x[: axes.shape[1]])[0] ** 2)
        slope = dot(grad(u_D), ufl.as_vector(axes[0])) * dot(
            ufl.SpatialCoordinate(mesh), ufl.as_vector(axes[1])
        )
        c = lambda x: 1 + (axes @ x[: axes.shape[1]])[1]  # noqa: E731
        return deq.Problem(mesh, A=A, f=slope, c=c, dirichlet=u_D)

    results = []
    for stated, point in (
        (problem(square, A, np.eye(2)), (0.3, 0.6)),
        (problem(plane, in_space, meshes.TILT), (0.3, 0.6) @ meshes.TILT),
    ):
        uh = deq.solve(stated, method)
        estimate = deq.estimate(stated, uh)
        assert uh.function_space.mesh is estimate.indicators.function_space.mesh is stated.mesh
        value = deq.quantity_bounds(stated, uh, Value(point)).value
        results.append([estimate.eta, estimate.energy_norm, value])
    assert results[1] == pytest.approx(results[0], rel=1e-4)


@pytest.mark.parallel
def test_refusals():
    with pytest.raises(ValueError, match="curved surface"):
        deq.Problem(meshes.triangles(2, lambda x: np.column_stack([x, x[:, 0] ** 2])))
    with pytest.raises(ValueError, match=r"tangled|inside out"):
        deq.Problem(
            meshes.grid(2, 2, 0.0, lambda x: np.where((x == 0.5).all(axis=1)[:, None], 0.1, x))
        )
    mesh, other = meshes.grid(2, 2), meshes.grid(2, 2)
    with pytest.raises(ValueError, match="CellDiameter"):
        deq.Problem(mesh, f=ufl.CellDiameter(mesh))
    with pytest.raises(ValueError, match="another mesh"):
        deq.Problem(mesh, f=ufl.SpatialCoordinate(other)[0])
    problem, uh = deq.Problem(mesh), fem.Function(arguments(mesh)[0])
    with pytest.raises(ValueError, match="another mesh"):
        deq.error_bounds(problem, fem.Function(arguments(other)[0]))
    with pytest.raises(ValueError, match="error_bounds takes"):
        deq.estimate(problem, fem.Function(fem.functionspace(mesh, ("DG", 1))))
    mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="has moved"):
        deq.error_bounds(problem, uh)


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1)])
def test_the_bounds_allow_for_an_interpolant_that_is_far_off(dim, degree, monkeypatch):
    monkeypatch.setattr(stand_in, "_CLOSE_ENOUGH", np.inf)
    case = Waves(meshes.grid(dim, 6 if dim == 2 else 2, 0.2), degree)
    bounds = deq.error_bounds(case.problem, case.uh)
    assert bounds.parts["splitting"] > 0.1 * case.error
    assert bounds.lower <= case.error <= bounds.upper
    assert COMM.allreduce(np.sum(owned(bounds.indicators) ** 2)) == pytest.approx(bounds.upper**2)


def test_triangles_are_straight_unless_that_changes_the_data(waves):
    mesh = waves.problem.mesh
    for data, order in (({"dirichlet": waves.uh}, 1), ({"f": waves.uh}, 2)):
        finer = deq.refine(deq.Problem(mesh, **data))
        assert compat.coordinate_element(finer.mesh).degree == order


def test_a_gap_is_closed():
    case = Waves(meshes.grid(2, 3, 0.25), 2)
    bounds = deq.error_bounds(case.problem, case.uh, gap=0.005)
    assert bounds.lower <= case.error <= bounds.upper <= 1.005 * bounds.lower
    assert bounds.indicators.function_space.mesh is case.problem.mesh


def test_adapt_takes_quantities_on_the_users_mesh(waves):
    weight = ufl.exp(-ufl.SpatialCoordinate(waves.problem.mesh)[1])
    wanted = {"sum": Integral(weight, rtol=1e-6)}
    *_, last = deq.adapt(waves.problem, deq.Lagrange(2), quantities=wanted)
    assert last.certified
    assert last.intervals["sum"].lower <= (1 - np.cos(2)) / 2 <= last.intervals["sum"].upper


def test_the_solution_is_written_on_the_split_mesh(waves, tmp_path):
    pyvista = pytest.importorskip("pyvista")
    estimate = deq.estimate(waves.problem, waves.uh)
    deq.io.write_solution(tmp_path / "u.vtu", waves.problem, waves.uh, estimate)
    grid = pyvista.read(tmp_path / "u.vtu")
    x, y, _ = grid.points.T
    np.testing.assert_allclose(grid["solution"], np.sin(2 * x) * np.exp(y), atol=0.1)
    np.testing.assert_allclose(
        np.sort(grid["indicators"])[::2], np.sort(owned(estimate.indicators))
    )
