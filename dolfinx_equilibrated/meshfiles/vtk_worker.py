"""A script that reads files with VTK, and pickles the arrays of their pieces.

VTK prints its errors, can crash on a damaged file and inflates whatever is compressed. In a process
of its own it can be given limits. It imports nothing from the package, which starts MPI.

Usage: vtk_worker.py BYTES SECONDS TARGET SOURCE...
"""

import pickle
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkDataSet, vtkDataSetAttributes, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

_LAGRANGE = range(68, 74)


def _pieces(source: str) -> Iterator[vtkDataSet]:
    with open(source, "rb") as file:
        content = file.read()
    if content.startswith(b"#"):
        legacy = vtkDataSetReader()
        legacy.SetFileName(source)
        legacy.ReadAllScalarsOn()
        legacy.ReadAllFieldsOn()
        legacy.Update()
        yield legacy.GetOutput()
        return
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(source)
    head = content.partition(b"<AppendedData")[0]
    count = 1 if b"WholeExtent" in head else max(1, head.count(b"<Piece"))
    for piece in range(count):
        reader.UpdatePiece(piece, count, 0)
        yield reader.GetOutput()


def _unstructured(data: vtkDataSet) -> vtkUnstructuredGrid:
    if isinstance(data, vtkUnstructuredGrid):
        return data
    append = vtkAppendFilter()
    append.AddInputData(data)
    append.Update()
    return append.GetOutput()


def _arrays(data: vtkUnstructuredGrid) -> dict[str, object]:
    if not data.GetNumberOfCells():
        return {}
    cells = data.GetCells()
    # VTK 9.6 renamed this method, and warns of the old name until it is removed.
    types = vtk_to_numpy(getattr(data, "GetCellTypesArray", data.GetCellTypes)())
    offsets = vtk_to_numpy(cells.GetOffsetsArray()).astype(np.int64)
    return {
        "points": vtk_to_numpy(data.GetPoints().GetData()).copy(),
        "types": types.copy(),
        "offsets": offsets,
        "nodes": vtk_to_numpy(cells.GetConnectivityArray()).astype(np.int64),
        "cell_data": _fields(data.GetCellData()),
        "point_data": _fields(data.GetPointData(), "vtk"),
        "lattices": _lattices(data, types, np.diff(offsets)),
    }


def _fields(data: vtkDataSetAttributes, prefix: str = "") -> dict[str, np.ndarray]:
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {
        name: vtk_to_numpy(array).copy()
        for array in arrays
        if (name := str(array.GetName())).startswith(prefix) and not array.IsA("vtkBitArray")
    }


def _lattices(
    data: vtkDataSet, types: np.ndarray, counts: np.ndarray
) -> dict[tuple[int, int], np.ndarray]:
    """Where VTK puts the nodes of each kind of Lagrange cell, in the reference cell."""
    lattices = {}
    for code in np.intersect1d(types, _LAGRANGE).tolist():
        for count in np.unique(counts[types == code]).tolist():
            cell = data.GetCell(int(np.argmax((types == code) & (counts == count))))
            lattices[code, count] = np.reshape(cell.GetParametricCoords(), (-1, 3))
    return lattices


def _main(most_bytes: str, most_seconds: str, target: str, *sources: str) -> None:
    for limit, value in ((resource.RLIMIT_DATA, most_bytes), (resource.RLIMIT_CPU, most_seconds)):
        with suppress(ValueError, OSError):  # A lower limit may be in force.
            resource.setrlimit(limit, (int(value), resource.getrlimit(limit)[1]))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    pieces = [_arrays(_unstructured(piece)) for source in sources for piece in _pieces(source)]
    with open(target, "wb") as file:
        pickle.dump(list(filter(None, pieces)), file)


if __name__ == "__main__":
    _main(*sys.argv[1:])
