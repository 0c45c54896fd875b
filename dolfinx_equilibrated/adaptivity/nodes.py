"""Meshes with the same cells and other nodes: straight twins, and children of curved cells."""

from functools import cache
from itertools import product

import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_equilibrated.adaptivity.lineage import Lineage
from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.geometry.building import with_nodes

# Of the coordinates: a node that is this close to its place in a straight cell is in that place.
_ROUND_OFF = 16 * np.finfo(float).eps


def owned_nodes(mesh: Mesh) -> np.ndarray:
    """The coordinates of the owned cells' nodes, indexed by cell, node and axis."""
    dim = mesh.topology.dim
    rows = compat.geometry_dofmap(mesh)[: mesh.topology.index_map(dim).size_local]
    return np.ascontiguousarray(mesh.geometry.x[:, :dim]).take(rows, axis=0)


def straight_twin(mesh: Mesh, axes: np.ndarray | None) -> Mesh:
    """A first-order mesh of the same vertices, mapped by `axes` if given. Collective."""
    dim = mesh.topology.dim
    if axes is None and compat.coordinate_element(mesh).degree == 1:
        return mesh
    corners = owned_nodes(mesh)[:, : dim + 1]
    element = basix.ufl.element("P", mesh.basix_cell(), 1, shape=(dim,))
    return with_nodes(mesh, element, corners if axes is None else corners @ axes.T)


def on_ancestors(twin: Mesh, coarse: Mesh, lineage: Lineage, places: np.ndarray) -> Mesh:
    """The mesh whose cells are the twin's, with their nodes from the ancestors' maps. Collective.

    Args:
        twin: A refinement of the coarse mesh's straight twin.
        coarse: The mesh of the ancestors.
        lineage: Each cell's ancestor.
        places: Each cell's vertices, as rows of barycentric coordinates in its ancestor.
    """
    domain, dim = coarse.ufl_domain(), coarse.topology.dim
    assert domain is not None
    element = domain.ufl_coordinate_element()
    reference = simplex.barycentric(element.basix_element.points)
    points, nodes = reference @ places, owned_nodes(coarse)
    x = _affine(lineage.inherit(nodes[:, : dim + 1]), points)
    if element.degree > 1:
        bulges = nodes - _affine(nodes[:, : dim + 1], np.tile(reference, (len(nodes), 1, 1)))
        bulges[np.abs(bulges) <= _ROUND_OFF * np.abs(nodes).max(axis=1, keepdims=True)] = 0.0
        bulges = lineage.inherit(bulges)
        curved = np.flatnonzero(bulges.any(axis=(1, 2)))
        to_monomials = simplex.cleaned(np.linalg.inv(_monomials(element.degree, reference)))
        x[curved] += _monomials(element.degree, points[curved]) @ (to_monomials @ bulges[curved])
    return with_nodes(twin, element, x)


def _affine(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The coordinates of each cell's barycentric points.

    Each is measured from its nearest corner. So a coordinate that is constant on a facet stays
    exactly so, and points near a corner at the origin keep all their digits.
    """
    nearest = np.take_along_axis(corners, points.argmax(axis=2)[..., None], axis=1)
    offsets = np.zeros_like(nearest)
    for vertex in range(corners.shape[1]):
        offsets += points[..., vertex, None] * (corners[:, vertex, None] - nearest)
    return nearest + offsets


def _monomials(degree: int, points: np.ndarray) -> np.ndarray:
    """Products of barycentric coordinates: a basis that vanishes exactly on facets."""
    powers = _powers(points.shape[-1], degree)
    return np.stack([np.prod(points**power, axis=-1) for power in powers], axis=-1)


@cache
def _powers(count: int, degree: int) -> np.ndarray:
    return np.array([p for p in product(range(degree + 1), repeat=count) if sum(p) == degree])
