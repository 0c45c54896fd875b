"""A problem with numbers of interest whose values are known from elsewhere."""

from collections.abc import Mapping
from dataclasses import dataclass

from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.quantities import Quantity


@dataclass(frozen=True)
class Reference:
    """A problem and known values of its quantities. `benchmarks.reference` makes these.

    Attributes:
        problem: The problem, on a coarse mesh.
        quantities: The quantities by name, as `adapt` takes them.
        values: Their known values. Flows are outward.
        tolerances: How far a right answer may be from each value: the last digit's uncertainty,
            or what the standard allows.
    """

    problem: Problem
    quantities: Mapping[str, Quantity]
    values: Mapping[str, float]
    tolerances: Mapping[str, float]


def with_values(problem: Problem, **known: tuple[Quantity, float, float]) -> Reference:
    """From a quantity, its value and its tolerance for each name."""
    return Reference(
        problem,
        {name: row[0] for name, row in known.items()},
        {name: row[1] for name, row in known.items()},
        {name: row[2] for name, row in known.items()},
    )
