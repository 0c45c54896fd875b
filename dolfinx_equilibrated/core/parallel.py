"""Errors that reach every rank, and exchanges between neighbouring ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

_COUNT_TAG, _ROWS_TAG = 7101, 7102


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    # Users' exception classes need not pickle, so others get the nearest built-in one.
    kinds = (FileNotFoundError, FileExistsError, OSError, ImportError, TypeError, ValueError)
    kind = next((kind for kind in kinds if isinstance(failure, kind)), RuntimeError)
    kind, message = comm.bcast((kind, str(failure)), root=first)
    raise failure if failure is not None and comm.rank == first else kind(message)


def refuse(comm: MPI.Comm, wrong: bool | np.bool_, message: str) -> None:
    """Raise a ValueError on every rank if `wrong` holds on any."""
    with together(comm):
        if wrong:
            raise ValueError(message)


def total(comm: MPI.Comm, values: object, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce an array of floats over the ranks, entry by entry."""
    result = np.array(values, dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


class Route:
    """A plan for sending row i of an array to rank `destinations[i]`, and for replying.

    Making it takes one reduction. Using it takes messages to the ranks concerned only.
    """

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        counts = np.bincount(destinations, minlength=comm.size)
        self._outgoing = {int(rank): int(counts[rank]) for rank in np.flatnonzero(counts)}
        num_sources = np.zeros(1, dtype=np.int32)
        comm.Reduce_scatter_block((counts > 0).astype(np.int32), num_sources)
        requests = [
            comm.isend((comm.rank, count), rank, _COUNT_TAG)
            for rank, count in self._outgoing.items()
        ]
        self._incoming = dict(sorted(comm.recv(tag=_COUNT_TAG) for _ in range(num_sources[0])))
        MPI.Request.waitall(requests)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Deliver the rows, and return those that arrive here, in order of their source."""
        return self._exchange(rows[self._order], self._outgoing, self._incoming)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Answer each row that arrived, and return the answers to those sent from here."""
        received = self._exchange(rows, self._incoming, self._outgoing)
        answers = np.empty_like(received)
        answers[self._order] = received
        return answers

    def _exchange(self, rows: np.ndarray, to: dict[int, int], of: dict[int, int]) -> np.ndarray:
        def pieces(array: np.ndarray, counts: dict[int, int]) -> Iterator[tuple[list, int]]:
            start = 0
            for rank, count in counts.items():
                yield [array[start : start + count], MPI.BYTE], rank
                start += count

        rows = np.ascontiguousarray(rows)
        received = np.empty((sum(of.values()), *rows.shape[1:]), dtype=rows.dtype)
        requests = [self._comm.Irecv(*piece, _ROWS_TAG) for piece in pieces(received, of)]
        requests += [self._comm.Isend(*piece, _ROWS_TAG) for piece in pieces(rows, to)]
        MPI.Request.Waitall(requests)
        return received


class Ownership(NamedTuple):
    """Who owns the entries of a distributed array, as a DOLFINx index map tells it."""

    size_local: int
    num_ghosts: int
    local_range: tuple[int, int]
    ghosts: np.ndarray
    owners: np.ndarray


class Halo:
    """Keeps arrays with one row per local mesh entity the same on all ranks that hold it."""

    def __init__(self, comm: MPI.Comm, index_map: IndexMap | Ownership) -> None:
        self.num_owned = index_map.size_local
        self.size = self.num_owned + index_map.num_ghosts
        self._route = Route(comm, index_map.owners)
        self._ghosted = self._route.send(index_map.ghosts) - index_map.local_range[0]

    def combine(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Combine all ranks' rows of each entity, in place."""
        operation.at(values, self._ghosted, self._route.send(values[self.num_owned :]))
        return self.update(values)

    def update(self, values: np.ndarray) -> np.ndarray:
        """Overwrite the rows of ghosts with their owners', in place."""
        values[self.num_owned :] = self._route.reply(values[self._ghosted])
        return values
