"""Print the tables of docs/adaptivity.md that are about accuracy.

Run: python perf/adaptive_accuracy.py [SECTION ...]. The section `spe10` needs the permeabilities of
SPE10's model 1, as an Eclipse include file that SPE10_PERM names.
"""

import os
import re
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from timing import name, run, table

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import SIPG, Lagrange, Nonconforming, benchmarks
from dolfinx_equilibrated.quantities import Flow

RTOLS = {"iso_roof": 1e-5, "iso_balcony": 1e-3, "iso_iron_bar": 1e-3, "drain": 1e-4}
REFERENCE_COLUMNS = ["problem", "unknowns", "quantity", "computed", "half-width", "known"]


def half_width(interval):
    return (interval.upper - interval.lower) / 2


def cells_of(interval):
    """The value to the first digit of the half-width, and that."""
    width = half_width(interval)
    digits = int(np.floor(np.log10(abs(interval.value))) - np.floor(np.log10(width))) + 1
    return f"{interval.value:#.{digits}g}", f"{width:.1e}" + "*" * (not interval.guaranteed)


def references():
    def rows():
        for case in benchmarks.REFERENCES:
            known = benchmarks.reference(case)
            options = {"quantities": known.quantities, "rtol": RTOLS.get(case, 1e-7)}
            *_, last = deq.adapt(known.problem, Lagrange(2), **options)
            assert last.converged
            head = f"`{case}`", f"{last.num_dofs:,}"
            for key, interval in last.intervals.items():
                value = known.values[key]
                assert abs(interval.value - value) <= half_width(interval) + known.tolerances[key]
                yield [*head, key.replace("_", " "), *cells_of(interval), f"{value:.14g}"]
                head = "", ""

    table("Reference values with Lagrange(2)", REFERENCE_COLUMNS, rows())


def two_ends(msh, length):
    """The facet tags 1 at x = 0 and 2 at the other end."""
    ends = mesh.locate_entities_boundary(
        msh, 1, lambda x: np.isclose(abs(2 * x[0] / length - 1), 1)
    )
    ends = np.sort(ends)
    is_far = mesh.compute_midpoints(msh, 1, ends)[:, 0] > length / 2
    return mesh.meshtags(msh, 1, ends, (1 + is_far).astype(np.int32))


