"""Measurements against known solutions, for perf/accuracy.py and its quick version in the tests."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.benchmarks import Benchmark
from dolfinx_equilibrated.benchmarks.meshes import cell_tags
from dolfinx_equilibrated.core import compat

BLOCKS = 4


@dataclass
class Run:
    """An adaptive run: the numbers of each step, and the last step itself."""

    dofs: np.ndarray
    error: np.ndarray
    eta: np.ndarray
    last: object

    @property
    def slope(self):
        """That of the true error in the unknowns, fitted over their last factor of ten."""
        fitted = self.dofs >= self.dofs[-1] / 10
        return np.polyfit(np.log(self.dofs[fitted]), np.log(self.error[fitted]), 1)[0]

    @property
    def effectivity(self):
        return self.eta / self.error


def adaptive_run(benchmark, method, *, true_rtol=0.0, dofs=np.inf):
    """Adapt until the true relative error is `true_rtol`, or there are `dofs` unknowns."""
    rows = []
    for step in deq.adapt(benchmark.problem, method, max_steps=1000, certify=False):
        error = benchmark.error(step.solution)
        rows.append((step.num_dofs, error, step.estimate.eta))
        if error <= true_rtol * benchmark.energy_norm or step.num_dofs >= dofs:
            break
    return Run(*map(np.array, zip(*rows, strict=True)), step)


def effectivity(benchmark, method, problem=None):
    """η over the true error, on one mesh."""
    problem = problem or benchmark.problem
    uh = deq.solve(problem, method)
    return deq.estimate(problem, uh, method).eta / benchmark.error(uh)


def bound_ratios(benchmark, method, problem=None):
    """The lower, upper and cheap upper bounds over the true error, on one mesh."""
    problem = problem or benchmark.problem
    uh = deq.solve(problem, method)
    sharp, cheap = (deq.error_bounds(problem, uh, method, sharp=s) for s in (True, False))
    return np.array([sharp.lower, sharp.upper, cheap.upper]) / benchmark.error(uh)


def interface_cell_size(mesh):
    """h/r of the cells that touch an axis over that of the others, in the geometric mean.

    It is far below 1 if Kellogg's mesh is refined along the interfaces. Serial meshes only.
    """
    vertices = mesh.geometry.x[compat.geometry_dofmap(mesh), :2]
    areas = np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1]))
    log_sizes = np.log(np.sqrt(areas) / np.linalg.norm(vertices.mean(axis=1), axis=1))
    touching = (vertices == 0).any(axis=(1, 2))
    return np.exp(log_sizes[touching].mean() - log_sizes[~touching].mean())


def unit_box(dim, size, **options):
    make = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    return make(MPI.COMM_WORLD, *[size] * dim, **options)


def _product_gradient(factors, derivatives):
    return np.array([d * np.delete(factors, i, axis=0).prod(0) for i, d in enumerate(derivatives)])


def smooth(dim, size, **options):
    """u = Π sin πx_i on the unit square or cube, with `size` boxes along a side."""
    problem = deq.Problem(
        unit_box(dim, size, **options),
        f=lambda x: dim * np.pi**2 * np.sin(np.pi * x[:dim]).prod(axis=0),
    )
    return Benchmark(
        problem,
        lambda x: np.pi * _product_gradient(np.sin(np.pi * x), np.cos(np.pi * x)),
        length_scale=lambda x: np.ones(x.shape[1]),
    )


def layout(name, dim, contrast):
    """A on each of 4^dim blocks: a "checkerboard", or "random" and log-uniform."""
    if name == "checkerboard":
        powers = np.indices([BLOCKS] * dim).sum(axis=0) % 2
    else:
        powers = np.random.default_rng(0).permutation(np.linspace(0, 1, BLOCKS**dim))
    return (float(contrast) ** powers).reshape([BLOCKS] * dim)


def blocks(values, size):
    """A known solution for any values of A on blocks, with `size` boxes along a side.

    With k = 4π, S = Π sin kx_i vanishes on the interfaces, and C = Π cos kx_i has no flux through
    them. So u = S/A + C/√(max A) has a continuous value and flux. The first term has its energy in
    the weak blocks, and the second as much in the strong ones.
    """
    dim, k, weight = values.ndim, BLOCKS * np.pi, values.max() ** -0.5

    def block(x):
        indices = np.clip((BLOCKS * x[:dim]).astype(int), 0, BLOCKS - 1)
        return np.ravel_multi_index(indices, values.shape)

    def coefficient(x):
        return values.ravel()[block(x)]

    def conducted(x):
        return weight * np.cos(k * x[:dim]).prod(axis=0)

    def source(A):
        return lambda x: dim * k**2 * (np.sin(k * x[:dim]).prod(axis=0) + A * conducted(x))

    def gradient(x):
        sines, cosines = np.sin(k * x), np.cos(k * x)
        weak = _product_gradient(sines, cosines) / coefficient(x)
        return k * (weak - weight * _product_gradient(cosines, sines))

    mesh = unit_box(dim, size)
    A = dict(enumerate(values.ravel().tolist()))
    problem = deq.Problem(
        mesh,
        A=A,
        f={tag: source(value) for tag, value in A.items()},
        dirichlet=conducted,
        cell_tags=cell_tags(mesh, block),
    )
    return Benchmark(
        problem, gradient, coefficient=coefficient, length_scale=lambda x: np.ones(x.shape[1])
    )


def driven_blocks(values, size):
    """u = x on the boundary and f = 0. The solution is singular where blocks meet, and unknown."""
    mesh = unit_box(values.ndim, size)
    A = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    A.interpolate(lambda x: values[tuple((BLOCKS * x[: values.ndim]).astype(int))])
    return deq.Problem(mesh, A=A, dirichlet=lambda x: x[0])


def kellogg_of_contrast(contrast):
    """Kellogg's problem with the exponent that gives this contrast."""
    return deq.benchmarks.kellogg(exponent=4 / np.pi * np.arctan(contrast**-0.5))
