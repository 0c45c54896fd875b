"""The term (b·grad u, v), which is no part of the energy. It is moved into the sources."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.data.calculus import derivative, switches
from dolfinx_equilibrated.data.expression import ZERO, Expression, coordinate
from dolfinx_equilibrated.geometry.cells import cofactors
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.supports import FacetSupport, Support
from dolfinx_equilibrated.problem import pieces
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.evidence import PROVED, Evidence
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.leaves import Computed
from dolfinx_equilibrated.problem.pieces import ByTag, Piece, pulled_back, split
from dolfinx_equilibrated.problem.projection import project
from dolfinx_equilibrated.problem.rests import discs_of
from dolfinx_equilibrated.problem.sites import Sites, leaves_of

_ROUND_OFF = 1e-12  # Of the greatest speed, and for a divergence of that over the cell's size.
_LEAST_COERCIVITY = 0.01


class Convection:
    """The velocity b, and how much of the energy B(v, v) keeps beside it. All is collective.

    B(v, v) is the energy with c - ½ div b and α + ½ b·n in place of c and α.

    Attributes:
        coercivity: A θ ≤ 1 such that B(v, v) is at least θ times the energy.
        evidence: What that rests on.
    """

    def __init__(self, table: ByTag, reaction: Exchange, robin: Exchange, degree: int) -> None:
        self._cells = cells = reaction.support
        self._geometry = geometry = cells.geometry
        self._degree = degree
        if geometry.curvature:
            raise ValueError("A velocity needs straight cells. Read the mesh with flatten.")
        self._table = table
        self._pieces = split(cells, table, shape=(geometry.dim,))
        self.coercivity = 1.0
        self.evidence = PROVED
        if cause := self._roughness:
            self.evidence = Evidence.estimated(cause)
            return
        speed = float(total(geometry.comm, np.abs(self.field).max(initial=0.0), MPI.MAX))
        gains = [piece.with_entries(self._divergence(piece)) for piece in self._pieces]
        inflows = [piece.with_entries(-piece.entries) for piece in self._outflows(robin.support)]
        self._weigh(
            reaction, gains, speed / geometry.diameter, "the velocity's divergence exceeds 2 c"
        )
        self._weigh(
            robin, inflows, speed, "the velocity enters where u is not fixed and α is small"
        )

    @cached_property
    def _roughness(self) -> str | None:
        """Why integration by parts may leave terms on inner facets, if it may."""
        if total(self._geometry.comm, any(piece.is_opaque for piece in self._pieces)):
            return "the velocity cannot be traced, so its divergence is not known"
        roots = [root for piece in self._pieces for root in piece.roots]
        kinds = {leaf.operation for root in roots for leaf in root.leaves}
        if len(self._pieces) == 1 and kinds <= {"coordinate"} and not any(map(switches, roots)):
            return None
        geometry = self._geometry
        if (degree := max(piece.degree() for piece in self._pieces)) == np.inf:
            return "the velocity may jump"
        sides = Facets(*np.nonzero(np.ones(geometry.facets.shape, dtype=bool)))
        support = FacetSupport(geometry, sides, None)
        nodes = simplex.nodal(support.dim, int(degree))[0]
        speeds = pieces.sample(support, self._outflows(support), nodes)
        speeds = speeds.T.reshape(*geometry.facets.shape, len(nodes))
        jumps = np.abs(speeds + geometry.across(speeds))
        jumps[geometry.exterior.local, geometry.exterior.cells] = 0.0
        jump, speed = total(geometry.comm, [x.max(initial=0.0) for x in (jumps, speeds)], MPI.MAX)
        return "the velocity's normal part jumps" if jump > _ROUND_OFF * speed else None

    def _weigh(
        self, term: Exchange, losses: list[Piece], size: np.ndarray | float, cause: str
    ) -> None:
        """Lower the coercivity by what half of these takes from a term's coefficient."""
        frame = np.eye(term.support.dim + 1)
        place = ""
        for plain, piece in zip(losses, pulled_back(losses), strict=True):
            if not len(piece) or piece.roots == [ZERO]:
                continue
            noise = _ROUND_OFF * np.broadcast_to(size, len(term.support))[piece.columns]
            is_loss = ~(discs_of(plain, frame, plain.roots)[0].upper <= noise)
            lost = discs_of(piece, frame, piece.roots)[0].upper[is_loss] / 2
            least = term.least[piece.columns[is_loss]]
            kept = 1 - np.divide(lost, least, np.ones(len(lost)), where=least > 0)
            if (is_bad := ~(kept >= _LEAST_COERCIVITY)).any():
                sites = piece[is_loss].sites(frame.mean(axis=0, keepdims=True))
                place = sites.first_place(is_bad[:, None])
            self.coercivity = min(self.coercivity, float(kept[~is_bad].min(initial=1.0)))
        comm = self._geometry.comm
        self.coercivity = comm.allreduce(self.coercivity, op=MPI.MIN)
        if place := comm.allreduce(place, op=MPI.MAX):
            self.evidence = max(self.evidence, Evidence.estimated(f"{cause}, near {place}"))

    def _gradient(self, u: Polynomial) -> np.ndarray:
        """Its entries as expressions."""
        dim = self._geometry.dim
        degree = simplex.degree_of(dim, len(u))
        if not degree:
            return np.full(dim, ZERO)
        reference = (simplex.gradient(dim, degree) @ u).reshape(
            dim, simplex.size(dim, degree - 1), -1
        )
        physical = np.einsum("ain,akn->ikn", self._inverse_jacobians, reference)
        field = Computed(degree - 1, lambda sites: sites.polynomials(physical[..., sites.cells]))
        return leaves_of(field, (dim,))

    @cached_property
    def _inverse_jacobians(self) -> np.ndarray:
        geometry = self._geometry
        return cofactors(geometry.corners()) * (geometry.sides[0] / geometry.scale)

    def _divergence(self, piece: Piece) -> Expression:
        dim = self._geometry.dim

        def along(axis: int) -> Callable[[Expression], Expression]:
            def of_leaf(leaf: Expression) -> Expression:
                if leaf.operation == "coordinate":
                    return derivative(leaf, coordinate(axis))
                degree = int(piece.leaf_degree(leaf))
                nodes, from_nodes = simplex.nodal(dim, degree)
                values = Sites(self._geometry, self._cells.where, nodes).values([leaf])[0]
                return self._gradient(from_nodes @ values.T)[axis]

            return of_leaf

        result = sum((derivative(b, along(axis)) for axis, b in enumerate(piece.roots)), ZERO)
        return result + piece.roots[0] / coordinate(0) if self._geometry.is_revolved else result

    def _outflows(self, facets: Support) -> list[Piece]:
        """b·n on some boundary facets."""
        parts = None if self._cells.parts is None else self._cells.parts[facets.owners]
        assert isinstance(facets, FacetSupport)
        by_material = FacetSupport(self._geometry, facets.facets, parts)
        found = split(by_material, self._table, shape=(self._geometry.dim,))
        return [piece.with_entries(piece.entries @ pieces.scaled_normal(piece)) for piece in found]

    def _enclosed(self, support: Support, parts: list[Piece]) -> Enclosure:
        return project(support, pulled_back(parts), self._degree + 1)

    def _function(self, u: Polynomial) -> Expression:
        degree = simplex.degree_of(self._geometry.dim, len(u))
        return leaves_of(Computed(degree, lambda at: at.polynomials(u[:, at.cells]))).item()

    @cached_property
    def field(self) -> np.ndarray:
        """About b, by axis, coefficient and cell."""
        axes = range(self._geometry.dim)
        parts = ([piece.with_entries(piece.entries[i]) for piece in self._pieces] for i in axes)
        return np.array([project(self._cells, part, self._degree).coefficients for part in parts])

    def reference_field(self, points: np.ndarray) -> np.ndarray:
        """About b as a density on the reference cell, by axis, cell and point."""
        b = simplex.values(self.field, points)
        if self._geometry.is_revolved:
            b = b * (2 * np.pi * Sites(self._geometry, self._cells.where, points).x[0])
        return np.einsum("ain,inq->anq", self._inverse_jacobians, b)

    def carried(self, u: Polynomial) -> Enclosure:
        """b·grad u."""
        gradient = self._gradient(u)
        parts = [piece.with_entries(piece.entries @ gradient) for piece in self._pieces]
        return self._enclosed(self._cells, parts)

    def spread(self, z: Polynomial) -> Enclosure:
        """div(b z), or for a velocity that is not known to be smooth only b·grad z."""
        if self._roughness:
            return self.carried(z)
        gradient = self._gradient(z)
        function = self._function(z)
        parts = [
            piece.with_entries(piece.entries @ gradient + self._divergence(piece) * function)
            for piece in self._pieces
        ]
        return self._enclosed(self._cells, parts)

    def outflow(self, facets: FacetSupport, u: Polynomial) -> Enclosure:
        """b·n u on some boundary facets."""
        function = self._function(u)
        parts = [piece.with_entries(piece.entries * function) for piece in self._outflows(facets)]
        return self._enclosed(facets, parts)
