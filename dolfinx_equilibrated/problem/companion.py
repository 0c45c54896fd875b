"""The problems on simplices that stand in for one on quadrilaterals, hexahedra or a plane."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING

import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.geometry.parts import carried_tags
from dolfinx_equilibrated.geometry.splitting import Split
from dolfinx_equilibrated.problem.carrier import Carrier
from dolfinx_equilibrated.problem.expressions import terminals
from dolfinx_equilibrated.problem.fields import FIELDS, map_data

if TYPE_CHECKING:
    from dolfinx_equilibrated.problem.problem import Problem

#: States a problem on another mesh, from the arguments of `on_another_mesh`.
Restate = Callable[..., "Problem"]


class Companion:
    """The same problem on a split mesh. Creating it is collective.

    Attributes:
        split: The simplices, and where they lie in the user's cells.
        carry: Moves a datum to them.
        problem: The problem on them.
        degrees: For each degree of the user's solutions, the least that has served in its place.
    """

    def __init__(self, original: "Problem", split: Split, restate: Restate) -> None:
        self.split, self.carry = split, Carrier(split)
        cell_tags = carried_tags(original.cell_tags, split.cell_tags)
        facet_tags = carried_tags(original.facet_tags, split.facet_tags)
        self.problem = restate(original, split.mesh, self.carry, cell_tags, facet_tags)
        self.degrees: dict[int, int] = {}

    def holds(self, uh: object) -> bool:
        """Whether this is a function on the split mesh."""
        return isinstance(uh, fem.Function) and uh.function_space.mesh is self.split.mesh


class Companions:
    """A problem's companions. All is collective.

    Attributes:
        exact: The one on which the user's own functions are polynomials.
    """

    def __init__(self, original: "Problem", exact: Companion, restate: Restate) -> None:
        # A copy, since a cycle would keep the problem's solver until the next garbage collection.
        self._original, self.exact, self._restate = copy(original), exact, restate
        self._straight: Companion | None = None

    def current(self, uh: fem.Function | None) -> Companion:
        """The companion for a solution, or with None for solving, with the data as they are now."""
        chosen = self.exact
        if uh is None and self._can_be_straight:
            if self._straight is None:
                chosen.split.check_unmoved()
                split = Split(self._original.mesh, straight=True)
                self._straight = Companion(self._original, split, self._restate)
            chosen = self._straight
        elif self._straight is not None and self._straight.holds(uh):
            chosen = self._straight
        chosen.carry.refresh()
        return chosen

    @cached_property
    def _can_be_straight(self) -> bool:
        """Whether straight triangles, which approximate better, give the very same problem."""
        mesh, changes = self._original.mesh, []
        for name, field in FIELDS.items():
            data: list[Argument] = []
            map_data(name, getattr(self._original, name), data.append)
            changes += [_depends_on_the_cell_map(datum, field.on_facets) for datum in data]
        return (
            mesh.topology.cell_type == CellType.quadrilateral
            and compat.coordinate_element(mesh).degree == 1
            and not self.exact.split.is_affine
            and not any(changes)
        )


def _depends_on_the_cell_map(datum: Argument, on_facets: bool) -> bool:
    """A function's values on a straight edge do not, but those inside and its gradient do."""
    if not isinstance(datum, Expr):
        return False
    degrees = [f.ufl_element().embedded_superdegree for f in terminals(datum, fem.Function)]
    return any(degrees) and (not on_facets or has_type(datum, ufl.classes.Derivative))
