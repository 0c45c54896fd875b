"""How far a solution is from solving the discrete problem, in the energy norm's units."""

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery.boxes import sum_in_boxes

_FINEST_LEVEL = {2: 5, 3: 4}
_INTERPOLATION = 6.0  # An interpolant's error, as a multiple of the best approximation's.


class EquilibrationError(ValueError):
    """The function does not solve the discrete problem, so its estimate would mislead."""


def smooth_energy(operator: Operator, imbalance: np.ndarray) -> float:
    """The squared energy of the long waves in the cells' imbalance. Collective.

    A residual that keeps its sign over a region spoils the solution by far more than its size on
    each cell suggests. So it is summed in nested boxes, as in a multilevel norm.
    """
    geometry, dim, comm = operator.geometry, operator.dim, operator.comm
    lowest, highest = geometry.bounding_box
    extent = float(np.max(highest - lowest))
    finest = int(np.clip(np.log2(geometry.num_global_cells / 8) // dim, 0, _FINEST_LEVEL[dim]))
    grid = geometry.axes, geometry.nodes[0], lowest, extent, 2**finest
    sums, conductivity = sum_in_boxes(*grid, imbalance, operator.A.largest)
    absorption = np.zeros(len(sums))
    if operator.exchanges:
        absorption = sum_in_boxes(*grid, operator.absorption, operator.A.largest)[0]
    (sums, absorption), conductivity = (
        total(comm, [sums, absorption]),
        total(comm, conductivity, MPI.MAX),
    )
    energy = 0.0
    if absorption.any() and not operator.boundary.has_dirichlet:
        energy = sums.sum() ** 2 / absorption.sum()  # That of a wrong level.
    for level in range(finest, -1, -1):
        used = conductivity > 0
        conductance = 8 * dim * (extent / 2**level) ** (dim - 2) * conductivity[used]
        energy += np.sum(sums[used] ** 2 / (conductance + absorption[used]))
        if level:
            pairs, within = (2 ** (level - 1), 2) * dim, tuple(range(1, 2 * dim, 2))
            sums, absorption = (x.reshape(pairs).sum(axis=within) for x in (sums, absorption))
            conductivity = conductivity.reshape(pairs).max(axis=within)
    return energy


def dirichlet_energy(approximation: Approximation) -> float:
    """This rank's squared energy of the misfit that interpolation cannot explain. Collective."""
    operator, u_D = approximation.operator, approximation.load.u_D
    nodal, projection = u_D.at_nodes(operator.degree), u_D.projection
    best = np.sqrt(projection.beyond(len(nodal)))
    # Steep data can put even the best nodes' interpolant much further off.
    explained = 2 * np.linalg.norm(nodal - projection.coefficients[: len(nodal)], axis=0)
    explained = np.maximum(explained, _INTERPOLATION * best) + u_D.jumps.max(axis=0)
    excess = np.linalg.norm(approximation.flux.dirichlet_misfit, axis=0) - explained
    conductance = operator.conductance_through(operator.dirichlet.facets)
    return float(np.sum(conductance * np.maximum(excess, 0.0) ** 2))


def unsolved_part(approximation: Approximation, algebraic_error: float) -> float:
    """About how much of a bound comes from not solving the discrete problem. Collective."""
    squares = total(approximation.operator.comm, dirichlet_energy(approximation))
    return float(np.hypot(algebraic_error, np.sqrt(squares)))
