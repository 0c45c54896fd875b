"""The explicit part of a step in time, as of Crank and Nicolson's scheme.

A load -θ (A grad w, grad v) is no function, but z = u + θ w solves an ordinary problem, and
z - z_h is the error u - u_h.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Zero

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.problem.expressions import terminals
from dolfinx_equilibrated.problem.forms.algebra import separated
from dolfinx_equilibrated.problem.forms.terms import Explicit

_ROUND_OFF = 1e-14  # Of a product of a few numbers.


class Shift:
    """The sum of θ w over the earlier solutions w whose gradients are in the linear form.

    Attributes:
        expression: The sum, as of the last `update`.
        functions: The earlier solutions.
    """

    def __init__(self, data: dict[Any, Any], space: fem.FunctionSpace) -> None:
        """`data` has A, and under an `Explicit` key the factor of each grad w · grad v."""
        self._space = space
        self._pairs = {
            key.function: list(_pairs(data["A"], field, space.mesh.geometry.dim))
            for key, field in data.items()
            if isinstance(key, Explicit)
        }
        self.functions = list(self._pairs)
        for w in self.functions:
            if w.function_space.element != space.element or w.ufl_element() not in ufl.H1:
                raise ValueError(
                    f"L holds the gradient of {quoted(w.name)}, as in a Crank-Nicolson step. That "
                    "Function must be continuous, and have the element of the forms."
                )
        self._thetas = {w: fem.Constant(space.mesh, 0.0) for w in self.functions}
        self.expression = sum((theta * w for w, theta in self._thetas.items()), Zero())
        self.update()

    def update(self) -> None:
        """Find each θ from the values that the Constants have now."""
        for w, pairs in self._pairs.items():
            implicit, explicit = np.array([list(map(_value, pair)) for pair in pairs]).T
            largest = np.argmax(np.abs(implicit))
            theta = -explicit[largest] / (implicit[largest] or 1.0)
            if not np.all(np.abs(explicit + theta * implicit) <= _ROUND_OFF * np.abs(explicit)):
                raise ValueError(
                    f"L holds a load on grad v from {quoted(w.name)} that is not one multiple of "
                    "a's diffusion term everywhere, as that of a Crank-Nicolson step is. Use the "
                    "same conductivity in both, or take implicit Euler steps."
                )
            self._thetas[w].value = theta

    def added_to(self, uh: fem.Function, sign: float = 1.0) -> fem.Function:
        """uh plus or minus the shift, in uh's own space. Collective."""
        space = uh.function_space
        element = uh.ufl_element()
        own = self._space.ufl_element()
        is_scalar = not uh.ufl_shape and not len(space.component())
        holds_own = element == own or (element.embedded_subdegree or 0) >= own.embedded_superdegree
        if not (is_scalar and holds_own and space.mesh is self._space.mesh):
            raise ValueError(
                "The forms have a load on grad v, so the solution's space must hold their earlier "
                "solutions. Use the forms' own mesh, and at least their degree."
            )
        result = uh.copy()
        result.name = uh.name
        for w, theta in self._thetas.items():
            w.x.scatter_forward()
            term = fem.Function(space)
            term.interpolate(w)
            result.x.array[:] += sign * theta.value * term.x.array
        return result


def _pairs(implicit: Any, explicit: Any, dim: int) -> Iterator[tuple[Expr, Expr]]:
    """The constant factors that the two conductivities have for each part, entry and product."""
    fields = implicit, explicit
    parts = {part for field in fields if isinstance(field, dict) for part in field}
    for part in sorted(parts) or [None]:
        values = [f.get(part, Zero()) if isinstance(f, dict) else f for f in fields]
        for i, j in np.ndindex(dim, dim):
            first, second = (separated(A[i, j] if A.ufl_shape else A * int(i == j)) for A in values)
            for powers in first | second:
                yield first.get(powers, Zero()), second.get(powers, Zero())


def _value(factor: Expr) -> float:
    values = {constant: constant.value for constant in terminals(factor, fem.Constant)}
    return float(ufl.as_ufl(factor)((), values))
