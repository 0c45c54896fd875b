"""Which elements of higher order are curved, and the nodes of the simplices inside them."""

import numpy as np

from dolfinx_equilibrated.core.simplex import barycentric
from dolfinx_equilibrated.meshfiles.arrays import ROUNDING, STRAIGHT, Block
from dolfinx_equilibrated.meshfiles.rows import distinct_rows
from dolfinx_equilibrated.meshfiles.shapes import SAME, SIMPLICES, Element, basix_element


def is_curved(points: np.ndarray, block: Block) -> np.ndarray:
    """Whether each element has a node off the line of its edge, or the plane of its face."""
    element, shape = block.element, block.element.shape
    curved = np.zeros(len(block.nodes), dtype=bool)
    if element.order > 1:
        x, corners = points[block.nodes], points[block.vertices]
        size = np.ptp(corners, axis=1).max(axis=1)
        tolerance = STRAIGHT * size + shape.dim * ROUNDING * np.abs(corners).max(axis=(1, 2))
        for entity in (*shape.edges, *shape.faces):
            spanning = list(entity[:3])
            within = _distances(element.nodes[None], shape.vertices[None, spanning])[0] < SAME
            curved |= _distances(x[:, within], x[:, spanning]).max(axis=1) > tolerance
    return curved


def _distances(x: np.ndarray, spanning: np.ndarray) -> np.ndarray:
    """From each element's points to the line or plane through its spanning points."""
    count = spanning.shape[1] - 1
    offsets = np.concatenate([spanning[:, 1:], x], axis=1) - spanning[:, :1]
    for axis in range(count):
        length = np.linalg.norm(offsets[:, axis], axis=1, keepdims=True)
        direction = offsets[:, axis] / np.where(length > 0, length, 1)
        offsets -= np.einsum("enx,ex->en", offsets, direction)[..., None] * direction[:, None]
    return np.linalg.norm(offsets[:, count:], axis=2)


def lattice(dim: int, order: int) -> np.ndarray:
    """The barycentric coordinates of a simplex's evenly spaced nodes, in DOLFINx's order."""
    return np.rint(order * barycentric(basix_element(SIMPLICES[dim], order).nodes)) / order


def child_nodes(element: Element, x: np.ndarray, corners: np.ndarray, order: int) -> np.ndarray:
    """The positions of the nodes of simplices that lie inside elements.

    Args:
        element: The kind of the elements.
        x: For each simplex, the positions of its element's nodes.
        corners: Each simplex's vertices, in its element's reference coordinates.
        order: The order that the simplices are to have.
    """
    nodes = lattice(element.shape.dim, order)
    result = np.empty((len(x), len(nodes), x.shape[2]))
    codes = np.searchsorted(np.unique(corners), corners)
    first, pattern = distinct_rows(codes.reshape(len(x), corners.shape[1] * corners.shape[2]))
    for number, example in enumerate(corners[first]):
        chosen = pattern == number
        weights, given = element.weights(nodes @ example), x[chosen]
        # Differences keep the accuracy of small cells far from the origin.
        values = given[:, :1] + np.einsum("ij,ejx->eix", weights, given - given[:, :1])
        same = np.abs(weights).sum(axis=1) - weights.max(axis=1) < SAME
        values[:, same] = given[:, weights[same].argmax(axis=1)]
        result[chosen] = values
    return result


def straighten(points: np.ndarray, cells: np.ndarray, order: int) -> None:
    """Space the nodes of these simplices evenly, so that each is the affine image of one."""
    dim = points.shape[1]
    corners = points[cells[:, : dim + 1]]
    inner = lattice(dim, order)[dim + 1 :]
    points[cells[:, dim + 1 :]] = corners[:, :1] + inner @ (corners - corners[:, :1])
