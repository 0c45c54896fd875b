"""One tag for each cell or facet, from groups that may overlap.

Overlap divides groups into parts whose elements are in the same groups, and each part gets a tag.
A group's own number is used as a tag only where it marks the whole group.
"""

import logging
from collections import Counter
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.meshfiles.arrays import FileMesh, numbered
from dolfinx_equilibrated.meshfiles.rows import distinct_rows, row_keys, sub_entities

logger = logging.getLogger(__name__)


class Group(NamedTuple):
    """A group of a mesh file: its dimension, its number there, and the tags that make it up."""

    dim: int
    number: int
    tags: tuple[int, ...]


class Tagged(NamedTuple):
    """Entities of one dimension, each once: their sorted vertices, their tags, and their groups."""

    entities: np.ndarray
    tags: np.ndarray
    groups: list[Group]


def tag_entities(
    file: FileMesh, entities: np.ndarray, numbers: np.ndarray, cells: np.ndarray
) -> Tagged:
    """Give tags to simplices that are listed once for each of their groups' `numbers`."""
    dim, tdim = entities.shape[1] - 1, cells.shape[1] - 1
    entities = np.sort(entities, axis=1)
    if dim < tdim and not (present := _in_mesh(entities, cells)).all():
        example = present.argmin()
        logger.warning(
            "Leaving out %d tagged elements that belong to no cell, such as one of the group %r "
            "near %s. If a region is missing there, give it a group: gmsh saves only what is in "
            "one.",
            np.count_nonzero(~present),
            file.name(dim, numbers[example]),
            coordinates(file.points[entities[example], :tdim].mean(axis=0)),
        )
        entities, numbers = entities[present], numbers[present]
    _require_32_bits(numbers)
    first, which = distinct_rows(entities)
    tags = numbers[first]
    parts: dict[int, tuple[int, ...]]
    if np.array_equal(tags[which], numbers):
        parts = {number: (number,) for number in np.unique(numbers).tolist()}
    else:
        tags, parts = _divide(len(first), which, numbers)
        _require_32_bits(tags)
    return Tagged(entities[first], tags, [Group(dim, *entry) for entry in parts.items()])


def warn_of_strays(
    file: FileMesh, facets: np.ndarray, tagged: np.ndarray, cells: np.ndarray
) -> None:
    """Warn of shells or bars in no group that are no sides of cells, such as a fin."""
    facets = np.sort(facets, axis=1)
    facets = facets[~_in_mesh(facets, cells)]
    facets = facets[~_in_mesh(facets, tagged)] if len(facets) else facets
    if len(facets):
        logger.warning(
            "Leaving out %d %s that belong to no cell, such as one near %s. Only cells conduct.",
            len(facets),
            "lines" if facets.shape[1] == 2 else "triangles of shells",
            coordinates(file.points[facets[0]].mean(axis=0)),
        )


def _require_32_bits(tags: np.ndarray) -> None:
    if np.any(tags != tags.astype(np.int32)):
        raise ValueError("it has a tag that does not fit in 32 bits. Renumber its groups")


def _divide(
    count: int, entities: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, dict[int, tuple[int, ...]]]:
    """The tag of each entity, and the tags of each group, where groups overlap."""
    order = np.argsort(numbers)
    distinct, starts = np.unique(numbers[order], return_index=True)
    members = dict(zip(distinct.tolist(), np.split(entities[order], starts[1:]), strict=True))
    part, num_parts = np.zeros(count, dtype=np.int64), 1
    for inside in members.values():
        met, which = np.unique(part[inside], return_inverse=True)
        part[inside] = num_parts + which
        num_parts += len(met)
    found, part = np.unique(part, return_inverse=True)
    parts = {number: np.unique(part[inside]) for number, inside in members.items()}
    tag, is_group = np.zeros(len(found), dtype=np.int64), np.zeros(len(found), dtype=bool)
    for number in reversed(parts):
        if len(parts[number]) == 1:
            tag[parts[number]], is_group[parts[number]] = number, True
    tag[~is_group] = distinct[-1] + 1 + np.arange(np.count_nonzero(~is_group))
    return tag[part], {number: tuple(sorted(tag[own].tolist())) for number, own in parts.items()}


def _in_mesh(entities: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether each row of sorted vertices is an entity of some cell."""
    size = entities.shape[1]
    near = cells[np.isin(cells, entities).sum(axis=1) >= size]
    candidates = sub_entities(np.sort(near, axis=1), size - 1)
    keys = row_keys(np.concatenate([entities, candidates]))
    return np.isin(keys[: len(entities)], keys[len(entities) :])


def by_name(file: FileMesh, groups: list[Group]) -> dict[str, Group]:
    """A name for each group. Where groups share one, only the highest dimension keeps it."""
    uses = Counter((file.name(group.dim, group.number), group.dim) for group in groups)
    named = {}
    for group in groups:
        name = file.name(group.dim, group.number)
        if sum(uses[name, higher] for higher in range(group.dim, 4)) > 1:
            name = f"{name} ({numbered(group.dim, group.number)})"
        named[name] = group
    return named
