"""One shard of an `LpSampler` with p <= 1, which depends only on what is alive.

It starts as an exact table. When that overflows, half the memory goes to the race's leading rows, and half
to a `Summary`'s table for the moments. Neither keeps anything of an item that is forgotten.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from itertools import chain

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.model.hashing import hash_bytes, hash_parts, key_of
from beam_sketches.sketches.common.bulk import stretches
from beam_sketches.sketches.counters import adding, codec
from beam_sketches.sketches.counters.layout import KEY_BITS
from beam_sketches.sketches.counters.table import Counters, CounterShape, CounterSpec, cut_for
from beam_sketches.sketches.sampler import race_loop
from beam_sketches.sketches.shard import ShardEvents, Sum
from beam_sketches.sketches.stored import Stored, require
from beam_sketches.sketches.summary import adding as summary_adding
from beam_sketches.sketches.summary.table import SummaryTable, shape_for

#: With fewer bytes than this, the paper's sampler has the better use for them.
LEAST_BYTES = 1024
_FILL_AFTER_EVICTION = 0.85
_SCALAR_BYTES = 32


def _rows_spec(budget: int) -> CounterSpec:
    return CounterSpec(budget // 2 - _SCALAR_BYTES, 0, named=True)


class Race(Counters):
    """Until it has `moments`, this is the paper's table. One that overflowed in version 1 stays so."""

    def __init__(self, spec: CounterSpec, shape: CounterShape | None = None) -> None:
        super().__init__(spec, shape)
        self.first_spec = spec
        self.moments: SummaryTable | None = None
        self.race = np.array([(-math.inf, -math.inf, 0, 1)], race_loop.SCALARS)

    @property
    def may_start(self) -> bool:
        """Whether the next overflow starts the race."""
        return self.moments is None and not self.prefilter.is_open and self.first_spec.budget >= LEAST_BYTES

    def apply(self, events: ShardEvents, clock: int) -> None:
        at, end = 0, len(events.op)
        while self.moments is None and at < end:
            at = self.run(events, at, clock, end)
            if self.fill > 1:
                self.make_room(clock + at, int(events.time[at - 1]))
        if self.moments is None or at == end:
            return
        self.moments.apply(
            ShardEvents(*(one if one is events.data else one[at:] for one in events)), clock + at
        )
        p = self.first_spec.p
        while at < end:
            at = race_loop.apply(self.store, self.race, p, race_loop.ceilings(p), events, at, clock)
            if self.fill > 1:
                self.make_room(clock + at)
            elif at < end:
                self.extend_for(events, at)

    def make_room(self, clock: int, time: int = 0) -> None:
        if self.may_start:
            self.start(clock, time, evict=True)
        elif self.moments is None:
            super().make_room(clock)
        elif self.fill > 1:
            self.delete(self._slowest(self.bits()))
            self.tidy(self["rows"])

    def _slowest(self, bits: np.ndarray) -> np.ndarray:
        """Which rows to evict. Raises the floor to match."""
        sizes = self.all_sizes()
        cut = cut_for(sizes, bits, _FILL_AFTER_EVICTION * self["budget"])
        self.race["floor"], self.race["sure"] = cut, max(cut, self.race["sure"].item())
        return sizes <= cut

    def start(self, clock: int, time: int = 0, evict: bool = False) -> None:
        """Give each exact row the pace of its whole count. Without `evict`, the table stays too full."""
        self._draw_paces(clock + (1 << 40), time)
        self.reconfigure(_rows_spec(self.first_spec.budget))
        bits = self.bits()
        leaving = self._slowest(bits) if evict and self.fill > 1 else np.zeros(len(bits), bool)
        keys, counts = self.column("key").copy(), self.column("low").copy()
        self.delete(leaving)
        self.tidy()
        self.moments = moments = SummaryTable(shape_for(self.first_spec.budget // 2))
        keys >>= KEY_BITS - moments.code.bits
        moments.take_counts(keys, counts)
        del keys, counts
        if moments["used"] > moments["budget"]:
            moments.make_room(clock, time)
            moments.refill(moments.slots)

    def _draw_paces(self, clock: int, time: int) -> None:
        """Salt the coin by the rows, and give them their paces."""
        order = self.sorted(self.live())
        columns = (
            self.rows[name][part].astype(np.int64) for name in ("key", "low") for part in stretches(order)
        )
        self.race["salt"] = hash_parts(chain(columns, [str(time).encode()])) >> 8
        for part in stretches(order):
            keys, counts = self.rows["key"][part], self.rows["low"][part]
            self.rows["spare"][part] = self._paces(keys, counts, np.zeros(len(part), np.int64), clock)
            clock += len(part)

    def _paces(self, keys: np.ndarray, weights: np.ndarray, times: np.ndarray, clock: int) -> np.ndarray:
        race_loop.paces(
            self.race, keys, np.array(weights, np.int64), np.array(times), clock, out := np.empty_like(keys)
        )
        return out

    def _sizes(self, keys: np.ndarray, paces: np.ndarray) -> np.ndarray:
        race_loop.sizes(
            frozen(np.array(keys)),
            np.array(paces, np.int64),
            self.first_spec.p,
            out := np.empty(len(keys)),
        )
        return out

    def sizes(self, rows: np.ndarray) -> np.ndarray:
        """Each row's size."""
        return self._sizes(rows["key"], rows["spare"])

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

    def missed(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the insertions that it likely missed, and the mean of a geometric bound on them.

        The winning insertion is equally likely to be any of an item's, so a row has seen about half of a
        count that is too small for any other to have passed the floor.
        """
        log_stable = self._sizes(rows["key"], np.zeros(len(rows), np.int64)) - race_loop.LOG_PACE_0
        scale = np.exp2(np.minimum(self.race["sure"].item() - log_stable, 62)) * (rows["slack"] > 0)
        with np.errstate(divide="ignore", over="ignore"):
            mean = self.race["parts"].item() / np.expm1(1 / scale)
        return np.minimum(rows["low"] - 1, np.rint(mean).astype(np.int64)), scale

    def count(self, rows: np.ndarray, confidence: float) -> Estimate:
        """The count of the one item in `rows`, which was drawn."""
        low, risk, parts = rows["low"].item(), (1 - confidence) / 2, self.race["parts"].item()
        if not rows["slack"].item():
            return exactly(low)
        likely, scale = (one.item() for one in self.missed(rows))
        room = min(parts * scale * math.log(parts / risk), low / risk if parts == 1 else math.inf)
        return Estimate(low + likely, low, max(min(low + int(room), self["inserted"]), low + likely))

    def dump(self) -> Stored:
        stored = super().dump()
        if self.moments is None:
            return stored
        moments = self.moments.dump()
        numbers = [*self.race.view(np.int64).tolist(), len(stored.numbers), *stored.numbers, *moments.numbers]
        return Stored(
            numbers, stored.columns + moments.columns, [*(stored.shape or ()), *(moments.shape or ())]
        )

    def load(self, stored: Stored) -> None:
        spec, (numbers, columns, shape) = self.first_spec, stored
        if len(columns) == codec.COLUMNS:
            super().load(stored)
            return
        require(shape, "the race's shape")
        scalars, (size, *numbers), fields = numbers[:4], numbers[4:], len(CounterShape._fields)
        self.spec = _rows_spec(spec.budget)
        super().load(Stored(numbers[:size], columns[: codec.COLUMNS], (shape or [])[:fields]))
        self.first_spec, self.moments = spec, SummaryTable(shape_for(spec.budget // 2))
        self.moments.load(Stored(numbers[size:], columns[codec.COLUMNS :], (shape or [])[fields:]))
        self.race.view(np.int64)[:] = scalars
        floor, sure, _, parts = self.race[0].item()
        require(floor <= sure < math.inf and parts > 0, "the race's floor")


class AddedRaces(Sum):
    """An item's least Y is the least of the parts', so the rows above the highest floor are all there."""

    def __init__(self, parts: list[Race], spec_for: Callable[[int], CounterSpec]) -> None:
        self._spec_for, self._parts = (
            spec_for,
            [part if part.moments else _started(part) for part in parts],
        )
        self._rows = adding.AddedCounters(self._parts, _rows_spec, spare=np.maximum)
        self._moments = summary_adding.AddedSummaries([part.moments for part in self._parts if part.moments])
        self.needs = max(self._rows.needs, 2 * self._moments.needs)

    def state(self, budget: int) -> Race:
        if budget < LEAST_BYTES:
            raise ValueError(
                f"a union of overflowed LpSamplers needs {LEAST_BYTES + 200} bytes for each shard"
            )
        whole, scalars = self._rows.whole(budget), np.concatenate([part.race for part in self._parts])
        assert isinstance(whole, Race)
        whole.first_spec, whole.moments = self._spec_for(budget), self._moments.state(budget // 2)
        salt = hash_bytes(np.sort(scalars["salt"]).tobytes(), 0) >> 8
        whole.race[0] = scalars["floor"].max(), scalars["sure"].max(), salt, scalars["parts"].sum()
        whole.column("slack")[:] = 1
        whole.delete(whole.all_sizes() <= whole.race["floor"].item())
        whole.tidy()
        whole.make_room(0)
        return whole


def _started(part: Race) -> Race:
    part = deepcopy(part)
    part.start(0)
    return part
