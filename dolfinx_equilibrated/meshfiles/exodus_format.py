"""Takes a mesh from the netCDF variables of an Exodus II file, which SciPy or h5py reads.

meshio drops the numbers and names of the blocks and all side sets, which are Exodus's groups.
The layout is that of Sjaardema, Schoof and Yarberry, "EXODUS: a finite element data model".
"""

import re
from collections.abc import Iterable, Iterator
from io import BytesIO
from pathlib import Path

import numpy as np

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.meshfiles import hdf5, omissions, shapes
from dolfinx_equilibrated.meshfiles.arrays import (
    Block,
    FileMesh,
    decoded_name,
    in_space,
    require_bytes,
    uniform_block,
)
from dolfinx_equilibrated.meshfiles.sets import Sets, elements, sides

# The first three letters of an element's type decide its shape.
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), shapes.POINT),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), shapes.LINE),
    "TRI": shapes.TRIANGLE,
    **dict.fromkeys(("QUA", "SHE"), shapes.QUADRILATERAL),
    "TET": shapes.TETRAHEDRON,
    "HEX": shapes.HEXAHEDRON,
    "WED": shapes.PRISM,
    "PYR": shapes.PYRAMID,
}
_SIDES = {
    shapes.TRIANGLE: "01 12 20",
    shapes.QUADRILATERAL: "01 12 23 30",
    shapes.TETRAHEDRON: "013 123 032 021",
    shapes.HEXAHEDRON: "0154 1265 2376 0473 0321 4567",
    shapes.PRISM: "0143 1254 0352 021 345",
    shapes.PYRAMID: "014 124 234 304 0321",
}
_FACES = {shapes.TRIANGLE: "012 021", shapes.QUADRILATERAL: "0123 0321"}
_WANTED = re.compile(
    r"coord[xyz]?|(connect|elem_ss|side_ss|node_ns|elem_els)\d+|(eb|ss|ns|els)_(prop1|names)"
)
# Records, results, attributes, numberings, and edges and faces that repeat those of the elements.
# netCDF-4 stores its dimensions like variables.
_OTHERS = re.compile(
    r"(qa|info)_records|time_\w+|coor_names|(vals|name|num|len|dist_fact)_\w+|four|\w+_var_tab"
    r"|\w*attrib\w*|[nes]s?[ns]?attrb\d*|nattrb|\w+_(maps?|status|names|prop)\d*|frame_\w+"
    r"|(edgconn|facconn|ebconn|fbconn|[ef]attrb|edge_es|face_fs|ornt_[ef]s|[ef]bepecnt)\d+"
    r"|assembly_\w+|blob_\w+|\w+_ids_global|\w+_cnt_global|nem_ftype|last_written_time"
)

Variables = dict[str, np.ndarray]


def parse_exodus(path: Path, content: bytes) -> FileMesh:
    """Read an Exodus file, given also its content."""
    variables, kinds = _classic(content) if content.startswith(b"CDF") else _netcdf4(path)
    axes = list(np.atleast_2d(variables["coord"])) if "coord" in variables else []
    axes = axes or [variables[name] for name in ("coordx", "coordy", "coordz") if name in variables]
    if not axes or len({axis.shape for axis in axes}) != 1:
        raise ValueError("it is a netCDF file, but lacks the coordinates of an Exodus mesh")
    listed = [entry for entry in _listed(variables, "eb") if f"connect{entry[0]}" in variables]
    types = [kinds[f"connect{index}"] for index, _, _ in listed]
    blocks = [_block(kind, variables, entry[0]) for kind, entry in zip(types, listed, strict=True)]
    file = FileMesh(in_space(np.column_stack(axes)), list(blocks))
    sets = Sets(file)
    for block, (_, number, name) in zip(blocks, listed, strict=True):
        sets.add(name, [block], number)
    if file.dim < 2:
        return file
    for index, number, name in _listed(variables, "els"):
        members = _indices(variables, f"elem_els{index}").ravel()
        sets.add(name or f"element set {number}", _members(blocks, members))
    _add_side_sets(sets, variables, blocks, types, is_in_space=len(axes) == 3)
    sets.add_nodes(
        (name or f"node set {number}", _indices(variables, f"node_ns{index}").ravel())
        for index, number, name in _listed(variables, "ns")
    )
    return file


def _members(blocks: list[Block], rows: np.ndarray) -> Iterator[Block]:
    """Elements are numbered through the blocks in turn."""
    for block in blocks:
        yield elements(block, rows[(rows >= 0) & (rows < len(block.nodes))])
        rows = rows - len(block.nodes)


def _wanted(names: Iterable[str]) -> list[str]:
    """The variables that describe the mesh. The others must be known not to."""
    names = list(names)
    if not any(name.startswith("coord") for name in names):
        return []
    if any(re.fullmatch("[ne]_comm_[ne]?ids", name) for name in names):
        raise ValueError("it is one piece of a decomposed mesh. Join the pieces with SEACAS's epu")
    for name in names:
        if not (_WANTED.fullmatch(name) or _OTHERS.fullmatch(name)):
            raise omissions.unread("variable", name)
    return list(filter(_WANTED.fullmatch, names))


