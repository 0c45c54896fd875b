"""Reads the grid points and elements of a Nastran deck, whose properties number the groups.

pyNastran does not run with NumPy 2. meshio passes over coordinate systems and included files.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.geometry.tags import UNTAGGED
from dolfinx_equilibrated.meshfiles import frames, omissions, shapes
from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh
from dolfinx_equilibrated.meshfiles.labels import Labels
from dolfinx_equilibrated.meshfiles.nastran_cards import read_cards
from dolfinx_equilibrated.meshfiles.text import comma_numbers, integers

# The cards of each shape, by the most nodes that they list. meshio ends some names with a _.
_ELEMENTS = {
    name: (shape, count)
    for shape, count, names in (
        (shapes.LINE, 2, "CROD CTUBE CBAR CBEAM CBEAM3 CBEND"),
        (shapes.TRIANGLE, 3, "CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3"),
        (shapes.TRIANGLE, 6, "CTRIA6 CPLSTN6 CPLSTS6 CTRAX6 CTRIAX"),
        (shapes.QUADRILATERAL, 4, "CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4"),
        (shapes.QUADRILATERAL, 8, "CQUAD8 CPLSTN8 CPLSTS8 CQUADX8"),
        (shapes.QUADRILATERAL, 9, "CQUAD CQUAD9 CQUADX"),
        (shapes.TETRAHEDRON, 10, "CTETRA CTETRA_"),
        (shapes.PYRAMID, 13, "CPYRAM CPYRA CPYRA_"),
        (shapes.PRISM, 15, "CPENTA CPENTA_"),
        (shapes.HEXAHEDRON, 20, "CHEXA CHEXA_"),
    )
    for name in names.split()
}
_ROUND = re.compile("CTRAX.|CTRIAX|CQUADX.?")
_SYSTEMS = re.compile("CORD[12][RCS]")
_PROPERTIES = re.compile("P(SHELL|SHEAR|COMPG?|L?PLANE|L?SOLID|ROD|TUBE|BARL?|BEAML?)")
# Constraints, contacts, and elements with no volume.
_LINKS = re.compile(
    r"RB(AR|E)\w*|RROD|RJOINT|RSPLINE|RSSCON|RTRPLT\w*|MPC\w*|BGSET|BCTSET|BCONP|BCONECT|BCTABL\w+"
    r"|C(ELAS|DAMP|BUSH|GAP|VISC|FAST|WELD|SEAM|ONROD)\w*|GENEL|CYJOIN"
)
# The families of cards that leave the mesh alone.
_OTHERS = re.compile(
    r"(P|MAT|CREEP|NSM|CMASS|CONM|BAROR|BEAMOR|CBARAO|SNORM|CORD3"  # Properties and masses.
    r"|FORCE|MOMENT|GRAV|ACCEL|[CRST]?LOAD|LSEQ|RFORCE|RGYRO|ROTOR|BOLT|TIC|NOLIN|RAND|ACSRCE"
    r"|TEMP|Q(BDY|HBDY|VECT|VOL)|CHBDY|BDYOR|CONV|RAD|VIEW"  # Thermal loads.
    r"|SPC|GMSPC|SUPORT|[ABCQU]SET|OMIT|BND|SE[BCQU]SET|SESET|SESUP|SEQGP|[ES]POINT|SET|GROUP"
    r"|BC|BG|BSURF|BLSEG|BFRIC|BOUTPUT"  # Settings of contacts.
    r"|D|TAB|TF|EIG|FREQ|TSTEP|NL|NXSTRAT|ITER|MDLPRM|MODTRAK|ECHO|MON|TOPVAR|ACMODL|RVDOF|UXVEC"
    r"|ADAPT|ACADAPT|ACORDER|ACPLNW|AMLREG|SWLDPRM|MICPNT|HYBDAMP|OUTRCV"
    r"|AE|CAERO|MKAERO|SPLINE|FLFACT|FLUTTER|GUST|TRIM|CSSCHD)[A-Z0-9]*"  # Aerodynamics.
)


def parse_nastran(content: bytes, folder: Path) -> FileMesh:
    """Read the content of a deck, and the files in `folder` that it includes."""
    cards = read_cards(content, folder)
    links = set(filter(_LINKS.fullmatch, cards))
    for name in sorted(cards.keys() - _ELEMENTS.keys() - links - {"GRID", "GRDSET"}):
        if not (_SYSTEMS.fullmatch(name) or _OTHERS.fullmatch(name)):
            raise omissions.unread("card", name)
    if "GRID" not in cards:
        raise ValueError("it has no GRID. If it is a part of a deck, give the main file")
    omissions.warn_of_links(links)
    if any(map(_ROUND.fullmatch, cards)):
        omissions.warn_of_revolution()
    grid = _Grid(cards)
    file = FileMesh(grid.positions(), [])
    properties = [
        int(number)
        for name in filter(_PROPERTIES.fullmatch, cards)
        for number in re.findall(rb"(?m)^\d{1,16}(?=,)", cards[name])
    ]
    for name in filter(_ELEMENTS.__contains__, cards):
        table = _table(cards, name, 2 + _ELEMENTS[name][1])
        # A blank property is the one with the element's own number.
        is_blank = np.isnan(table[:, 1])
        tags = integers(np.where(is_blank, table[:, 0], table[:, 1]), f"{name} card")
        tags[is_blank & ~np.isin(tags, properties)] = UNTAGGED
        file.blocks += _blocks(file, name, table[:, 2:], tags, grid.labels)
    return file


def _table(cards: dict[str, bytes], name: str, count: int) -> np.ndarray:
    """The first fields of the cards of one name. Later ones may hold words."""
    rows = re.findall(rb"(?m)^(?:[^,\n]*,){1,%d}" % count, cards.get(name, b""))
    text = b"\n".join(rows)
    if b"=" in text or b"*" in text:
        raise ValueError(f"it replicates {name} cards with = or *. Write each card out")
    return comma_numbers(text, f"{name} card").columns(count)


def _blocks(
    file: FileMesh, name: str, table: np.ndarray, tags: np.ndarray, labels: Labels
) -> Iterator[Block]:
    """Elements may lack any of their mid-side nodes, which are then added to the file's points."""
    shape = _ELEMENTS[name][0]
    corners = len(shape.vertices)
    is_given = np.nan_to_num(table) != 0
    nodes = np.full(table.shape, -1)
    nodes[:, :corners] = labels.rows(integers(table[:, :corners], f"{name} card"))
    nodes[is_given] = labels.rows(integers(table[is_given], f"{name} card"))
    counts = np.where(is_given[:, corners:].any(axis=1), corners + len(shape.edges), corners)
    counts[is_given[:, -1]] = table.shape[1]
    for count in np.unique(counts).tolist():
        element = shapes.vtk_element(shape, count, shapes.UPRIGHTS_SECOND.get(shape, ""))
        own = nodes[counts == count, :count]
        rows, columns = np.nonzero(own < 0)
        weights = shapes.linear(shape).weights(element.nodes)[columns]
        middles = np.einsum("nv,nvx->nx", weights, file.points[own[rows, :corners]])
        own[rows, columns] = len(file.points) + np.arange(len(rows))
        file.points = np.concatenate([file.points, middles])
        yield Block(element, own, tags[counts == count])


