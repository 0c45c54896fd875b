"""Reads Salome's MED files, whose groups are made of families.

A family is the elements or nodes that are in the same groups.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np

from dolfinx_equilibrated.core.names import listed
from dolfinx_equilibrated.meshfiles import hdf5, omissions, shapes
from dolfinx_equilibrated.meshfiles.arrays import (
    Block,
    FileMesh,
    decoded_name,
    require_bytes,
    uniform_block,
)
from dolfinx_equilibrated.meshfiles.sets import Sets, elements

# MED's types of element, by their numbers of nodes.
_KINDS = {
    kind: (shape, count)
    for shape, kinds in {
        shapes.POINT: {"PO1": 1},
        shapes.LINE: {"SE2": 2, "SE3": 3},
        shapes.TRIANGLE: {"TR3": 3, "TR6": 6},
        shapes.QUADRILATERAL: {"QU4": 4, "QU8": 8, "QU9": 9},
        shapes.TETRAHEDRON: {"TE4": 4, "T10": 10},
        shapes.HEXAHEDRON: {"HE8": 8, "H20": 20, "H27": 27},
        shapes.PYRAMID: {"PY5": 5, "P13": 13},
        shapes.PRISM: {"PE6": 6, "P15": 15, "P18": 18},
    }.items()
    for kind, count in kinds.items()
}
# Where the nodes of second order lie, if not as in VTK.
_SECOND_ORDER = {
    shapes.HEXAHEDRON: "01 12 23 30 45 56 67 74 04 15 26 37 0123 0145 1256 2367 0347 4567 01234567"
}
_NAME_BYTES = 80


def parse_med(path: Path) -> FileMesh:
    """Read a .med file."""
    with hdf5.opened(path) as source:
        meshes = list(source.get("ENS_MAA", ()))
        if len(meshes) != 1:
            raise ValueError(f"it must hold one mesh, but has {listed(meshes) or 'none'}")
        mesh = source["ENS_MAA"][meshes[0]]
        if "JNT" in source:
            raise ValueError("it is one part of a partitioned mesh. Save the whole mesh")
        step = _first_step(mesh)
        kinds = sorted(step.get("MAI", ()))
        if unknown := [kind for kind in kinds if kind not in _KINDS]:
            raise shapes.unsupported(f"elements of MED's type {listed(unknown)}")
        lists = [step["MAI"][kind] for kind in kinds]
        require_bytes(sum(own["NOD"].nbytes for own in lists), "its mesh")
        points = _rows(step["NOE/COO"], int(mesh.attrs.get("ESP", mesh.attrs["DIM"])))
        blocks = list(map(_block, kinds, lists))
        of_elements = list(map(_families, lists))
        of_nodes = _families(step["NOE"])
        families = step["FAS"] if "FAS" in step else source.get(f"FAS/{meshes[0]}", {})
        groups = [_groups(families.get(kind, {})) for kind in ("ELEME", "NOEUD")]
    file = FileMesh(np.pad(points.astype(float), ((0, 0), (0, 3)))[:, :3], list(blocks))
    sets = Sets(file)
    if any(len(own) > len(block.nodes) for block, own in zip(blocks, of_elements, strict=True)):
        raise ValueError("it gives families to more elements than it lists: it is damaged")
    for name, members in groups[0].items():
        rows = (np.flatnonzero(np.isin(own, members)) for own in of_elements)
        sets.add(name, map(elements, blocks, rows))
    sets.add_nodes(
        (name, np.flatnonzero(np.isin(of_nodes, own))) for name, own in groups[1].items()
    )
    return file


def _first_step(mesh: hdf5.Node) -> hdf5.Node:
    """The group that holds the nodes and the elements."""
    if mesh.attrs.get("TYP", 0):
        raise ValueError("it is a structured grid. Save it as an unstructured mesh")
    if mesh.attrs.get("REP", 0) in (1, 2):
        raise ValueError("its coordinates are cylindrical or spherical. Save them as Cartesian")
    steps = [mesh] if "NOE" in mesh else [mesh[name] for name in sorted(mesh)]
    if not steps or "NOE" not in steps[0]:
        raise ValueError("its mesh has no nodes")
    if len(steps) > 1:
        omissions.warn_of_later_meshes()
    # Faces and edges of their own, FAC and ARE, go with cells that list those in place of nodes.
    if unknown := set(steps[0]) - {"NOE", "MAI", "FAS"}:
        raise omissions.unread("list of entities", min(unknown))
    return steps[0]


def _rows(dataset: hdf5.Node, width: int) -> np.ndarray:
    """MED stores a table column by column."""
    if dataset.dtype.kind not in "iuf" or width < 1 or dataset.size % width:
        raise ValueError(f"its array {dataset.name!r} is no table of numbers: it is damaged")
    return hdf5.values(dataset).reshape(width, -1).T


def _block(kind: str, entities: hdf5.Node) -> Block:
    shape, count = _KINDS[kind]
    element = shapes.vtk_element(shape, count, _SECOND_ORDER.get(shape, ""))
    return uniform_block(element, _rows(entities["NOD"], count).astype(np.int64) - 1)


def _families(entities: hdf5.Node) -> np.ndarray:
    return hdf5.values(entities["FAM"]).ravel() if "FAM" in entities else np.empty(0, dtype=int)


def _groups(families: hdf5.Node) -> dict[str, list[int]]:
    """The families that make up each group, in the order of the groups' names."""
    groups = defaultdict(list)
    for family in (families[key] for key in families):
        names = hdf5.values(family["GRO/NOM"]).tobytes() if "GRO" in family else b""
        for start in range(0, len(names), _NAME_BYTES):
            name = decoded_name(names[start : start + _NAME_BYTES]).strip()
            groups[name].append(int(family.attrs["NUM"]))
    return dict(sorted(groups.items()))
