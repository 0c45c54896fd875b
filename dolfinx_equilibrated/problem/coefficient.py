"""The coefficient A, and the metric that it gives each cell."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_equilibrated.core.parallel import refuse, together, total
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.cells import Facets, Geometry, cofactors
from dolfinx_equilibrated.problem.expressions import check_terminal

_ASYMMETRY = 1e-10
_MAX_ANISOTROPY = 1e14
_RANGE = 1e100  # Squares and products of A must not overflow.


class Coefficient:
    """A on the owned cells.

    Attributes:
        tensor: A, indexed by row, column and cell.
        smallest: Its least eigenvalue, λ.
        largest: Its greatest eigenvalue, Λ.
        metric: Upper triangular R, row by row, with RᵀR = |det J| J⁻¹ A J⁻ᵀ. On the reference
            cell, |R v|² is the energy density of a gradient and |R⁻ᵀ v|² that of a Piola flux.
            The factor keeps the accuracy that the product would lose on thin cells.
    """

    def __init__(self, geometry: Geometry, A: Any, cell_markers: np.ndarray | None) -> None:
        self._geometry = geometry
        dim, num_cells = geometry.dim, geometry.num_cells
        values, material = _materials(geometry, A, cell_markers)
        with together(geometry.comm):
            tensors, eigenvalues, roots = _factorise(values, dim)
        self.tensor = _spread(tensors, material, num_cells)
        self.smallest = np.array(_spread(eigenvalues[:, 0], material, num_cells))
        self.largest = np.array(_spread(eigenvalues[:, -1], material, num_cells))
        roots = _spread(roots, material, num_cells)
        columns = np.einsum("ijn,ain->ajn", roots, cofactors(geometry.corners()))
        self.metric = _triangular_factor(columns / np.sqrt(geometry.scale))

    @cached_property
    def smallest_across(self) -> np.ndarray:
        """λ of the neighbour at each facet, or 0 on the boundary. Collective at first."""
        return self._geometry.across(self.smallest)

    @cached_property
    def conductance(self) -> np.ndarray:
        """|R|², the energy of a unit change across each cell."""
        return np.einsum("in,in->n", self.metric, self.metric)

    def contrast(self) -> float:
        """The largest eigenvalue anywhere over the least. Collective."""
        extremes = [self.largest.max(initial=0.0), 1 / self.smallest.min(initial=np.inf)]
        return float(total(self._geometry.comm, extremes, MPI.MAX).prod())

    def facet_conductance(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """n·An times the squared facet scale over the cell's, for each facet of each cell."""
        dim = self._geometry.dim
        rows = self.metric[:, cells].reshape(dim, dim, -1)
        # The reference normals are minus the axes, and their sum.
        first = rows.sum(axis=1)
        return np.vstack(
            [np.einsum("in,in->n", first, first), np.einsum("ijn,ijn->jn", rows, rows)]
        )

    def conductance_through(self, facets: Facets) -> np.ndarray:
        """The same for these facets."""
        return self.facet_conductance(facets.cells)[facets.local, np.arange(len(facets))]

    def as_ufl(self) -> ufl.core.expr.Expr:
        """A for use in forms. Collective."""
        axes = range(self._geometry.dim)
        entries = {
            (i, j): self._geometry.cell_function(self.tensor[i, j], f"A{i}{j}")
            for i in axes
            for j in axes[i:]
        }
        return ufl.as_matrix([[entries[min(i, j), max(i, j)] for j in axes] for i in axes])


def _spread(values: np.ndarray, material: np.ndarray | None, num_cells: int) -> np.ndarray:
    values = np.moveaxis(values, 0, -1)
    if material is not None:
        return values.take(material, axis=-1)
    return np.broadcast_to(values, (*values.shape[:-1], num_cells))


