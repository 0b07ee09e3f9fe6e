"""What a streaming lane stores: its sketches as they once were, and all events that they do not hold.

A result is worked out by playing the events on a copy (see `playback`). The sketches are written anew, and
the events that they then hold are dropped, only once those are a fair share of all that is stored. So the
bytes written follow the events, however large the sketches are and however long events wait.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from operator import attrgetter
from typing import Any, Protocol

import numpy as np

from beam_sketches.lanes.chunks import EVERYWHERE, Chunk, Saved, Span, chunk_of, events_of
from beam_sketches.lanes.lane import Lane
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import MICROS, NO_TIME
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import from_bytes
from beam_sketches.streaming.messages import Overdue

#: What a stored record is taken to cost beyond its bytes, which bounds the number of records.
RECORD_BYTES = 1024
#: An erased item's hash and count leave the store within this time. Its text leaves at once.
_ERASED_WITHIN = 3600 * MICROS


class Bag(Protocol):
    """Stored records, in no order."""

    def read(self) -> Iterable[Any]: ...
    def add(self, record: Any) -> None: ...
    def clear(self) -> None: ...


def storable(plan: Plan, span: Span, batch: Batch) -> Chunk:
    """Events as they are stored: without their text, unless an output can name an item."""
    if not plan.needs_text and not batch.nameless:
        batch = batch.without_text(plan.seeds)
    return chunk_of(span, batch)


def median_time(times: np.ndarray) -> int:
    """The middle one of some times, or the later of the two in the middle."""
    middle = len(times) // 2
    return int(np.partition(times, middle)[middle])


class Journal:
    """A lane's bag of sketches and its bag of pending events, each read at most once."""

    def __init__(self, plan: Plan, key: bytes, sketches: Bag, pending: Bag) -> None:
        self.plan = plan
        self.key = key
        self._sketches = sketches
        self._pending = pending
        #: The chunks that came in time, by window. Erasures are under `EVERYWHERE`.
        self._chunks: dict[Span, list[Chunk]] = defaultdict(list)
        self._unpacked: dict[Span, Batch] = {}
        #: The chunks that came late, in the order in which they apply.
        self.overdue: list[Overdue] = []
        for record in pending.read():
            if isinstance(record, Chunk):
                self._chunks[record.span].append(record)
            elif isinstance(record, Overdue):
                self.overdue.append(record)
        self.overdue.sort(key=attrgetter("time", "number"))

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
        if span not in self._unpacked:
            self._unpacked[span] = in_order(events_of(self._chunks.get(span, [])))
        return self._unpacked[span]

    def _count_before(self, span: Span, time: int) -> int:
        """How many of `events(span)` are before this time."""
        return int(self.events(span).time.searchsorted(time))

    def times_since(self, span: Span, since: int) -> np.ndarray:
        """The times of the window's events from `since` on."""
        times = self.events(span).time
        return times[times.searchsorted(since) :]

    def median_time_since(self, windows: list[Span], since: int) -> int | None:
        """The median time of the erasures and these windows' events from `since` on, if there are any."""
        times = np.concatenate([self.events(span).time for span in (*windows, EVERYWHERE)])
        times = times[(times >= since) & (times != NO_TIME)]
        return median_time(times) if len(times) else None

    def applied_by(self, time: int) -> Iterator[Batch]:
        """The events before this time, and the late ones that came until the lane stood at it.

        Where there is a roster, the requests that came in time are left out, since it remembers them.
        """
        for span in self._chunks:
            if span != EVERYWHERE or not self.plan.period:
                yield self.events(span)[: self._count_before(span, time)]
        for overdue in self.overdue:
            if overdue.time <= time:
                yield events_of([overdue.chunk])

    def is_changed_by(self, erasures: Batch, time: int) -> bool:
        """Whether the global window may have any of the erased items by this time."""
        events = self.events(GLOBAL)
        batches = [events[events.time <= time]]
        batches += [events_of([late.chunk]) for late in self.overdue if late.chunk.span == GLOBAL]
        for batch in batches:
            if len(batch) and np.isin(erasures.hashes(0), batch.hashes(0)).any():
                return True
        sketches = (from_bytes(data) for record in self.saved.get(GLOBAL, []) for data in record.sketches)
        return any(engine.is_changed_by(sketch, erasures) for sketch in sketches)

    # Sizes.

    @cached_property
    def size(self) -> int:
        """The bytes that are stored."""
        sketch_bytes = sum(map(self._sketch_bytes, self.saved))
        event_bytes = sum(map(self._event_bytes, self._chunks))
        overdue_bytes = sum(len(overdue.chunk.events) for overdue in self.overdue)
        return sketch_bytes + event_bytes + overdue_bytes

    def _sketch_bytes(self, span: Span) -> int:
        return sum(len(data) for record in self.saved.get(span, []) for data in record.sketches)

    def _event_bytes(self, span: Span) -> int:
        return sum(len(chunk.events) for chunk in self._chunks.get(span, []))

    # Rewriting.

    def is_worth_rewriting(self, windows: list[Span], time: int) -> bool:
        """Whether a rewrite at this time, which keeps only these windows, frees half as much as it writes."""
        kept_bytes = sum(map(self._sketch_bytes, windows))
        freed_records = len(self.overdue)
        for span in (*windows, EVERYWHERE):
            if chunks := self._chunks.get(span):
                kept_share = 1 - self._count_before(span, time) / len(self.events(span))
                kept_bytes += int(kept_share * self._event_bytes(span))
                freed_records += int((1 - kept_share) * len(chunks))
        freed_bytes = self.size - kept_bytes
        saving = freed_bytes + freed_records * RECORD_BYTES
        return freed_bytes > 0 and 2 * saving >= kept_bytes

    def erasure_deadline(self, since: int = NO_TIME) -> int:
        """By when the sketches must be rewritten, so that what was erased leaves the store; or `END`.

        Every stored operation but an insertion counts as erasing. With `since`, only those count that would
        still be stored after a rewrite at that time.
        """
        # The earliest time at which a rewrite would apply each of them.
        apply_times = [late.time for late in self.overdue if late.chunk.erases and late.time > since]
        for span in self._chunks:
            events = self.events(span)
            erasing_times = events.time[(events.op != INSERT) & (events.time >= since)]
            if len(erasing_times):
                apply_times.append(int(erasing_times[0]) + 1)
        if not apply_times:
            return END
        delay = 0 if self.plan.needs_text else _ERASED_WITHIN
        return min(apply_times) + delay

    def rewrite_may_change(self, span: Span, time: int) -> bool:
        """Whether a rewrite at this time may change the window's sketches."""
        if self.overdue or self.plan.retain:
            return True
        return self._count_before(span, time) > 0 or self._count_before(EVERYWHERE, time) > 0

    def rewrite(self, lanes: dict[Span, Lane | None], time: int) -> int:
        """Store only these windows: their lanes, which hold all events before `time`, and their later events.

        A window with no lane keeps its sketches. Returns how many overdue records are still stored.
        """
        saved = self.saved  # It must be read before its bag is cleared.
        self._sketches.clear()
        self._pending.clear()
        for span, lane in lanes.items():
            records = saved.get(span, []) if lane is None else [lane.saved()]
            for record in records:
                self._sketches.add(record)

        kept_spans = [*lanes, EVERYWHERE]
        for span in kept_spans:
            events = self.events(span)
            applied = self._count_before(span, time)
            if applied < len(events):
                self._pending.add(storable(self.plan, span, events[applied:]))

        kept_overdue = [late for late in self.overdue if late.time > time and late.chunk.span in kept_spans]
        for number, overdue in enumerate(kept_overdue):
            self._pending.add(overdue._replace(number=number))
        return len(kept_overdue)
