"""What a streaming lane stores: its sketches as they once were, and all events that they do not hold.

A result is worked out by playing the events on a copy. The sketches are written anew, and the events
that they then hold let go, only once those are a fair share of all that is stored. So the bytes written
follow the events, however large the sketches are and however long events wait.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Protocol

import numpy as np

from beam_sketches.lanes.chunks import EVERYWHERE, Chunk, Saved, Span, chunk_of, events_of
from beam_sketches.lanes.erasures import among, during
from beam_sketches.lanes.lane import Lane, Meter, SideOutput
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.ring import open_lane
from beam_sketches.model.batch import NO_EVENTS, Batch
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import MAX_COUNT, MICROS, NO_TIME
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import from_bytes
from beam_sketches.streaming.messages import Overdue

#: What a stored record is taken to cost beyond its bytes, which bounds their number.
_RECORD_BYTES = 1024
#: An erased item's hash and count leave the store within this time. Its text leaves at once.
_ERASED_WITHIN = 3600 * MICROS
_TURN = attrgetter("time", "number")


class Bag(Protocol):
    """Stored records, in no order."""

    def read(self) -> Iterable[Any]: ...
    def add(self, record: Any) -> None: ...
    def clear(self) -> None: ...


def storable(plan: Plan, span: Span, batch: Batch) -> Chunk:
    """Events as they wait: with no text, unless something can name an item."""
    return chunk_of(span, batch if plan.needs_text or batch.nameless else batch.without_text(plan.seeds))


class Playback:
    """One window's lane on its way through the stored events. What it has to say waits for `commit`."""

    def __init__(self, journal: "Journal", span: Span) -> None:
        plan, self._counts, self._asides = journal.plan, Counter[str](), list[SideOutput]()
        self.lane: Lane = open_lane(plan, journal.key, span, journal.saved.get(span, []), self)
        erasures = during(journal.events(EVERYWHERE), span, self.lane.resumed_until)
        self._events = among(journal.events(span), erasures, plan)
        self._overdue = [one for one in journal.overdue if one.chunk.span in (span, EVERYWHERE)]
        #: Such a key's one result is halved as of its last event, which no request must move.
        self._own_clock = bool(plan.key_coder and plan.halve_every and not plan.every and span == GLOBAL)

    def count(self, name: str, how_many: int = 1) -> None:
        self._counts[name] += how_many

    @property
    def has_news(self) -> bool:
        """Whether an event was late for the sketches that the lane continues, or failed."""
        return bool(self._counts)

    def to(self, time: int, overdue_too: bool = False) -> Lane:
        """The lane after the events before this time, and the late ones that came before it was reached.

        With `overdue_too`, also after those that came since, while the lane stood at this time.
        """
        lane = self.lane
        while self._overdue and (self._overdue[0].time < time + overdue_too or time >= lane.span[1]):
            overdue = self._overdue.pop(0)
            self._advance(overdue.time)
            batch = in_order(events_of([overdue.chunk]))
            if overdue.chunk.span == EVERYWHERE:
                batch = among(NO_EVENTS, during(batch, lane.span), lane.plan)
            else:
                lane.reach(overdue.time)
            self._asides += lane.apply(self._timed(batch))
        self._advance(time)
        return lane

    def _advance(self, time: int) -> None:
        due = len(self._events) if time >= self.lane.span[1] else int(self._events.time.searchsorted(time))
        if due:
            self._asides += self.lane.advance(self._timed(self._events[:due]))
            self._events = self._events[due:]

    def _timed(self, batch: Batch) -> Batch:
        """With its own clock, a key takes each request at the time of the event before it, if any."""
        if not self._own_clock:
            return batch
        last, requests = engine.last_time(self.lane.sketches), (batch.seq == MAX_COUNT) & (batch.op != INSERT)
        own = np.maximum(np.maximum.accumulate(np.where(requests, NO_TIME, batch.time)), last)
        return replace(batch, time=np.where(requests, own, batch.time))[own != NO_TIME]

    def commit(self, meter: Meter) -> Iterator[SideOutput]:
        """The late and the bad, now that these events will not be played again."""
        for name, how_many in self._counts.items():
            meter.count(name, how_many)
        yield from self._asides
        self._counts, self._asides = Counter(), []


