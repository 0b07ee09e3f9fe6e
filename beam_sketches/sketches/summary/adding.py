"""Adding up tables of `Summary`.

Below the lowest door every part counted exactly, so counts add. Elsewhere counts add and so do heads,
once all of an item's heads are at the lowest of their rates.
"""

import math
import warnings
from collections import Counter
from copy import deepcopy
from typing import Any

import numpy as np

from beam_sketches.model.compiled import compiled
from beam_sketches.model.hashing import S, U, hash_bytes, remix, uniform
from beam_sketches.model.instructions import prefetch
from beam_sketches.sketches import gate
from beam_sketches.sketches.coin import LAST_STEP, RATES, STEP_RATIO, tails
from beam_sketches.sketches.shard import Sum
from beam_sketches.sketches.summary import loop
from beam_sketches.sketches.summary.loop import CERTAIN, GATED, STEP_BITS, STEP_MASK, Slots, cost, fetch, find
from beam_sketches.sketches.summary.table import FLOOR, GATE_SHARE, Table, shape_for
from beam_sketches.sketches.summary.thinning import FILL_AFTER_THINNING

#: A large table is thinned to this share at a time, each time in smaller arrays.
_STAGE = 0.4
#: How many standard deviations the two samples may lie apart.
_MOST_SIGMAS = 6
_LOOK_AHEAD = 12


@compiled
def _enter(slots: Any, part: Any, shift: int, lower: int, places: np.ndarray) -> None:
    """Give each of a part's keys a slot, noted in `places`, and the lowest rate that its heads have so far.

    Each count starts at 1, which keeps the slot until all is added.
    """
    rows, marks, _ = slots
    for at in range(len(part.rows)):
        if at + _LOOK_AHEAD < len(part.rows):
            fetch(slots, part.rows[at + _LOOK_AHEAD].key >> shift)
        key, mark = part.rows[at].key >> shift, S(part.marks[at])
        slot = places[at] = find(rows, key)
        rows[slot].key, rows[slot].count = key, 1
        if mark > 0:
            marks[slot] = max(marks[slot], min((mark & STEP_MASK) + lower, LAST_STEP))
        elif mark == GATED and marks[slot] == CERTAIN:
            marks[slot] = GATED


@compiled
def _add(slots: Any, part: Any, copies: int, salt: int, places: np.ndarray) -> None:
    """Add a part's counts and heads. Here the bits above a mark's step count all its heads.

    In several copies of one part, a head stands for as many insertions, of which the first to come up at
    the lower rate becomes the head.
    """
    rows, marks, _ = slots
    for at in range(len(places)):
        if at + _LOOK_AHEAD < len(places):
            prefetch(rows, places[at + _LOOK_AHEAD])
            prefetch(marks, places[at + _LOOK_AHEAD])
        slot, mark, coin = U(places[at]), S(part.marks[at]), salt
        rows[slot].count += copies * part.rows[at].count
        for _ in range(1 + (mark >> STEP_BITS) if mark > 0 else 0):
            coin = remix(coin, rows[slot].key)
            failed = tails(RATES[marks[slot] & STEP_MASK], uniform(coin) * RATES[mark & STEP_MASK], copies)
            rows[slot].count -= failed
            marks[slot] += (failed < copies) << STEP_BITS


@compiled
def _finish(dials: np.ndarray, slots: Any, sums: np.ndarray) -> int:
    """Put counts and marks in their usual form, and return how many rows came to nothing.

    `sums` gets, outside the door and inside it, the sum of each row's chance of a head and of its square.
    """
    table, gone, log_tails = dials[0], 0, math.log1p(-min(dials[0].coin_rate, 0.999))
    table.rows = table.used = 0
    for slot in range(len(slots.rows)):
        row, mark = slots.rows[slot], S(slots.marks[slot])
        if row.count == 0:
            continue
        row.count -= 1
        heads = max(mark, 0) >> STEP_BITS
        if mark > 0:
            mark = mark - (1 << STEP_BITS) if heads else CERTAIN
        slots.marks[slot] = mark
        gone += row.count == 0
        if row.count:
            table.rows += 1
            table.used += cost(table, slots, row.count, mark, 0)
            chance = 1.0
            if heads == 0 or mark & STEP_MASK != table.step:
                stays = 1 - table.coin_rate / RATES[mark & STEP_MASK] if heads else 1.0
                chance -= stays**heads * math.exp((row.count - heads) * log_tails)
            sums[S(row.key < table.door), 0] += chance
            sums[S(row.key < table.door), 1] += chance * chance
    return gone


def one_generation(table: Table) -> Table:
    """The table, or a copy with its generations joined."""
    if len(table.slots.olds):
        table = deepcopy(table)
        table.join_generations()
    return table


def _held(table: Table) -> Slots:
    taken = np.flatnonzero(table.slots.rows["count"])
    return Slots(table.slots.rows.take(taken), table.slots.marks.take(taken), table.slots.olds)


