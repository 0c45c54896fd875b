"""Random layered slabs in time, with exact values from their Laplace transforms.

The transforms are in closed form, and are inverted by Talbot's method in 256 bits. That needs no
eigenvalues, which contrasts of 1e6 would make hard to trust. `python tests/slab_cases.py 0 100`
runs the seeds in a range, and prints one line for each.
"""

import sys
from dataclasses import dataclass
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from flint import acb, acb_mat, arb, ctx
from support import COMM, build_mesh, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.quantities import Flow, Mean, Value

TALBOT_NODES = 32
LEFT, RIGHT = 1, 2
METHODS = [deq.Lagrange(1), deq.Lagrange(2), deq.Lagrange(3), deq.Nonconforming(1), deq.SIPG(2)]


@dataclass
class Course:
    """A history, as steps and ramps that start at given times, and one sine."""

    steps: list
    ramps: list
    sine: tuple = (0.0, 1.0)


def random_course(rng, t, times):
    """A course, and the same as a datum."""
    kind = rng.choice(["constant", "pulse", "table", "sine"])
    size = rng.normal()
    if kind == "constant":
        return Course([(0.0, size)], []), size
    if kind == "sine":
        rate = rng.uniform(1, 30) / times[-1]
        return Course([(0.0, 1.0)], [], (size, rate)), 1 + size * ufl.sin(rate * t)
    if kind == "pulse":
        start, end = np.sort(rng.choice([*times, *(times * rng.random())], 2, replace=False))
        datum = size * ufl.conditional(ufl.And(ufl.gt(t, start), ufl.lt(t, end)), 1.0, 0.0)
        return Course([(start, size), (end, -size)], []), datum
    knots = np.sort([0.0, *(rng.choice(times, 3) * rng.random(3)), times[-1]])
    values = rng.normal(size=len(knots))
    slopes = [(arb(b) - arb(a)) / (arb(d) - arb(c)) for (a, b), (c, d) in
              zip(pairwise(values), pairwise(knots), strict=True)]  # fmt: skip
    bends = [b - a for a, b in pairwise([0, *slopes])]
    course = Course([(0.0, values[0])], list(zip(knots, bends, strict=False)))
    return course, deq.Table(knots, values)(t)


