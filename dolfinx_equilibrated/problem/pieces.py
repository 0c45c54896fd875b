"""Data by tag, split into pieces on which one expression holds."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.core.parallel import together, total
from dolfinx_equilibrated.data.calculus import degrees
from dolfinx_equilibrated.data.expression import ZERO, Expression, nodes
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.curvature import adjugate, determinant
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.revolution import circumference
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.datum import LARGEST, Datum, each, is_in_range
from dolfinx_equilibrated.problem.leaves import Compiled, Computed, straight_normals
from dolfinx_equilibrated.problem.sites import Sites, leaves_of

#: Data by tag. The entry for None holds on all other cells or facets, where the default is zero.
ByTag = Mapping[int | None, Datum]

_BLOCK_POINTS = 2**16


@dataclass(frozen=True)
class Piece:
    """A function on part of a support.

    Attributes:
        entries: Its expression, in an array of no dimension, or those of a matrix.
        where: The cells or facets on which it holds.
        columns: Their columns in the support.
        origins: The data that it is made of, each with its own entries.
        order: The degree of the coordinates on those cells or facets.
        inverse: The entries of a matrix's inverse, if it has a simple one.
        is_provisional: Whether it only stands in for other data, and so is worth no fine rule.
        may_be_unbounded: Whether a value that is not finite is to count as zero, and not be
            refused. No enclosure is finite there.
    """

    geometry: Geometry
    entries: np.ndarray
    where: Entities
    columns: np.ndarray
    origins: Mapping[Datum, np.ndarray]
    order: int = 1
    inverse: np.ndarray | None = None
    may_be_unbounded: bool = False
    is_provisional: bool = False

    def __getitem__(self, chosen: np.ndarray | slice) -> "Piece":
        return replace(self, where=self.where[chosen], columns=self.columns[chosen])

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def name(self) -> str:
        """That of the data in it that vary, for messages."""
        varying = [d for d, own in self.origins.items() if any(e.leaves for e in own.flat)]
        return " or ".join(datum.name for datum in varying or list(self.origins)[:1])

    @property
    def roots(self) -> list[Expression]:
        """The entries as a list."""
        return list(self.entries.flat)

    def with_entries(self, entries: Expression | np.ndarray) -> "Piece":
        """Another function of the same data."""
        return replace(self, entries=np.asarray(entries, dtype=object))

    def leaf_degree(self, leaf: Expression) -> float:
        """The degree of a coordinate or a field on each cell or facet."""
        return self.order if leaf.operation == "coordinate" else leaf.value[0].degree

    def degree(self) -> float:
        """A bound on its degree, or infinity unless it is surely a polynomial. Collective."""
        found = degrees(self.roots, self.leaf_degree)
        return float(total(self.geometry.comm, max(found[e] for e in self.roots), MPI.MAX))

    def _fields(self) -> list:
        leaves = (leaf for root in self.roots for leaf in root.leaves)
        return [leaf.value[0] for leaf in leaves if leaf.operation == "on_mesh"]

    @property
    def is_opaque(self) -> bool:
        """Whether it can only be sampled."""
        return any(field.degree == np.inf for field in self._fields())

    @property
    def is_compiled(self) -> bool:
        """Whether it has values only at points that `prepare` was given."""
        return any(isinstance(field, Compiled) for field in self._fields())

    def prepare(self, points: np.ndarray) -> None:
        """Get ready for these points in each cell or facet. Collective."""
        for node in nodes(self.roots) if self.is_compiled else []:
            if node.operation == "on_mesh" and isinstance(node.value[0], Compiled):
                node.value[0].prepare(points)

    def sites(self, points: np.ndarray) -> Sites:
        """These barycentric points of its cells or facets."""
        return Sites(self.geometry, self.where, points)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The values by entity and point, after a matrix's row and column."""
        sites = self.sites(points)
        values = sites.values(self.roots)
        if self.may_be_unbounded:
            values = np.where(np.abs(values) < LARGEST, values, 0.0)
        if not is_in_range(values):
            for datum, entries in self.origins.items():
                datum.explain(sites, entries)
            if not np.isfinite(values).all():
                raise ValueError(f"{self.name} overflows. Change its units.")
        return values.reshape(*self.entries.shape, *sites.shape)


