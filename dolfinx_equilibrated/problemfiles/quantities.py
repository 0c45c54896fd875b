"""The table `[quantities]` of a problem file: the numbers that are wanted."""

from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core.names import listed, quoted, suggestion
from dolfinx_equilibrated.geometry.points import locate
from dolfinx_equilibrated.geometry.sections import oriented_section
from dolfinx_equilibrated.meshfiles.arrays import numbered
from dolfinx_equilibrated.problem.problem import Problem, sampler_of
from dolfinx_equilibrated.problemfiles import settings
from dolfinx_equilibrated.problemfiles.formulas import Formula
from dolfinx_equilibrated.problemfiles.groups import Groups
from dolfinx_equilibrated.problemfiles.inner_groups import InnerGroups
from dolfinx_equilibrated.problemfiles.keys import Entry, Table, with_known_keys, within
from dolfinx_equilibrated.problemfiles.values import check_dimension, parse_data, scalar
from dolfinx_equilibrated.quantities import Flow, Integral, Mean, Quantity, Value

_KINDS = ("flow", "mean", "integral", "value")
_TOLERANCES = ("rtol", "atol")


class Request(NamedTuple):
    """A quantity as the file states it: its kind, what it is taken of, and its tolerances."""

    kind: str
    of: Entry
    tolerances: Table


def parse_quantities(table: Entry) -> dict[str, Request]:
    """Check all that needs no mesh."""
    if not isinstance(table, dict):
        raise ValueError("quantities must be a table. Write [quantities], and one a line below it.")
    requests = {}
    for name, entry in table.items():
        with within(f"quantities: {quoted(name)}"):
            if not name.strip():
                raise ValueError("Give it a name.")
            requests[name] = _request(entry)
    return requests


def _request(entry: Entry) -> Request:
    given = with_known_keys(entry, _KINDS + _TOLERANCES) if isinstance(entry, dict) else {}
    if len(kinds := [kind for kind in _KINDS if kind in given]) != 1:
        raise ValueError(f'Give one of {", ".join(_KINDS)}, as in loss = {{flow = "outside"}}.')
    kind, of = kinds[0], given.pop(kinds[0])
    if kind == "integral":
        of = parse_data(kind, of)
    elif kind == "value":
        of = list(map(scalar, of)) if isinstance(of, list) else []
        if len(of) not in (2, 3) or any(map(callable, of)):
            raise ValueError("Give the point's coordinates, as in value = [0, 0.5].")
    elif kind == "mean" and of is True:
        of = []
    else:
        of = of if isinstance(of, list) else [of]
        if not of or any(type(key) not in (str, int) for key in of):
            raise ValueError(f'Name a group or a list of groups, as in {kind} = "outside".')
        of = list(map(str, of))
    return Request(kind, of, {key: settings.checked(key, value) for key, value in given.items()})


class Quantities:
    """Puts requests on a problem's mesh. All that it does is collective.

    Attributes:
        by_name: The quantities.
        descriptions: What each is, in words.
        facet_tags: The tags of all the facets that they name.
    """

    def __init__(
        self, problem: Problem, materials: Groups, boundaries: Groups, inner: InnerGroups
    ) -> None:
        self._sampler, self._inner = sampler_of(problem), inner
        self._materials, self._boundaries = materials, boundaries
        self.by_name: dict[str, Quantity] = {}
        self.descriptions: dict[str, str] = {}
        self.facet_tags: set[int] = set()

    def add(self, name: str, request: Request) -> None:
        """Add a quantity, or refuse it by name."""
        makers = self._flow, self._mean, self._integral, self._value
        with within(f"quantities: {quoted(name)}"):
            make = makers[_KINDS.index(request.kind)]
            self.by_name[name], self.descriptions[name] = make(request.of, request.tolerances)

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
            return Flow(tags, **tolerances), f"the outward flow through {words}"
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
        return Flow(tags, **tolerances), f"the flow through {words}, {direction}"

    def _mean(self, keys: list[str], tolerances: Table) -> tuple[Quantity, str]:
        if not keys:
            return Mean(**tolerances), "the mean over the whole domain"
        if len(kinds := set(map(self._groups_of, keys))) > 1:
            raise ValueError("A mean is over materials or over boundaries. Use two quantities.")
        if kinds == {self._boundaries}:
            tags, words = self._facets(keys)
            return Mean(facets=tags, **tolerances), f"the mean over {words}"
        names = list(dict.fromkeys(map(self._materials.find, keys)))
        mean = Mean(cells=self._materials.tags_of(names), **tolerances)
        return mean, f"the mean over {' and '.join(names)}"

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
        return Value(point[:dim], **tolerances), f"the value at ({place})"


def _weighted(weight: float | Formula) -> str:
    if isinstance(weight, Formula):
        return f"({' '.join(weight.text.split())}) u"
    return "u" if weight == 1 else f"{weight:.15g} u"