class Slab:
    """Up to three layers along x, between two conditions of any kind."""

    def __init__(self, seed, contrast=1e6, decades=8):
        self.rng = rng = np.random.default_rng(seed)
        count = rng.integers(1, 4)
        self.dim = 3 if rng.random() < 0.1 else 2
        self.edges = np.cumsum([0, *rng.uniform(0.2, 1, count)]) * 10 ** rng.uniform(-3, 1)
        spread = contrast ** rng.choice([0.2, 1.0])
        self.A, self.m = (10 ** rng.uniform(-3, 3) * spread ** rng.random(count) for _ in "Am")
        widths = np.diff(self.edges)
        scale = np.sum(widths * np.sqrt(self.m / self.A)) ** 2
        last = scale * 10 ** rng.uniform(-1, 3)
        self.times = last * np.logspace(-rng.choice([1, 3, decades]), 0, 5)
        self.c = self.m / scale * 10 ** rng.uniform(-2, 2, count) * (rng.random(count) < 0.3)
        self.f = self.m / scale * rng.normal(size=count) * (rng.random(count) < 0.4)
        self.initial = rng.normal(size=count) * (rng.random() < 0.5)
        self.kinds = rng.choice(["dirichlet", "robin", "neumann"], 2)
        self.conductance = 1 / np.sum(widths / self.A)
        self.α = self.conductance * 10 ** rng.uniform(-2, 3, 2)
        self.height = widths.min()
        self.layer = rng.integers(count)
        self.point = self.edges[self.layer] + widths[self.layer] * rng.uniform(0.2, 0.8)
        self.method = METHODS[rng.integers(len(METHODS))]
        self._state()

    def _mesh(self):
        """Graded toward the interfaces, and shuffled."""
        near = 0.5 * 0.3 ** np.arange(self.rng.integers(1, 9))
        shares = np.unique([0, *near, *(1 - near)])
        inner = self.edges[:-1, None] + np.outer(np.diff(self.edges), shares)
        lines = np.append(inner, self.edges[-1])
        create = dmesh.create_unit_square if self.dim == 2 else dmesh.create_unit_cube
        grid = create(MPI.COMM_SELF, inner.size, *[1] * (self.dim - 1))
        cells = compat.geometry_dofmap(grid)
        points = self.height * grid.geometry.x[:, : self.dim]
        points[:, 0] = lines[np.rint(inner.size * grid.geometry.x[:, 0]).astype(int)]
        return build_mesh(points, self.rng.permuted(self.rng.permutation(cells), axis=1))

    def _state(self):
        mesh, end = self._mesh(), self.edges[-1]
        time = fem.Constant(mesh, 0.0)
        with ctx.workprec(256):
            pairs = [random_course(self.rng, time, self.times) for _ in range(3)]
        self.courses, (source, *data) = zip(*pairs, strict=True)
        conditions = {"dirichlet": {}, "robin": {}, "neumann": {}}
        for side, kind, α, datum in zip((LEFT, RIGHT), self.kinds, self.α, data, strict=True):
            given = {"dirichlet": datum, "robin": (α, datum), "neumann": datum * self.conductance}
            conditions[kind][side] = given[kind]
        layers = {i: lambda x, i=i: x[0] > self.edges[i] for i in range(len(self.A))}
        sides = {LEFT: lambda x: x[0] == 0, RIGHT: lambda x: x[0] > end * (1 - 1e-12)}
        self.problem = deq.Problem(
            mesh,
            A=dict(enumerate(self.A)),
            c=dict(enumerate(self.c)),
            capacity=dict(enumerate(self.m)),
            f={i: source * float(size) for i, size in enumerate(self.f) if size} or 0.0,
            cell_tags=tag(mesh, self.dim, layers),
            facet_tags=tag(mesh, self.dim - 1, sides),
            **conditions,
        )
        used = [*data, source] if self.f.any() else data
        self.time = None if all(isinstance(datum, float) for datum in used) else time
        self.quantities = {
            "flow": Flow(LEFT),
            "total": Flow(RIGHT, total=True),
            "layer": Mean(cells=int(self.layer)),
            "face": Mean(facets=RIGHT),
            "point": Value([self.point, *[self.height / 2] * (self.dim - 1)]),
        }

    def transfer(self, z, load):
        """The quantities for the source (0), an end's value (1, 2), or the initial value (3)."""
        count = len(self.A)
        A, m, widths = ([arb(v) for v in x] for x in (self.A, self.m, np.diff(self.edges)))
        rates = [arb(self.c[i]) + z * m[i] for i in range(count)]
        k = [(rates[i] / A[i]).sqrt() for i in range(count)]
        sources = [arb(self.f[i]) * (load == 0) + z * m[i] * self.initial[i] * (load == 3)
                   for i in range(count)]  # fmt: skip
        levels = [sources[i] / rates[i] for i in range(count)]

        def row(layer, x, value, flux):
            """Of value u - flux A u', in the layers' two exponentials and 1."""
            entries = [acb(0)] * (2 * count + 1)
            for j, (sign, distance) in enumerate([(1, x), (-1, widths[layer] - x)]):
                factor = value + sign * flux * A[layer] * k[layer]
                entries[2 * layer + j] = factor * (-k[layer] * distance).exp()
            entries[-1] = value * levels[layer]
            return np.array(entries)

        rows = [
            row(i, widths[i], *weights) - row(i + 1, arb(0), *weights)
            for i in range(count - 1)
            for weights in [(1, 0), (0, 1)]
        ]
        ends = [(0, arb(0), -1), (count - 1, widths[-1], 1)]
        for side, (layer, x, outward) in enumerate(ends):
            value, flux, given = {
                "dirichlet": (1, 0, 1),
                "robin": (arb(self.α[side]), -outward, arb(self.α[side])),
                "neumann": (0, outward, arb(self.conductance)),
            }[self.kinds[side]]
            rows.append(row(layer, x, value, flux))
            rows[-1][-1] -= given * (load == side + 1)
        matrix = acb_mat([list(each[:-1]) for each in rows])
        found = matrix.solve(acb_mat([[-each[-1]] for each in rows]), algorithm="approx")
        x = np.array([*found.entries(), acb(1)])
        i, area = self.layer, arb(self.height) ** (self.dim - 1)
        spread = (1 - (-k[i] * widths[i]).exp()) / (k[i] * widths[i])
        return np.array(
            [
                area * (row(0, arb(0), 0, -1) @ x),
                area * (row(count - 1, widths[-1], 0, 1) @ x) / z,
                levels[i] + spread * (x[2 * i] + x[2 * i + 1]),
                row(count - 1, widths[-1], 1, 0) @ x,
                row(i, arb(self.point) - arb(self.edges[i]), 1, 0) @ x,
            ]
        )

    def exact(self, t):
        """The quantities at a time."""
        with ctx.workprec(256):
            result = 0
            for load, course in enumerate([*self.courses, Course([(0.0, 1.0)], [])]):
                for power, starts in ((1, course.steps), (2, course.ramps)):
                    for start, size in starts:
                        if start < t:
                            result += arb(size) * talbot(
                                lambda z, load=load, power=power: self.transfer(z, load) / z**power,
                                arb(t) - arb(start),
                            )
                if course.sine[0]:
                    result += arb(course.sine[0]) * self._wave(load, arb(course.sine[1]), arb(t))
            return np.array([float(value.real) for value in result])

    def _wave(self, load, rate, t):
        """The periodic response to a sine, and what is left of its start."""
        pole = acb(0, rate)
        residue = self.transfer(pole, load) / acb(0, 2)
        mirrored = np.array([value.conjugate() for value in residue])

        def rest(z):
            whole = self.transfer(z, load) * (rate / (z**2 + rate**2))
            return whole - residue / (z - pole) - mirrored / (z + pole)

        return residue * (2 * (pole * t).exp()) + talbot(rest, t)

    def check(self, **tolerances):
        """For each time and quantity, the error and the half-width, and the exact values."""
        run = deq.evolve(
            self.problem,
            self.method,
            self.times,
            time=self.time,
            initial=dict(enumerate(self.initial)),
            quantities=self.quantities,
            **tolerances,
        )
        intervals = [list(instant.intervals.values()) for instant in run]
        assert all(each.guaranteed for row in intervals for each in row)
        lower, upper = np.moveaxis([[(i.lower, i.upper) for i in row] for row in intervals], 2, 0)
        exact = np.array([self.exact(t) for t in self.times])
        # Talbot's rule leaves a trace where the exact value is zero.
        exact[np.abs(exact) < 1e-40] = 0.0
        return np.abs((lower + upper) / 2 - exact), (upper - lower) / 2, exact


def talbot(transform, t):
    """The fixed Talbot rule of Abate and Valkó (2004). The result's real part counts."""
    r = 2 * TALBOT_NODES / (5 * t)
    result = transform(acb(r)) * ((r * t).exp() / 2)
    for index in range(1, TALBOT_NODES):
        angle = arb.pi() * index / TALBOT_NODES
        cot = angle.cot()
        z = r * angle * acb(cot, 1)
        result = result + transform(z) * ((z * t).exp() * acb(1, angle + (angle * cot - 1) * cot))
    return result * (r / TALBOT_NODES)


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        errors, widths, exact = Slab(seed).check()
        with np.errstate(all="ignore"):
            shares = np.nanmax(errors / widths)
            relative = widths.max(axis=0) / np.abs(exact).max(axis=0)
        if COMM.rank == 0:
            verdict = "MISS" if np.any(errors > widths) else "ok"
            print(seed, verdict, f"{shares:.2f}", *(f"{r:.0e}" for r in relative), flush=True)
