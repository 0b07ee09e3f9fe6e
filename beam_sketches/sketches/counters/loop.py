"""The compiled loop of a table of counters. Rows lie in order of admission; `slots` is their hash index."""

import math
from typing import Any

import numpy as np

from beam_sketches.jit import S, U, compiled, inlined, not_inlined
from beam_sketches.jit.instructions import WORDS, first_word, prefetch, rarely
from beam_sketches.model.hashing import remix, top_bits, uniform
from beam_sketches.model.operations import CUSTOM, INSERT, contract_count
from beam_sketches.sketches.common import prefilter, timeline
from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.common.packing import code_bits, gains_bits
from beam_sketches.sketches.counters import history
from beam_sketches.sketches.counters.layout import (
    FIRST_STEPS,
    KEY_BITS,
    NONE,
    CounterArrays,
    Points,
    row_cost,
)
from beam_sketches.sketches.shard import ShardEvents

#: The chance that the high count given at admission is too low.
ADMISSION_RISK = 1e-3
_EXPONENTIAL_SALT = 2
_LOOK_AHEAD = 8


@inlined
def log_scale(key: int, p: float) -> float:
    """log2 of e**(-1/p), for the item's own standard exponential e (paper §3)."""
    return math.log(-math.log(uniform(remix(key, _EXPONENTIAL_SALT)))) * (-1 / (p * math.log(2)))


@inlined
def units_per_count(table: Any, filter_state: Any, key: int) -> float:
    """What one insertion of the item weighs in the prefilter."""
    if table.p == 0:
        return filter_state.per_unit
    return math.exp(math.log(2) * min(max(log_scale(key, table.p) - filter_state.exponent, -900.0), 900.0))


@inlined
def _tag(key: int, mask: int) -> int:
    return key >> KEY_BITS - 32 & ~mask


@inlined
def find(slots: np.ndarray, rows: np.ndarray, key: int) -> tuple[int, int]:
    """The key's row number and slot; or NONE and a free slot. A slot has part of the key above the number."""
    mask = len(slots) - 1
    slot, tag = key & mask, _tag(key, mask)
    if not rarely(slot + WORDS > mask):
        slot += first_word(slots, slot, tag, mask)
    while slots[U(slot)]:
        entry = slots[U(slot)] ^ tag
        if not rarely(entry > mask or rows[U(entry - 1)].key != key):
            return entry - 1, slot
        slot = (slot + 1) & mask
    return NONE, slot


@inlined
def index(slots: np.ndarray, slot: int, key: int, number: int) -> None:
    slots[U(slot)] = _tag(key, len(slots) - 1) | number + 1


@compiled
def row_of(slots: np.ndarray, rows: np.ndarray, key: int) -> int:
    return find(slots, rows, key)[0]


@inlined
def lost_mass(table: Any, risk: float) -> float:
    """A bound on an item's mass in dropped prefilters. After the first, it was all tails of the coin."""
    run = math.log(1 / risk) / RATES[table.last_step] if table.last_step else 0.0
    return min(float(table.lost), table.lost_early + run)


@inlined
def admit(
    store: CounterArrays, points: Points, slot: int, key: int, weight: float, value: int, held: int
) -> int:
    """Start a row, holding what the prefilter knows of the item's past."""
    table, filter_state, line = store.scalars[0], store.prefilter[0], store.timeline[0]
    number = table.rows
    table.rows += 1
    index(store.slots, slot, key, number)
    row = store.rows[number]
    row.low = row.guess = row.slack = row.spare = row.label = row.first = 0
    row.key, row.held = key, held
    if points is not None:
        row.oldest = row.newest = NONE
    if key >= table.theta:
        if table.firsts and value > 1:
            row.first = math.ceil(FIRST_STEPS * math.log2(float(value)))
        most = min(float(table.inserted), 9.2e18)
        bound = prefilter.ceiling(filter_state, store.cells, key, ADMISSION_RISK) / weight
        bound += lost_mass(table, ADMISSION_RISK)
        high = min(int(min(bound + 1, most)), table.inserted)
        likely = min(int(min(max(prefilter.estimate(store.cells, key), 0.0) / weight + 0.5, most)), high)
        if points is not None:
            history.append(table, row, points, line.earliest, line.latest, 0, likely, high)
        else:
            row.guess, row.slack = likely, high
    table.used += row_cost(table, row)
    return number


@inlined
def insert(store: CounterArrays, points: Points, number: int, events: ShardEvents, at: int) -> None:
    """An insertion that needs more than an addition: the item's text, or a checkpoint."""
    table, row = store.scalars[0], store.rows[number]
    table.used -= row_cost(table, row)
    if table.named and row.label == 0:
        start, size = events.start[at], events.end[at] - events.start[at]
        for offset in range(size):
            store.text[U(table.text + offset)] = events.data[U(start + offset)]
        row.label, row.text_at = 1 + 3 * size + events.kind[at] % 3, table.text
        table.text += size
    if points is not None:
        history.record(table, row, points, events.time[at], events.value[at])
    else:
        row.low += events.value[at]
    table.used += row_cost(table, row)


