"""Seeded random problems whose data are formulas that are no polynomials, with exact solutions.

The solution is linear plus a sum of ridges φ(k·x + b). A, c and α are a constant times one plus a
ridge, as shallow as a millionth. In a quarter of the cases the exact solution is linear, so that an
interval has no width but for the quadrature's error.
"""

from functools import partial
from types import SimpleNamespace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from random_cases import Case
from support import COMM, box_arrays, build_mesh, random_tensors, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.quantities import Flow, Integral, Mean, Value

NUMPY = SimpleNamespace(**{name: getattr(np, name) for name in ("sin", "cos", "exp", "tanh")})
NUMPY.sqrt, NUMPY.ln, NUMPY.atan = np.sqrt, np.log, np.arctan

#: Functions between -1 and 1, with their first two derivatives, in NumPy or in UFL.
RIDGES = [
    lambda m, t: (m.sin(t), m.cos(t), -m.sin(t)),
    lambda m, t: (m.tanh(t), 1 - m.tanh(t) ** 2, 2 * m.tanh(t) * (m.tanh(t) ** 2 - 1)),
    lambda m, t: (m.exp(-t * t), -2 * t * m.exp(-t * t), (4 * t * t - 2) * m.exp(-t * t)),
    lambda m, t: (1 / (1 + t * t), -2 * t / (1 + t * t) ** 2, (6 * t * t - 2) / (1 + t * t) ** 3),
    lambda m, t: (t / m.sqrt(1 + t * t), (1 + t * t) ** -1.5, -3 * t * (1 + t * t) ** -2.5),
    lambda m, t: (m.atan(t) / 2, 0.5 / (1 + t * t), -t / (1 + t * t) ** 2),
    lambda m, t: (m.ln(1 + t * t) / 8, t / 4 / (1 + t * t), (1 - t * t) / 4 / (1 + t * t) ** 2),
]


class Ridge:
    def __init__(self, rng, dim, height):
        self.shape = RIDGES[rng.integers(len(RIDGES))]
        self.k = (rng.uniform(-1, 1, dim) * rng.choice([1, 3, 6])).tolist()
        self.b = -float(np.dot(self.k, rng.random(dim)))
        self.height = float(height)

    def __call__(self, m, x, order=0):
        t = self.b + sum(k * x[axis] for axis, k in enumerate(self.k))
        return self.height * self.shape(m, t)[order] if self.height else 0.0


