"""The data of a problem file: numbers, formulas and matrices, plain or in a table by group."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias, cast

import numpy as np

from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.data.law import Law, U
from dolfinx_equilibrated.problemfiles.formulas import Formula
from dolfinx_equilibrated.problemfiles.keys import Entry, with_known_keys, within
from dolfinx_equilibrated.problemfiles.scope import Scope

Scalar: TypeAlias = float | Formula


class ArrayFormula:
    """A vector or matrix with a formula among its entries. It can be called with points."""

    def __init__(self, rows: list) -> None:
        self.rows = rows
        self.text = _text(rows)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the values, indexed by entry and then by point."""
        return np.array(_values(self.rows, x))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ArrayFormula) and self.rows == other.rows

    def __hash__(self) -> int:
        return hash(self.text)


def _text(value: list | Scalar) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return value.text if callable(value) else f"{value:.15g}"


def _values(value: list | Scalar, x: np.ndarray) -> list | np.ndarray:
    if isinstance(value, list):
        return [_values(entry, x) for entry in value]
    return value(x) if callable(value) else value * np.ones(x.shape[1])


class LawFormula(Law):
    """A conductivity whose formula holds u."""

    def __init__(self, formula: Formula) -> None:
        super().__init__(formula.expression)
        self.formula = formula
        self.text = formula.text


class Resistance(tuple[Scalar, Scalar]):
    """A Robin condition's coefficient and value, with the `resistance` that the file gave."""

    resistance: Scalar


#: What `Problem` takes for one group. A pair is a Robin condition's coefficient and value.
Value: TypeAlias = Scalar | list | ArrayFormula | Law | tuple[Scalar, Scalar]
Data: TypeAlias = Value | dict[str, Value]


def parse_data(key: str, entry: Entry, scope: Scope | None = None) -> Data:
    """Parse what the file gives for an argument of `Problem`."""
    parse = partial(_PARSERS.get(key, scalar), scope=scope or Scope())
    with within(key):
        if key in ("floating", "contact") and not isinstance(entry, dict):
            raise ValueError(f"Write [{key}], and below it a line for each group.")
        if not isinstance(entry, dict) or (key in _PAIRS and _is_one_condition(key, entry)):
            return parse(entry)
        table = {}
        for name, value in entry.items():
            with within(quoted(name)):
                table[name] = parse(value)
        return table


def scalar(value: Entry, scope: Scope | None = None) -> Scalar:
    """A number, or a formula if it has coordinates or variables."""
    if isinstance(value, str):
        formula = (scope or Scope()).formula(value)
        return formula if formula.expression.leaves else float(formula(np.zeros((3, 1)))[0])
    if isinstance(value, dict):
        raise ValueError("A table is no value. Put a name that has a dot in quotes.")
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise ValueError(f"Give a finite number or a formula in quotes, not {quoted(value)}.")
    return float(value)


def check_dimension(data: Data, dim: int) -> None:
    """Refuse data that are not for a mesh of this dimension."""
    for value in data.values() if isinstance(data, dict) else [data]:
        rows = value.rows if isinstance(value, ArrayFormula) else value
        if isinstance(rows, list) and len(rows) != dim:
            kind = "matrix" if rows and isinstance(rows[0], list) else "vector"
            raise ValueError(f"The mesh is {dim}D, so a {kind} must have {dim} rows.")
        for formula in _formulas(rows):
            # A planar mesh may lie at any height, which `read_mesh` drops.
            if "z" in formula.axes and dim == 2:
                raise ValueError(f"The mesh is planar, so {quoted(formula.text)} cannot use z.")


def _formulas(value: object) -> Iterator[Formula]:
    if isinstance(value, Formula):
        yield value
    elif isinstance(value, LawFormula):
        yield value.formula
    elif isinstance(value, list | tuple):
        for member in value:
            yield from _formulas(member)


def _conductivity(value: Entry, scope: Scope) -> Value:
    if not isinstance(value, list):
        with_u = Scope({"u": U} | scope.names)
        if isinstance(result := scalar(value, with_u), float) and result <= 0:
            raise ValueError(f"A must be positive, not {result:g}.")
        scope.used |= with_u.used
        return LawFormula(result) if callable(result) and U in result.expression.leaves else result
    if not all(isinstance(row, list) and len(row) == len(value) for row in value):
        raise ValueError("Write a matrix as a square list of rows, such as [[2, 0], [0, 1]].")
    rows = [[scalar(entry, scope) for entry in row] for row in value]
    return ArrayFormula(rows) if any(_formulas(rows)) else rows


