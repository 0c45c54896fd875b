"""A script that reads one file with meshio, and pickles its arrays.

meshio prints, exits, loops on some truncated files and inflates whatever is compressed. In a
process of its own it can be given limits. It imports nothing from the package, which starts MPI.

Usage: meshio_worker.py FORMAT SOURCE TARGET BYTES SECONDS
"""

import pickle
import resource
import sys
from contextlib import suppress


def _read(name: str, source: str) -> dict:
    import meshio

    # meshio 5.3 lacks some rows in its tables, and knows few of Abaqus's names for elements.
    with suppress(AttributeError):
        meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3, pixel=2)
        meshio._common.num_nodes_per_cell.update(wedge15=15, pyramid13=13, pixel=4)
        meshio.abaqus._abaqus.abaqus_to_meshio_type.update(
            {kind: kind for kind in meshio._common.num_nodes_per_cell}
        )
        meshio.med._med.med_to_meshio_type.update(QU9="quad9")
    mesh = meshio.read(source, name)
    return {
        "points": mesh.points,
        "cells": [(block.type, block.data) for block in mesh.cells],
        **{
            key: getattr(mesh, key)
            for key in ("cell_data", "cell_sets", "point_sets", "field_data")
        },
    }


def _main(name: str, source: str, target: str, most_bytes: str, most_seconds: str) -> None:
    for limit, value in ((resource.RLIMIT_DATA, most_bytes), (resource.RLIMIT_CPU, most_seconds)):
        with suppress(ValueError, OSError):  # A lower limit may be in force.
            resource.setrlimit(limit, (int(value), resource.getrlimit(limit)[1]))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    result: dict | tuple[str, str]
    try:
        result = _read(name, source)
    except (Exception, SystemExit) as error:
        kind = "MemoryError" if isinstance(error, MemoryError) else type(error).__name__
        result = kind, str(error)
    with open(target, "wb") as file:
        pickle.dump(result, file)


if __name__ == "__main__":
    _main(*sys.argv[1:])
