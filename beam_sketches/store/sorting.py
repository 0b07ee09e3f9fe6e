"""Sorting any number of rows in fixed memory.

Rows are sorted in runs, which go to a temporary file in blocks. The first and the last key of each block stay
in memory. Reading the blocks in the order of their first keys leaves at most one block of each run waiting.
"""

import weakref
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.temporary import Spool
from beam_sketches.model.runs import bounds_of, run_bounds

#: The sizes in memory of a run, of a block, and of the batches that are given back.
RUN_BYTES = 24 << 20
BLOCK_BYTES = 128 << 10
BATCH_BYTES = 4 << 20

#: A row's values in the columns that are sorted by.
_Key = tuple[object, ...]


class _Block(NamedTuple):
    """Sorted rows in the temporary file."""

    first: _Key
    last: _Key
    rows: int
    offset: int
    size: int


def _pieces(table: pa.Table, size: int) -> Iterator[pa.Table]:
    """The table in slices that have about so many bytes on average."""
    rows = max(len(table) * size // max(table.nbytes, 1), 1)
    return (table.slice(first, rows) for first in range(0, len(table), rows))


class SortedRows:
    """Takes tables of one schema, and gives their rows in the order of the `keys`, as often as asked.

    The keys are columns with no nulls. `purpose` is for the error of a full disk.
    """

    def __init__(self, schema: pa.Schema, keys: Sequence[str], purpose: str) -> None:
        self.schema = schema
        self._keys = keys
        self._purpose = purpose
        self._count = 0
        #: The rows that are in no block yet.
        self._held: list[pa.Table] = []
        self._held_bytes = 0
        self._held_are_sorted = True
        self._spool: Spool | None = None
        self._blocks: list[_Block] = []
        #: The bounds of the blocks' rows, while the blocks follow each other with no overlap.
        self._row_bounds: np.ndarray | None = None

    def __len__(self) -> int:
        return self._count

    def add(self, table: pa.Table) -> None:
        """Take some rows."""
        if not len(table):
            return
        self._count += len(table)
        self._held.append(table)
        self._held_bytes += table.nbytes
        self._held_are_sorted = self._count == 1
        self._row_bounds = None
        if self._held_bytes >= RUN_BYTES:
            self._spill()

    def __iter__(self) -> Iterator[pa.Table]:
        """The rows in batches, each of which has one chunk and at least one row."""
        if not self._blocks:
            if self._held:
                yield from _pieces(self._sorted_held(), BATCH_BYTES)
            return
        self._spill()
        yield from self._merged(sorted(self._blocks, key=attrgetter("first")))

    def take(self, places: np.ndarray) -> pa.Table:
        """The rows at some places in the order. There is at least one place, and they ascend."""
        if not self._blocks:
            return self._sorted_held().take(places)
        bounds = self._settled_bounds()
        numbers = bounds.searchsorted(places, "right") - 1
        taken = []
        for first, stop in pairwise(run_bounds(numbers).tolist()):
            number = numbers[first]
            taken.append(self._read(self._blocks[number]).take(places[first:stop] - bounds[number]))
        return pa.concat_tables(taken).combine_chunks()

    def _sorted(self, tables: Iterable[pa.Table]) -> pa.Table:
        table = pa.concat_tables(tables).combine_chunks()
        return table.take(pc.sort_indices(table, [(name, "ascending") for name in self._keys]))

    def _sorted_held(self) -> pa.Table:
        if not self._held_are_sorted:
            self._held = [self._sorted(self._held)]
            self._held_are_sorted = True
        return self._held[0]

    def _key_at(self, table: pa.Table, row: int) -> _Key:
        """Python orders text as Arrow does, since UTF-8 keeps the order of the code points."""
        return tuple(table[name][row].as_py() for name in self._keys)

    def _spill(self) -> None:
        if self._held:
            self._blocks += self._written(self._sorted_held())
            self._held = []
            self._held_bytes = 0

    def _written(self, run: pa.Table) -> Iterator[_Block]:
        if self._spool is None:
            self._spool = Spool(self._purpose)
            weakref.finalize(self, self._spool.close)
        for rows in _pieces(run, BLOCK_BYTES):
            (batch,) = rows.to_batches()
            data = batch.serialize()
            first = self._key_at(rows, 0)
            last = self._key_at(rows, -1)
            yield _Block(first, last, len(rows), self._spool.append(data), data.size)

    def _read(self, block: _Block) -> pa.Table:
        assert self._spool is not None
        data = pa.py_buffer(self._spool.read(block.offset, block.size))
        return pa.Table.from_batches([pa.ipc.read_record_batch(data, self.schema)])

    def _merged(self, blocks: list[_Block]) -> Iterator[pa.Table]:
        """The rows of blocks that are in the order of their first keys."""
        batch_numbers = bounds_of(np.array([block.size for block in blocks]))[:-1] // BATCH_BYTES
        waiting: list[pa.Table] = []
        for first, stop in pairwise(run_bounds(batch_numbers).tolist()):
            tables = waiting + list(map(self._read, blocks[first:stop]))
            if waiting or _overlap(blocks[first:stop]):
                table = self._sorted(tables)
            else:
                table = pa.concat_tables(tables).combine_chunks()
            due = len(table)
            if stop < len(blocks):
                due = bisect_left(range(len(table)), blocks[stop].first, key=partial(self._key_at, table))
            waiting = [table.slice(due)] if due < len(table) else []
            yield from _pieces(table.slice(0, due), 2 * BATCH_BYTES)

    def _settled_bounds(self) -> np.ndarray:
        """The bounds of the blocks' rows. Blocks that overlap are first merged, and written again."""
        if self._row_bounds is None:
            self._spill()
            if _overlap(self._blocks):
                self._blocks = [block for batch in self for block in self._written(batch)]
            self._row_bounds = bounds_of(np.array([block.rows for block in self._blocks]))
        return self._row_bounds


def _overlap(blocks: Sequence[_Block]) -> bool:
    """Whether any block begins before the one before it ends."""
    return any(later.first < earlier.last for earlier, later in pairwise(blocks))
