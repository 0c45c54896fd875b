"""Quantities as the data of dual problems. Making one is collective."""

from collections.abc import Mapping
from dataclasses import dataclass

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
from dolfinx_equilibrated.problem.load import Load, balance, constant, load_of, unit_density
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.pieces import number, pulled_back, split
from dolfinx_equilibrated.problem.projection import project


@dataclass(frozen=True)
class Functional:
    """Q(u) = (q, w) + <r, w>_N + ∫_D ψ (-A grad w · n) + a known part, with w = u - offset.

    Attributes:
        dual: The load with the sources q and r and the Dirichlet values ψ, unless all are zero.
        known: The part that the data alone give.
        reason: Why the bounds on Q do not hold for the quantity, if it is only close to Q.
        section: Inner facets whose flow is to be added, which has no dual problem here.
        excess: On each cell, the norm of the quantity less Q, if that vanishes on polynomials.
        kernel: The G on the cells of a point value, if it was needed.
    """

    dual: Load | None
    known: Tally
    reason: str | None = None
    section: FacetSupport | None = None
    excess: np.ndarray | None = None
    kernel: Enclosure | None = None


def dual_load(
    operator: Operator, given: Mapping[Support, Enclosure], is_one: np.ndarray | None = None
) -> Load | None:
    """The load with these sources, and with ψ = 1 on some Dirichlet facets. It owns the sources."""
    dirichlet = operator.dirichlet
    is_one = np.zeros(len(dirichlet), dtype=bool) if is_one is None else is_one
    if not total(operator.comm, is_one.any() or any(q.has_more_than(0) for q in given.values())):
        return None
    ones = split(dirichlet, {None: number(dirichlet, 1.0)})
    load = load_of(operator, given, [piece[is_one[piece.columns]] for piece in ones])
    if operator.has_floating_parts:
        balance(operator, load.sources)  # There u has mean zero, so this leaves Q as it is.
    return load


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
    return Functional(dual_load(operator, {cells: q, operator.neumann: r}), known, excess=excess)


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
