"""Which condition holds on each boundary facet."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.parallel import refuse, total
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.revolution import is_on_axis
from dolfinx_equilibrated.geometry.supports import FacetSupport

logger = logging.getLogger(__name__)


class Boundary:
    """The boundary facets by their kind of condition.

    Attributes:
        exterior: All of them.
        dirichlet: Those on which u is given.
        neumann: All others. A Robin condition is a Neumann condition with a term of the operator.
        conductors: For each floating conductor, which of the Dirichlet facets are its own.
        resistances: On each Dirichlet facet zero, or the 1/α of the Robin condition it stands for.
        has_penalties: Whether any rank has such facets.
        facet_markers: The tag of each local facet, inner ones too, if there are tags.
        named: The tags that any condition names.
        is_all_dirichlet: Whether no rank has others.
        has_dirichlet: Whether any rank has a Dirichlet facet.
    """

    def __init__(
        self,
        geometry: Geometry,
        conditions: Mapping[str, Argument],
        facet_markers: np.ndarray | None,
        facet_parts: np.ndarray | None,
        warn: bool,
        floating: Sequence[tuple[int, ...]],
        penalties: Mapping[int | None, float],
    ) -> None:
        self._geometry, self.facet_markers = geometry, facet_markers
        self._parts, outer = facet_parts, geometry.exterior.pick(geometry.facets)
        markers, parts = (
            np.full(len(outer), tags.UNTAGGED) if values is None else values[outer]
            for values in (facet_markers, facet_parts)
        )
        self.exterior = FacetSupport(geometry, geometry.exterior, markers, parts)
        given: dict[str, Argument] = {
            name: {} if data is None else data for name, data in conditions.items()
        }
        given["floating"] = dict.fromkeys(tag for keys in floating for tag in keys)
        named = {name: self._checked_tags(data, name, warn) for name, data in given.items()}
        self.named = sorted({tag for keys in named.values() for tag in keys})
        is_default = not isinstance(given["dirichlet"], Mapping)
        for name in sorted(given.keys() - {"floating"}):
            if both := sorted(set(named["floating"]) & set(named[name])):
                raise ValueError(
                    f"The facets with tag {both[0]} are both floating and {name.title()}. Keep one "
                    "condition."
                )
        for name in sorted(given.keys() - {"dirichlet"}):
            if is_default and not isinstance(given[name], Mapping):
                raise ValueError(
                    f"dirichlet and {name} both cover the whole boundary. Give one of them as a "
                    f"dict by facet tag, or pass dirichlet=None for a pure {name.title()} problem."
                )
            if both := sorted(set(named["dirichlet"]) & set(named[name])):
                raise ValueError(
                    f"The facets with tag {both[0]} are both Dirichlet and {name.title()}. Keep "
                    "one condition."
                )
        fixed = ~np.isin(parts, self.named) if is_default else np.isin(parts, named["dirichlet"])
        fixed |= np.isin(parts, named["floating"])
        if geometry.is_revolved:
            # The axis is inside the body, so it is no part of "all other boundary".
            is_axis = is_on_axis(geometry, geometry.exterior)
            refuse(
                geometry.comm,
                np.any(is_axis & np.isin(parts, named["dirichlet"] + named["floating"])),
                "dirichlet fixes u on the axis, a line through which no flow can pass. Leave the "
                "axis without a condition, or give the wire or well there its radius.",
            )
            fixed &= ~is_axis
        self.dirichlet, self.neumann = self.exterior[fixed], self.exterior[~fixed]
        self.has_penalties = bool(penalties)
        self.resistances = np.zeros(len(self.dirichlet))
        for tag, α in penalties.items():
            is_own = ~np.isin(parts[fixed], self.named) if tag is None else parts[fixed] == tag
            self.resistances[is_own] = 1 / α
        self.conductors = [np.isin(parts[fixed], keys) for keys in floating]
        counts = total(geometry.comm, [len(self.dirichlet), len(self.neumann)])
        self.has_dirichlet, self.is_all_dirichlet = bool(counts[0]), not counts[1]

    def count(self, keys: list[int], use: str) -> tuple[np.ndarray, np.ndarray]:
        """How many outer and how many inner facets have each of these known tags. Collective."""
        return self._count(self.facet_markers, keys, use)

    def _count(
        self, markers: np.ndarray | None, keys: list[int], use: str
    ) -> tuple[np.ndarray, np.ndarray]:
        geometry = self._geometry
        tags.check_known(geometry.comm, keys, markers, use, "facet_tags")
        if markers is None:
            return np.zeros(0), np.zeros(0)
        owned = markers[: geometry.halo(geometry.dim - 1).num_owned]
        counts = [
            [np.sum(values == key) for key in sorted(keys)]
            for values in (markers[self.exterior.indices], owned)
        ]
        outer, everywhere = total(geometry.comm, counts)
        return outer, everywhere - outer

    def _checked_tags(self, data: Argument, use: str, warn: bool) -> list[int]:
        keys = list(data) if isinstance(data, Mapping) else []
        outer, inner = self._count(self._parts, keys, use)
        for key, num_outer, num_inner in zip(sorted(keys), outer, inner, strict=True):
            if not num_outer:
                raise ValueError(
                    f"{use} names tag {key}, which marks interior facets only. To set a condition "
                    "there, first cut the mesh along them."
                )
            if num_inner and warn and self._geometry.comm.rank == 0:
                logger.warning(
                    "%s names tag %d, which also marks %d interior facets. As with ds, the "
                    "condition holds on its %d boundary facets only.",
                    *(use, key, num_inner, num_outer),
                )
        return sorted(keys)
