"""Floating conductors, against conductances in series and in parallel."""

import numpy as np
import pytest
from cli_cases import write_case
from cli_support import RUN, read
from dolfinx import fem
from support import box_mesh, name, side_tags, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.quantities import Flow, Mean, Value

pytestmark = pytest.mark.parallel

METHODS = [deq.Lagrange(1), deq.Lagrange(2), deq.Nonconforming(1), deq.SIPG(1)]


def holds(interval, exact):
    return interval.basis == "proved" and interval.lower <= exact <= interval.upper


@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("dim", [2, 3])
def test_two_conductors_with_net_flows(dim, method):
    """The solution is constant on both ends."""
    mesh = box_mesh(dim, 5 - dim + (dim == 2) * 3)
    A = 1e-9

    def u(x):
        return 7 + np.cosh(2 * x[0]) + x[0] * (1 - x[0]) * np.cos(np.pi * x[1]) ** 2

    def f(x):
        bump = 2 * np.cos(np.pi * x[1]) ** 2 + 2 * np.pi**2 * x[0] * (1 - x[0]) * np.cos(
            2 * np.pi * x[1]
        )
        return A * (bump - 4 * np.cosh(2 * x[0]) + 3 * u(x))

    flow = fem.Constant(mesh, 0.0)
    flows = {1: flow, 2: A * (0.5 - 2 * np.sinh(2))}
    problem = deq.Problem(
        mesh, A=A, c=3 * A, f=f, dirichlet=None, floating=flows, facet_tags=side_tags(mesh)
    )
    deq.solve(problem, method)
    flow.value = A / 2
    uh = deq.solve(problem, method)
    point = [0.4, 0.3, 0.5][:dim]
    for quantity, exact in (
        (Mean(facets=1), 8.0),
        (Mean(facets=2), 7 + np.cosh(2)),
        (Flow(1), A / 2),
        (Value(point), u(point)),
    ):
        found = deq.quantity_bounds(problem, uh, quantity)
        assert holds(found, exact)
        assert dim == 3 or found.upper - found.lower < 0.1 * exact
    bounds = deq.error_bounds(problem, uh)
    assert bounds.basis == "proved" and deq.estimate(problem, uh).eta < 3 * bounds.upper
    assert dim == 3 or bounds.upper < 1.5 * bounds.lower


def test_a_conductor_of_two_pieces_bypasses_the_middle():
    mesh = box_mesh(2, 8, distortion=0.0)
    lines = {
        n: lambda x, at=at: np.abs(x[0] - at) < 1e-9 for n, at in enumerate([0, 0.25, 0.5, 1], 1)
    }
    cut = deq.cut_mesh(mesh, [2, 3], facet_tags=tag(mesh, 1, lines))
    arguments = {"dirichlet": {1: 0.0, 4: 3.0}, "facet_tags": cut.facet_tags}
    for floating, flow in (({(2, 3): 0.0}, 4.0), ({2: 0.0, 3: 0.0}, 3.0)):
        problem = deq.Problem(cut.mesh, floating=floating, **arguments)
        *_, step = deq.adapt(problem, deq.Lagrange(1), quantities={"q": Flow(1)}, rtol=1e-8)
        assert step.certified and holds(step.intervals["q"], flow)
    nothing = fem.Function(step.solution.function_space)
    bounds = deq.error_bounds(step.problem, nothing)
    assert 2.9 < bounds.lower <= 3 <= bounds.upper < 3.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"floating": {1: 0.0}, "dirichlet": {3: 0.0}}, "touches another one, or a fixed value"),
        ({"floating": {1: 1.0, 2: -1.0}, "dirichlet": None}, "Nothing fixes the level"),
        ({"floating": {1: 0.0}, "dirichlet": {1: 0.0}}, "both floating and Dirichlet"),
        ({"floating": {1: 0.0, (1, 2): 0.0}}, "twice"),
        ({"floating": {1: np.nan}}, "finite"),
        ({"floating": {1: 0.0}, "velocity": [1, 0]}, "cannot have"),
    ],
)
def test_what_cannot_float_is_refused(arguments, message):
    mesh = box_mesh(2, 3)
    with pytest.raises(ValueError, match=message):
        deq.solve(deq.Problem(mesh, facet_tags=side_tags(mesh), **arguments), deq.Lagrange(1))


def test_a_shield_in_a_file_floats_in_couplings_too(folder, command):
    text = """version = 1
mesh = "square.msh"
A = 2
[parameters]
Q = -4
[dirichlet]
left = 0
right = 1
[floating]
interface = "Q"
[quantities]
shield = {mean = "interface"}
C = {coupling = ["left", "right"]}
"""
    write_case(folder, text)
    assert "one unknown value" in command(RUN)
    found = read("summary.json")["quantities"]
    for key, exact in {"shield": 1.0, "C[left,right]": 2.0}.items():
        assert (
            found[key]["basis"] == "proved" and found[key]["lower"] <= exact <= found[key]["upper"]
        )
    assert found["shield"]["sensitivity"]["Q"] == pytest.approx(-1 / 8)
    assert "differs in" in command(RUN + "--resume --set Q=1", 2)
