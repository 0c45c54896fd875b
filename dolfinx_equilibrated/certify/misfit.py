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
    p = u. The misfit is (-A⁻¹σ - grad w, p - w), measured with the weights A, c and α. On a
    contact it is σ·n / h - [w], with the weight h. Its polynomials have one degree more than the
    method's.

    Attributes:
        w: The function.
        field: σ + Ā grad w.
        levels: p - w, on the support of each exchange term.
    """

    operator: Operator
    w: Polynomial
    field: VectorField
    levels: Mapping[Exchange, Polynomial]

    def squares(self) -> np.ndarray:
        """A row for each term, with the rule's energy on each cell."""
        identity = np.eye(len(self.field))
        rows = [self.operator.A.field_energy(identity, self.field, FLUX, self.w)]
        for term, level in self.levels.items():
            rows.append(term.support.to_cells(term.weighted_products(level, level)))
        if contact := self.operator.contact:
            drop = self.outflows(contact.support.facets) / contact.conductance
            drop = difference(drop, contact.jump(self.w))
            rows.append(contact.weighted(drop, drop))
        return np.array(rows)

    def quadrature_errors(self, other: "Misfit") -> np.ndarray:
        """A row for each term, with a bound on the rule's error in the product of two misfits."""
        A = self.operator.A
        rows = [A.quadrature_error(self.w, other.w)]
        if A.variations:
            flux = self.flux()
            rows[0] += A.flux_error(flux, flux if other is self else other.flux())
        rows += [term.weighted_error(p, other.levels[term]) for term, p in self.levels.items()]
        rows += [np.zeros(len(rows[0]))] * bool(self.operator.contact)
        return np.array(rows)

    def flux(self) -> VectorField:
        """σ."""
        return self.field - self.operator.A.mean_flux(self.w, self.operator.degree + 1)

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

    def scaled(self, factor: float) -> "Misfit":
        """That of a multiple of the flux to the same multiple of the function."""
        levels = {term: factor * level for term, level in self.levels.items()}
        return Misfit(self.operator, factor * self.w, factor * self.field, levels)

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


def energy_range(operator: Operator, u: Polynomial) -> tuple[np.ndarray, np.ndarray]:
    """On each cell, bounds from below and above on the energy norm of a polynomial."""
    squares = operator.energy(u)
    errors = operator.quadrature_error(u, u) if operator.varies else 0.0
    return np.sqrt(np.maximum(squares - errors, 0.0)), np.sqrt(squares + errors)


def round_off(operator: Operator, u: Polynomial) -> np.ndarray:
    """On each cell, the energy norm of an error in the last digits of a function's values."""
    squares = operator.conductance * np.einsum("in,in->n", u, u)
    if contact := operator.contact:
        squares += contact.support.to_cells(contact.conductance) * np.einsum("in,in->n", u, u)
    return 4 * np.finfo(float).eps * (operator.degree + 1) ** 2 * np.sqrt(squares)


def joined(operator: Operator, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Values on the cells whose norm is the sum of the norms of two such. Collective."""
    a, b = np.sqrt(total(operator.comm, [first @ first, second @ second]))
    if not (a and b):
        return first + second
    return np.sqrt(a + b) * np.hypot(first / np.sqrt(a), second / np.sqrt(b))


def norm(operator: Operator, values: np.ndarray) -> float:
    """The root of the sum of squares over all cells, and over all rows of several. Collective."""
    flat = values.ravel()
    return float(np.sqrt(total(operator.comm, np.einsum("n,n->", flat, flat))))
