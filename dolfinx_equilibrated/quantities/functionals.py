"""Quantities as the data of dual problems. Making one is collective."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_equilibrated.core.aliases import Argument, Tags
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.supports import CellSupport, FacetSupport, Support
from dolfinx_equilibrated.problem import regions
from dolfinx_equilibrated.problem.datum import Datum
from dolfinx_equilibrated.problem.dirichlet import DirichletValues
from dolfinx_equilibrated.problem.load import Load, balance, constant, unit_density
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.pieces import Piece, number, pulled_back, split
from dolfinx_equilibrated.problem.projection import Projection, project
from dolfinx_equilibrated.problem.witnesses import Memory
from dolfinx_equilibrated.quantities.tally import Tally


@dataclass(frozen=True)
class Functional:
    """Q(u) = (q, w) + <r, w>_N + ∫_D ψ (-A grad w · n) + a known part, with w = u - offset.

    Attributes:
        dual: The load with the sources q and r and the Dirichlet values ψ, unless all are zero.
        known: The part that the data alone give.
        reason: Why the bounds on Q do not hold for the quantity, if it is only close to Q.
        section: Inner facets whose flow is to be added, which has no dual problem here.
    """

    dual: Load | None
    known: Tally
    reason: str | None = None
    section: FacetSupport | None = None


def dual_load(
    operator: Operator, given: Mapping[Support, Projection], is_one: np.ndarray | None = None
) -> Load | None:
    """The load with these sources, and with ψ = 1 on some Dirichlet facets. It owns the sources."""
    dirichlet, degree = operator.dirichlet, operator.degree
    is_one = np.zeros(len(dirichlet), dtype=bool) if is_one is None else is_one
    sources: dict[Support, Projection] = {
        s: given.get(s) or project(s, [], degree + 1) for s in (operator.cells, operator.neumann)
    }
    if not total(operator.comm, is_one.any() or any(q.has_more_than(0) for q in sources.values())):
        return None
    if operator.has_floating_parts:
        balance(operator, sources)  # There u has mean zero, so this leaves Q as it is.
    ones = Piece(number(dirichlet, 1.0), dirichlet.facets[is_one], np.flatnonzero(is_one))
    return Load(sources, DirichletValues(dirichlet, [ones], degree, 0.0))


def flow(operator: Operator, load: Load, given: Tags) -> Functional:
    """ψ is 1 on Dirichlet facets. Through the others flows α u less the given inflow."""
    neumann, known = operator.neumann, Tally(operator)
    outer, section = regions.flow_sections(operator, given, "Flow")
    is_chosen = outer[neumann.indices]
    one = neumann.restrict(constant(operator, 1.0)) * is_chosen
    known.add_tested(neumann, load.sources[neumann], -one)
    transfer = operator.robin.times(constant(operator, 1.0), operator.degree + 1).scaled(
        1.0 * is_chosen
    )
    dual = dual_load(operator, {neumann: transfer}, outer[operator.dirichlet.indices])
    reason = None if section is None else "the facets lie inside the mesh"
    return Functional(dual, known, reason, section)


def integral(operator: Operator, load: Load, weight: Argument, memory: Memory) -> Functional:
    """q is the weight."""
    cells, geometry, known = operator.cells, operator.geometry, Tally(operator)
    data: dict[int | None, Datum] = {}
    if isinstance(weight, Mapping):
        regions.chosen_cells(operator, list(weight), "Integral's weight")
        data = {tag: Datum(weight[tag], geometry, f"weight[{tag}]") for tag in sorted(weight)}
    else:
        data[None] = Datum(weight, geometry, "weight")
    by_tag = split(CellSupport(geometry, cells.markers), data)  # Not by the problem's parts.
    with memory.lent_to(data.values()):
        q = project(cells, pulled_back(cells, by_tag), operator.degree + 1)
    known.add_tested(cells, q, constant(operator, load.offset * operator.is_anchored))
    return Functional(dual_load(operator, {cells: q}), known)


def cell_mean(operator: Operator, load: Load, given: Tags | None) -> Functional:
    """q is one over the volume."""
    cells = operator.cells
    (q,) = _mean_densities(operator, {cells: regions.chosen_cells(operator, given, "Mean")})
    known = _offset_part(operator, load, {cells: q})
    return Functional(dual_load(operator, {cells: q}), known)


def facet_mean(operator: Operator, load: Load, given: Tags) -> Functional:
    """r is one over the area. On Dirichlet facets u is known, and inner ones borrow from cells."""
    geometry, cells = operator.geometry, operator.cells
    outer, inner = regions.chosen_facets(operator, given, "Mean")
    sides = FacetSupport(geometry, Facets(*np.nonzero(inner[geometry.facets])), None)
    shares: dict[Support, np.ndarray] = {
        s: outer[s.indices] for s in (operator.neumann, operator.dirichlet)
    }
    r, fixed, within = _mean_densities(operator, shares | {sides: np.full(len(sides), 0.5)})
    known = _offset_part(operator, load, {operator.neumann: r, sides: within})
    known.add_product(operator.dirichlet, load.u_D.projection, fixed)
    q = project(cells, [], operator.degree + 1)
    sides.add_tested(q.coefficients, sides.scale * within.coefficients)
    q.coefficients[:] /= cells.scale
    reason = "the facets lie inside the mesh" if total(operator.comm, len(sides)) else None
    return Functional(dual_load(operator, {cells: q, operator.neumann: r}), known, reason)


def _offset_part(operator: Operator, load: Load, densities: Mapping[Support, Projection]) -> Tally:
    """What the offset adds to a mean: all of it, less the share of floating parts."""
    known = Tally(operator, load.offset)
    for support, density in densities.items():
        is_floating = ~operator.is_anchored[support.cells]
        known.add(-load.offset * support.integrals(density.coefficients)[is_floating])
    return known


def _mean_densities(operator: Operator, shares: Mapping[Support, np.ndarray]) -> list[Projection]:
    """Densities that are in proportion to these shares, and integrate to one together."""
    densities = {s: unit_density(operator, s).scaled(1.0 * share) for s, share in shares.items()}
    measure = total(
        operator.comm, sum(s.integrals(d.coefficients).sum() for s, d in densities.items())
    )
    return [density.scaled(1 / float(measure)) for density in densities.values()]
