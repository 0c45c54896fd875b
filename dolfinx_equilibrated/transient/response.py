"""The residual of a load at complex shifts, from any combination of potentials and fluxes.

Let a(u, v) = B(u, v) + z (m u, v), and let norms be those of B + |z| m. For a continuous s and a σ
with continuous normal component, the residual R(v) = l(v) - a(s, v) is

    (f - (c + z m) s - div σ, v) + <inflow - α s + σ·n, v> - (σ + A grad s, grad v),

for each v that vanishes on the Dirichlet facets. Each part is bounded by Cauchy and Schwarz, with
Poincaré's inequality for what has mean zero. Nothing here depends on where the fields came from.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial, VectorField
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.recovery import raviart_thomas
from dolfinx_equilibrated.transient.steady import Body, Density, Forcing

#: Of a term's size: the round-off of the tables, the products and the factorisation that it meets.
LAST_DIGITS = 32 * np.finfo(float).eps
_RATE_RATIO = 4.0  # Cells whose rates are within this factor are given the least of them.
_QR_ROWS = 4096  # So many at a time stay in the cache.


class Column(NamedTuple):
    """One summand of the residual: v ↦ (source, v) + <inflow, v> - (field, grad v).

    Attributes:
        field_rest: On each cell, the norm in 1/A of what `field` leaves.
    """

    source: Density
    inflow: Density | None = None
    field: VectorField | None = None
    field_rest: np.ndarray | None = None


class _Sizes(NamedTuple):
    """A potential's norms by degree and cell or facet, which the columns' errors multiply."""

    on_cells: np.ndarray
    on_facets: np.ndarray
    energy: np.ndarray
    round_off: np.ndarray
    flux_errors: np.ndarray
    gradient: np.ndarray


class Weights:
    """Weights w / (rate + |z|) for squares on cells or facets, or w alone. All is collective."""

    def __init__(self, body: Body, weights: np.ndarray, rates: np.ndarray | None = None) -> None:
        self._comm = body.comm
        self._roots = np.sqrt(weights)
        self._groups: list[np.ndarray | slice] = [slice(None)]
        self._rates = None
        if rates is not None:
            bins = np.floor(np.log1p(rates / body.base) / np.log(_RATE_RATIO))
            used = sorted(set().union(*self._comm.allgather(set(np.unique(bins).tolist()))))
            self._groups = [np.flatnonzero(bins == each) for each in used]
            least = [rates[group].min(initial=np.inf) for group in self._groups]
            self._rates = total(self._comm, least, MPI.MIN)

    def factors(self, modulus: np.ndarray) -> np.ndarray:
        """What `triangles` and `squares` leave out of the weights, by node and group."""
        if self._rates is None:
            return np.ones((len(modulus), 1))
        return 1 / (modulus[:, None] + self._rates)

    def squares(self, norms: np.ndarray) -> np.ndarray:
        """By group, the weighted sum of the squares of some norms, on this rank."""
        return np.array([np.sum((norms * self._roots)[group] ** 2) for group in self._groups])

    def triangles(self, columns: list[np.ndarray]) -> np.ndarray:
        """By group, an R for which |R x| is the weighted norm of the columns' combination x.

        Their Gram matrix would lose half the digits.
        """
        stacked = np.array(columns)
        stacked *= self._roots
        own = [_triangle(stacked[..., group]) for group in self._groups]
        if self._comm.size == 1:
            return np.array(own)
        parts = np.concatenate(self._comm.allgather(own), axis=1)
        return self._comm.bcast(np.linalg.qr(parts, mode="r"))


def _triangle(columns: np.ndarray) -> np.ndarray:
    count = len(columns)
    matrix = columns.reshape(count, columns[0].size).T
    blocks = [np.zeros((count, count))]
    for start in range(0, len(matrix), _QR_ROWS):
        blocks.append(np.linalg.qr(matrix[start : start + _QR_ROWS], mode="r"))
    return np.linalg.qr(np.vstack(blocks), mode="r")


class Norms:
    """For each part of a residual, the weights that bound it against the norm of v.

    Attributes:
        field: For vector fields, after `whitened`.
        source: For any source on cells.
        oscillation: For a source with mean zero on each cell.
        robin: For an inflow on the facets where α is well above zero.
        inflow: For an inflow on any Neumann facets.
        neumann: The same, on the facets that `robin` leaves out.
        inflow_oscillation: For an inflow with mean zero on each facet.
    """

    def __init__(self, body: Body) -> None:
        cells, facets, dim = body.cells, body.neumann, body.dim
        m = body.capacity.least
        c = body.reaction.least
        α = body.robin.least
        self._inverse = np.linalg.inv(body.metric) / np.sqrt(body.least_ratio)[:, None, None]
        self.field = Weights(body, np.ones(len(cells)))
        self.source = Weights(body, cells.scale / m, c / m)
        # ‖v - mean‖² is at most this times the energy (Payne and Weinberger).
        poincare = (body.geometry.diameter / np.pi) ** 2 / body.least_A
        self.oscillation = Weights(body, cells.scale / m, (c + 1 / poincare) / m)

        # By the trace identity, ‖v‖² on a facet is at most |F|/|K| (‖v‖² + 2 h/d ‖v‖ ‖grad v‖).
        # The facets of one cell share its energy.
        owners = facets.cells
        sharing = facets.to_cells(np.ones(len(facets)))[owners]
        ratio = sharing * facets.measure / cells.measure[owners]
        least_rate = (c + body.base * m)[owners]
        trace = ratio * (1 / least_rate + poincare[owners] * (np.pi / dim) ** 2) * 2
        centred = ratio * poincare[owners] * (1 + 2 * np.pi / dim)
        is_robin = α > 0.01 * body.robin.greatest
        self.robin = Weights(body, is_robin * facets.scale / np.where(is_robin, α, 1.0))
        self.inflow = Weights(body, facets.scale / (α + 1 / trace))
        self.neumann = Weights(body, ~is_robin * facets.scale / (α + 1 / trace))
        self.inflow_oscillation = Weights(body, facets.scale / (α + 1 / centred))

    def whitened(self, field: VectorField) -> np.ndarray:
        """Rows whose squares add up to at least a flux's energy on each cell."""
        dim = self._inverse.shape[1]
        components = field.reshape(dim, len(field) // dim, field.shape[1])
        return np.einsum("nji,jkn->ikn", self._inverse, components).reshape(field.shape)


class Block(NamedTuple):
    """One part of the residual: its weights, the columns that have it, and their triangles."""

    weights: Weights
    columns: np.ndarray
    triangles: np.ndarray

    def norms(self, x: np.ndarray, modulus: np.ndarray) -> np.ndarray:
        """At each node, for a row of coefficients."""
        squares = np.sum(np.abs(self.triangles @ x[:, self.columns].T) ** 2, axis=1)
        return np.sqrt(np.sum(squares.T * self.weights.factors(modulus), axis=1))


class Response:
    """A load with some potentials and fluxes, as the columns of its residual. All is collective.

    The first two columns are the load and its slope. Each potential has two, for B + base m and for
    m, and each flux has one.

    Attributes:
        potentials: The first has the load's Dirichlet values, and the others vanish there.
        static: The column of B + base m for each potential. That of m is the next.
        fluxes: The column of each flux.
        dirichlet: What the first potential misses of the Dirichlet values.
        slope_norm: The norm of the load's slope in 1/m.
    """

    def __init__(self, body: Body, norms: Norms, forcing: Forcing, lift: Polynomial) -> None:
        self.body = body
        self.forcing = forcing
        self._norms = norms
        self.potentials: list[Polynomial] = []
        self.static: list[int] = []
        self.fluxes: list[int] = []
        self._columns: list[Column] = []
        self._rests: list[list[np.ndarray]] = []
        self._tested: dict[int, np.ndarray] = {}
        self._sizes: list[_Sizes] = []
        self._outflows: list[np.ndarray] = []
        self._blocks: list[Block] | None = None
        self.dirichlet = body.dirichlet_rest(forcing)
        source, inflow, slope = body.sources(forcing)
        self._add(Column(source, inflow))
        self._add(Column(slope))
        size = np.linalg.norm(slope.coefficients, axis=0) + slope.tail + _whole(slope)
        self.slope_norm = self._root(size**2 / body.capacity.least)
        self._add_potential(body.continuous(lift, forcing))

    def _root(self, squares: np.ndarray) -> float:
        return float(np.sqrt(total(self.body.comm, squares @ self.body.cells.scale)))

    def mass_norm(self, s: Polynomial) -> float:
        """At least the norm of a function in m."""
        return self._root(np.sum(s**2, axis=0) * self.body.capacity.greatest)

    def add_potential(self, s: Polynomial) -> None:
        """Make a function continuous and zero on the Dirichlet facets, and add it."""
        self._add_potential(self.body.continuous(s))

    def _add_potential(self, s: Polynomial) -> None:
        body = self.body
        stored, reacted, exchanged = body.exchanges(s)
        pairs = zip(reacted, stored, strict=True)
        shifted = Density(*(first + body.base * second for first, second in pairs))
        self.potentials.append(s)
        self.static.append(len(self._columns))
        flux = body.conduction(s)
        self._add(Column(_negative(shifted), _negative(exchanged), flux.field, flux.rest))
        self._add(Column(_negative(stored)))
        energy = np.linalg.norm(self._norms.whitened(flux.field), axis=0) + flux.rest
        on_cells, on_facets = (
            (support.scale * simplex.sizes_by_degree(support.dim, support.restrict(s))).ravel()
            for support in (body.cells, body.neumann)
        )
        self._sizes.append(
            _Sizes(on_cells, on_facets, energy, flux.round_off, *map(np.ravel, flux.quadrature))
        )

    def add_flux(self, moments: np.ndarray) -> None:
        """Give a Raviart-Thomas field one outflow through each inner facet, and add it."""
        body, geometry = self.body, self.body.geometry
        space = raviart_thomas.space(body.dim, body.degree)
        moments = moments.copy()
        outflows = moments[: (body.dim + 1) * space.facet_size]
        outflows = outflows.reshape(body.dim + 1, space.facet_size, len(body.cells))
        is_inner = geometry.across(np.ones(geometry.facets.shape)) > 0
        for row in outflows.swapaxes(0, 1):
            row[is_inner] = (row - geometry.across(np.ascontiguousarray(row)))[is_inner] / 2
        noise = LAST_DIGITS * body.degree**2 * np.linalg.norm(moments, axis=0)
        source = self._density(body.dim, -space.divergence @ moments, noise, body.cells.scale)
        neumann, dirichlet = (
            outflows[support.facets.local, :, support.cells].T
            for support in (body.neumann, body.dirichlet)
        )
        inflow = self._density(body.dim - 1, neumann, 0.0, body.neumann.scale)
        self._outflows.append(dirichlet)
        self.fluxes.append(len(self._columns))
        self._add(Column(source, inflow, space.field @ moments), is_flux=True)

    def _density(
        self, dim: int, moments: np.ndarray, error: np.ndarray | float, scale: np.ndarray
    ) -> Density:
        coefficients = np.zeros((simplex.size(dim, self.body.degree), len(scale)))
        coefficients[: len(moments)] = moments / scale
        return Density(
            coefficients, np.zeros(len(scale)), np.tile(error / scale, (self.body.degree + 1, 1))
        )

    def _add(self, column: Column, is_flux: bool = False) -> None:
        body, norms = self.body, self._norms
        source = _with_round_off(column.source)
        inflow = _with_round_off(column.inflow or _nothing(len(body.neumann)))
        rest = np.zeros(len(body.cells)) if column.field_rest is None else column.field_rest
        field = None if column.field is None else norms.whitened(column.field)
        if field is not None:
            rest = rest + LAST_DIGITS * np.linalg.norm(field, axis=0)
        if not is_flux:
            tested = body.cells.scale * source.coefficients
            if column.inflow is not None:
                body.neumann.add_tested(tested, body.neumann.scale * inflow.coefficients)
            if column.field is not None:
                lowered = simplex.resize(body.dim, body.degree, body.degree - 1)
                tested -= (simplex.gradient(body.dim, body.degree).T @ lowered) @ column.field
            self._tested[len(self._columns)] = tested
        rests = rest, source.tail, _whole(source), inflow.tail, _whole(inflow)
        pairs = zip(self._rest_weights, rests, strict=True)
        self._rests.append([weights.squares(values) for weights, values in pairs])
        self._columns.append(Column(source, column.inflow and inflow, field, rest))
        self._blocks = None

    @property
    def _rest_weights(self) -> list[Weights]:
        norms = self._norms
        return [
            norms.field,
            norms.oscillation,
            norms.source,
            norms.inflow_oscillation,
            norms.inflow,
        ]

    def rests(self, modulus: np.ndarray) -> np.ndarray:
        """By node and column, a bound on what the column's polynomials leave."""
        result = np.zeros((len(modulus), len(self._columns)))
        for index, weights in enumerate(self._rest_weights):
            squares = total(self.body.comm, [rests[index] for rests in self._rests])
            result += np.sqrt(weights.factors(modulus) @ squares.T)
        return result

    @property
    def blocks(self) -> list[Block]:
        """The polynomial parts. The first three bound v in different terms of its norm."""
        if self._blocks is None:
            norms, columns = self._norms, dict(enumerate(self._columns))
            fields = {i: c.field for i, c in columns.items() if c.field is not None}
            sources = {i: c.source.coefficients for i, c in columns.items()}
            inflows = {i: c.inflow.coefficients for i, c in columns.items() if c.inflow}
            # A flux has no divergence and no outflow of the highest degree.
            low, low_on_facets = (
                simplex.size(dim, self.body.degree - 1)
                for dim in (self.body.dim, self.body.dim - 1)
            )
            self._blocks = [
                _block(norms.field, fields, slice(None)),
                _block(norms.source, sources, slice(low)),
                _block(norms.robin, inflows, slice(low_on_facets)),
                _block(norms.neumann, inflows, slice(low_on_facets)),
                _block(norms.oscillation, sources, slice(low, None), self.fluxes),
                _block(norms.inflow_oscillation, inflows, slice(low_on_facets, None), self.fluxes),
            ]
        return self._blocks

    def coefficients(self, z: np.ndarray, potential: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """By node, those of the columns, from those of all fluxes and the later potentials."""
        x = np.zeros((len(z), len(self._columns)), dtype=complex)
        x[:, 0] = x[:, self.static[0]] = 1.0
        x[:, self.static[1:]] = potential
        plain = np.array([0, *self.static])
        x[:, plain + 1] = x[:, plain] * (z - self.body.base)[:, None]
        x[:, self.fluxes] = flux
        return x

    def residual(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """At each node, a bound on the norm of R."""
        modulus = np.abs(z)
        parts = np.array([block.norms(x, modulus) for block in self.blocks])
        rests = np.sum(self.rests(modulus) * np.abs(x), axis=1)
        return np.linalg.norm(parts[:3], axis=0) + parts[3:].sum(axis=0) + rests

    def extension(self, z: np.ndarray) -> np.ndarray:
        """At each node, the norm of an extension of what s misses of the Dirichlet values."""
        return np.sqrt(self.dirichlet.energy + np.abs(z) * self.dirichlet.mass)

    def tested(self, potentials: list[Polynomial]) -> np.ndarray:
        """By column and potential, the one tested with the other. The fluxes' rows are zero."""
        functions = np.reshape(potentials, (len(potentials), self.potentials[0].size))
        products = np.zeros((len(self._columns), len(potentials)))
        for index, tested in self._tested.items():
            products[index] = functions @ tested.ravel()
        return total(self.body.comm, products)

    def tested_errors(self, other: "Response") -> np.ndarray:
        """What `tested` may miss for another's potentials. Tails are orthogonal to those."""
        sizes = _Sizes(*map(np.array, zip(*other._sizes, strict=True)))
        errors = np.zeros((len(self._columns), len(other.potentials)))
        for index in self._tested:
            column = self._columns[index]
            errors[index] = sizes.on_cells @ column.source.error.ravel()
            if column.inflow is not None:
                errors[index] += sizes.on_facets @ column.inflow.error.ravel()
        for index, own in zip(self.static, self._sizes, strict=True):
            errors[index] += sizes.energy @ own.round_off + sizes.round_off @ own.energy
            errors[index] += sizes.gradient @ own.flux_errors
        return total(self.body.comm, errors)

    def dirichlet_flows(self, gap: Density) -> tuple[np.ndarray, np.ndarray]:
        """By flux, the integral of σ·n times a density on the Dirichlet facets, and its error."""
        values = [np.sum(moments * gap.coefficients[: len(moments)]) for moments in self._outflows]
        errors = [np.linalg.norm(moments, axis=0) @ _whole(gap) for moments in self._outflows]
        values, errors = total(self.body.comm, [values, errors])
        return values, errors


def _block(
    weights: Weights, columns: dict[int, np.ndarray], rows: slice, skipped: list[int] | None = None
) -> Block:
    used = [index for index in columns if index not in (skipped or [])]
    return Block(weights, np.array(used), weights.triangles([columns[i][rows] for i in used]))


def _nothing(count: int) -> Density:
    return Density(np.zeros((1, count)), np.zeros(count), np.zeros((1, count)))


def _whole(density: Density) -> np.ndarray:
    return np.linalg.norm(density.error, axis=0)


def _negative(density: Density) -> Density:
    return density._replace(coefficients=-density.coefficients)


def _with_round_off(density: Density) -> Density:
    size = np.linalg.norm(density.coefficients, axis=0)
    return density._replace(error=density.error + LAST_DIGITS * size)
