"""Repeating the erasures that a store remembers, in each window that began before they were made."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.groups import columns_of
from beam_sketches.model import arrays
from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.errors import InputError
from beam_sketches.model.hash_index import HashIndex
from beam_sketches.model.hashing import hashes_of_texts
from beam_sketches.model.operations import FORGET
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.erasing import Erasures
from beam_sketches.sketches.many import sets
from beam_sketches.store.history import Entry
from beam_sketches.store.records import sketches_of, with_sketches
from beam_sketches.store.scopes import column_of

#: Every entry has its hashes under this seed, whichever others it has for the store's sketches.
SEED = 0


class _TimedHashes:
    """The hashes of some entries, each with its entry's time. A history has each hash once."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        parts = [entry.hashes_under(SEED) for entry in entries]
        self._index = HashIndex(np.concatenate(parts))
        self._times = np.repeat([entry.time for entry in entries], list(map(len, parts)))

    def erased(self, hashes: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The places of the hashes that were erased after their windows' `starts`."""
        rows, places = self._index.find(hashes)
        return rows[starts[rows] < self._times[places]]


class Remembered:
    """Some remembered erasures of the store at `path`, whose groups have these `group_columns`."""

    def __init__(self, path: str, entries: Sequence[Entry], group_columns: Sequence[str]) -> None:
        self._path = path
        self._entries = entries
        self._of_items = [entry for entry in entries if entry.group is None]
        self._group_columns = group_columns
        #: By how many of the entries they are for, and by seed.
        self._erasures: dict[tuple[int, int], Erasures] = {}

    def __bool__(self) -> bool:
        return bool(self._entries)

    @cached_property
    def _items(self) -> _TimedHashes:
        return _TimedHashes(self._of_items)

    @cached_property
    def _values_by_column(self) -> dict[int, _TimedHashes]:
        by_column = {}
        for place, name in enumerate(self._group_columns):
            if entries := [entry for entry in self._entries if entry.group == name]:
                by_column[place] = _TimedHashes(entries)
        return by_column

    def rows_of_items(self, events: Batch, starts: np.ndarray) -> np.ndarray:
        """The rows of the events whose items are erased from their windows, which have these `starts`."""
        if not any(entry.time > starts.min() for entry in self._of_items):
            return np.zeros(0, np.int64)
        return self._items.erased(events.hashes(SEED), starts)

    def in_erased_groups(self, groups: pa.Array | None, starts: np.ndarray) -> np.ndarray:
        """Which of some groups are erased from their windows, which have these `starts`."""
        is_erased = np.zeros(len(starts), bool)
        if groups is not None and self._values_by_column:
            columns = columns_of(arrays.plain(groups), len(self._group_columns))
            for place, values in self._values_by_column.items():
                is_erased[values.erased(hashes_of_texts(columns[place], SEED), starts)] = True
        return is_erased

    def erased_from(self, records: pa.Table) -> pa.Table:
        """Records of one window, or of none, without the erased groups and items."""
        starts = column_of(records, "start")
        is_erased = self.in_erased_groups(arrays.single(records["group"]), starts)
        if is_erased.any():
            records = records.take(arrays.as_array(np.flatnonzero(~is_erased)))
        entries = [entry for entry in self._of_items if entry.time > starts[0]]
        if not entries or not len(records):
            return records

        exact, others = sets.opened(sketches_of(records))
        columns = []
        for column in exact.columns:
            left, _ = column.erased(self._erasures_for(entries, column.template.empty))
            columns.append(left)

        def erased_at(place: int) -> list[Sketch]:
            sketches = others[place]()
            for sketch in sketches:
                engine.erase(sketch, self._erasures_for(entries, sketch))
            return sketches

        erased = sets.Opened(
            exact._replace(columns=columns), {place: partial(erased_at, place) for place in others}
        )
        return with_sketches(records, sets.stored_again(erased))

    def _erasures_for(self, entries: Sequence[Entry], sketch: Sketch) -> Erasures:
        """The entries are the last few by their times, so their number tells which they are."""
        seed = sketch.seed
        if (len(entries), seed) not in self._erasures:
            if any(seed not in entry.hashes for entry in entries):
                raise InputError(
                    f"{self._path} remembers erasures by their hashes, and has none for sketches with "
                    f"seed={seed}; build them with the store's seed"
                )
            hashes = np.concatenate([entry.hashes_under(seed) for entry in entries])
            self._erasures[len(entries), seed] = Erasures(_forgets_of(hashes, seed))
        return self._erasures[len(entries), seed]


def _forgets_of(hashes: np.ndarray, seed: int) -> Batch:
    count = len(hashes)
    zeros = constant(count, 0)
    forgets = Batch(
        data=np.zeros(0, np.uint8),
        start=zeros,
        end=zeros,
        kind=constant(count, 0, np.uint8),
        op=constant(count, FORGET, np.uint8),
        value=zeros,
        time=constant(count, NO_TIME),
        seq=zeros,
        nameless=True,
    )
    return forgets.with_column(seed, hashes)
