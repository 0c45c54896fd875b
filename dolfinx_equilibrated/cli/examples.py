"""The worked models that come with the package, and copying one out."""

import shlex
from functools import partial
from importlib import resources
from pathlib import Path

from mpi4py import MPI

from dolfinx_equilibrated.core.names import quoted, suggestion
from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.results.files import write_once

EXAMPLES = {
    "roof": "heat loss through a roof with a thermal bridge (EN ISO 10211, case 2)",
    "bar": "heat loss through an iron bar in insulation, in 3D (EN ISO 10211, case 4)",
    "balcony": "flows, couplings and coldest points of a balcony slab (EN ISO 10211, case 3)",
    "roof_day": "the roof in time, through a winter's day with a table of air temperatures",
    "pipe": "a hot insulated pipe that radiates, from a list of layers",
    "dam": "seepage under a dam with a sheet pile",
    "capacitor": "the capacitance of a cable, on curved cells",
}
# Those that share another's mesh, and have no folder of their own.
_FOLDERS = {"roof_day": "roof"}


def copy(source: str | None, folder: Path | None, overwrite: bool, comm: MPI.Comm) -> list[str]:
    """Copy an example's files, or list the examples, and return what to show. Collective."""
    if source is None:
        rows = [f"  {name:<11}{summary}" for name, summary in EXAMPLES.items()]
        return ["Copy one with: dolfinx-equilibrated example NAME", *rows]
    if (name := source.lower()) not in EXAMPLES:
        raise ValueError(f"There is no example {quoted(source)}. {suggestion(name, EXAMPLES)}")
    folder, shipped = folder or Path(name), resources.files("dolfinx_equilibrated") / "examples"
    own = _FOLDERS.get(name, name)
    files = {
        folder / file.name: file.read_bytes()
        for file in sorted((shipped / own).iterdir(), key=lambda file: file.name)
        if file.name.startswith((f"{name}.", f"{own}.geo", f"{own}.msh"))
    }
    with together(comm):
        for path, content in files.items():
            if not overwrite and path.exists() and path.read_bytes() != content:
                raise FileExistsError(
                    f"{path} exists, and differs from the example's. Replace it with --overwrite, "
                    "or choose another --output."
                )
    for path, content in files.items():
        write_once(path, partial(Path.write_bytes, data=content), comm, overwrite=True)
    problem_file = shlex.quote(str(folder / f"{name}.toml"))
    return [
        f"Wrote {', '.join(map(str, files))}",
        f"Run it with: dolfinx-equilibrated run {problem_file}",
    ]
