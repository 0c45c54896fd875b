"""From dense blocks on cells to the sparse rows that each rank owns. No form is compiled."""

from collections.abc import Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from scipy import sparse

from dolfinx_equilibrated.core.parallel import Halo, Ownership, Route
from dolfinx_equilibrated.methods.scheme import Block


class Rows(NamedTuple):
    """A rank's rows of a matrix.

    Attributes:
        matrix: Its columns are the owned unknowns, and then those of other ranks that it needs.
        halo: The exchange for vectors with an entry for each column.
        numbers: The global index of each column.
    """

    matrix: sparse.csr_array
    halo: Halo
    numbers: np.ndarray


def assemble(comm: MPI.Comm, dof_map: IndexMap, blocks: Iterable[Block]) -> Rows:
    """Add up the blocks. Collective."""
    rows, columns, values = _lines(list(blocks))
    size, (first, end) = dof_map.size_local, dof_map.local_range
    ghosts = np.zeros(0, dtype=np.int64)
    if comm.size > 1:
        rows, columns, values = _with_those_of_other_ranks(comm, dof_map, rows, columns, values)
        is_ghost = (columns < first) | (columns >= end)
        ghosts, places = np.unique(columns[is_ghost], return_inverse=True)
        columns = (columns - first).astype(np.int32)
        columns[is_ghost] = size + places
    index = np.int32 if values.size <= np.iinfo(np.int32).max else np.int64
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=index)
    lines = sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), (len(rows), size + len(ghosts))
    )
    # Lines of rows that other ranks own have been sent there, and are left out of the sum.
    each = np.arange(len(rows) + 1, dtype=index)
    adder = sparse.csc_array(
        (np.ones(len(rows)), rows, each), (size + dof_map.num_ghosts, len(rows))
    )
    matrix = (adder.tocsr()[:size] if dof_map.num_ghosts else adder.tocsr()) @ lines
    matrix.sort_indices()
    owners = np.searchsorted(comm.allgather(end), ghosts, side="right")
    halo = Halo(comm, Ownership(size, len(ghosts), (first, end), ghosts, owners))
    return Rows(matrix, halo, np.append(np.arange(first, end), ghosts))


def _lines(blocks: list[Block]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each test function of each block: its row, and the columns and values of its entries."""
    rows, columns, values = (
        np.concatenate(arrays) if len(arrays) > 1 else arrays[0]
        for arrays in zip(*blocks, strict=True)
    )
    width = rows.shape[1]
    return rows.ravel(), np.repeat(columns, width, axis=0), values.reshape(-1, width)


def _with_those_of_other_ranks(
    comm: MPI.Comm, dof_map: IndexMap, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    theirs = np.flatnonzero(rows >= dof_map.size_local)
    ghosts = rows[theirs] - dof_map.size_local
    route = Route(comm, dof_map.owners[ghosts])
    arrived = route.send(dof_map.ghosts[ghosts]) - dof_map.local_range[0]
    return (
        np.append(rows, arrived.astype(rows.dtype)),
        np.vstack([columns, route.send(columns[theirs])]),
        np.vstack([values, route.send(values[theirs])]),
    )
