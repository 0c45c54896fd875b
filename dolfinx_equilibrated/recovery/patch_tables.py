"""Tables for the patch problems of conforming elements.

On the patch of a vertex, τ = σ_a + Π(ψ A grad u) has the divergence Π(ψ r), and the normal jumps
Π(ψ j), where r and j are u's residuals on cells and facets and ψ is the hat function. An explicit
field meets all of that but the mean divergence. The unknowns then are a cell's divergence-free
bubbles and the continuous moments on its spokes, the facets that hold the vertex.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.recovery import fields, raviart_thomas


class Tables(NamedTuple):
    """Matrices for each vertex of a cell. Residuals are j on each facet, and then r.

    Attributes:
        explicit: From the residuals to the explicit field.
        demand: From the residuals to the outflow that the unknowns must add.
        test: From A⁻¹ times a field to minus its products with the unknowns' fields.
        mass: The products of the unknowns' fields, for each entry of the inverse metric, with a
            spare column for the right-hand side.
        from_residuals: To the moments of the sum of the explicit fields.
        from_unknowns: To the moments, from the stacked unknowns and demands of all vertices.
    """

    explicit: np.ndarray
    demand: np.ndarray
    test: np.ndarray
    mass: np.ndarray
    from_residuals: np.ndarray
    from_unknowns: np.ndarray


@cache
def tables(dim: int, flux_degree: int) -> Tables:
    """The tables for a Raviart-Thomas degree."""
    _, field, divergence, size = raviart_thomas.space(dim, flux_degree)
    from_facets, from_divergence, bubbles = raviart_thomas.extensions(dim, flux_degree)
    from_facets = from_facets.reshape(-1, dim + 1, size)
    on_facet, on_cell = (
        simplex.hat_products(dim - 1, flux_degree),
        simplex.hat_products(dim, flux_degree),
    )
    explicit, demand, unknowns = [], [], []
    for vertex in range(dim + 1):
        hats = [
            (facet == vertex) @ on_facet.swapaxes(0, 1) for facet in simplex.entities(dim, dim - 1)
        ]
        spokes = [from_facets[:, facet] @ hat for facet, hat in enumerate(hats)]
        explicit.append(np.hstack([*spokes, from_divergence @ on_cell[vertex]]))
        wanted = np.append(np.zeros((dim + 1) * on_facet.shape[2]), on_cell[vertex][0])
        demand.append([(wanted - divergence[0] @ explicit[-1]) / divergence[0, 0]])
        unknowns.append(
            np.hstack([bubbles, np.delete(from_facets, vertex, 1).reshape(-1, dim * size)])
        )
    shapes = field @ np.array(unknowns)
    mass = np.array([fields.products(dim, shape) for shape in shapes])
    mass = np.pad(mass, ((0, 0), (0, 0), (0, 0), (0, 1)))
    from_unknowns = np.concatenate(np.pad(unknowns, ((0, 0), (0, 0), (0, 1))), axis=1)
    matrices = (field @ np.array(explicit), np.array(demand), -shapes.mT, mass)
    return Tables(*map(simplex.cleaned, (*matrices, np.sum(explicit, axis=0), from_unknowns)))
