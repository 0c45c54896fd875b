"""Intervals in time hold the values of modal sums, of exact solutions and of published tests."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import tensor_meshes
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy import integrate as quadrature
from slab_cases import Slab
from support import COMM, box_mesh, integrate, side_tags, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.benchmarks.boxes import mesh_of_boxes
from dolfinx_equilibrated.data.expression import apply
from dolfinx_equilibrated.quantities import Flow, Integral, Mean, Value
from dolfinx_equilibrated.transient import fitting
from dolfinx_equilibrated.transient.band import Signal, Transfer, bands
from dolfinx_equilibrated.transient.contour import Contour
from dolfinx_equilibrated.transient.steady import Body

P1, P2 = deq.Lagrange(1), deq.Lagrange(2)
T = fitting.TIME


def check(run, exact, share):
    """Each interval holds its value, and is within a share of the quantity's largest."""
    instants = list(run)
    for name, formula in exact.items():
        values = [formula(instant.t) for instant in instants]
        for instant, value in zip(instants, values, strict=True):
            interval = instant.intervals[name]
            assert interval.guaranteed and interval.lower <= value <= interval.upper, name
            assert interval.upper - interval.lower <= 2 * share * np.abs(values).max(), name
    return instants


def cooling_box(dim, n=3):
    """At 1 at first, and held at 0 on the side x = 0. Its diffusivity is 1/4."""
    mesh = box_mesh(dim, n)
    problem = deq.Problem(
        mesh, A=50.0, capacity=200.0, dirichlet={1: 0.0}, facet_tags=side_tags(mesh)
    )
    k = (np.arange(2000) + 0.5) * np.pi

    def modal(weights):
        return lambda t: np.sum(weights * np.exp(-(k**2) * t / 4))

    quantities = {
        "flow": Flow(1),
        "total": Flow(1, total=True),
        "mean": Mean(),
        "far": Mean(facets=2),
        "point": Value([0.4, 0.5, 0.5][:dim]),
    }
    exact = {
        "flow": modal(100.0),
        "total": lambda t: 200 * (1 - modal(2 / k**2)(t)),
        "mean": modal(2 / k**2),
        "far": modal(2 * np.sin(k) / k),
        "point": modal(2 * np.sin(0.4 * k) / k),
    }
    return problem, quantities, exact


@pytest.mark.parallel
@pytest.mark.parametrize("dim, method, rtol", [(2, P2, 1e-3), (2, deq.SIPG(1), 2e-2), (3, P2, 0.1)])
def test_a_cooling_box_has_its_modal_sums(dim, method, rtol):
    problem, quantities, exact = cooling_box(dim, 5 - dim)
    run = deq.evolve(problem, method, [0.2, 1, 5], initial=1.0, quantities=quantities, rtol=rtol)
    instants = check(run, exact, rtol)
    assert all(instant.certified for instant in instants)
    u = instants[1].solution
    assert integrate(u * ufl.dx) == pytest.approx(exact["mean"](1), rel=rtol)


@pytest.mark.parallel
def test_any_fields_give_true_intervals(monkeypatch):
    """The guarantee must not trust the solves, nor their fields' continuity."""
    solver, rng = Body.solver, np.random.default_rng(COMM.rank)

    def spoiling_solver(body, shift):
        def solve(*arguments, exact=solver(body, shift)):  # noqa: B008
            found = exact(*arguments)
            potential, flux = (a * rng.normal(1, 0.02, a.shape) for a in found[:2])
            return found._replace(potential=potential, flux=flux)

        return solve

    monkeypatch.setattr(Body, "solver", spoiling_solver)
    problem, quantities, exact = cooling_box(2)
    monkeypatch.setattr("dolfinx_equilibrated.transient.series._MOST_SHIFTS", 4)
    check(deq.evolve(problem, P2, [0.5, 2], initial=1.0, quantities=quantities), exact, 1e3)


def test_nafems_t3():
    faces = [(1, [(0, 0), (0, 0.04)]), (2, [(0.1, 0.1), (0, 0.04)])]
    mesh, tags = mesh_of_boxes(COMM, [(1, [(0, 0.1), (0, 0.04)])], faces, longest=0.02)
    t = fem.Constant(mesh, 0.0)
    ends = {1: 0.0, 2: 100 * ufl.sin(np.pi * t / 40)}
    bar = deq.Problem(mesh, A=35.0, capacity=7200 * 440.5, dirichlet=ends, **tags)
    point = {"u": Value([0.08, 0.02])}
    run = deq.evolve(bar, deq.Lagrange(3), [32], time=t, quantities=point, rtol=1e-4)
    check(run, {"u": lambda t: 36.60311596}, 1e-4)


def test_the_roof_after_a_step():
    roof = replace(
        deq.benchmarks.standards.iso_roof(COMM).problem,
        capacity={1: 2.3e6, 2: 8e5, 3: 2.4e6, 4: 4.5e4},
        robin={1: (1 / 0.06, 1.0), 2: (1 / 0.11, 0.0)},
    )
    known = {60: 7.609e-5, 600: 0.065816, 3600: 0.453638, 86400: 0.474573}
    for instant in deq.evolve(roof, P2, list(known), quantities={"flow": Flow(2)}, atol=1e-4):
        flow = instant.intervals["flow"]
        assert instant.certified and flow.lower - 1e-6 <= known[instant.t] <= flow.upper + 1e-6
        assert flow.value == pytest.approx(known[instant.t], abs=1e-5)


