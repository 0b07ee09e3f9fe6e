"""Erasures: forgets and time deletions that belong to no key and no window. They have hashes and no text."""

from dataclasses import replace

import numpy as np

from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.plan import GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.quantities import NO_TIME


def during(erasures: Batch, span: Span, resumed_until: int = NO_TIME) -> Batch:
    """The erasures whose time lies in the window, in order. Those before `resumed_until` are moved to it."""
    chosen = erasures.time != NO_TIME
    if span != GLOBAL:
        start, end = span
        chosen &= (erasures.time >= start) & (erasures.time < end)
    erasures = erasures[chosen]
    return in_order(replace(erasures, time=np.maximum(erasures.time, resumed_until)))


def among(events: Batch, erasures: Batch, plan: Plan) -> Batch:
    """Ordered events with the erasures in their places. A forget needs no text, even where events do."""
    if not len(erasures):
        return events
    erasures = replace(erasures, nameless=events.nameless)
    if not len(events):
        return erasures
    return in_order(Batch.concat([erasures, events.hashed(plan.seeds)]))


def joined_ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The numbers of each `range(start, start + size)`, end to end."""
    starts_in_result = np.cumsum(sizes) - sizes
    return np.repeat(starts - starts_in_result, sizes) + np.arange(sizes.sum())


class ErasureList:
    """All erasures of bounded input, in which each key and window looks up its own items.

    The erased items are numbered in the order of their hashes.
    """

    def __init__(self, erasures: Batch) -> None:
        self.all = erasures[np.argsort(erasures.hashes(0))] if len(erasures) else erasures
        #: For each erased item: its hash, its first row in `all`, and its number of rows there.
        self._hashes, self._starts = np.unique(self.all.hashes(0), return_index=True)
        self._sizes = np.diff(self._starts, append=len(erasures))

    def items_in(self, events: Batch) -> np.ndarray:
        """The numbers of the erased items that these events have."""
        if not len(events) or not len(self._hashes):
            return np.zeros(0, np.int64)
        hashes = events.hashes(0)
        nearest = np.minimum(self._hashes.searchsorted(hashes), len(self._hashes) - 1)
        is_erased = self._hashes[nearest] == hashes
        return np.unique(nearest[is_erased])

    def of(self, items: np.ndarray) -> Batch:
        """The erasures of the items with these numbers."""
        return self.all[joined_ranges(self._starts[items], self._sizes[items])]
