"""Adding up tables of `Summary`.

Below the lowest theta every part counted exactly, so counts add. Elsewhere counts add, and so do the numbers
of insertions that the coin sampled, once all of an item's samples are at the lowest of their rates.
"""

import math
from collections import Counter
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.jit import S, U, compiled, inlined
from beam_sketches.jit.instructions import prefetch
from beam_sketches.model.hashing import hash_bytes, remix, uniform
from beam_sketches.model.notices import warn
from beam_sketches.sketches.common import prefilter
from beam_sketches.sketches.common.coin import LAST_STEP, RATES, STEP_RATIO, tails
from beam_sketches.sketches.shard import Sum
from beam_sketches.sketches.summary import loop
from beam_sketches.sketches.summary.shape import SummaryShape, prefilter_width, shape_for
from beam_sketches.sketches.summary.table import LEAST_LOG_THRESHOLD, SummaryTable
from beam_sketches.sketches.summary.thinning import FILL_AFTER_THINNING

#: A large table is thinned to this share at a time, each time in smaller arrays.
_STAGE_SHARE = 0.4
#: How many standard deviations the sample of items and the sample of insertions may lie apart.
_MOST_SIGMAS = 6
#: A row is fetched so many rows before it is needed.
_LOOK_AHEAD = 12
#: The table that collects all rows is never thinned, so the budget that it is made with does not matter.
_NOMINAL_BUDGET = 4096
#: The search for the least budget that holds a sum starts from so many bytes.
_FIRST_BUDGET = 256
#: The coin's rate is held to this where the logarithm of its chance to miss is taken.
_MOST_COIN_RATE = 0.999
#: A floor under the share of the keys that lie above theta, which is a divisor.
_LEAST_SHARE_ABOVE_THETA = 1e-9
# A budget that is too small gains a byte for so many bits that it lacks, and at least so many bytes.
_LACKING_BITS_PER_BYTE = 16
_LEAST_GROWTH_BYTES = 16
#: A table is sparse if it has fewer than one in so many of the rows that it has room for.
_SPARSE_DIVISOR = 4


class _Addend(NamedTuple):
    """One of the different tables that are added, and how many equal copies of it there are."""

    table: SummaryTable
    copies: int

    @property
    def extra_steps(self) -> int:
        """How many steps the coin's rate must fall to be divided by the number of copies.

        The copies flipped the same coins, so together they are one stream whose insertions are that much
        larger.
        """
        return math.ceil(math.log(self.copies) / -math.log(STEP_RATIO))


@compiled
def _reserve_slots(
    slots: loop.Slots, part: loop.Slots, shift: int, extra_steps: int, places: np.ndarray
) -> None:
    """Give each of a part's keys a slot, noted in `places`, and the lowest rate that its samples have so far.

    The part's keys are `shift` bits longer than the sum's, and its rates fall by `extra_steps`. Each count
    starts at 1, which keeps the slot until all is added.
    """
    rows = slots.rows
    origins = slots.origins
    for at in range(len(part.rows)):
        if at + _LOOK_AHEAD < len(part.rows):
            loop.fetch(slots, part.rows[at + _LOOK_AHEAD].key >> shift)
        key = part.rows[at].key >> shift
        origin = S(part.origins[at])
        slot = loop.find(rows, key)
        places[at] = slot
        rows[slot].key = key
        rows[slot].count = 1
        if origin > 0:  # the coin admitted it
            step = min((origin & loop.STEP_MASK) + extra_steps, LAST_STEP)
            origins[slot] = max(origins[slot], step)
        elif origin == loop.FILTERED and origins[slot] == loop.CERTAIN:
            origins[slot] = loop.FILTERED


@compiled
def _add_part(slots: loop.Slots, part: loop.Slots, copies: int, salt: int, places: np.ndarray) -> None:
    """Add a part's counts and samples to the slots in `places`.

    Until `_finish_rows`, the bits above an origin's step count all its samples. Each of the part's samples is
    flipped again at the slot's rate. In several copies of one part it stands for as many insertions: the
    first of them to succeed becomes the sample, and those before that leave the count.
    """
    rows = slots.rows
    origins = slots.origins
    for at in range(len(places)):
        if at + _LOOK_AHEAD < len(places):
            prefetch(rows, places[at + _LOOK_AHEAD])
            prefetch(origins, places[at + _LOOK_AHEAD])
        slot = U(places[at])
        origin = S(part.origins[at])
        rows[slot].count += copies * part.rows[at].count
        samples = 1 + (origin >> loop.STEP_BITS) if origin > 0 else 0
        coin = salt
        for _ in range(samples):
            coin = remix(coin, rows[slot].key)
            # The insertion was sampled, so its draw is known to lie below the part's rate.
            draw = uniform(coin) * RATES[origin & loop.STEP_MASK]
            missed = tails(RATES[origins[slot] & loop.STEP_MASK], draw, copies)
            rows[slot].count -= missed
            stays_sampled = missed < copies
            origins[slot] += stays_sampled << loop.STEP_BITS