def _velocity(value: Entry, scope: Scope) -> Value:
    if not isinstance(value, list):
        raise ValueError('Give a number or a formula for each axis, as in ["y * (1 - y)", 0].')
    entries = [scalar(entry, scope) for entry in value]
    return ArrayFormula(entries) if any(_formulas(entries)) else entries


def _net_flow(value: Entry, scope: Scope) -> Value:
    if isinstance(flow := scalar(value, scope), Formula):
        raise ValueError("A conductor's net outward flow is one number, with no range and no t.")
    return flow


def _contact(entry: Entry, scope: Scope) -> Value:
    given = with_known_keys(entry, _PAIRS["robin"][:2]) if isinstance(entry, dict) else {}
    if len(given) != 1:
        raise ValueError("Give a resistance or a coefficient, as in {resistance = 1e-4}.")
    ((key, entry),) = given.items()
    if isinstance(value := scalar(entry, scope), Formula) or value <= 0:
        raise ValueError(f"The {key} must be one positive number, with no range and no t.")
    return 1 / value if key == "resistance" else value


def _not_negative(name: str, value: Entry, scope: Scope) -> Scalar:
    if isinstance(result := scalar(value, scope), float) and result < 0:
        raise ValueError(f"{name} must not be negative, but is {result:g}.")
    return result


# The keys of the conditions that have two data.
_PAIRS = {"robin": ("coefficient", "resistance", "value"), "radiation": ("emissivity", "value")}


def _is_one_condition(name: str, table: dict[str, Entry]) -> bool:
    plain = [key for key, value in table.items() if not isinstance(value, dict)]
    return len(plain) == len(table) and any(key.lower() in _PAIRS[name] for key in plain)


def _robin(entry: Entry, scope: Scope) -> Value:
    given = with_known_keys(entry, _PAIRS["robin"]) if isinstance(entry, dict) else {}
    if "value" not in given or len(given) != 2:
        raise ValueError(
            "Give the value outside and either a coefficient or a resistance, as in "
            "{resistance = 0.13, value = 20}. A resistance between materials goes under [contact]."
        )
    if "coefficient" in given:
        return _not_negative("coefficient", given["coefficient"], scope), scalar(
            given["value"], scope
        )
    resistance = _not_negative("resistance", given["resistance"], scope)
    if resistance == 0:
        raise ValueError("With no resistance, u equals the value. Put it under [dirichlet].")
    inverse = scope.formula(f"1 / ({resistance.text})") if callable(resistance) else 1 / resistance
    condition = Resistance((inverse, scalar(given["value"], scope)))
    condition.resistance = resistance
    return condition


def _radiation(entry: Entry, scope: Scope) -> Value:
    given = with_known_keys(entry, _PAIRS["radiation"]) if isinstance(entry, dict) else {}
    if len(given) != 2:
        raise ValueError(
            "Give the emissivity and the value of the surroundings, as in "
            "{emissivity = 0.9, value = 20}."
        )
    return scalar(given["emissivity"], scope), scalar(given["value"], scope)


def parse_sources(table: Entry, scope: Scope) -> dict[str, tuple[list[float], Argument]]:
    """Each point source's place and rate."""
    sources = {}
    for name, entry in table.items() if isinstance(table, dict) else [("", None)]:
        with within(f"sources: {quoted(name)}"):
            given = with_known_keys(entry, ("at", "rate")) if isinstance(entry, dict) else {}
            if len(given) != 2 or not isinstance(given["at"], list):
                raise ValueError("Give its place and rate, as in well = {at = [3, 4], rate = -1}.")
            *point, rate = (scalar(number, scope) for number in (*given["at"], given["rate"]))
            if any(isinstance(number, Formula) for number in (*point, rate)):
                raise ValueError("Its place and rate must be numbers, with no range and no t.")
            sources[name] = cast(list[float], point), rate
    return sources


_PARSERS: dict[str, Callable[..., Value]] = {
    "A": _conductivity,
    "c": partial(_not_negative, "c"),
    "capacity": partial(_not_negative, "capacity"),
    "velocity": _velocity,
    "floating": _net_flow,
    "contact": _contact,
    "robin": _robin,
    "radiation": _radiation,
}
