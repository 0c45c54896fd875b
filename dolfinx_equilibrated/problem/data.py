"""A problem's data as polynomials. The solve and the recovery share them, and so their rule."""

import logging
from functools import cache, cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.problem.boundary import Boundary
from dolfinx_equilibrated.problem.coefficient import Coefficient
from dolfinx_equilibrated.problem.drainage import Drainage
from dolfinx_equilibrated.problem.jumps import jumps
from dolfinx_equilibrated.problem.projection import Piece, project, sample_facets

logger = logging.getLogger(__name__)

_IMBALANCE, _NOTABLE_IMBALANCE = 1e-6, 1e-3  # Of the data's size.
_JUMP = 1e-9  # Of the solution's size; what round-off may leave of data that are continuous.


class Data:
    """What a method of one degree needs of a problem.

    Attributes:
        f: The source on the cells, projected onto one degree more.
        g: Likewise, the outward flux on the Neumann facets.
        u_D: Likewise, the values on the Dirichlet facets.
        u_D_interpolant: The polynomials with u_D's values at vertices and its lowest moments on
            edges and faces. Their gradient has the Nédélec moments of grad u_D.
        u_D_jumps: For each Dirichlet facet, the largest jump of u_D at its rim.
    """

    def __init__(
        self,
        geometry: Geometry,
        A: Coefficient,
        source: list[Piece],
        boundary: Boundary,
        degree: int,
    ) -> None:
        self.geometry, self.A, self.degree = geometry, A, degree
        self.comm, self.dim = geometry.comm, geometry.dim
        self.boundary, self.dirichlet, self.neumann = boundary, boundary.dirichlet, boundary.neumann
        self.f = project(geometry, source, self.dim, degree + 1, geometry.num_cells)
        self.g, self.u_D = (
            project(geometry, condition.pieces, self.dim - 1, degree + 1, len(condition.facets))
            for condition in (self.neumann, self.dirichlet)
        )
        points, from_values, from_projection = _interpolation(self.dim - 1, degree)
        values = self.sample_u_D(points)
        self.u_D_interpolant = from_values @ values + from_projection @ self.u_D.coefficients
        self.u_D_jumps = jumps(geometry, self.dirichlet.facets, self.sample_u_D)
        self._at_nodes: dict[int, np.ndarray] = {}
        self.has_floating_parts = not boundary.is_all_dirichlet and self.drainage.num_floating > 0
        if self.has_floating_parts:
            self._balance()

    @cached_property
    def drainage(self) -> Drainage:
        """The paths from the cells to the Dirichlet boundary. Collective at first."""
        return Drainage(self.geometry, self.A, self.dirichlet.facets)

    def sample_u_D(self, points: np.ndarray) -> np.ndarray:
        """u_D at barycentric points, a column for each Dirichlet facet. Collective."""
        return sample_facets(self.geometry, self.dirichlet.pieces, points)

    def u_D_at_nodes(self, degree: int) -> np.ndarray:
        """The coefficients of u_D's Lagrange interpolant on each Dirichlet facet. Collective."""
        if degree not in self._at_nodes:
            element = simplex.lagrange(self.dim - 1, degree)
            values = self.sample_u_D(simplex.barycentric(np.asarray(element.points)))
            self._at_nodes[degree] = simplex.shape_functions(element) @ values
        return self._at_nodes[degree]

    def neumann_moments(self, degree: int) -> np.ndarray:
        """The integrals of g against each facet's polynomials."""
        return self.neumann.scale * self.g.coefficients[: simplex.size(self.dim - 1, degree)]

    def load(self, degree: int) -> np.ndarray:
        """(f, v) - <g, v> for each cell's polynomials v."""
        load = self.geometry.scale * self.f.coefficients[: simplex.size(self.dim, degree)]
        facets = self.neumann.facets
        adjoints = simplex.traces(self.dim, degree).mT
        facets.add_to(load, -facets.apply(adjoints, self.neumann_moments(degree)))
        return load

    def u_D_jumps_beside(self, u: np.ndarray) -> bool:
        """Whether u_D jumps by more than the round-off of this piecewise polynomial. Collective."""
        arrays = (self.u_D_jumps, self.u_D.coefficients[0], u[0])
        largest = [max(a.max(initial=0.0), -a.min(initial=0.0)) for a in arrays]
        jump, *sizes = total(self.comm, largest, MPI.MAX)
        return bool(jump > _JUMP * max(sizes))

    def _balance(self) -> None:
        """Check that each floating part's data balance, and remove the quadrature's error."""
        sum_by_part = self.drainage.sum_by_part
        integrals = []
        for data, dim, scale, cells in (
            (self.f, self.dim, self.geometry.scale, slice(None)),
            (self.g, self.dim - 1, self.neumann.scale, self.neumann.facets.cells),
        ):
            unsure = np.where(data.doubt > 0, data.doubt, np.sqrt(data.tail))
            values = data.coefficients[0], np.sqrt(data.beyond(0)), unsure
            integrals.append(
                [sum_by_part(scale / simplex.constant(dim) * v, cells) for v in values]
            )
        source, outflow = integrals[0][0], integrals[1][0]
        _, size, slack = np.sum(integrals, axis=0)
        imbalance = np.abs(source - outflow)
        if np.any(unbalanced := imbalance > _IMBALANCE * size + slack):
            part = np.argmax(unbalanced)
            raise ValueError(
                "A connected part of the mesh has no Dirichlet boundary, and its data do not "
                f"balance: f integrates to {source[part]:.9g}, but the outward Neumann flux to "
                f"{outflow[part]:.9g}. Make the two equal, or give the part a Dirichlet condition."
            )
        if self.comm.rank == 0 and np.any(imbalance > _NOTABLE_IMBALANCE * size):
            logger.warning(
                "Where there is no Dirichlet boundary, the data balance only to %.1f%%. That may "
                "be the quadrature's error, so f is shifted. Check the data, or refine the mesh.",
                100 * np.max(imbalance[size > 0] / size[size > 0]),
            )
        volume = sum_by_part(self.geometry.scale / simplex.constant(self.dim))
        self.f.coefficients[0] -= self.drainage.spread((source - outflow) / volume)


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
