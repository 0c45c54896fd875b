"""The lower bound: the error tested with a continuous function and with a balanced flux."""

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.spaces import Fluxes, Potentials
from dolfinx_equilibrated.estimation.upper import UpperBound
from dolfinx_equilibrated.recovery import fields


def lower_bound(
    approximation: Approximation,
    upper: UpperBound,
    potentials: Potentials,
    fluxes: list[Fluxes],
    start: np.ndarray | None,
) -> float:
    """The bound from fields of degree k + 1; `start` guesses the conforming error. Collective."""
    operator, scale = approximation.operator, upper.value() ** 2
    if start is not None and operator.has_floating_parts:
        # A constant has no energy there, but would multiply the round-off of the residual.
        levels = potentials.polynomial(start)[0]
        means = operator.on_floating_parts(levels, np.ones(len(levels)))
        start = start - potentials.average(means[None], np.zeros_like(upper.trace))
    residual = potentials.tested(approximation.residual.tested())
    conforming = _dual_norm(potentials, residual, scale, start)
    nonconforming = [
        _dual_norm(space, _incompatibility(approximation, upper, space), scale, None)
        for space in fluxes
    ]
    return float(np.hypot(conforming, max(nonconforming)))


def _incompatibility(approximation: Approximation, upper: UpperBound, space: Fluxes) -> np.ndarray:
    """<u_D, z·n>_D + <w, z·n>_R - (grad w, z) - (w, div z).

    The continuous s, for which that vanishes, is taken off w and u_D so that nothing cancels.
    """
    operator, dim, k = space.operator, space.operator.dim, space.operator.degree
    facets, size = operator.dirichlet.facets, simplex.size(dim - 1, space.degree)
    missed = approximation.load.u_D.projection.coefficients[:size] - upper.trace[:size]
    gradient = simplex.resize(dim, k, space.degree) @ simplex.gradient(dim, k + 1)
    tested = fields.transform(gradient, upper.gap)
    facets.add_to(tested, facets.apply(simplex.normal_traces(dim, space.degree).mT, missed))
    return space.tested(tested, {t: -t.support.restrict(upper.gap) for t in operator.exchanges})


def _dual_norm(
    space: Potentials | Fluxes, functional: np.ndarray, scale: float, start: np.ndarray | None
) -> float:
    """The functional's value at a good field of unit energy, measured anew after the iteration."""
    image = np.zeros(space.size)
    if start is not None:
        start = np.where(space.is_fixed, 0.0, start)
        space.apply(start, image)
    best = space.descend(functional - image, scale, False) + (0.0 if start is None else start)
    energy = space.energy(best) if space.operator.varies else space.apply(best, image)
    value, energy = total(space.operator.comm, [np.einsum("i,i->", functional, best), energy])
    return float(abs(value) / np.sqrt(energy)) if energy > 0 else 0.0
