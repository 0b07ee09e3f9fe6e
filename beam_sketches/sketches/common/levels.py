"""One shard of `LevelSets`: its tables, and how several shards' tables add up."""

from functools import partial

import numpy as np

from beam_sketches.model.contractions import Contraction
from beam_sketches.sketches.counters import ageing, codec
from beam_sketches.sketches.counters.adding import AddedCounters
from beam_sketches.sketches.counters.layout import ALL_KEYS, NONE
from beam_sketches.sketches.counters.table import Counters, CounterShape, CounterSpec
from beam_sketches.sketches.shard import ShardEvents, State, Sum
from beam_sketches.sketches.stored import Stored, require

_MOST_LEVELS = 4
_LEAST_LEVEL_BYTES = 4096


def depth(table: Counters) -> int:
    """The table watches one item in 2**depth."""
    return ALL_KEYS.bit_length() - table["limit"].bit_length()


def places_for(budget: int) -> int:
    """How many filtered levels so many bytes can have."""
    return min(max(budget // 2 // _LEAST_LEVEL_BYTES, 1), _MOST_LEVELS)


def _exact_spec(budget: int, history: bool) -> CounterSpec:
    return CounterSpec(budget, 0, history=history)


def _filtered_spec(budget: int, history: bool) -> CounterSpec:
    """Rows with history are long, so they leave the prefilter less."""
    return CounterSpec(budget, 0.25 if history else 0.5, history=history)


def _spare_level(depths: list[int], deepest: int) -> int:
    """The place of the level whose loss leaves the smallest gap. Level 0 always stays."""
    depths = [*depths, deepest]
    return min(range(1, len(depths) - 1), key=lambda n: depths[n + 1] - depths[n - 1])


class Levels(State):
    """The exact level has half the bytes, and the filtered levels share the other half."""

    def __init__(self, budget: int, history: bool) -> None:
        self.places = places_for(budget)
        self.share, self.history = budget // 2 // (self.places + 1), history
        self.filtered: list[Counters] = []
        self.exact = Counters(_exact_spec(budget // 2 - 1, history))

    def level_budget(self, first: bool) -> int:
        """Level 0 has a double share, since it alone sees every heavy item."""
        return self.share * (1 + first) - 1

    def _level_spec(self, first: bool) -> CounterSpec:
        return _filtered_spec(self.level_budget(first), self.history)

    def apply(self, events: ShardEvents, clock: int) -> None:
        for at, stop, due in ageing.periods(clock, len(events.op), self.share // 4):
            for level in self.filtered:
                level.feed(events, clock, at, stop)
            while at < stop:
                at = self.exact.run(events, at, clock, stop)
                for level in self.deepen(clock + at):
                    level.feed(events, clock, at, stop)
            if due:
                self._review(clock + stop)

    def _review(self, clock: int) -> None:
        for level in self.filtered:
            ageing.review(level, self.exact, clock)

    def contract_all(self, by: Contraction, clock: int) -> None:
        for level in self.filtered:
            level.contract_rows(by)
            if level.fill > 1:
                level.make_room(clock)
        self.exact.contract_rows(by)
        self.deepen(clock)
        self._review(clock)

    def remove_traces(self, hashes: np.ndarray, clock: int) -> None:
        for level in self.filtered:
            level.remove_traces(hashes, clock)

    def deepen(self, clock: int) -> list[Counters]:
        """While the exact level is too full, filter it and go on with half. Returns the new levels."""
        new = []
        while not self.exact.merge_checkpoints():
            level, limit = self.exact, self.exact["limit"] // 2
            self.exact = level.part(
                np.flatnonzero((level.column("key") != NONE) & (level.column("key") < limit))
            )
            self.exact.scalars["theta"] = self.exact.scalars["limit"] = limit
            level.reconfigure(self._level_spec(first=not self.filtered))
            level.make_room(clock)
            self.exact.tidy(self.exact["rows"])
            new.append(level)
            self.filtered.append(level)
            if len(self.filtered) > self.places:
                del self.filtered[_spare_level([*map(depth, self.filtered)], depth(level) + 1)]
        return new

    def covering(self, wanted: int) -> Counters:
        """The deepest table that watches every item of this depth."""
        return [table for table in (*self.filtered, self.exact) if depth(table) <= wanted][-1]

    def dump(self) -> Stored:
        parts = [table.dump() for table in (*self.filtered, self.exact)]
        numbers = [number for part in parts for number in (len(part.numbers), *part.numbers)]
        shape = [self.places, self.share, *(number for part in parts for number in part.shape or ())]
        return Stored(numbers, [column for part in parts for column in part.columns], shape)

    def load(self, stored: Stored) -> None:
        numbers, columns, shape = stored
        if shape is not None:
            self.places, self.share, *shape = shape
            require(self.share >= 190, "the levels' size")
        require(0 < len(columns) // codec.COLUMNS <= self.places + 1, "the number of levels")
        self.filtered = [
            Counters(self._level_spec(first=not n)) for n in range(len(columns) // codec.COLUMNS - 1)
        ]
        width = len(CounterShape._fields)
        for table in (*self.filtered, self.exact):
            own, shape = shape and shape[:width], shape and shape[width:]
            table.load(Stored(numbers[1 : 1 + numbers[0]], columns[: codec.COLUMNS], own))
            numbers, columns = numbers[1 + numbers[0] :], columns[codec.COLUMNS :]


class AddedLevels(Sum):
    """Each level is the sum of the parts' tables that cover it. The estimate telescopes as before."""

    def __init__(self, parts: list[Levels]) -> None:
        self._parts, self._history = parts, parts[0].history
        self._deepest = max(depth(part.exact) for part in parts)
        exact = partial(_exact_spec, history=self._history)
        self._exact = AddedCounters([part.exact for part in parts], exact, ALL_KEYS >> self._deepest)
        depths = sorted({depth(table) for part in parts for table in part.filtered})
        self._filtered = {level: self._level(level) for level in self._kept(depths, _MOST_LEVELS)}
        self.needs = 768
        while not self._fits(self.needs):
            self.needs += self.needs // 64

    def _level(self, level: int) -> AddedCounters:
        tables = [part.covering(level) for part in self._parts]
        return AddedCounters(tables, partial(_filtered_spec, history=self._history), ALL_KEYS >> level)

    def _kept(self, depths: list[int], places: int) -> list[int]:
        while len(depths) > places:
            del depths[_spare_level(depths, self._deepest)]
        return depths

    def _fits(self, budget: int) -> bool:
        levels = Levels(budget, self._history)
        return (
            levels.exact.spec.budget >= self._exact.needs
            and levels.places >= len(self._filtered)
            and all(levels.level_budget(not level) >= added.needs for level, added in self._filtered.items())
        )

    def state(self, budget: int) -> Levels:
        levels = Levels(budget, self._history)
        kept = self._kept(list(self._filtered), levels.places)
        levels.filtered = [self._filtered[level].state(levels.level_budget(not level)) for level in kept]
        levels.exact = self._exact.whole(levels.exact.spec.budget)
        levels.deepen(levels.exact["inserted"])
        return levels
