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

HORIZON = 8
ROWS, WIDTH = 4, 8
#: Copies are split among this many finders, which makes the largest heavier in its own group.
GROUPS = 8
#: A trial passes when its champion is this many times the l2 norm of all other copies.
GAP = 1.5

_POISSON = np.cumsum([math.exp(-HORIZON) * HORIZON**n / math.factorial(n) for n in range(8 * HORIZON)])
_POISSON[-1] = 2

TRIAL = np.dtype(
    [
        ("energy", "f8"),  # the sum of the squared cells: the continuous F2 tracker
        ("copy", "i8"),  # the key of the champion, the best copy that any finder has named
        ("scale", "f8"),  # the champion's; 0 before there is one
        ("item", "i8"),  # its item's hash
    ],
    align=True,
)


@inlined
def _estimate(cells: np.ndarray, copy: int) -> float:
    total = 0.0
    for row in range(ROWS):
        place, sign = spot(cells, copy, row)
        total += sign * cells[row, place]
    return total / ROWS


@inlined
def _add(trial: Any, cells: np.ndarray, copy: int, amount: float) -> None:
    for row in range(ROWS):
        place, sign = spot(cells, copy, row)
        trial.energy += amount * (2 * sign * cells[row, place] + amount)
        cells[row, place] += sign * amount


@inlined
def _scale(time: float, p: float) -> float:
    return 1 / time if p == 1 else 1 / math.sqrt(time) if p == 2 else time ** (-1 / p)


@inlined
def _passes(size: float, energy: float) -> bool:
    return size > 0 and size * size >= GAP * GAP * (energy / ROWS - size * size)


@compiled
def leading(trials: np.ndarray, cells: np.ndarray, sizes: np.ndarray) -> int:
    """The first trial that passes the gap test, or -1. Fills `sizes` with the estimates that far."""
    for number in range(len(trials)):
        trial = trials[number]
        sizes[number] = _estimate(cells[number], trial.copy) if trial.scale else 0.0
        if _passes(sizes[number], trial.energy):
            return number
    return -1


@compiled
def estimate_all(trials: np.ndarray, cells: np.ndarray, sizes: np.ndarray) -> None:
    for number in range(len(trials)):
        sizes[number] = _estimate(cells[number], trials[number].copy) if trials[number].scale else -math.inf


@inlined
def _insert(
    trial: Any, cells: np.ndarray, finders: np.ndarray, kind: int, p: float, seed: int, count: int
) -> bool:
    """Give all of an item's copies to one trial. True if one of them became the champion."""
    crowned, draw, copies = False, uniform(seed), 0
    while draw > _POISSON[copies]:
        copies += 1
        copy = remix(seed, copies)
        scale = _scale(HORIZON * uniform(remix(copy, -1)), p)
        _add(trial, cells, copy, count * scale)
        found = offer(kind, finders[copy & (GROUPS - 1)], copy, count * scale, math.sqrt(trial.energy / ROWS))
        if found and (trial.scale == 0 or _estimate(cells, copy) > _estimate(cells, trial.copy)):
            trial.copy, trial.scale, crowned = copy, scale, True
    return crowned


@compiled
def apply(
    trials: np.ndarray, cells: np.ndarray, finders: np.ndarray, kind: int, p: float, hashes: np.ndarray,
    counts: np.ndarray, crowned_at: np.ndarray, watch: bool, sizes: np.ndarray,
) -> int:  # fmt: skip
    """Apply insertions, noting for each trial the last that gave it a champion.

    With `watch`, stops after the first that changes the drawn item, and returns how many came before it.
    """
    first = leading(trials, cells, sizes)
    drawn = trials[first].item
    for at in range(len(hashes)):
        for number in range(len(trials) if counts[at] else 0):
            seed = remix(hashes[at], -1 - number)
            if _insert(trials[number], cells[number], finders[number], kind, p, seed, counts[at]):
                trials[number].item, crowned_at[number] = hashes[at], at
        if watch:
            now = leading(trials, cells, sizes)
            if (now < 0) != (first < 0) or (now >= 0 and trials[now].item != drawn):
                return at
    return len(hashes)