def curved_square():
    """The unit square, in triangles whose inner edges are bent."""
    space = fem.functionspace(dmesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("Lagrange", 2))
    points = space.tabulate_dof_coordinates()[:, :2]
    points += 0.1 * np.prod(np.sin(np.pi * points), axis=1, keepdims=True)
    return tensor_meshes.build("triangle", points, space.dofmap.list, order=2)


def manufactured(mesh, facet_tags):
    """Every coefficient varies in space, and u = p + q exp(-t) is no polynomial."""
    x, n, t = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), fem.Constant(mesh, 0.0)
    A = 30 * ufl.as_matrix([[2 + x[0], 0.5], [0.5, 1 + x[1] ** 2]])
    m, c, α = 40 * ufl.exp(x[0] / 2), 20 * x[1] ** 2, 50 * (2 + x[1])
    p, q = ufl.sin(x[0] + x[1]), ufl.cos(x[0]) * ufl.exp(x[1] / 2)
    u = p + q * ufl.exp(-t)
    problem = deq.Problem(
        mesh,
        A=A,
        c=c,
        capacity=m,
        f=-m * q * ufl.exp(-t) - ufl.div(A * ufl.grad(u)) + c * u,
        dirichlet={1: u},
        robin={2: (α, u + ufl.dot(A * ufl.grad(u), n) / α)},
        neumann={(3, 4): -ufl.dot(A * ufl.grad(u), n)},
        facet_tags=facet_tags,
    )
    dx = ufl.dx(mesh, degree=10)
    ds = ufl.ds(mesh, subdomain_data=facet_tags, degree=10)
    forms = {
        "fixed": lambda v: -ufl.dot(A * ufl.grad(v), n) * ds(1),
        "weighted": lambda v: x[0] * v * dx,
    }
    parts = {name: (integrate(form(p)), integrate(form(q))) for name, form in forms.items()}
    exact = {name: lambda t, a=a, b=b: a + b * np.exp(-t) for name, (a, b) in parts.items()}
    quantities = {"fixed": Flow(1), "weighted": Integral(x[0])}
    return problem, {"time": t, "initial": u, "quantities": quantities}, exact


@pytest.mark.parallel
@pytest.mark.parametrize("cells", ["triangles", "curved", "quadrilaterals"])
def test_data_that_vary_in_space_and_time(cells):
    mesh = {
        "triangles": lambda: box_mesh(2, 4),
        "curved": curved_square,
        "quadrilaterals": lambda: tensor_meshes.grid(2, 3, 0.2),
    }[cells]()
    problem, arguments, exact = manufactured(mesh, side_tags(mesh))
    check(
        deq.evolve(problem, P2, [0.1, 1, 3], **arguments),
        exact,
        5e-2 if cells == "curved" else 2e-2,
    )


def test_a_steady_start_and_a_step_at_a_report():
    problem, quantities, exact = cooling_box(2)
    t = fem.Constant(problem.mesh, 7.0)
    problem = replace(problem, dirichlet={1: ufl.conditional(ufl.lt(t, 1), 293.0, 292.0)})
    options = {"time": t, "initial": "steady", "quantities": quantities, "rtol": 1e-2}
    levels = {"flow": 0, "total": 0}

    def shifted(name):
        before = levels.get(name, 293)
        return lambda t: exact[name](t - 1) + levels.get(name, 292) if t > 1 else before

    instants = check(
        deq.evolve(problem, P2, [0.5, 1, 1.5, 4], **options), {n: shifted(n) for n in exact}, 1e-2
    )
    assert instants[0].solution.x.array == pytest.approx(293)
    assert t.value == 7.0


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [1, 2, 10, 16, 17])
def test_layered_slabs(seed):
    errors, widths, _ = Slab(seed).check()
    assert np.all(errors <= widths)


HISTORIES = {
    "wave": apply("sin", 7 * T) * apply("exp", -T),
    "pulses": apply("less", apply("mod", T, 0.5), 0.125),
    "square wave": apply("greater", apply("sin", 5 * T), 0.3),
    "root": apply("sqrt", T),
    "narrow": apply("exp", -((T - 0.7) ** 2) * 1e4),
    "table": deq.Table([0, 0.3, 1, 1.01, 2], [5, 1, 2, -1, 0])(T) ** 2,
}


