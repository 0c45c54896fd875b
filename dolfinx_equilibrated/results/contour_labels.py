"""Where to write the values of contour lines: on each, where it has the most room."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from dolfinx_equilibrated.results.rendering import Layer, Scene, View
from dolfinx_equilibrated.results.sheets import Mark

if TYPE_CHECKING:
    from pyvista import DataSet

# Both are shares of the picture's longest side.
_SPACING = 0.004  # of the points that stand for a line, so that their number is bounded
_LABEL_SIZE = {2: 0.03, 3: 0.065}


def contour_labels(
    scene: Scene, view: View, lines: "DataSet", layer: Layer, values: np.ndarray
) -> list[Mark]:
    """Return a label for each value whose line has room for one, on the first rank. Collective."""
    axes = list(view.axes or ())
    rows = np.zeros((0, 4))
    if lines.n_points:
        levels = np.abs(np.subtract.outer(lines["shades"], layer.levels or [])).argmin(axis=1)
        rows = np.column_stack([lines.points, levels])
        rows = rows[np.unique(np.rint(rows / _SPACING), axis=0, return_index=True)[1]]
    if (gathered := scene.parts.comm.gather(rows)) is None:
        return []
    rows = np.concatenate(gathered)
    places = rows[:, axes]
    size = _LABEL_SIZE[scene.parts.dim] * scene.sides[axes].max()
    room = np.min(scene.sides[axes] / 2 - np.abs(places), axis=1)
    present = np.unique(rows[:, 3]).astype(int)
    for level in present if len(present) > 1 else ():
        own = rows[:, 3] == level
        room[own] = np.minimum(room[own], KDTree(places[~own]).query(places[own])[0])
    labels = []
    is_free = np.all(np.abs(places) < (scene.sides[axes] - size / 2) / 2, axis=1)
    while is_free.any():
        best = np.flatnonzero(is_free)[room[is_free].argmax()]
        point = scene.limits.mean(axis=0) + rows[best, :3] / scene.scale
        labels.append(Mark(f"{values[int(rows[best, 3])] + 0.0:.10g}", point))
        is_free &= rows[:, 3] != rows[best, 3]
        is_free &= np.linalg.norm(places - places[best], axis=1) > size
    return labels
