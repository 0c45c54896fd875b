"""The values of floating conductors, at which they have their net flows."""

from collections.abc import Callable

import numpy as np

from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.problem.load import Load, tested, unit_load_of
from dolfinx_equilibrated.problem.operator import Operator

_SINGULAR = 1e-13  # Of the conductance of the cells along a conductor.


def changes_of_level(
    operator: Operator, load: Load, solve: Callable[[Load], Polynomial]
) -> np.ndarray:
    """By how much to raise each conductor's value in a load. Collective."""
    shapes = []
    sizes = []
    for is_on in operator.boundary.conductors:
        unit = unit_load_of(operator, is_on)
        shapes.append(solve(unit))
        sizes.append(operator.conductance_through(operator.dirichlet.facets[is_on]).sum())
        if jump := unit.u_D.find_jump(shapes[-1]):
            raise ValueError(
                "A floating conductor touches another one, or a fixed value, at "
                f"{coordinates(jump[1])}. Leave a gap there, or make the two one conductor."
            )
    w = solve(load)
    residual = tested(operator, load.sources, operator.degree) - operator.tested(w)
    flows = total(operator.comm, [np.sum(residual * shape) for shape in shapes])
    products = [[operator.products(a, b).sum() for a in shapes] for b in shapes]
    matrix = total(operator.comm, products)
    scales = np.sqrt(total(operator.comm, sizes))
    if np.linalg.eigvalsh(matrix / np.outer(scales, scales))[0] < _SINGULAR:
        raise ValueError(
            "Nothing fixes the level of a floating conductor. Give one conductor or the outer "
            "boundary a Dirichlet or Robin condition."
        )
    return np.linalg.solve(matrix, flows - load.net_flows)
