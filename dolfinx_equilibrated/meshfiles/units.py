"""The units of length in which a mesh file may give its coordinates."""

from fractions import Fraction

import numpy as np

from dolfinx_equilibrated.core.names import listed, quoted

#: Each unit in metres.
LENGTH_UNITS = {
    "km": Fraction(1000),
    "m": Fraction(1),
    "dm": Fraction(1, 10),
    "cm": Fraction(1, 100),
    "mm": Fraction(1, 10**3),
    "um": Fraction(1, 10**6),
    "nm": Fraction(1, 10**9),
    "in": Fraction("0.0254"),
    "ft": Fraction("0.3048"),
}
# The micro sign and the Greek letter look alike.
_SPELLINGS = {"\N{MICRO SIGN}m": "um", "\N{GREEK SMALL LETTER MU}m": "um"}


def unit_length(unit: str | None) -> Fraction:
    """The length of a unit in metres, or 1 for None."""
    if unit is None:
        return Fraction(1)
    if not isinstance(unit, str):
        raise TypeError(f"The mesh's unit must be a name such as 'mm', not {quoted(unit)}.")
    # The nearest name is not suggested: it may be a thousand times as long.
    if (length := LENGTH_UNITS.get(_SPELLINGS.get(unit, unit))) is None:
        raise ValueError(
            f"{quoted(unit)} is no unit of length for a mesh. Choose from {listed(LENGTH_UNITS)}."
        )
    return length


def in_metres(points: np.ndarray, length: Fraction) -> np.ndarray:
    """Scale coordinates by a quotient, so that 300 mm becomes the number that 0.3 is read as."""
    return points * length.numerator / length.denominator
