"""The compiled loop of a table of counters.

Rows lie in order of admission, and `slots` is their hash index, with linear probing. Throughout, `table` is
the record of `layout.SCALARS`, `filter_state` is the prefilter's record, and `points` has the checkpoints.

`table.used` must always be the sum of the rows' stored bits. So a function that changes a row takes the
row's cost out first, and adds it again afterwards.
"""

import math
from typing import Any

import numpy as np

from beam_sketches.jit import S, U, compiled, inlined, not_inlined
from beam_sketches.jit.instructions import WORDS, first_word, prefetch, rarely
from beam_sketches.model.hashing import remix, top_bits, uniform
from beam_sketches.model.operations import CUSTOM, INSERT, LARGEST_FLOAT_COUNT, contract_count
from beam_sketches.sketches.common import prefilter, timeline
from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.common.packing import code_bits, gains_bits
from beam_sketches.sketches.counters import history
from beam_sketches.sketches.counters.layout import (
    FIRST_STEPS,
    KEY_BITS,
    LABEL_KINDS,
    NONE,
    CounterArrays,
    Points,
    row_cost,
    text_size_of,
)
from beam_sketches.sketches.shard import ShardEvents

#: The chance that the high count given at admission is too low.
ADMISSION_RISK = 1e-3
#: An insertion that starts a row takes a checkpoint for the item's past, and one for itself.
CHECKPOINTS_PER_INSERTION = 2

_EXPONENTIAL_SALT = 2
#: log2 of an insertion's weight is held within this, so that the weight is neither 0 nor infinite.
_MOST_LOG_WEIGHT = 900.0
_SLOT_BITS = 32
#: A row is fetched so many events before it is needed, and its slot twice as many.
_LOOK_AHEAD = 8
# The lines of the `results` that `contract_rows` takes.
_LOW, _LIKELY, _HIGH, _MASS = range(4)


@inlined
def log_scale(key: int, p: float) -> float:
    """log2 of e**(-1/p), for the item's own standard exponential e (paper §3)."""
    exponential = -math.log(uniform(remix(key, _EXPONENTIAL_SALT)))
    return math.log(exponential) * (-1 / (p * math.log(2)))


@inlined
def units_per_count(table: Any, filter_state: Any, key: int) -> float:
    """What one insertion of the item weighs in the prefilter's units. A sampler scales it by the item."""
    if table.p == 0:
        return filter_state.per_unit
    log_weight = log_scale(key, table.p) - filter_state.exponent
    log_weight = min(max(log_weight, -_MOST_LOG_WEIGHT), _MOST_LOG_WEIGHT)
    return math.exp(math.log(2) * log_weight)


@inlined
def _tag(key: int, mask: int) -> int:
    """The key's leading bits, placed in the part of a slot that lies above `mask`."""
    return (key >> (KEY_BITS - _SLOT_BITS)) & ~mask


@inlined
def find(slots: np.ndarray, rows: np.ndarray, key: int) -> tuple[int, int]:
    """The key's row number and slot; or NONE and the free slot where it would go.

    A free slot is 0. Any other has 1 + a row's number in its low bits, and above them a tag from the row's
    key, so that the rows of other keys are seldom read.
    """
    mask = len(slots) - 1
    slot = key & mask
    tag = _tag(key, mask)
    if not rarely(slot + WORDS > mask):
        slot += first_word(slots, slot, tag, mask)  # skips the slots of other tags, several at once
    while slots[U(slot)]:
        entry = slots[U(slot)] ^ tag  # 1 + the row's number if the tags are equal, and else above the mask
        if not rarely(entry > mask or rows[U(entry - 1)].key != key):
            return entry - 1, slot
        slot = (slot + 1) & mask
    return NONE, slot


@inlined
def set_slot(slots: np.ndarray, slot: int, key: int, number: int) -> None:
    """Make a slot point to the row with this key and number."""
    slots[U(slot)] = _tag(key, len(slots) - 1) | (number + 1)


@compiled
def row_of(slots: np.ndarray, rows: np.ndarray, key: int) -> int:
    """The key's row number, or NONE."""
    number, _ = find(slots, rows, key)
    return number


@inlined
def lost_mass(table: Any, risk: float) -> float:
    """A bound, which fails with this risk, on the mass that an item had in prefilters that were dropped.

    Since the coin came into use, an item without a row has had only insertions that the coin passed over, and
    a long run of those is unlikely.
    """
    longest_run = math.log(1 / risk) / RATES[table.last_step] if table.last_step else 0.0
    return min(float(table.lost), table.lost_early + longest_run)


