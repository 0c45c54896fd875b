"""One module for each discretisation: its space, its equations and its equilibrated flux."""

from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.methods.lagrange import Lagrange, LagrangeScheme
from dolfinx_equilibrated.methods.method import Method
from dolfinx_equilibrated.methods.nonconforming import (
    Nonconforming,
    NonconformingScheme,
    nonconforming_element,
)
from dolfinx_equilibrated.methods.scheme import Scheme
from dolfinx_equilibrated.methods.sipg import SIPG, InteriorPenaltyScheme

__all__ = [
    "SIPG",
    "Lagrange",
    "Method",
    "Nonconforming",
    "Scheme",
    "checked",
    "implied_by",
    "nonconforming_element",
    "scheme_of",
]

_SCHEMES: dict[type[Method], type[Scheme]] = {
    SIPG: InteriorPenaltyScheme,
    Nonconforming: NonconformingScheme,
    Lagrange: LagrangeScheme,
}


def scheme_of(method: Method) -> type[Scheme]:
    """The class that does a method's work."""
    for kind, scheme in _SCHEMES.items():
        if isinstance(method, kind):
            return scheme
    examples = ", ".join(f"{kind.__name__}(1)" for kind in _SCHEMES)
    raise TypeError(f"method must be a value such as {examples}, not {method!r}.")


def checked(method: Method, dim: int) -> Method:
    """The method, if it is one and exists in this dimension."""
    scheme_of(method).check(method.degree, dim)
    return method


def implied_by(element: compat.Element) -> Method | None:
    """The default method whose space a scalar UFL element spans, if there is one."""
    degree, dim = element.embedded_superdegree, compat.topological_dimension(element.cell)
    if not degree or element.dim != simplex.size(dim, degree):
        return None
    kinds = (kind for kind, scheme in _SCHEMES.items() if scheme.accepts(element.basix_element))
    return next((kind(degree) for kind in kinds), None)
