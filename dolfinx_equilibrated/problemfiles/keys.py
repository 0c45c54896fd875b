"""The keys of a problem file, in any letter case, and their place in messages."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from dolfinx_equilibrated.core.names import quoted, suggestion
from dolfinx_equilibrated.problem.fields import FIELDS
from dolfinx_equilibrated.problemfiles.settings import SETTINGS

#: Anything that TOML can hold.
Entry: TypeAlias = Any
Table: TypeAlias = dict[str, Entry]

ON_CELLS = tuple(key for key, field in FIELDS.items() if not field.on_facets)
ON_FACETS = (*(key for key, field in FIELDS.items() if field.on_facets), "floating", "contact")
_ON_THE_MESH = ("mesh", "mesh_unit", "facets", "flatten", "axisymmetric", "layers", "inner_radius")
_PRESENTATION = ("title", "author", "notes", "physics", "absolute_zero", "sections")
_TABLES = ("parameters", "sweep", "tables", "time", "sources", "quantities", "solve")
KEYS = ("version", *_ON_THE_MESH, *_PRESENTATION, *ON_CELLS, *ON_FACETS, *_TABLES)

# For the names under which users look for a feature, what to write or that there is none.
_ADVICE = {
    "axisymmetry axisym cylindrical rz": "Write axisymmetric = true, with the radius as x.",
    "convection": "For air on a surface, use [robin]. For transport, give a velocity.",
    "advection wind": "Write velocity = [1, 0], for the b of b·grad u.",
    "emissivity": "Write it under [radiation], as in wall = {emissivity = 0.9, value = 20}.",
    "wells well point_sources": "Write them under [sources], as in a = {at = [3, 4], rate = -1}.",
    "transient initial timestep dt": "Write [time], with initial and report. There are no steps.",
    "density specific_heat rho cp storage": "Give the m of m u_t under [capacity].",
    "joint gap": "Write it under [contact], as in joint = {resistance = 1e-4}.",
    "conductor conductors equipotential": "Give its net outward flow under [floating].",
    "periodic periodicity": "Periodic boundaries are not supported. A mirror plane is insulated.",
    "elasticity stress displacement": "Only one scalar unknown is supported, and so no elasticity.",
}


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put the place before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def with_known_keys(table: Table, known: Collection[str]) -> Table:
    """Spell the keys as in `known`, whatever their case."""
    spellings = {key.lower(): key for key in known}
    result = {}
    for written, value in table.items():
        if (key := spellings.get(written.lower().replace("-", "_"))) is None:
            hint = misplaced(written) or suggestion(written, known)
            raise ValueError(f"The key {quoted(written)} is unknown. {hint}")
        if key in result:
            raise ValueError(f"{key} is given twice, in different spellings. Keep one.")
        result[key] = value
    return result


def misplaced(key: str) -> str:
    """A sentence that says where a key belongs, or nothing if it is no key."""
    if advice := next((text for keys, text in _ADVICE.items() if key.lower() in keys.split()), ""):
        return advice
    if key.lower() in SETTINGS:
        return f"{key} belongs under [solve]."
    if key.lower() in map(str.lower, KEYS):
        return f"A plain {key} belongs above the first [table]."
    return ""
