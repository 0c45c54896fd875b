"""Where each integral holds, and the parts into which all of them divide the cells or facets."""

import logging
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import MeshTags

from dolfinx_equilibrated.core.parallel import refuse, total
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.entities import MeshEntities
from dolfinx_equilibrated.geometry.parts import PartedTags, as_meshtags
from dolfinx_equilibrated.geometry.tags import UNTAGGED

logger = logging.getLogger(__name__)


def with_subdomain_data(form: ufl.Form) -> list[ufl.Integral]:
    """A form's integrals. As in DOLFINx, a measure with no tags takes those of its type."""
    carried = {
        integral.integral_type(): integral.subdomain_data()
        for integral in reversed(form.integrals())
        if integral.subdomain_data() is not None
    }
    return [
        integral.reconstruct(subdomain_data=carried.get(integral.integral_type()))
        if integral.subdomain_data() is None
        else integral
        for integral in form.integrals()
    ]


def subdomain_ids(integral: ufl.Integral) -> tuple[int, ...] | None:
    """The numbers that an integral's measure names, or None if it covers everything."""
    ids = integral.subdomain_id()
    return None if ids == "everywhere" else ids if isinstance(ids, tuple) else (ids,)


class Regions:
    """Sets of cells, or of boundary facets, as masks over the local entities. All is collective.

    Attributes:
        whole: All the cells, or all the boundary facets.
        markers: The user's tag of each entity.
    """

    def __init__(
        self,
        entities: MeshEntities,
        dim: int,
        whole: np.ndarray,
        integrals: Sequence[ufl.Integral],
        given: MeshTags | None,
    ) -> None:
        self._entities, self._dim, self.whole = entities, dim, whole
        self._measure, self._name = (
            ("dx", "cell_tags") if dim == entities.dim else ("ds", "facet_tags")
        )
        carried = [given, *(integral.subdomain_data() for integral in integrals)]
        self._markers_of = {
            data: tags.markers(entities, data, dim, self._name)
            for data in dict.fromkeys(
                data for data in carried if data is not None and not isinstance(data, list)
            )
        }
        candidates = list(self._markers_of) if given is None else [given]
        self._tags = candidates[0] if len(candidates) == 1 else None
        self.markers = self._merged([self._markers_of[data] for data in candidates])

    def mask(self, integral: ufl.Integral) -> np.ndarray:
        """The entities that an integral covers."""
        ids, data = subdomain_ids(integral), integral.subdomain_data()
        if ids is None:
            return self.whole
        measure = f"{self._measure}({', '.join(map(str, ids))})"
        if data is None:
            raise ValueError(
                f"The forms integrate over {measure}, but that measure has no tags. Create it "
                "with subdomain_data."
            )
        if isinstance(data, list):
            mask = self._listed(data, ids)
        else:
            mask = self.whole & np.isin(self._markers_of[data], ids)
        comm = self._entities.comm
        if not total(comm, mask.any()) and comm.rank == 0:
            logger.warning("%s covers nothing, so its terms vanish. Check its tag.", measure)
        return mask

    def divide(self, masks: Sequence[np.ndarray]) -> tuple[MeshTags | None, list[list[int]]]:
        """Tags of which each mask is a union, and for each mask the numbers that make it up."""
        comm = self._entities.comm
        tag_of_part = self._distinct(self.markers)
        labels = np.searchsorted(tag_of_part, self.markers)
        for mask in masks:
            labels = 2 * labels + mask
            exists = total(comm, np.bincount(labels, minlength=2 * len(tag_of_part))) > 0
            labels, tag_of_part = (np.cumsum(exists) - 1)[labels], tag_of_part.repeat(2)[exists]
        counts = [np.bincount(labels[mask], minlength=len(tag_of_part)) for mask in masks]
        covers = total(comm, counts).reshape(len(masks), len(tag_of_part)) > 0

        # A part keeps the user's number only if it is the whole tag.
        _, siblings, sizes = np.unique(tag_of_part, return_inverse=True, return_counts=True)
        is_new = np.where(tag_of_part == UNTAGGED, covers.any(axis=0), sizes[siblings] > 1)
        numbers = np.where(is_new, tag_of_part.max(initial=0) + np.cumsum(is_new), tag_of_part)
        mesh, result = self._entities.mesh, self._tags
        if result is None and (is_new.any() or self._markers_of):
            result = as_meshtags(mesh, self._dim, self.markers)
        if result is not None and (is_new.any() or isinstance(result, PartedTags)):
            result = PartedTags(result, as_meshtags(mesh, self._dim, numbers[labels]))
        return result, [numbers[row].tolist() for row in covers]

    def _listed(self, data: list[tuple[int, np.ndarray]], ids: tuple[int, ...]) -> np.ndarray:
        entities, mask = self._entities, np.zeros_like(self.whole)
        rows = np.concatenate([[], *(np.ravel(rows) for key, rows in data if key in ids)])
        indices = rows.astype(int)
        if self._dim < entities.dim:
            indices = entities.links(entities.dim, self._dim)[indices[::2], indices[1::2]]
        mask[indices] = True
        refuse(
            entities.comm,
            np.any(mask & ~self.whole),
            "The forms integrate over one side of interior facets. Only the boundary can have "
            "Neumann or Robin terms.",
        )
        return entities.halo(self._dim).combine(mask, np.logical_or)

    def _distinct(self, markers: np.ndarray) -> np.ndarray:
        return np.unique(np.concatenate(self._entities.comm.allgather(np.unique(markers))))

    def _merged(self, all_markers: list[np.ndarray]) -> np.ndarray:
        """The tags of several measures in one, less the numbers on which they conflict."""
        comm, merged = self._entities.comm, np.full(len(self.whole), UNTAGGED)
        if len(all_markers) == 1:
            return all_markers[0]
        numbers = [set(self._distinct(markers).tolist()) - {UNTAGGED} for markers in all_markers]
        lost = []
        for number in dict.fromkeys(number for group in numbers for number in sorted(group)):
            first, *others = (
                markers == number
                for markers, group in zip(all_markers, numbers, strict=True)
                if number in group
            )
            is_clear = all(np.array_equal(first, other) for other in others)
            if comm.allreduce(is_clear and np.all(merged[first] == UNTAGGED), op=MPI.LAND):
                merged[first] = number
            else:
                lost.append(number)
        if lost and comm.rank == 0:
            logger.warning(
                "The forms' %s measures carry different tags, which conflict on %s. All terms "
                "are read, but to name these tags in a quantity, pass %s to from_forms.",
                self._measure,
                lost,
                self._name,
            )
        return merged
