"""What a discretisation must provide: its space, its equations and its equilibrated flux."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.compat import Element
from dolfinx_equilibrated.geometry.numbering import facet_nodes
from dolfinx_equilibrated.methods.method import Method, check_degree
from dolfinx_equilibrated.methods.polynomials import Nodes
from dolfinx_equilibrated.methods.ufl_data import Contribution, UflData
from dolfinx_equilibrated.problem.load import Load, constant, moments, tested
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.residual import Residual


@dataclass(frozen=True)
class Flux:
    """A flux σ in H(div), whatever u_h is. Ā is the mean of A on each cell.

    Its trace meets the Neumann and Robin conditions, except perhaps on stiff Robin facets. So all
    that u_h fails to solve shows in the divergence, on those facets, or in `dirichlet_misfit`.

    Attributes:
        degree: Its Raviart-Thomas degree.
        correction: The moments of σ + Ā grad u_h. Those past the last row are zero.
        dirichlet_misfit: The Dirichlet values that u_h was computed with, less the problem's, as
            far as the method sees them: the leading coefficients on each Dirichlet facet.
    """

    degree: int
    correction: np.ndarray
    dirichlet_misfit: np.ndarray


class Block(NamedTuple):
    """Dense parts of the matrix, one for each of some cells.

    Attributes:
        rows: The local index of each test function.
        columns: The global index of each trial function.
        values: Indexed by cell, test function and trial function.
    """

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Scheme(ABC):
    """A method applied to an operator. It serves any load, and keeps what they all need.

    Attributes:
        is_conforming: Whether its functions are continuous.
        may_jump: Whether nothing ties their values on the two sides of a facet.
        is_symmetric: Whether the matrix should be symmetric and positive definite.
        suits_multigrid: Whether the matrix is near enough to a diffusion's for that to converge.
        advice: What to change if the matrix is indefinite, where the user can be the cause.
    """

    is_conforming: ClassVar[bool] = False
    may_jump: ClassVar[bool] = False
    is_symmetric: bool = True
    suits_multigrid: ClassVar[bool] = True
    advice: str | None = None

    def __init__(self, method: Method, operator: Operator) -> None:
        self.method, self.operator = method, operator
        self.geometry, self.dim, self.degree = operator.geometry, operator.dim, method.degree

    @staticmethod
    def check(degree: int, dim: int) -> None:
        """Refuse a degree and a dimension for which the method does not exist."""
        check_degree(degree, dim)

    @staticmethod
    @abstractmethod
    def accepts(element: FiniteElement) -> bool:
        """Whether a complete scalar Basix element spans this method's space."""

    @staticmethod
    @abstractmethod
    def element(degree: int, dim: int) -> Element:
        """An element whose degrees of freedom are values at points."""

    def nodes(self) -> Nodes:
        """A new space of the method's element. Collective."""
        element = self.element(self.degree, self.dim)
        return Nodes(self.geometry, fem.functionspace(self.geometry.mesh, element))

    def fixed_nodes(self, nodes: Nodes, load: Load) -> tuple[fem.Function, np.ndarray]:
        """Values and a mask for the Dirichlet nodes, and for one node in each floating part."""
        operator = self.operator
        trace = self.dirichlet_trace(load)
        dofs, values = np.empty(0, dtype=np.int32), np.empty(0)
        if trace is not None:
            facets = operator.dirichlet.facets
            dofs, values = facet_nodes(nodes.points, nodes.dofs, facets, trace, operator.degree)
        if operator.has_floating_parts:
            anchors = operator.forest.anchors
            pins = nodes.dofs[0, anchors[operator.is_floating[operator.forest.part[anchors]]]]
            dofs, values = np.append(dofs, pins), np.append(values, np.zeros(len(pins)))
        return nodes.average(dofs, values)

    def blocks(self, nodes: Nodes) -> Iterator[Block]:
        """The parts of the matrix. The first has every cell with itself. Collective."""
        parts = (
            part for term in self.operator.terms for part in term.matrices(nodes.shape_functions)
        )
        values = next(parts).values
        for part in parts:
            values[part.cells] += part.values
        yield Block(nodes.dofs.T, nodes.global_dofs().T, values)

    def facet_terms(self, data: UflData, u: ufl.Argument, v: ufl.Argument) -> Contribution:
        """What the method adds to the problem's own UFL forms. Collective."""
        return iter(())

    def row_sums(self) -> np.ndarray:
        """The left-hand side for the constant 1, tested with each cell's polynomials."""
        result = np.zeros((simplex.size(self.dim, self.degree), self.geometry.num_cells))
        for term in self.operator.exchanges:
            source = {term.support: term.times(constant(self.operator, 1.0), self.degree)}
            term.support.add_tested(result, moments(source, term.support, self.degree))
        return result

    def right_hand_side(self, load: Load) -> np.ndarray:
        """The load, tested with each cell's polynomials."""
        return tested(self.operator, load.sources, self.degree)

    @abstractmethod
    def dirichlet_trace(self, load: Load) -> Polynomial | None:
        """Polynomials that fix the nodes on the Dirichlet facets, or None for a weak condition."""

    @abstractmethod
    def flux(self, residual: Residual) -> Flux:
        """The flux for a function of the method's space. Collective."""

    @cached_property
    def cheaper(self) -> "Scheme | None":
        """The same equations with a rougher flux, if sharpening that one saves time."""
        return None


def trace_misfit(residual: Residual, degree: int) -> np.ndarray:
    """The projection of w - u_D onto polynomials of this degree, on the Dirichlet facets."""
    dirichlet = residual.operator.dirichlet
    size = simplex.size(dirichlet.dim, degree)
    return dirichlet.restrict(residual.w)[:size] - residual.load.u_D.projection.coefficients[:size]
