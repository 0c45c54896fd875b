"""Meshes of bodies that are made of boxes, as the standards state them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_equilibrated.benchmarks.meshes import cell_tags, distribute
from dolfinx_equilibrated.core import compat

#: The least and the greatest coordinate along each axis.
Box = Sequence[tuple[float, float]]
#: Tags and their boxes. Where boxes overlap, the earlier one counts.
Regions = Sequence[tuple[int, Box]]

_UNIT_GRIDS: dict[int, Callable[..., Mesh]] = {
    2: dmesh.create_unit_square,
    3: dmesh.create_unit_cube,
}
_GRADING = 2.5  # No interval between grid lines is more times as long as its neighbour.
_ROUND_OFF = 1e-12  # Of the size of the body.


def mesh_of_boxes(
    comm: MPI.Comm,
    materials: Regions,
    faces: Regions,
    longest: float,
    unit: float = 1.0,
) -> tuple[Mesh, Mapping[str, Any]]:
    """A graded grid of the materials' boxes, and its tags as arguments for a `Problem`.

    Args:
        comm: The ranks that share the mesh.
        materials: Cell tags and their boxes. The tag 0 makes a hole.
        faces: Facet tags, and boxes that hold those parts of the boundary.
        longest: The greatest distance between grid lines.
        unit: What all the lengths are multiplied by.
    """
    points, cells = grid_arrays([box for _, box in (*materials, *faces)], longest)
    cells = cells[_first_tag(materials, points[cells].mean(axis=1).T) > 0]
    mesh = distribute(comm, unit * points, cells)
    return mesh, {
        "cell_tags": cell_tags(mesh, lambda x: _first_tag(materials, x / unit)),
        "facet_tags": face_tags(mesh, faces, unit),
    }


def grid_arrays(boxes: Sequence[Box], longest: float) -> tuple[np.ndarray, np.ndarray]:
    """The points and simplices of a grid that has a line at each side of each box."""
    lines = [_graded(np.unique(ends), longest) for ends in np.swapaxes(boxes, 0, 1)]
    counts = [len(along) - 1 for along in lines]
    create = _UNIT_GRIDS[len(lines)]
    regular = create(MPI.COMM_SELF, *counts)
    indices = np.rint(regular.geometry.x[:, : len(lines)] * counts).astype(int)
    points = np.column_stack([along[i] for along, i in zip(lines, indices.T, strict=True)])
    return points, compat.geometry_dofmap(regular)


def face_tags(mesh: Mesh, faces: Regions, unit: float = 1.0) -> MeshTags:
    """Give each boundary facet the tag of the first box that holds its midpoint, if one does."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    tags = _first_tag(faces, dmesh.compute_midpoints(mesh, dim - 1, facets)[:, :dim].T / unit)
    return dmesh.meshtags(mesh, dim - 1, facets[tags > 0], tags[tags > 0])


def _graded(lines: np.ndarray, longest: float) -> np.ndarray:
    while True:
        widths = np.diff(lines)
        padded = np.pad(widths, 1, mode="edge")
        too_wide = widths > np.minimum(longest, _GRADING * np.minimum(padded[:-2], padded[2:]))
        if not too_wide.any():
            return lines
        lines = np.union1d(lines, (lines[:-1] + widths / 2)[too_wide])


def _first_tag(boxes: Regions, x: np.ndarray) -> np.ndarray:
    ends = np.array([box for _, box in boxes], dtype=float)[..., None]
    margin = _ROUND_OFF * np.abs(ends).max()
    inside = ((x >= ends[:, :, 0] - margin) & (x <= ends[:, :, 1] + margin)).all(axis=1)
    tags = np.array([tag for tag, _ in boxes], dtype=np.int32)
    return tags[inside.argmax(axis=0)] * inside.any(axis=0)
