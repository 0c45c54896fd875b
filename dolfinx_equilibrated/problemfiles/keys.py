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
ON_FACETS = tuple(key for key, field in FIELDS.items() if field.on_facets)
_ON_THE_MESH = ("mesh", "mesh_unit", "facets", "flatten")
_PRESENTATION = ("title", "author", "notes", "physics", "absolute_zero", "sections")
KEYS = ("version", *_ON_THE_MESH, *_PRESENTATION, *ON_CELLS, *ON_FACETS, "quantities", "solve")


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
    if key.lower() in SETTINGS:
        return f"{key} belongs under [solve]."
    if key.lower() in map(str.lower, KEYS):
        return f"A plain {key} belongs above the first [table]."
    return ""
