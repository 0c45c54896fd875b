"""PETSc objects and options whose life is that of a scope.

Destroying an object is collective. If a scope is dropped without being closed, PETSc sets its
objects aside, until `collect_garbage` destroys those that all ranks have dropped.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_equilibrated.core.aliases import PetscObject, PetscOptions

PREFIX = "dolfinx_equilibrated_"
_WORLD = MPI.COMM_WORLD.Get_group()

Action = Callable[[np.ndarray], np.ndarray]


def collect_garbage(comm: MPI.Comm) -> None:
    """Destroy the objects of the scopes that all these ranks have dropped. Collective."""
    PETSc.garbage_cleanup(_lasting(comm))


def _lasting(comm: MPI.Comm) -> Any:
    """A communicator of the same ranks. A mesh's own could be freed before its garbage is."""
    if comm.size == 1:
        return MPI.COMM_SELF
    group = comm.Get_group()
    ranks = MPI.Group.Translate_ranks(group, list(range(comm.size)), _WORLD)
    group.Free()
    return _communicator(tuple(ranks))


@cache
def _communicator(ranks: tuple[int, ...]) -> MPI.Comm:
    return MPI.COMM_WORLD.Create_group(_WORLD.Incl(ranks))


class Scope(ExitStack):
    """Owns PETSc objects and options, and removes them on exit."""

    def __init__(self, comm: MPI.Comm) -> None:
        super().__init__()
        self.comm = _lasting(comm)
        self._options: list[str] = []
        # A bound method would make a cycle, which would keep a dropped scope's objects alive.
        self.callback(_forget, self._options)

    def forget_options(self) -> None:
        """Take this scope's options out of PETSc's database, once its solvers have read them."""
        _forget(self._options)

    def own(self, petsc_object: PetscObject) -> PetscObject:
        """The object, to be destroyed on exit."""
        self.callback(petsc_object.destroy)
        return petsc_object

    def matrix(
        self, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int
    ) -> PetscObject:
        """A matrix from this rank's compressed rows, with global columns of which it owns `width`.

        In serial the columns must rise in each row, and the matrix shares the arrays.
        """
        sizes = ((len(starts) - 1, PETSc.DETERMINE), (width, PETSc.DETERMINE))
        csr: Any = (np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), values)
        if self.comm.size == 1:
            return self.own(PETSc.Mat().createAIJWithArrays(sizes, csr, comm=self.comm))
        return self.own(PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm))

    def solver(self, matrix: PetscObject, options: PetscOptions) -> PetscObject:
        """A KSP with these options. They stay in force, since PETSc reads some of them late."""
        ksp, database = self.own(PETSc.KSP().create(self.comm)), PETSc.Options(PREFIX)
        for name, value in options.items():
            self._options.append(name)
            database.setValue(name, value)  # type: ignore[arg-type]  # None sets a flag.
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        return ksp

    def on_arrays(
        self, matrix: PetscObject, action: Callable[[PetscObject, PetscObject], None]
    ) -> Action:
        """Turn PETSc's `action(given, result)` into a function of this rank's entries."""
        given, result = map(self.own, matrix.createVecs())

        def apply(values: np.ndarray) -> np.ndarray:
            given.array_w[:] = values
            action(given, result)
            return result.array_r.copy()

        return apply


def _forget(options: list[str]) -> None:
    while options:
        PETSc.Options(PREFIX).delValue(options.pop())