def _classic(content: bytes) -> tuple[Variables, dict[str, bytes]]:
    """The variables that describe the mesh, and the types of the elements that they list."""
    from scipy.io import netcdf_file

    if content[3:4] not in (b"\1", b"\2"):
        raise ValueError("it is netCDF of the kind CDF-5. Convert it with `nccopy -k nc4`")
    try:
        with netcdf_file(BytesIO(content), mmap=False) as file:
            variables = dict(file.variables)
    except Exception as error:  # SciPy does not check the header, and fails in many ways.
        raise ValueError(f"it is truncated or damaged ({quoted(str(error))})") from None
    found = {name: variables[name] for name in _wanted(variables)}
    kinds = {name: getattr(variable, "elem_type", b"") for name, variable in found.items()}
    return {name: variable.data for name, variable in found.items()}, kinds


def _netcdf4(path: Path) -> tuple[Variables, dict[str, bytes]]:
    with hdf5.opened(path) as file:
        found = {name: file[name] for name in _wanted(file)}
        require_bytes(sum(dataset.nbytes for dataset in found.values()), "its mesh")
        kinds = {name: dataset.attrs.get("elem_type", b"") for name, dataset in found.items()}
        return {name: hdf5.values(dataset) for name, dataset in found.items()}, kinds


def _listed(variables: Variables, kind: str) -> list[tuple[int, int, str]]:
    """The place in the file, the number and the name of each block, side set or node set."""
    numbers = (_indices(variables, f"{kind}_prop1").ravel() + 1).tolist()
    if len(set(numbers)) < len(numbers):  # Some writers leave them unset.
        numbers = list(range(1, len(numbers) + 1))
    rows = np.atleast_1d(variables.get(f"{kind}_names", np.empty(0)))
    names = [decoded_name(row.tobytes()).strip() for row in rows[: len(numbers)]]
    names += [""] * (len(numbers) - len(names))
    return list(zip(range(1, len(numbers) + 1), numbers, names, strict=True))


def _indices(variables: Variables, name: str) -> np.ndarray:
    """A variable that counts from 1, counted from 0. An empty set has no variable."""
    values = variables.get(name, np.empty(0, dtype=int))
    if values.dtype.kind not in "iu":
        raise ValueError(f"its variable {name} does not hold whole numbers: it is damaged")
    return values.astype(np.int64) - 1


def _type(kind: bytes | str) -> str:
    return (kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)).upper()


def _block(kind: bytes, variables: Variables, index: int) -> Block:
    shape, nodes = _SHAPES.get(_type(kind)[:3]), _indices(variables, f"connect{index}")
    if shape is None or nodes.ndim != 2:
        raise shapes.unsupported(f"elements of the type {quoted(_type(kind))}")
    if shape is shapes.QUADRILATERAL and nodes.shape[1] < 4:  # A shell in the plane is a line.
        shape = shapes.LINE
    element = shapes.vtk_element(shape, nodes.shape[1], shapes.UPRIGHTS_SECOND.get(shape, ""))
    if element.order > 2:
        raise shapes.unsupported(f"elements of the type {quoted(_type(kind))}")
    return uniform_block(element, nodes)


def _add_side_sets(
    sets: Sets, variables: Variables, blocks: list[Block], types: list[bytes], is_in_space: bool
) -> None:
    listed = _listed(variables, "ss")
    pairs = [
        [_indices(variables, f"{part}_ss{index}").ravel() for part in ("elem", "side")]
        for index, _, _ in listed
    ]
    if any(len(cells) != len(numbers) for cells, numbers in pairs):
        raise ValueError("a side set has not one side for each element: it is damaged")
    found: list[list[Block]] = [[] for _ in listed]
    start = 0
    for block, kind in zip(blocks, types, strict=True):
        shape, end = block.element.shape, start + len(block.nodes)
        own = [
            (c[inside] - start, n[inside])
            for c, n in pairs
            for inside in [(start <= c) & (c < end)]
        ]
        start, table = end, _SIDES.get(shape, "")
        # A shell's first two sides are its faces. Triangles in space are shells, for most writers.
        used = {number for _, numbers in own for number in np.unique(numbers).tolist()}
        is_plain = not is_in_space or (bool(used & {0, 1}) and not used & {3, 4})
        if shape in _FACES and ("SHELL" in _type(kind) or (shape.is_simplex and not is_plain)):
            table = f"{_FACES[shape]} {table}"
        for members, (rows, numbers) in zip(found, own, strict=True):
            for number, side in enumerate(shapes.entities(table)):
                members.append(sides(block, rows[numbers == number], side))
    for (_, number, name), members, (cells, _) in zip(listed, found, pairs, strict=True):
        if sum(len(block.nodes) for block in members) != len(cells):
            raise ValueError(f"its side set {number} holds a side that no element has")
        tdim = max(block.dim for block in blocks) if blocks else 0
        sets.add(name, [block for block in members if block.dim == tdim - 1], number)