@inlined
def _chance_of_sample(table: Any, count: int, samples: int, step: int, log_miss: float) -> float:
    """The chance that a row would have a sampled insertion at the table's rate.

    It has so many `samples` at its own `step`, and the coin was never flipped for the rest of its count.
    `log_miss` is the logarithm of the chance that the table's coin misses one insertion.
    """
    if samples > 0 and step == table.step:
        return 1.0
    sample_fails = 1 - table.coin_rate / RATES[step] if samples else 1.0
    return 1.0 - sample_fails**samples * math.exp((count - samples) * log_miss)


@compiled
def _finish_rows(scalars: np.ndarray, slots: loop.Slots, chances: np.ndarray, squares: np.ndarray) -> int:
    """Put counts and origins in their usual form, and return how many rows came to nothing.

    `chances` and `squares` each get two sums, for the rows above theta and for those below it: of each row's
    chance to have a sampled insertion, and of that chance's square.
    """
    table = scalars[0]
    log_miss = math.log1p(-min(table.coin_rate, _MOST_COIN_RATE))
    table.rows = 0
    table.used = 0
    emptied = 0
    for slot in range(len(slots.rows)):
        row = slots.rows[slot]
        if row.count == 0:
            continue
        row.count -= 1  # the 1 that kept the slot
        origin = S(slots.origins[slot])
        samples = max(origin, 0) >> loop.STEP_BITS
        if origin > 0:  # in its usual form, an origin counts the samples beyond the first
            origin = origin - (1 << loop.STEP_BITS) if samples else loop.CERTAIN
        slots.origins[slot] = origin
        emptied += row.count == 0
        if row.count:
            table.rows += 1
            table.used += loop.cost(table, slots, row.count, origin, 0)
            chance = _chance_of_sample(table, row.count, samples, origin & loop.STEP_MASK, log_miss)
            side = S(row.key < table.theta)
            chances[side] += chance
            squares[side] += chance * chance
    return emptied


def one_generation(table: SummaryTable) -> SummaryTable:
    """The table, or a copy with its generations joined."""
    if table.has_two_generations:
        table = deepcopy(table)
        table.join_generations()
    return table


def _taken_slots(table: SummaryTable) -> loop.Slots:
    """A copy of the rows of a table that has one generation, with no free slots."""
    rows, origins, no_old_counts = table.slots
    taken = np.flatnonzero(rows["count"])
    return loop.Slots(rows.take(taken), origins.take(taken), no_old_counts)


def _group_copies(tables: list[SummaryTable]) -> list[_Addend]:
    """Each different table, and how often it occurs. Tables that use no coin all count as different."""
    tables_with_salt = Counter(table["salt"] for table in tables)
    groups: dict[int | str, list[SummaryTable]] = {}
    for place, table in enumerate(tables):
        # Only tables of one salt can have the same coins, so only those are compared by their stored form.
        may_be_copy = table["step"] > 0 and tables_with_salt[table["salt"]] > 1
        identity = repr(table.dump()) if may_be_copy else place
        groups.setdefault(identity, []).append(table)
    return [_Addend(group[0], copies=len(group)) for group in groups.values()]


def _table_at_lowest_rates(addends: list[_Addend], key_bits: int) -> SummaryTable:
    """An empty table with keys of this length, at the lowest rates that any of the addends has met."""
    thetas = []
    steps = [0]
    past_rates = []
    parts_with_coin = 0
    for addend in addends:
        table = addend.table
        shift = table.code.bits - key_bits
        thetas.append(table["theta"] >> shift)
        if table["past_rate"]:
            past_rates.append(max(table["past_rate"] >> shift, 1))
        if table["step"]:
            steps.append(min(table["step"] + addend.extra_steps, LAST_STEP))
            parts_with_coin += 1
        if table["is_union"]:  # it had more than one such part itself
            parts_with_coin += 1
    whole = SummaryTable(shape_for(_NOMINAL_BUDGET, key_bits))
    whole.set_rates(min(thetas), max(steps))
    whole.scalars["past_rate"] = min(past_rates, default=0)
    whole.scalars["is_union"] = parts_with_coin > 1
    return whole


