"""Checks a reading against the forms themselves, by assembling both on a test vector."""

from collections.abc import Iterator, Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import MeshTags
from ufl.classes import Expr

from dolfinx_equilibrated.core.compiler import compile_form
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.parts import parts_of
from dolfinx_equilibrated.problem.forms.regions import subdomain_ids

# One expression for everywhere, or one for each tag.
Field = Expr | dict[int, Expr]

# The integrands must agree point by point, so any rule serves, and a low one compiles fast.
_RULE = {"quadrature_degree": 2}
# Of the largest entry. It leaves room for terms that cancel, which round differently.
_MISMATCH = 1e-8
_VECTORS = ("a", "L", "diffusion", "exchange", "load")


def check_reading(
    forms: Mapping[str, list[ufl.Integral]],
    space: fem.FunctionSpace,
    data: Mapping[str, Field],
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
    products = {
        "A": lambda A: switch["diffusion"] * ufl.dot(A * ufl.grad(w), ufl.grad(v)),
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
            products[name](value) * (ds if name in ("alpha", "inflow") else dx)(tag)
        ).integrals()
    ]
    for name, own in forms.items():
        integrals += _applied(own, w, switch[name])
    compiled, vectors = _compile(integrals), {}
    for name, setting in zip(_VECTORS, np.eye(len(_VECTORS)), strict=True):
        switches.value[:] = setting
        vectors[name] = _assemble(compiled, space)[owned]

    read = {"a": vectors["diffusion"] + vectors["exchange"], "L": vectors["load"]}
    for name, mine in read.items():
        theirs = vectors[name]
        sizes = [np.abs(theirs - mine)[is_free[owned]], np.abs(theirs), np.abs(mine)]
        mismatch, *scales = total(comm, [size.max(initial=0.0) for size in sizes], MPI.MAX)
        if mismatch > _MISMATCH * max(scales):
            raise ValueError(
                f"The problem that was read does not give {name} back: on a test vector they "
                f"differ by {mismatch / max(scales):.1e} of their size. Check that each rank tags "
                "the cells and facets that it owns, once each, and that no tag in ds also marks "
                "interior facets, which DOLFINx 0.10 would include; or state a Problem(...)."
            )
    return -1.0 if total(comm, vectors["diffusion"] @ w.x.array[owned]) < 0 else 1.0


def _applied(
    integrals: list[ufl.Integral], w: fem.Function, factor: Expr
) -> Iterator[ufl.Integral]:
    """The integrals with w for the trial function, times a factor."""
    for integral in integrals:
        integrand = ufl.algorithms.expand_derivatives(integral.integrand())
        trials = [u for u in ufl.algorithms.extract_arguments(integrand) if u.number() == 1]
        if not isinstance(integrand, ufl.classes.Zero):
            yield integral.reconstruct(factor * ufl.replace(integrand, dict.fromkeys(trials, w)))


def _compile(integrals: list[ufl.Integral]) -> list[fem.Form]:
    """As few forms as DOLFINx allows, which takes one set of tags for each type of integral."""
    forms: dict[int, list[ufl.Integral]] = {}
    for kind in ("cell", "exterior_facet"):
        alike = [integral for integral in integrals if integral.integral_type() == kind]
        tagged = [integral.subdomain_data() for integral in alike if subdomain_ids(integral)]
        sets = list({id(data): data for data in tagged}.values()) or [None]
        for integral in alike:
            data = integral.subdomain_data() if subdomain_ids(integral) else sets[0]
            number = [data is other for other in sets].index(True)
            forms.setdefault(number, []).append(
                ufl.Integral(
                    integral.integrand(),
                    kind,
                    integral.ufl_domain(),
                    integral.subdomain_id(),
                    _RULE,
                    data,
                )
            )
    return [compile_form(ufl.Form(group)) for group in forms.values()]


def _assemble(forms: list[fem.Form], space: fem.FunctionSpace) -> np.ndarray:
    vector = la.vector(space.dofmap.index_map)
    for form in forms:
        vector.array[:] += fem.assemble_vector(form).array
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array
