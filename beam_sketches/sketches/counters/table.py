"""A table of counters within a budget of stored bytes: running events, and making room."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.model.contractions import Contraction, contracted, look_up
from beam_sketches.model.hashing import key_of
from beam_sketches.model.items import Item, decode_item
from beam_sketches.model.operations import Op
from beam_sketches.sketches.common import prefilter, timeline
from beam_sketches.sketches.common.packing import KeyCode
from beam_sketches.sketches.counters import ageing, codec, erasing, history, layout, loop, upkeep
from beam_sketches.sketches.counters.rows import Rows
from beam_sketches.sketches.shard import Presence, ShardEvents, State
from beam_sketches.sketches.stored import Stored, require

_PREFILTER_SIGMAS = 3.0
_FILL_AFTER_EVICTION = 0.7
_SHARE_OF_LONG_CHAINS = 0.25
_FEW_ROWS = 128


class CounterSpec(NamedTuple):
    """What a table is for."""

    budget: int
    #: The prefilter's share of the bytes. Until the first overflow, rows use them too.
    prefilter_share: float
    #: The share of the rows that is kept for an exact sample of the items.
    theta_share: float = 0.0
    named: bool = False
    history: bool = False
    p: float = 0.0


def cut_for(sizes: np.ndarray, bits: np.ndarray, room: float) -> float:
    """A size such that the rows above it fit in `room` bits, and nearly fill it."""
    staying, taken = len(sizes), bits.sum(dtype=np.int64)
    while True:
        staying = min(int(staying * 0.99 * room / taken), staying - 1)
        cut = np.partition(sizes, -staying - 1)[-staying - 1]
        taken = (bits * (sizes > cut)).sum(dtype=np.int64)
        if taken <= room:
            return float(cut if cut < math.inf else sizes[sizes < math.inf].max(initial=0))


class CounterShape(NamedTuple):
    """The keys' code, the prefilter's width, and the bits that rows may take before it opens."""

    spread: int
    width: int
    bits: int


@lru_cache(maxsize=64)
def shape_for(spec: CounterSpec, width: int = 0) -> CounterShape:
    """The shape that a spec gives. A union's prefilter is no wider than its parts' `width`."""
    room = spec.budget - codec.OVERHEAD_BYTES - spec.history * timeline.NUMBER_BYTES
    code = KeyCode.expecting(layout.KEY_BITS, int(room * (1 - spec.prefilter_share)) // 10)
    most = int(room * spec.prefilter_share) // prefilter.BYTES_PER_COLUMN
    return CounterShape(code.spread, min(width or most, most), 8 * room - code.fixed)


@lru_cache(maxsize=64)
def _first_scalars(spec: CounterSpec, shape: CounterShape) -> bytes:
    table = np.zeros(1, layout.SCALARS)
    table["theta"] = table["limit"] = layout.ALL_KEYS
    table["budget"], table["key_cost"] = shape.bits, KeyCode(layout.KEY_BITS, shape.spread).per_key
    table["named"], table["history"], table["p"] = spec.named, spec.history, spec.p
    table["free"], table["most"], table["longest"] = layout.NONE, layout.NARROW_COUNT, layout.NARROW_ITEM
    return table.tobytes()


class Counters(Rows, State):
    """The rows and their prefilter."""

    def __init__(self, spec: CounterSpec, shape: CounterShape | None = None) -> None:
        self._set_spec(spec, shape)
        super().__init__(
            np.frombuffer(bytearray(_first_scalars(spec, self.shape)), layout.SCALARS), spec.history
        )

    def _set_spec(self, spec: CounterSpec, shape: CounterShape | None) -> None:
        self.spec, self.shape = spec, shape or shape_for(spec)
        self.code = KeyCode(layout.KEY_BITS, self.shape.spread)
        self.prefilter = prefilter.Prefilter(self.shape.width, _PREFILTER_SIGMAS)

    def reconfigure(self, spec: CounterSpec) -> None:
        """Go on under another spec, from a table that never overflowed. That may leave it too full."""
        before = self.code.per_key
        self._set_spec(spec, None)
        self.scalars["used"] += np.count_nonzero(self.column("key") != layout.NONE) * (
            self.code.per_key - before
        )
        self.scalars["key_cost"], self.scalars["p"] = self.code.per_key, spec.p
        self.set_budget()

    @property
    def store(self) -> layout.CounterArrays:
        arrays = self.slots, self.rows, self.text, self.checkpoints
        return layout.CounterArrays(
            self.scalars, *arrays, self.timeline.scalars, self.prefilter.scalars, self.prefilter.cells
        )

    @property
    def unseen(self) -> float:
        """About the largest count that an item without a row may have."""
        lost = loop.lost_mass(self.scalars.view(np.recarray)[0], 0.05) if self["aged"] else 0
        return 2**self.prefilter.log_threshold + lost if self.prefilter.is_open else 0.0

    @property
    def is_small_and_exact(self) -> bool:
        """Whether `counted_items` is the quick way to read the table."""
        return len(self.rows) <= _FEW_ROWS and not (self.prefilter.is_open or self.spec.history)

    def counted_items(self) -> list[tuple[Item, int]]:
        """Each named item, with what its row has counted."""
        rows = self.rows[: self["rows"]].tolist()
        return [
            (decode_item(*self.spelling(label, at)), low)
            for _, low, _, _, _, at, label, _, _ in rows
            if label
        ]

    def consult(self, keys: np.ndarray, risk: float) -> tuple[np.ndarray, np.ndarray]:
        """The prefilter's estimates of these keys' uncounted insertions, and bounds at this risk."""
        estimates, ceilings = np.zeros(len(keys)), np.zeros(len(keys))
        if self.prefilter.is_open:
            upkeep.consult(self.store, frozen(np.array(keys)), risk, estimates, ceilings)
        return estimates, np.minimum(ceilings, self["inserted"])

    def apply(self, events: ShardEvents, clock: int) -> None:
        for first, stop, due in ageing.periods(clock, len(events.op), self.shape.width):
            self.feed(events, clock, first, stop)
            if due and not self.spec.p:
                ageing.review(self, self, clock + stop)

    def feed(self, events: ShardEvents, clock: int, first: int, stop: int) -> None:
        """Apply some of the events, making room as need be."""
        while first < stop:
            first = self.run(events, first, clock, stop)
            if self.fill > 1:
                self.make_room(clock + first)

    def run(self, events: ShardEvents, at: int, clock: int, stop: int) -> int:
        """Apply events from `at` until `stop` or until the table is over its budget. Returns the next one."""
        if not len(self.rows):
            self.tidy(stop - at)
        while True:
            at = loop.apply(self.store, self.points, events, at, stop, clock)
            if at == stop or self.fill > 1:
                return at
            if events.op[at] == Op.CUSTOM:
                by = look_up(Op.CUSTOM, int(events.value[at]))
                self._contract(by, np.array([self.row_of(int(events.hash[at]))]))
                at += 1
                if self.fill > 1:
                    return at
            else:
                self.extend_for(events, at)

    def extend_for(self, events: ShardEvents, at: int) -> None:
        """Make the arrays fit for the insertion that a loop stopped before."""
        self.extend(len(events.op) - at, int(events.value[at]), int(events.end[at] - events.start[at]))

    def _contract(self, by: Contraction, numbers: np.ndarray) -> None:
        rows = self.take(numbers)
        low, high, mass = rows["low"], rows["low"] + rows["slack"], rows["low"] + rows["spare"]
        if by.function is None:
            low, high, mass = (contracted(by, counts) for counts in (low, high, mass))
        else:
            images = [by.image(*ends) for ends in zip(low.tolist(), high.tolist(), strict=True)]
            low, high = np.array(images, np.int64).reshape(-1, 2).T
        likely = np.clip(contracted(by, rows["low"] + rows["guess"]), low, high)
        loop.contract_rows(self.store, self.points, numbers, np.stack([low, likely, high, mass]))

    def contract_rows(self, by: Contraction) -> None:
        """Contract every row, and the prefilter as far as it can follow. The table may be left too full."""
        self._contract(by, self.live())
        if self.prefilter.is_open:
            ageing.shrink(self, by)

    def contract_all(self, by: Contraction, clock: int) -> None:
        self.contract_rows(by)
        if self.fill > 1:
            self.make_room(clock)
        ageing.review(self, self, clock)

    def make_room(self, clock: int) -> None:
        """If the table is over its budget, merge checkpoints or else evict rows."""
        if self.merge_checkpoints():
            return
        if not self.prefilter.is_open:
            self.prefilter.open()
        if not (self["firsts"] or self.spec.p):
            self.scalars["firsts"] = True
        self.set_budget()
        leaving = self.sorted(self._smallest(clock))
        upkeep.evict(self.store, leaving, clock)
        self.tidy(self["rows"])

    def _smallest(self, clock: int) -> np.ndarray:
        """The rows to evict. Lowers theta and raises the prefilter's threshold to match."""
        bits, budget = self.bits(), self["budget"]
        keys, sizes = self.column("key"), np.empty(len(bits))
        upkeep.weigh(self.store, sizes)
        theta = self["theta"] * bool(self.spec.theta_share)
        while (bits * (keys < theta)).sum(dtype=np.int64) > self.spec.theta_share * budget:
            theta //= 2
        sizes[np.flatnonzero(keys < theta)] = math.inf
        if self["aged"]:
            sizes[ageing.hold(self, bits, clock)] = math.inf
        cut = cut_for(sizes, bits, _FILL_AFTER_EVICTION * budget)
        if self.spec.p and self["theta"]:
            self.prefilter.open(math.floor(cut) - 8)
        elif self.spec.p:
            # A sampler's estimates need a threshold that only rises.
            cut = max(cut, self.prefilter.scalars["floor"][0])
        self.scalars["theta"] = theta
        self.prefilter.scalars["floor"] = cut if self.spec.p else max(cut, 0)
        return np.flatnonzero(sizes <= cut)

    def merge_checkpoints(self) -> bool:
        """Coarsen time while long chains hold much of an overfull table. True if it now fits."""
        if self.fill <= 1 or not self.spec.history:
            return self.fill <= 1
        while True:
            excess = history.coarsen(self.scalars, self.rows, self.checkpoints)
            if self.fill <= _FILL_AFTER_EVICTION + 0.1:
                return True
            fitting = self["stamps"] / max(self.fill, 1)
            if excess <= _SHARE_OF_LONG_CHAINS * fitting / 2 or self["grain"] >= 2**61:
                return False
            self.scalars["grain"] = max(2 * self["grain"], 2)

    def set_budget(self) -> None:
        """What the shape leaves the rows, beside the prefilter and the scalars that are in use."""
        self.scalars["budget"] = self.shape.bits - 8 * (
            self.prefilter.cells.nbytes + self["aged"] * codec.AGE_BYTES
        )

    def dump(self) -> Stored:
        return codec.dump(self, self.code, self.prefilter, list(self.shape))

    def load(self, stored: Stored) -> None:
        if stored.shape is not None:
            Counters.__init__(self, self.spec, CounterShape(*stored.shape))
            require(
                bool(self.shape.width) == bool(self.spec.prefilter_share) and self.shape.width >= 0,
                "the prefilter",
            )
        contents = codec.load(stored, self.scalars, self.code, self.timeline, self.prefilter)
        self.set_budget()
        require(self["budget"] > 0 and self.shape.bits > 48 * self.shape.width, "the table's size")
        self.take_in(contents)
        require(self.fill <= 1, "the table is over its budget")

    def holds(self, hashes: np.ndarray) -> np.ndarray:
        """Which of these items have been counted since they were last forgotten."""
        return np.isin(key_of(hashes, layout.KEY_BITS), self.column("key")[self.column("low") > 0])

    def remove_traces(self, hashes: np.ndarray, clock: int) -> None:
        if not self.spec.p:  # a sampler's estimator needs the rows of forgotten items
            erasing.remove_traces(self, hashes, clock)

    def presence(self) -> Presence:
        """The items below theta."""
        rows = self.by_key()
        alive = (rows["key"] < self["theta"]) & (rows["low"] + rows["guess"] > 0)
        doubt = float(
            np.count_nonzero((rows["key"] < self["theta"]) & (rows["low"] == 0) & (rows["slack"] > 0))
        )
        size, weight = int(alive.sum()), layout.ALL_KEYS / max(self["theta"], 1)
        best = size * weight, size * weight * (weight - 1) + doubt * weight**2, np.ones(size)
        unsure = np.count_nonzero((rows["key"] < self["theta"]) & (rows["slack"] > 0)) * weight
        counts = (rows["low"] + rows["guess"])[alive]
        return Presence(rows["key"][alive], counts, layout.KEY_BITS, self["theta"], best, unsure**2)
