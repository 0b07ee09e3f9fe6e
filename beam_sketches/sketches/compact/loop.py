"""The compiled trials of `CompactSampler`.

In each trial an item becomes the arrivals of a Poisson process up to time HORIZON, and a copy that
arrives at time t has the scale t**(-1/p). Which item owns the largest scaled copy is then
independent of all the copies' sizes, and so of the gap test. That fails only if the heaviest item has
no copy, with probability e**-HORIZON.
"""

import math
from typing import Any

import numpy as np

from beam_sketches.jit import compiled, inlined
from beam_sketches.model.hashing import remix, uniform
from beam_sketches.sketches.common.prefilter import spot
from beam_sketches.sketches.compact.finders import offer
from beam_sketches.sketches.goal import EUCLIDEAN_P

HORIZON = 8
#: The shape of each trial's CountSketch.
ROWS = 4
WIDTH = 8
#: Copies are split among this many finders, which makes the largest heavier in its own group.
GROUPS = 8
#: A trial passes when its candidate is this many times the l2 norm of all other copies.
GAP = 1.5
#: Stands for the first trial that passes when none does.
NO_TRIAL = -1

#: The chance that an item has at most so many copies. The last entry is above 1, so every search ends.
_COPIES_CDF = np.cumsum(
    [math.exp(-HORIZON) * HORIZON**copies / math.factorial(copies) for copies in range(8 * HORIZON)]
)
_COPIES_CDF[-1] = 2
_ARRIVAL_SALT = -1

#: A trial's *candidate* is the largest copy that any of its finders has named.
TRIAL = np.dtype(
    [
        ("energy", "f8"),  # the sum of the squared cells: the continuous F2 tracker
        ("copy", "i8"),  # the candidate's key
        ("scale", "f8"),  # the candidate's scale; 0 before there is one
        ("item", "i8"),  # the hash of the candidate's item
    ],
    align=True,
)


@inlined
def _estimate(cells: np.ndarray, copy: int) -> float:
    """A copy's scaled count, as the mean over the rows of a trial's CountSketch."""
    total = 0.0
    for row in range(ROWS):
        column, sign = spot(cells, copy, row)
        total += sign * cells[row, column]
    return total / ROWS


@inlined
def _add(trial: Any, cells: np.ndarray, copy: int, amount: float) -> None:
    """Add to a copy's cells, and keep the sum of the squared cells up to date."""
    for row in range(ROWS):
        column, sign = spot(cells, copy, row)
        trial.energy += amount * (2 * sign * cells[row, column] + amount)
        cells[row, column] += sign * amount


@inlined
def _scale(time: float, p: float) -> float:
    """time**(-1/p), without the cost of a power for the two usual p."""
    if p == 1:
        return 1 / time
    if p == EUCLIDEAN_P:
        return 1 / math.sqrt(time)
    return time ** (-1 / p)


@inlined
def _passes(size: float, energy: float) -> bool:
    """The gap test, for a candidate of this scaled count in a CountSketch of this energy."""
    others_squared = energy / ROWS - size * size
    return size > 0 and size * size >= GAP * GAP * others_squared


@compiled
def leading(trials: np.ndarray, cells: np.ndarray, sizes: np.ndarray) -> int:
    """The first trial that passes the gap test, or `NO_TRIAL`.

    Writes the candidates' scaled counts to `sizes`, as far as that trial.
    """
    for number in range(len(trials)):
        trial = trials[number]
        sizes[number] = _estimate(cells[number], trial.copy) if trial.scale else 0.0
        if _passes(sizes[number], trial.energy):
            return number
    return NO_TRIAL


@compiled
def estimate_all(trials: np.ndarray, cells: np.ndarray, sizes: np.ndarray) -> None:
    """Write each trial's candidate's scaled count to `sizes`, or -inf if it has no candidate."""
    for number in range(len(trials)):
        trial = trials[number]
        sizes[number] = _estimate(cells[number], trial.copy) if trial.scale else -math.inf


@inlined
def _insert(
    trial: Any, cells: np.ndarray, finders: np.ndarray, kind: int, p: float, seed: int, count: int
) -> bool:
    """Give a trial all of an item's copies, which follow from `seed`. True if one became the candidate."""
    became_candidate = False
    draw = uniform(seed)
    copies = 0
    while draw > _COPIES_CDF[copies]:
        copies += 1
        copy = remix(seed, copies)
        arrival = HORIZON * uniform(remix(copy, _ARRIVAL_SALT))
        scale = _scale(arrival, p)
        amount = count * scale
        _add(trial, cells, copy, amount)
        finder = finders[copy & (GROUPS - 1)]
        found = offer(kind, finder, copy, amount, math.sqrt(trial.energy / ROWS))
        if found and (trial.scale == 0 or _estimate(cells, copy) > _estimate(cells, trial.copy)):
            trial.copy = copy
            trial.scale = scale
            became_candidate = True
    return became_candidate


@compiled
def apply(
    trials: np.ndarray,
    cells: np.ndarray,
    finders: np.ndarray,
    kind: int,
    p: float,
    hashes: np.ndarray,
    counts: np.ndarray,
    candidate_events: np.ndarray,
    stop_at_change: bool,
    sizes: np.ndarray,
) -> int:
    """Apply insertions, and write to `candidate_events` the last that gave each trial a new candidate.

    With `stop_at_change`, it stops after the first that changes the drawn item, and returns how many came
    before that one. Otherwise it returns their number. `sizes` is scratch space for `leading`.
    """
    first_leader = leading(trials, cells, sizes)
    had_draw = first_leader != NO_TRIAL
    drawn_item = trials[first_leader].item  # it means nothing unless there was a draw
    for at in range(len(hashes)):
        if counts[at]:
            for number in range(len(trials)):
                seed = remix(hashes[at], -1 - number)
                if _insert(trials[number], cells[number], finders[number], kind, p, seed, counts[at]):
                    trials[number].item = hashes[at]
                    candidate_events[number] = at
        if stop_at_change:
            leader = leading(trials, cells, sizes)
            has_draw = leader != NO_TRIAL
            if has_draw != had_draw or (has_draw and trials[leader].item != drawn_item):
                return at
    return len(hashes)