def _materials(
    geometry: Geometry, A: Any, cell_markers: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Numbers or matrices: one, one per cell, or one per material with each cell's index."""
    if isinstance(A, fem.Function):
        return _cell_values(geometry, A), None
    if not isinstance(A, Mapping):
        return _matrix(A, geometry.dim, "A")[np.newaxis], None
    tags.check_known(geometry.comm, A, cell_markers, "A", "cell_tags")
    if cell_markers is None or not A:
        raise ValueError("A is an empty dict. Give a value for each cell tag.")
    keys = np.array(sorted(A))
    material = np.searchsorted(keys, cell_markers).clip(max=len(keys) - 1)
    missing = cell_markers[keys[material] != cell_markers]
    refuse(
        geometry.comm,
        np.any(missing == tags.UNTAGGED),
        "A is given by material, but some cells have no tag. Tag every cell.",
    )
    if total(geometry.comm, len(missing)):
        raise ValueError(
            f"A has no value for the cells with tag {tags.listed(geometry.comm, missing)}. "
            "Give one for every material."
        )
    return np.array([_matrix(A[key], geometry.dim, f"A[{key}]") for key in keys]), material


def _matrix(value: Any, dim: int, name: str) -> np.ndarray:
    if isinstance(value, fem.Constant):
        value = value.value
    if isinstance(value, ufl.core.expr.Expr) or callable(value):
        raise TypeError(
            f"{name} must be constant on each cell. Give numbers or arrays, or interpolate "
            "all of A into one DG0 Function."
        )
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real, not complex or text: a number or a matrix.")
    if array.shape not in ((), (dim, dim)):
        raise ValueError(f"{name} has shape {array.shape}. Give a number or a {dim} x {dim} array.")
    return array.astype(float) if array.ndim else np.diag(np.full(dim, float(array)))


def _cell_values(geometry: Geometry, A: fem.Function) -> np.ndarray:
    check_terminal(A, geometry.mesh, "A")
    dim, space = geometry.dim, A.function_space
    if space.ufl_element().embedded_superdegree != 0:
        raise ValueError("A must be constant on each cell. Interpolate it into a DG0 space.")
    if A.ufl_shape not in ((), (dim, dim)):
        raise ValueError(f"A has shape {A.ufl_shape}. Use a scalar or {dim} x {dim} DG0 space.")
    if A.ufl_shape == () and space.element.interpolation_ident:
        return A.x.array[space.dofmap.list[: geometry.num_cells, 0]]
    # An Expression knows how symmetric and other elements store their values.
    cells = np.arange(geometry.num_cells, dtype=np.int32)
    return fem.Expression(A, np.full((1, dim), 1 / (dim + 1))).eval(geometry.mesh, cells)[:, 0]


def _factorise(values: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Validated matrices, their eigenvalues and their Cholesky factors."""
    if not np.isfinite(values).all():
        raise ValueError("A is not finite. Remove its NaN or infinite entries.")
    if values.ndim == 1:
        tensors, eigenvalues = np.multiply.outer(values, np.eye(dim)), values[:, np.newaxis]
    else:
        tensors = (values + values.mT) / 2
        asymmetry = np.abs(values - tensors).max(axis=(1, 2))
        if np.any(asymmetry > _ASYMMETRY * np.abs(values).max(axis=(1, 2))):
            raise ValueError("A is not symmetric. If that is noise, pass (A + A.T) / 2.")
        eigenvalues = np.linalg.eigvalsh(tensors)
    if np.any(eigenvalues[:, 0] <= np.abs(eigenvalues[:, -1]) / _MAX_ANISOTROPY):
        raise ValueError(
            "A is not positive definite. Its eigenvalues must be positive, and within a factor "
            f"of {_MAX_ANISOTROPY:g} of each other in a cell. Leave cells with A = 0 out of "
            "the mesh."
        )
    if np.any((eigenvalues > _RANGE) | (eigenvalues < 1 / _RANGE)):
        raise ValueError(f"A must lie between {1 / _RANGE:g} and {_RANGE:g}. Change its units.")
    return (
        tensors,
        eigenvalues,
        np.sqrt(tensors) if values.ndim == 1 else np.linalg.cholesky(tensors),
    )


def _triangular_factor(columns: np.ndarray) -> np.ndarray:
    """R of each cell's QR factorisation, by Gram-Schmidt. Overwrites the columns."""
    dim = len(columns)
    factor = np.zeros((dim * dim, columns.shape[2]))
    for i, column in enumerate(columns):
        factor[i * dim + i] = np.sqrt(np.einsum("in,in->n", column, column))
        column /= factor[i * dim + i]
        for j in range(i + 1, dim):
            factor[i * dim + j] = np.einsum("in,in->n", column, columns[j])
            columns[j] -= factor[i * dim + j] * column
    return factor
