"""A conductivity that depends on the solution."""

from collections.abc import Callable
from typing import Any

from dolfinx_equilibrated.data.expression import Expression, coordinate, variable
from dolfinx_equilibrated.data.tracing import trace

#: The solution, in a law's expression.
U = variable("u")


class Law:
    """A = k(u), for the `A` of a `Problem` or for one of its materials.

    Args:
        function: k, as a `Table`, or as a function made of NumPy's elementwise operations.

    >>> import numpy as np
    >>> float(Law(lambda u: 1 + u**2).expression(np.zeros((3, 1)), u=2.0)[0])
    5.0
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        traced = None if isinstance(function, Expression) else trace(lambda x: function(x[0]))
        if isinstance(function, Expression):
            self.expression = function
        elif traced is None or traced.shape:
            raise TypeError(
                "Law takes a Table, or a function of u that gives one value by NumPy's elementwise "
                f"operations, not {function!r}."
            )
        else:
            self.expression = traced.item().substituted({coordinate(0): U})
