"""Making room in a `Summary`: the rates fall, and rows leave as if they had always been that low.

A row that leaves keeps its slot, with a count of -1, until the rates are settled.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from beam_sketches.jit import S, U, compiled, inlined
from beam_sketches.jit.instructions import bit_length, rarely
from beam_sketches.model.hashing import remix, uniform
from beam_sketches.sketches.common import prefilter
from beam_sketches.sketches.common.coin import LAST_STEP, RATES, tails
from beam_sketches.sketches.common.prefilter import reading
from beam_sketches.sketches.summary import loop

FILL_AFTER_THINNING = 0.88
#: A row of so many times the prefilter's threshold is never dropped.
KEPT_FROM = 2
_STRETCH = 512
_REMEMBERED = 63
_THETA_RATIO = 0.8
_THETA_SHARE, _COIN_SHARE, _PREFILTER_SHARE = 0.36, 0.46, 0.25


@inlined
def _is_heavy(table: Any, filter_state: Any, cells: np.ndarray, key: int, origin: int, size: float) -> bool:
    """Whether a row keeps its own rate. In a union, the prefilter has what the other parts saw of it."""
    units = size * filter_state.per_unit
    if units > KEPT_FROM * filter_state.threshold:
        return True
    if table.added:
        least = min(reading(cells, key, 0), reading(cells, key, 1), reading(cells, key, 2))
        if least + units >= filter_state.threshold:
            return True
    return origin == loop.FILTERED and prefilter.estimate(cells, key) + units >= filter_state.threshold


@inlined
def _flip_again(table: Any, key: int, count: int, origin: int, coin: int) -> tuple[int, int]:
    """A row's count and origin at the current rate. A head that fails leaves the count."""
    heads, share = 0, RATES[U(table.step - max(loop.step_of(origin), loop.CERTAIN))]
    for _ in range(1 + (max(origin, 0) >> loop.STEP_BITS)):
        coin = remix(coin, key)
        heads += uniform(coin) < share
        count -= uniform(coin) >= share
    if count * (heads == 0):
        count -= tails(table.coin_rate, uniform(remix(coin, key)), count)
    return count, table.step | max(heads - 1, 0) << loop.STEP_BITS


@compiled
def _lower(
    scalars: np.ndarray,
    slots: loop.Slots,
    prefilter_scalars: np.ndarray,
    cells: np.ndarray,
    clock: int,
    chosen: np.ndarray,
) -> int:
    """Bring every row down to the current rates, and return the bits of those that were too heavy for it.

    Each row's coins come from its key, so the result does not depend on where the rows lie. The rows outside
    theta are first listed in `chosen`, which spares the CPU a branch that it could not guess.
    """
    table, filter_state, (rows, origins, _), heavy_bits = scalars[0], prefilter_scalars[0], slots, 0
    coin, theta = remix(clock ^ table.salt, table.step), table.theta
    for base in range(0, len(rows), len(chosen)):
        found = 0
        for slot in range(U(base), U(min(base + len(chosen), len(rows)))):
            chosen[U(found)] = slot
            found += (rows[slot].count > 0) & (rows[slot].key >= theta)
        for place in range(found):
            slot = chosen[place]
            key, count, origin = rows[slot].key, rows[slot].count, S(origins[slot])
            step, size = max(loop.step_of(origin), loop.CERTAIN), float(count)
            if rarely(origin > loop.STEP_MASK):
                size += (origin >> loop.STEP_BITS) / RATES[step]
            if loop.old_at(slots, slot) or step >= table.step or size * table.coin_rate >= 2:
                continue
            if rarely(_is_heavy(table, filter_state, cells, key, origin, size)):
                heavy_bits += loop.cost(table, slots, count, origin, 0)
            else:
                count, origins[slot] = _flip_again(table, key, count, origin, coin)
                rows[slot].count = count - (count == 0)
    return heavy_bits


@compiled
def _clear(scalars: np.ndarray, slots: loop.Slots) -> None:
    """Free the slots of the rows that left, and move each other row to the free slot nearest its home.

    One turn of the table, from a free slot. Bit n of `free` says whether the slot n before this one is free,
    so that no branch depends on a row.
    """
    (rows, origins, olds), slot, free, kept = slots, U(0), U(0), 0
    while rows[slot].count:
        slot += U(1)
    for _ in range(len(rows)):
        key, count = rows[slot].key, max(rows[slot].count, 0)
        rows[slot].key, rows[slot].count, free = 0, 0, free << U(1) | U(1)
        away = (slot - U(loop.home(rows, key))) * U(count > 0)
        if rarely(away >= U(_REMEMBERED)):
            to = loop.find(rows, key)
            back = min(U(S(slot - to) % len(rows)), U(_REMEMBERED))
        else:
            back = U(bit_length(S(free & (U(2) << away) - U(1))) - 1)
            to = slot - back
        rows[to].key, rows[to].count, origins[to] = key * (count > 0), count, origins[slot]
        if len(olds):
            olds[to] = olds[slot]
        free ^= U(count > 0) << back
        kept += count > 0
        slot = slot + U(1) if slot + U(1) < U(len(rows)) else U(0)
    scalars[0].rows = kept


@compiled
def weigh(scalars: np.ndarray, slots: loop.Slots) -> tuple[int, int, int]:
    """The bits of all rows, of those below theta, and of the old generation's."""
    table, used, theta_bits, old_bits = scalars[0], 0, 0, 0
    for at in range(len(slots.rows)):
        row, old = slots.rows[at], loop.old_at(slots, U(at))
        bits = loop.cost(table, slots, row.count, S(slots.origins[at]), old) * (row.count > 0)
        used += bits
        old_bits += bits * (old > 0)
        theta_bits += bits * ((old == 0) & (row.key < table.theta))
    return used, theta_bits, old_bits


def thin(scalars: np.ndarray, slots: loop.Slots, by: prefilter.Prefilter, clock: int, lagging: bool) -> None:
    """Lower the rate of whichever sample holds more than its share, until there is room.

    The old generation's rows stay as they are, and the shares are of what they leave. If many rows
    are `lagging` at higher rates, as in a new union, they come down to the current ones first.
    """
    table, filter_state = scalars.view(np.recarray)[0], by.scalars.view(np.recarray)[0]
    lower = partial(_lower, scalars, slots, by.scalars, by.cells, clock, np.empty(_STRETCH, U))
    heavy_bits = lower() if lagging else 0
    used, theta_bits, old_bits = weigh(scalars, slots)
    room = table.budget - old_bits
    while used - old_bits > FILL_AFTER_THINNING * room:
        while theta_bits > _THETA_SHARE * room:
            table.theta, theta_bits = int(table.theta * _THETA_RATIO), int(theta_bits * _THETA_RATIO)
        if heavy_bits > _PREFILTER_SHARE * room:
            filter_state.floor = math.log2(1.5 * filter_state.threshold) + filter_state.exponent
        elif used - old_bits - theta_bits > _COIN_SHARE * room:
            table.step = min(table.step + 1, LAST_STEP)
            table.coin_rate = RATES[table.step]
        prefilter.set_threshold(filter_state, by.cells)
        heavy_bits = lower()
        used, theta_bits, _ = weigh(scalars, slots)
    table.used = used
    _clear(scalars, slots)
