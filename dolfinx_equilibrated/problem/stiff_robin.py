"""Robin coefficients that serve as penalties, beside which round-off would swamp all else.

Such a boundary is solved as one with u = u_R. The checker allows for the difference.
"""

from collections.abc import Mapping
from numbers import Real

from mpi4py import MPI

import numpy as np
from ufl.classes import Expr

from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.datum import LARGEST, trial_point
from dolfinx_equilibrated.problem.laws import has_laws
from dolfinx_equilibrated.problem.pieces import ByTag, split

#: Why a value on such a boundary is only an estimate.
TAKEN_AS_FIXED = "the Robin coefficient there is so large that u is taken to be the outside value"

_LEAST_BIOT = 1e11  # α times the body's size, over the greatest A.
_TRIAL_CELLS = 1024


def without_penalties(
    arguments: Mapping[str, Argument], cells: Support, A: ByTag
) -> tuple[Mapping[str, Argument], dict[int | None, float]]:
    """A problem's arguments with Dirichlet conditions for those, and their α by tag. Collective."""
    geometry = cells.geometry
    robin, dirichlet, neumann = (arguments[name] for name in ("robin", "dirichlet", "neumann"))
    by_tag = robin if isinstance(robin, Mapping) else {None: robin}
    numbers = {
        tag: float(pair[0])
        for tag, pair in by_tag.items()
        if isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], Real)
    }
    is_plain = not (geometry.curvature or geometry.is_revolved or has_laws(A))
    is_plain &= arguments["radiation"] is None and arguments["velocity"] is None
    is_plain &= dirichlet is None or (isinstance(dirichlet, Mapping) and None not in numbers)
    fluxes = neumann if isinstance(neumann, Mapping) else {} if neumann is None else {None: neumann}
    if not (numbers and is_plain) or (fluxes and (None in fluxes) != (None in numbers)):
        return arguments, {}
    size = float(np.ptp(geometry.bounding_box, axis=0).max())
    least = _LEAST_BIOT * _about_the_greatest(cells, A) / size
    values = {
        tag: _balanced(α, by_tag[tag][1], fluxes.get(tag))
        for tag, α in numbers.items()
        if 0 < least < α < LARGEST and tag not in (dirichlet or ())
    }
    values = {tag: value for tag, value in values.items() if value is not None}
    if not values:
        return arguments, {}
    changed = {"robin": None, "neumann": None, "dirichlet": values.get(None)}
    if None not in values:
        changed = {
            "robin": {tag: pair for tag, pair in by_tag.items() if tag not in values},
            "neumann": {tag: flux for tag, flux in fluxes.items() if tag not in values},
            "dirichlet": {**(dirichlet or {}), **values},
        }
    return {**arguments, **changed}, {tag: numbers[tag] for tag in values}


def _balanced(α: float, u_R: Argument, g: Argument) -> Argument:
    """u_R - g / α, at which nothing flows, or None if that is no datum."""
    if g is None:
        return u_R
    return u_R - g / α if all(isinstance(datum, Real | Expr) for datum in (u_R, g)) else None


def _about_the_greatest(cells: Support, A: ByTag) -> float:
    point = trial_point(cells.dim)
    greatest = 0.0
    for piece in split(cells, A):
        piece.prepare(point)
        with together(cells.geometry.comm):
            values = piece[:: len(piece) // _TRIAL_CELLS + 1].values(point) if len(piece) else 0.0
        greatest = max(greatest, float(np.abs(values).max()))
    return float(total(cells.geometry.comm, greatest, MPI.MAX))
