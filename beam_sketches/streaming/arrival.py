"""What a streaming lane does with events as they arrive: it stores them, or finds them late."""

from collections.abc import Generator, Iterator

import numpy as np

from beam_sketches.lanes.chunks import EVERYWHERE, Address, Chunk, Saved, Span, events_of
from beam_sketches.lanes.lane import Meter, diverted
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import MICROS
from beam_sketches.streaming.journal import storable
from beam_sketches.streaming.messages import Delayed, Overdue
from beam_sketches.streaming.progress import LaneProgress, LaneStore, Output

#: Late events are looked at once so many chunks of them wait.
_MOST_OVERDUE = 64


class Arrival:
    """One record's way into a lane's store."""

    def __init__(
        self, plan: Plan, address: Address, store: LaneStore, meter: Meter, now: LaneProgress
    ) -> None:
        self._plan, self._address, self._store, self._meter = plan, address, store, meter
        self._now = now

    def continue_from(self, saved: Saved) -> None:
        """Store an earlier sketch."""
        if self._now.frontier > saved.span[0]:
            raise ValueError(
                f"{self._plan.label} got an initial sketch after it had applied events; "
                "initial must come from a source that holds the watermark back, such as a file"
            )
        self._now.call_for(saved.span, [])
        self._store.sketches.add(saved)
        self._now.memory.horizon = max(self._now.memory.horizon, saved.resumed_until)
        self._now.meet(saved.resumed_until)

    def take(self, message: Delayed) -> Generator[Output, None, bool]:
        """Store a chunk's events. Returns whether the late ones among them need work now."""
        plan, span, batch = self._plan, message.chunk.span, events_of([message.chunk])
        # A roster may know that the watermark is further than this lane's own alarms have shown.
        frontier, settled = self._now.frontier, self._now.settled
        if message.frontier > frontier:
            frontier, settled = message.frontier, max(settled, message.frontier - plan.allowed_lateness)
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
        self._meter.warn(f'dropped {what}, or keep such events with on_late="divert" and pin_steps=True')

    def _call_for(self, chunk: Chunk, frontier: int) -> None:
        """Schedule the results that a chunk bears on. What they were too late for shows in the next."""
        plan, span, erasures = self._plan, chunk.span, chunk.span == EVERYWHERE
        if erasures and plan.windowed:
            times = events_of([chunk] if self._now.ended else []).time
            self._now.ended |= {
                one: True for one in self._now.ended if np.any((times >= one[0]) & (times < one[1]))
            }
            return
        if not erasures and span[1] <= frontier and span not in self._now.schedule:
            if span not in self._now.ended:
                self._store.wake_for(span[1] + plan.allowed_lateness)
            self._now.ended[span] = True
            return
        self._now.ended.pop(span, None)  # a late chunk overtook this one
        ticks = [tick for tick in chunk.ticks if tick > frontier]
        is_late = len(ticks) < len(chunk.ticks)
        if self._now.has_lives and chunk.size and not erasures:
            ticks = []
        if is_late and (chunk.erases or not plan.divert or plan.allowed_lateness):
            ticks.append(plan.tick_after(frontier, GLOBAL if erasures else span))
        if not (erasures and plan.key_coder):
            self._now.call_for(GLOBAL if erasures else span, ticks)
        elif plan.every:
            # A key gives a result for an erasure only if it has the item, which is known when that is due.
            for tick in ticks:
                self._store.wake_for(tick)

    def _hold(self, span: Span, batch: Batch) -> None:
        self._store.pending.add(storable(self._plan, span, batch))
        middle = int(np.partition(batch.time, len(batch) // 2)[len(batch) // 2])
        self._now.aim_at(
            min(self._now.soon_after(middle), self._now.next_look(batch.time) if span == GLOBAL else END)
        )

    def _sift(self, span: Span, late: Batch, settled: int, horizon: int) -> Generator[Output, None, Batch]:
        """The late events that are to be applied."""
        plan, late = self._plan, self._without_erased(late, settled)
        if plan.divert:
            yield from diverted(self._address.key, span, late)
            return late[late.op == FORGET]
        if plan.remember:
            unchecked = (late.op == INSERT) & (late.time < max(horizon, self._now.memory.horizon_at(settled)))
            if unchecked.any():
                self._drop(int(unchecked.sum()), "insertions too late to be checked; raise remember")
            return late[~unchecked]
        if INSERT in late.op:
            self._meter.warn(
                "late insertions are applied on arrival, and bring back an item that was forgotten since; "
                'give remember=SECONDS, or set them aside with on_late="divert" and pin_steps=True'
            )
        return late

    def _without_erased(self, late: Batch, settled: int) -> Batch:
        if not (self._plan.remember and INSERT in late.op):
            return late
        erased = self._now.memory.erases(late, self._now.journal().applied_by(settled), settled)
        self._meter.count("suppressed_events", int(erased.sum()))
        return late[~erased]

    def _hold_overdue(self, span: Span, batch: Batch, settled: int) -> bool:
        erases = bool(batch.op.max() != INSERT)
        chunk = storable(self._plan, span, batch)._replace(erases=erases)
        self._store.pending.add(Overdue(settled, self._now.overdue, chunk))
        self._now.overdue += 1
        return erases or not self._now.overdue % _MOST_OVERDUE

    def _meet_late(self, time: int, frontier: int) -> None:
        """A late event keeps its key at least until it can show in a result."""
        plan = self._plan
        if plan.expire_after is not None:
            shown = plan.tick_after(frontier, GLOBAL) if plan.every else frontier + 1
            self._now.meet(max(time, shown - plan.expire_after))
