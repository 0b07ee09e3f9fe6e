"""Many events as columns: the form in which they are hashed, shuffled, ordered and applied."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from beam_sketches.model.compiled import compiled
from beam_sketches.model.events import Event, restore
from beam_sketches.model.hashing import frozen, hash_column
from beam_sketches.model.items import decode_item
from beam_sketches.model.quantities import NO_TIME

#: Long inputs are worked on in slices of this many events, so that working memory stays flat.
SLICE = 65_536

_PER_EVENT = {
    "start": np.int64,
    "end": np.int64,
    "kind": np.uint8,
    "op": np.uint8,
    "value": np.int64,
    "time": np.int64,
    "seq": np.int64,
}


@lru_cache(maxsize=16)
def _constant(fill: int, dtype: type) -> np.ndarray:
    return frozen(np.full(SLICE, fill, dtype))


def constant(size: int, fill: int, dtype: type = np.int64) -> np.ndarray:
    """A read-only column of one value, shared between batches when it is short."""
    return _constant(int(fill), dtype)[:size] if size <= SLICE else frozen(np.full(size, fill, dtype))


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

    def __post_init__(self) -> None:
        for name, dtype in (("data", np.uint8), *_PER_EVENT.items()):
            self.__dict__[name] = frozen(np.ascontiguousarray(self.__dict__[name], dtype))

    def __len__(self) -> int:
        return len(self.op)

    def __getitem__(self, rows: slice | np.ndarray) -> "Batch":
        """The events chosen by a slice, a mask or row numbers."""
        return Batch(self.data, *(self.__dict__[name][rows] for name in _PER_EVENT))

    @staticmethod
    def concat(batches: Sequence["Batch"]) -> "Batch":
        """One or more batches, end to end."""
        if len(batches) == 1:
            return batches[0]
        batches = [batch.compacted() for batch in batches]
        columns = {
            name: np.concatenate([b.__dict__[name] for b in batches]) for name in ("data", *_PER_EVENT)
        }
        bases = np.cumsum([0] + [len(batch.data) for batch in batches[:-1]])
        shift = np.repeat(bases, [len(batch) for batch in batches])
        columns["start"] += shift
        columns["end"] += shift
        return Batch(**columns)

    def compacted(self) -> "Batch":
        """The same events, with `data` holding their items in order and nothing else."""
        lengths = self.end - self.start
        end = np.cumsum(lengths)
        size = int(end[-1]) if len(end) else 0
        if size == len(self.data) and np.array_equal(end, self.end):
            return self
        data = np.empty(size, np.uint8)
        gather_bytes(self.data, self.start, self.end, data)
        return replace(self, data=data, start=end - lengths, end=end)

    def hashes(self, seed: int) -> np.ndarray:
        """Each event's item hash."""
        out = np.empty(len(self), np.int64)
        data = self.data if len(self.data) >= 8 else frozen(np.resize(self.data, 8))
        hash_column(data, self.start, self.end, seed, out)
        return frozen(out)

    def order(self) -> np.ndarray:
        """Row numbers by time, seq, operation (insertions first), then value, item hash and item type."""
        later, same = self.time[1:] > self.time[:-1], self.time[1:] == self.time[:-1]
        if np.all(later | (same & (self.seq[1:] > self.seq[:-1]))):
            return np.arange(len(self))
        rows = np.lexsort((self.seq, self.time))
        time, seq = self.time[rows], self.seq[rows]
        tie = (time[1:] == time[:-1]) & (seq[1:] == seq[:-1])
        if tie.any():
            places = np.flatnonzero(np.append(tie, False) | np.append(False, tie))
            tied = self[rows[places]]
            finer = np.lexsort((tied.kind, tied.hashes(0), tied.value, tied.op, tied.seq, tied.time))
            rows[places] = rows[places][finer]
        return rows

    def event(self, row: int) -> Event:
        """One row as an object."""
        item = decode_item(self.data[self.start[row] : self.end[row]].tobytes(), self.kind[row])
        micros = None if self.time[row] == NO_TIME else int(self.time[row])
        return restore(item, int(self.op[row]), int(self.value[row]), micros, int(self.seq[row]))
