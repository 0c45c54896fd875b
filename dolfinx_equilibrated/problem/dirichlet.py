"""The Dirichlet values, in the forms that methods and bounds need."""

from functools import cache, cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.problem import jumps, pieces
from dolfinx_equilibrated.problem.datum import Combination, Datum, locations
from dolfinx_equilibrated.problem.probes import probes
from dolfinx_equilibrated.problem.projection import Projection, project

_JUMP = 1e-9  # Of the solution's size; what round-off may leave of data that are continuous.
_LAST_DIGITS = 32 * np.finfo(float).eps


class DirichletValues:
    """u_D less the load's offset, on the Dirichlet facets. Each form is collective at first."""

    def __init__(
        self, support: FacetSupport, data: list[pieces.Piece], degree: int, offset: float
    ) -> None:
        self._support, self._pieces, self._degree, self._offset = support, data, degree, offset
        self._at_nodes: dict[int, Polynomial] = {}

    def sample(self, points: np.ndarray) -> np.ndarray:
        """The values at barycentric points, a column for each facet. Collective."""
        return pieces.sample(self._support, self._pieces, points)

    @cached_property
    def projection(self) -> Projection:
        """The projection onto one degree more than the method's."""
        return project(self._support, self._pieces, self._degree + 1)

    @cached_property
    def interpolant(self) -> Polynomial:
        """The polynomials with u_D's values at vertices and its lowest moments on edges and faces.

        Their gradient has the Nédélec moments of grad u_D.
        """
        points, from_values, from_projection = _interpolation(self._support.dim, self._degree)
        return from_values @ self.sample(points) + from_projection @ self.projection.coefficients

    def at_nodes(self, degree: int) -> Polynomial:
        """The Lagrange interpolant of this degree."""
        if degree not in self._at_nodes:
            element = simplex.lagrange(self._support.dim, degree)
            values = self.sample(simplex.barycentric(np.asarray(element.points)))
            self._at_nodes[degree] = simplex.shape_functions(element) @ values
        return self._at_nodes[degree]

    @cached_property
    def jumps(self) -> np.ndarray:
        """The jump at or near each of `jumps.rim_points` of each facet."""
        geometry = self._support.geometry
        found, is_rough = (
            jumps.jumps(geometry, self._support.facets, self.sample),
            self.projection.missed != 0,
        )
        if geometry.curvature is not None:
            is_rough &= ~geometry.curvature.contains(self._support.facets)
        with together(geometry.comm):
            for piece in self._pieces:
                self._add_inner_jumps(piece[is_rough[piece.columns]], found)
        return found

    def _add_inner_jumps(self, piece: pieces.Piece, found: np.ndarray) -> None:
        """Only a callable can be asked for its values at any point."""
        datum = piece.datum.data[0] if isinstance(piece.datum, Combination) else piece.datum
        if not (len(piece.where) and isinstance(datum, Datum) and datum.is_callable):
            return
        corners = locations(self._support.geometry, piece.where, probes(self._support.dim))
        for a, b in simplex.entities(self._support.dim, 1):
            sizes, shares = jumps.jumps_along(datum.call, corners[..., a], corners[..., b])
            np.maximum.at(found, (np.where(shares < 0.5, a, b), piece.columns), sizes)

    def find_jump(
        self, u: Polynomial, among: np.ndarray | bool = True
    ) -> tuple[list[int], np.ndarray] | None:
        """The tags at all jumps beyond the round-off of a solution, and the largest one's place.

        Only those of `jumps` count that the mask `among` has.
        """
        geometry, markers = self._support.geometry, self._support.markers
        jump_at = self.jumps * among
        arrays = (jump_at, self.projection.coefficients[0], u[0])
        largest = [max(a.max(initial=0.0), -a.min(initial=0.0)) for a in arrays]
        jump, *sizes = total(geometry.comm, largest, MPI.MAX)
        noise = _JUMP * max(sizes) + _LAST_DIGITS * abs(self._offset)
        if jump <= noise:
            return None
        x = locations(geometry, self._support.facets, jumps.rim_points(self._support.dim))
        places = x[: geometry.dim, (1 - _JUMP) * jump <= jump_at.T].T.tolist()
        assert markers is not None
        touched = set(np.unique(markers[jump_at.max(axis=0) > noise]).tolist()) - {tags.UNTAGGED}
        all_touched = sorted(set().union(*geometry.comm.allgather(touched)))
        return all_touched, np.array(geometry.comm.allreduce(max(places, default=[]), op=MPI.MAX))


@cache
def _interpolation(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points on a facet, and the matrices from values there and from the projection."""
    points, functionals = [np.eye(dim + 1)], np.eye(dim + 1)
    if dim == 2 and degree > 1:
        line, weights = simplex.quadrature(1, 2 * degree + 14)
        points += [simplex.embed(dim, edge, line) for edge in simplex.entities(dim, 1)]
        moments = np.kron(np.eye(3), simplex.projector(degree - 2, line, weights))
        functionals = np.block(
            [[functionals, np.zeros((3, moments.shape[1]))], [np.zeros((len(moments), 3)), moments]]
        )
    all_points = np.concatenate(points)
    inner = np.eye(simplex.size(dim, degree - dim - 1), simplex.size(dim, degree + 1))
    on_basis = functionals @ simplex.basis(degree, all_points).T
    inverse = np.linalg.inv(np.vstack([on_basis, inner[:, : on_basis.shape[1]]]))
    split = len(functionals)
    return all_points, inverse[:, :split] @ functionals, inverse[:, split:] @ inner
