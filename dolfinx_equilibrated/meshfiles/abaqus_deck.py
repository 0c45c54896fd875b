"""Gathers the nodes, elements and sets of an Abaqus deck, with a copy of a part for each instance.

Nodes, elements and sets belong to a scope: 0 for the assembly, or else an instance's number.
"""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.meshfiles import abaqus_keywords as keywords
from dolfinx_equilibrated.meshfiles import frames, omissions
from dolfinx_equilibrated.meshfiles.abaqus_cards import Card
from dolfinx_equilibrated.meshfiles.arrays import require_bytes
from dolfinx_equilibrated.meshfiles.shapes import Element
from dolfinx_equilibrated.meshfiles.text import integers

logger = logging.getLogger(__name__)

#: A surface that names no side of its elements has those on the boundary.
FREE = "free"
_SIDE = re.compile(r"[SE][1-6]|SPOS|SNEG|")
_CARD_BYTES = 1000  # What a copy of a card costs at least, so that small ones count too.


class Key(NamedTuple):
    """A set's kind (NSET, ELSET, SURFACE or MATERIAL), its scope, and its name in capitals."""

    kind: str
    scope: int
    name: str


class Entry(NamedTuple):
    """Part of a set: one of `Deck.lists`, of nodes or elements, and the side that is meant."""

    scope: int
    place: int
    of_nodes: bool
    side: str = ""


class Elements(NamedTuple):
    """The elements of one card, with their own labels and those of their nodes."""

    kind: str
    element: Element
    labels: np.ndarray
    nodes: np.ndarray


@dataclass
class Scope:
    """The assembly or an instance: its names, where it lies, its nodes and its elements."""

    name: str = ""
    part: str = ""
    placement: frames.Frame = frames.GLOBAL
    system: frames.Frame = frames.GLOBAL
    labels: list[np.ndarray] = field(default_factory=lambda: [np.empty(0, dtype=np.int64)])
    points: list[np.ndarray] = field(default_factory=lambda: [np.empty((0, 3))])
    elements: list[Elements] = field(default_factory=list)


