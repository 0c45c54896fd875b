"""The cells and facets that a user names by their tags. All here is collective."""

from collections.abc import Iterable

import numpy as np

from dolfinx_equilibrated.core.aliases import Tags
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.sections import oriented_section
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.problem.forest import SpanningForest
from dolfinx_equilibrated.problem.operator import Operator


def listed(given: Tags) -> list[int]:
    """One tag or several, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]  # type: ignore[list-item]


def chosen_facets(operator: Operator, given: Tags, use: str) -> tuple[np.ndarray, np.ndarray]:
    """For each local facet, whether it is an outer and whether it is an inner one of these.

    As with ds, a tag that marks any of the boundary stands for those facets alone.
    """
    boundary, keys = operator.boundary, listed(given)
    if not keys:
        raise ValueError(f"{use} names no tag. Give one or more.")
    on_boundary = boundary.count(keys, use)[0] > 0
    assert boundary.facet_markers is not None
    outer = np.zeros(len(boundary.facet_markers), dtype=bool)
    outer[boundary.exterior.indices] = np.isin(
        boundary.facet_markers[boundary.exterior.indices], keys
    )
    return outer, np.isin(boundary.facet_markers, np.array(sorted(keys))[~on_boundary])


def flow_sections(
    operator: Operator, given: Tags, use: str
) -> tuple[np.ndarray, FacetSupport | None]:
    """The outer ones of `chosen_facets`, and any inner ones from the side that a flow leaves."""
    outer, inner = chosen_facets(operator, given, use)
    if not total(operator.comm, inner.any()):
        return outer, None
    section = oriented_section(operator.geometry, inner, operator.cells.markers, f"{use}({given})")
    return outer, FacetSupport(operator.geometry, section.upstream, None)


def cells_behind(operator: Operator, section: FacetSupport) -> np.ndarray | None:
    """Whether each cell lies downstream of inner facets, unless a way leads around those."""
    geometry = operator.geometry
    upstream = section.facets
    is_upstream = np.zeros(geometry.facets.shape, dtype=np.int32)
    is_upstream[upstream.local, upstream.cells] = 1
    is_downstream = geometry.across(is_upstream) > 0
    is_closed = np.zeros(geometry.halo(geometry.dim - 1).size, dtype=bool)
    is_closed[geometry.facets[is_downstream | (is_upstream > 0)]] = True
    parts = SpanningForest(geometry, operator.A.conductance, upstream[:0], is_closed)
    before, behind = (parts.sum_by_part(x.sum(axis=0)) > 0 for x in (is_upstream, is_downstream))
    return None if np.any(before & behind) else parts.spread(behind) > 0


def chosen_cells(operator: Operator, given: Tags | None, use: str) -> np.ndarray:
    """For each owned cell, whether it has one of these tags. None stands for all cells."""
    if given is None:
        return np.ones(len(operator.cells), dtype=bool)
    if not (keys := listed(given)):
        raise ValueError(f"{use} names no tag. Give one or more.")
    markers = operator.cells.markers
    tags.check_known(operator.comm, keys, markers, use, "cell_tags")
    assert markers is not None
    return np.isin(markers, keys)
