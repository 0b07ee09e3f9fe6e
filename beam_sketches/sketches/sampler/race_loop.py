"""The compiled loop of the exponential race (Pettie and Wang, arXiv 2407.04931).

An insertion of weight w draws Y = Exp(1)/w, and each item has a one-sided p-stable number S from its hash.
Then (least Y / S)**p is exactly Exp(count**p). A row's *size* is log2(S / least Y). Its *pace* is
-log2(least Y) as a whole number of steps, which a race keeps in the field that a row calls `extra_mass`.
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
        ("threshold", "f8"),  # an item gets a row at a size above this
        ("highest_threshold", "f8"),  # the highest that it ever was: every item above this has its row
        ("salt", "i8"),  # of the coins
        ("parts", "i8"),  # how many streams were added up
    ],
    align=True,
)
#: The field of a row that holds its pace.
PACE = "extra_mass"
#: The pace is 0 at Y = 2**_LOG_LARGEST_Y, and rises by so many steps each time that Y halves.
_STEPS_PER_HALVING = 512
_LOG_LARGEST_Y = 6
#: -log2(Y) at the middle of the pace 0.
LOG_PACE_0 = 0.5 / _STEPS_PER_HALVING - _LOG_LARGEST_Y

# S is a product of two factors (Kanter), each from its own uniform draw.
_ANGLE_SALT = 5
_EXPONENTIAL_SALT = 6
#: The rows of `factor_bounds`.
_ANGLE = 0
_EXPONENTIAL = 1
#: `factor_bounds` sorts draws into bins by so many leading bits.
_BIN_BITS = 7
#: `uniform` takes so many leading bits of a coin.
_UNIFORM_BITS = 52
#: The threshold is removed when forgets leave less than this share of the table's budget in use.
_NEARLY_EMPTY = 0.2


@inlined
def _log_angle_factor(draw: float, p: float) -> float:
    """log2 of the factor of S that comes from a uniform angle. It rises with the draw."""
    angle = draw * math.pi
    log = math.log2(math.sin(p * angle)) - math.log2(math.sin(angle)) / p
    return log + (1 - p) / p * math.log2(math.sin((1 - p) * angle))


@inlined
def _log_exponential_factor(draw: float, p: float) -> float:
    """log2 of the factor of S that comes from an exponential. It rises with the draw."""
    return (p - 1) / p * math.log2(-math.log(draw))


@lru_cache(maxsize=8)
def factor_bounds(p: float) -> np.ndarray:
    """For each of the two factors of S, the most that its log2 is in each bin of its draw."""
    bins = 1 << _BIN_BITS
    if p == 1:
        return np.zeros((2, bins))
    upper_edges = [edge / bins for edge in range(1, bins)]
    bounds = np.full((2, bins), math.inf)  # the last bin has no bound
    bounds[_ANGLE, :-1] = [_log_angle_factor(edge, p) for edge in upper_edges]
    bounds[_EXPONENTIAL, :-1] = [_log_exponential_factor(edge, p) for edge in upper_edges]
    return bounds


@inlined
def _log_stable(key: int, p: float) -> float:
    """log2 of the item's S."""
    if p == 1:
        return 0.0
    angle_draw = uniform(remix(key, _ANGLE_SALT))
    exponential_draw = uniform(remix(key, _EXPONENTIAL_SALT))
    return _log_angle_factor(angle_draw, p) + _log_exponential_factor(exponential_draw, p)


@inlined
def _log_stable_bound(key: int, p: float, bounds: np.ndarray) -> float:
    """An upper bound on `_log_stable` that takes no logarithm. `bounds` is `factor_bounds(p)`."""
    bound = 0.0
    if p < 1:
        bound = bounds[_ANGLE, U(top_bits(remix(key, _ANGLE_SALT), _BIN_BITS))]
        bound += bounds[_EXPONENTIAL, U(top_bits(remix(key, _EXPONENTIAL_SALT), _BIN_BITS))]
    return bound


@inlined
def _coin(race: Any, key: int, time: int, clock: int) -> int:
    """The random bits from which an insertion draws its Y."""
    return remix(remix(key ^ race.salt, time), clock)


@inlined
def _pace(coin: int, weight: int) -> int:
    """The pace of an insertion's Y."""
    exponential = -math.log1p(-uniform(coin))
    return int((_LOG_LARGEST_Y - math.log2(exponential / weight)) * _STEPS_PER_HALVING)


