"""The value at a point, as a functional that the energy norm bounds.

Take a ball around the point, in the coordinates A^-½ x. In it, let A be one matrix times a ratio a,
and let every interface and boundary be flat and pass through the point. Then the radial G of
`ball` sends no flux across those, and exactly

    u(point) (a q, 1) = (a q - c G, u) - <α G, u> + l(G).
"""

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.certify.tally import Tally
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.joints import has_pinches
from dolfinx_equilibrated.geometry.points import (
    Location,
    distance_to,
    is_in_plane,
    locate,
    places_on,
)
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.quantities.ball import Ball
from dolfinx_equilibrated.quantities.functionals import Functional, dual_load

_SAME_A = 1e-13
_SAME_VALUE = 1e-9
_ON_THE_RIM = 1e-6  # A radius this small beside the cell's size is the round-off of a point on it.
_MAX_DECAY = 4.0  # The radius in decay lengths of c or α. Beyond it the terms would cancel.
_FAR_DECAY = 100.0  # The same for a reaction elsewhere in the ball.


def point_value(
    operator: Operator, load: Load, point: np.ndarray, needs_kernel: bool = False
) -> Functional:
    """The mean over a ball where there is room for one, and otherwise a cell's polynomial."""
    cells = operator.cells
    degree = operator.degree + 1
    location = locate(operator.geometry, point, operator.A.smallest, "Value")
    is_anchored = total(operator.comm, operator.is_anchored[location.cells].any())
    known = Tally(operator, load.offset if is_anchored else 0.0)
    if values := _dirichlet_values(operator, load, location.point):
        known.add(np.array([np.mean(values)]) / operator.comm.size)
        known.round_off += float(np.ptp(values))
        jumps = np.ptp(values) > _SAME_VALUE * (np.abs(values).max() + abs(load.offset))
        return Functional(None, known, "the Dirichlet values jump at the point" if jumps else None)
    ball = _largest_ball(operator, location)
    if isinstance(ball, str):
        q = Enclosure.zero(cells, degree)
        basis = simplex.basis(degree, location.barycentric[None])
        q.coefficients[:, location.cells] = basis / cells.scale[location.cells]
        return Functional(dual_load(operator, {cells: q}), known, ball)

    q = ball.weight(cells, degree)
    sums = [cells.integrals(x).sum() for x in (q.coefficients, q.errors)]
    mass, error = total(operator.comm, sums).tolist()
    reason = None if error < mass / 2 else "the mesh is too coarse for the room around the point"
    mass = mass or 1.0
    factor = 1 / mass, 0.0 if reason else error / mass / (mass - error)
    sources: dict[Support, Enclosure] = {cells: q.scaled_within(cells.dim, *factor)}
    kernel = None
    for term in (operator.reaction, operator.robin):
        support = term.support
        has_load = total(operator.comm, load.sources[support].has_more_than(0))
        if term.is_zero and not has_load and not (needs_kernel and support is cells):
            continue
        G = ball.kernel(support, degree).scaled_within(support.dim, *factor)
        known.add_product(support, load.sources[support], G)
        kernel = G if support is cells else kernel
        if not term.is_zero:
            sources.setdefault(support, Enclosure.zero(support, degree)).subtract(term.product(G))
    return Functional(dual_load(operator, sources), known, reason, kernel=kernel)


def _dirichlet_values(operator: Operator, load: Load, point: np.ndarray) -> list[float]:
    """Those that the Dirichlet facets which hold the point give it."""
    comm = operator.comm
    columns, places = places_on(operator.geometry, operator.dirichlet.facets, point)
    values = []
    for rank, found in enumerate(comm.allgather(places)):
        for index, place in enumerate(found):
            everywhere = load.u_D.sample(place[None])
            values += [float(everywhere[0, columns[index]])] if rank == comm.rank else []
    return comm.allreduce(values)


def _largest_ball(operator: Operator, location: Location) -> Ball | str:
    """The ball within which the body is a cone, or why there is none."""
    geometry = operator.geometry
    comm = operator.comm
    cell = location.cells
    tensors, is_uniform = operator.A.physical()
    A, c, size = (
        total(comm, x[..., cell].sum(axis=-1))
        for x in (tensors, operator.reaction.mean, geometry.diameter)
    )
    if not total(comm, is_uniform[cell].any()):
        return "A varies around the point"
    eigenvalues, axes = np.linalg.eigh(A)
    whitening = (axes / np.sqrt(eigenvalues)).T
    ratios = np.einsum("iin->n", tensors) / np.trace(A)
    change = tensors / ratios - A[..., None]
    change = np.einsum("ai,ijn,bj->abn", whitening, change, whitening, optimize=True)
    is_alike = np.abs(change).max(axis=(0, 1)) <= _SAME_A * eigenvalues[-1] / eigenvalues[0]
    ratios = np.where(is_uniform & is_alike, ratios, 0.0)
    is_fixed = np.zeros(geometry.facets.shape, dtype=bool)
    is_fixed[operator.dirichlet.facets.local, operator.dirichlet.facets.cells] = True

    def room(ratios: np.ndarray) -> float:
        """The distance to the nearest facet that G's flux must not cross, but would."""
        own = np.broadcast_to(np.where(ratios > 0, ratios, -1.0), geometry.facets.shape)
        other = geometry.across(own)
        rim = Facets(*np.nonzero((own > 0) & (np.abs(own - other) > _SAME_A * own)))
        is_closed = (rim.pick(other) < 0) | rim.pick(is_fixed)
        rim = rim[is_closed | ~is_in_plane(geometry, rim, location.point)]
        found = distance_to(geometry, rim, location.point, whitening)
        # In a cone with no end, as a ball's sector is, the body's own size will do.
        extent = np.linalg.norm(whitening, 2) * np.linalg.norm(
            np.ptp(geometry.bounding_box, axis=0)
        )
        return min(float(total(comm, found, MPI.MIN)), float(extent))

    radius = room(ratios)
    if radius * np.sqrt(eigenvalues[-1]) <= _ON_THE_RIM * size:
        return (
            "the point lies on a curved face, between unlike anisotropic materials, or just beside "
            "a boundary or an interface"
        )
    columns = places_on(geometry, operator.neumann.facets, location.point)[0]
    if total(comm, len(columns)) and has_pinches(geometry):
        return "the point lies on the boundary of a mesh whose cells touch without being joined"
    α = operator.robin.mean[columns] / ratios[operator.neumann.cells[columns]]
    rate = max(float(total(comm, α.max(initial=0.0), MPI.MAX)) / eigenvalues[0] ** 0.5, c**0.5)
    radius = min(radius, _MAX_DECAY / float(rate)) if rate else radius
    if radius * np.sqrt(eigenvalues[-1]) <= _ON_THE_RIM**2 * size:
        return "c or α is so large that no mesh resolves its layer at the point"
    # A far stronger reaction nearby is kept out too, but for a few of its own decay lengths.
    is_strong = (ratios > 0) & (operator.reaction.mean * radius**2 > _FAR_DECAY**2 * ratios)
    rates = operator.reaction.mean[is_strong] / ratios[is_strong]
    if strongest := total(comm, rates.max(initial=0.0), MPI.MAX):
        radius = max(min(radius, room(ratios * ~is_strong)), _MAX_DECAY / float(strongest) ** 0.5)
    return Ball(location.point, whitening / radius, radius, ratios)
