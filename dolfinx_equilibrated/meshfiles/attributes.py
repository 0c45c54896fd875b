"""Tags that files hold as arrays of values on their elements, as XDMF and VTK do."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core.names import listed
from dolfinx_equilibrated.geometry.tags import UNTAGGED
from dolfinx_equilibrated.meshfiles.arrays import Block
from dolfinx_equilibrated.meshfiles.rows import is_whole

logger = logging.getLogger(__name__)

# In these arrays, zero stands for no group.
_ZERO_IS_NONE = ("gmsh:physical",)
# The arrays in which meshio and gmsh keep a format's groups.
_GROUPS = (
    *_ZERO_IS_NONE,
    *("medit:ref", "netgen:index", "nastran:ref", "su2:tag", "ugrid:ref", "tetgen:ref"),
    *("avsucd:material", "CellEntityIds"),
)
# Bookkeeping that programs add by themselves.
_NOT_GROUPS = ("vtkOriginalCellIds", "vtkGhostType", "GlobalElementId", "PedigreeElementId")
# The largest unsigned number, which legacy DOLFIN gives to whatever is not marked.
_UNMARKED = 2**64 - 1


class TagSet(NamedTuple):
    """Elements that were tagged together, what to call them, and the names of their groups."""

    label: str
    blocks: list[Block]
    names: Mapping[tuple[int, int], str]


def with_tags(blocks: list[Block], attributes: Mapping[str, np.ndarray]) -> list[Block]:
    """Tag the blocks' elements by the one attribute that can hold their groups, if any."""
    found = {
        name: tags
        for name, values in attributes.items()
        if name not in _NOT_GROUPS and (tags := _as_tags(values)) is not None
    }
    integers = [name for name in found if attributes[name].dtype.kind in "iu"]
    names = [name for name in _GROUPS if name in found][:1] or integers or list(found)
    if not names:
        return blocks
    if len(names) > 1:
        raise ValueError(f"any of its attributes {listed(names)} could be the tags. Keep only one")
    tags, sizes = found[names[0]], [len(block.nodes) for block in blocks]
    if len(tags) != sum(sizes):
        raise ValueError(
            f"its attribute {names[0]!r} has {len(tags)} tags for {sum(sizes)} elements"
        )
    if names[0] in _ZERO_IS_NONE:
        tags = np.where(tags == 0, UNTAGGED, tags)
    shares = np.split(tags, np.cumsum(sizes))
    return [block._replace(tags=own) for block, own in zip(blocks, shares, strict=False)]


def _as_tags(values: np.ndarray) -> np.ndarray | None:
    values = values.ravel()
    with np.errstate(all="ignore"):
        unmarked = values == (float(_UNMARKED) if values.dtype.kind == "f" else _UNMARKED)
        values = np.where(unmarked, 0, values)
        if not is_whole(values):
            return None
    if values.dtype.kind == "u":
        values = np.minimum(values.astype(np.uint64), 2**63 - 1)  # It is refused later.
    return np.where(unmarked, UNTAGGED, values.astype(np.int64))


def combined(sets: Iterable[TagSet]) -> tuple[list[Block], dict[tuple[int, int], str]]:
    """Join tag sets. Where two use one value for different elements, each gets a new group."""
    sets = list(sets)
    names = {key: name for tag_set in sets for key, name in tag_set.names.items()}
    users = defaultdict(list)
    for index, tag_set in enumerate(sets):
        for key in {(b.dim, tag) for b in tag_set.blocks for tag in np.unique(b.tags).tolist()}:
            users[key].append(index)
    blocks, renamed = [list(tag_set.blocks) for tag_set in sets], []
    number = min(max((tag for _, tag in users), default=0), 2**31)
    for (dim, tag), indices in sorted(users.items()):
        if tag == UNTAGGED or len(indices) == 1:
            continue
        if len({_members(blocks[index], dim, tag) for index in indices}) == 1:
            continue
        for index in indices:
            number += 1
            names[dim, number] = sets[index].names.get((dim, tag), f"{sets[index].label} {tag}")
            renamed.append(names[dim, number])
            blocks[index] = [
                b._replace(tags=np.where(b.tags == tag, number, b.tags)) if b.dim == dim else b
                for b in blocks[index]
            ]
    if renamed:
        logger.warning(
            "Several sets of tags use the same value for different elements. They are kept apart "
            "as the groups %s, which have new numbers.",
            listed(renamed),
        )
    return [block for own in blocks for block in own], names


def _members(blocks: list[Block], dim: int, tag: int) -> frozenset[bytes]:
    """A group's elements, in a form that does not depend on their order."""
    rows = defaultdict(list)
    for block in blocks:
        if block.dim == dim and (block.tags == tag).any():
            rows[block.element.shape].append(np.sort(block.vertices[block.tags == tag], axis=1))
    return frozenset(np.unique(np.concatenate(own), axis=0).tobytes() for own in rows.values())
