"""Cuts a mesh open along inner facets, so that both of their sides become boundary.

A vertex on the cut gets a copy for each set of its cells that stay connected around it. DOLFINx
knows an edge or a facet by its vertices, so one whose vertices all lie on the cut's rim could not
open. It first gets a new vertex at its centre.
"""

from collections.abc import Iterable
from itertools import combinations
from numbers import Integral
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.cells import Geometry, geometry_of
from dolfinx_equilibrated.geometry.seams import accept_seams, check_seams
from dolfinx_equilibrated.meshfiles import curved
from dolfinx_equilibrated.meshfiles.building import (
    MeshArrays,
    build_mesh,
    join_nodes,
    offset,
    route_by_first,
)
from dolfinx_equilibrated.meshfiles.rows import components, distinct_rows
from dolfinx_equilibrated.meshfiles.shapes import SIMPLICES, basix_element


class CutMesh(NamedTuple):
    """A mesh that was cut open, and its tags. Both sides of a cut have the tag that it had."""

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags


class _Cells(NamedTuple):
    """Simplices inside the owned cells. Arrays have a row for each, and facet i faces vertex i.

    Attributes:
        parents: The owned cell that each lies in.
        corners: Its vertices, in that cell's reference coordinates.
        vertices: Its vertices' numbers, which are the same on all ranks.
        on_cut: Whether each vertex lies on the cut.
        markers: The tags of its facets.
    """

    parents: np.ndarray
    corners: np.ndarray
    vertices: np.ndarray
    on_cut: np.ndarray
    markers: np.ndarray

    def take(self, rows: np.ndarray) -> "_Cells":
        return _Cells(*(array[rows] for array in self))


def cut_mesh(
    mesh: Mesh,
    along: int | Iterable[int],
    *,
    facet_tags: MeshTags,
    cell_tags: MeshTags | None = None,
) -> CutMesh:
    """Cut a mesh open along inner lines or surfaces, so that conditions can be set on them.

    A cut with no condition is a thin wall that nothing flows through. All ranks must call this.

    Args:
        mesh: Triangles or tetrahedra, straight or curved. It is left as it is.
        along: The tag or tags of the facets to cut along. Facets on the boundary stay as they are.
        facet_tags: The tags of the facets.
        cell_tags: The tags of the cells, to be carried over.

    Returns:
        The new `mesh`, with ghost cells across facets, and its `cell_tags` and `facet_tags`. Both
        sides of a cut have its tag. A cell may be split where a cut is only one facet wide.

    Raises:
        ValueError: On every rank, if a tag is unknown or none of them marks an inner facet.
    """
    geometry = geometry_of(mesh)
    comm, dim = geometry.comm, geometry.dim
    markers = tags.markers(geometry, facet_tags, dim - 1, "facet_tags")
    cell_markers = tags.markers(geometry, cell_tags, dim, "cell_tags")
    along = _flattened(along)
    tags.check_known(comm, along, markers, "along", "facet_tags")
    if markers is None or not count_inner_facets(geometry, markers, along)[1].any():
        raise ValueError("along names no inner facet, so there is nothing to cut. Check its tags.")
    check_seams(geometry, markers, along)

    cells = _owned_cells(geometry, markers, along)
    count = mesh.topology.index_map(0).size_global
    for size in range(2, dim + 1):
        cells, count = _split_stuck(comm, cells, along, size, count)
    cells = cells._replace(vertices=_copies(comm, cells, along, count))

    element = compat.coordinate_element(mesh)
    nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells.parents], :dim]
    shape = basix_element(SIMPLICES[dim], element.degree, int(element.variant))
    x = curved.child_nodes(shape, nodes, cells.corners, element.degree)
    points, nodes = join_nodes(comm, cells.vertices, x, element.degree)
    marked = {dim - 1: (nodes[:, simplex.entities(dim, dim - 1)], cells.markers)}
    if cell_markers is not None:
        marked[dim] = nodes[:, : dim + 1], cell_markers[cells.parents]
    tagged = {d: (v[m != tags.UNTAGGED], m[m != tags.UNTAGGED]) for d, (v, m) in marked.items()}
    opened, carried = build_mesh(comm, MeshArrays(points, nodes, element.degree, tagged))
    accept_seams(opened)
    assert carried["facet_tags"] is not None
    return CutMesh(opened, carried["cell_tags"], carried["facet_tags"])


def count_inner_facets(geometry: Geometry, markers: np.ndarray, keys: list[int]) -> np.ndarray:
    """How many outer and how many inner facets have each tag, in two rows. Collective."""
    outer = np.sort(markers[geometry.exterior.pick(geometry.facets)])
    owned = np.sort(markers[: geometry.halo(geometry.dim - 1).num_owned])
    counts = [v.searchsorted(keys, "right") - v.searchsorted(keys) for v in (outer, owned)]
    return total(geometry.comm, [counts[0], counts[1] - counts[0]])


def _flattened(along: int | Iterable[int]) -> list[int]:
    """The tags of a group that overlaps others come as a tuple, also within a list."""
    if isinstance(along, Integral | str) or not isinstance(along, Iterable):
        return [along]  # type: ignore[list-item]
    return [tag for entry in along for tag in _flattened(entry)]


