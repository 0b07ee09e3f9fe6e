"""A table's rows as the estimators take them."""

from typing import NamedTuple

import numpy as np

from beam_sketches.sketches.coin import RATES
from beam_sketches.sketches.summary.loop import GATED, STEP_BITS, STEP_MASK

#: The mark of a row whose key is below the door.
AT_DOOR = -2
#: Most rows have a count and a mark that fit in so few bits.
_SMALL_COUNT, _SMALL_MARK = 8, STEP_BITS + 4


class Rates(NamedTuple):
    """The item door's rate π, the coin's rate q, and the gate's bar."""

    item: float
    coin: float
    bar: float


class Kinds:
    """Rows by their count and mark, each with how many there are."""

    def __init__(self, counts: np.ndarray, marks: np.ndarray, repeats: np.ndarray) -> None:
        self.counts, self.repeats = counts, repeats
        self.at_door, self.gated = marks == AT_DOOR, marks == GATED
        self.heads = np.where(marks > 0, 1 + (marks >> STEP_BITS), 0)
        #: The rate of each row's heads.
        self.rates = RATES[np.maximum(marks, 0) & STEP_MASK]

    @staticmethod
    def of(counts: np.ndarray, marks: np.ndarray) -> "Kinds":
        """Rows that are alike stand once. Counts of 0 are no rows."""
        marks = marks.astype(np.int64) - AT_DOOR
        small = (counts >> _SMALL_COUNT | marks >> _SMALL_MARK) == 0
        repeats = np.bincount((counts << _SMALL_MARK | marks) * small, minlength=1 << _SMALL_MARK)
        codes = np.flatnonzero(repeats[1 << _SMALL_MARK :]) + (1 << _SMALL_MARK)
        large = np.flatnonzero(~small & (counts > 0))
        large = large[np.lexsort((marks[large], counts[large]))]
        return Kinds(
            np.append(codes >> _SMALL_MARK, counts[large]),
            np.append(codes & ((1 << _SMALL_MARK) - 1), marks[large]) + AT_DOOR,
            np.append(repeats[codes], np.ones(len(large), np.int64)),
        )
