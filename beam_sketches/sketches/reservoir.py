"""`Reservoir`: F1 from a uniform sample of the insertions, each kept with its time (paper §4.3, §5.2).

The estimate is the exact number of insertions times the share of the sample that was not deleted.
The paper keeps that number in a Morris counter; 64 bits are less than one row here. Deleted samples
are only counted, so all the memory goes to those that remain.
"""

import math
from copy import deepcopy
from typing import Any

import numpy as np

from beam_sketches.jit import S, U, compiled, frozen, inlined
from beam_sketches.jit.instructions import prefetch
from beam_sketches.model.estimate import Estimate, exactly, z_score
from beam_sketches.model.hashing import hash_bytes, remix, uniform
from beam_sketches.model.operations import INSERT, TIME_DELETIONS, Op
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.intervals import Spread, bounded
from beam_sketches.sketches.counters import history
from beam_sketches.sketches.counters.adding import AddedCounters
from beam_sketches.sketches.counters.layout import NONE
from beam_sketches.sketches.counters.table import Counters, CounterSpec
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.shard import ShardEvents, State, Sum
from beam_sketches.sketches.stored import Stored, require

_RATE_RATIO = 0.75
_FILL_AFTER_THINNING = 0.9
_MOST_COINS = 64


@inlined
def _binomial(count: int, rate: float, coin: int) -> int:
    """Successes among `count` coins: by geometric skips, or from the normal curve when there are many."""
    if count == 1:
        return S(uniform(coin) < rate)
    if count * rate > _MOST_COINS:
        normal = math.sqrt(-2 * math.log(uniform(coin))) * math.cos(2 * math.pi * uniform(remix(coin, 1)))
        drawn = count * rate + normal * math.sqrt(count * rate * (1 - rate)) + uniform(remix(coin, 2))
        return min(max(int(drawn), 0), count)
    successes, passed = -1, 0.0
    while passed <= count:
        successes += 1
        passed += np.floor(math.log(uniform(remix(coin, successes + 1))) / math.log1p(-rate)) + 1
    return successes


@inlined
def _kept(count: int, rate: float, clock: int, salt: int) -> int:
    return _binomial(count, rate, remix(remix(clock, salt), salt))


@compiled
def _sample(events: ShardEvents, first: int, rate: float, clock: int, out: np.ndarray) -> None:
    """The events' values from `first` on, with each insertion's count sampled."""
    for at in range(first, len(out)):
        value = events.value[U(at)]
        out[U(at)] = _kept(value, rate, clock + at, 0) if events.op[U(at)] == INSERT else value


@compiled
def _thin(
    scalars: np.ndarray, rows: np.ndarray, points: np.ndarray, order: np.ndarray, clock: int, step: int
) -> None:
    """Sample the sample again: these rows' checkpoints, and then what was deleted."""
    table, deleted = scalars[0], scalars[0].inserted
    table.inserted = 0
    for at in range(len(order)):
        prefetch(rows, order[U(min(at + 8, len(order) - 1))])
        row = rows[order[at]]
        deleted -= row.low
        before, link = S(NONE), S(row.oldest)
        while link != NONE:
            point, following = points[link], points[link].next
            kept = _kept(point.low, _RATE_RATIO, clock, step)
            history.book(table, row, point, -1)
            before = history.reset(table, row, points, before, link, kept, kept, kept)
            clock, link = clock + 1, following
        table.inserted += row.low
    table.inserted += _kept(deleted, _RATE_RATIO, clock, step)


def _plan(budget: int) -> CounterSpec:
    return CounterSpec(budget - 2, 0, history=True)


class Insertions(State):
    """The sample, as an exact table with history that sees each insertion with probability `rate`."""

    def __init__(self, budget: int) -> None:
        self.table = Counters(_plan(budget))
        self.step = 0

    @property
    def rate(self) -> float:
        return _RATE_RATIO**self.step

    def apply(self, events: ShardEvents, clock: int) -> None:
        at, end = 0, len(events.op)
        values = np.empty(end, np.int64)
        while at < end:
            if self.step:
                _sample(events, at, self.rate, clock, values)
            at = self.table.run(
                events._replace(value=frozen(values)) if self.step else events, at, clock, end
            )
            self.make_room(clock + at)

    def make_room(self, clock: int) -> None:
        if self.table.fill > 1:
            while self.table.fill > _FILL_AFTER_THINNING:
                self.thin(clock)

    def thin(self, clock: int) -> None:
        self.step += 1
        table = self.table
        _thin(table.scalars, table.rows, table.checkpoints, table.sorted(table.live()), clock, self.step)
        table.delete(table.column("low") == 0)
        table.tidy(table["rows"])

    def dump(self) -> Stored:
        stored = self.table.dump()
        return stored._replace(numbers=[self.step, *stored.numbers])

    def load(self, stored: Stored) -> None:
        self.step, *numbers = stored.numbers
        require(0 <= self.step < 1000, "the sampling rate")
        self.table.load(stored._replace(numbers=numbers))


class _AddedInsertions(Sum):
    """Samples at one rate add up to a sample at that rate."""

    def __init__(self, parts: list[Insertions]) -> None:
        self._step, tables = max(part.step for part in parts), []
        for part in parts:
            if part.step < self._step:
                part = deepcopy(part)
                clock = hash_bytes(repr(part.dump()).encode(), 0) >> 2
                while part.step < self._step:
                    part.thin(clock)
            tables.append(part.table)
        self._added = AddedCounters(tables, _plan)
        self.needs = self._added.needs

    def state(self, budget: int) -> Insertions:
        whole = Insertions(budget)
        whole.table, whole.step = self._added.whole(budget), self._step
        whole.make_room(whole.table["inserted"])
        return whole


class Reservoir(Sketch[Insertions]):
    """The total count, under forgets and prefix and suffix deletions.

    Args:
        memory, seed, shards: As for `Sketch`.

    >>> bs.Reservoir().update(["a", "a", "a", bs.delete_suffix("a", 3)]).total()
    Estimate(value=2, low=2, high=2, exact=True)
    """

    _operations = frozenset({Op.INSERT, Op.FORGET}) | TIME_DELETIONS
    _least_bytes = 384

    def _new_state(self) -> Insertions:
        return Insertions(self._budget)

    def _sum(self, states: list[Insertions]) -> Sum:
        return _AddedInsertions(states)

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        return 24 * goal.draws * goal.dilution(1)

    def total(self, *, confidence: float = 0.95) -> Estimate:
        """The sum of all counts (F1)."""
        z = z_score(confidence)
        known, value, variance, jump, exact = 0, 0.0, 0.0, 0.0, True
        for shard in self._shards.values():
            table = shard.state.table
            sampled, remaining = table["inserted"], int(table.column("low").sum(dtype=np.int64))
            if shard.state.step == 0 or shard.tally.insertions == sum(shard.tally) + shard.bulk_changes:
                known += shard.weight if shard.state.step else remaining
                continue
            share, each = remaining / sampled if sampled else 0.5, shard.weight / max(sampled, 1)
            value += share * shard.weight
            variance += each**2 * sampled * share * (1 - share) * (1 - shard.state.rate)
            jump, exact = max(jump, each), False
        if exact:
            return exactly(known)
        # The share may be near 0 or near 1, so the interval leans both ways.
        reach = Spread(variance, jump).reach(z)[1]
        return bounded(known + value, (reach, reach), known, self._weight)
