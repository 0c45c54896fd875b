"""The checker's bounds hold for data that are enclosed, whatever the other layers hand it."""

from dataclasses import replace
from decimal import Decimal, getcontext

import numpy as np
import pytest
import ufl
from formula_cases import FormulaCase
from support import box_mesh, name, side_tags, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.estimation import equilibrated, lower, sharpening
from dolfinx_equilibrated.estimation.space import Space
from dolfinx_equilibrated.estimation.spaces import Potentials
from dolfinx_equilibrated.problem.forest import SpanningForest
from dolfinx_equilibrated.quantities import Flow, Integral, Mean, Value
from dolfinx_equilibrated.solvers.discrete import DiscreteProblem

pytestmark = pytest.mark.parallel


def check(case):
    """Hold a case's bounds and one interval against the truth. Returns them."""
    error = case.true_error()
    bounds = deq.error_bounds(case.problem, case.uh, case.method)
    assert bounds.lower <= error * (1 + 1e-9) and error <= bounds.upper, case
    quantity, exact, size = case.quantity()
    interval = deq.quantity_bounds(case.problem, case.uh, quantity, case.method)
    if interval.guaranteed:
        assert interval.lower - 1e-14 * size <= exact <= interval.upper + 1e-14 * size, case
    return bounds, interval


def test_bounds_and_intervals_are_proved_for_formulas(plain_seed):
    bounds, interval = check(FormulaCase(plain_seed))
    assert bounds.basis == "proved"
    assert interval.basis == "proved" or "point" in interval.reason


def spoil(array, size):
    rng = np.random.default_rng(0)
    return array + size * np.abs(array).max(initial=0.0) * rng.normal(size=array.shape)


def wrapped(owner, attribute, change):
    original = getattr(owner, attribute)
    return owner, attribute, lambda *args, **options: change(original(*args, **options))


def spoiled_field(misfit, size):
    return replace(misfit, field=spoil(misfit.field, size))


FAULTS = {
    "solver": lambda size: wrapped(DiscreteProblem, "solve_shifted", lambda w: spoil(w, size)),
    "patches": lambda size: wrapped(
        equilibrated, "_raised_flux", lambda found: (spoil(found[0], size), 0 * found[1])
    ),
    "flux that is too good": lambda size: wrapped(
        equilibrated, "_raised_flux", lambda found: (found[0] * size, 0 * found[1])
    ),
    "smoother": lambda size: wrapped(Space, "descend", lambda x: spoil(x, size)),
    "curls": lambda size: wrapped(sharpening, "changed", lambda misfit: misfit.scaled(1 - size)),
    "test fluxes": lambda size: wrapped(lower, "changed", lambda z: spoiled_field(z, size)),
    "continuity": lambda size: wrapped(Potentials, "polynomial", lambda s: spoil(s, size)),
    "paths": lambda size: wrapped(SpanningForest, "route", lambda flows: flows * (1 - size)),
}


@pytest.mark.parametrize("size", [1e-4, 0.5])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_outside_the_checker_never_makes_a_bound_wrong(fault, size, monkeypatch):
    cases = [FormulaCase(seed) for seed in (1, 2, 3)]
    monkeypatch.setattr(*FAULTS[fault](size))
    for case in cases:
        if fault == "paths":
            assert deq.error_bounds(case.problem, case.uh).basis == "estimated" or check(case)
        else:
            assert check(case)[0].basis == "proved"


def test_a_fault_in_the_flux_widens_the_interval(monkeypatch):
    mesh = box_mesh(2, 6)
    problem = deq.Problem(mesh, f=1.0, dirichlet={1: 0.0}, facet_tags=side_tags(mesh))
    uh = deq.solve(problem, deq.Nonconforming(1))
    sound = deq.quantity_bounds(problem, uh, Mean())
    monkeypatch.setattr(*FAULTS["flux that is too good"](0.0))
    faulty = deq.quantity_bounds(problem, uh, Mean())
    assert faulty.lower < sound.lower <= 1 / 3 <= sound.upper < faulty.upper


