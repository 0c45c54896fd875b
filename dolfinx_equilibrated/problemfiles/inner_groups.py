"""Groups of facets inside the mesh, which is cut open where they have a condition."""

import logging
from collections.abc import Collection, Iterable

from dolfinx_equilibrated.core.names import listed, quoted
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.meshfiles.cutting import count_inner_facets, cut_mesh
from dolfinx_equilibrated.meshfiles.read import Model
from dolfinx_equilibrated.problemfiles.groups import Groups

logger = logging.getLogger(__name__)


class InnerGroups:
    """Cuts a file's mesh along the groups that have a condition. Making one is collective.

    Attributes:
        data: The mesh to solve on, and its tags.
        notes: What was done to it.
        outer: The tags that mark any of the file's boundary.
        uncut: The tags that still mark inner facets.
    """

    def __init__(self, model: Model, boundaries: Groups, with_condition: Collection[str]) -> None:
        self._boundaries, self._is_first = boundaries, model.geometry.comm.rank == 0
        self.data, self.notes = model.data, model.notes
        self.outer, inner = _outer_and_inner(model, list(boundaries.names))
        self._cut = inner.intersection(boundaries.tags_of(with_condition))
        self.uncut = inner - self._cut
        names = [name for name in sorted(with_condition) if self.is_cut(boundaries.tags[name])]
        for name in names:
            if self._is_first and self.outer.intersection(boundaries.tags[name]):
                logger.warning(
                    "The group %s lies partly on the boundary and partly inside the mesh, which is "
                    "cut there, so that its condition holds on all of it. If the inner part is not "
                    "meant, take it out of the group. If it is, give it a group of its own.",
                    quoted(name),
                )
        if names:
            mesh, cell_tags, facet_tags = self.data[:3]
            assert facet_tags is not None
            opened = cut_mesh(mesh, sorted(self._cut), facet_tags=facet_tags, cell_tags=cell_tags)
            self.data = self.data._replace(**opened._asdict(), ridge_tags=None, peak_tags=None)
            self.notes += (f"Cut the mesh along {listed(names)}: both sides get the condition.",)

    def is_cut(self, group: Iterable[int]) -> bool:
        """Whether the mesh was cut along any of these tags."""
        return not self._cut.isdisjoint(group)

    def warn_of_sinks(self, with_robin: Iterable[str]) -> None:
        """Warn of inner groups with a Robin condition, which may be meant as a contact."""
        names = [name for name in with_robin if self.is_cut(self._boundaries.tags[name])]
        if names and self._is_first:
            logger.warning(
                "[robin] names %s inside the mesh, so each side exchanges with the outside value, "
                "and nothing crosses. For a resistance between the two sides, use [contact].",
                listed(names),
            )

    def warn_of_unused(self, measured: set[int]) -> None:
        """Warn of inner groups that have no condition, and whose tags no quantity names."""
        unused = self.uncut - measured
        names = [name for name, own in self._boundaries.tags.items() if unused.intersection(own)]
        if names and self._is_first:
            logger.warning(
                "The problem does not use %s inside the mesh, so flow passes freely there. For a "
                "thin wall, write %s = 0 under [neumann], or give it a resistance under [contact]. "
                "If it is no wall, ask for its flow under [quantities], or take the group out of "
                "the mesh.",
                f"the group{'s' * (len(names) > 1)} {listed(names)}",
                quoted(names[0]),
            )


def _outer_and_inner(model: Model, known: list[int]) -> list[set[int]]:
    geometry = model.geometry
    markers = tags.markers(geometry, model.data.facet_tags, geometry.dim - 1, "facet_tags")
    if markers is None:
        return [set(), set()]
    return [
        {tag for tag, count in zip(known, counts, strict=True) if count}
        for counts in count_inner_facets(geometry, markers, known)
    ]
