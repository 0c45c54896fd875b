"""Keeps a problem's sampled data until the Constants, Functions or callables behind them change."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from dolfinx_equilibrated.core.parallel import refuse, together
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.cells import Facets, geometry_of
from dolfinx_equilibrated.problem import expressions
from dolfinx_equilibrated.problem.boundary import Boundary, pieces
from dolfinx_equilibrated.problem.coefficient import Coefficient
from dolfinx_equilibrated.problem.data import Data
from dolfinx_equilibrated.problem.projection import Piece

_PROBES = 1024


class Sampler:
    """The validated form of a problem's arguments."""

    def __init__(self, problem: Any) -> None:
        self.geometry = geometry = geometry_of(problem.mesh)
        cells = tags.markers(geometry, problem.cell_tags, geometry.dim, "cell_tags")
        self.cell_markers = None if cells is None else cells[: geometry.num_cells]
        self.facet_markers = tags.markers(
            geometry, problem.facet_tags, geometry.dim - 1, "facet_tags"
        )
        self._given_A = problem.A
        self.A = Coefficient(geometry, problem.A, self.cell_markers)
        if isinstance(problem.f, Mapping):
            tags.check_known(geometry.comm, problem.f, self.cell_markers, "f", "cell_tags")
        all_cells = np.arange(geometry.num_cells, dtype=np.int32)
        self._source = pieces(geometry, problem.f, "f", all_cells, self.cell_markers)
        self.boundary = Boundary(geometry, problem.dirichlet, problem.neumann, self.facet_markers)

        all_pieces = [*self._source, *self.boundary.dirichlet.pieces, *self.boundary.neumann.pieces]
        self._callables = [piece for piece in all_pieces if piece.datum.is_callable]
        self._variables = _variables(problem.A, problem.f, problem.dirichlet, problem.neumann)
        self._state = [values.copy() for values in self._current_state()]
        refuse(
            geometry.comm,
            not all(np.isfinite(values).all() for values in self._state),
            "A Function or Constant in the data is not finite. Remove its NaN or infinite values.",
        )
        for piece in all_pieces:
            self._probe(piece)
        self._data: Data | None = None

    def data(self, degree: int, *, trust_probes: bool = False) -> Data:
        """The data as they are now. Collective.

        A callable is sampled anew unless `trust_probes` is set and it is unchanged at the probes.
        """
        self.check_unmoved()
        comm, state = self.geometry.comm, self._current_state()
        same = all(np.array_equal(*pair) for pair in zip(state, self._state, strict=True))
        if not comm.allreduce(same, op=MPI.LAND):
            self._data = None
            if _variables(self._given_A):
                self.A = Coefficient(self.geometry, self._given_A, self.cell_markers)
            self._state = [values.copy() for values in state]
        if (
            self._data is None
            or self._data.degree != degree
            or (self._callables and not trust_probes)
        ):
            self._data = None
            self._data = Data(self.geometry, self.A, self._source, self.boundary, degree)
        return self._data

    def check_unmoved(self) -> None:
        """Refuse a mesh whose coordinates have changed. Collective."""
        moved = self.geometry.has_moved()
        refuse(self.geometry.comm, moved, "The mesh has moved. Create a new Problem on it.")

    def _current_state(self) -> list[np.ndarray]:
        state = [self._probe(piece) for piece in self._callables]
        for variable in self._variables:
            if isinstance(variable, fem.Function):
                variable.x.scatter_forward()
                state.append(variable.x.array)
            else:
                state.append(np.asarray(variable.value))
        return state

    def _probe(self, piece: Piece) -> np.ndarray:
        """Values at one point, off any line of symmetry, in some of the piece's cells or facets."""
        on_facets = isinstance(piece.where, Facets)
        point = np.sqrt([[2.0, 3.0, 5.0, 7.0][: self.geometry.dim + 1 - on_facets]])
        sampler_at = piece.datum.on_facets if on_facets else piece.datum.on_cells
        sample: Any = sampler_at(point / point.sum())
        with together(self.geometry.comm):
            return sample(
                piece.where[np.arange(0, len(piece.where), len(piece.where) // _PROBES + 1)]
            )


def _variables(*arguments: Any) -> list[fem.Function | fem.Constant]:
    """The objects in the arguments whose values can change."""
    found = []
    for argument in arguments:
        by_tag = argument if isinstance(argument, Mapping) else {0: argument}
        for tag in sorted(by_tag):
            if isinstance(value := by_tag[tag], Expr):
                found += expressions.terminals(value, fem.Function | fem.Constant)
    return list(dict.fromkeys(found))
