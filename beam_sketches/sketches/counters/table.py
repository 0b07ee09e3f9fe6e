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
from beam_sketches.sketches.counters.layout import ALL_KEYS, CHECKPOINT, DIALS, KEY_BITS, NONE, ROW, Store
from beam_sketches.sketches.packing import KeyCode
from beam_sketches.sketches.presence import Presence
from beam_sketches.sketches.shard import Events, State
from beam_sketches.sketches.stored import Stored, require

_GATE_SIGMAS = 3.0
_FILL_AFTER_EVICTION = 0.7
_SHARE_OF_LONG_CHAINS = 0.25
_FEW_ROWS = 128
#: The arrays of a new table. Nothing can be written to them, so all share them.
_NO_ROWS = np.zeros(1, np.int64), np.zeros(0, ROW), np.zeros(0, np.uint8), np.zeros(0, CHECKPOINT)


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
    staying, taken = len(sizes), bits.sum()
    while True:
        staying = min(int(staying * 0.99 * room / taken), staying - 1)
        cut = np.partition(sizes, -staying - 1)[-staying - 1]
        taken = bits @ (sizes > cut)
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
    return table.tobytes()


class Counters(State):
    """The rows, their index and their gate."""

    def __init__(self, plan: Plan, shape: Shape | None = None) -> None:
        self.plan, self.shape = plan, shape or shape_for(plan)
        self.code = KeyCode(KEY_BITS, self.shape.spread)
        self.gate, self.timeline = gate.Gate(self.shape.width, _GATE_SIGMAS), timeline.Timeline()
        self.dials = np.frombuffer(bytearray(_first_dials(plan, self.shape)), DIALS)
        self.slots, self.rows, self.text, self.checkpoints = _NO_ROWS

    @property
    def store(self) -> Store:
        arrays = self.slots, self.rows, self.text, self.checkpoints
        return Store(self.dials, *arrays, self.timeline.dials, self.gate.dials, self.gate.cells)

    @property
    def _points(self) -> np.ndarray | None:
        return self.checkpoints if self.plan.history else None

    def dial(self, name: str) -> int:
        return self.dials[name].item()

    @property
    def fill(self) -> float:
        """The share of the budget that is taken."""
        times = self.dial("stamps") * self.timeline.dials["stamp_bits"].item() if self.plan.history else 0
        return (self.dial("used") + times) / self.dial("budget")

    @property
    def unseen(self) -> float:
        """About the largest count that an item without a row may have."""
        lost = loop.lost_mass(self.dials.view(np.recarray)[0], 0.05) if self.dial("aged") else 0
        return 2**self.gate.log_bar + lost if self.gate.is_open else 0.0

    def live(self) -> np.ndarray:
        """The numbers of the rows that were not deleted."""
        return np.flatnonzero(self.rows["key"][: self.dial("rows")] != NONE)

    def _live_by_key(self) -> np.ndarray:
        numbers = self.live()
        return numbers[np.argsort(self.rows["key"][numbers])]

    def by_key(self) -> np.ndarray:
        """A copy of the rows, in an order that does not depend on how they were loaded."""
        return self.rows.take(self._live_by_key())

    def row_of(self, item_hash: int) -> int:
        return loop.row_of(self.slots, self.rows, key_of(item_hash, KEY_BITS))

    def item(self, row: np.void) -> Item:
        return self._item(int(row["label"]), int(row["text_at"]))

    def _item(self, label: int, at: int) -> Item:
        size, kind = divmod(label - 1, 3)
        return decode_item(self.text[at : at + size].tobytes(), kind)

    @property
    def is_small_and_exact(self) -> bool:
        """Whether `counted_items` is the quick way to read the table."""
        return len(self.rows) <= _FEW_ROWS and not (self.gate.is_open or self.plan.history)

    def counted_items(self) -> list[tuple[Item, int]]:
        """Each named item, with what its row has counted."""
        rows = self.rows[: self.dial("rows")].tolist()
        return [(self._item(label, at), low) for _, low, _, _, _, label, _, _, at, _, _ in rows if label]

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
            self._allocate(0, 0, stop - at, 0)
        while True:
            at = loop.apply(self.store, self._points, events, at, stop, clock)
            if at == stop or self.fill > 1:
                return at
            if events.op[at] == Op.CUSTOM:
                by = look_up(Op.CUSTOM, int(events.value[at]))
                self._contract(by, np.array([self.row_of(int(events.hash[at]))]))
                at += 1
                if self.fill > 1:
                    return at
            else:
                self.keep(self.live(), stop - at, int(events.end[at] - events.start[at]))

    def _contract(self, by: Contraction, numbers: np.ndarray) -> None:
        rows = self.rows[numbers]
        low, high, mass = rows["low"], rows["low"] + rows["slack"], rows["low"] + rows["spare"]
        if by.function is None:
            low, high, mass = (contracted(by, counts) for counts in (low, high, mass))
        else:
            images = [by.image(*ends) for ends in zip(low.tolist(), high.tolist(), strict=True)]
            low, high = np.array(images, np.int64).reshape(-1, 2).T
        likely = np.clip(contracted(by, rows["low"] + rows["guess"]), low, high)
        loop.contract_rows(self.store, self._points, numbers, np.stack([low, likely, high, mass]))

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

    def keep(self, numbers: np.ndarray, more_rows: int = 0, more_text: int = 0) -> None:
        """Move these rows to new arrays with room to grow, and drop the rest."""
        old = self.rows, self.text, self.checkpoints
        self._allocate(len(numbers), int(self.rows["label"][numbers].sum() // 3), more_rows, more_text)
        upkeep.move(self.store, numbers, *old)

    def _allocate(self, held_rows: int, held_text: int, more_rows: int, more_text: int) -> None:
        # Going over the budget brings the table back here, so it needs no room beyond that.
        most = self.dial("budget") // self.code.per_key + 64
        more_rows = min(more_rows, most)
        rows = max(min(2 * (held_rows + more_rows), most), held_rows + 64 * bool(more_rows))
        text = 2 * held_text + (16 * rows + more_text) * self.plan.named
        self.rows, self.text = np.empty(rows, ROW), np.zeros(text, np.uint8)
        self.slots = np.zeros(1 << (3 * rows // 2).bit_length(), np.int64)
        points = 2 * self.dial("stamps") + more_rows + 2 if self.plan.history else 0
        self.checkpoints = np.empty(points, CHECKPOINT)

    def make_room(self, clock: int) -> None:
        """If the table is over its budget, merge checkpoints or else evict rows."""
        if self.merge_checkpoints():
            return
        if not self.gate.is_open:
            self.gate.open()
        if not (self.dial("firsts") or self.plan.p):
            self.dials["firsts"] = True
        self.set_budget()
        found, sizes = np.empty((4, self.dial("rows")), np.int64), np.empty(self.dial("rows"))
        count = upkeep.weigh(self.store, found, sizes)
        (numbers, keys, bits, masses), sizes = found[:, :count], sizes[:count]
        door = self.dial("door") * bool(self.plan.door_share)
        inside = np.flatnonzero(keys < door)
        while bits[inside].sum() > self.plan.door_share * self.dial("budget"):
            door //= 2
            inside = inside[np.flatnonzero(keys[inside] < door)]
        sizes[inside] = math.inf
        if self.dial("aged"):
            sizes[ageing.hold(self, numbers, bits, clock)] = math.inf
        cut = cut_for(sizes, bits, _FILL_AFTER_EVICTION * self.dial("budget"))
        if self.plan.p and self.dial("door"):
            self.gate.open(math.floor(cut) - 8)
        elif self.plan.p:
            cut = max(cut, self.gate.dials["floor"][0])  # a sampler's estimates need a bar that only rises
        self.dials["door"], self.gate.dials["floor"] = door, cut if self.plan.p else max(cut, 0)
        leaving = np.flatnonzero(sizes <= cut)
        leaving = leaving[np.argsort(keys[leaving])]
        upkeep.evict(self.store, keys[leaving], masses[leaving], clock)
        self.keep(numbers[np.flatnonzero(sizes > cut)], count)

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

    def adopt(self, other: "Counters") -> None:
        """Start from a copy of another table that never overflowed, and watch only the keys that it does."""
        for name in ("door", "limit", "inserted", "grain", "stamps"):
            self.dials[name] = other.dials[name]
        self.timeline.dials[:] = other.timeline.dials
        self.rows, self.text, self.checkpoints = other.rows, other.text, other.checkpoints
        self.keep(other.live())

    def in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """Lay the rows out by key with no gaps, and return them and their checkpoints."""
        numbers = self._live_by_key()
        self.keep(numbers)
        return self.rows[: len(numbers)], self.checkpoints[: self.dial("checkpoints")]

    def dump(self) -> Stored:
        self.in_order()
        return codec.dump(self.store, self.code, self.timeline, self.gate, list(self.shape))

    def load(self, stored: Stored) -> None:
        if stored.shape is not None:
            Counters.__init__(self, self.plan, Shape(*stored.shape))
            require(
                bool(self.shape.width) == bool(self.plan.gate_share) and self.shape.width >= 0, "the gate"
            )
        self.rows, self.text, self.checkpoints = codec.load(
            stored, self.dials, self.code, self.timeline, self.gate
        )
        self.set_budget()
        require(self.dial("budget") > 0 and self.shape.bits > 48 * self.shape.width, "the table's size")
        self.keep(np.arange(len(self.rows)))
        require(self.fill <= 1, "the table is over its budget")

    def holds(self, hashes: np.ndarray) -> np.ndarray:
        """Which of these items have been counted since they were last forgotten."""
        rows = self.rows[self.live()]
        return np.isin(key_of(hashes, KEY_BITS), rows["key"][rows["low"] > 0])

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
