"""Intervals for an estimated sum of φ(count) over the items.

A variance that is taken from the rows says nothing of an item that no row saw. But a sketch knows how large
such an item can be and how likely it is to be missed, and the interval allows for as many as could hide.
"""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from beam_sketches.model.estimate import Estimate

#: φ over an array of whole counts, with φ(0) = 0.
Phi = Callable[[np.ndarray], np.ndarray]
#: Every count up to 64, and then eight for each doubling.
_COUNTS = np.append(np.arange(1, 64), 2 ** np.arange(6, 62, 1 / 8)).astype(np.int64)
#: A float that is clipped to this can be cast to a 64-bit count.
_LARGEST_COUNT = 2.0**62


def counts_up_to(largest: float) -> np.ndarray:
    """A grid of counts from 1 to this one, fine enough to stand for all of them."""
    return _COUNTS[: _COUNTS.searchsorted(max(largest, 1), "right")]


class Unseen(NamedTuple):
    """The counts that an item without a row may have. Each is missed with probability exp(-hazard)."""

    counts: np.ndarray
    hazards: np.ndarray

    def possible(self, z: float) -> "Unseen":
        """Those that are missed often enough to matter at this normal score."""
        matters = self.hazards < z * z
        return Unseen(self.counts[matters], self.hazards[matters])

    def jumps(self, phi: Phi) -> np.ndarray:
        """For each count, what such items add to the sum for each one that is expected to be seen."""
        return phi(self.counts) / self.hazards


class Reach(NamedTuple):
    """How far an interval extends below its estimate, and above it."""

    down: float
    up: float


class Spread(NamedTuple):
    """How far an estimated sum may be from the truth."""

    variance: float
    #: What one more sampled item would typically add. A few large terms skew the error upward.
    jump: float = 0.0
    #: Room for error that is bounded but not random.
    under: float = 0.0
    over: float = 0.0

    def reach(self, z: float, unseen: Sequence[float] = ()) -> Reach:
        """The distances down and up: a score interval, whose variance grows by `jump` per unit missed.

        `unseen` has the jumps of items that the rows may not show. At 95%, three such jumps may have been
        expected though none came (the rule of three), and that error is independent of the rows' own.
        """
        normal_margin = z * math.sqrt(max(self.variance, 0.0))
        # Seeing none is as unlikely as this normal score when so many were expected.
        most_missed = -math.log(math.erfc(z / math.sqrt(2)))

        def margin(jump: float, unseen_jump: float) -> float:
            skew = z * z * max(jump, 0) / 2
            score_margin = skew + math.hypot(normal_margin, skew)
            unseen_margin = math.hypot(normal_margin, most_missed * unseen_jump)
            return max(score_margin, unseen_margin)

        lowest_unseen = min([0.0, *unseen])
        highest_unseen = max([0.0, *unseen])
        down = margin(-self.jump, -lowest_unseen) + self.under
        up = margin(self.jump, highest_unseen) + self.over
        return Reach(down, up)


def typical_jump(terms: np.ndarray, variances: np.ndarray) -> float:
    """The mean of the terms, weighted by their shares of the variance."""
    weights = np.maximum(variances, 0)
    return float(terms @ weights / weights.sum()) if weights.any() else 0.0


def is_flat(phi: Phi, counts: np.ndarray) -> np.ndarray:
    """Whether φ has the same value at a count beside each of these."""
    with_neighbours = np.concatenate([np.maximum(counts - 1, 0), counts, counts + 1])
    below, values, above = np.split(phi(with_neighbours), 3)
    return (values == below) | (values == above)


def crossing_variance(
    phi: Phi, counts: np.ndarray, shifts: np.ndarray, weights: np.ndarray, repeats: np.ndarray | int = 1
) -> float:
    """Variance that the rows do not show where φ is flat, as inside a histogram's band.

    A row whose count may be off by its shift may belong across a step of φ. Only rare rows, of these
    weights, correct for that; with none of them the error is at most the number that cross. Each entry stands
    for so many `repeats` of a row.
    """
    shifted = np.clip(counts + shifts, 0, _LARGEST_COUNT).astype(np.int64)
    here = _where_flat(phi, counts)
    there = _where_flat(phi, shifted)
    steps = np.nan_to_num(there - here)
    if not steps.any():
        return 0.0
    steps = np.repeat(steps, repeats)
    return float(steps**2 @ np.minimum(np.repeat(weights, repeats), np.count_nonzero(steps)))


def _where_flat(phi: Phi, counts: np.ndarray) -> np.ndarray:
    """φ of each count at which it is flat, and NaN for the others."""
    return np.where(is_flat(phi, counts), phi(counts), np.nan)


def bounded(value: float, reach: Reach, least: float = 0.0, most: float = sys.float_info.max) -> Estimate:
    """An estimate whose value and interval are held between the least and the most that is possible."""

    def clipped(number: float) -> float:
        return float(min(max(number, least), most))

    return Estimate(clipped(value), clipped(value - reach.down), clipped(value + reach.up))
