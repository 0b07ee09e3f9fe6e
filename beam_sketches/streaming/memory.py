"""The erasures that a stream remembers, so that a late insertion cannot bring an erased item back.

Each is an entry of 16 bytes: its item's hash and its time. An entry lapses, and is dropped, once it is older
than `remember`.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from beam_sketches.lanes.plan import END, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.streaming.journal import Bag
from beam_sketches.streaming.messages import Erased

#: Entries are dropped so many times in each span of `remember`.
_PRUNINGS_PER_SPAN = 8
#: A look-up that reads more records than this rewrites them as one.
_MOST_RECORDS = 64

# The columns of an array of entries.
_HASH = 0
_TIME = 1
_COLUMNS = 2


def _pruning_interval(plan: Plan) -> int:
    return max((plan.remember or 0) // _PRUNINGS_PER_SPAN, 1)


def lapse_of(plan: Plan, time: int) -> int:
    """The frontier at which an erasure of this time is dropped."""
    interval = _pruning_interval(plan)
    needed_until = time + (plan.remember or 0)
    next_pruning = (needed_until + interval - 1) // interval * interval
    return min(next_pruning + plan.allowed_lateness, END)


def _entries_for_forgets(batches: Iterable[Batch]) -> np.ndarray:
    """An entry for each forget that has a time."""
    entries = [np.zeros((0, _COLUMNS), np.int64)]
    for batch in batches:
        forgets = batch[(batch.op == FORGET) & (batch.time != NO_TIME)]
        if len(forgets):
            entries.append(np.stack([forgets.hashes(0), forgets.time], axis=1))
    return np.concatenate(entries)


def _entries_in(records: list[Erased]) -> np.ndarray:
    data = b"".join(record.entries for record in records)
    return np.frombuffer(data, "<i8").reshape(-1, _COLUMNS)


class ErasureMemory:
    """The remembered erasures of one lane or roster, in a bag.

    Attributes:
        horizon: All erasures from this time on are known, so an insertion from before it cannot be checked.
        lapse: The frontier at which the oldest entry is dropped, or `END` if there is none.
    """

    def __init__(self, plan: Plan, bag: Bag, stored: Sequence[int], settled: int) -> None:
        self._plan = plan
        self._bag = bag
        if stored:
            self.horizon, self.lapse = stored
        else:
            # A job that was given `remember` by an update knows no erasure from before now.
            self.horizon = settled
            self.lapse = END

    def stored(self) -> tuple[int, ...]:
        """What the constructor takes as `stored`. It is empty if nothing is or will be remembered."""
        if self._plan.remember or self.lapse < END:
            return self.horizon, self.lapse
        return ()

    def horizon_at(self, settled: int) -> int:
        """The time before which insertions are later than `remember`, or cannot be checked."""
        return max(self.horizon, settled - (self._plan.remember or 0) + 1)

    def add(self, batches: Iterable[Batch]) -> None:
        """Remember the forgets among these events."""
        if self._plan.remember:
            self._append(_entries_for_forgets(batches))

    def prune(self, frontier: int) -> None:
        """Drop the entries that have lapsed, or all of them if an update has taken `remember` away."""
        plan = self._plan
        if self.lapse == END:
            return
        if plan.remember and frontier < self.lapse:
            return
        entries = _entries_in(list(self._bag.read()))
        self._bag.clear()
        self.lapse = END
        if plan.remember and frontier < END:
            interval = _pruning_interval(plan)
            last_pruning = (frontier - plan.allowed_lateness) // interval * interval
            dropped_through = last_pruning - plan.remember
            self.horizon = max(self.horizon, dropped_through + 1)
            self._append(entries[entries[:, _TIME] > dropped_through])

    def erases(self, late: Batch, recent: Iterable[Batch], settled: int) -> np.ndarray:
        """For each late event, whether it is an insertion that precedes an erasure of its item.

        `recent` has the events whose forgets were not yet given to `add`.
        """
        entries = np.concatenate([self._read_and_compact(), _entries_for_forgets(recent)])
        hashes = late.hashes(0)
        # An erasure that is not settled has yet to act, and will act on a late insertion too.
        entries = entries[np.isin(entries[:, _HASH], hashes) & (entries[:, _TIME] < settled)]
        oldest_first = entries[np.argsort(entries[:, _TIME])]
        last_erasure = dict(oldest_first.tolist())
        erased_at = np.array([last_erasure.get(item, NO_TIME) for item in hashes.tolist()], np.int64)
        return (late.op == INSERT) & (erased_at != NO_TIME) & (late.time <= erased_at)

    def _read_and_compact(self) -> np.ndarray:
        """All stored entries. If they are in many records, they are rewritten as one."""
        records = list(self._bag.read())
        entries = _entries_in(records)
        if len(records) > _MOST_RECORDS:
            self._bag.clear()
            self._append(entries)
        return entries

    def _append(self, entries: np.ndarray) -> None:
        if len(entries):
            self._bag.add(Erased(entries.astype("<i8").tobytes()))
            oldest = int(entries[:, _TIME].min())
            self.lapse = min(self.lapse, lapse_of(self._plan, oldest))