@not_inlined
def settle(table: Any, row: Any, text: np.ndarray, mass: int) -> None:
    """Finish taking away. A count of 0 loses its text, and its row if the prefilter never saw the item."""
    high = row.low + row.slack
    # A sampler keeps the forgotten mass, which decides how likely it was to see the forget.
    row.spare = max((mass if table.p else min(mass, high)) - row.low, 0)
    if high == 0:
        for offset in range((row.label - 1) // 3):
            text[row.text_at + offset] = 0
        row.label = row.held = row.first = 0
    if high == 0 and row.key < table.theta:
        row.key = NONE
    else:
        table.used += row_cost(table, row)


@not_inlined
def _contract(
    store: CounterArrays, points: Points, number: int, low: int, likely: int, high: int, mass: int
) -> None:
    """Give a row the results of a contraction."""
    table, row = store.scalars[0], store.rows[number]
    table.used -= row_cost(table, row)
    if points is not None:
        history.keep_newest(table, row, points, low, likely, high)
    else:
        row.low, row.guess, row.slack = low, likely - low, high - low
    settle(table, row, store.text, mass)


@not_inlined
def _take_away(store: CounterArrays, points: Points, number: int, op: int, argument: int, coin: int) -> None:
    table, row = store.scalars[0], store.rows[number]
    mass = row.low + row.spare
    if points is not None and op > CUSTOM:
        table.used -= row_cost(table, row)
        mass -= history.delete(table, row, points, store.timeline[0], op, argument, coin)
        settle(table, row, store.text, mass)
    else:
        low = contract_count(op, argument, S(row.low))
        likely = contract_count(op, argument, row.low + row.guess)
        high = contract_count(op, argument, row.low + row.slack)
        mass = mass if table.p else contract_count(op, argument, mass)
        _contract(store, points, number, low, likely, high, mass)


@compiled
def contract_rows(store: CounterArrays, points: Points, numbers: np.ndarray, results: np.ndarray) -> None:
    """Give each row the low, likely and high count and the mass in its column of `results`."""
    for at in range(len(numbers)):
        _contract(store, points, numbers[at], results[0, at], results[1, at], results[2, at], results[3, at])


@inlined
def lacks_room(store: CounterArrays, text_size: int) -> bool:
    table = store.scalars[0]
    return (
        table.rows == len(store.rows)
        or table.named * text_size > min(len(store.text) - table.text, table.longest)
        or table.checkpoints + 2 * table.history > len(store.checkpoints)
    )


@inlined
def fetch_ahead(slots: np.ndarray, rows: np.ndarray, hashes: np.ndarray, at: int) -> None:
    """Start loading the slot of one coming event, and the row of a nearer one, whose slot has arrived."""
    if rarely(at + 2 * _LOOK_AHEAD >= len(hashes)):
        return
    mask = len(slots) - 1
    prefetch(slots, top_bits(hashes[U(at + 2 * _LOOK_AHEAD)], KEY_BITS) & mask)
    prefetch(rows, (slots[U(top_bits(hashes[U(at + _LOOK_AHEAD)], KEY_BITS) & mask)] & mask) - 1)


@compiled
def apply(
    store: CounterArrays, points: Points, events: ShardEvents, first: int, stop: int, clock: int
) -> int:
    """Apply events from `first` to before `stop`, and return the next one.

    Stops after an event that takes the table over its budget, and before one that needs Python: a
    user's contraction, or an insertion that needs longer or wider arrays.
    """
    table, filter_state, line = store.scalars[0], store.prefilter[0], store.timeline[0]
    slots, rows, cells = store.slots, store.rows, store.cells
    hashes, ops, values = events.hash, events.op, events.value
    for at in range(first, stop):
        fetch_ahead(slots, rows, hashes, at)
        key, op, value = top_bits(hashes[U(at)], KEY_BITS), ops[U(at)], values[U(at)]
        if key >= table.limit or rarely(op == INSERT and value == 0):
            continue
        number, slot = find(slots, rows, key)
        if rarely(op != INSERT):
            table.touched |= cells.size > 0
            if number == NONE:
                continue
            if op == CUSTOM:
                return at
            _take_away(store, points, number, S(op), value, remix(key, clock + at))
        elif rarely(value > table.most - table.inserted):
            return at
        elif points is None and number != NONE and rows[U(number)].low > 0:
            low = S(rows[U(number)].low)
            rows[U(number)].low = low + value
            table.inserted += value
            if not rarely(gains_bits(low, value)):
                continue
            table.used += code_bits(low + value) - code_bits(low)
        else:
            weight, passes, held = 1.0, True, 0
            if number == NONE and key >= table.theta:
                weight = units_per_count(table, filter_state, key)
                passes = prefilter.estimate(cells, key) + value * weight >= filter_state.threshold
                if table.aged and uniform(remix(clock + at, key)) < value * RATES[table.step]:
                    passes, held = True, table.step + 1
            if passes and lacks_room(store, events.end[at] - events.start[at]):
                return at
            if points is not None:
                timeline.observe(line, events.time[U(at)])
            if passes:
                if number == NONE:
                    number = admit(store, points, slot, key, weight, value, held)
                insert(store, points, number, events, at)
            else:
                prefilter.deposit(filter_state, cells, key, value * weight, clock + at)
                table.deposited += value
            table.inserted += value
        if rarely(table.used + table.stamps * line.stamp_bits > table.budget):
            return at + 1
    return stop
