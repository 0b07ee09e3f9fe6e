"""Compiled passes over all rows: weighing, evicting, and moving them into new arrays."""

import math
from typing import Any

import numpy as np

from beam_sketches.model.compiled import compiled, prefetch
from beam_sketches.model.hashing import S, U, remix, uniform
from beam_sketches.sketches import gate
from beam_sketches.sketches.coin import RATES
from beam_sketches.sketches.counters.layout import FIRST_STEPS, NONE, checkpoint_cost, row_cost
from beam_sketches.sketches.counters.loop import find, index, log_scale, lost_mass, units_per_count

_TIE_SALT = 3


@compiled
def weigh(store: Any, found: np.ndarray, sizes: np.ndarray) -> int:
    """Describe the live rows and return how many there are.

    The lines of `found` get their numbers, keys, stored bits and masses; `sizes` gets log2 of the
    size by which each keeps its place.
    """
    table, gate_state, at = store.dials[0], store.gate[0], 0
    for number in range(table.rows):
        row = store.rows[number]
        if row.key == NONE:
            continue
        bits, link, mass = row_cost(table, row), S(row.oldest), row.low + row.spare
        while link != NONE:
            cost, stamps = checkpoint_cost(store.checkpoints[link])
            bits += cost + stamps * store.timeline[0].stamp_bits
            link = store.checkpoints[link].next
        found[0, at], found[1, at], found[2, at], found[3, at] = number, row.key, bits, mass
        if table.p:
            earlier = max(gate.estimate(store.cells, row.key), 0.0) / units_per_count(
                table, gate_state, row.key
            )
            sizes[at] = math.log2(mass + earlier) + log_scale(row.key, table.p)
        else:
            guess = 0 if row.first and mass <= 2.0 ** (row.first / FIRST_STEPS) else row.guess
            sizes[at] = math.log2(row.low + guess + 0.5 * uniform(remix(row.key, _TIE_SALT)))
        at += 1
    return at


@compiled
def evict(store: Any, keys: np.ndarray, masses: np.ndarray, clock: int) -> None:
    """Return rows' mass to the gate."""
    table, gate_state = store.dials[0], store.gate[0]
    for at in range(len(keys)):
        table.deposited = min(table.deposited + masses[at], table.inserted)
        gate.deposit(
            gate_state,
            store.cells,
            keys[at],
            masses[at] * units_per_count(table, gate_state, keys[at]),
            clock,
        )
    gate.set_bar(gate_state, store.cells)


@compiled
def move(store: Any, numbers: np.ndarray, rows: np.ndarray, text: np.ndarray, points: np.ndarray) -> None:
    """Fill an empty store with these rows of other arrays, their text and checkpoints laid end to end."""
    table = store.dials[0]
    table.rows = table.text = table.checkpoints = table.used = table.stamps = 0
    for at in range(len(numbers)):
        prefetch(store.slots, rows[numbers[min(at + 8, len(numbers) - 1)]].key & (len(store.slots) - 1))
        store.rows[table.rows] = rows[numbers[at]]
        row = store.rows[table.rows]
        index(store.slots, find(store.slots, store.rows, row.key)[1], row.key, table.rows)
        table.rows += 1
        table.used += row_cost(table, row)
        size = max((row.label - 1) // 3, 0)
        for offset in range(size):
            store.text[U(table.text + offset)] = text[U(row.text_at + offset)]
        row.text_at = table.text
        table.text += size
        link = S(row.oldest)
        row.oldest = NONE if link == NONE else table.checkpoints
        while link != NONE:
            store.checkpoints[table.checkpoints] = points[link]
            point, link, row.newest = (
                store.checkpoints[table.checkpoints],
                points[link].next,
                table.checkpoints,
            )
            table.checkpoints += 1
            point.next = NONE if link == NONE else table.checkpoints
            cost, stamps = checkpoint_cost(point)
            table.used += cost
            table.stamps += stamps


@compiled
def consult(store: Any, keys: np.ndarray, risk: float, estimates: np.ndarray, ceilings: np.ndarray) -> None:
    """What the gate says of these keys' mass, in counts."""
    table, gate_state = store.dials[0], store.gate[0]
    for at in range(len(keys)):
        weight = units_per_count(table, gate_state, keys[at])
        estimates[at] = gate.estimate(store.cells, keys[at]) / weight
        ceilings[at] = gate.ceiling(gate_state, store.cells, keys[at], risk) / weight + lost_mass(table, risk)


@compiled
def log_scales(keys: np.ndarray, p: float, out: np.ndarray) -> None:
    for at in range(len(keys)):
        out[at] = log_scale(keys[at], p)


@compiled
def light_mass(store: Any, bar: float) -> tuple[float, float]:
    """The sum, and the sum of squares, of the counts below the door, each up to the bar."""
    table, total, squares = store.dials[0], 0.0, 0.0
    for number in range(table.rows):
        row = store.rows[number]
        if NONE < row.key < table.door:
            total += min(row.low, bar)
            squares += min(row.low, bar) ** 2
    return total, squares


@compiled
def held_rows(store: Any, counts: np.ndarray) -> None:
    """Count the rows by their `held`."""
    for number in range(store.dials[0].rows):
        counts[store.rows[number].held] += store.rows[number].key != NONE


@compiled
def coin_seeds(rows: np.ndarray, numbers: np.ndarray, clock: int, seeds: np.ndarray) -> None:
    """The least rate at which the coin would have come up for any insertion that each row has counted."""
    for at in range(len(numbers)):
        row = rows[numbers[at]]
        coin, unflipped = remix(row.key, clock), row.low - (row.held > 0)
        seeds[at] = -math.log(uniform(coin)) / unflipped if unflipped > 0 else math.inf
        if row.held:
            seeds[at] = min(seeds[at], uniform(remix(coin, row.key)) * RATES[row.held - 1])
