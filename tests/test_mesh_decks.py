"""Decks of Abaqus and Nastran, against what their manuals say that each card means."""

import numpy as np
import pytest
import ufl
from mesh_cases import (
    NUMBERS,
    POINTS,
    assert_is_layers,
    assert_quiet,
    assert_refused,
    assert_warned,
    measure,
    read_text,
    size,
)
from support import integrate

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.meshfiles.abaqus_keywords import is_passed_over
from dolfinx_equilibrated.meshfiles.formats import parse

ABAQUS = """\
*Heading
** As Abaqus/CAE writes it, but with the nodes in a file of their own.
*Part, name=Wall
*Node
*Include, input=nodes.txt
*Element, type=DC3D8
1, 1, 2, 5, 4, 7, 8, 11, 10
2, 2, 3, 6, 5, 8, 9, 12, 11
*Elset, elset=_Picked1, internal
1,
*Elset, elset=clay, generate
2, 2, 1
*Solid Section, elset=_Picked1, material=sand
,
*End Part
*Assembly, name=Assembly
*Instance, name=Wall-1, part=Wall
*End Instance
*Elset, elset=_inlet_S6, internal, instance=Wall-1
1,
*Surface, type=ELEMENT, name=inlet
_inlet_S6, S6
*Nset, nset=outlet, instance=Wall-1
3, 6,
*Nset, nset=outlet, instance=Wall-1
9, 12
*End Assembly
*Step
*End Step
"""


def write_abaqus(folder, text=ABAQUS):
    lines = [f"{n}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(POINTS, 1)]
    (folder / "nodes.txt").write_text("\n".join(lines))
    (folder / "wall.inp").write_text(text)
    return folder / "wall.inp"


@pytest.mark.parallel
def test_abaqus_with_parts_surfaces_and_node_sets(tmp_path):
    data = deq.read_mesh(write_abaqus(tmp_path))
    assert data.physical_groups.keys() == NUMBERS.keys()
    assert_is_layers(data, named=True)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("nodes.txt", "gone.txt", "gone.txt.*missing"),
        ("nodes.txt", "wall.inp", "includes itself"),
        ("DC3D8", "SPRING1", "SPRING1"),
        ("DC3D8", "COH3D8", "COH3D8"),
        ("DC3D8", "DC3D6", "does not list 6 nodes"),
        ("DC3D8", "DC3D8, OFFSET=100", "OFFSET"),
        ("part=Wall", "part=Roof", "no part 'Roof'"),
        ("*End Assembly\n*Step\n*End Step", "", "truncated"),
        ("9, 12, 11", "9, 12, 99", "node 99"),
        ("9, 12, 11", "9, 12, <last>", "'<last>' where a number belongs"),
    ],
)
def test_abaqus_refusals(tmp_path, old, new, cause):
    assert_refused(write_abaqus(tmp_path, ABAQUS.replace(old, new)), cause)


def test_no_keyword_that_makes_or_moves_a_mesh_is_passed_over():
    keywords = (
        "NGEN NFILL NCOPY NMAP ELGEN ELCOPY IMPORT IMPERFECTION SYMMETRICMODELGENERATION ADJUST"
    )
    assert not any(map(is_passed_over, keywords.split()))


