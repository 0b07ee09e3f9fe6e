"""A table's rows as the estimators take them."""

from typing import NamedTuple

import numpy as np

from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.summary.loop import FILTERED, STEP_BITS, STEP_MASK

#: The origin that the estimators give a row whose key is below theta. It is the lowest of all origins.
BELOW_THETA = -2
# Most rows have a count and an origin that fit in so few bits.
_SMALL_COUNT_BITS = 8
_SMALL_ORIGIN_BITS = STEP_BITS + 4


class Rates(NamedTuple):
    """The items' rate π, the coin's rate q, and the prefilter's threshold."""

    item: float
    coin: float
    threshold: float


class Risks(NamedTuple):
    """How each group of rows makes an estimated sum uncertain."""

    #: The part of one row's term that is due to chance.
    jumps: np.ndarray
    #: The variance of all the group's rows together.
    variances: np.ndarray


class RowGroups:
    """Groups of rows that have the same count and origin. Each array has an entry for each group."""

    def __init__(self, counts: np.ndarray, origins: np.ndarray, repeats: np.ndarray) -> None:
        self.counts = counts
        #: How many rows the group has.
        self.repeats = repeats
        self.below_theta = origins == BELOW_THETA
        self.filtered = origins == FILTERED
        #: How many of a row's insertions the coin has sampled.
        self.samples = np.where(origins > 0, 1 + (origins >> STEP_BITS), 0)
        #: The rate at which they were sampled, or 1 for a row that has none.
        self.rates = RATES[np.maximum(origins, 0) & STEP_MASK]

    @staticmethod
    def of(counts: np.ndarray, origins: np.ndarray) -> "RowGroups":
        """Group rows, leaving out those whose count is 0.

        A small count and origin are packed into one code, and equal codes are counted. Each of the few other
        rows is a group of its own.
        """
        origin_codes = origins.astype(np.int64) - BELOW_THETA  # none is negative
        is_small = ((counts >> _SMALL_COUNT_BITS) | (origin_codes >> _SMALL_ORIGIN_BITS)) == 0
        codes = (counts << _SMALL_ORIGIN_BITS) | origin_codes
        found_codes, repeats = np.unique(codes[is_small & (counts > 0)], return_counts=True)
        small_counts, small_origin_codes = np.divmod(found_codes, 1 << _SMALL_ORIGIN_BITS)

        large = np.flatnonzero(~is_small & (counts > 0))
        large = large[np.lexsort((origin_codes[large], counts[large]))]
        return RowGroups(
            counts=np.append(small_counts, counts[large]),
            origins=np.append(small_origin_codes, origin_codes[large]) + BELOW_THETA,
            repeats=np.append(repeats, np.ones(len(large), np.int64)),
        )
