"""Jumps of the Dirichlet values at the rims of facets, which make the energy infinite."""

from collections.abc import Callable
from functools import cache

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.geometry.cells import Facets, Geometry

# From the rim toward the facet's centre. FFCx would round smaller steps away.
_STEPS = np.array([1e-2, 1e-3, 1e-4, 1e-5, 0.0])
_SUDDEN = 100.0
_ON_AN_EDGE = np.array([[0.7, 0.3], [0.4, 0.6]])


def jumps(
    geometry: Geometry, facets: Facets, sample: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The largest jump around each facet, given values at barycentric points. Collective."""
    dim, points = geometry.dim, _approaches(geometry.dim - 1)
    values = sample(points.reshape(-1, dim)).reshape(*points.shape[:2], len(facets))

    # At a singularity the changes shrink steadily toward the rim. A jump stands alone.
    changes = np.pad(np.abs(np.diff(values, axis=0)), ((0, 1), (0, 0), (0, 0)))
    is_sudden = changes[1:-1] > _SUDDEN * (changes[:-2] + changes[2:])
    found = [(changes[1:-1] * is_sudden).max(axis=(0, 1))]

    on_rim = values[-1]
    found.append(_spread(geometry, facets, 0, on_rim[:dim]))
    if dim == 3:
        found += [_spread(geometry, facets, 1, rows) for rows in np.split(on_rim[dim:], 2)]
    return np.max(found, axis=0)


@cache
def _approaches(dim: int) -> np.ndarray:
    """Points by step and by goal. The goals are the vertices, and in 3D points on the edges."""
    goals = list(np.eye(dim + 1))
    if dim == 2:
        goals += [simplex.embed(2, edge, x) for x in _ON_AN_EDGE for edge in simplex.entities(2, 1)]
    return goals + np.multiply.outer(_STEPS, 1 / (dim + 1) - np.array(goals))


def _spread(geometry: Geometry, facets: Facets, dim: int, values: np.ndarray) -> np.ndarray:
    """How far the facets that share each one's vertices or edges disagree on a value there."""
    entities, halo = geometry.facet_entities(facets, dim), geometry.halo(dim)
    extremes = np.full((halo.size, 2), -np.inf)
    np.maximum.at(extremes, entities, np.stack([values, -values], axis=-1))
    return halo.combine(extremes, np.maximum)[entities].sum(axis=-1).max(axis=0)