NODES = "*NODE\n1,0.,0.\n2,1.,0.\n3,1.,1.\n4,0.,1.\n"
CELLS = "*ELEMENT,TYPE=DC2D3,ELSET=BODY\n1,1,2,3\n2,1,3,4\n"
SQUARE = NODES + CELLS


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        (SQUARE + "*Orientation, name=O, system=RECTANGULAR\n1.,0.,0.,0.,1.,0.\n", {}),
        (NODES.replace("1,0.,0.", "1,,").replace("2,1.,0.", "2,1.") + CELLS, {}),
        (NODES.replace("4,0.,1.", "4,0.,1.,0.").replace("2,1.,", "2,1.D0,") + CELLS, {}),
        (SQUARE + "*ELSET,ELSET=LOW\n1\n*NSET,NSET=HOT,ELSET=LOW\n", {"LOW": 0.5, "HOT": 2}),
        (SQUARE.replace("4", "9") + "*NSET,NSET=TOP,\nGENERATE\n3,2000000000\n", {"TOP": 1}),
        (SQUARE + "*ELEMENT,TYPE=B23,ELSET=EDGE\n3,1,2\n", {"EDGE": 1}),
        (SQUARE + '*SURFACE,NAME="a, b"\n1,S1\n*SURFACE,NAME=ALL\nbody,\n', {"a, b": 1, "ALL": 4}),
        (
            NODES + "*ELEMENT,TYPE=DC2D4,ELSET=BODY\n1,1,2,3,3\n2,1,3,4,4\n*NSET,NSET=N\n1,2,3\n",
            {"N": 2},
        ),
        ("*SOLID SECTION,ELSET=BODY,MATERIAL=STEEL\n" + SQUARE, {"STEEL": 1}),
        (SQUARE + "*STEP\n*HEAT TRANSFER\n*NSET,NSET=LATE\n1,2\n*END STEP\n", {"LATE": 1}),
    ],
    ids=range(10),
)
def test_abaqus_decks_of_the_unit_square(tmp_path, text, sizes):
    data = read_text(tmp_path, "square.inp", text)
    found = {name: measure(data, name) for name in data.physical_groups}
    assert found == pytest.approx({"BODY": 1} | sizes)


@pytest.mark.parametrize(
    ("cards", "node", "expected"),
    [
        ("*NODE, SYSTEM=C", "2, 30, 5", (3**0.5, 1, 5)),
        ("*NODE, SYSTEM=S", "2, 90, 30", (0, 3**0.5, 1)),
        ("*SYSTEM\n1, 2, 3\n*NODE", "1, 1, 1", (2, 3, 4)),
        ("*SYSTEM\n1, 2, 3, 1, 5, 9\n*NODE", "1, 2, 3", (-1, 3, 6)),
        ("*SYSTEM\n0, 0, 0, 0, 2, 0\n0, 1, 7\n*NODE, SYSTEM=C", "1, 90, 3", (3, 0, 1)),
        ("*SYSTEM\n1, 2, 3\n*SYSTEM\n*NODE", "1, 1, 1", (1, 1, 1)),
    ],
)
def test_abaqus_coordinate_systems(tmp_path, cards, node, expected):
    (tmp_path / "one.inp").write_text(f"{SQUARE}{cards}\n5, {node}\n")
    np.testing.assert_allclose(parse(tmp_path / "one.inp").points[-1], expected, atol=1e-14)


# The second part is 1 wide and 2 high. It is moved, and then turned to lie on 1 < x < 3.
TALL = SQUARE.replace("1.\n", "2.\n")
PARTS = f"""\
*Part, name=Square
{SQUARE}*Solid Section, elset=BODY, material=sand
*End Part
*Part, name=Tall
{TALL}*Solid Section, elset=BODY, material=clay
*End Part
*Part, name=Unused
*Element, type=U1
*End Part
*Assembly, name=Assembly
*Instance, name=Left, part=Square
*End Instance
*Instance, name=Right, part=Tall
5., 0., 0.
3.5, 2.5, 0., 3.5, 2.5, 1., -90.
*End Instance
*Node
1, 9., 9., 9.
*Nset, nset=inlet, instance=Left
1, 4
*Nset, nset=outlet
Right.3, Right.4
*Surface, name=main
Left.1, S2
*Surface, name=secondary
Right.1, S1
*Tie, name=joint, adjust=yes
secondary, main
*End Assembly
"""


@pytest.mark.parallel
def test_abaqus_instances_are_placed_and_tied(tmp_path, caplog):
    data = read_text(tmp_path, "parts.inp", PARTS)
    assert_is_layers(data, named=True)
    sizes = [measure(data, name) for name in ("Left.BODY", "Right.BODY", "Right", "main")]
    assert sizes == pytest.approx([1, 2, 2, 1])
    assert_quiet(caplog)
    read_text(tmp_path, "parts.inp", PARTS.replace("*Tie, name=joint", "*Contact Pair"))
    assert_warned(caplog, "*CONTACTPAIR")
    assert_warned(caplog, "2 separate pieces")
    with pytest.raises(ValueError, match="'joint' joins surfaces whose meshes do not match"):
        read_text(tmp_path, "parts.inp", PARTS.replace("5., 0., 0.", "5.5, 0., 0."))


