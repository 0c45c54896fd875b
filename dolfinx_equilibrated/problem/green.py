"""The value at a point as a load, and a point source as a smooth one.

Take a ball around the point, in the coordinates A^-½ x. In it, let A be one matrix times a ratio a,
and let every interface and boundary be flat and pass through the point. Then the radial G of
`ball` sends no flux across those, and for every v

    v(point) (a q, 1) = (a q - c G, v) - <α G, v> + B(G, v).
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.cells import geometry_of
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.joints import has_pinches
from dolfinx_equilibrated.geometry.points import Location, distance_to, is_in_plane, places_on
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.ball import Ball
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.evidence import Evidence
from dolfinx_equilibrated.problem.operator import Operator

_MOST_DOUBT = 0.1  # Of the weight's integral.
_SAME_A = 1e-13
_ON_THE_RIM = 1e-6  # A radius this small beside the cell's size is the round-off of a point on it.
_MAX_DECAY = 4.0  # The radius in decay lengths of c or α. Beyond it the terms would cancel.
_FAR_DECAY = 100.0  # The same for a reaction elsewhere in the ball.
_OF_THE_RADIUS = 0.7  # The most of it that a ball in a body of revolution takes.


class Green:
    """The two sides of that identity, divided by (a q, 1). All is collective.

    Attributes:
        sources: The load that acts as the point does, but for B(G, v).
        reason: Why there is no ball, if there is none. The load is then only close.
    """

    def __init__(
        self, operator: Operator, location: Location, others: Sequence[np.ndarray] = ()
    ) -> None:
        """The ball keeps clear of the other points."""
        cells = operator.cells
        self._degree = operator.degree + 1
        self._kernels: dict[Support, Enclosure] = {}
        self._ball = ball = _largest_ball(operator, location, others)
        if isinstance(ball, Ball):
            q = ball.weight(cells, self._degree)
            sums = [cells.integrals(x).sum() for x in (q.coefficients, q.errors)]
            mass, error = total(operator.comm, sums).tolist()
            if not error < _MOST_DOUBT * mass:
                self._ball = "the cells are far larger than the room around the point"
        self.reason = self._ball if isinstance(self._ball, str) else None
        if self.reason:
            # This gives the value of any polynomial on the point's cell.
            q = Enclosure.zero(cells, self._degree)
            basis = simplex.basis(self._degree, location.barycentric[None])
            q.coefficients[:, location.cells] = basis / cells.scale[location.cells]
            q.evidence = Evidence.estimated(self.reason)
            self.sources: dict[Support, Enclosure] = {cells: q}
            return
        self._factor = 1 / mass, error / mass / (mass - error)
        self.sources = {cells: q.scaled_within(cells.dim, *self._factor)}
        for term in operator.exchanges:
            source = self.sources.setdefault(
                term.support, Enclosure.zero(term.support, self._degree)
            )
            source.subtract(term.product(self.kernel(term.support)))

    def kernel(self, support: Support) -> Enclosure:
        """G on the cells or on the Neumann facets."""
        if isinstance(self._ball, str):
            return Enclosure.zero(support, self._degree)
        if support not in self._kernels:
            G = self._ball.kernel(support, self._degree)
            self._kernels[support] = G.scaled_within(support.dim, *self._factor)
        return self._kernels[support]


def _largest_ball(
    operator: Operator, location: Location, others: Sequence[np.ndarray]
) -> Ball | str:
    """The ball within which the body is a cone, or why there is none."""
    geometry = operator.geometry
    comm = operator.comm
    cell = location.cells
    if operator.convection:
        return "the point lies in a body with a velocity"
    tensors, is_uniform = operator.A.physical()
    weight = 2 * np.pi * location.point[0] if geometry.is_revolved else 1.0
    if weight <= 0:
        return "the point lies on the axis"
    reaction = operator.reaction.mean / weight
    A, c, size = (
        total(comm, x[..., cell].sum(axis=-1)) for x in (tensors, reaction, geometry.diameter)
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
    # The identity has further terms on the faces of a body of revolution, and on radiating ones.
    is_fixed = np.full(geometry.facets.shape, geometry.is_revolved)
    if operator.radiation:
        radiating = operator.neumann.facets[operator.radiation.is_radiating]
        is_fixed[radiating.local, radiating.cells] = True
    is_fixed[operator.dirichlet.facets.local, operator.dirichlet.facets.cells] = True

    def room(ratios: np.ndarray) -> float:
        """The distance to the nearest facet that G's flux must not cross, but would."""
        own = np.broadcast_to(np.where(ratios > 0, ratios, -1.0), geometry.facets.shape)
        other = geometry.across(own)
        if geometry.slits is not None:
            other[geometry.slits[geometry.facets]] = -1.0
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
            "the point lies on a curved or radiating face, between unlike anisotropic materials, "
            "or just beside a boundary or an interface"
        )
    radius = min(
        [radius, *(float(np.linalg.norm(whitening @ (x - location.point))) for x in others)]
    )
    if geometry.is_revolved:
        radius = min(radius, _OF_THE_RADIUS * location.point[0] / float(A[0, 0]) ** 0.5)
    columns = places_on(geometry, operator.neumann.facets, location.point)[0]
    if total(comm, len(columns)) and has_pinches(geometry_of(geometry.mesh)):
        return "the point lies on the boundary of a mesh whose cells touch without being joined"
    α = operator.robin.mean[columns] / ratios[operator.neumann.owners[columns]]
    rate = max(float(total(comm, α.max(initial=0.0), MPI.MAX)) / eigenvalues[0] ** 0.5, c**0.5)
    radius = min(radius, _MAX_DECAY / float(rate)) if rate else radius
    if radius * np.sqrt(eigenvalues[-1]) <= _ON_THE_RIM**2 * size:
        return "c or α is so large that no mesh resolves its layer at the point"
    # A far stronger reaction nearby is kept out too, but for a few of its own decay lengths.
    is_strong = (ratios > 0) & (reaction * radius**2 > _FAR_DECAY**2 * ratios)
    rates = reaction[is_strong] / ratios[is_strong]
    if strongest := total(comm, rates.max(initial=0.0), MPI.MAX):
        radius = max(min(radius, room(ratios * ~is_strong)), _MAX_DECAY / float(strongest) ** 0.5)
    return Ball(location.point, whitening / radius, radius, ratios)
