"""One shard of an `LpSampler` with p <= 1, which depends only on what is alive.

It starts as an exact table. When that overflows, half the memory goes to the race's leading rows, and half
to a `Summary`'s table for the moments. Neither keeps anything of an item that is forgotten.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from itertools import chain
from typing import NamedTuple

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.model.hashing import hash_bytes, hash_parts, key_of
from beam_sketches.sketches.common.bulk import stretches
from beam_sketches.sketches.counters import adding, codec
from beam_sketches.sketches.counters.eviction import cut_for
from beam_sketches.sketches.counters.layout import KEY_BITS
from beam_sketches.sketches.counters.spec import CounterShape, CounterSpec
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.sampler import race_loop
from beam_sketches.sketches.sampler.race_loop import PACE
from beam_sketches.sketches.shard import ShardEvents, Sum
from beam_sketches.sketches.stored import HEADER_BYTES, SHARD_BYTES, Stored, require
from beam_sketches.sketches.summary import adding as summary_adding
from beam_sketches.sketches.summary.shape import shape_for
from beam_sketches.sketches.summary.table import SummaryTable

#: With fewer bytes than this, the paper's sampler has the better use for them.
LEAST_BYTES = 1024
_FILL_AFTER_EVICTION = 0.85
#: What the race's header takes when stored.
_SCALAR_BYTES = 32
#: The first paces are drawn this far ahead of the events' clock, so that they have coins of their own.
_START_CLOCK_OFFSET = 1 << 40
#: A salt is a hash less so many bits, so that it takes fewer bytes when stored.
_SALT_SHIFT = 8
#: log2 of the largest count that a row may have missed.
_MOST_MISSED_BITS = 62


def _rows_spec(budget: int) -> CounterSpec:
    """The table of a race that has started, in a shard of so many bytes. It has no prefilter."""
    return CounterSpec(budget // 2 - _SCALAR_BYTES, 0, named=True)


class _Scalars(NamedTuple):
    """The values of `race_loop.SCALARS`, as a new race has them."""

    threshold: float = -math.inf
    highest_threshold: float = -math.inf
    salt: int = 0
    parts: int = 1


class _Header(NamedTuple):
    """The first stored numbers of a race that has started. The rows' and the moments' numbers follow."""

    #: A float is stored as its bits.
    threshold_bits: int
    highest_threshold_bits: int
    salt: int
    parts: int
    #: How many numbers the rows have.
    rows_length: int


class Missed(NamedTuple):
    """For each of some rows, the insertions that came before it was admitted."""

    likely: np.ndarray
    #: The mean of a geometric distribution that bounds their number.
    scale: np.ndarray


class Race(Counters):
    """A table that is the paper's until the race starts. One that overflowed in version 1 stays so."""

    def __init__(self, spec: CounterSpec, shape: CounterShape | None = None) -> None:
        super().__init__(spec, shape)
        #: The spec of the whole shard. Once the race has started, `spec` is that of its rows alone.
        self.shard_spec = spec
        #: None until the race starts.
        self.moments: SummaryTable | None = None
        self.race = np.array([_Scalars()], race_loop.SCALARS)

    @property
    def may_start(self) -> bool:
        """Whether the next overflow starts the race."""
        return self.moments is None and not self.prefilter.is_open and self.shard_spec.budget >= LEAST_BYTES

    def apply(self, events: ShardEvents, clock: int) -> None:
        """Take the events as a table of counters until the race starts, and as a race from then on.

        Event i draws its coins from `clock + i`. A `fill` above 1 means that the rows are over their budget.
        """
        end = len(events.op)
        at = 0
        while self.moments is None and at < end:
            at = self.run(events, at, clock, end)
            if self.fill > 1:
                self.make_room(clock + at, int(events.time[at - 1]))
        if self.moments is None or at == end:
            return
        # The race has started, and takes the remaining events.
        self.moments.apply(events.starting_at(at), clock + at)
        p = self.shard_spec.p
        while at < end:
            at = race_loop.apply(self.store, self.race, p, race_loop.factor_bounds(p), events, at, clock)
            if self.fill > 1:
                self.make_room(clock + at)
            elif at < end:
                self.extend_for(events, at)

    def make_room(self, clock: int, time: int = 0) -> None:
        """Bring the table within its budget. `time` is that of the event which overflowed it."""
        if self.may_start:
            self.start(clock, time, evict=True)
        elif self.moments is None:
            super().make_room(clock)
        elif self.fill > 1:
            self.delete(self._raise_threshold(self.bits()))
            self.tidy(self["rows"])

    def _raise_threshold(self, row_bits: np.ndarray) -> np.ndarray:
        """Set the threshold so that the rows above it fit, and return which rows are not above it."""
        sizes = self.all_sizes()
        threshold = cut_for(sizes, row_bits, _FILL_AFTER_EVICTION * self["budget"])
        self.race["threshold"] = threshold
        self.race["highest_threshold"] = max(threshold, self.race["highest_threshold"].item())
        return sizes <= threshold

    def start(self, clock: int, time: int = 0, evict: bool = False) -> None:
        """Start the race: give each exact row the pace of its whole count, and copy the counts to `moments`.

        Without `evict`, the table stays too full.
        """
        self._draw_first_paces(clock + _START_CLOCK_OFFSET, time)
        self.reconfigure(_rows_spec(self.shard_spec.budget))
        row_bits = self.bits()
        evicted = np.zeros(len(row_bits), bool)
        if evict and self.fill > 1:
            evicted = self._raise_threshold(row_bits)
        keys = self.column("key").copy()
        counts = self.column("low").copy()
        self.delete(evicted)
        self.tidy()

        moments = SummaryTable(shape_for(self.shard_spec.budget // 2))
        self.moments = moments
        keys >>= KEY_BITS - moments.code.bits
        moments.take_counts(keys, counts)
        del keys, counts  # making room takes working memory of its own
        if moments["used"] > moments["budget"]:
            moments.make_room(clock, time)
            moments.refill(moments.slots)

    def _draw_first_paces(self, clock: int, time: int) -> None:
        """Salt the coins with a hash of the rows and the time, and draw a pace for each row's whole count."""
        order = self.sorted(self.live())
        columns = (
            self.rows[name][stretch].astype(np.int64)
            for name in ("key", "low")
            for stretch in stretches(order)
        )
        self.race["salt"] = hash_parts(chain(columns, [str(time).encode()])) >> _SALT_SHIFT
        for stretch in stretches(order):
            keys = self.rows["key"][stretch]
            counts = self.rows["low"][stretch]
            times = np.zeros(len(stretch), np.int64)
            self.rows[PACE][stretch] = self._paces(keys, counts, times, clock)
            clock += len(stretch)

    def _paces(self, keys: np.ndarray, weights: np.ndarray, times: np.ndarray, clock: int) -> np.ndarray:
        """The paces that a run of insertions draws."""
        paces = np.empty_like(keys)
        race_loop.paces(self.race, keys, np.array(weights, np.int64), np.array(times), clock, paces)
        return paces

    def _sizes(self, keys: np.ndarray, paces: np.ndarray) -> np.ndarray:
        """The sizes of items with these paces."""
        sizes = np.empty(len(keys))
        race_loop.sizes(frozen(np.array(keys)), np.array(paces, np.int64), self.shard_spec.p, sizes)
        return sizes

    def sizes(self, rows: np.ndarray) -> np.ndarray:
        """Each row's size. The largest is the first draw."""
        return self._sizes(rows["key"], rows[PACE])

    def all_sizes(self) -> np.ndarray:
        """`sizes` of all the table's rows, deleted ones too."""
        sizes = np.empty(self["rows"])
        for rows, out in zip(stretches(self.rows[: len(sizes)]), stretches(sizes), strict=True):
            out[:] = self.sizes(rows)
        return sizes

    def sizes_drawn(
        self, hashes: np.ndarray, weights: np.ndarray, times: np.ndarray, clock: int
    ) -> np.ndarray:
        """The size that each of the next events would draw if it were an insertion."""
        keys = key_of(hashes, KEY_BITS)
        return self._sizes(keys, self._paces(keys, weights, times, clock))

    def missed(self, rows: np.ndarray) -> Missed:
        """The insertions that the rows' items had before they got their rows.

        The winning insertion is equally likely to be any of an item's, so a row has seen about half of a
        count that is too small for any other to have passed the threshold.
        """
        log_stable = self._sizes(rows["key"], np.zeros(len(rows), np.int64)) - race_loop.LOG_PACE_0
        # About one in 2**log_scale of an item's insertions passes the threshold.
        log_scale = np.minimum(self.race["highest_threshold"].item() - log_stable, _MOST_MISSED_BITS)
        may_have_missed = rows["slack"] > 0
        scale = np.where(may_have_missed, np.exp2(log_scale), 0.0)
        with np.errstate(divide="ignore", over="ignore"):
            mean = self.race["parts"].item() / np.expm1(1 / scale)
        likely = np.minimum(rows["low"] - 1, np.rint(mean).astype(np.int64))
        return Missed(likely, scale)

    def count(self, rows: np.ndarray, confidence: float) -> Estimate:
        """The count of the one item in `rows`, which was drawn."""
        counted = rows["low"].item()
        if not rows["slack"].item():
            return exactly(counted)
        risk = (1 - confidence) / 2
        parts = self.race["parts"].item()
        missed = self.missed(rows)
        most_missed = parts * missed.scale.item() * math.log(parts / risk)
        if parts == 1:
            # The row has counted from the winning insertion on, which is seldom among the item's very last.
            most_missed = min(most_missed, counted / risk)
        likely = counted + missed.likely.item()
        high = min(counted + int(most_missed), self["inserted"])
        return Estimate(likely, counted, max(high, likely))

    def dump(self) -> Stored:
        """The rows' dump. Once the race has started, a header precedes it and the moments' dump follows."""
        rows = super().dump()
        if self.moments is None:
            return rows
        moments = self.moments.dump()
        assert rows.shape is not None and moments.shape is not None
        header = _Header._make([*self.race.view(np.int64).tolist(), len(rows.numbers)])
        numbers = [*header, *rows.numbers, *moments.numbers]
        return Stored(numbers, rows.columns + moments.columns, rows.shape + moments.shape)

    def load(self, stored: Stored) -> None:
        """Turn this new table into the one that was dumped. A race that has started has more columns."""
        if len(stored.columns) == codec.COLUMNS:  # the race has not started
            super().load(stored)
        else:
            self._load_started(stored)

    def _load_started(self, stored: Stored) -> None:
        """Load a race that has started. Version 1 has none, so there is always a shape."""
        require(stored.shape, "the race's shape")
        assert stored.shape is not None
        header_length = len(_Header._fields)
        shape_length = len(CounterShape._fields)
        header = _Header._make(stored.numbers[:header_length])
        numbers = stored.numbers[header_length:]
        rows = Stored(
            numbers[: header.rows_length], stored.columns[: codec.COLUMNS], stored.shape[:shape_length]
        )
        moments = Stored(
            numbers[header.rows_length :], stored.columns[codec.COLUMNS :], stored.shape[shape_length:]
        )

        self.spec = _rows_spec(self.shard_spec.budget)
        super().load(rows)
        self.moments = SummaryTable(shape_for(self.shard_spec.budget // 2))
        self.moments.load(moments)
        scalar_bits = [header.threshold_bits, header.highest_threshold_bits, header.salt, header.parts]
        self.race.view(np.int64)[:] = scalar_bits
        scalars = _Scalars(*self.race[0].item())
        is_in_order = scalars.threshold <= scalars.highest_threshold < math.inf
        require(is_in_order and scalars.parts > 0, "the race's floor")


class AddedRaces(Sum):
    """Races added up.

    An item's size in the sum is the largest of its sizes in the parts. So every item that is above the
    highest of the parts' thresholds has a row in one of them.
    """

    def __init__(self, parts: list[Race], spec_for: Callable[[int], CounterSpec]) -> None:
        self._spec_for = spec_for
        self._parts = list(map(_started, parts))
        # An item's rows keep the highest of their paces.
        self._rows = adding.AddedCounters(self._parts, _rows_spec, combine_extra_mass=np.maximum)
        moments = [part.moments for part in self._parts if part.moments is not None]
        self._moments = summary_adding.AddedSummaries(moments)
        self.needs = max(self._rows.needs, 2 * self._moments.needs)

    def state(self, budget: int) -> Race:
        """The sum as a started race of `budget` bytes, of which half go to the moments.

        It keeps only the rows above the highest of the parts' thresholds, and of those as many as fit.
        """
        if budget < LEAST_BYTES:
            least_memory = HEADER_BYTES + SHARD_BYTES + LEAST_BYTES
            raise ValueError(f"a union of overflowed LpSamplers needs {least_memory} bytes for each shard")
        whole = self._rows.whole(budget)
        assert isinstance(whole, Race)
        whole.shard_spec = self._spec_for(budget)
        whole.moments = self._moments.state(budget // 2)
        scalars = np.concatenate([part.race for part in self._parts])
        whole.race[0] = _Scalars(
            threshold=scalars["threshold"].max(),
            highest_threshold=scalars["highest_threshold"].max(),
            salt=hash_bytes(np.sort(scalars["salt"]).tobytes(), 0) >> _SALT_SHIFT,
            parts=scalars["parts"].sum(),
        )
        whole.column("slack")[:] = 1  # any row may have missed insertions in another part
        whole.delete(whole.all_sizes() <= whole.race["threshold"].item())
        whole.tidy()
        whole.make_room(clock=0)
        return whole


def _started(part: Race) -> Race:
    """The part if its race has started, and otherwise a copy whose race starts now with all its rows."""
    if part.moments is not None:
        return part
    part = deepcopy(part)
    part.start(clock=0)
    return part
