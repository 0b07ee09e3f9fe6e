"""One shard of a `Summary`: its arrays, how they grow, and its stored form."""

from functools import lru_cache

import numpy as np

from beam_sketches.model.contractions import look_up
from beam_sketches.model.hashing import key_of
from beam_sketches.model.operations import Op
from beam_sketches.sketches import gate
from beam_sketches.sketches.packing import COLUMN_BYTES, KeyCode, pack, unpack
from beam_sketches.sketches.shard import Events, State
from beam_sketches.sketches.stored import Stored, require
from beam_sketches.sketches.summary import loop

_GATE_SHARE = 0.16
_GATE_SIGMAS = 3.5
_NUMBER_BYTES = 16
_SLOTS_PER_ROW = 1.6
_NO_ROWS = np.zeros(0, loop.ROW), np.zeros(0, np.int16)


@lru_cache(maxsize=64)
def _shape(budget: int) -> tuple[int, KeyCode, int, bytes]:
    """The gate's width, the keys' code, the most slots and the first dials. Many tables share one budget."""
    width = int(budget * _GATE_SHARE) // gate.BYTES_PER_COLUMN
    bits = 8 * (budget - width * gate.BYTES_PER_COLUMN - gate.NUMBER_BYTES - _NUMBER_BYTES - 4 * COLUMN_BYTES)
    expected = bits // 40
    # Keys are long enough that two of a full table's are equal with probability under 2**-15.
    code = KeyCode(min(max(2 * expected.bit_length() + 14, 44), 62), expected)
    bits -= code.fixed
    dials = np.array([(1 << code.bits, 0, 1.0, 0, 0, 0, bits, code.bits, code.per_key)], loop.DIALS)
    return width, code, int(_SLOTS_PER_ROW * bits / (code.per_key + 2)) + 4, dials.tobytes()


class Table(State):
    """Rows within a budget of stored bits. Small counts take few bits, so more of them fit."""

    def __init__(self, budget: int) -> None:
        width, self.code, self.most_slots, dials = _shape(budget)
        self.gate, self.dials = gate.Gate(width, _GATE_SIGMAS), np.frombuffer(bytearray(dials), loop.DIALS)
        self.rows, self.steps = _NO_ROWS

    @property
    def item_rate(self) -> float:
        return int(self.dials["door"][0]) / (1 << self.code.bits)

    def apply(self, events: Events, clock: int) -> None:
        table, at = self.dials[0], 0
        if not len(self.rows):
            self._resize(len(events.op) // 2 + 8)
        while at < len(events.op):
            at = loop.apply(*self._arrays(), events, at, clock)
            if table["used"] > table["budget"]:
                if not self.gate.is_open:
                    self.gate.open()
                    self.gate.dials["floor"] = 2
                loop.thin(*self._arrays(), clock + at)
            elif table["rows"] > table["row_limit"]:
                self._resize(4 * int(table["rows"]))
            elif at < len(events.op):
                self._contract(int(events.hash[at]), int(events.value[at]))
                at += 1

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.dials, self.rows, self.steps, self.gate.dials, self.gate.cells

    def _contract(self, item_hash: int, argument: int) -> None:
        by = look_up(Op.CUSTOM, argument)
        slot = loop.slot_of(self.rows, key_of(item_hash, self.code.bits))
        count = int(self.rows["count"][slot])
        after, one_less = by(count), by(count - 1)
        if not 0 <= after - one_less <= 1:
            raise ValueError(
                f"{by.name!r} turns {count - 1} into {one_less} and {count} into {after}: Summary needs a "
                "contraction that never decreases; LevelSets and HeavyHitters take any contraction"
            )
        loop.contract_row(self.dials, self.rows, self.steps, slot, after, one_less)

    def _resize(self, rows: int) -> None:
        old = self.rows, self.steps
        slots = min(2 * rows + 4, self.most_slots)
        self.rows, self.steps = np.zeros(slots, loop.ROW), np.zeros(slots, np.int16)
        self.dials["row_limit"] = rows if slots < self.most_slots else slots
        if len(old[0]):
            loop.fill(self.dials, self.rows, self.steps, *old)

    def sorted_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Keys, counts and steps, by key."""
        slots = np.flatnonzero(self.rows["count"])
        slots = slots[np.argsort(self.rows["key"][slots])]
        return self.rows["key"][slots], self.rows["count"][slots], self.steps[slots]

    def _steps_by_code(self) -> np.ndarray:
        """The inverse of `loop.step_code`."""
        current = int(self.dials["step"][0])
        return np.array([loop.CERTAIN, current, loop.GATED, *range(1, current)], np.int16)

    def dump(self) -> Stored:
        keys, counts, steps = self.sorted_rows()
        door, step = int(self.dials["door"][0]), int(self.dials["step"][0])
        codes = np.array([loop.step_code(n, step) for n in (*range(step + 1), loop.GATED)])[steps]
        return Stored(
            [len(keys), door, step, *self.gate.numbers()],
            [self.code.pack(keys), pack(counts - 1), pack(codes), self.gate.cells.tobytes()],
        )

    def load(self, stored: Stored) -> None:
        (size, door, step, *gate_numbers), (keys, counts, codes, cells) = stored
        self.gate.load(gate_numbers, cells)
        require(size < self.most_slots and 0 <= step < len(loop.RATES), "the table's size or rate")
        require(
            door == 1 << self.code.bits or (self.gate.is_open and 0 <= door < 1 << self.code.bits), "the door"
        )
        self.dials["door"], self.dials["step"] = door, step
        self.dials["coin_rate"] = loop.RATES[step]
        self.rows = np.zeros(size, loop.ROW)
        self.rows["key"], self.rows["count"] = self.code.unpack(keys, size), unpack(counts, size) + 1
        self.steps = self._steps_by_code()[unpack(codes, size)]
        self._resize(2 * size)
        require(self.dials["used"][0] <= self.dials["budget"][0], "the table is over its budget")
