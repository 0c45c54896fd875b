"""Tables of indices: equal rows, runs of records, and connected parts."""

from itertools import combinations

import numpy as np


def like_records(values: np.ndarray, width: int, header: slice) -> np.ndarray:
    """The leading records of `values`, one a row, that have the first one's width and header."""
    if not 0 < width <= len(values):
        raise ValueError("its list of elements ends early: it is truncated or damaged")
    rows = values[: len(values) // width * width].reshape(-1, width)
    # Looking ahead in growing steps keeps the work linear when runs are short.
    count = 1
    while count < len(rows):
        differs = (rows[count : 8 * count, header] != rows[0, header]).any(axis=1)
        if differs.any():
            return rows[: count + differs.argmax()]
        count *= 8
    return rows


def is_whole(values: np.ndarray) -> bool:
    """Whether all the values are integers, and held exactly."""
    if values.dtype.kind in "iu":
        return True
    return bool(np.all((values == np.round(values)) & (np.abs(values) <= 2.0**53)))


def row_keys(rows: np.ndarray) -> np.ndarray:
    """One integer below 2⁶² for each row of indices, the same only for equal rows."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base > 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row of indices first occurs, and which of them each row is."""
    return np.unique(row_keys(rows), return_index=True, return_inverse=True)[1:]


def sub_entities(cells: np.ndarray, dim: int) -> np.ndarray:
    """The vertices of each simplex's entities of one dimension, simplex after simplex.

    Of the facets, the first lacks the last vertex, and the last lacks the first.
    """
    return cells[:, list(combinations(range(cells.shape[1]), dim + 1))].reshape(-1, dim + 1)


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the connected parts of a graph of `count` nodes with links from first to second."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]
