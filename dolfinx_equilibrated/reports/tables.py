"""A run's tables, as rows of text with the head first, for the terminal and for the report."""

from collections.abc import Sequence

from dolfinx_equilibrated.results import digits
from dolfinx_equilibrated.results.files import Record

Table = list[list[str]]

_VALUES = ("least", "mean", "greatest")


def mesh(model: Record) -> str:
    """Say what the first mesh consists of."""
    facts = model["mesh"]
    cells = "triangles" if facts["dimension"] == 2 else "tetrahedra"
    curved = f", curved to order {facts['order']}" * (facts["order"] > 1)
    return f"{facts['num_cells']:,} {cells}{curved}"


def extent(model: Record) -> str:
    """Say how large the mesh is, which shows a wrong unit of length."""
    sides = zip("xyz", model["mesh"]["extent"], strict=False)
    return ", ".join(
        f"{axis} from {' to '.join(_short(end, high - low) for end in (low, high))}"
        for axis, (low, high) in sides
    )


def _short(value: float, spread: float) -> str:
    return f"{float(digits.within(value, spread)):.10g}"


def materials(model: Record) -> Table:
    """Tabulate each material's size and data."""
    rows = [["material", "area" if model["mesh"]["dimension"] == 2 else "volume", "data"]]
    for material in model["materials"]:
        data = ", ".join(f"{key} = {text}" for key, text in material["data"].items())
        rows.append([material["name"], f"{material['size']:.4g}", data])
    return rows


def conditions(model: Record) -> Table:
    """Tabulate each boundary's size and condition."""
    rows = [["boundary", "length" if model["mesh"]["dimension"] == 2 else "area", "condition"]]
    return rows + [[c["name"], f"{c['size']:.4g}", c["condition"]] for c in model["conditions"]]


def quantities(summary: Record) -> Table:
    """Tabulate the quantities that were asked for."""
    return [["quantity", "value", "interval", "what it is"]] + [
        [name, _interval(entry, entry["value"]), _standing(entry), entry["description"]]
        for name, entry in summary["quantities"].items()
    ]


def boundaries(summary: Record) -> Table:
    """Tabulate the flow through each boundary, and the values of u on it."""
    solution = summary["solution"]
    spread = 0.0 if solution["constant"] else solution["greatest"] - solution["least"]
    return [["boundary", "outward flow", "interval", *(f"{name} u" for name in _VALUES)]] + [
        [
            entry["name"],
            _interval(entry, entry["outward_flux"]),
            _standing(entry),
            *(digits.within(entry[name], spread) for name in _VALUES),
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
    return [*rows, ["energy norm of the solution", f"{norm:.3e}"]]


def step_head(names: Sequence[str], with_error: bool) -> list[str]:
    """Return the head of the table of steps, for a run with quantities of these names."""
    middle = names or ["estimate", "relative", "lower", "upper"]
    return ["step", "unknowns", *middle, *["true error"] * with_error, "seconds"]


def step_row(row: Record, names: Sequence[str]) -> list[str]:
    """Return a step's row of that table."""
    intervals = [row.get("quantities", {}).get(name) for name in names]
    middle = [_interval(entry, entry["value"]) if entry else "" for entry in intervals] or [
        f"{row['eta']:.3e}",
        # Beyond this, the solution is constant or still unknown, and a percentage says nothing.
        f"{row['eta'] / row['energy_norm']:.3%}" if row["eta"] < row["energy_norm"] else "",
        "" if row["lower"] is None else f"{digits.below(row['lower']):.3e}",
        "" if row["upper"] is None else f"{digits.above(row['upper']):.3e}",
    ]
    error = [f"{row['error']:.3e}"] if "error" in row else []
    return [str(row["step"]), f"{row['num_dofs']:,}", *middle, *error, f"{row['seconds']:.1f}"]


def _interval(entry: Record, value: float) -> str:
    if not entry.get("finite", True):
        return "no finite value"
    return digits.interval(value, entry["lower"], entry["upper"])


def _standing(entry: Record) -> str:
    return "certified" if entry["guaranteed"] else "not certified"
