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
from beam_sketches.sketches.counters.table import Counters, CounterSpec
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.shard import Presence

_PREFILTER_SHARE = 0.65
_THETA_SHARE = 0.15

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
        return CounterSpec(budget, _PREFILTER_SHARE, _THETA_SHARE, named=True, history=self.history)

    def _sum(self, states: list[Counters]) -> AddedCounters:
        return AddedCounters(states, self._spec)

    def _presence(self, state: Counters) -> Presence:
        return state.presence()

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """Every count within eps times the lp norm (l2 by default)."""
        p = real_number(2 if goal.p is None else goal.p, "p", 0, math.inf, "()")
        dilution = goal.dilution(p) ** max(2 / p, 1)
        return (
            (60 + 25 * goal.draws * goal.eps**2)
            * (3 if options.get("history") else 1)
            * dilution
            / goal.eps**2
        )

    def count(self, item: Item, *, confidence: float = 0.95) -> Estimate:
        """The item's count. A light item that has no counter gets 0, with an upper bound."""
        confidence = check_confidence(confidence)
        item_hash, table = self._locate(item)
        if table is None:
            return exactly(0)
        number, key = table.row_of(item_hash), key_of(item_hash, KEY_BITS)
        if number != NONE:
            return estimates(table, table.take(np.array([number])), confidence)[0]
        if key < table["theta"]:
            return exactly(0)
        return Estimate(0, 0, int(table.consult(np.array([key]), 1 - confidence)[1][0]))

    def top(self, k: int = 10, *, confidence: float = 0.95) -> Ranking:
        """Up to k items with the largest counts, largest first."""
        k, confidence = whole_number(k, "k"), check_confidence(confidence)
        found: Ranking = []
        for table in self._states:
            if table.is_small_and_exact:
                found += [(item, exactly(count)) for item, count in table.counted_items()]
                continue
            found += _pairs(table, _largest(table, k), confidence)
        return _ranked(found)[:k]

    def heavy(self, eps: float, p: float = 2, *, confidence: float = 0.95) -> Ranking:
        """Every item whose count is at least `eps` times the lp norm of all counts, largest first.

        An item is listed when its interval reaches that threshold, so some just below it may be. If
        items without a counter could reach it too, a `RuntimeWarning` says so.
        """
        eps, p = real_number(eps, "eps", 0, 1, "(]"), real_number(p, "p", 0, math.inf, "()")
        threshold = eps * self._least_norm(p, z_score(confidence)) * (1 - 1e-12)
        found: Ranking = []
        for table, rows in self._named_rows():
            found += _pairs(table, rows[high_counts(table, rows, confidence) >= threshold], confidence)
        unseen = max((table.unseen for table in self._states), default=0)
        if unseen > threshold:
            warn(
                f"heavy({eps:g}, p={p:g}) asks for counts from {threshold:.3g}, but {self._description} "
                f"may miss counts below about {unseen:.3g}; use more memory, or HeavyHitters.sized",
                stacklevel=2,
            )
        return _ranked(found)

    def _named_rows(self) -> list[tuple[Counters, np.ndarray]]:
        return [(table, _named(table)) for table in self._states]

    def _least_norm(self, p: float, z: float) -> float:
        """A lower bound on the lp norm: large rows as they are, and the rest from the sample below theta."""
        shards = self._named_rows()
        unit = max((float(rows["low"].max(initial=1)) for _, rows in shards), default=1.0)
        certain = estimate = variance = 0.0
        for table, rows in shards:
            terms, rate = (rows["low"] / unit) ** p, max(table["theta"], 1) / ALL_KEYS
            large = rows["low"] >= (2 * 2**table.prefilter.log_threshold if table.prefilter.is_open else 0)
            sampled = terms[~large & (rows["key"] < table["theta"])]
            certain += terms.sum()
            estimate += terms[large].sum() + sampled.sum() / rate
            variance += sampled @ sampled * (1 - rate) / rate**2
        with np.errstate(over="ignore"):
            return float(unit * np.float64(max(certain, estimate - (z + 1) * math.sqrt(variance))) ** (1 / p))


def _named(table: Counters) -> np.ndarray:
    rows = table.by_key()
    return rows[rows["label"] > 0]


def _largest(table: Counters, k: int) -> np.ndarray:
    """The first k named rows, in the order of `_ranked`."""
    numbers = np.flatnonzero(table.column("label"))
    counts = np.concatenate([numbers[:0], *(likely_counts(table.take(part)) for part in stretches(numbers))])
    least = max(np.partition(counts, -k)[-k] if 0 < k < len(counts) else 0, 1)
    above, labels, starts = numbers[counts > least], table.column("label"), table.column("text_at")
    tied = heapq.nsmallest(
        k - len(above),
        numbers[counts == least],
        lambda row: table.spelling(int(labels[row]), int(starts[row])),
    )
    return table.take(np.append(above, np.array(tied, np.int64)))


def _pairs(table: Counters, rows: np.ndarray, confidence: float) -> Ranking:
    return list(zip(map(table.item, rows), estimates(table, rows, confidence), strict=True))


def _ranked(pairs: Ranking) -> Ranking:
    return sorted(pairs, key=lambda pair: (-pair[1].value, encode_item(pair[0])))
