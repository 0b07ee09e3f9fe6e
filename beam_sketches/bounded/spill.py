"""Putting any number of events in order in fixed memory: sorted runs on disk, and their merge.

A run is cut into blocks, and the first key of each block stays in memory. Reading the blocks of all runs
in the order of those keys leaves at most one block of each run waiting.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise

import numpy as np

from beam_sketches.formats.read_ahead import ahead
from beam_sketches.formats.temporary import Spool
from beam_sketches.lanes.order import Key, in_order, keys_of, merge, order, size_of, sizes_of, slices
from beam_sketches.lanes.packing import pack, unpack
from beam_sketches.model.batch import Batch

#: The sizes in memory of a run, of a block, and of the blocks that are read at once.
RUN_BYTES = 12 << 20
BLOCK_BYTES = 64 << 10
STEP_BYTES = 6 << 20
#: So many runs are merged into one, so that the last merge never has many.
MOST_RUNS = 128
#: Up to this many small batches are held apart, since each costs far more than its events.
_MOST_SMALL_BATCHES = 1024

# An index has a line for each block. Its fields are the block's offset in the file, its length there, its
# number of events, and their size in memory. From `_FIRST_KEY` on, it has the key of the block's first event.
_OFFSET, _LENGTH, _EVENTS, _SIZE, _FIRST_KEY = range(5)


class _Level:
    """Runs in one file. A run of each level is `MOST_RUNS` runs of the level before."""

    def __init__(self) -> None:
        self.spool = Spool("put the events in order")
        self.runs = 0
        #: The lines of the index, in an array for each batch that was written.
        self.index: list[np.ndarray] = []


class Sorter:
    """Takes events with `add`, then gives them in order. Leaving its `with` block frees the disk."""

    def __init__(self, by_group: bool = False) -> None:
        self._by_group = by_group
        #: The events that are in no run yet. The first `_joined` batches were each made of many small ones.
        self._held: list[Batch] = []
        self._held_bytes = 0
        self._joined = 0
        self._levels: list[_Level] = []
        #: What `unpack` must know of the batches that were written.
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
        for events in slices(batch):
            self._held.append(events)
            self._held_bytes += size_of(events)
            if self._held_bytes >= RUN_BYTES:
                self._spill()
            elif len(self._held) - self._joined >= _MOST_SMALL_BATCHES:
                self._held[self._joined :] = [Batch.concat(self._held[self._joined :])]
                self._joined += 1

    def __iter__(self) -> Iterator[Batch]:
        if self._levels:
            if self._held:
                self._spill()
            return self._stack.enter_context(ahead(self._merged(self._levels)))
        if self._held:
            return slices(in_order(self._take_held(), self._by_group))
        return iter(())

    def _take_held(self) -> Batch:
        """Give up the held events, as one batch."""
        held = self._held
        self._held = []
        self._held_bytes = 0
        self._joined = 0
        return Batch.concat(held)

    def _spill(self) -> None:
        """Sort the held events, and write them as a run."""
        batch = self._take_held()
        self._extra = list(batch.extra)
        self._nameless = batch.nameless
        self._write_run(0, [(batch, order(batch, self._by_group))])

    def _write_run(self, depth: int, run: Iterable[tuple[Batch, np.ndarray]]) -> None:
        """Add a run, given as batches and the order of their rows, to the level at this depth.

        If that fills the level, its runs are merged into one run of the next.
        """
        if depth == len(self._levels):
            self._levels.append(_Level())
        level = self._levels[depth]
        level.index.extend(self._write_blocks(level.spool, batch, rows) for batch, rows in run)
        level.runs += 1
        if level.runs == MOST_RUNS:
            merged = ((batch, np.arange(len(batch))) for batch in self._merged([level]))
            self._write_run(depth + 1, merged)
            level.spool.close()
            self._levels[depth] = _Level()

    def _write_blocks(self, spool: Spool, batch: Batch, rows: np.ndarray) -> np.ndarray:
        """Write these rows of a batch as blocks, and return their lines of the index."""
        sizes = sizes_of(batch).take(rows)
        firsts = _cuts(sizes, BLOCK_BYTES)
        rows_by_block = np.split(rows, firsts[1:])
        blocks = pack(batch, rows_by_block)
        offsets = np.array([spool.append(block) for block in blocks])
        lengths = np.array([len(block) for block in blocks])
        event_counts = np.diff(firsts, append=len(rows))
        block_sizes = np.add.reduceat(sizes, firsts)
        first_keys = keys_of(batch[rows[firsts]], self._by_group)
        return np.column_stack([offsets, lengths, event_counts, block_sizes, first_keys])

    def _merged(self, levels: Sequence[_Level]) -> Iterator[Batch]:
        """The events of all runs of these levels, in order."""
        return merge(self._read_blocks(levels), self._by_group)

    def _read_blocks(self, levels: Sequence[_Level]) -> Iterator[tuple[Key, Batch]]:
        """The levels' blocks in the order of their first keys, in batches that each come with their least."""
        index = np.concatenate([lines for level in levels for lines in level.index])
        blocks_in_level = [sum(map(len, level.index)) for level in levels]
        level_of_block = np.repeat(np.arange(len(levels)), blocks_in_level)
        # `lexsort` takes the most significant column last.
        block_order = np.lexsort(index[:, _FIRST_KEY:].T[::-1])
        firsts = _cuts(index[block_order, _SIZE], STEP_BYTES)
        for begin, end in pairwise([*firsts.tolist(), len(block_order)]):
            chosen = block_order[begin:end]
            lines = index[chosen].tolist()
            spools = [levels[number].spool for number in level_of_block[chosen].tolist()]
            blocks = [
                spool.read(line[_OFFSET], line[_LENGTH]) for spool, line in zip(spools, lines, strict=True)
            ]
            counts = [line[_EVENTS] for line in lines]
            least_key = tuple(lines[0][_FIRST_KEY:])
            yield least_key, unpack(blocks, counts, self._extra, self._nameless)


def _cuts(sizes: np.ndarray, limit: int) -> np.ndarray:
    """Cut things of these sizes into stretches of about `limit` in all. Returns where each stretch begins."""
    size_before = np.cumsum(sizes) - sizes
    multiples = np.arange(0, size_before[-1] + 1, limit)
    return np.unique(size_before.searchsorted(multiples))