def spe10():
    if "SPE10_PERM" not in os.environ:
        return
    text = re.sub(r"--.*", "", Path(os.environ["SPE10_PERM"]).read_text())
    blocks = np.array(text.partition("PERMX")[2].partition("/")[0].split(), float).reshape(20, 100)
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2500, 50]], [100, 20])
    A = fem.Function(fem.functionspace(msh, ("DG", 0)))
    A.interpolate(lambda x: blocks[(x[1] // 2.5).astype(int), (x[0] // 25).astype(int)])
    problem = deq.Problem(msh, A=A, dirichlet={1: 1.0, 2: 0.0}, facet_tags=two_ends(msh, 2500))
    *_, last = deq.adapt(problem, Lagrange(2), quantities={"flow": Flow(2)}, rtol=1e-3)
    row = ["SPE10, model 1", f"{last.num_dofs:,}", "flow", *cells_of(last.intervals["flow"])]
    table("SPE10 with Lagrange(2)", REFERENCE_COLUMNS, [[*row, "2.5852 to 2.5917"]])


def goals():
    def row(case, label, quantity, rtol):
        problem, sizes = benchmarks.reference(case).problem, []
        for quantities in ({label: quantity}, None):
            # Short steps, so that neither run overshoots by much.
            for step in deq.adapt(
                problem, Lagrange(1), quantities=quantities, theta=0.4, max_dofs=200_000
            ):
                found = step.intervals or {
                    label: deq.quantity_bounds(step.problem, step.solution, quantity)
                }
                if half_width(found[label]) <= rtol * abs(found[label].value):
                    break
            sizes.append(("over " if step.reason else "") + f"{step.num_dofs:,}")
        return [f"`{case}`", label, f"{rtol:.0e}", *sizes]

    cases = [
        ("iso_roof", "flow", Flow(1), 1e-5),
        ("drain", "flow", Flow(3), 1e-3),
        ("sheet_pile", "u at (3.1, 0.4)", deq.quantities.Value((3.1, 0.4)), 1e-3),
    ]
    columns = ["problem", "quantity", "relative half-width", "for the quantity", "for the energy"]
    table("The unknowns needed with Lagrange(1)", columns, (row(*case) for case in cases))


def rates():
    def row(method):
        square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        x = ufl.SpatialCoordinate(square)
        problem = deq.Problem(square, f=ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]))
        found = []
        for _ in range(2):
            problem = deq.refine(problem)
            uh = deq.solve(problem, method)
            interval = deq.quantity_bounds(
                problem,
                uh,
                deq.quantities.Integral(lambda x: np.prod(np.sin(np.pi * x[:2]), axis=0)),
            )
            found.append([deq.error_bounds(problem, uh).upper, half_width(interval)])
        return [name(method), *np.log2(np.divide(*found))]

    methods = [Lagrange(1), Nonconforming(1), SIPG(1), Lagrange(2), SIPG(2)]
    table("Orders in h", ["method", "energy error", "half-width"], map(row, methods))


def gaps():
    def row(method, rtol):
        kellogg = benchmarks.kellogg()
        *_, step = deq.adapt(kellogg.problem, method, rtol=rtol, max_steps=None if rtol else 1)
        error, cells, times = kellogg.error(step.solution), [], []
        for gap in (None, 0.1):
            start = time.process_time()
            bounds = deq.error_bounds(step.problem, step.solution, gap=gap)
            times.append(time.process_time() - start)
            cells.append(f"{bounds.lower / error:.2f} to {bounds.upper / error:.2f}")
        return [name(method), f"{step.num_dofs:,}", *cells, times[1], f"{times[1] / times[0]:.0f}"]

    row(Lagrange(1), None)  # This fills the caches.
    methods = [Nonconforming(1), SIPG(1), Lagrange(1), Lagrange(2)]
    columns = ["method", "unknowns", "plain", "`gap=0.1`", "seconds", "times the plain bounds"]
    rows = (row(method, rtol) for method in methods for rtol in (None, 0.2))
    table("The bounds over the error, on Kellogg's problem", columns, rows, ".1f")


def layers():
    def row(method, width):
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        problem = deq.Problem(
            square, c=width**-2, dirichlet={1: 1.0}, facet_tags=two_ends(square, 1)
        )
        *_, last = deq.adapt(problem, method, rtol=0.05)
        decay = fem.Constant(last.problem.mesh, 1 / width)
        misfit = ufl.exp(-decay * ufl.SpatialCoordinate(last.problem.mesh)[0]) - last.solution
        energy = (ufl.grad(misfit) ** 2 + (decay * misfit) ** 2) * ufl.dx(degree=20)
        error = np.sqrt(fem.assemble_scalar(fem.form(energy)))
        bounds = f"{last.bounds.lower / error:.2f} to {last.bounds.upper / error:.2f}"
        size = last.index + 1, f"{last.num_dofs:,}"
        return [name(method), f"{width:.0e}", *size, f"{error * width**0.5:.1%}", bounds]

    cases = [(Lagrange(2), 1e-2), (Lagrange(2), 1e-3), (Lagrange(2), 1e-4)]
    cases += [(SIPG(2), 1e-3), (Nonconforming(3), 1e-3)]
    columns = ["method", "width", "solves", "unknowns", "true error", "bounds over the error"]
    table("A reaction layer, to 5%", columns, (row(*case) for case in cases))


if __name__ == "__main__":
    run([references, spe10, goals, rates, gaps, layers], __doc__)
