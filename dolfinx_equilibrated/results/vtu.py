"""Results for ParaView, as one VTK XML file that all ranks write side by side.

DOLFINx's own writers make several files, which cannot be replaced in one move, and either round
the coordinates as text or take only fields of the mesh's degree.
"""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.core.parallel import refuse
from dolfinx_equilibrated.estimation import Bounds, Estimate
from dolfinx_equilibrated.estimation.stand_in import StandIn
from dolfinx_equilibrated.geometry.splitting import needs_split
from dolfinx_equilibrated.methods.polynomials import owned_values
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.problem.carrier import Carrier
from dolfinx_equilibrated.results.cellwise import Field, SeparateCells, degree_of, owned_tags
from dolfinx_equilibrated.results.files import PathLike, Piece, write_side_by_side

_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_SIZE_BYTES = 8
_FOOTER = b"\n</AppendedData>\n</VTKFile>\n"


class _Array(NamedTuple):
    """A rank's share of a VTK array: `values` has one row for each owned cell."""

    section: str
    name: str
    values: np.ndarray
    components: int = 1

    @property
    def bytes_per_cell(self) -> int:
        return int(np.prod(self.values.shape[1:])) * self.values.itemsize


def write_solution(
    path: PathLike,
    problem: Problem,
    uh: fem.Function,
    estimate: Estimate,
    bounds: Bounds | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a `.vtu` file for ParaView, with each field's own polynomial on each cell.

    It holds `solution`, `flux` and `gradient` as point data, and `material`, `indicators`,
    `flux_indicators`, `gradient_indicators` and, with bounds, `bound_indicators` as cell data.
    Curved cells are written as curved. Quadrilaterals and hexahedra are written as the simplices
    that they were split into, each with the indicators of its whole cell.

    Args:
        path: The file.
        problem: The problem, for its mesh and cell tags.
        uh: Its solution.
        estimate: What `estimate` returned for `uh`.
        bounds: What `error_bounds` returned for `uh`, if anything.
        overwrite: Whether an existing file may be replaced.
    """
    if Path(path).suffix.lower() != ".vtu":
        raise ValueError(f"ParaView would not know the format of {path}: end its name with .vtu.")
    fields = {"solution": uh, "flux": estimate.flux, "gradient": estimate.gradient}
    names = ("indicators", "flux_indicators", "gradient_indicators")
    indicators = {name: getattr(estimate, name) for name in names}
    if bounds is not None:
        indicators["bound_indicators"] = bounds.indicators
    if needs_split(problem.mesh) and (stand_in := StandIn.of(problem, uh, None)):
        problem, fields["solution"] = stand_in.companion.problem, stand_in.exact
        carry = Carrier(stand_in.companion.split)
        indicators = {name: carry(each) for name, each in indicators.items()}
    write_fields(path, problem, fields, indicators, overwrite)


def write_fields(
    path: PathLike,
    problem: Problem,
    fields: Mapping[str, fem.Function],
    indicators: Mapping[str, fem.Function],
    overwrite: bool = False,
) -> None:
    """Write fields as point data and DG0 functions as cell data, on a mesh of simplices."""
    mesh = problem.mesh
    functions = (*fields.values(), *indicators.values())
    refuse(
        mesh.comm,
        any(function.function_space.mesh.topology != mesh.topology for function in functions),
        "The solution, estimate and bounds must be on the problem's mesh: take all from one step.",
    )

    cells = SeparateCells(mesh, max(map(degree_of, fields.values())))
    num_cells, num_nodes, _ = cells.points.shape
    first = mesh.topology.index_map(mesh.topology.dim).local_range[0]
    numbers = np.arange(first, first + num_cells, dtype=np.int64)
    arrays = [
        _Array("Points", "points", cells.points, 3),
        _Array("Cells", "connectivity", numbers[:, None] * num_nodes + np.arange(num_nodes)),
        _Array("Cells", "offsets", (numbers + 1) * num_nodes),
        _Array("Cells", "types", np.full(num_cells, cells.cell_type, dtype=np.uint8)),
        _Array("CellData", "material", owned_tags(mesh, problem.cell_tags)),
        *(_Array("CellData", name, owned_values(field)) for name, field in indicators.items()),
    ]
    for name, field in fields.items():
        values = cells.sample(Field.of(field))
        if values.shape[2] == 2:  # ParaView's vectors have three components.
            values = np.pad(values, ((0, 0), (0, 0), (0, 1)))
        arrays.append(_Array("PointData", name, values, values.shape[2]))

    pieces = _pieces(arrays, first, mesh.comm.allreduce(num_cells), mesh.comm)
    write_side_by_side(path, pieces, mesh.comm, overwrite)


def _pieces(arrays: list[_Array], first: int, num_cells: int, comm: MPI.Comm) -> list[Piece]:
    """Place this rank's cells, from number `first` on, in each array of the appended data."""
    sizes = [num_cells * array.bytes_per_cell for array in arrays]
    *offsets, end = np.cumsum([0, *(_SIZE_BYTES + size for size in sizes)]).tolist()
    header = _header(arrays, offsets, num_cells)
    pieces: list[Piece] = []
    for array, size, offset in zip(arrays, sizes, offsets, strict=True):
        start = len(header) + offset
        if comm.rank == 0:
            pieces.append((start, size.to_bytes(_SIZE_BYTES, sys.byteorder)))
        pieces.append((start + _SIZE_BYTES + first * array.bytes_per_cell, array.values))
    if comm.rank == 0:
        pieces += [(0, header), (len(header) + end, _FOOTER)]
    return pieces


def _header(arrays: list[_Array], offsets: list[int], num_cells: int) -> bytes:
    num_points = num_cells * arrays[0].values.shape[1]
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="UnstructuredGrid" version="2.2" header_type="UInt64" '
        f'byte_order="{sys.byteorder.title()}Endian">',
        f'<UnstructuredGrid><Piece NumberOfPoints="{num_points}" NumberOfCells="{num_cells}">',
    ]
    for section in dict.fromkeys(array.section for array in arrays):
        shown_first = ' Scalars="solution" Vectors="flux"' if section == "PointData" else ""
        lines.append(f"<{section}{shown_first}>")
        lines += [
            f'<DataArray Name="{array.name}" type="{_TYPES[array.values.dtype.name]}" '
            f'NumberOfComponents="{array.components}" format="appended" offset="{offset}"/>'
            for array, offset in zip(arrays, offsets, strict=True)
            if array.section == section
        ]
        lines.append(f"</{section}>")
    lines += ["</Piece></UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    return "\n".join(lines).encode("ascii")
