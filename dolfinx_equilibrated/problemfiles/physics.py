"""The fields that a problem file may name, with their words and SI units."""

from typing import NamedTuple

from dolfinx_equilibrated.core.names import quoted, suggestion
from dolfinx_equilibrated.problemfiles.keys import Entry

#: Absolute zero on each scale of temperature.
SCALES = {-273.15: "°C", 0.0: "K"}


class Physics(NamedTuple):
    """What the equation's terms are called in a field.

    Attributes:
        name: The field's name in a problem file, or `None` for the plain equation.
        words: For "u", "A", "f", "c", "flux", "flow" and "coupling".
        units: For the same, and for "length", "coefficient" and "resistance". Those of a flow and
            a coupling are for 3D, and have "in 2D" after their key for a cross-section.
        largest: A model that is more metres across than this was probably drawn in another unit.
    """

    name: str | None
    words: dict[str, str]
    units: dict[str, str]
    largest: float

    def units_in(self, dim: int) -> dict[str, str]:
        """The units for a mesh of this dimension."""
        suffix = " in 2D" * (dim == 2)
        keys = [key for key in self.units if not key.endswith(" in 2D")]
        return {key: self.units.get(key + suffix, self.units[key]) for key in keys}


_WORDS = ("u", "A", "f", "c", "flux", "flow", "coupling")
_UNITS = (
    "u", "A", "f", "c", "flux", "coefficient", "resistance",
    "flow", "flow in 2D", "coupling", "coupling in 2D",
)  # fmt: skip


def _field(name: str, words: str, units: str, largest: float) -> Physics:
    named = dict(zip(_WORDS, words.split(", "), strict=True))
    measured = dict(zip(_UNITS, units.split(", "), strict=True))
    return Physics(name, named, measured | {"length": "m"}, largest)


PLAIN = Physics(None, {key: key for key in _WORDS}, {}, float("inf"))
HEAT = _field(
    "heat",
    "temperature, conductivity, heat source, loss coefficient, heat flux, heat flow, conductance",
    "°C, W/(m K), W/m³, W/(m³ K), W/m², W/(m² K), m² K/W, W, W/m, W/K, W/(m K)",
    50.0,
)
_FIELDS = (
    HEAT,
    _field(
        "electrostatics",
        "potential, permittivity, charge density, screening, displacement, electric flux, "
        "capacitance",
        "V, F/m, C/m³, F/m³, C/m², F/m², m²/F, C, C/m, F, F/m",
        20.0,
    ),
    _field(
        "current",
        "potential, conductivity, current source, leakage, current density, current, conductance",
        "V, S/m, A/m³, S/m³, A/m², S/m², Ω m², A, A/m, S, S/m",
        20.0,
    ),
    _field(
        "groundwater",
        "head, conductivity, recharge, leakage, Darcy flux, discharge, conductance",
        "m, m/s, 1/s, 1/(m s), m/s, 1/s, s, m³/s, m²/s, m²/s, m/s",
        20e3,
    ),
    _field(
        "diffusion",
        "concentration, diffusivity, source, decay rate, molar flux, molar flow, conductance",
        "mol/m³, m²/s, mol/(m³ s), 1/s, mol/(m² s), m/s, s/m, mol/s, mol/(m s), m³/s, m²/s",
        20.0,
    ),
)
PHYSICS = {str(field.name): field for field in _FIELDS}


def parse_physics(name: Entry, absolute_zero: Entry) -> Physics:
    """The field of this name, or the plain equation for `None`."""
    if name is not None and str(name).strip().lower() not in PHYSICS:
        raise ValueError(f"There is no physics {quoted(name)}. {suggestion(str(name), PHYSICS)}")
    physics = PHYSICS.get(str(name).strip().lower(), PLAIN)
    if absolute_zero is None:
        return physics
    if type(absolute_zero) not in (int, float):
        raise ValueError(f"absolute_zero must be a number, not {quoted(absolute_zero)}.")
    if physics is not HEAT:
        return physics
    if absolute_zero not in SCALES:
        raise ValueError("In SI units, absolute_zero is -273.15 for °C or 0 for kelvin.")
    return physics._replace(units=physics.units | {"u": SCALES[absolute_zero]})