def _with_copies(tables: list[Table]) -> list[tuple[Table, int]]:
    """Each different table, and how often it stands. Only tables of one salt can have the same coins."""
    salts = Counter(table.dial("salt") for table in tables)
    found: dict[Any, list[Table]] = {}
    for place, table in enumerate(tables):
        alone = not table.dial("step") or salts[table.dial("salt")] == 1
        found.setdefault(place if alone else repr(table.dump()), []).append(table)
    return [(same[0], len(same)) for same in found.values()]


class Added(Sum):
    """All the rows of some tables, in one table with no budget."""

    def __init__(self, tables: list[Table]) -> None:
        tables = [one_generation(table) for table in tables]
        bits = min(table.code.bits for table in tables)
        # Keys of another length fall elsewhere in a gate. No estimate rests on it, so those are left out.
        self._gates = gate.summed(table.gate for table in tables if table.code.bits == bits)[:1]
        self._open = any(table.gate.is_open for table in tables)
        parts = [
            (table, n, math.ceil(math.log(n) / -math.log(STEP_RATIO))) for table, n in _with_copies(tables)
        ]

        whole = self._whole = Table(shape_for(1 << 12, bits))
        step = max(
            min(table.dial("step") + lower, LAST_STEP) * bool(table.dial("step")) for table, _, lower in parts
        )
        whole.set_rates(min(table.dial("door") >> table.code.bits - bits for table in tables), step)
        faint = [
            max(table.dial("faint") >> table.code.bits - bits, 1) for table in tables if table.dial("faint")
        ]
        whole.dials["faint"] = min(faint, default=0)
        whole.dials["added"] = (
            sum(bool(table.dial("step")) + table.dial("added") for table, _, _ in parts) > 1
        )
        salts = sorted(table.dial("salt") for table in tables)
        whole.dials["salt"] = hash_bytes(repr(salts).encode(), 0) >> 1 if self._open else 0
        self._fill(parts)
        self.needs = self._least_budget()

    def _fill(self, parts: list[tuple[Table, int, int]]) -> None:
        whole, held = self._whole, [_held(table) for table, _, _ in parts]
        size = sum(len(part.rows) for part in held)
        slots = whole.slots = Slots(
            np.zeros(size + size // 2 + 8, loop.ROW), np.zeros(size + size // 2 + 8, np.int32), held[0].olds
        )
        places = [np.empty(len(part.rows), np.int64) for part in held]
        for (table, _, lower), part, found in zip(parts, held, places, strict=True):
            _enter(slots, part, table.code.bits - whole.code.bits, lower, found)
        for (table, copies, _), part, found in zip(parts, held, places, strict=True):
            _add(slots, part, copies, hash_bytes(b"%d" % table.dial("salt"), 1), found)
        self._gone = _finish(whole.dials, slots, sums := np.zeros((2, 2)))
        whole.dials["row_limit"] = size
        if whole.dial("added"):
            self._check_coins(sums)

    def _check_coins(self, sums: np.ndarray) -> None:
        """Parts that flipped the same coins have heads on fewer items than the door's sample expects."""
        rate = max(self._whole.dial("door"), 1) / (1 << self._whole.code.bits)
        weights = np.array([-1 / max(1 - rate, 1e-9), 1 / rate])
        if rate < 1 and weights @ sums[:, 0] > _MOST_SIGMAS * math.sqrt(weights**2 @ sums[:, 1]):
            warnings.warn(
                "some of the sketches that were added sampled the same insertions, so the union's estimates "
                "may be far off. Add sketches of different events: not running results of one stream, nor a "
                "union and its own parts",
                RuntimeWarning,
                stacklevel=5,
            )

    def _shape(self, budget: int) -> Any:
        """The parts' gate keeps its width if there is room for it."""
        most = int(budget * GATE_SHARE) // gate.BYTES_PER_COLUMN
        return shape_for(
            budget, self._whole.code.bits, min([most, *(cells.shape[1] for cells in self._gates)])
        )

    def _sized(self, budget: int) -> Table:
        """A table of that budget over the same arrays, which may be too full."""
        whole, table = self._whole, Table(self._shape(budget))
        for name in ("door", "step", "coin_rate", "salt", "added", "faint", "rows", "row_limit"):
            table.dials[name] = whole.dials[name]
        table.dials["used"] = whole.dial("used") + whole.dial("rows") * (
            table.code.per_key - whole.code.per_key
        )
        table.slots = whole.slots
        table.set_budget()
        return table

    def _least_budget(self) -> int:
        budget = 256
        while (table := self._sized(budget)).dial("used") > table.dial("budget"):
            budget += max((table.dial("used") - table.dial("budget")) // 16, 16)
        return budget

    def state(self, budget: int) -> Table:
        table = self._sized(budget)
        if self._open:
            table.gate.fill(self._gates, FLOOR)
        if self._gone or table.dial("rows") < table.dial("row_limit") // 4:
            table.refill(table.slots)
        bits, stage = table.dial("budget"), 0
        while table.dial("used") > bits:
            # Thinning leaves room for more events, which a union is less likely to get than to be stored.
            table.set_budget(max(int(bits / FILL_AFTER_THINNING) - 1, int(_STAGE * table.dial("used"))))
            table.make_room(stage := stage + 1, lagging=stage == 1)
            table.refill(table.slots)
        table.set_budget()
        return table
