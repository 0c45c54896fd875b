"""The table `[quantities]` of a problem file: the numbers that are wanted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from graphlib import CycleError
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core.names import listed, quoted, suggestion
from dolfinx_equilibrated.data.expression import variable
from dolfinx_equilibrated.geometry.points import locate
from dolfinx_equilibrated.geometry.sections import oriented_section
from dolfinx_equilibrated.meshfiles.arrays import numbered
from dolfinx_equilibrated.problem.problem import Problem, sampler_of
from dolfinx_equilibrated.problemfiles import settings
from dolfinx_equilibrated.problemfiles.formulas import Formula
from dolfinx_equilibrated.problemfiles.groups import Groups
from dolfinx_equilibrated.problemfiles.inner_groups import InnerGroups
from dolfinx_equilibrated.problemfiles.keys import Entry, Table, with_known_keys, within
from dolfinx_equilibrated.problemfiles.physics import Physics
from dolfinx_equilibrated.problemfiles.scope import Scope
from dolfinx_equilibrated.problemfiles.values import check_dimension, parse_data, scalar
from dolfinx_equilibrated.quantities import Flow, Integral, Mean, Quantity, Value
from dolfinx_equilibrated.quantities.compound import Coupling, Derived, Extreme, in_order

MAX_COUPLED = 20

# Each kind, and the key of its unit among those of the physics.
_KINDS = {
    "flow": "flow",
    "mean": "u",
    "integral": "",
    "value": "u",
    "least": "u",
    "greatest": "u",
    "coupling": "coupling",
    "formula": "",
}
_TOLERANCES = ("rtol", "atol")


class Request(NamedTuple):
    """A quantity as the file states it: its kind, what it is taken of, its tolerances and unit."""

    kind: str
    of: Entry
    tolerances: Table
    unit: str
    total: bool
    carried: bool
    side: str | None


def parse_quantities(
    table: Entry, scope: Scope, padding: Sequence[float] = ()
) -> dict[str, Request]:
    """Check all that needs no mesh. The padding completes each point's coordinates."""
    if not isinstance(table, dict):
        raise ValueError("quantities must be a table. Write [quantities], and one a line below it.")
    requests = {}
    for name, entry in table.items():
        with within(f"quantities: {quoted(name)}"):
            if not name.strip():
                raise ValueError("Give it a name.")
            if name in scope.names:
                raise ValueError("A parameter or a table has the same name. Rename one of them.")
            requests[name] = _request(entry, scope, padding)
    return requests


def _request(entry: Entry, scope: Scope, padding: Sequence[float]) -> Request:
    given = (
        with_known_keys(entry, [*_KINDS, *_TOLERANCES, "unit", "total", "carried", "side"])
        if isinstance(entry, dict)
        else {}
    )
    if len(kinds := [kind for kind in _KINDS if kind in given]) != 1:
        raise ValueError(f'Give one of {", ".join(_KINDS)}, as in loss = {{flow = "outside"}}.')
    kind, of = kinds[0], given.pop(kinds[0])
    if not isinstance(unit := given.pop("unit", ""), str):
        raise ValueError(f"unit must be text in quotes, not {quoted(unit)}.")
    if unit and _KINDS[kind]:
        raise ValueError(f"A {kind} has the unit that physics gives it. Remove unit.")
    if not isinstance(total := given.pop("total", False), bool) or (total and kind != "flow"):
        raise ValueError("Only a flow has a total. Write total = true for its integral in time.")
    if not isinstance(carried := given.pop("carried", False), bool) or (carried and kind != "flow"):
        raise ValueError("Write carried = true, on a flow, to count what the velocity carries.")
    side = str(given.pop("side")) if "side" in given else None
    if side is not None and kind != "mean":
        raise ValueError("Only a mean has a side: the material from which a contact is seen.")
    if kind == "integral":
        of = parse_data(kind, of, scope)
    elif kind == "formula":
        if not isinstance(of, str):
            raise ValueError('Give the formula in quotes, as in formula = "loss / 20".')
    elif kind == "value":
        of = (
            [scalar(coordinate, scope) for coordinate in [*of, *padding]]
            if isinstance(of, list)
            else []
        )
        if len(of) not in (2, 3) or any(isinstance(x, Formula) for x in of):
            raise ValueError("Give the point's coordinates, as in value = [0, 0.5], with no range.")
    elif kind in ("mean", "least", "greatest") and of is True:
        of = []
    else:
        of = of if isinstance(of, list) else [of]
        if not of or any(type(key) not in (str, int) for key in of):
            raise ValueError(f'Name a group or a list of groups, as in {kind} = "outside".')
        of = list(map(str, of))
    tolerances = {key: settings.checked(key, value) for key, value in given.items()}
    return Request(kind, of, tolerances, unit, total, carried, side)


