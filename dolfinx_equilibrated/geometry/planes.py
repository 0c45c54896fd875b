"""The plane of a flat mesh that has three coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_equilibrated.core.parallel import total

_FLAT = 1e-10  # Of the mesh's extent: how far from their plane mesh generators leave nodes.
_TYPED = 1e4  # In thicknesses: a point that a user gives needs only six digits.
_ROUND_OFF = 32 * np.finfo(float).eps  # Of the coordinates.


@dataclass(frozen=True)
class Plane:
    """The points `origin + axes @ y`. In a plane z = constant, y is the first two coordinates.

    Attributes:
        origin: Its point nearest to zero.
        axes: Two orthonormal columns.
        thickness: The distance within which a point lies in it.
    """

    origin: np.ndarray
    axes: np.ndarray
    thickness: float

    @classmethod
    def of(cls, mesh: Mesh) -> "Plane":
        """The plane in which all nodes lie. Collective."""
        comm, x = mesh.comm, mesh.geometry.x[: mesh.geometry.index_map().size_local]
        extremes = [-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
        box = total(comm, extremes, MPI.MAX) * [[-1], [1]]
        extent, point = box[1] - box[0], box.mean(axis=0)
        thickness = _FLAT * extent.max() + _ROUND_OFF * np.abs(box).max()
        normal = np.eye(3)[np.argmin(extent)]
        if extent.min() > thickness:
            point = total(comm, x.sum(axis=0)) / total(comm, len(x))
            normal = np.linalg.eigh(total(comm, (x - point).T @ (x - point)))[1][:, 0]
        if total(comm, np.abs((x - point) @ normal).max(initial=0.0), MPI.MAX) > thickness:
            raise ValueError(
                "The mesh is a curved surface: its cells have three coordinates, and do not lie "
                "in one plane. Only planar meshes and volumes are supported."
            )
        # Rounding keeps the choice of axes independent of the partition.
        axes = np.delete(np.eye(3) - np.outer(normal, normal), np.abs(normal).round(6).argmax(), 1)
        axes, triangle = np.linalg.qr(axes)
        return cls((point @ normal) * normal, axes * np.sign(triangle.diagonal()), thickness)

    def embed(self, y: np.ndarray) -> np.ndarray:
        """The three coordinates of points, from the plane's two. Both have a row for each axis."""
        return self.origin[:, None] + self.axes @ y[:2]

    def coordinates(self, point: Sequence[float]) -> list[float]:
        """The plane's two coordinates of a point in it. In z = constant, z may be left out."""
        if len(point) == 2 and not self.axes[2].any():
            return list(point)
        x = np.array([*point, 0.0][:3])
        y = x @ self.axes
        if np.linalg.norm(self.origin + self.axes @ y - x) > _TYPED * self.thickness:
            raise ValueError(
                f"The point {tuple(point)} is outside the mesh's plane. Give three coordinates "
                "that lie in it."
            )
        return y.tolist()
