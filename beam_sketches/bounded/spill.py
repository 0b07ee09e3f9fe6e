"""Putting any number of events in order in fixed memory: sorted runs on disk, and their merge.

A run is cut into blocks, and the first key of each block stays in memory. Reading the blocks of all runs
in the order of those keys leaves at most one block of each run waiting.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import numpy as np

from beam_sketches.formats.read_ahead import ahead
from beam_sketches.formats.temporary import Spool
from beam_sketches.lanes.order import Key, in_order, keys_of, merge, order, size_of, sizes_of, slices
from beam_sketches.lanes.packing import pack, unpack
from beam_sketches.model.batch import Batch

#: The sizes in memory of a run, of a block, and of the blocks that are read at once.
RUN_BYTES, BLOCK_BYTES, STEP_BYTES = 12 << 20, 64 << 10, 6 << 20
#: So many runs are merged into one, so that the last merge never has many.
MOST_RUNS = 128
#: Up to this many small batches are held apart, since each costs far more than its events.
_MOST_PARTS = 1024

# The fields of a line of an index. The block's first key follows them.
_AT, _LENGTH, _EVENTS, _SIZE, _KEY = range(5)


class _Level:
    """Runs in one file. A run of each level is `MOST_RUNS` runs of the level before."""

    def __init__(self) -> None:
        self.spool, self.runs = Spool("put the events in order"), 0
        self.index: list[np.ndarray] = []


class Sorter:
    """Takes events with `add`, then gives them in order. Leaving its `with` block frees the disk."""

    def __init__(self, by_group: bool = False) -> None:
        self._by_group = by_group
        self._held: list[Batch] = []
        self._held_bytes = self._joined = 0
        self._levels: list[_Level] = []
        self._extra: list[int | str] = []
        self._nameless = False
        self._stack = ExitStack()

    def __enter__(self) -> "Sorter":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        for level in self._levels:
            level.spool.close()

    @property
    def used_disk(self) -> bool:
        """Whether the events so far were too many to be sorted in memory."""
        return bool(self._levels)

    def add(self, batch: Batch) -> None:
        """Take events. All batches must have the same `extra` columns."""
        for part in slices(batch):
            self._held.append(part)
            self._held_bytes += size_of(part)
            if self._held_bytes >= RUN_BYTES:
                self._spill()
            elif len(self._held) - self._joined >= _MOST_PARTS:
                self._held[self._joined :] = [Batch.concat(self._held[self._joined :])]
                self._joined += 1

    def __iter__(self) -> Iterator[Batch]:
        if not self._levels:
            return slices(in_order(self._take_held(), self._by_group)) if self._held else iter(())
        if self._held:
            self._spill()
        return self._stack.enter_context(ahead(self._merged(self._levels)))

    def _take_held(self) -> Batch:
        held, self._held, self._held_bytes, self._joined = self._held, [], 0, 0
        return Batch.concat(held)

    def _spill(self) -> None:
        batch = self._take_held()
        self._extra, self._nameless = list(batch.extra), batch.nameless
        self._write_run(0, [(batch, order(batch, self._by_group))])

    def _write_run(self, depth: int, parts: Iterable[tuple[Batch, np.ndarray]]) -> None:
        """Add a run, given as batches and the order of their rows."""
        if depth == len(self._levels):
            self._levels.append(_Level())
        level = self._levels[depth]
        level.index += (self._write_blocks(level.spool, *part) for part in parts)
        level.runs += 1
        if level.runs == MOST_RUNS:
            self._write_run(depth + 1, ((batch, np.arange(len(batch))) for batch in self._merged([level])))
            level.spool.close()
            self._levels[depth] = _Level()

    def _write_blocks(self, spool: Spool, batch: Batch, rows: np.ndarray) -> np.ndarray:
        sizes = sizes_of(batch).take(rows)
        firsts = _cuts(sizes, BLOCK_BYTES)
        runs = np.split(rows, firsts[1:])
        blocks = pack(batch, runs)
        fields: list[Any] = [
            [spool.append(block) for block in blocks],
            [len(block) for block in blocks],
            [len(run) for run in runs],
            np.add.reduceat(sizes, firsts),
        ]
        return np.column_stack([*fields, keys_of(batch[rows[firsts]], self._by_group)])

    def _merged(self, levels: Sequence[_Level]) -> Iterator[Batch]:
        return merge(self._arrivals(levels), self._by_group)

    def _arrivals(self, levels: Sequence[_Level]) -> Iterator[tuple[Key, Batch]]:
        index = np.concatenate([lines for level in levels for lines in level.index])
        owners = np.repeat(np.arange(len(levels)), [sum(map(len, level.index)) for level in levels])
        turns = np.lexsort(index[:, _KEY:].T[::-1])
        for begin, end in pairwise([*_cuts(index[turns, _SIZE], STEP_BYTES).tolist(), len(turns)]):
            lines = index[turns[begin:end]].tolist()
            blocks = [
                levels[owner].spool.read(line[_AT], line[_LENGTH])
                for owner, line in zip(owners[turns[begin:end]].tolist(), lines, strict=True)
            ]
            counts = [line[_EVENTS] for line in lines]
            yield tuple(lines[0][_KEY:]), unpack(blocks, counts, self._extra, self._nameless)


def _cuts(sizes: np.ndarray, limit: int) -> np.ndarray:
    """Where parts of about `limit` begin."""
    before = np.cumsum(sizes) - sizes
    return np.unique(before.searchsorted(np.arange(0, before[-1] + 1, limit)))
