"""How many items two sketches share.

Sketches under one seed sample the same items by their hashes, so the sample at the lower rate tells how
many are in both and in one only. A `Summary` knows its own number of items better than that sample does,
and generalized least squares carries that knowledge over to the three parts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from beam_sketches.model.estimate import Estimate, exactly, z_score
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.intervals import Spread, bounded
from beam_sketches.sketches.common.samples import SampleRate, common_rate, samples_by_shard
from beam_sketches.sketches.shard import Presence
from beam_sketches.sketches.union import require_addable

# There are five observations: three parts, from the common sample, and each sketch's own number of items.
_BOTH, _ONLY_A, _ONLY_B, _TOTAL_A, _TOTAL_B = range(5)
_PART_COUNT = 3
_OBSERVATION_COUNT = 5
_PARTS = slice(0, _PART_COUNT)
_TOTALS = slice(_PART_COUNT, _OBSERVATION_COUNT)
#: Turns the observations into how far the two parts of each sketch exceed its total.
_RESIDUALS = np.hstack([np.array([[1, 1, 0], [1, 0, 1]], float), -np.eye(2)])
#: The totals' variances are themselves estimates, so they are raised by this share.
_VARIANCE_MARGIN = 0.05


@dataclass(frozen=True)
class Overlap:
    """Numbers of items with a count above 0. `jaccard` is `both` over `either`, and 0 with no items.

    Args:
        both, either: The items that are in both sketches, and in at least one.
        only_a, only_b: The items that are in the first sketch alone, and in the second alone.
        jaccard: Jaccard's index.

    >>> print(bs.overlap(bs.Summary().update(["a", "b"]), bs.Summary().update(["b"])).jaccard)
    0.5 (exact)
    """

    both: Estimate
    only_a: Estimate
    only_b: Estimate
    either: Estimate
    jaccard: Estimate


class _Measured(NamedTuple):
    """Estimated numbers of items."""

    values: np.ndarray
    covariance: np.ndarray
    #: The most items that one item of the common sample stands for.
    weight: float


class _Side(NamedTuple):
    """What one sketch knows of one shard."""

    #: Its keys in the common sample.
    keys: np.ndarray
    #: For each of those keys, how much of its 1 in `total` comes from being sampled.
    shares: np.ndarray
    #: How many items one item of the sketch's own sample stands for.
    weight: float
    #: The best estimate of its number of items, and that estimate's variance.
    total: float
    variance: float


def _side(sample: Presence, common: SampleRate) -> _Side:
    weight = SampleRate(sample.bits, sample.theta).weight
    if sample.best is None:
        total = len(sample.keys) * weight
        variance = total * (weight - 1)
        shares = np.ones(len(sample.keys))
    else:
        total, variance, shares = sample.best
    keys = sample.keys >> (sample.bits - common.bits)
    is_common = keys < common.theta
    return _Side(keys[is_common], shares[is_common], weight, total, variance)


def _observe_shard(samples: list[Presence]) -> _Measured:
    """The five observations of one shard, from the two sketches' samples of it."""
    common = common_rate(samples)
    weight = common.weight
    side_a, side_b = (_side(sample, common) for sample in samples)
    a_in_b = np.isin(side_a.keys, side_b.keys)
    b_in_a = np.isin(side_b.keys, side_a.keys)

    values = np.zeros(_OBSERVATION_COUNT)
    values[_BOTH] = weight * a_in_b.sum()
    values[_ONLY_A] = weight * (~a_in_b).sum()
    values[_ONLY_B] = weight * (~b_in_a).sum()
    values[_TOTAL_A] = side_a.total
    values[_TOTAL_B] = side_b.total

    def covariance_with_total(side: _Side, is_in_part: np.ndarray) -> float:
        return (side.weight - 1) * weight * side.shares[is_in_part].sum()

    # The upper triangle of the covariance. Two observations vary together by the keys that both count.
    upper = np.diag([*(values[_PARTS] * (weight - 1)), side_a.variance, side_b.variance])
    upper[_BOTH, _TOTAL_A] = covariance_with_total(side_a, a_in_b)
    upper[_ONLY_A, _TOTAL_A] = covariance_with_total(side_a, ~a_in_b)
    upper[_BOTH, _TOTAL_B] = covariance_with_total(side_b, b_in_a)
    upper[_ONLY_B, _TOTAL_B] = covariance_with_total(side_b, ~b_in_a)
    _, rows_a, rows_b = np.intersect1d(side_a.keys, side_b.keys, return_indices=True)
    shared = side_a.shares[rows_a] @ side_b.shares[rows_b]
    upper[_TOTAL_A, _TOTAL_B] = (min(side_a.weight, side_b.weight) - 1) * weight * shared
    return _Measured(values, upper + np.triu(upper, 1).T, weight)


