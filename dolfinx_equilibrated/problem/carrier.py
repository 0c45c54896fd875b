"""A problem's data on the simplices that stand in for its mesh."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, FacetNormal, GeometricQuantity, Grad, SpatialCoordinate
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.geometry.planes import Plane
from dolfinx_equilibrated.geometry.splitting import Split
from dolfinx_equilibrated.problem import expressions

_NAME = "A datum"


class Carrier:
    """Carries data to a split mesh without changing them, and keeps them up to date. Collective."""

    def __init__(self, split: Split) -> None:
        self.split = split
        # For each of the user's functions its twin, and the values that the twin was made from.
        self._twins: dict[fem.Function, tuple[fem.Function, np.ndarray]] = {}

    def __call__(self, datum: Argument) -> Argument:
        """The datum on the split mesh. What is not valid is left for `Problem` to refuse."""
        plane = self.split.plane
        if isinstance(datum, Expr):
            datum = self._expression(datum)
        elif plane is not None and callable(datum) and not isinstance(datum, ufl.Form):
            return lambda y: _in_plane(plane, np.asarray(datum(plane.embed(y))), y.shape[1])
        if plane is not None and isinstance(datum, Expr) and datum.ufl_shape == (3, 3):
            return ufl.as_matrix(plane.axes.T) * datum * ufl.as_matrix(plane.axes)
        if plane is not None and isinstance(datum, np.ndarray) and datum.dtype.kind in "iuf":
            return _in_plane(plane, datum, 0)
        return datum

    def refresh(self) -> None:
        """Bring over the values of the Functions that were changed in place."""
        self.split.check_unmoved()
        for function, (twin, seen) in self._twins.items():
            function.x.scatter_forward()
            is_same = np.array_equal(function.x.array, seen)
            if not self.split.mesh.comm.allreduce(is_same, op=MPI.LAND):
                self.split.transfer(function, twin)
                seen[:] = function.x.array

    def _expression(self, expression: Expr) -> Expr:
        expressions.check_real(expression, _NAME)
        plane = self.split.plane
        if plane is not None:
            expression = expand_derivatives(expression)
        substitutes = {leaf: self._leaf(leaf) for leaf in expressions.terminals(expression, Expr)}
        for node in unique_post_traversal(expression):
            if plane is not None and isinstance(node, Grad):
                inner = ufl.grad(substitutes[node.ufl_operands[0]])
                substitutes[node] = ufl.dot(inner, ufl.as_matrix(plane.axes.T))
        return expressions.substituted(expression, substitutes)

    def _leaf(self, leaf: Expr) -> Expr:
        mesh, plane = self.split.mesh, self.split.plane
        expressions.check_terminal(leaf, self.split.original, _NAME)
        if isinstance(leaf, fem.Function):
            return self._twin(leaf)
        if isinstance(leaf, fem.Constant):
            return compat.shared_constant(leaf, mesh)
        if not isinstance(leaf, GeometricQuantity):
            return leaf
        if not (self.split.is_cut or leaf.ufl_shape):
            return type(leaf)(mesh)
        if not isinstance(leaf, SpatialCoordinate | FacetNormal):
            raise ValueError(
                f"{_NAME} holds {type(leaf).__name__}, which would change its meaning when the "
                "mesh is split into simplices. Interpolate it into a DG Function."
            )
        own = type(leaf)(mesh)
        if plane is None:
            return own
        origin = plane.origin * isinstance(leaf, SpatialCoordinate)
        rows = zip(origin.tolist(), plane.axes.tolist(), strict=True)
        return ufl.as_vector([start + a * own[0] + b * own[1] for start, (a, b) in rows])

    def _twin(self, function: fem.Function) -> fem.Function:
        if function not in self._twins:
            self.split.check_function(function, _NAME)
            twin = fem.Function(self.split.space_for(function), name=function.name)
            self._twins[function] = self.split.transfer(function, twin), function.x.array.copy()
        return self._twins[function][0]


def _in_plane(plane: Plane, values: np.ndarray, count: int) -> np.ndarray:
    """Values at so many points, with each 3 x 3 matrix cut down to its action in the plane."""
    if values.shape == (9, count):
        values = values.reshape(3, 3, count)
    if values.shape not in ((3, 3), (3, 3, count)):
        return values
    return np.einsum("ia,ij...,jb->ab...", plane.axes, values, plane.axes)
