"""One shard of a `Summary`: its arrays, how they grow, and its generations."""

from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from beam_sketches.model.contractions import Contraction, contracted, look_up
from beam_sketches.model.hashing import hash_bytes, hash_parts, key_of
from beam_sketches.model.operations import FORGET, Op
from beam_sketches.sketches.common.bulk import in_key_order, stretches
from beam_sketches.sketches.common.coin import LAST_STEP, RATES
from beam_sketches.sketches.common.packing import KeyCode
from beam_sketches.sketches.common.prefilter import Prefilter
from beam_sketches.sketches.common.scrubbing import scrub
from beam_sketches.sketches.shard import ExactKeys, ShardEvents, State
from beam_sketches.sketches.stored import Stored, require
from beam_sketches.sketches.summary import codec, loop, thinning
from beam_sketches.sketches.summary.loop import Slots
from beam_sketches.sketches.summary.shape import SummaryShape

PREFILTER_SIGMAS = 3.5
#: log2 of the prefilter's least threshold.
LEAST_LOG_THRESHOLD = 2
UNION_CANNOT_CONTRACT = (
    "a union of Summaries that had overflowed cannot take contractions, only insertions and forgets; "
    "contract the parts before adding them, or use LevelSets"
)

#: What the scalars of earlier generations take when stored.
_GENERATION_BITS = 8 * 22
#: Every table has room for so many bits of rows beside those.
_LEAST_ROW_BUDGET = 256
#: The fewest bits that a row takes beside its key: one for its count, and one for its origin.
_LEAST_FIELD_BITS = 2
#: An old generation whose rows take more than this share of the budget is joined to the current one.
_MOST_OLD_SHARE = 0.45
#: A table whose budget is filled with the shortest rows still has so many slots for each.
_SLOTS_PER_ROW = 1.6
#: New arrays have room for so many rows beyond those that are expected.
_EXTRA_ROWS = 8

_NO_OLD_COUNTS = np.zeros(0, np.int64)
_NO_SLOTS = Slots(np.zeros(0, loop.ROW), np.zeros(0, np.int32), _NO_OLD_COUNTS)
#: A table that passes its row limit gets room for so many times its rows.
_ROOM_GROWTH = 4
#: Until the arrays have their full size, they have so many slots for each row that they have room for.
_SLOTS_PER_GROWING_ROW = 2
#: Arrays of any size have so many slots more than their rows call for.
_EXTRA_SLOTS = 4
#: The arrays take their full size at once if that is less than so many times the rows asked for.
_LAST_STEP_RATIO = 4


class _Contracted(NamedTuple):
    """What a contraction makes of each row's count, of that less one, and of its current generation."""

    after: np.ndarray
    one_less: np.ndarray
    recent: np.ndarray


def _contract_counts(by: Contraction, counts: np.ndarray, old_counts: np.ndarray) -> _Contracted:
    """Contract the counts of some rows. Raises ValueError if the contraction is seen to decrease."""
    after = contracted(by, counts)
    one_less = contracted(by, counts - 1)
    recent = contracted(by, counts - old_counts) if len(old_counts) else after
    bad_rows = np.flatnonzero((after < one_less) | (after > one_less + 1) | (after < recent))
    if len(bad_rows):
        row = bad_rows[0]
        raise ValueError(
            f"{by.name!r} turns {counts[row] - 1} into {one_less[row]} and {counts[row]} into {after[row]}: "
            "Summary needs a contraction that never decreases; LevelSets and HeavyHitters take any"
        )
    return _Contracted(after, one_less, recent)


@lru_cache(maxsize=64)
def _first_scalars(shape: SummaryShape) -> bytes:
    """The scalars of an empty table, as bytes for each new table to copy."""
    code = KeyCode(shape.key_bits, shape.spread)
    scalars = np.zeros(1, loop.SCALARS)
    scalars["theta"] = code.everything
    scalars["coin_rate"] = 1
    scalars["budget"] = shape.bits
    scalars["key_bits"] = shape.key_bits
    scalars["key_cost"] = code.per_key
    return scalars.tobytes()


