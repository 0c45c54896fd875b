"""Groups of facets inside the mesh, which is cut open where they have a condition."""

import logging
from collections.abc import Collection

from dolfinx_equilibrated.core.compat import MeshData
from dolfinx_equilibrated.core.names import listed, quoted
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.cells import geometry_of
from dolfinx_equilibrated.meshfiles.cutting import count_inner_facets, cut_mesh
from dolfinx_equilibrated.problemfiles.groups import Groups

logger = logging.getLogger(__name__)


def cut_at_conditions(
    data: MeshData, boundaries: Groups, with_condition: Collection[str], measured: Collection[int]
) -> tuple[MeshData, tuple[str, ...]]:
    """Cut the mesh along inner groups with a condition, and warn of unused ones. Collective.

    Args:
        data: The mesh and its tags.
        boundaries: Its groups of facets.
        with_condition: The names of those that have a condition.
        measured: The tags of the facets that quantities name.

    Returns:
        The mesh to solve on, and a note if it was cut.
    """
    if data.facet_tags is None:
        return data, ()
    geometry, known = geometry_of(data.mesh), list(boundaries.names)
    markers = tags.markers(geometry, data.facet_tags, geometry.dim - 1, "facet_tags")
    assert markers is not None
    outer, inner = (
        {tag for tag, count in zip(known, counts, strict=True) if count}
        for counts in count_inner_facets(geometry, markers, known)
    )
    inside = {name: found for name, own in boundaries.tags.items() if (found := inner & set(own))}
    cut = [name for name in inside if name in with_condition]
    along = sorted(inner.intersection(boundaries.tags_of(cut)))
    if geometry.comm.rank == 0:
        _warn_of_unused([name for name in inside if not inside[name] <= {*along, *measured}])
        for name in cut:
            if outer.intersection(boundaries.tags[name]):
                _warn_of_mixed(name)
    if not cut:
        return data, ()
    opened = cut_mesh(data.mesh, along, facet_tags=data.facet_tags, cell_tags=data.cell_tags)
    note = f"Cut the mesh along {listed(cut)}, so that the condition holds on both sides."
    return data._replace(**opened._asdict(), ridge_tags=None, peak_tags=None), (note,)


def _warn_of_unused(names: list[str]) -> None:
    if names:
        logger.warning(
            "The problem does not use %s inside the mesh, so flow passes freely there. For a thin "
            "wall, write %s = 0 under [neumann]. If it is no wall, ask for its flow under "
            "[quantities], or take the group out of the mesh.",
            f"the group{'s' * (len(names) > 1)} {listed(names)}",
            quoted(names[0]),
        )


def _warn_of_mixed(name: str) -> None:
    logger.warning(
        "The group %s lies partly on the boundary and partly inside the mesh, which is cut there, "
        "so that its condition holds on all of it. If the inner part is not meant, take it out of "
        "the group. If it is, give it a group of its own.",
        quoted(name),
    )
