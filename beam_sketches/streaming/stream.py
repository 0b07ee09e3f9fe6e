"""A lane of an unbounded stream, as a state machine over a `LaneStore`. `progress` has its invariants.

A firing says only that the watermark has passed its time. It does what is due by then, up to
`MOST_AT_ONCE` ticks, and sets the alarms for the rest. So the order of firings does not matter, and one
that comes too early costs nothing.
"""

from collections.abc import Generator, Iterator
from copy import deepcopy
from itertools import islice, takewhile
from operator import itemgetter

from beam_sketches.lanes.chunks import EVERYWHERE, Address, Chunk, Saved, Span, events_of
from beam_sketches.lanes.erasures import among, during
from beam_sketches.lanes.lane import Lane, Meter, periods
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.batch import NO_EVENTS
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.streaming.arrival import Arrival
from beam_sketches.streaming.expiry import in_one_life
from beam_sketches.streaming.journal import Journal, Playback
from beam_sketches.streaming.messages import Delayed, Says
from beam_sketches.streaming.progress import LaneProgress, LaneStore, Output

MOST_AT_ONCE = 100


class Visit:
    """One element's or one firing's work on a lane's state."""

    def __init__(self, plan: Plan, address: Address, store: LaneStore, meter: Meter) -> None:
        self._plan, self._address, self._store, self._meter = plan, address, store, meter
        self._now = LaneProgress(plan, address, store)

    def receive(self, message: Chunk | Delayed | Saved) -> Iterator[Output]:
        """Take a chunk, or a sketch to continue from."""
        arrival, urgent = Arrival(self._plan, self._address, self._store, self._meter, self._now), False
        if isinstance(message, Saved):
            arrival.continue_from(message)
        else:
            delayed = message if isinstance(message, Delayed) else Delayed(NO_TIME, NO_TIME, message)
            urgent = yield from arrival.take(delayed)
            if delayed.missed:
                urgent |= yield from arrival.take(Delayed(NO_TIME, NO_TIME, delayed.missed))
        if urgent or self._now.updated:
            yield from self._work(self._now.journal(), self._now.frontier)
        elif self._now.stored or self._now.schedule.windows() or self._now.ended or self._now.target < END:
            self._now.write_cursor()

    def fire(self, passed: int) -> Iterator[Output]:
        """Move the frontier, and give the results that are before it."""
        if self._now.stored is None:
            return
        journal, before = self._now.journal(), self._now.frontier
        self._follow_events(journal, passed := self._plan.round_down(passed))
        if self._now.has_lives:  # the alarms lead on to any later life
            passed = min(passed, self._now.expiry)
        self._now.frontier = max(self._now.frontier, passed)
        self._now.settled = max(
            self._now.settled, END if passed >= END else passed - self._plan.allowed_lateness
        )
        yield from self._work(journal, before)

    def _follow_events(self, journal: Journal, passed: int) -> None:
        """Take note of the events that the frontier is about to pass, as far as the key's life goes."""
        for span in self._now.windows:
            times = journal.waiting(span, self._now.frontier)
            times = times[(times < passed) & (times != NO_TIME)]
            if len(times := in_one_life(self._plan, self._now.newest, times)):
                self._now.newest = max(self._now.newest, int(times[-1]))
                if self._plan.key_coder and span == GLOBAL:
                    self._now.schedule.add(span, self._plan.ticks_of(times, span))

    def _is_idle(self) -> bool:
        """Whether the key is to expire: its time is up, or it has no window and has had no event."""
        if self._plan.expire_after is None or self._now.ended or self._now.frontier >= END:
            return False
        if not self._now.schedule.windows():
            return self._now.newest == NO_TIME or self._now.expiry <= self._now.frontier
        return self._now.has_lives and self._now.expiry <= self._now.frontier

    def _work(self, journal: Journal, before: int) -> Iterator[Output]:
        """All that is due. The frontier was at `before`."""
        self._meter.record_state(journal.size)
        self._call_for_erasures(journal, before)
        due, through = self._due(journal)
        playing: dict[Span, Playback] = {}
        for tick, span in due:
            if span not in playing:
                playing[span] = Playback(journal, span)
            if span in self._now.ended:
                yield from self._close(journal, playing[span], tick)
            else:
                yield from self._give(playing[span], tick)
            if span not in self._now.schedule and span not in self._now.ended:
                yield from playing.pop(span).commit(self._meter)
        expired = through == self._now.frontier and self._is_idle()
        if GLOBAL in self._now.schedule and (expired or through >= END):
            yield from self._end(playing.get(GLOBAL) or Playback(journal, GLOBAL), expired)
        rewritten = yield from self._tidy(journal, playing, min(through, self._now.settled), expired)
        yield from self._now.reporter.progress(END if through >= END else None)
        self._now.memory.prune(self._now.frontier)
        if expired:
            self._now.newest = NO_TIME
            if len(journal.waiting(GLOBAL, self._now.frontier)):
                self._now.call_for(GLOBAL, [])
        self._set_alarms(journal, rewritten)
        if expired and self._now.target == END:
            self._store.cursor = None
        else:
            self._now.write_cursor()

    def _call_for_erasures(self, journal: Journal, before: int) -> None:
        plan = self._plan
        if not (plan.key_coder and plan.every and GLOBAL in self._now.schedule):
            return
        erasures = journal.events(EVERYWHERE)
        passed = erasures[(erasures.time >= before) & (erasures.time < self._now.frontier)]
        some = [(int(part.time[-1]), part) for part in periods(passed, plan.every)]
        some += [(o.time, events_of([o.chunk])) for o in journal.overdue if o.chunk.span == EVERYWHERE]
        for time, part in some:
            tick = plan.tick_after(time, GLOBAL)
            is_new = self._now.schedule.last(GLOBAL) < tick <= self._now.expiry
            if is_new and journal.is_changed_by(part, time):
                self._now.call_for(GLOBAL, [tick])

    def _coming(self, journal: Journal, span: Span) -> Iterator[int]:
        return self._now.schedule.coming(
            span, journal.resumed_until(span), over=span[1] <= self._now.frontier
        )

    def _due(self, journal: Journal) -> tuple[list[tuple[int, Span]], int]:
        """The ticks to give now, with their windows, and the time through which none is left."""
        allowed_lateness, due = self._plan.allowed_lateness, []
        for span in self._now.schedule.windows():
            ticks = takewhile(self._now.frontier.__ge__, self._coming(journal, span))
            due += [(tick, span) for tick in islice(ticks, MOST_AT_ONCE + 1)]
        if allowed_lateness or self._now.ended:
            closed = (span for span in self._now.windows if span[1] <= self._now.settled)
            due += [
                (span[1] + allowed_lateness, span)
                for span in closed
                if span != GLOBAL and (allowed_lateness or span in self._now.ended)
            ]
        ticks_due = sorted({tick for tick, _ in due})
        through = self._now.frontier if len(ticks_due) <= MOST_AT_ONCE else ticks_due[MOST_AT_ONCE - 1]
        return sorted(one for one in due if one[0] <= through or through == self._now.frontier), through

    def _close(self, journal: Journal, playback: Playback, tick: int) -> Iterator[Output]:
        """A window takes no more events. Its correction must not name what was erased since it ended."""
        lane = playback.to(tick)
        end, revised = lane.span[1], self._now.ended.pop(lane.span)
        lane.at_end = among(NO_EVENTS, during(journal.events(EVERYWHERE), (end, tick)), self._plan)
        if self._plan.lanes > 1:
            yield self._now.reporter.report(tick, lane.share(end), Says.REVISED if revised else Says.FINAL)
        elif revised:
            yield lane.result(end)

    def _give(self, playback: Playback, tick: int) -> Iterator[Output]:
        plan, span = self._plan, playback.lane.span
        lane = playback.to(tick)
        if plan.lanes > 1:
            yield self._now.reporter.result(tick, lane.share(tick))
        else:
            result = lane.result(tick)
            # Whoever takes a window's result may change it, while this lane has more to give.
            yield result._replace(value=deepcopy(result.value)) if plan.allowed_lateness else result
        if tick < span[1]:
            self._now.schedule.given(span, tick)
            return
        self._now.schedule.close(span)
        if plan.allowed_lateness:
            self._now.ended[span] = False
            self._store.wake_for(tick + plan.allowed_lateness)

    def _end(self, playback: Playback, expired: bool) -> Iterator[Output]:
        """Close the global window, which has given its ticks."""
        lane, after = playback.to(self._now.frontier, overdue_too=True), self._now.schedule.next(GLOBAL)
        if expired:
            self._store.cancel(END)
            if self._now.schedule.last(GLOBAL) == NO_TIME:
                yield lane.result(self._now.expiry)
        elif self._plan.lanes > 1:
            # A late event may have cost another lane one tick more than this one gave.
            yield self._now.reporter.report(after, lane.share(after), lasting=True)
        self._now.schedule.close(GLOBAL)
        yield from playback.commit(self._meter)

    def _tidy(
        self, journal: Journal, playing: dict[Span, Playback], time: int, expired: bool
    ) -> Generator[Output, None, int]:
        """Rewrite the store as of `time` if that is worth it, or needed. Returns the time, or `NO_TIME`."""
        windows, erasing = (
            self._now.windows,
            journal.erasure_deadline() <= time,
        )
        news = not self._plan.allowed_lateness and any(playback.has_news for playback in playing.values())
        if not (erasing or news or expired or journal.is_stale(windows, time)):
            return NO_TIME
        lanes: dict[Span, Lane | None] = dict.fromkeys(windows)
        for span in windows:
            if journal.bears_on(span, time):
                ahead = self._plan.allowed_lateness or span not in playing
                playback = Playback(journal, span) if ahead else playing[span]
                # A quiet spell's ticks are given when the next event comes, so the sketches stay before
                # them. All that is stored for such a spell is requests that change nothing.
                quiet = span == GLOBAL and not self._now.schedule.has(span, self._plan.tick_after(time, span))
                until = min(time, self._now.schedule.next(span) - 1) if quiet else time
                lanes[span] = lane = playback.to(until, overdue_too=True)
                if self._plan.retain:
                    lane.reach(min(time, self._now.schedule.next(span) - 1))
                yield from playback.commit(self._meter)
        if expired and self._now.has_lives:  # only the events of a later life stay
            lanes[GLOBAL] = None
            journal.saved.clear()
        self._now.memory.add(journal.applied_by(time))
        self._now.overdue = journal.rewrite(lanes, time)
        if erasing:
            yield from self._now.reporter.void()
        return time

    def _set_alarms(self, journal: Journal, rewritten: int) -> None:
        plan, store = self._plan, self._store
        for span in self._now.schedule.windows():
            for tick in {*islice(self._coming(journal, span), 1), *[span[1]] * self._now.updated}:
                store.wake_for(tick)
        for span in sorted(self._now.ended, key=itemgetter(1))[: None if self._now.updated else 1]:
            store.wake_for(span[1] + plan.allowed_lateness)
        middle = journal.middle(self._now.windows, self._now.settled)
        deadline = (
            min(journal.erasure_deadline(rewritten), END - plan.allowed_lateness) + plan.allowed_lateness
        )
        look = self._now.next_look(journal.waiting(GLOBAL, self._now.frontier))
        times = self._now.soon_after(middle), deadline, look, self._now.expiry, self._now.memory.lapse
        self._now.target = END
        self._now.aim_at(min([END, *(time for time in times if time > self._now.frontier)]))
