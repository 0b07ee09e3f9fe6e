"""Reading counts, with their intervals, from rows."""

import numpy as np

from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.sketches.counters.layout import FIRST_STEPS
from beam_sketches.sketches.counters.loop import ADMISSION_RISK
from beam_sketches.sketches.counters.table import Counters

_MOST_GUESS_PER_COUNT = 3


def likely_counts(rows: np.ndarray) -> np.ndarray:
    """The best single count of each row.

    A row with a large guess and few insertions of its own was most likely admitted by noise, so the
    guess is held to a multiple of what the row has seen. The insertion that the prefilter admitted counts
    as one, since its size says nothing of the item's past.
    """
    first = np.minimum(np.exp2(rows["first"] / FIRST_STEPS), 2.0**60).astype(np.int64)
    seen = np.maximum(np.minimum(rows["low"] + rows["spare"], 2**60) - (first - 1), 0)
    return rows["low"] + np.minimum(rows["guess"], _MOST_GUESS_PER_COUNT * seen)


def high_counts(table: Counters, rows: np.ndarray, confidence: float) -> np.ndarray:
    """Counts that each row's item does not exceed at this confidence: the tighter of two bounds."""
    carried = 1 - confidence >= 2 * ADMISSION_RISK
    _, ceilings = table.consult(rows["key"], 1 - confidence - carried * ADMISSION_RISK)
    room = rows["spare"] + np.minimum(ceilings, 2.0**62).astype(np.int64)
    return rows["low"] + (np.minimum(rows["slack"], room) if carried else room * (rows["slack"] > 0))


def estimates(table: Counters, rows: np.ndarray, confidence: float) -> list[Estimate]:
    """Each row's count."""
    columns = rows["low"], likely_counts(rows), high_counts(table, rows, confidence), rows["slack"]
    return [
        Estimate(likely, low, max(high, likely)) if slack else exactly(low)
        for low, likely, high, slack in zip(*(column.tolist() for column in columns), strict=True)
    ]
