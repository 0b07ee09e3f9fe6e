"""Many events as columns: the form in which they are hashed, shuffled, ordered and applied."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from beam_sketches.jit import compiled, frozen
from beam_sketches.model.events import Event, restore
from beam_sketches.model.hashing import hash_column
from beam_sketches.model.items import TYPE_BYTES, Item, Kind, decode_item
from beam_sketches.model.quantities import NO_TIME

#: Long inputs are worked on in slices of this many events, so that working memory stays flat.
SLICE = 65_536
#: The name of the `extra` column that numbers each event's group.
GROUP = "group"

#: Constant columns up to this length are views of one shared array.
_MOST_SHARED = 4 * SLICE
#: The columns that have an entry for each event, with their types.
_PER_EVENT = {
    "start": np.int64,
    "end": np.int64,
    "kind": np.uint8,
    "op": np.uint8,
    "value": np.int64,
    "time": np.int64,
    "seq": np.int64,
}
_ALL_COLUMNS = {"data": np.uint8} | _PER_EVENT
_per_event_columns = attrgetter(*_PER_EVENT)
_NO_TEXT = frozen(np.zeros(0, np.uint8))
#: The width of an item's hash.
_HASH_BITS = 64


@lru_cache(maxsize=16)
def _shared_constant(fill: int, dtype: type) -> np.ndarray:
    return frozen(np.full(_MOST_SHARED, fill, dtype))


def constant(size: int, fill: int, dtype: type = np.int64) -> np.ndarray:
    """A read-only column of one value, shared between batches when it is short."""
    if size <= _MOST_SHARED:
        return _shared_constant(int(fill), dtype)[:size]
    return frozen(np.full(size, fill, dtype))


@compiled
def gather_bytes(data: np.ndarray, start: np.ndarray, end: np.ndarray, out: np.ndarray) -> None:
    """Copy each `data[start[i]:end[i]]` into `out`, back to back."""
    written = 0
    for row in range(len(start)):
        for at in range(start[row], end[row]):
            out[np.uint64(written)] = data[np.uint64(at)]
            written += 1


@dataclass(frozen=True, eq=False)
class Batch:
    """Checked events. Event i has the item `data[start[i]:end[i]]`; its other fields are `Event`'s.

    `time` is in microseconds, with `NO_TIME` for none. Selections share `data`, so bytes of other
    items stay in it until `compacted`.
    """

    data: np.ndarray
    start: np.ndarray
    end: np.ndarray
    kind: np.ndarray
    op: np.ndarray
    value: np.ndarray
    time: np.ndarray
    seq: np.ndarray
    #: More columns of 64-bit numbers: the items' hashes under a seed, and the events' `GROUP`.
    extra: dict[int | str, np.ndarray] = field(default_factory=dict)
    #: Whether the items' text is gone, and only their hashes stand for them.
    nameless: bool = False

    def __post_init__(self) -> None:
        # The class is frozen, so its fields are set through `__dict__`.
        for name, dtype in _ALL_COLUMNS.items():
            self.__dict__[name] = frozen(np.ascontiguousarray(self.__dict__[name], dtype))

    def __len__(self) -> int:
        return len(self.op)

    def __getitem__(self, rows: slice | np.ndarray) -> "Batch":
        """The events chosen by a slice, a mask or row numbers."""
        if isinstance(rows, slice):
            is_everything = rows.indices(len(self)) == (0, len(self), 1)
            if is_everything:
                return self
            if rows.step is None:
                return self._mapped(itemgetter(rows))
            rows = np.arange(len(self))[rows]
        numbers = np.flatnonzero(rows) if rows.dtype == bool else rows
        return self._mapped(lambda column: frozen(column.take(numbers)))

    def _mapped(self, pick: Callable[[np.ndarray], np.ndarray]) -> "Batch":
        """A batch with the same `data`, and with `pick` of each column that has an entry for each event."""
        twin = self._with(extra={name: pick(column) for name, column in self.extra.items()})
        picked = map(pick, _per_event_columns(self))
        twin.__dict__.update(zip(_PER_EVENT, picked, strict=True))
        return twin

    def _with(self, **fields: Any) -> "Batch":
        """A copy with other fields, which must already be read-only arrays of the right types.

        Unlike `replace` it skips `__post_init__`, which would take longer than a small batch's work.
        """
        twin = object.__new__(Batch)
        twin.__dict__.update(self.__dict__, **fields)
        return twin

    @staticmethod
    def concat(batches: Sequence["Batch"]) -> "Batch":
        """One or more batches with the same `extra` columns, end to end."""
        if len(batches) == 1:
            return batches[0]
        batches = [batch.compacted() for batch in batches]
        columns: dict[str, Any] = {
            name: np.concatenate([batch.__dict__[name] for batch in batches]) for name in _ALL_COLUMNS
        }
        # Each batch's items now lie behind the data of the batches before it.
        first_row = 0
        data_before = 0
        for batch in batches:
            rows = slice(first_row, first_row + len(batch))
            columns["start"][rows] += data_before
            columns["end"][rows] += data_before
            first_row = rows.stop
            data_before += len(batch.data)
        extra = {
            name: frozen(np.concatenate([batch.extra[name] for batch in batches]))
            for name in batches[0].extra
        }
        return Batch(**columns, extra=extra, nameless=any(batch.nameless for batch in batches))

    def compacted(self) -> "Batch":
        """The same events, with `data` holding their items in order and nothing else."""
        if len(self) and np.array_equal(self.start[1:], self.end[:-1]):
            # The items already lie back to back, so a view of `data` will do.
            first = int(self.start[0])
            last = int(self.end[-1])
            if first == 0:
                return self._with(data=self.data[:last])
            return replace(self, data=self.data[first:last], start=self.start - first, end=self.end - first)
        lengths = self.end - self.start
        end = np.cumsum(lengths)
        total_length = int(end[-1]) if len(end) else 0
        data = np.empty(total_length, np.uint8)
        gather_bytes(self.data, self.start, self.end, data)
        return replace(self, data=data, start=end - lengths, end=end)

    def hashes(self, seed: int) -> np.ndarray:
        """Each event's item hash."""
        if seed in self.extra:
            return self.extra[seed]
        if self.nameless:
            raise ValueError(f"these events were kept without their text, and not for the seed {seed}")
        return hash_column(self.data, self.start, self.identity_ends(), seed)

    def identity_ends(self) -> np.ndarray:
        """Where each item's `identity` ends. It leaves out the parts' types, which end a composite item."""
        if self.kind.max(initial=0) == Kind.COMPOSITE:
            return frozen(np.where(self.kind == Kind.COMPOSITE, self.end - TYPE_BYTES, self.end))
        return self.end

    def part_types(self) -> np.ndarray:
        """The types of each composite item's parts, as `kinds_in` takes them; 0 for any other item."""
        types = np.zeros(len(self), np.int64)
        rows = np.flatnonzero(self.kind == Kind.COMPOSITE)
        types[rows] = self.words_at(self.end[rows] - TYPE_BYTES)
        return types

    def words_at(self, places: np.ndarray) -> np.ndarray:
        """The little-endian numbers of four bytes that begin at these places of `data`."""
        four_bytes_each = self.data[places[:, None] + np.arange(4)]
        return four_bytes_each.view("<u4").ravel().astype(np.int64)

    def with_column(self, name: int | str, column: np.ndarray) -> "Batch":
        """The events with one more `extra` column."""
        return self._with(extra=self.extra | {name: frozen(column)})

    def hashed(self, seeds: Iterable[int]) -> "Batch":
        """The events with their hashes under these seeds, so that no later step works them out again."""
        missing = {seed: self.hashes(seed) for seed in seeds if seed not in self.extra}
        return self._with(extra=self.extra | missing) if missing else self

    def without_text(self, seeds: Iterable[int]) -> "Batch":
        """The events with nothing of their items but the types, and the hashes under these seeds."""
        zeros = constant(len(self), 0)
        hashes = {seed: self.hashes(seed) for seed in seeds}
        return self._with(data=_NO_TEXT, start=zeros, end=zeros, extra=hashes, nameless=True)

    def items(self) -> list[Item]:
        """Each event's item."""
        data = self.data.tobytes()
        columns = zip(self.start.tolist(), self.end.tolist(), self.kind.tolist(), strict=True)
        return [decode_item(data[start:end], kind) for start, end, kind in columns]

    def event(self, row: int) -> Event:
        """One row as an object. An item whose text is gone is named by its hash."""
        if self.nameless and self.start[row] == self.end[row]:
            unsigned_hash = int(self.hashes(0)[row]) % 2**_HASH_BITS
            item: Item = f"#{unsigned_hash:016x}"
        else:
            item = decode_item(self.data[self.start[row] : self.end[row]].tobytes(), self.kind[row])
        micros = None if self.time[row] == NO_TIME else int(self.time[row])
        return restore(item, int(self.op[row]), int(self.value[row]), micros, int(self.seq[row]))


_EMPTY_COLUMNS: dict[str, Any] = {name: np.zeros(0, dtype) for name, dtype in _PER_EVENT.items()}
NO_EVENTS = Batch(data=_NO_TEXT, **_EMPTY_COLUMNS)
