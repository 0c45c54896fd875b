"""Reads the formats that meshio knows, if that extra is installed."""

import os
import pickle
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.meshfiles import shapes
from dolfinx_equilibrated.meshfiles.arrays import (
    MAX_BYTES,
    Block,
    FileMesh,
    in_space,
    require_bytes,
    require_entries,
    too_large,
    uniform_block,
)
from dolfinx_equilibrated.meshfiles.attributes import with_tags
from dolfinx_equilibrated.meshfiles.rows import is_whole

#: meshio's names of the formats that are known by their suffix.
BY_SUFFIX = {
    **dict.fromkeys((".mesh", ".meshb"), "medit"),
    **dict.fromkeys((".bdf", ".nas"), "nastran"),
    ".vol": "netgen",
    ".su2": "su2",
}
_TITLES = {
    "abaqus": "Abaqus",
    "dolfin-xml": "DOLFIN XML",
    "med": "Salome MED",
    "medit": "Medit",
    "nastran": "Nastran",
    "netgen": "Netgen",
    "su2": "SU2",
    "vtk": "VTK",
    "vtu": "VTU",
}
_SHAPES = {
    "vertex": shapes.POINT,
    **dict.fromkeys(("line", "VTK_LAGRANGE_CURVE"), shapes.LINE),
    **dict.fromkeys(("triangle", "VTK_LAGRANGE_TRIANGLE"), shapes.TRIANGLE),
    **dict.fromkeys(("quad", "pixel", "VTK_LAGRANGE_QUADRILATERAL"), shapes.QUADRILATERAL),
    **dict.fromkeys(("tetra", "VTK_LAGRANGE_TETRAHEDRON"), shapes.TETRAHEDRON),
    **dict.fromkeys(("hexahedron", "VTK_LAGRANGE_HEXAHEDRON"), shapes.HEXAHEDRON),
    **dict.fromkeys(("wedge", "VTK_LAGRANGE_WEDGE"), shapes.PRISM),
    "pyramid": shapes.PYRAMID,
}
_MEDIT_KEYWORD = re.compile(
    rb"(?i)\b(dimension|vertices|edges|triangles|quadrilaterals|tetrahedra|hexahedra|prisms"
    rb"|pyramids|corners|ridges|end)\b"
)
# What meshio may use: enough for an array at the limit, and for Python's objects for each number.
_MEMORY, _MEMORY_PER_BYTE = 2 * MAX_BYTES, 40
_SECONDS, _SECONDS_PER_BYTE = 10, 2e-6


class Contents(NamedTuple):
    """What meshio found in a file. The lists in its dicts have an array for each block."""

    file: FileMesh
    cell_data: dict[str, list[np.ndarray]]
    cell_sets: dict[str, list[np.ndarray]]
    point_sets: dict[str, np.ndarray]
    field_data: dict[str, np.ndarray]


def parse_with_meshio(name: str, content: bytes) -> FileMesh:
    """Read the content of a file in a format whose groups are numbers on its elements."""
    if name == "medit" and b"\0" not in content:
        content = _plain_medit(content)
    if name == "nastran":
        content = content.upper()
        content = content if b"BEGIN BULK" in content else b"BEGIN BULK\n" + content
    if name in ("vtu", "vtk"):
        _check_vtk(content)
    if name == "netgen" and re.search(rb"(?m)^facedescriptors", content):
        raise ValueError('it is from a newer Netgen than meshio reads. Export it as "Gmsh2 Format"')
    found = read_with_meshio(name, content)
    file = found.file
    attributes = {
        key: np.concatenate(arrays)
        for key, arrays in found.cell_data.items()
        if arrays and all(a.dtype.kind in "iuf" and a.size == len(a) for a in arrays)
    }
    file.blocks = with_tags(file.blocks, attributes)
    if name == "netgen":
        file.names = {(dim, tag): key for key, (tag, dim) in found.field_data.items()}
    return file


