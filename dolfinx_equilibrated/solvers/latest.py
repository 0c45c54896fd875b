"""Keeps the latest linear solver of each group of ranks, for further right-hand sides.

Destroying PETSc's objects is collective, so in parallel the garbage collector must not do it. A
solver is closed when the same ranks set up the next. In serial it also goes with its owner.
"""

import weakref
from typing import NamedTuple

from mpi4py import MPI

from dolfinx_equilibrated.methods import Scheme
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.solvers.linear import LinearSolver


class _Entry(NamedTuple):
    owner: int
    solver: LinearSolver


_LATEST: dict[tuple[int, ...], _Entry] = {}


def solver_for(owner: object, scheme: Scheme, load: Load) -> LinearSolver:
    """The scheme's solver, with this load. Collective."""
    comm = scheme.geometry.comm
    entry = _LATEST.get(ranks := _ranks(comm))
    if entry is not None and entry.solver.system.scheme is scheme:
        entry.solver.system.set_load(load)
        return entry.solver
    del entry
    release(comm)
    entry = _LATEST[ranks] = _Entry(id(owner), LinearSolver(scheme, load))
    if comm.size == 1:
        weakref.finalize(owner, _close, ranks, id(owner))
    return entry.solver


def release(comm: MPI.Comm) -> None:
    """Close these ranks' solver now. Collective."""
    _close(_ranks(comm), None)


def _close(ranks: tuple[int, ...], owner: int | None) -> None:
    if ranks in _LATEST and owner in (None, _LATEST[ranks].owner):
        _LATEST.pop(ranks).solver.close()


def _ranks(comm: MPI.Comm) -> tuple[int, ...]:
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = MPI.Group.Translate_ranks(group, list(range(comm.size)), world)
    group.Free()
    world.Free()
    return tuple(sorted(ranks))
