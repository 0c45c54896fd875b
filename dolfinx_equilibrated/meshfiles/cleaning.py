"""Turns what a file lists into checked simplices and tags, ready to distribute."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.geometry.tags import UNTAGGED
from dolfinx_equilibrated.meshfiles import curved, slips
from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh, require_entries
from dolfinx_equilibrated.meshfiles.building import MeshArrays, join_nodes
from dolfinx_equilibrated.meshfiles.checks import Tiling, is_planar
from dolfinx_equilibrated.meshfiles.rows import distinct_rows
from dolfinx_equilibrated.meshfiles.shapes import SIMPLICES, linear
from dolfinx_equilibrated.meshfiles.splitting import Simplices, split
from dolfinx_equilibrated.meshfiles.tagging import (
    Group,
    Tagged,
    by_name,
    tag_entities,
    warn_of_strays,
)

#: Blocks of elements, each with the simplices that it becomes.
Parts = list[tuple[Block, Simplices]]


class CleanMesh(NamedTuple):
    """Simplices with each cell once, their groups by name, and notes on what was changed."""

    arrays: MeshArrays
    groups: dict[str, Group]
    notes: tuple[str, ...]


def clean(file: FileMesh, flatten: bool) -> CleanMesh:
    """Check a file's mesh, warn of what looks like a slip, and make it a mesh of simplices."""
    tdim = file.dim
    if tdim < 2:
        raise ValueError(
            f"it has {'only lines, and ' * tdim}no cells in 2D or 3D. Mesh its surfaces or "
            "volumes. In gmsh, use `gmsh -2` or `gmsh -3` and give it a Physical Surface or "
            "Volume, since gmsh saves only what is in a group"
        )
    if file.unread_curves and not flatten:
        raise ValueError(file.unread_curves)
    blocks = _merged(file.blocks, flatten)
    if tdim == 2:
        _require_planar(file.points, [block for block in blocks if block.dim == 2])
    points, parts = file.points[:, :tdim], defaultdict(list)
    for block in blocks:
        points, simplices = split(points, block)
        parts[block.dim].append((block, simplices))
    file = replace(file, points=points)

    cells, numbers = _listed(parts[tdim])
    if not len(cells):
        raise ValueError("all its cells are degenerate, with repeated vertices. Mesh it again")
    first, which = distinct_rows(np.sort(cells, axis=1))
    kept = np.sort(first)
    cells = cells[kept]
    tiling = Tiling(points, cells)
    tagged = _tagged(file, parts, cells)

    vertices, order = cells, 1
    is_curved = [curved.is_curved(points, block)[part.parents] for block, part in parts[tdim]]
    if any(map(np.any, is_curved)):
        order = max(block.element.order for block, _ in parts[tdim])
        points, cells = _curved_cells(points, parts[tdim], kept, order)
        curved.straighten(points, cells[~np.concatenate(is_curved)[kept]], order)
    else:
        used, cells = np.unique(cells, return_inverse=True)
        points = points[used]
    renumbered = np.full(len(file.points), -1)
    renumbered[vertices] = cells[:, : tdim + 1]

    materials = np.full(len(first), UNTAGGED)
    np.maximum.at(materials, which, numbers)
    facets = tagged[tdim - 1].entities if tdim - 1 in tagged else tiling.sides[:0]
    slips.warn_of_slips(file, tiling, materials[np.argsort(first)], facets)
    tags = {dim: (renumbered[entry.entities], entry.tags) for dim, entry in tagged.items()}
    groups = by_name(file, [group for entry in tagged.values() for group in entry.groups])
    return CleanMesh(
        MeshArrays(points, cells, order, tags), groups, _notes(parts[tdim], len(cells))
    )


def _merged(blocks: list[Block], flatten: bool) -> list[Block]:
    """One block for each kind of element. Flattening keeps only the vertices."""
    alike = defaultdict(list)
    for block in blocks:
        if len(block.nodes):
            alike[linear(block.element.shape) if flatten else block.element].append(block)
    return [
        Block(
            element,
            np.concatenate([block.nodes[:, : len(element.nodes)] for block in found]),
            np.concatenate([block.tags for block in found]),
        )
        for element, found in alike.items()
    ]


def _require_planar(points: np.ndarray, blocks: list[Block]) -> None:
    nodes = np.concatenate([block.nodes.ravel() for block in blocks])
    if not is_planar(points[np.flatnonzero(np.bincount(nodes))]):
        raise ValueError(
            "its cells do not lie in a plane z = constant, and surface meshes are not "
            "supported. Rotate a planar mesh into that plane. For a solid, mesh with `gmsh -3` "
            "and give it a Physical Volume, since gmsh saves only what is in a group"
        )


def _listed(parts: Parts) -> tuple[np.ndarray, np.ndarray]:
    """The vertices of all the simplices, and the numbers of their groups."""
    vertices = np.concatenate([simplices.vertices for _, simplices in parts])
    return vertices, np.concatenate([block.tags[simplices.parents] for block, simplices in parts])


def _tagged(file: FileMesh, parts: dict[int, Parts], cells: np.ndarray) -> dict[int, Tagged]:
    """The tagged entities of each dimension that has any, the cells first."""
    tagged = {}
    for dim in sorted(parts, reverse=True):
        entities, numbers = _listed(parts[dim])
        grouped = numbers != UNTAGGED
        if dim == cells.shape[1] - 2 and not grouped.all():
            warn_of_strays(file, entities[~grouped], entities[grouped], cells)
        if grouped.any():
            tagged[dim] = tag_entities(file, entities[grouped], numbers[grouped], cells)
    return {dim: entry for dim, entry in tagged.items() if entry.groups}


def _curved_cells(
    points: np.ndarray, parts: Parts, kept: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The points and nodes of the simplices that are kept, on their elements' curved shapes."""
    require_entries(len(kept) * simplex.size(points.shape[1], order))
    x, start = [], 0
    for block, (parents, corners, _) in parts:
        own = kept[(start <= kept) & (kept < start + len(parents))] - start
        start += len(parents)
        vertices = block.element.shape.vertices
        reference = np.vstack([vertices, vertices.mean(axis=0)])[corners[own]]
        nodes = points[block.nodes[parents[own]]]
        x.append(curved.child_nodes(block.element, nodes, reference, order))
    return join_nodes(MPI.COMM_SELF, _listed(parts)[0][kept], np.concatenate(x), order)


def _notes(parts: Parts, num_cells: int) -> tuple[str, ...]:
    split_cells = []
    for block, _ in parts:
        shape = block.element.shape
        if not shape.is_simplex:
            count = len(distinct_rows(np.sort(block.vertices, axis=1))[0])
            split_cells.append(f"{count:,} {shape.name if count == 1 else shape.plural}")
    total = f"{num_cells:,} {SIMPLICES[shape.dim].plural}"
    return (f"Split {' and '.join(split_cells)}, so the mesh has {total}.",) if split_cells else ()
