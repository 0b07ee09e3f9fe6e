"""Adding up tables of `Summary`.

Below the lowest theta every part counted exactly, so counts add. Elsewhere counts add and so do heads,
once all of an item's heads are at the lowest of their rates.
"""

import math
from collections import Counter
from copy import deepcopy

import numpy as np

from beam_sketches.jit import S, U, compiled
from beam_sketches.jit.instructions import prefetch
from beam_sketches.model.hashing import hash_bytes, remix, uniform
from beam_sketches.model.notices import warn
from beam_sketches.sketches.common import prefilter
from beam_sketches.sketches.common.coin import LAST_STEP, RATES, STEP_RATIO, tails
from beam_sketches.sketches.shard import Sum
from beam_sketches.sketches.summary import loop
from beam_sketches.sketches.summary.table import FLOOR, PREFILTER_SHARE, SummaryShape, SummaryTable, shape_for
from beam_sketches.sketches.summary.thinning import FILL_AFTER_THINNING

#: A large table is thinned to this share at a time, each time in smaller arrays.
_STAGE = 0.4
#: How many standard deviations the two samples may lie apart.
_MOST_SIGMAS = 6
_LOOK_AHEAD = 12


@compiled
def _enter(slots: loop.Slots, part: loop.Slots, shift: int, lower: int, places: np.ndarray) -> None:
    """Give each of a part's keys a slot, noted in `places`, and the lowest rate that its heads have so far.

    Each count starts at 1, which keeps the slot until all is added.
    """
    rows, origins, _ = slots
    for at in range(len(part.rows)):
        if at + _LOOK_AHEAD < len(part.rows):
            loop.fetch(slots, part.rows[at + _LOOK_AHEAD].key >> shift)
        key, origin = part.rows[at].key >> shift, S(part.origins[at])
        slot = places[at] = loop.find(rows, key)
        rows[slot].key, rows[slot].count = key, 1
        if origin > 0:
            origins[slot] = max(origins[slot], min((origin & loop.STEP_MASK) + lower, LAST_STEP))
        elif origin == loop.FILTERED and origins[slot] == loop.CERTAIN:
            origins[slot] = loop.FILTERED


@compiled
def _add(slots: loop.Slots, part: loop.Slots, copies: int, salt: int, places: np.ndarray) -> None:
    """Add a part's counts and heads. Here the bits above an origin's step count all its heads.

    In several copies of one part, a head stands for as many insertions, of which the first to come up at
    the lower rate becomes the head.
    """
    rows, origins, _ = slots
    for at in range(len(places)):
        if at + _LOOK_AHEAD < len(places):
            prefetch(rows, places[at + _LOOK_AHEAD])
            prefetch(origins, places[at + _LOOK_AHEAD])
        slot, origin, coin = U(places[at]), S(part.origins[at]), salt
        rows[slot].count += copies * part.rows[at].count
        for _ in range(1 + (origin >> loop.STEP_BITS) if origin > 0 else 0):
            coin = remix(coin, rows[slot].key)
            failed = tails(
                RATES[origins[slot] & loop.STEP_MASK], uniform(coin) * RATES[origin & loop.STEP_MASK], copies
            )
            rows[slot].count -= failed
            origins[slot] += (failed < copies) << loop.STEP_BITS


@compiled
def _finish(scalars: np.ndarray, slots: loop.Slots, sums: np.ndarray) -> int:
    """Put counts and origins in their usual form, and return how many rows came to nothing.

    `sums` gets, above theta and below it, the sum of each row's chance of a head and of its square.
    """
    table, gone, log_tails = scalars[0], 0, math.log1p(-min(scalars[0].coin_rate, 0.999))
    table.rows = table.used = 0
    for slot in range(len(slots.rows)):
        row, origin = slots.rows[slot], S(slots.origins[slot])
        if row.count == 0:
            continue
        row.count -= 1
        heads = max(origin, 0) >> loop.STEP_BITS
        if origin > 0:
            origin = origin - (1 << loop.STEP_BITS) if heads else loop.CERTAIN
        slots.origins[slot] = origin
        gone += row.count == 0
        if row.count:
            table.rows += 1
            table.used += loop.cost(table, slots, row.count, origin, 0)
            chance = 1.0
            if heads == 0 or origin & loop.STEP_MASK != table.step:
                stays = 1 - table.coin_rate / RATES[origin & loop.STEP_MASK] if heads else 1.0
                chance -= stays**heads * math.exp((row.count - heads) * log_tails)
            sums[S(row.key < table.theta), 0] += chance
            sums[S(row.key < table.theta), 1] += chance * chance
    return gone


def one_generation(table: SummaryTable) -> SummaryTable:
    """The table, or a copy with its generations joined."""
    if len(table.slots.olds):
        table = deepcopy(table)
        table.join_generations()
    return table


def _held(table: SummaryTable) -> loop.Slots:
    taken = np.flatnonzero(table.slots.rows["count"])
    return loop.Slots(table.slots.rows.take(taken), table.slots.origins.take(taken), table.slots.olds)


