"""All that this layer takes from the steady ones: terms, loads, functionals and solves.

Everything here is collective. Potentials and fluxes have one degree more than the method.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated import methods
from dolfinx_equilibrated.certify.lifting import lift
from dolfinx_equilibrated.certify.misfit import Misfit, norm, round_off
from dolfinx_equilibrated.certify.pair import Pair
from dolfinx_equilibrated.certify.tally import Tally
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.core.parallel import refuse, total
from dolfinx_equilibrated.estimation.approach import Approach
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.spaces import (
    Potentials,
    sharpening_fluxes,
)
from dolfinx_equilibrated.geometry.joints import has_pinches
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.methods import Method, polynomials
from dolfinx_equilibrated.problem import Problem, sampler_of
from dolfinx_equilibrated.problem.dirichlet import DirichletValues
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.load import Load, plus_constant
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.pieces import ByTag, pulled_back, split
from dolfinx_equilibrated.problem.projection import project
from dolfinx_equilibrated.quantities import Quantity
from dolfinx_equilibrated.quantities.compound import Workbench
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.recovery import raviart_thomas
from dolfinx_equilibrated.solvers.discrete import DiscreteProblem, discretise


class Density(NamedTuple):
    """A polynomial on each cell or facet, and two rests by their norms on the reference simplex.

    Attributes:
        tail: The rest that is orthogonal to the polynomials.
        error: The other rest, a row for each degree.
    """

    coefficients: Polynomial
    tail: np.ndarray
    error: np.ndarray


class Conduction(NamedTuple):
    """A grad s as a polynomial, and bounds on its errors on each cell.

    Attributes:
        rest: The energy norm of what the polynomial leaves.
        round_off: That of an error in the last digits of s.
        quadrature: See `Diffusion.error_factors`.
    """

    field: VectorField
    rest: np.ndarray
    round_off: np.ndarray
    quadrature: tuple[np.ndarray, np.ndarray]


class Range(NamedTuple):
    """A coefficient's least and greatest values on each cell or facet."""

    least: np.ndarray
    greatest: np.ndarray


@dataclass(frozen=True)
class Forcing:
    """The data of a problem with c + z m: sources + (z - base) slope, and Dirichlet values.

    Attributes:
        load: The data at the base shift.
        slope: A source on the cells, if there is one.
    """

    load: Load
    slope: Enclosure | None = None


class Dirichlet(NamedTuple):
    """What the polynomial trace leaves of some Dirichlet values.

    Attributes:
        gap: That rest.
        energy: With `mass`, an extension of it has at most the energy `energy` + |z| `mass`.
    """

    gap: Density
    energy: float
    mass: float


class Known(NamedTuple):
    """The part of a quantity that a load alone gives: value + (z - base) slope, with errors."""

    value: float
    slope: float
    value_error: float
    slope_error: float


class Dual(NamedTuple):
    """A quantity on a mesh.

    Attributes:
        forcing: The data of its dual problem, unless they are zero.
        known: For each load, the part that needs no solution.
        reason: Why this is only close to the quantity, if it is.
    """

    forcing: Forcing | None
    known: list[Known]
    reason: str | None


class Snapshot(NamedTuple):
    """The fields of a steady solve.

    Attributes:
        flux: The Raviart-Thomas moments on each cell.
        errors: Each cell's part of the bound on the energy error.
        reason: Why that bound does not hold, if it does not.
    """

    potential: Polynomial
    flux: np.ndarray
    errors: np.ndarray
    reason: str | None


