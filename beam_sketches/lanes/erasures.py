"""Erasures: forgets and time deletions that belong to no key and no window. They have hashes and no text."""

from dataclasses import replace

import numpy as np

from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.plan import GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.quantities import NO_TIME


def during(erasures: Batch, span: Span, resumed_until: int = NO_TIME) -> Batch:
    """Those with a time at which the window is open, in order. None is older than a `resumed_until`."""
    chosen = erasures.time != NO_TIME
    if span != GLOBAL:
        chosen &= (erasures.time >= span[0]) & (erasures.time < span[1])
    erasures = erasures[chosen]
    return in_order(replace(erasures, time=np.maximum(erasures.time, resumed_until)))


def among(events: Batch, erasures: Batch, plan: Plan) -> Batch:
    """Ordered events with the erasures in their places. A forget needs no text, even where events do."""
    if not len(erasures):
        return events
    erasures = replace(erasures, nameless=events.nameless)
    return in_order(Batch.concat([erasures, events.hashed(plan.seeds)])) if len(events) else erasures


class ErasureList:
    """All erasures of bounded input, in which each key and window looks up its own items."""

    def __init__(self, erasures: Batch) -> None:
        self.all = erasures[np.argsort(erasures.hashes(0))] if len(erasures) else erasures
        self._hashes, self._starts = np.unique(self.all.hashes(0), return_index=True)
        self._sizes = np.diff(self._starts, append=len(erasures))

    def items_in(self, events: Batch) -> np.ndarray:
        """The numbers of the erased items that these events have."""
        if not (len(events) and len(self._hashes)):
            return np.zeros(0, np.int64)
        hashes = events.hashes(0)
        places = np.minimum(self._hashes.searchsorted(hashes), len(self._hashes) - 1)
        return np.unique(places[self._hashes[places] == hashes])

    def of(self, items: np.ndarray) -> Batch:
        """The erasures of the items with these numbers."""
        sizes = self._sizes[items]
        return self.all[
            np.repeat(self._starts[items] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        ]
