"""Points just inside the vertices of a cell or facet.

They see any straight jump that cuts the cell, however close to its boundary, and none that runs
along it. They have no weight.
"""

import numpy as np

from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Entities, Facets

DEPTH = 1e-6
_MESH_NOISE = 1e-11  # How far from a straight line mesh generators leave its nodes, relatively.


def probes(dim: int, depth: float = DEPTH) -> np.ndarray:
    """For each vertex, the point that lies this share of the way to the centroid."""
    return (1 - depth) * np.eye(dim + 1) + depth / (dim + 1)


def are_blind(geometry: Geometry, where: Entities) -> np.ndarray:
    """Whether each cell is so small that its probes may cross a mesh line."""
    cells = where.cells if isinstance(where, Facets) else where
    heights = geometry.scale[cells] / geometry.diameter[cells] ** (geometry.dim - 1)
    magnitudes = np.abs(geometry.axes[:, geometry.nodes[0, cells]]).max(axis=0)
    return DEPTH * heights < _MESH_NOISE * magnitudes