class FormulaCase(Case):
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 1])
        self.dim = dim = 2 if rng.random() < 0.93 else 3
        self.n = rng.integers(2, 8 if dim == 2 else 3)
        self.layout = rng.choice(["straight", "curved"], p=[0.85, 0.15])
        self.unit = float(10 ** rng.uniform(-6, 6))
        self.slope = rng.normal(size=dim).tolist()
        self.level = float(rng.choice([0, 0, 300]))
        is_mild = rng.random() < 0.25
        self.ridges = [] if is_mild else [Ridge(rng, dim, rng.normal()) for _ in range(2)]
        depths = 0.9 * 10 ** (rng.uniform(-6, 0, 4) * rng.choice([1, 0.1]))
        depths[0] *= rng.random() < 0.7
        self.in_A, self.in_c, self.in_alpha, self.weight = (Ridge(rng, dim, d) for d in depths)
        self.tensor = random_tensors(rng, 1, dim, 1.0)[0] if rng.random() < 0.4 else np.eye(dim)
        self.c, self.alpha = (10 ** rng.uniform(-2, 3, 2) * (rng.random(2) < 0.5)).tolist()
        self.problem = self._build_problem(seed)
        choices = self._methods()
        self.method = choices[rng.integers(len(choices))]
        self.spoil = rng.choice(["no", "no", "no", "noise", "scaled", "interpolant"])
        self.uh = self._spoiled(self._solve())

    def solution(self, m, x):
        linear = sum(slope * x[axis] for axis, slope in enumerate(self.slope))
        return self.level + linear + sum(ridge(m, x) for ridge in self.ridges)

    def u(self, x):
        return self.solution(NUMPY, x)

    def derivative(self, m, x, direction):
        along = [float(np.dot(ridge.k, direction)) * ridge(m, x, 1) for ridge in self.ridges]
        return float(np.dot(self.slope, direction)) + sum(along)

    def conductivity(self, m, x):
        return self.unit * (1 + self.in_A(m, x))

    def reaction(self, m, x):
        return self.unit * self.c * (1 + self.in_c(m, x))

    def transfer(self, m, x):
        return self.unit * self.alpha * (1 + self.in_alpha(m, x))

    def source(self, m, x):
        bends = [float(r.k @ self.tensor @ r.k) * r(m, x, 2) for r in self.ridges]
        drift = self.unit * self.in_A(m, x, 1) * self.derivative(m, x, self.tensor @ self.in_A.k)
        return (
            self.reaction(m, x) * self.solution(m, x) - self.conductivity(m, x) * sum(bends) - drift
        )

    def outflow(self, m, x, side):
        normal = np.eye(self.dim)[(side - 1) // 2] * (-1) ** side
        return -self.conductivity(m, x) * self.derivative(m, x, self.tensor @ normal)

    def _build_mesh(self, seed):
        points, cells = box_arrays(self.dim, self.n, seed)
        if self.layout == "straight":
            return build_mesh(points, cells)
        element = basix.ufl.element("P", basix.CellType(self.dim), 2, shape=(self.dim,))
        nodes = points[cells][:, :1] + element.basix_element.points @ (
            points[cells][:, 1:] - points[cells][:, :1]
        )
        nodes, cells = np.unique(nodes.reshape(-1, self.dim).round(13), axis=0, return_inverse=True)
        # The map keeps each side in its plane, and bends the cells inside.
        nodes += 0.3 * nodes * (1 - nodes) * np.roll(nodes, 1, axis=1)
        mine = slice(0 if COMM.rank else None)
        cells = cells.reshape(-1, element.basix_element.dim)
        return compat.create_mesh(COMM, cells[mine], nodes[mine], element, None)

    def _build_problem(self, seed):
        mesh = self._build_mesh(seed)
        x = ufl.SpatialCoordinate(mesh)
        in_ufl = self.rng.random() < 0.3
        self.datum = lambda function: function(ufl, x) if in_ufl else partial(function, NUMPY)
        sides = self.rng.permutation(2 * self.dim) + 1
        count = self.rng.integers(not (self.c or self.alpha), 2 * self.dim + 1)
        self.fixed, self.free = sides[:count].tolist(), sides[count:].tolist()
        A = self.datum(self.conductivity)
        if self.tensor[0, 1]:
            A = (
                ufl.as_matrix(self.tensor) * self.conductivity(ufl, x)
                if self.in_A.height
                else self.tensor * self.unit
            )
        robin = self.datum(self.transfer), self.datum(self.solution)
        return deq.Problem(
            mesh,
            A=A,
            c=self.datum(self.reaction) if self.c else 0.0,
            f=self.datum(self.source),
            dirichlet=dict.fromkeys(self.fixed, self.datum(self.solution)),
            neumann={side: self.datum(partial(self.outflow, side=side)) for side in self.free},
            robin=dict.fromkeys(self.free, robin) if self.alpha else None,
            facet_tags=side_tags(mesh),
        )

    def integral(self, function, side=None):
        """Over the box or a side, by a product rule that knows no mesh: value and size."""
        t, w = np.polynomial.legendre.leggauss(60)
        axes = [((t + 1) / 2, w / 2)] * self.dim
        if side:
            axes[(side - 1) // 2] = np.array([1.0 - side % 2]), np.ones(1)
        x, weights = (np.array(np.meshgrid(*part)) for part in zip(*axes, strict=True))
        terms = function(NUMPY, x) * weights.prod(axis=0)
        return np.array([terms.sum(), np.abs(terms).sum()])

    def true_error(self):
        """By Basix's tables and a fine rule, on straight or curved cells."""
        mesh = self.problem.mesh
        broken = fem.Function(fem.functionspace(mesh, ("DG", 3)))
        broken.interpolate(self.uh)
        broken.x.array[:] -= self.level
        cells = np.arange(mesh.topology.index_map(self.dim).size_local)
        nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells], : self.dim]
        shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
        values = broken.x.array[broken.function_space.dofmap.list[cells]]

        def at(points):
            maps = np.einsum("aqn,cni->aicq", shape.tabulate(1, points)[..., 0], nodes)
            table = broken.function_space.element.basix_element.tabulate(1, points)[..., 0]
            uh = np.einsum("aqn,cn->acq", table, values)
            J = np.moveaxis(maps[1:], (0, 1), (2, 3))
            gradient = np.linalg.solve(J, np.moveaxis(uh[1:], 0, 2)[..., None])[..., 0]
            return maps[0], J, self.u(maps[0]) - self.level - uh[0], gradient

        points, weights = self.rule(self.dim)
        x, J, e, gradient = at(points)
        for axis, direction in enumerate(np.eye(self.dim)):
            gradient[..., axis] -= self.derivative(NUMPY, x, direction)
        density = self.conductivity(NUMPY, x) * np.sum(gradient @ self.tensor * gradient, axis=2)
        energy = np.sum(
            (density + self.reaction(NUMPY, x) * e**2) * abs(np.linalg.det(J)) * weights
        )
        points, weights = self.rule(self.dim - 1)
        for corners in np.array(
            [np.delete(np.eye(self.dim + 1)[:, 1:], i, 0) for i in range(self.dim + 1)]
        ):
            edges = corners[1:] - corners[0]
            x, J, e, _ = at(corners[0] + points @ edges)
            areas = np.sqrt(np.linalg.det(edges @ J @ J.mT @ edges.T))
            for side in self.free:
                is_on = np.abs(x[(side - 1) // 2] - (1 - side % 2)).max(axis=1) < 1e-9
                energy += np.sum((self.transfer(NUMPY, x) * e**2 * areas * weights)[is_on])
        return np.sqrt(COMM.allreduce(energy))

    def quantity(self):
        """A random quantity, its exact value, and the size of the terms that add up to that."""
        rng = self.rng
        kind = rng.choice(["flow", "flow", "mean", "facets", "integral", "value"])
        side = int(rng.integers(2 * self.dim)) + 1
        if kind == "flow":
            sides = self.fixed if side in self.fixed else [side]
            return Flow(sides), *sum(self.integral(partial(self.outflow, side=s), s) for s in sides)
        if kind == "mean":
            return Mean(), *self.integral(self.solution)
        if kind == "facets":
            return Mean(facets=side), *self.integral(self.solution, side)
        if kind == "integral":
            exact = self.integral(lambda m, x: self.weight(m, x) * self.solution(m, x))
            return Integral(self.datum(self.weight)), *exact
        point = np.where(
            rng.random(self.dim) < 0.3, rng.integers(2, size=self.dim), rng.random(self.dim)
        )
        return Value(point), self.u(point), self.level + 10
