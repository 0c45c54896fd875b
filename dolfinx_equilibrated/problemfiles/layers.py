"""The table `[layers]`: a wall or a pipe that needs no mesh file.

It is solved on a strip of unit height, whose top and bottom are insulated.
"""

from itertools import accumulate
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.meshfiles.read import Model, read_model
from dolfinx_equilibrated.problemfiles.keys import ON_FACETS, Table

MAX_LAYERS = 100
NOTE = "The layers are a strip of unit height, from the boundary inside to the boundary outside."

_ROWS = 2
_SIDES = ("inside", "outside")


def layered_model(content: Table, comm: MPI.Comm) -> Model:
    """The mesh of a file's layers. Collective."""
    layers = content["layers"]
    start = content.get("inner_radius", 0.0)
    if stray := {"mesh", "mesh_unit", "facets"} & content.keys():
        raise ValueError(f"[layers] take the place of a mesh, in metres. Remove {min(stray)}.")
    if bool(content.get("axisymmetric")) != ("inner_radius" in content):
        raise ValueError("The layers of a pipe need both axisymmetric = true and inner_radius.")
    if not isinstance(layers, dict) or not 0 < len(layers) <= MAX_LAYERS:
        raise ValueError(f"Give 1 to {MAX_LAYERS} thicknesses under [layers], as in brick = 0.2.")
    for name, size in [*layers.items(), ("inner_radius", start or 1.0)]:
        if type(size) not in (int, float) or not 0 < size < np.inf or name in _SIDES or '"' in name:
            raise ValueError(f"layers: {quoted(name)} needs a plain name and a positive number.")
    if plain := [key for key in ON_FACETS if not _names_sides(content.get(key, {}))]:
        raise ValueError(f"With [layers], give {plain[0]} as a table for inside and outside.")
    with TemporaryDirectory() as folder:
        path = Path(folder, "layers.msh")
        edges = list(accumulate(layers.values(), initial=start))
        path.write_text(_gmsh_text(list(layers), edges), encoding="utf-8")
        model = read_model(path, comm, False, None, None)
    return model._replace(notes=(NOTE,))


def _names_sides(entry: object) -> bool:
    return isinstance(entry, dict) and {key.lower() for key in entry} <= set(_SIDES)


def _gmsh_text(names: list[str], edges: list[float]) -> str:
    nodes = np.arange(1, len(edges) * (_ROWS + 1) + 1).reshape(len(edges), -1)
    groups = [f'1 {n} "{side}"' for n, side in enumerate(_SIDES, 1)]
    groups += [f'2 {n} "{name}"' for n, name in enumerate(names, 1)]
    points = [f"{nodes[i, j]} {edges[i]!r} {j / _ROWS} 0" for i, j in np.ndindex(nodes.shape)]
    cells = [
        f"1 2 {n} {n} {nodes[i, j]} {nodes[i, j + 1]}"
        for n, i in ((1, 0), (2, -1))
        for j in range(_ROWS)
    ]
    for i, j in np.ndindex(len(names), _ROWS):
        for corner in (nodes[i + 1, j], nodes[i, j + 1]):
            cells.append(f"2 2 {i + 1} {i + 1} {nodes[i, j]} {corner} {nodes[i + 1, j + 1]}")
    numbered = [f"{number} {cell}" for number, cell in enumerate(cells, 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for title, rows in {"PhysicalNames": groups, "Nodes": points, "Elements": numbered}.items():
        lines += [f"${title}", str(len(rows)), *rows, f"$End{title}"]
    return "\n".join(lines) + "\n"