class Body:
    """A problem's coefficients on one mesh.

    Attributes:
        base: The shift at which loads are stated. With it no part of the mesh floats.
        degree: That of potentials and fluxes.
        metric: R for the mean of A on each cell, by cell, row and column.
        least_ratio: On each cell, a θ with A ≥ θ times that mean.
        least_A: On each cell, a bound on A's eigenvalues from below.
        evidence: What the bounds on all data that it has met rest on.
    """

    def __init__(self, problem: Problem, method: Method, base: float) -> None:
        sampler = sampler_of(problem)
        self._data = sampler.data
        self._operator = operator = sampler.operator(method.degree)
        self.geometry = operator.geometry
        self.comm = operator.comm
        self.dim = operator.dim
        self.cells = operator.cells
        self.neumann = operator.neumann
        self.dirichlet = operator.dirichlet
        self.base = base
        self.degree = method.degree + 1
        if methods.scheme_of(method).is_conforming and has_pinches(self.geometry):
            method = methods.SIPG(method.degree)
        self._method = method
        self._capacity = Exchange(self.cells, self._data["m"], method.degree)
        refuse(
            self.comm,
            not np.all(self._capacity.least > 0),
            "capacity must be positive everywhere for a problem in time. Give it for every "
            "material; a small value will do for a gas.",
        )
        self.capacity, self.reaction, self.robin = (
            Range(term.least, term.greatest)
            for term in (self._capacity, operator.reaction, operator.robin)
        )
        self.metric = operator.A.metric.T.reshape(-1, self.dim, self.dim)
        self.least_ratio = operator.A.least_ratio
        self.least_A = operator.A.smallest * operator.A.least_ratio
        self._at_base = self._shifted(base)
        self._potentials = Potentials(self._at_base, self.degree)
        self.evidence = max(operator.evidence, self._capacity.evidence, self._at_base.evidence)

    def _shifted(self, shift: float) -> Operator:
        operator = self._operator
        table = split(
            self.cells, self._data["c"], self._data["m"], formula=lambda c, m: c + shift * m
        )
        terms = {"A": operator.A, "c": Exchange(self.cells, table, operator.degree)}
        return Operator(
            self.cells, operator.boundary, terms | {"α": operator.robin}, operator.degree
        )

    def continuous(self, s: Polynomial, forcing: Forcing | None = None) -> Polynomial:
        """The mean at each node, with the trace of some Dirichlet values, or else with zero."""
        trace = (forcing.load if forcing else self._no_load).u_D.at_nodes(self.degree)
        return self._potentials.polynomial(self._potentials.average(s, trace))

    def conduction(self, s: Polynomial) -> Conduction:
        """A grad s."""
        A = self._operator.A
        field = A.flux(s, self.degree)
        rest = last_digits = round_off(self._at_base, s)
        if A.variations:
            misfit = Misfit(self._at_base, s, A.mean_flux(s, self.degree) - field, {})
            rest = rest + np.sqrt(misfit.squares() + misfit.quadrature_errors(misfit))[0]
        return Conduction(field, rest, last_digits, A.error_factors(s))

    def exchanges(self, s: Polynomial) -> tuple[Density, Density, Density]:
        """The products m s and c s on the cells, and α s on the Neumann facets."""
        terms = self._capacity, self._operator.reaction, self._operator.robin
        stored, reacted, exchanged = (density(term.times(s, self.degree)) for term in terms)
        return stored, reacted, exchanged

    def forcing(self, problem: Problem | None, initial: Problem | None = None) -> Forcing:
        """The data of a problem on this mesh, and z m u_0 for the `f` of another."""
        data = sampler_of(problem).data if problem else {key: {} for key in self._data}
        tables = data["g"], data["α"], data["u_R"]
        sources: dict[Support, Enclosure] = {
            self.cells: self._projected(self.cells, data["f"]),
            self.neumann: self._projected(
                self.neumann, *tables, formula=lambda g, α, u_R: α * u_R - g
            ),
        }
        slope = None
        if initial is not None:
            factors = self._data["m"], sampler_of(initial).data["f"]
            slope = self._projected(self.cells, *factors, formula=lambda m, u: m * u)
            sources[self.cells].subtract(slope.scaled(-self.base))
        pieces = split(self.dirichlet, data["u_D"])
        values = DirichletValues(self.dirichlet, pieces, self._operator.degree, 0.0)
        return Forcing(Load(sources, values), slope)

    def _projected(
        self, support: Support, *tables: ByTag, formula: Callable | None = None
    ) -> Enclosure:
        return project(support, pulled_back(split(support, *tables, formula=formula)), self.degree)

    @cached_property
    def _no_load(self) -> Load:
        return self.forcing(None).load

    def is_zero(self, forcing: Forcing) -> bool:
        """Whether it has no data at all."""
        parts = (*self.sources(forcing), density(forcing.load.u_D.projection))
        return not total(self.comm, any(array.any() for part in parts for array in part))

    def sources(self, forcing: Forcing) -> tuple[Density, Density, Density]:
        """Those on the cells and on the Neumann facets at the base shift, and the slope."""
        sources = forcing.load.sources
        self.evidence = max(self.evidence, forcing.load.evidence)
        slope = forcing.slope or self._no_load.sources[self.cells]
        self.evidence = max(self.evidence, slope.evidence)
        return density(sources[self.cells]), density(sources[self.neumann]), density(slope)

    def dirichlet_rest(self, forcing: Forcing) -> Dirichlet:
        """What `continuous` misses of the Dirichlet values."""
        values = forcing.load.u_D
        trace = values.at_nodes(self.degree)
        whole = density(values.projection)
        gap = whole._replace(coefficients=whole.coefficients - trace)
        lifting = lift(self._at_base, values, self.degree)
        self.evidence = max(self.evidence, lifting.evidence)
        if not (low := norm(self._at_base, lifting.norms)):
            return Dirichlet(gap, 0.0, 0.0)
        shift, stiff = self._stiff
        return Dirichlet(
            gap, low**2, norm(stiff, lift(stiff, values, self.degree).norms) ** 2 / shift
        )

    @cached_property
    def _stiff(self) -> tuple[float, Operator]:
        """A shift at which the capacity outweighs all other terms, and its operator."""
        rates = self._at_base.conductance / (self.capacity.least * self.cells.scale)
        shift = 1e3 * max(self.comm.allgather(float(rates.max(initial=0.0))))
        return shift, self._shifted(shift)

    def dual(self, quantity: Quantity, loads: list[Forcing]) -> Dual:
        """A quantity's functional. The -d/dt (m G, u) of a point value is the dual's slope."""
        functionals = [quantity.functional(self._at_base, each.load) for each in loads]
        first = functionals[0]
        if first.section is not None:
            raise ValueError(
                "A flow through inner facets that do not split the body cannot be followed in "
                "time. Take the flow through a boundary, or the change of an Integral."
            )
        known = []
        for forcing, functional in zip(loads, functionals, strict=True):
            slope = Tally(self._at_base)
            if first.kernel is not None and forcing.slope is not None:
                slope.add_product(self.cells, forcing.slope, first.kernel)
            tallies = functional.known, slope
            self.evidence = max(self.evidence, *(tally.evidence for tally in tallies))
            errors = total(self.comm, [t.errors.sum() + t.round_off for t in tallies])
            known.append(Known(functional.known.value(), slope.value(), *errors.tolist()))
        reason = first.reason if first.excess is None else "the facets lie inside the mesh"
        if self._at_base.boundary.has_penalties:
            reason = "a Robin coefficient is so large that it is taken as a Dirichlet condition"
        if first.dual is None:
            return Dual(None, known, reason)
        stored = None if first.kernel is None else self._capacity.product(first.kernel).scaled(-1.0)
        return Dual(Forcing(first.dual, stored), known, reason)

    def solver(self, shift: float) -> Callable[[Forcing, bool, float, Polynomial], Snapshot]:
        """Solves with c + shift m, for a forcing's load if asked, a share of its slope, and m s."""
        operator = self._shifted(shift)
        discrete = DiscreteProblem(operator, self._method)
        spaces = Potentials(operator, self.degree), sharpening_fluxes(operator)
        return partial(self._snapshot, discrete, spaces)

    def _snapshot(
        self,
        discrete: DiscreteProblem,
        spaces: tuple,
        forcing: Forcing,
        has_load: bool,
        share: float,
        s: Polynomial,
    ) -> Snapshot:
        load = forcing.load if has_load else self._no_load
        source = load.sources[self.cells].scaled(1.0)
        source.subtract(self._capacity.times(-s, self.degree))
        if forcing.slope is not None:
            source.subtract(forcing.slope.scaled(-share))
        load = replace(load, sources={**load.sources, self.cells: source})
        start = Approximation(discrete, load, s).for_sharpening().solution(load)
        pair = Pair(load, Approach(start, spaces[0], spaces[1], is_solution=True).sharpened())
        flux = raviart_thomas.space(self.dim, self.degree).moments @ pair.flux.balanced_field()
        reason = start.unbounded.cause if has_load and start.unbounded else None
        return Snapshot(pair.s, flux, pair.distances + sum(pair.remainders), reason)

    def steady_state(
        self, problem: Problem, quantities: Mapping[str, Quantity]
    ) -> tuple[Polynomial, dict[str, Interval]]:
        """The solution of a steady problem on this mesh, and its intervals."""
        discrete, load = discretise(problem, self._method)
        if discrete.operator.has_floating_parts:
            raise ValueError(
                'initial is "steady", but nothing fixes the level of the steady state on a part '
                "of the mesh. Give an initial value, or a Dirichlet or Robin condition."
            )
        w = discrete.solve_shifted(load)
        brackets = Workbench(Approximation(discrete, load, w)).brackets(quantities)
        intervals = {name: bracket.interval for name, bracket in brackets.items()}
        self.evidence = max(self.evidence, discrete.operator.evidence, load.evidence)
        return plus_constant(discrete.operator, w, load.offset), intervals

    @cached_property
    def _space(self) -> fem.FunctionSpace:
        return fem.functionspace(self.geometry.mesh, ("Lagrange", self.degree))

    def function(self, s: Polynomial) -> fem.Function:
        """A potential as a DOLFINx function."""
        function = fem.Function(self._space, name="u")
        return polynomials.interpolate(self.geometry, s[None], self.degree, function)


def density(data: Enclosure) -> Density:
    """An enclosure's polynomial and rests."""
    errors = np.broadcast_to(data.errors, (len(data.errors), len(data.tail)))
    return Density(data.coefficients, np.sqrt(data.tail) + data.slack, errors)
