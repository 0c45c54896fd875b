"""Reads VTK's files with VTK itself, and joins the pieces of one that was written in parallel."""

import logging
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.meshfiles import omissions, shapes
from dolfinx_equilibrated.meshfiles.arrays import (
    MAX_BYTES,
    Block,
    FileMesh,
    in_space,
    require_bytes,
    require_entries,
    too_large,
    uniform_block,
    without_byte_order_mark,
)
from dolfinx_equilibrated.meshfiles.attributes import with_tags
from dolfinx_equilibrated.meshfiles.shapes import Element
from dolfinx_equilibrated.meshfiles.text import Includes
from dolfinx_equilibrated.meshfiles.xml_trees import without_declaration, xml_root

logger = logging.getLogger(__name__)

_POLYGON = 7
_SHAPES = shapes.VTK_LINEAR | {
    code: shape
    for shape, codes in {
        shapes.POINT: (2,),
        shapes.LINE: (21, 35, 68),
        shapes.TRIANGLE: (22, 69),
        shapes.QUADRILATERAL: (8, 23, 28, 70),
        shapes.TETRAHEDRON: (24, 71),
        shapes.HEXAHEDRON: (11, 25, 29, 72),
        shapes.PRISM: (26, 32, 73),
        shapes.PYRAMID: (27,),
    }.items()
    for code in codes
}
# Pixels and voxels number their vertices along the axes.
_ROUND_THE_FACE = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
_UNREAD = {4: "polylines", 6: "triangle strips", _POLYGON: "polygons", 42: "polyhedra"}
_UNREAD |= dict.fromkeys(range(75, 82), "Bézier cells")
_DATA_SETS = (b"UnstructuredGrid", b"PolyData", b"StructuredGrid", b"RectilinearGrid", b"ImageData")
# Flags in the array of ghosts: for another piece's point or cell, and for a cell that is blanked.
_GHOSTS = "vtkGhostType"
_DUPLICATE = 1
_HIDDEN = 32
# What VTK may use: enough for an array at the limit, and for copies of what the file holds.
_MEMORY = 2 * MAX_BYTES
_MEMORY_PER_BYTE = 40
_SECONDS = 10
_SECONDS_PER_BYTE = 2e-6


class _Piece(NamedTuple):
    """What `vtk_worker` finds in a piece of a file."""

    points: np.ndarray
    types: np.ndarray
    offsets: np.ndarray
    nodes: np.ndarray
    cell_data: dict[str, np.ndarray]
    point_data: dict[str, np.ndarray]
    lattices: dict[tuple[int, int], np.ndarray]


def parse_vtk(content: bytes, folder: Path) -> FileMesh:
    """Read the content of a VTK file, and the files in `folder` that it lists."""
    if find_spec("vtkmodules") is None:
        raise ImportError(
            "Reading a mesh in a VTK format needs VTK, which is this package's extra `formats`. "
            "Run `pip install vtk`.",
            name="vtk",
        )
    pieces = _read(list(_sources(content, folder, Includes(len(content)))))
    if not pieces:
        raise ValueError("it has no cells")
    require_entries(sum(len(piece.nodes) for piece in pieces))
    points = in_space(np.concatenate([piece.points for piece in pieces]))
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    rows = _joined(pieces, points)
    names = [name for name in pieces[0].cell_data if all(name in p.cell_data for p in pieces)]
    blocks = []
    attributes: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for piece, start in zip(pieces, starts, strict=False):
        for block, cells in _blocks(piece, _HIDDEN | _DUPLICATE * (len(pieces) > 1)):
            FileMesh(points[start : start + len(piece.points)], [block]).check_nodes()
            blocks.append(block._replace(nodes=rows[start + block.nodes]))
            for name in names:
                attributes[name].append(piece.cell_data[name][cells])
    scalars = {n: np.concatenate(own) for n, own in attributes.items() if own and own[0].ndim == 1}
    return FileMesh(points, with_tags(blocks, scalars))


def _sources(content: bytes, folder: Path, includes: Includes, depth: int = 0) -> Iterator[bytes]:
    """The contents of the files that hold the data: of a series in time, those of its start."""
    kind = re.search(rb"""<VTKFile[^>]*\stype\s*=\s*["'](\w+)""", content[:4096])
    if content.lstrip().startswith(b"#") or kind is None or kind[1] in _DATA_SETS:
        for count in re.findall(rb'(?:NumberOf(?:Points|Cells)="|\nPOINTS)\s*(\d{1,30})', content):
            require_bytes(12 * int(count), "one of its arrays")
        yield without_declaration(content).lstrip()
        return
    if depth > 1 or not (kind[1] == b"Collection" or kind[1].removeprefix(b"P") in _DATA_SETS):
        raise omissions.unread("kind of data set", kind[1].decode())
    root = xml_root(content)
    steps = list(root.iter("DataSet"))
    names = [piece.get("Source", "") for piece in root.iter("Piece")]
    names += [s.get("file", "") for s in steps if s.get("timestep") == steps[0].get("timestep")]
    if len(names) < len(steps):
        omissions.warn_of_later_meshes()
    for name in dict.fromkeys(names):
        path = includes.find(name, folder)
        own = without_byte_order_mark(path.read_bytes())
        yield from _sources(own, path.parent, includes, depth + 1)