@inlined
def _past_counts(store: CounterArrays, key: int, weight: float) -> tuple[int, int]:
    """The likely and the high count of a key that has no row. `weight` is the prefilter's units per count."""
    table = store.scalars[0]
    most = min(float(table.inserted), LARGEST_FLOAT_COUNT)
    bound = prefilter.ceiling(store.prefilter[0], store.cells, key, ADMISSION_RISK) / weight
    bound += lost_mass(table, ADMISSION_RISK)
    high = min(int(min(bound + 1, most)), table.inserted)
    estimate = max(prefilter.estimate(store.cells, key), 0.0) / weight
    likely = min(int(min(estimate + 0.5, most)), high)
    return likely, high


@inlined
def admit(
    store: CounterArrays, points: Points, slot: int, key: int, weight: float, value: int, held: int
) -> int:
    """Start a row in a free slot, with what the prefilter knows of the item's past. Returns the row's number.

    `weight` is the prefilter's units per count for this key. `value` is the count of the insertion that is
    admitted, which is not added yet. `held` is 0, or 1 + the step of the coin if that sampled the insertion.
    """
    table = store.scalars[0]
    number = table.rows
    table.rows += 1
    set_slot(store.slots, slot, key, number)
    row = store.rows[number]
    row.key = key
    row.low = 0
    row.guess = 0
    row.slack = 0
    row.extra_mass = 0
    row.label = 0
    row.held = held
    row.first = 0
    if points is not None:
        row.oldest = NONE
        row.newest = NONE
    if key >= table.theta:  # a key below theta has no past, or it would have a row
        if table.keeps_first and value > 1:
            row.first = math.ceil(FIRST_STEPS * math.log2(float(value)))
        likely, high = _past_counts(store, key, weight)
        if points is not None:
            times = store.timeline[0]
            history.append(table, row, points, times.earliest, times.latest, 0, likely, high)
        else:
            row.guess = likely
            row.slack = high
    table.used += row_cost(table, row)
    return number


@inlined
def insert(store: CounterArrays, points: Points, number: int, events: ShardEvents, at: int) -> None:
    """Add the insertion `events[at]` to a row, with the item's text and its time if those are wanted."""
    table = store.scalars[0]
    row = store.rows[number]
    table.used -= row_cost(table, row)
    if table.named and row.label == 0:
        start = events.start[at]
        size = events.end[at] - start
        for offset in range(size):
            store.text[U(table.text + offset)] = events.data[U(start + offset)]
        row.label = 1 + LABEL_KINDS * size + events.kind[at] % LABEL_KINDS
        row.text_at = table.text
        table.text += size
    if points is not None:
        history.record(table, row, points, events.time[at], events.value[at])
    else:
        row.low += events.value[at]
    table.used += row_cost(table, row)


@not_inlined
def settle(table: Any, row: Any, text: np.ndarray, mass: int) -> None:
    """Finish a removal from a row that has its new counts, and whose cost was taken out of `table.used`.

    `mass` is what the row's eviction should return to the prefilter. A count of 0 loses its text, and its row
    too if the prefilter never saw the item.
    """
    high = row.low + row.slack
    # A sampler keeps the forgotten mass, which decides how likely it was to see the forget.
    kept_mass = mass if table.p else min(mass, high)
    row.extra_mass = max(kept_mass - row.low, 0)
    if high == 0:
        for offset in range(text_size_of(row)):
            text[row.text_at + offset] = 0
        row.label = 0
        row.held = 0
        row.first = 0
    if high == 0 and row.key < table.theta:
        row.key = NONE
    else:
        table.used += row_cost(table, row)


@not_inlined
def _contract(
    store: CounterArrays, points: Points, number: int, low: int, likely: int, high: int, mass: int
) -> None:
    """Give a row the results of a contraction."""
    table = store.scalars[0]
    row = store.rows[number]
    table.used -= row_cost(table, row)
    if points is not None:
        history.keep_newest(table, row, points, low, likely, high)
    else:
        row.low = low
        row.guess = likely - low
        row.slack = high - low
    settle(table, row, store.text, mass)


@not_inlined
def _take_away(store: CounterArrays, points: Points, number: int, op: int, argument: int, coin: int) -> None:
    """Apply a forget, a built-in contraction or a time deletion to a row. `coin` has random bits."""
    table = store.scalars[0]
    row = store.rows[number]
    mass = row.low + row.extra_mass
    if points is not None and op > CUSTOM:  # the time deletions are the last operations
        table.used -= row_cost(table, row)
        mass -= history.delete(table, row, points, store.timeline[0], op, argument, coin)
        settle(table, row, store.text, mass)
    else:
        low = contract_count(op, argument, S(row.low))
        likely = contract_count(op, argument, row.low + row.guess)
        high = contract_count(op, argument, row.low + row.slack)
        if not table.p:  # a sampler keeps the forgotten mass
            mass = contract_count(op, argument, mass)
        _contract(store, points, number, low, likely, high, mass)


