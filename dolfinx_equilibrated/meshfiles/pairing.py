"""Adds the tags of a second file, whose nodes may be numbered in another way, to a mesh."""

from dataclasses import replace

import numpy as np

from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.geometry.tags import UNTAGGED
from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh
from dolfinx_equilibrated.meshfiles.attributes import TagSet, combined
from dolfinx_equilibrated.meshfiles.shapes import linear

# Nodes match if they are closer than this fraction of the distance to the next node, which allows
# for one of the files having single precision.
_MATCHING = 1e-2


def with_facets(mesh: FileMesh, facets: FileMesh) -> FileMesh:
    """The mesh with the tagged elements of the second file."""
    facets.check_nodes()
    blocks = [
        Block(linear(block.element.shape), block.vertices[tagged], block.tags[tagged])
        for block in facets.blocks
        if block.dim < mesh.dim and (tagged := block.tags != UNTAGGED).any()
    ]
    if not any(block.dim == mesh.dim - 1 for block in blocks):
        kind = "lines" if mesh.dim == 2 else "triangles or quadrilaterals"
        raise ValueError(f"it has no tagged {kind}, which the facets of this mesh are")
    points = mesh.points
    if not np.array_equal(points, facets.points):
        used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
        rows = np.full(len(facets.points), -1)
        rows[used] = _matches(mesh, facets.points[used])
        # Elements with nodes that the mesh lacks are left out later, with a warning.
        strays = used[rows[used] < 0]
        rows[strays] = len(points) + np.arange(len(strays))
        points = np.concatenate([points, facets.points[strays]])
        blocks = [block._replace(nodes=rows[block.nodes]) for block in blocks]
    sets = TagSet("mesh", mesh.blocks, mesh.names), TagSet("facets", blocks, facets.names)
    blocks, names = combined(sets)
    return replace(mesh, points=points, blocks=blocks, names=names)


def _matches(mesh: FileMesh, points: np.ndarray) -> np.ndarray:
    """The mesh's vertex at each point, or -1."""
    from scipy.spatial import KDTree

    cells = [block.vertices.ravel() for block in mesh.blocks if block.dim == mesh.dim]
    vertices = np.unique(np.concatenate(cells))
    points = points[:, : mesh.dim]
    distances, nearest = KDTree(mesh.points[vertices, : mesh.dim]).query(points, 3)
    found = distances[:, 0] < _MATCHING * distances[:, 1]
    doubled = distances[:, 1] <= _MATCHING * distances[:, 2]
    if (doubled := doubled & ~found).any():
        raise ValueError(
            f"the mesh has two nodes at {coordinates(points[doubled.argmax()])}, so its facets "
            "could belong to either. Save both files with the same list of nodes"
        )
    if 2 * np.count_nonzero(found) <= len(points):
        raise ValueError(
            f"most of its nodes, such as that at {coordinates(points[found.argmin()])}, are not "
            "in the mesh. Save both files from the same mesh, in the same units"
        )
    return np.where(found, vertices[np.minimum(nearest[:, 0], len(vertices) - 1)], -1)
