"""A table of counters within a budget of stored bytes: running events, and making room."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beam_sketches.model.contractions import Contraction, contracted, look_up
from beam_sketches.model.hashing import frozen, key_of
from beam_sketches.model.items import Item, decode_item
from beam_sketches.model.operations import Op
from beam_sketches.sketches import gate, timeline
from beam_sketches.sketches.counters import ageing, codec, history, loop, upkeep
from beam_sketches.sketches.counters.layout import (
    ALL_KEYS,
    DIALS,
    KEY_BITS,
    NARROW_COUNT,
    NARROW_ITEM,
    NONE,
    Store,
)
from beam_sketches.sketches.counters.rows import Rows
from beam_sketches.sketches.packing import KeyCode
from beam_sketches.sketches.presence import Presence
from beam_sketches.sketches.shard import Events, State
from beam_sketches.sketches.stored import Stored, require

_GATE_SIGMAS = 3.0
_FILL_AFTER_EVICTION = 0.7
_SHARE_OF_LONG_CHAINS = 0.25
_FEW_ROWS = 128


class Plan(NamedTuple):
    """What a table is for."""

    budget: int
    #: The gate's share of the bytes. Until the first overflow, rows use them too.
    gate_share: float
    #: The share of the rows that is kept for an exact sample of the items.
    door_share: float = 0.0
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


class Shape(NamedTuple):
    """The keys' code, the gate's width, and the bits that rows may take while the gate is closed."""

    spread: int
    width: int
    bits: int


@lru_cache(maxsize=64)
def shape_for(plan: Plan, width: int = 0) -> Shape:
    """The shape that a plan gives. A union's gate is no wider than its parts' `width`."""
    room = plan.budget - codec.OVERHEAD_BYTES - plan.history * timeline.NUMBER_BYTES
    code = KeyCode.expecting(KEY_BITS, int(room * (1 - plan.gate_share)) // 10)
    most = int(room * plan.gate_share) // gate.BYTES_PER_COLUMN
    return Shape(code.spread, min(width or most, most), 8 * room - code.fixed)


@lru_cache(maxsize=64)
def _first_dials(plan: Plan, shape: Shape) -> bytes:
    table = np.zeros(1, DIALS)
    table["door"] = table["limit"] = ALL_KEYS
    table["budget"], table["key_cost"] = shape.bits, KeyCode(KEY_BITS, shape.spread).per_key
    table["named"], table["history"], table["p"] = plan.named, plan.history, plan.p
    table["free"], table["most"], table["longest"] = NONE, NARROW_COUNT, NARROW_ITEM
    return table.tobytes()


class Counters(Rows, State):
    """The rows and their gate."""

    def __init__(self, plan: Plan, shape: Shape | None = None) -> None:
        self._set_plan(plan, shape)
        super().__init__(np.frombuffer(bytearray(_first_dials(plan, self.shape)), DIALS), plan.history)

    def _set_plan(self, plan: Plan, shape: Shape | None) -> None:
        self.plan, self.shape = plan, shape or shape_for(plan)
        self.code, self.gate = KeyCode(KEY_BITS, self.shape.spread), gate.Gate(self.shape.width, _GATE_SIGMAS)

    def replan(self, plan: Plan) -> None:
        """Go on under another plan, from a table that never overflowed. That may leave it too full."""
        before = self.code.per_key
        self._set_plan(plan, None)
        self.dials["used"] += np.count_nonzero(self.column("key") != NONE) * (self.code.per_key - before)
        self.dials["key_cost"], self.dials["p"] = self.code.per_key, plan.p
        self.set_budget()

    @property
    def store(self) -> Store:
        arrays = self.slots, self.rows, self.text, self.checkpoints
        return Store(self.dials, *arrays, self.timeline.dials, self.gate.dials, self.gate.cells)

    @property
    def unseen(self) -> float:
        """About the largest count that an item without a row may have."""
        lost = loop.lost_mass(self.dials.view(np.recarray)[0], 0.05) if self.dial("aged") else 0
        return 2**self.gate.log_bar + lost if self.gate.is_open else 0.0

    @property
    def is_small_and_exact(self) -> bool:
        """Whether `counted_items` is the quick way to read the table."""
        return len(self.rows) <= _FEW_ROWS and not (self.gate.is_open or self.plan.history)

    def counted_items(self) -> list[tuple[Item, int]]:
        """Each named item, with what its row has counted."""
        rows = self.rows[: self.dial("rows")].tolist()
        return [
            (decode_item(*self.spelling(label, at)), low)
            for _, low, _, _, _, at, label, _, _ in rows
            if label
        ]

    def consult(self, keys: np.ndarray, risk: float) -> tuple[np.ndarray, np.ndarray]:
        """The gate's estimates of these keys' uncounted insertions, and bounds that fail at this risk."""
        estimates, ceilings = np.zeros(len(keys)), np.zeros(len(keys))
        if self.gate.is_open:
            upkeep.consult(self.store, frozen(np.array(keys)), risk, estimates, ceilings)
        return estimates, np.minimum(ceilings, self.dial("inserted"))

    def apply(self, events: Events, clock: int) -> None:
        for first, stop, due in ageing.periods(clock, len(events.op), self.shape.width):
            self.feed(events, clock, first, stop)
            if due and not self.plan.p:
                ageing.review(self, self, clock + stop)

    def feed(self, events: Events, clock: int, first: int, stop: int) -> None:
        """Apply some of the events, making room as need be."""
        while first < stop:
            first = self.run(events, first, clock, stop)
            if self.fill > 1:
                self.make_room(clock + first)

    def run(self, events: Events, at: int, clock: int, stop: int) -> int:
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

    def extend_for(self, events: Events, at: int) -> None:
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
        """Contract every row, and the gate as far as it can follow. That may leave the table too full."""
        self._contract(by, self.live())
        if self.gate.is_open:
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
        if not self.gate.is_open:
            self.gate.open()
        if not (self.dial("firsts") or self.plan.p):
            self.dials["firsts"] = True
        self.set_budget()
        leaving = self.sorted(self._smallest(clock))
        upkeep.evict(self.store, leaving, clock)
        self.tidy(self.dial("rows"))

    def _smallest(self, clock: int) -> np.ndarray:
        """The rows to evict. Lowers the door and raises the gate's bar to match."""
        bits, budget = self.bits(), self.dial("budget")
        keys, sizes = self.column("key"), np.empty(len(bits))
        upkeep.weigh(self.store, sizes)
        door = self.dial("door") * bool(self.plan.door_share)
        while (bits * (keys < door)).sum(dtype=np.int64) > self.plan.door_share * budget:
            door //= 2
        sizes[np.flatnonzero(keys < door)] = math.inf
        if self.dial("aged"):
            sizes[ageing.hold(self, bits, clock)] = math.inf
        cut = cut_for(sizes, bits, _FILL_AFTER_EVICTION * budget)
        if self.plan.p and self.dial("door"):
            self.gate.open(math.floor(cut) - 8)
        elif self.plan.p:
            cut = max(cut, self.gate.dials["floor"][0])  # a sampler's estimates need a bar that only rises
        self.dials["door"], self.gate.dials["floor"] = door, cut if self.plan.p else max(cut, 0)
        return np.flatnonzero(sizes <= cut)

    def merge_checkpoints(self) -> bool:
        """Coarsen time while long chains hold much of an overfull table. True if it now fits."""
        if self.fill <= 1 or not self.plan.history:
            return self.fill <= 1
        while True:
            excess = history.coarsen(self.dials, self.rows, self.checkpoints)
            if self.fill <= _FILL_AFTER_EVICTION + 0.1:
                return True
            fitting = self.dial("stamps") / max(self.fill, 1)
            if excess <= _SHARE_OF_LONG_CHAINS * fitting / 2 or self.dial("grain") >= 2**61:
                return False
            self.dials["grain"] = max(2 * self.dial("grain"), 2)

    def set_budget(self) -> None:
        """What the shape leaves the rows, beside the gate and the dials that are in use."""
        self.dials["budget"] = self.shape.bits - 8 * (
            self.gate.cells.nbytes + self.dial("aged") * codec.AGE_BYTES
        )

    def dump(self) -> Stored:
        return codec.dump(self, self.code, self.gate, list(self.shape))

    def load(self, stored: Stored) -> None:
        if stored.shape is not None:
            Counters.__init__(self, self.plan, Shape(*stored.shape))
            require(
                bool(self.shape.width) == bool(self.plan.gate_share) and self.shape.width >= 0, "the gate"
            )
        contents = codec.load(stored, self.dials, self.code, self.timeline, self.gate)
        self.set_budget()
        require(self.dial("budget") > 0 and self.shape.bits > 48 * self.shape.width, "the table's size")
        self.take_in(contents)
        require(self.fill <= 1, "the table is over its budget")

    def holds(self, hashes: np.ndarray) -> np.ndarray:
        """Which of these items have been counted since they were last forgotten."""
        return np.isin(key_of(hashes, KEY_BITS), self.column("key")[self.column("low") > 0])

    def presence(self) -> Presence:
        """The items below the door."""
        rows = self.by_key()
        alive = (rows["key"] < self.dial("door")) & (rows["low"] + rows["guess"] > 0)
        doubt = float(
            np.count_nonzero((rows["key"] < self.dial("door")) & (rows["low"] == 0) & (rows["slack"] > 0))
        )
        size, weight = int(alive.sum()), ALL_KEYS / max(self.dial("door"), 1)
        best = size * weight, size * weight * (weight - 1) + doubt * weight**2, np.ones(size)
        return Presence(rows["key"][alive], KEY_BITS, self.dial("door"), best)