def root_law(r, d):
    """A = 1 + r √(x + d), and the flow that it lets through, to 40 digits."""
    getcontext().prec = 40
    ends = [(Decimal(d) + x).sqrt() for x in (0, 1)]
    first, last = (
        2 * s / Decimal(r) - 2 * (1 + Decimal(r) * s).ln() / Decimal(r) ** 2 for s in ends
    )
    return lambda x: 1 + r * np.sqrt(x[0] + d), float(1 / (last - first))


@pytest.mark.parametrize(("n", "degree", "r", "d"), [(5, 2, 0.02, 0.02), (10, 2, 0.002, 0.01)])
@pytest.mark.parametrize("is_opaque", [False, True])
def test_a_mild_smooth_conductivity_gets_no_false_certificate(n, degree, r, d, is_opaque):
    mesh = box_mesh(2, n, distortion=0.0)
    law, exact = root_law(r, d)
    A = (lambda x: law(np.asarray(x, dtype=float))) if is_opaque else law
    problem = deq.Problem(mesh, A=A, dirichlet={1: 0.0, 2: 1.0}, facet_tags=side_tags(mesh))
    flow = deq.quantity_bounds(problem, deq.solve(problem, deq.Lagrange(degree)), Flow(1))
    assert flow.lower <= exact <= flow.upper < flow.lower + 2e-6
    assert flow.basis == ("sampled" if is_opaque else "proved")
    assert "For a proof" in flow.caveat if is_opaque else flow.caveat is None


def disc(x):
    return np.hypot(x[0] - 0.113, x[1] - 0.527) < 5e-4


@pytest.mark.parametrize("datum", ["f", "weight"])
def test_a_heater_that_no_sample_sees_is_found(datum):
    mesh = box_mesh(2, 6)

    def heater(x):
        return disc(x) / (np.pi * 5e-4**2)

    data = {"f": heater, "dirichlet": {1: 0.0}} if datum == "f" else {"dirichlet": {1: 1.0}}
    problem = deq.Problem(mesh, facet_tags=side_tags(mesh), **data)
    quantity = Flow(1) if datum == "f" else Integral(heater)
    for step in deq.adapt(problem, deq.Lagrange(2), quantities={"": quantity}, rtol=0.01):
        assert step.intervals[""].lower <= 1 <= step.intervals[""].upper
    assert step.certified and step.intervals[""].basis == "proved"


@pytest.mark.parametrize(("datum", "height", "least"), [("c", 1e8, 0.8), ("A", 1e3, 2e-4)])
def test_a_spot_in_a_coefficient_is_within_the_bound(datum, height, least):
    given = {datum: lambda x: (datum == "A") + height * disc(x)}
    problem = deq.Problem(box_mesh(2, 30), dirichlet=lambda x: 1 + x[0], **given)
    # Without the spot the error is zero. A sink of this strength has an energy norm above 0.8, and
    # an inclusion that of a dipole.
    assert deq.error_bounds(problem, deq.solve(problem, deq.Lagrange(1))).upper > least


