"""How far a streaming lane has come, and which alarms it has set.

The *frontier* is the watermark less `wait`, as of the last firing, and *settled* is the frontier less
the windows' grace. Neither goes back. Between visits, all of this holds:

1. Each event that was taken is in the stored sketches or in `pending`, and not in both. One that came
   before it was settled takes its place in the order; any other acts when it came.
2. `schedule` has exactly the open windows, and their ticks that were not given. `ended` has those that gave
   their result and are not settled. What is stored for any other window is never played. A key that can
   expire schedules an event's tick only once the frontier has passed the event, which shows its life.
3. An alarm is set, under the options of the last visit, for each open window's end and for one of its
   scheduled ticks, for when each ended window is settled, and for `target`. By then half of some stored
   chunk is due, an erased item must leave the store or the `Memory`, or the key expires.
4. Reports are numbered without a gap, and `reports` is the next number.
"""

from typing import Protocol

import numpy as np

from beam_sketches.lanes.chunks import Address, Span
from beam_sketches.lanes.lane import Placed, SideOutput
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.quantities import MICROS, NO_TIME
from beam_sketches.streaming.expiry import expiry
from beam_sketches.streaming.journal import Bag, Journal
from beam_sketches.streaming.memory import Memory
from beam_sketches.streaming.messages import Cursor, CursorDetails, Report
from beam_sketches.streaming.reporting import Reporter
from beam_sketches.streaming.schedule import Schedule

#: A result if the lane is the only one, else a report; or an event that is late or bad.
Output = Placed | Report | SideOutput


class LaneStore(Protocol):
    """One lane's state and alarms. An alarm fires once the watermark, less `wait`, has reached its time."""

    cursor: Cursor | None
    sketches: Bag
    pending: Bag
    remembered: Bag

    def wake_for(self, tick: int) -> None:
        """Set an alarm, beside those for other ticks."""

    def cancel(self, tick: int) -> None:
        """Undo `wake_for`."""

    def fold_at(self, time: int) -> None:
        """Set the one alarm for looking at pending events, in place of its last setting."""


class LaneProgress:
    """A lane's cursor, opened for one visit."""

    def __init__(self, plan: Plan, address: Address, store: LaneStore) -> None:
        self._plan, self._address, self._store = plan, address, store
        self.stored = store.cursor
        cursor = self.stored or Cursor(NO_TIME, END, 0, [])
        self.frontier, self.target = cursor.frontier, cursor.target
        self.settled, options, self.newest, self.overdue = cursor.details or CursorDetails(cursor.frontier)
        self.schedule, self.ended = Schedule(plan, cursor.schedule), dict(cursor.ended)
        self.reporter = Reporter(plan, address.lane, cursor)
        self.memory = Memory(plan, store.remembered, cursor.memory, self.settled)
        timing = plan.wait, plan.allowed_lateness, plan.every, plan.expire_after, plan.remember, plan.period
        self._options = hash_bytes(repr(timing).encode(), 0) >> 32
        self.has_lives = plan.expire_after is not None and not plan.windowed
        self.updated = self.stored is not None and options != self._options
        if self.stored and not cursor.details:
            self.newest = max([cursor.frontier, *(last for _, _, last in cursor.schedule if last < END)])

    def journal(self) -> Journal:
        """What the lane stores, read anew."""
        return Journal(self._plan, self._address.key, self._store.sketches, self._store.pending)

    @property
    def windows(self) -> list[Span]:
        """The windows that still take events."""
        return [*self.schedule.windows(), *self.ended]

    @property
    def expiry(self) -> int:
        """The frontier at which the key expires, unless another event comes first."""
        return expiry(self._plan, self.newest)

    def call_for(self, span: Span, ticks: list[int]) -> None:
        """Open the window if it is new, and set alarms for the ticks that are."""
        if span not in self.schedule:
            self._store.wake_for(span[1])
        for tick in {*self.schedule.add(span, ticks)} - {span[1]}:
            self._store.wake_for(tick)

    def meet(self, time: int) -> None:
        """Keep the key for an event of this time."""
        self.newest = max(self.newest, time)
        self.aim_at(self.expiry)

    def next_look(self, waiting: np.ndarray) -> int:
        """By when the first of these times calls for a result of a key that has not scheduled it yet."""
        plan, first = self._plan, int(waiting[waiting != NO_TIME].min(initial=END))
        if first == END or not plan.key_coder or self.schedule.has(GLOBAL, plan.tick_after(first, GLOBAL)):
            return END
        return min(plan.tick_after(first, GLOBAL), expiry(plan, first))

    def soon_after(self, time: int | None) -> int:
        """When an event of this time is settled, rounded up to a second or a tick."""
        if time is None or time == NO_TIME:
            return END
        return (
            min((time // MICROS + 1) * MICROS, self._plan.tick_after(time, GLOBAL))
            + self._plan.allowed_lateness
        )

    def aim_at(self, time: int) -> None:
        """Look at the stored events by this time."""
        if (time := self._plan.round_up(time)) < self.target:
            self.target = time
            self._store.fold_at(time)

    def write_cursor(self) -> None:
        """Store all this, if it has changed."""
        details = tuple(CursorDetails(self.settled, self._options, self.newest, self.overdue))
        reports, sent = self.reporter.stored()
        schedule, ended, memory = self.schedule.stored(), sorted(self.ended.items()), self.memory.stored()
        cursor = Cursor(self.frontier, self.target, reports, schedule, details, ended, sent, memory)
        if cursor != self.stored:
            self._store.cursor = cursor