def _observe(a: Sketch, b: Sketch) -> _Measured:
    """The five observations, summed over the shards."""
    values = np.zeros(_OBSERVATION_COUNT)
    covariance = np.zeros((_OBSERVATION_COUNT, _OBSERVATION_COUNT))
    weight = 1.0
    for samples in samples_by_shard([a, b]):
        shard = _observe_shard(samples)
        values += shard.values
        covariance += shard.covariance
        weight = max(weight, shard.weight)
    if values[_TOTAL_A] == values[_TOTAL_B] and values[_ONLY_A] == 0 and values[_ONLY_B] == 0:
        # This is the same stream twice, so the two totals are one observation.
        covariance[_TOTAL_A, _TOTAL_B] = covariance[_TOTAL_A, _TOTAL_A]
        covariance[_TOTAL_B, _TOTAL_A] = covariance[_TOTAL_A, _TOTAL_A]
    return _Measured(values, covariance, weight)


def _fit_parts(observed: _Measured) -> _Measured:
    """The three parts by generalized least squares: the sample, corrected by how far it misses the totals."""
    extra_variances = np.zeros(_OBSERVATION_COUNT)
    # A part with no sampled item is not known to be empty, so each gets the variance of one more.
    extra_variances[_PARTS] = observed.weight * (observed.weight - 1)
    extra_variances[_TOTALS] = _VARIANCE_MARGIN * np.diag(observed.covariance)[_TOTALS]
    covariance = observed.covariance + np.diag(extra_variances)

    parts_with_residuals = (covariance @ _RESIDUALS.T)[_PARTS]
    residual_covariance = _RESIDUALS @ covariance @ _RESIDUALS.T
    gain = -parts_with_residuals @ np.linalg.pinv(residual_covariance, hermitian=True)
    estimator = np.eye(_PART_COUNT, _OBSERVATION_COUNT) + gain @ _RESIDUALS
    parts = np.maximum(estimator @ observed.values, 0)
    return _Measured(parts, estimator @ covariance @ estimator.T, observed.weight)


def _total(observed: _Measured, which: int, inserted: int, z: float) -> Estimate:
    """One sketch's number of items, which is at most the sum of the counts that were `inserted`."""
    value = observed.values[which]
    variance = observed.covariance[which, which]
    reach = Spread(variance, jump=variance / max(value, 1)).reach(z)
    return bounded(value, reach, most=inserted)


def _estimate(
    parts: _Measured, value: float, slopes: np.ndarray, limits: list[Estimate], z: float
) -> Estimate:
    """A function of the three parts, given by its value and its gradient. It exceeds none of the limits."""
    variance = float(slopes @ parts.covariance @ slopes)
    jump = float(slopes.max()) * (parts.weight - 1)
    found = bounded(value, Spread(variance, jump).reach(z), most=min(limit.high for limit in limits))
    value = min(found.value, *(limit.value for limit in limits))
    return Estimate(value, min(found.low, value), found.high)


def _either(parts: _Measured, total_a: Estimate, total_b: Estimate, z: float) -> Estimate:
    """The sum of the parts, which is at least each sketch's total and at most the sum of the two."""
    if_disjoint = Estimate(total_a.value + total_b.value, 0, total_a.high + total_b.high)
    found = _estimate(parts, float(parts.values.sum()), np.ones(_PART_COUNT), [if_disjoint], z)
    value = max(found.value, total_a.value, total_b.value)
    low = max(found.low, total_a.low, total_b.low)
    return Estimate(value, low, max(found.high, value))


def _jaccard(parts: _Measured, z: float) -> Estimate:
    """The share of all the items that are in both sketches."""
    either = float(parts.values.sum())
    if not either:
        return Estimate(0.0, 0.0, 1.0)
    share = parts.values[_BOTH] / either
    slopes = (np.eye(_PART_COUNT)[_BOTH] - share) / either
    return _estimate(parts, share, slopes, [Estimate(1.0, 1.0, 1.0)], z)


def _exact_overlap(observed: _Measured) -> Overlap:
    both, only_a, only_b = map(int, observed.values[_PARTS])
    either = both + only_a + only_b
    jaccard = both / max(either, 1)
    return Overlap(exactly(both), exactly(only_a), exactly(only_b), exactly(either), exactly(jaccard))


def overlap(a: Sketch, b: Sketch, *, confidence: float = 0.95) -> Overlap:
    """How many items are in both sketches, in one only and in either, and Jaccard's index.

    They are two of `Summary`, of `LevelSets` or of `HeavyHitters`, with the same seed and shards.

    Args:
        a, b: The two sketches.
        confidence: The level of the intervals.

    >>> print(bs.overlap(bs.Summary().update(["ann", "bob"]), bs.Summary().update(["bob"])).both)
    1 (exact)
    """
    z = z_score(confidence)
    require_addable([a, b], "overlap")
    observed = _observe(a, b)
    if observed.weight == 1 and not observed.covariance.any():
        return _exact_overlap(observed)
    parts = _fit_parts(observed)
    total_a = _total(observed, _TOTAL_A, a._weight, z)
    total_b = _total(observed, _TOTAL_B, b._weight, z)

    def part(which: int, lies_in: list[Estimate]) -> Estimate:
        """One of the three parts, which is no larger than a sketch that it lies in."""
        return _estimate(parts, parts.values[which], np.eye(_PART_COUNT)[which], lies_in, z)

    return Overlap(
        both=part(_BOTH, [total_a, total_b]),
        only_a=part(_ONLY_A, [total_a]),
        only_b=part(_ONLY_B, [total_b]),
        either=_either(parts, total_a, total_b, z),
        jaccard=_jaccard(parts, z),
    )
