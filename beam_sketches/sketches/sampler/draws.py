"""From a sampler's rows to its draws. A row's *size* is log2 of its scaled count, and the largest wins."""

import heapq
import math
from typing import NamedTuple, TypeGuard

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.model.batch import Batch
from beam_sketches.model.hashing import hash_bytes, key_of
from beam_sketches.model.operations import Op
from beam_sketches.sketches.counters import upkeep
from beam_sketches.sketches.counters.layout import KEY_BITS, ROW
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.sampler.race import Race

#: The most bits that an insertion adds to a table: for each bit of its count, and for a new row.
_BITS_PER_COUNT_BIT = 2
_BITS_PER_ROW = 200
#: Margins for the error of floats, in a running sum (as a share of it) and in a size.
_SUM_ROUNDING = 1e-12
_SIZE_ROUNDING = 1e-9
#: A uniform number is drawn from so many steps.
_UNIFORM_STEPS = 2**52


def log_scales(keys: np.ndarray, p: float) -> np.ndarray:
    """log2 of each key's scale."""
    out = np.empty(len(keys))
    upkeep.log_scales(frozen(np.array(keys)), p, out)
    return out


def is_racing(table: Counters) -> TypeGuard[Race]:
    """Whether the table's draws come from the race."""
    return isinstance(table, Race) and table.moments is not None


class _SizedRows(NamedTuple):
    """A table's rows whose count is above 0."""

    rows: np.ndarray
    #: Each row's likely count.
    counts: np.ndarray
    sizes: np.ndarray
    #: The sizes without what the prefilter adds to the counts.
    certain_sizes: np.ndarray


def _sized_rows(table: Counters, p: float) -> _SizedRows:
    rows = table.take(np.flatnonzero(table.column("low")))
    if is_racing(table):
        sizes = table.sizes(rows)
        return _SizedRows(rows, rows["low"] + table.missed(rows).likely, sizes, sizes)
    counts = rows["low"] + rows["guess"]
    scales = log_scales(rows["key"], p)
    return _SizedRows(rows, counts, np.log2(counts) + scales, np.log2(rows["low"]) + scales)


def _threshold(table: Counters) -> float:
    """The largest size that an item without a row in this table may have."""
    if is_racing(table):
        return table.race["highest_threshold"].item()
    return table.prefilter.log_threshold if table.prefilter.is_open else -math.inf


class Draws(NamedTuple):
    """The rows that were drawn."""

    row_numbers: np.ndarray
    #: Whether the draws follow the counts.
    is_reliable: bool


class Candidates:
    """The rows of all shards whose count is above 0, by key. The arrays have an entry for each row."""

    def __init__(self, tables: list[Counters], p: float) -> None:
        self.tables = tables
        self.p = p
        parts = [_sized_rows(table, p) for table in tables]
        rows = np.concatenate([np.zeros(0, ROW), *(part.rows for part in parts)])
        order = np.argsort(rows["key"])

        def by_key(columns: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([np.zeros(0), *columns])[order]

        self.rows = rows.take(order)
        #: Which of `tables` the row is in.
        self.table_numbers = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])[order]
        self.counts = by_key([part.counts for part in parts])
        self.sizes = by_key([part.sizes for part in parts])
        self.certain_sizes = by_key([part.certain_sizes for part in parts])
        #: The largest size that an item without a row may have.
        self.threshold = max(map(_threshold, tables), default=-math.inf)
        #: The key of the largest row, if there is one.
        self.leader = int(self.rows["key"][self.sizes.argmax()]) if len(order) else None

    def draw(self, k: int, replacement: bool) -> Draws:
        """Draw k rows; without replacement, fewer if there are fewer.

        The draws follow the counts if they beat every item without a row, and do so by what their rows have
        counted: a prefilter that is full of forgotten items lifts light ones above its threshold by noise
        alone.
        """
        drawn = np.argsort(-self.sizes, kind="stable")[:k]
        last_size = self.sizes[drawn[-1]] if len(drawn) == k else -math.inf
        if replacement and len(drawn):
            drawn, last_size = self._draw_with_replacement(drawn, k)
        least_size = min([last_size, *self.certain_sizes[drawn]])
        return Draws(drawn, is_reliable=least_size >= self.threshold)

    def _draw_with_replacement(self, largest: np.ndarray, k: int) -> tuple[np.ndarray, float]:
        """k independent draws among the `largest` rows, which come largest first, and the last draw's size.

        Each item is a Poisson process of rate count**p, whose first arrival is its scaled count**-p. The
        first k arrivals of all processes are k independent draws.
        """
        # The times rise, so this list is a heap already.
        arrivals = [(2 ** (-self.p * self.sizes[number]), number) for number in largest.tolist()]
        drawn = []
        for _ in range(k):
            time, number = arrivals[0]
            drawn.append(number)
            coin = hash_bytes(self.rows["key"][number].tobytes(), len(drawn)) % _UNIFORM_STEPS
            exponential = -math.log((coin + 0.5) / _UNIFORM_STEPS)
            rate = float(self.counts[number]) ** self.p
            heapq.heapreplace(arrivals, (time + exponential / rate, number))
        return np.array(drawn), -math.log2(time) / self.p


