"""The compiled loop of `Summary`, over an open-addressed table in which a count of 0 marks a free slot."""

import math
from typing import Any

import numpy as np

from beam_sketches.model.compiled import aside, compiled, inlined, prefetch
from beam_sketches.model.hashing import S, U, below, remix, top_bits, uniform
from beam_sketches.model.operations import CUSTOM, INSERT, contract_count
from beam_sketches.sketches import gate
from beam_sketches.sketches.packing import code_bits

#: The rate at which a row was admitted, by the row's step. The last is below 2**-80.
RATES = np.cumprod([1] + [0.75] * 200)
CERTAIN = 0
#: The step of a row that the gate admitted: certain too, but after insertions that it did not see.
GATED = -1

_DOOR_RATIO = 0.8
_DOOR_SHARE, _COIN_SHARE, _GATE_SHARE, _FILL_AFTER_THINNING = 0.36, 0.46, 0.25, 0.88
_LOOK_AHEAD = 12

ROW = np.dtype([("key", "i8"), ("count", "i8")], align=True)
DIALS = np.dtype(
    [
        ("door", "i8"),  # keys below this pass the item door
        ("step", "i8"),  # of the coin
        ("coin_rate", "f8"),
        ("rows", "i8"),
        ("row_limit", "i8"),  # above this the table needs more slots
        ("used", "i8"),  # bits, when stored
        ("budget", "i8"),
        ("key_bits", "i8"),
        ("key_cost", "i8"),
    ],
    align=True,
)


@inlined
def step_code(step: int, current: int) -> int:
    """Steps as stored, the common ones small: certain, the coin's own, gated, then the rest."""
    if step == CERTAIN:
        return 0
    return 1 if step == current else 2 if step == GATED else 2 + step


@inlined
def _cost(table: Any, count: int, step: int) -> int:
    return table.key_cost + code_bits(count - 1) + code_bits(step_code(step, table.step))


@inlined
def _home(rows: np.ndarray, key: int) -> int:
    return below(S(U(key) * U(0x9E3779B97F4A7C15)), len(rows))


@inlined
def _find(rows: np.ndarray, key: int) -> Any:
    """The slot that holds the key, or the free slot where it would go."""
    slot = U(_home(rows, key))
    while rows[slot].key != key and rows[slot].count != 0:
        slot = slot + U(1) if slot + U(1) < U(len(rows)) else U(0)
    return slot


@compiled
def slot_of(rows: np.ndarray, key: int) -> int:
    return S(_find(rows, key))


@inlined
def _put(table: Any, rows: np.ndarray, steps: np.ndarray, slot: Any, key: int, count: int, step: int) -> None:
    rows[slot].key, rows[slot].count, steps[slot] = key, count, step
    table.rows += 1
    table.used += _cost(table, count, step)


@aside
def _remove(rows: np.ndarray, steps: np.ndarray, hole: int) -> None:
    """Free a slot, moving back the rows that were displaced past it."""
    slot = hole
    while True:
        slot = slot + 1 if slot + 1 < len(rows) else 0
        if rows[slot].count == 0:
            break
        home = _home(rows, rows[slot].key)
        if (home <= hole) + (hole < slot) + (slot < home) == 2:  # the hole lies between, going round
            rows[hole].key, rows[hole].count, steps[hole] = rows[slot].key, rows[slot].count, steps[slot]
            hole = slot
    rows[hole].key, rows[hole].count = 0, 0


@aside
def _contract(table: Any, rows: np.ndarray, steps: np.ndarray, slot: int, count: int, one_less: int) -> None:
    """Set a row to a contraction's result; `one_less` is its result for a count smaller by one."""
    table.used -= _cost(table, rows[slot].count, S(steps[slot]))
    if count == 0:
        table.rows -= 1
        _remove(rows, steps, slot)
        return
    if count == one_less and steps[slot] != GATED:
        steps[slot] = CERTAIN  # the sampled insertion no longer makes a difference
    rows[slot].count = count
    table.used += _cost(table, count, S(steps[slot]))


@compiled
def contract_row(
    dials: np.ndarray, rows: np.ndarray, steps: np.ndarray, slot: int, count: int, one_less: int
) -> None:
    _contract(dials[0], rows, steps, slot, count, one_less)


@inlined
def _tails(rate: float, draw: float, most: int) -> int:
    """How many coins fail before the first success, up to `most`."""
    if draw < rate:
        return 0
    if draw >= rate * most:
        return most
    tails = math.log1p(-draw) / math.log1p(-rate)
    return int(tails) if tails < most else most


