"""Curved cells, as deformations of the straight cells through their vertices.

With G the gradient of that deformation, a problem on a curved cell is exactly one on the straight
cell with det G · G⁻¹ A G⁻ᵀ for A, and with densities multiplied by the stretch of volume or area.
"""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.places import coordinates

# Mesh generators place the nodes of straight edges no better than this share of a cell's height.
_STRAIGHT = 1e-9
_ROUND_OFF = 32 * np.finfo(float).eps  # Of the coordinates.
_COLLAPSED = 1e-9  # The least stretch of volume.
_BLOCK = 4096  # Cells.


class Curvature:
    """The displacement of each curved cell from its straight one.

    Points are barycentric in the sorted cells.

    Attributes:
        degree: That of the cells' maps.
        is_curved: For each owned cell.
        is_bent: For each facet of each sorted cell, whether it is curved itself.
        reach: For each cell, a bound on how far any of its points is displaced.
    """

    @classmethod
    def find(cls, mesh: Mesh, orders: np.ndarray, heights: np.ndarray) -> "Curvature | None":
        """The curvature of the owned cells, or None if all are straight on all ranks."""
        if compat.coordinate_element(mesh).degree == 1:
            return None
        curvature = cls(mesh, orders, heights)
        return curvature if total(mesh.comm, curvature.is_curved.any()) else None

    def __init__(self, mesh: Mesh, orders: np.ndarray, heights: np.ndarray) -> None:
        cmap, dim = compat.coordinate_element(mesh), mesh.topology.dim
        self._dim = dim
        self.degree = cmap.degree
        element = basix.create_element(
            basix.ElementFamily.P,
            simplex.CELLS[dim],
            cmap.degree,
            basix.LagrangeVariant(cmap.variant),
        )
        nodes = simplex.barycentric(np.asarray(element.points))
        x = mesh.geometry.x[compat.geometry_dofmap(mesh)[: len(orders)], :dim]
        edges = x[:, 1 : dim + 1] - x[:, :1]
        shifts = x - x[:, :1] - nodes[:, 1:] @ edges
        noise = _STRAIGHT * heights + _ROUND_OFF * np.abs(x).max(axis=(1, 2), initial=0.0)
        is_moved = np.abs(shifts).max(axis=2) > noise[:, None]
        self.is_curved = is_moved.any(axis=1)
        cells = np.flatnonzero(self.is_curved)
        bent = is_moved @ (nodes == 0)
        self.is_bent = np.take_along_axis(bent, simplex.vertex_orders(dim)[orders], axis=1).T

        # The last entry, which is zero, serves all straight cells.
        self._index = np.where(self.is_curved, np.cumsum(self.is_curved) - 1, -1)
        self._shift = np.zeros((len(cells) + 1, dim, element.dim))
        self._shift[:-1] = (simplex.shape_functions(element) @ shifts[cells]).mT
        derivatives = simplex.gradient(dim, cmap.degree).reshape(dim, -1, element.dim)
        self._strain = np.zeros((len(cells) + 1, dim, dim, derivatives.shape[1]))
        self._strain[:-1] = np.einsum(
            "nja,amb,nib->nijm",
            np.linalg.inv(edges[cells]),
            derivatives,
            self._shift[:-1],
            optimize=True,
        )
        for table, degree in ((self._shift, cmap.degree), (self._strain, cmap.degree - 1)):
            for order, reordering in enumerate(simplex.reorderings(dim, degree)):
                chosen = np.flatnonzero(orders[cells] == order)
                table[chosen] = table[chosen] @ reordering.T
        self.reach = np.zeros(len(orders))
        self.reach[cells] = self._bound_shifts()
        with together(mesh.comm):
            self._refuse_tangles(cells, x)

    def _bound_shifts(self) -> np.ndarray:
        """A polynomial lies in the convex hull of its Bernstein coefficients."""
        controls = self._shift[:-1] @ simplex.controls(self._dim, self.degree).T
        return np.linalg.norm(controls, axis=1).max(axis=1)

    def _refuse_tangles(self, cells: np.ndarray, x: np.ndarray) -> None:
        divisions = 2 * self._dim * (self.degree - 1)  # Twice the degree of the determinant.
        lattice = basix.create_lattice(
            simplex.CELLS[self._dim], divisions, basix.LatticeType.equispaced, True
        )
        points = simplex.barycentric(np.asarray(lattice))
        step = max(1, _BLOCK * 16 // len(points))
        for start in range(0, len(cells), step):
            block = cells[start : start + step]
            tangled = block[determinant(self.deformation(block, points)).min(axis=1) <= _COLLAPSED]
            if len(tangled):
                raise ValueError(
                    f"The curved cell at {coordinates(x[tangled[0]].mean(axis=0))} is tangled: it "
                    "folds over itself. Mesh again with smaller cells there, or with gmsh's "
                    "Mesh.HighOrderOptimize = 2."
                )

    def contains(self, where: Entities) -> np.ndarray:
        """Which of these cells or facets are curved."""
        return where.pick(self.is_bent) if isinstance(where, Facets) else self.is_curved[where]

    def shift(self, cells: np.ndarray) -> np.ndarray:
        """The true points less the straight ones, as a polynomial for each axis."""
        return np.moveaxis(self._shift[self._index[cells]], 0, -1)

    def strain(self, cells: np.ndarray) -> np.ndarray:
        """G less the identity, as a polynomial for each row and column."""
        return np.moveaxis(self._strain[self._index[cells]], 0, -1)

    def deformation(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """G, by row, column, cell and point."""
        return simplex.values(self.strain(cells), points) + np.eye(self._dim)[:, :, None, None]

    def displacement(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The shift, by cell, axis and point."""
        return simplex.values(self.shift(cells), points).swapaxes(0, 1)


def determinant(matrices: np.ndarray) -> np.ndarray:
    """That of matrices that are indexed by row and column first."""
    return np.einsum("i...,i...->...", matrices[:, 0], adjugate(matrices)[0])


def adjugate(matrices: np.ndarray) -> np.ndarray:
    """The determinant times the inverse, of matrices that are indexed by row and column first."""
    if len(matrices) == 1:
        return np.ones_like(matrices)
    if len(matrices) == 2:
        return np.array([[matrices[1, 1], -matrices[0, 1]], [-matrices[1, 0], matrices[0, 0]]])
    result, M = np.empty(matrices.shape, matrices.dtype), matrices
    for i, j in np.ndindex(3, 3):
        result[i, j] = M[j - 2, i - 2] * M[j - 1, i - 1] - M[j - 1, i - 2] * M[j - 2, i - 1]
    return result
