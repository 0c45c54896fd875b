"""Good conductors that touch at a vertex only.

A method without continuity at vertices lets their values differ there at little cost. A
continuous coarse space would miss one such mode at every contact.
"""

import numpy as np

from dolfinx_equilibrated.problem.operator import Operator

_CONTRAST = 2.0  # A cell that conducts this much worse than its neighbour insulates it.


def separate_corners(operator: Operator) -> np.ndarray:
    """Number the groups of cell corners that need a value apart from their vertex's. Collective.

    Returns:
        For each vertex of each cell, its group on this rank, or -1 if it keeps the vertex's value.
    """
    vertices, halo = operator.geometry.entities(0), operator.geometry.halo(0)
    conductivity = operator.A.smallest
    best = np.zeros(halo.size)
    for row in vertices:
        np.maximum.at(best, row, conductivity)
    halo.combine(best, np.maximum)
    is_uneven = np.zeros(halo.size, dtype=bool)
    is_uneven[vertices[_CONTRAST * conductivity < best[vertices]]] = True
    local, cells = np.nonzero(halo.combine(is_uneven, np.logical_or)[vertices])
    rising = np.argsort(conductivity[cells], kind="stable")
    local, cells = local[rising], cells[rising]
    peaks, at = _climb(operator, local, cells), vertices[local, cells]

    # Of all groups at a vertex, on all ranks, one with the best conductor keeps the vertex.
    names = peaks * operator.comm.size + operator.comm.rank
    keeper, is_best = np.full(halo.size, -1), conductivity[cells] == best[at]
    np.maximum.at(keeper, at[is_best], names[is_best])
    is_apart = names != halo.combine(keeper, np.maximum)[at]
    groups = np.full(vertices.shape, -1, dtype=np.int32)
    groups[local[is_apart], cells[is_apart]] = np.unique(peaks[is_apart], return_inverse=True)[1]
    return groups


def _climb(operator: Operator, local: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each of these corners, the last that it reaches round its vertex past no insulator."""
    corners, facets = np.nonzero(local[:, None] != np.arange(operator.dim + 1))
    place_in_facet = local[corners] - (local[corners] > facets)
    keys = (
        operator.geometry.facets[facets, cells[corners]].astype(np.int64) * operator.dim
        + place_in_facet
    )
    order = np.argsort(keys)
    twins = np.flatnonzero(np.diff(keys[order]) == 0)
    pairs = corners[order[[twins, twins + 1]]]
    start, end = np.hstack([pairs, pairs[::-1]])
    conductivity = operator.A.smallest[cells]
    is_open = _CONTRAST * conductivity[end] >= conductivity[start]
    start, end, peaks = start[is_open], end[is_open], np.arange(len(cells))
    while np.any(peaks[end] > peaks[start]):
        np.maximum.at(peaks, start, peaks[end])
    return peaks
