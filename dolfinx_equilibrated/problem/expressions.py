"""Users' UFL expressions: checking them, and moving them to another mesh or onto a facet."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr, GeometricQuantity, Restricted
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from dolfinx_equilibrated.core import compat, simplex


def terminals(expression: Expr, kind: Any) -> list:
    """The expression's leaves of one kind."""
    return [leaf for leaf in traverse_unique_terminals(expression) if isinstance(leaf, kind)]


def check_scalar(expression: Expr, name: str) -> None:
    """Refuse what is not a real scalar."""
    if expression.ufl_shape:
        raise ValueError(f"{name} must be a scalar, but it has shape {expression.ufl_shape}.")
    check_real(expression, name)


def check_real(expression: Expr, name: str) -> None:
    """Refuse what does not have real values of its own."""
    if expression.ufl_free_indices:
        raise ValueError(f"{name} has free indices. Sum over them, or use ufl.as_tensor.")
    if terminals(expression, ufl.Argument):
        raise ValueError(f"{name} holds a test or trial function. Pass the factor without it.")
    if terminals(expression, ufl.classes.ComplexValue):
        raise TypeError(f"{name} is complex. Only real data are supported.")


def check_terminal(leaf: Expr, mesh: Mesh, name: str) -> None:
    """Refuse a leaf that cannot be evaluated anywhere on this mesh in double precision."""
    if isinstance(leaf, fem.Function | fem.Constant):
        if leaf.dtype != np.float64:
            raise TypeError(
                f"{name} holds {leaf.dtype} values. Use real double precision (float64), not "
                "complex or single precision."
            )
    elif isinstance(leaf, ufl.Coefficient | ufl.Constant):
        raise TypeError(f"{name} holds a symbol without values. Use dolfinx.fem's classes.")
    if isinstance(leaf, fem.Function) and leaf.ufl_element().is_quadrature:
        raise TypeError(f"{name} holds a quadrature Function. Project it into a DG space.")
    if isinstance(leaf, fem.Function | GeometricQuantity):
        domain: Any = ufl.domain.extract_unique_domain(leaf)
        if not compat.is_domain_of(domain, mesh):
            raise ValueError(f"{name} is defined on another mesh. Build it on the problem's mesh.")


def is_cellwise_constant(expression: Expr) -> bool:
    """Whether it is made of numbers, Constants and DG0 functions alone."""
    functions = terminals(expression, fem.Function)
    return not terminals(expression, GeometricQuantity) and all(
        function.ufl_element().embedded_superdegree == 0 for function in functions
    )


def holds_cell_values(expression: Expr) -> bool:
    """Whether it is a scalar DG0 function, whose array needs no evaluation."""
    return (
        isinstance(expression, fem.Function)
        and not expression.ufl_shape
        and expression.ufl_element().embedded_superdegree == 0
        and expression.function_space.element.interpolation_ident
    )


def moved(expression: Expr, mesh: Mesh, move: Callable[[fem.Function], fem.Function]) -> Expr:
    """The same expression on another mesh, with `move` applied to its functions."""
    substitutes: dict[Expr, Expr] = {}
    for leaf in traverse_unique_terminals(expression):
        if isinstance(leaf, fem.Function):
            substitutes[leaf] = move(leaf)
        elif isinstance(leaf, fem.Constant):
            substitutes[leaf] = fem.Constant(mesh, leaf.value.copy())
        elif isinstance(leaf, GeometricQuantity):
            substitutes[leaf] = type(leaf)(mesh)
    return substituted(expression, substitutes)


def substituted(expression: Expr, substitutes: Mapping[Any, Any]) -> Expr:
    """Like `ufl.replace`, which would also expand derivatives and so change the signature."""
    done = dict(substitutes)
    for node in unique_post_traversal(expression):
        if node not in done:
            operands = [done[operand] for operand in node.ufl_operands]
            done[node] = compat.with_operands(node, *operands) if operands else node
    return done[expression]


def restrictions(expression: Expr) -> list[Restricted]:
    """The parts of the expression that are taken from one side of a facet."""
    return [node for node in unique_post_traversal(expression) if isinstance(node, Restricted)]


class ChosenFacet:
    """Lets an expression that is compiled for cells be evaluated on one of their facets."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._dim = mesh, mesh.topology.dim
        self._normal = fem.Constant(mesh, np.zeros(self._dim))
        self._is_opposite = fem.Constant(mesh, np.zeros(self._dim + 1))

    def choose(self, number: int, is_curved: bool) -> None:
        """Take this facet of each cell. A curved one may reach beyond its vertices."""
        self._normal.value = simplex.normals(self._dim)[number]
        self._is_opposite.value = np.eye(self._dim + 1)[number] - is_curved

    def place(self, expression: Expr) -> Expr:
        """Give the expression the facet's normal, and coordinates within the facet's extremes."""
        mesh, x = self._mesh, ufl.SpatialCoordinate(self._mesh)
        normal = ufl.dot(self._normal, ufl.JacobianInverse(mesh))
        vertices, far, clipped = ufl.classes.CellVertices(mesh), 1e300 * self._is_opposite, []
        for axis in range(self._dim):
            pairs = [(vertices[i, axis], far[i]) for i in range(self._dim + 1)]
            lowest = reduce(ufl.min_value, [value + away for value, away in pairs])
            highest = reduce(ufl.max_value, [value - away for value, away in pairs])
            clipped.append(ufl.min_value(ufl.max_value(x[axis], lowest), highest))
        substitutes = {
            ufl.FacetNormal(mesh): normal / ufl.sqrt(ufl.dot(normal, normal)),
            x: ufl.as_vector(clipped),
        }
        return substituted(ufl.algorithms.expand_derivatives(expression), substitutes)