class _System(NamedTuple):
    """R, C or S for a system's kind, and three points that define it, each in its own system."""

    kind: str
    points: list[list[float]]
    systems: list[int]


class _Grid:
    """The grid points, and the coordinate systems in which they are given."""

    def __init__(self, cards: dict[str, bytes]) -> None:
        table = _table(cards, "GRID", 5)
        default = np.nan_to_num(_table(cards, "GRDSET", 2)[:, 1]).max(initial=0)
        self._systems = integers(np.nan_to_num(table[:, 1], nan=default), "GRID card")
        self._points = np.nan_to_num(table[:, 2:], posinf=np.inf, neginf=np.inf)
        places = np.column_stack([self._systems, self._points])
        self.labels = Labels(integers(table[:, 0], "GRID card"), places)
        self._defined: dict[int, _System] = {}
        for name in filter(_SYSTEMS.fullmatch, cards):
            for number, system in self._definitions(cards, name):
                first = self._defined.setdefault(number, system)
                if first != system:
                    raise ValueError(f"it defines the coordinate system {number} in two ways")
        self._frames: dict[int, frames.Frame] = {}

    def _definitions(self, cards: dict[str, bytes], name: str) -> Iterator[tuple[int, _System]]:
        if name.startswith("CORD2"):
            for row in np.nan_to_num(_table(cards, name, 11)):
                number, reference = integers(row[:2], name).tolist()
                yield number, _System(name[-1], row[2:].reshape(3, 3).tolist(), [reference] * 3)
            return
        table = _table(cards, name, 8).reshape(-1, 4)  # A card may define two systems.
        for row in integers(table[~np.isnan(table[:, 0])], name):
            rows = self.labels.rows(row[1:])
            yield (
                int(row[0]),
                _System(name[-1], self._points[rows].tolist(), self._systems[rows].tolist()),
            )

    @np.errstate(all="ignore")  # Coordinates that are not finite are refused later.
    def positions(self) -> np.ndarray:
        """The grid points in the basic system."""
        points = np.empty_like(self._points)
        order = np.argsort(self._systems)
        numbers, starts = np.unique(self._systems[order], return_index=True)
        for number, rows in zip(numbers.tolist(), np.split(order, starts[1:]), strict=True):
            self._resolve(number)
            points[rows] = self._placed(self._points[rows], number)
        return points

    def _resolve(self, number: int) -> None:
        """Find a system's frame, after those of the systems that it rests on."""
        chain = [number] if number and number not in self._frames else []
        while chain:
            what = f"coordinate system {chain[-1]}"
            if chain[-1] not in self._defined:
                raise ValueError(f"no CORD1 or CORD2 card defines its {what}")
            if len(chain) > len(self._defined):
                raise ValueError(f"its {what} is defined in terms of itself")
            _, points, systems = self._defined[chain[-1]]
            if unknown := [other for other in systems if other and other not in self._frames]:
                chain.append(unknown[0])
                continue
            origin, on_z, in_xz = np.concatenate(
                list(map(self._placed, np.array(points)[:, None], systems))
            )
            axes = frames.axes_through(on_z - origin, in_xz - origin, what)
            self._frames[chain.pop()] = frames.Frame(origin, axes[[1, 2, 0]])

    def _placed(self, points: np.ndarray, number: int) -> np.ndarray:
        if not number:
            return points
        if self._defined[number].kind == "C":
            points = frames.from_cylindrical(points)
        elif self._defined[number].kind == "S":
            points = frames.from_spherical(points[:, 0], points[:, 2], 90 - points[:, 1])
        return self._frames[number].place(points)
