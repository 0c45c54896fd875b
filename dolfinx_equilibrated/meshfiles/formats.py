"""Finds a mesh file's format, from its content where that shows it and otherwise from its name."""

import gzip
import re
import zlib
from pathlib import Path

import numpy as np

from dolfinx_equilibrated.meshfiles.abaqus_format import parse_abaqus
from dolfinx_equilibrated.meshfiles.arrays import (
    MAX_BYTES,
    FileMesh,
    require_bytes,
    without_byte_order_mark,
)
from dolfinx_equilibrated.meshfiles.dolfin_format import parse_dolfin
from dolfinx_equilibrated.meshfiles.exodus_format import parse_exodus
from dolfinx_equilibrated.meshfiles.gmsh_format import parse_gmsh
from dolfinx_equilibrated.meshfiles.med_format import parse_med
from dolfinx_equilibrated.meshfiles.medit_format import is_binary_medit, parse_medit
from dolfinx_equilibrated.meshfiles.nastran_format import parse_nastran
from dolfinx_equilibrated.meshfiles.netgen_format import parse_netgen
from dolfinx_equilibrated.meshfiles.su2_format import parse_su2
from dolfinx_equilibrated.meshfiles.vtk_format import parse_vtk
from dolfinx_equilibrated.meshfiles.xdmf_format import parse_xdmf

_HEAD_BYTES = 4096
_HDF5 = b"\x89HDF"
_EXODUS_SUFFIXES = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")
_NASTRAN_SUFFIXES = (".bdf", ".nas", ".blk")
_REMEDY = (
    "Save it as gmsh (.msh), XDMF, Exodus (.exo), Salome (.med), Abaqus (.inp), VTK (.vtu) or "
    "Medit (.mesh)"
)
_GZIP = b"\x1f\x8b"
# How files begin that have the suffix of a format that is read, but are in another.
_OTHER_FORMATS = {
    "a mesh of MFEM": rb"\AMFEM ",
    "a mesh of Fluent": rb"\A\(\d+ ",
    "in gmsh's format 1": rb"\A\$NOD\b",
    "in Netgen's neutral format": rb"\A(NETGEN_Neutral_Format|areamesh2)",
}


def parse(path: Path, points: np.ndarray | None = None) -> FileMesh:
    """Read a file. If it holds only tags, `points` may be the nodes that it refers to."""
    if not path.exists():
        raise FileNotFoundError(f"There is no mesh file {str(path)!r}.")
    if not path.is_file():
        raise ValueError("it is not a file")
    require_bytes(path.stat().st_size, "it")
    suffix = path.suffix.lower()
    content = path.read_bytes()
    if content.startswith(_GZIP):
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        content = _unpacked(path)
    content = without_byte_order_mark(content)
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
    for kind, sign in _OTHER_FORMATS.items():
        if re.search(sign, head):
            raise ValueError(f"it is {kind}, which is not read. {_REMEDY}")
    if re.search(rb"(?m)^\$MeshFormat", head) or (head.startswith(b"$") and suffix == ".msh"):
        return parse_gmsh(content)
    if re.search(rb"(?i)<VTKFile|\A# vtk DataFile", head):
        return parse_vtk(content, path.parent)
    if re.search(rb"(?i)MeshVersionFormatted", head) or is_binary_medit(content):
        return parse_medit(content)
    if b"<dolfin" in head:
        return parse_dolfin(content)
    if head.startswith(b"<"):
        return parse_xdmf(content, path.parent, points)
    if suffix == ".inp" and re.search(rb"(?m)(^|\r)[ \t]*\*", content):
        return parse_abaqus(content, path.parent)
    if suffix == ".vol" or re.search(rb"(?m)^mesh3d\s+dimension", head):
        return parse_netgen(content)
    if suffix == ".su2" or re.search(rb"(?m)^NDIME *=", head):
        return parse_su2(content)
    if suffix in _NASTRAN_SUFFIXES or re.search(rb"(?im)^ *BEGIN +BULK|^GRID\*?[ ,\t]+\d", content):
        return parse_nastran(content, path.parent)
    if suffix == ".geo":
        raise ValueError(
            "it is a gmsh script, and scripts are never run. Mesh it with `gmsh -2 FILE` or "
            "`gmsh -3 FILE`, and give the .msh file"
        )
    raise ValueError(f"neither its content nor its name shows a format that can be read. {_REMEDY}")


def _unpacked(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"its gzip data are truncated or damaged ({error})") from None
    require_bytes(len(content), "unpacked, it")
    if content.startswith(_HDF5):
        raise ValueError("it is an HDF5 file inside gzip. Unpack it first")
    return content
