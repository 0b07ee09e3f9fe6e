"""Reading counts, with their intervals, from rows."""

import numpy as np

from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.sketches.counters.layout import FIRST_STEPS, MOST_MASS
from beam_sketches.sketches.counters.loop import ADMISSION_RISK
from beam_sketches.sketches.counters.table import Counters

_MOST_GUESS_PER_COUNT = 3
#: What a row has seen is held to this, so that its multiple cannot overflow.
_MOST_SEEN = 2**60


def likely_counts(rows: np.ndarray) -> np.ndarray:
    """The best single count of each row.

    A row with a large guess and few insertions of its own was most likely admitted by noise, so the
    guess is held to a multiple of what the row has seen. The insertion that the prefilter admitted counts
    as one, since its size says nothing of the item's past.
    """
    first_insertion = np.minimum(np.exp2(rows["first"] / FIRST_STEPS), float(_MOST_SEEN)).astype(np.int64)
    mass = np.minimum(rows["low"] + rows["extra_mass"], _MOST_SEEN)
    seen = np.maximum(mass - (first_insertion - 1), 0)
    return rows["low"] + np.minimum(rows["guess"], _MOST_GUESS_PER_COUNT * seen)


def high_counts(table: Counters, rows: np.ndarray, confidence: float) -> np.ndarray:
    """Counts that each row's item does not exceed at this confidence: the tighter of two bounds.

    One is what the prefilter says now. The other is the row's own slack, which was set at its admission and
    fails with `ADMISSION_RISK`. It is used only if that takes no more than half of the risk allowed.
    """
    risk = 1 - confidence
    uses_own_slack = risk >= 2 * ADMISSION_RISK
    if uses_own_slack:
        risk -= ADMISSION_RISK
    ceilings = table.consult(rows["key"], risk).ceilings
    slack_now = rows["extra_mass"] + np.minimum(ceilings, float(MOST_MASS)).astype(np.int64)
    if uses_own_slack:
        return rows["low"] + np.minimum(rows["slack"], slack_now)
    # A row without slack is exact at any confidence.
    return rows["low"] + np.where(rows["slack"] > 0, slack_now, 0)


def estimates(table: Counters, rows: np.ndarray, confidence: float) -> list[Estimate]:
    """Each row's count with its interval. It is exact where the row has no slack."""
    lows = rows["low"].tolist()
    likelies = likely_counts(rows).tolist()
    highs = high_counts(table, rows, confidence).tolist()
    slacks = rows["slack"].tolist()
    return [
        Estimate(likely, low, max(high, likely)) if slack else exactly(low)
        for low, likely, high, slack in zip(lows, likelies, highs, slacks, strict=True)
    ]
