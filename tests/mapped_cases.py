"""Random problems with every term, on curved simplices, quadrilaterals and hexahedra."""

import basix
import numpy as np
import tensor_meshes
from dolfinx import fem
from random_cases import WideCase
from support import COMM, box_arrays

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core.compat import geometry_dofmap


class MappedCase(WideCase):
    """The blocks stay flat, so exact integrals are taken on straight simplices that fill them."""

    planar_share = 0.9

    def __repr__(self):
        return f"{self.cell}, {super().__repr__()}"

    def _build_mesh(self, seed):
        dim, self.is_simplex = self.dim, self.rng.random() < 0.5
        points, cells = box_arrays(dim, self.n, seed, distortion=0.0)
        straight = points[cells]
        if self.is_simplex:
            self.cell = ["triangle", "tetrahedron"][dim - 2]
            points, cells = self._with_bent_edges(*self.distorted(points, cells))
        else:
            self.cell = ["quadrilateral", "hexahedron"][dim - 2]
            points, cells = self.distorted(*tensor_meshes.grid_arrays(dim, self.n, 0.0, seed))
        is_mine = np.isin(self.block_of(straight.mean(axis=1).T), self.filled) & (COMM.rank == 0)
        self.straight = straight[is_mine]
        return tensor_meshes.build(self.cell, points, cells, order=1 + self.is_simplex)

    def _with_bent_edges(self, points, cells):
        pairs = np.sort(cells[:, basix.topology(basix.CellType[self.cell])[1]])
        edges, numbers = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
        middles = points[edges].mean(axis=1)
        bends = self.rng.uniform(-0.04, 0.04, middles.shape) / self.n / (self.dim - 1)
        middles += self.is_free(middles).all(axis=1, keepdims=True) * bends
        nodes = np.hstack([cells, len(points) + numbers.reshape(pairs.shape[:2])])
        return np.vstack([points, middles]), nodes

    def _build_problem(self, seed):
        problem = super()._build_problem(seed)
        halves = [[0, 1, 3], [0, 2, 3]] if self.cell == "hexahedron" else [range(self.dim)]
        self.facet_corners = np.concatenate([self.facet_corners[:, half] for half in halves])
        self.facet_values = np.tile(self.facet_values, len(halves))
        self.facet_cells = np.tile(self.facet_cells, len(halves))
        return problem

    def _methods(self):
        return super()._methods() if self.is_simplex else [deq.Lagrange(1), deq.Lagrange(2)]

    def _solve(self):
        if self.is_simplex:
            return super()._solve()
        uh = fem.Function(fem.functionspace(self.problem.mesh, ("Lagrange", self.method.degree)))
        uh.interpolate(self.u)
        return uh

    def _spoiled(self, uh):
        if self.spoil == "steps" and not self.is_simplex:
            self.spoil = "noise"
        return super()._spoiled(uh)

    def cell_corners(self):
        return self.straight

    def _mapped(self, cells, points):
        """Places, Jacobians, u_h less `level`, and its gradient, at each cell's points."""
        mesh, cell = self.problem.mesh, basix.CellType[self.cell]
        broken = fem.Function(fem.functionspace(mesh, ("DG", self.method.degree)))
        broken.interpolate(self.uh)
        nodes = mesh.geometry.x[geometry_dofmap(mesh)[cells], : self.dim]
        values = broken.x.array[broken.function_space.dofmap.list[cells]]
        shape = basix.create_element(basix.ElementFamily.P, cell, 1 + self.is_simplex)

        def evaluated(element, coefficients):
            table = element.tabulate(1, np.ascontiguousarray(points.reshape(-1, self.dim)))
            table = table.reshape(self.dim + 1, *points.shape[:2], element.dim)
            return table @ coefficients

        x, *columns = evaluated(shape, nodes)
        element = broken.function_space.element.basix_element
        u, *slopes = evaluated(element, (values - values[:, :1])[..., None])
        transposed = np.stack(columns, axis=2)
        gradients = np.linalg.solve(transposed, np.stack(slopes, axis=2))[..., 0]
        return x, transposed, u[..., 0] + (values[:, :1] - self.level), gradients

    def discrete(self, cells, x):
        """As for straight cells, by Newton's method from a point that is inside every shape."""
        points = np.full((*x.shape[1:], self.dim), 0.3)
        for _ in range(8):
            places, transposed, values, gradients = self._mapped(cells, points)
            misses = np.moveaxis(x, 0, 2) - places
            points += np.linalg.solve(transposed.mT, misses[..., None])[..., 0]
        return values, np.moveaxis(gradients, 2, 0)

    def _sampled_solution(self):
        degree = 18 + 44 // self.n if self.dim == 2 else 12 + 30 // self.n
        points, weights = basix.make_quadrature(basix.CellType[self.cell], degree)
        cells = np.arange(self.problem.mesh.topology.index_map(self.dim).size_local)
        x, transposed, values, gradients = self._mapped(cells, points[None])
        weights = weights * np.abs(np.linalg.det(transposed))
        return np.moveaxis(x, 2, 0), weights, values, np.moveaxis(gradients, 2, 0)
