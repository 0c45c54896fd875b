"""The keys of a problem file that change no number: its title, its field's words, its sections."""

from dataclasses import dataclass

import numpy as np

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.problemfiles.keys import Entry, Table, with_known_keys, within
from dolfinx_equilibrated.problemfiles.physics import PLAIN, Physics, parse_physics

MAX_SECTIONS = 8
_AXES = ("x", "y", "z")


@dataclass(frozen=True)
class Presentation:
    """How a run's results are shown.

    Attributes:
        title: That of the report, if it is not the file's name.
        author: Who hands it in.
        notes: Any text for it.
        physics: The words and units.
        sections: For each section through a 3D body, the axis that it cuts and where.
    """

    title: str | None = None
    author: str | None = None
    notes: str | None = None
    physics: Physics = PLAIN
    sections: tuple[tuple[int, float], ...] = ()

    def check_sections(self, box: np.ndarray) -> None:
        """Refuse sections that miss the box with these two corners."""
        if self.sections and box.shape[1] < 3:
            raise ValueError("sections: The mesh is 2D, and is drawn whole. Remove them.")
        for axis, place in self.sections:
            if not box[0, axis] <= place <= box[1, axis]:
                raise ValueError(
                    f"sections: {_AXES[axis]} = {place:g} misses the mesh, which reaches from "
                    f"{box[0, axis]:g} to {box[1, axis]:g}. Check it and its unit."
                )


def parse_presentation(content: Table) -> Presentation:
    """Read them from the whole file."""
    title, author, notes = (_text(key, content.get(key)) for key in ("title", "author", "notes"))
    physics = parse_physics(content.get("physics"), content.get("absolute_zero"))
    units = physics.units
    if units and (content.get("axisymmetric") is True) != ("layers" in content):
        # A flow is then for the whole revolution, or for each square metre of a wall.
        keys = ("flux", "coefficient") if "layers" in content else ("flow", "coupling")
        own = dict(zip(("flow in 2D", "coupling in 2D"), map(units.__getitem__, keys), strict=True))
        physics = physics._replace(units=units | own)
    with within("sections"):
        return Presentation(title, author, notes, physics, _sections(content.get("sections", {})))


def _text(key: str, entry: Entry) -> str | None:
    if entry is not None and not isinstance(entry, str):
        raise ValueError(f"{key} must be text in quotes, not {quoted(entry)}.")
    return (entry or "").strip() or None


def _sections(entry: Entry) -> tuple[tuple[int, float], ...]:
    table: Table = with_known_keys(entry, _AXES) if isinstance(entry, dict) else {"x": None}
    sections = [
        (_AXES.index(axis), place)
        for axis, places in table.items()
        for place in (places if isinstance(places, list) else [places])
    ]
    if any(type(place) not in (int, float) for _, place in sections):
        raise ValueError("Give numbers by axis, as in sections = {x = 0.6, z = [1.05, 1.5]}.")
    if len(sections) > MAX_SECTIONS:
        raise ValueError(f"There are more than the limit of {MAX_SECTIONS}. Remove some.")
    return tuple(sections)
