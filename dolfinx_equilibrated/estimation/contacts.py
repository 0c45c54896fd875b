"""Where the estimate for Lagrange elements is known to be far too large.

If two good conductors touch at a vertex only, the discrete solution passes a flow through that
point. The flux of the vertex's patch must take it through the poor conductors between them.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.joints import entities_as_joints, label_groups
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.problem.operator import Operator

_CONTRAST = 30.0  # The estimate is too large by about a third of its root.
_HOTTEST = 200  # Cells on each rank.


def spoiling_contact(operator: Operator, indicators: np.ndarray) -> str | None:
    """The place of such a contact, if those hold most of the largest indicators. Collective."""
    geometry, conductivity, comm = operator.geometry, operator.A.smallest, operator.comm
    extremes = [conductivity.max(initial=0.0), 1 / conductivity.min(initial=np.inf)]
    if total(comm, extremes, MPI.MAX).prod() < _CONTRAST:
        return None
    vertices, halo, _ = joints = entities_as_joints(geometry, 0)
    hot = np.arange(len(indicators))
    if len(hot) > _HOTTEST:
        hot = np.argpartition(indicators, -_HOTTEST)[-_HOTTEST:]
    is_hot, best = np.zeros(halo.size, dtype=bool), np.zeros(halo.size)
    is_hot[vertices[:, hot]] = True
    local, cells = np.nonzero(halo.combine(is_hot, np.logical_or)[vertices])
    np.maximum.at(best, vertices[local, cells], conductivity[cells])
    is_good = (
        _CONTRAST * conductivity[cells] > halo.combine(best, np.maximum)[vertices[local, cells]]
    )
    is_contact = label_groups(geometry, joints, local[is_good], cells[is_good])[1]

    around = vertices[:, hot]
    is_crossed = is_contact[around] & (_CONTRAST * conductivity[hot] <= best[around])
    squares = indicators[hot] ** 2
    spoiled, whole = total(comm, [squares @ is_crossed.any(axis=0), squares.sum()])
    if not 2 * spoiled > whole:
        return None
    places = geometry.corners(hot)[:, is_crossed].T.tolist()
    weights = np.broadcast_to(squares, is_crossed.shape)[is_crossed].tolist()
    worst = comm.allreduce(max(zip(weights, places, strict=True), default=()), op=MPI.MAX)
    return coordinates(np.array(worst[1]))