def _read(contents: list[bytes]) -> list[_Piece]:
    size = sum(map(len, contents))
    limits = _MEMORY + _MEMORY_PER_BYTE * size, int(_SECONDS + _SECONDS_PER_BYTE * size)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "VTK_SMP_MAX_THREADS": "1"}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, filter(None, sys.path)))
    script = Path(__file__).with_name("vtk_worker.py")
    with TemporaryDirectory() as folder:
        for number, content in enumerate(contents):
            Path(folder, str(number)).write_bytes(content)
        arguments = map(str, (script, *limits, "arrays", *range(len(contents))))
        run = subprocess.run(
            [sys.executable, "-P", "-W", "ignore", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            cwd=folder,
            env=environment,
        )
        said = re.sub(r"\x1b\[\d+m", "", (run.stdout + run.stderr).decode(errors="replace"))
        # VTK goes on after an error, with whatever it has.
        complaint = re.search(r"(?:ERR|WARN)\|\s*(?:vtk\w+ \(\w+\):)?(.*)", said)
        if not run.returncode and not complaint:
            return [_Piece(**piece) for piece in pickle.loads(Path(folder, "arrays").read_bytes())]
    if failure := re.search(r"(?:Import|ModuleNotFound)Error: (.*)", said):
        raise ImportError(f"VTK does not load ({failure[1]}). Install it again.", name="vtk")
    if re.search("MemoryError|bad_alloc|Unable to allocate", said):
        raise too_large(f"it announces arrays over the limit of {MAX_BYTES >> 30} GiB")
    cause = complaint[1].strip()[:200] if complaint else "it stopped"
    raise ValueError(f"VTK cannot read it, so it may be truncated ({cause!r}). Save it again")


def _joined(pieces: list[_Piece], points: np.ndarray) -> np.ndarray:
    """For each point of each piece, the first that is the same point of the mesh."""
    if len(pieces) == 1:
        fields = (pieces[0].cell_data, pieces[0].point_data)
        if any(
            np.any(field[_GHOSTS].astype(int) & _DUPLICATE) for field in fields if _GHOSTS in field
        ):
            logger.warning(
                "The mesh file has ghosts, so it may be one piece of a larger mesh. If there is "
                "a .pvtu file, give that."
            )
        return np.arange(len(points))
    # DOLFINx numbers the points of the whole mesh, which tells the two sides of a crack apart.
    numbers = [piece.point_data.get("vtkOriginalPointIds") for piece in pieces]
    if all(own is not None and own.ndim == 1 for own in numbers):
        rows = _first_alike(np.concatenate([own for own in numbers if own is not None]))
        if np.array_equal(points[rows], points):
            return rows
    if any(len(np.unique(piece.points, axis=0)) < len(piece.points) for piece in pieces):
        raise ValueError(
            "it is in several pieces, which cannot be joined since they have points that coincide. "
            "Merge them, as ParaView's Clean to Grid does"
        )
    return _first_alike(points)


def _first_alike(values: np.ndarray) -> np.ndarray:
    _, first, which = np.unique(values, return_index=True, return_inverse=True, axis=0)
    return first[which.ravel()]


def _blocks(piece: _Piece, unwanted: int) -> Iterator[tuple[Block, np.ndarray]]:
    """The cells of each kind that have none of the unwanted flags, and their places."""
    counts = np.diff(piece.offsets)
    if len(counts) != len(piece.types) or any(
        len(a) != len(counts) for a in piece.cell_data.values()
    ):
        raise ValueError("its arrays on the cells differ in length: it is truncated or damaged")
    degrees = piece.cell_data.get("HigherOrderDegrees", np.ones((len(counts), 3)))
    is_wanted = piece.cell_data.get(_GHOSTS, np.zeros(len(counts))).astype(int) & unwanted == 0
    for code in np.unique(piece.types[is_wanted & (counts > 0)]).tolist():
        for count in np.unique(counts[is_wanted & (piece.types == code)]).tolist():
            cells = np.flatnonzero(is_wanted & (piece.types == code) & (counts == count))
            element = _element(code, count, piece.lattices.get((code, count)))
            is_product = (code, count) in piece.lattices and not element.shape.is_simplex
            if is_product and np.ptp(degrees[cells, : element.shape.dim], axis=1).any():
                raise shapes.unsupported("cells whose order differs by direction")
            columns = _ROUND_THE_FACE.get(code, np.arange(count))
            yield uniform_block(element, piece.nodes[piece.offsets[cells, None] + columns]), cells


def _element(code: int, count: int, lattice: np.ndarray | None) -> Element:
    shape = shapes.SIDES.get(count) if code == _POLYGON else _SHAPES.get(code)
    if shape is None:
        raise shapes.unsupported(_UNREAD.get(code, f"cells of VTK's type {code}"))
    if lattice is None or count == len(shape.vertices):
        return shapes.vtk_element(shape, count)
    for order in range(2, shapes.MAX_ORDER + 1):
        if len(shapes.gmsh_element(shape, order).nodes) == count == len(lattice):
            return Element(shape, order, np.rint(order * lattice[:, : shape.dim]) / order)
    raise shapes.unsupported(f"{shape.plural} with {count} nodes")
