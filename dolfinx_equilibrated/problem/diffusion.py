"""The term (A grad u, grad v), and the metric that A gives each cell."""

from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.geometry.cells import cofactors
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.revolution import touches_axis
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem import tensors
from dolfinx_equilibrated.problem.evidence import PROVED, Evidence
from dolfinx_equilibrated.problem.pieces import ByTag, Piece, pulled_back, split
from dolfinx_equilibrated.problem.sampling import probes
from dolfinx_equilibrated.problem.survey import Survey, survey
from dolfinx_equilibrated.problem.term import CellMatrices, Term
from dolfinx_equilibrated.problem.variation import Variation
from dolfinx_equilibrated.recovery import fields
from dolfinx_equilibrated.recovery.blocks import FLUX, GRADIENT

_STEEP = 0.3  # A cell in which A falls to this share of its mean is searched for a zero.
_FALLING, _VANISHED = 0.9, 1e-3  # A's ratio between two points on the way to a vertex that is one.


class Diffusion(Term):
    """A on the owned cells. Kernels work with its mean Ā on each, and `variations` has the rest.

    Attributes:
        tensor: Ā, indexed by row, column and cell.
        smallest: Its least eigenvalue, λ.
        largest: Its greatest eigenvalue, Λ.
        metric: Upper triangular R, row by row, with RᵀR = |det J| J⁻¹ Ā J⁻ᵀ. On the reference
            cell, |R v|² is the energy density of a gradient and |R⁻ᵀ v|² that of a Piola flux.
            The factor keeps the accuracy that the product would lose on thin cells.
        variations: This rank's cells in which A varies, in blocks.
        varies: Whether any rank has some.
        zero: A vertex toward which A tends to zero, if there is one.
    """

    absorption = None

    def __init__(self, support: Support, coefficient: ByTag | list[Piece], degree: int) -> None:
        self._support, self._geometry, self._dim = support, support.geometry, support.dim
        self._given = coefficient if isinstance(coefficient, list) else split(support, coefficient)
        self._degree = degree
        self._pieces = pulled_back(self._given, is_tensor=True)
        self.depends_on_degree = any([piece.degree() for piece in self._pieces])
        surveys = [self._survey(piece) for piece in self._pieces]
        factors = zip(*(self._factorise(means) for means, _, _ in surveys), strict=True)
        self.tensor, eigenvalues, roots = map(self._spread, factors)
        self.smallest, self.largest = np.array(eigenvalues)
        self.metric = np.empty((self._dim**2, len(support)))
        for cells in self._geometry.batches():
            inverses = cofactors(self._geometry.corners(cells)) / np.sqrt(support.scale[cells])
            columns = np.einsum("jin,ain->ajn", roots[..., cells], inverses)
            self.metric[:, cells] = tensors.triangular_factor(columns)
        self.variations = [
            Variation(self._geometry, blocks.pop(), self.metric, self.tensor)
            for _, blocks, _ in surveys
            for _ in range(len(blocks))
        ]
        self.varies = bool(total(self._geometry.comm, len(self.variations)))
        self.zero = self._find_zero() if self.varies else None
        self.evidence = max((found.evidence for found in surveys), default=PROVED)
        if touches_axis(self._geometry):
            self.zero = "the axis"
            self.evidence = Evidence.estimated("no bound is known for a body that holds its axis")

    def _survey(self, piece: Piece) -> Survey:
        return survey(self._support, piece, self._degree + 1, tensors.inspect, is_A=True)

    def physical(self) -> tuple[np.ndarray, np.ndarray]:
        """A itself, as the user gave it, and where that is uniform. Collective."""
        is_uniform = np.ones(len(self._support), dtype=bool)
        for block in self.variations:
            is_uniform[block.cells] = False
        mapped = [p for p in self._given if p.order > 1 or self._geometry.is_revolved]
        tensor = self.tensor.copy() if mapped else self.tensor
        for piece in mapped:
            means, blocks, _ = self._survey(piece)
            tensor[..., piece.columns] = self._factorise(means)[0]
            is_uniform[piece.columns] = True
            for samples in blocks:
                is_uniform[samples.columns] = False
        return tensor, is_uniform

    def _factorise(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrices, their extreme eigenvalues, and their Cholesky factors."""
        if means.ndim == 1:
            matrices = np.multiply.outer(np.eye(self._dim), means)
            return matrices, np.array([means, means]), np.sqrt(matrices)
        matrices = (means + means.swapaxes(0, 1)) / 2
        eigenvalues = np.linalg.eigvalsh(np.moveaxis(matrices, -1, 0))[:, [0, -1]].T
        least = np.maximum(eigenvalues[0], np.finfo(float).eps * eigenvalues[1])
        return matrices, np.array([least, eigenvalues[1]]), tensors.cholesky(matrices)

    def _spread(self, by_piece: tuple[np.ndarray, ...]) -> np.ndarray:
        shape = (*by_piece[0].shape[:-1], len(self._support))
        if len(by_piece) == 1:
            return np.broadcast_to(by_piece[0], shape)
        result = np.empty(shape)
        for piece, values in zip(self._pieces, by_piece, strict=True):
            result[..., piece.columns] = values
        return result

    def _by_cell(self, name: str) -> np.ndarray:
        values = np.ones(len(self._support))
        for block in self.variations:
            values[block.cells] = getattr(block, name)
        return values

    @cached_property
    def least_ratio(self) -> np.ndarray:
        """For each cell, a θ with A ≥ θ Ā."""
        return self._by_cell("least")

    @cached_property
    def greatest_ratio(self) -> np.ndarray:
        """For each cell, a Θ with A ≤ Θ Ā."""
        return self._by_cell("greatest")

    def _find_zero(self) -> str | None:
        comm, place, least_ratio = self._geometry.comm, "", self._by_cell("least")
        vertices = probes(self._dim, 0.0)
        on_the_way = np.vstack([probes(self._dim, depth) for depth in (1e-4, 1e-6)])
        for piece in self._pieces:
            steep = piece[least_ratio[piece.columns] < _STEEP]
            if not total(comm, len(steep.where)):
                continue
            far, near = np.split(self._least_eigenvalues(steep, on_the_way), 2, axis=1)
            falls = near < _FALLING * far
            rows = falls.any(axis=1)  # Other cells may have no finite value at a vertex.
            if total(comm, rows.any()):
                at_vertex = self._least_eigenvalues(steep[rows], vertices)
                if (vanishes := falls[rows] & (at_vertex < _VANISHED * near[rows])).any():
                    place = steep[rows].sites(vertices).first_place(vanishes)
        return comm.allreduce(place, op=MPI.MAX) or None

    def _least_eigenvalues(self, piece: Piece, points: np.ndarray) -> np.ndarray:
        piece.prepare(points)
        with together(self._geometry.comm):
            A = piece.values(points) if len(piece) else np.empty((0, len(points)))
        return A if A.ndim == 2 else np.linalg.eigvalsh(np.moveaxis(A, (0, 1), (2, 3)))[..., 0]

    @cached_property
    def smallest_across(self) -> np.ndarray:
        """λ of the neighbour at each facet, or 0 on the boundary. Collective at first."""
        return self._geometry.across(self.smallest)

    @cached_property
    def conductance(self) -> np.ndarray:
        """|R|², the energy of a unit change across each cell."""
        return np.einsum("in,in->n", self.metric, self.metric)

    @cached_property
    def diameters(self) -> np.ndarray:
        """Those in the coordinates in which θ Ā is the identity. They are at most h / √(θ λ)."""
        ends = np.eye(self._dim + 1)[simplex.entities(self._dim, 1), 1:]
        ones = np.ones((1, len(self._support)))
        lengths = [fields.energy((b - a)[:, None], ones, self.metric, FLUX) for a, b in ends]
        return np.sqrt(self._support.scale * np.max(lengths, axis=0) / self.least_ratio)

    def contrast(self) -> float:
        """The largest eigenvalue anywhere over the least. Collective."""
        extremes = [self.largest.max(initial=0.0), 1 / self.smallest.min(initial=np.inf)]
        return float(total(self._geometry.comm, extremes, MPI.MAX).prod())

    def facet_conductance(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """n·Ān times the squared facet scale over the cell's, for each facet of each cell."""
        rows = self.metric[:, cells].reshape(self._dim, self._dim, -1)
        # The reference normals are minus the axes, and their sum.
        first = rows.sum(axis=1)
        return np.vstack(
            [np.einsum("in,in->n", first, first), np.einsum("ijn,ijn->jn", rows, rows)]
        )

    def conductance_through(self, facets: Facets) -> np.ndarray:
        """The same for these facets."""
        return self.facet_conductance(facets.cells)[facets.local, np.arange(len(facets))]

    def _derivative(self, u: Polynomial) -> np.ndarray:
        return simplex.gradient(self._dim, simplex.degree_of(self._dim, len(u)))

    def _gradients(self, block: Variation, u: Polynomial) -> np.ndarray:
        gradient = fields.transform(self._derivative(u), u.take(block.cells, axis=1))
        return block.at_points(gradient, GRADIENT)

    def mean_flux(
        self, u: Polynomial, degree: int, metric: np.ndarray | None = None
    ) -> VectorField:
        """Ā grad u, as a field of this degree, on all cells or on those with this metric."""
        own = simplex.degree_of(self._dim, len(u))
        table = simplex.resize(self._dim, own - 1, degree) @ self._derivative(u)
        return fields.conduct(table, u, self.metric if metric is None else metric, GRADIENT)

    def flux(self, u: Polynomial, degree: int) -> VectorField:
        """The projection of A grad u onto the fields of this degree."""
        result = self.mean_flux(u, degree)
        # The mean of A is all that a constant gradient's mean flux depends on.
        for block in self.variations if degree or len(u) > self._dim + 1 else []:
            result[:, block.cells] = block.project(self._gradients(block, u), degree, GRADIENT)
        return result

    def _misfits(self, block: Variation, field: VectorField, u: Polynomial) -> np.ndarray:
        """A^-½ (σ + A grad u) at a block's points, given its columns of σ + Ā grad u."""
        degree = simplex.degree_of(self._dim, len(field) // self._dim)
        flux = field - self.mean_flux(u.take(block.cells, axis=1), degree, block.metric)
        values = block.at_points(flux, FLUX)
        values += self._gradients(block, u)
        return values

    def field_energy(
        self, table: np.ndarray, x: np.ndarray, is_flux: bool, u: Polynomial | None = None
    ) -> np.ndarray:
        """On each cell, the rule's energy of the field that the table makes of x.

        With u, the field is σ + Ā grad u, and the energy that of σ + A grad u.
        """
        energy = fields.energy(table, x, self.metric, is_flux)
        # The mean of A is all that a constant gradient's energy depends on.
        for block in self.variations if is_flux or len(table) > self._dim else []:
            field = fields.transform(table, x.take(block.cells, axis=1))
            values = (
                block.at_points(field, is_flux) if u is None else self._misfits(block, field, u)
            )
            energy[block.cells] = block.products(values, values)
        return energy

    def flux_error(self, first: VectorField, second: VectorField) -> np.ndarray:
        """On each cell, a bound on the error of the rule's (A⁻¹ σ, τ)."""
        errors = np.zeros(len(self._support))
        for block in [] if self.zero else self.variations:  # With a zero, all is an estimate.
            σ = first.take(block.cells, axis=1)
            τ = σ if second is first else second.take(block.cells, axis=1)
            errors[block.cells] = block.product_error(σ, τ, FLUX)
        return errors

    def misfit_bound(self, by_rule: np.ndarray, u: Polynomial) -> np.ndarray:
        """A bound on ‖A^-½ (σ + A grad u)‖ from the rule's. For a simple A both vanish together."""
        bounds = by_rule.copy()
        for block in [] if self.zero else self.variations:
            gradient = fields.transform(self._derivative(u), u.take(block.cells, axis=1))
            missed = block.rests[0].norm_error(block.sizes(gradient, GRADIENT))
            with_mean = np.sqrt(block.greatest) * by_rule[block.cells] + missed
            bounds[block.cells] = with_mean / np.sqrt(block.least)
        return bounds

    def resist(self, field: VectorField, u: Polynomial, degree: int) -> VectorField:
        """The projection of A⁻¹ (σ + A grad u), given σ + Ā grad u."""
        table = simplex.resize(
            self._dim, simplex.degree_of(self._dim, len(field) // self._dim), degree
        )
        result = fields.conduct(table, field, self.metric, FLUX)
        for block in self.variations:
            values = self._misfits(block, field.take(block.cells, axis=1), u)
            result[:, block.cells] = block.project(values, degree, FLUX)
        return result

    def products(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        flux = self.flux(u, simplex.degree_of(self._dim, len(v)) - 1)
        return np.einsum("in,in->n", flux, fields.transform(self._derivative(v), v))

    def energy(self, u: Polynomial) -> np.ndarray:
        return self.field_energy(self._derivative(u), u, GRADIENT)

    def energy_bound(self, u: Polynomial) -> np.ndarray:
        return self.greatest_ratio * fields.energy(self._derivative(u), u, self.metric, GRADIENT)

    def quadrature_error(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        errors = np.zeros(len(self._support))
        for block in self.variations:
            first = fields.transform(self._derivative(u), u.take(block.cells, axis=1))
            second = (
                first
                if v is u
                else fields.transform(self._derivative(v), v.take(block.cells, axis=1))
            )
            errors[block.cells] = block.product_error(first, second, GRADIENT)
        return errors

    def error_factors(self, u: Polynomial) -> tuple[np.ndarray, np.ndarray]:
        """Rows whose products, the first for u with the second for v, sum to `quadrature_error`."""
        degree = simplex.degree_of(self._dim, len(u)) - 1
        errors, sizes = np.zeros((2, degree + 1, len(self._support) * bool(self.variations)))
        for block in self.variations:
            gradient = fields.transform(self._derivative(u), u.take(block.cells, axis=1))
            sizes[:, block.cells] = own = block.sizes(gradient, GRADIENT)
            errors[:, block.cells] = block.rests[0].moment_errors(own, degree)
        return errors, sizes

    def matrices(self, shape_functions: np.ndarray) -> Iterator[CellMatrices]:
        dim, size = self._dim, shape_functions.shape[1]
        degree = simplex.degree_of(dim, len(shape_functions))
        gradients = simplex.gradient(dim, degree) @ shape_functions
        table = fields.products(dim, gradients).reshape(-1, size * size)
        values = fields.metric_entries(self.metric, GRADIENT).T @ table
        if self.variations and degree > 1:
            # The matrix sees A only through its projection onto twice the gradients' degree.
            triples = simplex.triple_products(dim, 2 * degree - 2, degree - 1, degree - 1)
            parts = gradients.reshape(dim, 1, -1, size)
            table = (parts.mT[:, None] @ triples @ parts).reshape(-1, size * size)
            for block in self.variations:
                values[block.cells] += (
                    block.moments(2 * degree - 2).reshape(len(table), -1).T @ table
                )
        yield CellMatrices(np.arange(len(values)), values.reshape(-1, size, size))

    def arrays(self) -> list[np.ndarray]:
        return [
            self.metric,
            *(
                a
                for block in self.variations
                for a in (block.cells, block.roots, block.least, block.greatest)
            ),
        ]
