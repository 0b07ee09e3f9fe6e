"""Making room in a `Summary`: the rates fall, and rows leave as if they had always been that low.

A row that leaves keeps its slot, with a count of -1, until the rates are settled.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.jit import S, U, compiled, inlined
from beam_sketches.jit.instructions import bit_length, rarely
from beam_sketches.model.hashing import remix, uniform
from beam_sketches.sketches.common.coin import LAST_STEP, RATES, tails
from beam_sketches.sketches.common.prefilter import Prefilter, estimate, reading, set_threshold
from beam_sketches.sketches.summary import loop

FILL_AFTER_THINNING = 0.88
#: A row of so many times the prefilter's threshold is never dropped.
KEPT_FROM = 2
#: Nor is a row so large that the coin would be expected to sample so many of its insertions.
_KEPT_FROM_SAMPLES = 2

# The shares of the room beyond which theta falls, the coin's rate falls, and the prefilter's threshold rises.
_THETA_SHARE = 0.36
_COIN_SHARE = 0.46
_PREFILTER_SHARE = 0.25
# The factors by which theta falls and the threshold rises.
_THETA_RATIO = 0.8
_THRESHOLD_RATIO = 1.5

_SLOTS_AT_ONCE = 512
#: `_clear` knows of so many slots before the current one whether they are free.
_REMEMBERED = 63


class StoredBits(NamedTuple):
    """The bits that a table's rows take when stored."""

    total: int
    #: Of the current generation's rows below theta.
    below_theta: int
    old_generation: int


@inlined
def _is_heavy(table: Any, filter_state: Any, cells: np.ndarray, key: int, origin: int, size: float) -> bool:
    """Whether a row, whose item has about this size, is heavy enough to keep its own rate."""
    units = size * filter_state.per_unit
    if units > KEPT_FROM * filter_state.threshold:
        return True
    if table.is_union:  # the prefilter has what the other parts saw of the item
        least = min(reading(cells, key, 0), reading(cells, key, 1), reading(cells, key, 2))
        if least + units >= filter_state.threshold:
            return True
    return origin == loop.FILTERED and estimate(cells, key) + units >= filter_state.threshold


@inlined
def _flip_again(table: Any, key: int, count: int, origin: int, coin: int) -> tuple[int, int]:
    """A row's count and origin as if the coin had always had its current rate. `coin` has random bits.

    Each sampled insertion stays so with the ratio of the two rates, and otherwise leaves the count. If none
    stays, the coin is flipped for the other insertions, and those that come before its first success leave
    too.
    """
    own_step = max(loop.step_of(origin), loop.CERTAIN)
    chance_to_stay = RATES[U(table.step - own_step)]
    samples_before = 1 + (max(origin, 0) >> loop.STEP_BITS)
    samples = 0
    for _ in range(samples_before):
        coin = remix(coin, key)
        draw = uniform(coin)
        # Adding the comparisons avoids a branch that the CPU could not guess.
        samples += draw < chance_to_stay
        count -= draw >= chance_to_stay
    if (count != 0) & (samples == 0):
        count -= tails(table.coin_rate, uniform(remix(coin, key)), count)
    extra_samples = max(samples - 1, 0)
    return count, table.step | (extra_samples << loop.STEP_BITS)


@inlined
def _list_above_theta(rows: np.ndarray, first: int, theta: int, chosen: np.ndarray) -> int:
    """List in `chosen` the slots that have a row not below theta, among `len(chosen)` slots from `first`.

    Returns how many there are. Every slot is written, and the next overwrites one that does not belong, which
    avoids a branch that the CPU could not guess.
    """
    found = 0
    for slot in range(U(first), U(min(first + len(chosen), len(rows)))):
        chosen[U(found)] = slot
        found += (rows[slot].count > 0) & (rows[slot].key >= theta)
    return found


@compiled
def _lower_rows(
    scalars: np.ndarray,
    slots: loop.Slots,
    prefilter_scalars: np.ndarray,
    cells: np.ndarray,
    clock: int,
    chosen: np.ndarray,
) -> int:
    """Bring every row down to the current rates, and return the bits of those that were too heavy for it.

    Each row's coins come from its key, so the result does not depend on where the rows lie. `chosen` is space
    to work in.
    """
    table = scalars[0]
    filter_state = prefilter_scalars[0]
    rows = slots.rows
    origins = slots.origins
    theta = table.theta
    coin = remix(clock ^ table.salt, table.step)
    heavy_bits = 0
    for first in range(0, len(rows), len(chosen)):
        found = _list_above_theta(rows, first, theta, chosen)
        for place in range(found):
            slot = chosen[place]
            key = rows[slot].key
            count = rows[slot].count
            origin = S(origins[slot])
            step = max(loop.step_of(origin), loop.CERTAIN)
            size = float(count)
            if rarely(origin > loop.STEP_MASK):  # each further sample stands for 1 / rate insertions
                size += (origin >> loop.STEP_BITS) / RATES[step]
            if loop.old_count_at(slots, slot) or step >= table.step:
                continue  # it keeps the old generation's rate, or has the current one already
            if size * table.coin_rate >= _KEPT_FROM_SAMPLES:
                continue
            if rarely(_is_heavy(table, filter_state, cells, key, origin, size)):
                heavy_bits += loop.cost(table, slots, count, origin, 0)
            else:
                new_count, new_origin = _flip_again(table, key, count, origin, coin)
                origins[slot] = new_origin
                rows[slot].count = new_count - (new_count == 0)  # -1 marks a row that leaves
    return heavy_bits