def plate(layers, chosen):
    """Two by two bricks in each layer of the unit cube, and a set of nodes."""
    points = np.indices((layers + 1, 3, 3)).reshape(3, -1)[::-1].T / (2, 2, layers)
    lines = ["*NODE", *(f"{n}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(points, 1))]
    lines.append("*ELEMENT, TYPE=DC3D8")
    for n, (k, j, i) in enumerate(np.ndindex(layers, 2, 2), 1):
        nodes = np.array([1, 2, 5, 4, 10, 11, 14, 13]) + i + 3 * j + 9 * k
        lines.append(", ".join(map(str, [n, *nodes])))
    return "\n".join([*lines, "*NSET, NSET=held", *map(str, 1 + np.flatnonzero(chosen(*points.T)))])


@pytest.mark.parametrize(
    ("layers", "chosen", "area", "warning"),
    [
        (1, lambda x, y, z: z % 1 == 0, 6, "rim"),
        (2, lambda x, y, z: z % 1 == 0, 2, None),
        (1, lambda x, y, z: (z == 0) | (x == 0), 2, None),
        (2, lambda x, y, z: z == 0.5, 1, None),
        (2, lambda x, y, z: (z == 0.5) | (x == 0), 1, "nodes off the facets"),
    ],
)
def test_a_node_set_warns_where_another_reading_is_plausible(
    tmp_path, caplog, layers, chosen, area, warning
):
    data = read_text(tmp_path, "plate.inp", plate(layers, chosen))
    assert measure(data, "held") == pytest.approx(area)
    assert_warned(caplog, warning) if warning else assert_quiet(caplog)


def test_a_fin_in_no_group_is_reported(tmp_path, caplog):
    read_text(tmp_path, "fin.inp", SQUARE + "*NODE\n5,2.,0.\n*ELEMENT,TYPE=DC1D2\n3,2,5\n")
    assert_warned(caplog, "1 lines that belong to no cell")


def small(*fields):
    return "".join(f"{field:<8}" for field in fields).rstrip() + "\n"


def deck(bulk):
    return f"SOL 153\nCEND\nTITLE = A test, of 1.5-3\nBEGIN BULK\n{bulk}ENDDATA\nGRID is ignored\n"


CUBE = [(x, y, z) for z in (0.0, 1.0) for x, y in ((0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (0.0, 1.0))]
GRIDS = "".join(
    small("GRID", n, "", *(x or "" for x in point), 0) for n, point in enumerate(CUBE, 1)
)
LAST = small("GRID", 8, "", "", 1.0, 1.0, 0)
BRICK = small("CHEXA", 1, 7, 1, 2, 3, 4, 5, 6) + small("", 7, 8)


@pytest.mark.parametrize(
    "bulk",
    [
        GRIDS + BRICK + "$ A comment\nPSOLID,7,1\nMAT4,1,204.\nSPC1,1,1,1,THRU,4\n",
        GRIDS + "CHEXA\t1\t7\t1\t2\t3\t4\t5\t6\n\t7\t8\n",
        GRIDS + "chexa,1,7,1,2,3,4,5,6,+a\n+a,7,8\n",
        GRIDS + "CHEXA,1,7,1,2,3,4,5,6\n,7,8\n",
        GRIDS + "CHEXA,1,7,1,2,3,4,5,6,7,8\n",
        small("+A", 7, 8) + small("CHEXA", 1, 7, 1, 2, 3, 4, 5, 6, "+A") + GRIDS,
        GRIDS + small("CHEXA", 7, "", 1, 2, 3, 4, 5, 6) + small("+", 7, 8) + "PSOLID,7,1\n",
        GRIDS.replace(LAST, f"GRID*   {8:>16}{'':32}{'10.-1':>16}\n*       {'.1D+1':>16}\n")
        + BRICK,
        GRIDS.replace(LAST, "GRID*,8,,0.,.001+3,*G\n*G,1.E0\n") + BRICK,
        GRIDS + LAST + BRICK,
    ],
    ids=range(10),
)
def test_nastran_fields_of_every_kind(tmp_path, bulk, caplog):
    data = read_text(tmp_path, "cube.dat", deck(bulk))
    assert measure(data, "volume 7") == pytest.approx(1)
    assert_quiet(caplog)


def test_nastran_with_only_some_mid_side_nodes(tmp_path):
    """A parabola adds two thirds of its base times its height."""
    bulk = GRIDS + "GRID,9,,.5,1.3\nCQUAD8,1,1,1,2,3,4,,0\n,9\n"
    mesh = read_text(tmp_path, "arch.bdf", deck(bulk)).mesh
    assert integrate(1 * ufl.dx(mesh)) == pytest.approx(1.2)


@pytest.mark.parallel
def test_nastran_ring_in_a_cylindrical_system(tmp_path):
    bulk = "CORD2C,7,,,,,,,1.\n,1.\nGRDSET,,7\n"
    bulk += "".join(f"GRID,{1 + 2 * j + i},,{1 + i}.,{15 * j}.\n" for j in range(7) for i in (0, 1))
    bulk += "".join(f"CQUAD4,{n},1,{n},{n + 1},{n + 3},{n + 2}\n" for n in range(1, 13, 2))
    mesh = read_text(tmp_path, "ring.bdf", deck(bulk)).mesh
    assert size(mesh) == pytest.approx(9 * np.sin(np.radians(15)))


# The axes of the system 1 are the basic y, z and x, and its origin is at (1, 2, 3).
TURNED = "CORD2R,1,0,1.,2.,3.,5.,2.,3.\n,2.,4.,3.\n"


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        (TURNED + "GRID,9,1,1.,2.,3.", (4, 3, 5)),
        (TURNED + "GRDSET,,1\nGRID,9,0,1.,2.,3.", (1, 2, 3)),
        (TURNED + "CORD2C,2,1,0.,0.,1.,0.,0.,2.\n,1.,0.,1.\nGRID,9,2,2.,90.,1.", (3, 2, 5)),
        ("CORD2S,2,,,,,,,1.\n,1.\nGRID,9,2,2.,60.,90.", (0, 3**0.5, 1)),
        ("CORD1R,3,1,5,2,4,2,3,7\nGRID,9,4,1.,2.,3.", (3, 3, 1)),
    ],
    ids=range(5),
)
def test_nastran_coordinate_systems(tmp_path, cards, expected):
    (tmp_path / "one.bdf").write_text(deck(f"{GRIDS}{cards}\n"))
    np.testing.assert_allclose(parse(tmp_path / "one.bdf").points[-1], expected, atol=1e-14)


@pytest.mark.parallel
def test_nastran_includes(tmp_path, caplog):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/Second.blk").write_text("CTRIA3,2,2,1,3,4\ninclude grids.inc")
    (tmp_path / "parts/grids.inc").write_text(GRIDS, "utf-16", newline="\r\n")
    bulk = "CTRIA3,1,1,1,2,3\nINCLUDE 'parts\\\n        SECOND.BLK'\nRBE2,9,1,123,2\n"
    data = read_text(tmp_path, "main.bdf", deck(bulk))
    assert (measure(data, "surface 1"), measure(data, "surface 2")) == pytest.approx((0.5, 0.5))
    assert_warned(caplog, "RBE2")


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ("INCLUDE 'gone.bdf'", "gone.bdf.*missing"),
        ("GRID,9,4,0.,0.,0.", "no CORD1 or CORD2 card defines its coordinate system 4"),
        ("GRID,9,4\nCORD2R,4,4,,,,,,1.\n,1.", "in terms of itself"),
        ("GRID,9,4\nCORD2R,4,,,,,,,1.\n,,,2.", "one line"),
        ("GRID,8,,5.", "same number, 8"),
        ("GRID,9\n=,*1,=,*1.", "replicates GRID"),
        ("CTETRA,2,1,1,2,3,99", "node 99"),
        ("CTETRA,2,1,1,2,3", "lacks a number"),
    ],
)
def test_nastran_refusals(tmp_path, cards, cause):
    with pytest.raises(ValueError, match=cause):
        read_text(tmp_path, "cube.bdf", deck(f"{GRIDS}{BRICK}{cards}\n"))
