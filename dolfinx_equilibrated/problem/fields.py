"""The table of a problem's data. Whatever copies, carries or compares problems goes through it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.diffusion import Diffusion
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.pieces import ByTag
from dolfinx_equilibrated.problem.term import Term


class Role(NamedTuple):
    """What one datum does in the equation.

    Attributes:
        symbol: Its name in the package and in messages.
        term: The term of the operator that it is the coefficient of, if it is not part of the load.
        may_be_tensor: Whether it may be a matrix.
        is_vector: Whether it is a vector.
    """

    symbol: str
    term: Callable[[Support, ByTag, int], Term] | None = None
    may_be_tensor: bool = False
    is_vector: bool = False


class Field(NamedTuple):
    """An argument of `Problem` that holds data, plainly or in a dict by tag.

    Attributes:
        on_facets: Whether it lives on the boundary, or else on the cells.
        roles: One role, or one for each member of a tuple.
    """

    on_facets: bool
    roles: tuple[Role, ...]


FIELDS = {
    "A": Field(False, (Role("A", Diffusion, may_be_tensor=True),)),
    "c": Field(False, (Role("c", Exchange),)),
    "f": Field(False, (Role("f"),)),
    "capacity": Field(False, (Role("m"),)),
    "velocity": Field(False, (Role("b", is_vector=True),)),
    "dirichlet": Field(True, (Role("u_D"),)),
    "neumann": Field(True, (Role("g"),)),
    "robin": Field(True, (Role("α", Exchange), Role("u_R"))),
    "radiation": Field(True, (Role("ε"), Role("u_E"))),
}


def map_data(name: str, given: Argument, change: Callable[[Argument], Argument]) -> Argument:
    """An argument with `change` applied to each datum in it, in the same order on every rank."""
    if isinstance(given, Mapping):
        return {tag: map_data(name, given[tag], change) for tag in sorted(given)}
    if len(FIELDS[name].roles) > 1 and isinstance(given, tuple):
        return tuple(map(change, given))
    return None if given is None else change(given)
