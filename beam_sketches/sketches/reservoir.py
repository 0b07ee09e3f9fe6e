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
from beam_sketches.sketches.common.intervals import Reach, Spread, bounded
from beam_sketches.sketches.counters import history
from beam_sketches.sketches.counters.adding import AddedCounters
from beam_sketches.sketches.counters.layout import NONE
from beam_sketches.sketches.counters.spec import CounterSpec
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.shard import ShardEvents, State, Sum
from beam_sketches.sketches.stored import Stored, require

#: Each thinning multiplies the sampling rate by this.
_RATE_RATIO = 0.75
#: No stream takes so many thinnings.
_STEP_LIMIT = 1000
#: The most that the number of thinnings takes when stored.
_STEP_BYTES = 2
_FILL_AFTER_THINNING = 0.9
#: Above so many expected successes, a binomial is drawn from the normal curve.
_MOST_SUCCESSES = 64
#: How many rows ahead a loop prefetches.
_LOOK_AHEAD = 8
_BYTES_PER_SAMPLE = 24


@inlined
def _binomial(count: int, rate: float, coin: int) -> int:
    """Successes among `count` coins: by geometric skips, or from the normal curve when there are many."""
    if count == 1:
        return S(uniform(coin) < rate)
    mean = count * rate
    if mean > _MOST_SUCCESSES:
        # The Box-Muller transform, and then a uniform number that rounds the result at random.
        normal = math.sqrt(-2 * math.log(uniform(coin))) * math.cos(2 * math.pi * uniform(remix(coin, 1)))
        drawn = mean + normal * math.sqrt(mean * (1 - rate)) + uniform(remix(coin, 2))
        return min(max(int(drawn), 0), count)
    successes = -1  # the last skip runs past the coins, and is no success
    flipped = 0.0
    while flipped <= count:
        successes += 1
        failures = np.floor(math.log(uniform(remix(coin, successes + 1))) / math.log1p(-rate))
        flipped += failures + 1
    return successes


@inlined
def _kept(count: int, rate: float, clock: int, salt: int) -> int:
    """How many of `count` insertions stay in a sample at this rate."""
    return _binomial(count, rate, remix(remix(clock, salt), salt))


@compiled
def _sample(events: ShardEvents, first: int, rate: float, clock: int, out: np.ndarray) -> None:
    """Write the events' values from `first` on to `out`, with each insertion's count sampled."""
    for at in range(first, len(out)):
        value = events.value[U(at)]
        out[U(at)] = _kept(value, rate, clock + at, 0) if events.op[U(at)] == INSERT else value


@compiled
def _thin(
    scalars: np.ndarray, rows: np.ndarray, points: np.ndarray, order: np.ndarray, clock: int, step: int
) -> None:
    """Sample the sample again: the checkpoints of the rows in `order`, and then the deleted insertions.

    The table's `inserted` counts all sampled insertions. Those that are in no row have been deleted.
    """
    table = scalars[0]
    deleted = table.inserted
    table.inserted = 0
    for at in range(len(order)):
        prefetch(rows, order[U(min(at + _LOOK_AHEAD, len(order) - 1))])
        row = rows[order[at]]
        deleted -= row.low
        previous = S(NONE)
        link = S(row.oldest)
        while link != NONE:
            point = points[link]
            following = point.next
            kept = _kept(point.low, _RATE_RATIO, clock, step)
            # Take the checkpoint out of the row's sums, and put it back with its new exact count.
            history.book(table, row, point, -1)
            previous = history.reset(table, row, points, previous, link, kept, kept, kept)
            clock += 1
            link = following
        table.inserted += row.low
    table.inserted += _kept(deleted, _RATE_RATIO, clock, step)


def _table_spec(budget: int) -> CounterSpec:
    """A table with history and no prefilter."""
    return CounterSpec(budget - _STEP_BYTES, 0, history=True)


