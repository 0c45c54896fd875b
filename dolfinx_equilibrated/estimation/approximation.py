"""A piecewise polynomial beside its problem: where estimates, bounds and intervals all start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated import methods
from dolfinx_equilibrated.core.aliases import PetscOptions, Polynomial
from dolfinx_equilibrated.geometry.joints import has_pinches
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.geometry.revolution import touches_axis
from dolfinx_equilibrated.methods import Method, polynomials
from dolfinx_equilibrated.methods.method import share_a_space
from dolfinx_equilibrated.methods.scheme import Flux
from dolfinx_equilibrated.problem import Problem, sampler_of
from dolfinx_equilibrated.problem.load import Load, plus_constant, with_transport_of
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.residual import Residual
from dolfinx_equilibrated.solvers.discrete import DiscreteProblem, discretise


class UnboundedError(ValueError):
    """The problem has no finite bound.

    Attributes:
        cause: Why not, as a clause.
        tags: The facet tags on which the Dirichlet values jump, if that is the cause.
        place: The coordinates of the trouble, as text.
    """

    def __init__(self, message: str, cause: str = "", tags: Sequence[int] = (), place: str = ""):
        super().__init__(message)
        self.cause, self.tags, self.place = cause, list(tags), place


@dataclass(frozen=True)
class Approximation:
    """A function in the space of a discrete problem, which it need not solve. All is collective.

    Attributes:
        w: The function, less the load's offset.
        options: The PETSc options for any further solve.
        is_to_be_sharpened: Whether the flux is only a start, so that a cheaper one will do.
    """

    discrete: DiscreteProblem
    load: Load
    w: Polynomial
    options: PetscOptions | None = None
    is_to_be_sharpened: bool = False

    @classmethod
    def of(
        cls,
        discrete: DiscreteProblem,
        load: Load,
        uh: fem.Function,
        options: PetscOptions | None = None,
    ) -> "Approximation":
        """From a function that is in the method's space."""
        geometry, degree = discrete.operator.geometry, discrete.method.degree
        w = polynomials.coefficients(geometry, uh, degree, load.offset)
        if load.offset and discrete.operator.has_floating_parts:
            w = np.where(
                discrete.operator.is_anchored, w, polynomials.coefficients(geometry, uh, degree)
            )
        if load.singular:
            w -= polynomials.coefficients(geometry, discrete.singular_part(load), degree)
        return cls(discrete, load, w, options)

    @property
    def operator(self) -> Operator:
        """The problem's operator."""
        return self.discrete.operator

    @property
    def u(self) -> Polynomial:
        """The function itself."""
        return plus_constant(self.operator, self.w, self.load.offset)

    @cached_property
    def residual(self) -> Residual:
        """What the function leaves of the problem."""
        return Residual(self.operator, self.load, self.w)

    @cached_property
    def flux(self) -> Flux:
        """The method's flux."""
        scheme = self.discrete.scheme
        return ((self.is_to_be_sharpened and scheme.cheaper) or scheme).flux(self.residual)

    def for_sharpening(self) -> "Approximation":
        """The same function, with the cheapest flux that sharp bounds can start from."""
        return replace(self, is_to_be_sharpened=True) if self.discrete.scheme.cheaper else self

    @cached_property
    def _solvable(self) -> DiscreteProblem:
        # A user's penalty may be too small to solve with, and the default one never is.
        method = self.discrete.method
        default = type(method)(method.degree)
        if self.discrete.scheme.is_conforming or method == default:
            return self.discrete
        return DiscreteProblem(self.operator, default)

    def solution(self, load: Load) -> "Approximation":
        """A discrete solution for the same operator and any load."""
        w = self._solvable.solve_shifted(load, None, self.options)
        return replace(self, discrete=self._solvable, load=load, w=w)

    def frozen(self) -> "Approximation":
        """The same function, for the load that holds its own convection term."""
        return replace(self, load=with_transport_of(self.operator, self.load, self.w))

    @cached_property
    def unbounded(self) -> UnboundedError | None:
        """The reason why the energy error has no finite bound, if there is one."""
        if jump := self.load.u_D.find_jump(self.w):
            tags, place = jump[0], coordinates(jump[1])
            named = f", on the facets with tag {' and '.join(map(str, tags))}" if tags else ""
            return UnboundedError(
                f"The Dirichlet values jump at {place}{named}, so the energy error is infinite and "
                "has no bound. Make them continuous, or give one side a Robin condition. In "
                "Python you can also adapt with certify=False.",
                f"the Dirichlet values jump at {place}",
                tags,
                place,
            )
        if touches_axis(self.operator.geometry):
            cause = str(self.operator.A.evidence.cause)
            return UnboundedError(
                f"There is only an estimate, since {cause}. Use estimate or quantity_bounds, or "
                "adapt with certify=False.",
                cause,
            )
        if zero := self.operator.A.zero:
            return UnboundedError(
                f"A tends to zero at {zero}, where the recovered flux has infinite energy, so "
                "there is no bound. Keep A away from zero, or use estimate, or adapt with "
                "certify=False.",
                f"A tends to zero at {zero}",
                place=zero,
            )
        return None


def approximation_in(problem: Problem, uh: fem.Function, method: Method | None) -> Approximation:
    """Any piecewise polynomial, in the method's space if that is its own. Collective."""
    geometry = sampler_of(problem).geometry
    polynomials.check_solution(geometry, uh)
    element = uh.ufl_element()
    # Every piecewise polynomial is in a DG space.
    implied = methods.implied_by(element) or methods.SIPG(max(1, element.embedded_superdegree))
    if method is None or not share_a_space(methods.checked(method, geometry.dim), implied):
        method = implied
    if methods.scheme_of(method).is_conforming and has_pinches(geometry):
        method = methods.SIPG(method.degree)  # No flux could cross a vertex's patch there.
    return Approximation.of(*discretise(problem, method), uh)
