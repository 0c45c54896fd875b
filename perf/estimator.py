"""The cost of the estimate beside UFL's residual estimator, and of the bounds beside a solve."""

from functools import partial

import numpy as np
import timing
import ufl
from dolfinx import fem
from timing import best, box, name, num_cells, seconds, solved, table

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import SIPG, Lagrange, Nonconforming

CELLS = 100_000


def residual_indicators(uh, f):
    """The usual residual estimator, as DOLFINx users write it."""
    msh = uh.function_space.mesh
    w = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    jumps = ufl.avg(h) * ufl.jump(ufl.grad(uh), n) ** 2 + ufl.jump(uh) ** 2 / ufl.avg(h)
    form = h**2 * (f + ufl.div(ufl.grad(uh))) ** 2 * w * ufl.dx + jumps * ufl.avg(w) * ufl.dS
    return np.sqrt(fem.assemble_vector(fem.form(form)).array)


def estimator():
    def row(dim, method, cells, source):
        def measure(cells):
            problem, uh = solved(msh := box(dim, cells), method, source)
            ours, result = seconds(lambda: deq.estimate(problem, uh))
            f = problem.f
            baseline, _ = seconds(lambda: residual_indicators(uh, f))
            fields, _ = seconds(lambda: (result.flux, result.gradient))
            problem = result = None
            alone, _ = seconds(lambda: deq.estimate(deq.Problem(msh, f=f), uh))
            return 1e6 * np.array([ours, baseline, alone, fields]) / num_cells(msh)

        ours, baseline, alone, fields = best(measure, cells, repeats=2)
        label = [f"{dim}D {name(method)}", f"{cells:,}", source.__name__]
        return [*label, ours, baseline, ours / baseline, alone, fields]

    in_2d = [Nonconforming(3), SIPG(1), SIPG(2), SIPG(3)]
    cases = [(2, Nonconforming(1), 500_000, f) for f in (timing.quadratic, timing.sines)]
    cases += [(2, method, CELLS, timing.quadratic) for method in in_2d]
    cases += [(3, method, CELLS, timing.quadratic) for method in (Nonconforming(1), SIPG(1))]
    columns = ["method", "cells", "f", "`estimate`", "UFL", "ratio", "with `Problem`", "σ and ρ"]
    table("The estimate, in µs per cell", columns, (row(*case) for case in cases))


def hardware():
    problem, uh = solved(msh := box(2, 500_000), Nonconforming(1))
    elapsed = min(seconds(lambda: deq.estimate(problem, uh))[0] for _ in range(5))
    source, target = np.ones((2, 50_000_000))
    copying = min(seconds(lambda: np.copyto(target, source))[0] for _ in range(3))
    bandwidth = 2 * source.nbytes / copying
    # Read once: 3 dofs and facets, 1.5 values, 4 of the metric, 7 of f, 4 scalars. Written: 3.
    least = (4 * 6 + 8 * (1.5 + 4 + 7 + 4 + 3)) * num_cells(msh) / bandwidth
    columns = ["copying, GB/s", "one pass over the data, ms", "`estimate`, ms", "ratio"]
    rows = [[bandwidth / 1e9, 1e3 * least, 1e3 * elapsed, elapsed / least]]
    table("Crouzeix-Raviart beside the memory bandwidth", columns, rows)


