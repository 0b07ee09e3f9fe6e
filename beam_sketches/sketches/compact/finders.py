"""Two ways to find a single heavy item with two numbers and no table (paper §3.1, §3.2).

Every item has a random position between 0 and 1. A finder holds an interval that should contain the
heavy item's, and narrows it in rounds. A round ends when the signed sum of the insertions inside the
interval reaches a threshold, which is a share of the stream's l2 norm. The item that ends the last
round is the finder's answer. The two kinds differ in `_measure`, `_next_start` and their schedules:

- BPTree sums the interval's halves apart and keeps the larger: one bit a round, 40 rounds.
- Adaptive sparse recovery also sums the insertions weighted by position. The ratio of its two sums
  is near the heavy item's position, and nearer each round as the noise falls: 8 rounds.
"""

from typing import Any

import numpy as np

from beam_sketches.jit import S, inlined
from beam_sketches.model.hashing import remix, uniform

BPTREE, RECOVERY = 0, 1
KINDS = {"bptree": BPTREE, "recovery": RECOVERY}

FINDER = np.dtype(
    [
        ("start", "f8"),
        ("sum", "f8"),
        ("moment", "f8"),  # the second measurement
        ("norm", "f8"),  # when the round began
        ("round", "i4"),
        ("attempt", "i4"),
    ],
    align=True,
)

_ROUNDS = np.array([40, 8])
_WIDTHS = 2.0 ** -np.array([range(41), [0, 1, 2.5, 4.5, 7.5, 12, 19, 28, 40] + [40] * 32])
_THRESHOLDS = np.array([0.08 * 0.75 ** np.arange(41), 0.08 * 0.8 ** np.arange(41)])
# Had the heavy item been inside the interval, the round would have ended before the norm grew this much.
_STALLED = 1.12


@inlined
def _measure(kind: int, finder: Any, position: float, amount: float) -> None:
    finder.sum += amount
    finder.moment += amount * (position if kind == RECOVERY else np.float64(position >= 0.5))


@inlined
def _next_start(kind: int, finder: Any, shrink: float) -> float:
    """Where the narrower interval begins, as a share of this one."""
    if kind == BPTREE:
        return 0.5 * (abs(finder.moment) > abs(finder.sum - finder.moment))
    return min(max(finder.moment / finder.sum - shrink / 2, 0.0), 1 - shrink)


@inlined
def _begin(finder: Any, norm: float, again: bool) -> None:
    finder.sum, finder.moment, finder.norm = 0.0, 0.0, norm
    if again:
        finder.start, finder.round = 0.0, 0
        finder.attempt += 1


@inlined
def offer(kind: int, finder: Any, key: int, amount: float, norm: float) -> bool:
    """Take an insertion, which `norm` already includes. True if its item is the finder's answer.

    An insertion counts as a run of tiny ones, so one that outweighs all before it ends round after round.
    """
    if norm > _STALLED * finder.norm:
        _begin(finder, norm, True)
    pattern = remix(key, S(finder.attempt))
    point, sign = uniform(pattern), 1 - (pattern & 2)
    while True:
        width = _WIDTHS[kind, finder.round]
        position = (point - finder.start) / width
        if not 0 <= position < 1:
            return False
        needed = _THRESHOLDS[kind, finder.round] * finder.norm - sign * finder.sum
        _measure(kind, finder, position, sign * min(amount, needed))
        if amount < needed:
            return False
        amount -= needed
        finder.round += 1
        finder.start += width * _next_start(kind, finder, _WIDTHS[kind, finder.round] / width)
        found = finder.round == _ROUNDS[kind]
        _begin(finder, norm, found)
        if found:
            return True


def is_sound(kind: int, finders: np.ndarray) -> bool:
    """Whether loaded finders can run."""
    return bool(np.all((finders["round"] >= 0) & (finders["round"] < _ROUNDS[kind])))
