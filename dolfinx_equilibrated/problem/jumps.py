"""Jumps of the Dirichlet values at the rims of facets, which make the energy infinite."""

from collections.abc import Callable
from functools import cache

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.joints import entities_as_joints, joints

# From the rim toward the facet's centre.
_STEPS = np.array([1e-2, 1e-3, 1e-4, 1e-5, 0.0])
_SUDDEN = 100.0  # A change this many times those before and after it is a jump.
_NOISE = 1e-12
_PARTS, _NARROWINGS, _UNCHANGED = 16, 9, 0.99
_ON_AN_EDGE = np.array([[0.7, 0.3], [0.4, 0.6]])


def jumps(
    geometry: Geometry, facets: Facets, sample: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The jump at each of the `rim_points` of each facet, given values at points. Collective."""
    dim, points = geometry.dim, approaches(geometry.dim - 1)
    values = sample(points).reshape(len(_STEPS), len(rim_points(dim - 1)), len(facets))

    # At a singularity the changes shrink steadily toward the rim. A jump stands alone.
    changes = np.pad(np.abs(np.diff(values, axis=0)), ((0, 1), (0, 0), (0, 0)))
    is_sudden = changes[1:-1] > _SUDDEN * (changes[:-2] + changes[2:])
    on_rim = values[-1]
    between_facets = [_spread(geometry, facets, 0, on_rim[:dim])]
    if dim == 3:
        between_facets += [_spread(geometry, facets, 1, rows) for rows in np.split(on_rim[dim:], 2)]
    return np.maximum((changes[1:-1] * is_sudden).max(axis=0), np.vstack(between_facets))


def jumps_along(
    function: Callable[[np.ndarray], np.ndarray], start: np.ndarray, end: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """On so many facets, the jump at a segment's steepest place, or zero, and how far along.

    The segment is narrowed down again and again. Only across a jump does the change not shrink.
    """
    steps = np.linspace(0, 1, _PARTS + 1)
    first = np.full(count, _STEPS[-2])
    changes = []
    for width in (1 - 2 * _STEPS[-2]) / float(_PARTS) ** np.arange(_NARROWINGS):
        shares = first[:, None] + width * steps
        differences = np.abs(np.diff(function(start + (end - start) * shares[..., None])))
        first = first + width * steps[differences.argmax(axis=1)]
        changes.append(differences.max(axis=1))
    return changes[-1] * (changes[-1] > _UNCHANGED * changes[-4]), first


@cache
def rim_points(dim: int) -> np.ndarray:
    """The vertices of a facet of this dimension, and on a triangle points on the edges."""
    points = list(np.eye(dim + 1))
    if dim == 2:
        points += [
            simplex.embed(2, edge, x) for x in _ON_AN_EDGE for edge in simplex.entities(2, 1)
        ]
    return np.array(points)


def approaches(dim: int) -> np.ndarray:
    """For each step, a point on the way to each of the rim points."""
    return np.vstack(rim_points(dim) + np.multiply.outer(_STEPS, 1 / (dim + 1) - rim_points(dim)))


def _spread(geometry: Geometry, facets: Facets, dim: int, values: np.ndarray) -> np.ndarray:
    """How far the facets that share each one's vertices or edges disagree on a value there."""
    # Finding where cells only touch takes time, and matters only if the values disagree.
    for shared in (find(geometry, dim) for find in (entities_as_joints, joints)):
        entities, extremes = shared.of_facets(facets), np.full((shared.halo.size, 2), -np.inf)
        np.maximum.at(extremes, entities, np.stack([values, -values], axis=-1))
        spread = shared.halo.combine(extremes, np.maximum)[entities].sum(axis=-1)
        if not total(
            geometry.comm, spread.max(initial=0.0) > _NOISE * np.abs(values).max(initial=0.0)
        ):
            break
    return spread
