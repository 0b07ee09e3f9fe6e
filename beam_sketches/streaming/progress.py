"""How far a streaming lane has come, and which timers it has set.

The *frontier* is the watermark less `wait`, as of the last firing, and *settled* is the frontier less
`allowed_lateness`. Neither goes back. After each element and each firing, all of this holds:

1. Each event that was taken is in the stored sketches or in `pending`, and not in both. One that came
   before it was settled takes its place in the order; any other acts when it came.
2. `schedule` has exactly the open windows, and their ticks that were not given. `ended` has those that gave
   their result and are not settled. What is stored for any other window is never played. A key that can
   expire schedules an event's tick only once the frontier has passed the event, since only then is the
   event's session known (see `expiry`).
3. Timers are set, under the options that the job had then, for each open window's end and for one of its
   scheduled ticks, for when each ended window is settled, and for `target`. At `target`, half of some stored
   chunk is due, an erased item must leave the store or the `ErasureMemory`, or the key expires.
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
from beam_sketches.streaming.memory import ErasureMemory
from beam_sketches.streaming.messages import Cursor, CursorDetails, Report
from beam_sketches.streaming.reporting import Reporter
from beam_sketches.streaming.schedule import Schedule

#: A result if the lane is the only one, else a report; or an event that is late or bad.
Output = Placed | Report | SideOutput


class LaneStore(Protocol):
    """One lane's state and timers. A timer fires once the watermark, less `wait`, has reached its time."""

    cursor: Cursor | None
    sketches: Bag
    pending: Bag
    remembered: Bag

    def set_tick_timer(self, tick: int) -> None:
        """Set a timer for this tick, beside those for other ticks."""

    def clear_tick_timer(self, tick: int) -> None:
        """Undo `set_tick_timer`."""

    def set_target_timer(self, time: int) -> None:
        """Set the one timer for looking at pending events, in place of its last setting."""


def _timing_digest(plan: Plan) -> int:
    """32 bits that change with any option that the times of timers depend on."""
    timing = (plan.wait, plan.allowed_lateness, plan.every, plan.expire_after, plan.remember, plan.period)
    return hash_bytes(repr(timing).encode(), 0) >> 32


class LaneProgress:
    """A lane's cursor, read for one element or firing. `Cursor` and `CursorDetails` explain the fields."""

    def __init__(self, plan: Plan, address: Address, store: LaneStore) -> None:
        self._plan = plan
        self._address = address
        self._store = store
        #: The cursor as it was read, or None if the lane has no state.
        self.stored = store.cursor
        cursor = self.stored or Cursor(frontier=NO_TIME, target=END, reports=0, schedule=[])
        details = CursorDetails._make(cursor.details) if cursor.details else _implied_details(cursor)

        self.frontier = cursor.frontier
        self.target = cursor.target
        self.settled = details.settled
        self.newest = details.newest
        self.overdue = details.overdue
        self.schedule = Schedule(plan, cursor.schedule)
        self.ended = dict(cursor.ended)
        self.reporter = Reporter(plan, address.lane, cursor)
        self.memory = ErasureMemory(plan, store.remembered, cursor.memory, self.settled)

        #: Whether the key's sketches start again from nothing when an event comes after its expiry.
        self.has_sessions = plan.expire_after is not None and not plan.windowed
        self._options_digest = _timing_digest(plan)
        #: Whether the job was updated since the timers were set, so that they must all be set again.
        self.options_changed = self.stored is not None and details.options != self._options_digest

    def read_journal(self) -> Journal:
        """What the lane stores. Each call reads it anew."""
        return Journal(self._plan, self._address.key, self._store.sketches, self._store.pending)

    @property
    def windows(self) -> list[Span]:
        """The windows that still take events."""
        return [*self.schedule.windows(), *self.ended]

    @property
    def expiry(self) -> int:
        """The frontier at which the key expires, unless another event comes first."""
        return expiry(self._plan, self.newest)

    def schedule_results(self, span: Span, ticks: list[int]) -> None:
        """Schedule these ticks of a window, which is opened if it is new, and set the timers they need."""
        _, end = span
        if span not in self.schedule:
            self._store.set_tick_timer(end)
        new_ticks = self.schedule.add(span, ticks)
        for tick in set(new_ticks) - {end}:
            self._store.set_tick_timer(tick)

    def postpone_expiry(self, event_time: int) -> None:
        """Keep the key for as long as an event of this time would."""
        self.newest = max(self.newest, event_time)
        self.wake_by(self.expiry)

    def first_unscheduled_result(self, times: np.ndarray) -> int:
        """When a key must give a result for the earliest of these events in the global window.

        That is the event's tick, or the key's expiry if sooner. Returns `END` if the tick is scheduled
        already, if no event has a time, or if there are no keys.
        """
        plan = self._plan
        earliest = int(times[times != NO_TIME].min(initial=END))
        if earliest == END or not plan.key_coder:
            return END
        tick = plan.tick_after(earliest, GLOBAL)
        if self.schedule.has(GLOBAL, tick):
            return END
        return min(tick, expiry(plan, earliest))

    def soon_after_settled(self, time: int | None) -> int:
        """The frontier at which an event of this time is settled, rounded up to a second or a tick."""
        if time is None or time == NO_TIME:
            return END
        next_second = (time // MICROS + 1) * MICROS
        next_tick = self._plan.tick_after(time, GLOBAL)
        return min(next_second, next_tick) + self._plan.allowed_lateness

    def wake_by(self, time: int) -> None:
        """Have the lane look at its stored events by this time. The target only moves earlier."""
        time = self._plan.round_up(time)
        if time < self.target:
            self.target = time
            self._store.set_target_timer(time)

    def write_cursor(self) -> None:
        """Store the progress, if it has changed."""
        details = CursorDetails(self.settled, self._options_digest, self.newest, self.overdue)
        cursor = Cursor(
            frontier=self.frontier,
            target=self.target,
            reports=self.reporter.next_number,
            schedule=self.schedule.stored(),
            details=tuple(details),
            ended=sorted(self.ended.items()),
            sent=sorted(self.reporter.sent_digests.items()),
            memory=self.memory.stored(),
        )
        if cursor != self.stored:
            self._store.cursor = cursor


def _implied_details(cursor: Cursor) -> CursorDetails:
    """The details of a new cursor, or of one of version 1, which stored none.

    The frontier or the last scheduled tick, whichever is later, stands in for the time of the newest event.
    """
    last_ticks = [last for _, _, last in cursor.schedule if last < END]
    return CursorDetails(settled=cursor.frontier, newest=max([cursor.frontier, *last_ticks]))
