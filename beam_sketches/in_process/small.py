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
from beam_sketches.store.scopes import Scope

#: With more events than this, the sketches take less time than the events.
MOST_EVENTS = 256


class Small(NamedTuple):
    """All the events of some scopes that have few each, one scope after another."""

    scopes: list[Scope]
    #: Where each scope's events begin, and where the last one's end.
    bounds: np.ndarray
    events: Batch
    #: Whether the forgets have been applied, so that erased insertions have the count 0. If they have not,
    #: each scope's events are in order.
    forgets_applied: bool
    #: Builds the sketches of one scope's events.
    sketched: Callable[[Batch], list[Sketch]]

    def sketches(self) -> Iterator[list[Sketch]]:
        """Each scope's sketches."""
        return (self.sketched(self.events[begin:end]) for begin, end in pairwise(self.bounds.tolist()))

    def forgets(self) -> np.ndarray:
        """How many of each scope's events are forgets."""
        return np.add.reduceat(self.events.op == FORGET, self.bounds[:-1], dtype=np.int64)

    def counted(self, seed: int) -> tuple[np.ndarray, Batch]:
        """An insertion of the whole count of each item that is left in a scope.

        Returns the number of each insertion's scope, and the insertions. Items are told apart by their hashes
        under `seed`.
        """
        events = self.events
        scope_numbers = np.repeat(np.arange(len(self.scopes)), np.diff(self.bounds))
        hashes = events.hashes(seed)
        # This brings each item's events together within their scope, and keeps their order.
        order = np.lexsort((hashes, scope_numbers))
        hashes = hashes[order]
        values = events.value[order]
        item_bounds = run_bounds(scope_numbers, hashes)
        item_starts = item_bounds[:-1]
        places = np.arange(len(events))
        if not self.forgets_applied:
            last_forgets = np.maximum.reduceat(np.where(events.op[order] == FORGET, places, -1), item_starts)
            is_erased = places <= last_forgets.repeat(np.diff(item_bounds))
            values[is_erased] = 0
        counts = np.add.reduceat(values, item_starts)
        is_left = counts > 0
        # The first insertion that is left names the item, as in a sketch.
        firsts = np.minimum.reduceat(np.where(values > 0, places, len(places)), item_starts)[is_left]
        return scope_numbers[firsts], replace(events[order[firsts]], value=counts[is_left])


def most_events(plan: Plan) -> int:
    """How many events a small scope may have; 0 if counts cannot stand in for this plan's results."""
    if plan.every or plan.halve_every or list(map(type, plan.templates)) != [Summary, HeavyHitters]:
        return 0
    if any(map(engine.keeps_times, plan.templates)):
        return 0
    return min(MOST_EVENTS, *map(engine.surely_fits, plan.templates))


def are_small(events: Batch, bounds: np.ndarray, most: int) -> np.ndarray:
    """Which runs of rows are short, and have only insertions and forgets that cannot overflow a count."""
    is_unusual = (events.op > FORGET) | (events.value > MAX_COUNT // MOST_EVENTS)
    has_unusual = np.logical_or.reduceat(is_unusual, bounds[:-1])
    return (np.diff(bounds) <= most) & ~has_unusual


def chosen_runs(events: Batch, bounds: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, Batch]:
    """The bounds and the events of the runs of rows for which `chosen` is true."""
    sizes = np.diff(bounds)
    chosen_bounds = np.append(0, np.cumsum(sizes[chosen]))
    return chosen_bounds, events[np.repeat(chosen, sizes)]
