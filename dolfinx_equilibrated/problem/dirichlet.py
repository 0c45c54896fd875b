"""The Dirichlet values, in the forms that methods and bounds need."""

from functools import cache, cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.data.calculus import switches
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.problem import jumps, pieces
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.projection import project
from dolfinx_equilibrated.problem.rests import discs_of
from dolfinx_equilibrated.problem.sampling import probes
from dolfinx_equilibrated.problem.sites import Sites

_JUMP = 1e-9  # Of the solution's size; what round-off may leave of data that are continuous.
_LAST_DIGITS = 32 * np.finfo(float).eps


class DirichletValues:
    """u_D less the load's offset, on the Dirichlet facets. Each form is collective at first.

    Attributes:
        pieces: The data. They are zero on facets that no piece has.
    """

    def __init__(
        self, support: FacetSupport, data: list[pieces.Piece], degree: int, offset: float
    ) -> None:
        self.pieces = data
        self._support = support
        self._degree = degree
        self._offset = offset
        self._at_nodes: dict[int, Polynomial] = {}

    def sample(self, points: np.ndarray) -> np.ndarray:
        """The values at barycentric points, a column for each facet. Collective."""
        return pieces.sample(self._support, self.pieces, points)

    @cached_property
    def projection(self) -> Enclosure:
        """The projection onto one degree more than the method's."""
        return project(self._support, self.pieces, self._degree + 1)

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
            nodes, from_nodes = simplex.nodal(self._support.dim, degree)
            self._at_nodes[degree] = from_nodes @ self.sample(nodes)
        return self._at_nodes[degree]

    @cached_property
    def degree(self) -> float:
        """A bound on their degree, or infinity unless they are surely polynomials."""
        return max([piece.degree() for piece in self.pieces], default=0)

    @cached_property
    def may_jump_inside(self) -> np.ndarray:
        """The facets within which a formula may change its branch, or samples look rough."""
        found = np.zeros(len(self._support), dtype=bool)
        projection = self.projection
        for piece in self.pieces:
            if piece.is_opaque:
                is_rough = projection.errors[0] > _JUMP * np.sqrt(projection.beyond(0))
                found[piece.columns] = is_rough[piece.columns]
            elif len(piece) and (parts := switches(piece.roots[0])):
                for discs in discs_of(piece, np.eye(self._support.dim + 1), parts):
                    found[piece.columns] |= ~(discs.is_analytic | (discs.upper - discs.lower < 1))
        return found

    @cached_property
    def jumps(self) -> np.ndarray:
        """The jump at or near each of `jumps.rim_points` of each facet."""
        support = self._support
        found = jumps.jumps(support.geometry, support.facets, self.sample)
        is_suspect = self.may_jump_inside
        corners = probes(support.dim)
        with together(support.geometry.comm):
            for whole in self.pieces:
                piece = whole[is_suspect[whole.columns]]
                if piece.is_compiled or not len(piece):
                    continue
                for a, b in simplex.entities(support.dim, 1):
                    sizes, shares = jumps.jumps_along(
                        piece.values, corners[a], corners[b], len(piece)
                    )
                    np.maximum.at(found, (np.where(shares < 0.5, a, b), piece.columns), sizes)
        return found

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
        x = Sites(geometry, self._support.facets, jumps.rim_points(self._support.dim)).x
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
