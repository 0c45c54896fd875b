"""Arithmetic on intervals, and the quantities that are made of others."""

import operator
from fractions import Fraction

import numpy as np
import pytest
import ufl
from support import box_mesh, side_tags, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.data.expression import variable
from dolfinx_equilibrated.quantities import Flow, Mean
from dolfinx_equilibrated.quantities.compound import Coupling, Derived, Extreme


def interval(lower, upper, basis="proved"):
    is_sure = basis != "estimated"
    reason = None if is_sure else "of a guess"
    return deq.Interval((lower + upper) / 2, lower, upper, is_sure, reason, None, basis=basis)


def last_step(problem, quantities, **options):
    *_, step = deq.adapt(problem, deq.Lagrange(2), quantities=quantities, **options)
    return step


def test_arithmetic_holds_the_exact_results_and_little_more():
    rng = np.random.default_rng(0)
    for _ in range(300):
        a, b = (interval(*sorted(rng.normal(size=2) * 10 ** rng.uniform(-9, 9))) for _ in "ab")
        number = rng.normal()
        cases = [(a, b), (a, number), (number, b), (np.float64(number), b), (a, Fraction(1, 3))]
        for first, second in cases:
            ends = [[getattr(x, e, x) for e in ("lower", "upper")] for x in (first, second)]
            operations = [operator.add, operator.sub, operator.mul]
            for operation in operations + [operator.truediv] * bool(ends[1][0] * ends[1][1] > 0):
                exact = [operation(Fraction(x), Fraction(y)) for x in ends[0] for y in ends[1]]
                found = operation(first, second)
                assert found.lower <= min(exact) <= max(exact) <= found.upper
                assert found.upper - found.lower <= np.ptp(exact) + 2e-15 * max(map(abs, exact))
        for exponent in (2, 3):
            for x in (a.lower, a.upper, np.clip(0.0, a.lower, a.upper)):
                assert (a**exponent).lower <= Fraction(x) ** exponent <= (a**exponent).upper


def test_arithmetic_keeps_the_weakest_basis_and_refuses_what_is_undefined():
    proved, sampled, guess = (interval(1, 4, b) for b in ("proved", "sampled", "estimated"))
    assert [(2 * proved).basis, (proved / sampled).basis] == ["proved", "sampled"]
    assert ((sampled - guess).guaranteed, (sampled - guess).reason) == (False, "of a guess")
    assert [(proved**-0.5).lower, (proved**-0.5).upper] == pytest.approx([0.5, 1])
    assert (abs(proved - 2).lower, (-proved).upper, sum([proved, proved]).value) == (0, -1, 5)
    for action, message in [
        (lambda: 1 / (proved - 2), "holds zero"),
        (lambda: (proved - 2) ** 0.5, "negative"),
        (lambda: proved * np.nan, "not finite"),
        (lambda: proved**1000, "not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()
    with pytest.raises(TypeError):
        proved + "1"


@pytest.mark.parallel
def test_couplings_are_the_flows_for_unit_values():
    mesh = box_mesh(2, 4)

    def problem(left, right, top, f):
        robin = {2: (70.0, right), 4: (300.0, top)}
        tags = side_tags(mesh)
        return deq.Problem(mesh, A=40.0, f=f, dirichlet={1: left}, robin=robin, facet_tags=tags)

    sides = (1, 2, 4)
    matrix = {f"{a}{b}": Coupling((a,), (b,)) for a in sides for b in sides}
    step = last_step(problem(1000.0, 1003.0, 990.0, 50.0), matrix | {"1": Flow([1])}, rtol=1e-3)
    assert step.certified
    for b, values in zip(sides, np.eye(3), strict=True):
        flows = last_step(problem(*values, 0.0), {a: Flow(a) for a in sides}, rtol=1e-4).intervals
        for a in sides:
            entry = step.intervals[f"{a}{b}"]
            assert entry.lower <= flows[a].upper and flows[a].lower <= entry.upper


def test_a_coupling_that_is_zero_does_not_stall():
    mesh = box_mesh(2, 4)
    robin = {1: (1e4, 0.0), 2: (1e4, 1.0)}
    problem = deq.Problem(mesh, c=3000.0, robin=robin, facet_tags=side_tags(mesh))
    step = last_step(problem, {"across": Coupling((1,), (2,))}, rtol=1e-2, max_dofs=3000)
    assert step.certified and step.intervals["across"].lower < 0 < step.intervals["across"].upper
    alone = deq.Problem(mesh, dirichlet={1: 3.0}, facet_tags=side_tags(mesh))
    assert last_step(alone, {"own": Coupling((1,), (1,))}, rtol=1e-2).certified


@pytest.mark.parallel
def test_the_run_refines_for_a_formula_whose_terms_cancel():
    mesh = box_mesh(2, 3)
    # u = cosh(2x)
    problem = deq.Problem(
        mesh, A=5.0, c=20.0, dirichlet={2: np.cosh(2)}, facet_tags=side_tags(mesh)
    )
    quantities = {
        "mean": Mean(),
        "rest": Derived(variable("mean") - 1.8134),
        "inverse": Derived(1 / variable("rest")),
    }
    step = last_step(problem, quantities, rtol=1e-5)
    found = step.intervals["inverse"]
    assert step.certified and step.index > 0
    assert found.lower <= 1 / (np.sinh(2) / 2 - 1.8134) <= found.upper <= 1.00003 * found.lower


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_extreme_values_and_their_points(dim):
    mesh = box_mesh(dim, 3)
    x = ufl.SpatialCoordinate(mesh)
    u = (
        100
        + ufl.cos(3 * (x[0] - 0.37)) * (2 - (x[1] - 0.6) ** 2)
        + (dim == 3) * x[dim - 1] * (1 - x[dim - 1])
    )
    problem = deq.Problem(
        mesh,
        A=7.0,
        f=-7 * ufl.div(ufl.grad(u)),
        robin=(20.0, u + 7 / 20 * ufl.dot(ufl.grad(u), ufl.FacetNormal(mesh))),
        cell_tags=tag(mesh, dim, {1: lambda x: x[0] < 2}),
        facet_tags=side_tags(mesh),
    )
    rise = (dim == 3) / 4
    cases = {
        "body": (Extreme(False, cells=1), 102 + rise, [0.37, 0.6]),
        "side": (Extreme(False, facets=3), 101.64 + rise, [0.37, 0]),
        "edge": (Extreme(True, facets=[2, 4]), 100 + 2 * np.cos(1.89), [1, 0.6]),
    }
    atol = {2: 1e-4, 3: 2e-2}[dim]
    step = last_step(problem, {name: case[0] for name, case in cases.items()}, atol=atol)
    assert step.converged and not step.certified
    for name, (_, exact, place) in cases.items():
        found = step.intervals[name]
        assert found.lower <= exact <= found.upper <= found.lower + 2 * atol
        assert found.at[:2] == pytest.approx(place, abs=3 * atol**0.5)
    assert step.intervals["body"].guaranteed_end == "lower"
