"""Reads a mesh and its tags from XDMF, as DOLFINx and meshio write them.

DOLFINx's own reader needs the names of the grids, and builds the mesh before it can be checked.
"""

from collections.abc import Iterator
from math import comb
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_equilibrated.core.dependencies import import_h5py
from dolfinx_equilibrated.meshfiles.arrays import (
    MAX_BYTES,
    Block,
    FileMesh,
    is_whole,
    like_records,
    not_simplices,
)

# The dimension and order of each simplex, by name and by its code in a mixed topology.
_SIMPLICES = {
    "polyvertex": (0, 1),
    "polyline": (1, 1),
    "edge_3": (1, 2),
    "triangle": (2, 1),
    "triangle_6": (2, 2),
    "tri_6": (2, 2),
    "tetrahedron": (3, 1),
    "tetrahedron_10": (3, 2),
    "tet_10": (3, 2),
}
_CODES = {
    1: "polyvertex",
    2: "polyline",
    4: "triangle",
    5: "quadrilateral",
    6: "tetrahedron",
    7: "pyramid",
    8: "wedge",
    9: "hexahedron",
    34: "edge_3",
    36: "tri_6",
    38: "tet_10",
}
_GMSH_GROUPS = "gmsh:physical"


def parse_xdmf(path: Path) -> FileMesh:
    """Read an .xdmf file and the arrays that it refers to."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"its XML is truncated or damaged ({error})") from None
    # Collections are passed over: they hold functions, not tags.
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    geometries = [_points(g, path.parent) for grid in grids for g in grid.findall("Geometry")]
    if root.tag != "Xdmf" or not geometries:
        raise ValueError("it is XML, but has no XDMF grid with a topology and a geometry")
    if any(not np.array_equal(points, geometries[0]) for points in geometries[1:]):
        raise ValueError("it holds several meshes. Save one mesh to a file")
    return FileMesh(geometries[0], [b for grid in grids for b in _blocks(grid, path.parent)])


def _points(geometry: Element, folder: Path) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ"):
        raise ValueError(f"its geometry has the type {kind!r}. Save it as XY or XYZ")
    points = _rows(_array(geometry, folder), len(kind))
    return np.pad(points.astype(np.float64), ((0, 0), (0, 3 - len(kind))))


def _blocks(grid: Element, folder: Path) -> Iterator[Block]:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    values = _array(topology, folder)
    if not is_whole(values):
        raise ValueError("its topology holds numbers that are not integers: it is damaged")
    values = values.astype(np.int64, copy=False)
    if kind == "mixed":
        blocks = list(_mixed_blocks(values))
    else:
        dim, order, num_nodes = _simplex(kind)
        blocks = [Block(dim, order, _rows(values, num_nodes), None)]
    sizes = [len(block.nodes) for block in blocks]
    name, tags = _tags(grid, folder, sum(sizes))
    if tags is None:
        yield from blocks
        return
    for block, own in zip(blocks, np.split(tags, np.cumsum(sizes)), strict=False):
        tagged = (own != 0) | (name != _GMSH_GROUPS)
        yield block._replace(nodes=block.nodes[~tagged])
        yield block._replace(nodes=block.nodes[tagged], tags=own[tagged])


def _simplex(kind: str) -> tuple[int, int, int]:
    if kind not in _SIMPLICES:
        raise not_simplices(f"cells of the type {kind!r}")
    dim, order = _SIMPLICES[kind]
    return dim, order, comb(dim + order, dim)


def _mixed_blocks(values: np.ndarray) -> Iterator[Block]:
    while len(values):
        kind = _CODES.get(int(values[0]), str(values[0]))
        dim, order, num_nodes = _simplex(kind)
        start = 2 if kind.startswith("poly") else 1
        records = like_records(values, start + num_nodes, slice(0, start))
        yield Block(dim, order, records[:, start:], None)
        values = values[records.size :]


def _tags(grid: Element, folder: Path, count: int) -> tuple[str, np.ndarray | None]:
    """The name and values of the grid's one attribute that gives each element an integer."""
    found = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        if attribute.get("AttributeType", "Scalar") == "Scalar":
            values = _array(attribute, folder)
            if is_whole(values):
                found[attribute.get("Name", "")] = values.astype(np.int64)
    if not found:
        return "", None
    if len(found) > 1 and _GMSH_GROUPS not in found:
        raise ValueError(f"any of its attributes {list(found)} could be the tags. Keep only one")
    name = _GMSH_GROUPS if _GMSH_GROUPS in found else next(iter(found))
    if len(found[name]) != count:
        raise ValueError(f"its attribute {name!r} has {len(found[name])} tags for {count} elements")
    return name, found[name]


def _rows(values: np.ndarray, width: int) -> np.ndarray:
    if len(values) % width:
        raise ValueError("one of its arrays ends within a row: it is truncated or damaged")
    return values.reshape(-1, width)


def _array(parent: Element, folder: Path) -> np.ndarray:
    """The values of an element's data item, flattened."""
    item = parent.find("DataItem")
    if item is None or item.get("Format", "XML") not in ("XML", "HDF") or len(item):
        raise ValueError(f"its {parent.tag} is no plain XML or HDF data item. Save it with HDF5")
    text = (item.text or "").strip()
    if item.get("Format") == "HDF":
        filename, _, dataset = text.rpartition(":")
        values = _hdf5_array(folder / filename, dataset)
    else:
        values = np.array(text.split(), dtype=np.float64)
    if values.size != np.prod([int(size) for size in item.get("Dimensions", "").split()]):
        raise ValueError(f"its {parent.tag} does not have the size that its Dimensions announce")
    return values.ravel()


def _hdf5_array(path: Path, name: str) -> np.ndarray:
    h5py = import_h5py()
    if not path.is_file():
        raise ValueError(f"its arrays are in {str(path)!r}, which is missing. Copy that file too")
    try:
        with h5py.File(path, "r") as file:
            dataset = file.get(name)
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
                raise ValueError(f"{str(path)!r} has no array {name!r}: it is of another mesh")
            if dataset.nbytes > MAX_BYTES:
                raise ValueError(f"its array {name!r} is over the limit of {MAX_BYTES >> 30} GiB")
            return np.asarray(dataset)
    except OSError as error:
        raise ValueError(f"{str(path)!r} is truncated, damaged or in use ({error})") from None
