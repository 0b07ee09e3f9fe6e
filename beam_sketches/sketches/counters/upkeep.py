"""Compiled passes over all rows: weighing them, evicting some, and closing the gaps."""

import math

import numpy as np

from beam_sketches.jit import S, U, compiled
from beam_sketches.jit.instructions import prefetch
from beam_sketches.model.hashing import remix, uniform
from beam_sketches.sketches.common import prefilter
from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.counters import history, layout
from beam_sketches.sketches.counters.loop import find, index, log_scale, lost_mass, units_per_count

_TIE_SALT = 3


@compiled
def close_gaps(
    scalars: np.ndarray, rows: np.ndarray, points: layout.Points, stamp_bits: int, bits: np.ndarray
) -> int:
    """Move the live rows together, and add up their stored bits anew. Returns the size of their text.

    `bits` gets each row's, unless it is empty. The index is stale until `settle_in`.
    """
    table, kept, text, used, all_stamps = scalars[0], 0, 0, 0, 0
    for number in range(table.rows):
        rows[U(kept)] = rows[U(number)]
        row, stamps = rows[U(kept)], 0
        alive, cost = row.key != layout.NONE, layout.row_cost(table, row)
        if points is not None:
            link = S(row.oldest)
            if link != layout.NONE and not alive:
                history.release(table, points, link, row.newest)
            while link != layout.NONE and alive:
                more_bits, more_stamps = layout.checkpoint_cost(points[link])
                cost, stamps, link = cost + more_bits, stamps + more_stamps, points[link].next
        if len(bits):
            bits[U(kept)] = min(cost + stamps * stamp_bits, 2**30)
        kept, text = kept + alive, text + alive * max((row.label - 1) // 3, 0)
        used, all_stamps = used + alive * cost, all_stamps + stamps
    table.rows, table.used, table.stamps = kept, used, all_stamps
    return text


@compiled
def settle_in(
    scalars: np.ndarray, rows: np.ndarray, old_text: np.ndarray, text: np.ndarray, slots: np.ndarray
) -> None:
    """Give rows that have no gaps an empty index and a new place for their text."""
    table, written = scalars[0], 0
    for number in range(table.rows):
        prefetch(slots, rows[U(min(number + 8, table.rows - 1))].key & (len(slots) - 1))
        row = rows[U(number)]
        index(slots, find(slots, rows, row.key)[1], row.key, number)
        start, row.text_at = row.text_at, written
        for at in range(start, start + (row.label - 1) // 3):
            text[U(written)] = old_text[U(at)]
            written += 1
    table.text = written


@compiled
def weigh(store: layout.CounterArrays, sizes: np.ndarray) -> None:
    """log2 of the size by which each row keeps its place."""
    table, filter_state = store.scalars[0], store.prefilter[0]
    for number in range(len(sizes)):
        row = store.rows[number]
        mass = row.low + row.spare
        if table.p:
            earlier = max(prefilter.estimate(store.cells, row.key), 0.0) / units_per_count(
                table, filter_state, row.key
            )
            sizes[number] = math.log2(mass + earlier) + log_scale(row.key, table.p)
        else:
            guess = 0 if row.first and mass <= 2.0 ** (row.first / layout.FIRST_STEPS) else row.guess
            sizes[number] = math.log2(row.low + guess + 0.5 * uniform(remix(row.key, _TIE_SALT)))


@compiled
def evict(store: layout.CounterArrays, numbers: np.ndarray, clock: int) -> None:
    """Delete rows, and return their mass to the prefilter."""
    table, filter_state = store.scalars[0], store.prefilter[0]
    for at in range(len(numbers)):
        prefetch(store.rows, numbers[U(min(at + 8, len(numbers) - 1))])
        row = store.rows[U(numbers[at])]
        key, mass, row.key = row.key, row.low + row.spare, layout.NONE
        table.deposited = min(table.deposited + mass, table.inserted)
        units = mass * units_per_count(table, filter_state, key)
        prefilter.deposit(filter_state, store.cells, key, units, clock)
    prefilter.set_threshold(filter_state, store.cells)


@compiled
def consult(
    store: layout.CounterArrays, keys: np.ndarray, risk: float, estimates: np.ndarray, ceilings: np.ndarray
) -> None:
    """What the prefilter says of these keys' mass, in counts."""
    table, filter_state = store.scalars[0], store.prefilter[0]
    for at in range(len(keys)):
        weight = units_per_count(table, filter_state, keys[at])
        estimates[at] = prefilter.estimate(store.cells, keys[at]) / weight
        ceiling = prefilter.ceiling(filter_state, store.cells, keys[at], risk)
        ceilings[at] = ceiling / weight + lost_mass(table, risk)


@compiled
def log_scales(keys: np.ndarray, p: float, out: np.ndarray) -> None:
    for at in range(len(keys)):
        out[at] = log_scale(keys[at], p)


@compiled
def light_mass(store: layout.CounterArrays, threshold: float) -> tuple[float, float]:
    """The sum, and the sum of squares, of the counts below theta, each up to the threshold."""
    table, total, squares = store.scalars[0], 0.0, 0.0
    for number in range(table.rows):
        row = store.rows[number]
        if layout.NONE < row.key < table.theta:
            total += min(row.low, threshold)
            squares += min(row.low, threshold) ** 2
    return total, squares


@compiled
def held_rows(store: layout.CounterArrays, counts: np.ndarray) -> None:
    """Count the rows by their `held`."""
    for number in range(store.scalars[0].rows):
        counts[store.rows[number].held] += store.rows[number].key != layout.NONE


@compiled
def coin_seeds(rows: np.ndarray, clock: int, seeds: np.ndarray) -> None:
    """The least rate at which the coin would have come up for any insertion that each row has counted."""
    for at in range(len(seeds)):
        row = rows[at]
        coin, unflipped = remix(row.key, clock), row.low - (row.held > 0)
        seeds[at] = -math.log(uniform(coin)) / unflipped if unflipped > 0 else math.inf
        if row.held:
            seeds[at] = min(seeds[at], uniform(remix(coin, row.key)) * RATES[row.held - 1])