class Journal:
    """A lane's two bags, read once."""

    def __init__(self, plan: Plan, key: bytes, sketches: Bag, pending: Bag) -> None:
        self.plan, self.key, self._sketches, self._pending = plan, key, sketches, pending
        self._chunks: dict[Span, list[Chunk]] = defaultdict(list)
        self._events: dict[Span, Batch] = {}
        records = list(pending.read())
        for record in records:
            if isinstance(record, Chunk):
                self._chunks[record.span].append(record)
        self.overdue = sorted((one for one in records if isinstance(one, Overdue)), key=_TURN)

    @cached_property
    def saved(self) -> dict[Span, list[Saved]]:
        """Each window's stored sketches."""
        saved = defaultdict(list)
        for record in self._sketches.read():
            saved[record.span].append(record)
        return saved

    def resumed_until(self, span: Span) -> int:
        """The last time in the sketches that the window continues."""
        return max((record.resumed_until for record in self.saved.get(span, [])), default=NO_TIME)

    def events(self, span: Span) -> Batch:
        """The window's events that came in time, in order."""
        if span not in self._events:
            self._events[span] = in_order(events_of(self._chunks.get(span, [])))
        return self._events[span]

    def waiting(self, span: Span, since: int) -> np.ndarray:
        """The times of the window's events from `since` on."""
        times = self.events(span).time
        return times[times.searchsorted(since) :]

    def _sketch_bytes(self, span: Span) -> int:
        return sum(len(data) for record in self.saved.get(span, []) for data in record.sketches)

    @cached_property
    def size(self) -> int:
        """The bytes that are stored."""
        chunks = [
            *(chunk for some in self._chunks.values() for chunk in some),
            *(o.chunk for o in self.overdue),
        ]
        return sum(map(self._sketch_bytes, self.saved)) + sum(len(chunk.events) for chunk in chunks)

    def is_stale(self, windows: list[Span], time: int) -> bool:
        """Whether rewriting would free half as much as it writes, if only these windows are open."""
        kept = sum(map(self._sketch_bytes, windows))
        records = len(self.overdue)
        for span in (*windows, EVERYWHERE):
            if chunks := self._chunks.get(span):
                events = self.events(span)
                waiting = 1 - int(events.time.searchsorted(time)) / len(events)
                kept += int(waiting * sum(len(chunk.events) for chunk in chunks))
                records += int((1 - waiting) * len(chunks))
        freed = self.size - kept
        return freed > 0 and 2 * (freed + records * _RECORD_BYTES) >= kept

    def erasure_deadline(self, since: int = NO_TIME) -> int:
        """By when the sketches must be rewritten, for the forgets and the like that are stored.

        With `since`, for those that would still be stored after a rewrite at that time.
        """
        times = [one.time - 1 for one in self.overdue if one.chunk.erases and one.time > since]
        for span in self._chunks:
            events = self.events(span)
            times += events.time[(events.op != INSERT) & (events.time >= since)][:1].tolist()
        return min(times) + 1 + (0 if self.plan.needs_text else _ERASED_WITHIN) if times else END

    def middle(self, windows: list[Span], since: int) -> int | None:
        """The median time of the events from `since` on."""
        times = np.concatenate([self.events(span).time for span in (*windows, EVERYWHERE)])
        times = times[(times >= since) & (times != NO_TIME)]
        return int(np.partition(times, len(times) // 2)[len(times) // 2]) if len(times) else None

    def is_changed_by(self, erasures: Batch, time: int) -> bool:
        """Whether the global window may have any of these items by this time."""
        events = self.events(GLOBAL)
        for batch in (
            events[events.time <= time],
            *(events_of([o.chunk]) for o in self.overdue if o.chunk.span == GLOBAL),
        ):
            if len(batch) and np.isin(erasures.hashes(0), batch.hashes(0)).any():
                return True
        stored = (from_bytes(data) for record in self.saved.get(GLOBAL, []) for data in record.sketches)
        return any(engine.is_changed_by(sketch, erasures) for sketch in stored)

    def applied_by(self, time: int) -> Iterator[Batch]:
        """The events that act before this time, or late and at it.

        A roster remembers the requests that came in time, so a key does not.
        """
        for span in self._chunks:
            if span != EVERYWHERE or not self.plan.period:
                yield self.events(span)[: int(self.events(span).time.searchsorted(time))]
        yield from (events_of([one.chunk]) for one in self.overdue if one.time <= time)

    def rewrite(self, lanes: dict[Span, Lane | None], time: int) -> int:
        """Keep only these windows: their lanes, which hold all before `time`, and their other events.

        A window with no lane keeps its sketches. Returns how many overdue records still wait.
        """
        saved = self.saved
        self._sketches.clear()
        self._pending.clear()
        for span, lane in lanes.items():
            for record in saved.get(span, []) if lane is None else [lane.saved()]:
                self._sketches.add(record)
        for span in (*lanes, EVERYWHERE):
            events = self.events(span)
            if (due := int(events.time.searchsorted(time))) < len(events):
                self._pending.add(storable(self.plan, span, events[due:]))
        waiting = [one for one in self.overdue if one.time > time and one.chunk.span in (*lanes, EVERYWHERE)]
        for number, overdue in enumerate(waiting):
            self._pending.add(overdue._replace(number=number))
        return len(waiting)

    def bears_on(self, span: Span, time: int) -> bool:
        """Whether a rewrite at this time changes the window's sketches."""
        firsts = (self.events(one).time[:1] for one in (span, EVERYWHERE))
        return bool(self.overdue or self.plan.retain) or any(
            len(first) and first[0] < time for first in firsts
        )
