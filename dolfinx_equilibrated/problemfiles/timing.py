"""The table `[time]` of a problem file."""

from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.problemfiles.formulas import Formula
from dolfinx_equilibrated.problemfiles.keys import Entry, with_known_keys, within
from dolfinx_equilibrated.problemfiles.scope import Scope
from dolfinx_equilibrated.problemfiles.values import parse_data, scalar
from dolfinx_equilibrated.transient.evolution import MAX_REPORTS, checked_times

_LAST_DIGITS = 1e-12


class Timing(NamedTuple):
    """The report times, and the initial value: data like `f`, or "steady"."""

    times: np.ndarray
    initial: Argument


def parse_timing(entry: Entry, scope: Scope) -> Timing:
    """Read it, with groups by name."""
    with within("time"):
        given = with_known_keys(entry, ("initial", "report")) if isinstance(entry, dict) else {}
        if "report" not in given:
            raise ValueError(
                "Write [time], and below it the times to report, as in report = [60, 3600] or "
                "report = {every = 3600, until = 86400}."
            )
        initial = given.get("initial", 0.0)
        if isinstance(initial, str) and initial.strip().lower() == "steady":
            return Timing(_times(given["report"], scope), "steady")
        return Timing(_times(given["report"], scope), parse_data("initial", initial, scope))


def _times(entry: Entry, scope: Scope) -> np.ndarray:
    if not isinstance(entry, dict):
        listing = entry if isinstance(entry, list) else [entry]
        return checked_times([_number(time, scope) for time in listing], "report")
    given = with_known_keys(entry, ("every", "until"))
    if len(given) < 2:
        raise ValueError("Give both every and until, as in report = {every = 3600, until = 86400}.")
    step, end = (_number(given[key], scope) for key in ("every", "until"))
    if not 0 < step <= end <= MAX_REPORTS * step:
        raise ValueError(f"every must be positive, and go 1 to {MAX_REPORTS:,} times into until.")
    count = int(np.ceil(end / step * (1 - _LAST_DIGITS)))
    return checked_times(np.append(step * np.arange(1, count), end), "report")


def _number(entry: Entry, scope: Scope) -> float:
    if isinstance(value := scalar(entry, scope), Formula):
        raise ValueError(f"A report time is one number, which {quoted(entry)} is not.")
    return value
