"""`HeavyHitters`: the largest counts, and any item's count, under every operation (paper §5.1, §5.2).

One table of counters behind a prefilter. Its errors are a share of the l2 norm of the light items, where
a Misra-Gries or Count-Min sketch errs by a share of the stream's length.
"""

import heapq
import math
from typing import Any

import numpy as np

from beam_sketches.model.estimate import Estimate, check_confidence, exactly, z_score
from beam_sketches.model.hashing import key_of
from beam_sketches.model.items import Item, encode_item
from beam_sketches.model.notices import warn
from beam_sketches.model.quantities import real_number, whole_number
from beam_sketches.sketches.common.bulk import stretches
from beam_sketches.sketches.counters.adding import AddedCounters
from beam_sketches.sketches.counters.counts import estimates, high_counts, likely_counts
from beam_sketches.sketches.counters.layout import ALL_KEYS, KEY_BITS, NONE
from beam_sketches.sketches.counters.sketch import GeneralSketch
from beam_sketches.sketches.counters.spec import CounterSpec
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.shard import Presence

_PREFILTER_SHARE = 0.65
_THETA_SHARE = 0.15
#: `heavy` lowers its threshold by this share, so that rounding cannot drop an item that is exactly at it.
ROUNDING = 1e-12
#: How many times the memory a goal takes when the insertions' times are kept.
_HISTORY_COST = 3
# A goal needs so many bytes for each counter, and so many more for each unit of its squared z-score.
# Fitted to measured errors (docs/accuracy.md).
_BYTES_PER_COUNTER = 60
_BYTES_PER_SQUARED_Z = 25

Ranking = list[tuple[Item, Estimate]]


class HeavyHitters(GeneralSketch[Counters]):
    """Top items and point counts, under forgets and any contraction; with `history`, time deletions too.

    Args:
        history: Whether to keep the insertions' times, which prefix and suffix deletions need.
        memory, seed, shards: As for `Sketch`.

    >>> bs.HeavyHitters().update(["a", "b", "a", "b", "b", bs.forget("b")]).top(1)
    [('a', Estimate(value=2, low=2, high=2, exact=True))]
    """

    _least_bytes = 384
    _names_items = True

    def _new_state(self) -> Counters:
        return Counters(self._spec(self._budget))

    def _spec(self, budget: int) -> CounterSpec:
        """The settings of a shard's table that may take `budget` bytes when stored."""
        return CounterSpec(budget, _PREFILTER_SHARE, _THETA_SHARE, named=True, history=self.history)

    def _sum(self, states: list[Counters]) -> AddedCounters:
        """One shard's tables from several sketches, added up for a union."""
        return AddedCounters(states, self._spec)

    def _presence(self, state: Counters) -> Presence:
        """The sample of items that one shard's table keeps: those whose key is below theta."""
        return state.presence()

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """The bytes that keep every count within eps times the lp norm (l2 by default)."""
        p = real_number(2 if goal.p is None else goal.p, "p", 0, math.inf, "()")
        dilution = goal.dilution(p) ** max(2 / p, 1)
        # The table needs about 1 / eps**2 counters, and more bytes for each at a higher confidence.
        bytes_per_counter = _BYTES_PER_COUNTER + _BYTES_PER_SQUARED_Z * goal.draws * goal.eps**2
        if options.get("history"):
            bytes_per_counter *= _HISTORY_COST
        return bytes_per_counter * dilution / goal.eps**2

    def count(self, item: Item, *, confidence: float = 0.95) -> Estimate:
        """The item's count. A light item that has no counter gets 0, with an upper bound."""
        confidence = check_confidence(confidence)
        item_hash, table = self._locate(item)
        if table is None:
            return exactly(0)
        row_number = table.row_of(item_hash)
        if row_number != NONE:
            (count,) = estimates(table, table.take(np.array([row_number])), confidence)
            return count
        key = key_of(item_hash, KEY_BITS)
        if key < table["theta"]:  # such an item would have a row
            return exactly(0)
        _, upper_bounds = table.consult(np.array([key]), 1 - confidence)
        return Estimate(0, 0, int(upper_bounds[0]))

    def top(self, k: int = 10, *, confidence: float = 0.95) -> Ranking:
        """Up to k items with the largest counts, largest first."""
        k = whole_number(k, "k")
        confidence = check_confidence(confidence)
        found: Ranking = []
        for table in self._states:
            if table.is_small_and_exact:
                found += [(item, exactly(count)) for item, count in table.counted_items()]
            else:
                found += _items_with_counts(table, _largest_rows(table, k), confidence)
        return _ranked(found)[:k]

    def heavy(self, eps: float, p: float = 2, *, confidence: float = 0.95) -> Ranking:
        """Every item whose count is at least `eps` times the lp norm of all counts, largest first.

        An item is listed when its interval reaches that threshold, so some just below it may be. If
        items without a counter could reach it too, a `RuntimeWarning` says so.
        """
        eps = real_number(eps, "eps", 0, 1, "(]")
        p = real_number(p, "p", 0, math.inf, "()")
        threshold = eps * _least_norm(self._states, p, z_score(confidence)) * (1 - ROUNDING)
        found: Ranking = []
        for table in self._states:
            rows = _named_rows(table)
            may_reach = high_counts(table, rows, confidence) >= threshold
            found += _items_with_counts(table, rows[may_reach], confidence)
        unseen = max((table.unseen for table in self._states), default=0)
        if unseen > threshold:
            warn(
                f"heavy({eps:g}, p={p:g}) asks for counts from {threshold:.3g}, but {self._description} "
                f"may miss counts below about {unseen:.3g}; use more memory, or HeavyHitters.sized",
                stacklevel=2,
            )
        return _ranked(found)


