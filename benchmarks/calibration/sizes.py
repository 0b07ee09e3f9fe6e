"""How often a sketch of the memory that `size` prints misses its goal, on each stream of the suite."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import beam_sketches as bs
from benchmarks.calibration.streams import FORGOTTEN, ORDERS, PLANTED, Stream, streams
from benchmarks.calibration.ways import Case, in_order, noise_level

DELTA = 0.05


@dataclass(frozen=True)
class Sized:
    """A family, sized for F_p. Streams with forgets are given to a sketch that is sized for them."""

    family: Any
    p: float
    eps: float = 0.25
    items: int = 50_000
    orders: tuple[str, ...] = ("shuffled",)

    def __str__(self) -> str:
        return f"{self.family.__name__}, p = {self.p:g}, eps = {self.eps:g}, {self.items:,} items"

    def make(self, forgets: bool, seed: int = 0) -> Any:
        items = self.items + max(PLANTED)
        return self.family.sized(self.eps, FORGOTTEN * forgets, delta=DELTA, p=self.p, items=items, seed=seed)

    @cached_property
    def _noise(self) -> dict[bool, float]:
        return {forgets: noise_level(self.make(forgets), self.items) for forgets in self._forgets}

    @property
    def _forgets(self) -> tuple[bool, ...]:
        return (False,) if self.family._linear else (False, True)

    def streams(self) -> list[Stream]:
        return streams(self._forgets, self.orders)

    def meets(self, stream: Stream, seeds: range) -> list[bool]:
        """For each seed, whether the error was within eps."""
        case = Case(stream.workload(self.items, self._noise[stream.forgets]), 0)
        return [self._error(in_order(self.make(stream.forgets, n), case), case) <= self.eps for n in seeds]

    def _error(self, sketch: Any, case: Case) -> float:
        if self.family is bs.HeavyHitters:
            counts = case.workload.counts
            items = {*np.argsort(-counts)[:20].tolist(), *(item for item, _ in sketch.top(20))}
            return max(abs(sketch.count(x).value - counts[x]) for x in items) / case.moment(self.p) ** (
                1 / self.p
            )
        answer = sketch.total() if self.family is bs.Reservoir else sketch.moment(self.p)
        return abs(answer.value / case.moment(self.p) - 1)


SIZED = [
    *(Sized(bs.Summary, p) for p in (0, 1, 1.5, 3)),
    Sized(bs.Summary, 2, orders=ORDERS),
    Sized(bs.Summary, 2, eps=0.1, items=200_000),
    *(Sized(bs.LevelSets, p) for p in (0, 1, 2)),
    Sized(bs.LevelSets, 3, eps=0.5),
    *(Sized(bs.LpSampler, p) for p in (0.5, 1, 2)),
    Sized(bs.LpSampler, 3, eps=0.7),
    Sized(bs.Reservoir, 1),
    *(Sized(bs.HeavyHitters, p, eps=0.1) for p in (1, 2)),
    Sized(bs.CountSketch, 2, items=10_000),
    *(Sized(bs.StableSketch, p, items=3000) for p in (0.5, 2)),
]