class Deck:
    """What a deck's cards say of its mesh.

    Attributes:
        scopes: The assembly and the instances.
        lists: The labels that the cards of sets list.
        sets: What each set, surface and material is made of.
        ties: The name of each *TIE, and the two surfaces that it joins.
        links: The constraints and the types of element that are left out.
    """

    def __init__(self, cards: Iterable[Card]) -> None:
        self.scopes = [Scope()]
        self.lists: list[np.ndarray | range] = []
        self.sets: dict[Key, set[Entry]] = defaultdict(set)
        self.ties: list[tuple[str, set[Entry], set[Entry]]] = []
        self.links: set[str] = set()
        self._names: dict[Key, str] = {}
        self._instances: dict[str, int] = {}
        self._scope = 0
        self._in_step = False
        self._later: list[tuple[int, Card]] = []
        for card in _with_parts_in_instances(list(cards)):
            self._take(card)
        if self._scope:
            raise ValueError("it has no *END INSTANCE: it is truncated. Copy or save it again")
        # These may use sets that come after them, and ties use surfaces.
        takers = {"SURFACE": self._take_surface, "TIE": self._take_tie}
        for scope, card in sorted(self._later, key=lambda own: own[1].keyword == "TIE"):
            self._scope = scope
            takers.get(card.keyword, self._take_section)(card)

    def groups(self) -> dict[Key, str]:
        """The sets that become groups, and their names, with the instance's where they clash."""
        uses = Counter((key.kind, key.name) for key in self._names)
        groups = {}
        for key, name in self._names.items():
            if key.kind == "MATERIAL" and self._has_namesake(key):
                continue
            if key.scope and uses[key.kind, key.name] > 1:
                scope = self.scopes[key.scope]
                name = f"{scope.name if len(self.scopes) > 2 else scope.part}.{name}"
            groups[key] = name
        return groups

    def _has_namesake(self, material: Key) -> bool:
        sets = [key for key in self._names if (key.kind, key.name) == ("ELSET", material.name)]
        return len(sets) == 1

    def _take(self, card: Card) -> None:
        keyword = card.keyword
        if unknown := card.options.keys() - keywords.READ.get(keyword, card.options):
            raise omissions.unread("option", f"*{keyword}, {min(unknown)}")
        if keyword in ("STEP", "ENDSTEP"):
            self._in_step = keyword == "STEP"
        elif keyword == "INSTANCE":
            self._take_instance(card)
        elif keyword == "ENDINSTANCE":
            self._scope = 0
        elif keyword == "SYSTEM":
            self.scopes[self._scope].system = _system(card)
        elif keyword == "NODE":
            self._take_nodes(card)
        elif keyword == "ELEMENT":
            self._take_elements(card)
        elif keyword in ("NSET", "ELSET"):
            self._take_set(card)
        elif keyword in ("SURFACE", "TIE") or card.options.keys() >= {"ELSET", "MATERIAL"}:
            if keyword == "SURFACE":
                self._set(_surface_kind(card), card.option("NAME"))
            elif keyword != "TIE":
                if self._in_step or not keyword.endswith("SECTION"):
                    return
                self._set("MATERIAL", card.option("MATERIAL"))
            self._later.append((self._scope, card))
        elif keywords.LINKS.fullmatch(keyword):
            self.links.add(f"*{keyword}")
        elif keyword == "MODELCHANGE" and "REMOVE" in card.options:
            logger.warning("A step removes a part of the model (*MODEL CHANGE). All of it is read.")
        elif not (self._in_step or keywords.is_passed_over(keyword)):  # No step defines a mesh.
            raise omissions.unread("keyword", f"*{keyword}")

    def _take_instance(self, card: Card) -> None:
        """The data are a translation, and then two points on an axis and an angle about it."""
        lines = card.numbers()
        rows = np.nan_to_num(lines.columns(7))
        is_turn = lines.counts > 3
        shift = rows[~is_turn, :3].sum(axis=0)
        turn = frames.GLOBAL
        if np.count_nonzero(is_turn) > 1 or np.count_nonzero(~is_turn) > 1:
            raise ValueError("an *INSTANCE has more than one translation and one rotation")
        for row in rows[is_turn & (rows[:, 6] != 0)]:
            turn = frames.rotation(row[:3], row[3:6], row[6])
        name = card.option("NAME")
        self._scope = self._instances[name.upper()] = len(self.scopes)
        placement = frames.Frame(turn.place(shift), turn.axes)
        self.scopes.append(Scope(name, card.option("PART"), placement))

    def _take_nodes(self, card: Card) -> None:
        table = card.numbers().columns(4)
        labels = integers(table[:, 0], "*NODE")
        points = np.where(np.isnan(table[:, 1:]), 0.0, table[:, 1:])
        system = card.option("SYSTEM", "R").upper()
        if system == "C":
            points = frames.from_cylindrical(points)
        elif system == "S":
            points = frames.from_spherical(*points.T)
        elif system != "R":
            raise omissions.unread("option", f"*NODE, SYSTEM={system}")
        scope = self.scopes[self._scope]
        scope.labels.append(labels)
        scope.points.append(scope.placement.place(scope.system.place(points)))
        if "NSET" in card.options:
            self._set("NSET", card.option("NSET")).add(self._entry(labels, "NSET", self._scope))

    def _take_elements(self, card: Card) -> None:
        kind = card.option("TYPE").upper()
        members = self._set("ELSET", card.option("ELSET")) if "ELSET" in card.options else set()
        if keywords.LUMPED.fullmatch(kind):
            self.links.add(kind)
            return
        element = keywords.element_of(kind)
        lines = card.numbers()
        width = 1 + len(element.nodes)
        if element.shape.dim == 1:  # A beam may have a further node, which turns it.
            table = lines.columns(width)
        else:  # An element may run over several lines.
            starts = np.arange(0, len(lines.values), width)
            if len(lines.values) % width or not np.isin(starts, lines.starts).all():
                raise ValueError(f"an element of its type {kind} does not list {width - 1} nodes")
            table = lines.values.reshape(-1, width)
        table = integers(table, "*ELEMENT")
        self.scopes[self._scope].elements.append(Elements(kind, element, table[:, 0], table[:, 1:]))
        members.add(self._entry(table[:, 0], "ELSET", self._scope))

    def _take_set(self, card: Card) -> None:
        kind = card.keyword
        scope = self._scope
        if "INSTANCE" in card.options:
            scope = self._instances.get(card.option("INSTANCE").upper(), -1)
            if scope < 0:
                raise ValueError(f"it has no instance {quoted(card.option('INSTANCE'))}")
        if kind == "NSET" and "ELSET" in card.options:
            names = [card.option("ELSET"), *(name for line in card.lines() for name in line)]
            entries = self._entries("ELSET", names, scope)
        elif "GENERATE" in card.options:
            table = card.numbers().columns(3)
            table[:, 2] = np.nan_to_num(table[:, 2], nan=1).clip(1)
            rows = integers(table, f"*{kind}").tolist()
            entries = {self._entry(range(a, b + 1, step), kind, scope) for a, b, step in rows}
        else:
            entries = self._entries(kind, [name for line in card.lines() for name in line], scope)
        self._set(kind, card.option(kind), "INTERNAL" not in card.options).update(entries)

    def _take_surface(self, card: Card) -> None:
        name = card.option("NAME")
        members = self._set(_surface_kind(card), name)
        by_side = defaultdict(list)
        for member, *rest in card.lines():
            by_side["".join(rest[:1]).upper()].append(member)
        kind = card.option("TYPE", "ELEMENT").upper()
        is_listed = card.options.keys().isdisjoint({"COMBINE", "CROP"}) and by_side
        if is_listed and kind == "NODE":
            names = [member for own in by_side.values() for member in own]
            members.update(self._entries("NSET", names, self._scope))
        elif is_listed and kind == "ELEMENT" and all(map(_SIDE.fullmatch, by_side)):
            for side, names in by_side.items():
                entries = self._entries("ELSET", names, self._scope)
                members.update(entry._replace(side=side or FREE) for entry in entries)
        else:
            logger.warning("Leaving out the surface %r, which does not name its sides.", name)

    def _take_section(self, card: Card) -> None:
        entries = self._entries("ELSET", [card.option("ELSET")], self._scope)
        self._set("MATERIAL", card.option("MATERIAL")).update(entries)

    def _take_tie(self, card: Card) -> None:
        if not card.options.keys().isdisjoint({"CYCLICSYMMETRY", "MULTISTAGE", "FLUIDCYCLIC"}):
            omissions.warn_of_periodic_pairs("*TIE")
            return
        for line in card.lines():
            found = [
                self._find("SURFACE", n, self._scope) or self._find("NSET", n, self._scope)
                for n in line
            ]
            first, second = (self.sets[key] if key else set() for key in [*found, None][:2])
            if "NOTEMPERATURE" in card.options:
                self.links.add("*TIE, NO TEMPERATURE")
            else:
                self.ties.append((card.option("NAME"), first, second))

    def _set(self, kind: str, name: str, is_group: bool = True) -> set[Entry]:
        key = Key(kind, 0 if kind == "MATERIAL" else self._scope, name.upper())
        if is_group:
            self._names.setdefault(key, name)
        return self.sets[key]

    def _entry(self, labels: np.ndarray | range, kind: str, scope: int) -> Entry:
        self.lists.append(labels)
        return Entry(scope, len(self.lists) - 1, kind == "NSET")

    def _located(self, name: str, scope: int) -> tuple[int, str]:
        """The name of an instance may come first, and that of the assembly before it."""
        *owners, last = name.upper().split(".")
        if owners and owners[-1] in self._instances:
            return self._instances[owners[-1]], last
        return scope, name.upper()

    def _find(self, kind: str, name: str, scope: int) -> Key | None:
        keys = [Key(kind, scope, name.upper()), Key(kind, *self._located(name, scope))]
        if len(self.scopes) == 2:  # There is no doubt which instance is meant.
            keys.append(Key(kind, 1, name.upper().rpartition(".")[2]))
        return next((key for key in keys if key in self.sets), None)

    def _entries(self, kind: str, names: list[str], scope: int) -> set[Entry]:
        """What a list of labels and of earlier sets holds."""
        entries = set()
        labels = defaultdict(list)
        for name in names:
            own_scope, label = self._located(name, scope)
            if label.isdecimal() and len(label) < 19:
                labels[own_scope].append(int(label))
            elif key := self._find(kind, name, scope):
                entries |= self.sets[key]
            else:
                raise ValueError(f"it uses the set {quoted(name)} before it defines it")
        return entries | {self._entry(np.array(own), kind, at) for at, own in labels.items()}


