"""Ever smaller spaces on one mesh, down to piecewise linears, and the maps between them."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import Halo, Route
from dolfinx_equilibrated.methods.polynomials import Nodes
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.solvers.contacts import separate_corners
from dolfinx_equilibrated.solvers.objects import Scope
from dolfinx_equilibrated.solvers.system import System

_ZERO = 1e-10  # For the values of shape functions, which are of order one.
_LARGEST_LEAP = 3  # The highest degree from which smoothing reaches the linears.


@dataclass(frozen=True)
class _Level:
    """A space of values at points.

    Attributes:
        points: The barycentric points of a cell's nodes.
        dofs: The local index of each node of each cell.
        numbers: The row of each local index in the level's matrix, or -1 if it has none.
        size: The number of rows on this rank.
    """

    points: np.ndarray
    dofs: np.ndarray
    numbers: np.ndarray
    size: int


def prolongations(scope: Scope, system: System) -> list[Any]:
    """The matrix into each space from the next smaller one, the largest first. Collective."""
    operator, nodes, degrees = system.operator, system.nodes, _coarse_degrees(system)
    if not degrees:
        return []
    dof_map = nodes.space.dofmap.index_map
    numbers = np.append(np.arange(*dof_map.local_range), dof_map.ghosts)
    level = _Level(nodes.points, nodes.dofs, np.where(system.is_fixed, -1, numbers), system.size)
    groups = None if system.scheme.is_conforming else separate_corners(operator)
    matrices = []
    for degree in degrees:
        matrix, level = _coarsen(scope, operator, level, degree, groups)
        matrices.append(matrix)
    return matrices


def _coarse_degrees(system: System) -> list[int]:
    degree, element = system.scheme.degree, system.nodes.space.element.basix_element
    # A penalty hides the continuous functions from the smoother, so they get their own level.
    needs_own = element.discontinuous or (degree == 1 and not system.scheme.is_conforming)
    degrees = [degree] if needs_own else []
    while degree > 1:
        degree = 1 if degree <= _LARGEST_LEAP else (degree + 1) // 2
        degrees.append(degree)
    return degrees


def _coarsen(
    scope: Scope, operator: Operator, fine: _Level, degree: int, groups: np.ndarray | None
) -> tuple[Any, _Level]:
    """The interpolation from Lagrange elements of this degree, and their level."""
    points, dofs, halo = _lagrange_nodes(operator, degree, groups)
    element = simplex.lagrange(operator.dim, degree)
    table = simplex.basis(degree, fine.points).T @ simplex.shape_functions(element)
    rows, nodes, cells = _best_cells(operator, fine)
    entries = sparse.csr_array(table * (np.abs(table) > _ZERO))[nodes].tocoo()
    columns = dofs[entries.col, cells[entries.row]]
    numbers, size = _number(operator, halo, columns, dofs.max(initial=0) + 1)

    shape = len(rows), operator.comm.allreduce(size)
    local = sparse.coo_array((entries.data, (entries.row, numbers[columns])), shape=shape)
    # Ranks that share a row are averaged, again in favour of the better conductor.
    owned = _average_on_owners(operator.comm, local, rows, operator.A.smallest[cells], fine.size)
    matrix = scope.matrix(owned.indptr, owned.indices, owned.data, size)
    return matrix, _Level(points, dofs, numbers, size)


def _average_on_owners(
    comm: MPI.Comm, entries: sparse.coo_array, rows: np.ndarray, weights: np.ndarray, size: int
) -> sparse.csr_array:
    """This rank's `size` rows of a matrix, each a weighted mean of the ranks' versions of it."""
    ends = np.cumsum(comm.allgather(size))
    first, owners = ends[comm.rank] - size, np.searchsorted(ends, rows, side="right")
    by_row = Route(comm, owners)
    sums = np.bincount(by_row.send(rows) - first, by_row.send(weights), size)
    by_entry = Route(comm, owners[entries.row])
    places = by_entry.send(rows[entries.row]) - first
    values = by_entry.send(weights[entries.row] * entries.data) / sums[places]
    columns = by_entry.send(entries.col.astype(PETSc.IntType))
    return sparse.csr_array((values, (places, columns)), shape=(size, entries.shape[1]))


def _lagrange_nodes(
    operator: Operator, degree: int, groups: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, Halo]:
    """Points, dofs and their halo. The dofs that contacts tear off come after the halo's."""
    geometry = operator.geometry
    if degree == 1:
        points, dofs, halo = np.eye(operator.dim + 1), geometry.entities(0), geometry.halo(0)
    else:
        nodes = Nodes(geometry, fem.functionspace(geometry.mesh, ("Lagrange", degree)))
        points, dofs, halo = (
            nodes.points,
            nodes.dofs,
            Halo(operator.comm, nodes.space.dofmap.index_map),
        )
    if groups is not None and np.any(groups >= 0):
        is_torn = (points > _ZERO) @ (groups >= 0)
        extra = groups[is_torn] if degree == 1 else np.arange(np.count_nonzero(is_torn))
        dofs = dofs.copy()
        dofs[is_torn] = halo.size + extra
    return points, dofs, halo


def _best_cells(operator: Operator, level: _Level) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows on this rank's cells, each with its node in the best conductor that has it."""
    rising = np.argsort(operator.A.smallest, kind="stable")
    last = np.full(len(level.numbers), -1)
    np.maximum.at(last, level.dofs.T[rising].ravel(), np.arange(level.dofs.size))
    chosen = (last >= 0) & (level.numbers >= 0)
    places, nodes = np.divmod(last[chosen], len(level.dofs))
    return level.numbers[chosen].astype(PETSc.IntType), nodes, rising[places]


def _number(
    operator: Operator, halo: Halo, used: np.ndarray, num_dofs: int
) -> tuple[np.ndarray, int]:
    """Rows for the dofs that any rank uses, and how many of them are this rank's."""
    is_row = np.zeros(max(halo.size, num_dofs), dtype=bool)
    is_row[used] = True
    halo.combine(is_row[: halo.size], np.logical_or)
    is_row[halo.num_owned : halo.size] = False
    size = int(np.count_nonzero(is_row))
    numbers = np.where(is_row, operator.comm.scan(size) - size + np.cumsum(is_row) - 1, -1)
    halo.update(numbers[: halo.size])
    return numbers.astype(PETSc.IntType), size
