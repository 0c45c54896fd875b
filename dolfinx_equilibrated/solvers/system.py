"""The linear system, with a product that stays accurate at high contrast."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from dolfinx_equilibrated.core.jit import kernel
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.methods import Scheme
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.solvers.assembly import assemble
from dolfinx_equilibrated.solvers.objects import Scope

# Where a weak exchange term alone fixes the constant, round-off could make the last pivot negative.
# So preconditioners get a slightly larger diagonal.
# The product, which defines the solution, does not.
_DIAGONAL_MARGIN = 16 * np.finfo(float).eps


class System:
    """The equations of the free nodes. Vectors hold the owned nodes, and are zero at fixed ones.

    It is assembled once, and `set_load` gives it another right-hand side. All is collective.

    Attributes:
        matrix: The PETSc matrix. A fixed node keeps its diagonal alone, and so its scale.
        diagonal: Its diagonal.
        rhs: The right-hand side.
        unit: The power of two that vectors are multiples of, so that no square underflows.
        is_free: Which owned nodes are unknown.
        is_fixed: Which nodes are not, ghosts included.
    """

    def __init__(self, scope: Scope, scheme: Scheme, load: Load) -> None:
        self.scheme, self.operator, self.comm = scheme, scheme.operator, scheme.geometry.comm
        self.nodes = scheme.nodes()
        dof_map = self.nodes.space.dofmap.index_map
        self.size, self.global_size = dof_map.size_local, dof_map.size_global
        fixed_values, self.is_fixed = scheme.fixed_nodes(self.nodes, load)
        self.is_free = ~self.is_fixed[: self.size]

        rows, self._halo, numbers = assemble(self.comm, dof_map, scheme.blocks(self.nodes))
        self.diagonal = rows.diagonal()
        self._coupling = _eliminate(rows, self._with_ghosts(self.is_free), self.diagonal)
        if self.operator.exchanges:
            rows.setdiag((1 + _DIAGONAL_MARGIN) * self.diagonal)
        row_sums = self._assemble(scheme.row_sums()) - self._coupling.sum(axis=1)
        self._row_sums = np.where(self.is_free, row_sums, self.diagonal)
        self._rows = rows.indptr, rows.indices, rows.data
        columns = numbers[rows.indices] if self.comm.size > 1 else rows.indices
        self.matrix = scope.matrix(rows.indptr, columns, rows.data, self.size)
        self._set_rhs(load, fixed_values)

    def set_load(self, load: Load) -> None:
        """Take another load's right-hand side and Dirichlet values."""
        self._set_rhs(load, self.scheme.fixed_nodes(self.nodes, load)[0])

    def _set_rhs(self, load: Load, fixed_values: fem.Function) -> None:
        fixed = fixed_values.x.array[: self.size]
        sources = self._assemble(self.scheme.right_hand_side(load))
        has_diagonal = self.is_free & (self.diagonal != 0)
        sizes = np.abs(np.append(sources[has_diagonal] / self.diagonal[has_diagonal], fixed))
        largest = total(self.comm, sizes.max(initial=0.0), MPI.MAX)
        self.unit = float(np.ldexp(1.0, np.frexp(largest)[1]))
        self._fixed = fixed / self.unit
        self.rhs = sources / self.unit - self._coupling @ self._with_ghosts(self._fixed)
        self.rhs *= self.is_free

    def _assemble(self, tested: np.ndarray) -> np.ndarray:
        vector = la.vector(self.nodes.space.dofmap.index_map)
        self.nodes.add_load(tested, vector.array)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.size]

    def _with_ghosts(self, x: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return x
        return self._halo.update(np.append(x, np.empty(self._halo.size - self.size, x.dtype)))

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """The matrix times x, from the differences of x.

        In a plain product, round-off acts as a source in proportion to A times u. In a good
        conductor, where u is nearly constant, that can exceed all that flows through it.
        """
        return _multiply(*self._rows, self._row_sums, self._with_ghosts(x))

    def function(self, x: np.ndarray) -> fem.Function:
        """The function with these free values, and the fixed ones, in the problem's units."""
        uh = self._scaled_function(x)
        uh.x.array[:] *= self.unit
        return uh

    def _scaled_function(self, x: np.ndarray) -> fem.Function:
        uh = fem.Function(self.nodes.space, name="u")
        uh.x.array[: self.size] = np.where(self.is_free, x, self._fixed)
        uh.x.scatter_forward()
        return uh

    def energy_norm(self, x: np.ndarray) -> float:
        """The energy norm of the function with these free values, as a multiple of `unit`."""
        energies = self.operator.energy(self.nodes.read(self._scaled_function(x)))
        return float(total(self.comm, energies.sum()) ** 0.5)

    def diagonal_norm(self, x: np.ndarray) -> float:
        """The energy norm that x would have if its nodes were not coupled."""
        return float(total(self.comm, (np.abs(self.diagonal) * x) @ x) ** 0.5)


def _eliminate(
    rows: sparse.csr_array, is_free: np.ndarray, diagonal: np.ndarray
) -> sparse.csr_array:
    """Leave the fixed nodes their diagonal alone, and return the entries of their columns."""
    in_fixed_row = np.repeat(~is_free[: rows.shape[0]], np.diff(rows.indptr))
    entries = np.flatnonzero(in_fixed_row | (~is_free)[rows.indices])
    where = np.searchsorted(rows.indptr, entries, side="right") - 1, rows.indices[entries]
    coupling = sparse.coo_array((rows.data[entries], where), rows.shape)
    rows.data[entries] = np.where(where[0] == where[1], diagonal[where[0]], 0.0)
    rows.eliminate_zeros()
    return coupling.tocsr()


@kernel
def _multiply(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, row_sums: np.ndarray, x: np.ndarray
) -> np.ndarray:
    result = np.empty(len(row_sums))
    for row in range(len(row_sums)):
        own, flow = x[row], 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            flow += values[entry] * (x[np.uint32(columns[entry])] - own)
        result[row] = flow + row_sums[row] * own
    return result
