"""The values and the facets of a script's `DirichletBC`s."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.core.parallel import refuse, total
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.problem.forms.faces import Faces

logger = logging.getLogger(__name__)

_NO_CONDITION = -1
_ROUND_OFF = 1e-14  # Of the largest coordinate.


@dataclass(frozen=True)
class FixedValue:
    """A Dirichlet value, and the mask of the local facets on which it holds."""

    value: fem.Function | fem.Constant
    facets: np.ndarray


def read_conditions(
    bcs: Iterable[fem.DirichletBC] | None,
    space: fem.FunctionSpace,
    faces: Faces,
    natural: np.ndarray,
) -> list[FixedValue]:
    """What the conditions fix. As in DOLFINx, a later one overrides an earlier one. Collective.

    Args:
        bcs: The conditions.
        space: The space of the forms.
        faces: The boundary facets.
        natural: Whether the forms have a term for the tag of each local facet.
    """
    bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
    values = [_live_value(bc, space, f"bcs[{number}]") for number, bc in enumerate(bcs)]
    refuse(
        faces.comm,
        len(bcs) != faces.comm.bcast(len(bcs)),
        "bcs has different lengths on different ranks. Give every rank every condition.",
    )
    natural = natural[faces.facets]
    of_facet = np.full(len(faces.facets), _NO_CONDITION)
    of_dof = np.full(faces.dof_halo.size, _NO_CONDITION)
    guessed, stray = np.zeros(len(of_facet), dtype=bool), np.zeros(len(of_dof), dtype=bool)
    for number, bc in enumerate(bcs):
        is_fixed = faces.dof_mask(bc.dof_indices()[0])
        if not total(faces.comm, is_fixed.any()) and faces.comm.rank == 0:
            logger.warning("bcs[%d] fixes nothing. Check how its dofs were located.", number)
        meant, guess = faces.meant_by(is_fixed, natural)
        of_facet[meant], guessed[meant], of_dof[is_fixed] = number, guess[meant], number
        stray[is_fixed] = ~faces.dofs_of(meant)[is_fixed]

    # Conditions that were located by coordinates can share a facet that neither covers.
    shared = (of_facet == _NO_CONDITION) & (of_dof[faces.dofs] != _NO_CONDITION).all(axis=1)
    needed = shared & stray[faces.dofs].any(axis=1)
    bridges = faces.continuing(of_facet != _NO_CONDITION, shared & ~needed & ~natural)
    if bcs:
        dofs = faces.dofs[needed | bridges]
        of_facet[needed | bridges] = _best_fitting(bcs, values, space, dofs, of_dof[dofs])
    stray &= ~faces.dofs_of(needed)

    if place := _place(space, faces, stray):
        raise ValueError(
            f"bcs fix the value at single points, or inside the domain, as at {place}. Only whole "
            "boundary facets can have a Dirichlet condition: use locate_dofs_topological. If one "
            "point only pins the constant of a pure Neumann problem, leave that condition out."
        )
    if (place := _place(space, faces, faces.dofs_of(guessed | bridges))) and faces.comm.rank == 0:
        logger.warning(
            "Near %s, bcs fix all degrees of freedom of a strip of boundary one cell wide, as its "
            "neighbours alone would. It is read as Dirichlet boundary. If it is not, give it a "
            "facet tag of its own, and each tag its own DirichletBC; or state a Problem(...).",
            place,
        )
    return [
        FixedValue(value, faces.on_all_facets(of_facet == number))
        for number, value in enumerate(values)
    ]


def _live_value(
    bc: fem.DirichletBC, space: fem.FunctionSpace, name: str
) -> fem.Function | fem.Constant:
    """A condition's value, which follows later changes to the script's own object."""
    if not isinstance(bc, fem.DirichletBC):
        raise TypeError(f"{name} must be a dolfinx.fem.DirichletBC, not {type(bc).__name__}.")
    if not compat.is_condition_on(bc, space):
        raise ValueError(
            f"{name} belongs to another function space than the forms, so DOLFINx leaves it out "
            "of the matrix. Create it on the space of the trial function."
        )
    value = compat.condition_value(bc, space)
    if isinstance(value, fem.Function) and value.function_space.element != space.element:
        raise ValueError(
            f"The value of {name} has another element than the forms. Interpolate it into their "
            "space."
        )
    return value


def _best_fitting(
    bcs: list[fem.DirichletBC],
    values: list[fem.Function | fem.Constant],
    space: fem.FunctionSpace,
    dofs: np.ndarray,
    fixed_by: np.ndarray,
) -> np.ndarray:
    """For each row of dofs, the one of their conditions whose value is nearest to all of theirs."""
    imposed, candidate = fem.Function(space), fem.Function(space)
    for bc in bcs:
        bc.set(imposed.x.array)
    misfits = []
    for number, value in enumerate(values):
        if isinstance(value, fem.Function):
            candidate.interpolate(value)
        else:
            candidate.x.array[:] = value.value
        misfit = np.abs(candidate.x.array[dofs] - imposed.x.array[dofs]).sum(axis=1)
        misfits.append(np.where((fixed_by == number).any(axis=1), misfit, np.inf))
    return np.argmin(misfits, axis=0)


def _place(space: fem.FunctionSpace, faces: Faces, dofs: np.ndarray) -> str | None:
    """The coordinates of one of the degrees of freedom in a mask, if any rank has one."""
    if not total(faces.comm, dofs.any()):
        return None
    everywhere = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    points = everywhere[dofs]
    points[np.abs(points) < _ROUND_OFF * np.abs(everywhere).max(initial=0.0)] = 0.0
    firsts = faces.comm.allgather(sorted(points.tolist())[:1])
    return coordinates(np.array(min(point for first in firsts for point in first)))
