"""Checks a reading against the forms themselves, by assembling both on a test vector."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, meshtags
from ufl.classes import Expr

from dolfinx_equilibrated.core.compiler import compile_form
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.parts import parts_of
from dolfinx_equilibrated.problem.expressions import terminals
from dolfinx_equilibrated.problem.forms.nitsche import NITSCHE_DATA, NITSCHE_FORM
from dolfinx_equilibrated.problem.forms.regions import subdomain_ids
from dolfinx_equilibrated.problem.forms.terms import Explicit

# One expression for everywhere, or one for each tag.
Field = Expr | dict[int, Expr]

# The integrands must agree point by point, so any rule serves, and a low one compiles fast.
_RULE = {"quadrature_degree": 2}
# Of the largest entry. It leaves room for terms that cancel, which round differently.
_MISMATCH = 1e-8
_VECTORS = ("a", "L", "diffusion", "exchange", "load")
_TAGGING = (
    "Check that each rank tags the cells and facets that it owns, once each, and that no tag in ds "
    "also marks interior facets, which DOLFINx 0.10 would include; or state a Problem(...)."
)


def check_reading(
    forms: Mapping[str, list[ufl.Integral]],
    space: fem.FunctionSpace,
    data: Mapping[Any, Field],
    tags: tuple[MeshTags | None, MeshTags | None],
    is_free: np.ndarray,
) -> float:
    """Refuse data that do not give the forms back. Collective.

    Args:
        forms: The integrals of "a" and "L".
        space: The space of their test and trial functions.
        data: The factors of the terms, by the names that `read_integral` gives them.
        tags: The cell tags and the facet tags that the data name.
        is_free: The degrees of freedom that no Dirichlet condition fixes.

    Returns:
        The sign of the diffusion term: -1.0 if the script's equation is written as its negative.
    """
    comm, w, v = space.mesh.comm, fem.Function(space), ufl.TestFunction(space)
    w.x.array[:] = np.random.default_rng(comm.rank).uniform(-1, 1, len(w.x.array))
    w.x.scatter_forward()
    owned = slice(space.dofmap.index_map.size_local)

    # One compiled form serves for all the vectors, with the other terms switched off.
    switches = fem.Constant(space.mesh, np.zeros(len(_VECTORS)))
    switch = dict(zip(_VECTORS, switches, strict=True))

    def diffusion(name: str, u: fem.Function, A: Expr) -> Expr:
        return switch[name] * ufl.dot(A * ufl.grad(u), ufl.grad(v))

    def conormal(_: Expr) -> Expr:
        """Not the factor that was read, but the one that makes Nitsche's terms consistent."""
        A = _on_all_cells(data["A"], parts_of(tags[0]), space.mesh)
        return -switch["exchange"] * ufl.dot(A * ufl.grad(w), ufl.FacetNormal(space.mesh)) * v

    products: dict[Any, Any] = {
        "A": partial(diffusion, "diffusion", w),
        **{k: partial(diffusion, "load", k.function) for k in data if isinstance(k, Explicit)},
        "conormal": conormal,
        "adjoint": lambda b: switch["exchange"] * w * ufl.dot(b, ufl.grad(v)),
        "adjoint_load": lambda b: switch["load"] * ufl.dot(b, ufl.grad(v)),
        **dict.fromkeys(("c", "alpha"), lambda factor: switch["exchange"] * factor * w * v),
        **dict.fromkeys(("f", "inflow"), lambda load: switch["load"] * load * v),
    }
    dx, ds = (
        measure(domain=space.mesh, subdomain_data=parts_of(given))
        for measure, given in zip((ufl.dx, ufl.ds), tags, strict=True)
    )
    integrals = [
        integral
        for name, field in data.items()
        for tag, value in (field if isinstance(field, dict) else {"everywhere": field}).items()
        for integral in (
            products[name](value) * (ds if name in ("alpha", "inflow", *NITSCHE_DATA) else dx)(tag)
        ).integrals()
    ]
    for name, own in forms.items():
        integrals += _applied(own, w, switch[name])
    compiled, vectors = _compile(integrals, space.mesh), {}
    for name, setting in zip(_VECTORS, np.eye(len(_VECTORS)), strict=True):
        switches.value[:] = setting
        vectors[name] = _assemble(compiled, space)[owned]

    read = {"a": vectors["diffusion"] + vectors["exchange"], "L": vectors["load"]}
    for name, mine in read.items():
        theirs = vectors[name]
        sizes = [np.abs(theirs - mine)[is_free[owned]], np.abs(theirs), np.abs(mine)]
        mismatch, *scales = total(comm, [size.max(initial=0.0) for size in sizes], MPI.MAX)
        if mismatch > _MISMATCH * max(scales):
            has_nitsche = any(
                terminals(integral.integrand(), ufl.FacetNormal) for integral in forms["a"]
            )
            raise ValueError(
                f"The problem that was read does not give {name} back: on a test vector they "
                f"differ by {mismatch / max(scales):.1e} of their size. "
                + (NITSCHE_FORM if has_nitsche else _TAGGING)
            )
    return -1.0 if total(comm, vectors["diffusion"] @ w.x.array[owned]) < 0 else 1.0


