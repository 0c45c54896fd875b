"""From a bilinear form, a linear form and Dirichlet conditions to the arguments of `Problem`."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.classes import Expr, ListTensor, ScalarValue, Zero

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.core.aliases import Argument, UserDatum
from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.core.parallel import refuse
from dolfinx_equilibrated.geometry.entities import MeshEntities
from dolfinx_equilibrated.problem.expressions import check_terminal, terminals
from dolfinx_equilibrated.problem.forms.check import Field, check_reading
from dolfinx_equilibrated.problem.forms.conditions import read_conditions
from dolfinx_equilibrated.problem.forms.faces import Faces, boundary_mask
from dolfinx_equilibrated.problem.forms.formulas import Formulas
from dolfinx_equilibrated.problem.forms.nitsche import read_weak_values
from dolfinx_equilibrated.problem.forms.regions import Regions, subdomain_ids, with_subdomain_data
from dolfinx_equilibrated.problem.forms.script import Script
from dolfinx_equilibrated.problem.forms.shift import Shift
from dolfinx_equilibrated.problem.forms.terms import Data, Explicit, read_integral

# Data by name, and the mask of the cells or facets on which they hold.
Term = tuple[Data, np.ndarray]


def read_forms(
    a: ufl.Form,
    L: ufl.Form,
    bcs: Iterable[fem.DirichletBC] | None,
    formulas: Mapping[fem.Function, UserDatum] | None = None,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    mass: ufl.Form | None = None,
) -> tuple[Mesh, dict[str, Argument], Script]:
    """The mesh, the keyword arguments of the `Problem`, and what else was read. Collective."""
    forms = {"a": _integrals(a, "a"), "L": _integrals(L, "L")}
    space = _space(a, forms)
    mesh = space.mesh
    replacements = Formulas(formulas, mesh)
    read = [
        (integral, read_integral(integral, name, mesh.geometry.dim))
        for name, integrals in forms.items()
        for integral in integrals
    ]
    _check_element(space)
    entities = MeshEntities(mesh)
    on_cells = [pair for pair in read if pair[0].integral_type() == "cell"]
    on_facets = [pair for pair in read if pair[0].integral_type() != "cell"]
    data, cell_tags = _cell_data(entities, on_cells + _read_mass(mass, a, forms), cell_tags)
    capacity = data.pop("capacity", Zero())
    boundary_data, facet_tags, is_free = _boundary_data(entities, space, on_facets, bcs, facet_tags)
    dirichlet = boundary_data.pop("dirichlet", {})
    data |= boundary_data
    weak_values = read_weak_values(data)
    sign = check_reading(forms, space, data, (cell_tags, facet_tags), is_free)
    dirichlet |= weak_values
    for name in data.keys() & {"alpha", "inflow"}:
        data[name] = {part: value for part, value in data[name].items() if part not in weak_values}
    shift = None
    if any(isinstance(name, Explicit) for name in data):
        if weak_values:
            raise ValueError(
                "The forms have both Nitsche's terms and a load on grad v, as in a Crank-Nicolson "
                "step. Use a DirichletBC, or take implicit Euler steps."
            )
        shift = Shift(data, space)
        replacements.keep(shift.functions)
        dirichlet = {part: value + shift.expression for part, value in dirichlet.items()}
        for load, factor in [("f", "c"), ("inflow", "alpha")]:
            if factor in data:
                data[load] = _plus_multiple(data.get(load), data[factor], shift.expression)

    def finished(field: Field, factor: float) -> Argument:
        if isinstance(field, dict):
            return {tag: finished(value, factor) for tag, value in field.items()}
        return _plain(replacements.place(field if factor == 1 else _negated(field)))

    alpha = finished(data.get("alpha", {}), sign)
    arguments = {name: finished(data.get(name, Zero()), sign) for name in ("A", "c", "f")} | {
        "capacity": finished(capacity, 1.0),
        "dirichlet": finished(dirichlet, 1.0),
        "neumann": finished(data.get("inflow", {}), -sign) or None,
        "robin": {tag: (value, 0.0) for tag, value in alpha.items()} or None,
        "cell_tags": cell_tags,
        "facet_tags": facet_tags,
    }
    replacements.check_all_used()
    states = [
        leaf
        for integral in forms["L"]
        if integral.integral_type() == "cell"
        for leaf in terminals(integral.integrand(), fem.Function)
        if leaf.ufl_element() == space.ufl_element()
    ]
    is_step = shift is not None or (
        "c" in data and bool(set(states) & set(replacements.unexplained))
    )
    return mesh, arguments, Script(shift, list(replacements.unexplained), is_step and mass is None)


def _read_mass(
    mass: ufl.Form | None, a: ufl.Form, forms: Mapping[str, list[ufl.Integral]]
) -> list[tuple[ufl.Integral, Data]]:
    if mass is None:
        return []
    integrals = _integrals(mass, "mass")
    dim = _space(a, {**forms, "mass": integrals}).mesh.geometry.dim
    is_bilinear = bool(integrals) and len(mass.arguments()) == 2
    read = [(each, read_integral(each, "a", dim)) for each in integrals] if is_bilinear else []
    if not read or any(data.keys() != {"c"} for _, data in read):
        raise ValueError("mass must be a form m * u * v * dx, of a trial and a test function.")
    return [(integral, {"capacity": data["c"]}) for integral, data in read]


def _plus_multiple(load: Any, factor: Field, shift: Expr) -> Field:
    """A load, if there is one, plus the shift times a factor. Both are by part, or neither."""
    if not isinstance(factor, dict):
        return _add(load, factor * shift)
    loads = load or {}
    return loads | {part: _add(loads.get(part), factor[part] * shift) for part in factor}


def _integrals(form: ufl.Form, name: str) -> list[ufl.Integral]:
    if isinstance(form, ufl.ZeroBaseForm | Real) and form == 0:
        return []
    if isinstance(form, fem.Form):
        raise TypeError(f"{name} is compiled. Pass the UFL form that was given to fem.form.")
    if isinstance(form, list | tuple):
        raise ValueError(
            f"{name} is a block system, as of a mixed space. Pass one scalar equation."
        )
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}.")
    return with_subdomain_data(form)


def _space(a: ufl.Form, forms: Mapping[str, list[ufl.Integral]]) -> fem.FunctionSpace:
    """The one scalar space of all test and trial functions."""
    leaves = [
        (name, leaf)
        for name, integrals in forms.items()
        for integral in integrals
        for leaf in terminals(integral.integrand(), Expr)
    ]
    spaces = [leaf.ufl_function_space() for _, leaf in leaves if isinstance(leaf, ufl.Argument)]
    if any(space.value_shape for space in spaces) or any(
        isinstance(leaf, ufl.Argument) and leaf.part() is not None for _, leaf in leaves
    ):
        raise ValueError(
            "The forms are on a vector or mixed space, as for elasticity or a mixed method. Only "
            "one scalar unknown is supported."
        )
    if not forms["a"] or len(a.arguments()) != 2:
        raise ValueError(
            "a must be a bilinear form, of a TrialFunction and a TestFunction, and L a linear "
            "one. Write a residual F with a TrialFunction, and pass ufl.lhs(F) and ufl.rhs(F). "
            "Nonlinear problems are not supported."
        )
    space = a.arguments()[1].ufl_function_space()
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError("The forms have no mesh. Create their space with fem.functionspace.")
    if any(other.ufl_element() != space.ufl_element() for other in spaces):
        raise ValueError(
            "The test and trial functions are in different spaces (a Petrov-Galerkin scheme). "
            "Use one space."
        )
    domains = [integral.ufl_domain() for integrals in forms.values() for integral in integrals]
    if any(domain != space.ufl_domain() for domain in domains + [V.ufl_domain() for V in spaces]):
        raise ValueError("The forms are on more than one mesh. Build them all on one.")
    if space.mesh.topology.cell_name() in ("interval", "prism", "pyramid"):
        raise ValueError(
            f"The mesh has {space.mesh.topology.cell_name()} cells. Use triangles, "
            "quadrilaterals, tetrahedra or hexahedra."
        )
    if space.mesh.geometry.x.dtype != np.float64:
        raise TypeError("The mesh is in single precision. Create it with dtype=numpy.float64.")
    for name, leaf in leaves:
        if isinstance(leaf, ufl.classes.ComplexValue):
            raise TypeError(f"{name} is complex. Only real data are supported.")
        is_function = isinstance(leaf, fem.Function)
        if is_function and not compat.is_domain_of(leaf.function_space.ufl_domain(), space.mesh):
            raise ValueError(
                f"{name} holds the Function {quoted(leaf.name)}, which lives on another mesh than "
                "the test function, such as a submesh. Interpolate it into a DG space on the test "
                "function's mesh."
            )
        check_terminal(leaf, space.mesh, name)
    return space


def _check_element(space: fem.FunctionSpace) -> None:
    element, dim = space.ufl_element(), space.mesh.topology.dim
    if not element.entity_closure_dofs[dim - 1][0] or element.map_type != basix.MapType.identity:
        raise ValueError(
            "The forms are on a discontinuous (DG) space, in which nothing joins the cells. Use a "
            "Lagrange space, or state the problem with Problem(...)."
        )


def _cell_data(
    entities: MeshEntities, read: list[tuple[ufl.Integral, Data]], given: MeshTags | None
) -> tuple[dict[Any, Any], MeshTags | None]:
    whole = np.ones(entities.halo(entities.dim).size, dtype=bool)
    regions = Regions(entities, entities.dim, whole, [pair[0] for pair in read], given)
    terms = [(data, regions.mask(integral)) for integral, data in read]
    conducts = np.zeros_like(whole)
    for data, mask in terms:
        conducts |= mask & ("A" in data)
    refuse(
        entities.comm,
        not conducts.all(),
        "a has no diffusion term, such as inner(grad(u), grad(v)) * dx, on some or all of the "
        "cells. Give every cell one.",
    )
    by_tag = {name for data, mask in terms if mask is not whole for name in data}
    if by_tag and any(isinstance(name, Explicit) for data, _ in terms for name in data):
        by_tag = {name for data, _ in terms for name in data}  # The shift mixes them.
    tagged, everywhere = (
        [({k: v for k, v in data.items() if (k in by_tag) == side}, mask) for data, mask in terms]
        for side in (True, False)
    )
    fields, tags = _sum_by_part(regions, [term for term in tagged if term[0]])
    for data, _ in everywhere:
        fields |= {name: _add(fields.get(name), value) for name, value in data.items()}
    return fields, tags


def _boundary_data(
    entities: MeshEntities,
    space: fem.FunctionSpace,
    read: list[tuple[ufl.Integral, Data]],
    bcs: Iterable[fem.DirichletBC] | None,
    given: MeshTags | None,
) -> tuple[dict[Any, Any], MeshTags | None, np.ndarray]:
    """The data by tag, the tags, and the mask of the free degrees of freedom."""
    whole = boundary_mask(entities)
    regions = Regions(entities, entities.dim - 1, whole, [pair[0] for pair in read], given)
    masks = [regions.mask(integral) for integral, _ in read]
    natural, fixed = np.zeros((2, len(whole)), dtype=bool)
    for (integral, _), mask in zip(read, masks, strict=True):
        natural |= mask & (subdomain_ids(integral) is not None)
    faces = Faces(entities, space, regions.markers)
    terms: list[Term] = []
    for condition in read_conditions(bcs, space, faces, natural):
        terms.append(({"dirichlet": condition.value}, condition.facets))
        fixed |= condition.facets
    # The test functions vanish on the Dirichlet boundary, and the forms' terms with them.
    terms += [(data, mask & ~fixed) for (_, data), mask in zip(read, masks, strict=True)]
    return *_sum_by_part(regions, terms), ~faces.dofs_of(fixed[faces.facets])


def _sum_by_part(regions: Regions, terms: list[Term]) -> tuple[dict[Any, Any], MeshTags | None]:
    """For each name the sum of its terms on each part, and the tags that number the parts."""
    tags, parts = regions.divide([mask for _, mask in terms])
    fields: dict[str | Explicit, dict[int, Expr]] = {}
    for (data, _), numbers in zip(terms, parts, strict=True):
        for name, value in data.items():
            field = fields.setdefault(name, {})
            field |= {number: _add(field.get(number), value) for number in numbers}
    return {name: field for name, field in fields.items() if field}, tags


def _add(first: Expr | None, second: Expr) -> Expr:
    """The sum, in which a scalar beside a matrix is a multiple of the identity."""
    if first is None:
        return second
    if not (shape := first.ufl_shape or second.ufl_shape):
        return first + second
    if len(shape) == 1:
        return ufl.as_vector([first[i] + second[i] for i in range(shape[0])])
    return ufl.as_matrix(
        [
            [
                sum(
                    term[i, j] if term.ufl_shape else term * int(i == j) for term in (first, second)
                )
                for j in range(shape[1])
            ]
            for i in range(shape[0])
        ]
    )


def _negated(value: Expr) -> Expr:
    """The negative, entry by entry, so that numbers stay numbers."""
    if isinstance(value, ListTensor):
        return ufl.as_tensor([_negated(entry) for entry in value.ufl_operands])
    return -value


def _plain(value: Argument) -> Argument:
    """A number or an array for a literal, which then needs no compiling."""
    if isinstance(value, ScalarValue | Zero):
        return np.zeros(value.ufl_shape) if value.ufl_shape else float(value)
    if isinstance(value, ListTensor):
        entries = [_plain(entry) for entry in value.ufl_operands]
        if not any(isinstance(entry, Expr) for entry in entries):
            return np.array(entries)
    return value
