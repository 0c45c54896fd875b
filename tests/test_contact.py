"""Contact resistance, against resistances in series and a separated solution."""

import numpy as np
import pytest
import ufl
from cli_cases import write_case
from cli_support import RUN, read
from dolfinx import fem
from support import box_mesh, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.quantities import Flow, Mean, Value

pytestmark = pytest.mark.parallel

LEFT, JOINT, RIGHT = 1, 2, 3


def holds(interval, exact):
    return interval.basis == "proved" and interval.lower <= exact <= interval.upper


def halves(dim, n, seed=0, height=1.0):
    mesh = box_mesh(dim, n, seed, distortion=0.0)
    lines = {LEFT: lambda x: x[0] < 1e-9, RIGHT: lambda x: x[0] > 1 - 1e-9}
    lines[JOINT] = lambda x: (np.abs(x[0] - 0.5) < 1e-9) & (x[1] < height + 1e-9)
    cells = tag(mesh, dim, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    return mesh, {"cell_tags": cells, "facet_tags": tag(mesh, dim - 1, lines)}


def check_joint(seed):
    """On each side, u is a line plus a wave cos(π y) that falls away from the joint."""
    rng = np.random.default_rng(seed)
    dim = 3 if seed % 8 == 7 else 2
    mesh, tags = halves(dim, 2 * int(rng.integers(1, 6 if dim == 2 else 2)), seed)
    A = 10 ** rng.uniform(-5, 5) * 10 ** rng.uniform(-2, 2, 2)
    h = A.min() * 10 ** rng.uniform(-6, 8)
    q, p = A.min() * rng.normal(size=2) * min(1.0, h / A.min())
    level = rng.choice([0.0, 300.0])
    c = rng.choice([0.0, 1.0]) * A.min()

    def u(m, x, side):
        """The flux through the joint is q + p cos(π y)."""
        line = level - q * (x[0] - 0.5) / A[side] - side * q / h
        wave = -p * m.sinh(np.pi * (x[0] - 0.5)) / (np.pi * A[side])
        wave -= side * p / h * m.cosh(np.pi * (x[0] - 0.5))
        return line + wave * m.cos(np.pi * x[1])

    x = ufl.SpatialCoordinate(mesh)
    sides = [lambda x, side=side: u(np, x, side) for side in (0, 1)]
    outflow = q + p * np.cosh(np.pi / 2) * ufl.cos(np.pi * x[1])
    outflow += A[1] * p / h * np.pi * np.sinh(np.pi / 2) * ufl.cos(np.pi * x[1])
    problem = deq.Problem(
        mesh,
        A={1: A[0], 2: A[1]},
        c=c,
        f={side + 1: lambda x, u=sides[side]: c * u(x) for side in (0, 1)},
        contact={JOINT: h},
        neumann={LEFT: -q - p * np.cosh(np.pi / 2) * ufl.cos(np.pi * x[1]), RIGHT: outflow},
        robin={LEFT: (3 * A[0], sides[0]), RIGHT: (A[1], sides[1])},
        **tags,
    )
    uh = deq.solve(problem, deq.SIPG(int(rng.integers(1, 4 if dim == 2 else 2))))
    uh.x.array[:] += rng.choice([0.0, 0.0, 1e-3]) * np.sin(np.arange(len(uh.x.array)))
    point = np.array([0.7, 0.2, 0.5][:dim])
    for quantity, exact in (
        (Flow(JOINT), q),
        (Mean(facets=JOINT, side=1), level),
        (Mean(facets=JOINT, side=2), level - q / h),
        (Value(point), u(np, point, 1)),
    )[: 4 if dim == 2 else 3]:
        assert holds(deq.quantity_bounds(problem, uh, quantity), exact), (seed, quantity)


@pytest.mark.parametrize("seed", range(10))
def test_intervals_hold_from_nearly_open_to_nearly_perfect(seed):
    check_joint(seed)


@pytest.mark.parametrize("h", [1e-4, 3.0, 1e6])
def test_both_energy_bounds_are_sharp(h):
    mesh, tags = halves(2, 12)
    x, y = ufl.SpatialCoordinate(mesh)
    size = min(h, 1.0)
    u = ufl.sinh(np.pi * (x - 0.5)) + ufl.conditional(x > 0.5, np.pi / h, 0) * ufl.cosh(
        np.pi * (x - 0.5)
    )
    u *= size * ufl.cos(np.pi * y)
    problem = deq.Problem(mesh, contact={JOINT: h}, dirichlet={(LEFT, RIGHT): u}, **tags)
    uh = deq.solve(problem, deq.SIPG(1))
    joint = ufl.dS(subdomain_data=tags["facet_tags"], subdomain_id=JOINT, degree=8)
    right = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    right.interpolate(lambda x: 1.0 * (x[0] > 0.5))
    jump = ufl.jump(uh) - ufl.jump(right) * size * np.pi / h * ufl.cos(np.pi * y)
    form = ufl.grad(u - uh) ** 2 * ufl.dx(degree=8) + h * jump**2 * joint
    error = mesh.comm.allreduce(fem.assemble_scalar(fem.form(form))) ** 0.5
    bounds = deq.error_bounds(problem, uh)
    assert bounds.basis == "proved"
    assert error / 1.15 < bounds.lower <= error <= bounds.upper < 1.15 * error
    assert error < deq.estimate(problem, uh).eta < 2 * error


def test_a_joint_with_a_tip_is_adapted_for():
    """A resistance on half of the section gives a flow between those for none and for all."""
    mesh, tags = halves(2, 4, height=0.5)
    problem = deq.Problem(mesh, contact={JOINT: 2.0}, dirichlet={LEFT: 1, RIGHT: 0}, **tags)
    *_, step = deq.adapt(problem, deq.SIPG(2), quantities={"q": Flow(RIGHT)}, rtol=1e-5)
    assert step.certified and (1 + 1 / 1.5) / 2 < step.intervals["q"].lower < 0.95
    with pytest.raises(ValueError, match="two values"):
        deq.quantity_bounds(step.problem, step.solution, Value([0.5, 0.25]))
    with pytest.raises(ValueError, match="needs SIPG"):
        deq.solve(problem, deq.Lagrange(1))
    for contact, message in (({LEFT: 1.0}, "on the boundary"), ({JOINT: 0.0}, "positive")):
        with pytest.raises(ValueError, match=message):
            deq.Problem(mesh, contact=contact, **tags)


def test_a_joint_in_a_pipe():
    mesh, tags = halves(2, 4)
    mesh.geometry.x[:, 0] += 1
    held = {LEFT: 1, RIGHT: 0}
    problem = deq.Problem(mesh, contact={JOINT: 4}, dirichlet=held, axisymmetric=True, **tags)
    *_, step = deq.adapt(problem, deq.SIPG(2), quantities={"q": Flow(JOINT)}, rtol=1e-5)
    assert step.certified and holds(step.intervals["q"], 2 * np.pi / (np.log(2) + 1 / 6))


def test_a_joint_in_a_file(folder, command):
    text = """version = 1
mesh = "square.msh"
A = 2
[parameters]
R = 0.5
[dirichlet]
left = 1
right = 0
[contact]
interface = {resistance = "R"}
[quantities]
loss = {flow = "right"}
face = {mean = "interface", side = "steel"}
coldest = {least = "interface"}
"""
    write_case(folder, text)
    assert "contact resistance of 0.5" in command(RUN)
    summary = read("summary.json")
    found = summary["quantities"]
    assert found["loss"]["basis"] == "proved" and summary["warnings"] == []
    assert found["coldest"]["value"] == pytest.approx(0.25) and not found["coldest"]["guaranteed"]
    assert found["loss"]["value"] == pytest.approx(1) and found["face"]["value"] == pytest.approx(
        0.25
    )
    assert found["loss"]["sensitivity"]["R"] == pytest.approx(-1, rel=1e-3)
    assert "differs in" in command(RUN + "--resume --set R=1", 2)
    write_case(folder, text.replace("[contact]", "[robin]"))
    assert "[contact]" in command(RUN + "--overwrite", 2)
    text = text.replace('"R"}', '"R", value = 0}').replace('{flow = "right"}', '{flow = "left"}')
    write_case(folder, text.replace("[contact]", "[robin]"))
    assert "nothing crosses" in command(RUN + "--overwrite --atol 0.01")
