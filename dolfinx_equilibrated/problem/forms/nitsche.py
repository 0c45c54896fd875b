"""The Dirichlet values that Nitsche's boundary terms impose.

The terms are -<A grad u · n, v> + <u - g, p v + b · grad v>. Whatever the penalty p and the
vector b are, the solution with u = g satisfies them, so they state that condition.
"""

from typing import Any

import ufl
from ufl.classes import Expr, GeometricQuantity, Zero

from dolfinx_equilibrated.problem.expressions import terminals
from dolfinx_equilibrated.problem.forms.algebra import entries, quotient

#: The factors of grad u v, of u grad v and of grad v on the boundary.
NITSCHE_DATA = ("conormal", "adjoint", "adjoint_load")
NITSCHE_FORM = (
    "Nitsche's terms must be (u - g) * (p * v - s * dot(A * grad(v), n)) - dot(A * grad(u), n) * "
    "v, with the A of the cells, on facets that have no other term or condition. Otherwise state "
    "the problem with Problem(...)."
)


def read_weak_values(data: dict[str, Any]) -> dict[int, Expr]:
    """g on each part of the boundary that has Nitsche's terms.

    The loads in `data` are replaced by those that g implies, to be checked against the forms.
    """
    parts = sorted({part for name in NITSCHE_DATA for part in data.get(name, {})})
    fields = {name: data.get(name, {}) for name in ("alpha", "inflow", *NITSCHE_DATA)}
    values = {}
    for part in parts:
        here = {name: field[part] for name, field in fields.items() if part in field}
        values[part] = g = _imposed_value(here)
        for factor, load in [("alpha", "inflow"), ("adjoint", "adjoint_load")]:
            data.get(load, {}).pop(part, None)
            if factor in here and not isinstance(g, Zero):
                data.setdefault(load, {})[part] = g * here[factor]
    return values


def _imposed_value(here: dict[str, Expr]) -> Expr:
    factor, load = ("alpha", "inflow") if "alpha" in here else ("adjoint", "adjoint_load")
    if "conormal" not in here or factor not in here:
        raise ValueError(f"The forms hold only some terms of a Nitsche scheme. {NITSCHE_FORM}")
    if load not in here:
        return Zero()
    divisor = entries(here[factor])[0]
    g = Zero() if isinstance(divisor, Zero) else quotient(entries(here[load])[0], divisor)
    # A component of the normal may vanish, so without a penalty it has to cancel.
    allowed = (ufl.SpatialCoordinate, *[ufl.FacetNormal] * (factor == "alpha"))
    if any(not isinstance(leaf, allowed) for leaf in terminals(g, GeometricQuantity)):
        raise ValueError(
            f"The value that the forms impose weakly depends on the cells. {NITSCHE_FORM}"
        )
    return g