class SummaryTable(State):
    """Rows within a budget of stored bits. Small counts take few bits, so more of them fit."""

    #: How many parts of a union this table stands for. That is more where exact ones were added up first.
    stands_for = 1

    def __init__(self, shape: SummaryShape) -> None:
        self.shape = shape
        self.code = KeyCode(shape.key_bits, shape.spread)
        self.prefilter = Prefilter(shape.width, PREFILTER_SIGMAS)
        self.slots = _NO_SLOTS
        self.scalars = np.frombuffer(bytearray(_first_scalars(shape)), loop.SCALARS)

    def __getitem__(self, name: str) -> int:
        """One of the scalars."""
        return self.scalars[name].item()

    @property
    def is_exact(self) -> bool:
        """Whether the table has never overflowed, in this generation or an earlier one."""
        return not (self.prefilter.is_open or self["past_rate"])

    @property
    def has_two_generations(self) -> bool:
        """Whether the rows keep apart what they had counted before the rates last started again."""
        return len(self.slots.old_counts) > 0

    def set_rates(self, theta: int, step: int) -> None:
        """Set theta and the coin's step. The rows stay as they are."""
        self.scalars["theta"] = theta
        self.scalars["step"] = step
        self.scalars["coin_rate"] = RATES[step]

    def set_budget(self) -> None:
        """Set the rows' budget to what the shape leaves beside the scalars of earlier generations."""
        other_bits = _GENERATION_BITS if self["past_rate"] else 0
        self.scalars["budget"] = self.shape.bits - other_bits

    # Applying events.

    def apply(self, events: ShardEvents, clock: int) -> None:
        """Take the events in order. Event i draws its coins from `clock + i`.

        The compiled loop stops for what it cannot do itself: to start a generation, to thin the table, to
        grow the arrays, or to call a user's contraction. A union refuses contractions, the operations above
        FORGET.
        """
        scalars = self.scalars[0]
        if scalars["is_union"] and events.op.max() > FORGET:
            raise ValueError(UNION_CANNOT_CONTRACT)
        if not len(self.slots.rows):
            self.refill(self.slots, room=len(events.op) // 2 + _EXTRA_ROWS)
        at = 0
        while at < len(events.op):
            at, was_emptied = loop.apply(
                self.scalars, self.slots, self.prefilter.scalars, self.prefilter.cells, events, at, clock
            )
            if was_emptied:
                self._start_generation()
            elif scalars["used"] > scalars["budget"]:
                self.make_room(clock + at, int(events.time[at - 1]))
            elif scalars["rows"] > scalars["row_limit"]:
                self.refill(self.slots, room=_ROOM_GROWTH * int(scalars["rows"]))
            elif at < len(events.op):  # the loop stopped before a user's contraction
                contraction = look_up(Op.CUSTOM, int(events.value[at]))
                self._contract_item(int(events.hash[at]), contraction)
                at += 1
                self._after_contraction(clock + at)

    def take_counts(self, keys: np.ndarray, counts: np.ndarray) -> None:
        """Start from exact counts, which may be too many. Some keys may be equal."""
        # This makes `allocate` give enough slots even if the counts are over the budget.
        self.scalars["used"] = len(keys) * (self.code.per_key + _LEAST_FIELD_BITS)
        self.allocate(2 * len(keys) + _EXTRA_ROWS)
        loop.add_counts(self.scalars, self.slots, keys, counts)

    def exact_keys(self) -> ExactKeys | None:
        if not self.is_exact:
            return None
        rows = self.slots.rows
        return ExactKeys(rows["key"][rows["count"] > 0], self.code.bits)

    def remove_traces(self, hashes: np.ndarray, clock: int) -> None:
        """Scrub the items from the prefilter, which is the only place where a forget leaves a trace.

        The cells only choose which items get a row, so no estimate needs them.
        """
        keys = np.unique(key_of(hashes, self.code.bits))
        scrub(self.prefilter, keys[keys >= self["theta"]])

    def _contract_item(self, item_hash: int, by: Contraction) -> None:
        """Contract the count of an item that has a row."""
        slot = loop.slot_of(self.slots.rows, key_of(item_hash, self.code.bits))
        row = slice(slot, slot + 1)
        after, one_less, recent = _contract_counts(
            by, self.slots.rows["count"][row], self.slots.old_counts[row]
        )
        loop.contract_row(self.scalars, self.slots, slot, after.item(), one_less.item(), recent.item())

    def contract_all(self, by: Contraction, clock: int) -> None:
        """Replace every row's count with `by(count)`. Random choices draw their coins from `clock`."""
        rows, origins, old_counts = self.sorted_rows()
        after, one_less, recent = _contract_counts(by, rows["count"], old_counts)
        rows["count"] = after
        # Where one insertion less gives the same result, the sampled insertion no longer makes a difference.
        origins[(after == one_less) & (origins != loop.FILTERED)] = loop.CERTAIN
        if len(old_counts):
            old_counts = after - recent
        self.refill(Slots(rows, origins, old_counts), two_generations=self.has_two_generations)
        self._after_contraction(clock)

    def _after_contraction(self, clock: int) -> None:
        """Start a new generation or make room, if a contraction outside the compiled loop calls for it."""
        if self.prefilter.is_open and loop.is_emptied(self.scalars.view(np.recarray)[0]):
            self._start_generation()
        elif self["used"] > self["budget"]:
            self.make_room(clock)

    # Rates and generations.

    def make_room(self, clock: int, time: int = 0, lagging: bool = False) -> None:
        """Lower the rates and drop rows until there is room.

        `time` is that of the last event, and goes into the coin's salt at the first overflow. `lagging` says
        that many rows are at higher rates than the table's, as in a new union.
        """
        if not self.prefilter.is_open:
            self.prefilter.fill([], LEAST_LOG_THRESHOLD)
            self._salt_coin(time)
        if self.has_two_generations:
            has_reached_old_rates = self["theta"] <= self["old_theta"] and self["step"] >= self["old_step"]
            old_bits = thinning.stored_bits(self.scalars, self.slots).old_generation
            if has_reached_old_rates or old_bits == 0 or old_bits > _MOST_OLD_SHARE * self["budget"]:
                self.join_generations()
        thinning.thin(self.scalars, self.slots, self.prefilter, clock, lagging)

    def _salt_coin(self, time: int) -> None:
        """Salt the coin with a hash of the rows and the time, so that other streams get other coins."""
        rows = (self.slots.rows.take(part) for part in stretches(self._slots_by_key()))
        self.scalars["salt"] = hash_parts(chain(rows, [str(time).encode()])) >> 1

    def _start_generation(self) -> None:
        """Count exactly again from now on. The rows that are left estimate all that came before."""
        self.join_generations()
        all_keys = self.code.everything
        coin_rate_in_keys = min(int(RATES[self["step"]] * all_keys), all_keys)
        final_rate = max(self["theta"], coin_rate_in_keys, 1)
        if not self["past_rate"] or final_rate < self["past_rate"]:
            self.scalars["past_rate"] = final_rate
        self.scalars["old_theta"] = self["theta"]
        self.scalars["old_step"] = self["step"]
        self.set_rates(theta=all_keys, step=0)
        self.set_budget()
        self.prefilter = Prefilter(self.shape.width, PREFILTER_SIGMAS)
        self.refill(self.slots._replace(old_counts=self.slots.rows["count"].copy()))

    def join_generations(self) -> None:
        """Make two generations one. If the old one still has rows, that is at the lower of their rates."""
        if not self.has_two_generations:
            return
        if self["old_rows"]:
            self.set_rates(min(self["theta"], self["old_theta"]), max(self["step"], self["old_step"]))
            if not self.prefilter.is_open:
                self.prefilter.fill([], LEAST_LOG_THRESHOLD)
        self.scalars["old_theta"] = 0
        self.scalars["old_step"] = 0
        self.refill(self.slots._replace(old_counts=_NO_OLD_COUNTS))

    # The arrays.

    def refill(self, source: Slots, room: int = 0, two_generations: bool | None = None) -> None:
        """Take these rows, in new arrays with `room` for so many, or else for twice as many as they are.

        Unless `two_generations` says otherwise, the new arrays have old counts if the source has any.
        """
        if not room:
            room = 2 * int(np.count_nonzero(source.rows["count"])) + _EXTRA_ROWS
        if two_generations is None:
            two_generations = len(source.old_counts) > 0
        self.allocate(room, two_generations)
        if len(source.rows) or self["rows"]:
            loop.fill(self.scalars, self.slots, source)

    def allocate(self, room: int, two_generations: bool = False) -> None:
        """Take empty arrays with room for so many rows, or for all that the budget can hold."""
        bits = max(self["budget"], self["used"])
        most_slots = int(_SLOTS_PER_ROW * bits / (self.code.per_key + _LEAST_FIELD_BITS)) + _EXTRA_SLOTS
        # The last step of growth is a long one, since the old arrays are in memory beside the new.
        is_last_step = _LAST_STEP_RATIO * room > most_slots
        size = most_slots if is_last_step else min(_SLOTS_PER_GROWING_ROW * room + _EXTRA_SLOTS, most_slots)
        old_counts = np.zeros(size, np.int64) if two_generations else _NO_OLD_COUNTS
        self.slots = Slots(np.zeros(size, loop.ROW), np.zeros(size, np.int32), old_counts)
        self.scalars["row_limit"] = room if size < most_slots else size

    def _slots_by_key(self) -> np.ndarray:
        """The slots that are taken, in the order of their keys."""
        rows = self.slots.rows
        return in_key_order(rows["key"], np.flatnonzero(rows["count"] != 0), self.code.bits)

    def sorted_rows(self) -> Slots:
        """A copy of the rows in the order of their keys, with no free slots."""
        order = self._slots_by_key()
        rows, origins, old_counts = self.slots
        if len(old_counts):
            old_counts = old_counts.take(order)
        return Slots(rows.take(order), origins.take(order), old_counts)

    # The stored form.

    def dump(self) -> Stored:
        """The table's stored form: a header, the rows in the order of their keys, and the prefilter."""
        order = self._slots_by_key()
        header = codec.Header(
            row_count=len(order),
            theta=self["theta"],
            step=self["step"],
            salt=self["salt"],
            is_union=self["is_union"],
            past_rate=self["past_rate"],
            has_two_generations=int(self.has_two_generations),
            old_theta=self["old_theta"],
            old_step=self["old_step"],
        )
        columns = codec.pack_columns(header, self.slots, order, self.code, self.prefilter.cells)
        numbers = codec.header_numbers(header) + self.prefilter.numbers()
        return Stored(numbers, list(columns), list(self.shape))

    def load(self, stored: Stored) -> None:
        """Turn this new table into the one that was dumped, and check that it fits its budget.

        `stored.shape` is None in version 1 of the stored form.
        """
        columns = codec.Columns(*stored.columns)
        numbers = iter(stored.numbers)
        if stored.shape is None:
            header = codec.read_header_of_version_1(numbers)
        else:
            # Start again as an empty table of the stored shape, which may not be the one that the memory
            # gives.
            SummaryTable.__init__(self, SummaryShape(*stored.shape))
            header = codec.read_header_of_version_2(numbers)
        self.prefilter.load(list(numbers), columns.cells)
        self._check_header(header)

        self.set_rates(header.theta, header.step)
        self.scalars["salt"] = header.salt
        self.scalars["is_union"] = bool(header.is_union)
        self.scalars["past_rate"] = header.past_rate
        self.scalars["old_theta"] = header.old_theta
        self.scalars["old_step"] = header.old_step
        self.set_budget()
        rows = codec.unpack_rows(header, columns, self.code)
        self.refill(rows, two_generations=bool(header.has_two_generations))
        require(self["used"] <= self["budget"], "the table is over its budget")
        if stored.shape is None and self.prefilter.is_open:  # version 1 stored no salt
            self.scalars["salt"] = hash_bytes(columns.keys + columns.counts, 0) >> 1

    def _check_header(self, header: codec.Header) -> None:
        """Refuse a header that no table with this shape and prefilter could have written."""
        steps = (header.step, header.old_step)
        require(min(steps) >= 0 and max(steps) <= LAST_STEP, "the coin's rate")
        all_keys = self.code.everything
        thetas = (header.theta, header.old_theta, header.past_rate)
        require(min(thetas) >= 0 and max(thetas) <= all_keys, "theta")
        counts_exactly = header.theta == all_keys and header.step == 0
        require(self.prefilter.is_open or counts_exactly, "theta")
        least_bits = header.row_count * (self.code.per_key + _LEAST_FIELD_BITS)
        require(self.shape.width > 0 and 0 <= least_bits <= self.shape.bits, "the size")
        require(self.shape.bits > _GENERATION_BITS + _LEAST_ROW_BUDGET, "the size")
