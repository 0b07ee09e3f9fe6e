"""The erasures that a stream remembers, so that a late insertion cannot bring an erased item back.

Each takes 16 bytes: its item's hash and its time. All erasures from `horizon` on are known, so an insertion
from before that cannot be checked.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from beam_sketches.lanes.plan import END, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.streaming.journal import Bag
from beam_sketches.streaming.messages import Erased

#: Erasures are let go in so many steps for each span of `remember`.
_STEPS = 8
#: Records that were read for a look-up are joined if they are more than this.
_MOST_RECORDS = 64


def _step(plan: Plan) -> int:
    return max((plan.remember or 0) // _STEPS, 1)


def lapse_of(plan: Plan, time: int) -> int:
    """The frontier at which an erasure of this time is let go."""
    return min(-(-(time + (plan.remember or 0)) // _step(plan)) * _step(plan) + plan.allowed_lateness, END)


def _entries(batches: Iterable[Batch]) -> np.ndarray:
    """A line of hash and time for each forget."""
    forgets = (batch[(batch.op == FORGET) & (batch.time != NO_TIME)] for batch in batches)
    lines = [np.stack([batch.hashes(0), batch.time], axis=1) for batch in forgets if len(batch)]
    return np.concatenate([np.zeros((0, 2), np.int64), *lines])


class Memory:
    """The erasures in a bag. `lapse` is the frontier at which the oldest is let go.

    A job that was given `remember` by an update knows no erasure from before `settled`.
    """

    def __init__(self, plan: Plan, bag: Bag, stored: Sequence[int], settled: int) -> None:
        self._plan, self._bag = plan, bag
        self.horizon, self.lapse = stored or (settled, END)

    def stored(self) -> tuple[int, ...]:
        """What the constructor takes."""
        return (self.horizon, self.lapse) if self._plan.remember or self.lapse < END else ()

    def horizon_at(self, settled: int) -> int:
        """The time before which insertions are later than `remember`, or cannot be checked."""
        return max(self.horizon, settled - (self._plan.remember or 0) + 1)

    def add(self, batches: Iterable[Batch]) -> None:
        """Remember the forgets among these events."""
        if self._plan.remember:
            self._write(_entries(batches))

    def prune(self, frontier: int) -> None:
        """Let go the erasures whose time is over."""
        if self.lapse == END or (self.lapse > frontier and self._plan.remember):
            return
        plan, entries, self.lapse = self._plan, self._read()[0], END
        self._bag.clear()
        if plan.remember and frontier < END:
            last_gone = (frontier - plan.allowed_lateness) // _step(plan) * _step(plan) - plan.remember
            self.horizon = max(self.horizon, last_gone + 1)
            self._write(entries[entries[:, 1] > last_gone])

    def erases(self, late: Batch, recent: Iterable[Batch], settled: int) -> np.ndarray:
        """Which late events are insertions that precede an erasure. `recent` has those not yet added."""
        entries, records = self._read()
        if records > _MOST_RECORDS:
            self._bag.clear()
            self._write(entries)
        entries, hashes = np.concatenate([entries, _entries(recent)]), late.hashes(0)
        # An erasure that is not settled has yet to act, and will act on a late insertion too.
        entries = entries[np.isin(entries[:, 0], hashes) & (entries[:, 1] < settled)]
        last = dict(entries[np.argsort(entries[:, 1])].tolist())
        known = np.array([last.get(one, NO_TIME) for one in hashes.tolist()], np.int64)
        return (late.op == INSERT) & (known != NO_TIME) & (late.time <= known)

    def _read(self) -> tuple[np.ndarray, int]:
        records = [record.entries for record in self._bag.read()]
        return np.frombuffer(b"".join(records), "<i8").reshape(-1, 2), len(records)

    def _write(self, entries: np.ndarray) -> None:
        if len(entries):
            self._bag.add(Erased(entries.astype("<i8").tobytes()))
            self.lapse = min(self.lapse, lapse_of(self._plan, int(entries[:, 1].min())))
