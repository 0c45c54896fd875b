"""Lagrange elements with convection, stabilised after Brooks and Hughes (1982)."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.methods.lagrange import LagrangeScheme
from dolfinx_equilibrated.methods.method import Method
from dolfinx_equilibrated.methods.polynomials import Nodes
from dolfinx_equilibrated.methods.scheme import Block
from dolfinx_equilibrated.problem.load import Load, moments
from dolfinx_equilibrated.problem.operator import Operator


class UpwindScheme(LagrangeScheme):
    """The problem for the direction 1, or its adjoint for -1.

    Only cells with a Péclet number above one are stabilised, so on a fine mesh it is Galerkin's.
    """

    is_symmetric = False
    suits_multigrid = False

    def __init__(self, method: Method, operator: Operator, direction: int) -> None:
        super().__init__(method, operator)
        self._direction = direction
        assert operator.convection is not None
        dim = operator.dim
        points, weights = simplex.quadrature(dim, 3 * self.degree)
        b = operator.convection.reference_field(points)
        basis = simplex.basis(self.degree, points)
        gradient = simplex.gradient(dim, self.degree).reshape(dim, -1, len(basis))
        slopes = gradient.mT @ simplex.basis(self.degree - 1, points)
        table = np.einsum("iq,ajq->aqij", basis * weights, slopes)
        # For each cell, from a polynomial to the projection of b·grad of it.
        self._carried = np.tensordot(b, table, ((0, 2), (0, 1)))

        mean = b @ weights / weights.sum()
        rates = self.degree * (np.abs(mean).sum(axis=0) + np.abs(mean.sum(axis=0)))
        diffusion = 2 * self.degree**2 * operator.A.conductance / operator.cells.scale
        excess = np.maximum(rates - diffusion, 0.0)
        whole = (rates + operator.reaction.mean) * rates
        self._delays = np.divide(excess, whole, np.zeros(len(rates)), where=excess > 0)

    @cached_property
    def _matrices(self) -> np.ndarray:
        """The added terms for each cell's polynomials, by cell, test and trial function."""
        along = self._direction * self._carried
        strong = along + self.operator.reaction.mean[:, None, None] * np.eye(along.shape[1])
        plain = self._carried if self._direction > 0 else self._carried.mT
        upwind = self._delays[:, None, None] * along.mT @ strong
        return self.operator.cells.scale[:, None, None] * (plain + upwind)

    def blocks(self, nodes: Nodes) -> Iterator[Block]:
        """The matrix, with convection."""
        block = next(super().blocks(nodes))
        added = nodes.shape_functions.T @ self._matrices @ nodes.shape_functions
        yield block._replace(values=block.values + added)

    def row_sums(self) -> np.ndarray:
        """What that makes of the constant 1."""
        return super().row_sums() + self._matrices[:, :, 0].T / simplex.constant(self.dim)

    def right_hand_side(self, load: Load) -> np.ndarray:
        """The load, tested with functions that lean upstream."""
        f = moments(load.sources, self.operator.cells, self.degree)
        upwind = self._direction * self._delays * np.einsum("nij,in->jn", self._carried, f)
        return super().right_hand_side(load) + upwind