def _with_copies(tables: list[SummaryTable]) -> list[tuple[SummaryTable, int]]:
    """Each different table, and how often it stands. Only tables of one salt can have the same coins."""
    salts = Counter(table["salt"] for table in tables)
    found: dict[int | str, list[SummaryTable]] = {}
    for place, table in enumerate(tables):
        alone = not table["step"] or salts[table["salt"]] == 1
        found.setdefault(place if alone else repr(table.dump()), []).append(table)
    return [(same[0], len(same)) for same in found.values()]


class AddedSummaries(Sum):
    """All the rows of some tables, in one table with no budget."""

    def __init__(self, tables: list[SummaryTable]) -> None:
        tables = [one_generation(table) for table in tables]
        bits = min(table.code.bits for table in tables)
        # Keys of another length fall elsewhere in a prefilter. No estimate needs them, so they are left out.
        alike = [table.prefilter for table in tables if table.code.bits == bits]
        self._prefilters = prefilter.summed(alike)[:1]
        self._open = any(table.prefilter.is_open for table in tables)
        parts = [
            (table, n, math.ceil(math.log(n) / -math.log(STEP_RATIO))) for table, n in _with_copies(tables)
        ]

        whole = self._whole = SummaryTable(shape_for(1 << 12, bits))
        step = max(min(table["step"] + lower, LAST_STEP) * bool(table["step"]) for table, _, lower in parts)
        whole.set_rates(min(table["theta"] >> table.code.bits - bits for table in tables), step)
        past_rate = [
            max(table["past_rate"] >> table.code.bits - bits, 1) for table in tables if table["past_rate"]
        ]
        whole.scalars["past_rate"] = min(past_rate, default=0)
        whole.scalars["added"] = sum(bool(table["step"]) + table["added"] for table, _, _ in parts) > 1
        salts = sorted(table["salt"] for table in tables)
        whole.scalars["salt"] = hash_bytes(repr(salts).encode(), 0) >> 1 if self._open else 0
        self._fill(parts)
        self.needs = self._least_budget()

    def _fill(self, parts: list[tuple[SummaryTable, int, int]]) -> None:
        whole, held = self._whole, [_held(table) for table, _, _ in parts]
        size = sum(len(part.rows) for part in held)
        slots = whole.slots = loop.Slots(
            np.zeros(size + size // 2 + 8, loop.ROW), np.zeros(size + size // 2 + 8, np.int32), held[0].olds
        )
        places = [np.empty(len(part.rows), np.int64) for part in held]
        for (table, _, lower), part, found in zip(parts, held, places, strict=True):
            _enter(slots, part, table.code.bits - whole.code.bits, lower, found)
        for (table, copies, _), part, found in zip(parts, held, places, strict=True):
            _add(slots, part, copies, hash_bytes(b"%d" % table["salt"], 1), found)
        self._gone = _finish(whole.scalars, slots, sums := np.zeros((2, 2)))
        whole.scalars["row_limit"] = size
        if whole["added"]:
            self._check_coins(sums)

    def _check_coins(self, sums: np.ndarray) -> None:
        """Parts that flipped the same coins have heads on fewer items than the sample below theta expects."""
        rate = max(self._whole["theta"], 1) / (1 << self._whole.code.bits)
        weights = np.array([-1 / max(1 - rate, 1e-9), 1 / rate])
        if rate < 1 and weights @ sums[:, 0] > _MOST_SIGMAS * math.sqrt(weights**2 @ sums[:, 1]):
            warn(
                "some of the sketches that were added sampled the same insertions, so the union's estimates "
                "may be far off. Add sketches of different events: not running results of one stream, nor a "
                "union and its own parts",
                stacklevel=5,
            )

    def _shape(self, budget: int) -> SummaryShape:
        """The parts' prefilter keeps its width if there is room for it."""
        most = int(budget * PREFILTER_SHARE) // prefilter.BYTES_PER_COLUMN
        return shape_for(
            budget, self._whole.code.bits, min([most, *(cells.shape[1] for cells in self._prefilters)])
        )

    def _sized(self, budget: int) -> SummaryTable:
        """A table of that budget over the same arrays, which may be too full."""
        whole, table = self._whole, SummaryTable(self._shape(budget))
        for name in ("theta", "step", "coin_rate", "salt", "added", "past_rate", "rows", "row_limit"):
            table.scalars[name] = whole.scalars[name]
        table.scalars["used"] = whole["used"] + whole["rows"] * (table.code.per_key - whole.code.per_key)
        table.slots = whole.slots
        table.set_budget()
        return table

    def _least_budget(self) -> int:
        budget = 256
        while (table := self._sized(budget))["used"] > table["budget"]:
            budget += max((table["used"] - table["budget"]) // 16, 16)
        return budget

    def state(self, budget: int) -> SummaryTable:
        table = self._sized(budget)
        if self._open:
            table.prefilter.fill(self._prefilters, FLOOR)
        if self._gone or table["rows"] < table["row_limit"] // 4:
            table.refill(table.slots)
        bits, stage = table["budget"], 0
        while table["used"] > bits:
            # Thinning leaves room for more events, which a union is less likely to get than to be stored.
            table.set_budget(max(int(bits / FILL_AFTER_THINNING) - 1, int(_STAGE * table["used"])))
            table.make_room(stage := stage + 1, lagging=stage == 1)
            table.refill(table.slots)
        table.set_budget()
        return table
