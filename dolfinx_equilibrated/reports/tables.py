"""A run's tables, as rows of text with the head first, for the terminal and for the report."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product

from dolfinx_equilibrated.problemfiles.quantities import entry_name
from dolfinx_equilibrated.quantities.interval import weakest
from dolfinx_equilibrated.results import digits
from dolfinx_equilibrated.results.files import Record

Table = list[list[str]]

_VALUES = ("least", "mean", "greatest")
_MAX_STEP_COLUMNS = 4


def with_unit(text: str, unit: str | None) -> str:
    """Put a unit after a number, if there is one."""
    return f"{text} {unit}" if unit else text


def heading(model: Record, key: str, before: str = "") -> str:
    """Name one of the equation's terms in the field's words, with its unit."""
    unit = model["units"].get(key)
    return f"{before} {model['words'][key]}".strip() + f" in {unit}" * bool(unit)


def mesh(model: Record) -> str:
    """Say what the first mesh consists of."""
    facts = model["mesh"]
    cells = "triangles" if facts["dimension"] == 2 else "tetrahedra"
    curved = f", curved to order {facts['order']}" * (facts["order"] > 1)
    revolved = ", revolved about the y axis" * bool(model.get("axisymmetric"))
    return f"{facts['num_cells']:,} {cells}{curved}{revolved}"


def extent(model: Record) -> str:
    """Say how large the mesh is, which shows a wrong unit of length."""
    sides = zip("xyz", model["mesh"]["extent"], strict=False)
    return ", ".join(
        with_unit(
            f"{axis} from {' to '.join(_short(end, high - low) for end in (low, high))}",
            model["units"].get("length"),
        )
        for axis, (low, high) in sides
    )


def place(model: Record, point: Sequence[float]) -> str:
    """Give a point to about a thousandth of the mesh's size."""
    spread = max(high - low for low, high in model["mesh"]["extent"])
    return f"({', '.join(_short(x, spread) for x in point)})"


def _measure(model: Record, dim: int) -> str:
    unit = model["units"].get("length")
    return ("length", "area", "volume")[dim - 1] + f" in {unit}{' ²³'[dim - 1]}".rstrip() * bool(
        unit
    )


def _short(value: float, spread: float) -> str:
    return f"{float(digits.within(value, spread)):.10g}"


def materials(model: Record) -> Table:
    """Tabulate each material's size and data."""
    rows = [["material", _measure(model, model["mesh"]["dimension"]), "data"]]
    for material in model["materials"]:
        data = ", ".join(
            with_unit(f"{model['words'].get(key, key)} = {text}", model["units"].get(key))
            for key, text in material["data"].items()
        )
        rows.append([material["name"], f"{material['size']:.4g}", data])
    return rows


def conditions(model: Record) -> Table:
    """Tabulate each boundary's size and condition."""
    rows = [["boundary", _measure(model, model["mesh"]["dimension"] - 1), "condition"]]
    rows += [[c["name"], f"{c['size']:.4g}", c["condition"]] for c in model["conditions"]]
    for source in model.get("sources", ()):
        rate = with_unit(f"{source['rate']:.15g}", model["units"].get("flow"))
        rows.append([f"the point {place(model, source['at'])}", "", f"gives {rate}"])
    return rows


def parameters(model: Record) -> Table:
    """Tabulate each parameter's value and range."""
    rows = [["parameter", "value"]]
    for name, entry in model["parameters"].items():
        ends = ", from {:.10g} to {:.10g}".format(*entry["range"]) if entry["range"] else ""
        rows.append([name, f"{entry['value']:.10g}{ends}"])
    return rows


def quantities(summary: Record) -> Table:
    """Tabulate the quantities that were asked for, but for the entries of couplings."""
    rows = [["quantity", "value", "basis", "what it is"]]
    for name in single_names(summary["quantities"], summary.get("couplings", {})):
        entry = summary["quantities"][name]
        words = entry["description"]
        if "at" in entry:
            words += f", at {place(summary['model'], entry['at'])}"
        rows.append([name, measured(entry), entry["basis"], words])
    return rows


