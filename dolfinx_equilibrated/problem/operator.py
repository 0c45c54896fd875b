"""The left-hand side of a problem: its terms, its boundary, and the constants it cannot see."""

from collections.abc import Callable, Mapping
from functools import cached_property, reduce

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.supports import CellSupport
from dolfinx_equilibrated.problem.boundary import Boundary
from dolfinx_equilibrated.problem.contact import Contact
from dolfinx_equilibrated.problem.convection import Convection
from dolfinx_equilibrated.problem.diffusion import Diffusion
from dolfinx_equilibrated.problem.evidence import Evidence
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.forest import SpanningForest
from dolfinx_equilibrated.problem.radiation import Radiation
from dolfinx_equilibrated.problem.term import Term
from dolfinx_equilibrated.recovery import fields

# Where α h / λ is larger, a flux that met the Robin condition exactly would be far from the truth.
_STIFF_ROBIN = 10.0
_STIFF_REACTION = 0.5  # The same for c h² / λ.


class Operator:
    """The bilinear form B, sampled for methods of one degree. Any `Load` goes with it.

    Attributes:
        cells: The support of the terms on cells.
        dirichlet: The facets on which u is given.
        neumann: The other boundary facets.
        A: The diffusion.
        reaction: The term with c, which may be zero.
        robin: The term with α, which may be zero.
        exchanges: Those of the last two that are not zero.
        terms: All terms that are not zero.
        absorption: For each cell, the energy of the constant 1.
        varies: Whether any coefficient varies within a cell or facet, on any rank.
        evidence: What the bounds on the coefficients rest on.
        radiation: If `robin` is a tangent to radiation, what it was made from.
        A_for: If A depends on u, what gives the diffusion for another u.
        contact: The term on inner facets, if there is one.
        convection: The term with the velocity, if there is one. B leaves it out.
    """

    def __init__(
        self,
        cells: CellSupport,
        boundary: Boundary,
        terms: Mapping[str, Term],
        degree: int,
        radiation: Radiation | None = None,
        A_for: Callable[[Polynomial], Diffusion] | None = None,
        convection: Convection | None = None,
        contact: Contact | None = None,
    ) -> None:
        self.contact = contact
        self.convection = convection
        self.radiation = radiation
        self.A_for = A_for
        self.is_linear = radiation is None and A_for is None
        self.geometry, self.degree = cells.geometry, degree
        self.comm, self.dim = self.geometry.comm, self.geometry.dim
        self.cells, self.boundary = cells, boundary
        self.dirichlet, self.neumann = boundary.dirichlet, boundary.neumann
        A, reaction, robin = terms["A"], terms["c"], terms["α"]
        assert (
            isinstance(A, Diffusion)
            and isinstance(reaction, Exchange)
            and isinstance(robin, Exchange)
        )
        self.A, self.reaction, self.robin = A, reaction, robin
        self.exchanges = [t for t in terms.values() if isinstance(t, Exchange) and not t.is_zero]
        self.terms: list[Term] = [A, *self.exchanges, *filter(None, [contact])]
        self.absorption = np.zeros(self.geometry.num_cells)
        for term in self.terms:
            if term.absorption is not None:
                self.absorption += term.absorption
        self.varies = A.varies or any(term.varies for term in self.exchanges)
        self.evidence = max(term.evidence for term in terms.values())
        if convection:
            self.evidence = max(self.evidence, convection.evidence)
        if convection and radiation:
            self.evidence = Evidence.estimated("the problem has both radiation and a velocity")

    def tested(self, u: Polynomial) -> np.ndarray:
        """B(u, v) for each cell's polynomials v of u's degree."""
        degree = simplex.degree_of(self.dim, len(u))
        derivative = simplex.gradient(self.dim, degree)
        result = fields.transform(derivative.T.copy(), self.A.flux(u, degree - 1))
        for term in self.exchanges:
            term.support.add_tested(result, term.support.scale * term.times(u, degree).coefficients)
        if contact := self.contact:
            contact.support.add_tested(result, contact.conductance * contact.jump(u))
        return result

    def energy(self, u: Polynomial) -> np.ndarray:
        """B(u, u) on each cell."""
        return reduce(np.add, (term.energy(u) for term in self.terms))

    def products(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        """B(u, v) on each cell, for polynomials of one degree."""
        return reduce(np.add, (term.products(u, v) for term in self.terms))

    def quadrature_error(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        """On each cell, a bound on the error of `products`."""
        return reduce(np.add, (term.quadrature_error(u, v) for term in self.terms))

    @cached_property
    def conductance(self) -> np.ndarray:
        """The energy of a function of size one on each cell."""
        return self.A.conductance + self.absorption if self.exchanges else self.A.conductance

    def conductance_through(self, facets: Facets) -> np.ndarray:
        """About the energy of a function that has size one on each of these facets."""
        return self.A.conductance_through(facets) + self.absorption[facets.cells]

    @cached_property
    def is_stiff(self) -> dict[Exchange, np.ndarray]:
        """Where each exchange term outweighs diffusion, so that a flux need not balance exactly.

        A stiff Robin condition acts as a Dirichlet condition.
        """
        thresholds = {
            self.reaction: lambda: _STIFF_REACTION * self.A.conductance,
            self.robin: lambda: _STIFF_ROBIN * self.A.conductance_through(self.neumann.facets),
        }
        return {
            term: np.zeros(len(term.support), dtype=bool)
            if term.is_zero
            else term.is_steady & (term.mean * term.support.scale > threshold())
            for term, threshold in thresholds.items()
        }

    @cached_property
    def is_better_side(self) -> np.ndarray:
        """For each facet of each cell, whether it is the better conductor of two. Collective."""
        own = self.A.facet_conductance()
        other = self.geometry.across(own)
        return (other > 0) & ((own > other) | ((own == other) & (self.geometry.sides > 0)))

    @cached_property
    def forest(self) -> SpanningForest:
        """The paths from the cells to the Dirichlet boundary. Collective at first."""
        return SpanningForest(self.geometry, self.A.conductance, self.dirichlet.facets)

    @cached_property
    def is_floating(self) -> np.ndarray:
        """For each of the forest's isolated parts, whether a constant on it has no energy."""
        return self.forest.sum_by_part(self.absorption) == 0

    @cached_property
    def has_floating_parts(self) -> bool:
        """Whether u is known only up to a constant somewhere. Collective at first."""
        absorbs = self.comm.allreduce(bool(self.absorption.all()), op=MPI.LAND)
        return not (self.boundary.is_all_dirichlet or absorbs) and bool(self.is_floating.any())

    @cached_property
    def is_anchored(self) -> np.ndarray:
        """For each cell, whether it lies in no floating part. Collective at first."""
        if not self.has_floating_parts:
            return np.ones(self.geometry.num_cells, dtype=bool)
        return self.forest.spread(1.0 * self.is_floating) == 0

    def on_floating_parts(self, integrals: np.ndarray, measures: np.ndarray) -> np.ndarray:
        """On the cells of each floating part the ratio of two sums over it; elsewhere 0."""
        sums = [self.forest.sum_by_part(values) for values in (integrals, measures)]
        return self.forest.spread(self.is_floating * sums[0] / sums[1])
