"""Radiation, and conductivities that depend on u."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from scipy import optimize
from support import box_mesh, integrate, name, side_tags, tag
from test_revolution import METHODS, P2, certified

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.certify import radiation
from dolfinx_equilibrated.quantities import Flow, Mean, Value

pytestmark = pytest.mark.parallel
SIGMA = 5.670374419e-8


def test_the_two_constants_of_radiation():
    u = np.concatenate([np.linspace(-30, 30, 600_001), [-1e6, 1e6]])
    u = u[np.abs(u - 1) > 1e-3]
    rise = np.abs(u) ** 3 * u - 1
    assert radiation.MONOTONE <= np.min(rise / (u - 1)) < 1.01 * radiation.MONOTONE
    bends = np.abs(rise - 4 * (u - 1)) / (rise * (u - 1))
    assert radiation.BENT / 1.01 < bends.max() <= radiation.BENT


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_nafems_t2(method):
    mesh = box_mesh(2, 3, size=0.1)
    bar = deq.Problem(
        mesh,
        A=55.6,
        dirichlet={1: 1000.0},
        radiation={2: (0.98 * 5.67e-8 / SIGMA, 300.0)},
        absolute_zero=0,
        facet_tags=side_tags(mesh, 0.1),
    )
    end = 927.0076062
    certified(bar, {Mean(facets=2): end, Flow(2): 55.6 * (1000 - end)}, method, 1e-6)


class Glowing:
    """A made-up solution between 3 K and 3,000 K, whose flux makes up for what radiation lacks."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        mesh = box_mesh(2, rng.integers(2, 7), seed)
        T, self.A = 10 ** rng.uniform(0.5, 3.5, 1)[0], 10 ** rng.uniform(-2, 2)
        a, b, depth = rng.uniform(0.5, 3), rng.uniform(0, 6), rng.uniform(0, 0.6)
        zero = rng.choice([0, -273.15])
        ε, T_E = rng.uniform(0.05, 1), rng.choice([0.0, T * rng.uniform(0, 1.5)])

        def u(x):
            return zero + T * (1 + depth * x[0] * np.cos(a * x[1] + b))

        def outflow(x):
            return -self.A * T * depth * np.cos(a * x[1] + b)

        def across(x, sign):
            return sign * self.A * T * depth * a * x[0] * np.sin(a * x[1] + b)

        self.problem = deq.Problem(
            mesh,
            A=self.A,
            f=lambda x: self.A * T * depth * a**2 * x[0] * np.cos(a * x[1] + b),
            dirichlet={1: zero + T},
            neumann={
                2: lambda x: outflow(x) - ε * SIGMA * ((u(x) - zero) ** 4 - T_E**4),
                3: lambda x: across(x, -1),
                4: lambda x: across(x, 1),
            },
            radiation={2: (ε, zero + T_E)},
            absolute_zero=zero,
            facet_tags=side_tags(mesh),
        )
        wave = T * depth * (np.sin(a + b) - np.sin(b)) / a
        point = rng.uniform(0.1, 0.9, 2)
        self.exact = {
            Flow(1): self.A * wave,
            Flow(2): -self.A * wave,
            Mean(facets=2): zero + T + wave,
            Mean(): zero + T + wave / 2,
            Value(point): u(point),
        }
        self.method = [*METHODS, deq.Lagrange(1)][seed % 4]

    def check(self):
        uh = deq.solve(self.problem, self.method)
        found = [deq.quantity_bounds(self.problem, uh, quantity) for quantity in self.exact]
        for interval, value in zip(found, self.exact.values(), strict=True):
            noise = 1e-14 * (abs(value) + 300)
            assert (
                not interval.guaranteed or interval.lower - noise <= value <= interval.upper + noise
            )
        return found


@pytest.mark.parametrize("seed", range(8))
def test_intervals_hold_with_radiation(seed):
    assert {interval.basis for interval in Glowing(seed).check()} == {"proved"}


