"""One shard of a `Summary`: its arrays, how they grow, its generations, and its stored form."""

from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from beam_sketches.model.contractions import Contraction, contracted, look_up
from beam_sketches.model.hashing import hash_bytes, hash_parts, key_of
from beam_sketches.model.operations import FORGET, Op
from beam_sketches.sketches import gate
from beam_sketches.sketches.bulk import in_key_order, stretches
from beam_sketches.sketches.coin import RATES
from beam_sketches.sketches.packing import COLUMN_BYTES, KeyCode, pack_all, unpack
from beam_sketches.sketches.shard import Events, State
from beam_sketches.sketches.stored import Stored, require
from beam_sketches.sketches.summary import loop, thinning
from beam_sketches.sketches.summary.loop import STEP_BITS, STEP_MASK, Slots

GATE_SHARE = 0.16
_GATE_SIGMAS = 3.5
#: log2 of the gate's least bar.
FLOOR = 2
_OVERHEAD_BYTES = 16 + gate.NUMBER_BYTES + 4 * COLUMN_BYTES
#: What the dials of earlier generations take when stored.
_GENERATION_BITS = 8 * 22
_MOST_OLD_SHARE = 0.45
_SLOTS_PER_ROW = 1.6
_NO_OLDS = np.zeros(0, np.int64)
_NO_SLOTS = Slots(np.zeros(0, loop.ROW), np.zeros(0, np.int32), _NO_OLDS)
_SETTINGS = ("door", "step", "salt", "added", "faint")

ADDED = (
    "a union of Summaries that had overflowed cannot take contractions, only insertions and forgets; "
    "contract the parts before adding them, or use LevelSets"
)


class Shape(NamedTuple):
    """The keys' length and code, the gate's width, and the bits that rows may take."""

    key_bits: int
    spread: int
    width: int
    bits: int


@lru_cache(maxsize=64)
def shape_for(budget: int, key_bits: int = 0, width: int = 0) -> Shape:
    """The shape for so many bytes. A union sets the other two by its parts."""
    width = width or int(budget * GATE_SHARE) // gate.BYTES_PER_COLUMN
    bits = 8 * (budget - width * gate.BYTES_PER_COLUMN - _OVERHEAD_BYTES)
    expected = bits // 40
    # Keys are long enough that two of a full table's are equal with probability under 2**-15.
    code = KeyCode.expecting(key_bits or min(max(2 * expected.bit_length() + 14, 44), 62), expected)
    return Shape(code.bits, code.spread, width, bits - code.fixed)


@lru_cache(maxsize=64)
def _first_dials(shape: Shape) -> bytes:
    table = np.zeros(1, loop.DIALS)
    table["door"], table["coin_rate"], table["budget"] = 1 << shape.key_bits, 1, shape.bits
    table["key_bits"], table["key_cost"] = shape.key_bits, KeyCode(shape.key_bits, shape.spread).per_key
    return table.tobytes()


