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
from dolfinx_equilibrated.problem.contact import conductances
from dolfinx_equilibrated.problem.fields import FIELDS, map_data
from dolfinx_equilibrated.problem.floating import checked_conductors
from dolfinx_equilibrated.problem.forms import read_forms
from dolfinx_equilibrated.problem.forms.script import Script
from dolfinx_equilibrated.problem.forms.shift import Shift
from dolfinx_equilibrated.problem.sampler import Sampler
from dolfinx_equilibrated.problem.sources import checked_sources


class _Default(float):
    """The zero that stands for an argument that was left out."""


_ZERO_UNLESS_ROBIN = _Default(0.0)
_OPTIONS = ("absolute_zero", "sources", "floating", "contact", "axisymmetric")  # No fields.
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
            them that names every cell tag. A `Law` makes it depend on u.
        f: The source: a datum, or a dict of them by cell tag, with zero on the other cells.
        c: The reaction coefficient, which must not be negative, in the same forms as `f`.
        capacity: The m of m u_t, given like `f`. Only `evolve` uses it.
        velocity: The b of a further term b·grad u: a vector datum, or a dict of them by cell tag.
        dirichlet: The values of u: a dict of data by facet tag, one datum for all the boundary
            that no dict names, or `None`. If it is left out it is zero, or `None` with `robin`.
        neumann: The outward flux -A grad u · n, in the same forms. It is zero on boundary that no
            condition covers.
        robin: Pairs of data (α, u_R) in the same forms, for an outward flux α (u - u_R) with
            α ≥ 0. Where `neumann` holds too, the flux is the sum.
        radiation: Pairs of data (ε, u_E) in the same forms, for a further outward flux
            ε σ (T⁴ - T_E⁴) in SI units, with T and T_E the kelvin values of u and u_E.
        absolute_zero: The value of u at 0 K. Radiation needs it.
        sources: Pairs (point, rate). A rate, the flow out of the point, is a number or Constant.
        contact: By the tag of inner facets, a conductance h: the flux across them is h times the
            jump of u. It is a number or a Constant, and needs `SIPG`.
        floating: By facet tag, the net outward flow of a conductor that has one unknown value.
            A tuple of tags is one conductor. A flow is a number or a Constant.
        axisymmetric: Whether the 2D mesh is a section of a body of revolution, with x the radius.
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
    capacity: Argument = 0.0
    velocity: Argument = None
    dirichlet: Argument = _ZERO_UNLESS_ROBIN
    neumann: Argument = None
    robin: Argument = None
    radiation: Argument = None
    absolute_zero: float | None = None
    sources: Argument = None
    contact: Argument = None
    floating: Argument = None
    axisymmetric: bool = False
    cell_tags: MeshTags | None = None
    facet_tags: MeshTags | None = None
    _sampler: Sampler = field(init=False)
    _companions: Companions | None = field(init=False, default=None)
    _script: Script | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        if self.dirichlet is _ZERO_UNLESS_ROBIN and not (
            self.robin is None and self.radiation is None
        ):
            object.__setattr__(self, "dirichlet", None)
        object.__setattr__(self, "sources", checked_sources(self.sources) or None)
        if self.contact is not None:
            joints = _frozen(by_single_tags("contact", self.contact))
            object.__setattr__(self, "contact", joints if conductances(joints) else None)
        conductors = checked_conductors(self.floating)
        object.__setattr__(self, "floating", _FrozenDict(conductors) if conductors else None)
        if not isinstance(self.axisymmetric, bool | np.bool_):
            raise TypeError(f"axisymmetric must be True or False, not {self.axisymmetric!r}.")
        is_number = isinstance(self.absolute_zero, Real) and np.isfinite(float(self.absolute_zero))
        if self.radiation is not None and not is_number:
            raise ValueError(
                "radiation needs absolute_zero: -273.15 if u is in °C, or 0 if it is in kelvin."
            )
        for name, kind in FIELDS.items():
            object.__setattr__(
                self, name, _frozen(by_single_tags(name, getattr(self, name)), len(kind.roles) > 1)
            )
        if needs_split(self.mesh):
            if self.contact:
                raise ValueError("contact needs triangles in 2D, or tetrahedra. Use read_mesh.")
            if (
                self.sources or self.axisymmetric or self.velocity is not None
            ) and self.mesh.geometry.dim > self.mesh.topology.dim:
                raise ValueError(
                    "sources, velocity and axisymmetric need a planar mesh with two coordinates."
                )
            exact = Companion(self, Split(self.mesh), _restated)
            object.__setattr__(self, "_sampler", sampler_of(exact.problem))
            object.__setattr__(self, "_companions", Companions(self, exact, on_another_mesh))
            return
        arguments = {name: getattr(self, name) for name in (*FIELDS, *_OPTIONS)}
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
        mass: ufl.Form | None = None,
    ) -> "Problem":
        """The problem that a script's UFL forms and Dirichlet conditions state.

        Args:
            a: The bilinear form, with diffusion and any reaction, Robin and Nitsche terms.
            L: The linear form. It may hold the explicit half of a Crank-Nicolson step.
            bcs: The conditions that go with them.
            formulas: For Functions in the forms or conditions, the data to take in their place.
                Otherwise a Function is the datum, and not the formula that it was made from. A
                condition's `g` serves as a key too.
            cell_tags: The tags that quantities name. By default, those of the forms' `dx`.
            facet_tags: Likewise, by default those of the forms' `ds`.
            mass: For `evolve`, the form m u v dx. Then `a` and `L` hold no time step.

        Raises:
            ValueError: If the forms have any other term, or a condition is not on boundary facets.

        >>> from mpi4py import MPI
        >>> from dolfinx.mesh import create_unit_square
        >>> V = fem.functionspace(create_unit_square(MPI.COMM_WORLD, 2, 2), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = 3 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + 2 * u * v * ufl.dx
        >>> problem = Problem.from_forms(a, 5 * v * ufl.dx)
        >>> problem.A, problem.c, problem.f
        (3.0, 2.0, 5.0)
        """
        mesh, arguments, script = read_forms(a, L, bcs, formulas, cell_tags, facet_tags, mass)
        problem = cls(mesh, **arguments)
        object.__setattr__(problem, "_script", script)
        return problem if script.shift is None else _ShiftedProblem(problem)

    def __repr__(self) -> str:
        dim = self.mesh.topology.dim
        return f"<Problem on {self.mesh.topology.index_map(dim).size_global} cells in {dim}D>"


