"""The data of a problem file: numbers, formulas and matrices, plain or in a table by group."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.problemfiles.formulas import Formula
from dolfinx_equilibrated.problemfiles.keys import Entry, with_known_keys, within

Scalar: TypeAlias = float | Formula


class MatrixFormula:
    """A matrix with a formula among its entries. It can be called with points, like one."""

    def __init__(self, rows: list[list[Scalar]]) -> None:
        self.rows = rows
        texts = (", ".join(v.text if callable(v) else f"{v:.15g}" for v in row) for row in rows)
        self.text = f"[{', '.join(f'[{text}]' for text in texts)}]"

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the values, indexed by row, column and point."""
        ones = np.ones(x.shape[1])
        return np.array([[v(x) if callable(v) else v * ones for v in row] for row in self.rows])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MatrixFormula) and self.rows == other.rows

    def __hash__(self) -> int:
        return hash(tuple(map(tuple, self.rows)))


class Resistance(tuple[Scalar, Scalar]):
    """A Robin condition's coefficient and value, with the `resistance` that the file gave."""

    resistance: Scalar


#: What `Problem` takes for one group. A pair is a Robin condition's coefficient and value.
Value: TypeAlias = Scalar | list[list[Scalar]] | MatrixFormula | tuple[Scalar, Scalar]
Data: TypeAlias = Value | dict[str, Value]


def parse_data(key: str, entry: Entry) -> Data:
    """Parse what the file gives for an argument of `Problem`."""
    parse = _PARSERS.get(key, scalar)
    with within(key):
        if not isinstance(entry, dict) or (key == "robin" and _is_one_condition(entry)):
            return parse(entry)
        table = {}
        for name, value in entry.items():
            with within(quoted(name)):
                table[name] = parse(value)
        return table


def scalar(value: Entry) -> Scalar:
    """A number, or a formula if it has coordinates."""
    if isinstance(value, str):
        formula = Formula(value)
        return formula if formula.axes else float(formula(np.zeros((3, 1)))[0])
    if isinstance(value, dict):
        raise ValueError("A table is no value. Put a name that has a dot in quotes.")
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise ValueError(f"Give a finite number or a formula in quotes, not {quoted(value)}.")
    return float(value)


def check_dimension(data: Data, dim: int) -> None:
    """Refuse data that are not for a mesh of this dimension."""
    for value in data.values() if isinstance(data, dict) else [data]:
        rows = value.rows if isinstance(value, MatrixFormula) else value
        if isinstance(rows, list) and len(rows) != dim:
            raise ValueError(f"The mesh is {dim}D, so a matrix must have {dim} rows.")
        for formula in _formulas(rows):
            # A planar mesh may lie at any height, which `read_mesh` drops.
            if "z" in formula.axes and dim == 2:
                raise ValueError(f"The mesh is planar, so {quoted(formula.text)} cannot use z.")


def _formulas(value: object) -> Iterator[Formula]:
    if isinstance(value, Formula):
        yield value
    elif isinstance(value, list | tuple):
        for member in value:
            yield from _formulas(member)


def _conductivity(value: Entry) -> Value:
    if not isinstance(value, list):
        if isinstance(result := scalar(value), float) and result <= 0:
            raise ValueError(f"A must be positive, not {result:g}.")
        return result
    if not all(isinstance(row, list) and len(row) == len(value) for row in value):
        raise ValueError("Write a matrix as a square list of rows, such as [[2, 0], [0, 1]].")
    rows = [[scalar(entry) for entry in row] for row in value]
    return MatrixFormula(rows) if any(_formulas(rows)) else rows


def _not_negative(name: str, value: Entry) -> Scalar:
    if isinstance(result := scalar(value), float) and result < 0:
        raise ValueError(f"{name} must not be negative, but is {result:g}.")
    return result


_ROBIN_KEYS = ("coefficient", "resistance", "value")


def _is_one_condition(table: dict[str, Entry]) -> bool:
    plain = [key for key, value in table.items() if not isinstance(value, dict)]
    return len(plain) == len(table) and any(key.lower() in _ROBIN_KEYS for key in plain)


def _robin(entry: Entry) -> Value:
    given = with_known_keys(entry, _ROBIN_KEYS) if isinstance(entry, dict) else {}
    if "value" not in given or len(given) != 2:
        raise ValueError(
            "Give the value outside and either a coefficient or a resistance, as in "
            "{resistance = 0.13, value = 20}."
        )
    if "coefficient" in given:
        return _not_negative("coefficient", given["coefficient"]), scalar(given["value"])
    resistance = _not_negative("resistance", given["resistance"])
    if resistance == 0:
        raise ValueError("With no resistance, u equals the value. Put it under [dirichlet].")
    inverse = Formula(f"1 / ({resistance.text})") if callable(resistance) else 1 / resistance
    condition = Resistance((inverse, scalar(given["value"])))
    condition.resistance = resistance
    return condition


_PARSERS: dict[str, Callable[[Entry], Value]] = {
    "A": _conductivity,
    "c": lambda value: _not_negative("c", value),
    "robin": _robin,
}
