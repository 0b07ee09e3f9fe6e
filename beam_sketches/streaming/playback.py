"""Plays the events in a streaming lane's journal on a copy of its stored sketches."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from beam_sketches.lanes.chunks import EVERYWHERE, Span, events_of
from beam_sketches.lanes.erasures import among, during
from beam_sketches.lanes.lane import Lane, Meter, SideOutput
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.plan import GLOBAL
from beam_sketches.lanes.ring import open_lane
from beam_sketches.model.batch import NO_EVENTS, Batch
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import MAX_COUNT, NO_TIME
from beam_sketches.sketches import engine
from beam_sketches.streaming.journal import Journal
from beam_sketches.streaming.messages import Overdue


class Playback:
    """One window's lane on its way through the stored events.

    The same events may be played again for a later result, so counts and side outputs wait for `commit`.
    """

    def __init__(self, journal: Journal, span: Span) -> None:
        plan = journal.plan
        self._counts: Counter[str] = Counter()
        self._side_outputs: list[SideOutput] = []
        self.lane: Lane = open_lane(plan, journal.key, span, journal.saved.get(span, []), self)
        erasures = during(journal.events(EVERYWHERE), span, self.lane.resumed_until)
        #: The events and erasures that came in time and are still to be played, in order.
        self._events = among(journal.events(span), erasures, plan)
        self._overdue = [late for late in journal.overdue if late.chunk.span in (span, EVERYWHERE)]
        #: Such a key's one result is halved as of its last event, and a request must not count as that.
        self._backdates_requests = bool(
            plan.key_coder and plan.halve_every and not plan.every and span == GLOBAL
        )

    def count(self, name: str, how_many: int = 1) -> None:
        """Add to a counter. The lane calls this."""
        self._counts[name] += how_many

    @property
    def met_late_or_bad(self) -> bool:
        """Whether an event was late for the sketches that the lane continues, or failed."""
        return bool(self._counts)

    def play_to(self, time: int, with_late_at_time: bool = False) -> Lane:
        """The lane after the events before this time, and the late ones that came before it was reached.

        `with_late_at_time` adds the late ones that came while the lane stood at this time. From the end of
        the window on, everything is played.
        """
        _, end = self.lane.span
        late_before = time + 1 if with_late_at_time else time
        while self._overdue and (self._overdue[0].time < late_before or time >= end):
            overdue = self._overdue.pop(0)
            self._play_events_before(overdue.time)
            self._play_overdue(overdue)
        self._play_events_before(time)
        return self.lane

    def _play_events_before(self, time: int) -> None:
        _, end = self.lane.span
        how_many = len(self._events) if time >= end else int(self._events.time.searchsorted(time))
        if how_many:
            batch = self._with_requests_backdated(self._events[:how_many])
            self._side_outputs.extend(self.lane.advance(batch))
            self._events = self._events[how_many:]

    def _play_overdue(self, overdue: Overdue) -> None:
        lane = self.lane
        batch = in_order(events_of([overdue.chunk]))
        if overdue.chunk.span == EVERYWHERE:
            batch = among(NO_EVENTS, during(batch, lane.span), lane.plan)
        else:
            lane.reach(overdue.time)
        self._side_outputs.extend(lane.apply(self._with_requests_backdated(batch)))

    def _with_requests_backdated(self, batch: Batch) -> Batch:
        """If this lane needs it, the batch with each request at the time of the event before it.

        A request with no event before it has nothing to erase, and is left out.
        """
        if not self._backdates_requests:
            return batch
        is_request = (batch.seq == MAX_COUNT) & (batch.op != INSERT)
        event_times = np.where(is_request, NO_TIME, batch.time)
        latest_so_far = np.maximum(np.maximum.accumulate(event_times), engine.last_time(self.lane.sketches))
        backdated = replace(batch, time=np.where(is_request, latest_so_far, batch.time))
        return backdated[latest_so_far != NO_TIME]

    def commit(self, meter: Meter) -> Iterator[SideOutput]:
        """Report the counts and yield the late and bad events, now that they will not be played again."""
        for name, how_many in self._counts.items():
            meter.count(name, how_many)
        yield from self._side_outputs
        self._counts = Counter()
        self._side_outputs = []
