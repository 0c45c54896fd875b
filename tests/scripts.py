"""What an ordinary DOLFINx script does: fix values, solve its forms, and measure its error."""

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from support import integrate

from dolfinx_equilibrated.core import compat


def arguments(mesh, degree=1):
    V = fem.functionspace(mesh, ("Lagrange", degree))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def interpolated(V, formula):
    function = fem.Function(V)
    function.interpolate(formula)
    return function


def fixed(V, value, where):
    """A condition where a predicate holds, or on some facets."""
    if callable(where):
        dofs = fem.locate_dofs_geometrical(V, where)
    else:
        dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, where)
    if isinstance(value, fem.Function):
        return fem.dirichletbc(value, dofs)
    return fem.dirichletbc(value, dofs, V)


def at(axis, *values):
    return lambda x: np.isclose(x[axis][:, None], values).any(axis=1)


def outline(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def solver(a, L, bcs, options=None):
    prefix = {"petsc_options_prefix": "script_"} if compat.DOLFINX >= (0, 10) else {}
    options = options or {"ksp_type": "preonly", "pc_type": "lu"}
    return LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)


def energy_error(a, exact, uh):
    """The error in the norm of the script's own form."""
    form = ufl.replace(a, dict.fromkeys(a.arguments(), exact - uh))
    rule = {"quadrature_degree": 2 * uh.ufl_element().embedded_superdegree + 6}
    return (
        integrate(ufl.Form([part.reconstruct(metadata=rule) for part in form.integrals()])) ** 0.5
    )
