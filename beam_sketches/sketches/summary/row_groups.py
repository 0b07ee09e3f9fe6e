"""A table's rows as the estimators take them."""

from typing import NamedTuple

import numpy as np

from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.summary.loop import FILTERED, STEP_BITS, STEP_MASK

#: The origin of a row whose key is below theta.
BELOW_THETA = -2
#: Most rows have a count and an origin that fit in so few bits.
_SMALL_COUNT, _SMALL_ORIGIN = 8, STEP_BITS + 4


class Rates(NamedTuple):
    """The items' rate π, the coin's rate q, and the prefilter's threshold."""

    item: float
    coin: float
    threshold: float


class Kinds:
    """Rows by their count and origin, each with how many there are."""

    def __init__(self, counts: np.ndarray, origins: np.ndarray, repeats: np.ndarray) -> None:
        self.counts, self.repeats = counts, repeats
        self.below_theta, self.filtered = origins == BELOW_THETA, origins == FILTERED
        self.heads = np.where(origins > 0, 1 + (origins >> STEP_BITS), 0)
        #: The rate of each row's heads.
        self.rates = RATES[np.maximum(origins, 0) & STEP_MASK]

    @staticmethod
    def of(counts: np.ndarray, origins: np.ndarray) -> "Kinds":
        """Rows that are alike stand once. Counts of 0 are no rows."""
        origins = origins.astype(np.int64) - BELOW_THETA
        small = (counts >> _SMALL_COUNT | origins >> _SMALL_ORIGIN) == 0
        repeats = np.bincount((counts << _SMALL_ORIGIN | origins) * small, minlength=1 << _SMALL_ORIGIN)
        codes = np.flatnonzero(repeats[1 << _SMALL_ORIGIN :]) + (1 << _SMALL_ORIGIN)
        large = np.flatnonzero(~small & (counts > 0))
        large = large[np.lexsort((origins[large], counts[large]))]
        return Kinds(
            np.append(codes >> _SMALL_ORIGIN, counts[large]),
            np.append(codes & ((1 << _SMALL_ORIGIN) - 1), origins[large]) + BELOW_THETA,
            np.append(repeats[codes], np.ones(len(large), np.int64)),
        )
