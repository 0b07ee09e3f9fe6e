"""How many items have counts, in several sketches, that meet a condition.

Sketches under one seed sample the same items by their hashes, and a sampled item's count is exact. So the
condition is applied to the sample at the lowest rate, and the number that meet it is scaled up.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from beam_sketches.model.estimate import Estimate, exactly, z_score
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.intervals import Spread, bounded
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
    tables, weights = [np.zeros((len(sketches), 0), np.int64)], [np.zeros(0)]
    heaviest, doubt, nothing = 1.0, 0.0, [sketch._presence(sketch._new_state()) for sketch in sketches]
    for index in sorted(set[int]().union(*(sketch._shards for sketch in sketches))):
        sides = [
            sketch._presence(sketch._shards[index].state) if index in sketch._shards else empty
            for sketch, empty in zip(sketches, nothing, strict=True)
        ]
        counts, weight = _common_sample(sides)
        tables.append(counts)
        weights.append(np.full(counts.shape[1], weight))
        heaviest, doubt = max(heaviest, weight), doubt + sum(side.doubt for side in sides)
    chosen = np.concatenate(weights)[_meeting(condition, np.concatenate(tables, axis=1))]
    if heaviest == 1 and not doubt:
        return exactly(len(chosen))
    reach = Spread(float(chosen @ (chosen - 1)) + doubt, heaviest - 1).reach(z)
    return bounded(float(chosen.sum()), reach, least=0 if doubt else len(chosen))


def _require_comparable(condition: object, sketches: Sequence[object]) -> None:
    if not callable(condition) or not sketches:
        raise TypeError("distinct_where takes a condition and then the sketches, each as an argument")
    for place, sketch in enumerate(sketches, 1):
        if not isinstance(sketch, Sketch) or not isinstance(first := sketches[0], Sketch):
            raise TypeError(f"distinct_where takes sketches, but number {place} is {sketch!r:.80}")
        if (sketch.seed, sketch.shards) != (first.seed, first.shards):
            raise ValueError(
                f"distinct_where needs sketches with the same seed and shards, but number 1 is "
                f"{first._description} and number {place} is {sketch._description}"
            )


def _common_sample(sides: list[Presence]) -> tuple[np.ndarray, float]:
    """A row of counts for each side, over the items that all would have sampled; and each item's weight."""
    bits = min(side.bits for side in sides)
    theta = min(side.theta >> side.bits - bits for side in sides)
    keys = [side.keys >> side.bits - bits for side in sides]
    sampled = np.unique(np.concatenate([some[some < theta] for some in keys]))
    counts = np.zeros((len(sides), len(sampled)), np.int64)
    for row, some, side in zip(counts, keys, sides, strict=True):
        np.add.at(row, sampled.searchsorted(some[some < theta]), side.counts[some < theta])
    return counts, (1 << bits) / max(theta, 1)


def _meeting(condition: Callable[..., Any], counts: np.ndarray) -> np.ndarray:
    met = np.asarray(condition(*counts))
    if met.dtype != bool or met.shape != counts.shape[1:]:
        raise TypeError(
            f"the condition must give one boolean for each item, as (a > 0) & (b == 0) does, "
            f"but for {counts.shape[1]} items it gave {met.dtype} of shape {met.shape}"
        )
    return met
