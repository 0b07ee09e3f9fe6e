"""`LevelSets`: any sum over the items, under every operation (paper §5.1.3, Algorithm 1).

Level d runs heavy hitters on the items of depth d or more, one in 2**d of all. The deepest level
counts its items exactly; when it overflows it is copied to a new level with a prefilter, and halved.

The paper gives each band of counts to one level. Here each level corrects the one above it: with
y_d an item's φ as level d sees it (0 without a row), the estimate is the sum over items of

    y_0 + Σ_d 2**d · [depth >= d] · (y_d - y_(d-1)),

which telescopes to the exact φ in expectation whatever the upper levels get wrong. So there are no
band boundaries to shift at random.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from beam_sketches.sketches.common import sums
from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.common.intervals import (
    Phi,
    Spread,
    Unseen,
    counts_up_to,
    crossing_variance,
    typical_jump,
)
from beam_sketches.sketches.common.levels import AddedLevels, Levels, depth, places_for
from beam_sketches.sketches.counters.counts import likely_counts
from beam_sketches.sketches.counters.layout import ROW
from beam_sketches.sketches.counters.loop import ADMISSION_RISK
from beam_sketches.sketches.counters.sketch import GeneralSketch
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.shard import Presence

_LARGEST = 16


def _narrow(table: Counters, rows: np.ndarray) -> None:
    """A row's slack allows for the worst of every dropped prefilter. An item that one admitted met few.

    A row with little from the prefilter may have come by the coin, as an item does that is too slow.
    """
    usual = rows["guess"] + math.ceil(table.prefilter.margin(ADMISSION_RISK))
    by_prefilter = 4 * rows["guess"] >= 2**table.prefilter.log_threshold
    rows["slack"] = np.minimum(
        rows["slack"], np.where(by_prefilter, usual, usual + math.ceil(table.unseen / 3))
    )


def _admission_chances(table: Counters, counts: np.ndarray) -> np.ndarray:
    """How likely items that the table watches are to have a row. The threshold is three sigmas."""
    if not table.prefilter.is_open:
        return np.ones(len(counts))
    threshold = 2**table.prefilter.log_threshold
    # As in `_narrow`, an item is taken to have met few of the dropped prefilters.
    sigmas = 3 * (counts - threshold - (table.unseen - threshold) / 3) / threshold
    by_coin = -np.expm1(-counts * RATES[table["last_step"]]) * bool(table["last_step"])
    return np.maximum((1 + np.tanh(0.85 * sigmas)) / 2, by_coin)  # close to the normal distribution


def _unseen(shards: list[Levels]) -> Unseen:
    """An item has no row if the deepest level does not watch it, and each level that does has missed it."""
    counts = counts_up_to(2 * max((table.unseen for shard in shards for table in shard.filtered), default=0))
    most = np.zeros(len(counts))
    for shard in shards:
        missed, by_all = np.zeros(len(counts)), np.ones(len(counts))
        for table, deeper in pairwise([*shard.filtered, shard.exact]):
            by_all *= 1 - _admission_chances(table, counts)
            missed += (0.5 ** depth(table) - 0.5 ** depth(deeper)) * by_all
        most = np.maximum(most, missed)
    return Unseen(counts[most > 0], -np.log(np.minimum(most[most > 0], 1 - 2.0**-53)))


class _LevelEvidence(sums.Evidence):
    """The rows of all levels and shards, each with its weight in the telescoping sum."""

    def __init__(self, shards: list[Levels]) -> None:
        parts = [(np.zeros(0, ROW), np.zeros(0), np.zeros(0), np.zeros(0, bool))]
        for shard in shards:
            for table, deeper in zip(
                [*shard.filtered, shard.exact], [*shard.filtered, shard.exact, None][1:], strict=True
            ):
                rows = table.by_key()
                if table["aged"]:
                    _narrow(table, rows)
                own = np.full(len(rows), 2.0 ** depth(table))
                taken_back = (rows["key"] < deeper["limit"]) * 2.0 ** depth(deeper) if deeper else 0
                parts.append((rows, own, own - taken_back, np.full(len(rows), deeper is None)))
        self.rows, self.thinning, self.weights, self.deepest = map(np.concatenate, zip(*parts, strict=True))
        self.counts = likely_counts(self.rows)
        self.items = np.unique(self.rows["key"], return_inverse=True)[1]
        self.sparsest = max((2.0 ** depth(shard.exact) for shard in shards), default=1.0)
        self.unseen = _unseen(shards)

    def total(self, phi: Phi) -> float:
        return math.fsum(self.weights * phi(self.counts))

    def spread(self, phi: Phi) -> Spread:
        values = phi(self.counts)
        terms = np.bincount(self.items, self.weights * values)
        variances = terms**2 - np.bincount(self.items, self.weights * values**2)
        jumps = terms - np.bincount(self.items, values * (self.thinning == 1))
        ends = phi(self.rows["low"]) - values, phi(self.rows["low"] + self.rows["slack"]) - values
        under, over = np.maximum(-np.minimum(*ends), 0), np.maximum(np.maximum(*ends), 0)
        # The doubt in an upper row shows in the variance only when a deeper level has the item too.
        # The largest rows are too few to count on that.
        upper = np.flatnonzero(~self.deepest)
        largest = upper[np.argsort(-self.counts[upper], kind="stable")[:_LARGEST]]
        counts = self.counts[largest]
        step = phi(counts + np.minimum((self.rows["slack"][largest] + 2) // 3, counts)) - values[largest]
        doubt = self.thinning[largest] @ step**2
        shifts, weights = self.rows["slack"][upper] / 3, np.full(len(upper), self.sparsest)
        doubt += sum(crossing_variance(phi, self.counts[upper], way * shifts, weights) for way in (-1, 1))
        # The deepest level is in doubt only from merged checkpoints, and nothing corrects that.
        return Spread(
            max(float(variances.sum()), 0) + float(doubt),
            typical_jump(jumps, variances),
            *(float((self.thinning * side)[self.deepest].sum()) for side in (under, over)),
        )


class LevelSets(GeneralSketch[Levels], sums.SumSketch[Levels]):
    """Moments and entropy under forgets and any contraction; with `history`, time deletions too.

    Args:
        history: Whether to keep the insertions' times, which prefix and suffix deletions need.
        memory, seed, shards: As for `Sketch`.

    >>> bs.LevelSets(history=True).update(["a", "a", "a", bs.delete_prefix("a", 1)]).moment(2)
    Estimate(value=4, low=4, high=4, exact=True)
    """

    _least_bytes = 768

    def _new_state(self) -> Levels:
        return Levels(self._budget, self.history)

    def _sum(self, states: list[Levels]) -> AddedLevels:
        return AddedLevels(states)

    def _presence(self, state: Levels) -> Presence:
        return state.exact.presence()

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        p = max(goal.p or 0, 1)
        return 60 * p * p * (8 if options.get("history") else 1) * goal.draws * goal.dilution(p)

    @classmethod
    def _unseen_variance(cls, p: float, items: float, budget: float, options: dict[str, Any]) -> float:
        """Items just below a level's threshold are found by the next, which watches one in `gap`."""
        rows, places = budget / 18 / (8 if options.get("history") else 1), places_for(int(budget))
        if items < rows:
            return 0.0
        gap = min(2, places) * (items / rows) ** (1 / places)
        return (20 * gap) ** (min(p, 2) / 2) / (4 * rows)

    def _evidence(self) -> sums.Evidence:
        shards = self._states
        if any(shard.filtered or shard.exact.column("slack").any() for shard in shards):
            return _LevelEvidence(shards)
        return sums.Census([shard.exact.column("low").astype(np.int64) for shard in shards])
