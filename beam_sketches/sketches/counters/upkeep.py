"""Compiled passes over all rows: weighing them, evicting some, and closing the gaps."""

import math

import numpy as np

from beam_sketches.jit import S, U, compiled
from beam_sketches.jit.instructions import prefetch
from beam_sketches.model.hashing import remix, uniform
from beam_sketches.sketches.common import prefilter
from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.counters import history, layout
from beam_sketches.sketches.counters.loop import find, log_scale, lost_mass, set_slot, units_per_count

_TIE_SALT = 3
#: Memory is fetched so many rows before it is needed.
_LOOK_AHEAD = 8
#: A row's bits are held to this, which fits a 32-bit number.
_MOST_ROW_BITS = 2**30


@compiled
def close_gaps(
    scalars: np.ndarray, rows: np.ndarray, points: layout.Points, stamp_bits: int, bits: np.ndarray
) -> int:
    """Move the live rows together, and add up their stored bits anew. Returns the size of their text.

    Unless `bits` is empty it gets each row's bits, with `stamp_bits` for each of its times. The hash index is
    stale until `reindex`.
    """
    table = scalars[0]
    kept = 0
    text_bytes = 0
    used = 0
    all_stamps = 0
    for number in range(table.rows):
        # Every row is copied, and the next one overwrites a deleted one. That avoids a branch.
        rows[U(kept)] = rows[U(number)]
        row = rows[U(kept)]
        is_live = row.key != layout.NONE
        cost = layout.row_cost(table, row)
        stamps = 0
        if points is not None:
            link = S(row.oldest)
            if link != layout.NONE and not is_live:
                history.release(table, points, link, row.newest)
            while link != layout.NONE and is_live:
                point_bits, point_stamps = layout.checkpoint_cost(points[link])
                cost += point_bits
                stamps += point_stamps
                link = points[link].next
        if len(bits):
            bits[U(kept)] = min(cost + stamps * stamp_bits, _MOST_ROW_BITS)
        kept += is_live
        text_bytes += is_live * layout.text_size_of(row)
        used += is_live * cost
        all_stamps += stamps
    table.rows = kept
    table.used = used
    table.stamps = all_stamps
    return text_bytes


@compiled
def reindex(
    scalars: np.ndarray, rows: np.ndarray, old_text: np.ndarray, text: np.ndarray, slots: np.ndarray
) -> None:
    """Enter rows that have no gaps in the empty index `slots`, and pack their text into `text`."""
    table = scalars[0]
    written = 0
    for number in range(table.rows):
        later_key = rows[U(min(number + _LOOK_AHEAD, table.rows - 1))].key
        prefetch(slots, later_key & (len(slots) - 1))
        row = rows[U(number)]
        _, free_slot = find(slots, rows, row.key)
        set_slot(slots, free_slot, row.key, number)
        old_start = row.text_at
        row.text_at = written
        for at in range(old_start, old_start + layout.text_size_of(row)):
            text[U(written)] = old_text[U(at)]
            written += 1
    table.text = written


@compiled
def weigh(store: layout.CounterArrays, log_sizes: np.ndarray) -> None:
    """Write log2 of each row's size, by which the smallest rows are chosen for eviction.

    A sampler's size is the item's mass, in its row and in the prefilter, times its scale. Any other table's
    is the likely count, with a random fraction that breaks ties.
    """
    table = store.scalars[0]
    filter_state = store.prefilter[0]
    for number in range(len(log_sizes)):
        row = store.rows[number]
        mass = row.low + row.extra_mass
        if table.p:
            earlier_units = max(prefilter.estimate(store.cells, row.key), 0.0)
            earlier_mass = earlier_units / units_per_count(table, filter_state, row.key)
            log_sizes[number] = math.log2(mass + earlier_mass) + log_scale(row.key, table.p)
        else:
            # A row that has seen only the large insertion that admitted it has no evidence for its guess.
            saw_only_first = row.first > 0 and mass <= 2.0 ** (row.first / layout.FIRST_STEPS)
            guess = 0 if saw_only_first else row.guess
            tie_break = 0.5 * uniform(remix(row.key, _TIE_SALT))
            log_sizes[number] = math.log2(row.low + guess + tie_break)


@compiled
def evict(store: layout.CounterArrays, numbers: np.ndarray, clock: int) -> None:
    """Delete the rows with these numbers, and return their mass to the prefilter."""
    table = store.scalars[0]
    filter_state = store.prefilter[0]
    for at in range(len(numbers)):
        prefetch(store.rows, numbers[U(min(at + _LOOK_AHEAD, len(numbers) - 1))])
        row = store.rows[U(numbers[at])]
        key = row.key
        mass = row.low + row.extra_mass
        row.key = layout.NONE
        table.deposited = min(table.deposited + mass, table.inserted)
        units = mass * units_per_count(table, filter_state, key)
        prefilter.deposit(filter_state, store.cells, key, units, clock)
    prefilter.set_threshold(filter_state, store.cells)


@compiled
def consult(
    store: layout.CounterArrays, keys: np.ndarray, risk: float, estimates: np.ndarray, ceilings: np.ndarray
) -> None:
    """Write the prefilter's estimate of each key's mass, and a bound that fails with this risk, in counts."""
    table = store.scalars[0]
    filter_state = store.prefilter[0]
    for at in range(len(keys)):
        weight = units_per_count(table, filter_state, keys[at])
        estimates[at] = prefilter.estimate(store.cells, keys[at]) / weight
        ceiling = prefilter.ceiling(filter_state, store.cells, keys[at], risk)
        ceilings[at] = ceiling / weight + lost_mass(table, risk)


@compiled
def log_scales(keys: np.ndarray, p: float, out: np.ndarray) -> None:
    """Write log2 of the factor by which an lp sampler scales each key's count."""
    for at in range(len(keys)):
        out[at] = log_scale(keys[at], p)


@compiled
def light_mass(store: layout.CounterArrays, threshold: float) -> tuple[float, float]:
    """The sum, and the sum of squares, of the counts below theta, each up to the threshold."""
    table = store.scalars[0]
    total = 0.0
    squares = 0.0
    for number in range(table.rows):
        row = store.rows[number]
        if row.key != layout.NONE and row.key < table.theta:
            count = min(row.low, threshold)
            total += count
            squares += count**2
    return total, squares


@compiled
def count_held_rows(store: layout.CounterArrays, counts: np.ndarray) -> None:
    """Add to `counts[n]` the number of live rows whose `held` is n."""
    table = store.scalars[0]
    for number in range(table.rows):
        row = store.rows[number]
        counts[row.held] += row.key != layout.NONE


@compiled
def least_coin_rates(rows: np.ndarray, clock: int, out: np.ndarray) -> None:
    """Draw for each row the least rate at which the coin would have sampled any insertion that it counted.

    The least of n fresh draws is taken as an exponential of rate n. A row that is held already has one
    insertion whose draw is known to lie below the rate that holds it.
    """
    for at in range(len(out)):
        row = rows[at]
        coin = remix(row.key, clock)
        unflipped = row.low - (row.held > 0)
        out[at] = -math.log(uniform(coin)) / unflipped if unflipped > 0 else math.inf
        if row.held:
            holding_rate = RATES[row.held - 1]
            out[at] = min(out[at], uniform(remix(coin, row.key)) * holding_rate)
