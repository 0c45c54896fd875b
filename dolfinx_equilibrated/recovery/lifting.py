"""Tables that extend boundary values which vanish at the vertices into the cells, continuously.

A polynomial δ of degree p on an edge or face, zero on its rim, extends to tᵖ δ(λ/t). Here λ are
the barycentric coordinates of the entity's vertices and t is their sum. That is a polynomial, and
it vanishes on every facet that does not hold the entity.
"""

from functools import cache

import numpy as np

from dolfinx_equilibrated.core import simplex


def _extension(entity_dim: int, degree: int, points: np.ndarray) -> np.ndarray:
    """From values at the inner nodes of all entities of a dimension, to values at inner points."""
    element = simplex.lagrange(entity_dim, degree)
    inner = simplex.shape_functions(element)[:, element.entity_dofs[entity_dim][0]]
    columns = []
    for vertices in simplex.entities(points.shape[1] - 1, entity_dim):
        t = points[:, vertices].sum(axis=1, keepdims=True)
        columns.append(t**degree * simplex.basis(degree, points[:, vertices] / t).T @ inner)
    return np.hstack(columns)


@cache
def tables(dim: int, degree: int) -> tuple[list[np.ndarray], np.ndarray]:
    """How to split a facet's polynomial, and how to extend the parts.

    Returns:
        For edges, and in 3D then faces, the matrix from the polynomial to the values to extend;
        and the matrix from the values on all of a cell's entities to the extension.
    """
    element = simplex.lagrange(dim - 1, degree)
    nodes = simplex.barycentric(np.asarray(element.points))
    at_nodes = simplex.basis(degree, nodes).T
    splits = [at_nodes[np.ravel(element.entity_dofs[1])]]
    if dim == 3:
        inner = element.entity_dofs[2][0]
        splits.append(at_nodes[inner] - _extension(1, degree, nodes[inner]) @ splits[0])
    points, weights = simplex.quadrature(dim, 2 * degree)
    values = np.hstack([_extension(entity_dim, degree, points) for entity_dim in range(1, dim)])
    extension = simplex.projector(degree, points, weights) @ values
    return [np.ascontiguousarray(split) for split in splits], extension