def _on_all_cells(A: Field, parts: MeshTags | None, mesh: Mesh) -> Expr:
    """A conductivity by part as one expression, which a boundary facet takes from its cell."""
    if not isinstance(A, dict):
        return A
    assert parts is not None
    label = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    label.x.array[label.function_space.dofmap.list[parts.indices, 0]] = parts.values
    identity = ufl.Identity(mesh.geometry.dim)
    result = 0 * identity
    for part, value in A.items():
        result = ufl.conditional(abs(label - part) < 0.5, value * identity, result)
    return result


def _applied(
    integrals: list[ufl.Integral], w: fem.Function, factor: Expr
) -> Iterator[ufl.Integral]:
    """The integrals with w for the trial function, times a factor."""
    for integral in integrals:
        integrand = ufl.algorithms.expand_derivatives(integral.integrand())
        trials = [u for u in ufl.algorithms.extract_arguments(integrand) if u.number() == 1]
        if not isinstance(integrand, ufl.classes.Zero):
            yield integral.reconstruct(factor * ufl.replace(integrand, dict.fromkeys(trials, w)))


def _compile(integrals: list[ufl.Integral], mesh: Mesh) -> list[fem.Form]:
    """As few forms as DOLFINx allows, which takes one set of tags for each type of integral."""
    forms: dict[int, list[ufl.Integral]] = {}
    for kind in ("cell", "exterior_facet"):
        alike = [integral for integral in integrals if integral.integral_type() == kind]
        tagged = [integral.subdomain_data() for integral in alike if subdomain_ids(integral)]
        sets = list({id(data): data for data in tagged}.values()) or [None]
        used = sorted({number for integral in alike for number in subdomain_ids(integral) or ()})
        renumbered = [_renumbered(data, used, mesh) for data in sets]
        for integral in alike:
            ids = subdomain_ids(integral)
            data = integral.subdomain_data() if ids else sets[0]
            number = [data is other for other in sets].index(True)
            where: Any = tuple(map(used.index, ids)) if ids else "everywhere"
            forms.setdefault(number, []).append(
                ufl.Integral(
                    integral.integrand(),
                    kind,
                    integral.ufl_domain(),
                    where,
                    _RULE,
                    renumbered[number],
                )
            )
    return [compile_form(ufl.Form(group)) for group in forms.values()]


def _renumbered(data: Any, used: list[int], mesh: Mesh) -> Any:
    """The used tags by their places in that list. DOLFINx takes no negative number in a measure."""
    if data is None or isinstance(data, list):
        return data and [(used.index(key), rows) for key, rows in data if key in used]
    is_used = np.isin(data.values, used)
    places = np.searchsorted(used, data.values[is_used]).astype(np.int32)
    return meshtags(mesh, data.dim, data.indices[is_used], places)


def _assemble(forms: list[fem.Form], space: fem.FunctionSpace) -> np.ndarray:
    vector = la.vector(space.dofmap.index_map)
    for form in forms:
        vector.array[:] += fem.assemble_vector(form).array
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array
