"""Making room in a `Summary`: the rates fall, and rows leave as if they had always been that low.

A row that leaves keeps its slot, with a count of -1, until the rates are settled.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from beam_sketches.model.compiled import compiled, inlined
from beam_sketches.model.hashing import S, U, remix, uniform
from beam_sketches.model.instructions import bit_length, rarely
from beam_sketches.sketches import gate
from beam_sketches.sketches.coin import LAST_STEP, RATES, tails
from beam_sketches.sketches.summary.loop import (
    CERTAIN,
    GATED,
    STEP_BITS,
    STEP_MASK,
    Slots,
    cost,
    find,
    home,
    old_at,
    step_of,
)

FILL_AFTER_THINNING = 0.88
_STRETCH = 512
_REMEMBERED = 63
_DOOR_RATIO = 0.8
_DOOR_SHARE, _COIN_SHARE, _GATE_SHARE = 0.36, 0.46, 0.25


@inlined
def _is_heavy(table: Any, gate_state: Any, cells: np.ndarray, key: int, mark: int, size: float) -> bool:
    """Whether a row keeps its own rate. In a union, the gate has what the other parts saw of the item."""
    units = size * gate_state.per_unit
    if units > 2 * gate_state.bar:
        return True
    if table.added:
        least = min(gate.reading(cells, key, 0), gate.reading(cells, key, 1), gate.reading(cells, key, 2))
        if least + units >= gate_state.bar:
            return True
    return mark == GATED and gate.estimate(cells, key) + units >= gate_state.bar


@inlined
def _flip_again(table: Any, key: int, count: int, mark: int, coin: int) -> tuple[int, int]:
    """A row's count and mark at the current rate. A head that fails leaves the count."""
    heads, share = 0, RATES[U(table.step - max(step_of(mark), CERTAIN))]
    for _ in range(1 + (max(mark, 0) >> STEP_BITS)):
        coin = remix(coin, key)
        heads += uniform(coin) < share
        count -= uniform(coin) >= share
    if count * (heads == 0):
        count -= tails(table.coin_rate, uniform(remix(coin, key)), count)
    return count, table.step | max(heads - 1, 0) << STEP_BITS


@compiled
def _lower(
    dials: np.ndarray, slots: Any, gate_dials: np.ndarray, cells: np.ndarray, clock: int, chosen: np.ndarray
) -> int:
    """Bring every row down to the current rates, and return the bits of those that were too heavy for it.

    Each row's coins come from its key, so the result does not depend on where the rows lie. The rows outside
    the door are first listed in `chosen`, which spares the CPU a branch that it could not guess.
    """
    table, gate_state, (rows, marks, _), heavy_bits = dials[0], gate_dials[0], slots, 0
    coin, door = remix(clock ^ table.salt, table.step), table.door
    for base in range(0, len(rows), len(chosen)):
        found = 0
        for slot in range(U(base), U(min(base + len(chosen), len(rows)))):
            chosen[U(found)] = slot
            found += (rows[slot].count > 0) & (rows[slot].key >= door)
        for place in range(found):
            slot = chosen[place]
            key, count, mark = rows[slot].key, rows[slot].count, S(marks[slot])
            step, size = max(step_of(mark), CERTAIN), float(count)
            if rarely(mark > STEP_MASK):
                size += (mark >> STEP_BITS) / RATES[step]
            if old_at(slots, slot) or step >= table.step or size * table.coin_rate >= 2:
                continue
            if rarely(_is_heavy(table, gate_state, cells, key, mark, size)):
                heavy_bits += cost(table, slots, count, mark, 0)
            else:
                count, marks[slot] = _flip_again(table, key, count, mark, coin)
                rows[slot].count = count - (count == 0)
    return heavy_bits


@compiled
def _clear(dials: np.ndarray, slots: Any) -> None:
    """Free the slots of the rows that left, and move each other row to the free slot nearest its home.

    One turn of the table, from a free slot. Bit n of `free` says whether the slot n before this one is free,
    so that no branch depends on a row.
    """
    (rows, marks, olds), slot, free, kept = slots, U(0), U(0), 0
    while rows[slot].count:
        slot += U(1)
    for _ in range(len(rows)):
        key, count = rows[slot].key, max(rows[slot].count, 0)
        rows[slot].key, rows[slot].count, free = 0, 0, free << U(1) | U(1)
        away = (slot - U(home(rows, key))) * U(count > 0)
        if rarely(away >= U(_REMEMBERED)):
            to = find(rows, key)
            back = min(U(S(slot - to) % len(rows)), U(_REMEMBERED))
        else:
            back = U(bit_length(S(free & (U(2) << away) - U(1))) - 1)
            to = slot - back
        rows[to].key, rows[to].count, marks[to] = key * (count > 0), count, marks[slot]
        if len(olds):
            olds[to] = olds[slot]
        free ^= U(count > 0) << back
        kept += count > 0
        slot = slot + U(1) if slot + U(1) < U(len(rows)) else U(0)
    dials[0].rows = kept


@compiled
def weigh(dials: np.ndarray, slots: Any) -> tuple[int, int, int]:
    """The bits of all rows, of the door's, and of the old generation's."""
    table, used, door_bits, old_bits = dials[0], 0, 0, 0
    for at in range(len(slots.rows)):
        row, old = slots.rows[at], old_at(slots, U(at))
        bits = cost(table, slots, row.count, S(slots.marks[at]), old) * (row.count > 0)
        used += bits
        old_bits += bits * (old > 0)
        door_bits += bits * ((old == 0) & (row.key < table.door))
    return used, door_bits, old_bits


def thin(dials: np.ndarray, slots: Slots, by: gate.Gate, clock: int, lagging: bool) -> None:
    """Lower the rate of whichever door holds more than its share, until there is room.

    The old generation's rows stay as they are, and the shares are of what they leave. If many rows
    are `lagging` at higher rates, as in a new union, they come down to the current ones first.
    """
    table, gate_state = dials.view(np.recarray)[0], by.dials.view(np.recarray)[0]
    lower = partial(_lower, dials, slots, by.dials, by.cells, clock, np.empty(_STRETCH, U))
    heavy_bits = lower() if lagging else 0
    used, door_bits, old_bits = weigh(dials, slots)
    room = table.budget - old_bits
    while used - old_bits > FILL_AFTER_THINNING * room:
        while door_bits > _DOOR_SHARE * room:
            table.door, door_bits = int(table.door * _DOOR_RATIO), int(door_bits * _DOOR_RATIO)
        if heavy_bits > _GATE_SHARE * room:
            gate_state.floor = math.log2(1.5 * gate_state.bar) + gate_state.exponent
        elif used - old_bits - door_bits > _COIN_SHARE * room:
            table.step = min(table.step + 1, LAST_STEP)
            table.coin_rate = RATES[table.step]
        gate.set_bar(gate_state, by.cells)
        heavy_bits = lower()
        used, door_bits, _ = weigh(dials, slots)
    table.used = used
    _clear(dials, slots)
