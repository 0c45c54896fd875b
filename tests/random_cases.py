"""Seeded random problems with exact solutions, and functions to bound the error of.

The domain is a lattice of blocks, each with its own tensor. The solution is a sum of two parts.
One is a product of waves that is flat on the interfaces, so any tensors will do. The other, for
layers, is linear in each block and carries a flux across.
"""

import math
from functools import partial
from itertools import product

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from support import COMM, box_arrays, build_mesh, random_tensors, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core.compat import entity_nodes, geometry_dofmap
from dolfinx_equilibrated.problem.fields import map_data
from dolfinx_equilibrated.quantities import Flow, Integral, Mean, Value


def remembering(datum):
    """Every call samples a problem's callables anew, and these ones are slow."""
    known = {}

    def function(x):
        if (key := hash(x.tobytes())) not in known:
            known[key] = datum(x)
        return known[key].copy()

    return function if callable(datum) else datum


class Case:
    level, planar_share = 0.0, 0.7

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.dim = dim = 2 if rng.random() < self.planar_share else 3
        self.layout = rng.choice(["uniform", "harmonic", "layers", "blocks", "hole"])
        m = {"layers": rng.integers(2, 4), "blocks": 2, "hole": 3}.get(self.layout, 1)
        self.blocks = np.array([m] + [1 if self.layout == "layers" else m] * (dim - 1))
        self.n = m * rng.integers(1, 2 + (4 if dim == 2 else 2) // m)
        contrast, anisotropy = 10 ** rng.uniform(0, 8), rng.choice([1, 3, 100])
        if self.layout == "harmonic":
            anisotropy = 1
        self.A = random_tensors(rng, self.blocks.prod(), dim, contrast, anisotropy)
        if len(self.A) > 1:
            self.A[0] *= contrast / self.A[0, 0, 0]
            self.A[-1] /= self.A[-1, 0, 0]
        self.A *= 10 ** rng.uniform(-6, 6)
        self._choose_solution()
        self.problem = self._build_problem(seed)
        choices = self._methods()
        self.method = choices[rng.integers(len(choices))]
        self.spoil = rng.choice(["no", "no", "noise", "scaled", "interpolant", "steps", "zero"])
        self.uh = self._spoiled(self._solve())

    def _methods(self):
        choices = [deq.Nonconforming(1), deq.SIPG(1), deq.SIPG(2), deq.Lagrange(1), deq.Lagrange(2)]
        if self.dim == 2:
            choices += [deq.Nonconforming(3), deq.SIPG(3), deq.Lagrange(3, flux_degree=3)]
        return choices

    def _solve(self):
        return deq.solve(self.problem, self.method)

    def __repr__(self):
        return f"{self.dim}D {self.layout}, n = {self.n}, {self.method}, spoiled: {self.spoil}"

    def _choose_solution(self):
        rng, dim = self.rng, self.dim
        self.rates = rng.normal(size=dim) + 1j * rng.normal(size=dim) * rng.choice([1, 4, 10])
        if self.layout == "harmonic":
            self.rates = rng.choice([2, 6, 12]) * np.array([-1, 1j, 0])[:dim]
        self.phases = np.exp(1j * rng.uniform(-1, 1, dim))
        flats = [
            np.poly1d(np.repeat(np.arange(1, m) / m, 2), r=True) * 10 ** (m - 1)
            for m in self.blocks.tolist()
        ]
        self.flats = [[flat.deriv(order).coeffs for order in range(3)] for flat in flats]
        conductivity = self.A[:, 0, 0] / self.A[:, 0, 0].min()
        self.amplitudes = rng.normal(size=len(self.A)) / conductivity ** rng.choice([0, 0.5, 1])
        self.slopes, self.offsets = np.zeros((len(self.A), dim)), np.full(len(self.A), rng.normal())
        if self.layout == "layers":
            self.slopes[:, 1:] = rng.normal(size=dim - 1) * rng.choice([0, 1])
            flux = rng.normal() * self.A[:, 0, 0].min()
            self.slopes[:, 0] = (flux - np.sum(self.A[:, 0] * self.slopes, 1)) / self.A[:, 0, 0]
            interfaces = np.arange(1, len(self.A)) / len(self.A)
            self.offsets[1:] -= np.cumsum(np.diff(self.slopes[:, 0]) * interfaces)

    def _factors(self, x):
        """For each axis, the wave and its first two derivatives."""
        factors = []
        for t, flat, rate, phase in zip(x, self.flats, self.rates, self.phases, strict=False):
            wave, (p, dp, ddp) = phase * np.exp(rate * t), (np.polyval(c, t) for c in flat)
            first, second = dp + rate * p, ddp + 2 * rate * dp + rate**2 * p
            factors.append([(wave * factor).real for factor in (p, first, second)])
        return factors

    @staticmethod
    def _wave(factors, orders):
        """A partial derivative of the product of waves."""
        return math.prod(factor[order] for factor, order in zip(factors, orders, strict=True))

    def block_of(self, x):
        places = np.clip((x[: self.dim].T * self.blocks).astype(int), 0, self.blocks - 1)
        return np.ravel_multi_index(places.T, self.blocks)

    def u(self, x):
        block = self.block_of(x)
        linear = self.offsets[block] + np.sum(self.slopes[block].T * x[: self.dim], axis=0)
        return linear + self.amplitudes[block] * self._wave(self._factors(x), [0] * self.dim)

    def gradient(self, x, block):
        factors = self._factors(x)
        waves = np.array([self._wave(factors, unit) for unit in np.eye(self.dim, dtype=int)])
        return self.amplitudes[block] * waves + np.atleast_2d(self.slopes[block]).T

    def f(self, x, block):
        units, pairs = np.eye(self.dim, dtype=int), product(range(self.dim), repeat=2)
        factors = self._factors(x)
        terms = [self.A[block, i, j] * self._wave(factors, units[i] + units[j]) for i, j in pairs]
        return -self.amplitudes[block] * sum(terms)

    def is_free(self, points):
        """Which coordinates may move without changing the blocks."""
        in_blocks = points * self.blocks
        return np.abs(in_blocks - in_blocks.round()) > 1e-9

    def distorted(self, points, cells):
        """A regular mesh's arrays with moved vertices, and without the hole."""
        rng, dim = self.rng, self.dim
        points += self.is_free(points) * rng.uniform(-0.25, 0.25, points.shape) / self.n / (dim - 1)
        if self.layout == "hole":
            # In 3D the hole is a cavity or a tunnel.
            centres = points[cells].mean(axis=1)[:, : rng.integers(2, dim + 1)]
            cells = cells[np.abs(centres - 0.5).max(axis=1) > 1 / 6]
            used, cells = np.unique(cells, return_inverse=True)
            points = points[used]
        self.filled = np.unique(self.block_of(points[cells].mean(axis=1).T)).tolist()
        return points, cells

    def _build_mesh(self, seed):
        return build_mesh(*self.distorted(*box_arrays(self.dim, self.n, seed, distortion=0.0)))

    def _build_problem(self, seed):
        mesh = self._build_mesh(seed)
        rng, dim, blocks = self.rng, self.dim, self.filled
        cell_tags = tag(mesh, dim, {b: lambda x, b=b: self.block_of(x) == b for b in blocks})

        # A boundary facet's tag is its block and its outward direction.
        mesh.topology.create_connectivity(dim - 1, dim)
        facets = dmesh.exterior_facet_indices(mesh.topology)
        links = mesh.topology.connectivity(dim - 1, dim)
        centres = dmesh.compute_midpoints(mesh, dim, links.array[links.offsets[facets]])
        corners = mesh.geometry.x[entity_nodes(mesh, dim - 1, facets)][..., :dim]
        axes = np.ptp(corners, axis=1).argmin(axis=1)
        upper = (corners[:, 0] > centres[:, :dim])[np.arange(len(facets)), axes]
        values = (6 * self.block_of(centres.T) + 2 * axes + upper).astype(np.int32)
        share, dirichlet, neumann = (
            rng.choice([0.0, 0.3, 0.6, 1.0], p=[0.05, 0.35, 0.3, 0.3]),
            {},
            {},
        )
        for value in np.unique(np.concatenate(COMM.allgather(values))).tolist():
            if rng.random() < share:
                dirichlet[value] = self.u
            else:
                neumann[value] = lambda x, value=value: self.outflow(x, value)
        self.facet_corners, self.facet_values = corners, values
        self.facet_cells = links.array[links.offsets[facets]]
        return deq.Problem(
            mesh,
            **self._data(blocks, dirichlet, neumann),
            cell_tags=cell_tags,
            facet_tags=dmesh.meshtags(mesh, dim - 1, facets, values),
        )

    def _data(self, blocks, dirichlet, neumann):
        return {
            "A": {b: self.A[b] for b in blocks},
            "f": {b: lambda x, b=b: self.f(x, b) for b in blocks},
            "dirichlet": dirichlet,
            "neumann": neumann,
        }

    def flux(self, x, gradient, block):
        """-A times a gradient."""
        return -np.einsum("...ij,j...->i...", self.A[block], gradient)

    def outflow(self, x, value):
        """The exact flux out through the facets with a tag."""
        block, side = divmod(value, 6)
        return self.flux(x, self.gradient(x, block), block)[side // 2] * (1 if side % 2 else -1)

    def _spoiled(self, uh):
        values, size = uh.x.array, 10 ** self.rng.uniform(-6, 0)
        if self.spoil == "noise":
            # Ranks hold unlike numbers of values, so the case's own draws must not serve.
            values += size * np.random.default_rng(COMM.rank).normal(size=len(values))
        elif self.spoil == "scaled":
            values *= 1 - size**0.3
        elif self.spoil == "interpolant":
            uh.interpolate(self.u)
        elif self.spoil == "steps":
            uh = fem.Function(fem.functionspace(self.problem.mesh, ("DG", 0)))
            uh.interpolate(self.u)
        elif self.spoil == "zero":
            values[:] = 0.0
        uh.x.scatter_forward()
        return uh

    def rule(self, dim):
        cell = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron]
        return basix.make_quadrature(
            cell[dim - 1], (14 + 44 // self.n if dim < 3 else 10 + 30 // self.n)
        )

    def cell_corners(self):
        mesh = self.problem.mesh
        owned = mesh.topology.index_map(self.dim).size_local
        return mesh.geometry.x[geometry_dofmap(mesh)[:owned], : self.dim]

    def quadrature(self, corners):
        """Points by axis, simplex and point, and their weights."""
        points, weights = self.rule(corners.shape[1] - 1)
        edges = corners[:, 1:] - corners[:, :1]
        x = np.moveaxis(corners[:, :1] + points @ edges, 2, 0)
        return x, np.outer(np.sqrt(np.linalg.det(edges @ edges.mT)), weights)

    def discrete(self, cells, x):
        """The values of u_h less `level`, and its gradient, at each cell's own points."""
        broken = fem.Function(fem.functionspace(self.problem.mesh, ("DG", self.method.degree)))
        broken.interpolate(self.uh)
        corners = self.cell_corners()[cells]
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        points = (np.moveaxis(x, 0, 2) - corners[:, :1]) @ inverses
        element = broken.function_space.element.basix_element
        table = element.tabulate(1, np.ascontiguousarray(points.reshape(-1, self.dim)))
        table = table.reshape(self.dim + 1, *x.shape[1:], element.dim)
        values = broken.x.array[broken.function_space.dofmap.list[cells]]
        first = values[:, :1]
        both = np.einsum("acqn,cn->acq", table, values - first)
        return both[0] + (first - self.level), np.einsum("cia,acq->icq", inverses, both[1:])

    def _sampled_solution(self):
        """A rule's points and weights on this rank's cells, and `discrete` there."""
        corners = self.cell_corners()
        x, weights = self.quadrature(corners)
        return x, weights, *self.discrete(np.arange(len(corners)), x)

    def true_error(self):
        x, weights, values, gradients = self._sampled_solution()
        blocks = np.repeat(self.block_of(x.mean(axis=2)), weights.shape[1])
        x = x.reshape(self.dim, -1)
        errors = self.gradient(x, blocks) - gradients.reshape(x.shape)
        energy = -weights.ravel() @ np.sum(errors * self.flux(x, errors, blocks), axis=0)
        energy += self._exchange_energy(x, weights.ravel(), values.ravel(), blocks)
        return np.sqrt(COMM.allreduce(energy))

    def _exchange_energy(self, x, weights, values, blocks):
        return 0.0


class WideCase(Case):
    """The same with a reaction, Robin conditions, an A that varies within cells, or a large offset.

    c h²/λ and α h/λ are drawn from 1e-8 to 1e8. A is its block's tensor times a wave, with another
    wave added to its yy entry, which leaves the flux continuous.
    """

    planar_share = 0.88

    def _choose_solution(self):
        super()._choose_solution()
        rng = self.rng
        self.least = np.linalg.eigvalsh(self.A)[:, 0]
        self.waves = rng.normal(size=(4, self.dim)) * rng.choice([1, 3, 8], size=(4, 1))
        self.depths = rng.choice([0, 0, 0.3, 0.9]) * np.array([1, rng.choice([0, 1])])
        self.depths = np.append(self.depths, rng.choice([0, 0, 0.5, 1], size=2))
        self.c = self._strengths(len(self.A)) * self.least * self.n**2
        self.level = rng.choice([0, 0, 1]) * rng.choice([-1, 1]) * 10 ** rng.uniform(1, 7)

    def _strengths(self, count):
        rng = self.rng
        exponents = rng.uniform(-8, 8, rng.choice([1, count])) * rng.choice([0.2, 1])
        return 10**exponents * (rng.random(count) < rng.choice([0, 0.6, 1]))

    def _ripple(self, number, x):
        """A positive factor, and its gradient."""
        phase, depth = self.waves[number] @ x[: self.dim], self.depths[number]
        return 1 + depth * np.sin(phase), depth * np.outer(self.waves[number], np.cos(phase))

    def _added_to_yy(self, x, block):
        ripple, slope = self._ripple(1, x)
        return (ripple - 1 + self.depths[1]) * self.A[block, 1, 1], slope[1] * self.A[block, 1, 1]

    def conductivity(self, x, block):
        A = np.multiply.outer(self.A[block], self._ripple(0, x)[0])
        A[1, 1] += self._added_to_yy(x, block)[0]
        return A

    def flux(self, x, gradient, block):
        flux = self._ripple(0, x)[0] * super().flux(x, gradient, block)
        flux[1] -= self._added_to_yy(x, block)[0] * gradient[1]
        return flux

    def reaction(self, x, block):
        return self.c[block] * self._ripple(2, x)[0]

    def transfer(self, x, value):
        return self.alpha[value] * self._ripple(3, x)[0]

    def change(self, x):
        """u less `level`."""
        return super().u(x)

    def u(self, x):
        return self.level + self.change(x)

    def f(self, x, block):
        (ripple, slope), gradient = self._ripple(0, x), self.gradient(x, block)
        added, its_slope = self._added_to_yy(x, block)
        u_yy = self.amplitudes[block] * self._wave(self._factors(x), [0, 2, 0][: self.dim])
        f = ripple * super().f(x, block) - np.sum(slope * (self.A[block] @ gradient), axis=0)
        return f - added * u_yy - its_slope * gradient[1] + self.reaction(x, block) * self.u(x)

    def _data(self, blocks, dirichlet, neumann):
        data, strengths = super()._data(blocks, dirichlet, neumann), self._strengths(len(neumann))
        self.alpha = {
            v: s * self.least[v // 6] * self.n for v, s in zip(neumann, strengths, strict=True) if s
        }
        if self.depths[0]:
            data["A"] = {b: lambda x, b=b: self.conductivity(x, b) for b in blocks}
        data["c"] = {
            b: partial(self.reaction, block=b) if self.depths[2] else self.c[b] for b in blocks
        }
        data["robin"], share = {}, self.rng.choice([0, 1])
        for value, size in self.alpha.items():
            alpha = partial(self.transfer, value=value)
            data["robin"][value] = (
                alpha if self.depths[3] else size,
                lambda x: self.level + share * self.change(x),
            )
            neumann[value] = lambda x, v=value, a=alpha: (
                self.outflow(x, v) - a(x) * (1 - share) * self.change(x)
            )
        for name in ("A", "c", "f", "dirichlet", "neumann", "robin"):
            data[name] = map_data(name, data[name], remembering)
        self.floats = not (dirichlet or self.alpha or self.c[blocks].any())
        return data

    def _exchange_energy(self, x, weights, values, blocks):
        energy = weights @ (self.reaction(x, blocks) * (self.change(x) - values) ** 2)
        for value in self.alpha:
            chosen = self.facet_values == value
            x, weights = self.quadrature(self.facet_corners[chosen])
            values, x = (
                self.discrete(self.facet_cells[chosen], x)[0].ravel(),
                x.reshape(self.dim, -1),
            )
            energy += weights.ravel() @ (self.transfer(x, value) * (self.change(x) - values) ** 2)
        return energy

    def _integral(self, corners, function):
        x, weights = self.quadrature(corners)
        terms = weights.ravel() * function(x.reshape(self.dim, -1))
        return COMM.allreduce(np.array([terms.sum(), np.abs(terms).sum(), weights.sum()]))

    def quantity(self):
        """A random quantity, its exact value, and the size of the terms that add up to that."""
        rng, cells = self.rng, self.cell_corners()
        kind = rng.choice(["flow", "flow", "cells", "facets", "integral", "value"])
        whole = self._integral(cells, self.change)
        level = -whole[0] / whole[2] if self.floats else self.level
        tags = np.unique(np.concatenate(COMM.allgather(self.facet_values)))
        chosen = rng.choice(tags, rng.integers(1, 4)).tolist()
        if kind == "flow":
            fixed = sorted(self.problem.dirichlet)
            chosen = sorted({*chosen, *fixed} if rng.random() < 0.5 else set(chosen))
            parts = [
                self._integral(
                    self.facet_corners[self.facet_values == v], partial(self.outflow, value=v)
                )
                for v in chosen
            ]
            return Flow(chosen), *np.sum(parts, axis=0)[:2]
        if kind == "integral":

            def weight(x):
                return np.cos(self.waves[0] @ x[: self.dim])

            return Integral(weight), *self._integral(
                cells, lambda x: weight(x) * (self.change(x) + level)
            )[:2]
        if kind == "value":
            point = rng.random((self.dim, 1)) * (0.33 if self.layout == "hole" else 1)
            value = self.change(point)[0]
            return Value(point[:, 0]), value + level, abs(value) + abs(level)
        quantity, region = (
            Mean(facets=chosen),
            self.facet_corners[np.isin(self.facet_values, chosen)],
        )
        if kind == "cells":
            blocks = [value // 6 for value in chosen]
            quantity, region = (
                Mean(cells=blocks),
                cells[np.isin(self.block_of(cells.mean(axis=1).T), blocks)],
            )
        value, size, measure = self._integral(region, self.change)
        return quantity, value / measure + level, size / measure + abs(level)