class Insertions(State):
    """The sample, as an exact table with history that sees each insertion with probability `rate`."""

    def __init__(self, budget: int) -> None:
        self.table = Counters(_table_spec(budget))
        #: How many times the sample was thinned.
        self.step = 0

    @property
    def rate(self) -> float:
        """The chance that an insertion is sampled, which falls with each `step`."""
        return _RATE_RATIO**self.step

    def apply(self, events: ShardEvents, clock: int) -> None:
        """Give the table a sample of the insertions, and lower the rate whenever it is full.

        Event i draws its coins from `clock + i`. At step 0 the rate is 1, so nothing is left out.
        """
        end = len(events.op)
        sampled_values = np.empty(end, np.int64)
        at = 0
        while at < end:
            sampled = events
            if self.step:
                _sample(events, at, self.rate, clock, sampled_values)
                sampled = events._replace(value=frozen(sampled_values))
            at = self.table.run(sampled, at, clock, end)
            self.make_room(clock + at)

    def make_room(self, clock: int) -> None:
        """If the table is over its budget, thin it until it is well within."""
        if self.table.fill > 1:
            while self.table.fill > _FILL_AFTER_THINNING:
                self.thin(clock)

    def thin(self, clock: int) -> None:
        """Lower the rate by one step, and drop insertions as if it had always been that low."""
        self.step += 1
        table = self.table
        _thin(table.scalars, table.rows, table.checkpoints, table.sorted(table.live()), clock, self.step)
        table.delete(table.column("low") == 0)
        table.tidy(table["rows"])

    def dump(self) -> Stored:
        """The table's dump, with the step of the sampling rate before its numbers."""
        stored = self.table.dump()
        return stored._replace(numbers=[self.step, *stored.numbers])

    def load(self, stored: Stored) -> None:
        """Take the step of the sampling rate from the first stored number, and the table from the rest."""
        self.step, *table_numbers = stored.numbers
        require(0 <= self.step < _STEP_LIMIT, "the sampling rate")
        self.table.load(stored._replace(numbers=table_numbers))


def _thinned_to(step: int, sample: Insertions) -> Insertions:
    """The sample at the rate of this step. If that is lower than its own, the result is a copy."""
    if sample.step >= step:
        return sample
    sample = deepcopy(sample)
    # The coins follow from the sample's content, so the order of a union's parts does not matter.
    clock = hash_bytes(repr(sample.dump()).encode(), 0) >> 2
    while sample.step < step:
        sample.thin(clock)
    return sample


class _AddedInsertions(Sum):
    """Samples at one rate add up to a sample at that rate, so all are first thinned to the lowest."""

    def __init__(self, parts: list[Insertions]) -> None:
        self._step = max(part.step for part in parts)
        tables = [_thinned_to(self._step, part).table for part in parts]
        self._added = AddedCounters(tables, _table_spec)
        self.needs = self._added.needs

    def state(self, budget: int) -> Insertions:
        """The sum as a sample of `budget` bytes, at a lower rate if it does not fit."""
        whole = Insertions(budget)
        whole.table = self._added.whole(budget)
        whole.step = self._step
        whole.make_room(clock=whole.table["inserted"])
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
        """One shard's samples from several sketches, added up for a union."""
        return _AddedInsertions(states)

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """The bytes over all shards that meet the goal for the total count. `options` is not used."""
        return _BYTES_PER_SAMPLE * goal.draws * goal.dilution(1)

    def total(self, *, confidence: float = 0.95) -> Estimate:
        """The sum of all counts (F1)."""
        z = z_score(confidence)
        known = 0
        estimated = 0.0
        variance = 0.0
        jump = 0.0
        is_exact = True
        for shard in self._shards.values():
            table = shard.state.table
            remaining = int(table.column("low").sum(dtype=np.int64))
            if shard.state.step == 0:  # the sample has every insertion
                known += remaining
            elif not shard.tally.removals and not shard.bulk_changes:
                known += shard.weight
            else:
                sampled = table["inserted"]
                share = remaining / sampled if sampled else 0.5
                sample_weight = shard.weight / max(sampled, 1)
                estimated += share * shard.weight
                variance += sample_weight**2 * sampled * share * (1 - share) * (1 - shard.state.rate)
                jump = max(jump, sample_weight)
                is_exact = False
        if is_exact:
            return exactly(known)
        # The share that remains may be near 0 or near 1, so the interval takes its longer side both ways.
        margin = Spread(variance, jump).reach(z).up
        return bounded(known + estimated, Reach(margin, margin), least=known, most=self._weight)
