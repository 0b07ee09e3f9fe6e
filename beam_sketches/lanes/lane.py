"""A lane's work on one window: events go into sketches in order. Every way to feed lanes shares it."""

from collections.abc import Generator, Iterable, Iterator
from copy import deepcopy
from typing import Any, NamedTuple, Protocol

from beam_sketches.lanes.admission import bad_record
from beam_sketches.lanes.chunks import Saved, Span
from beam_sketches.lanes.order import slices
from beam_sketches.lanes.plan import END, Plan
from beam_sketches.lanes.windows import parts
from beam_sketches.model.batch import NO_EVENTS, Batch
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Step
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch, from_bytes

LATE, BAD = "late", "bad"


class Placed(NamedTuple):
    """An output on its way back to its window, to be stamped just before `tick`."""

    key: bytes
    span: Span
    tick: int
    value: Any


class SideOutput(NamedTuple):
    """An output that is no result. Its tag is `LATE` or `BAD`."""

    tag: str
    placed: Placed


class EventCounter(Protocol):
    """Where a lane counts what it meets."""

    def count(self, name: str, how_many: int = 1) -> None:
        """Add to a counter."""


class Meter(EventCounter, Protocol):
    """Where whatever feeds a lane reports."""

    def record_state(self, size: int) -> None:
        """Note how many bytes a lane holds."""

    def warn(self, text: str) -> None:
        """Say that an answer may not be the one meant."""


def diverted(key: bytes, span: Span, batch: Batch) -> Iterator[SideOutput]:
    """Events for the late output."""
    for row in range(len(batch)):
        yield SideOutput(LATE, _at_its_time(key, span, batch, row, batch.event(row)))


def _at_its_time(key: bytes, span: Span, batch: Batch, row: int, value: Any) -> Placed:
    time = int(batch.time[row])
    return Placed(key, span, time + 1 if span[0] <= time < span[1] and time != NO_TIME else span[1], value)


def periods(batch: Batch, step: Step | None) -> Iterable[Batch]:
    """Ordered events, cut into spans if there is a step."""
    return (batch[rows] for _, _, rows in parts(batch.time, None, step)) if step else [batch]


def erase_from(sketches: list[Sketch], forgets: Batch) -> list[Sketch]:
    """The sketches, changed by the forgets."""
    for sketch in sketches if len(forgets) else ():
        engine.apply(sketch, forgets)
    return sketches