def _plain_medit(content: bytes) -> bytes:
    """meshio needs each count on a line of its own, and reads version 1 in single precision."""
    content = re.sub(rb"(?i)(MeshVersionFormatted)\s+\d+", rb"MeshVersionFormatted 2", content)
    content = re.sub(rb"#[^\r\n]*", b"", content).replace(b"\r", b"\n")
    content = _MEDIT_KEYWORD.sub(lambda word: word[0].title(), content)
    return re.sub(rb"(?m)^[ \t]*(?!Mesh)([A-Z][A-Za-z]+)\s+(\d+)\s", rb"\1\n\2\n", content)


def _check_vtk(content: bytes) -> None:
    pieces = re.findall(rb"<Piece\s[^<>]*>", content)
    if len(pieces) > 1 or b"PUnstructuredGrid" in content[:4096]:
        raise ValueError("it is in several pieces. Merge them, as ParaView's Clean to Grid does")
    for kind, count in re.findall(rb'NumberOf(Points|Cells)="\s*(\d{1,30})', b"".join(pieces)):
        require_bytes(12 * int(count), f"its array of {kind.decode().lower()}")


def read_with_meshio(name: str, content: bytes) -> Contents:
    """Have meshio read a file's content. The blocks that it gives are in no group."""
    title = _TITLES[name]
    if find_spec("meshio") is None:
        raise ImportError(
            f"Reading a mesh in the {title} format needs meshio, which is this package's extra "
            "`formats`. Run `pip install meshio`.",
            name="meshio",
        )
    result, said = _run_worker(name, content)
    if skipped := re.search(r"cannot handle \(type (\d+)", said):
        raise shapes.unsupported(f"cells of VTK's type {skipped[1]}")
    if isinstance(result, tuple):
        kind, message = result
        if kind == "MemoryError":
            raise too_large(f"it announces arrays over the limit of {MAX_BYTES >> 30} GiB")
        cause = (
            said.partition("Error: Couldn't")[0] if kind == "SystemExit" else f"{kind}: {message}"
        )
        raise ValueError(
            f"it is truncated or damaged, or not {title} as meshio reads it "
            f"({quoted(cause.strip() or 'no cause given')})"
        )
    require_bytes(result["points"].nbytes, "its array of nodes")
    require_entries(sum(np.size(nodes) for kind, nodes in result["cells"] if "poly" not in kind))
    blocks = [_block(kind, nodes) for kind, nodes in result.pop("cells")]
    return Contents(FileMesh(in_space(result.pop("points")), blocks), **result)


def _run_worker(name: str, content: bytes) -> tuple[dict | tuple[str, str], str]:
    """The worker's arrays, or the kind and message of its error; and what it printed."""
    limits = _MEMORY + _MEMORY_PER_BYTE * len(content), _SECONDS + _SECONDS_PER_BYTE * len(content)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "COLUMNS": "1000", "NO_COLOR": "1"}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    with TemporaryDirectory() as folder:
        # meshio takes a Medit file for binary if its name ends in b.
        source, target = Path(folder, "meshb" if b"\0" in content else "mesh"), Path(folder, "out")
        source.write_bytes(content)
        script = Path(__file__).with_name("meshio_worker.py")
        arguments = map(str, (script, name, source, target, *map(int, limits)))
        run = subprocess.run(
            [sys.executable, "-P", "-X", "utf8", "-W", "ignore", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment,
        )
        said = " ".join(run.stdout.decode(errors="replace").split())
        if run.returncode:
            return ("Stopped", "it did not come to an end"), said
        return pickle.loads(target.read_bytes()), said


def _block(kind: str, nodes: np.ndarray) -> Block:
    shape = _SHAPES.get(kind.rstrip("0123456789"))
    if kind == "polygon":
        shape = shapes.SIDES.get(nodes.shape[1])
    if shape is None:
        raise shapes.unsupported(f"cells of the type {kind!r}")
    if not nodes.size:
        return uniform_block(shapes.linear(shape), np.empty((0, len(shape.vertices)), dtype=int))
    if nodes.ndim != 2 or nodes.dtype.kind not in "iuf" or not is_whole(nodes):
        raise ValueError("its elements do not list whole numbers of nodes: it is damaged")
    nodes = nodes[:, [0, 1, 3, 2]] if kind == "pixel" else nodes
    return uniform_block(shapes.vtk_element(shape, nodes.shape[1]), nodes.astype(np.int64))