@pytest.mark.parametrize("name", HISTORIES)
@pytest.mark.parametrize("rate", [0.0, 3.0, 300.0])
def test_a_history_drives_one_mode(name, rate):
    """For H = 1/(z + rate) the quantity solves y' + rate y = g - g(0)."""
    times, g = np.array([0.125, 0.5, 0.72, 2.0]), HISTORIES[name]
    history = fitting.history_of(g, times, name)
    contour = Contour(2.0, history.shortest, digits=14, decades=6)
    nothing = np.zeros(len(contour.nodes))
    transfer = Transfer(1 / (contour.nodes + rate), nothing, nothing, 0.5, 2.0, 4.0)
    found = bands(Signal(history, contour), [transfer])
    first = fitting.values_at(g, np.zeros(1), name)[0]
    switches = (np.pi * np.arange(4) + np.arcsin(0.3) * (-1) ** np.arange(4)) / 5
    kinks = [*switches, *np.arange(16) / 8, 0.3, 0.7, 1.01]
    for t, value, width in zip(times, found.values[:, 0], found.widths[:, 0], strict=True):
        exact = quadrature.quad(
            lambda τ, t=t: np.exp(rate * (τ - t)) * (fitting.values_at(g, np.array(τ), "") - first),
            *(0, t),
            points=[kink for kink in kinks if kink < t],
            epsabs=1e-13,
            epsrel=1e-12,
            limit=200,
        )[0]
        assert abs(value - exact) <= width + 1e-12 < 1e-5


@pytest.mark.parametrize("digits, decades", [(1, 4), (3, 4), (12, -3)])
def test_a_coarse_contour_owns_up_to_its_errors(digits, decades):
    times = np.array([0.5, 1.0])
    contour = Contour(1.0, 0.5, digits, decades)
    nothing = np.zeros(len(contour.nodes))
    transfer = Transfer(np.sqrt(contour.nodes), nothing, nothing, 1.0, 1.0, 0.2)
    found = bands(Signal(fitting.history_of(T, times, ""), contour), [transfer])
    errors = np.abs(found.values[:, 0] - 2 * np.sqrt(times / np.pi))
    assert errors.max() > 1e-9 and np.all(errors <= found.widths[:, 0])


@pytest.mark.parallel
def test_what_cannot_be_bounded_is_refused():
    problem, quantities, _ = cooling_box(2)
    t, x = fem.Constant(problem.mesh, 0.0), ufl.SpatialCoordinate(problem.mesh)
    refusals = {
        "A varies in time": {"A": 1 + t},
        "capacity varies in time": {"capacity": 1 + t},
        r"α of robin\[2\] varies in time": {"robin": {2: (1 + t, 0.0)}},
        "capacity must be positive": {"capacity": 0.0, "f": t},
        "reads the time's value": {"f": lambda x: x[0] * t.value},
        "No source or boundary value": {},
        r"run from 0 \(row 1\) to 1.5 \(row 2\)": {"f": deq.Table([0, 1.5], [1, 2])(t)},
        "no finite value at t = 2": {"f": ufl.sqrt(1.5 - t)},
        "not bounded near t = 1.3": {"f": 1 / (t - 1.3)},
        "mixes place and time": {"dirichlet": {1: abs(x[1] - t)}},
    }
    for message, changes in refusals.items():
        with pytest.raises(ValueError, match=message):
            list(deq.evolve(replace(problem, **changes), P1, [1, 2], time=t, quantities=quantities))
    for times in ([], [0, 1], [2, 1], [1, np.nan], [1e-20, 1]):
        with pytest.raises(ValueError, match="times m"):
            deq.evolve(problem, P1, times, quantities=quantities)
    with pytest.raises(ValueError, match="needs a problem in time"):
        deq.quantity_bounds(problem, deq.solve(problem, P1), quantities["total"])


def test_what_is_only_estimated_says_so():
    problem, _, exact = cooling_box(2)
    jumping = replace(problem, dirichlet={1: 0.0, 3: 1.0})
    (instant,) = deq.evolve(jumping, P1, [1], quantities={"mean": Mean()})
    assert instant.intervals["mean"].basis == "estimated" and not instant.certified
    assert "jump" in instant.intervals["mean"].reason
    face = {"far": Value([1, 0.5])}
    (instant,) = deq.evolve(problem, P2, [1], initial=1.0, quantities=face, rtol=1e-3)
    assert instant.converged
    assert instant.intervals["far"].value == pytest.approx(exact["far"](1), rel=1e-3)


@pytest.mark.parallel
def test_the_flow_through_a_section_of_a_cooling_slab():
    mesh = box_mesh(2, 8, distortion=0.0)
    lines = {1: lambda x: np.abs(x[0] - 0.5) > 0.499, 2: lambda x: np.abs(x[0] - 0.25) < 1e-9}
    slab = deq.Problem(mesh, capacity=2.0, dirichlet={1: 0.0}, facet_tags=tag(mesh, 1, lines))
    wanted = {"now": Flow(2), "all": Flow(2, total=True)}
    options = {"initial": lambda x: np.sin(np.pi * x[0]), "quantities": wanted, "rtol": 1e-3}
    for now in deq.evolve(slab, deq.Lagrange(2), [0.1, 0.5], **options):
        first, rate = -np.pi / 2**0.5, np.pi**2 / 2
        exact = first * np.exp(-rate * now.t), -first * np.expm1(-rate * now.t) / rate
        assert now.certified
        for interval, value in zip(now.intervals.values(), exact, strict=True):
            assert interval.lower <= value <= interval.upper
