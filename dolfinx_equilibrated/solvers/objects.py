"""PETSc objects and options whose life is that of a scope.

Destroying an object is collective, so it cannot be left to the garbage collector.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_equilibrated.core.aliases import PetscObject, PetscOptions

PREFIX = "dolfinx_equilibrated_"

Action = Callable[[np.ndarray], np.ndarray]


class Scope(ExitStack):
    """Owns PETSc objects and options, and removes them on exit."""

    def __init__(self, comm: MPI.Comm) -> None:
        super().__init__()
        self.comm: Any = comm
        self._options: list[str] = []
        self.callback(self.forget_options)

    def forget_options(self) -> None:
        """Take this scope's options out of PETSc's database, once its solvers have read them."""
        while self._options:
            PETSc.Options(PREFIX).delValue(self._options.pop())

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
