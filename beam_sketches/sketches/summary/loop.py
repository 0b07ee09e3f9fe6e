"""The compiled loop of `Summary`, over an open-addressed table in which a count of 0 marks a free slot.

Beside each row lies its *origin*: the step of the rate at which it was admitted, and above `STEP_BITS` how
many more heads of the coin it has than one. Only a union's rows have more. While a table has two
generations, `olds` has the part of each count that came before the second; otherwise it is empty.
"""

from typing import Any, NamedTuple

import numpy as np

from beam_sketches.jit import S, U, compiled, inlined, not_inlined
from beam_sketches.jit.instructions import PAIRS, first_pair, prefetch, rarely
from beam_sketches.model.hashing import below, remix, top_bits, uniform
from beam_sketches.model.operations import CUSTOM, INSERT, contract_count
from beam_sketches.sketches.common import prefilter
from beam_sketches.sketches.common.coin import tails
from beam_sketches.sketches.common.packing import code_bits, gains_bits
from beam_sketches.sketches.shard import ShardEvents

CERTAIN = 0
#: The origin of a row that the prefilter admitted: certain too, but after insertions that it did not see.
FILTERED = -1
STEP_BITS = 8
STEP_MASK = (1 << STEP_BITS) - 1

#: A table that has overflowed starts a new generation when it holds less than the first share of its
#: budget; or, if an old generation still has rows, when the new one's keys take less than the second.
_EMPTY, _EMPTY_AGAIN = 0.2, 0.02
_LOOK_AHEAD = 12

ROW = np.dtype([("key", "i8"), ("count", "i8")], align=True)
SCALARS = np.dtype(
    [
        ("theta", "i8"),  # keys below this always have a row
        ("step", "i8"),  # of the coin
        ("salt", "i8"),  # the last flip, which leads to the next: so two streams' coins are independent
        ("added", "i8"),  # whether rows may have several heads
        ("past_rate", "i8"),  # the lowest theta, or coin's rate in keys, that a generation ended at
        ("old_theta", "i8"),  # the rates of the old generation
        ("old_step", "i8"),
        ("coin_rate", "f8"),
        ("rows", "i8"),
        ("old_rows", "i8"),
        ("row_limit", "i8"),  # above this the table needs more slots
        ("used", "i8"),  # bits, when stored
        ("budget", "i8"),
        ("key_bits", "i8"),
        ("key_cost", "i8"),
    ],
    align=True,
)


class Slots(NamedTuple):
    """A table's arrays."""

    rows: np.ndarray
    origins: np.ndarray
    olds: np.ndarray


@inlined
def step_of(origin: int) -> int:
    return origin if origin < 0 else origin & STEP_MASK


@inlined
def step_code(step: int, current: int) -> int:
    """Steps as stored, the common ones small: certain, the coin's own, filtered, then the rest."""
    return (step != CERTAIN) * (1 if step == current else 2 + max(step, 0))


@inlined
def old_at(slots: Slots, slot: Any) -> int:
    return slots.olds[slot] if len(slots.olds) else 0


@inlined
def cost(table: Any, slots: Slots, count: int, origin: int, old: int) -> int:
    """A row's bits when stored."""
    step = step_code(step_of(origin), table.old_step if old else table.step)
    bits = table.key_cost + code_bits(count - 1) + code_bits(step)
    if table.added:
        bits += code_bits(origin >> STEP_BITS) * (origin > 0)
    if len(slots.olds):
        bits += code_bits(old)
    return bits


@inlined
def home(rows: np.ndarray, key: int) -> int:
    return below(S(U(key) * U(0x9E3779B97F4A7C15)), len(rows))


@inlined
def find(rows: np.ndarray, key: int) -> Any:
    """The slot that holds the key, or the free slot where it would go."""
    slot = U(home(rows, key))
    if not rarely(slot + U(PAIRS) >= U(len(rows))):
        passed = first_pair(rows, slot, key)
        slot += passed
        if passed < U(PAIRS):
            return slot
    while rows[slot].key != key and rows[slot].count != 0:
        slot = slot + U(1) if slot + U(1) < U(len(rows)) else U(0)
    return slot