def blocks(count: int, num_points: int) -> Iterator[slice]:
    """Ranges of so many cells or facets, whose values at so many points stay in the cache."""
    step = max(1, _BLOCK_POINTS // num_points)
    return (slice(start, start + step) for start in range(0, count, step))


def number(support: Support, value: float) -> Datum:
    """A constant of the package's own."""
    return Datum(value, support.geometry, f"{value:g}")


def split(
    support: Support,
    *tables: ByTag,
    formula: Callable[..., Expression] | None = None,
    shape: tuple[int, ...] = (),
) -> list[Piece]:
    """The pieces of one table, or of a formula of several. Collective.

    The formula takes and gives expressions, and must vanish where all the tables do. With a
    shape, cells that no table names get a zero of that shape.
    """
    geometry = support.geometry
    tags = sorted({tag for table in tables for tag in table if tag is not None})
    zero = number(support, 0.0)
    pieces = []
    for tag in [*tags, None] if shape or any(None in table for table in tables) else tags:
        data = [table.get(tag, table.get(None, zero)) for table in tables]
        where = support.where
        columns = np.arange(len(support))
        if support.parts is not None and tags:
            chosen = ~np.isin(support.parts, tags) if tag is None else support.parts == tag
            where = where[chosen]
            columns = columns[chosen]
        origins = {datum: datum.entries(where) for datum in data}
        entries = (
            origins[data[0]] if formula is None else each(formula, *map(origins.__getitem__, data))
        )
        entries = np.broadcast_to(entries, shape) if shape else entries
        piece = Piece(geometry, entries, where, columns, origins)
        if curvature := geometry.curvature:
            is_curved = curvature.contains(where)
            pieces.append(with_normals(replace(piece[is_curved], order=curvature.degree)))
            piece = piece[~is_curved]
        pieces.append(with_normals(piece))
    return pieces


def with_normals(piece: Piece) -> Piece:
    """A piece on facets, with their normal in place of the symbol for it."""
    leaves = [leaf for root in piece.roots for leaf in root.leaves if leaf.operation == "normal"]
    if not leaves:
        return piece
    normal = scaled_normal(piece)
    if piece.order > 1:
        normal = normal / (normal @ normal) ** 0.5
    placed = {leaf: normal[leaf.value] for leaf in leaves}

    def place(entries: np.ndarray) -> np.ndarray:
        return each(lambda entry: entry.substituted(placed), entries)

    origins = {datum: place(entries) for datum, entries in piece.origins.items()}
    return replace(piece, entries=place(piece.entries), origins=origins)


def _deformation(geometry: Geometry) -> np.ndarray:
    """G, the gradient of the map from the straight cells to the curved ones."""
    curvature = geometry.curvature
    assert curvature is not None
    strain = Computed(curvature.degree - 1, lambda at: at.polynomials(curvature.strain(at.cells)))
    return leaves_of(strain, (geometry.dim, geometry.dim)) + np.eye(geometry.dim)


def _stretch(geometry: Geometry) -> Expression:
    """det G as one polynomial, which has a closer enclosure than the sum of products has."""
    curvature = geometry.curvature
    assert curvature is not None
    degree = geometry.dim * (curvature.degree - 1)
    field = Computed(degree, lambda at: determinant(curvature.deformation(at.cells, at.in_cells)))
    return leaves_of(field).item()


def scaled_normal(piece: Piece) -> np.ndarray:
    """The true facets' unit normal times their stretch."""
    normal = leaves_of(straight_normals(piece.geometry), (piece.geometry.dim,))
    return normal @ adjugate(_deformation(piece.geometry)) if piece.order > 1 else normal


def pulled_back(pieces: list[Piece], is_tensor: bool = False) -> list[Piece]:
    """Densities, or A, as they act on the straight cells."""
    pieces = [_revolved(piece) if piece.geometry.is_revolved else piece for piece in pieces]
    return [on_straight_cells(piece, is_tensor) if piece.order > 1 else piece for piece in pieces]


def _revolved(piece: Piece) -> Piece:
    weight = circumference(piece.geometry)
    return piece if piece.roots == [ZERO] else piece.with_entries(piece.entries * weight)


def on_straight_cells(piece: Piece, is_tensor: bool) -> Piece:
    """The part of `pulled_back` that a piece's curved cells or facets need."""
    if piece.roots == [ZERO]:
        return piece
    if isinstance(piece.where, Facets):
        normal = scaled_normal(piece)
        return piece.with_entries(piece.entries * (normal @ normal) ** 0.5)
    G = _deformation(piece.geometry)
    stretch = _stretch(piece.geometry)
    if not is_tensor:
        return piece.with_entries(piece.entries * stretch)
    # det G · G⁻¹ A G⁻ᵀ, and its inverse.
    A = piece.entries
    A_inverse = adjugate(A) * (1 / (A[:, 0] @ adjugate(A)[0])) if A.shape else 1 / A
    entries, inverse = (
        _symmetric(M @ M.T) * (middle / stretch)
        if not A.shape
        else M @ middle @ M.T * (1 / stretch)
        for M, middle in ((adjugate(G), A), (G.T, A_inverse))
    )
    return replace(piece, entries=entries, inverse=_symmetric(inverse))


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    """The upper triangle on both sides, so that it is worked out once."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def sample(support: Support, pieces: list[Piece], points: np.ndarray) -> np.ndarray:
    """Scalar values at barycentric points, a column for each cell or facet. Collective."""
    result = np.zeros((len(points), len(support)))
    for piece in pieces:
        piece.prepare(points)
    with together(support.geometry.comm):
        for piece in pieces:
            for block in blocks(len(piece), len(points)):
                result[:, piece.columns[block]] = piece[block].values(points).T
    return result