@inlined
def _halvings_bound(coin: int, weight: int) -> int:
    """An upper bound on an insertion's -log2(Y), from bit lengths. With it, most need no logarithm."""
    return bit_length(weight) + (_UNIFORM_BITS + 2) - bit_length(top_bits(coin, _UNIFORM_BITS))


@inlined
def _size(key: int, pace: int, p: float) -> float:
    """log2(S / Y) for an item whose least Y has this pace."""
    return _log_stable(key, p) + pace / _STEPS_PER_HALVING + LOG_PACE_0


@compiled
def paces(
    scalars: np.ndarray, keys: np.ndarray, weights: np.ndarray, times: np.ndarray, clock: int, out: np.ndarray
) -> None:
    """Write the paces that a run of insertions draws to `out`."""
    for at in range(len(keys)):
        coin = _coin(scalars[0], keys[at], times[at], clock + at)
        out[at] = _pace(coin, max(weights[at], 1))


@compiled
def sizes(keys: np.ndarray, paces: np.ndarray, p: float, out: np.ndarray) -> None:
    """Write the sizes of items with these paces to `out`."""
    for at in range(len(keys)):
        out[at] = _size(keys[at], paces[at], p)


@inlined
def _forget(table: Any, race: Any, row: Any, text: np.ndarray) -> None:
    """Delete an item's row. A table that is left nearly empty admits every item again."""
    table.used -= row_cost(table, row)
    row.low = 0
    row.slack = 0
    settle(table, row, text, 0)
    if table.used < _NEARLY_EMPTY * table.budget:
        race.threshold = -math.inf


@inlined
def _add_to_row(table: Any, row: Any, weight: int, coin: int, most_halvings: int) -> None:
    """Count an insertion, and keep its pace if that is the item's highest."""
    table.used -= code_bits(row.low) + code_bits(row.extra_mass)
    row.low += weight
    if (most_halvings + _LOG_LARGEST_Y) * _STEPS_PER_HALVING > row.extra_mass:
        row.extra_mass = max(row.extra_mass, _pace(coin, weight))
    table.used += code_bits(row.low) + code_bits(row.extra_mass)


@inlined
def _set_first_pace(table: Any, row: Any, pace: int) -> None:
    """Give a new row its pace, and mark it as one that may have missed insertions."""
    table.used -= row_cost(table, row)
    row.extra_mass = pace
    row.slack = 1
    table.used += row_cost(table, row)


@compiled
def apply(
    store: CounterArrays,
    scalars: np.ndarray,
    p: float,
    bounds: np.ndarray,
    events: ShardEvents,
    first: int,
    clock: int,
) -> int:
    """Apply events from `first`, and return the next one. `bounds` is `factor_bounds(p)`.

    Stops after an event that takes the table over its budget, and before one that needs other arrays.
    """
    table = store.scalars[0]
    race = scalars[0]
    slots = store.slots
    rows = store.rows
    for at in range(first, len(events.op)):
        fetch_ahead(slots, rows, events.hash, at)
        key = top_bits(events.hash[U(at)], KEY_BITS)
        weight = events.value[U(at)]
        number, slot = find(slots, rows, key)
        if rarely(events.op[U(at)] != INSERT and number != NONE):
            _forget(table, race, rows[U(number)], store.text)
        if rarely(events.op[U(at)] != INSERT or weight == 0):
            continue
        if rarely(weight > table.most - table.inserted):  # the counts need wider rows
            return at
        coin = _coin(race, key, events.time[U(at)], clock + at)
        most_halvings = _halvings_bound(coin, weight)
        if number != NONE:
            _add_to_row(table, rows[U(number)], weight, coin, most_halvings)
        elif most_halvings + _log_stable_bound(key, p, bounds) > race.threshold:
            pace = _pace(coin, weight)
            if _size(key, pace, p) > race.threshold:
                if lacks_room(store, events.end[at] - events.start[at]):
                    return at
                number = admit(store, None, slot, key, 1.0, weight, 0)
                insert(store, None, number, events, at)
                _set_first_pace(table, rows[number], pace)
        table.inserted += weight
        if table.used > table.budget:
            return at + 1
    return len(events.op)
