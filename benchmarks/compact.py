"""`CompactSampler`: each finder's success, the share of trials that pass, and its size and speed."""

from functools import partial
from typing import Any

import numba
import numpy as np
from scipy import stats

import beam_sketches as bs
from beam_sketches.model.hashing import remix
from beam_sketches.sketches.compact import loop
from beam_sketches.sketches.compact.finders import FINDER, KINDS, offer
from benchmarks import workloads
from benchmarks.timing import best_times

LIGHT_ITEMS = 10_000
HEAVINESS = (0.5, 1, 2, 4, 8)
#: The share of the stream over which the heavy item's insertions are spread, and how many there are.
ARRIVALS = {"spread": (0, 1, 1000), "last tenth": (0.9, 1, 1000), "one insertion": (0.5, 0.5, 1)}


@numba.njit
def _finds(kind: int, finders: np.ndarray, seed: int, places: np.ndarray, amount: float) -> bool:
    """Whether one finder ever names the heavy item, which comes before the light items at `places`."""
    given = 0
    for light in range(LIGHT_ITEMS):
        while given < len(places) and places[given] <= light:
            given += 1
            if offer(kind, finders[0], remix(-1, seed), amount, np.sqrt(light + (given * amount) ** 2)):
                return True
        offer(kind, finders[0], remix(light, seed), 1.0, np.sqrt(light + 1 + (given * amount) ** 2))
    return False


def finder_success(finder: str, heaviness: float, arrival: str, seeds: int = 400) -> float:
    """The heavy item's count is `heaviness` times the l2 norm of the light items, all singletons."""
    first, last, pieces = ARRIVALS[arrival]
    places = np.linspace(first, last, pieces) * (LIGHT_ITEMS - 1)
    amount = heaviness * LIGHT_ITEMS**0.5 / pieces
    return float(
        np.mean([_finds(KINDS[finder], np.zeros(1, FINDER), s, places, amount) for s in range(seeds)])
    )


def pass_rate(p: float, finder: str, items: int, trials: int = 2000) -> float:
    """The share of trials that pass on equal counts, the hardest stream."""
    passed = total = seed = 0
    while total < trials:
        (state,) = bs.CompactSampler(p, 1e-9, finder=finder, seed=seed).update(np.arange(items))._states
        for at in range(len(state.trials)):
            passed += loop.leading(state.trials[at : at + 1], state.cells[at : at + 1], np.empty(1)) == 0
        total, seed = total + len(state.trials), seed + 1
    return passed / total


def ideal_pass_rate(p: float, items: float, trials: int = 200_000) -> float:
    """The same with exact sums and a perfect finder, from the first arrivals and the mean of the rest."""
    arrivals = np.random.default_rng(0).exponential(size=(trials, 40)).cumsum(axis=1)
    squares, last, end = arrivals ** (-2 / p), arrivals[:, -1], loop.HORIZON * items
    rest = np.log(end / last) if p == 2 else (last ** (1 - 2 / p) - end ** (1 - 2 / p)) / (2 / p - 1)
    return float(np.mean(squares[:, 0] >= loop.GAP**2 * (squares[:, 1:].sum(axis=1) + rest)))


def _passes_chi_square(p: float, memory: int, seeds: int = 2000) -> bool:
    """Whether `LpSampler`'s first draw fits count**p, on a stream that overflows it, at the 0.1% level."""
    groups = np.repeat(np.arange(5), [1, 1, 1, 40, 800])
    counts = np.array([30, 20, 12, 4, 1])[groups]
    items = np.random.default_rng(0).permutation(np.arange(len(counts)).repeat(counts))
    draws = [
        bs.LpSampler(p, memory=memory, seed=seed).update(items).sample()[0].item for seed in range(seeds)
    ]
    weights = np.bincount(groups, counts**p)
    return (
        stats.chisquare(np.bincount(groups[draws], minlength=5), seeds * weights / weights.sum()).pvalue
        > 1e-3
    )


def beside_lp_sampler(p: float) -> dict[str, Any]:
    """Bytes (with the items' text) and speed, against the smallest `LpSampler` whose draws pass."""
    memory = next(size for size in (600, 1024, 2048, 4096, 8192) if _passes_chi_square(p, size))
    column = workloads.zipf(0.01 if p > 1 else 0.05, operations=0).table["item"]
    makers = {
        "CompactSampler": partial(bs.CompactSampler, p),
        "LpSampler": partial(bs.LpSampler, p, memory=memory),
    }
    times = best_times({name: lambda make=make: make().update(column) for name, make in makers.items()}, 3)
    return {
        name: {"bytes": len(make().update(column).to_bytes()), "events a second": len(column) / times[name]}
        for name, make in makers.items()
    } | {"LpSampler's memory": memory}


def run() -> dict[str, Any]:
    return {
        "finders": {
            f"{finder}, {arrival}": {h: finder_success(finder, h, arrival) for h in HEAVINESS}
            for arrival in ARRIVALS
            for finder in KINDS
        },
        "beside LpSampler": {p: beside_lp_sampler(p) for p in (0.5, 1, 1.5, 2)},
        "pass rates": {
            p: {finder: pass_rate(p, finder, 1000, 4000 if p > 1.4 else 1000) for finder in KINDS}
            | {f"ideal, {items:g} items": ideal_pass_rate(p, items) for items in (1e3, 1e9)}
            for p in np.arange(1, 9) / 4
        },
    }
