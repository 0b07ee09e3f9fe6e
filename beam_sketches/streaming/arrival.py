"""What a streaming lane does with events as they arrive: it stores them, or finds them late."""

from collections.abc import Generator, Iterator

import numpy as np

from beam_sketches.lanes.chunks import EVERYWHERE, Address, Chunk, Saved, Span, events_of
from beam_sketches.lanes.lane import Meter, diverted
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.plan import GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import MICROS
from beam_sketches.streaming.journal import median_time, storable
from beam_sketches.streaming.messages import Delayed, Overdue
from beam_sketches.streaming.progress import LaneProgress, LaneStore, Output

#: The lane looks at its late events each time so many more chunks of them are stored.
_MOST_OVERDUE = 64


class Arrival:
    """Puts one arriving record into a lane's store, and schedules the results that it calls for."""

    def __init__(
        self, plan: Plan, address: Address, store: LaneStore, meter: Meter, progress: LaneProgress
    ) -> None:
        self._plan = plan
        self._address = address
        self._store = store
        self._meter = meter
        self._progress = progress

    def continue_from(self, saved: Saved) -> None:
        """Store an earlier sketch, which must come before the frontier enters its window."""
        progress = self._progress
        start, _ = saved.span
        if progress.frontier > start:
            raise ValueError(
                f"{self._plan.label} got an initial sketch after it had applied events; "
                "initial must come from a source that holds the watermark back, such as a file"
            )
        progress.schedule_results(saved.span, [])
        self._store.sketches.add(saved)
        # The sketch does not say what it forgot, so an insertion from before its end cannot be checked.
        progress.memory.horizon = max(progress.memory.horizon, saved.resumed_until)
        progress.postpone_expiry(saved.resumed_until)

    def take(self, message: Delayed) -> Generator[Output, None, bool]:
        """Store a chunk's events. Yields those diverted, and returns whether late ones need work now."""
        span = message.chunk.span
        _, end = span
        batch = events_of([message.chunk])
        frontier = self._progress.frontier
        settled = self._progress.settled
        # A roster may know that the watermark is further than this lane's own timers have shown.
        if message.frontier > frontier:
            frontier = message.frontier
            settled = max(settled, frontier - self._plan.allowed_lateness)

        if span != EVERYWHERE and end <= settled:
            yield from self._refuse_for_closed_window(span, batch, settled)
            return False
        self._schedule_results(message.chunk, frontier)
        is_late = batch.time < settled
        if not is_late.all():
            self._store_on_time(span, batch[~is_late] if is_late.any() else batch)
        if not is_late.any():
            return False

        late = in_order(batch[is_late])
        self._meter.count("late_events", len(late))
        if span != EVERYWHERE:
            self._postpone_expiry_for_late(int(late.time[-1]), frontier)
            late = yield from self._filter_late(span, late, settled, message.horizon)
        if not len(late):
            return False
        return self._store_late(span, late, settled)

    # Scheduling results.

    def _schedule_results(self, chunk: Chunk, frontier: int) -> None:
        """Schedule the results that a chunk bears on."""
        plan = self._plan
        progress = self._progress
        is_erasures = chunk.span == EVERYWHERE
        _, end = chunk.span
        if is_erasures and plan.windowed:
            self._revise_windows_during(chunk)
            return
        if not is_erasures and end <= frontier and chunk.span not in progress.schedule:
            self._revise_ended_window(chunk.span)
            return
        # The window is listed as ended if a late chunk overtook this one.
        progress.ended.pop(chunk.span, None)
        window = GLOBAL if is_erasures else chunk.span
        ticks = self._ticks_for(chunk, window, frontier)
        if not (is_erasures and plan.key_coder):
            progress.schedule_results(window, ticks)
        elif plan.every:
            # A key gives a result for an erasure only if it has the item, which is known when that is due.
            for tick in ticks:
                self._store.set_tick_timer(tick)

    def _ticks_for(self, chunk: Chunk, window: Span, frontier: int) -> list[int]:
        """The ticks to schedule for a chunk. Events that missed their own tick show in the next one."""
        plan = self._plan
        ticks = [tick for tick in chunk.ticks if tick > frontier]
        missed_a_tick = len(ticks) < len(chunk.ticks)
        if self._progress.has_sessions and chunk.size and chunk.span != EVERYWHERE:
            # These are scheduled when the frontier passes their events, whose session is known only then.
            ticks = []
        if missed_a_tick and (chunk.erases or not plan.divert or plan.allowed_lateness):
            ticks.append(plan.tick_after(frontier, window))
        return ticks

    def _revise_windows_during(self, erasures: Chunk) -> None:
        """Mark each ended window as changed if one of these erasures has a time within it."""
        ended = self._progress.ended
        if not ended:
            return
        times = events_of([erasures]).time
        for start, end in ended:
            if np.any((times >= start) & (times < end)):
                ended[start, end] = True

    def _revise_ended_window(self, span: Span) -> None:
        """Mark a window whose end has passed as changed, so that it gives a correction when it closes."""
        if span not in self._progress.ended:
            _, end = span
            self._store.set_tick_timer(end + self._plan.allowed_lateness)
        self._progress.ended[span] = True

    # Storing events.

    def _store_on_time(self, span: Span, batch: Batch) -> None:
        """Store events that are not late, and wake when half of them are settled or one needs a result."""
        progress = self._progress
        self._store.pending.add(storable(self._plan, span, batch))
        wake_time = progress.soon_after_settled(median_time(batch.time))
        if span == GLOBAL:
            wake_time = min(wake_time, progress.first_unscheduled_result(batch.time))
        progress.wake_by(wake_time)

    def _store_late(self, span: Span, batch: Batch, settled: int) -> bool:
        """Store late events. Returns whether they need work now, because they erase or because many wait."""
        erases = bool(batch.op.max() != INSERT)
        chunk = storable(self._plan, span, batch)._replace(erases=erases)
        self._store.pending.add(Overdue(settled, self._progress.overdue, chunk))
        self._progress.overdue += 1
        return erases or self._progress.overdue % _MOST_OVERDUE == 0

    # Late events.

    def _refuse_for_closed_window(self, span: Span, batch: Batch, settled: int) -> Iterator[Output]:
        """Divert or drop events for a window whose result is out and whose sketch is gone."""
        self._meter.count("late_events", len(batch))
        batch = self._without_erased(batch, settled)
        if self._plan.divert:
            yield from diverted(self._address.key, span, batch)
        elif len(batch):
            _, end = span
            self._report_dropped(len(batch), f"events for a window that closed at {end / MICROS}; raise wait")

    def _filter_late(
        self, span: Span, late: Batch, settled: int, roster_horizon: int
    ) -> Generator[Output, None, Batch]:
        """Yields the late events that are diverted, and returns those that are to be applied."""
        late = self._without_erased(late, settled)
        if self._plan.divert:
            yield from diverted(self._address.key, span, late)
            return late[late.op == FORGET]
        if self._plan.remember:
            horizon = max(roster_horizon, self._progress.memory.horizon_at(settled))
            is_too_late = (late.op == INSERT) & (late.time < horizon)
            if is_too_late.any():
                how_many = int(is_too_late.sum())
                self._report_dropped(how_many, "insertions too late to be checked; raise remember")
            return late[~is_too_late]
        if INSERT in late.op:
            self._meter.warn(
                "late insertions are applied on arrival, and bring back an item that was forgotten since; "
                'give remember=SECONDS, or set them aside with on_late="divert" and pin_steps=True'
            )
        return late

    def _without_erased(self, late: Batch, settled: int) -> Batch:
        """The late events, less the insertions that precede a remembered erasure of their item."""
        if not self._plan.remember or INSERT not in late.op:
            return late
        recent = self._progress.read_journal().applied_by(settled)
        is_erased = self._progress.memory.erases(late, recent, settled)
        self._meter.count("suppressed_events", int(is_erased.sum()))
        return late[~is_erased]

    def _postpone_expiry_for_late(self, time: int, frontier: int) -> None:
        """Keep the key for a late event of this time, at least until the event can show in a result."""
        plan = self._plan
        if plan.expire_after is None:
            return
        shown_at = plan.tick_after(frontier, GLOBAL) if plan.every else frontier + 1
        self._progress.postpone_expiry(max(time, shown_at - plan.expire_after))

    def _report_dropped(self, how_many: int, what: str) -> None:
        self._meter.count("dropped_events", how_many)
        self._meter.warn(f'dropped {what}, or keep such events with on_late="divert" and pin_steps=True')