class _ShiftedProblem(Problem):
    """Forms with a load on grad v. Its data are those of the problem that u + shift solves."""

    inner: Problem

    def __init__(self, inner: Problem) -> None:
        vars(self).update(vars(inner), inner=inner)


def without_shift(problem: Problem) -> tuple[Problem, Shift | None]:
    """An ordinary problem, and what must be added to the given one's unknown to get its own."""
    if not isinstance(problem, _ShiftedProblem):
        return problem, None
    assert problem._script is not None and problem._script.shift is not None
    problem._script.shift.update()
    return problem.inner, problem._script.shift


def as_ordinary(
    problem: Problem, uh: fem.Function, *, is_for_bounds: bool = False
) -> tuple[Problem, fem.Function]:
    """An ordinary problem, and a function that has uh's error in it. Collective."""
    problem, shift = without_shift(problem)
    geometry = sampler_of(problem).geometry
    if is_for_bounds and problem._script is not None:
        problem._script.warn_of_interpolants(geometry)
    return problem, shift.added_to(uh) if shift and isinstance(uh, fem.Function) else uh


def is_from_forms(problem: Problem) -> bool:
    """Whether it was read from forms, so that nobody can have misstated it."""
    return problem._script is not None


def sampler_of(problem: Problem) -> Sampler:
    """The problem's validated data, for the other parts of the package."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
    if isinstance(problem, _ShiftedProblem):
        raise ValueError(
            "The forms have a load on grad v, as in a Crank-Nicolson step. Only solve, estimate, "
            "error_bounds and quantity_bounds take such a problem. Take implicit Euler steps."
        )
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
    arguments |= {name: getattr(problem, name) for name in _OPTIONS}
    arguments["sources"] = [(point, carry(rate)) for point, rate in problem.sources or ()]
    for name in ("contact", "floating"):
        arguments[name] = {key: carry(value) for key, value in (arguments[name] or {}).items()}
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
