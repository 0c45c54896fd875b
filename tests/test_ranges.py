"""Sensitivities, and intervals that hold for all values of uncertain parameters."""

import numpy as np
import pytest
import ufl
from cli_cases import write_case
from cli_support import RUN, read
from dolfinx import fem
from support import box_mesh, side_tags, tag
from test_parameters import WALL, conductance

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.quantities import Flow, Integral, Mean, Value

pytestmark = pytest.mark.parallel
P2 = deq.Lagrange(2)


def test_a_file_gets_sensitivities_and_ranges(folder, command):
    ranged = WALL.replace("lambda = 1", "lambda = {value = 1, range = [0.9, 1.1]}")
    write_case(folder, ranged.replace("h = 8", "h = {value = 8, range = [6, 12]}"))
    assert "Ranges" in command(RUN)
    found = read("summary.json")["quantities"]
    U = conductance()
    exact = {"lambda": 10 * U**2, "h": 20 * U**2 / 64, "r": -20 * U**2, "T_in": U}
    assert found["loss"]["sensitivity"] == pytest.approx(exact, rel=1e-3)
    assert found["U"]["sensitivity"]["T_in"] == pytest.approx(0, abs=1e-9)
    assert found["L[left,right]"]["sensitivity"]["r"] == pytest.approx(-(U**2), rel=1e-3)
    low, high = conductance(0.9, 6), conductance(1.1, 12)
    for name, factor in {"loss": 20, "U": 1, "L[left,right]": 1}.items():
        lower, upper = (found[name]["range"][end] / factor for end in ("lower", "upper"))
        assert found[name]["range"]["guaranteed"]
        assert lower <= low and high <= upper < lower + 1.01 * (high - low)


def blocks(seed):
    """Seven materials in a square, with a sink and two cooled sides: ten parameters."""
    rng = np.random.default_rng(seed)
    mesh = box_mesh(2, 6, seed, distortion=0.0)
    numbers = rng.permutation(9) % 7
    cells = tag(
        mesh,
        2,
        {n: lambda x, n=n: numbers[(3 * x[:2]).astype(int).T @ [1, 3]] == n for n in range(7)},
    )
    constants = [fem.Constant(mesh, 10 ** rng.uniform(-1, 1)) for _ in range(10)]
    x = ufl.SpatialCoordinate(mesh)
    A = dict(enumerate(constants[:7]))
    A[0] = A[0] * ufl.as_matrix([[2.0, 0.5], [0.5, 1.0]])
    A[1] = A[1] * (1 + x[0] * x[1])
    problem = deq.Problem(
        mesh,
        A=A,
        c={2: constants[7]},
        f={3: rng.choice([0.0, 5.0])},
        dirichlet={3: 300.0} if rng.random() < 0.5 else None,
        robin={1: (1 / constants[8], 320.0), 2: (constants[9], 290 + x[1])},
        cell_tags=cells,
        facet_tags=side_tags(mesh),
    )
    point = rng.random(2) / 4 + 0.04 + rng.integers(3, size=2) / 3
    quantities = [Flow(1), Flow(2), Mean(), Mean(facets=2), Integral(x[0]), Value(point)]
    return rng, problem, constants, quantities[seed % 6]


def check_blocks(seed, samples=6):
    """Hold a range against solves at random corners and inner points, and return it."""
    rng, problem, constants, quantity = blocks(seed)
    middle = [float(constant.value) for constant in constants]
    ranges = {c: (0.9 * value, 1.1 * value) for c, value in zip(constants, middle, strict=True)}
    found = deq.quantity_bounds(problem, deq.solve(problem, P2), quantity, ranges=ranges)
    assert [float(constant.value) for constant in constants] == middle

    def at(factors):
        for constant, value in zip(constants, factors * middle, strict=True):
            constant.value = value
        return deq.quantity_bounds(problem, deq.solve(problem, P2), quantity)

    met = [at(rng.choice([0.9, 1.1, rng.uniform(0.9, 1.1)], 10)) for _ in range(samples)]
    if found.guaranteed:
        assert all(found.lower <= each.value <= found.upper for each in met)
    return found


@pytest.mark.parametrize("seed", range(6))
def test_no_sampled_value_falls_outside_a_range(seed):
    found = check_blocks(seed)
    assert found.basis == "proved" or seed == 5


def test_a_range_holds_where_the_extreme_is_inside_the_box():
    """The flow through layers of conductivity k and 1/k is greatest at k = 1."""
    mesh = box_mesh(2, 4, distortion=0.0)
    k = fem.Constant(mesh, 0.9)
    layers = tag(mesh, 2, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    problem = deq.Problem(
        mesh,
        A={1: k, 2: 1 / k},
        dirichlet={1: 0, 2: 1},
        cell_tags=layers,
        facet_tags=side_tags(mesh),
    )
    found = deq.quantity_bounds(problem, deq.solve(problem, P2), Flow(1), ranges={k: (0.8, 1.3)})
    assert found.guaranteed
    assert 0.9 < found.lower <= 2 / (1.3 + 1 / 1.3) and 1 <= found.upper < 1.05


@pytest.mark.parametrize("where", ["f", "A"])
def test_a_parameter_that_cannot_be_followed_gets_an_estimate(where):
    mesh = box_mesh(2, 4)
    k = fem.Constant(mesh, 2.0)
    data = {"f": k} if where == "f" else {"f": 1.0, "A": lambda x: 1 / k.value + 0 * x[0]}
    problem = deq.Problem(mesh, **data)
    found = deq.quantity_bounds(problem, deq.solve(problem, P2), Mean(), ranges={k: (1, 3)})
    assert not found.guaranteed and found.reason.startswith(where)
    assert (found.lower, found.upper) == pytest.approx((0.035144, 0.105433), rel=1e-2)
    with pytest.raises(ValueError, match="hold 2"):
        deq.quantity_bounds(problem, deq.solve(problem, P2), Mean(), ranges={k: (3, 4)})
