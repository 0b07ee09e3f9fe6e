"""The compiled loop of `Summary`, over a hash table with linear probing. A count of 0 marks a free slot.

Beside each row lies its *origin*, which says how it was admitted: `CERTAIN`, `FILTERED`, or by the coin. The
coin's origins have the step of its rate in their low `STEP_BITS`. The bits above those say how many more than
one of the row's insertions the coin has sampled. Only a union's rows have more than one.

Throughout, `table` is the record of `SCALARS`, and `filter_state` is the prefilter's record.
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

#: The origin of a row that was sure to be admitted. It is also the coin's step at which the rate is 1.
CERTAIN = 0
#: The origin of a row that the prefilter admitted: certain too, but after insertions that it did not see.
FILTERED = -1
STEP_BITS = 8
STEP_MASK = (1 << STEP_BITS) - 1

# How a row's step is stored. The common cases have the short codes, and any other step is added to the last.
CERTAIN_CODE = 0
CURRENT_STEP_CODE = 1
FILTERED_CODE = 2

#: A table that has overflowed starts a new generation when its rows take less than this share of its budget.
_EMPTY = 0.2
#: If an old generation still has rows, it does so when the new one's keys take less than this share.
_EMPTY_AGAIN = 0.02
#: A row is fetched so many events before it is needed.
_LOOK_AHEAD = 12
#: 2**64 over the golden ratio. Multiplying by it spreads keys evenly over the 64-bit numbers.
_GOLDEN = U(0x9E3779B97F4A7C15)

ROW = np.dtype([("key", "i8"), ("count", "i8")], align=True)
SCALARS = np.dtype(
    [
        ("theta", "i8"),  # keys below this always have a row
        ("step", "i8"),  # the coin's rate is RATES[step]
        ("salt", "i8"),  # the last flip, which leads to the next: so two streams' coins are independent
        ("is_union", "i8"),  # whether parts that used the coin were added, so rows may have several samples
        ("past_rate", "i8"),  # the lowest theta, or coin's rate in keys, that a generation ended at; or 0
        ("old_theta", "i8"),  # the rates of the old generation
        ("old_step", "i8"),
        ("coin_rate", "f8"),
        ("rows", "i8"),  # how many rows there are
        ("old_rows", "i8"),  # how many of them have an old count
        ("row_limit", "i8"),  # above this the table needs more slots
        ("used", "i8"),  # the bits that the rows take when stored
        ("budget", "i8"),  # the bits that they may take
        ("key_bits", "i8"),  # how many of a hash's leading bits make its key
        ("key_cost", "i8"),  # the bits of a stored key
    ],
    align=True,
)


class Slots(NamedTuple):
    """A table's arrays, with an entry for each slot."""

    rows: np.ndarray
    origins: np.ndarray
    #: The part of each count that came before the current generation. Empty while there is only one.
    old_counts: np.ndarray


@inlined
def step_of(origin: int) -> int:
    """The coin's step in an origin. `CERTAIN` and `FILTERED` stay as they are."""
    return origin if origin < 0 else origin & STEP_MASK


@inlined
def step_code(step: int, current: int) -> int:
    """The code that a row's step is stored as, where `current` is the step of its generation."""
    code = CURRENT_STEP_CODE if step == current else FILTERED_CODE + max(step, 0)
    return (step != CERTAIN) * code  # `CERTAIN_CODE` is 0, so this needs no branch


@inlined
def old_count_at(slots: Slots, slot: Any) -> int:
    """The part of a row's count that came before the current generation."""
    return slots.old_counts[slot] if len(slots.old_counts) else 0


@inlined
def cost(table: Any, slots: Slots, count: int, origin: int, old_count: int) -> int:
    """A row's bits when stored."""
    current_step = table.old_step if old_count else table.step
    code = step_code(step_of(origin), current_step)
    bits = table.key_cost + code_bits(count - 1) + code_bits(code)
    if table.is_union:
        # Only the coin's rows store their number of samples. Multiplying avoids a branch.
        bits += code_bits(origin >> STEP_BITS) * (origin > 0)
    if len(slots.old_counts):
        bits += code_bits(old_count)
    return bits


