"""A problem and its quantities as functions of some parameters."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.data.law import Law
from dolfinx_equilibrated.problem import Problem, companion_of, expressions, on_another_mesh
from dolfinx_equilibrated.problem.fields import FIELDS, map_data
from dolfinx_equilibrated.quantities import Integral, Quantity

#: The value of each parameter, by name.
Point = Mapping[str, float]


class Case(NamedTuple):
    """A problem, and the numbers that are wanted of it."""

    problem: Problem
    quantities: Mapping[str, Quantity]

    def data(self) -> list[Argument]:
        """Every datum of both."""
        found: list[Argument] = []
        for name in FIELDS:
            map_data(name, getattr(self.problem, name), found.append)
        found += [rate for _, rate in self.problem.sources or ()]
        found += [*(self.problem.floating or {}).values(), *(self.problem.contact or {}).values()]
        for quantity in self.quantities.values():
            if isinstance(quantity, Integral):
                map_data("f", quantity.weight, found.append)
        return found

    def on_mesh_of(self, other: Problem) -> "Case":
        """The same on a refinement of its mesh, unless Functions tie it to its own. Collective."""
        mesh = other.mesh
        forms = [datum for datum in self.data() if isinstance(datum, Expr)]
        is_tied = any(expressions.terminals(form, fem.Function) for form in forms)
        if mesh is self.problem.mesh or is_tied or companion_of(self.problem):
            return self

        def carry(datum: Argument) -> Argument:
            return expressions.moved(datum, mesh, lambda f: f) if isinstance(datum, Expr) else datum

        problem = on_another_mesh(self.problem, mesh, carry, other.cell_tags, other.facet_tags)
        return Case(
            problem, {name: q.on_another_mesh(carry) for name, q in self.quantities.items()}
        )


def check_constants(case: Case, given: object, argument: str) -> None:
    """Refuse what is not a dict whose keys are scalar Constants that the case may depend on."""
    if not isinstance(given, Mapping) or not all(
        isinstance(key, fem.Constant) and not key.ufl_shape for key in given
    ):
        raise TypeError(f"{argument} must be a dict whose keys are scalar Constants.")
    if not given:
        raise ValueError(f"{argument} is empty. Name a Constant of the problem.")
    data = case.data()
    forms = [datum for datum in data if isinstance(datum, Expr)]
    used = {constant for form in forms for constant in expressions.terminals(form, fem.Constant)}
    has_callable = any(
        isinstance(d, Law) or (callable(d) and not isinstance(d, Expr)) for d in data
    )
    if not has_callable and not used.issuperset(given):
        raise ValueError(
            f"{argument} names a Constant that the problem does not use. A refined problem has "
            "copies of its Constants, so pass the first one."
        )


def checked_numbers(given: object, argument: str) -> list[float]:
    """Some finite numbers as a list."""
    values: list = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [None]
    if not all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        raise TypeError(f"{argument} must give each Constant a list of numbers, not {given!r}.")
    if not values or not np.isfinite(values).all():
        raise ValueError(f"{argument} must give each Constant finite numbers, not {given!r}.")
    return [float(value) for value in values]


@contextmanager
def setting(case: Case, constants: Mapping[str, fem.Constant]) -> Iterator[Callable[[Point], Case]]:
    """Yield what gives the case other values of its Constants, which get theirs back at the end."""
    before = {name: float(constant.value) for name, constant in constants.items()}

    def at(point: Point) -> Case:
        for name, value in point.items():
            constants[name].value[...] = value
        return case

    try:
        yield at
    finally:
        at(before)
