"""The same problem on a finer mesh."""

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_equilibrated.adaptivity.bisection import Subdivision
from dolfinx_equilibrated.adaptivity.metric import isotropic_axes
from dolfinx_equilibrated.adaptivity.transfer import Transfer
from dolfinx_equilibrated.core.parallel import refuse, together, total
from dolfinx_equilibrated.geometry.entities import MeshEntities
from dolfinx_equilibrated.geometry.parts import carried_tags
from dolfinx_equilibrated.problem import Problem, companion_of, on_another_mesh, sampler_of


def refine(problem: Problem, cells: ArrayLike | None = None) -> Problem:
    """Refine the mesh, and carry the coefficient, the data and the tags over to it.

    The new mesh has ghost cells if the old one had, and is partitioned anew when the load is
    uneven. Functions keep their values exactly; they and Constants are copied. The children of a
    curved cell lie on its map, so the domain stays the same. If A has one main anisotropy, edges
    are measured in the coordinates that make it isotropic. Quadrilaterals and hexahedra are
    split into simplices first.

    Args:
        problem: The problem.
        cells: Local indices of the cells whose longest edge is to be halved, or `None` on every
            rank to halve all edges.

    Raises:
        ValueError: If a cell is already as small as its coordinates can resolve.
    """
    if companion := companion_of(problem):
        marked = _owned_cells(companion.split.entities, cells)
        return refine(companion.problem, None if marked is None else companion.split.within(marked))
    subdivision = subdivide(problem)
    geometry = subdivision.coarse
    marked, bisections = _owned_cells(geometry, cells), 1
    if marked is None:
        marked, bisections = np.arange(geometry.num_cells), geometry.dim
    refuse(
        geometry.comm,
        subdivision.is_too_fine(marked).any(),
        "Some cells have reached the resolution of their coordinates and cannot be split. "
        "Move the origin to the singularity, where floating-point numbers are dense.",
    )
    subdivision.split(marked, bisections, last=True)
    return carried(problem, Transfer(subdivision))


def subdivide(problem: Problem) -> Subdivision:
    """Start to split the problem's cells, in the metric of A. Collective."""
    sampler = sampler_of(problem)
    sampler.check_unmoved()
    return Subdivision(
        sampler.geometry, isotropic_axes(sampler.geometry, sampler.latest_operator.A.tensor)
    )


def carried(problem: Problem, transfer: Transfer) -> Problem:
    """The problem on the transfer's fine mesh. Collective."""
    cell_tags = carried_tags(problem.cell_tags, transfer.cell_tags)
    facet_tags = carried_tags(problem.facet_tags, transfer.facet_tags)
    return on_another_mesh(problem, transfer.fine.mesh, transfer.carrier(), cell_tags, facet_tags)


def _owned_cells(geometry: MeshEntities, cells: ArrayLike | None) -> np.ndarray | None:
    uniform = total(geometry.comm, cells is None)
    if uniform == geometry.comm.size:
        return None
    if uniform:
        raise ValueError("cells is None on some ranks only. Pass an empty array to mark nothing.")
    halo = geometry.halo(geometry.dim)
    marked = np.zeros(halo.size, dtype=bool)
    with together(geometry.comm):
        indices = np.asarray(cells).ravel()
        if indices.size and indices.dtype.kind not in "iu":
            raise TypeError("cells must be integer indices. For a mask, pass np.flatnonzero(mask).")
        if np.any((indices < 0) | (indices >= halo.size)):
            raise ValueError(f"cells must be local cell indices, from 0 to {halo.size - 1} here.")
        marked[indices.astype(int)] = True
    return np.flatnonzero(halo.combine(marked, np.logical_or)[: halo.num_owned])
