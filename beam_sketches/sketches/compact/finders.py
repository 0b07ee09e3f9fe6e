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

BPTREE = 0
RECOVERY = 1
KINDS = {"bptree": BPTREE, "recovery": RECOVERY}

FINDER = np.dtype(
    [
        ("start", "f8"),  # of the interval
        ("sum", "f8"),  # of this round's signed insertions inside the interval
        ("weighted_sum", "f8"),  # the same by position: for BPTree, that of the upper half
        ("norm", "f8"),  # the stream's l2 norm when the round began
        ("round", "i4"),
        ("attempt", "i4"),  # how often the finder has started over; each time, items get new positions
    ],
    align=True,
)

# The schedules have a row for each kind, and a column for each round and for the end of the last.
_ROUNDS = np.array([40, 8])
_COLUMNS = 41
_BPTREE_BITS = list(range(_COLUMNS))
_RECOVERY_BITS = [0, 1, 2.5, 4.5, 7.5, 12, 19, 28, 40]
_PADDING = [40] * (_COLUMNS - len(_RECOVERY_BITS))
#: The interval's width, from how many bits of the position are known.
_WIDTHS = 2.0 ** -np.array([_BPTREE_BITS, _RECOVERY_BITS + _PADDING])
#: The share of the norm that a round's sum must reach.
_THRESHOLDS = np.array([0.08 * 0.75 ** np.arange(_COLUMNS), 0.08 * 0.8 ** np.arange(_COLUMNS)])
#: Had the heavy item been inside the interval, the round would have ended before the norm grew this much.
_STALLED = 1.12
_MIDDLE = 0.5


@inlined
def _measure(kind: int, finder: Any, position: float, amount: float) -> None:
    """Add a signed amount to the two sums. `position` runs from 0 to 1 over the interval."""
    weight = position if kind == RECOVERY else np.float64(position >= _MIDDLE)
    finder.sum += amount
    finder.weighted_sum += amount * weight


@inlined
def _next_start(kind: int, finder: Any, shrink: float) -> float:
    """Where the next interval begins, as a share of this one. Its width is the share `shrink`."""
    if kind == BPTREE:
        upper_half_wins = abs(finder.weighted_sum) > abs(finder.sum - finder.weighted_sum)
        return _MIDDLE * upper_half_wins
    centre = finder.weighted_sum / finder.sum
    return min(max(centre - shrink / 2, 0.0), 1 - shrink)


@inlined
def _begin_round(finder: Any, norm: float, start_over: bool) -> None:
    """Clear the sums. With `start_over`, also go back to the first round of a new attempt."""
    finder.sum = 0.0
    finder.weighted_sum = 0.0
    finder.norm = norm
    if start_over:
        finder.start = 0.0
        finder.round = 0
        finder.attempt += 1


@inlined
def offer(kind: int, finder: Any, key: int, amount: float, norm: float) -> bool:
    """Take an insertion, which `norm` already includes. True if its item is the finder's answer.

    An insertion counts as a run of tiny ones, so one that outweighs all before it ends round after round.
    """
    if norm > _STALLED * finder.norm:
        _begin_round(finder, norm, True)
    pattern = remix(key, S(finder.attempt))
    point = uniform(pattern)
    sign = 1 - (pattern & 2)
    while True:
        width = _WIDTHS[kind, finder.round]
        position = (point - finder.start) / width
        if not 0 <= position < 1:
            return False
        to_end_round = _THRESHOLDS[kind, finder.round] * finder.norm - sign * finder.sum
        _measure(kind, finder, position, sign * min(amount, to_end_round))
        if amount < to_end_round:
            return False
        amount -= to_end_round
        finder.round += 1
        shrink = _WIDTHS[kind, finder.round] / width
        finder.start += width * _next_start(kind, finder, shrink)
        found = finder.round == _ROUNDS[kind]
        _begin_round(finder, norm, found)
        if found:
            return True


def can_run(kind: int, finders: np.ndarray) -> bool:
    """Whether every one of some loaded finders is in a round that its kind has."""
    rounds = finders["round"]
    return bool(np.all((rounds >= 0) & (rounds < _ROUNDS[kind])))
