"""Groups and windows with few events, counted together in columns.

A sketch of so few events is exact, so plain counts give the same answers, at a tenth of the time that it
takes to make one.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from beam_sketches.lanes.plan import Plan
from beam_sketches.lanes.windows import run_bounds
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import FORGET
from beam_sketches.model.quantities import MAX_COUNT
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.summary import Summary
from beam_sketches.store.records import Scope

#: With more events than this, the sketches take less time than the events.
MOST_EVENTS = 256


class Small(NamedTuple):
    """All the events of some scopes, one scope after another. `bounds` has where each begins, and the end.

    They are in order, or else `sifted`, which means that their forgets have been applied. `sketched` builds
    the sketches of one scope's events.
    """

    scopes: list[Scope]
    bounds: np.ndarray
    events: Batch
    sifted: bool
    sketched: Callable[[Batch], list[Sketch]]

    def sketches(self) -> Iterator[list[Sketch]]:
        """Each scope's sketches."""
        return (self.sketched(self.events[begin:end]) for begin, end in pairwise(self.bounds.tolist()))

    def forgets(self) -> np.ndarray:
        """How many of each scope's events are forgets."""
        return np.add.reduceat(self.events.op == FORGET, self.bounds[:-1], dtype=np.int64)

    def counted(self, seed: int) -> tuple[np.ndarray, Batch]:
        """One insertion for each item that is left in a scope, of its whole count; and each one's scope."""
        events, places = self.events, np.arange(len(self.events))
        owners, hashes = np.repeat(np.arange(len(self.scopes)), np.diff(self.bounds)), events.hashes(seed)
        order = np.lexsort((hashes, owners))
        hashes, values = hashes[order], events.value[order]
        bounds = run_bounds(owners, hashes)
        starts = bounds[:-1]
        if not self.sifted:
            last_forgets = np.maximum.reduceat(np.where(events.op[order] == FORGET, places, -1), starts)
            values = values * (places > last_forgets.repeat(np.diff(bounds)))
        counts = np.add.reduceat(values, starts)
        # The first insertion that is left names the item, as in a sketch.
        firsts = np.minimum.reduceat(np.where(values > 0, places, len(places)), starts)[counts > 0]
        return owners[firsts], replace(events[order[firsts]], value=counts[counts > 0])


def most_events(plan: Plan) -> int:
    """How many events a small scope may have; 0 if counts cannot stand in for this plan's results."""
    if plan.every or plan.halve_every or [*map(type, plan.templates)] != [Summary, HeavyHitters]:
        return 0
    if any(map(engine.keeps_times, plan.templates)):
        return 0
    return min(MOST_EVENTS, *map(engine.surely_fits, plan.templates))


def are_small(events: Batch, bounds: np.ndarray, most: int) -> np.ndarray:
    """Which runs of rows are short, and have only insertions and forgets that cannot overflow a count."""
    unusual = (events.op > FORGET) | (events.value > MAX_COUNT // MOST_EVENTS)
    return (np.diff(bounds) <= most) & ~np.logical_or.reduceat(unusual, bounds[:-1])


def chosen_runs(events: Batch, bounds: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, Batch]:
    """The bounds and the events of some runs alone."""
    sizes = np.diff(bounds)
    return np.append(0, np.cumsum(sizes[chosen])), events[np.repeat(chosen, sizes)]
