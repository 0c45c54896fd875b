"""A finite element space on the sorted cells, and the minimisation of energy over it.

Such a space needs neither a DOLFINx space nor a compiled form. Energies here use each cell's mean
of A, c and α, since any field that comes out gives a valid bound.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.numbering import Numbering
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery import descent, fields

_SMALL_GAIN = 0.01  # Of the squared error, over the latter half of the iterations.
_MIN_ITERATIONS, _MAX_ITERATIONS = 4, 1000
_ROUND_OFF = 1e-12  # Of a squared norm.


class _Exchanged(NamedTuple):
    """Columns of an exchange term on which one table gives the polynomial that it weighs."""

    term: Exchange
    columns: np.ndarray
    dofs: np.ndarray
    table: np.ndarray
    weights: np.ndarray


class Space:
    """Vectors that give a vector field on each cell, and a polynomial for each exchange term.

    Vectors have the same entries on all ranks that share them.

    Attributes:
        dofs: The entries of each cell.
        table: From those to the cell's vector field.
        is_fixed: The entries that are held at zero.
    """

    def __init__(
        self,
        operator: Operator,
        numbering: Numbering,
        table: np.ndarray,
        is_flux: bool,
        fixed: Mapping[int, np.ndarray],
    ) -> None:
        """`fixed` says by dimension which entities are; those of other dimensions are not."""
        self.operator, self.table, self._is_flux = operator, table, is_flux
        self._numbering = numbering
        self.dofs = numbering.dofs
        self.size = numbering.size
        self.combine = numbering.combine
        self.is_fixed = np.zeros(self.size, dtype=bool)
        for dim, (entries, width) in numbering.sections.items():
            if dim in fixed:
                self.is_fixed[entries] = np.repeat(fixed[dim], width)
        self._exchanged: list[_Exchanged] = []

    def add_exchange(
        self, term: Exchange, columns: np.ndarray, table: np.ndarray, weights: np.ndarray
    ) -> None:
        """Add the weighted squares of the table's values on some columns to the energy."""
        cells = term.support.owners[columns]
        dofs = (
            self.dofs
            if len(cells) == len(self.dofs.T) and term is self.operator.reaction
            else self.dofs.take(cells, axis=1)
        )
        self._exchanged.append(_Exchanged(term, columns, dofs, simplex.cleaned(table), weights))

    def assemble(
        self, table: np.ndarray, x: np.ndarray, weights: np.ndarray = fields.UNWEIGHTED
    ) -> np.ndarray:
        """This rank's part of the sum over the cells of the table times x."""
        vector = np.zeros(self.size)
        fields.deposit(np.ascontiguousarray(table), x, weights, self.dofs, vector[:, None])
        return vector

    def exchanged(self, vector: np.ndarray) -> dict[Exchange, np.ndarray]:
        """The polynomial of each exchange term that the space has, on its whole support."""
        result: dict[Exchange, np.ndarray] = {}
        for term, columns, dofs, table, _ in self._exchanged:
            values = result.setdefault(term, np.zeros((len(table), len(term.support))))
            values[:, columns] = fields.collect(table, vector[:, None], dofs)
        return result

    def add_exchanged(self, values: Mapping[Exchange, np.ndarray], vector: np.ndarray) -> None:
        """The adjoint of `exchanged`, added to this rank's part of a vector."""
        for term, columns, dofs, table, _ in self._exchanged:
            x = values[term].take(columns, axis=1)
            fields.deposit(table.T.copy(), x, fields.UNWEIGHTED, dofs, vector[:, None])

    def apply(self, vector: np.ndarray, image: np.ndarray) -> float:
        """Set this rank's part of the energy matrix times a vector, and return its energy."""
        metric, x, out = self.operator.A.metric, vector[:, None], image[:, None]
        energy = descent.apply(self.table, x, self.dofs, metric, self._is_flux, out)
        for _, _, dofs, table, weights in self._exchanged:
            values = fields.collect(table, x, dofs)
            fields.deposit(table.T.copy(), values, weights[None], dofs, out)
            energy += float(np.einsum("in,in,n->", values, values, weights))
        return energy

    @cached_property
    def _jacobi(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse diagonal on the free entries, and the same on the owned ones alone."""
        diagonals = np.einsum("tii->it", fields.products(self.operator.dim, self.table))
        entries = fields.metric_entries(self.operator.A.metric, self._is_flux)
        diagonal = self.assemble(simplex.cleaned(diagonals), entries)
        for _, _, dofs, table, weights in self._exchanged:
            squares = np.sum(table**2, axis=0)[:, None]
            fields.deposit(squares, weights[None], fields.UNWEIGHTED, dofs, diagonal[:, None])
        self.combine(diagonal)
        inverse = np.divide(1, diagonal, np.zeros(self.size), where=~self.is_fixed & (diagonal > 0))
        return inverse, self._numbering.owned(inverse)

    def descend(
        self, load: np.ndarray, scale: float, lowers_scale: bool, least_rate: float = 0.0
    ) -> np.ndarray:
        """Raise 2 load·x - energy(x) by conjugate gradients until the gain is small. Collective.

        Args:
            load: This rank's part of the load.
            scale: The squared error that gains are compared with.
            lowers_scale: Whether the gains come off that error.
            least_rate: The share of that error which an iteration must gain to be worth its time.
        """
        comm, (inverse, owned) = self.operator.comm, self._jacobi
        x, direction, image = np.zeros((3, self.size))
        residual, previous, step = self.combine(load.copy()), np.inf, 0.0
        gains: list[float] = []
        least = _SMALL_GAIN * _ROUND_OFF * scale
        while True:
            squares = total(
                comm, descent.advance(step, direction, image, owned, x, residual)
            ).item()
            remaining = scale - lowers_scale * sum(gains)
            latest = gains[len(gains) // 2 :]
            is_small = sum(latest) <= max(_SMALL_GAIN, least_rate * len(latest)) * remaining
            if squares <= least or len(gains) >= (_MIN_ITERATIONS if is_small else _MAX_ITERATIONS):
                return x
            descent.turn(squares / previous, inverse, residual, direction)
            energy = total(comm, self.apply(direction, image)).item()
            # Curls have a kernel, and only round-off can point into it.
            if not energy > _ROUND_OFF * squares:
                return x
            self.combine(image)
            step, previous = squares / energy, squares
            gains.append(step * squares)
