"""The discrete problem in UFL, a function for each term. The fast assembly is tested against it."""

from collections.abc import Callable
from dataclasses import fields
from functools import reduce
from operator import add

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad
from ufl.algorithms.map_integrands import map_integrands

from dolfinx_equilibrated import methods
from dolfinx_equilibrated.methods.method import Method, with_options
from dolfinx_equilibrated.methods.ufl_data import Contribution, UflData
from dolfinx_equilibrated.problem import Problem, companion_of, sampler_of


def forms(problem: Problem, method: Method) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """The equations that `solve` solves, as UFL forms for DOLFINx's own solvers.

    They hold the data as they are now, so call this again after a change. Where nothing fixes the
    level of u on a part of the mesh, the conditions pin one value there. For quadrilaterals,
    hexahedra and planes in space, the forms are on the simplices that stand in for the mesh.

    Args:
        problem: The problem.
        method: `Nonconforming(k)`, `SIPG(k)` or `Lagrange(k)`.

    Returns:
        The bilinear form, the linear form and the Dirichlet conditions, as `LinearProblem` takes
        them. `estimate` accepts their solution.

    Raises:
        ValueError: For `SIPG` in parallel, if the mesh has no ghost cells.

    >>> import dolfinx_equilibrated as deq
    >>> a, L, bcs = deq.forms(deq.benchmarks.lshape().problem, deq.Nonconforming(3))
    >>> len(a.arguments()), len(L.arguments()), len(bcs)
    (2, 1, 1)
    """
    if companion := companion_of(problem):
        method = with_options(methods.checked(method, companion.split.dim), companion.carry)
        problem = companion.problem
    sampler = sampler_of(problem)
    methods.checked(method, sampler.geometry.dim)
    _refuse_terms_without_form(problem)
    operator, load = sampler.current(method.degree)
    if not operator.is_linear:
        raise ValueError("forms has no UFL form for an A that depends on u. Use solve.")
    scheme = methods.scheme_of(method)(method, operator)
    nodes = scheme.nodes()
    data = UflData(problem, method.degree)
    u = ufl.TrialFunction(nodes.space)
    v = ufl.TestFunction(nodes.space)
    parts = [part for term in TERMS.values() for part in term(data, u, v)]
    further = list(scheme.facet_terms(data, u, v))
    if problem.axisymmetric:
        if further:
            raise ValueError("forms has no axisymmetric SIPG. Use Lagrange or Nonconforming.")
        weight = 2 * np.pi * ufl.SpatialCoordinate(problem.mesh)[0]
        parts = [map_integrands(lambda integrand: weight * integrand, part) for part in parts]
    parts += further
    a = reduce(add, (part for part in parts if len(part.arguments()) == 2))
    L = reduce(add, (part for part in parts if len(part.arguments()) == 1))

    values, is_fixed = scheme.fixed_nodes(nodes, load)
    values.x.array[is_fixed] += load.offset
    values.name = "u_D"
    if not sampler.geometry.comm.allreduce(int(is_fixed.any())):
        return a, L, []
    return a, L, [fem.dirichletbc(values, np.flatnonzero(is_fixed).astype(np.int32))]


def diffusion(data: UflData, u: ufl.Argument, v: ufl.Argument) -> Contribution:
    """(A grad u, grad v), cell by cell."""
    yield dot(data.on_cells("A") * grad(u), grad(v)) * data.dx


def reaction(data: UflData, u: ufl.Argument, v: ufl.Argument) -> Contribution:
    """(c u, v)."""
    if not data.is_zero("c"):
        yield data.on_cells("c") * u * v * data.dx


def robin(data: UflData, u: ufl.Argument, v: ufl.Argument) -> Contribution:
    """<α u, v> on the left, and <α u_R, v> on the right."""
    for (alpha, u_R), ds in data.on_boundary("robin"):
        yield alpha * u * v * ds
        yield alpha * u_R * v * ds


def source(data: UflData, u: ufl.Argument, v: ufl.Argument) -> Contribution:
    """(f, v)."""
    yield data.on_cells("f") * v * data.dx


def neumann(data: UflData, u: ufl.Argument, v: ufl.Argument) -> Contribution:
    """-<g, v>, for the outward flux g."""
    for (g,), ds in data.on_boundary("neumann"):
        yield -g * v * ds


#: The form of each argument of `Problem`. Each method takes the Dirichlet values in its own way.
TERMS: dict[str, Callable[[UflData, ufl.Argument, ufl.Argument], Contribution]] = {
    "A": diffusion,
    "c": reaction,
    "robin": robin,
    "f": source,
    "neumann": neumann,
}
_SETTINGS = ("capacity", "absolute_zero", "axisymmetric")
_NOT_TERMS = ("mesh", "dirichlet", "cell_tags", "facet_tags", *_SETTINGS)


def _refuse_terms_without_form(problem: Problem) -> None:
    """Leaving one out would state another problem."""
    for field in fields(problem):
        is_known = not field.init or field.name in (*TERMS, *_NOT_TERMS)
        if not is_known and getattr(problem, field.name) is not field.default:
            raise ValueError(f"forms has no UFL form for the problem's {field.name}. Use solve.")
