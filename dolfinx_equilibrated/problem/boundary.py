"""Which condition holds on each boundary facet."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.cells import Facets, Geometry
from dolfinx_equilibrated.problem.datum import Datum
from dolfinx_equilibrated.problem.projection import Piece


class Condition:
    """The facets with one kind of condition, and its data."""

    def __init__(self, geometry: Geometry, facets: Facets, pieces: list[Piece]) -> None:
        self._geometry, self.facets, self.pieces = geometry, facets, pieces
        self.indices = facets.pick(geometry.facets)
        self._closures: dict[int, np.ndarray] = {}

    @cached_property
    def scale(self) -> np.ndarray:
        """The measure of each facet over the reference facet's."""
        return self._geometry.facet_scale(self.facets)

    def as_measure(self) -> ufl.Measure:
        """Integration over these facets."""
        geometry, cells = self._geometry, self.facets.cells
        unsorted = simplex.vertex_orders(geometry.dim)[geometry.orders[cells], self.facets.local]
        entities = np.column_stack([cells, unsorted]).astype(np.int32).ravel()
        return ufl.ds(1, domain=geometry.mesh, subdomain_data=[(1, entities)])

    def closure(self, dim: int) -> np.ndarray:
        """Whether each local vertex, edge or face lies on these facets. Collective at first."""
        if dim not in self._closures:
            halo = self._geometry.halo(dim)
            inside = np.zeros(halo.size, dtype=bool)
            inside[self._geometry.facet_entities(self.facets, dim)] = True
            self._closures[dim] = halo.combine(inside, np.logical_or)
        return self._closures[dim]


class Boundary:
    """The Dirichlet facets, and the Neumann facets, which are all the others."""

    def __init__(
        self, geometry: Geometry, dirichlet: Any, neumann: Any, facet_markers: np.ndarray | None
    ) -> None:
        self._geometry, self._facet_markers = geometry, facet_markers
        exterior = geometry.exterior
        self._markers = np.full(len(exterior), tags.UNTAGGED)
        if facet_markers is not None:
            self._markers = facet_markers[exterior.pick(geometry.facets)]
        dirichlet, neumann = ({} if data is None else data for data in (dirichlet, neumann))
        if not isinstance(dirichlet, Mapping) and not isinstance(neumann, Mapping):
            raise ValueError(
                "dirichlet and neumann both cover the whole boundary. Give one of them as a dict "
                "by facet tag, or pass dirichlet=None for a pure Neumann problem."
            )
        dirichlet_tags = self._checked_tags(dirichlet, "dirichlet")
        neumann_tags = self._checked_tags(neumann, "neumann")
        if both := sorted(set(dirichlet_tags) & set(neumann_tags)):
            raise ValueError(
                f"The facets with tag {both[0]} are both Dirichlet and Neumann. Keep one condition."
            )
        if isinstance(dirichlet, Mapping):
            fixed = np.isin(self._markers, dirichlet_tags)
        else:
            fixed = ~np.isin(self._markers, neumann_tags)
        self.dirichlet = self._condition(fixed, dirichlet, "dirichlet")
        self.neumann = self._condition(~fixed, neumann, "neumann")
        self.is_all_dirichlet = not total(geometry.comm, len(self.neumann.facets))

    def tagged(self, tag: int, use: str) -> Facets:
        """The facets with a tag, which must all be on the boundary. Collective."""
        self._checked_tags({tag: None}, use)
        return self._geometry.exterior[self._markers == tag]

    def _checked_tags(self, data: Any, use: str) -> list[int]:
        keys = list(data) if isinstance(data, Mapping) else []
        geometry = self._geometry
        tags.check_known(geometry.comm, keys, self._facet_markers, use, "facet_tags")
        keys.sort()
        if keys and self._facet_markers is not None:
            owned = self._facet_markers[: geometry.halo(geometry.dim - 1).num_owned]
            interior = [np.sum(owned == key) - np.sum(self._markers == key) for key in keys]
            if np.any(counts := total(geometry.comm, interior)):
                raise ValueError(
                    f"{use} names tag {keys[int(np.argmax(counts))]}, which marks interior "
                    "facets. Give the boundary facets a tag of their own."
                )
        return keys

    def _condition(self, chosen: np.ndarray, data: Any, name: str) -> Condition:
        facets, markers = self._geometry.exterior[chosen], self._markers[chosen]
        return Condition(
            self._geometry, facets, pieces(self._geometry, data, name, facets, markers)
        )


def pieces(
    geometry: Geometry, data: Any, name: str, where: np.ndarray | Facets, markers: np.ndarray | None
) -> list[Piece]:
    """Split cells or facets among the entries of a dict by tag, or give all to a plain value."""
    on_boundary = isinstance(where, Facets)
    if not isinstance(data, Mapping):
        return [Piece(Datum(data, geometry, name, on_boundary), where, np.arange(len(where)))]
    result = []
    for tag in sorted(data):
        columns = np.flatnonzero(markers == tag)
        datum = Datum(data[tag], geometry, f"{name}[{tag}]", on_boundary)
        result.append(Piece(datum, where[columns], columns))
    return result