@compiled
def apply(
    dials: np.ndarray, rows: np.ndarray, steps: np.ndarray, gate_dials: np.ndarray, cells: np.ndarray,
    events: Any, first: int, clock: int,
) -> int:  # fmt: skip
    """Apply events from `first`. Returns the next one on a user's contraction or a full table."""
    table, sieve, key_bits = dials[0], gate_dials[0], dials[0].key_bits
    hashes, ops, values = events.hash, events.op, events.value
    for at in range(first, len(ops)):
        if at + _LOOK_AHEAD < len(ops):
            prefetch(rows, _home(rows, top_bits(hashes[U(at + _LOOK_AHEAD)], key_bits)))
        key, op, value = top_bits(hashes[U(at)], key_bits), ops[U(at)], values[U(at)]
        slot = _find(rows, key)
        count = rows[slot].count
        if op != INSERT:
            if count == 0:
                continue
            if op == CUSTOM:
                return at
            after, one_less = (
                contract_count(S(op), value, count),
                contract_count(S(op), value, count - 1),
            )
            _contract(table, rows, steps, S(slot), after, one_less)
        elif count:
            rows[slot].count = count + value
            table.used += code_bits(count + value - 1) - code_bits(count - 1)
        elif value == 0:
            continue
        elif key < table.door:
            _put(table, rows, steps, slot, key, value, CERTAIN)
        elif gate.estimate(cells, key) + value * sieve.per_unit >= sieve.bar:
            _put(table, rows, steps, slot, key, value, GATED)
        else:
            passed = _tails(table.coin_rate, uniform(remix(clock + at, key)), value)
            if passed < value:
                _put(table, rows, steps, slot, key, value - passed, table.step)
            if passed:
                gate.deposit(sieve, cells, key, passed * sieve.per_unit, clock + at)
        if table.used > table.budget or table.rows > table.row_limit:
            return at + 1
    return len(ops)


@compiled
def fill(
    dials: np.ndarray, rows: np.ndarray, steps: np.ndarray, old_rows: np.ndarray, old_steps: np.ndarray
) -> None:
    """Put rows into an empty table."""
    table = dials[0]
    table.rows = table.used = 0
    for at in range(len(old_rows)):
        key, count = old_rows[at].key, old_rows[at].count
        if count:
            _put(table, rows, steps, _find(rows, key), key, count, S(old_steps[at]))


@aside
def _thin_once(
    table: Any, rows: np.ndarray, steps: np.ndarray, sieve: Any, cells: np.ndarray, clock: int
) -> tuple[int, int]:
    """Bring every row down to the current rates. Returns the bits of door rows and of rows held heavy.

    Each row's coins come from its key, so the result does not depend on where the rows lie.
    """
    door_bits = heavy_bits = table.used = table.rows = 0
    slot = 0
    while rows[slot].count:
        slot += 1
    # Starting after a free slot, each row can be lifted out and put back in a single sweep.
    for _ in range(len(rows)):
        slot = slot + 1 if slot + 1 < len(rows) else 0
        key, count, step = rows[slot].key, rows[slot].count, S(steps[slot])
        if count == 0:
            continue
        rows[slot].key, rows[slot].count = 0, 0
        if key < table.door:
            door_bits += _cost(table, count, step)
        elif max(step, CERTAIN) < table.step and count * table.coin_rate < 2:
            units = count * sieve.per_unit
            if units > 2 * sieve.bar or (step == GATED and gate.estimate(cells, key) + units >= sieve.bar):
                heavy_bits += _cost(table, count, step)
            else:
                coin = remix(key, clock + (table.step << 48))
                if uniform(coin) >= RATES[table.step - max(step, CERTAIN)]:
                    count -= 1 + _tails(table.coin_rate, uniform(remix(coin, key)), count - 1)
                step = table.step
        if count:
            _put(table, rows, steps, _find(rows, key), key, count, step)
    return door_bits, heavy_bits


@compiled
def thin(
    dials: np.ndarray,
    rows: np.ndarray,
    steps: np.ndarray,
    gate_dials: np.ndarray,
    cells: np.ndarray,
    clock: int,
) -> None:
    """Lower the rate of whichever door holds more than its share, until there is room."""
    table, sieve = dials[0], gate_dials[0]
    door_bits = heavy_bits = 0
    for slot in range(len(rows)):
        key, count = rows[slot].key, rows[slot].count
        door_bits += ((key < table.door) & (count > 0)) * _cost(table, count, CERTAIN)
    while table.used > _FILL_AFTER_THINNING * table.budget:
        while door_bits > _DOOR_SHARE * table.budget:
            table.door, door_bits = int(table.door * _DOOR_RATIO), int(door_bits * _DOOR_RATIO)
        if heavy_bits > _GATE_SHARE * table.budget:
            sieve.floor = math.log2(1.5 * sieve.bar) + sieve.exponent
        elif table.used - door_bits > _COIN_SHARE * table.budget:
            table.step = min(table.step + 1, len(RATES) - 1)
            table.coin_rate = RATES[table.step]
        gate.set_bar(sieve, cells)
        door_bits, heavy_bits = _thin_once(table, rows, steps, sieve, cells, clock)
