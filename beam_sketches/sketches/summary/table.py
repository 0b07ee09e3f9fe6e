"""One shard of a `Summary`: its arrays, how they grow, its generations, and its stored form."""

from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from beam_sketches.model.contractions import Contraction, contracted, look_up
from beam_sketches.model.hashing import hash_bytes, hash_parts, key_of
from beam_sketches.model.operations import FORGET, Op
from beam_sketches.sketches.common import prefilter
from beam_sketches.sketches.common.bulk import in_key_order, stretches
from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.common.packing import COLUMN_BYTES, KeyCode, pack_all, unpack
from beam_sketches.sketches.common.scrubbing import scrub
from beam_sketches.sketches.shard import ShardEvents, State
from beam_sketches.sketches.stored import Stored, require
from beam_sketches.sketches.summary import loop, thinning
from beam_sketches.sketches.summary.loop import STEP_BITS, STEP_MASK, Slots

PREFILTER_SHARE = 0.16
PREFILTER_SIGMAS = 3.5
#: log2 of the prefilter's least threshold.
FLOOR = 2
_OVERHEAD_BYTES = 16 + prefilter.NUMBER_BYTES + 4 * COLUMN_BYTES
#: What the scalars of earlier generations take when stored.
_GENERATION_BITS = 8 * 22
_MOST_OLD_SHARE = 0.45
_SLOTS_PER_ROW = 1.6
_NO_OLDS = np.zeros(0, np.int64)
_NO_SLOTS = Slots(np.zeros(0, loop.ROW), np.zeros(0, np.int32), _NO_OLDS)
_SETTINGS = ("theta", "step", "salt", "added", "past_rate")

ADDED = (
    "a union of Summaries that had overflowed cannot take contractions, only insertions and forgets; "
    "contract the parts before adding them, or use LevelSets"
)


class SummaryShape(NamedTuple):
    """The keys' length and code, the prefilter's width, and the bits that rows may take."""

    key_bits: int
    spread: int
    width: int
    bits: int


@lru_cache(maxsize=64)
def shape_for(budget: int, key_bits: int = 0, width: int = 0) -> SummaryShape:
    """The shape for so many bytes. A union sets the other two by its parts."""
    width = width or int(budget * PREFILTER_SHARE) // prefilter.BYTES_PER_COLUMN
    bits = 8 * (budget - width * prefilter.BYTES_PER_COLUMN - _OVERHEAD_BYTES)
    expected = bits // 40
    # Keys are long enough that two of a full table's are equal with probability under 2**-15.
    code = KeyCode.expecting(key_bits or min(max(2 * expected.bit_length() + 14, 44), 62), expected)
    return SummaryShape(code.bits, code.spread, width, bits - code.fixed)


@lru_cache(maxsize=64)
def _first_scalars(shape: SummaryShape) -> bytes:
    table = np.zeros(1, loop.SCALARS)
    code = KeyCode(shape.key_bits, shape.spread)
    table["theta"], table["coin_rate"], table["budget"] = code.everything, 1, shape.bits
    table["key_bits"], table["key_cost"] = shape.key_bits, code.per_key
    return table.tobytes()


