"""What time, parameters, radiation and convection cost."""

import resource
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags
from scipy.sparse.linalg import splu
from timing import COMM, box, seconds, table

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.quantities import Flow, Mean
from dolfinx_equilibrated.quantities.compound import Coupling

P2 = deq.Lagrange(2)
HOUR = 3600.0
CAPACITIES = {1: 2.3e6, 2: 8e5, 3: 2.4e6, 4: 4.5e4}


def last(*arguments, **options):
    *_, step = deq.adapt(*arguments, **options)
    return step


def roof():
    """The problem, and the tags of its outside and inside."""
    problem = deq.benchmarks.reference("iso_roof", COMM).problem
    return problem, *sorted(problem.robin, key=lambda tag: problem.robin[tag][1])


def air(hours):
    """Seasons, days, and fronts that pass in a few days."""
    t = np.arange(hours + 1)
    kicks = np.random.default_rng(0).normal(size=len(t))
    fronts = np.convolve(kicks, np.exp(-np.arange(300) / 50))[: len(t)]
    return HOUR * t, 8 - 9 * np.cos(2 * np.pi * t / 8760) - 4 * np.cos(np.pi * t / 12) + fronts / 2


def evolved(hours):
    problem, outside, inside = roof()
    time = fem.Constant(problem.mesh, 0.0)
    times, values = air(hours)
    robin = {**problem.robin, outside: (problem.robin[outside][0], deq.Table(times, values)(time))}
    problem = replace(problem, robin=robin, capacity=CAPACITIES)
    options = {"time": time, "initial": "steady", "quantities": {"q": Flow(inside)}, "rtol": 1e-3}
    instants = list(deq.evolve(problem, P2, times[1:], **options))
    assert instants[-1].certified
    return np.array([now.intervals["q"].value for now in instants])


def stepped(hours, substeps):
    """Implicit Euler on the first mesh, with matrices that are assembled and factorised once."""
    problem, outside, inside = roof()
    V = fem.functionspace(problem.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(subdomain_data=problem.cell_tags)
    ds = ufl.ds(subdomain_data=problem.facet_tags)
    a = sum(A * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx(tag) for tag, A in problem.A.items())
    a += sum(α * u * v * ds(tag) for tag, (α, _) in problem.robin.items())
    mass = sum(m * u * v * dx(tag) for tag, m in CAPACITIES.items())
    K, M = (fem.assemble_matrix(fem.form(form)).to_scipy() for form in (a, mass))
    cold, warm = (
        fem.assemble_vector(fem.form(problem.robin[tag][0] * v * ds(tag))).array
        for tag in (outside, inside)
    )
    times, values = air(hours)
    M = M * (substeps / HOUR)
    factors = splu((K + M).tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    x = splu(K.tocsc()).solve(values[0] * cold + 20 * warm)
    flows = []
    for value in np.interp(np.linspace(0, times[-1], hours * substeps + 1)[1:], times, values):
        x = factors.solve(M @ x + value * cold + 20 * warm)
        flows.append(warm @ (x - 20))
    return np.array(flows)[substeps - 1 :: substeps]


def weather():
    def rows():
        evolved(24)
        stepped(24, 1)
        for hours in (876, 8760):
            spent, flows = seconds(lambda hours=hours: evolved(hours))
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
            yield "`evolve`", hours, spent, "certified to 0.1%", memory
        for substeps in (1, 8):
            spent, found = seconds(lambda substeps=substeps: stepped(8760, substeps))
            error = np.abs(found - flows).max() / np.abs(flows).max()
            yield f"Euler, {substeps} steps an hour", 8760, spent, f"{error:.2%}", ""

    table("Weather on the roof", ["method", "readings", "seconds", "error", "peak MB"], rows())


def studies():
    def ratio(first, second):
        first()
        second()
        return seconds(first)[0] / seconds(second)[0]

    def balcony(is_matrix):
        problem = deq.benchmarks.reference("iso_balcony", COMM).problem
        tags = list(problem.robin)
        matrix = {f"{a},{b}": Coupling((a,), (b,)) for a in tags for b in tags}
        flows = {str(tag): Flow(tag) for tag in tags}
        return lambda: last(problem, P2, quantities=matrix if is_matrix else flows, rtol=5e-3)

    def varied(k):
        problem, outside, _ = roof()
        k = k(problem.mesh)
        return replace(problem, A={**problem.A, 4: k}), k, {"q": Flow(outside)}

    def swept():
        problem, k, wanted = varied(lambda mesh: fem.Constant(mesh, 0.029))
        return list(deq.sweep(problem, P2, {k: values}, quantities=wanted, rtol=1e-5))

    def separate():
        for value in values:
            problem, _, wanted = varied(lambda _, value=value: value)
            last(problem, P2, quantities=wanted, rtol=1e-5)

    def radiating(is_radiating):
        def run():
            problem, outside, inside = roof()
            if is_radiating:
                problem = replace(problem, radiation={outside: (0.9, -10.0)}, absolute_zero=-273.15)
            assert last(problem, P2, quantities={"q": Flow(inside)}, rtol=1e-5).certified

        return run

    values = np.linspace(0.02, 0.05, 50).tolist()
    rows = {
        "The balcony's couplings, over its three flows": (balcony(True), balcony(False)),
        "A sweep of 50 values on the roof, over 50 calls of `adapt`": (swept, separate),
        "The roof with radiation, over the plain one": (radiating(True), radiating(False)),
    }
    table("Studies", ["work", "ratio"], ((name, ratio(*runs)) for name, runs in rows.items()))


def convection():
    def rows():
        for peclet in (1, 10, 100, 1000, 10_000):
            mesh = box(2, 32)
            walls = locate_entities_boundary(mesh, 1, lambda x: (x[0] == 0) | (x[1] == 0))
            held = {"dirichlet": {1: 0.0}, "facet_tags": meshtags(mesh, 1, walls, 1)}
            problem = deq.Problem(mesh, velocity=[peclet, 0], f=1.0, **held)
            options = {"quantities": {"u": Mean()}, "rtol": 1e-3, "max_dofs": 60_000}
            spent, step = seconds(lambda p=problem, o=options: last(p, P2, **o))
            mean = step.intervals["u"]
            yield peclet, step.num_dofs, (mean.upper - mean.value) / mean.value, mean.basis, spent

    table("Convection", ["Péclet number", "unknowns", "half-width", "basis", "seconds"], rows())
