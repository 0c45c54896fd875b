"""The fields that bound what floating conductors' values are off by. All is collective."""

from collections.abc import Callable

import numpy as np

from dolfinx_equilibrated.certify.certificate import Certificate
from dolfinx_equilibrated.certify.floating import Rises
from dolfinx_equilibrated.certify.pair import Pair
from dolfinx_equilibrated.certify.quantity import quantity_certificate
from dolfinx_equilibrated.certify.tally import Tally
from dolfinx_equilibrated.estimation.approach import Approach
from dolfinx_equilibrated.estimation.approximation import Approximation
from dolfinx_equilibrated.estimation.spaces import (
    Potentials,
    sharpening_fluxes,
)
from dolfinx_equilibrated.problem.load import unit_load_of


class Conductors:
    """A problem's floating conductors.

    Attributes:
        pairs: For each, the fields of the problem with the value 1 on it, and no other data.
    """

    def __init__(self, approximation: Approximation, fit: Callable[[Approximation], Pair]) -> None:
        self._operator = operator = approximation.operator
        self._fit = fit
        loads = (unit_load_of(operator, is_on) for is_on in operator.boundary.conductors)
        self.pairs = [fit(approximation.solution(load)) for load in loads]
        self._matrix = [self._flow(a, b, 0.0) for a in self.pairs for b in self.pairs]
        self._matrix = [c._replace(lower=-c.upper, upper=-c.lower) for c in self._matrix]

    @classmethod
    def of(cls, approximation: Approximation) -> "Conductors":
        """With spaces of their own."""
        operator = approximation.operator
        potentials = Potentials(operator, operator.degree + 1)
        fluxes = sharpening_fluxes(operator)
        return cls(
            approximation, lambda a: Pair(a.load, Approach(a, potentials, fluxes).sharpened())
        )

    def _flow(self, primal: Pair, unit: Pair, given: float) -> Certificate:
        return quantity_certificate(self._operator, Tally(self._operator, -given), (primal, unit))

    def rises(self, primal: Pair) -> Rises:
        """Those for the load of some fields."""
        flows = primal.load.net_flows or np.zeros(len(self.pairs)).tolist()
        excesses = [self._flow(primal, *each) for each in zip(self.pairs, flows, strict=True)]
        return Rises(excesses, self._matrix)

    def around(self, held: Certificate, approximation: Approximation) -> Certificate:
        """The bounds on an energy error, from those with the conductors held."""
        return self.rises(self._fit(approximation)).of_energy(held)
