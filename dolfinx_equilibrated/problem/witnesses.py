"""Points at which a datum was seen to be far from its surroundings.

A well or an inclusion that one quadrature rule happens to hit may fall between the points of the
next, or of the next mesh. So its places are kept, and every later sampling is held against them.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary
from zlib import crc32

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.points import containing
from dolfinx_equilibrated.problem.datum import Combination, Datum, Evaluator, Sampled, locations

#: The first points of a watched rule. A remembered value that the others miss takes their place.
NUM_SLOTS = 2

_SPIKE = 50.0  # The largest departure from a cell's median over the typical one.
_SMALL_SHARE = 0.1  # Of a rule's points. A feature that holds more cannot get lost.
_NOISE = 1e-9
_MOST_IN_A_CELL, _MOST = 8, 2000
_X, _WEIGHT, _VALUE = slice(0, 3), 3, slice(4, None)  # The columns of a record.


class Witnesses:
    """The remembered points of one datum that lie in this rank's cells."""

    def __init__(self, datum: Datum) -> None:
        self._geometry, self._state = datum.geometry, _state(datum)
        self._records, self._cells = np.empty((0, 5)), np.empty(0, dtype=np.int32)

    def records(self) -> np.ndarray:
        """The weightiest of all ranks: a row of coordinates, weight and value each. Collective."""
        found = [part for part in self._geometry.comm.allgather(self._records) if len(part)]
        records = np.concatenate(found or [self._records])
        return records[_weightiest(records)]

    def adopt(self, records: np.ndarray) -> None:
        """Remember what another mesh of the same domain has seen."""
        if len(records):
            rows, self._cells = containing(self._geometry, records[:, : self._geometry.dim])
            self._records = records[rows]

    def refresh(self, datum: Datum) -> None:
        """Bring the values up to date, or forget them if that cannot be done."""
        if datum.is_callable and len(self._cells):
            values = datum.call(self._records[:, _X].T[..., None].copy())
            self._records[:, _VALUE] = values.reshape(-1, len(self._cells)).T
        elif (state := _state(datum)) != self._state:
            self._state, self._records, self._cells = state, self._records[:0], self._cells[:0]

    def lie_in(self, where: Entities) -> np.ndarray:
        """Whether each of these cells, or the cell of each facet, has any."""
        return np.isin(_cells_of(where), self._cells)

    def note(self, where: Entities, points: np.ndarray, values: np.ndarray) -> None:
        """Keep the places of narrow spikes in these values."""
        entries = values.reshape(-1, *values.shape[-2:])
        levels = _level(entries)
        departures = np.abs(levels - np.median(levels, axis=1, keepdims=True))
        largest = departures.max(axis=1, keepdims=True)
        typical = np.median(departures, axis=1, keepdims=True)
        noise = _NOISE * np.abs(levels).max(axis=1, keepdims=True)
        is_spike = (2 * departures > largest) & (largest > _SPIKE * typical + noise)
        counts = is_spike.sum(axis=1, keepdims=True)
        is_spike &= counts <= max(2, _SMALL_SHARE * len(points))
        is_spike &= np.cumsum(is_spike, axis=1) % (counts // (_MOST_IN_A_CELL + 1) + 1) == 0
        if not len(spiky := np.flatnonzero(is_spike.any(axis=1))):
            return
        rows, columns = np.nonzero(is_spike[spiky])
        x, rows = locations(self._geometry, where[spiky], points)[:, rows, columns], spiky[rows]
        cells = _cells_of(where)[rows]
        weights = departures[rows, columns] * self._geometry.scale[cells] / len(points)
        new = np.vstack([x, weights, entries[:, rows, columns]]).T
        records = np.vstack([self._records, new]) if len(self._cells) else new
        kept = _weightiest(records)
        self._records, self._cells = records[kept], np.append(self._cells, cells)[kept]

    def recall(self, where: Entities, values: np.ndarray) -> None:
        """Put a value far below all of a cell's in its first slot, and one above in the other."""
        entries, cells = values.reshape(-1, *values.shape[-2:]), _cells_of(where)
        if not len(rows := np.flatnonzero(self.lie_in(where))):
            return
        levels, remembered = _level(entries[:, rows]), _level(self._records[:, _VALUE].T)
        margin = np.ptp(levels, axis=1) + _NOISE * np.abs(levels).max(axis=1)
        for slot, sign in enumerate((-1, 1)):
            order = np.lexsort((sign * remembered, self._cells))
            extreme = order[np.searchsorted(self._cells[order], cells[rows], side="right") - 1]
            is_missed = sign * remembered[extreme] > (sign * levels).max(axis=1) + margin
            entries[:, rows[is_missed], slot] = self._records[extreme[is_missed], _VALUE].T


_WITNESSES: WeakKeyDictionary[Datum, Witnesses] = WeakKeyDictionary()


def witnesses_of(datum: Datum) -> Witnesses:
    """The datum's own, for as long as it lives."""
    if datum not in _WITNESSES:
        _WITNESSES[datum] = Witnesses(datum)
    return _WITNESSES[datum]


class Memory:
    """The witnesses of data that belong to no problem, and are made anew for each use."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[np.ndarray, list[int] | None]] = {}

    @contextmanager
    def lent_to(self, data: Collection[Datum]) -> Iterator[None]:
        """Let these data know what their namesakes saw, and keep what they see. Collective."""
        varying = [datum for datum in data if not datum.is_cellwise_constant]
        for datum in (datum for datum in varying if datum.name in self._seen):
            records, state = self._seen[datum.name]
            if state in (None, _state(datum)):
                witnesses_of(datum).adopt(records)
        yield
        self._seen = {d.name: (witnesses_of(d).records(), _state(d)) for d in varying}

    def inherit(self, other: "Memory") -> None:
        """Take over what the same data saw on another mesh."""
        self._seen = {name: (records, None) for name, (records, _) in other._seen.items()}


class Watched:
    """A function whose data note their spikes, and put those that a rule misses in its slots."""

    is_constant = is_cellwise_constant = False

    def __init__(self, function: Sampled) -> None:
        self.name, self._function = function.name, function
        self._witnesses: list[Witnesses] = []
        self._evaluator = self._watch(function)

    def _watch(self, function: Sampled) -> Callable[[np.ndarray], Evaluator]:
        if isinstance(function, Combination):
            parts = [self._watch(datum) for datum in function.data]
            return lambda points: function.combined([part(points) for part in parts])
        if not isinstance(function, Datum) or function.is_cellwise_constant:
            return function.evaluator
        self._witnesses.append(witnesses := witnesses_of(function))
        witnesses.refresh(function)

        def evaluator(points: np.ndarray) -> Evaluator:
            plain = function.evaluator(points)

            def evaluate(where: Entities) -> np.ndarray:
                values = np.array(plain(where), order="C")
                witnesses.note(where, points, values)
                witnesses.recall(where, values)
                return values

            return evaluate

        return evaluator

    def evaluator(self, points: np.ndarray) -> Evaluator:
        """See `Sampled`. The points must start with the slots."""
        return self._evaluator(points)

    def has_witnesses(self, where: Entities) -> np.ndarray:
        """Whether each of these cells or facets must be looked at closely."""
        found = [witnesses.lie_in(where) for witnesses in self._witnesses]
        return np.any([np.zeros(len(where), dtype=bool), *found], axis=0)


def slots(dim: int) -> np.ndarray:
    """The points that stand first in a watched rule. They lie on no line of symmetry."""
    point = np.sqrt([2.0, 3.0, 5.0, 7.0][: dim + 1])
    return np.array([point, point[::-1]]) / point.sum()


def _cells_of(where: Entities) -> np.ndarray:
    return where.cells if isinstance(where, Facets) else where


def _level(entries: np.ndarray) -> np.ndarray:
    """A scalar's value, or a matrix's trace."""
    return entries[:: round(len(entries) ** 0.5) + 1].sum(axis=0)


def _weightiest(records: np.ndarray) -> np.ndarray:
    distinct = np.unique(records[:, _X], axis=0, return_index=True)[1]
    return distinct[np.argsort(-records[distinct, _WEIGHT], kind="stable")[:_MOST]]


def _state(datum: Datum) -> list[int]:
    """Checksums of the values that can change in an expression."""
    arrays = (v.value if isinstance(v, fem.Constant) else v.x.array for v in datum.variables)
    return [crc32(np.ascontiguousarray(array).data) for array in arrays]
