"""Reads Abaqus and CalculiX input files, whose sets, surfaces and materials are the groups."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_equilibrated.core.names import listed, quoted
from dolfinx_equilibrated.meshfiles import omissions, shapes
from dolfinx_equilibrated.meshfiles.abaqus_cards import read_cards
from dolfinx_equilibrated.meshfiles.abaqus_deck import FREE, Deck, Entry, Scope
from dolfinx_equilibrated.meshfiles.abaqus_keywords import SHELLS
from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh, uniform_block
from dolfinx_equilibrated.meshfiles.labels import Labels
from dolfinx_equilibrated.meshfiles.sets import Sets, elements, on_boundary, sides
from dolfinx_equilibrated.meshfiles.ties import Tie, apply_ties

logger = logging.getLogger(__name__)

# The sides S1, S2, ... of each shape.
_SIDES = {
    shapes.TRIANGLE: "01 12 20",
    shapes.QUADRILATERAL: "01 12 23 30",
    shapes.TETRAHEDRON: "012 031 132 230",
    shapes.HEXAHEDRON: "0123 4765 0451 1562 2673 3740",
    shapes.PRISM: "012 354 0341 1452 2530",
    shapes.PYRAMID: "0123 041 142 243 340",
}


def parse_abaqus(content: bytes, folder: Path) -> FileMesh:
    """Read the content of an .inp file, and the files in `folder` that it includes."""
    with np.errstate(all="ignore"):  # Coordinates that are not finite are refused later.
        deck = Deck(read_cards(content, folder))
    kinds = {own.kind for scope in deck.scopes for own in scope.elements}
    if not kinds:
        only = f", but only {listed(sorted(deck.links))}" * bool(deck.links)
        raise ValueError(f"it has no *ELEMENT with an area or a volume{only}")
    omissions.warn_of_links(deck.links)
    if any("AX" in kind for kind in kinds - {"CAX4P"}):  # meshio writes quadrilaterals as that.
        omissions.warn_of_revolution()
    model = _Model(deck)
    file = model.file
    ties = [
        Tie(f"*TIE {quoted(name)}", *((model.nodes(own), model.blocks(own)) for own in pair))
        for name, *pair in deck.ties
    ]
    model.renumber(apply_ties(file, ties))
    sets = Sets(file)
    groups = deck.groups()
    for key, name in groups.items():
        if key.kind != "NSET":
            try:
                sets.add(name, model.blocks(deck.sets[key]))
            except _UnclearSide as cause:
                logger.warning("Leaving out the surface %r: %s.", name, cause)
    if len(deck.scopes) > 2:
        for scope, own in zip(deck.scopes[1:], model.by_scope[1:], strict=True):
            sets.add(scope.name, [block for _, _, block in own])
    sets.add_nodes(
        (n, model.nodes(deck.sets[key])) for key, n in groups.items() if key.kind == "NSET"
    )
    return file


class _UnclearSide(ValueError):
    """A surface names a side that its elements do not have in Abaqus."""


class _Model:
    """The nodes and elements of all scopes together, among which it finds the members of sets.

    Attributes:
        file: The mesh.
        by_scope: For each scope and type of element: the type, the labels and the block.
    """

    def __init__(self, deck: Deck) -> None:
        self._lists = deck.lists
        self._labels = [np.concatenate(scope.labels) for scope in deck.scopes]
        self._starts = np.cumsum([0, *map(len, self._labels)])
        self._rows = np.arange(self._starts[-1])
        self._points = np.concatenate([own for scope in deck.scopes for own in scope.points])
        self.by_scope = [list(self._blocks_of(*own)) for own in enumerate(deck.scopes)]
        self.file = FileMesh(self._points, [b for own in self.by_scope for _, _, b in own])
        self.file.check_nodes()
        self._bare = FileMesh(self._points, list(self.file.blocks))

    def _blocks_of(self, number: int, scope: Scope) -> Iterator[tuple[str, np.ndarray, Block]]:
        start, end = self._starts[number : number + 2]
        labels = Labels(self._labels[number], self._points[start:end])
        by_kind = defaultdict(list)
        for card in scope.elements:
            by_kind[card.kind].append(card)
        for kind, cards in by_kind.items():
            nodes = start + labels.rows(np.concatenate([card.nodes for card in cards]))
            block = _with_ends_first(uniform_block(cards[0].element, nodes), self._points)
            yield kind, np.concatenate([card.labels for card in cards]), block

    def renumber(self, rows: np.ndarray) -> None:
        """Give each node this row."""
        self._rows = rows
        for block in self.file.blocks:
            block.nodes[:] = rows[block.nodes]

    def nodes(self, entries: set[Entry]) -> np.ndarray:
        """The nodes of a set, or of its elements or their sides."""
        found = [np.empty(0, dtype=np.int64)]
        for (scope, _), lists in self._gathered(entries, of_nodes=True).items():
            found.append(self._rows[self._starts[scope] + _among(self._labels[scope], lists)])
        return np.concatenate(found + [block.nodes.ravel() for block in self.blocks(entries)])

    def blocks(self, entries: set[Entry]) -> list[Block]:
        """The elements of a set, or their sides."""
        found = []
        for (scope, side), lists in self._gathered(entries, of_nodes=False).items():
            for kind, labels, block in self.by_scope[scope]:
                if len(rows := _among(labels, lists)):
                    found += self._sides(kind, block, rows, side)
        return found

    def _sides(self, kind: str, block: Block, rows: np.ndarray, side: str) -> list[Block]:
        table = shapes.entities(_SIDES.get(block.element.shape, ""))
        is_shell = bool(SHELLS.fullmatch(kind))
        if side in ("", "SPOS", "SNEG") or (side == FREE and (is_shell or not table)):
            return [elements(block, rows)]
        if side == FREE:
            return on_boundary(self._bare, [sides(block, rows, own) for own in table])[0]
        # The edges of a shell are E1, E2, ... CalculiX calls its faces S1 and S2.
        if int(side[1]) > len(table) or (is_shell and side[0] == "S"):
            raise _UnclearSide(f"it names the side {side}, which a {kind} lacks in Abaqus")
        return [sides(block, rows, table[int(side[1]) - 1])]

    def _gathered(
        self, entries: set[Entry], of_nodes: bool
    ) -> dict[tuple[int, str], list[np.ndarray | range]]:
        lists = defaultdict(list)
        for entry in sorted(entries):
            if entry.of_nodes == of_nodes:
                lists[entry.scope, entry.side].append(self._lists[entry.place])
        return lists


def _among(labels: np.ndarray, lists: list[np.ndarray | range]) -> np.ndarray:
    """The places of the labels that are in any of the lists. A range may span gaps."""
    is_member = np.zeros(len(labels), dtype=bool)
    short = [np.empty(0, dtype=np.int64)]
    for own in lists:
        if not isinstance(own, range):
            short.append(own)
        elif len(own) * len(lists) <= 16 * len(labels):
            short.append(np.arange(own.start, own.stop, own.step))
        else:
            inside = (own.start <= labels) & (labels < own.stop)
            is_member |= inside & ((labels - own.start) % own.step == 0)
    return np.flatnonzero(is_member | np.isin(labels, np.concatenate(short)))


def _with_ends_first(block: Block, points: np.ndarray) -> Block:
    """Abaqus lists a line's middle node second, and meshio writes it last."""
    if block.dim != 1 or block.element.order == 1:
        return block
    x = points[block.nodes]
    lengths = np.linalg.norm(x[:, 1:] - x[:, :1], axis=2)
    swapped = lengths[:, 1:] > lengths[:, :1]
    return block._replace(nodes=np.where(swapped, block.nodes[:, [0, 2, 1]], block.nodes))