def bounds():
    def row(dim, method, cells):
        def measure(cells):
            msh, times = box(dim, cells), []
            for sharp in (False, True):
                problem = uh = None
                solve, (problem, uh) = seconds(lambda: solved(msh, method))
                times += [
                    solve,
                    seconds(partial(deq.error_bounds, problem, uh, method, sharp=sharp))[0],
                ]
            return 1e6 * np.array([min(times[::2]), *times[1::2]]) / num_cells(msh)

        solve, cheap, full = best(measure, cells, repeats=1)
        return [f"{dim}D {name(method)}", f"{cells:,}", solve, cheap / solve, full / solve]

    in_2d = [Nonconforming(1), Nonconforming(3), SIPG(1), SIPG(3), Lagrange(1), Lagrange(3)]
    cases = [(2, method, CELLS) for method in in_2d]
    cases += [(3, m, CELLS // 2) for m in (Nonconforming(1), SIPG(1), Lagrange(1), Lagrange(2))]
    cases += [(2, Lagrange(1, flux_degree=1), CELLS), (3, Lagrange(1, flux_degree=1), CELLS // 2)]
    columns = ["method", "cells", "`solve`, µs per cell", "`sharp=False`", "both bounds"]
    table("The bounds, in solves", columns, (row(*case) for case in cases))


def own_solutions():
    def row(method, source):
        def measure(cells):
            problem, uh = solved(msh := box(2, cells), method, source)
            f, problem = problem.f, None
            baseline, _ = seconds(lambda: residual_indicators(uh, f))
            ours, _ = seconds(lambda: deq.estimate(deq.Problem(msh, f=f), uh, method))
            return 1e6 * np.array([ours, baseline]) / num_cells(msh)

        ours, baseline = best(measure, 3 * CELLS, repeats=2)
        return [name(method), source.__name__, ours, baseline, ours / baseline]

    methods = [Nonconforming(1), SIPG(1), Lagrange(1), Lagrange(1, flux_degree=1)]
    cases = [(method, timing.quadratic) for method in methods]
    cases += [(method, timing.sines) for method in (Nonconforming(1), Lagrange(1))]
    columns = ["method", "f", "`Problem` and `estimate`", "UFL", "ratio"]
    table("A solution from another solver, in µs per cell", columns, (row(*c) for c in cases))


def varying():
    def conductivities(x):
        return 1.0, 1 + x[0] ** 2, ufl.Identity(len(x)) + ufl.outer(x, x) / 2

    def row(dim, method, cells):
        def measure(cells):
            x, times = ufl.SpatialCoordinate(msh := box(dim, cells)), []
            for A in conductivities(x):
                problem = deq.Problem(msh, A=A, f=timing.quadratic(x))
                uh = deq.solve(problem, method)
                calls = (partial(call, problem, uh) for call in (deq.estimate, deq.error_bounds))
                times.append([seconds(call)[0] for call in calls])
                problem = calls = None
            return times

        constant, *others = np.array(best(measure, cells, repeats=2))
        return [f"{dim}D {name(method)}", *(np.array(others) / constant).T.ravel().tolist()]

    cases = [(2, method, CELLS // 2) for method in (Nonconforming(1), SIPG(2), Lagrange(2))]
    cases += [(3, method, CELLS // 5) for method in (Nonconforming(1), Lagrange(2))]
    columns = ["method", "`estimate`, scalar", "tensor", "`error_bounds`, scalar", "tensor"]
    table("A varying A over a constant one", columns, (row(*case) for case in cases))


def quantity():
    def row(dim, method, cells):
        def measure(cells):
            problem, uh = solved(box(dim, cells), method)
            calls = [
                partial(deq.solve, problem, method),
                partial(deq.error_bounds, problem, uh),
                partial(deq.quantity_bounds, problem, uh, deq.quantities.Mean()),
            ]
            deq.error_bounds(problem, uh)  # Makes what the two kinds of bounds share.
            return 1e6 * np.array([seconds(call)[0] for call in calls]) / num_cells(problem.mesh)

        solve, bounds, interval = best(measure, cells, repeats=1)
        label = [f"{dim}D {name(method)}", f"{cells:,}"]
        return [*label, solve, bounds, interval, interval / (solve + 2 * bounds)]

    cases = [(2, method, CELLS) for method in (Nonconforming(1), Lagrange(1), Lagrange(2))]
    cases += [(3, method, CELLS // 2) for method in (Lagrange(1), Lagrange(2))]
    columns = ["method", "cells", "a further `solve`", "`error_bounds`", "`quantity_bounds`"]
    rows = (row(*case) for case in cases)
    table("The mean of u, in µs per cell", [*columns, "over a solve and two bounds"], rows)
