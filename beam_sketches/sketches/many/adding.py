"""Making columns of sketches: from events, and by adding up other sketches.

Both sort rows by their sketch and their key, and then add up the rows that agree in the two.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beam_sketches.jit import U, compiled, frozen
from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.export import item_bytes
from beam_sketches.model.hashing import key_of
from beam_sketches.model.operations import FORGET
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.runs import bounds_of, sums_of
from beam_sketches.sketches.counters.layout import LABEL_KINDS
from beam_sketches.sketches.many.column import TOTALS, ExactColumn, Names
from beam_sketches.sketches.many.template import Template

#: The count of a row that stands for a forget.
_FORGOTTEN = -1
_WORD_BITS = 64


class _Rows(NamedTuple):
    """Rows to add up. Of a key's rows that count, the first with the least `rank` names the item."""

    keys: np.ndarray
    counts: np.ndarray
    ranks: np.ndarray


class _Sums(NamedTuple):
    """For each key that is left, the row that names it and its count; and the bounds of each sketch's."""

    sources: np.ndarray
    counts: np.ndarray
    bounds: np.ndarray


def _nearly_sorted(owners: np.ndarray, keys: np.ndarray, key_bits: int) -> np.ndarray:
    """The rows' numbers by owner, then by the leading bits of their keys, and then in their first order.

    NumPy sorts plain words several times as fast as it finds the order of anything. So each row gets a word
    that has its owner, as much of its key as there is room for, and its number.
    """
    number_bits = len(keys).bit_length()
    owner_bits = int(owners.max(initial=0)).bit_length()
    leading_bits = min(key_bits, _WORD_BITS - number_bits - owner_bits)
    words = owners.astype(U)
    words <<= U(leading_bits)
    words |= (keys >> (key_bits - leading_bits)).view(U)
    words <<= U(number_bits)
    words |= np.arange(len(keys), dtype=U)
    words.sort()
    words &= U((1 << number_bits) - 1)
    return words.view(np.int64)


@compiled
def _add_rows(rows: _Rows, order: np.ndarray, bounds: np.ndarray, sums: _Sums) -> None:
    """Add up each sketch's rows, which `order` lists between its `bounds`, nearly sorted by key."""
    written = 0
    for sketch in range(len(bounds) - 1):
        first = bounds[sketch]
        stop = bounds[sketch + 1]
        # An insertion sort finishes the order, and keeps that of equal keys.
        for place in range(first + 1, stop):
            row = order[place]
            free = place
            while free > first and rows.keys[order[free - 1]] > rows.keys[row]:
                order[free] = order[free - 1]
                free -= 1
            order[free] = row

        count = 0
        source = 0
        for place in range(first, stop):
            row = order[place]
            if rows.counts[row] == _FORGOTTEN:
                count = 0
            elif rows.counts[row] > 0:
                if count == 0 or rows.ranks[row] < rows.ranks[source]:
                    source = row
                count += rows.counts[row]
            is_last_of_key = place + 1 == stop or rows.keys[order[place + 1]] != rows.keys[row]
            if is_last_of_key and count > 0:
                sums.sources[written] = source
                sums.counts[written] = count
                written += 1
                count = 0
        sums.bounds[sketch + 1] = written


def _sums_of(rows: _Rows, owners: np.ndarray, sketches: int, key_bits: int) -> _Sums:
    """The sums of so many sketches. `owners` has the number of the one that each row is for."""
    order = _nearly_sorted(owners, rows.keys, key_bits)
    bounds = bounds_of(np.bincount(owners, minlength=sketches))
    sums = _Sums(np.empty(len(order), np.int64), np.empty(len(order), np.int64), np.zeros_like(bounds))
    _add_rows(_Rows(*map(frozen, rows)), order, bounds, sums)
    size = sums.bounds[-1]
    return _Sums(sums.sources[:size], sums.counts[:size], sums.bounds)


class DealtEvents(NamedTuple):
    """Insertions and forgets for so many `sketches`, each of which has its own in order.

    No sketch may have more than its template `surely_fits`, nor counts whose sum overflows.
    """

    events: Batch
    #: The number of each event's sketch.
    owners: np.ndarray
    sketches: int
    #: Whether the erased insertions have the count 0 already, so that the forgets only need counting.
    forgets_applied: bool = False