class Quantities:
    """Puts requests on a problem's mesh. All that it does is collective.

    Attributes:
        by_name: The quantities.
        descriptions: What each is, in words.
        units: The unit of each, or "" if it is not known.
        matrices: The boundaries of each coupling, whose entries are among the quantities.
        facet_tags: The tags of all the facets that they name.
    """

    def __init__(
        self,
        problem: Problem,
        materials: Groups,
        boundaries: Groups,
        inner: InnerGroups,
        physics: Physics,
    ) -> None:
        self._problem = problem
        self._words = physics.words
        self._units = physics.units_in(materials.dim)
        self._sampler, self._inner = sampler_of(problem), inner
        self._materials, self._boundaries = materials, boundaries
        self.by_name: dict[str, Quantity] = {}
        self.descriptions: dict[str, str] = {}
        self.units: dict[str, str] = {}
        self.matrices: dict[str, list[str]] = {}
        self.facet_tags: set[int] = set()

    def add_all(self, requests: Mapping[str, Request], scope: Scope) -> None:
        """Add quantities in their order, or refuse one by name."""
        for name, request in requests.items():
            self._add(name, request)
        named = Scope({name: variable(name) for name in self.by_name} | scope.names)
        for name, request in requests.items():
            if request.kind == "formula":
                with within(f"quantities: {quoted(name)}"):
                    if (formula := named.formula(request.of)).axes:
                        raise ValueError("A quantity is one number, so it cannot use x, y or z.")
                self.by_name[name] = Derived(formula.expression, **request.tolerances)
        scope.used |= named.used
        try:
            in_order(self.by_name)
        except CycleError as error:
            circle = " needs ".join(map(quoted, reversed(error.args[1])))
            raise ValueError(f"quantities: A formula refers to itself: {circle}.") from None

    def _add(self, name: str, request: Request) -> None:
        makers: dict[str, Callable[[Entry, Table], tuple[Quantity, str]]] = {
            "flow": self._flow,
            "mean": self._mean,
            "integral": self._integral,
            "value": self._value,
            "least": partial(self._extreme, "least"),
            "greatest": partial(self._extreme, "greatest"),
            # It only keeps its place, until all the names are known.
            "formula": lambda text, _: (Derived(variable(name)), " ".join(text.split())),
        }
        with within(f"quantities: {quoted(name)}"):
            if request.kind == "coupling":
                made = self._couplings(name, request.of, request.tolerances)
            else:
                made = {name: makers[request.kind](request.of, request.tolerances)}
            for key, (quantity, description) in made.items():
                if key in self.by_name:
                    raise ValueError(f"Two quantities are called {quoted(key)}. Rename one.")
                unit = request.unit or self._units.get(_KINDS[request.kind], "")
                if request.total and isinstance(quantity, Flow):
                    quantity = replace(quantity, total=True)
                    description += ", in total since t = 0"
                    unit = unit and f"({unit}) s".replace("(W)", "W")
                if self._problem.velocity is not None and isinstance(quantity, Flow):
                    quantity = replace(quantity, carried=request.carried)
                    description += f", {'with' if request.carried else 'without'} what is carried"
                if request.side is not None and isinstance(quantity, Mean):
                    side = self._materials.find(request.side)
                    quantity = replace(quantity, side=self._materials.tags[side])
                    description += f", on the side of {side}"
                self.by_name[key] = quantity
                self.descriptions[key] = description
                self.units[key] = unit

    def _facets(self, keys: list[str]) -> tuple[list[int], str]:
        """The tags of some groups, and the groups in words."""
        boundaries, inner = self._boundaries, self._inner
        names = list(dict.fromkeys(map(boundaries.find, keys)))
        tags = boundaries.tags_of(names)
        self.facet_tags.update(tags)
        if inner.uncut.intersection(tags) and not inner.uncut - inner.outer >= set(tags):
            raise ValueError(
                f"Some facets of {listed(names)} are on the boundary, and some inside the mesh. "
                "Give each kind a group and a quantity of its own."
            )
        words = [f"both sides of {n}" if inner.is_cut(boundaries.tags[n]) else n for n in names]
        return tags, " and ".join(words)

    def _flow(self, keys: list[str], tolerances: Table) -> tuple[Quantity, str]:
        tags, words = self._facets(keys)
        if self._inner.uncut.isdisjoint(tags):
            return Flow(tags, **tolerances), f"the outward {self._words['flow']} through {words}"
        sampler = self._sampler
        assert sampler.facet_markers is not None
        is_chosen = np.isin(sampler.facet_markers, tags)
        _, material, axis = oriented_section(
            sampler.geometry, is_chosen, sampler.cell_markers, words
        )
        if material is None:
            direction = f"toward greater {'xyz'[axis]}"
        else:
            direction = f"out of {self._materials.names[material]}"
        return Flow(tags, **tolerances), f"the {self._words['flow']} through {words}, {direction}"

    def _couplings(
        self, name: str, keys: list[str], tolerances: Table
    ) -> dict[str, tuple[Quantity, str]]:
        tags = {
            group: self._facets([key])[0] for key in keys for group in [self._boundaries.find(key)]
        }
        if not 1 < len(tags) == len(keys) <= MAX_COUPLED:
            raise ValueError(f"Name from 2 to {MAX_COUPLED} boundaries, each of them once.")
        for a, b in combinations(tags, 2):
            if set(tags[a]) & set(tags[b]):
                raise ValueError(f"{quoted(a)} and {quoted(b)} overlap. Name groups that do not.")
        for group in tags:
            if not all(map(self._has_value, tags[group])):
                raise ValueError(
                    f"{quoted(group)} has no value to raise. Put it under [dirichlet] or [robin]."
                )
        self.matrices[name] = list(tags)
        return {
            entry_name(name, a, b): (
                Coupling(tuple(tags[a]), tuple(tags[b]), **tolerances),
                f"the outward {self._words['flow']} through {a} for the value 1 on {b} alone",
            )
            for a, b in product(tags, repeat=2)
        }

    def _has_value(self, tag: int) -> bool:
        """Whether a Dirichlet or Robin condition holds on the facets with this tag."""
        problem = self._problem
        if any(tag in conductor for conductor in problem.floating or ()):
            return False
        conditions = problem.dirichlet, problem.robin, problem.neumann
        is_named = [isinstance(data, Mapping) and tag in data for data in conditions]
        is_plain = [data is not None and not isinstance(data, Mapping) for data in conditions]
        return tag not in self._inner.uncut and any((is_named if any(is_named) else is_plain)[:2])

    def _region(self, keys: list[str]) -> tuple[Table, str]:
        """Some materials or boundaries as the arguments `cells` or `facets`, and in words."""
        if not keys:
            return {}, "the whole domain"
        if len(kinds := set(map(self._groups_of, keys))) > 1:
            raise ValueError("It is over materials or over boundaries. Use two quantities.")
        if kinds == {self._boundaries}:
            tags, words = self._facets(keys)
            return {"facets": tags}, words
        names = list(dict.fromkeys(map(self._materials.find, keys)))
        return {"cells": self._materials.tags_of(names)}, " and ".join(names)

    def _noun(self, plain: str) -> str:
        """The field's word for u, or else a plain one."""
        return plain if self._words["u"] == "u" else self._words["u"]

    def _mean(self, keys: list[str], tolerances: Table) -> tuple[Quantity, str]:
        region, words = self._region(keys)
        return Mean(**region, **tolerances), f"the mean {self._noun('')}".strip() + f" over {words}"

    def _extreme(self, kind: str, keys: list[str], tolerances: Table) -> tuple[Quantity, str]:
        region, words = self._region(keys)
        extreme = Extreme(kind == "least", **region, **tolerances)
        return extreme, f"the {kind} {self._noun('value')} over {words}"

    def _groups_of(self, key: str) -> Groups:
        both = self._materials, self._boundaries
        found = [groups for groups in both if groups.matches(key)]
        if len(found) > 1:
            choices = (quoted(numbered(g.dim, g.numbers[g.find(key)])) for g in found)
            raise ValueError(
                "{} is both a material and a boundary. Write {} for the material, or {} for the "
                "boundary.".format(quoted(key), *choices)
            )
        if not found:
            hint = suggestion(key, [name for groups in both for name in groups.numbers])
            raise ValueError(f"The mesh has no material or boundary {quoted(key)}. {hint}")
        return found[0]

    def _integral(self, weight: Entry, tolerances: Table) -> tuple[Quantity, str]:
        check_dimension(weight, self._materials.dim)
        if not isinstance(weight, dict):
            return Integral(weight, **tolerances), f"the integral of {_weighted(weight)}"
        if not (named := self._materials.by_name(weight)):
            raise ValueError("Give a weight for at least one material.")
        words = " plus ".join(f"{_weighted(value)} over {name}" for name, value in named.items())
        return Integral(self._materials.by_tag(named), **tolerances), f"the integral of {words}"

    def _value(self, point: list[float], tolerances: Table) -> tuple[Quantity, str]:
        dim = self._materials.dim
        if len(point) < dim or any(point[dim:]):
            raise ValueError(f"The mesh is {dim}D, so a point has {dim} coordinates.")
        geometry = self._sampler.geometry
        locate(geometry, np.array(point), np.ones(geometry.num_cells), "It")
        place = ", ".join(f"{x:.15g}" for x in point[:dim])
        return Value(point[:dim], **tolerances), f"the {self._noun('value')} at ({place})"


def entry_name(matrix: str, through: str, raised: str) -> str:
    """What an entry of a coupling is called."""
    return f"{matrix}[{through},{raised}]"


def _weighted(weight: float | Formula) -> str:
    if isinstance(weight, Formula):
        return f"({' '.join(weight.text.split())}) u"
    return "u" if weight == 1 else f"{weight:.15g} u"
