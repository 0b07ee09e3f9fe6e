"""A lane of an unbounded stream, as a state machine over a `Store`.

The *frontier* is the watermark less `wait`, as of the last firing. Between visits, all of this holds:

1. Every event that arrived with a time before the frontier is applied, diverted or dropped. All others
   are in `pending`.
2. `owed` has exactly the open windows. Their ticks from the first to the last owed have not been given,
   and all earlier ones have. A window whose end the frontier has reached has nothing in the store.
3. An alarm is set for each open window's end and for its first owed tick.
4. If events are pending, an alarm is set for `target` or for a tick, by when half of some stored
   chunk is due. So the store holds at most twice the events that are not due.
5. Reports are numbered without a gap, and `reports` is the next number.

A firing says only that the watermark has passed its time, and does all that is due by then, so the
order of firings does not matter.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from beam_sketches.lanes.lane import Aside, Lane, Meter, Placed, diverted
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.packing import pack
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.records import Address, Chunk, Cursor, Report, Saved, Span, events_of, seeds_of
from beam_sketches.lanes.ring import open_lane
from beam_sketches.model.batch import Batch
from beam_sketches.model.quantities import MICROS, NO_TIME

_LOGGER = logging.getLogger(__name__)
_NO_TICKS = (END, NO_TIME)

#: A result if the lane is the only one, else a report; or an event that is late or bad.
Output = Placed | Report | Aside


class Bag(Protocol):
    """Stored records, in no order."""

    def read(self) -> Iterable[Any]: ...
    def add(self, record: Any) -> None: ...
    def clear(self) -> None: ...


class Store(Protocol):
    """One lane's state and alarms. An alarm fires once the watermark, less `wait`, has reached its time."""

    cursor: Cursor | None
    sketches: Bag
    pending: Bag

    def wake_for(self, tick: int) -> None:
        """Set an alarm, beside those for other ticks."""

    def fold_at(self, time: int) -> None:
        """Set the one alarm for applying pending events, in place of its last setting."""


