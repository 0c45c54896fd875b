"""A small mesh file with named groups, and problem files for it."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from support import box_mesh

from dolfinx_equilibrated.core import compat

NAMES = {
    (2, 1): "grès fin",
    (2, 2): "steel",
    (1, 1): "left",
    (1, 2): "right",
    (1, 3): "top",
    (1, 7): "interface",
}

#: Two layers in series, whose flux is 1 / (0.5/1 + 0.5/3) = 1.5.
LAYERS = """\
version = 1
mesh = "square.msh"

[A]
"grès fin" = 1
steel = 3.0

[dirichlet]
left = 1
right = 0
"""

#: -Δu = 1 with u = 0 all round, and the square of its energy norm from a Fourier series.
TORSION = 'version = 1\nmesh = "square.msh"\nf = 1\n'
TORSION_ENERGY = 0.035144253738788


def shared_folder(tmp_path):
    """The first rank's folder."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))


def write_square(folder, names=NAMES, n=4, seed=0):
    """The unit square, split at x = 0.5, with an untagged bottom. No two edges tie in length."""
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    points = np.stack(np.divmod(index.ravel(), n + 1), axis=1) / n
    fixed = np.column_stack([points[:, 0] % 0.5 == 0, points[:, 1] % 1 == 0])
    points += ~fixed * np.random.RandomState(seed).randint(-50, 50, points.shape) / 256 / n
    elements = []
    for i, j in np.ndindex(n, n):
        a, b, c, d = index[i : i + 2, j : j + 2].ravel()
        elements += [(2, 1 + (2 * i >= n), nodes) for nodes in ((a, c, d), (a, b, d))]
    for tag, line in ((1, index[0]), (2, index[n]), (3, index[:, n]), (7, index[n // 2])):
        elements += [(1, tag, line[i : i + 2]) for i in range(n)]
    sections = {
        "PhysicalNames": [f'{dim} {tag} "{name}"' for (dim, tag), name in names.items()],
        "Nodes": [f"{i + 1} {x} {y} 0" for i, (x, y) in enumerate(points)],
        "Elements": [
            f"{i + 1} {dim} 2 {tag} {tag} " + " ".join(str(node + 1) for node in nodes)
            for i, (dim, tag, nodes) in enumerate(elements)
        ],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for title, rows in sections.items():
        lines += [f"${title}", str(len(rows)), *rows, f"$End{title}"]
    (folder / "square.msh").write_text("\n".join(lines) + "\n", encoding="utf-8")


def write_case(folder, content, **mesh):
    """Write the mesh and a problem file on the first rank, and return the problem file's path."""
    path = folder / "problem.toml"
    if MPI.COMM_WORLD.rank == 0:
        write_square(folder, **mesh)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    MPI.COMM_WORLD.barrier()
    return path


def bulge(x):
    """Map the unit square or cube to one with a parabola for its side at y = 1, and volume 7/6."""
    return np.array([x[0], x[1] * (1 + x[0] * (1 - x[0])), x[2]])


def bulging_mesh(dim, n):
    """Cubic cells that hold `bulge` exactly."""
    space = fem.functionspace(box_mesh(dim, n, distortion=0), ("P", 3, (dim,)))
    return compat.with_geometry(space, bulge(space.tabulate_dof_coordinates().T).T[:, :dim])