@inlined
def home(rows: np.ndarray, key: int) -> int:
    """The slot at which the search for a key begins."""
    return below(S(U(key) * _GOLDEN), len(rows))


@inlined
def next_slot(rows: np.ndarray, slot: Any) -> Any:
    """The slot after this one, and after the last slot the first. Slots are unsigned."""
    return slot + U(1) if slot + U(1) < U(len(rows)) else U(0)


@inlined
def find(rows: np.ndarray, key: int) -> Any:
    """The slot that holds the key, or the free slot where it would go."""
    slot = U(home(rows, key))
    if not rarely(slot + U(PAIRS) >= U(len(rows))):
        # Search the first few slots all at once.
        distance = first_pair(rows, slot, key)
        slot += distance
        if distance < U(PAIRS):
            return slot
    while rows[slot].key != key and rows[slot].count != 0:
        slot = next_slot(rows, slot)
    return slot


@inlined
def fetch(slots: Slots, key: int) -> None:
    """Start loading what `find` and `put` will need for a key."""
    slot = home(slots.rows, key)
    # The rows that `find` compares at once may lie in three cache lines.
    prefetch(slots.rows, slot)
    prefetch(slots.rows, slot + PAIRS // 2)
    prefetch(slots.rows, slot + PAIRS - 1)
    prefetch(slots.origins, slot)


@compiled
def slot_of(rows: np.ndarray, key: int) -> int:
    """The slot that holds the key, or the free slot where it would go: `find` for callers in Python."""
    return S(find(rows, key))


@inlined
def put(table: Any, slots: Slots, slot: Any, key: int, count: int, origin: int, old_count: int) -> None:
    """Write a row to a slot, and add it to the table's totals."""
    slots.rows[slot].key = key
    slots.rows[slot].count = count
    slots.origins[slot] = origin
    if len(slots.old_counts):
        slots.old_counts[slot] = old_count
    table.rows += 1
    table.old_rows += old_count > 0
    table.used += cost(table, slots, count, origin, old_count)


@inlined
def remove(slots: Slots, at: Any) -> None:
    """Free a slot, moving back the rows that were displaced past it."""
    rows, origins, old_counts = slots
    hole = at
    slot = at
    while True:
        slot = next_slot(rows, slot)
        if rows[slot].count == 0:
            break
        # Each row is copied to the hole, which avoids a branch. It stays there if the hole lies between its
        # home and its slot. The distances are unsigned, so they are also right across the end of the array.
        rows[hole].key = rows[slot].key
        rows[hole].count = rows[slot].count
        origins[hole] = origins[slot]
        if len(old_counts):
            old_counts[hole] = old_counts[slot]
        distance_from_home = slot - U(home(rows, rows[slot].key))
        hole = slot if distance_from_home >= slot - hole else hole
    rows[hole].key = 0
    rows[hole].count = 0


@not_inlined
def _contract(table: Any, slots: Slots, slot: Any, count: int, one_less: int, recent: int) -> None:
    """Give a row the results of a contraction, and free its slot if nothing is left.

    `count` is the result for the row's count, `one_less` for that count less one, and `recent` for the part
    of it that came in the current generation.
    """
    row = slots.rows[slot]
    origin = S(slots.origins[slot])
    old_count = old_count_at(slots, slot)
    table.used -= cost(table, slots, row.count, origin, old_count)
    table.rows -= 1
    table.old_rows -= old_count > 0
    if count == 0:
        remove(slots, slot)
        return
    if count == one_less and origin != FILTERED:
        origin = CERTAIN  # the sampled insertion no longer makes a difference
    old_count_after = count - recent if old_count else 0
    put(table, slots, slot, row.key, count, origin, old_count_after)


@compiled
def contract_row(
    scalars: np.ndarray, slots: Slots, slot: int, count: int, one_less: int, recent: int
) -> None:
    """Give a row the results of a user's contraction: `_contract` for callers in Python."""
    _contract(scalars[0], slots, U(slot), count, one_less, recent)


@inlined
def is_emptied(table: Any) -> bool:
    """Whether so much was taken away that the rates should start again."""
    if table.old_rows:
        new_rows = table.rows - table.old_rows
        return new_rows * table.key_cost < _EMPTY_AGAIN * table.budget
    return table.used < _EMPTY * table.budget


@compiled
def apply(  # noqa: C901, PLR0912, PLR0915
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
    table = scalars[0]
    filter_state = prefilter_scalars[0]
    key_bits = table.key_bits
    rows = slots.rows
    hashes = events.hash
    ops = events.op
    values = events.value
    for at in range(first, len(ops)):
        later = min(at + _LOOK_AHEAD, len(ops) - 1)
        fetch(slots, top_bits(hashes[U(later)], key_bits))
        key = top_bits(hashes[U(at)], key_bits)
        op = ops[U(at)]
        value = values[U(at)]
        slot = find(rows, key)
        count = rows[slot].count

        if rarely(op != INSERT):
            if count == 0:
                continue
            if op == CUSTOM:
                return at, False
            after = contract_count(S(op), value, count)
            one_less = contract_count(S(op), value, count - 1)
            recent = contract_count(S(op), value, count - old_count_at(slots, slot))
            _contract(table, slots, slot, after, one_less, recent)
            if cells.size and is_emptied(table):  # the prefilter has cells once the table has overflowed
                return at + 1, True

        elif count:
            rows[slot].count = count + value
            if not rarely(gains_bits(count - 1, value)):
                continue
            table.used += code_bits(count + value - 1) - code_bits(count - 1)

        elif rarely(value == 0):
            continue

        else:
            # The item has no row. Theta or the prefilter admits all of the insertion. Otherwise the coin is
            # flipped for each unit of it, and the units that it misses before it samples one go to the
            # prefilter.
            origin = CERTAIN
            missed = 0
            if key >= table.theta:
                origin = FILTERED
                if prefilter.estimate(cells, key) + value * filter_state.per_unit < filter_state.threshold:
                    table.salt = remix(table.salt ^ key, events.time[U(at)]) >> 1
                    origin = table.step
                    missed = tails(table.coin_rate, uniform(table.salt << 1), value)
            if missed < value:
                put(table, slots, slot, key, value - missed, origin, 0)
            if missed:
                prefilter.deposit(filter_state, cells, key, missed * filter_state.per_unit, clock + at)

        if rarely(table.used > table.budget or table.rows > table.row_limit):
            return at + 1, False
    return len(ops), False


@compiled
def fill(scalars: np.ndarray, slots: Slots, source: Slots) -> None:
    """Put the rows of `source` into empty slots, and count the table's totals anew."""
    table = scalars[0]
    table.rows = 0
    table.old_rows = 0
    table.used = 0
    for at in range(len(source.rows)):
        key = source.rows[at].key
        count = source.rows[at].count
        if count:
            slot = find(slots.rows, key)
            put(table, slots, slot, key, count, S(source.origins[at]), old_count_at(source, U(at)))


@compiled
def add_counts(scalars: np.ndarray, slots: Slots, keys: np.ndarray, counts: np.ndarray) -> None:
    """Put exact counts into a table that has no rows. The counts of equal keys add up."""
    table = scalars[0]
    table.used = 0
    for at in range(len(keys)):
        slot = find(slots.rows, keys[at])
        before = slots.rows[slot].count
        if before:
            table.rows -= 1
            table.used -= cost(table, slots, before, CERTAIN, 0)
        put(table, slots, slot, keys[at], before + counts[at], CERTAIN, 0)