def test_data_with_no_enclosure_give_no_guarantee_and_name_the_place():
    mesh = box_mesh(2, 4)
    x = ufl.SpatialCoordinate(mesh)
    problem = deq.Problem(mesh, f=1 / ufl.sqrt((x[0] - 1) ** 2 + x[1] ** 2) ** 0.5)
    *_, step = deq.adapt(problem, deq.Lagrange(2), quantities={"mean": Mean()}, rtol=0.01)
    assert step.converged and not step.certified
    assert step.intervals["mean"].reason == "f has no finite bound near (1, 0)"
    *_, step = deq.adapt(problem, deq.Lagrange(2), rtol=0.1)
    assert step.converged and not step.certified and step.bounds.basis == "estimated"


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("point", [(1, 0.3, 0.6), (0.5, 0.4, 0.3), (0.5, 1, 1), (1, 1, 0)])
def test_values_on_surfaces_interfaces_and_corners_are_proved(dim, point):
    """Two layers, with a source and a cooled face."""
    mesh = box_mesh(dim, 4 if dim == 2 else 2, distortion=0.0)
    layers = tag(mesh, dim, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    problem = deq.Problem(
        mesh,
        A={1: 20.0, 2: 0.5},
        f={2: 4.0},
        dirichlet={1: 3.0},
        robin={2: (2.0, -1.0)},
        cell_tags=layers,
        facet_tags=side_tags(mesh),
    )
    # With the flux j in the first layer, 2 (u(1) + 1) = j + 2 and u(1) = 2 - 1.025 j.
    j = 4 / 3.05
    exact = 2 - 1.025 * j if point[0] == 1 else 3 - 0.025 * j
    uh = deq.solve(problem, deq.Lagrange(1))
    value = deq.quantity_bounds(problem, uh, Value(point[:dim]))
    assert value.basis == "proved"
    assert value.lower <= exact <= value.upper < value.lower + (1e-3 if dim == 2 else 0.05)


@pytest.mark.parametrize("method", [deq.Nonconforming(1), deq.Lagrange(2)], ids=name)
def test_a_mean_and_a_flow_on_inner_facets_are_proved(method):
    mesh = box_mesh(2, 8, distortion=0.0)
    tags = tag(mesh, 1, {7: lambda x: np.abs(x[0] - 0.5) < 1e-9})
    problem = deq.Problem(mesh, dirichlet=lambda x: np.exp(x[0]) * np.cos(x[1]), facet_tags=tags)
    mean = deq.quantity_bounds(problem, deq.solve(problem, method), Mean(facets=7))
    assert mean.basis == "proved"
    assert mean.lower <= np.exp(0.5) * np.sin(1.0) <= mean.upper < mean.lower + 0.01

    sides = {1: lambda x: x[0] < 1e-9, 2: lambda x: x[0] > 1 - 1e-9}
    sides |= {7: lambda x: np.abs(x[0] - 0.5) < 1e-9}
    sides |= {8: lambda x: (np.abs(x[0] - 0.25) < 1e-9) & (x[1] < 0.6)}
    for right in (
        {"dirichlet": {1: 301.0, 2: 300 + np.e**2}},
        {"dirichlet": {1: 301.0}, "robin": {2: (3.0, 300 + 101 / 3 * np.e**2)}},
    ):
        # u = 300 + exp(2 x)
        leaky = deq.Problem(
            mesh,
            A=49.0,
            c=7.0,
            f=lambda x: 2100 - 189 * np.exp(2 * x[0]),
            facet_tags=tag(mesh, 1, sides),
            **right,
        )
        uh = deq.solve(leaky, method)
        flow, around = (deq.quantity_bounds(leaky, uh, Flow(tag)) for tag in (7, 8))
        assert flow.basis == "proved" and flow.lower <= -98 * np.e <= flow.upper < flow.lower + 0.1
        assert "do not split" in around.reason


@pytest.mark.parametrize("method", [deq.Lagrange(2), deq.Nonconforming(1), deq.SIPG(1)], ids=name)
@pytest.mark.parametrize("biot", [2e11, 1e14, 1e30])
def test_a_robin_coefficient_may_be_a_penalty(biot, method):
    mesh = box_mesh(2, 5)
    A = 1e-3
    robin = {2: (biot * A, 3.0)}
    wall = deq.Problem(mesh, A=A, dirichlet={1: 20.0}, robin=robin, facet_tags=side_tags(mesh))
    flow = 17 / (1 + 1 / biot)
    exact = {Flow(2): A * flow, Flow(1): -A * flow, Mean(): 20 - flow / 2}
    *_, step = deq.adapt(wall, method, quantities={str(q): q for q in exact}, rtol=1e-8)
    assert step.certified and step.index == 0
    for quantity, value in exact.items():
        assert step.intervals[str(quantity)].lower <= value <= step.intervals[str(quantity)].upper
    assert "so large" in deq.quantity_bounds(wall, step.solution, Mean(facets=2)).reason

    heated = deq.Problem(mesh, f=1.0, robin=(biot, 2.0), neumann=2 * biot)
    *_, step = deq.adapt(heated, method, rtol=0.1)
    assert step.certified
    assert step.estimate.energy_norm == pytest.approx(0.035144253738788**0.5, rel=0.1)
