"""The problems with known values, by name."""

from mpi4py import MPI

from dolfinx_equilibrated.benchmarks import classics, standards
from dolfinx_equilibrated.benchmarks.known_values import Reference

_BUILDERS = {
    build.__name__: build
    for build in (
        standards.iso_roof,
        standards.iso_balcony,
        standards.iso_iron_bar,
        standards.nafems_t4,
        classics.motz,
        classics.square_coax,
        classics.square_inclusion,
        classics.round_inclusion,
        classics.sheet_pile,
        classics.torsion,
        classics.drain,
    )
}
REFERENCES = tuple(_BUILDERS)


def reference(name: str, comm: MPI.Comm = MPI.COMM_WORLD) -> Reference:
    """A problem with known flows, temperatures or integrals.

    Args:
        name: One of `benchmarks.REFERENCES`.
        comm: The ranks that share the mesh.
    """
    if name not in REFERENCES:
        raise ValueError(f"There is no reference problem {name!r}. Choose from {REFERENCES}.")
    return _BUILDERS[name](comm)
