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


def counts_up_to(largest: float) -> np.ndarray:
    """Counts from 1 that stand for all up to this one."""
    return _COUNTS[: _COUNTS.searchsorted(max(largest, 1), "right")]


class Unseen(NamedTuple):
    """The counts that an item without a row may have. Each is missed with probability exp(-hazard)."""

    counts: np.ndarray
    hazards: np.ndarray

    def possible(self, z: float) -> "Unseen":
        """Those that are missed often enough to matter at this normal score."""
        return Unseen(*(column[self.hazards < z * z] for column in self))

    def jumps(self, phi: Phi) -> np.ndarray:
        """For each count, what such items add to the sum for each one that is expected to be seen."""
        return phi(self.counts) / self.hazards


class Spread(NamedTuple):
    """How far an estimated sum may be from the truth."""

    variance: float
    #: What one more sampled item would typically add. A few large terms skew the error upward.
    jump: float = 0.0
    #: Room for error that is bounded but not random.
    under: float = 0.0
    over: float = 0.0

    def reach(self, z: float, unseen: Sequence[float] = ()) -> tuple[float, float]:
        """The distances down and up: a score interval, whose variance grows by `jump` per unit missed.

        `unseen` has the jumps of items that the rows may not show. At 95%, three such jumps may have been
        expected though none came (the rule of three), and that error is independent of the rows' own.
        """
        plain, missed = z * math.sqrt(max(self.variance, 0.0)), -math.log(math.erfc(z / math.sqrt(2)))

        def one_way(jump: float, hidden: float) -> float:
            lean = z * z * max(jump, 0) / 2
            return max(lean + math.hypot(plain, lean), math.hypot(plain, missed * hidden))

        least, most = min([0.0, *unseen]), max([0.0, *unseen])
        return one_way(-self.jump, -least) + self.under, one_way(self.jump, most) + self.over


def typical_jump(terms: np.ndarray, variances: np.ndarray) -> float:
    """The mean of the terms, weighted by their shares of the variance."""
    weights = np.maximum(variances, 0)
    return float(terms @ weights / weights.sum()) if weights.any() else 0.0


def is_flat(phi: Phi, counts: np.ndarray) -> np.ndarray:
    """Whether φ has the same value at a count beside each of these."""
    below, values, above = np.split(phi(np.concatenate([np.maximum(counts - 1, 0), counts, counts + 1])), 3)
    return (values == below) | (values == above)


def crossing_variance(phi: Phi, counts: np.ndarray, shifts: np.ndarray, weights: np.ndarray) -> float:
    """Variance that the rows do not show where φ is flat, as inside a histogram's band.

    A row whose count may be off by its shift may belong across a step of φ. Only rare rows, of these
    weights, correct for that; with none of them the error is at most the number that cross.
    """
    ends = counts, np.clip(counts + shifts, 0, 2.0**62).astype(np.int64)
    here, there = (np.where(is_flat(phi, end), phi(end), np.nan) for end in ends)
    steps = np.nan_to_num(there - here)
    return float(steps**2 @ np.minimum(weights, np.count_nonzero(steps)))


def bounded(
    value: float, reach: tuple[float, float], least: float = 0.0, most: float = sys.float_info.max
) -> Estimate:
    """An estimate whose value and interval are held to what is possible."""
    value, low, high = (float(min(max(x, least), most)) for x in (value, value - reach[0], value + reach[1]))
    return Estimate(value, low, high)
