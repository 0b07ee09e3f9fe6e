"""Notices when events that are applied as given would count otherwise in the order of their times."""

import numpy as np

from beam_sketches.model.batch import Batch
from beam_sketches.model.notices import warn
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import NO_TIME

#: So many of the latest removals are remembered from one batch to the next.
_REMEMBERED = 4096


class OrderWatch:
    """Warns, once, of an event that is given after a later event of its item, if one of the two is a removal.

    A removal is any event but an insertion. Within a batch the watch misses nothing; across batches it knows
    only the latest removals.
    """

    def __init__(self) -> None:
        self._removal_hashes = np.zeros(0, np.int64)
        self._removal_times = np.zeros(0, np.int64)
        self._newest_removal = NO_TIME
        self._warned = False

    def see(self, batch: Batch, seed: int, done: int) -> None:
        """Look at the next events, which follow `done` others in the caller's input."""
        if self._warned:
            return
        is_removal = batch.op != INSERT
        if not is_removal.any() and batch.time.min() >= self._newest_removal:
            return
        goes_back_in_time = batch.time[0] < self._newest_removal or np.any(batch.time[1:] < batch.time[:-1])
        if goes_back_in_time:
            row = self._first_misplaced(batch, seed)
            if row is not None:
                warn(
                    f"event {done + row + 1}, {batch.event(row)!r:.200}, is given after a later event of its "
                    "item, and update applies events in the order given, so a forget may miss what it should "
                    "erase; sort the events by time, or read files with bs.read",
                    stacklevel=4,
                )
                self._warned = True
        removals = batch[np.flatnonzero(is_removal)[-_REMEMBERED:]]
        self._removal_hashes = np.append(self._removal_hashes, removals.hashes(seed))[-_REMEMBERED:]
        self._removal_times = np.append(self._removal_times, removals.time)[-_REMEMBERED:]
        self._newest_removal = int(self._removal_times.max(initial=NO_TIME))

    def _first_misplaced(self, batch: Batch, seed: int) -> int | None:
        """The batch's first row that follows a later event of its item, where one of the two is a removal."""
        remembered = len(self._removal_hashes)
        hashes = np.append(self._removal_hashes, batch.hashes(seed))
        times = np.append(self._removal_times, batch.time)
        is_removal = np.append(np.ones(remembered, bool), batch.op != INSERT)

        # Take the timed events of the items that have a removal, item by item in the order given.
        rows = np.flatnonzero(np.isin(hashes, hashes[is_removal]) & (times != NO_TIME))
        rows = rows[np.argsort(hashes[rows], kind="stable")]
        is_removal = is_removal[rows]

        # A position orders events by item and then by time, so one running maximum serves all items.
        positions = _ranks(hashes[rows]) * len(rows) + _ranks(times[rows])
        latest_event = np.maximum.accumulate(positions)
        latest_removal = np.maximum.accumulate(np.where(is_removal, positions, 0))
        is_misplaced = positions < np.where(is_removal, latest_event, latest_removal)

        batch_rows = rows[is_misplaced & (rows >= remembered)] - remembered
        return int(batch_rows.min()) if len(batch_rows) else None


def _ranks(values: np.ndarray) -> np.ndarray:
    """For each value, how many different values are smaller."""
    _, ranks = np.unique(values, return_inverse=True)
    return ranks
