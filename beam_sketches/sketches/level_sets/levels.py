"""One shard of `LevelSets`: its tables, and how several shards' tables add up."""

from functools import partial
from typing import NamedTuple

import numpy as np

from beam_sketches.model.contractions import Contraction
from beam_sketches.sketches.counters import ageing, codec
from beam_sketches.sketches.counters.adding import AddedCounters
from beam_sketches.sketches.counters.layout import ALL_KEYS, NONE
from beam_sketches.sketches.counters.spec import CounterShape, CounterSpec
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.shard import ShardEvents, State, Sum
from beam_sketches.sketches.stored import Stored, require

#: The fewest bytes that a shard works in.
LEAST_BYTES = 768
_MOST_FILTERED = 4
#: A shard has a further filtered level only if each can have about so many bytes.
_LEAST_LEVEL_BYTES = 4096
#: No shard has a smaller `level_bytes`.
_LEAST_SHARE_BYTES = 190
#: What the length of a table's `numbers` takes when stored.
_LENGTH_BYTES = 1
#: Reviews are spaced as for a prefilter with one column for so many of `level_bytes`.
_LEVEL_BYTES_PER_COLUMN = 4
#: The search for a budget that holds a union grows it by one part in so many at each step.
_GROWTH_DIVISOR = 64


def depth(table: Counters) -> int:
    """The table watches one item in 2**depth."""
    return ALL_KEYS.bit_length() - table["limit"].bit_length()


