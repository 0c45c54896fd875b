"""A mesh's materials or boundaries, found by name or by number."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from dolfinx_equilibrated.core.names import listed, quoted, suggestion
from dolfinx_equilibrated.meshfiles.arrays import numbered


class Groups:
    """The physical groups of one dimension.

    Attributes:
        names: A label for each tag of the mesh.
        numbers: Each group's number in the mesh file.
        tags: The tags of the mesh that make up each group.
    """

    def __init__(self, physical_groups: Mapping[str, Any], dim: int, kind: str) -> None:
        self._dim, self._kind = dim, kind
        self._all = physical_groups
        named = ((group.tag, name) for name, group in physical_groups.items() if group.dim == dim)
        self.names: dict[int, str] = dict(sorted(named))
        self.numbers = {name: tag for tag, name in self.names.items()}
        self.tags: dict[str, tuple[int, ...]] = {name: (tag,) for tag, name in self.names.items()}

    def by_tag(self, table: Mapping[str, Any]) -> dict[int, Any]:
        """Return the table with tags for keys."""
        result = {}
        for key, value in table.items():
            if (tag := self._tag(key)) in result:
                raise ValueError(f"{quoted(self.names[tag])} is given twice. Keep one value.")
            result[tag] = value
        return result

    def _tag(self, key: str) -> int:
        tags = {tag for tag in self.names if _composed(key) in self._spellings(tag)}
        if (number := re.fullmatch(r"#?(-?[0-9]{1,10})", key)) and int(number[1]) in self.names:
            tags.add(int(number[1]))
        if len(tags) == 1:
            return tags.pop()
        if tags:
            choices = listed(f"#{tag}" for tag in sorted(tags))
            raise ValueError(f"{quoted(key)} could mean several groups. Write one of {choices}.")
        if key in self._all:
            raise ValueError(
                f"{quoted(key)} is a group of dimension {self._all[key].dim}, but a {self._kind} "
                f"has dimension {self._dim}. Those are: {listed(self.names.values()) or 'none'}."
            )
        if not self.names:
            raise ValueError(
                f"The mesh has no {self._kind} {quoted(key)}, nor any other. Give one value for "
                f"all, or add physical groups of dimension {self._dim} to the mesh."
            )
        hint = f"It has {self}." if number else suggestion(key, self.names.values())
        raise ValueError(f"The mesh has no {self._kind} {quoted(key)}. {hint}")

    def _spellings(self, tag: int) -> set[str]:
        # `read_mesh` adds the number to a name that several groups share.
        name = _composed(self.names[tag])
        return {name, name.removesuffix(f" ({numbered(self._dim, tag)})")}

    def __str__(self) -> str:
        return listed(f"{tag}: {name}" for tag, name in self.names.items())


def _composed(name: str) -> str:
    """Spell é in one way, whichever the editor chose."""
    return unicodedata.normalize("NFC", name)
