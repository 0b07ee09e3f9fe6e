"""The compiled loop of the exponential race (Pettie and Wang, arXiv 2407.04931).

An insertion of weight w draws Y = Exp(1)/w, and each item has a one-sided p-stable number S from its hash.
Then (least Y / S)**p is exactly Exp(count**p). A row's *size* is log2(S / least Y), and its `spare` holds
the least Y as a `pace`.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from beam_sketches.jit import U, compiled, inlined
from beam_sketches.jit.instructions import bit_length, rarely
from beam_sketches.model.hashing import remix, top_bits, uniform
from beam_sketches.model.operations import INSERT
from beam_sketches.sketches.common.packing import code_bits
from beam_sketches.sketches.counters.layout import KEY_BITS, NONE, CounterArrays, row_cost
from beam_sketches.sketches.counters.loop import admit, fetch_ahead, find, insert, lacks_room, settle
from beam_sketches.sketches.shard import ShardEvents

SCALARS = np.dtype(
    [
        ("floor", "f8"),  # an item gets a row at a size above this
        ("sure", "f8"),  # the highest floor ever: every item above it has its row
        ("salt", "i8"),
        ("parts", "i8"),  # how many streams were added up
    ],
    align=True,
)
#: A pace is this many steps for each halving of Y, from Y = 2**_SLOWEST.
_STEPS, _SLOWEST = 512, 6
#: -log2(Y) at the pace 0.
LOG_PACE_0 = 0.5 / _STEPS - _SLOWEST
_STABLE_SALT, _BIN_BITS = 5, 7
#: The floor drops when forgets leave less than this share of the table.
_EMPTY = 0.2


@inlined
def _log_factor(which: int, draw: float, p: float) -> float:
    """log2 of one of the two factors of S (Kanter). Both rise with their draw."""
    if which:
        return (p - 1) / p * math.log2(-math.log(draw))
    angle = draw * math.pi
    log = math.log2(math.sin(p * angle)) - math.log2(math.sin(angle)) / p
    return log + (1 - p) / p * math.log2(math.sin((1 - p) * angle))


@lru_cache(maxsize=8)
def ceilings(p: float) -> np.ndarray:
    """The most that each `_log_factor` is in each bin of its draw."""
    bins = 1 << _BIN_BITS
    if p == 1:
        return np.zeros((2, bins))
    return np.array(
        [[*(_log_factor(n, edge / bins, p) for edge in range(1, bins)), math.inf] for n in (0, 1)]
    )


@inlined
def _log_stable(key: int, p: float) -> float:
    if p == 1:
        return 0.0
    first, second = uniform(remix(key, _STABLE_SALT)), uniform(remix(key, _STABLE_SALT + 1))
    return _log_factor(0, first, p) + _log_factor(1, second, p)


@inlined
def _coin(race: Any, key: int, time: int, clock: int) -> int:
    return remix(remix(key ^ race.salt, time), clock)


@inlined
def _pace(coin: int, weight: int) -> int:
    return int((_SLOWEST - math.log2(-math.log1p(-uniform(coin)) / weight)) * _STEPS)


@inlined
def _size(key: int, pace: int, p: float) -> float:
    return _log_stable(key, p) + pace / _STEPS + LOG_PACE_0


@compiled
def paces(
    scalars: np.ndarray, keys: np.ndarray, weights: np.ndarray, times: np.ndarray, clock: int, out: np.ndarray
) -> None:
    """The paces that a run of insertions draws."""
    for at in range(len(keys)):
        out[at] = _pace(_coin(scalars[0], keys[at], times[at], clock + at), max(weights[at], 1))


@compiled
def sizes(keys: np.ndarray, paces: np.ndarray, p: float, out: np.ndarray) -> None:
    for at in range(len(keys)):
        out[at] = _size(keys[at], paces[at], p)


@compiled
def apply(
    store: CounterArrays,
    scalars: np.ndarray,
    p: float,
    most: np.ndarray,
    events: ShardEvents,
    first: int,
    clock: int,
) -> int:
    """Apply events from `first`, and return the next one. `most` is `ceilings(p)`.

    Stops after an event that takes the table over its budget, and before one that needs other arrays.
    """
    table, race, slots, rows = store.scalars[0], scalars[0], store.slots, store.rows
    for at in range(first, len(events.op)):
        fetch_ahead(slots, rows, events.hash, at)
        key, value = top_bits(events.hash[U(at)], KEY_BITS), events.value[U(at)]
        number, slot = find(slots, rows, key)
        if rarely(events.op[U(at)] != INSERT and number != NONE):
            row = rows[U(number)]
            table.used -= row_cost(table, row)
            row.low = row.slack = 0
            settle(table, row, store.text, 0)
            if table.used < _EMPTY * table.budget:
                race.floor = -math.inf
        if rarely(events.op[U(at)] != INSERT or value == 0):
            continue
        if rarely(value > table.most - table.inserted):
            return at
        coin = _coin(race, key, events.time[U(at)], clock + at)
        # -log2(Y) is below this, which spares most insertions their logarithms.
        fastest = bit_length(value) + 54 - bit_length(top_bits(coin, 52))
        if number != NONE:
            row = rows[U(number)]
            table.used -= code_bits(row.low) + code_bits(row.spare)
            row.low += value
            if (fastest + _SLOWEST) * _STEPS > row.spare:
                row.spare = max(row.spare, _pace(coin, value))
            table.used += code_bits(row.low) + code_bits(row.spare)
        else:
            bound = 0.0
            if p < 1:
                bound = most[0, U(top_bits(remix(key, _STABLE_SALT), _BIN_BITS))]
                bound += most[1, U(top_bits(remix(key, _STABLE_SALT + 1), _BIN_BITS))]
            pace = _pace(coin, value) if fastest + bound > race.floor else NONE
            if pace != NONE and _size(key, pace, p) > race.floor:
                if lacks_room(store, events.end[at] - events.start[at]):
                    return at
                number = admit(store, None, slot, key, 1.0, value, 0)
                insert(store, None, number, events, at)
                table.used -= row_cost(table, rows[number])
                rows[number].spare, rows[number].slack = pace, 1  # it may have missed insertions
                table.used += row_cost(table, rows[number])
        table.inserted += value
        if table.used > table.budget:
            return at + 1
    return len(events.op)