def from_events(template: Template, dealt: DealtEvents) -> ExactColumn:
    """New sketches of the events."""
    events = dealt.events
    counts = events.value
    if not dealt.forgets_applied:
        counts = np.where(events.op == FORGET, _FORGOTTEN, counts)
    keys = key_of(events.hashes(template.empty.seed), template.code.bits)
    rows = _Rows(keys, counts, ranks=constant(len(events), 0))
    sums = _sums_of(rows, dealt.owners, dealt.sketches, template.code.bits)
    names = _names_of(events, sums.sources) if template.keeps_text else None
    return ExactColumn(template, _totals_of(dealt), sums.bounds, keys[sums.sources], sums.counts, names)


def _names_of(events: Batch, rows: np.ndarray) -> Names:
    starts = events.start[rows]
    ends = events.end[rows]
    labels = 1 + LABEL_KINDS * (ends - starts) + events.kind[rows] % LABEL_KINDS
    return Names(item_bytes(events.data, starts, ends), labels)


def _totals_of(dealt: DealtEvents) -> np.ndarray:
    events = dealt.events
    is_forget = events.op == FORGET
    forgets = np.bincount(dealt.owners[is_forget], minlength=dealt.sketches)
    weights = np.zeros(dealt.sketches, np.int64)
    np.add.at(weights, dealt.owners, events.value)
    last_times = np.full(dealt.sketches, NO_TIME)
    np.maximum.at(last_times, dealt.owners, events.time)

    totals = np.zeros(dealt.sketches, TOTALS)
    totals["insertions"] = np.bincount(dealt.owners, minlength=dealt.sketches) - forgets
    totals["skipped_forgets" if dealt.forgets_applied else "forgets"] = forgets
    totals["weight"] = weights
    totals["last_time"] = last_times
    return totals


def continued(earlier: ExactColumn, places: np.ndarray, dealt: DealtEvents) -> ExactColumn:
    """As `from_events`, where the sketches at these `places` go on from those of `earlier`.

    The earlier rows count among the events that must fit.
    """
    template = earlier.template
    events = dealt.events
    keys = np.concatenate([earlier.keys, key_of(events.hashes(template.empty.seed), template.code.bits)])
    counts = np.concatenate([earlier.counts, np.where(events.op == FORGET, _FORGOTTEN, events.value)])
    owners = np.concatenate([places[earlier.owners], dealt.owners])
    sums = _sums_of(_Rows(keys, counts, constant(len(keys), 0)), owners, dealt.sketches, template.code.bits)
    names = None
    if earlier.names is not None:
        names = Names.concat([earlier.names, _names_of(events, np.arange(len(events)))]).take(sums.sources)

    totals = _totals_of(dealt)
    last_times = np.maximum(totals["last_time"][places], earlier.totals["last_time"])
    for name in TOTALS.names or ():
        totals[name][places] += earlier.totals[name]
    totals["last_time"][places] = last_times
    return ExactColumn(template, totals, sums.bounds, keys[sums.sources], sums.counts, names)


def added_up(parts: ExactColumn, bounds: np.ndarray) -> ExactColumn:
    """The sum of the sketches between each two `bounds`, which need not fit its budget.

    Each sum has at least one part, and the weights must not overflow. As in a union, an item that came in
    several types gets the one with the least label.
    """
    ranks = constant(len(parts.keys), 0) if parts.names is None else parts.names.labels
    owners = np.repeat(np.arange(len(bounds) - 1), np.diff(parts.bounds[bounds]))
    sums = _sums_of(_Rows(parts.keys, parts.counts, ranks), owners, len(bounds) - 1, parts.template.code.bits)
    totals = np.zeros(len(bounds) - 1, TOTALS)
    for name in TOTALS.names or ():
        totals[name] = sums_of(parts.totals[name], bounds)
    totals["last_time"] = np.maximum.reduceat(parts.totals["last_time"], bounds[:-1])
    return replace(parts.with_rows(sums.sources, sums.bounds, totals), counts=sums.counts)
