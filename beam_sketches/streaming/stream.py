"""A lane of an unbounded stream, as a state machine over a `LaneStore`. `progress` has its invariants.

A firing says only that the watermark has passed its time. It does what is due by then, up to
`MOST_AT_ONCE` ticks, and sets the timers for the rest. So the order of firings does not matter, and one
that comes too early costs nothing.
"""

from collections.abc import Generator, Iterator
from copy import deepcopy
from itertools import islice
from typing import NamedTuple

from beam_sketches.lanes.chunks import EVERYWHERE, Address, Chunk, Saved, Span, events_of
from beam_sketches.lanes.erasures import among, during
from beam_sketches.lanes.lane import Lane, Meter, periods
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.batch import NO_EVENTS
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.streaming.arrival import Arrival
from beam_sketches.streaming.expiry import in_one_session
from beam_sketches.streaming.journal import Journal
from beam_sketches.streaming.messages import Delayed, ReportKind
from beam_sketches.streaming.playback import Playback
from beam_sketches.streaming.progress import LaneProgress, LaneStore, Output

MOST_AT_ONCE = 100


class _Due(NamedTuple):
    """The (tick, window) pairs to give now, in order, and the time through which no other is left."""

    results: list[tuple[int, Span]]
    through: int


class StreamingLane:
    """Does the work of one element or one firing on a lane's state."""

    def __init__(self, plan: Plan, address: Address, store: LaneStore, meter: Meter) -> None:
        self._plan = plan
        self._address = address
        self._store = store
        self._meter = meter
        self._progress = LaneProgress(plan, address, store)

    def receive(self, message: Chunk | Delayed | Saved) -> Iterator[Output]:
        """Take a chunk of events, or a sketch to continue from."""
        progress = self._progress
        arrival = Arrival(self._plan, self._address, self._store, self._meter, progress)
        is_urgent = False
        if isinstance(message, Saved):
            arrival.continue_from(message)
        elif isinstance(message, Delayed):
            is_urgent = yield from arrival.take(message)
            if message.missed:
                is_urgent |= yield from arrival.take(Delayed(NO_TIME, NO_TIME, message.missed))
        else:
            is_urgent = yield from arrival.take(Delayed(NO_TIME, NO_TIME, message))

        if is_urgent or progress.options_changed:
            yield from self._catch_up(progress.read_journal(), previous_frontier=progress.frontier)
        elif progress.stored or progress.windows or progress.target < END:
            # A lane with no state, no window and no timer gets no cursor, which nothing would clear.
            progress.write_cursor()

    def fire(self, passed: int) -> Iterator[Output]:
        """Move the frontier to the time `passed`, and give the results that are due by then."""
        progress = self._progress
        if progress.stored is None:
            return
        journal = progress.read_journal()
        previous_frontier = progress.frontier
        frontier = self._plan.round_down(passed)
        self._note_events_before(journal, frontier)
        if progress.has_sessions:
            # One session at a time. The timers lead on to any later one.
            frontier = min(frontier, progress.expiry)
        settled = END if frontier >= END else frontier - self._plan.allowed_lateness
        progress.frontier = max(progress.frontier, frontier)
        progress.settled = max(progress.settled, settled)
        yield from self._catch_up(journal, previous_frontier)

    def _catch_up(self, journal: Journal, previous_frontier: int) -> Iterator[Output]:
        """Give the results that are due, rewrite the store if it is time to, and set the next timers."""
        progress = self._progress
        self._meter.record_state(journal.size)
        self._schedule_erasures(journal, previous_frontier)
        due = self._due(journal)
        playbacks = yield from self._give_results(journal, due.results)

        at_end_of_time = due.through >= END
        expired = due.through == progress.frontier and self._should_expire()
        if GLOBAL in progress.schedule and (expired or at_end_of_time):
            playback = playbacks.get(GLOBAL) or Playback(journal, GLOBAL)
            yield from self._close_global_window(playback, expired)

        rewrite_time = min(due.through, progress.settled)
        rewritten_at = yield from self._rewrite_if_needed(journal, playbacks, rewrite_time, expired)
        yield from progress.reporter.completion(at_end_of_time)
        progress.memory.prune(progress.frontier)

        if expired:
            self._begin_next_session(journal)
        self._set_tick_timers(journal)
        self._set_target_timer(journal, rewritten_at)
        if expired and progress.target == END:
            self._store.cursor = None
        else:
            progress.write_cursor()

    # Sessions and expiry.

    def _note_events_before(self, journal: Journal, new_frontier: int) -> None:
        """Let the events that the frontier is about to pass put off the expiry and schedule a key's ticks.

        The events of a later session are left for then.
        """
        progress = self._progress
        for span in progress.windows:
            times = journal.times_since(span, progress.frontier)
            times = times[(times < new_frontier) & (times != NO_TIME)]
            times = in_one_session(self._plan, progress.newest, times)
            if not len(times):
                continue
            progress.newest = max(progress.newest, int(times[-1]))
            if self._plan.key_coder and span == GLOBAL:
                progress.schedule.add(span, self._plan.ticks_of(times, span))

    def _should_expire(self) -> bool:
        """Whether the key is to expire: its time is up, or it has no window and has had no event."""
        progress = self._progress
        if self._plan.expire_after is None or progress.ended or progress.frontier >= END:
            return False
        time_is_up = progress.expiry <= progress.frontier
        if progress.schedule.windows():
            return progress.has_sessions and time_is_up
        return time_is_up or progress.newest == NO_TIME

    def _begin_next_session(self, journal: Journal) -> None:
        """After an expiry, start as a new key, whose global window is open if later events are stored."""
        progress = self._progress
        progress.newest = NO_TIME
        if len(journal.times_since(GLOBAL, progress.frontier)):
            progress.schedule_results(GLOBAL, [])

    # Which results are due.

    def _schedule_erasures(self, journal: Journal, previous_frontier: int) -> None:
        """Schedule a key's next result after each erasure that is late or was just passed, if it erases."""
        plan = self._plan
        progress = self._progress
        if not (plan.key_coder and plan.every and GLOBAL in progress.schedule):
            return
        stored = journal.events(EVERYWHERE)
        passed = stored[(stored.time >= previous_frontier) & (stored.time < progress.frontier)]
        timed_erasures = [(int(erasures.time[-1]), erasures) for erasures in periods(passed, plan.every)]
        for overdue in journal.overdue:
            if overdue.chunk.span == EVERYWHERE:
                timed_erasures.append((overdue.time, events_of([overdue.chunk])))
        for time, erasures in timed_erasures:
            tick = plan.tick_after(time, GLOBAL)
            is_new = progress.schedule.last_tick(GLOBAL) < tick <= progress.expiry
            if is_new and journal.is_changed_by(erasures, time):
                progress.schedule_results(GLOBAL, [tick])

    def _coming_ticks(self, journal: Journal, span: Span) -> Iterator[int]:
        _, end = span
        has_ended = end <= self._progress.frontier
        return self._progress.schedule.coming(span, journal.resumed_until(span), has_ended)

    def _due(self, journal: Journal) -> _Due:
        """The results that the frontier has reached, of at most `MOST_AT_ONCE` different ticks."""
        frontier = self._progress.frontier
        results = []
        for span in self._progress.schedule.windows():
            # One tick more than the limit shows whether any is left over.
            for tick in islice(self._coming_ticks(journal, span), MOST_AT_ONCE + 1):
                if tick > frontier:
                    break
                results.append((tick, span))
        results += self._due_closings()
        results.sort()

        ticks = sorted({tick for tick, _ in results})
        through = ticks[MOST_AT_ONCE - 1] if len(ticks) > MOST_AT_ONCE else frontier
        if through != frontier:
            results = [(tick, span) for tick, span in results if tick <= through]
        return _Due(results, through)

    def _due_closings(self) -> Iterator[tuple[int, Span]]:
        """The (closing time, window) of each window that took events beyond its end and is now settled."""
        progress = self._progress
        allowed_lateness = self._plan.allowed_lateness
        # Without allowed lateness a window closes with its result, unless it ended before an update.
        windows = progress.windows if allowed_lateness else list(progress.ended)
        for span in windows:
            _, end = span
            if span != GLOBAL and end <= progress.settled:
                yield end + allowed_lateness, span

    # Giving results.

    def _give_results(
        self, journal: Journal, results: list[tuple[int, Span]]
    ) -> Generator[Output, None, dict[Span, Playback]]:
        """Yield the output for each (tick, window). Returns the playbacks of the windows that stay."""
        progress = self._progress
        playbacks: dict[Span, Playback] = {}
        for tick, span in results:
            if span not in playbacks:
                playbacks[span] = Playback(journal, span)
            if span in progress.ended:
                yield from self._close_ended_window(journal, playbacks[span], tick)
            else:
                yield from self._give_tick(playbacks[span], tick)
            if span not in progress.schedule and span not in progress.ended:
                yield from playbacks.pop(span).commit(self._meter)
        return playbacks

    def _give_tick(self, playback: Playback, tick: int) -> Iterator[Output]:
        """Yield an open window's result at a tick, or this lane's share of it, and update the schedule."""
        plan = self._plan
        progress = self._progress
        lane = playback.play_to(tick)
        if plan.lanes > 1:
            yield progress.reporter.result(tick, lane.share(tick))
        else:
            result = lane.result(tick)
            if plan.allowed_lateness:
                # Whoever takes a window's result may change it, while this lane has more to give.
                result = result._replace(value=deepcopy(result.value))
            yield result

        _, end = lane.span
        if tick < end:
            progress.schedule.mark_given(lane.span, tick)
            return
        progress.schedule.close(lane.span)
        if plan.allowed_lateness:
            progress.ended[lane.span] = False
            self._store.set_tick_timer(tick + plan.allowed_lateness)

    def _close_ended_window(self, journal: Journal, playback: Playback, tick: int) -> Iterator[Output]:
        """Close a window that takes no more events, with a correction if it has changed since its end."""
        lane = playback.play_to(tick)
        _, end = lane.span
        has_changed = self._progress.ended.pop(lane.span)
        # The correction must not name what was erased since the window ended.
        erased_since = during(journal.events(EVERYWHERE), (end, tick))
        lane.at_end = among(NO_EVENTS, erased_since, self._plan)
        if self._plan.lanes > 1:
            kind = ReportKind.REVISED if has_changed else ReportKind.FINAL
            yield self._progress.reporter.report(tick, lane.share(end), kind)
        elif has_changed:
            yield lane.result(end)

    def _close_global_window(self, playback: Playback, expired: bool) -> Iterator[Output]:
        """Close the global window, which has given its ticks, at the key's expiry or the end of time."""
        progress = self._progress
        lane = playback.play_to(progress.frontier, with_late_at_time=True)
        if expired:
            self._store.clear_tick_timer(END)
            if progress.schedule.last_tick(GLOBAL) == NO_TIME:  # The key has given no result yet.
                yield lane.result(progress.expiry)
        elif self._plan.lanes > 1:
            # A late event may have cost another lane one tick more than this one gave.
            next_tick = progress.schedule.next_tick(GLOBAL)
            yield progress.reporter.report(next_tick, lane.share(next_tick), lasting=True)
        progress.schedule.close(GLOBAL)
        yield from playback.commit(self._meter)

    # Rewriting the store.

    def _rewrite_if_needed(
        self, journal: Journal, playbacks: dict[Span, Playback], time: int, expired: bool
    ) -> Generator[Output, None, int]:
        """Rewrite the store as of `time` if that is needed or worth it. Returns `time` if so, else `NO_TIME`.

        Yields the late and bad events that leave the store, and the reports that void erased sketches.
        """
        progress = self._progress
        windows = progress.windows
        # With allowed lateness, the playbacks of results have gone past the time that may be stored.
        reusable = {} if self._plan.allowed_lateness else playbacks
        must_erase = journal.erasure_deadline() <= time
        must_commit = any(playback.met_late_or_bad for playback in reusable.values())
        if not (must_erase or must_commit or expired or journal.is_worth_rewriting(windows, time)):
            return NO_TIME

        lanes: dict[Span, Lane | None] = dict.fromkeys(windows)
        for span in windows:
            if journal.rewrite_may_change(span, time):
                playback = reusable.get(span) or Playback(journal, span)
                lanes[span] = self._play_for_rewrite(playback, time)
                yield from playback.commit(self._meter)
        if expired and progress.has_sessions:
            # The sketches go, and only the events of a later session stay.
            lanes[GLOBAL] = None
            journal.saved.clear()
        progress.memory.add(journal.applied_by(time))
        progress.overdue = journal.rewrite(lanes, time)
        if must_erase:
            yield from progress.reporter.void()
        return time

    def _play_for_rewrite(self, playback: Playback, time: int) -> Lane:
        """The window's lane as it is to be stored by a rewrite at this time."""
        schedule = self._progress.schedule
        span = playback.lane.span
        until = time
        if span == GLOBAL and not schedule.has(span, self._plan.tick_after(time, span)):
            # The ticks of a gap between events are given when the next event comes, so the sketches stay
            # before them. All that is stored for such a gap is requests that change nothing.
            until = min(time, schedule.next_tick(span) - 1)
        lane = playback.play_to(until, with_late_at_time=True)
        if self._plan.retain:
            lane.reach(min(time, schedule.next_tick(span) - 1))
        return lane

    # Timers.

    def _set_tick_timers(self, journal: Journal) -> None:
        """Set a timer for each open window's next tick, and for the next ended window to close.

        After an update that changed the timing, the ends of all windows get their timers again.
        """
        progress = self._progress
        for span in progress.schedule.windows():
            ticks = set(islice(self._coming_ticks(journal, span), 1))
            if progress.options_changed:
                _, end = span
                ticks.add(end)
            for tick in ticks:
                self._store.set_tick_timer(tick)

        closing_times = sorted(end + self._plan.allowed_lateness for _, end in progress.ended)
        if progress.options_changed:
            for time in closing_times:
                self._store.set_tick_timer(time)
        elif closing_times:
            self._store.set_tick_timer(closing_times[0])

    def _set_target_timer(self, journal: Journal, rewritten_at: int) -> None:
        """Set the target to the first time after the frontier at which the stored state needs work."""
        progress = self._progress
        median_time = journal.median_time_since(progress.windows, progress.settled)
        erasure_deadline = journal.erasure_deadline(since=rewritten_at)
        times = [
            progress.soon_after_settled(median_time),
            min(erasure_deadline + self._plan.allowed_lateness, END),
            progress.first_unscheduled_result(journal.times_since(GLOBAL, progress.frontier)),
            progress.expiry,
            progress.memory.lapse,
        ]
        future_times = [time for time in times if time > progress.frontier]
        progress.target = END
        progress.wake_by(min(future_times, default=END))