def most_filtered_for(budget: int) -> int:
    """How many filtered levels a shard of so many bytes can have."""
    return min(max(budget // 2 // _LEAST_LEVEL_BYTES, 1), _MOST_FILTERED)


def _exact_spec(budget: int, history: bool) -> CounterSpec:
    """A table with no prefilter."""
    return CounterSpec(budget, 0, history=history)


def _filtered_spec(budget: int, history: bool) -> CounterSpec:
    """A table with a prefilter. Rows with history are long, so they leave the prefilter less."""
    prefilter_share = 0.25 if history else 0.5
    return CounterSpec(budget, prefilter_share, history=history)


def _level_to_drop(filtered_depths: list[int], exact_depth: int) -> int:
    """The index of the filtered level whose loss leaves the smallest gap in depth. Level 0 always stays."""
    depths = [*filtered_depths, exact_depth]
    return min(range(1, len(filtered_depths)), key=lambda index: depths[index + 1] - depths[index - 1])


class _Header(NamedTuple):
    """The start of a shard's stored shape. Each table's `CounterShape` follows it."""

    most_filtered: int
    level_bytes: int


class Levels(State):
    """The levels of one shard. The exact level has half the bytes, and the filtered ones share the rest."""

    def __init__(self, budget: int, history: bool) -> None:
        self.history = history
        self.most_filtered = most_filtered_for(budget)
        #: One share of the filtered levels' half. There is one more than there are levels.
        self.level_bytes = budget // 2 // (self.most_filtered + 1)
        #: The levels that have a prefilter, by rising depth.
        self.filtered: list[Counters] = []
        self.exact = Counters(_exact_spec(budget // 2 - _LENGTH_BYTES, history))

    @property
    def tables(self) -> list[Counters]:
        """All the levels, by rising depth."""
        return [*self.filtered, self.exact]

    def level_budget(self, is_first: bool) -> int:
        """The bytes of a filtered level. Level 0 has a double share, since it alone sees every heavy item."""
        shares = 2 if is_first else 1
        return shares * self.level_bytes - _LENGTH_BYTES

    def _level_spec(self, is_first: bool) -> CounterSpec:
        """The settings of a filtered level's table. `is_first` is true for level 0."""
        return _filtered_spec(self.level_budget(is_first), self.history)

    def apply(self, events: ShardEvents, clock: int) -> None:
        """Give the events to every level, and add a level whenever the exact one overflows.

        Event i draws its coins from `clock + i`.
        """
        # Reviews are spaced as for one prefilter of this width, which is near that of level 0.
        prefilter_width = self.level_bytes // _LEVEL_BYTES_PER_COLUMN
        for at, stop, is_review_due in ageing.periods(clock, len(events.op), prefilter_width):
            for level in self.filtered:
                level.feed(events, clock, at, stop)
            while at < stop:
                at = self.exact.run(events, at, clock, stop)
                # A level that was exact until now has yet to see the rest of the period.
                for level in self.deepen(clock + at):
                    level.feed(events, clock, at, stop)
            if is_review_due:
                self._review(clock + stop)

    def _review(self, clock: int) -> None:
        """Renew each prefilter that mostly holds forgotten items, as judged from the exact level."""
        for level in self.filtered:
            ageing.review(level, self.exact, clock)

    def contract_all(self, by: Contraction, clock: int) -> None:
        """Contract every count in every level, and bring each level back within its budget.

        Random choices draw their coins from `clock`.
        """
        for level in self.filtered:
            level.contract_rows(by)
            if level.fill > 1:
                level.make_room(clock)
        self.exact.contract_rows(by)
        self.deepen(clock)
        self._review(clock)

    def remove_traces(self, hashes: np.ndarray, clock: int) -> None:
        """Make the forgotten items with these hashes look unseen in the filtered levels.

        Random choices draw their coins from `clock`.
        """
        for level in self.filtered:
            level.remove_traces(hashes, clock)

    def deepen(self, clock: int) -> list[Counters]:
        """While the exact level is too full, filter it and go on with half. Returns the new levels."""
        new_levels = []
        # Merging checkpoints comes first, and says whether the table then fits.
        while not self.exact.merge_checkpoints():
            level = self.exact
            self.exact = _lower_half(level)
            level.reconfigure(self._level_spec(is_first=not self.filtered))
            level.make_room(clock)
            self.exact.tidy(self.exact["rows"])
            new_levels.append(level)
            self.filtered.append(level)
            if len(self.filtered) > self.most_filtered:
                depths = list(map(depth, self.filtered))
                del self.filtered[_level_to_drop(depths, depth(level) + 1)]
        return new_levels

    def covering(self, wanted_depth: int) -> Counters:
        """The deepest table that watches every item of this depth."""
        wide_enough = [table for table in self.tables if depth(table) <= wanted_depth]
        return wide_enough[-1]

    def dump(self) -> Stored:
        """The tables' dumps end to end. Each one's numbers come after their length."""
        numbers: list[int] = []
        columns: list[bytes] = []
        shape = list(_Header(self.most_filtered, self.level_bytes))
        for table in self.tables:
            stored = table.dump()
            assert stored.shape is not None
            numbers += [len(stored.numbers), *stored.numbers]
            columns += stored.columns
            shape += stored.shape
        return Stored(numbers, columns, shape)

    def load(self, stored: Stored) -> None:
        """Turn this new state into the one that was dumped, with a table for each stored level.

        `stored.shape` is None in version 1 of the stored form.
        """
        if stored.shape is None:
            dumps = self._read_version_1(stored)
        else:
            dumps = self._read_version_2(stored, stored.shape)
        filtered_count = len(dumps) - 1
        self.filtered = [Counters(self._level_spec(is_first=index == 0)) for index in range(filtered_count)]
        for table, dump in zip(self.tables, dumps, strict=True):
            table.load(dump)

    def _read_version_1(self, stored: Stored) -> list[Stored]:
        """Each table's dump, with no shape. In this version all sizes follow from the memory."""
        table_count = len(stored.columns) // codec.COLUMNS
        require(0 < table_count <= self.most_filtered + 1, "the number of levels")
        dumps = []
        numbers = stored.numbers
        for index in range(table_count):
            length = numbers[0]
            columns = stored.columns[index * codec.COLUMNS : (index + 1) * codec.COLUMNS]
            dumps.append(Stored(numbers[1 : 1 + length], columns, shape=None))
            numbers = numbers[1 + length :]
        return dumps

    def _read_version_2(self, stored: Stored, shape: list[int]) -> list[Stored]:
        """Take this shard's sizes from the header, and return each table's dump with its own shape."""
        header_length = len(_Header._fields)
        header = _Header._make(shape[:header_length])
        require(header.level_bytes >= _LEAST_SHARE_BYTES, "the levels' size")
        self.most_filtered = header.most_filtered
        self.level_bytes = header.level_bytes

        shape_length = len(CounterShape._fields)
        dumps = []
        for index, dump in enumerate(self._read_version_1(stored)):
            start = header_length + index * shape_length
            dumps.append(dump._replace(shape=shape[start : start + shape_length]))
        return dumps


def _lower_half(table: Counters) -> Counters:
    """A copy of an exact table that watches only the lower half of its keys."""
    limit = table["limit"] // 2
    is_kept = (table.column("key") != NONE) & (table.column("key") < limit)
    half = table.part(np.flatnonzero(is_kept))
    half.scalars["theta"] = limit
    half.scalars["limit"] = limit
    return half


class AddedLevels(Sum):
    """Each level is the sum of the parts' tables that cover its depth, so the estimate still telescopes."""

    def __init__(self, parts: list[Levels]) -> None:
        self._parts = parts
        self._history = parts[0].history
        self._exact_depth = max(depth(part.exact) for part in parts)
        self._exact = AddedCounters(
            [part.exact for part in parts],
            partial(_exact_spec, history=self._history),
            ALL_KEYS >> self._exact_depth,
        )
        depths = sorted({depth(table) for part in parts for table in part.filtered})
        #: The filtered levels by their depth.
        self._filtered = {
            level_depth: self._add_level(level_depth)
            for level_depth in self._depths_to_keep(depths, _MOST_FILTERED)
        }
        self.needs = LEAST_BYTES
        while not self._fits(self.needs):
            self.needs += self.needs // _GROWTH_DIVISOR

    def _add_level(self, level_depth: int) -> AddedCounters:
        """The sum, over the keys of this depth, of each part's table that covers them."""
        tables = [part.covering(level_depth) for part in self._parts]
        return AddedCounters(tables, partial(_filtered_spec, history=self._history), ALL_KEYS >> level_depth)

    def _depths_to_keep(self, depths: list[int], most: int) -> list[int]:
        """At most so many of these depths, as evenly spaced as dropping one at a time leaves them."""
        kept = list(depths)
        while len(kept) > most:
            del kept[_level_to_drop(kept, self._exact_depth)]
        return kept

    def _fits(self, budget: int) -> bool:
        """Whether a shard of so many bytes holds every level with nothing left out."""
        levels = Levels(budget, self._history)
        if levels.exact.spec.budget < self._exact.needs or levels.most_filtered < len(self._filtered):
            return False
        return all(
            levels.level_budget(is_first=level_depth == 0) >= added.needs
            for level_depth, added in self._filtered.items()
        )

    def state(self, budget: int) -> Levels:
        """The sum as levels within `budget` bytes, which may keep only some of the filtered levels."""
        levels = Levels(budget, self._history)
        for level_depth in self._depths_to_keep(list(self._filtered), levels.most_filtered):
            level_budget = levels.level_budget(is_first=level_depth == 0)
            levels.filtered.append(self._filtered[level_depth].state(level_budget))
        levels.exact = self._exact.whole(levels.exact.spec.budget)
        levels.deepen(clock=levels.exact["inserted"])
        return levels
