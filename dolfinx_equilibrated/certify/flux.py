"""A flux beside a function, and bounds on all that it leaves. Theorem 1 of docs/proofs.md."""

from functools import reduce

import numpy as np

from dolfinx_equilibrated.certify.conformity import conforming
from dolfinx_equilibrated.certify.misfit import Misfit, difference, joined, norm
from dolfinx_equilibrated.certify.oscillation import mean_norms, oscillation_bound
from dolfinx_equilibrated.certify.settling import Settlement, is_settled, settle
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.evidence import Evidence
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.recovery import raviart_thomas


class CheckedFlux:
    """For every v, l(v) - B(w, v) is the misfit and the rests tested with v, plus <σ·n, v>_D.

    Norms have a row for each term of the operator and a column for each cell.

    Attributes:
        misfit: That of the conforming flux to w.
        distances: Bounds on its norms.
        remainders: By name, the norms of fields that act on v as the rests do.
        misplaced: On each cell, a share of one more such norm, for the errors of the rests' means
            and for penalties.
        allowances: On each cell, the part of all those that allows for quadrature.
        leaks: A bound on the outflow through each Dirichlet facet that `outflows` leaves out.
        evidence: What all this rests on.
    """

    def __init__(self, load: Load, candidate: Misfit) -> None:
        self.operator = operator = candidate.operator
        self.evidence = max(operator.evidence, load.evidence)
        self.misfit, divergence = conforming(candidate)
        squares = self.misfit.squares()
        self.distances = np.sqrt(squares)
        self.allowances = np.zeros(len(operator.cells))
        if operator.varies:
            widened = np.sqrt(squares + self.misfit.quadrature_errors(self.misfit))
            widened[0] = np.fmin(
                widened[0], operator.A.misfit_bound(self.distances[0], candidate.w)
            )
            self.allowances += np.sum(widened - self.distances, axis=0)
            self.distances = widened

        rests = self._rests(load, divergence)
        means = {support: support.integrals(rest.coefficients) for support, rest in rests.items()}
        settlement, norms = self._carried_off(means)
        self._flows = settlement.flows
        self.remainders = {"algebraic": norms}
        for name, term in {"source": operator.reaction, "neumann": operator.robin}.items():
            rest = rests[term.support]
            self.remainders[name] = oscillation_bound(operator, term, rest.norm_beyond(1))
            if rest.doubt.any():
                self.allowances += oscillation_bound(operator, term, rest.doubt).sum(axis=0)
        self.leaks = np.zeros(len(operator.dirichlet))
        self.misplaced = np.zeros(len(operator.cells))
        self._allow_for_means({s: s.integrals(rest.errors) for s, rest in rests.items()})
        if operator.boundary.has_penalties:
            self.misplaced = joined(operator, self.misplaced, self._through_penalties())

    def _through_penalties(self) -> np.ndarray:
        """Where a Dirichlet facet stands for a Robin one, v is not zero, and σ·n acts on it."""
        dirichlet = self.operator.dirichlet
        sizes = np.linalg.norm(self.outflows(dirichlet.facets), axis=0)
        sizes += self.leaks * simplex.constant(dirichlet.dim)
        squares = sizes**2 / dirichlet.scale * self.operator.boundary.resistances
        return np.sqrt(dirichlet.to_cells(squares))

    def _rests(self, load: Load, divergence: Polynomial) -> dict[Support, Enclosure]:
        """f - c p - div σ on the cells, and α (u_R - p) - g + σ·n on the Neumann facets."""
        operator = self.operator
        cells = operator.cells
        neumann = operator.neumann
        rests = {support: source.scaled(1.0) for support, source in load.sources.items()}
        rests[cells].coefficients[: len(divergence)] -= divergence / cells.scale
        rests[neumann].coefficients += self.misfit.outflows(neumann.facets) / neumann.scale
        for term, level in self.misfit.levels.items():
            p = difference(level, -term.support.restrict(self.misfit.w))
            rests[term.support].subtract(term.weighted(p, operator.degree + 1))
        return rests

    def _carried_off(self, integrals: dict[Support, np.ndarray]) -> tuple[Settlement, np.ndarray]:
        """The settlement of sources that are constant on each cell and facet, and its norms."""
        operator = self.operator
        sources = np.add.reduce([support.to_cells(x) for support, x in integrals.items()])
        settlement = settle(operator, sources)
        if not is_settled(operator, sources, settlement):
            cause = "c or α is too narrow for the mesh to prove that it takes up the sources"
            self.evidence = max(self.evidence, Evidence.estimated(cause))
        facets = operator.neumann.facets
        settlement.flows[facets.local, facets.cells] -= integrals[operator.neumann]
        norms = settlement.norms(operator)
        for term in (term for term in operator.exchanges if term.varies):
            # The rise balances the means only, since it is the same all over a cell.
            spread = (term.greatest - term.least) / (2 * simplex.constant(term.support.dim))
            rise = np.abs(settlement.rise[term.support.cells])
            norms += oscillation_bound(operator, term, spread * rise)
        return settlement, norms

    def _allow_for_means(self, errors: dict[Support, np.ndarray]) -> None:
        """Errors of unknown sign act on v no more than their sizes do on |v|."""
        operator = self.operator
        if operator.has_floating_parts:
            hidden = sum(
                t.support.to_cells(t.greatest) for t in (operator.reaction, operator.robin)
            )
            if total(operator.comm, np.any(hidden * ~operator.is_anchored)):
                cause = "c or α has a feature that is too narrow for the mesh"
                self.evidence = max(self.evidence, Evidence.estimated(cause))
        sizes = np.add.reduce([support.to_cells(x) for support, x in errors.items()])
        if not (size := norm(operator, sizes)):
            return
        settlement, norms = self._carried_off(errors)
        # On a floating part v may be taken to have mean zero on the anchor, where all ends up.
        left = mean_norms(operator.cells, settlement.left * ~operator.is_anchored)
        norms += oscillation_bound(operator, operator.reaction, left)
        self.leaks = np.abs(operator.dirichlet.facets.pick(settlement.flows))
        # The cells that cause the cost are to be refined, and not those that the flows cross.
        self.misplaced = sizes * (norm(operator, norms) / size)
        self.allowances += self.misplaced

    def outflows(self, facets: Facets) -> np.ndarray:
        """The moments of σ·n, with the flows that balance the rests' means."""
        moments = self.misfit.outflows(facets)
        moments[0] += facets.pick(self._flows) * simplex.constant(self.operator.dim - 1)
        return moments

    def balanced_field(self) -> VectorField:
        """σ, with those flows."""
        dim = self.operator.dim
        lowest = raviart_thomas.space(dim, 1).field * simplex.constant(dim - 1)
        table = simplex.resize(dim, 1, self.operator.degree + 1) @ lowest
        return self.misfit.flux() + table @ self._flows

    def sizes(self, *norms: np.ndarray) -> np.ndarray:
        """A norm on each cell. In all, they bound the remainders together with some other norms."""
        rows = reduce(np.add, [*norms, *self.remainders.values()])
        return joined(self.operator, np.sqrt(np.einsum("tn,tn->n", rows, rows)), self.misplaced)
