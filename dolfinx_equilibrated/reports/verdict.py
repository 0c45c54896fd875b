"""What a run's numbers mean, in sentences: what is certified, on what terms, and what to try."""

import json
from collections.abc import Iterator, Mapping, Sequence

from dolfinx_equilibrated.core.names import listed, quoted
from dolfinx_equilibrated.estimation import UnboundedError
from dolfinx_equilibrated.problemfiles.settings import METHODS
from dolfinx_equilibrated.quantities import Quantity
from dolfinx_equilibrated.quantities.compound import Coupling
from dolfinx_equilibrated.results import digits
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.parts import Group

_STOPS = {
    "max_dofs": "it stopped at the limit on unknowns",
    "max_steps": "it stopped at the limit on steps",
    "resolution": "round-off keeps the error from falling further",
    "zero": "a quantity cannot be told from zero",
    "infinite": "a quantity has no finite value",
}
ON_BOUNDARY_VALUES = (
    "The least, mean and greatest values are the computed solution's, and are not certified."
)
_BASES = {
    "proved": "it covers the mesh, the solver, round-off and the integration of the data",
    "sampled": "it covers the mesh, the solver and round-off, provided that sampling saw the data",
}
# A flow is worth a word of advice if its half-width is above this share of its value...
_LOOSE = 0.1
# ...unless the interval is below this share of the largest flow, which is as good as zero.
_NEGLIGIBLE = 1e-9


def method(settings: Mapping[str, object]) -> str:
    """Name the discretisation."""
    return f"{METHODS[str(settings['method'])]}({settings['degree']})"


def goal(settings: Record, quantities: Mapping[str, Quantity], units: Mapping[str, str]) -> str:
    """Say what the run works toward."""

    def tolerance(rtol: float | None, atol: float | None, whole: str = "", unit: str = "") -> str:
        limits = [
            f"{100 * rtol:g}%{whole}" if rtol else "",
            f"{atol:g} {unit}".strip() if atol else "",
        ]
        return " or ".join(filter(None, limits))

    overall = settings["rtol"], settings["atol"]
    if not quantities:
        return f"an error of at most {tolerance(*overall, ' of the solution')}, in the energy norm"
    by_tolerance: dict[str, dict[str, None]] = {}
    for name, quantity in quantities.items():
        rtol, atol = (quantity.rtol, quantity.atol) if quantity.rtol or quantity.atol else overall
        words = tolerance(rtol, atol, unit=units[name].replace("°C", "K"))
        whole = name.partition("[")[0] if isinstance(quantity, Coupling) else name
        by_tolerance.setdefault(words, {})[whole] = None
    return "; ".join(f"{', '.join(names)} to within {w}" for w, names in by_tolerance.items())


def headline(summary: Record) -> str:
    """Say whether the goal is met, and what exactly is certified."""
    unknowns, quantities = f"{summary['num_dofs']:,} unknowns", summary["quantities"]
    if summary["solution"]["constant"]:
        value = digits.within(summary["solution"]["greatest"], 0.0)
        return f"The solution is constant, u = {value}, so nothing flows."
    if summary["reason"] == "unbounded":
        return f"NOT certified: this problem's error has no bound. Solved with {unknowns}."
    if not summary["converged"]:
        return f"Tolerance NOT reached: {_STOPS[summary['reason']]}, with {unknowns}."
    if not quantities:
        limit = f"{digits.above(summary['upper']):.4g}"
        if summary["upper"] < summary["energy_norm"]:
            limit = f"{digits.above(100 * summary['upper'] / summary['energy_norm']):.4g}%"
        if not summary["certified"]:
            return f"Tolerance met with {unknowns}, but by an estimate: the error is about {limit}."
        return f"Certified with {unknowns}: the error in the energy norm is at most {limit}."
    certified = [name for name, entry in quantities.items() if entry["guaranteed"]]
    if not certified:
        return f"Tolerance met with {unknowns}, but by estimates that are not certified."
    which = "each quantity" if summary["certified"] else "each quantity that is not estimated"
    if "series" in summary:
        which += f" at each report time, up to t = {summary['series'][-1]['t']:g}"
    return f"Certified with {unknowns}: for {which}, the exact value is in the interval shown."


def on_unbounded(error: UnboundedError, boundaries: Sequence[Group]) -> str:
    """Say why the error has no bound, with the boundaries by name, and how to get one."""
    cause = error.cause[:1].upper() + error.cause[1:]
    if not error.tags:
        return f"{cause}, so the error has no bound. The results are only estimates."
    touched = [group for group in boundaries if set(group.tags) & set(error.tags)]
    # A group such as "all" says nothing about the place, if smaller ones do.
    names = [g.name for g in touched if not any(set(o.tags) < set(g.tags) for o in touched)]
    return (
        f"{cause}{f', on {listed(names)}' * bool(names)}. The exact flow across such a place is "
        "infinite, so the error has no bound, and the results are only estimates. To certify "
        "them, leave an insulated gap there, or give one side a resistance under [robin]."
    )