@compiled
def contract_rows(store: CounterArrays, points: Points, numbers: np.ndarray, results: np.ndarray) -> None:
    """Give each row the low, likely and high count and the mass in its column of `results`."""
    for at in range(len(numbers)):
        low = results[_LOW, at]
        likely = results[_LIKELY, at]
        high = results[_HIGH, at]
        mass = results[_MASS, at]
        _contract(store, points, numbers[at], low, likely, high, mass)


@inlined
def lacks_room(store: CounterArrays, text_size: int) -> bool:
    """Whether a new row, for an item of so many bytes, would need longer or wider arrays."""
    table = store.scalars[0]
    # `named` and `history` are 0 or 1, so multiplying by them avoids a branch.
    return (
        table.rows == len(store.rows)
        or table.named * text_size > min(len(store.text) - table.text, table.longest_item)
        or table.checkpoints + CHECKPOINTS_PER_INSERTION * table.history > len(store.checkpoints)
    )


@inlined
def fetch_ahead(slots: np.ndarray, rows: np.ndarray, hashes: np.ndarray, at: int) -> None:
    """Start loading the slot of one coming event, and the row of a nearer one, whose slot has arrived."""
    if rarely(at + 2 * _LOOK_AHEAD >= len(hashes)):
        return
    mask = len(slots) - 1
    far_key = top_bits(hashes[U(at + 2 * _LOOK_AHEAD)], KEY_BITS)
    prefetch(slots, far_key & mask)
    near_key = top_bits(hashes[U(at + _LOOK_AHEAD)], KEY_BITS)
    near_number = (slots[U(near_key & mask)] & mask) - 1
    prefetch(rows, near_number)


@compiled
def apply(  # noqa: C901, PLR0912, PLR0915
    store: CounterArrays, points: Points, events: ShardEvents, first: int, stop: int, clock: int
) -> int:
    """Apply events from `first` to before `stop`, and return the next one.

    Stops after an event that takes the table over its budget, and before one that needs Python: a
    user's contraction, or an insertion that needs longer or wider arrays.
    """
    table = store.scalars[0]
    filter_state = store.prefilter[0]
    times = store.timeline[0]
    slots = store.slots
    rows = store.rows
    cells = store.cells
    hashes = events.hash
    ops = events.op
    values = events.value
    for at in range(first, stop):
        fetch_ahead(slots, rows, hashes, at)
        key = top_bits(hashes[U(at)], KEY_BITS)
        op = ops[U(at)]
        value = values[U(at)]
        if key >= table.limit or rarely(op == INSERT and value == 0):
            continue
        number, slot = find(slots, rows, key)

        if rarely(op != INSERT):
            table.has_removals |= cells.size > 0  # the prefilter has cells only once it is open
            if number == NONE:
                continue
            if op == CUSTOM:
                return at
            _take_away(store, points, number, S(op), value, remix(key, clock + at))

        elif rarely(value > table.most - table.inserted):
            return at  # the rows are too narrow

        elif points is None and number != NONE and rows[U(number)].low > 0:
            # The row has its text and keeps no times, so an addition is all that it needs.
            low = S(rows[U(number)].low)
            rows[U(number)].low = low + value
            table.inserted += value
            if not rarely(gains_bits(low, value)):
                continue
            table.used += code_bits(low + value) - code_bits(low)

        else:
            # Any other insertion goes to a row, which may be a new one, or else to the prefilter.
            weight = 1.0
            goes_to_row = True
            held = 0
            if number == NONE and key >= table.theta:
                weight = units_per_count(table, filter_state, key)
                goes_to_row = prefilter.estimate(cells, key) + value * weight >= filter_state.threshold
                if table.aged and uniform(remix(clock + at, key)) < value * RATES[table.step]:
                    # The coin has sampled it.
                    goes_to_row = True
                    held = table.step + 1
            if goes_to_row and lacks_room(store, events.end[at] - events.start[at]):
                return at
            if points is not None:
                timeline.observe(times, events.time[U(at)])
            if goes_to_row:
                if number == NONE:
                    number = admit(store, points, slot, key, weight, value, held)
                insert(store, points, number, events, at)
            else:
                prefilter.deposit(filter_state, cells, key, value * weight, clock + at)
                table.deposited += value
            table.inserted += value

        if rarely(table.used + table.stamps * times.stamp_bits > table.budget):
            return at + 1
    return stop
