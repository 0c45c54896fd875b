"""Finds a mesh file's format, from its content where that shows it and otherwise from its name."""

import re
from pathlib import Path

import numpy as np

from dolfinx_equilibrated.meshfiles import meshio_formats
from dolfinx_equilibrated.meshfiles.abaqus_format import parse_abaqus
from dolfinx_equilibrated.meshfiles.arrays import FileMesh, require_bytes, without_byte_order_mark
from dolfinx_equilibrated.meshfiles.exodus_format import parse_exodus
from dolfinx_equilibrated.meshfiles.gmsh_format import parse_gmsh
from dolfinx_equilibrated.meshfiles.med_format import parse_med
from dolfinx_equilibrated.meshfiles.xdmf_format import parse_xdmf

_HEAD_BYTES = 4096
_HDF5 = b"\x89HDF"
_EXODUS_SUFFIXES = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")
# What the start of a file holds in those of meshio's formats that say what they are.
_SIGNS = {
    "vtu": rb"<VTKFile",
    "vtk": rb"\A# vtk DataFile",
    "medit": rb"(?i)MeshVersionFormatted",
    "dolfin-xml": rb"<dolfin",
}


def parse(path: Path, points: np.ndarray | None = None) -> FileMesh:
    """Read a file. If it holds only tags, `points` may be the nodes that it refers to."""
    if not path.exists():
        raise FileNotFoundError(f"There is no mesh file {str(path)!r}.")
    if not path.is_file():
        raise ValueError("it is not a file")
    require_bytes(path.stat().st_size, "it")
    suffix = path.suffix.lower()
    content = without_byte_order_mark(path.read_bytes())
    head = content[:_HEAD_BYTES].lstrip()
    if not content.strip():
        raise ValueError("it is empty")
    if head.startswith(b"version https://git-lfs"):
        raise ValueError("it is a Git LFS pointer. Fetch the mesh with `git lfs pull`")
    if head.startswith(b"CDF") or (head.startswith(_HDF5) and suffix in _EXODUS_SUFFIXES):
        return parse_exodus(path, content)
    if head.startswith(_HDF5):
        if suffix.endswith("med"):
            return parse_med(path)
        raise ValueError(
            "it is an HDF5 file. Give the .xdmf file that goes with it. A Salome file must end in "
            ".med, and an Exodus file in .exo"
        )
    if re.search(rb"(?m)^\$MeshFormat", head) or (head.startswith(b"$") and suffix == ".msh"):
        return parse_gmsh(content)
    for name, sign in _SIGNS.items():
        if re.search(sign, head):
            return meshio_formats.parse_with_meshio(name, content)
    if head.startswith(b"<"):
        return parse_xdmf(content, path.parent, points)
    if suffix == ".inp" and re.search(rb"(?m)^\s*\*", head):
        return parse_abaqus(content, path.parent)
    if suffix in meshio_formats.BY_SUFFIX:
        return meshio_formats.parse_with_meshio(meshio_formats.BY_SUFFIX[suffix], content)
    if suffix == ".geo":
        raise ValueError(
            "it is a gmsh script, and scripts are never run. Mesh it with `gmsh -2 FILE` or "
            "`gmsh -3 FILE`, and give the .msh file"
        )
    raise ValueError(
        "neither its content nor its name shows a format that can be read. Save it as gmsh (.msh), "
        "XDMF, Exodus (.exo), Salome (.med), Abaqus (.inp), VTK (.vtu) or Medit (.mesh)"
    )
