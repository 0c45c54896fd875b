"""Warnings of what a problem file may say and probably does not mean."""

import logging
import re
from collections.abc import Iterator

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.problemfiles.keys import ON_CELLS, ON_FACETS, Entry, Table
from dolfinx_equilibrated.problemfiles.physics import HEAT, Physics
from dolfinx_equilibrated.problemfiles.values import Data, Resistance

logger = logging.getLogger(__name__)

_PLUS_MINUS = re.compile(r"±|\+/?-")
_RANGE = "For an uncertain value, write under [parameters]: k = {value = 4, range = [3.6, 4.4]}"
_SURFACE_RESISTANCES = (0.01, 0.5)  # Those of air, in m² K/W.


def check_plus_minus(content: Table, warn: bool) -> None:
    """Point from "a ± b" to ranges. As "a +- b" it is a valid formula, so only gets a warning."""
    for key in (*ON_CELLS, *ON_FACETS, "parameters"):
        for text in _texts(content.get(key)):
            if (sign := _PLUS_MINUS.search(text)) and sign[0] != "+-":
                raise ValueError(f"{key}: {quoted(text)} is no number or formula. {_RANGE}")
            if sign and warn:
                logger.warning("%s: In %s, +- subtracts. %s", key, quoted(text), _RANGE)


def _texts(entry: Entry) -> Iterator[str]:
    if isinstance(entry, str):
        yield entry
    elif isinstance(entry, dict | list):
        for member in entry.values() if isinstance(entry, dict) else entry:
            yield from _texts(member)


def warn_of_size(size: float, physics: Physics, robin: Data | None) -> None:
    """Warn of a mesh without a unit that is too large to be in metres."""
    conditions = robin.values() if isinstance(robin, dict) else [robin]
    resistances = [each.resistance for each in conditions if isinstance(each, Resistance)]
    low, high = _SURFACE_RESISTANCES
    if physics.name is None and any(isinstance(r, float) and low <= r <= high for r in resistances):
        physics = HEAT
    if size > physics.largest:
        logger.warning(
            "The mesh is %g across, which is large for a model of %s in metres. If it was drawn in "
            'millimetres, write mesh_unit = "mm" above the first [table]. If the size is meant, '
            'write mesh_unit = "m".',
            size,
            physics.name,
        )
