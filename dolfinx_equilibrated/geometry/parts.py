"""Tags that are divided into parts, because a problem's data differ within one tag."""

from collections.abc import Callable

import dolfinx.mesh
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.geometry.entities import MeshEntities
from dolfinx_equilibrated.geometry.tags import UNTAGGED, markers


class PartedTags(MeshTags):
    """A user's tags, with the finer ones that a problem's dicts of data name.

    A script may fix the values on half of a tagged side, or on facets with no tag. Its own numbers
    still name flows and means, while `parts` has a number for each piece with one set of data.
    """

    def __init__(self, tags: MeshTags, parts: MeshTags) -> None:
        super().__init__(compat.shared_tags(tags))
        self.parts = parts


def parts_of(tags: MeshTags | None) -> MeshTags | None:
    """The tags that dicts of data name."""
    return tags.parts if isinstance(tags, PartedTags) else tags


def markers_and_parts(
    entities: MeshEntities, tags: MeshTags | None, dim: int, name: str
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The tag and the part of every local entity. Collective."""
    own = markers(entities, tags, dim, name)
    return own, markers(entities, tags.parts, dim, name) if isinstance(tags, PartedTags) else own


def carried_tags(tags: MeshTags | None, carry: Callable[[MeshTags], MeshTags]) -> MeshTags | None:
    """The tags on another mesh, with their parts if they have any."""
    if isinstance(tags, PartedTags):
        return PartedTags(carry(tags), carry(tags.parts))
    return None if tags is None else carry(tags)


def as_meshtags(
    mesh: Mesh, dim: int, numbers: np.ndarray, like: MeshTags | None = None
) -> MeshTags:
    """Tags from the number of every local entity, with the name and integer type of others."""
    tagged = np.flatnonzero(numbers != UNTAGGED).astype(np.int32)
    values = numbers[tagged].astype(np.int32 if like is None else like.values.dtype)
    result = dolfinx.mesh.meshtags(mesh, dim, tagged, values)
    if like is not None:
        result.name = like.name
    return result
