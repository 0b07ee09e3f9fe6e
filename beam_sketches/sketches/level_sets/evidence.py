"""The estimate of a sum from the levels' rows, and its uncertainty.

With y_d an item's φ as the level of depth d sees it, the estimate is the sum over the items of
y_0 + Σ_d 2**d · [depth >= d] · (y_d - y_(d-1)). So a row counts 2**d times for its own level, and is
subtracted for the next level if that watches the item too.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.common.intervals import (
    Phi,
    Spread,
    Unseen,
    counts_up_to,
    crossing_variance,
    typical_jump,
)
from beam_sketches.sketches.common.sums import Evidence
from beam_sketches.sketches.counters.counts import likely_counts
from beam_sketches.sketches.counters.layout import ROW
from beam_sketches.sketches.counters.loop import ADMISSION_RISK
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.level_sets.levels import Levels, depth

#: So many of the largest rows have the uncertainty of their counts added to the variance directly.
_LARGEST_ROWS = 16
#: A prefilter's threshold, and a row's slack, are taken as so many standard deviations.
_SIGMAS = 3
#: An item is taken to have met one in so many of the prefilters that a table has dropped.
_DROPPED_PER_MET = 3
#: (1 + tanh(this * x)) / 2 is close to the normal distribution function.
_TANH_SLOPE = 0.85
_ALMOST_ONE = 1 - 2.0**-53
#: A row is taken to have come by the prefilter if so many times its guess reaches the threshold.
_THRESHOLD_PER_GUESS = 4


def _narrow_slack(table: Counters, rows: np.ndarray) -> None:
    """Lower the rows' slack, which allows for the worst of every dropped prefilter, to what is likely.

    An item that a prefilter admitted has met few of those. But a row that got little from the prefilter may
    have come by the coin, as an item does that is too slow for any one prefilter, and it keeps more slack.
    """
    slack_by_prefilter = rows["guess"] + math.ceil(table.prefilter.margin(ADMISSION_RISK))
    slack_by_coin = slack_by_prefilter + math.ceil(table.unseen / _DROPPED_PER_MET)
    came_by_prefilter = _THRESHOLD_PER_GUESS * rows["guess"] >= 2**table.prefilter.log_threshold
    likely_slack = np.where(came_by_prefilter, slack_by_prefilter, slack_by_coin)
    rows["slack"] = np.minimum(rows["slack"], likely_slack)


def _admission_chances(table: Counters, counts: np.ndarray) -> np.ndarray:
    """How likely an item that the table watches is to have a row, at each of these counts."""
    if not table.prefilter.is_open:
        return np.ones(len(counts))
    threshold = 2**table.prefilter.log_threshold
    lost_in_dropped = (table.unseen - threshold) / _DROPPED_PER_MET
    sigmas_above = _SIGMAS * (counts - threshold - lost_in_dropped) / threshold
    by_prefilter = (1 + np.tanh(_TANH_SLOPE * sigmas_above)) / 2
    if not table["last_step"]:  # the coin is not in use
        return by_prefilter
    by_coin = -np.expm1(-counts * RATES[table["last_step"]])
    return np.maximum(by_prefilter, by_coin)


def _miss_chances(shard: Levels, counts: np.ndarray) -> np.ndarray:
    """How likely an item is to have no row at any level, at each of these counts.

    That happens if the exact level does not watch it, and each level that does has missed it.
    """
    chances = np.zeros(len(counts))
    missed_so_far = np.ones(len(counts))
    for table, deeper in pairwise(shard.tables):
        missed_so_far *= 1 - _admission_chances(table, counts)
        share_watched_no_deeper = 0.5 ** depth(table) - 0.5 ** depth(deeper)
        chances += share_watched_no_deeper * missed_so_far
    return chances


def _unseen(shards: list[Levels]) -> Unseen:
    """The counts that an item without a row may have, in the shard that is likeliest to miss each."""
    largest = max((table.unseen for shard in shards for table in shard.filtered), default=0)
    counts = counts_up_to(2 * largest)
    chances = np.zeros(len(counts))
    for shard in shards:
        chances = np.maximum(chances, _miss_chances(shard, counts))
    may_be_missed = chances > 0
    hazards = -np.log(np.minimum(chances[may_be_missed], _ALMOST_ONE))
    return Unseen(counts[may_be_missed], hazards)


class _LevelRows(NamedTuple):
    """A level's rows, with their parts in the estimate."""

    rows: np.ndarray
    #: How many items each row stands for at its own level.
    level_weights: np.ndarray
    #: That, less what the next level subtracts.
    weights: np.ndarray
    is_exact_level: np.ndarray