class SummaryTable(State):
    """Rows within a budget of stored bits. Small counts take few bits, so more of them fit."""

    def __init__(self, shape: SummaryShape) -> None:
        self.shape, self.code = shape, KeyCode(shape.key_bits, shape.spread)
        self.prefilter, self.slots = prefilter.Prefilter(shape.width, PREFILTER_SIGMAS), _NO_SLOTS
        self.scalars = np.frombuffer(bytearray(_first_scalars(shape)), loop.SCALARS)

    def __getitem__(self, name: str) -> int:
        """One of the scalars."""
        return self.scalars[name].item()

    @property
    def is_exact(self) -> bool:
        return not (self.prefilter.is_open or self["past_rate"])

    def set_rates(self, theta: int, step: int) -> None:
        self.scalars["theta"], self.scalars["step"], self.scalars["coin_rate"] = theta, step, RATES[step]

    def set_budget(self, bits: int | None = None) -> None:
        """Set the bits that rows may take, or else to what the shape leaves them."""
        self.scalars["budget"] = bits or self.shape.bits - _GENERATION_BITS * bool(self["past_rate"])

    def apply(self, events: ShardEvents, clock: int) -> None:
        table, at = self.scalars[0], 0
        if table["added"] and events.op.max() > FORGET:
            raise ValueError(ADDED)
        if not len(self.slots.rows):
            self.refill(self.slots, len(events.op) // 2 + 8)
        while at < len(events.op):
            at, emptied = loop.apply(
                self.scalars, self.slots, self.prefilter.scalars, self.prefilter.cells, events, at, clock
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

    def remove_traces(self, hashes: np.ndarray, clock: int) -> None:
        """A forget has left no row. The cells only choose which items get one, so no estimate needs them."""
        keys = np.unique(key_of(hashes, self.code.bits))
        scrub(self.prefilter, keys[keys >= self["theta"]])

    def make_room(self, clock: int, time: int = 0, lagging: bool = False) -> None:
        """Thin the rows."""
        if not self.prefilter.is_open:
            self.prefilter.fill([], FLOOR)
            self.salt_by_rows(time)
        if len(self.slots.olds):
            passed = self["theta"] <= self["old_theta"] and self["step"] >= self["old_step"]
            old_bits = thinning.weigh(self.scalars, self.slots)[2]
            if passed or not 0 < old_bits <= _MOST_OLD_SHARE * self["budget"]:
                self.join_generations()
        thinning.thin(self.scalars, self.slots, self.prefilter, clock, lagging)

    def take_counts(self, keys: np.ndarray, counts: np.ndarray) -> None:
        """Start from exact counts, which may be too many. Some keys may be equal."""
        self.scalars["used"] = len(keys) * (self.code.per_key + 2)
        self.allocate(2 * len(keys) + 8)
        loop.add_counts(self.scalars, self.slots, keys, counts)

    def salt_by_rows(self, time: int = 0) -> None:
        """Start the coin from all that tells this stream from another."""
        rows = map(self.slots.rows.take, stretches(self._by_key()))
        self.scalars["salt"] = hash_parts(chain(rows, [str(time).encode()])) >> 1

    def _settle(self, clock: int) -> None:
        """After a contraction outside the loop."""
        if self.prefilter.is_open and loop.is_emptied(self.scalars.view(np.recarray)[0]):
            self._start_generation()
        elif self["used"] > self["budget"]:
            self.make_room(clock)

    def _start_generation(self) -> None:
        """Count exactly again from now on. The rows that are left speak for all that came before."""
        self.join_generations()
        theta, step, everything = self["theta"], self["step"], self.code.everything
        past_rate = max(theta, min(int(RATES[step] * everything), everything), 1)
        self.scalars["past_rate"] = min(past_rate, self["past_rate"] or past_rate)
        self.scalars["old_theta"], self.scalars["old_step"] = theta, step
        self.set_rates(everything, 0)
        self.set_budget()
        self.prefilter = prefilter.Prefilter(self.shape.width, PREFILTER_SIGMAS)
        self.refill(self.slots._replace(olds=self.slots.rows["count"].copy()))

    def join_generations(self) -> None:
        """One generation again. If the old one still has rows, that is at the lower of the two rates."""
        if not len(self.slots.olds):
            return
        if self["old_rows"]:
            theta = min(self["theta"], self["old_theta"])
            self.set_rates(theta, max(self["step"], self["old_step"]))
            if not self.prefilter.is_open:
                self.prefilter.fill([], FLOOR)
        self.scalars["old_theta"] = self.scalars["old_step"] = 0
        self.refill(self.slots._replace(olds=_NO_OLDS))

    def _contract(self, item_hash: int, argument: int) -> None:
        slot = loop.slot_of(self.slots.rows, key_of(item_hash, self.code.bits))
        row = Slots(*(column[slot : slot + 1] for column in self.slots))
        results = _results(look_up(Op.CUSTOM, argument), row)
        loop.contract_row(self.scalars, self.slots, slot, *(column.item() for column in results))

    def contract_all(self, by: Contraction, clock: int) -> None:
        rows, origins, olds = held = self.sorted_rows()
        counts, one_less, since = _results(by, held)
        rows["count"] = counts
        origins[(counts == one_less) & (origins != loop.FILTERED)] = loop.CERTAIN
        self.refill(Slots(rows, origins, counts - since if len(olds) else olds), two=len(self.slots.olds) > 0)
        self._settle(clock)

    def refill(self, source: Slots, room: int = 0, two: bool | None = None) -> None:
        """Take these rows, in new arrays with room for so many, or else for twice as many."""
        room = room or 2 * int(np.count_nonzero(source.rows["count"])) + 8
        self.allocate(room, len(source.olds) > 0 if two is None else two)
        if len(source.rows) or self["rows"]:
            loop.fill(self.scalars, self.slots, source)

    def allocate(self, room: int, two: bool = False) -> None:
        """Empty arrays for so many rows, or for all that the budget can hold."""
        most = int(_SLOTS_PER_ROW * max(self["budget"], self["used"]) / (self.code.per_key + 2)) + 4
        # The last step is a long one, since the old arrays stand beside the new.
        size = most if 4 * room > most else min(2 * room + 4, most)
        olds = np.zeros(size, np.int64) if two else _NO_OLDS
        self.slots = Slots(np.zeros(size, loop.ROW), np.zeros(size, np.int32), olds)
        self.scalars["row_limit"] = room if size < most else size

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
        return np.where(olds > 0, self["old_step"], self["step"]) if len(olds) else self["step"]

    def _step_codes(self, origins: np.ndarray, olds: np.ndarray) -> np.ndarray:
        """`loop.step_code` of each row."""
        steps = np.where(origins < 0, origins, origins & STEP_MASK)
        return (steps != loop.CERTAIN) * np.where(
            steps == self._currents(olds), np.int32(1), 2 + steps.clip(0)
        )

    def dump(self) -> Stored:
        order, (rows, origins, olds) = self._by_key(), self.slots
        two = bool(len(self.slots.olds))
        numbers = [len(order), *(self[name] for name in _SETTINGS), int(two)]
        numbers += [self["old_theta"], self["old_step"]] * two
        origins, olds = origins[order], olds[order] if two else olds
        heads = [origins[origins > 0] >> STEP_BITS] if self["added"] else []
        columns = [
            self.code.pack(rows["key"][order]),
            pack_all(rows["count"][part] - 1 for part in stretches(order)),
            pack_all([self._step_codes(origins, olds), olds, *heads]),
        ]
        return Stored(
            numbers + self.prefilter.numbers(), [*columns, self.prefilter.cells.tobytes()], list(self.shape)
        )

    def load(self, stored: Stored) -> None:
        (size, *numbers), (keys, counts, codes, cells), shape = stored
        if shape is None:
            numbers[2:2] = [0, 0, 0, 0]
        else:
            self.__init__(SummaryShape(*shape))  # type: ignore[misc]
        (theta, step, salt, added, past_rate, two), numbers = numbers[:6], numbers[6:]
        old_theta, old_step = (numbers.pop(0), numbers.pop(0)) if two else (0, 0)
        self.prefilter.load(numbers, cells)
        everything = self.code.everything
        require(min(step, old_step) >= 0 and max(step, old_step) < len(RATES), "the coin's rate")
        require(
            min(theta, old_theta, past_rate) >= 0 and max(theta, old_theta, past_rate) <= everything, "theta"
        )
        require(self.prefilter.is_open or (theta, step) == (everything, 0), "theta")
        require(self.shape.width > 0 and 0 <= size * (self.code.per_key + 2) <= self.shape.bits, "the size")
        require(self.shape.bits > _GENERATION_BITS + 256, "the size")
        self.set_rates(theta, step)
        settings = {
            "salt": salt,
            "added": bool(added),
            "past_rate": past_rate,
            "old_theta": old_theta,
            "old_step": old_step,
        }
        for name, number in settings.items():
            self.scalars[name] = number
        self.set_budget()
        rows = np.zeros(size, loop.ROW)
        rows["key"], rows["count"] = self.code.unpack(keys, size), unpack(counts, size) + 1
        self.refill(Slots(rows, *self._origins_and_olds(codes, rows["count"], bool(two))), two=bool(two))
        require(self["used"] <= self["budget"], "the table is over its budget")
        if shape is None and self.prefilter.is_open:
            self.scalars["salt"] = hash_bytes(keys + counts, 0) >> 1

    def _origins_and_olds(self, data: bytes, counts: np.ndarray, two: bool) -> tuple[np.ndarray, np.ndarray]:
        size = len(counts)
        codes = unpack(data, size, whole=False)
        with_heads = (codes == 1) | (codes > 2)
        more = size * two + int(np.count_nonzero(with_heads)) * self["added"]
        olds, heads = np.split((unpack(data, size + more) if more else codes)[size:], [size * two])
        currents = self._currents(olds)
        origins = np.where(
            codes == 1, currents, np.where(codes == 2, loop.FILTERED, np.maximum(codes - 2, 0))
        )
        require(np.all(origins <= currents) and (not two or np.all(olds <= counts)), "a row's rate or age")
        if len(heads):
            require(np.all(heads < np.minimum(counts[with_heads], 1 << 22)), "a row's heads")
            origins[with_heads] |= heads << STEP_BITS
        return origins.astype(np.int32), olds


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