@compiled
def _clear(scalars: np.ndarray, slots: loop.Slots) -> None:
    """Free the slots of the rows that left, and move each other row to the free slot nearest its home.

    It goes once round the table, from a free slot. Each slot is emptied, and its row is written back. Bit n
    of `free` says whether the slot n before this one is free. A slot without a row goes through the same
    steps, multiplied by 0, so that no branch depends on a row.
    """
    rows, origins, old_counts = slots
    slot = U(0)
    while rows[slot].count:
        slot += U(1)
    free = U(0)
    kept = 0
    for _ in range(len(rows)):
        key = rows[slot].key
        count = max(rows[slot].count, 0)
        stays = count > 0
        rows[slot].key = 0
        rows[slot].count = 0
        free = (free << U(1)) | U(1)
        distance_from_home = (slot - U(loop.home(rows, key))) * U(stays)
        if rarely(distance_from_home >= U(_REMEMBERED)):  # its home is far back, or across the array's end
            target = loop.find(rows, key)
            steps_back = min(U(S(slot - target) % len(rows)), U(_REMEMBERED))
        else:
            free_since_home = free & ((U(2) << distance_from_home) - U(1))
            steps_back = U(bit_length(S(free_since_home)) - 1)
            target = slot - steps_back
        rows[target].key = key * stays
        rows[target].count = count
        origins[target] = origins[slot]
        if len(old_counts):
            old_counts[target] = old_counts[slot]
        free ^= U(stays) << steps_back
        kept += stays
        slot = loop.next_slot(rows, slot)
    scalars[0].rows = kept


@compiled
def _add_up_bits(scalars: np.ndarray, slots: loop.Slots) -> tuple[int, int, int]:
    """The stored bits of all rows, of the current generation's below theta, and of the old generation's.

    Multiplying by the conditions avoids branches that the CPU could not guess.
    """
    table = scalars[0]
    total = 0
    below_theta = 0
    old_generation = 0
    for at in range(len(slots.rows)):
        row = slots.rows[at]
        old_count = loop.old_count_at(slots, U(at))
        bits = loop.cost(table, slots, row.count, S(slots.origins[at]), old_count) * (row.count > 0)
        total += bits
        old_generation += bits * (old_count > 0)
        below_theta += bits * ((old_count == 0) & (row.key < table.theta))
    return total, below_theta, old_generation


def stored_bits(scalars: np.ndarray, slots: loop.Slots) -> StoredBits:
    """The bits of a table's rows, counted anew."""
    return StoredBits(*_add_up_bits(scalars, slots))


def thin(scalars: np.ndarray, slots: loop.Slots, prefilter: Prefilter, clock: int, lagging: bool) -> None:
    """Lower the rate of whichever sample holds more than its share, until there is room.

    The old generation's rows stay as they are, and the shares are of what they leave. If many rows
    are `lagging` at higher rates, as in a new union, they come down to the current ones first.
    """
    table = scalars.view(np.recarray)[0]
    filter_state = prefilter.scalars.view(np.recarray)[0]
    work = np.empty(_SLOTS_AT_ONCE, U)
    lower_rows = partial(_lower_rows, scalars, slots, prefilter.scalars, prefilter.cells, clock, work)
    heavy_bits = lower_rows() if lagging else 0
    bits = stored_bits(scalars, slots)
    room = table.budget - bits.old_generation
    while bits.total - bits.old_generation > FILL_AFTER_THINNING * room:
        theta_bits = bits.below_theta
        while theta_bits > _THETA_SHARE * room:
            table.theta = int(table.theta * _THETA_RATIO)
            theta_bits = int(theta_bits * _THETA_RATIO)
        bits_above_theta = bits.total - bits.old_generation - theta_bits
        if heavy_bits > _PREFILTER_SHARE * room:
            # The least threshold is in counts, and `threshold` is in the prefilter's units.
            filter_state.least_log_threshold = (
                math.log2(_THRESHOLD_RATIO * filter_state.threshold) + filter_state.exponent
            )
        elif bits_above_theta > _COIN_SHARE * room:
            table.step = min(table.step + 1, LAST_STEP)
            table.coin_rate = RATES[table.step]
        set_threshold(filter_state, prefilter.cells)
        heavy_bits = lower_rows()
        bits = stored_bits(scalars, slots)
    table.used = bits.total
    _clear(scalars, slots)