class Table(State):
    """Rows within a budget of stored bits. Small counts take few bits, so more of them fit."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.code = shape, KeyCode(shape.key_bits, shape.spread)
        self.gate, self.slots = gate.Gate(shape.width, _GATE_SIGMAS), _NO_SLOTS
        self.dials = np.frombuffer(bytearray(_first_dials(shape)), loop.DIALS)

    def dial(self, name: str) -> int:
        return self.dials[name].item()

    @property
    def is_exact(self) -> bool:
        return not (self.gate.is_open or self.dial("faint"))

    def set_rates(self, door: int, step: int) -> None:
        self.dials["door"], self.dials["step"], self.dials["coin_rate"] = door, step, RATES[step]

    def set_budget(self, bits: int | None = None) -> None:
        """Set the bits that rows may take, or else to what the shape leaves them."""
        self.dials["budget"] = bits or self.shape.bits - _GENERATION_BITS * bool(self.dial("faint"))

    def apply(self, events: Events, clock: int) -> None:
        table, at = self.dials[0], 0
        if table["added"] and events.op.max() > FORGET:
            raise ValueError(ADDED)
        if not len(self.slots.rows):
            self.refill(self.slots, len(events.op) // 2 + 8)
        while at < len(events.op):
            at, emptied = loop.apply(
                self.dials, self.slots, self.gate.dials, self.gate.cells, events, at, clock
            )
            if emptied:
                self._start_generation()
            elif table["used"] > table["budget"]:
                self.make_room(clock + at, int(events.time[at - 1]))
            elif table["rows"] > table["row_limit"]:
                self.refill(self.slots, 4 * int(table["rows"]))
            elif at < len(events.op):
                self._contract(int(events.hash[at]), int(events.value[at]))
                at += 1
                self._settle(clock + at)

    def make_room(self, clock: int, time: int = 0, lagging: bool = False) -> None:
        """Thin the rows."""
        if not self.gate.is_open:
            self.gate.fill([], FLOOR)
            self.salt_by_rows(time)
        if len(self.slots.olds):
            passed = self.dial("door") <= self.dial("old_door") and self.dial("step") >= self.dial("old_step")
            old_bits = thinning.weigh(self.dials, self.slots)[2]
            if passed or not 0 < old_bits <= _MOST_OLD_SHARE * self.dial("budget"):
                self.join_generations()
        thinning.thin(self.dials, self.slots, self.gate, clock, lagging)

    def take_counts(self, keys: np.ndarray, counts: np.ndarray) -> None:
        """Start from exact counts, which may be too many. Some keys may be equal."""
        self.dials["used"] = len(keys) * (self.code.per_key + 2)
        self.allocate(2 * len(keys) + 8)
        loop.add_counts(self.dials, self.slots, keys, counts)

    def salt_by_rows(self, time: int = 0) -> None:
        """Start the coin from all that tells this stream from another."""
        rows = map(self.slots.rows.take, stretches(self._by_key()))
        self.dials["salt"] = hash_parts(chain(rows, [str(time).encode()])) >> 1

    def _settle(self, clock: int) -> None:
        """After a contraction outside the loop."""
        if self.gate.is_open and loop.is_emptied(self.dials.view(np.recarray)[0]):
            self._start_generation()
        elif self.dial("used") > self.dial("budget"):
            self.make_room(clock)

    def _start_generation(self) -> None:
        """Count exactly again from now on. The rows that are left speak for all that came before."""
        self.join_generations()
        door, step, everything = self.dial("door"), self.dial("step"), 1 << self.code.bits
        faint = max(door, int(RATES[step] * everything), 1)
        self.dials["faint"] = min(faint, self.dial("faint") or faint)
        self.dials["old_door"], self.dials["old_step"] = door, step
        self.set_rates(everything, 0)
        self.set_budget()
        self.gate = gate.Gate(self.shape.width, _GATE_SIGMAS)
        self.refill(self.slots._replace(olds=self.slots.rows["count"].copy()))

    def join_generations(self) -> None:
        """One generation again. If the old one still has rows, that is at the lower of the two rates."""
        if not len(self.slots.olds):
            return
        if self.dial("old_rows"):
            door = min(self.dial("door"), self.dial("old_door"))
            self.set_rates(door, max(self.dial("step"), self.dial("old_step")))
            if not self.gate.is_open:
                self.gate.fill([], FLOOR)
        self.dials["old_door"] = self.dials["old_step"] = 0
        self.refill(self.slots._replace(olds=_NO_OLDS))

    def _contract(self, item_hash: int, argument: int) -> None:
        slot = loop.slot_of(self.slots.rows, key_of(item_hash, self.code.bits))
        row = Slots(*(column[slot : slot + 1] for column in self.slots))
        results = _results(look_up(Op.CUSTOM, argument), row)
        loop.contract_row(self.dials, self.slots, slot, *(column.item() for column in results))

    def contract_all(self, by: Contraction, clock: int) -> None:
        rows, marks, olds = held = self.sorted_rows()
        counts, one_less, since = _results(by, held)
        rows["count"] = counts
        marks[(counts == one_less) & (marks != loop.GATED)] = loop.CERTAIN
        self.refill(Slots(rows, marks, counts - since if len(olds) else olds), two=len(self.slots.olds) > 0)
        self._settle(clock)

    def refill(self, source: Slots, room: int = 0, two: bool | None = None) -> None:
        """Take these rows, in new arrays with room for so many, or else for twice as many."""
        room = room or 2 * int(np.count_nonzero(source.rows["count"])) + 8
        self.allocate(room, len(source.olds) > 0 if two is None else two)
        if len(source.rows) or self.dial("rows"):
            loop.fill(self.dials, self.slots, source)

    def allocate(self, room: int, two: bool = False) -> None:
        """Empty arrays for so many rows, or for all that the budget can hold."""
        most = int(_SLOTS_PER_ROW * max(self.dial("budget"), self.dial("used")) / (self.code.per_key + 2)) + 4
        # The last step is a long one, since the old arrays stand beside the new.
        size = most if 4 * room > most else min(2 * room + 4, most)
        olds = np.zeros(size, np.int64) if two else _NO_OLDS
        self.slots = Slots(np.zeros(size, loop.ROW), np.zeros(size, np.int32), olds)
        self.dials["row_limit"] = room if size < most else size

    def _by_key(self) -> np.ndarray:
        """The slots that are taken, in the order of their keys."""
        rows = self.slots.rows
        return in_key_order(rows["key"], np.flatnonzero(rows["count"] != 0), self.code.bits)

    def sorted_rows(self) -> Slots:
        """A copy of the rows, by key."""
        taken = self._by_key()
        return Slots(*(column.take(taken) if len(column) else column for column in self.slots))

    def _currents(self, olds: np.ndarray) -> np.ndarray | int:
        """The step that each row's own is coded against."""
        return (
            np.where(olds > 0, self.dial("old_step"), self.dial("step")) if len(olds) else self.dial("step")
        )

    def _step_codes(self, marks: np.ndarray, olds: np.ndarray) -> np.ndarray:
        """`loop.step_code` of each row."""
        steps = np.where(marks < 0, marks, marks & STEP_MASK)
        return (steps != loop.CERTAIN) * np.where(
            steps == self._currents(olds), np.int32(1), 2 + steps.clip(0)
        )

    def dump(self) -> Stored:
        order, (rows, marks, olds) = self._by_key(), self.slots
        two = bool(len(self.slots.olds))
        numbers = [len(order), *map(self.dial, _SETTINGS), int(two)]
        numbers += [self.dial("old_door"), self.dial("old_step")] * two
        marks, olds = marks[order], olds[order] if two else olds
        heads = [marks[marks > 0] >> STEP_BITS] if self.dial("added") else []
        columns = [
            self.code.pack(rows["key"][order]),
            pack_all(rows["count"][part] - 1 for part in stretches(order)),
            pack_all([self._step_codes(marks, olds), olds, *heads]),
        ]
        return Stored(numbers + self.gate.numbers(), [*columns, self.gate.cells.tobytes()], list(self.shape))

    def load(self, stored: Stored) -> None:
        (size, *numbers), (keys, counts, codes, cells), shape = stored
        if shape is None:
            numbers[2:2] = [0, 0, 0, 0]
        else:
            self.__init__(Shape(*shape))  # type: ignore[misc]
        (door, step, salt, added, faint, two), numbers = numbers[:6], numbers[6:]
        old_door, old_step = (numbers.pop(0), numbers.pop(0)) if two else (0, 0)
        self.gate.load(numbers, cells)
        everything = 1 << self.code.bits
        require(min(step, old_step) >= 0 and max(step, old_step) < len(RATES), "the coin's rate")
        require(min(door, old_door, faint) >= 0 and max(door, old_door, faint) <= everything, "the door")
        require(self.gate.is_open or (door, step) == (everything, 0), "the door")
        require(self.shape.width > 0 and 0 <= size * (self.code.per_key + 2) <= self.shape.bits, "the size")
        require(self.shape.bits > _GENERATION_BITS + 256, "the size")
        self.set_rates(door, step)
        settings = {
            "salt": salt,
            "added": bool(added),
            "faint": faint,
            "old_door": old_door,
            "old_step": old_step,
        }
        for name, number in settings.items():
            self.dials[name] = number
        self.set_budget()
        rows = np.zeros(size, loop.ROW)
        rows["key"], rows["count"] = self.code.unpack(keys, size), unpack(counts, size) + 1
        self.refill(Slots(rows, *self._marks_and_olds(codes, rows["count"], bool(two))), two=bool(two))
        require(self.dial("used") <= self.dial("budget"), "the table is over its budget")
        if shape is None and self.gate.is_open:
            self.dials["salt"] = hash_bytes(keys + counts, 0) >> 1

    def _marks_and_olds(self, data: bytes, counts: np.ndarray, two: bool) -> tuple[np.ndarray, np.ndarray]:
        size = len(counts)
        codes = unpack(data, size, whole=False)
        with_heads = (codes == 1) | (codes > 2)
        more = size * two + int(np.count_nonzero(with_heads)) * self.dial("added")
        olds, heads = np.split((unpack(data, size + more) if more else codes)[size:], [size * two])
        currents = self._currents(olds)
        marks = np.where(codes == 1, currents, np.where(codes == 2, loop.GATED, np.maximum(codes - 2, 0)))
        require(np.all(marks <= currents) and (not two or np.all(olds <= counts)), "a row's rate or age")
        if len(heads):
            require(np.all(heads < np.minimum(counts[with_heads], 1 << 22)), "a row's heads")
            marks[with_heads] |= heads << STEP_BITS
        return marks.astype(np.int32), olds


def _results(by: Contraction, held: Slots) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a contraction makes of each count, of that less one, and of its new generation's part."""
    counts = held.rows["count"]
    after, one_less = contracted(by, counts), contracted(by, counts - 1)
    since = contracted(by, counts - held.olds) if len(held.olds) else after
    for row in np.flatnonzero((after < one_less) | (after > one_less + 1) | (after < since))[:1]:
        raise ValueError(
            f"{by.name!r} turns {counts[row] - 1} into {one_less[row]} and {counts[row]} into {after[row]}: "
            "Summary needs a contraction that never decreases; LevelSets and HeavyHitters take any"
        )
    return after, one_less, since
