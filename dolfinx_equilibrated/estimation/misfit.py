"""How far a flux is from obeying the constitutive laws of a function."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery.blocks import FLUX


@dataclass(frozen=True)
class Misfit:
    """The difference between a flux and a function w, with one part for each term of the operator.

    The flux consists of σ, and for each exchange term of a level p: the reaction takes c p from
    the cells, and the Robin term α p from the boundary. For the exact solution σ = -A grad u and
    p = u. The misfit is (-A⁻¹σ - grad w, p - w), measured with the weights A, c and α. Its
    polynomials have one degree more than the method's.

    Attributes:
        w: The function.
        field: σ + Ā grad w.
        levels: p - w, on the support of each exchange term.
    """

    operator: Operator
    w: Polynomial
    field: VectorField
    levels: Mapping[Exchange, Polynomial]

    def squares(self) -> tuple[np.ndarray, np.ndarray]:
        """A row for each term with its energy on each cell, and what quadrature may miss of all."""
        identity = np.eye(len(self.field))
        energy, error = self.operator.A.field_energy(identity, self.field, FLUX, self.w)
        rows = [energy]
        for term, level in self.levels.items():
            rows.append(term.support.to_cells(term.weighted_products(level, level)))
            error += term.weighted_error(level)
        return np.array(rows), error

    def to(self, function: Polynomial) -> "Misfit":
        """The same flux's misfit to another function."""
        operator, change = self.operator, difference(function, self.w)
        field = operator.A.mean_flux(change, operator.degree + 1)
        field += self.field
        levels = {t: difference(p, t.support.restrict(change)) for t, p in self.levels.items()}
        return Misfit(operator, function, field, levels)

    def plus(self, factor: float, other: "Misfit") -> "Misfit":
        """This and a multiple of another, whose function has the same degree."""
        levels = {term: p + factor * other.levels[term] for term, p in self.levels.items()}
        return Misfit(
            self.operator, self.w + factor * other.w, self.field + factor * other.field, levels
        )

    def outflows(self, facets: Facets) -> np.ndarray:
        """The integrals of σ·n against these facets' polynomials."""
        operator, degree = self.operator, self.operator.degree + 1
        w, metric = (array.take(facets.cells, axis=1) for array in (self.w, operator.A.metric))
        flux = self.field[:, facets.cells] - operator.A.mean_flux(w, degree, metric)
        return facets.apply(simplex.normal_traces(operator.dim, degree), flux)


def difference(first: Polynomial, second: Polynomial) -> Polynomial:
    """One polynomial less another, whose degree is not higher."""
    result = first.copy()
    result[: len(second)] -= second
    return result


def norm(operator: Operator, values: np.ndarray) -> float:
    """The root of the sum of squares over all cells, and over all rows of several. Collective."""
    flat = values.ravel()
    return float(np.sqrt(total(operator.comm, np.einsum("n,n->", flat, flat))))
