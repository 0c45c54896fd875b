"""Radiation to given surroundings, as a Robin term that is tangent to it at a given temperature."""

from collections.abc import Mapping

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import refuse
from dolfinx_equilibrated.data.expression import ZERO, Expression
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.jumps import approaches
from dolfinx_equilibrated.problem.leaves import Computed
from dolfinx_equilibrated.problem.pieces import ByTag, Piece, sample, split
from dolfinx_equilibrated.problem.sites import leaves_of

STEFAN_BOLTZMANN = 5.670374419e-8
_COLDEST = 1e-3  # Kelvin.


class Radiation:
    """The outflow ε σ (T⁴ - T_E⁴), to first order in T - T_0. Making one is collective.

    Attributes:
        zero: Absolute zero on the problem's scale.
        kelvin: T_0 on the Neumann facets. It is positive.
        slope: The term with β = 4 ε σ T_0³ alone.
        robin: The term with α + β.
        is_radiating: Where β may be positive.
    """

    def __init__(
        self,
        facets: FacetSupport,
        data: Mapping[str, ByTag],
        zero: float,
        u: Polynomial,
        degree: int,
    ) -> None:
        self.zero = zero
        self._facets = facets
        self._data = data
        _check(facets, data, zero)
        dim = facets.geometry.dim
        own = simplex.degree_of(dim, len(u))
        T = u.copy()
        T[0] = np.maximum(T[0] * simplex.constant(dim) - zero, _COLDEST) / simplex.constant(dim)
        T[1:, (simplex.controls(dim, own) @ T).min(axis=0) <= 0] = 0.0
        self.kelvin = facets.restrict(T)
        self._T: Expression = leaves_of(
            Computed(own, lambda at: at.polynomials(T[:, at.cells]))
        ).item()
        self.slope = Exchange(facets, split(facets, data["ε"], formula=self._slope), degree)
        both = split(facets, data["α"], data["ε"], formula=lambda α, ε: α + self._slope(ε))
        self.robin = Exchange(facets, both, degree)
        self.is_radiating = self.slope.greatest > 0

    def _slope(self, ε: Expression) -> Expression:
        return ZERO if ε is ZERO else 4 * STEFAN_BOLTZMANN * ε * self._T**3

    def inflow(self, offset: float) -> list[Piece]:
        """All that enters through the Neumann facets where u is the offset."""

        def formula(*entries: Expression) -> Expression:
            g, α, u_R, ε, u_E = entries
            plain = α * (u_R - offset) - g
            if ε is ZERO:
                return plain
            outflow = STEFAN_BOLTZMANN * ε * (self._T**4 - (u_E - self.zero) ** 4)
            return plain - outflow - self._slope(ε) * (offset - self.zero - self._T)

        tables = (self._data[symbol] for symbol in ("g", "α", "u_R", "ε", "u_E"))
        return split(self._facets, *tables, formula=formula)


def _check(facets: FacetSupport, data: Mapping[str, ByTag], zero: float) -> None:
    comm = facets.geometry.comm
    ε, u_E = (sample(facets, split(facets, data[s]), approaches(facets.dim)) for s in ("ε", "u_E"))
    refuse(comm, np.any((ε < 0) | (ε > 1)), "An emissivity of radiation is not between 0 and 1.")
    refuse(
        comm,
        np.any((u_E < zero) & (ε > 0)),
        f"The surroundings of radiation are colder than absolute_zero, which is {zero:g}. Give "
        "both on one scale.",
    )
