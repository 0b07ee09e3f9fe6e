"""A lane of an unbounded stream, as a state machine over a `Store`.

The *frontier* is the watermark less `wait`, as of the last firing, and *settled* is the frontier less
the windows' grace. Neither goes back. Between visits, all of this holds:

1. Each event that was taken is in the stored sketches or in `pending`, and not in both. One that came
   before it was settled takes its place in the order; any other acts when it came.
2. `owed` has exactly the open windows, and their ticks that were not given. `ended` has those that gave
   their result and are not settled. What is stored for any other window is never played. A key that can
   expire owes an event's tick only once the frontier has passed the event, and so shown which life it is in.
3. An alarm is set, under the options of the last visit, for each open window's end and for one of its
   owed ticks, for when each ended window is settled, and for `target`. By then half of some stored chunk is
   due, an erased item must leave the store or the `Memory`, or the key expires.
4. Reports are numbered without a gap, and `reports` is the next number.

A firing says only that the watermark has passed its time. It does what is due by then, up to
`MOST_AT_ONCE` ticks, and sets the alarms for the rest. So the order of firings does not matter, and one
that comes too early costs nothing.
"""

from collections.abc import Generator, Iterator
from copy import deepcopy
from itertools import islice, takewhile
from operator import itemgetter
from typing import Protocol

import numpy as np

from beam_sketches.lanes.erasures import among, during
from beam_sketches.lanes.expiry import expiry, in_one_life
from beam_sketches.lanes.journal import Bag, Journal, Playback, storable
from beam_sketches.lanes.lane import Aside, Lane, Meter, Placed, diverted, periods
from beam_sketches.lanes.memory import Memory
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.owed import Owed
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.records import (
    EVERYWHERE,
    Address,
    Chunk,
    Cursor,
    Delayed,
    Marks,
    Overdue,
    Report,
    Saved,
    Says,
    Span,
    events_of,
)
from beam_sketches.lanes.reporting import Reporter
from beam_sketches.model.batch import NO_EVENTS, Batch
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import MICROS, NO_TIME

MOST_AT_ONCE = 100
#: Late events are looked at once so many chunks of them wait.
_MOST_OVERDUE = 64

#: A result if the lane is the only one, else a report; or an event that is late or bad.
Output = Placed | Report | Aside


class Store(Protocol):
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


