"""Poisson problems that are singular at a re-entrant corner, which lies at the origin."""

from mpi4py import MPI

import numpy as np
from scipy.special import hyp2f1

from dolfinx_equilibrated.benchmarks.benchmark import Benchmark, radius
from dolfinx_equilibrated.benchmarks.meshes import boundary_tags, grid, sector
from dolfinx_equilibrated.benchmarks.polar import harmonic, harmonic_gradient, polar_angle
from dolfinx_equilibrated.geometry.seams import accept_seams
from dolfinx_equilibrated.problem import Problem


def lshape(comm: MPI.Comm = MPI.COMM_WORLD) -> Benchmark:
    """The L-shape of Cai, He and Zhang: (-1, 1)² less the fourth quadrant.

    u = r^⅔ sin((2θ + π)/3) + r²/2 and f = -2. The Dirichlet data are singular too.
    """
    exponent = 2 / 3

    def argument(x: np.ndarray) -> np.ndarray:
        return exponent * polar_angle(x, cut=-np.pi / 4) - np.pi / 6

    mesh = grid(comm, 2, -1.0, without=lambda x: (x[0] > 0) & (x[1] < 0))
    problem = Problem(
        mesh,
        f=-2.0,
        dirichlet=lambda x: harmonic(x, exponent, argument(x)) + (x[0] ** 2 + x[1] ** 2) / 2,
        facet_tags=boundary_tags(mesh),
    )
    return Benchmark(
        problem, lambda x: harmonic_gradient(x, exponent, argument(x)) + x, exponent=exponent
    )


def reentrant_corner(comm: MPI.Comm = MPI.COMM_WORLD, angle: float = 1.5 * np.pi) -> Benchmark:
    """The re-entrant corner of the NIST collection (W. F. Mitchell, NISTIR 7668).

    On the part of (-1, 1)² with 0 < θ < ω, u = r^(π/ω) sin(πθ/ω) and f = 0.

    Args:
        comm: The ranks that share the mesh.
        angle: ω in radians, from π to 2π.
    """
    if not np.pi <= angle <= 2 * np.pi:
        raise ValueError(f"angle must be from π to 2π, in radians, not {angle}.")
    exponent = np.pi / angle

    def argument(x: np.ndarray) -> np.ndarray:
        # With the cut in the middle of the gap, round-off cannot carry a point across it.
        return exponent * polar_angle(x, cut=angle / 2 - np.pi) - np.pi / 2

    mesh = sector(comm, angle)
    accept_seams(mesh)  # At 2π the corner is a slit.
    problem = Problem(
        mesh, dirichlet=lambda x: harmonic(x, exponent, argument(x)), facet_tags=boundary_tags(mesh)
    )
    return Benchmark(
        problem, lambda x: harmonic_gradient(x, exponent, argument(x)), exponent=exponent
    )


def slit(comm: MPI.Comm = MPI.COMM_WORLD) -> Benchmark:
    """The re-entrant corner of angle 2π: (-1, 1)² cut along the positive x axis."""
    return reentrant_corner(comm, 2 * np.pi)


def fichera(comm: MPI.Comm = MPI.COMM_WORLD) -> Benchmark:
    """The Fichera corner, (-1, 1)³ less the positive octant, with a singular vertex.

    u = r^¼ P_¼(-cos φ) and f = 0, with P the Legendre function and φ the angle to (1, 1, 1). This
    is harmonic but on the ray φ = 0, which the domain lacks. The three re-entrant edges are not
    singular. The more usual u = r^½ has an f that is not square integrable.
    """
    exponent = 1 / 4
    axis = np.full(3, np.sqrt(1 / 3))
    # In s = log(1 - cos φ) a short series gives P to round-off, and far faster than hyp2f1.
    legendre = np.polynomial.Chebyshev.interpolate(
        lambda s: hyp2f1(-exponent, exponent + 1, 1, 1 - np.exp(s) / 2),
        deg=16,
        domain=np.log([1 - np.sqrt(2 / 3), 2]).tolist(),
    )
    slope = legendre.deriv()

    def solution(x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, dtype=float)  # It has no enclosure at the vertex, so let it be sampled.
        r = radius(x)
        return r**exponent * legendre(np.log(1 - axis @ x / np.where(r > 0, r, 1)))

    def gradient(x: np.ndarray) -> np.ndarray:
        r = radius(x)
        direction = x / r
        cosine = axis @ direction
        s = np.log(1 - cosine)
        across = (cosine * direction - axis[:, None]) * (slope(s) / (1 - cosine))
        return r ** (exponent - 1) * (exponent * legendre(s) * direction + across)

    mesh = grid(comm, 3, -1.0, without=lambda x: (x > 0).all(axis=0))
    problem = Problem(mesh, dirichlet=solution, facet_tags=boundary_tags(mesh))
    return Benchmark(problem, gradient, exponent=exponent)