def events_before_change(
    candidates: Candidates, batch: Batch, hashes: np.ndarray, race_sizes: np.ndarray, room: float
) -> int:
    """How many of the batch's first events surely leave the leader in place.

    It can change only when it is forgotten, when an insertion lifts another item above it, or when a table
    overflows and starts its race, which draws all its rows anew. That may happen after `room` more bits.
    `race_sizes` has the size that each event draws if it goes to a race, and NaN for the other events.
    """
    is_insertion = batch.op == Op.INSERT
    if candidates.leader is None:
        return _first_true(is_insertion)
    keys = key_of(hashes, KEY_BITS)
    is_leader = keys == candidates.leader
    in_race = ~np.isnan(race_sizes)

    row_keys = candidates.rows["key"]
    row_numbers = np.minimum(np.searchsorted(row_keys, keys), len(row_keys) - 1)
    has_row = row_keys[row_numbers] == keys
    counts = _running_totals(keys, batch.value) + np.where(has_row, candidates.counts[row_numbers], 0.0)
    with np.errstate(divide="ignore"):
        scaled_sizes = np.log2(counts) + log_scales(keys, candidates.p)
    sizes = np.where(in_race, np.where(batch.value > 0, race_sizes, -math.inf), scaled_sizes)

    largest = candidates.sizes.max()
    leader_sizes = np.maximum.accumulate(np.where(is_leader, np.maximum(sizes, largest), largest))
    # Outside a race, the prefilter may add up to twice the threshold to an item's scaled count.
    highest_sizes = np.where(in_race, sizes, np.logaddexp2(sizes, candidates.threshold + 1))
    may_overtake = is_insertion & (highest_sizes >= leader_sizes - _SIZE_ROUNDING)
    may_change = np.where(is_leader, ~is_insertion, may_overtake)

    count_bits = _BITS_PER_COUNT_BIT * np.ceil(np.log2(batch.value + 1.0))
    row_bits = np.where(has_row & is_insertion, 0, _BITS_PER_ROW)
    may_start_race = np.cumsum(np.where(in_race, 0.0, count_bits + row_bits)) > room
    return _first_true(may_change | may_start_race)


def _running_totals(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each event, an upper bound on the sum of its key's values up to and with its own."""
    order = np.argsort(keys, kind="stable")
    sorted_keys = keys[order]
    sorted_values = values[order].astype(float)
    running = np.cumsum(sorted_values)
    starts_key = np.append(True, sorted_keys[1:] != sorted_keys[:-1])
    of_earlier_keys = np.maximum.accumulate(np.where(starts_key, running - sorted_values, 0))
    totals = np.empty(len(keys))
    totals[order] = running - of_earlier_keys + running[-1] * _SUM_ROUNDING
    return totals


def _first_true(flags: np.ndarray) -> int:
    """The index of the first true flag, or the number of flags if none is."""
    return int(np.argmax(np.append(flags, True)))
