"""Quantities as the data of dual problems. Making one is collective."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_equilibrated.certify.oscillation import poincare_constants
from dolfinx_equilibrated.certify.tally import Tally
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Argument, Tags
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.supports import CellSupport, FacetSupport, Support
from dolfinx_equilibrated.problem import regions
from dolfinx_equilibrated.problem.datum import Datum
from dolfinx_equilibrated.problem.enclosure import Enclosure
from dolfinx_equilibrated.problem.load import Load, balance, constant, unit_density, unit_load_of
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.pieces import pulled_back, split
from dolfinx_equilibrated.problem.projection import project
from dolfinx_equilibrated.problem.stiff_robin import TAKEN_AS_FIXED


@dataclass(frozen=True)
class Functional:
    """Q(u) = (q, w) + <r, w>_N + ∫_D ψ (-A grad w · n) + a known part, with w = u - offset.

    Attributes:
        dual: The load with the sources q and r and the Dirichlet values ψ, unless all are zero.
        known: The part that the data alone give.
        reason: Why the bounds on Q do not hold for the quantity, if it is only close to Q.
        section: Inner facets whose flow is to be added, if it has no dual problem.
        excess: On each cell, the norm of the quantity less Q, if that vanishes on polynomials.
        kernel: G, if `known` holds (f, G) and q holds -c G. In time, f - m u_t stands for f.
        uses_coefficients: Whether a point value would need another Q for other coefficients.
        outside: For a flow, whether each Neumann facet counts, and so has the dual value 1 outside.
        behind: For a flow through inner facets, whether each cell counts likewise.
    """

    dual: Load | None
    known: Tally
    reason: str | None = None
    section: FacetSupport | None = None
    excess: np.ndarray | None = None
    kernel: Enclosure | None = None
    uses_coefficients: bool = False
    outside: np.ndarray | None = None
    behind: np.ndarray | None = None


def dual_load(
    operator: Operator, given: Mapping[Support, Enclosure], is_one: np.ndarray | None = None
) -> Load | None:
    """The load with these sources, and with ψ = 1 on some Dirichlet facets. It owns the sources."""
    dirichlet = operator.dirichlet
    is_one = np.zeros(len(dirichlet), dtype=bool) if is_one is None else is_one
    if not total(operator.comm, is_one.any() or any(q.has_more_than(0) for q in given.values())):
        return None
    load = replace(unit_load_of(operator, is_one, given), transport=-bool(operator.convection))
    if operator.has_floating_parts:
        balance(operator, load.sources)  # There u has mean zero, so this leaves Q as it is.
    return load


def flow(operator: Operator, load: Load, given: Tags, is_carried: bool = False) -> Functional:
    """ψ is 1 on Dirichlet facets. Through the others flows α u less the given inflow.

    What crosses inner facets that split the body leaves the cells behind them, with f - c u.
    """
    neumann, known = operator.neumann, Tally(operator)
    outer, section = regions.flow_sections(operator, given, "Flow")
    is_chosen = outer[neumann.indices]
    is_one = outer[operator.dirichlet.indices]
    sources: dict[Support, Enclosure] = {}
    behind = kernel = None
    is_plain = not (load.singular or operator.convection)
    if section is not None and is_plain and not total(operator.comm, outer.any()):
        behind = regions.cells_behind(operator, section)
    if behind is not None:
        section = None
        is_chosen = behind[neumann.owners]
        is_one = behind[operator.dirichlet.owners]
        kernel = Enclosure.zero(operator.cells, operator.degree + 1)
        kernel.coefficients[:1] = constant(operator, -1.0 * behind)
        known.add_tested(operator.cells, load.given[operator.cells], kernel.coefficients[:1])
        sources[operator.cells] = operator.reaction.weighted(
            -kernel.coefficients, operator.degree + 1
        )
    one = neumann.restrict(constant(operator, 1.0)) * is_chosen
    known.add_tested(neumann, load.given[neumann], -one)
    sources[neumann] = operator.robin.weighted(one, operator.degree + 1)
    reason = None if section is None else "the facets lie inside the mesh, and do not split it"
    if section is not None and not is_plain:
        reason = "the facets lie inside a mesh that has point sources or a velocity"
    if is_carried and operator.convection:
        if section is not None:
            raise ValueError("A carried flow must be through the boundary. Leave out carried.")
        on_free, on_fixed = (
            operator.convection.outflow(facets, constant(operator, 1.0)).scaled(1.0 * chosen)
            for facets, chosen in ((neumann, is_chosen), (operator.dirichlet, is_one))
        )
        sources[neumann].subtract(on_free.scaled(-1.0))
        known.add_product(operator.dirichlet, load.u_D.projection, on_fixed)
        for facets, speed in ((neumann, on_free), (operator.dirichlet, on_fixed)):
            known.add_tested(facets, speed, facets.restrict(constant(operator, load.offset)))
    dual = dual_load(operator, sources, is_one)
    return Functional(dual, known, reason, section, kernel=kernel, outside=is_chosen, behind=behind)


def integral(operator: Operator, load: Load, weight: Argument) -> Functional:
    """q is the weight."""
    cells, geometry, known = operator.cells, operator.geometry, Tally(operator)
    data: dict[int | None, Datum] = {}
    if isinstance(weight, Mapping):
        regions.chosen_cells(operator, list(weight), "Integral's weight")
        data = {tag: Datum(weight[tag], geometry, f"weight[{tag}]") for tag in sorted(weight)}
    else:
        data[None] = Datum(weight, geometry, "weight")
    by_tag = split(CellSupport(geometry, cells.markers), data)  # Not by the problem's parts.
    q = project(cells, pulled_back(by_tag), operator.degree + 1)
    known.add_tested(cells, q, constant(operator, load.offset * operator.is_anchored))
    return Functional(dual_load(operator, {cells: q}), known)


def cell_mean(operator: Operator, load: Load, given: Tags | None) -> Functional:
    """q is one over the volume."""
    cells = operator.cells
    (q,) = _mean_densities(operator, {cells: regions.chosen_cells(operator, given, "Mean")})
    known = _offset_part(operator, load, {cells: q})
    return Functional(dual_load(operator, {cells: q}), known)


def facet_mean(operator: Operator, load: Load, given: Tags, side: Tags | None = None) -> Functional:
    """r is one over the area. On Dirichlet facets u is known, and inner ones borrow from cells."""
    geometry, cells = operator.geometry, operator.cells
    outer, inner = regions.chosen_facets(operator, given, "Mean")
    sides = FacetSupport(geometry, Facets(*np.nonzero(inner[geometry.facets])), None)
    shares: dict[Support, np.ndarray] = {
        s: outer[s.indices] for s in (operator.neumann, operator.dirichlet)
    }
    shares[sides] = np.full(len(sides), 0.5)
    if side is not None:
        is_beside = regions.chosen_cells(operator, side, "Mean's side")
        shares = {support: share * is_beside[support.owners] for support, share in shares.items()}
        if not total(operator.comm, any(share.any() for share in shares.values())):
            raise ValueError("No cell of Mean's side touches its facets. Name one that does.")
    r, fixed, within = _mean_densities(operator, shares)
    known = _offset_part(operator, load, {operator.neumann: r, sides: within})
    known.add_product(operator.dirichlet, load.u_D.projection, fixed)
    q = Enclosure.zero(cells, operator.degree + 1)
    sides.add_tested(q.coefficients, sides.scale * within.coefficients)
    q.coefficients[:] /= cells.scale
    excess = None
    if total(operator.comm, len(sides)):
        # q has r's moments, so they differ by a source of mean zero on each cell.
        traces = np.linalg.norm(simplex.traces(geometry.dim, operator.degree + 1), 2, axis=(1, 2))
        errors = sides.to_cells(traces.max() * sides.scale * within.doubt) / cells.scale
        q.allow(slice(None), errors, errors)
        excess = sides.to_cells(poincare_constants(operator, sides) * within.norm_beyond(0))
        excess += poincare_constants(operator, cells) * q.norm_beyond(1)
    is_penalised = total(
        operator.comm, np.any(operator.boundary.resistances * fixed.coefficients[0])
    )
    dual = dual_load(operator, {cells: q, operator.neumann: r})
    return Functional(dual, known, TAKEN_AS_FIXED if is_penalised else None, excess=excess)


def _offset_part(operator: Operator, load: Load, densities: Mapping[Support, Enclosure]) -> Tally:
    """What the offset adds to a mean: all of it, less the share of floating parts."""
    known = Tally(operator, load.offset)
    for support, density in densities.items():
        level = constant(operator, -load.offset * ~operator.is_anchored)
        known.add_tested(support, density, support.restrict(level))
    return known


def _mean_densities(operator: Operator, shares: Mapping[Support, np.ndarray]) -> list[Enclosure]:
    """Densities that are in proportion to these shares, and integrate to one together."""
    densities = {s: unit_density(operator, s).scaled(1.0 * share) for s, share in shares.items()}
    sums = [
        [s.integrals(x).sum() for x in (d.coefficients, d.errors)] for s, d in densities.items()
    ]
    measure, error = total(operator.comm, np.sum(sums, axis=0)).tolist()
    doubt = error / measure / max(measure - error, np.finfo(float).eps * measure)
    return [density.scaled_within(s.dim, 1 / measure, doubt) for s, density in densities.items()]