class Lane:
    """The sketches of one key, lane and window. Methods that apply events yield the late and the bad.

    Events before `resumed_until` are older than the sketches that the lane continues.
    """

    def __init__(
        self,
        plan: Plan,
        key: bytes,
        span: Span,
        saved: Iterable[Saved] = (),
        meter: EventCounter | None = None,
    ) -> None:
        self.plan, self.key, self.span, self._meter = plan, key, span, meter
        self.resumed_until = NO_TIME
        self.sketches: list[Sketch] = [engine.empty_like(template) for template in plan.templates]
        self._saved: Saved | None = None
        #: Operations that act at the end of every result, and not on what the lane goes on with.
        self.at_end = NO_EVENTS
        for record in saved:
            self.restore(record)

    def restore(self, record: Saved) -> None:
        """Take over what a lane saved."""
        if record.ticks:
            raise ValueError(
                f"{self.plan.label} finds the state of a job with retain; a running job cannot drop it"
            )
        sketches = [from_bytes(data) for data in record.sketches]
        if [*map(engine.description, sketches)] == [*map(engine.description, self.plan.former)]:
            self.sketches = [engine.empty_like(sketch) for sketch in sketches]
        self.resume(sketches, record.resumed_until)

    def resume(self, sketches: Iterable[Sketch], resumed_until: int) -> None:
        """Take over earlier sketches, or some shards of them."""
        self.resumed_until, self._saved = max(self.resumed_until, resumed_until), None
        for sketch, earlier in zip(self.sketches, sketches, strict=True):
            engine.absorb(sketch, earlier)

    def saved(self) -> Saved:
        """All that the lane needs to go on."""
        if self._saved is None:
            self._saved = Saved(
                self.span, self.resumed_until, [sketch.to_bytes() for sketch in self.sketches]
            )
        return self._saved

    def at(self, tick: int = END) -> list[Sketch]:
        """The sketches as of a tick, once the events before it are applied. Later events change them."""
        self._halve_through(engine.last_time(self.sketches) if tick >= END else tick - 1)
        return self.sketches

    def result(self, tick: int) -> Placed:
        """The sketches as a result, safe from the events that follow."""
        sketches = self.at(tick)
        sketches = sketches if tick == self.span[1] else deepcopy(sketches)
        return Placed(self.key, self.span, tick, erase_from(sketches, self.at_end))

    def share(self, tick: int) -> Saved:
        """The lane's share of a result that several lanes make up."""
        if len(self.at_end):
            return Saved(
                self.span, self.resumed_until, [sketch.to_bytes() for sketch in self.result(tick).value]
            )
        self.at(tick)
        return self.saved()

    def reach(self, tick: int) -> None:
        """Do what the passing of time does before a tick, with no result."""
        self._halve_through(tick - 1)

    def _halve_through(self, time: int) -> None:
        if self.plan.halve_every and time > NO_TIME:
            self._saved = None
            for sketch in self.sketches:
                engine.halve_through(sketch, time, self.plan.halve_every)

    def advance(self, batch: Batch, tick: int = END) -> Generator[SideOutput, None, Batch]:
        """Apply ordered events before `tick`, or all if that ends the window. Returns the rest."""
        if tick >= self.span[1] and self.resumed_until == NO_TIME:
            yield from self.apply(batch)
            return NO_EVENTS
        stop = len(batch) if tick >= self.span[1] else int(batch.time.searchsorted(tick))
        stale = min(int(batch.time.searchsorted(self.resumed_until)), stop)
        if stale:
            yield from self.take_late(batch[:stale])
        yield from self.apply(batch[stale:stop])
        return batch[stop:]

    def take_late(self, batch: Batch) -> Iterator[SideOutput]:
        """Apply or divert events whose turn has passed. Either way, their forgets erase."""
        self._count("late_events", len(batch))
        if self.plan.divert:
            yield from diverted(self.key, self.span, batch)
            batch = batch[batch.op == FORGET]
        elif self.plan.remember:  # the sketches that it continues do not say what they forgot
            self._count("dropped_events", int((batch.op == INSERT).sum()))
            batch = batch[batch.op != INSERT]
        yield from self.apply(batch)

    def apply(self, batch: Batch) -> Iterator[SideOutput]:
        """Apply ordered events to every sketch."""
        if batch.nameless and any(map(engine.names_items, self.sketches)):
            raise ValueError(
                f"{self.plan.label} finds events that waited without their text, for a sketch that names "
                "no items; a running job cannot change its sketches"
            )
        for part in slices(batch):
            self._saved = None
            yield from self._take(part.hashed({sketch.seed for sketch in self.sketches}))

    def _take(self, batch: Batch) -> Iterator[SideOutput]:
        for period in periods(batch, self.plan.halve_every):
            if self.plan.halve_every:
                self._halve_through(int(period.time[0]))
            yield from self._apply(period)

    def _apply(self, batch: Batch) -> Iterator[SideOutput]:
        """An event that fails only now, as by overflow, is found by halving."""
        before = deepcopy(self.sketches) if self.plan.tolerant else None
        try:
            for sketch in self.sketches:
                engine.apply(sketch, batch)
        except ValueError as error:
            if before is None:
                raise
            self.sketches = before
            if len(batch) > 1:
                yield from self._apply(batch[: len(batch) // 2])
                yield from self._apply(batch[len(batch) // 2 :])
                return
            self._count("bad_elements", 1)
            record = bad_record(self.plan, self.plan.with_key(self.key, batch.event(0)), error)
            yield SideOutput(BAD, _at_its_time(self.key, self.span, batch, 0, record))

    def _count(self, name: str, how_many: int) -> None:
        if self._meter:
            self._meter.count(name, how_many)
