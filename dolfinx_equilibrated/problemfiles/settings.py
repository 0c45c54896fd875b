"""How to solve: the `[solve]` table of a problem file, and the command's options of those names."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from dolfinx_equilibrated.core.names import quoted, suggestion

#: The name of each method's class, by the name that users give.
METHODS = {"nonconforming": "Nonconforming", "sipg": "SIPG", "lagrange": "Lagrange"}
MAX_DEGREE = 9


class Setting(NamedTuple):
    """A setting's type, default and meaning, and the test and words for its valid values."""

    kind: type
    default: Any
    meaning: str
    is_valid: Callable[[Any], bool] = lambda value: 0 < value < math.inf
    valid_values: str = "a positive number"


SETTINGS = {
    "method": Setting(str, "nonconforming", f"one of {', '.join(METHODS)}"),
    "degree": Setting(
        int, 1, "polynomial degree", lambda k: 1 <= k <= MAX_DEGREE, f"from 1 to {MAX_DEGREE}"
    ),
    "rtol": Setting(
        float,
        0.05,
        "error to reach, relative to each quantity or else to the solution's energy norm",
        lambda value: 0 < value < 1,
        "a fraction between 0 and 1, such as 0.01 for 1%",
    ),
    "atol": Setting(float, None, "error to reach, in each quantity or else in the energy norm"),
    "theta": Setting(
        float,
        None,
        "refine a fixed share of the squared estimate in each step, in place of planned steps",
        lambda value: 0 < value <= 1,
        "above 0 and at most 1",
    ),
    "max_dofs": Setting(int, None, "stop at this many unknowns", valid_values="a whole number > 0"),
    "max_steps": Setting(
        int, None, "stop after this many steps", valid_values="a whole number > 0"
    ),
}

#: The defaults that differ if the problem file names quantities.
WITH_QUANTITIES = {"method": "lagrange", "degree": 2, "rtol": 0.01}


def checked(name: str, value: Any) -> Any:
    """Return a valid value of a setting, or raise a ValueError."""
    setting = SETTINGS[name]
    if name == "method":
        if (method := str(value).strip().lower()) not in METHODS:
            raise ValueError(f"There is no method {quoted(value)}. {suggestion(method, METHODS)}")
        return method
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    # A float such as 1e6 is a fine way to write a count.
    fits = is_number and abs(value) < 1e300 and setting.kind(value) == value
    if not (fits and setting.is_valid(value)):
        raise ValueError(f"{name} must be {setting.valid_values}, not {quoted(value)}.")
    return setting.kind(value)


def overridden(settings: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Apply changes. A new tolerance replaces both old ones, lest the looser end the run."""
    if changes.keys() & {"rtol", "atol"}:
        settings = {**settings, "rtol": None, "atol": None}
    return {**settings, **changes}


def completed(chosen: dict[str, Any], has_quantities: bool) -> dict[str, Any]:
    """Fill in the defaults of the settings that were not chosen."""
    defaults = {name: setting.default for name, setting in SETTINGS.items()}
    if has_quantities:
        defaults |= WITH_QUANTITIES
        if chosen.get("method") == "nonconforming":
            defaults["degree"] = 1  # It has no even degrees.
    return overridden(defaults, chosen)