def coverage(summary: Record) -> Iterator[str]:
    """Say what a guarantee covers, for each basis that the results have."""
    entries = [*summary["quantities"].values(), *summary["boundaries"]]
    bases = {summary["basis"], *(entry["basis"] for entry in entries)}
    for basis in filter(bases.__contains__, _BASES):
        yield f"Where a guarantee is {basis}, {_BASES[basis]}. It takes the model as given."
    caveats = [entry.get("caveat") for entry in entries if entry["basis"] == "sampled"]
    if not summary["quantities"]:
        caveats.append(summary.get("energy_caveat"))
    yield from (f"{caveat}." for caveat in dict.fromkeys(caveats) if caveat)


def reservations(summary: Record) -> Iterator[str]:
    """Say what the intervals leave out, and why some are only estimates."""
    if summary["model"]["mesh"]["order"] > 1:
        yield (
            "The intervals are for the shape that the mesh has, whose curves are close to the "
            "drawn ones. To see how much that matters, mesh again at a higher order."
        )
    if summary["reason"] == "unbounded":
        return  # That holds for all of them, and a warning has said why.
    entries = [*summary["quantities"].items(), *((b["name"], b) for b in summary["boundaries"])]
    by_reason: dict[str, dict[str, None]] = {}
    for name, entry in entries:
        if end := entry.get("guaranteed_end"):
            yield f"Only the {end} end is certified for {quoted(name)}, since {entry['reason']}."
        elif not entry["finite"]:
            yield f"{quoted(name)} has no finite value. {_sentence(entry['reason'])}"
        elif not entry["guaranteed"]:
            by_reason.setdefault(entry["reason"], {})[name] = None
    for reason, names in by_reason.items():
        yield f"Not certified, but only estimated for {listed(names)}, since {reason}."


def _sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:].rstrip('.')}."


def assumptions(model: Record) -> list[str]:
    """Say what a certified interval takes for granted."""
    cells = "curved cells" if model["mesh"]["order"] > 1 else "straight cells"
    depth = "metre" if model["physics"] else "unit"
    in_plane = f" In 2D, a flow is for each {depth} of depth." * (model["mesh"]["dimension"] == 2)
    return [
        "A certified interval holds the value that the exact solution of the model has. It covers "
        "the errors of the mesh, of the linear solver and of round-off.",
        "It does not cover errors in the model: its materials, sources and boundary conditions "
        f"are taken as given, and its shape is that of the first mesh, with {cells}.",
        "Where its basis is proved, the data are enclosed between their sample points. Where it is "
        "sampled, a feature that is far smaller than the cells of every mesh can be missed.",
        f"Numbers are in {'SI units' if model['physics'] else 'the units of the input'}."
        + (" A flow is for the whole revolution." if model.get("axisymmetric") else in_plane)
        + " A flow leaves out what the velocity carries, unless it says otherwise."
        * model.get("has_velocity", False),
    ]


def advice(summary: Record, excess: float | None) -> Iterator[str]:
    """Suggest what would help, given the ratio of the error to what the tolerance allows."""
    reason, settings = summary["reason"], summary["settings"]
    is_file = bool(summary["model"]["files"])
    if reason in ("max_dofs", "max_steps"):
        limit = reason.replace("_", "-")
        yield f"To go on, add --resume and a larger --{limit}.{_forecast(summary, excess)}"
        if settings["degree"] == 1:
            yield (
                "A higher degree often needs a tenth of the unknowns. Try --method lagrange "
                "--degree 2 --overwrite."
            )
        if is_file and not summary["quantities"]:
            yield (
                "If what you need is a flow, a mean or a value, name it under [quantities]. Such "
                "numbers converge twice as fast as the energy error."
            )
    elif reason == "unbounded":
        is_met = summary["quantities"] or (excess is not None and excess <= 1)
        option = "a smaller --rtol" if is_met else "a larger --max-dofs"
        yield f"To see which numbers hold on a finer mesh, add --resume and {option}."
    elif reason == "resolution":
        yield "Ask for a larger tolerance, or try a higher --degree."
    elif reason == "zero":
        yield "No relative tolerance can be met for zero. Give such a quantity an atol."
    elif reason == "tolerance" and is_file and not summary["solution"]["constant"]:
        yield from _on_loose_flows(summary["boundaries"])


def _forecast(summary: Record, excess: float | None) -> str:
    if not excess or not 1 < excess < 1e6:
        return ""
    order = summary["settings"]["degree"] * (2 if summary["quantities"] else 1)
    needed = summary["num_dofs"] * excess ** (summary["model"]["mesh"]["dimension"] / order)
    return f" At the usual rate, the goal takes about {float(f'{needed:.1g}'):,.0f} unknowns."


def _on_loose_flows(boundaries: Sequence[Record]) -> Iterator[str]:
    largest = max((abs(boundary["outward_flux"]) for boundary in boundaries), default=0.0)
    loose = [
        boundary["name"]
        for boundary in boundaries
        if (boundary["upper"] - boundary["lower"]) / 2
        > max(_LOOSE * abs(boundary["outward_flux"]), _NEGLIGIBLE * largest)
    ]
    if loose:
        entry = f"wanted = {{flow = {json.dumps(loose[0], ensure_ascii=False)}}}"
        yield (
            f"The flow through {listed(loose)} is not known to within {_LOOSE:.0%}. To refine for "
            f"{quoted(loose[0])}, write under [quantities] in the problem file: {entry}"
        )
