"""Turns what a file lists into checked cells and tags, ready to distribute."""

import logging
from collections import Counter
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.meshfiles import checks as geometry
from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh, numbered, row_keys

logger = logging.getLogger(__name__)


class CleanMesh(NamedTuple):
    """Vertices, cells, tagged entities with their tags by dimension, and groups by name."""

    points: np.ndarray
    cells: np.ndarray
    tagged: dict[int, tuple[np.ndarray, np.ndarray]]
    groups: dict[str, tuple[int, int]]


def clean(file: FileMesh, flatten: bool) -> CleanMesh:
    """Check a file's mesh, and keep each cell once and only the nodes that are vertices."""
    blocks = [block for block in file.blocks if len(block.nodes)]
    tdim = max((block.dim for block in blocks), default=0)
    if tdim < 2:
        raise ValueError(
            "it has no triangles or tetrahedra. Mesh it with `gmsh -2` or `gmsh -3`, and give it "
            "a Physical Surface or Volume, since gmsh saves only what is in a group"
        )
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(file.points) for block in blocks):
        raise ValueError("an element refers to a node that is not listed: it is damaged")
    if not np.isfinite(file.points).all():
        raise ValueError("a node has a coordinate that is not finite: it is damaged")
    cell_blocks = [block for block in blocks if block.dim == tdim]
    cells = _vertices(cell_blocks)
    cells = cells[_first_of_each(row_keys(np.sort(cells, axis=1)))]
    used = np.flatnonzero(np.bincount(cells.ravel()))
    curved = [] if flatten else [block for block in cell_blocks if block.order > 1]
    if tdim == 2:
        nodes = np.concatenate([used, *(block.nodes.ravel() for block in curved)])
        geometry.require_planar(file.points[nodes])
    points = file.points[:, :tdim]
    geometry.require_tiling(points, cells)
    for block in curved:
        geometry.require_straight(points, block)

    renumbered = np.full(len(points), -1)
    renumbered[used] = np.arange(len(used))
    tagged = {}
    for dim in range(tdim, -1, -1):
        if marked := [block for block in blocks if block.dim == dim and block.tags is not None]:
            entities, tags = _tagged_entities(file, marked, cells)
            if len(tags):
                tagged[dim] = renumbered[entities], tags
    points, cells = points[used], renumbered[cells]
    geometry.warn_of_cracks(points)
    geometry.warn_of_pieces(points, cells)
    return CleanMesh(points, cells, tagged, _groups(file, tagged))


def _vertices(blocks: list[Block]) -> np.ndarray:
    return np.concatenate([block.nodes[:, : block.dim + 1] for block in blocks])


def _first_of_each(keys: np.ndarray) -> np.ndarray:
    return np.sort(np.unique(keys, return_index=True)[1])


def _tagged_entities(
    file: FileMesh, blocks: list[Block], cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each tagged entity of one dimension once, and its tag."""
    dim, tdim = blocks[0].dim, cells.shape[1] - 1
    entities = np.sort(_vertices(blocks), axis=1)
    tags = np.concatenate([block.tags for block in blocks])
    if np.any(tags != tags.astype(np.int32)):
        raise ValueError("it has a tag that does not fit in 32 bits. Renumber its groups")

    def element(row: np.integer) -> str:
        kind = "a cell" if dim == tdim else "a facet" if dim == tdim - 1 else "an element"
        where = geometry.place(file.points[entities[row], :tdim])
        return f"{kind} of the group {file.name(dim, tags[row])!r} {where}"

    if dim < tdim and not (present := _in_mesh(entities, cells)).all():
        logger.warning(
            "Leaving out %d tagged elements that belong to no cell, such as %s. If a region is "
            "missing there, give it a group: gmsh saves only what is in one.",
            np.count_nonzero(~present),
            element(present.argmin()),
        )
        entities, tags = entities[present], tags[present]
    _, first, inverse = np.unique(row_keys(entities), return_index=True, return_inverse=True)
    if (clash := tags != tags[first[inverse]]).any():
        row = clash.argmax()
        message = f"{element(row)} is also in {file.name(dim, tags[first[inverse[row]]])!r}"
        # Only cells and facets carry data, so the rest is no reason to refuse a mesh.
        if dim >= tdim - 1:
            raise ValueError(f"{message}, but cannot be in two groups. Remove it from one")
        logger.warning("Keeping only the first tag of what is in two groups: %s.", message)
    return entities[first], tags[first].astype(np.int32)


def _in_mesh(entities: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether each row of sorted vertices is an entity of some cell."""
    size = entities.shape[1]
    near = cells[np.isin(cells, entities).sum(axis=1) >= size]
    candidates = geometry.sub_entities(np.sort(near, axis=1), size - 1)
    keys = row_keys(np.concatenate([entities, candidates]))
    return np.isin(keys[: len(entities)], keys[len(entities) :])


def _groups(
    file: FileMesh, tagged: dict[int, tuple[np.ndarray, np.ndarray]]
) -> dict[str, tuple[int, int]]:
    """A name for each group. Where groups share one, only the highest dimension keeps it."""
    keys = [(dim, tag) for dim, (_, tags) in tagged.items() for tag in np.unique(tags).tolist()]
    uses = Counter((file.name(dim, tag), dim) for dim, tag in keys)
    groups = {}
    for dim, tag in keys:
        name = file.name(dim, tag)
        if sum(uses[name, higher] for higher in range(dim, 4)) > 1:
            name = f"{name} ({numbered(dim, tag)})"
        groups[name] = dim, tag
    return groups
