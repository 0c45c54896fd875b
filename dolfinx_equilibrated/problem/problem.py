"""The boundary value problem, as users state it."""

from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import NoReturn

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_equilibrated.core.aliases import Argument, UserDatum
from dolfinx_equilibrated.geometry.splitting import Split, needs_split
from dolfinx_equilibrated.problem.companion import Companion, Companions
from dolfinx_equilibrated.problem.fields import FIELDS, map_data
from dolfinx_equilibrated.problem.forms import read_forms
from dolfinx_equilibrated.problem.sampler import Sampler


class _Default(float):
    """The zero that stands for an argument that was left out."""


_ZERO_UNLESS_ROBIN = _Default(0.0)
_IS_ORIGINAL = ContextVar("is_original", default=True)


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """-div(A grad u) + c u = f, with a Dirichlet, Neumann or Robin condition on the boundary.

    A datum is a number, a `Constant`, a `Function`, a UFL expression, or a NumPy callable as in
    `Function.interpolate`. Each call that takes the problem sees the data's values at that time.
    The key of a dict is a tag, or a tuple of tags that share the value.

    Attributes:
        mesh: Triangles, quadrilaterals, tetrahedra or hexahedra, straight or curved. A planar mesh
            may have three coordinates.
        A: The conductivity: a datum or a symmetric positive definite matrix of data, or a dict of
            them that names every cell tag.
        f: The source: a datum, or a dict of them by cell tag, with zero on the other cells.
        c: The reaction coefficient, which must not be negative, in the same forms as `f`.
        dirichlet: The values of u: a dict of data by facet tag, one datum for all the boundary
            that no dict names, or `None`. If it is left out it is zero, or `None` with `robin`.
        neumann: The outward flux -A grad u · n, in the same forms. It is zero on boundary that no
            condition covers.
        robin: Pairs of data (α, u_R) in the same forms, for an outward flux α (u - u_R) with
            α ≥ 0. Where `neumann` holds too, the flux is the sum.
        cell_tags: The tags that the dicts for `A`, `f` and `c` name.
        facet_tags: The tags that the dicts for the boundary conditions name.

    Raises:
        TypeError: On every rank, if an argument is of the wrong kind.
        ValueError: On every rank, if an argument has a value that is not valid.
    """

    mesh: Mesh
    _: KW_ONLY
    A: Argument = 1.0
    f: Argument = 0.0
    c: Argument = 0.0
    dirichlet: Argument = _ZERO_UNLESS_ROBIN
    neumann: Argument = None
    robin: Argument = None
    cell_tags: MeshTags | None = None
    facet_tags: MeshTags | None = None
    _sampler: Sampler = field(init=False)
    _companions: Companions | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        if self.dirichlet is _ZERO_UNLESS_ROBIN and self.robin is not None:
            object.__setattr__(self, "dirichlet", None)
        for name, kind in FIELDS.items():
            object.__setattr__(
                self, name, _frozen(by_single_tags(name, getattr(self, name)), len(kind.roles) > 1)
            )
        if needs_split(self.mesh):
            exact = Companion(self, Split(self.mesh), _restated)
            object.__setattr__(self, "_sampler", sampler_of(exact.problem))
            object.__setattr__(self, "_companions", Companions(self, exact, on_another_mesh))
            return
        arguments = {name: getattr(self, name) for name in FIELDS}
        sampler = Sampler(self.mesh, arguments, self.cell_tags, self.facet_tags, _IS_ORIGINAL.get())
        object.__setattr__(self, "_sampler", sampler)

    @classmethod
    def from_forms(
        cls,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Iterable[fem.DirichletBC] = (),
        *,
        formulas: Mapping[fem.Function, UserDatum] | None = None,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
    ) -> "Problem":
        """The problem that a script's UFL forms and Dirichlet conditions state.

        Args:
            a: The bilinear form, with diffusion and any reaction and Robin terms.
            L: The linear form.
            bcs: The conditions that go with them.
            formulas: For Functions in the forms or conditions, the data to take in their place.
                Otherwise a Function is the datum, and not the formula that it was made from.
            cell_tags: The tags that quantities name. By default, those of the forms' `dx`.
            facet_tags: Likewise, by default those of the forms' `ds`.

        Raises:
            ValueError: If the forms have any other term, or a condition is not on boundary facets.
        """
        mesh, arguments = read_forms(a, L, bcs, formulas, cell_tags, facet_tags)
        return cls(mesh, **arguments)

    def __repr__(self) -> str:
        dim = self.mesh.topology.dim
        return f"<Problem on {self.mesh.topology.index_map(dim).size_global} cells in {dim}D>"


def sampler_of(problem: Problem) -> Sampler:
    """The problem's validated data, for the other parts of the package."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
    return problem._sampler


def companion_of(problem: Problem, uh: fem.Function | None = None) -> Companion | None:
    """What stands in for a problem on other cells than plain simplices, up to date. Collective.

    It is the one that suits `uh`, or without that the one to solve and refine on.
    """
    sampler_of(problem)
    return None if problem._companions is None else problem._companions.current(uh)


def on_another_mesh(
    problem: Problem,
    mesh: Mesh,
    carry: Callable[[Argument], Argument],
    cell_tags: MeshTags | None,
    facet_tags: MeshTags | None,
) -> Problem:
    """The same problem on a mesh to which `carry` moves each datum. It repeats no warning."""
    token = _IS_ORIGINAL.set(False)
    try:
        moved = _restated(problem, mesh, carry, cell_tags, facet_tags)
    finally:
        _IS_ORIGINAL.reset(token)
    return moved


def _restated(
    problem: Problem,
    mesh: Mesh,
    carry: Callable[[Argument], Argument],
    cell_tags: MeshTags | None,
    facet_tags: MeshTags | None,
) -> Problem:
    arguments = {name: map_data(name, getattr(problem, name), carry) for name in FIELDS}
    return Problem(mesh, cell_tags=cell_tags, facet_tags=facet_tags, **arguments)


class _FrozenDict(dict):
    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("A Problem is immutable. Create another, or use dataclasses.replace.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


def by_single_tags(name: str, given: Argument) -> Argument:
    """A dict whose keys may be tuples of tags, as one with an entry for each tag."""
    if not isinstance(given, Mapping):
        return given
    entries: dict[Argument, Argument] = {}
    for key, value in given.items():
        for tag in key if isinstance(key, tuple) else [key]:
            if not _are_same(entries.setdefault(tag, value), value):
                raise ValueError(f"{name} gives tag {tag} two different values. Keep one of them.")
    return entries


def _are_same(first: Argument, second: Argument) -> bool:
    if first is second:
        return True
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_are_same, first, second))
    return all(isinstance(v, Real | np.ndarray) for v in (first, second)) and np.array_equal(
        first, second
    )


def _frozen(value: Argument, is_tuple: bool = False) -> Argument:
    """A copy that neither the caller nor a reader of the attribute can change."""
    if isinstance(value, Mapping):
        return _FrozenDict({key: _frozen(entry, is_tuple) for key, entry in value.items()})
    if not isinstance(value, list | tuple | np.ndarray):
        return value
    if is_tuple and (not isinstance(value, np.ndarray) or value.ndim):
        return tuple(map(_frozen, value))
    if _holds_expression(value):
        return ufl.as_tensor(value)
    value = np.array(value)
    value.flags.writeable = False
    return value


def _holds_expression(value: Argument) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_expression, value))
    return isinstance(value, ufl.classes.Expr)
