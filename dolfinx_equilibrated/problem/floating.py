"""Floating conductors: boundaries with one unknown value each, and a given net outward flow."""

from collections.abc import Mapping
from numbers import Integral, Real

from dolfinx import fem

from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.problem.datum import LARGEST

MAX_CONDUCTORS = 20


def checked_conductors(given: Argument) -> dict[tuple[int, ...], Argument]:
    """The net flow of each conductor, by its tags."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            f"floating must be a dict of net outward flows by facet tag, not {given!r}."
        )
    if len(given) > MAX_CONDUCTORS:
        raise ValueError(f"There are more than the limit of {MAX_CONDUCTORS} floating conductors.")
    conductors: dict[tuple[int, ...], Argument] = {}
    for key, flow in given.items():
        tags = key if isinstance(key, tuple) else (key,)
        if not tags or not all(isinstance(tag, Integral) for tag in tags):
            raise TypeError(f"A key of floating must be a tag or a tuple of tags, not {key!r}.")
        is_number = isinstance(flow, Real | fem.Constant) and not isinstance(flow, bool)
        if not is_number or (isinstance(flow, fem.Constant) and flow.ufl_shape):
            raise TypeError(f"floating[{key}] must be a number or a Constant, not {flow!r}.")
        if not abs(float(flow)) < LARGEST:
            raise ValueError(f"floating[{key}] must be finite, not {float(flow)}.")
        if any(set(tags) & set(other) for other in conductors):
            raise ValueError(f"floating names a tag of {key} twice. Give each to one conductor.")
        conductors[tuple(sorted(map(int, tags)))] = flow
    return dict(sorted(conductors.items(), key=lambda item: item[0]))
