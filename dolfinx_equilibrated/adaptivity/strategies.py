"""The two ways from one mesh of a run to the next, within a cap on the unknowns."""

from typing import Protocol

import numpy as np

from dolfinx_equilibrated.adaptivity.assessment import Assessment, Reason
from dolfinx_equilibrated.adaptivity.marking import mark
from dolfinx_equilibrated.adaptivity.planning import Planner
from dolfinx_equilibrated.adaptivity.refinement import subdivide
from dolfinx_equilibrated.adaptivity.transfer import Transfer
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.methods import Method, scheme_of
from dolfinx_equilibrated.problem import Problem, sampler_of

_FILL = 0.85  # The share of the room below the cap that is planned for. Conformity adds cells.
_TRIES = 4  # To plan a mesh below the cap.
_LEAST_ROOM = 1.25  # Less growth than this is worth a solve only if it may meet the tolerance.


class Strategy(Protocol):
    """Chooses the meshes of one run."""

    def refine(self, problem: Problem, found: Assessment) -> Transfer | Reason:
        """The way to the next mesh, or why there is none. Collective."""


class ShortSteps:
    """Bisects once the cells that Dörfler's criterion marks."""

    def __init__(self, method: Method, theta: float, max_dofs: float) -> None:
        self._method, self._theta, self._max_dofs = method, theta, max_dofs

    def refine(self, problem: Problem, found: Assessment) -> Transfer | Reason:
        """The way to the next mesh, or why there is none. Collective."""
        comm, subdivision = problem.mesh.comm, subdivide(problem)
        # With nothing to go by, every cell is as good as another.
        cells = mark(comm, np.sqrt(found.squares) + 1e-300, self._theta)
        if total(comm, subdivision.is_too_fine(cells).sum()):
            return "resolution"
        subdivision.split(cells, 1, last=True)
        transfer = Transfer(subdivision)
        return "max_dofs" if num_dofs(transfer.fine, self._method) > self._max_dofs else transfer


class LongSteps:
    """Goes as far toward the tolerance as a `Planner` can foresee.

    The assessed errors fall as those of the method's degree do, or of `extra_degree` more.
    """

    def __init__(self, method: Method, dim: int, max_dofs: float, extra_degree: int = 0) -> None:
        self._method, self._max_dofs, self._degree = method, max_dofs, method.degree + extra_degree
        self._planner = Planner(dim, self._degree)

    def refine(self, problem: Problem, found: Assessment) -> Transfer | Reason:
        """The way to the next mesh, or why there is none. Collective."""
        size = num_dofs(sampler_of(problem).geometry, self._method)
        room = self._max_dofs / size
        if room < _LEAST_ROOM and found.reduction * room ** (2 * self._degree) < 1:
            return "max_dofs"
        for _ in range(_TRIES):
            room = 1 + _FILL * (room - 1)
            subdivision = subdivide(problem)
            if not self._planner.refine(subdivision, found.squares, found.reduction, room):
                return "resolution"
            transfer = Transfer(subdivision)
            added = num_dofs(transfer.fine, self._method) - size
            if size + added <= self._max_dofs:
                self._planner.follow(subdivision)
                return transfer
            room = 1 + min(room - 1, added / size) * (self._max_dofs - size) / added
        return "max_dofs"


def num_dofs(geometry: Geometry, method: Method) -> int:
    """The number of unknowns on all ranks, with those on the boundary. Collective."""
    per_entity = [
        dofs[0] for dofs in scheme_of(method).element(method.degree, geometry.dim).num_entity_dofs
    ]
    return sum(
        number * geometry.comm.allreduce(geometry.halo(dim).num_owned)
        for dim, number in enumerate(per_entity)
        if number
    )
