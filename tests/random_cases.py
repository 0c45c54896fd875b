"""Seeded random problems with exact solutions, and functions to bound the error of.

The domain is a lattice of blocks, each with its own tensor. The solution is a sum of two parts.
One is a product of waves that is flat on the interfaces, so any tensors will do. The other, for
layers, is linear in each block and carries a flux across.
"""

import math
from itertools import product

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from support import COMM, box_arrays, build_mesh, random_tensors, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat


class Case:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.dim = dim = 2 if rng.random() < 0.7 else 3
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
        choices = [deq.Nonconforming(1), deq.SIPG(1), deq.SIPG(2), deq.Lagrange(1), deq.Lagrange(2)]
        if dim == 2:
            choices += [deq.Nonconforming(3), deq.SIPG(3), deq.Lagrange(3, flux_degree=3)]
        self.method = choices[rng.integers(len(choices))]
        self.spoil = rng.choice(["no", "no", "noise", "scaled", "interpolant", "steps", "zero"])
        self.uh = self._spoiled(deq.solve(self.problem, self.method))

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

    def _build_problem(self, seed):
        rng, dim, n = self.rng, self.dim, self.n
        points, cells = box_arrays(dim, n, seed, distortion=0.0)
        in_blocks = points * self.blocks
        is_free = np.abs(in_blocks - in_blocks.round()) > 1e-9
        points += is_free * rng.uniform(-0.25, 0.25, points.shape) / n / (dim - 1)
        if self.layout == "hole":
            # In 3D the hole is a cavity or a tunnel.
            centres = points[cells].mean(axis=1)[:, : rng.integers(2, dim + 1)]
            cells = cells[np.abs(centres - 0.5).max(axis=1) > 1 / 6]
            used, cells = np.unique(cells, return_inverse=True)
            points = points[used]
        mesh = build_mesh(points, cells)
        blocks = np.unique(self.block_of(points[cells].mean(axis=1).T)).tolist()
        cell_tags = tag(mesh, dim, {b: lambda x, b=b: self.block_of(x) == b for b in blocks})

        # A boundary facet's tag is its block and its outward direction.
        mesh.topology.create_connectivity(dim - 1, dim)
        facets = dmesh.exterior_facet_indices(mesh.topology)
        links = mesh.topology.connectivity(dim - 1, dim)
        centres = dmesh.compute_midpoints(mesh, dim, links.array[links.offsets[facets]])
        corners = mesh.geometry.x[dmesh.entities_to_geometry(mesh, dim - 1, facets)][..., :dim]
        axes = np.ptp(corners, axis=1).argmin(axis=1)
        upper = (corners[:, 0] > centres[:, :dim])[np.arange(len(facets)), axes]
        values = (6 * self.block_of(centres.T) + 2 * axes + upper).astype(np.int32)
        share, dirichlet, neumann = (
            rng.choice([0.0, 0.3, 0.6, 1.0], p=[0.05, 0.35, 0.3, 0.3]),
            {},
            {},
        )
        for value in np.unique(np.concatenate(COMM.allgather(values))).tolist():
            block, side = divmod(value, 6)
            conormal = self.A[block, side // 2] * (1 if side % 2 else -1)
            if rng.random() < share:
                dirichlet[value] = self.u
            else:
                neumann[value] = lambda x, b=block, c=conormal: -c @ self.gradient(x, b)
        return deq.Problem(
            mesh,
            A={b: self.A[b] for b in blocks},
            f={b: lambda x, b=b: self.f(x, b) for b in blocks},
            dirichlet=dirichlet,
            neumann=neumann,
            cell_tags=cell_tags,
            facet_tags=dmesh.meshtags(mesh, dim - 1, facets, values),
        )

    def _spoiled(self, uh):
        values, size = uh.x.array, 10 ** self.rng.uniform(-6, 0)
        if self.spoil == "noise":
            values += size * self.rng.normal(size=len(values))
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

    def true_error(self):
        mesh, dim = self.problem.mesh, self.dim
        broken = fem.Function(fem.functionspace(mesh, ("DG", self.method.degree)))
        broken.interpolate(self.uh)
        owned = mesh.topology.index_map(dim).size_local
        points, weights = basix.make_quadrature(mesh.basix_cell(), 10 + 40 // self.n)
        corners = mesh.geometry.x[compat.geometry_dofmap(mesh)[:owned], :dim]
        edges = corners[:, 1:] - corners[:, :1]
        table = broken.function_space.element.basix_element.tabulate(1, points)[1:, :, :, 0]
        values = broken.x.array[broken.function_space.dofmap.list[:owned]]
        values = values - values[:, :1]
        discrete = np.einsum("cia,aqn,cn->icq", np.linalg.inv(edges), table, values, optimize=True)
        blocks = self.block_of(corners.mean(axis=1).T)
        x = (corners[:, :1] + points @ edges).reshape(-1, dim).T
        errors = (
            self.gradient(x, np.repeat(blocks, len(weights))).reshape(discrete.shape) - discrete
        )
        densities = np.einsum("icq,cij,jcq->cq", errors, self.A[blocks], errors)
        return np.sqrt(COMM.allreduce(np.abs(np.linalg.det(edges)) @ densities @ weights))
