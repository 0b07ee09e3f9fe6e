"""`CompactSampler`: each finder's success, the share of trials that pass, and its size and speed."""

import warnings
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


def _passing(sampler: bs.CompactSampler) -> list[int]:
    (state,), size = sampler._states, np.empty(1)
    numbers = range(len(state.trials))
    return [n for n in numbers if loop.leading(state.trials[n : n + 1], state.cells[n : n + 1], size) == 0]


def pass_rate(p: float, finder: str, items: int, trials: int) -> float:
    """The share of trials that pass on equal counts, the hardest stream."""
    make = partial(bs.CompactSampler, p, 1e-9, finder=finder)
    seeds = range(-(-trials // make()._trials))
    passed = sum(len(_passing(make(seed=seed).update(np.arange(items)))) for seed in seeds)
    return passed / (len(seeds) * make()._trials)


def early_leader_shares(seeds: int = 4000) -> dict[str, float]:
    """How often an item with the first 10 of 100 insertions is the last l1 draw. It should be 10%."""
    staying, first = [], []
    for seed in range(seeds):
        sampler, trial = bs.CompactSampler(1, 1e-3, seed=seed), None
        for item in ["early"] + ["late"] * 9:
            passing = _passing(sampler.update([bs.insert(item, 10)]))
            trial = trial if trial in passing else min(passing, default=None)
        if trial is not None:
            staying.append(sampler._states[0].names[trial][0] == b"early")
            first.append(sampler.sample()[0].item == "early")
    return {"staying with a trial": float(np.mean(staying)), "the first passing trial": float(np.mean(first))}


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
    sketches = (bs.LpSampler(p, memory=memory, seed=seed).update(items) for seed in range(seeds))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # at the least sizes some warn, and their draws are tested too
        draws = [sketch.sample()[0].item for sketch in sketches]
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
        "early leader": early_leader_shares(),
        "beside LpSampler": {p: beside_lp_sampler(p) for p in (0.5, 1, 1.5, 2)},
        "pass rates": {
            p: {finder: pass_rate(p, finder, 1000, 4000 if p > 1.4 else 1000) for finder in KINDS}
            | {f"ideal, {items:g} items": ideal_pass_rate(p, items) for items in (1e3, 1e9)}
            for p in np.arange(1, 9) / 4
        },
    }