def single_names(names: Iterable[str], couplings: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the quantities that are no entry of a coupling."""
    entries = {
        entry_name(name, *pair)
        for name, boundaries in couplings.items()
        for pair in product(boundaries, repeat=2)
    }
    return [name for name in names if name not in entries]


def leading_names(names: Iterable[str], couplings: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the few quantities that are followed from step to step."""
    names = list(names)
    return list(dict.fromkeys([*single_names(names, couplings), *names]))[:_MAX_STEP_COLUMNS]


def measured(entry: Record) -> str:
    """Return a quantity's interval with its unit."""
    return with_unit(interval(entry, entry["value"]), entry["finite"] and entry.get("unit"))


def coupling(summary: Record, name: str) -> tuple[str, Table]:
    """Return a caption for a coupling, and its matrix."""
    names = summary["couplings"][name]
    entries = {a: [summary["quantities"][entry_name(name, a, b)] for b in names] for a in names}
    basis = weakest(entry["basis"] for row in entries.values() for entry in row)
    model = summary["model"]
    caption = (
        f"{name}, the {heading(model, 'coupling')} ({basis}): the outward {model['words']['flow']} "
        "through each row's boundary, for the value 1 on each column's alone"
    )
    rows = [[a, *(interval(e, e["value"]) for e in row)] for a, row in entries.items()]
    return caption, [[name, *names], *rows]


def boundaries(summary: Record) -> Table:
    """Tabulate the flow through each boundary, and the values of u on it."""
    solution = summary["solution"]
    spread = 0.0 if solution["constant"] else solution["greatest"] - solution["least"]
    model = summary["model"]
    values = [heading(model, "u", "least"), "mean", "greatest"]
    return [["boundary", heading(model, "flow", "outward"), "basis", *values]] + [
        [
            entry["name"],
            interval(entry, entry["outward_flux"]),
            entry["basis"],
            *(digits.within(entry[name], spread, entry["estimated_error"]) for name in _VALUES),
        ]
        for entry in summary["boundaries"]
    ]


def errors(summary: Record) -> Table:
    """Tabulate what is known of the error in the energy norm. This table has no head."""
    lower, upper, norm = summary["lower"], summary["upper"], summary["energy_norm"]
    if upper is None or summary["solution"]["constant"]:
        return []
    rows = [["error", f"between {digits.below(lower):.3e} and {digits.above(upper):.3e}"]]
    if norm:
        low, high = digits.below(100 * lower / norm), digits.above(100 * upper / norm)
        rows.append(["relative error", f"between {low:.4g}% and {high:.4g}%"])
    if "error" in summary:
        rows.append(["true error", f"{summary['error']:.3e}"])
    rows.append(["energy norm of the solution", f"{norm:.3e}"])
    return [*rows, ["basis of the bounds", summary["energy_basis"]]]


def step_head(names: Sequence[str], with_error: bool) -> list[str]:
    """Return the head of the table of steps, for a run with quantities of these names."""
    middle = names or ["estimate", "relative", "lower", "upper"]
    return ["step", "unknowns", *middle, *["true error"] * with_error, "seconds"]


def step_row(row: Record, names: Sequence[str]) -> list[str]:
    """Return a step's row of that table."""
    intervals = [row.get("quantities", {}).get(name) for name in names]
    middle = [interval(entry, entry["value"]) if entry else "" for entry in intervals] or [
        f"{row['eta']:.3e}",
        # Beyond this, the solution is constant or still unknown, and a percentage says nothing.
        f"{row['eta'] / row['energy_norm']:.3%}" if row["eta"] < row["energy_norm"] else "",
        "" if row["lower"] is None else f"{digits.below(row['lower']):.3e}",
        "" if row["upper"] is None else f"{digits.above(row['upper']):.3e}",
    ]
    error = [f"{row['error']:.3e}"] if "error" in row else []
    return [str(row["step"]), f"{row['num_dofs']:,}", *middle, *error, f"{row['seconds']:.1f}"]


def interval(entry: Record, value: float) -> str:
    """Return a value with the half-width that covers an entry's interval."""
    if not entry.get("finite", True):
        return "no finite value"
    return digits.interval(value, entry["lower"], entry["upper"])
