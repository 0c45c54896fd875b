"""Reads Salome's MED files: the elements through meshio, and their groups from the families.

A family is the elements or nodes that are in the same groups. meshio fails on one that is in none
or has an accent in a name, and on many fields, so it is given only the nodes and elements.
"""

import re
from collections import defaultdict
from io import BytesIO
from pathlib import Path

import numpy as np

from dolfinx_equilibrated.core.dependencies import import_h5py
from dolfinx_equilibrated.core.names import listed
from dolfinx_equilibrated.meshfiles import hdf5, shapes
from dolfinx_equilibrated.meshfiles.arrays import FileMesh, decoded_name, require_bytes
from dolfinx_equilibrated.meshfiles.meshio_formats import read_with_meshio
from dolfinx_equilibrated.meshfiles.sets import Sets, elements

_KINDS = re.compile("PO1|SE[23]|TR[36]|QU[489]|TE4|T10|HE8|H20|PY5|P13|PE6|P15")
_NAME_BYTES = 80


def parse_med(path: Path) -> FileMesh:
    """Read a .med file."""
    with hdf5.opened(path) as source:
        meshes = list(source.get("ENS_MAA", ()))
        if len(meshes) != 1:
            raise ValueError(f"it must hold one mesh, but has {listed(meshes) or 'none'}")
        mesh = source["ENS_MAA"][meshes[0]]
        step = mesh if "NOE" in mesh else mesh[min(mesh, default="NOE")]
        if unknown := [kind for kind in step["MAI"] if not _KINDS.fullmatch(kind)]:
            raise shapes.unsupported(f"elements of MED's type {listed(unknown)}")
        of_elements = [_families(step["MAI"][kind]) for kind in sorted(step["MAI"])]
        of_nodes = _families(step["NOE"])
        families = step["FAS"] if "FAS" in step else source.get(f"FAS/{meshes[0]}", {})
        groups = [_groups(families.get(kind, {})) for kind in ("ELEME", "NOEUD")]
        content = _bare_copy(step, mesh.attrs["ESP"])
    file = read_with_meshio("med", content).file
    blocks, sets = list(file.blocks), Sets(file)
    if any(len(own) > len(block.nodes) for block, own in zip(blocks, of_elements, strict=True)):
        raise ValueError("it gives families to more elements than it lists: it is damaged")
    for name, members in groups[0].items():
        rows = (np.flatnonzero(np.isin(own, members)) for own in of_elements)
        sets.add(name, map(elements, blocks, rows))
    for name, members in groups[1].items():
        sets.add_nodes(name, np.flatnonzero(np.isin(of_nodes, members)))
    return file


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


def _bare_copy(step: hdf5.Node, dim: int) -> bytes:
    """A MED file with nothing but the nodes and the elements."""
    paths = ["NOE/COO", *(f"MAI/{kind}/NOD" for kind in step["MAI"])]
    require_bytes(sum(step[path].nbytes for path in paths), "its mesh")
    content = BytesIO()
    with import_h5py().File(content, "w") as copy:
        copy.create_group("FAS/mesh")
        mesh = copy.create_group("ENS_MAA/mesh")
        mesh.attrs["ESP"] = dim
        for path in paths:
            mesh[path] = hdf5.values(step[path])
            mesh[path].attrs["NBR"] = step[path].attrs["NBR"]
    return content.getvalue()
