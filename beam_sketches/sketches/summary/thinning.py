"""Making room in a `Summary`: the rates fall, and rows leave as if they had always been that low."""

import math
from typing import Any

import numpy as np

from beam_sketches.model.compiled import aside, compiled, inlined
from beam_sketches.model.hashing import S, remix, uniform
from beam_sketches.sketches import gate
from beam_sketches.sketches.coin import LAST_STEP, RATES, tails
from beam_sketches.sketches.summary.loop import CERTAIN, GATED, STEP_BITS, cost, find, old_at, put, step_of

FILL_AFTER_THINNING = 0.88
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
    heads, share = 0, RATES[table.step - max(step_of(mark), CERTAIN)]
    for _ in range(1 + (max(mark, 0) >> STEP_BITS)):
        coin = remix(coin, key)
        heads += uniform(coin) < share
        count -= uniform(coin) >= share
    if heads == 0 and count:
        count -= tails(table.coin_rate, uniform(remix(coin, key)), count)
    return count, table.step | max(heads - 1, 0) << STEP_BITS


@aside
def _thin_once(table: Any, slots: Any, gate_state: Any, cells: np.ndarray, clock: int) -> tuple[int, int]:
    """Bring every row down to the current rates. Returns the bits of door rows and of rows held heavy.

    Each row's coins come from its key, so the result does not depend on where the rows lie.
    """
    door_bits = heavy_bits = table.used = table.rows = table.old_rows = 0
    rows, slot = slots.rows, 0
    while rows[slot].count:
        slot += 1
    # Starting after a free slot, each row can be lifted out and put back in a single sweep.
    for _ in range(len(rows)):
        slot = slot + 1 if slot + 1 < len(rows) else 0
        key, count, mark, old = rows[slot].key, rows[slot].count, S(slots.marks[slot]), old_at(slots, slot)
        if count == 0:
            continue
        rows[slot].key, rows[slot].count = 0, 0
        step = max(step_of(mark), CERTAIN)
        size = count + (max(mark, 0) >> STEP_BITS) / RATES[step]
        if old == 0 and key < table.door:
            door_bits += cost(table, slots, count, mark, 0)
        elif old == 0 and step < table.step and size * table.coin_rate < 2:
            if _is_heavy(table, gate_state, cells, key, mark, size):
                heavy_bits += cost(table, slots, count, mark, 0)
            else:
                count, mark = _flip_again(table, key, count, mark, remix(clock ^ table.salt, table.step))
        if count:
            put(table, slots, find(rows, key), key, count, mark, old)
    return door_bits, heavy_bits


@compiled
def weigh(dials: np.ndarray, slots: Any) -> tuple[int, int]:
    """The bits of the door's rows, and of the old generation's."""
    table, door_bits, old_bits = dials[0], 0, 0
    for slot in range(len(slots.rows)):
        row, old = slots.rows[slot], old_at(slots, slot)
        bits = cost(table, slots, row.count, S(slots.marks[slot]) * (old > 0), old) * (row.count > 0)
        old_bits += bits * (old > 0)
        door_bits += bits * ((old == 0) & (row.key < table.door))
    return door_bits, old_bits


@compiled
def thin(
    dials: np.ndarray, slots: Any, gate_dials: np.ndarray, cells: np.ndarray, clock: int, door_bits: int,
    old_bits: int, lagging: bool,
) -> None:  # fmt: skip
    """Lower the rate of whichever door holds more than its share, until there is room.

    The old generation's rows stay as they are, and the shares are of what they leave. If many rows
    are `lagging` at higher rates, as in a new union, they come down to the current ones first.
    """
    table, gate_state, heavy_bits = dials[0], gate_dials[0], 0
    room = table.budget - old_bits
    if lagging:
        door_bits, heavy_bits = _thin_once(table, slots, gate_state, cells, clock)
    while table.used - old_bits > FILL_AFTER_THINNING * room:
        while door_bits > _DOOR_SHARE * room:
            table.door, door_bits = int(table.door * _DOOR_RATIO), int(door_bits * _DOOR_RATIO)
        if heavy_bits > _GATE_SHARE * room:
            gate_state.floor = math.log2(1.5 * gate_state.bar) + gate_state.exponent
        elif table.used - old_bits - door_bits > _COIN_SHARE * room:
            table.step = min(table.step + 1, LAST_STEP)
            table.coin_rate = RATES[table.step]
        gate.set_bar(gate_state, cells)
        door_bits, heavy_bits = _thin_once(table, slots, gate_state, cells, clock)
