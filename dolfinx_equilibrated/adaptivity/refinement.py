"""The same problem on a finer mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_equilibrated.adaptivity.bisection import bisect, is_too_fine
from dolfinx_equilibrated.adaptivity.transfer import Transfer
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.problem import Problem, sampler_of


def refine(problem: Problem, cells: ArrayLike | None = None) -> Problem:
    """Refine the mesh, and carry the coefficient, the data and the tags over to it.

    The new mesh has ghost cells if the old one had, and is partitioned anew when the load is
    uneven. Functions keep their values exactly; they and Constants are copied.

    Args:
        problem: The problem.
        cells: Local indices of the cells whose longest edge is to be halved, or `None` on every
            rank to halve all edges.

    Raises:
        ValueError: If a cell is already as small as its coordinates can resolve.
    """
    geometry = sampler_of(problem).geometry
    marked = _owned_cells(geometry, cells)
    if is_too_fine(geometry, np.arange(geometry.num_cells) if marked is None else marked):
        raise ValueError(
            "Some cells have reached the resolution of their coordinates and cannot be split. "
            "Move the origin to the singularity, where floating-point numbers are dense."
        )
    return refine_with_transfer(problem, marked)[0]


def refine_with_transfer(problem: Problem, cells: np.ndarray | None) -> tuple[Problem, Transfer]:
    """Refine these owned cells, and return also what carries other fields over."""
    sampler = sampler_of(problem)
    sampler.check_unmoved()
    transfer = Transfer(sampler.geometry, *bisect(sampler.geometry, cells))
    carry = transfer.carrier()
    arguments: dict[str, Any] = {}
    for name in ("A", "f", "dirichlet", "neumann"):
        given = getattr(problem, name)
        is_dict = isinstance(given, Mapping)
        arguments[name] = (
            {tag: carry(given[tag]) for tag in sorted(given)} if is_dict else carry(given)
        )
    if problem.cell_tags is not None and sampler.cell_markers is not None:
        arguments["cell_tags"] = transfer.cell_tags(problem.cell_tags, sampler.cell_markers)
    if problem.facet_tags is not None and sampler.facet_markers is not None:
        arguments["facet_tags"] = transfer.facet_tags(problem.facet_tags, sampler.facet_markers)
    return Problem(transfer.fine.mesh, **arguments), transfer


def _owned_cells(geometry: Geometry, cells: ArrayLike | None) -> np.ndarray | None:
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
    return np.flatnonzero(halo.combine(marked, np.logical_or)[: geometry.num_cells])
