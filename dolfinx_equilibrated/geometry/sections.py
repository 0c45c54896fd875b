"""Which way a flow through facets inside the mesh is counted."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import refuse, total
from dolfinx_equilibrated.geometry.cells import Geometry, cofactors
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.joints import entities_as_joints
from dolfinx_equilibrated.geometry.tags import UNTAGGED

_TIE = 1e-9  # Relative round-off in the normals.


class Section(NamedTuple):
    """Inner facets, and the way in which a flow through them is counted.

    Attributes:
        upstream: Each facet, seen from the cell that a positive flow leaves.
        material: The tag of the material that it leaves, if that decides.
        axis: Otherwise, the axis that it follows.
    """

    upstream: Facets
    material: int | None
    axis: int = 0


def oriented_section(
    geometry: Geometry, is_chosen: np.ndarray, cell_markers: np.ndarray | None, use: str
) -> Section:
    """Choose a direction for the flow through inner facets. Collective.

    If one material lies on exactly one side of every facet, the flow is that out of it, or out of
    the one with the lower tag if two do. Otherwise it is counted along the coordinate axis that the
    facets face most.

    Args:
        geometry: The mesh.
        is_chosen: For each local facet, whether it belongs to the section.
        cell_markers: The tags of the owned cells.
        use: What to call the section in a message.
    """
    both = Facets(*np.nonzero(is_chosen[geometry.facets]))
    if cell_markers is not None:
        material = _bordering_material(geometry, both, cell_markers)
        if material is not None:
            return Section(both[cell_markers[both.cells] == material], material)
    reference = simplex.normals(geometry.dim)[both.local]
    normals = np.einsum("na,ain->in", reference, cofactors(geometry.corners(both.cells)))
    normals *= geometry.sides[0, both.cells]
    shadows = total(geometry.comm, np.abs(normals).sum(axis=1))
    axis = int(np.argmax(shadows >= (1 - _TIE) * shadows.max()))
    along = normals[axis]
    is_edge_on = np.abs(along) <= _TIE * np.linalg.norm(normals, axis=0)
    upstream = both[along > 0]
    refuse(
        geometry.comm,
        _doubles_back(geometry, upstream) | is_edge_on.any(),
        f"{use} has no one direction: it turns back, and no material lies on just one side of it. "
        "Give the cells on one side a tag of their own, or split the group.",
    )
    return Section(upstream, None, axis)


def _bordering_material(geometry: Geometry, both: Facets, markers: np.ndarray) -> int | None:
    comm = geometry.comm
    mine, theirs = markers[both.cells], both.pick(geometry.across(markers))
    # Such a material borders every facet, so any one facet names the candidates.
    pair = sorted([int(mine[0]), int(theirs[0])]) if len(both) else []
    for material in comm.allreduce(pair, op=MPI.MAX):
        borders_all = np.all((mine == material) != (theirs == material))
        if material != UNTAGGED and comm.allreduce(bool(borders_all), op=MPI.LAND):
            return material
    return None


def _doubles_back(geometry: Geometry, facets: Facets) -> np.bool_:
    """Whether two facets that meet are oriented against each other. Collective."""
    dim = geometry.dim
    shared = entities_as_joints(geometry, dim - 2)
    halo, rims = shared.halo, shared.of_facets(facets)
    signs = np.outer((-1.0) ** np.arange(dim), facets.pick(geometry.sides))
    sums = np.zeros(halo.size)
    np.add.at(sums, rims, signs)
    return np.any(np.abs(halo.combine(sums)) > 1)