class Visit:
    """One element's or one firing's work on a lane's state."""

    def __init__(self, plan: Plan, address: Address, store: Store, meter: Meter) -> None:
        self._plan, self._address, self._store, self._meter = plan, address, store, meter
        self._stored = store.cursor
        cursor = self._stored or Cursor(NO_TIME, END, 0, [])
        self._frontier, self._target = cursor.frontier, cursor.target
        self._settled, options, self._newest, self._overdue = cursor.marks or Marks(cursor.frontier)
        self._owed, self._ended = Owed(plan, cursor.owed), dict(cursor.ended)
        self._reporter = Reporter(plan, address.lane, cursor)
        self._memory = Memory(plan, store.remembered, cursor.memory, self._settled)
        timing = plan.wait, plan.grace, plan.every, plan.expire_after, plan.remember, plan.period
        self._options = hash_bytes(repr(timing).encode(), 0) >> 32
        self._has_lives = plan.expire_after is not None and not plan.windowed
        self._updated = self._stored is not None and options != self._options
        if self._stored and not cursor.marks:
            self._newest = max([cursor.frontier, *(last for _, _, last in cursor.owed if last < END)])

    def receive(self, message: Chunk | Delayed | Saved) -> Iterator[Output]:
        """Take a chunk, or a sketch to continue from."""
        urgent = False
        if isinstance(message, Saved):
            self._continue_from(message)
        else:
            urgent = yield from self._take(
                message if isinstance(message, Delayed) else Delayed(NO_TIME, NO_TIME, message)
            )
        if urgent or self._updated:
            yield from self._work(self._journal(), self._frontier)
        elif self._stored or self._owed.windows() or self._ended or self._target < END:
            self._write_cursor()

    def fire(self, passed: int) -> Iterator[Output]:
        """Move the frontier, and give the results that are before it."""
        if self._stored is None:
            return
        journal, before = self._journal(), self._frontier
        self._follow_events(journal, passed := self._plan.round_down(passed))
        if self._has_lives:  # the alarms lead on to any later life
            passed = min(passed, self._expiry)
        self._frontier = max(self._frontier, passed)
        self._settled = max(self._settled, END if passed >= END else passed - self._plan.grace)
        yield from self._work(journal, before)

    def _journal(self) -> Journal:
        return Journal(self._plan, self._address.key, self._store.sketches, self._store.pending)

    # Taking events.

    def _continue_from(self, saved: Saved) -> None:
        if self._frontier > saved.span[0]:
            raise ValueError(
                f"{self._plan.label} got an initial sketch after it had applied events; "
                "initial must come from a source that holds the watermark back, such as a file"
            )
        self._owe(saved.span, [])
        self._store.sketches.add(saved)
        self._memory.horizon = max(self._memory.horizon, saved.floor)
        self._meet(saved.floor)

    def _take(self, message: Delayed) -> Generator[Output, None, bool]:
        """Store a chunk's events. Returns whether the late ones among them need work now."""
        plan, span, batch = self._plan, message.chunk.span, events_of([message.chunk])
        # A roster may know that the watermark is further than this lane's own alarms have shown.
        frontier, settled = self._frontier, self._settled
        if message.frontier > frontier:
            frontier, settled = message.frontier, max(settled, message.frontier - plan.grace)
        if span != EVERYWHERE and span[1] <= settled:
            self._meter.count("late_events", len(batch))
            yield from self._turn_away(span, self._without_erased(batch, settled))
            return False
        self._call_for(message.chunk, frontier)
        late = batch.time < settled
        if not late.all():
            self._hold(span, batch[~late] if late.any() else batch)
        if not late.any():
            return False
        batch = in_order(batch[late])
        self._meter.count("late_events", len(batch))
        if span != EVERYWHERE:
            self._meet_late(int(batch.time[-1]), frontier)
            batch = yield from self._sift(span, batch, settled, message.horizon)
        return bool(len(batch)) and self._hold_overdue(span, batch, settled)

    def _turn_away(self, span: Span, batch: Batch) -> Iterator[Output]:
        """Events for a window whose result is out and whose sketch is gone."""
        if self._plan.divert:
            yield from diverted(self._address.key, span, batch)
        elif len(batch):
            self._drop(len(batch), f"events for a window that closed at {span[1] / MICROS}; raise wait")

    def _drop(self, how_many: int, what: str) -> None:
        self._meter.count("dropped_events", how_many)
        self._meter.remark(f'dropped {what}, or keep such events with on_late="divert" and pin_steps=True')

    def _call_for(self, chunk: Chunk, frontier: int) -> None:
        """Owe the results that a chunk bears on. What they were too late for shows in the next."""
        plan, span, erasures = self._plan, chunk.span, chunk.span == EVERYWHERE
        if erasures and plan.windowed:
            times = events_of([chunk] if self._ended else []).time
            self._ended |= {one: True for one in self._ended if np.any((times >= one[0]) & (times < one[1]))}
            return
        if not erasures and span[1] <= frontier and span not in self._owed:
            if span not in self._ended:
                self._store.wake_for(span[1] + plan.grace)
            self._ended[span] = True
            return
        self._ended.pop(span, None)  # a late chunk overtook this one
        ticks = [tick for tick in chunk.ticks if tick > frontier]
        is_late = len(ticks) < len(chunk.ticks)
        if self._has_lives and chunk.size and not erasures:
            ticks = []
        if is_late and (chunk.erases or not plan.divert or plan.grace):
            ticks.append(plan.tick_after(frontier, GLOBAL if erasures else span))
        if not (erasures and plan.key_coder):
            self._owe(GLOBAL if erasures else span, ticks)
        elif plan.every:
            # A key owes a result for an erasure only if it has the item, which is known when that is due.
            for tick in ticks:
                self._store.wake_for(tick)

    def _owe(self, span: Span, ticks: list[int]) -> None:
        if span not in self._owed:
            self._store.wake_for(span[1])
        for tick in {*self._owed.add(span, ticks)} - {span[1]}:
            self._store.wake_for(tick)

    def _hold(self, span: Span, batch: Batch) -> None:
        self._store.pending.add(storable(self._plan, span, batch))
        middle = int(np.partition(batch.time, len(batch) // 2)[len(batch) // 2])
        self._aim_at(min(self._soon_after(middle), self._next_look(batch.time) if span == GLOBAL else END))

    def _sift(self, span: Span, late: Batch, settled: int, horizon: int) -> Generator[Output, None, Batch]:
        """The late events that are to be applied."""
        plan, late = self._plan, self._without_erased(late, settled)
        if plan.divert:
            yield from diverted(self._address.key, span, late)
            return late[late.op == FORGET]
        if plan.remember:
            unchecked = (late.op == INSERT) & (late.time < max(horizon, self._memory.horizon_at(settled)))
            if unchecked.any():
                self._drop(int(unchecked.sum()), "insertions too late to be checked; raise remember")
            return late[~unchecked]
        if INSERT in late.op:
            self._meter.remark(
                "late insertions are applied on arrival, and bring back an item that was forgotten since; "
                'give remember=SECONDS, or set them aside with on_late="divert" and pin_steps=True'
            )
        return late

    def _without_erased(self, late: Batch, settled: int) -> Batch:
        if not (self._plan.remember and INSERT in late.op):
            return late
        erased = self._memory.erases(late, self._journal().applied_by(settled), settled)
        self._meter.count("suppressed_events", int(erased.sum()))
        return late[~erased]

    def _hold_overdue(self, span: Span, batch: Batch, settled: int) -> bool:
        erases = bool(batch.op.max() != INSERT)
        chunk = storable(self._plan, span, batch)._replace(erases=erases)
        self._store.pending.add(Overdue(settled, self._overdue, chunk))
        self._overdue += 1
        return erases or not self._overdue % _MOST_OVERDUE

    # Expiry.

    @property
    def _expiry(self) -> int:
        return expiry(self._plan, self._newest)

    def _meet(self, time: int) -> None:
        self._newest = max(self._newest, time)
        self._aim_at(self._expiry)

    def _meet_late(self, time: int, frontier: int) -> None:
        """A late event keeps its key at least until it can show in a result."""
        plan = self._plan
        if plan.expire_after is not None:
            shown = plan.tick_after(frontier, GLOBAL) if plan.every else frontier + 1
            self._meet(max(time, shown - plan.expire_after))

    def _follow_events(self, journal: Journal, passed: int) -> None:
        """Take note of the events that the frontier is about to pass, as far as the key's life goes."""
        for span in (*self._owed.windows(), *self._ended):
            times = journal.waiting(span, self._frontier)
            times = times[(times < passed) & (times != NO_TIME)]
            if len(times := in_one_life(self._plan, self._newest, times)):
                self._newest = max(self._newest, int(times[-1]))
                if self._plan.key_coder and span == GLOBAL:
                    self._owed.add(span, self._plan.ticks_of(times, span))

    def _next_look(self, waiting: np.ndarray) -> int:
        """By when the first of these times calls for a result of a key that does not owe it yet."""
        plan, first = self._plan, int(waiting[waiting != NO_TIME].min(initial=END))
        if first == END or not plan.key_coder or self._owed.has(GLOBAL, plan.tick_after(first, GLOBAL)):
            return END
        return min(plan.tick_after(first, GLOBAL), expiry(plan, first))

    def _is_idle(self) -> bool:
        """Whether the key is to expire: its time is up, or it has no window and has had no event."""
        if self._plan.expire_after is None or self._ended or self._frontier >= END:
            return False
        if not self._owed.windows():
            return self._newest == NO_TIME or self._expiry <= self._frontier
        return self._has_lives and self._expiry <= self._frontier

    # Alarms.

    def _soon_after(self, time: int | None) -> int:
        """When an event of this time is settled, rounded up to a second or a tick."""
        if time is None or time == NO_TIME:
            return END
        return min((time // MICROS + 1) * MICROS, self._plan.tick_after(time, GLOBAL)) + self._plan.grace

    def _aim_at(self, time: int) -> None:
        if (time := self._plan.round_up(time)) < self._target:
            self._target = time
            self._store.fold_at(time)

    # Giving results.

    def _work(self, journal: Journal, before: int) -> Iterator[Output]:
        """All that is due. The frontier was at `before`."""
        self._meter.record_state(journal.size)
        self._call_for_erasures(journal, before)
        due, through = self._due(journal)
        playing: dict[Span, Playback] = {}
        for tick, span in due:
            if span not in playing:
                playing[span] = Playback(journal, span)
            if span in self._ended:
                yield from self._close(journal, playing[span], tick)
            else:
                yield from self._give(playing[span], tick)
            if span not in self._owed and span not in self._ended:
                yield from playing.pop(span).commit(self._meter)
        expired = through == self._frontier and self._is_idle()
        if GLOBAL in self._owed and (expired or through >= END):
            yield from self._end(playing.get(GLOBAL) or Playback(journal, GLOBAL), expired)
        rewritten = yield from self._tidy(journal, playing, min(through, self._settled), expired)
        yield from self._reporter.progress(END if through >= END else None)
        self._memory.prune(self._frontier)
        if expired:
            self._newest = NO_TIME
            if len(journal.waiting(GLOBAL, self._frontier)):
                self._owe(GLOBAL, [])
        self._set_alarms(journal, rewritten)
        if expired and self._target == END:
            self._store.cursor = None
        else:
            self._write_cursor()

    def _call_for_erasures(self, journal: Journal, before: int) -> None:
        plan = self._plan
        if not (plan.key_coder and plan.every and GLOBAL in self._owed):
            return
        erasures = journal.events(EVERYWHERE)
        passed = erasures[(erasures.time >= before) & (erasures.time < self._frontier)]
        some = [(int(part.time[-1]), part) for part in periods(passed, plan.every)]
        some += [(o.time, events_of([o.chunk])) for o in journal.overdue if o.chunk.span == EVERYWHERE]
        for time, part in some:
            tick = plan.tick_after(time, GLOBAL)
            if self._owed.last(GLOBAL) < tick <= self._expiry and journal.is_changed_by(part, time):
                self._owe(GLOBAL, [tick])

    def _coming(self, journal: Journal, span: Span) -> Iterator[int]:
        return self._owed.coming(span, journal.floor(span), over=span[1] <= self._frontier)

    def _due(self, journal: Journal) -> tuple[list[tuple[int, Span]], int]:
        """The ticks to give now, with their windows, and the time through which none is left."""
        grace, due = self._plan.grace, []
        for span in self._owed.windows():
            ticks = takewhile(self._frontier.__ge__, self._coming(journal, span))
            due += [(tick, span) for tick in islice(ticks, MOST_AT_ONCE + 1)]
        if grace or self._ended:
            closed = (span for span in (*self._owed.windows(), *self._ended) if span[1] <= self._settled)
            due += [
                (span[1] + grace, span)
                for span in closed
                if span != GLOBAL and (grace or span in self._ended)
            ]
        ticks_due = sorted({tick for tick, _ in due})
        through = self._frontier if len(ticks_due) <= MOST_AT_ONCE else ticks_due[MOST_AT_ONCE - 1]
        return sorted(one for one in due if one[0] <= through or through == self._frontier), through

    def _close(self, journal: Journal, playback: Playback, tick: int) -> Iterator[Output]:
        """A window takes no more events. Its correction must not name what was erased since it ended."""
        lane = playback.to(tick)
        end, revised = lane.span[1], self._ended.pop(lane.span)
        lane.at_end = among(NO_EVENTS, during(journal.events(EVERYWHERE), (end, tick)), self._plan)
        if self._plan.lanes > 1:
            yield self._reporter.report(tick, lane.share(end), Says.REVISED if revised else Says.FINAL)
        elif revised:
            yield lane.result(end)

    def _give(self, playback: Playback, tick: int) -> Iterator[Output]:
        plan, span = self._plan, playback.lane.span
        lane = playback.to(tick)
        if plan.lanes > 1:
            yield self._reporter.result(tick, lane.share(tick))
        else:
            result = lane.result(tick)
            # Whoever takes a window's result may change it, while this lane has more to give.
            yield result._replace(value=deepcopy(result.value)) if plan.grace else result
        if tick < span[1]:
            self._owed.given(span, tick)
            return
        self._owed.close(span)
        if plan.grace:
            self._ended[span] = False
            self._store.wake_for(tick + plan.grace)

    def _end(self, playback: Playback, expired: bool) -> Iterator[Output]:
        """Close the global window, which has given its ticks."""
        lane, after = playback.to(self._frontier, overdue_too=True), self._owed.next(GLOBAL)
        if expired:
            self._store.cancel(END)
            if self._owed.last(GLOBAL) == NO_TIME:
                yield lane.result(self._expiry)
        elif self._plan.lanes > 1:
            # A late event may have cost another lane one tick more than this one gave.
            yield self._reporter.report(after, lane.share(after), lasting=True)
        self._owed.close(GLOBAL)
        yield from playback.commit(self._meter)

    # Keeping the store small.

    def _tidy(
        self, journal: Journal, playing: dict[Span, Playback], time: int, expired: bool
    ) -> Generator[Output, None, int]:
        """Rewrite the store as of `time` if that is worth it, or needed. Returns the time, or `NO_TIME`."""
        windows, erasing = [*self._owed.windows(), *self._ended], journal.erasure_deadline() <= time
        news = not self._plan.grace and any(playback.has_news for playback in playing.values())
        if not (erasing or news or expired or journal.is_stale(windows, time)):
            return NO_TIME
        lanes: dict[Span, Lane | None] = dict.fromkeys(windows)
        for span in windows:
            if journal.bears_on(span, time):
                ahead = self._plan.grace or span not in playing
                playback = Playback(journal, span) if ahead else playing[span]
                # A quiet spell's ticks are given when the next event comes, so the sketches stay before
                # them. All that is stored for such a spell is requests that change nothing.
                quiet = span == GLOBAL and not self._owed.has(span, self._plan.tick_after(time, span))
                until = min(time, self._owed.next(span) - 1) if quiet else time
                lanes[span] = lane = playback.to(until, overdue_too=True)
                if self._plan.retain:
                    lane.reach(min(time, self._owed.next(span) - 1))
                yield from playback.commit(self._meter)
        if expired and self._has_lives:  # only the events of a later life stay
            lanes[GLOBAL] = None
            journal.saved.clear()
        self._memory.add(journal.applied_by(time))
        self._overdue = journal.rewrite(lanes, time)
        if erasing:
            yield from self._reporter.void()
        return time

    def _set_alarms(self, journal: Journal, rewritten: int) -> None:
        plan, store = self._plan, self._store
        for span in self._owed.windows():
            for tick in {*islice(self._coming(journal, span), 1), *[span[1]] * self._updated}:
                store.wake_for(tick)
        for span in sorted(self._ended, key=itemgetter(1))[: None if self._updated else 1]:
            store.wake_for(span[1] + plan.grace)
        middle = journal.middle([*self._owed.windows(), *self._ended], self._settled)
        deadline = min(journal.erasure_deadline(rewritten), END - plan.grace) + plan.grace
        look = self._next_look(journal.waiting(GLOBAL, self._frontier))
        times = self._soon_after(middle), deadline, look, self._expiry, self._memory.lapse
        self._target = END
        self._aim_at(min([END, *(time for time in times if time > self._frontier)]))

    def _write_cursor(self) -> None:
        marks = tuple(Marks(self._settled, self._options, self._newest, self._overdue))
        reports, sent = self._reporter.stored()
        owed, ended, memory = self._owed.stored(), sorted(self._ended.items()), self._memory.stored()
        cursor = Cursor(self._frontier, self._target, reports, owed, marks, ended, sent, memory)
        if cursor != self._stored:
            self._store.cursor = cursor
