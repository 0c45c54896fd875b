"""A problem with a known solution, and the distance of a `Function` from that solution.

Nothing here uses the estimator's tables or kernels, so that it can judge them.
"""

from collections.abc import Callable
from math import factorial

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_equilibrated.benchmarks.quadrature import Block, Field, at_origin, blocks, jacobians
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.problem import Problem

_NORM_DEGREE = 15
_EXTRA_DEGREE = 6


def radius(x: np.ndarray) -> np.ndarray:
    """The distance from the origin."""
    return np.sqrt(np.einsum("in,in->n", x, x))


class Benchmark:
    """A problem whose solution is known. The functions of `benchmarks` make these.

    Attributes:
        problem: The problem, on a coarse mesh.
        energy_norm: ‖A^½ grad u‖ of the exact solution u.
    """

    def __init__(
        self,
        problem: Problem,
        gradient: Field,
        *,
        coefficient: Field = lambda x: np.ones(x.shape[1]),
        length_scale: Field = radius,
        exponent: float | None = None,
    ) -> None:
        # The fields are grad u, the scalar A, and the width on which grad u is smooth.
        # An exponent γ says that u is like r^γ at the origin.
        self.problem = problem
        self._gradient = gradient
        self._coefficient = coefficient
        self._length_scale = length_scale
        self._exponent = exponent
        self._moments = self._domain_moments(problem.mesh)
        self.energy_norm = self._distance(problem.mesh, _NORM_DEGREE, lambda block: 0.0)

    def error(self, uh: fem.Function) -> float:
        """The true error ‖A^½ grad_h(u - uh)‖, to about six digits. Collective.

        Args:
            uh: A scalar piecewise polynomial, continuous or not, on the benchmark's mesh or on any
                refinement of it. Its ghost values must be up to date.

        Raises:
            TypeError: If `uh` is not a `Function`.
            ValueError: If it is not a finite scalar polynomial on each cell of such a mesh.
        """
        degree = _polynomial_degree(uh)
        mesh = uh.function_space.mesh
        self._check_refinement(mesh)
        gradient = _broken_gradient(uh, degree)
        error = self._distance(mesh, 2 * degree + _EXTRA_DEGREE, gradient)
        if not np.isfinite(error):
            raise ValueError("uh has values that are not finite. Check the solve that made it.")
        return error

    def _distance(
        self, mesh: Mesh, degree: int, gradient: Callable[[Block], np.ndarray | float]
    ) -> float:
        squared = 0.0
        for block in blocks(_simplices(mesh), degree, self._length_scale, self._exponent):
            x = np.ascontiguousarray(block.points.reshape(-1, mesh.topology.dim).T)
            difference = self._gradient(x) - gradient(block)
            squared += (difference**2).sum(axis=0) @ (self._coefficient(x) * block.weights.ravel())
        return float(np.sqrt(total(mesh.comm, squared)))

    def _domain_moments(self, mesh: Mesh) -> np.ndarray:
        """The integrals of A and of A x, which refinement keeps."""
        simplices = _simplices(mesh)
        centres = simplices.mean(axis=1).T
        volumes = np.abs(np.linalg.det(jacobians(simplices))) / factorial(len(centres))
        masses = self._coefficient(centres) * volumes
        return total(mesh.comm, [masses.sum(), *(centres @ masses)])

    def _check_refinement(self, mesh: Mesh) -> None:
        coarse = self.problem.mesh
        fits = (
            mesh.ufl_cell() == coarse.ufl_cell()
            and compat.coordinate_element(mesh).degree == 1
            and np.abs(self._domain_moments(mesh) - self._moments).max() < 1e-9 * self._moments[0]
            and (self._exponent is None or total(mesh.comm, at_origin(_simplices(mesh)).sum()) > 0)
        )
        if not fits:
            raise ValueError(
                "uh's mesh is not a refinement of this benchmark's. "
                "Solve `benchmark.problem`, or what `refine` or `adapt` make of it."
            )


def _simplices(mesh: Mesh) -> np.ndarray:
    """The vertices of the owned cells."""
    tdim = mesh.topology.dim
    return mesh.geometry.x[
        compat.geometry_dofmap(mesh)[: mesh.topology.index_map(tdim).size_local], :tdim
    ]


def _polynomial_degree(uh: fem.Function) -> int:
    if not isinstance(uh, fem.Function):
        raise TypeError(f"uh must be a dolfinx.fem.Function, not {type(uh).__name__}.")
    element = uh.function_space.ufl_element()
    if (
        uh.ufl_shape
        or element.is_quadrature
        or element.polyset_type != basix.PolysetType.standard
        or uh.dtype != np.float64
    ):
        raise ValueError(
            "uh must be a real scalar polynomial on each cell, in double precision. "
            "Interpolate it into a scalar DG space."
        )
    return element.embedded_superdegree


def _broken_gradient(uh: fem.Function, degree: int) -> Callable[[Block], np.ndarray]:
    """A function that gives grad uh at a block's points, with shape (d, points)."""
    mesh = uh.function_space.mesh
    # A DG copy holds the same polynomials, and needs no transformation of its degrees of freedom.
    space = fem.functionspace(mesh, ("DG", degree))
    broken = fem.Function(space)
    broken.interpolate(uh)
    values = broken.x.array[space.dofmap.list]
    values -= values[:, :1].copy()
    inverses = np.linalg.inv(jacobians(_simplices(mesh)))

    def gradient(block: Block) -> np.ndarray:
        num_tables, num_points, dim = block.reference_points.shape
        table = space.element.basix_element.tabulate(1, block.reference_points.reshape(-1, dim))
        table = np.asarray(table)[1:].reshape(dim, num_tables, num_points, -1)
        on_reference = (table @ values[block.cells, :, None])[..., 0]
        return np.einsum("nij,jnq->inq", inverses[block.cells], on_reference).reshape(dim, -1)

    return gradient
