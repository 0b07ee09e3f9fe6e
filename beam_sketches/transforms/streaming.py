"""Unbounded input: each lane holds its events in state until the watermark passes them.

State lives in the global window whatever the input's windows are, because a runner would drop the
events of a closed window unseen. A firing says only that the watermark has passed its time, and does
all that is due by then, so the order of firings does not matter.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer

from beam_sketches.model.batch import Batch
from beam_sketches.model.quantities import MICROS, NO_TIME
from beam_sketches.transforms import metrics
from beam_sketches.transforms.gather import Gather
from beam_sketches.transforms.lane import Lane, diverted, outputs_of
from beam_sketches.transforms.packing import pack
from beam_sketches.transforms.plan import END, GLOBAL, Plan, just_before
from beam_sketches.transforms.records import (
    ADDRESSED,
    Address,
    Chunk,
    Cursor,
    Report,
    Saved,
    Span,
    dump,
    events_of,
    load,
)

_LOGGER = logging.getLogger(__name__)

_CURSOR = ReadModifyWriteStateSpec("cursor", beam.coders.BytesCoder())
_SKETCHES = BagStateSpec("sketches", beam.coders.BytesCoder())
_PENDING = BagStateSpec("pending", beam.coders.BytesCoder())
_TICK = TimerSpec("tick", TimeDomain.WATERMARK)
_FOLD = TimerSpec("fold", TimeDomain.WATERMARK)
_NO_TICKS = (END, NO_TIME)


class _Visit:
    """One element's or one firing's work on a lane's state."""

    def __init__(self, plan: Plan, address: bytes, *handles: Any) -> None:
        self._plan, self._address = plan, load(address)
        self._cursor, self._sketches, self._pending, self._tick_timer, self._fold_timer = handles
        self._stored = self._cursor.read()
        cursor: Cursor = load(self._stored) if self._stored else Cursor(NO_TIME, END, 0, [])
        self._frontier, self._target, self._reports = cursor[:3]
        self._owed = {span: (first, last) for span, first, last in cursor.owed}

    def receive(self, record: bytes) -> Iterator[Any]:
        """Take a chunk, or a sketch to continue from."""
        message = load(record)
        if isinstance(message, Saved):
            if self._frontier > message.span[0]:
                raise ValueError(
                    f"{self._plan.label} got an initial sketch after it had applied events; "
                    "initial must come from a source that holds the watermark back, such as a file"
                )
            self._owe(message.span, [])
            self._sketches.add(record)
        elif message.span[1] <= self._frontier:
            yield from self._turn_away(message)
        else:
            yield from self._hold(message)
        self._write_cursor()

    def fire(self, timestamp: Any) -> Iterator[Any]:
        """Apply the events, and give the results, that the watermark has passed."""
        ended = timestamp.micros > END
        passed = END if ended else (timestamp.micros // 1000 + 1) * 1000 - self._plan.wait
        if passed <= self._frontier:
            return
        self._frontier, reports = passed, self._reports
        if self._target <= passed:
            self._target = END
        saved, saved_bytes = _by_window(self._sketches.read())
        chunks, chunk_bytes = _by_window(self._pending.read())
        metrics.record_state(saved_bytes + chunk_bytes)
        self._sketches.clear()
        self._pending.clear()
        for span in sorted(self._owed):
            yield from self._advance(span, saved.pop(span, []), events_of(chunks.pop(span, [])))
        if self._reports > reports:
            yield self._report(passed)
        self._write_cursor()

    def _turn_away(self, chunk: Chunk) -> Iterator[Any]:
        """Events for a window whose result is out and whose sketch is gone."""
        metrics.count("late_events", chunk.size)
        if self._plan.divert:
            yield from diverted(self._address.key, chunk.span, events_of([chunk]))
        elif chunk.size:
            metrics.count("dropped_events", chunk.size)
            _LOGGER.warning(
                "%s dropped %d event(s) for a window that closed at %s; raise wait, or keep such events "
                'with on_late="divert"',
                *(self._plan.label, chunk.size, chunk.span[1] / MICROS),
            )

    def _hold(self, chunk: Chunk) -> Iterator[Any]:
        ticks = [tick for tick in chunk.ticks if tick > self._frontier]
        if len(ticks) < len(chunk.ticks) and (chunk.erases or not self._plan.divert):
            ticks.append(self._plan.tick_after(self._frontier, chunk.span))
        self._owe(chunk.span, ticks)
        batch = events_of([chunk])
        late = batch.time < self._frontier
        if late.any():
            saved, _ = _by_window(self._sketches.read())
            lane = Lane(self._plan, self._address.key, chunk.span, saved.pop(chunk.span, []))
            overdue = batch[late]
            yield from lane.take_late(overdue[overdue.order()])
            self._sketches.clear()
            self._sketches.add(lane.saved())
            for records in saved.values():
                for record in records:
                    self._sketches.add(dump(record))
        self._keep(chunk.span, batch, np.flatnonzero(~late))

    def _owe(self, span: Span, ticks: list[int]) -> None:
        """Open the window if it is new, and see that these ticks come."""
        if span not in self._owed:
            self._wake_for(span[1])
        first, last = self._owed.get(span, _NO_TICKS)
        self._owed[span] = min([first, *ticks]), max([last, *ticks])
        for tick in {*ticks} - {span[1]}:
            self._wake_for(tick)

    def _keep(self, span: Span, batch: Batch, rows: np.ndarray) -> None:
        """Store events, to be looked at again when the watermark has passed half of them.

        So state holds at most twice the events that are not due, and none is read many times.
        """
        if not len(rows):
            return
        self._pending.add(dump(Chunk(span, [], False, len(rows), pack(batch, [rows])[0])))
        middle = int(np.partition(batch.time[rows], len(rows) // 2)[len(rows) // 2])
        target = min((middle // MICROS + 1) * MICROS, self._plan.tick_after(middle, span))
        if middle != NO_TIME and target < self._target:
            self._target = target
            self._fold_timer.set(self._alarm(target))

    def _advance(self, span: Span, saved: list[Saved], batch: Batch) -> Iterator[Any]:
        plan = self._plan
        lane = Lane(plan, self._address.key, span, saved)
        lane.queue(batch)
        first, last = self._owed.pop(span)
        for tick in plan.schedule(span, first, last, lane.floor):
            if tick > self._frontier or (last == NO_TIME and self._frontier < span[1]):
                self._wake_for(tick)
                break
            yield from lane.advance(tick)
            yield lane.result(tick) if plan.lanes == 1 else self._report(tick, lane.saved())
            first = tick + (plan.every or 0)
        if self._frontier < span[1]:
            yield from lane.advance(self._frontier)
            self._owed[span] = first, last
            self._sketches.add(lane.saved())
            self._keep(span, batch, lane.waiting)
        elif span == GLOBAL and plan.every and plan.lanes > 1:
            # A late event may have cost another lane one tick more than this one gave.
            yield self._report(min(first, END), lane.saved(), lasting=True)

    def _report(self, tick: int, saved: bytes = b"", lasting: bool = False) -> tuple[bytes, bytes]:
        self._reports += 1
        report = Report(self._address.lane, self._reports - 1, tick, saved, lasting)
        return dump(Address(self._address.key)), dump(report)

    def _wake_for(self, tick: int) -> None:
        self._tick_timer.set(self._alarm(tick), dynamic_timer_tag=str(tick))

    def _alarm(self, tick: int) -> Any:
        """When to fire for a tick. Runners keep timers to the millisecond."""
        return just_before(-(-tick // 1000) * 1000 + self._plan.wait)

    def _write_cursor(self) -> None:
        owed = [(span, *ticks) for span, ticks in sorted(self._owed.items())]
        cursor = dump(Cursor(self._frontier, self._target, self._reports, owed))
        if cursor != self._stored:
            self._cursor.write(cursor)


def _by_window(stored: Iterable[bytes]) -> tuple[dict[Span, list[Any]], int]:
    """A bag's records by window, and their size."""
    records, size = defaultdict(list), 0
    for data in stored:
        record = load(data)
        records[record.span].append(record)
        size += len(data)
    return records, size


_STATE = tuple(map(beam.DoFn.StateParam, (_CURSOR, _SKETCHES, _PENDING)))
_TIMERS = tuple(map(beam.DoFn.TimerParam, (_TICK, _FOLD)))


class _ApplyInOrder(beam.DoFn):
    """Gives a lane's sketches at each tick: as results if it is the only lane, else as reports."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self,
        element: tuple[bytes, bytes],
        cursor: Any = _STATE[0],
        sketches: Any = _STATE[1],
        pending: Any = _STATE[2],
        tick: Any = _TIMERS[0],
        fold: Any = _TIMERS[1],
    ) -> Iterator[Any]:
        return _Visit(self._plan, element[0], cursor, sketches, pending, tick, fold).receive(element[1])

    def _on_time(
        self,
        address: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        cursor: Any = _STATE[0],
        sketches: Any = _STATE[1],
        pending: Any = _STATE[2],
        tick: Any = _TIMERS[0],
        fold: Any = _TIMERS[1],
    ) -> Iterator[Any]:
        return _Visit(self._plan, address, cursor, sketches, pending, tick, fold).fire(timestamp)

    on_timer(_TICK)(_on_time)
    on_timer(_FOLD)(_on_time)


def apply_in_order(plan: Plan, records: Any) -> tuple[Any, Any, Any]:
    """The results, late events and bad events of a PCollection of (address, record) pairs."""
    if plan.lanes == 1:
        return outputs_of(plan, records, "Order", _ApplyInOrder(plan), Any)
    reports, late, bad = outputs_of(plan, records, "Order", _ApplyInOrder(plan), ADDRESSED)
    return reports | "Gather" >> beam.ParDo(Gather(plan)), late, bad
