"""A cell of the suite is one way, one stream and one question, over many seeds.

A cell must reach its share in 100 seeds. Among thousands of honest cells some fall short by chance, so such
a cell gets 400 more seeds, and fails if it falls short over all 500. With a true share of 95%, that happens
with probability 2e-10 for a required 88%, and 2e-6 for a required 90%.
"""

import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from benchmarks.calibration.sizes import DELTA, Sized
from benchmarks.calibration.streams import Stream
from benchmarks.calibration.ways import Way

FIRST_SEEDS, MORE_SEEDS = range(100), range(100, 500)
COVERED, WITHIN_EPS = 0.88, 1 - 2 * DELTA
_ROUNDING = 1e-9


class Cell(NamedTuple):
    """The shares of the seeds whose interval held the truth, and that warned. The width is the median one."""

    covered: float
    covered_at_first: float
    width: float
    warned: float


def _observe(way: Way, stream: Stream, seeds: range, found: dict[str, list[tuple[float, ...]]]) -> None:
    case = way.case(stream)
    for seed in seeds:
        for name, ask in way.ask(way.build(way.make(seed=seed), case), case):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                answer = ask()
            if answer:
                (estimate, truth), slack = answer, _ROUNDING * answer[1]
                held = estimate.low - slack <= truth <= estimate.high + slack
                found[name].append((held, (estimate.high - estimate.low) / max(truth, 1), bool(caught)))


def cells(way: Way, stream: Stream) -> dict[str, Cell]:
    """Each question's cell. A width is relative to the truth."""
    _observe(way, stream, FIRST_SEEDS, found := defaultdict(list))
    first = {name: float(np.mean(runs, axis=0)[0]) for name, runs in found.items()}
    if min(first.values()) < COVERED:
        _observe(way, stream, MORE_SEEDS, found)
    columns = {name: np.array(runs, float).T for name, runs in found.items()}
    return {
        name: Cell(float(held.mean()), first[name], float(np.median(widths)), float(warned.mean()))
        for name, (held, widths, warned) in columns.items()
    }


def within_eps(sized: Sized, stream: Stream) -> float:
    """The share of the seeds that met the goal."""
    met = sized.meets(stream, FIRST_SEEDS)
    return float(np.mean(met if np.mean(met) >= WITHIN_EPS else met + sized.meets(stream, MORE_SEEDS)))
