"""The value at a point, as a functional that the energy norm bounds.

Let A be constant on a ball around the point, in the coordinates A^-½ x. Let q be a radial weight
of mean one on it, and G solve -div(A grad G) = δ - q and vanish outside it. Then exactly
u(point) = (q - c G, u) + (f, G).
"""

from functools import partial
from math import comb, factorial, gamma

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.points import Location, distance_to, locate
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.projection import project
from dolfinx_equilibrated.quantities.ball import Ball, project_radial
from dolfinx_equilibrated.quantities.functionals import Functional, dual_load
from dolfinx_equilibrated.quantities.tally import Tally

_POWER = 6  # q is (1 - ρ²) to this power, which is smooth enough for quadrature at the rim.
_SAME_A = 1e-13
_ON_THE_RIM = 1e-6  # A radius this small beside the cell's size is the round-off of a point on it.
_MAX_DECAY = 4.0  # The radius in decay lengths of the reaction. Beyond it q and c G would cancel.
_FAR_DECAY = 100.0  # The same for a reaction elsewhere in the ball.


def point_value(operator: Operator, load: Load, point: np.ndarray) -> Functional:
    """The mean over a ball where there is room for one, and otherwise a cell's polynomial."""
    cells, reaction = operator.cells, operator.reaction
    location = locate(operator.geometry, point, operator.A.smallest, "Value")
    is_anchored = total(operator.comm, operator.is_anchored[location.cells].any())
    known = Tally(operator, load.offset if is_anchored else 0.0)
    ball = _largest_ball(operator, location)
    if isinstance(ball, str):
        q = project(cells, [], operator.degree + 1)
        values = simplex.basis(operator.degree + 1, location.barycentric[None])
        q.coefficients[:, location.cells] = values / cells.scale[location.cells]
        return Functional(dual_load(operator, {cells: q}), known, ball)

    q, G = project_radial(
        operator.geometry, ball, partial(_profiles, operator.dim), operator.degree + 1
    )
    lost = abs(total(operator.comm, cells.integrals(q.coefficients).sum()) - 1)
    q.uncertainty[:] += lost * np.sqrt(q.beyond(0))
    G = G.scaled(ball.radius**2)
    known.add_product(cells, load.sources[cells], G)
    if not reaction.is_zero:
        q.subtract(G.scaled(reaction.mean))
        q.subtract(reaction.departure(G.coefficients))
        q.uncertainty[:] += (reaction.greatest - reaction.least) * (np.sqrt(G.tail) + G.uncertainty)
    return Functional(dual_load(operator, {cells: q}), known)


def _largest_ball(operator: Operator, location: Location) -> Ball | str:
    """The ball within the point's material, or why there is none."""
    geometry, comm, cell = operator.geometry, operator.comm, location.cells
    tensors, is_uniform = operator.A.physical()
    A, c, size = (
        total(comm, x[..., cell].sum(axis=-1))
        for x in (tensors, operator.reaction.mean, geometry.diameter)
    )
    if not total(comm, is_uniform[cell].any()):
        return "A varies around the point"
    eigenvalues, axes = np.linalg.eigh(A)
    whitening = (axes / np.sqrt(eigenvalues)).T
    change = np.einsum(
        "ai,ijn,bj->abn", whitening, tensors - A[..., None], whitening, optimize=True
    )
    is_same = is_uniform & (
        np.abs(change).max(axis=(0, 1)) <= _SAME_A * eigenvalues[-1] / eigenvalues[0]
    )

    def room(is_allowed: np.ndarray) -> float:
        inside = np.broadcast_to(is_allowed * 1.0, geometry.facets.shape)
        rim = Facets(*np.nonzero(inside > geometry.across(inside)))
        return float(total(comm, distance_to(geometry, rim, location.point, whitening), MPI.MIN))

    radius = room(is_same)
    if radius * np.sqrt(eigenvalues[-1]) <= _ON_THE_RIM * size:
        return "the point lies on a boundary or an interface"
    radius = min(radius, _MAX_DECAY / float(c) ** 0.5) if c else radius
    # A far stronger reaction nearby is kept out too, but for a few of its own decay lengths.
    is_strong = is_same & (operator.reaction.mean * radius**2 > _FAR_DECAY**2)
    if strongest := total(comm, operator.reaction.mean[is_strong].max(initial=0.0), MPI.MAX):
        radius = max(min(radius, room(is_same & ~is_strong)), _MAX_DECAY / float(strongest) ** 0.5)
    return Ball(location.point, whitening / radius, radius, is_same)


def _profiles(dim: int, ρ: np.ndarray) -> np.ndarray:
    """q and G on the unit ball, for A = 1."""
    height = gamma(_POWER + 1 + dim / 2) / (np.pi ** (dim / 2) * factorial(_POWER))
    ρ = np.clip(ρ, np.finfo(float).eps, 1.0)
    orders = np.arange(_POWER + 1)
    terms = [comb(_POWER, j) * (-1) ** j / ((2 * j + dim) * (2 * j + 2)) for j in orders]
    fundamental = -np.log(ρ) / (2 * np.pi) if dim == 2 else (1 / ρ - 1) / (4 * np.pi)
    smooth = height * (sum(terms) - ρ**2 * np.polyval(terms[::-1], ρ**2))
    return np.array([height * (1 - ρ**2) ** _POWER, (fundamental - smooth) * (ρ < 1)])
