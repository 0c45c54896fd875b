"""Reads the XML meshes of legacy DOLFIN, with the markers of their domains."""

from itertools import combinations
from xml.etree.ElementTree import Element as Xml

import numpy as np

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.meshfiles import shapes
from dolfinx_equilibrated.meshfiles.arrays import Block, FileMesh, in_space, uniform_block
from dolfinx_equilibrated.meshfiles.attributes import with_tags
from dolfinx_equilibrated.meshfiles.text import integers, require_count, spaced_numbers
from dolfinx_equilibrated.meshfiles.xml_trees import require_children, xml_root


def parse_dolfin(content: bytes) -> FileMesh:
    """Read the content of an .xml file."""
    root = xml_root(content)
    meshes = root.findall("mesh")
    if len(meshes) != 1:
        raise ValueError(
            f"it is DOLFIN's XML, but holds {len(meshes) or 'no'} meshes. If it holds markers, "
            "save them and their mesh with DOLFIN's XDMFFile"
        )
    require_children(root, "mesh")
    mesh = meshes[0]
    require_children(mesh, "vertices", "cells", "domains", "data")
    kind = mesh.get("celltype", "")
    shape = next((shape for shape in shapes.SIMPLICES if shape.name == kind), None)
    if shape is None:
        raise shapes.unsupported(f"DOLFIN's cells of the type {quoted(kind)}")
    axes = "xyz"[: {"1": 1, "2": 2}.get(mesh.get("dim", ""), 3)]
    points = _in_order(mesh.find("vertices"), "vertex", *axes)
    cells = _in_order(mesh.find("cells"), kind, *(f"v{n}" for n in range(shape.dim + 1)))
    # DOLFIN numbers a cell's entities after it has sorted its vertices.
    cells = np.sort(integers(cells, "list of cells"), axis=1)
    blocks = [uniform_block(shapes.linear(shape), cells)]
    for domains in mesh.findall("domains"):
        require_children(domains, "mesh_value_collection")
        blocks += [block for markers in domains for block in _marked(markers, cells)]
    return FileMesh(in_space(np.pad(points, ((0, 0), (0, 3 - len(axes))))), blocks)


def _table(parent: Xml | None, kind: str, *columns: str) -> np.ndarray:
    where = f"list of <{kind}>"
    if parent is None:
        raise ValueError(f"it has no {where}")
    require_children(parent, kind)
    require_count(
        len(parent), spaced_numbers(parent.get("size", "").encode(), where)[0].sum(), where
    )
    text = " ".join(child.get(column, "") for child in parent for column in columns)
    values = spaced_numbers(text.encode(), where).values
    if len(values) != len(parent) * len(columns):
        raise ValueError(f"its {where} lacks a number: it is damaged")
    return values.reshape(-1, len(columns))


def _in_order(parent: Xml | None, kind: str, *columns: str) -> np.ndarray:
    table = _table(parent, kind, "index", *columns)
    table = table[np.argsort(table[:, 0])]
    if not np.array_equal(table[:, 0], np.arange(len(table))):
        raise ValueError(f"its list of <{kind}> skips or repeats an index: it is damaged")
    return table[:, 1:]


def _marked(markers: Xml, cells: np.ndarray) -> list[Block]:
    table = _table(markers, "value", "cell_index", "local_entity", "value")
    places = integers(table[:, :2], "domains")
    dims = {str(dim): dim for dim in range(cells.shape[1])}
    dim: int = dims.get(markers.get("dim", ""), len(dims))
    entities = np.array(list(combinations(range(cells.shape[1]), dim + 1)))[:: -1 if dim else 1]
    if not len(entities) or ((places < 0) | (places >= (len(cells), len(entities)))).any():
        raise ValueError("its domains mark an entity that no cell has: it is damaged")
    nodes = cells[places[:, :1], entities[places[:, 1]]]
    block = uniform_block(shapes.linear(shapes.SIMPLICES[dim]), nodes)
    return with_tags([block], {"domains": table[:, 2]})
