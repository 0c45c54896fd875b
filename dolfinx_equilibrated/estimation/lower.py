"""A continuous function and balanced fluxes to test the error with, for the lower bound."""

import numpy as np

from dolfinx_equilibrated.certify.misfit import Misfit
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.equilibrated import changed
from dolfinx_equilibrated.estimation.spaces import Fluxes, Potentials
from dolfinx_equilibrated.estimation.upper import Neighbours
from dolfinx_equilibrated.recovery import fields

_NEGLIGIBLE = 1e-8  # Of the squared error.


def testing_function(
    approximation: Approximation, near: Neighbours, space: Potentials, start: np.ndarray | None
) -> Polynomial:
    """One of degree k + 1 that is like the conforming error, at which `start` is a guess."""
    operator = approximation.operator
    residual = space.tested(approximation.residual.tested())
    if start is None:
        return space.polynomial(space.descend(residual, near.value() ** 2, False))
    if operator.has_floating_parts:
        # A constant has no energy there, but would multiply the round-off of the residual.
        levels = space.polynomial(start)[0]
        means = operator.on_floating_parts(levels, np.ones(len(levels)))
        start = start - space.average(means[None], np.zeros_like(near.trace))
    start = np.where(space.is_fixed, 0.0, start)
    image = np.zeros(space.size)
    space.apply(start, image)
    return space.polynomial(start + space.descend(residual - image, near.value() ** 2, False))


def testing_fluxes(
    approximation: Approximation, near: Neighbours, spaces: list[Fluxes]
) -> list[Misfit]:
    """From the space that promises most, one that is like the rest of the error, if any is."""
    scale = near.value() ** 2
    best = _NEGLIGIBLE * scale
    found = []
    for space in spaces:
        functional = _incompatibility(approximation, near, space)
        vector = space.descend(functional, scale, False)
        if (gain := total(space.operator.comm, functional @ vector)) > best:
            best = float(gain)
            found = [changed(near.misfit.scaled(0.0), *space.change(vector))]
    return found


def _incompatibility(approximation: Approximation, near: Neighbours, space: Fluxes) -> np.ndarray:
    """<u_D, z·n>_D + <w, z·n>_R - (grad w, z) - (w, div z).

    The continuous s, for which that vanishes, is taken off w and u_D so that nothing cancels.
    """
    operator, dim, k = space.operator, space.operator.dim, space.operator.degree
    facets, size = operator.dirichlet.facets, simplex.size(dim - 1, space.degree)
    missed = approximation.load.u_D.projection.coefficients[:size] - near.trace[:size]
    gradient = simplex.resize(dim, k, space.degree) @ simplex.gradient(dim, k + 1)
    tested = fields.transform(gradient, near.gap)
    facets.add_to(tested, facets.apply(simplex.normal_traces(dim, space.degree).mT, missed))
    return space.tested(tested, {t: -t.support.restrict(near.gap) for t in operator.exchanges})
