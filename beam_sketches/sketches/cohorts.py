"""How many items have counts, in several sketches, that meet a condition.

Sketches under one seed sample the same items by their hashes, and a sampled item's count is exact. So the
condition is applied to the sample at the lowest rate, and the number that meet it is scaled up.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.model.estimate import Estimate, exactly, z_score
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.intervals import Spread, bounded
from beam_sketches.sketches.common.samples import common_rate, samples_by_shard
from beam_sketches.sketches.shard import Presence


def distinct_where(condition: Callable[..., Any], *sketches: Sketch, confidence: float = 0.95) -> Estimate:
    """How many items, of those in any of the sketches, have counts that meet the condition.

    The condition gets one NumPy array of counts for each sketch, and gives an array of booleans. The sketches
    are `Summary`, `LevelSets` or `HeavyHitters`, with the same seed and shards.

    Args:
        condition: A function that gives an array of booleans.
        sketches: The sketches, in the order of the condition's arguments.
        confidence: The level of the interval.

    >>> jan, feb = bs.Summary().update(["ann", "bob"]), bs.Summary().update(["bob", "bob"])
    >>> print(bs.distinct_where(lambda jan, feb: (jan > 0) & (feb >= 2), jan, feb))
    1 (exact)
    """
    z = z_score(confidence)
    _require_comparable(condition, sketches)
    count_tables = [np.zeros((len(sketches), 0), np.int64)]
    weights = [np.zeros(0)]
    largest_weight = 1.0
    doubt = 0.0
    for samples in samples_by_shard(sketches):
        rate = common_rate(samples)
        counts = _sampled_counts(samples, rate.bits, rate.theta)
        count_tables.append(counts)
        weights.append(np.full(counts.shape[1], rate.weight))
        largest_weight = max(largest_weight, rate.weight)
        doubt += sum(sample.doubt for sample in samples)

    meets_condition = _evaluate(condition, np.concatenate(count_tables, axis=1))
    chosen = np.concatenate(weights)[meets_condition]
    return _Sampled(
        len(chosen), float(chosen.sum()), float(chosen @ (chosen - 1)), largest_weight, doubt
    ).estimate(z)


class _Sampled(NamedTuple):
    """The sampled items that meet a condition: their number, the sum of their weights and its variance."""

    items: Any
    value: Any
    variance: Any
    largest_weight: Any
    doubt: Any

    def estimate(self, z: float) -> Estimate:
        """Of all the items that meet it."""
        if self.largest_weight == 1 and not self.doubt:
            return exactly(self.items)
        reach = Spread(self.variance + self.doubt, jump=self.largest_weight - 1).reach(z)
        return bounded(self.value, reach, 0 if self.doubt else self.items)


def retained(sketches: Sequence[Sketch], confidence: float) -> list[list[Estimate]]:
    """For each sketch, how many of the items that no earlier one has are in itself, and in each later one.

    Each figure is what `distinct_where` gives for the sketches up to the first of the two, and the second.
    """
    z = z_score(confidence)
    _require_comparable(retained, sketches)
    count = len(sketches)
    shape = (count, count)
    total = _Sampled(
        np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape), np.ones(shape), np.zeros(shape)
    )
    for samples in samples_by_shard(sketches):
        items, weights = _retained_in_shard(samples)
        doubts = np.array([sample.doubt for sample in samples])
        total.items[:] += items
        total.value[:] += items * weights
        total.variance[:] += items * weights * (weights - 1)
        np.maximum(total.largest_weight, weights, out=total.largest_weight)
        total.doubt[:] += np.cumsum(doubts)[:, None] + doubts * (1 - np.eye(count))
    return [
        [
            _Sampled(*cell).estimate(z)
            for cell in zip(*(field[first, first:].tolist() for field in total), strict=True)
        ]
        for first in range(count)
    ]


def _retained_in_shard(samples: list[Presence]) -> tuple[np.ndarray, np.ndarray]:
    """By the sample that first has them and by one that has them too: the sampled items, and their weight.

    An item is known to be new only if all the earlier samples would have had it.
    """
    count = len(samples)
    bits = common_rate(samples).bits
    thetas = np.array([sample.theta >> (sample.bits - bits) for sample in samples])
    lowest_so_far = np.minimum.accumulate(thetas)
    keys_by_sample = [np.unique(sample.keys[sample.counts > 0] >> (sample.bits - bits)) for sample in samples]
    keys = np.concatenate(keys_by_sample)
    owners = np.repeat(np.arange(count), list(map(len, keys_by_sample)))
    _, first_rows, key_numbers = np.unique(keys, return_index=True, return_inverse=True)
    cohorts = owners[first_rows][key_numbers]
    is_sampled = (keys < lowest_so_far[cohorts]) & (keys < thetas[owners])
    items = np.bincount((cohorts * count + owners)[is_sampled], minlength=count * count)
    common_thetas = np.minimum(lowest_so_far[:, None], thetas)
    return items.reshape(count, count), 2.0**bits / np.maximum(common_thetas, 1)


def _require_comparable(condition: object, sketches: Sequence[Any]) -> None:
    if not callable(condition) or not sketches:
        raise TypeError("distinct_where takes a condition and then the sketches, each as an argument")
    first = sketches[0]
    for number, sketch in enumerate(sketches, 1):
        if not isinstance(sketch, Sketch):
            raise TypeError(f"distinct_where takes sketches, but number {number} is {sketch!r:.80}")
        if sketch.seed != first.seed or sketch.shards != first.shards:
            raise ValueError(
                f"distinct_where needs sketches with the same seed and shards, but number 1 is "
                f"{first._description} and number {number} is {sketch._description}"
            )


def _sampled_counts(samples: list[Presence], bits: int, theta: int) -> np.ndarray:
    """A table of counts, with a row for each sample and a column for each key of `bits` bits below theta."""
    keys_by_sample = [sample.keys >> (sample.bits - bits) for sample in samples]
    all_keys = np.unique(np.concatenate([keys[keys < theta] for keys in keys_by_sample]))
    counts = np.zeros((len(samples), len(all_keys)), np.int64)
    for row, keys, sample in zip(counts, keys_by_sample, samples, strict=True):
        is_sampled = keys < theta
        np.add.at(row, all_keys.searchsorted(keys[is_sampled]), sample.counts[is_sampled])
    return counts


def _evaluate(condition: Callable[..., Any], counts: np.ndarray) -> np.ndarray:
    """Call the user's condition with the table's rows, and check that it gives a boolean for each column."""
    _, item_count = counts.shape
    result = np.asarray(condition(*counts))
    if result.dtype != bool or result.shape != (item_count,):
        raise TypeError(
            f"the condition must give one boolean for each item, as (a > 0) & (b == 0) does, "
            f"but for {item_count} items it gave {result.dtype} of shape {result.shape}"
        )
    return result