def _surface_kind(card: Card) -> str:
    return "NSET" if card.option("TYPE").upper() == "NODE" else "SURFACE"


def _system(card: Card) -> frames.Frame:
    """The data are the origin, a point on the x-axis, and on a second line one in the xy-plane."""
    lines = card.numbers()
    rows = np.nan_to_num(lines.columns(6))
    if not len(rows):
        return frames.GLOBAL
    origin = rows[0, :3]
    along = rows[0, 3:] - origin
    if len(rows) > 1:
        return frames.Frame(origin, frames.axes_through(along, rows[1, :3] - origin, "*SYSTEM"))
    if lines.counts[0] <= 3:
        return frames.Frame(origin, np.eye(3))
    # Without a third point, z keeps its direction.
    return frames.Frame(origin, frames.axes_through(np.eye(3)[2], along, "*SYSTEM")[[1, 2, 0]])


def _with_parts_in_instances(cards: list[Card]) -> Iterator[Card]:
    """The cards, with those of a part after each *INSTANCE of it, in place of the part."""
    keywords_used = Counter(card.keyword for card in cards)
    for opening in ("PART", "ASSEMBLY"):
        if keywords_used[opening] > keywords_used[f"END{opening}"] and not keywords_used["STEP"]:
            raise ValueError(f"it has no *END {opening}: it is truncated. Copy or save it again")
    if keywords_used["PART"] <= 1 and not keywords_used["INSTANCE"]:
        yield from (card for card in cards if card.keyword != "PART")
        return
    parts: dict[str, list[Card]] = {}
    model: list[Card] = []
    current = model
    for card in cards:
        if card.keyword == "PART":
            current = parts[card.option("NAME").upper()] = []
            if not keywords_used["INSTANCE"]:  # With no assembly, each part lies where it is.
                names = dict.fromkeys(("NAME", "PART"), card.options.get("NAME", b""))
                model += [Card("INSTANCE", names, b""), Card("ENDINSTANCE", {}, b"")]
        elif card.keyword == "ENDPART":
            current = model
        else:
            current.append(card)
    if len(parts) < keywords_used["PART"]:
        raise ValueError("two of its parts have the same name. Rename one")
    size = 0
    for card in model:
        yield card
        if card.keyword == "INSTANCE":
            part = parts.get(card.option("PART").upper())
            if part is None:
                raise ValueError(f"it has no part {quoted(card.option('PART'))}")
            size += sum(len(own.data) + _CARD_BYTES for own in part)
            require_bytes(size, "with a copy of a part for each instance, it")
            yield from part
