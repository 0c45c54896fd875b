"""Measure the estimator and the bounds against true errors, and print docs/accuracy.md's tables.

Run in serial: python perf/accuracy.py [SECTION ...]
"""

import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (DOLFINx's wheel needs it first.)

import accuracy_runs as runs
import numpy as np
import timing
from dolfinx.mesh import DiagonalType
from timing import name

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import SIPG, Lagrange, Nonconforming, benchmarks
from dolfinx_equilibrated.estimation.approximation import approximation_in
from dolfinx_equilibrated.estimation.estimate import appraise
from dolfinx_equilibrated.methods.polynomials import owned_values

CONTRASTS = {"1": 1.0, "1e2": 1e2, "1e4": 1e4, "1e6": 1e6, "1e8": 1e8}
FIRST_ORDER = [Nonconforming(1), SIPG(1), Lagrange(1)]
METHODS = {
    2: [*FIRST_ORDER, Nonconforming(3), SIPG(2), Lagrange(2)],
    3: [*FIRST_ORDER, SIPG(2), Lagrange(2)],
}
RUN_COLUMNS = ["unknowns", "error", "slope", "η first", "η last", "lower", "upper", "cheap upper"]


table = partial(timing.table, digits=".2f")


def run_cells(benchmark, method, run):
    ratios = runs.bound_ratios(benchmark, method, run.last.problem)
    error = f"{run.error[-1] / benchmark.energy_norm:.3g}"
    return [f"{run.dofs[-1]:,}", error, run.slope, *run.effectivity[[0, -1]], *ratios]


def run_row(benchmark, method, **stop):
    run = runs.adaptive_run(benchmark, method, **stop)
    return [name(method), *run_cells(benchmark, method, run)]


def kellogg():
    benchmark = benchmarks.kellogg()

    def row(method):
        run = runs.adaptive_run(benchmark, method, true_rtol=0.1)
        size = runs.interface_cell_size(run.last.problem.mesh)
        return [name(method), *run_cells(benchmark, method, run), size]

    columns = ["method", *RUN_COLUMNS, "interface cells"]
    table("Kellogg, adapted to an error of 10%", columns, map(row, METHODS[2]))


def lshape():
    benchmark, columns = benchmarks.lshape(), ["method", *RUN_COLUMNS]
    rows = (run_row(benchmark, method, true_rtol=0.0075) for method in FIRST_ORDER)
    table("L-shape, adapted to an error of 0.75%", columns, rows)
    higher = [Nonconforming(3), Nonconforming(5), SIPG(2), SIPG(3), Lagrange(2), Lagrange(3)]
    rows = (run_row(benchmark, method, dofs=30_000) for method in higher)
    table("L-shape at higher degrees, adapted to 30,000 unknowns", columns, rows)


def fichera():
    benchmark = benchmarks.fichera()
    dofs = [100_000, 100_000, 20_000, 100_000, 50_000]
    rows = (run_row(benchmark, m, dofs=n) for m, n in zip(METHODS[3], dofs, strict=True))
    table("Fichera corner, adapted", ["method", *RUN_COLUMNS], rows)


def nist():
    cases = {
        "corner 7π/4": benchmarks.reentrant_corner(angle=1.75 * np.pi),
        "slit": benchmarks.slit(),
        "peak": benchmarks.peak(),
        "wave front": benchmarks.wave_front(),
    }
    rows = (
        [label, *run_row(benchmark, method, dofs=20_000)]
        for label, benchmark in cases.items()
        for method in (Nonconforming(1), SIPG(2), Lagrange(2))
    )
    table("NIST problems, adapted to 20,000 unknowns", ["problem", "method", *RUN_COLUMNS], rows)


def contrast():
    for dim, size in [(2, 32), (3, 12)]:
        rows = []
        for layout in ("checkerboard", "random"):
            cases = [runs.blocks(runs.layout(layout, dim, c), size) for c in CONTRASTS.values()]
            rows += [
                [layout, name(method), *(runs.effectivity(case, method) for case in cases)]
                for method in METHODS[dim]
            ]
        table(f"η by contrast in {dim}D", ["layout", "method", *CONTRASTS], rows)


def singular_contrast():
    cases = [runs.kellogg_of_contrast(contrast) for contrast in list(CONTRASTS.values())[1:]]
    problems = [deq.refine(deq.refine(case.problem)) for case in cases]

    def cell(case, method, problem):
        lower, upper, _ = runs.bound_ratios(case, method, problem)
        return f"{runs.effectivity(case, method, problem):.2g} ({lower:.2g}, {upper:.3g})"

    rows = ([name(m), *map(cell, cases, [m] * len(cases), problems)] for m in FIRST_ORDER)
    columns = ["method", *list(CONTRASTS)[1:]]
    table("Kellogg by contrast on 16 x 16 squares: η (lower, upper)", columns, rows)

    def enclosure(layout, dim, contrast, method):
        problem = runs.driven_blocks(runs.layout(layout, dim, contrast), 16 if dim == 2 else 8)
        uh = deq.solve(problem, method)
        eta, bounds = deq.estimate(problem, uh).eta, deq.error_bounds(problem, uh)
        return f"{eta / bounds.upper:.2g} to {eta / bounds.lower:.2g}"

    rows = (
        [f"{dim}D {layout}", name(method)]
        + [enclosure(layout, dim, contrast, method) for contrast in list(CONTRASTS.values())[1:]]
        for dim in (2, 3)
        for layout in ("checkerboard", "random")
        for method in FIRST_ORDER
    )
    table("Flow through blocks: the range that the bounds leave for η", ["layout", *columns], rows)


def smooth():
    def cell(dim, size, method):
        case = runs.smooth(dim, size)
        ratios = [runs.effectivity(case, method), *runs.bound_ratios(case, method)]
        return "{:.2f} ({:.2f}, {:.2f}, {:.2f})".format(*ratios)

    in_2d = [*METHODS[2], Nonconforming(5), SIPG(3), Lagrange(3)]
    for dim, sizes, methods in [(2, (8, 16, 64), in_2d), (3, (4, 8, 16), METHODS[3])]:
        rows = ([name(m), *(cell(dim, size, m) for size in sizes)] for m in methods)
        columns = ["method", *(" x ".join([str(size)] * dim) for size in sizes)]
        table(f"Smooth solution in {dim}D: η (lower, upper, cheap upper)", columns, rows)


def lagrange():
    def row(dim, size, degree):
        case = runs.smooth(dim, size, **{"diagonal": DiagonalType.crossed} if dim == 2 else {})
        uh = deq.solve(case.problem, Lagrange(degree))
        error, ratios = case.error(uh), []
        for flux_degree in (degree + 1, degree):
            method = Lagrange(degree, flux_degree=flux_degree)
            appraisal = appraise(approximation_in(case.problem, uh, method))
            result = appraisal.estimate
            # As in the Prager-Synge bound, the oscillation is added cell by cell.
            per_cell = (
                owned_values(result.indicators) + np.sqrt(appraisal.oscillation_squares) / np.pi
            )
            ratios.append(f"{result.eta / error:.3f} ({np.linalg.norm(per_cell) / error:.3f})")
        return [" x ".join([str(size)] * dim), f"{degree}", *ratios]

    cases = [(2, 384, 1), (2, 256, 2), (2, 256, 3), (3, 24, 1), (3, 16, 2)]
    columns = ["mesh", "k", "flux of degree k + 1", "flux of degree k"]
    table("Lagrange: η (and with the oscillation)", columns, (row(*case) for case in cases))


def tolerance():
    benchmark = benchmarks.kellogg()

    def row(method, certify):
        num_bounds = 0
        for step in deq.adapt(benchmark.problem, method, rtol=0.1, certify=certify):
            num_bounds += step.bounds is not None
        error = f"{benchmark.error(step.solution) / benchmark.energy_norm:.1%}"
        counts = (f"{count:,}" for count in (step.index + 1, num_bounds, step.num_dofs))
        return [name(method), str(certify), step.reason, *counts, error]

    columns = ["method", "certify", "reason", "steps", "with bounds", "unknowns", "true error"]
    rows = (row(method, certify) for certify in (True, False) for method in FIRST_ORDER)
    table("`adapt(rtol=0.1)` on Kellogg", columns, rows)


def terms():
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from test_terms import EveryTerm

    def entry(dim, size, method, strength):
        case = EveryTerm(dim, size, strength, strength)
        uh = deq.solve(case.problem, method)
        result, bounds = deq.estimate(case.problem, uh), deq.error_bounds(case.problem, uh)
        ratios = np.array([result.eta, bounds.lower, bounds.upper]) / case.error(uh)
        return "{:.2f} ({:.2f}, {:.2f})".format(*ratios)

    strengths = {name: CONTRASTS[name] for name in ("1", "1e2", "1e4", "1e8")}
    rows = (
        [f"{dim}D {name(method)}", *(entry(dim, size, method, s) for s in strengths.values())]
        for dim, size in {2: 16, 3: 6}.items()
        for method in METHODS[3]
    )
    table("Every term, by the strength of c and α: η (lower, upper)", ["method", *strengths], rows)


SECTIONS = [
    kellogg,
    lshape,
    fichera,
    nist,
    smooth,
    lagrange,
    terms,
    tolerance,
    contrast,
    singular_contrast,
]

if __name__ == "__main__":
    timing.run(SECTIONS, __doc__)