def _level_rows(table: Counters, deeper: Counters | None) -> _LevelRows:
    """The rows of a level. `deeper` is the next level, or None after the exact one."""
    rows = table.by_key()
    if table["aged"]:
        _narrow_slack(table, rows)
    level_weights = np.full(len(rows), 2.0 ** depth(table))
    if deeper is None:
        return _LevelRows(rows, level_weights, level_weights, np.ones(len(rows), bool))
    subtracted = np.where(rows["key"] < deeper["limit"], 2.0 ** depth(deeper), 0.0)
    return _LevelRows(rows, level_weights, level_weights - subtracted, np.zeros(len(rows), bool))


class LevelEvidence(Evidence):
    """The rows of all levels and shards, each with its weight in the telescoping sum."""

    def __init__(self, shards: list[Levels]) -> None:
        levels = [_LevelRows(np.zeros(0, ROW), np.zeros(0), np.zeros(0), np.zeros(0, bool))]
        for shard in shards:
            levels += [_level_rows(table, deeper) for table, deeper in pairwise(shard.tables)]
            levels.append(_level_rows(shard.exact, deeper=None))
        self._rows = np.concatenate([level.rows for level in levels])
        self._level_weights = np.concatenate([level.level_weights for level in levels])
        self._weights = np.concatenate([level.weights for level in levels])
        self._is_exact_level = np.concatenate([level.is_exact_level for level in levels])
        # An item's rows at different levels share a number.
        _, self._item_numbers = np.unique(self._rows["key"], return_inverse=True)
        self._largest_weight = max((2.0 ** depth(shard.exact) for shard in shards), default=1.0)
        self.counts = likely_counts(self._rows)
        self.unseen = _unseen(shards)

    def total(self, phi: Phi) -> float:
        """The estimated sum of φ(count) over all items."""
        return math.fsum(self._weights * phi(self.counts))

    def spread(self, phi: Phi) -> Spread:
        """How far `total(phi)` may be from the truth, through the sampling of items and the rows' slack."""
        values = phi(self.counts)
        terms = self._by_item(self._weights * values)
        variances = terms**2 - self._by_item(self._weights * values**2)
        # Level 0 watches every item, so only the rest of an item's term comes from sampling.
        jumps = terms - self._by_item(np.where(self._level_weights == 1, values, 0.0))

        # The exact level has slack only from merged checkpoints, and no deeper level corrects for that.
        at_low = phi(self._rows["low"]) - values
        at_high = phi(self._rows["low"] + self._rows["slack"]) - values
        under = np.maximum(-np.minimum(at_low, at_high), 0)
        over = np.maximum(np.maximum(at_low, at_high), 0)
        return Spread(
            variance=max(float(variances.sum()), 0) + self._variance_from_slack(phi, values),
            jump=typical_jump(jumps, variances),
            under=float((self._level_weights * under)[self._is_exact_level].sum()),
            over=float((self._level_weights * over)[self._is_exact_level].sum()),
        )

    def _by_item(self, row_values: np.ndarray) -> np.ndarray:
        """For each item, the sum of these values over its rows."""
        return np.bincount(self._item_numbers, row_values)

    def _variance_from_slack(self, phi: Phi, values: np.ndarray) -> float:
        """The variance from inexact counts at the filtered levels that the rows' own variance lacks.

        A count's error shows there only when a deeper level has the item too. That cannot be relied on for
        the largest rows, which are too few, or for rows that may lie across a step of φ.
        """
        filtered = np.flatnonzero(~self._is_exact_level)
        by_falling_count = np.argsort(-self.counts[filtered], kind="stable")
        largest = filtered[by_falling_count[:_LARGEST_ROWS]]
        counts = self.counts[largest]
        errors = (self._rows["slack"][largest] + (_SIGMAS - 1)) // _SIGMAS  # rounded up
        changes = phi(counts + np.minimum(errors, counts)) - values[largest]
        from_largest = self._level_weights[largest] @ changes**2

        shifts = self._rows["slack"][filtered] / _SIGMAS
        weights = np.full(len(filtered), self._largest_weight)
        downward = crossing_variance(phi, self.counts[filtered], -shifts, weights)
        upward = crossing_variance(phi, self.counts[filtered], shifts, weights)
        return float(from_largest + (downward + upward))
