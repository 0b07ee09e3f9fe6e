"""How many items two sketches share.

Sketches under one seed sample the same items by their hashes, so the sample at the lower rate tells how
many are in both and in one only. A `Summary` knows its own number of items better than that sample does,
and generalized least squares carries that knowledge over to the three parts.
"""

from dataclasses import dataclass

import numpy as np

from beam_sketches.model.estimate import Estimate, exactly, z_score
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.intervals import Spread, bounded
from beam_sketches.sketches.shard import Presence
from beam_sketches.sketches.union import require_addable

#: What each observation measures of (both, only a, only b): the sample's three, then each side's total.
_DESIGN = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1]], float)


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


def _observe(sides: list[Presence]) -> tuple[np.ndarray, np.ndarray, float]:
    """One shard's five observations, their covariance, and the weight of a sampled item."""
    bits = min(side.bits for side in sides)
    theta = min(side.theta >> side.bits - bits for side in sides)
    weight = (1 << bits) / max(theta, 1)
    inside = [side.keys >> side.bits - bits < theta for side in sides]
    a, b = (side.keys[some] >> side.bits - bits for side, some in zip(sides, inside, strict=True))
    shared = np.isin(a, b), np.isin(b, a)
    seen, covariance = np.zeros(5), np.zeros((5, 5))
    seen[:3] = weight * np.array([shared[0].sum(), (~shared[0]).sum(), (~shared[1]).sum()])
    covariance[:3, :3] = np.diag(seen[:3] * (weight - 1))
    owns, shares = [(1 << side.bits) / max(side.theta, 1) for side in sides], []
    for number, (side, own) in enumerate(zip(sides, owns, strict=True)):
        size = len(side.keys)
        total, variance, share = side.best or (size * own, size * own * (own - 1), np.ones(size))
        shares.append(share[inside[number]])
        seen[3 + number], covariance[3 + number, 3 + number] = total, variance
        for part, some in ((0, shared[number]), (1 + number, ~shared[number])):
            covariance[part, 3 + number] = (own - 1) * weight * shares[-1][some].sum()
    _, in_a, in_b = np.intersect1d(a, b, return_indices=True)
    covariance[3, 4] = (min(owns) - 1) * weight * (shares[0][in_a] @ shares[1][in_b])
    return seen, np.triu(covariance) + np.triu(covariance, 1).T, weight


def _combine(seen: np.ndarray, covariance: np.ndarray, weight: float) -> tuple[np.ndarray, np.ndarray]:
    """The three parts and their covariance. The sample is corrected by its misses of the two totals."""
    misses = np.hstack([_DESIGN[3:], -np.eye(2)])
    # A part with no sampled item is not known to be empty, and the variances are themselves estimates.
    doubt = covariance + np.diag([*[weight * (weight - 1)] * 3, *0.05 * np.diag(covariance)[3:]])
    gain = -(doubt @ misses.T)[:3] @ np.linalg.pinv(misses @ doubt @ misses.T, hermitian=True)
    mix = np.eye(3, 5) + gain @ misses
    return np.maximum(mix @ seen, 0), mix @ doubt @ mix.T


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
    seen, covariance, weight, nothing = np.zeros(5), np.zeros((5, 5)), 1.0, a._presence(a._new_state())
    for index in sorted(a._shards.keys() | b._shards.keys()):
        sides = [s._presence(s._shards[index].state) if index in s._shards else nothing for s in (a, b)]
        more, spread, heaviest = _observe(sides)
        seen, covariance, weight = seen + more, covariance + spread, max(weight, heaviest)
    if weight == 1 and not covariance.any():
        counts = [*map(int, seen[:3]), int(seen[:3].sum())]
        return Overlap(*map(exactly, (*counts, counts[0] / max(counts[3], 1))))
    if seen[3] == seen[4] and not seen[1:3].any():  # the same stream twice, whose two totals are one
        covariance[3, 4] = covariance[4, 3] = covariance[3, 3]
    parts, spread = _combine(seen, covariance, weight)

    jumps = (np.diag(covariance) / np.maximum(seen, 1))[3:]
    # No part is larger than a side that it lies in, and all three together hold each side.
    totals = [
        bounded(seen[side], Spread(covariance[side, side], jump).reach(z), most=sketch._weight)
        for side, jump, sketch in zip((3, 4), jumps, (a, b), strict=True)
    ]

    def estimate(value: float, slopes: np.ndarray, *within: Estimate) -> Estimate:
        jump = float(slopes.max()) * (weight - 1)
        reach = Spread(float(slopes @ spread @ slopes), jump).reach(z)
        found = bounded(value, reach, most=min((side.high for side in within), default=np.inf))
        value = min([found.value, *(side.value for side in within)])
        return Estimate(value, min(found.low, value), found.high)

    total, one = float(parts.sum()), Estimate(1.0, 1.0, 1.0)
    jaccard = estimate(parts[0] / total, (np.eye(3)[0] - parts[0] / total) / total, one) if total else None
    both, only_a, only_b = (
        estimate(parts[at], np.eye(3)[at], *some) for at, some in enumerate([totals, totals[:1], totals[1:]])
    )
    either = estimate(
        total, np.ones(3), Estimate(totals[0].value + totals[1].value, 0, totals[0].high + totals[1].high)
    )
    value = max(either.value, *(side.value for side in totals))
    either = Estimate(value, max(either.low, *(side.low for side in totals)), max(either.high, value))
    return Overlap(both, only_a, only_b, either, jaccard or Estimate(0.0, 0.0, 1.0))
