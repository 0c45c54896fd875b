"""What a piecewise polynomial leaves of a problem, as a pure diffusion problem."""

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.problem.load import Load, moments, tested
from dolfinx_equilibrated.problem.operator import Operator


class Residual:
    """The residual R(v) = l(v) - B(w, v) of a polynomial w, which is u_h less the load's offset.

    With the exchange terms moved into the sources, w faces -div(A grad u) = f - c w, with the
    outward flux g + α (w - u_R). So the kernels that recover a flux know diffusion alone.

    Attributes:
        sources: Those of that problem.
        f: The one on the cells.
    """

    def __init__(self, operator: Operator, load: Load, w: Polynomial) -> None:
        self.operator, self.load, self.w = operator, load, w
        self.sources = dict(load.sources)
        for term in operator.exchanges:
            source = self.sources[term.support] = load.sources[term.support].scaled(1.0)
            source.subtract(term.times(w, operator.degree + 1))
        self.f = self.sources[operator.cells]

    def source_moments(self, degree: int) -> np.ndarray:
        """The integrals of f - c w against each cell's polynomials."""
        return moments(self.sources, self.operator.cells, degree)

    def outflow_moments(self, degree: int) -> np.ndarray:
        """The integrals of g + α (w - u_R) against each Neumann facet's polynomials."""
        return -moments(self.sources, self.operator.neumann, degree)

    def flux_variation(self) -> VectorField | None:
        """(A - Ā) grad w, projected onto the degree of grad w, or None if this rank's is zero."""
        A, degree = self.operator.A, self.operator.degree - 1
        if not A.variations or degree == 0:
            return None
        return A.flux(self.w, degree) - A.mean_flux(self.w, degree)

    def tested(self) -> np.ndarray:
        """R(v) for each cell's polynomials v of one degree more than the method's."""
        operator, degree = self.operator, self.operator.degree
        result = tested(operator, self.sources, degree + 1)
        result -= simplex.gradient(operator.dim, degree + 1).T @ operator.A.flux(self.w, degree)
        return result
