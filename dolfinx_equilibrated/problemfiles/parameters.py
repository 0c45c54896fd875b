"""The tables `[parameters]` and `[sweep]` of a problem file, and the command's `--set`."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from dolfinx_equilibrated.core.names import listed, quoted, suggestion
from dolfinx_equilibrated.data.expression import Operand, variable
from dolfinx_equilibrated.data.table import Table as Function
from dolfinx_equilibrated.problemfiles.formulas import RESERVED, Formula
from dolfinx_equilibrated.problemfiles.keys import Entry, Table, with_known_keys, within
from dolfinx_equilibrated.problemfiles.scope import Scope
from dolfinx_equilibrated.problemfiles.values import scalar
from dolfinx_equilibrated.studies.sweeps import combinations

MAX_PARAMETERS = 100
MAX_MESHES = 50


@dataclass(frozen=True)
class Parameters:
    """The named numbers of a problem file.

    Attributes:
        values: Those that may vary.
        definitions: The formulas of those that follow from earlier ones.
        ranges: The lowest and highest value of some.
        sweep: The values to run through, of some.
        meshes: The meshes to run through.
    """

    values: dict[str, float] = field(default_factory=dict)
    definitions: dict[str, str] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    sweep: dict[str, list[float]] = field(default_factory=dict)
    meshes: list[str] = field(default_factory=list)

    def scope(self, changes: Mapping[str, "Operand | Function"] | None = None) -> Scope:
        """The names for formulas, with further ones, or other values for some."""
        scope = Scope({**self.values, **(changes or {})})
        for name, text in self.definitions.items():
            with within(f"parameters: {quoted(name)}"):
                value = scalar(text, scope)
            scope.names[name] = value.expression if isinstance(value, Formula) else value
        return scope

    def check_used(self, used: set[str]) -> None:
        """Refuse a parameter that would change nothing."""
        if unused := [name for name in (*self.values, *self.definitions) if name not in used]:
            raise ValueError(
                f"parameters: No formula uses {listed(unused)}. Write its name in quotes where its "
                f'value belongs, as in A = "{unused[0]}", or remove it.'
            )


def parse_parameters(content: Table, overrides: Mapping[str, str]) -> Parameters:
    """Read them from the whole file, with the texts of `--set` in place of some values."""
    given, sweep = (_table(key, content.get(key, {})) for key in ("parameters", "sweep"))
    parameters = Parameters()
    with within("sweep"):
        listings = [sweep.pop(key) for key in list(sweep) if key.lower() == "mesh"]
        listings += [content.get("mesh")] * isinstance(content.get("mesh"), list)
        parameters.meshes.extend(_meshes(listings))
        for key, values in sweep.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"Give {quoted(key)} a list of values, such as [0.03, 0.04].")
            name = _spelling(key, given) or key
            if name in parameters.sweep:
                raise ValueError(f"{quoted(name)} is given twice. Keep one list.")
            parameters.sweep[name] = [_number(value) for value in values]
            given.setdefault(name, values[0])
    if len(given) > MAX_PARAMETERS:
        raise ValueError(f"There are more than the limit of {MAX_PARAMETERS} parameters.")
    changes = {}
    for key, text in overrides.items():
        with within(f"--set {key}"):
            if (known := _spelling(key, given)) is None:
                raise ValueError(f"The file has no such parameter. {suggestion(key, given)}")
            changes[known] = _number(text)
            parameters.sweep.pop(known, None)
    for name, entry in given.items():
        with within(f"parameters: {quoted(name)}"):
            _add(parameters, name, entry, changes.get(name))
    combinations(parameters.sweep, len(parameters.meshes) or 1)
    return parameters


def _table(key: str, entry: Entry) -> Table:
    if not isinstance(entry, dict):
        raise ValueError(f"{key} must be a table. Write [{key}], and one name a line below it.")
    return dict(entry)


def _meshes(listings: list[Entry]) -> list[str]:
    if not listings:
        return []
    names = listings[0] if len(listings) == 1 and isinstance(listings[0], list) else []
    if not 0 < len(names) <= MAX_MESHES or not all(isinstance(name, str) for name in names):
        raise ValueError(f'Give one list of at most {MAX_MESHES} meshes, as in mesh = ["a.msh"].')
    return names


def _spelling(key: str, known: Table) -> str | None:
    return key if key in known else next((n for n in known if n.lower() == key.lower()), None)


def _number(entry: Entry) -> float:
    if isinstance(entry, dict) or isinstance(value := scalar(entry), Formula):
        raise ValueError(f"Give a number, not {quoted(entry)}.")
    return value


def _add(parameters: Parameters, name: str, entry: Entry, override: float | None) -> None:
    if not name.isidentifier() or name.lower() in RESERVED:
        raise ValueError("Name it by letters, digits and _, and unlike a coordinate or a function.")
    given = (
        with_known_keys(entry, ("value", "range")) if isinstance(entry, dict) else {"value": entry}
    )
    if "value" not in given:
        raise ValueError("Give its value too, as in {value = 25, range = [20, 30]}.")
    earlier = Scope({key: variable(key) for key in (*parameters.values, *parameters.definitions)})
    value = scalar(given["value"], earlier) if override is None else override
    if isinstance(value, Formula):
        if value.axes:
            raise ValueError("A parameter is one number, so it cannot depend on x, y or z.")
        if "range" in given or name in parameters.sweep:
            raise ValueError("It follows from other parameters. Sweep those, or give them ranges.")
        parameters.definitions[name] = value.text
        return
    parameters.values[name] = value
    if "range" in given:
        ends = list(map(_number, given["range"])) if isinstance(given["range"], list) else []
        if len(ends) != 2 or not ends[0] <= value <= ends[1]:
            raise ValueError(f"Its range must be [lowest, highest], and hold its value {value:g}.")
        parameters.ranges[name] = ends[0], ends[1]