class Visit:
    """One element's or one firing's work on a lane's state."""

    def __init__(self, plan: Plan, address: Address, store: Store, meter: Meter) -> None:
        self._plan, self._address, self._store, self._meter = plan, address, store, meter
        self._stored = store.cursor
        self._frontier, self._target, self._reports, owed = self._stored or Cursor(NO_TIME, END, 0, [])
        self._owed = {span: (first, last) for span, first, last in owed}

    def receive(self, message: Chunk | Saved) -> Iterator[Output]:
        """Take a chunk, or a sketch to continue from."""
        if isinstance(message, Saved):
            if self._frontier > message.span[0]:
                raise ValueError(
                    f"{self._plan.label} got an initial sketch after it had applied events; "
                    "initial must come from a source that holds the watermark back, such as a file"
                )
            self._owe(message.span, [])
            self._store.sketches.add(message)
        elif message.span[1] <= self._frontier:
            yield from self._turn_away(message)
        else:
            yield from self._hold(message)
        self._write_cursor()

    def fire(self, passed: int) -> Iterator[Output]:
        """Move the frontier: apply the events, and give the results, that are before it."""
        if passed <= self._frontier:
            return
        self._frontier, reports = passed, self._reports
        if self._target <= passed:
            self._target = END
        saved, chunks = _by_window(self._store.sketches), _by_window(self._store.pending)
        self._meter.record_state(
            sum(len(data) for records in saved.values() for record in records for data in record.sketches)
            + sum(len(chunk.events) for records in chunks.values() for chunk in records)
        )
        self._store.sketches.clear()
        self._store.pending.clear()
        for span in sorted(self._owed):
            yield from self._advance(self._lane(span, saved), in_order(events_of(chunks.pop(span, []))))
        if self._reports > reports:
            yield self._report(passed)
        self._write_cursor()

    def _lane(self, span: Span, saved: dict[Span, list[Saved]]) -> Lane:
        return open_lane(self._plan, self._address.key, span, saved.pop(span, []), self._meter)

    def _turn_away(self, chunk: Chunk) -> Iterator[Output]:
        """Events for a window whose result is out and whose sketch is gone."""
        self._meter.count("late_events", chunk.size)
        if self._plan.divert:
            yield from diverted(self._address.key, chunk.span, events_of([chunk]))
        elif chunk.size:
            self._meter.count("dropped_events", chunk.size)
            _LOGGER.warning(
                "%s dropped %d event(s) for a window that closed at %s; raise wait, or keep such events "
                'with on_late="divert"',
                *(self._plan.label, chunk.size, chunk.span[1] / MICROS),
            )

    def _hold(self, chunk: Chunk) -> Iterator[Output]:
        ticks = [tick for tick in chunk.ticks if tick > self._frontier]
        if len(ticks) < len(chunk.ticks) and (chunk.erases or not self._plan.divert):
            ticks.append(self._plan.tick_after(self._frontier, chunk.span))
        self._owe(chunk.span, ticks)
        batch = events_of([chunk])
        late = batch.time < self._frontier
        if late.any():
            saved = _by_window(self._store.sketches)
            lane = self._lane(chunk.span, saved)
            yield from lane.take_late(in_order(batch[late]))
            self._store.sketches.clear()
            for record in (lane.saved(), *(record for records in saved.values() for record in records)):
                self._store.sketches.add(record)
        self._keep(chunk.span, batch[~late])

    def _owe(self, span: Span, ticks: list[int]) -> None:
        """Open the window if it is new, and see that these ticks come."""
        if span not in self._owed:
            self._store.wake_for(span[1])
        first, last = self._owed.get(span, _NO_TICKS)
        self._owed[span] = min([first, *ticks]), max([last, *ticks])
        for tick in {*ticks} - {span[1]}:
            self._store.wake_for(tick)

    def _keep(self, span: Span, batch: Batch) -> None:
        """Store events, to be looked at again when the watermark has passed half of them."""
        if not len(batch):
            return
        if not self._plan.needs_text:
            batch = batch.without_text(self._plan.seeds)
        (events,) = pack(batch, [np.arange(len(batch))])
        self._store.pending.add(Chunk(span, [], False, len(batch), events, seeds_of(batch)))
        middle = int(np.partition(batch.time, len(batch) // 2)[len(batch) // 2])
        target = min((middle // MICROS + 1) * MICROS, self._plan.tick_after(middle, span))
        if middle != NO_TIME and target < self._target:
            self._target = target
            self._store.fold_at(target)

    def _advance(self, lane: Lane, batch: Batch) -> Iterator[Output]:
        plan, span = self._plan, lane.span
        first, last = self._owed.pop(span)
        for tick in plan.schedule(span, first, last, lane.floor):
            if tick > self._frontier or (last == NO_TIME and self._frontier < span[1]):
                self._store.wake_for(tick)
                break
            batch = yield from lane.advance(batch, tick)
            yield lane.result(tick) if plan.lanes == 1 else self._report(tick, lane.share(tick))
            first = tick + (plan.every or 0)
        if self._frontier < span[1]:
            batch = yield from lane.advance(batch, self._frontier)
            self._owed[span] = first, last
            self._store.sketches.add(lane.saved())
            self._keep(span, batch)
        elif span == GLOBAL and plan.every and plan.lanes > 1:
            # A late event may have cost another lane one tick more than this one gave.
            yield self._report(min(first, END), lane.share(min(first, END)), lasting=True)

    def _report(self, tick: int, saved: Saved | None = None, lasting: bool = False) -> Report:
        self._reports += 1
        return Report(self._address.lane, self._reports - 1, tick, saved, lasting)

    def _write_cursor(self) -> None:
        owed = [(span, *ticks) for span, ticks in sorted(self._owed.items())]
        cursor = Cursor(self._frontier, self._target, self._reports, owed)
        if cursor != self._stored:
            self._store.cursor = cursor


def _by_window(bag: Bag) -> dict[Span, list[Any]]:
    records = defaultdict(list)
    for record in bag.read():
        records[record.span].append(record)
    return records
