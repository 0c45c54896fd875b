"""Adapting for quantities, and the reference problems whose values are known."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from random_cases import WideCase
from support import COMM, box_mesh, name, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import SIPG, Lagrange, Nonconforming, benchmarks
from dolfinx_equilibrated.quantities import Flow, Integral, Mean, Value

P2 = Lagrange(2)


def half_width(interval):
    return (interval.upper - interval.lower) / 2


def adapted(case, method, rtol):
    reference = benchmarks.reference(case, COMM)
    *_, last = deq.adapt(reference.problem, method, quantities=reference.quantities, rtol=rtol)
    assert last.converged and last.excess <= 1
    for key, interval in last.intervals.items():
        allowed = half_width(interval) + reference.tolerances[key]
        assert interval.value == pytest.approx(reference.values[key], abs=allowed), key
    return last


@pytest.mark.parametrize(
    ("case", "rtol"),
    [
        ("motz", 1e-7),
        ("square_coax", 1e-5),
        ("square_inclusion", 1e-7),
        ("round_inclusion", 1e-6),
        ("sheet_pile", 1e-5),
        ("torsion", 1e-8),
        ("drain", 1e-4),
        ("iso_balcony", 1e-2),
    ],
)
def test_reference_values_are_certified(case, rtol):
    last = adapted(case, P2, rtol)
    assert last.certified
    assert all(half_width(each) <= rtol * abs(each.value) for each in last.intervals.values())
    assert last.index < 8 and last.num_dofs < 12_000


def test_the_iron_bar_meets_the_standard():
    bar = benchmarks.reference("iso_iron_bar", COMM)
    *_, last = deq.adapt(bar.problem, P2, quantities={"flow": bar.quantities["flow"]}, rtol=1e-2)
    assert last.certified
    assert last.intervals["flow"].value == pytest.approx(0.540, rel=0.01)
    warmest = deq.quantity_bounds(last.problem, last.solution, bar.quantities["warmest_outside"])
    assert warmest.value == pytest.approx(0.805, abs=0.005)


@pytest.mark.parametrize(("case", "rtol"), [("iso_roof", 1e-5), ("nafems_t4", 1e-6)])
def test_standards_are_met_and_their_surface_temperatures_are_proved(case, rtol):
    last = adapted(case, P2, rtol)
    assert last.certified
    assert {each.basis for each in last.intervals.values()} == {"proved"}
    assert half_width(flow := last.intervals["flow"]) <= rtol * flow.value
    assert last.num_dofs < 15_000
    if case == "iso_roof":  # As separate Lagrange and mixed solutions bound it.
        assert flow.lower < 9.491452 and flow.upper > 9.491444


@pytest.mark.parallel
@pytest.mark.parametrize("method", [Nonconforming(1), SIPG(2), Lagrange(1)], ids=name)
def test_every_method_gets_there(method):
    assert adapted("sheet_pile", method, 1e-3).certified


@pytest.mark.parametrize("case_seed", [2, 5, 7])
def test_the_intervals_hold_on_every_mesh_in_random_cases(case_seed):
    case = WideCase(case_seed)
    quantity, exact, size = case.quantity()
    options = {"quantities": {"q": quantity}, "rtol": 1e-5, "max_dofs": 2_000}
    for step in deq.adapt(case.problem, case.method, **options):
        interval = step.intervals["q"]
        if interval.guaranteed:
            assert abs(interval.value - exact) <= half_width(interval) + 1e-9 * size, case


def test_an_unknown_reference_is_refused():
    with pytest.raises(ValueError, match="iso_roof"):
        benchmarks.reference("roof")


@pytest.mark.parallel
@pytest.mark.parametrize("theta", [None, 0.5])
def test_a_weight_follows_the_mesh_and_each_quantity_has_its_own_tolerance(theta):
    mesh = box_mesh(2, 3)
    weight = fem.Function(fem.functionspace(mesh, ("P", 1)))
    weight.interpolate(lambda x: x[0])
    x = ufl.SpatialCoordinate(mesh)
    problem = deq.Problem(
        mesh, A=50.0, f=100 * np.pi**2 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    )
    wanted = {"moment": Integral(weight, atol=1e-5), "mean": Mean(), "centre": Value((0.5, 0.5))}
    steps = list(deq.adapt(problem, P2, quantities=wanted, rtol=1e-2, theta=theta))
    exact = {"moment": 2 / np.pi**2, "mean": 4 / np.pi**2, "centre": 1.0}
    for step in steps:
        assert step.bounds is None
        assert all(each.lower <= exact[key] <= each.upper for key, each in step.intervals.items())
    assert steps[-1].certified
    assert (
        half_width(steps[-1].intervals["moment"]) <= 1e-5 < half_width(steps[0].intervals["moment"])
    )


def test_the_mesh_is_refined_for_the_quantity_and_not_for_the_energy():
    # Most of the energy error is at the wall's tip, far from the point.
    problem, wanted = benchmarks.reference("sheet_pile", COMM).problem, Value((-6.1, 0.4))
    *_, for_value = deq.adapt(problem, Lagrange(1), quantities={"u": wanted}, atol=1e-6)
    *_, for_energy = deq.adapt(problem, Lagrange(1), rtol=1e-6, max_dofs=2 * for_value.num_dofs)
    assert for_value.certified
    assert half_width(deq.quantity_bounds(for_energy.problem, for_energy.solution, wanted)) > 3e-6


def test_quantities_without_a_tolerance_lead_only_if_none_has_one():
    problem, flow = benchmarks.reference("motz", COMM).problem, Flow(1)
    first, *_, last = deq.adapt(problem, P2, quantities={"flow": flow}, max_steps=8)
    assert (last.reason, last.excess, last.certified) == ("max_steps", None, False)
    assert half_width(last.intervals["flow"]) < half_width(first.intervals["flow"]) / 2
    (only,) = deq.adapt(problem, P2, quantities={"flow": flow, "mean": Mean(rtol=0.5)})
    assert only.certified and set(only.intervals) == {"flow", "mean"}


@pytest.mark.parallel
def test_a_quantity_that_is_zero_ends_the_run_unless_it_has_an_atol():
    problem = deq.Problem(box_mesh(2, 4), f=lambda x: x[0] - 0.5)
    wanted = {"zero": Mean(), "other": Value((0.25, 0.5))}
    *_, last = deq.adapt(problem, P2, quantities=wanted, rtol=1e-3)
    assert (last.reason, last.converged) == ("zero", False)
    assert last.intervals["zero"].lower <= 0 <= last.intervals["zero"].upper
    assert half_width(other := last.intervals["other"]) < 1e-3 * abs(other.value)
    assert last.num_dofs < 40_000
    *_, last = deq.adapt(problem, P2, quantities=wanted, rtol=1e-3, atol=1e-6)
    assert last.certified


def test_a_tolerance_below_round_off_ends_the_run():
    mesh = box_mesh(2, 3)
    problem = deq.Problem(mesh, dirichlet={1: 0.0, 2: 1.0}, facet_tags=side_tags(mesh))
    (step,) = deq.adapt(problem, P2, quantities={"flow": Flow(1)}, rtol=1e-18)
    assert step.reason == "resolution"
    assert step.intervals["flow"].value == pytest.approx(1, abs=1e-12)


def test_jumping_values_give_a_converged_estimate_but_no_certificate():
    mesh = box_mesh(2, 4)
    heads = {1: 0.0, 2: 0.0, 3: 0.0, 4: 1.0}
    problem = deq.Problem(mesh, dirichlet=heads, facet_tags=side_tags(mesh))
    *_, last = deq.adapt(problem, P2, quantities={"bottom": Flow(3)}, rtol=1e-3, max_dofs=20_000)
    assert last.converged and not last.certified
    odd = np.arange(1, 30, 2) * np.pi
    assert last.intervals["bottom"].value == pytest.approx(
        np.sum(8 / (odd * np.sinh(odd))), rel=1e-3
    )


@pytest.mark.parallel
def test_an_infinite_flow_meets_no_tolerance():
    mesh = box_mesh(2, 4)
    problem = deq.Problem(mesh, dirichlet={1: 0.0, 4: 1.0}, facet_tags=side_tags(mesh))
    wanted = {"lid": Flow(4), "both": Flow((1, 4), atol=1e-3), "mean": Mean()}
    *_, last = deq.adapt(problem, P2, quantities=wanted, rtol=0.5)
    assert (last.reason, last.excess) == ("infinite", np.inf)
    assert [key for key, each in last.intervals.items() if "infinite" in each.reason] == ["lid"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("quantities", "message"),
    [(Flow(1), "must be a dict"), ({}, "empty"), ({"a": 1}, "'a' must be"), ({"a": Flow(7)}, "7")],
)
def test_bad_quantities_are_refused(quantities, message):
    problem = benchmarks.reference("motz", COMM).problem
    with pytest.raises((TypeError, ValueError), match=message):
        next(deq.adapt(problem, P2, quantities=quantities, rtol=0.1))