def _least_norm(tables: list[Counters], p: float, z: float) -> float:
    """A lower bound on the lp norm: large rows as they are, and the rest from the sample below theta."""
    rows_by_table = [_named_rows(table) for table in tables]
    # Counts are taken in units of the largest, so that their powers fit in a float.
    unit = max((float(rows["low"].max(initial=1)) for rows in rows_by_table), default=1.0)
    counted = 0.0
    estimate = 0.0
    variance = 0.0
    for table, rows in zip(tables, rows_by_table, strict=True):
        terms = (rows["low"] / unit) ** p
        sample_rate = max(table["theta"], 1) / ALL_KEYS
        least_large = 2 * 2**table.prefilter.log_threshold if table.prefilter.is_open else 0
        is_large = rows["low"] >= least_large
        sampled = terms[~is_large & (rows["key"] < table["theta"])]
        counted += terms.sum()
        estimate += terms[is_large].sum() + sampled.sum() / sample_rate
        variance += sampled @ sampled * (1 - sample_rate) / sample_rate**2
    least_moment = max(counted, estimate - (z + 1) * math.sqrt(variance))
    with np.errstate(over="ignore"):
        return float(unit * np.float64(least_moment) ** (1 / p))


def _named_rows(table: Counters) -> np.ndarray:
    """The rows that hold their item's text, by key."""
    rows = table.by_key()
    return rows[rows["label"] > 0]


def _largest_rows(table: Counters, k: int) -> np.ndarray:
    """The k rows with the largest counts, of those that hold their item's text. Ties go by that text."""
    labels = table.column("label")
    text_starts = table.column("text_at")
    row_numbers = np.flatnonzero(labels)
    counts_by_stretch = (likely_counts(table.take(stretch)) for stretch in stretches(row_numbers))
    counts = np.concatenate([np.zeros(0, np.int64), *counts_by_stretch])

    kth_count = np.partition(counts, -k)[-k] if 0 < k < len(counts) else 0
    least_count = max(kth_count, 1)
    above = row_numbers[counts > least_count]
    tied = row_numbers[counts == least_count]
    first_of_tied = heapq.nsmallest(
        k - len(above), tied, key=lambda row: table.spelling(int(labels[row]), int(text_starts[row]))
    )
    return table.take(np.append(above, np.array(first_of_tied, np.int64)))


def _items_with_counts(table: Counters, rows: np.ndarray, confidence: float) -> Ranking:
    return list(zip(map(table.item, rows), estimates(table, rows, confidence), strict=True))


def _ranked(pairs: Ranking) -> Ranking:
    """The largest count first, and equal counts in the order of their items' bytes."""

    def order(pair: tuple[Item, Estimate]) -> tuple[float, object]:
        item, count = pair
        return -count.value, encode_item(item)

    return sorted(pairs, key=order)
