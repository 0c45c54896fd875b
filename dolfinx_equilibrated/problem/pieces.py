"""Data by tag, split into pieces on which one function holds."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.geometry.curvature import adjugate
from dolfinx_equilibrated.geometry.facets import Entities
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.datum import Combination, Computed, Datum, Sampled, locations

#: Data by tag. The entry for None holds on all other cells or facets, where the default is zero.
ByTag = Mapping[int | None, Sampled]

_BLOCK_POINTS = 2**15


@dataclass(frozen=True)
class Piece:
    """A function on part of a support.

    Attributes:
        datum: The function.
        where: The cells or facets on which it holds.
        columns: Their columns in the support.
    """

    datum: Sampled
    where: Entities
    columns: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> "Piece":
        return replace(self, where=self.where[chosen], columns=self.columns[chosen])


def number(support: Support, value: float) -> Datum:
    """A constant of the package's own."""
    return Datum(value, support.geometry, f"{value:g}")


def split(
    support: Support, *tables: ByTag, formula: Callable[..., np.ndarray] | None = None
) -> list[Piece]:
    """The pieces of one table, or of a formula of several, which vanishes where they all do."""
    tags = sorted({tag for table in tables for tag in table if tag is not None})
    zero, pieces = number(support, 0.0), []
    for tag in [*tags, None] if any(None in table for table in tables) else tags:
        data = [table.get(tag, table.get(None, zero)) for table in tables]
        datum = data[0] if formula is None else Combination(formula, *data)
        if support.parts is None or not tags:
            pieces.append(Piece(datum, support.where, np.arange(len(support))))
        else:
            chosen = ~np.isin(support.parts, tags) if tag is None else support.parts == tag
            pieces.append(Piece(datum, support.where[chosen], np.flatnonzero(chosen)))
    return pieces


def pulled_back(support: Support, pieces: list[Piece], is_tensor: bool = False) -> list[Piece]:
    """Densities, or A, as they act on the straight cells. Only curved cells get new pieces."""
    curvature = support.geometry.curvature
    if curvature is None:
        return pieces
    shape = Computed(curvature.deformation if is_tensor else curvature.stretch, "curvature")
    result = []
    for piece in pieces:
        is_curved = curvature.contains(piece.where)
        datum = Combination(_transform if is_tensor else np.multiply, piece.datum, shape)
        result += [piece[~is_curved], replace(piece[is_curved], datum=datum)]
    return result


def _transform(A: np.ndarray, G: np.ndarray) -> np.ndarray:
    """det G · G⁻¹ A G⁻ᵀ."""
    inverse = adjugate(G)
    left = inverse * A if A.ndim == 2 else np.einsum("iknq,kjnq->ijnq", inverse, A)
    determinant = np.einsum("inq,inq->nq", G[:, 0], inverse[0])
    return np.einsum("iknq,jknq->ijnq", left, inverse) / determinant


def in_blocks(
    datum: Sampled, where: Entities, points: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """The values on a few cells or facets at a time. The call is collective; the iterator isn't."""
    evaluate, step = datum.evaluator(points), max(1, _BLOCK_POINTS // len(points))
    blocks = (slice(start, start + step) for start in range(0, len(where), step))
    return ((block, evaluate(where[block])) for block in blocks)


def centre(support: Support) -> np.ndarray:
    """The centroid, as a list of one barycentric point."""
    return np.full((1, support.dim + 1), 1 / (support.dim + 1))


def one_value_each(support: Support, piece: Piece) -> np.ndarray:
    """Values at the centroids. A constant is evaluated on the first cell only. Collective."""
    evaluate = piece.datum.evaluator(centre(support))
    with together(support.geometry.comm):
        return evaluate(piece.where[:1] if piece.datum.is_constant else piece.where)


def sample(support: Support, pieces: list[Piece], points: np.ndarray) -> np.ndarray:
    """Scalar values at barycentric points, a column for each cell or facet. Collective."""
    result = np.zeros((len(points), len(support)))
    for piece in pieces:
        with_values = in_blocks(piece.datum, piece.where, points)
        with together(support.geometry.comm):
            for block, values in with_values:
                result[:, piece.columns[block]] = values.T
    return result


def first_place(support: Support, where: Entities, points: np.ndarray, mask: np.ndarray) -> str:
    """The coordinates of the first point at which a mask, by entity and point, holds."""
    entity, point = np.argwhere(mask)[0]
    x = locations(support.geometry, where[entity : entity + 1], points[point : point + 1])
    return coordinates(x[: support.geometry.dim].ravel())