class AddedSummaries(Sum):
    """All the rows of some tables, in one table with no budget."""

    def __init__(self, tables: list[SummaryTable]) -> None:
        tables = [one_generation(table) for table in tables]
        key_bits = min(table.code.bits for table in tables)
        # Keys of another length fall elsewhere in a prefilter. No estimate needs them, so they are left out.
        prefilters = [table.prefilter for table in tables if table.code.bits == key_bits]
        #: The summed masses of the widest prefilters, in a list that is empty if none is open.
        self._masses = prefilter.summed(prefilters)[:1]
        self._has_overflowed = any(table.prefilter.is_open for table in tables)

        addends = _group_copies(tables)
        self._whole = _table_at_lowest_rates(addends, key_bits)
        if self._has_overflowed:
            salts = sorted(table["salt"] for table in tables for _ in range(table.stands_for))
            self._whole.scalars["salt"] = hash_bytes(repr(salts).encode(), 0) >> 1
        self._emptied_rows = self._add_rows(addends)
        self.needs = self._least_budget()

    def _add_rows(self, addends: list[_Addend]) -> int:
        """Add up all rows in the one table, and return how many of them came to nothing."""
        whole = self._whole
        parts = [_taken_slots(addend.table) for addend in addends]
        row_count = sum(len(part.rows) for part in parts)
        size = row_count + row_count // 2 + 8
        whole.slots = whole.slots._replace(rows=np.zeros(size, loop.ROW), origins=np.zeros(size, np.int32))
        whole.scalars["row_limit"] = row_count

        # A slot's rate is known only when all parts have been seen, so their rows are added in a second pass.
        places_of_parts = [np.empty(len(part.rows), np.int64) for part in parts]
        for addend, part, places in zip(addends, parts, places_of_parts, strict=True):
            shift = addend.table.code.bits - whole.code.bits
            _reserve_slots(whole.slots, part, shift, addend.extra_steps, places)
        for addend, part, places in zip(addends, parts, places_of_parts, strict=True):
            salt = hash_bytes(b"%d" % addend.table["salt"], 1)
            _add_part(whole.slots, part, addend.copies, salt, places)

        chances = np.zeros(2)
        squares = np.zeros(2)
        emptied_rows = _finish_rows(whole.scalars, whole.slots, chances, squares)
        if whole["is_union"]:
            self._check_coins(chances, squares)
        return emptied_rows

    def _check_coins(self, chances: np.ndarray, squares: np.ndarray) -> None:
        """Warn if some parts flipped the same coins, and so sampled fewer items than independent coins would.

        The rows above theta and the rows below it each estimate how many items the coin finds. `chances` has
        their two sums of each row's chance to be found, and `squares` those of its square.
        """
        item_rate = max(self._whole["theta"], 1) / (1 << self._whole.code.bits)
        if item_rate >= 1:
            return
        weights = np.array([-1 / max(1 - item_rate, _LEAST_SHARE_ABOVE_THETA), 1 / item_rate])
        shortfall = weights @ chances
        sigma = math.sqrt(weights**2 @ squares)
        if shortfall > _MOST_SIGMAS * sigma:
            warn(
                "some of the sketches that were added sampled the same insertions, so the union's estimates "
                "may be far off. Add sketches of different events: not running results of one stream, nor a "
                "union and its own parts",
                stacklevel=5,
            )

    def _shape(self, budget: int) -> SummaryShape:
        """The sum's shape at this budget. The parts' prefilter keeps its width if there is room for it."""
        width = prefilter_width(budget)
        if self._masses:
            width = min(width, self._masses[0].shape[1])
        return shape_for(budget, self._whole.code.bits, width)

    def _with_budget(self, budget: int) -> SummaryTable:
        """A table of that budget over the same arrays, which may be too full."""
        whole = self._whole
        table = SummaryTable(self._shape(budget))
        for name in ("theta", "step", "coin_rate", "salt", "is_union", "past_rate", "rows", "row_limit"):
            table.scalars[name] = whole.scalars[name]
        table.scalars["used"] = whole["used"] + whole["rows"] * (table.code.per_key - whole.code.per_key)
        table.slots = whole.slots
        table.set_budget()
        return table

    def _least_budget(self) -> int:
        """About the fewest bytes that hold all the rows."""
        budget = _FIRST_BUDGET
        while True:
            table = self._with_budget(budget)
            lacking_bits = table["used"] - table["budget"]
            if lacking_bits <= 0:
                return budget
            # Add half of the bytes that are lacking, since keys get shorter as the budget grows.
            budget += max(lacking_bits // _LACKING_BITS_PER_BYTE, _LEAST_GROWTH_BYTES)

    def state(self, budget: int) -> SummaryTable:
        """The sum as a table of `budget` bytes, thinned in stages until its rows fit."""
        table = self._with_budget(budget)
        if self._has_overflowed:
            table.prefilter.fill(self._masses, LEAST_LOG_THRESHOLD)
        # A row that came to nothing has left a free slot, at which the search for another key would stop.
        is_sparse = table["rows"] < table["row_limit"] // _SPARSE_DIVISOR
        if self._emptied_rows or is_sparse:
            table.refill(table.slots)

        final_bits = table["budget"]
        # Thinning leaves room for more events, which a union is less likely to get than to be stored. So it
        # is thinned under a larger budget, which leaves it just within its own.
        last_stage_bits = int(final_bits / FILL_AFTER_THINNING) - 1
        stage = 0
        while table["used"] > final_bits:
            stage += 1
            table.scalars["budget"] = max(last_stage_bits, int(_STAGE_SHARE * table["used"]))
            table.make_room(clock=stage, lagging=stage == 1)
            table.refill(table.slots)
        table.set_budget()
        return table
