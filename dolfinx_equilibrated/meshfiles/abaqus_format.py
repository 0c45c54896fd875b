"""Reads Abaqus input files through meshio, after putting them in the one form that it reads well.

By itself, meshio keeps only the last of two cards for one set or for the nodes, knows no elements
for heat transfer, and ignores surfaces. So it gets each list of numbers as a set of its own, and
the groups are put together from those.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.meshfiles import shapes
from dolfinx_equilibrated.meshfiles.abaqus_cards import Card, read_cards
from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh
from dolfinx_equilibrated.meshfiles.meshio_formats import Contents, read_with_meshio
from dolfinx_equilibrated.meshfiles.sets import Sets, elements, sides

logger = logging.getLogger(__name__)

# For each family of element types, a pattern that finds a digit or two, and meshio's names by them.
_TYPES = {
    r"[A-Z]*C3D(\d+)[A-Z]*": {
        **{"4": "tetra", "10": "tetra10", "8": "hexahedron", "20": "hexahedron20"},
        **{"6": "wedge", "15": "wedge15", "5": "pyramid"},
    },
    r"(?:[A-Z]*C2D|CPS|CPEG?|[A-Z]*CG?AX|[A-Z]*M3D|R3D|D?S|STRI)(\d)[A-Z5]*": {
        **{"3": "triangle", "6": "triangle6", "4": "quad", "8": "quad8", "9": "quad9"},
    },
    r"(?:T[23]D|R2D|DC1D)(\d)[A-Z]*": {"2": "line", "3": "line3"},
    r"B[23](\d)[A-Z]*": {"1": "line", "2": "line3", "3": "line3"},
}
# The sides S1, S2, ... of each shape.
_SIDES = {
    shapes.TRIANGLE: "01 12 20",
    shapes.QUADRILATERAL: "01 12 23 30",
    shapes.TETRAHEDRON: "012 031 132 230",
    shapes.HEXAHEDRON: "0123 4765 0451 1562 2673 3740",
    shapes.PRISM: "012 354 0341 1452 2530",
    shapes.PYRAMID: "0123 041 142 243 340",
}
# These make or move nodes or elements, and passing over them would give another mesh.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


class _Key(NamedTuple):
    """A set's keyword, whether it is the part's own, and its name in capitals."""

    kind: str
    in_part: bool
    name: str


def parse_abaqus(content: bytes, folder: Path) -> FileMesh:
    """Read the content of an .inp file, and the files in `folder` that it includes."""
    deck = _Deck()
    for card in read_cards(content, folder):
        deck.take(card)
    if not deck.nodes or not deck.elements:
        raise ValueError("it has no *NODE or no *ELEMENT: it is truncated, or not an Abaqus mesh")
    text = "\n".join(["*NODE", *deck.nodes, *deck.elements, *deck.lists, ""])
    found = read_with_meshio("abaqus", text.encode())
    file = found.file
    file.check_nodes()
    file.points += deck.shift
    file.blocks = [_with_ends_first(block, file.points) for block in file.blocks]
    blocks, sets, groups = list(file.blocks), Sets(file), deck.groups()
    for key, name in groups.items():
        if key.kind != "NSET":
            sets.add(name, [b for entry in sorted(deck.sets[key]) for b in entry.of(blocks, found)])
    for key, name in groups.items():
        if key.kind == "NSET":
            nodes = [found.point_sets[str(entry.number)] for entry in deck.sets[key]]
            sets.add_nodes(name, np.concatenate([np.empty(0, dtype=int), *nodes]))
    return file


class _Entry(NamedTuple):
    """Part of a set: a list of numbers or else a whole block, and the side that is meant, or 0."""

    number: int
    is_block: bool = False
    side: int = 0

    def of(self, blocks: list[Block], found: Contents) -> Iterator[Block]:
        """Its elements, or their sides."""
        chosen = (
            [(blocks[self.number], np.arange(len(blocks[self.number].nodes)))]
            if self.is_block
            else list(zip(blocks, found.cell_sets[str(self.number)], strict=False))
        )
        for block, rows in chosen:
            table = shapes.entities(_SIDES.get(block.element.shape, ""))
            if not self.side:
                yield elements(block, rows)
            elif self.side <= len(table):
                yield sides(block, rows, table[self.side - 1])
            elif len(rows):
                raise ValueError(
                    f"a surface names the side S{self.side} of {block.element.shape.plural}"
                )


class _Deck:
    """Sorts cards into those that meshio gets, and keeps track of the sets.

    Attributes:
        nodes: The lines that give nodes.
        elements: The cards of elements.
        lists: A card for each list of nodes or elements, named by its place here.
        sets: What each set, surface and material is made of.
        shift: The translation of the part's instance.
    """

    def __init__(self) -> None:
        self.nodes: list[str] = []
        self.elements: list[str] = []
        self.lists: list[str] = []
        self.sets: dict[_Key, set[_Entry]] = defaultdict(set)
        self.shift = np.zeros(3)
        self._names: dict[_Key, str] = {}
        self._part, self._in_part, self._instances, self._is_round = "", False, 0, False

    def take(self, card: Card) -> None:
        """Use a card, or pass over it if it does not describe the mesh."""
        keyword, options = card.keyword, card.options
        if (keyword in _GENERATORS and card.data) or options.get("SYSTEM", "R").upper() != "R":
            raise ValueError(f"it places nodes or elements with *{keyword}. List them one by one")
        if keyword in ("PART", "INSTANCE", "ENDPART", "ENDINSTANCE"):
            self._take_part(card)
        elif keyword == "NODE" and card.data:
            self._take_nodes(card)
        elif keyword == "ELEMENT" and card.data:
            if "ELSET" in options:
                self._set("ELSET", options["ELSET"], card).add(_Entry(len(self.elements), True))
            self.elements.append(f"*ELEMENT, TYPE={self._type(card)}\n{card.data}")
        elif keyword in ("NSET", "ELSET") and keyword in options:
            entries = self._entries(keyword, card.fields(), "GENERATE" in options)
            self._set(keyword, options[keyword], card).update(entries)
        elif keyword == "SURFACE" and "NAME" in options:
            self._take_surface(card)
        elif keyword.endswith("SECTION") and options.keys() >= {"ELSET", "MATERIAL"}:
            entries = self._entries("ELSET", [options["ELSET"]])
            self._set("MATERIAL", options["MATERIAL"], card).update(entries)

    def groups(self) -> dict[_Key, str]:
        """The sets that become groups, and their names."""
        groups = {}
        for key, name in self._names.items():
            if key.in_part and key._replace(in_part=False) in self._names:
                name = f"{self._part}.{name}"
            elif key.kind == "MATERIAL":
                namesakes = [_Key("ELSET", flag, key.name) for flag in (False, True)]
                if not self._names.keys().isdisjoint(namesakes):
                    continue
            groups[key] = name
        return groups

    def _take_part(self, card: Card) -> None:
        self._in_part = not card.keyword.startswith("END")
        self._instances += card.keyword == "INSTANCE"
        if self._instances > 1 or (card.keyword == "PART" and self._part):
            raise ValueError(
                "it has several parts or instances. Merge them into one, and mesh that"
            )
        if card.keyword == "PART":
            self._part = card.options.get("NAME", "part")
        if card.keyword == "INSTANCE" and (fields := card.fields()):
            if len(fields) > 3:
                raise ValueError("its instance is rotated. Merge it into a new part where it lies")
            self.shift[: len(fields)] = [float(field) for field in fields]

    def _take_nodes(self, card: Card) -> None:
        if self._instances and not self._in_part:
            return  # The assembly's reference points have numbers of their own.
        self.nodes.append(re.sub(r"(?m),[ \t]*$", "", card.data))
        if "NSET" in card.options:
            numbers = re.findall(r"(?m)^[ \t]*(\d+)", card.data)
            self._set("NSET", card.options["NSET"], card).update(self._entries("NSET", numbers))

    def _take_surface(self, card: Card) -> None:
        by_side = defaultdict(list)
        for line in card.data.splitlines():
            member, _, side = line.partition(",")
            by_side[side.strip(" \t,").upper()].append(member.strip(' \t"'))
        kind = card.options.get("TYPE", "ELEMENT").upper()
        for side, members in by_side.items():
            if kind == "NODE":
                self._set("NSET", card.options["NAME"], card).update(self._entries("NSET", members))
            elif kind == "ELEMENT" and (number := re.fullmatch(r"[SE]([1-6])|SPOS|SNEG", side)):
                entries = self._entries("ELSET", members)
                self._set("SURFACE", card.options["NAME"], card).update(
                    entry._replace(side=int(number[1] or 0)) for entry in entries
                )
            else:
                name = card.options["NAME"]
                logger.warning("Leaving out the surface %r, which does not name its sides.", name)
                self._names.pop(_Key("SURFACE", self._in_part, name.upper()), None)
                return

    def _type(self, card: Card) -> str:
        name = card.options.get("TYPE", "").upper()
        # meshio writes every quadrilateral as CAX4P.
        if "AX" in name and name != "CAX4P" and not self._is_round:
            self._is_round = True
            logger.warning(
                "The mesh has axisymmetric elements, but is read as a plane. For a body of "
                "revolution, multiply A and all sources and fluxes by 2*pi*x."
            )
        for pattern, kinds in _TYPES.items():
            if (digits := re.fullmatch(pattern, name)) and digits[1] in kinds:
                return kinds[digits[1]]
        raise shapes.unsupported(f"elements of the type {quoted(name)}")

    def _set(self, kind: str, name: str, card: Card) -> set[_Entry]:
        key = _Key(kind, self._in_part and kind != "MATERIAL", name.upper())
        if "INTERNAL" not in card.options or kind == "SURFACE":
            self._names.setdefault(key, name)
        return self.sets[key]

    def _entries(self, kind: str, fields: list[str], is_range: bool = False) -> set[_Entry]:
        """What a list of numbers, of ranges or of earlier sets holds."""
        entries, numbers = set(), []
        for field in fields:
            last = field.rpartition(".")[2]  # The name of an instance may come first.
            keys = [_Key(kind, self._in_part, field.upper()), _Key(kind, True, last.upper())]
            if last.isdecimal():
                numbers.append(last)
            elif key := next((key for key in keys if key in self.sets), None):
                entries |= self.sets[key]
            else:
                raise ValueError(f"it uses the set {quoted(field)} before it defines it")
        if is_range and len(numbers) == 2:
            numbers.append("1")
        step = 3 if is_range else len(numbers) or 1
        for start in range(0, len(numbers), step):
            entries.add(_Entry(len(self.lists)))
            heading = f"*{kind}, {kind}={len(self.lists)}{', GENERATE' * is_range}"
            self.lists.append(f"{heading}\n{','.join(numbers[start : start + step])}")
        return entries


def _with_ends_first(block: Block, points: np.ndarray) -> Block:
    """Abaqus lists a line's middle node second, and meshio writes it last."""
    if block.dim != 1 or block.element.order == 1:
        return block
    x = points[block.nodes]
    lengths = np.linalg.norm(x[:, 1:] - x[:, :1], axis=2)
    swapped = lengths[:, 1:] > lengths[:, :1]
    return block._replace(nodes=np.where(swapped, block.nodes[:, [0, 2, 1]], block.nodes))