def test_a_heated_plate_in_space_starts_from_three_kelvin():
    mesh = box_mesh(2, 4)
    plate = deq.Problem(
        mesh, A=200.0, f=1e6, radiation={2: (0.5, 3.0)}, absolute_zero=0, facet_tags=side_tags(mesh)
    )
    surface = (2e6 / SIGMA + 81) ** 0.25
    certified(plate, {Mean(): surface + 1e6 / 600, Flow(2): 1e6}, deq.Lagrange(1), 1e-6)
    uh = deq.solve(plate, deq.Lagrange(1))
    x = ufl.SpatialCoordinate(mesh)
    error = integrate(200 * (ufl.grad(uh) + ufl.as_vector([5e3 * x[0], 0])) ** 2 * ufl.dx) ** 0.5
    assert error <= deq.error_bounds(plate, uh).upper < 1.5 * error


def test_radiation_that_makes_no_sense_is_refused():
    mesh = box_mesh(2, 2)
    for message, data in {
        "needs absolute_zero": {"radiation": (0.5, 20.0)},
        "not between 0 and 1": {"radiation": (90.0, 20.0), "absolute_zero": 0},
        "colder than absolute_zero": {"radiation": (0.5, -10.0), "absolute_zero": 0},
        "falls below absolute zero": {"radiation": (0.5, 300.0), "absolute_zero": 0, "f": -1e6},
    }.items():
        with pytest.raises(ValueError, match=message):
            deq.solve(deq.Problem(mesh, **data), P2)


LAWS = {
    "square": (lambda u: 1 + u**2, lambda u: u + u**3 / 3),
    "twentyfold": (np.exp, np.expm1),
    "table": (deq.Table([0, 1, 3], [4, 2, 2]), lambda u: 4 * u - u**2 if u < 1 else 1 + 2 * u),
}


@pytest.mark.parametrize("law", LAWS)
def test_a_law_has_proved_flows_and_values(law):
    k, K = LAWS[law]
    mesh = box_mesh(2, 6, distortion=0.0)
    halves = tag(mesh, 2, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    A = {1: deq.Law(k), 2: deq.Law(lambda u: 3 * k(u))}
    fixed = {1: 0.0, 2: 3.0}
    wall = deq.Problem(mesh, A=A, dirichlet=fixed, facet_tags=side_tags(mesh), cell_tags=halves)
    middle = optimize.brentq(lambda u: K(u) - 0.75 * K(3.0), 0, 3, xtol=1e-14)
    step = certified(wall, {Flow(1): 1.5 * K(3.0), Value([0.5, 0.5]): middle}, rtol=1e-4)

    mean = deq.quantity_bounds(step.problem, step.solution, Mean(facets=3))
    assert not mean.guaranteed and "depends on u" in mean.reason
    cooled = replace(wall, dirichlet={1: 0.0}, robin={2: (1.0, 3.0)})
    assert not deq.quantity_bounds(cooled, deq.solve(cooled, deq.Lagrange(2)), Flow(1)).guaranteed


def test_the_nonlinear_poisson_problem_of_the_dolfinx_tutorial():
    mesh = box_mesh(2, 6)

    def u(x):
        return 1 + x[0] + 2 * x[1]

    problem = deq.Problem(
        mesh,
        A=deq.Law(lambda u: 1 + u**2),
        f=lambda x: -10 * u(x),
        dirichlet=u,
        facet_tags=side_tags(mesh),
    )
    certified(problem, {Value([0.3, 0.4]): 2.1, Flow([1, 2, 3, 4]): -25.0}, rtol=1e-5)


def test_a_law_that_u_leaves_is_refused_with_the_value():
    mesh = box_mesh(2, 4)
    for law, message in [
        (deq.Table([0, 1], [1, 2]), "outside its table"),
        (lambda u: 1 - u, "no positive"),
    ]:
        with pytest.raises(ValueError, match=f"u = .* {message}"):
            deq.solve(deq.Problem(mesh, A=deq.Law(law), f=100.0), P2)
    with pytest.raises(TypeError, match="Only A"):
        deq.Problem(mesh, f=deq.Law(np.exp))
