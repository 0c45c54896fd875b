"""A mesh's materials or boundaries, found by name or by number."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import TypeVar

from dolfinx_equilibrated.core.names import listed, quoted, suggestion
from dolfinx_equilibrated.meshfiles.arrays import numbered
from dolfinx_equilibrated.meshfiles.tagging import Group
from dolfinx_equilibrated.problemfiles.keys import misplaced

T = TypeVar("T")


class Groups:
    """The physical groups of one dimension. They may overlap.

    Attributes:
        names: A label for each tag of the mesh.
        numbers: Each group's number in the mesh file.
        tags: The tags of the mesh that make up each group.
    """

    def __init__(self, groups: Mapping[str, Group], dim: int, kind: str) -> None:
        self._all, self.dim, self.kind = groups, dim, kind
        own = sorted((group.number, name) for name, group in groups.items() if group.dim == dim)
        self.numbers = {name: number for number, name in own}
        self.tags = {name: groups[name].tags for name in self.numbers}
        self._spellings, members = defaultdict(set), defaultdict(list)
        for name, number in self.numbers.items():
            # `read_mesh` adds the number to a name that several groups share.
            shared = name.removesuffix(f" ({numbered(dim, number)})")
            for spelling in (name, shared, numbered(dim, number), str(number), f"#{number}"):
                self._spellings[_composed(spelling)].add(name)
            for tag in self.tags[name]:
                members[tag].append(name)
        self.names = {tag: self._label(tag, members[tag]) for tag in sorted(members)}

    def _label(self, tag: int, members: list[str]) -> str:
        return next((name for name in members if self.tags[name] == (tag,)), " & ".join(members))

    def matches(self, key: str) -> set[str]:
        """The groups that a key could mean."""
        if number := re.fullmatch(r"#?(-?[0-9]{1,10})", key):
            return self._spellings.get(key, set()) | self._spellings.get(
                f"#{int(number[1])}", set()
            )
        found = self._spellings.get(_composed(key), set())
        # "curve 3" may be the name of one group, and the number of another that has a name.
        return {name for name in found if _composed(key) in _composed(name)} or found

    def find(self, key: str) -> str:
        """The name of the one group that a key means."""
        if len(found := self.matches(key)) == 1:
            return min(found)
        if found:
            choices = listed(
                f"#{number}" for number in sorted(map(self.numbers.__getitem__, found))
            )
            raise ValueError(f"{quoted(key)} could mean several groups. Write one of {choices}.")
        raise ValueError(f"{self._unknown(key)} {misplaced(key)}".rstrip())

    def _unknown(self, key: str) -> str:
        if key in self._all:
            return (
                f"{quoted(key)} is a group of dimension {self._all[key].dim}, but a {self.kind} "
                f"has dimension {self.dim}. Those are: {listed(self.numbers) or 'none'}."
            )
        if not self.numbers:
            second_file = ' If they are in a second file, name it: facets = "file.xdmf".'
            return (
                f"The mesh has no {self.kind} {quoted(key)}, nor any other. Give one value for "
                f"all, or add physical groups of dimension {self.dim} to the mesh."
                f"{second_file * (self.kind == 'boundary')}"
            )
        is_number = re.fullmatch(r"#?-?[0-9]+", key)
        hint = f"It has {self}." if is_number else suggestion(key, self.numbers)
        return f"The mesh has no {self.kind} {quoted(key)}. {hint}"

    def by_name(self, table: Mapping[str, T]) -> dict[str, T]:
        """Return the table with the groups' own names for keys."""
        result = {}
        for key, value in table.items():
            if (name := self.find(key)) in result:
                raise ValueError(f"{quoted(name)} is given twice. Keep one value.")
            result[name] = value
        return result

    def by_tag(self, table: Mapping[str, T]) -> dict[int, T]:
        """Return a table by the groups' own names with tags for keys. Overlaps must agree."""
        sources: dict[int, str] = {}
        for name, value in table.items():
            for tag in self.tags[name]:
                if table[first := sources.setdefault(tag, name)] != value:
                    raise ValueError(
                        f"{quoted(first)} and {quoted(name)} overlap, but have different values. "
                        "Name groups that do not overlap."
                    )
        return {tag: table[name] for tag, name in sources.items()}

    def tags_of(self, names: Iterable[str]) -> list[int]:
        """The tags of all these groups together."""
        return sorted({tag for name in names for tag in self.tags[name]})

    def __str__(self) -> str:
        return listed(f"{number}: {name}" for name, number in self.numbers.items())


def _composed(name: str) -> str:
    """Spell é in one way, whichever the editor chose."""
    return unicodedata.normalize("NFC", name)
