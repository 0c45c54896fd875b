"""The right-hand side of a problem, as polynomials. The solve and the bounds share its rule."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Argument, Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem import jumps, pieces
from dolfinx_equilibrated.problem.dirichlet import DirichletValues
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.evidence import Evidence
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.pieces import ByTag, pulled_back, split
from dolfinx_equilibrated.problem.projection import project
from dolfinx_equilibrated.problem.sources import PointSource, placed

logger = logging.getLogger(__name__)

_IMBALANCE, _NOTABLE_IMBALANCE = 1e-6, 1e-3  # Of the data's size.

#: What enters the domain: the source on the cells, and the inflow on the Neumann facets. Each is
#: projected onto one degree more than the method's.
Sources = Mapping[Support, Enclosure]


@dataclass(frozen=True)
class Load:
    """The data of the problem that u - offset solves.

    Attributes:
        sources: f, and α u_R - g.
        u_D: The Dirichlet values.
        offset: A constant near u. Without it, a small drop of a large pressure would lose digits.
            It is not taken off on floating parts, where u has mean zero.
        data: What it was sampled from, by symbol, if it is a problem's own.
        singular: Its point sources. The solution is then u - offset less the rates times their G.
        plain: The sources without what stands for those.
        transport: 1 if the velocity carries its solution, -1 for the adjoint, and 0 if the sources
            hold that term already or there is none.
        net_flows: The outward flow through each floating conductor, if not all are zero.
    """

    sources: Sources
    u_D: DirichletValues
    offset: float = 0.0
    data: Mapping[str, ByTag] | None = None
    singular: Sequence[PointSource] = ()
    plain: Sources | None = None
    transport: int = 0
    net_flows: Sequence[float] = ()

    @property
    def given(self) -> Sources:
        """The sources as the user gave them."""
        return self.plain or self.sources

    @property
    def evidence(self) -> Evidence:
        """What the enclosures of the data rest on. Collective at first."""
        return max(data.evidence for data in (*self.sources.values(), self.u_D.projection))


def moments(sources: Sources, support: Support, degree: int) -> np.ndarray:
    """The integrals of one of the sources against its support's polynomials."""
    return support.scale * sources[support].coefficients[: simplex.size(support.dim, degree)]


def tested(operator: Operator, sources: Sources, degree: int) -> np.ndarray:
    """The integrals of all sources against each cell's polynomials."""
    result = moments(sources, operator.cells, degree)
    operator.neumann.add_tested(result, moments(sources, operator.neumann, degree))
    return result


def constant(operator: Operator, value: float | np.ndarray) -> Polynomial:
    """The polynomial of degree zero with this value on all cells, or these values on each."""
    return np.full((1, operator.geometry.num_cells), value / simplex.constant(operator.dim))


def plus_constant(operator: Operator, u: Polynomial, value: float) -> Polynomial:
    """A polynomial on the cells, raised by a constant on all but floating parts."""
    if value:
        u = u.copy()
        u[:1] += constant(operator, value * operator.is_anchored)
    return u


def project_load(operator: Operator, data: Mapping[str, ByTag], points: Argument = ()) -> Load:
    """The load of a problem's data, which are named by their symbols. Collective."""
    cells, neumann, degree = operator.cells, operator.neumann, operator.degree

    def source(support: Support, offset: float) -> Enclosure:
        if support is neumann:
            tables = data["g"], data["α"], data["u_R"]
            parts = split(support, *tables, formula=lambda g, α, u_R: α * (u_R - offset) - g)
            if operator.radiation:
                parts = operator.radiation.inflow(offset)
        elif offset:
            parts = split(support, data["f"], data["c"], formula=lambda f, c: f - c * offset)
        else:
            parts = split(support, data["f"])
        terms = (term for term in operator.exchanges if term.support is support)
        is_stiff = any(total(operator.comm, operator.is_stiff[term].any()) for term in terms)
        return project(support, pulled_back(parts), degree + 1, is_stiff)

    sources: dict[Support, Enclosure] = {s: source(s, 0.0) for s in (cells, neumann)}
    offset = _offset(operator, sources, data["u_D"])
    for term in operator.exchanges if offset else []:
        if term.varies or term.support is neumann:
            sources[term.support] = source(term.support, offset)
        else:
            sources[cells].coefficients[:1] -= term.mean * constant(operator, offset)
    singular = placed(operator, points)
    plain = {support: data.scaled(1.0) for support, data in sources.items()} if singular else None
    for _, rate, green in singular:
        for support, smooth in green.sources.items():
            sources[support].subtract(smooth.scaled(-rate))
    if operator.has_floating_parts:
        _check_balance(operator, sources)
        balance(operator, sources)
    shifted = split(operator.dirichlet, data["u_D"], formula=lambda u_D: u_D - offset)
    u_D = DirichletValues(operator.dirichlet, shifted, degree, offset)
    return Load(sources, u_D, offset, data, singular, plain, int(bool(operator.convection)))


