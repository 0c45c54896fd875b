"""Reads a mesh and its tags from XDMF, as DOLFINx, legacy DOLFIN and meshio write them.

DOLFINx's own reader needs the names of the grids, and builds the mesh before it can be checked.
meshio reads only files with one grid.
"""

import logging
import os
import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from xml.etree.ElementTree import Element as Xml

import numpy as np

from dolfinx_equilibrated.core.names import listed, quoted
from dolfinx_equilibrated.meshfiles import hdf5, omissions, shapes
from dolfinx_equilibrated.meshfiles.arrays import (
    Block,
    FileMesh,
    in_space,
    require_entries,
    uniform_block,
)
from dolfinx_equilibrated.meshfiles.attributes import TagSet, combined, with_tags
from dolfinx_equilibrated.meshfiles.rows import is_whole, like_records
from dolfinx_equilibrated.meshfiles.shapes import Element
from dolfinx_equilibrated.meshfiles.xml_trees import require_children, xml_root

logger = logging.getLogger(__name__)

_SHAPES = {
    "polyvertex": shapes.POINT,
    **dict.fromkeys(("polyline", "edge"), shapes.LINE),
    **dict.fromkeys(("triangle", "tri"), shapes.TRIANGLE),
    **dict.fromkeys(("quadrilateral", "quad"), shapes.QUADRILATERAL),
    **dict.fromkeys(("tetrahedron", "tet"), shapes.TETRAHEDRON),
    **dict.fromkeys(("hexahedron", "hex"), shapes.HEXAHEDRON),
    "wedge": shapes.PRISM,
    "pyramid": shapes.PYRAMID,
}
# The kinds of element in a mixed topology.
_CODES = {
    **{1: "polyvertex", 2: "polyline", 4: "tri", 5: "quad", 6: "tet", 7: "pyramid", 8: "wedge"},
    **{9: "hex", 34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10"},
    **{39: "pyramid_13", 40: "wedge_15", 41: "wedge_18", 48: "hex_20", 50: "hex_27"},
}


def parse_xdmf(content: bytes, folder: Path, points: np.ndarray | None = None) -> FileMesh:
    """Read the content of an .xdmf file, and the arrays in `folder` that it refers to.

    A file of tags alone may leave out the nodes, which are then `points`.
    """
    root = xml_root(content)
    _account_for(root)
    _follow_references(root)
    grids = _grids(root)
    geometries = [
        geometry
        for grid in grids
        for geometry in grid.findall("Geometry")
        if "Reference" not in geometry.attrib
    ]
    if not grids or (not geometries and points is None):
        raise ValueError("it has no XDMF grid with a topology and a geometry")
    if geometries or points is None:
        points = _points(geometries[0], folder)
    if any(not np.array_equal(_points(other, folder), points) for other in geometries[1:]):
        raise ValueError("it holds several meshes. Save one mesh to a file")
    sets, entries = [], 0
    for number, grid in enumerate(grids, 1):
        sets.append(TagSet(grid.get("Name", f"grid {number}"), _blocks(grid, folder), {}))
        require_entries(entries := entries + sum(block.nodes.size for block in sets[-1].blocks))
    return FileMesh(points, *combined(sets))


def _account_for(root: Xml) -> None:
    """Refuse what might hold more of the mesh, or arrange it in another way."""
    if root.tag != "Xdmf":
        raise ValueError(f"it is XML of the kind {quoted(root.tag)}, which is no format of meshes")
    require_children(root, "Domain", "Information")
    shared = ("Grid", "Topology", "Geometry", "Attribute", "DataItem", "Information", "include")
    for parent in (*root.iter("Domain"), *root.iter("Grid")):
        require_children(parent, *shared, "Time", "Set")
        if parent.get("GridType", "").lower() == "subset":
            raise omissions.unread("type of grid", "Subset")
        # Within the file, an inclusion only repeats something.
        for child in parent.findall("{*}include[@href]"):
            if "Geometry" not in child.get("xpointer", ""):
                raise omissions.unread("inclusion of", child.attrib["href"])
    if root.find(".//Topology[@Order]") is not None:
        raise omissions.unread("attribute", "Order")
    if sets := [own.get("Name", "") for own in root.iter("Set")]:
        logger.warning("Leaving out the sets %s. Save groups as attributes.", listed(sets))


def _follow_references(root: Xml) -> None:
    """Fill in each data item that gives the path of another, as PETSc writes them."""
    for item in root.findall(".//DataItem[@Reference]"):
        path = item.attrib["Reference"]
        path = (item.text or "").strip() if path == "XML" else path
        if re.fullmatch(r"""/Xdmf(/\w+(\[@\w+=("[^"]*"|'[^']*')\]|\[[1-9]\d*\])?)+""", path):
            other = root.find(path.replace("/Xdmf", ".", 1))
            if other is not None and not len(other):
                item.attrib = dict(other.attrib)
                item.text = other.text


def _grids(root: Xml) -> list[Xml]:
    """The grids with elements. A series in time counts only if no other grid has nodes."""
    plain, series = [], []
    for grid in root.findall("Domain/Grid"):
        if grid.get("CollectionType", "").lower() == "temporal":
            series.append([step for step in grid.findall("Grid") if _has(step, "Topology")])
        else:
            plain += [member for member in grid.iter("Grid") if _has(member, "Topology")]
    series = [steps for steps in series if steps and _has(steps[0], "Geometry")]
    if any(_has(grid, "Geometry") for grid in plain) or not series:
        return plain
    sizes = {item.get("Dimensions") for step in series[0] for item in step.findall("Topology/*")}
    if len(sizes) > 1:
        omissions.warn_of_later_meshes()
    return [
        *(steps[0] for steps in series if steps is series[0] or _differ(steps[0], series[0][0])),
        *plain,
    ]


def _differ(grid: Xml, other: Xml) -> bool:
    """Whether two grids have other numbers of elements. DOLFIN repeats a mesh for each field."""
    sizes = [
        [item.get("Dimensions") for item in own.findall("Topology/*")] for own in (grid, other)
    ]
    return sizes[0] != sizes[1]


def _has(grid: Xml, part: str) -> bool:
    return grid.find(part) is not None


def _points(geometry: Xml, folder: Path) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind in ("X_Y", "X_Y_Z"):
        axes = [_values(item, geometry.tag, folder) for item in geometry.findall("DataItem")[:3]]
        if len({len(axis) for axis in axes}) != 1:
            raise ValueError("its lists of coordinates differ in length: it is damaged")
        return in_space(np.column_stack(axes))
    if kind not in ("XY", "XYZ"):
        raise ValueError(f"its geometry has the type {quoted(kind)}. Save it as XY or XYZ")
    return in_space(_rows(_array(geometry, folder), len(kind)))


def _blocks(grid: Xml, folder: Path) -> list[Block]:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    values = _array(topology, folder)
    if not is_whole(values):
        raise ValueError("its topology holds numbers that are not integers: it is damaged")
    values = values.astype(np.int64, copy=False)
    if kind == "mixed":
        blocks = list(_mixed_blocks(values))
    else:
        count = _integer(topology.get("NodesPerElement", "0")) if kind == "polyline" else 0
        element = _element(f"edge_{count}" if count else kind)
        blocks = [uniform_block(element, _rows(values, len(element.nodes)))]
    if first := _integer(topology.get("BaseOffset", "0")):
        blocks = [block._replace(nodes=block.nodes - first) for block in blocks]
    attributes = {
        attribute.get("Name", ""): _array(attribute, folder)
        for attribute in grid.findall("Attribute")
        if attribute.get("Center", "").lower() == "cell"
        and attribute.get("AttributeType", attribute.get("Type", "scalar")).lower() == "scalar"
    }
    return with_tags(blocks, attributes)


def _element(kind: str) -> Element:
    name, _, count = kind.partition("_")
    if name not in _SHAPES:
        raise shapes.unsupported(f"cells of the type {quoted(kind)}")
    shape = _SHAPES[name]
    return shapes.vtk_element(shape, _integer(count) if count else len(shape.vertices))


def _mixed_blocks(values: np.ndarray) -> Iterator[Block]:
    while len(values):
        kind = _CODES.get(int(values[0]), str(values[0]))
        element, start = _element(kind), 2 if kind.startswith("poly") else 1
        records = like_records(values, start + len(element.nodes), slice(0, start))
        if kind.startswith("poly") and records[0, 1] != len(element.nodes):
            raise shapes.unsupported(f"a {kind} with {records[0, 1]} nodes")
        yield uniform_block(element, records[:, start:])
        values = values[records.size :]


def _integer(text: str) -> int:
    if not re.fullmatch(r"\s*-?[0-9]{1,18}\s*", text):
        raise ValueError(f"it has {quoted(text)} where a whole number belongs: it is damaged")
    return int(text)


def _rows(values: np.ndarray, width: int) -> np.ndarray:
    if len(values) % width:
        raise ValueError("one of its arrays ends within a row: it is truncated or damaged")
    return values.reshape(-1, width)


def _array(parent: Xml, folder: Path) -> np.ndarray:
    return _values(parent.find("DataItem"), parent.tag, folder)


def _values(item: Xml | None, part: str, folder: Path) -> np.ndarray:
    """The values of a data item, flattened."""
    form = None if item is None else item.get("Format", "XML").upper()
    if item is None or form not in ("XML", "HDF") or len(item) or "Reference" in item.attrib:
        raise ValueError(f"its {part} is no plain XML or HDF data item. Save it with HDF5")
    text = (item.text or "").strip()
    if form == "HDF":
        filename, _, dataset = text.rpartition(":")
        values = _hdf5_array(folder, filename, dataset)
    else:
        try:
            values = np.fromstring(text, sep=" ")
        except ValueError:
            raise ValueError(f"its {part} has text that is not a number: it is damaged") from None
    if values.size != prod(map(_integer, item.get("Dimensions", "").split()[:8])):
        raise ValueError(f"its {part} does not have the size that its Dimensions announce")
    return values.ravel()


def _hdf5_array(folder: Path, filename: str, name: str) -> np.ndarray:
    # Files that were moved together may still hold the folder in which they were written.
    paths = [folder / filename, folder / re.split(r"[/\\]", filename)[-1]]
    path = next(filter(os.path.isfile, paths), None)
    if path is None:
        raise ValueError(
            f"its arrays are in {str(paths[0])!r}, which is missing. Copy that file too"
        )
    with hdf5.opened(path) as file:
        dataset: hdf5.Node = file.get(name) if name else None
        if not hasattr(dataset, "dtype") or dataset.dtype.kind not in "iuf" or not dataset.shape:
            raise ValueError(f"{str(path)!r} has no array {quoted(name)}: it is of another mesh")
        return hdf5.values(dataset)
