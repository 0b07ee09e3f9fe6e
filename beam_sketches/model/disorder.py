"""Notices when events that are applied as given would count otherwise in the order of their times."""

import numpy as np

from beam_sketches.model.batch import Batch
from beam_sketches.model.notices import warn
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import NO_TIME

#: So many of the latest forgets and other operations are remembered from one batch to the next.
_REMEMBERED = 4096


class OrderWatch:
    """Warns once. Within a batch it misses nothing; across batches it knows only the latest operations."""

    def __init__(self) -> None:
        self._hashes = self._times = np.zeros(0, np.int64)
        self._newest, self._warned = NO_TIME, False

    def see(self, batch: Batch, seed: int, done: int) -> None:
        """Look at the next events, which follow `done` others in the caller's input."""
        operations = batch.op != INSERT
        if self._warned or not (operations.any() or batch.time.min() < self._newest):
            return
        if batch.time[0] < self._newest or np.any(batch.time[1:] < batch.time[:-1]):
            row = self._first_misplaced(batch, seed)
            if row is not None:
                warn(
                    f"event {done + row + 1}, {batch.event(row)!r:.200}, is given after a later event of its "
                    "item, and update applies events in the order given, so a forget may miss what it should "
                    "erase; sort the events by time, or read files with bs.read",
                    stacklevel=4,
                )
                self._warned = True
        latest = batch[np.flatnonzero(operations)[-_REMEMBERED:]]
        self._hashes = np.append(self._hashes, latest.hashes(seed))[-_REMEMBERED:]
        self._times = np.append(self._times, latest.time)[-_REMEMBERED:]
        self._newest = int(self._times.max(initial=NO_TIME))

    def _first_misplaced(self, batch: Batch, seed: int) -> int | None:
        """The first row that a later event of its item precedes, where one of the two is no insertion."""
        hashes, times = np.append(self._hashes, batch.hashes(seed)), np.append(self._times, batch.time)
        operations = np.append(np.ones(len(self._hashes), bool), batch.op != INSERT)
        rows = np.flatnonzero(np.isin(hashes, hashes[operations]) & (times != NO_TIME))
        rows = rows[np.argsort(hashes[rows], kind="stable")]
        items, ranks = (np.unique(column[rows], return_inverse=True)[1] for column in (hashes, times))
        places, operations = items * len(rows) + ranks, operations[rows]
        latest = np.maximum.accumulate(places)
        latest_operation = np.maximum.accumulate(np.where(operations, places, 0))
        misplaced = rows[places < np.where(operations, latest, latest_operation)] - len(self._hashes)
        return int(misplaced[misplaced >= 0].min()) if np.any(misplaced >= 0) else None