def with_transport_of(operator: Operator, load: Load, w: Polynomial) -> Load:
    """The load whose sources hold the convection term of w, or its adjoint by parts. Collective."""
    if not (load.transport and operator.convection):
        return load
    sources = {support: source.scaled(1.0) for support, source in load.sources.items()}
    if load.transport > 0:
        sources[operator.cells].subtract(operator.convection.carried(w))
    else:
        sources[operator.cells].subtract(operator.convection.spread(-w))
        sources[operator.neumann].subtract(operator.convection.outflow(operator.neumann, w))
    return replace(load, sources=sources, transport=0)


def unit_load_of(operator: Operator, is_one: np.ndarray, given: Sources | None = None) -> Load:
    """The load with these sources, and the value 1 on some Dirichlet facets. Collective."""
    ones = split(operator.dirichlet, {None: pieces.number(operator.dirichlet, 1.0)})
    return load_of(operator, given or {}, [piece[is_one[piece.columns]] for piece in ones])


def _offset(operator: Operator, sources: Sources, u_D: ByTag) -> float:
    """The Dirichlet value nearest to zero if all are far from it, or else the best constant."""
    comm, dirichlet = operator.comm, operator.dirichlet
    if not operator.boundary.has_dirichlet:
        supply = sum(s.integrals(source.coefficients).sum() for s, source in sources.items())
        supply, absorption = total(comm, [supply, operator.absorption.sum()])
        return float(supply / absorption) if absorption else 0.0
    values = pieces.sample(dirichlet, split(dirichlet, u_D), jumps.approaches(dirichlet.dim))
    extremes = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
    lowest, highest = total(comm, extremes, MPI.MAX) * [-1, 1]
    nearest = float(np.clip(0.0, lowest, highest))
    return nearest if abs(nearest) > highest - lowest else 0.0


def _check_balance(operator: Operator, sources: Sources) -> None:
    """Refuse a floating part whose sources do not add up to zero, beyond the quadrature's error."""
    integrals = []
    for support, source in sources.items():
        unsure = np.broadcast_to(source.errors[0], len(support))
        values = source.coefficients[0], np.sqrt(source.beyond(0)), unsure
        integrals.append(
            [operator.forest.sum_by_part(support.integrals(v[None]), support.cells) for v in values]
        )
    by_part = np.array(integrals)[..., operator.is_floating]
    (supply, inflow), (imbalance, size, slack) = by_part[:, 0], np.abs(by_part.sum(axis=0))
    if np.any(unbalanced := imbalance > _IMBALANCE * size + slack):
        part = np.argmax(unbalanced)
        raise ValueError(
            "A connected part of the mesh has no Dirichlet boundary, and its data do not "
            f"balance: f integrates to {supply[part]:.9g}, but the outward Neumann flux to "
            f"{0.0 - inflow[part]:.9g}. Make the two equal, or give the part a Dirichlet or Robin "
            "condition."
        )
    if operator.comm.rank == 0 and np.any(imbalance > _NOTABLE_IMBALANCE * size):
        logger.warning(
            "Where there is no Dirichlet boundary, the data balance only to %.1f%%. That may "
            "be the quadrature's error, so f is shifted. Check the data, or refine the mesh.",
            100 * np.max(imbalance[size > 0] / size[size > 0]),
        )


def balance(operator: Operator, sources: Sources) -> None:
    """Take a constant off f on each floating part, so that its sources add up to zero."""
    cells, unit = operator.cells, unit_density(operator, operator.cells)
    volumes = cells.integrals(unit.coefficients)

    def density(name: str) -> np.ndarray:
        integrals = (s.to_cells(s.integrals(getattr(data, name))) for s, data in sources.items())
        return operator.on_floating_parts(np.asarray(sum(integrals)), volumes)

    excess = density("coefficients")
    # The volumes' own error is a small share of them, which the factor 2 covers.
    doubt = operator.on_floating_parts(cells.integrals(unit.errors), volumes) * np.abs(excess)
    sources[cells].subtract(unit.scaled_within(cells.dim, excess, 2 * (density("errors") + doubt)))


def load_of(operator: Operator, given: Sources, dirichlet: Sequence[pieces.Piece] = ()) -> Load:
    """The load with these sources and Dirichlet values, and zero for all others. Collective."""
    supports: list[Support] = [operator.cells, operator.neumann]
    sources = {s: given.get(s) or Enclosure.zero(s, operator.degree + 1) for s in supports}
    return Load(sources, DirichletValues(operator.dirichlet, list(dirichlet), operator.degree, 0.0))


def unit_density(operator: Operator, support: Support) -> Enclosure:
    """The density 1 on the true cells or facets, which on curved ones is their stretch."""
    one: ByTag = {None: pieces.number(support, 1.0)}
    return project(support, pulled_back(split(support, one)), operator.degree + 1)