@inlined
def fetch(slots: Slots, key: int) -> None:
    """Start loading what `find` and `put` will need for a key."""
    slot = home(slots.rows, key)
    prefetch(slots.rows, slot)
    prefetch(slots.rows, slot + PAIRS // 2)
    prefetch(slots.rows, slot + PAIRS - 1)
    prefetch(slots.origins, slot)


@compiled
def slot_of(rows: np.ndarray, key: int) -> int:
    return S(find(rows, key))


@inlined
def put(table: Any, slots: Slots, slot: Any, key: int, count: int, origin: int, old: int) -> None:
    slots.rows[slot].key, slots.rows[slot].count, slots.origins[slot] = key, count, origin
    if len(slots.olds):
        slots.olds[slot] = old
    table.rows += 1
    table.old_rows += old > 0
    table.used += cost(table, slots, count, origin, old)


@inlined
def remove(slots: Slots, at: Any) -> None:
    """Free a slot, moving back the rows that were displaced past it."""
    rows, origins, olds = slots
    hole = slot = at
    while True:
        slot = slot + U(1) if slot + U(1) < U(len(rows)) else U(0)
        if rows[slot].count == 0:
            break
        # Each row is copied to the hole, and stays there if the hole lies between its home and its slot.
        rows[hole].key, rows[hole].count, origins[hole] = rows[slot].key, rows[slot].count, origins[slot]
        if len(olds):
            olds[hole] = olds[slot]
        hole = slot if slot - U(home(rows, rows[slot].key)) >= slot - hole else hole
    rows[hole].key, rows[hole].count = 0, 0


@not_inlined
def _contract(table: Any, slots: Slots, slot: Any, count: int, one_less: int, since: int) -> None:
    """Give a row a contraction's results for its count, that less one, and its new generation's part."""
    row, origin, old = slots.rows[slot], S(slots.origins[slot]), old_at(slots, slot)
    table.used -= cost(table, slots, row.count, origin, old)
    table.rows -= 1
    table.old_rows -= old > 0
    if count == 0:
        remove(slots, slot)
        return
    if count == one_less and origin != FILTERED:
        origin = CERTAIN  # the sampled insertion no longer makes a difference
    put(table, slots, slot, row.key, count, origin, count - since if old else 0)


@compiled
def contract_row(scalars: np.ndarray, slots: Slots, slot: int, count: int, one_less: int, since: int) -> None:
    _contract(scalars[0], slots, U(slot), count, one_less, since)


@inlined
def is_emptied(table: Any) -> bool:
    """Whether so much was taken away that the rates should start again."""
    if table.old_rows:
        return (table.rows - table.old_rows) * table.key_cost < _EMPTY_AGAIN * table.budget
    return table.used < _EMPTY * table.budget


@compiled
def apply(
    scalars: np.ndarray,
    slots: Slots,
    prefilter_scalars: np.ndarray,
    cells: np.ndarray,
    events: ShardEvents,
    first: int,
    clock: int,
) -> tuple[int, bool]:
    """Apply events from `first`, and return the next one, and whether the last one emptied the table.

    Stops after an event that fills or empties the table, and before a user's contraction.
    """
    table, filter_state, key_bits, rows = scalars[0], prefilter_scalars[0], scalars[0].key_bits, slots.rows
    hashes, ops, values = events.hash, events.op, events.value
    for at in range(first, len(ops)):
        fetch(slots, top_bits(hashes[U(min(at + _LOOK_AHEAD, len(ops) - 1))], key_bits))
        key, op, value = top_bits(hashes[U(at)], key_bits), ops[U(at)], values[U(at)]
        slot = find(rows, key)
        count = rows[slot].count
        if rarely(op != INSERT):
            if count == 0:
                continue
            if op == CUSTOM:
                return at, False
            after, one_less = contract_count(S(op), value, count), contract_count(S(op), value, count - 1)
            since = contract_count(S(op), value, count - old_at(slots, slot))
            _contract(table, slots, slot, after, one_less, since)
            if cells.size and is_emptied(table):
                return at + 1, True
        elif count:
            rows[slot].count = count + value
            if not rarely(gains_bits(count - 1, value)):
                continue
            table.used += code_bits(count + value - 1) - code_bits(count - 1)
        elif rarely(value == 0):
            continue
        else:
            origin, passed = CERTAIN, 0
            if key >= table.theta:
                origin = FILTERED
                if prefilter.estimate(cells, key) + value * filter_state.per_unit < filter_state.threshold:
                    table.salt = remix(table.salt ^ key, events.time[U(at)]) >> 1
                    origin, passed = table.step, tails(table.coin_rate, uniform(table.salt << 1), value)
            if passed < value:
                put(table, slots, slot, key, value - passed, origin, 0)
            if passed:
                prefilter.deposit(filter_state, cells, key, passed * filter_state.per_unit, clock + at)
        if rarely(table.used > table.budget or table.rows > table.row_limit):
            return at + 1, False
    return len(ops), False


@compiled
def fill(scalars: np.ndarray, slots: Slots, source: Slots) -> None:
    """Put rows into an empty table."""
    table = scalars[0]
    table.rows = table.old_rows = table.used = 0
    for at in range(len(source.rows)):
        key, count = source.rows[at].key, source.rows[at].count
        if count:
            put(
                table,
                slots,
                find(slots.rows, key),
                key,
                count,
                S(source.origins[at]),
                old_at(source, U(at)),
            )


@compiled
def add_counts(scalars: np.ndarray, slots: Slots, keys: np.ndarray, counts: np.ndarray) -> None:
    """As `fill`, with certain counts, which add up where keys are equal."""
    table = scalars[0]
    table.used = 0
    for at in range(len(keys)):
        slot = find(slots.rows, keys[at])
        before = slots.rows[slot].count
        if before:
            table.rows -= 1
            table.used -= cost(table, slots, before, CERTAIN, 0)
        put(table, slots, slot, keys[at], before + counts[at], CERTAIN, 0)