def _owned_cells(geometry: Geometry, markers: np.ndarray, along: list[int]) -> _Cells:
    dim, vertices = geometry.dim, geometry.entities(0).T
    of_facets = markers[geometry.facets.T]
    on_cut = np.zeros(geometry.halo(0).size, dtype=bool)
    on_cut[vertices[:, simplex.entities(dim, dim - 1)][np.isin(of_facets, along)]] = True
    geometry.halo(0).combine(on_cut, np.logical_or)
    numbers = geometry.mesh.topology.index_map(0).local_to_global(vertices.ravel())
    corners = SIMPLICES[dim].vertices[simplex.vertex_orders(dim)[geometry.orders]]
    parents = np.arange(geometry.num_cells)
    return _Cells(parents, corners, numbers.reshape(vertices.shape), on_cut[vertices], of_facets)


def _on_cut(cells: _Cells, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The entities with `size` vertices, all on the cut: the cell of each, and its places in it."""
    places = np.array(list(combinations(range(cells.vertices.shape[1]), size)))
    rows, which = np.nonzero(cells.on_cut[:, places].all(axis=2))
    places = places[which]
    order = np.argsort(cells.vertices[rows[:, None], places], axis=1)
    return rows, np.take_along_axis(places, order, axis=1)


def _sides(
    comm: MPI.Comm, cells: _Cells, along: list[int], rows: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Number the entities of cells alike where uncut facets around them connect the cells."""
    width = cells.vertices.shape[1]
    entities = cells.vertices[rows[:, None], places]
    facets = np.sort(cells.vertices[rows][:, simplex.entities(width - 1, width - 2)], axis=2)
    connects = ~np.isin(cells.markers[rows], along)
    np.put_along_axis(connects, places, False, axis=1)
    route = route_by_first(comm, entities)
    entities, facets, connects = map(route.send, (entities, facets, connects))
    owners = np.nonzero(connects)[0]
    first, link = distinct_rows(np.column_stack([entities[owners], facets[connects]]))
    sides = components(len(entities), owners, owners[first][link])
    return route.reply(sides.astype(np.int64) + offset(comm, len(entities)))


def _copies(comm: MPI.Comm, cells: _Cells, along: list[int], count: int) -> np.ndarray:
    """The cells' vertices after the cut. Those on it get numbers from `count` upward."""
    rows, places = _on_cut(cells, 1)
    vertices = cells.vertices.copy()
    vertices[rows, places[:, 0]] = count + _sides(comm, cells, along, rows, places)
    return vertices


def _split_stuck(
    comm: MPI.Comm, cells: _Cells, along: list[int], size: int, count: int
) -> tuple[_Cells, int]:
    """Give a centre to each entity of `size` vertices whose sides would have the same vertices.

    Returns:
        The new cells, and the new number of vertices.
    """
    rows, places = _on_cut(cells, size)
    entities = cells.vertices[rows[:, None], places]
    copies = _copies(comm, cells, along, count)[rows[:, None], places]
    sides = _sides(comm, cells, along, rows, places)
    route = route_by_first(comm, entities)
    entity = distinct_rows(route.send(entities))[1]
    first, copy = distinct_rows(route.send(copies))
    sides = route.send(sides)
    stuck = np.unique(entity[sides != sides[first][copy]])
    centres = count + offset(comm, len(stuck)) + np.searchsorted(stuck, entity)
    centres = route.reply(np.where(np.isin(entity, stuck), centres, -1))
    count += comm.allreduce(len(stuck))

    # Neighbours agree because every cell takes its entities in the order of their centres.
    order = np.lexsort([centres, rows])
    order = order[centres[order] >= 0]
    origins, entities, centres = rows[order], entities[order], centres[order]
    turns = np.arange(len(origins)) - np.searchsorted(origins, origins)
    ancestors = np.arange(len(cells.parents))
    for turn in range(turns.max(initial=-1) + 1):
        task = np.full(ancestors.max() + 1, -1)
        task[origins[turns == turn]] = np.flatnonzero(turns == turn)
        task = task[ancestors]
        within = (cells.vertices[:, :, None] == entities[task][:, None]).any(axis=2)
        within &= ((task >= 0) & (within.sum(axis=1) == size))[:, None]
        cells, sources = _split(cells, within, centres[task])
        ancestors = ancestors[sources]
    return cells, count


def _split(cells: _Cells, within: np.ndarray, centres: np.ndarray) -> tuple[_Cells, np.ndarray]:
    """Split cells at the centre of the vertices `within`, and say which cell each came from."""
    whole = np.flatnonzero(~within.any(axis=1))
    rows, moved = np.nonzero(within)
    sources = np.concatenate([whole, rows])
    result, children = cells.take(sources), len(whole) + np.arange(len(rows))
    weights = within[rows] / within[rows].sum(axis=1, keepdims=True)
    result.corners[children, moved] = np.einsum("nv,nvx->nx", weights, cells.corners[rows])
    result.vertices[children, moved] = centres[rows]
    # The facets that face the entity's other vertices are new, and lie inside the cell.
    result.markers[children] = np.where(within[rows], tags.UNTAGGED, cells.markers[rows])
    result.markers[children, moved] = cells.markers[rows, moved]
    return result, sources
