"""Where a term of the equation lives: on the cells, or on some facets of the boundary.

Both offer the same operations, so that a term is written once for either. Arrays on a support have
a column for each of its cells or facets.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.joints import joints


class Support(ABC):
    """Cells or facets.

    Attributes:
        dim: Their dimension.
        where: The cells or facets.
        cells: The cell of each, as an index.
        owners: The same as an array.
        markers: The tag of each, or None if there are no tags.
        parts: The number by which the problem's data name each. See `PartedTags`.
    """

    def __init__(
        self,
        geometry: Geometry,
        dim: int,
        where: Entities,
        markers: np.ndarray | None,
        parts: np.ndarray | None,
    ) -> None:
        self.geometry, self.dim, self.where, self.markers = geometry, dim, where, markers
        self.parts = markers if parts is None else parts
        self.cells: np.ndarray | slice = where.cells if isinstance(where, Facets) else slice(None)
        self.owners = where.cells if isinstance(where, Facets) else where

    def __len__(self) -> int:
        return len(self.where)

    @property
    @abstractmethod
    def scale(self) -> np.ndarray:
        """The measure of each over the reference simplex's."""

    @property
    def measure(self) -> np.ndarray:
        """The length, area or volume of each."""
        return self.scale / simplex.constant(self.dim) ** 2

    def integrals(self, polynomial: Polynomial) -> np.ndarray:
        """The integral of a polynomial over each."""
        return self.scale * polynomial[0] / simplex.constant(self.dim)

    @abstractmethod
    def restrict(self, polynomial: Polynomial) -> Polynomial:
        """A polynomial on the cells as one on the support."""

    @abstractmethod
    def add_tested(self, load: np.ndarray, moments: np.ndarray) -> None:
        """Add integrals against the support's polynomials to those against the cells'."""

    @abstractmethod
    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum of its columns' values."""

    @abstractmethod
    def groups(self, degree: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Columns, their cells, and the one matrix that restricts polynomials to all of them."""


class CellSupport(Support):
    """All owned cells."""

    where: np.ndarray

    def __init__(
        self, geometry: Geometry, markers: np.ndarray | None, parts: np.ndarray | None = None
    ) -> None:
        cells = np.arange(geometry.num_cells, dtype=np.int32)
        super().__init__(geometry, geometry.dim, cells, markers, parts)

    @property
    def scale(self) -> np.ndarray:
        return self.geometry.scale

    def restrict(self, polynomial: Polynomial) -> Polynomial:
        return polynomial

    def add_tested(self, load: np.ndarray, moments: np.ndarray) -> None:
        load[: len(moments)] += moments[: len(load)]

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        return values

    def groups(self, degree: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        yield self.where, self.where, np.eye(simplex.size(self.dim, degree))


class FacetSupport(Support):
    """Some facets of the boundary.

    Attributes:
        indices: Their local indices in the mesh.
    """

    where: Facets

    def __init__(
        self,
        geometry: Geometry,
        facets: Facets,
        markers: np.ndarray | None,
        parts: np.ndarray | None = None,
    ) -> None:
        super().__init__(geometry, geometry.dim - 1, facets, markers, parts)
        self.facets, self.indices = facets, facets.pick(geometry.facets)
        self._closures: dict[int, np.ndarray] = {}

    def __getitem__(self, chosen: np.ndarray) -> "FacetSupport":
        markers, parts = (None if x is None else x[chosen] for x in (self.markers, self.parts))
        return FacetSupport(self.geometry, self.facets[chosen], markers, parts)

    @cached_property
    def scale(self) -> np.ndarray:
        return self.geometry.facet_scale(self.facets)

    def _traces(self, per_cell: np.ndarray) -> np.ndarray:
        return simplex.traces(self.dim + 1, simplex.degree_of(self.dim + 1, len(per_cell)))

    def restrict(self, polynomial: Polynomial) -> Polynomial:
        return self.facets.apply(self._traces(polynomial), polynomial[:, self.cells])

    def add_tested(self, load: np.ndarray, moments: np.ndarray) -> None:
        adjoints = self._traces(load).mT[:, :, : len(moments)]
        self.facets.add_to(load, self.facets.apply(adjoints, moments[: adjoints.shape[2]]))

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.facets.cells, values, self.geometry.num_cells).astype(float)

    def groups(self, degree: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for number, trace in enumerate(simplex.traces(self.dim + 1, degree)):
            columns = np.flatnonzero(self.facets.local == number)
            yield columns, self.facets.cells[columns], trace

    def closure(self, dim: int) -> np.ndarray:
        """Whether each local joint of a dimension lies on these facets. Collective at first."""
        if dim not in self._closures:
            shared = joints(self.geometry, dim)
            inside = np.zeros(shared.halo.size, dtype=bool)
            inside[shared.of_facets(self.facets)] = True
            self._closures[dim] = shared.halo.combine(inside, np.logical_or)
        return self._closures[dim]
