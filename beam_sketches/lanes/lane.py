"""A lane's work on one window: events go into sketches in order. Every way to feed lanes shares it."""

from collections.abc import Generator, Iterable, Iterator
from copy import deepcopy
from typing import Any, NamedTuple, Protocol

from beam_sketches.lanes.admission import bad_record
from beam_sketches.lanes.chunks import Saved, Span
from beam_sketches.lanes.order import slices
from beam_sketches.lanes.plan import END, Plan
from beam_sketches.lanes.windows import split_rows
from beam_sketches.model.batch import NO_EVENTS, Batch
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Step
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch, from_bytes

#: The tags of the outputs for late events, and for those that cannot be applied.
LATE = "late"
BAD = "bad"


class Placed(NamedTuple):
    """An output `value`, with all that is needed to place it in the user's PCollection.

    Lanes work in the global window, on keys as bytes. A later step decodes `key`, puts the output back into
    the window `span`, and gives it a timestamp just before `tick`.

    Running jobs pickle this class, so its name, module and fields must stay as they are.
    """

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


def _at_its_time(key: bytes, span: Span, batch: Batch, row: int, value: object) -> Placed:
    """An output about one event, placed at that event's time, or else at the end of the window."""
    start, end = span
    time = int(batch.time[row])
    is_in_window = time != NO_TIME and start <= time < end
    tick = time + 1 if is_in_window else end
    return Placed(key, span, tick, value)


def periods(batch: Batch, step: Step | None) -> Iterable[Batch]:
    """Ordered events, cut at each bound of the step. With no step, they stay one batch."""
    if not step:
        return [batch]
    return (batch[rows] for _group, _start, rows in split_rows(batch.time, None, step))


def erase_from(sketches: list[Sketch], forgets: Batch) -> list[Sketch]:
    """Apply the forgets to the sketches in place, and return those."""
    if len(forgets):
        for sketch in sketches:
            engine.apply(sketch, forgets)
    return sketches


class Lane:
    """The sketches of one key, lane and window. Methods that apply events yield the late and the bad ones."""

    def __init__(
        self,
        plan: Plan,
        key: bytes,
        span: Span,
        saved: Iterable[Saved] = (),
        meter: EventCounter | None = None,
    ) -> None:
        self.plan = plan
        self.key = key
        self.span = span
        _, self.window_end = span
        self._meter = meter
        #: The last time in the earlier sketches that the lane continues. Events before it are late.
        self.resumed_until = NO_TIME
        self.sketches: list[Sketch] = [engine.empty_like(template) for template in plan.templates]
        #: What `saved` last gave, until the sketches change.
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
        if list(map(engine.description, sketches)) == list(map(engine.description, self.plan.former)):
            # A running job goes on with the sketches that an earlier release built for the same options.
            self.sketches = [engine.empty_like(sketch) for sketch in sketches]
        self.resume(sketches, record.resumed_until)

    def resume(self, sketches: Iterable[Sketch], resumed_until: int) -> None:
        """Take over earlier sketches, or some shards of them."""
        self.resumed_until = max(self.resumed_until, resumed_until)
        self._saved = None
        for sketch, earlier in zip(self.sketches, sketches, strict=True):
            engine.absorb(sketch, earlier)

    def saved(self) -> Saved:
        """All that the lane needs to go on."""
        if self._saved is None:
            stored = [sketch.to_bytes() for sketch in self.sketches]
            self._saved = Saved(self.span, self.resumed_until, stored)
        return self._saved

    def at(self, tick: int = END) -> list[Sketch]:
        """The sketches as of a tick, once the events before it are applied. Later events change them."""
        last_time = engine.last_time(self.sketches) if tick >= END else tick - 1
        self._halve_through(last_time)
        return self.sketches

    def result(self, tick: int) -> Placed:
        """The sketches as a result, safe from the events that follow."""
        sketches = self.at(tick)
        if tick != self.window_end:
            sketches = deepcopy(sketches)
        return Placed(self.key, self.span, tick, erase_from(sketches, self.at_end))

    def share(self, tick: int) -> Saved:
        """The lane's share of a result that several lanes make up."""
        if len(self.at_end):
            stored = [sketch.to_bytes() for sketch in self.result(tick).value]
            return Saved(self.span, self.resumed_until, stored)
        self.at(tick)
        return self.saved()

    def reach(self, tick: int) -> None:
        """Do what the passing of time does before a tick, with no result."""
        self._halve_through(tick - 1)

    def _halve_through(self, time: int) -> None:
        """With `halve_every`, halve the counts as often as is due up to and with this time."""
        if self.plan.halve_every and time > NO_TIME:
            self._saved = None
            for sketch in self.sketches:
                engine.halve_through(sketch, time, self.plan.halve_every)

    def advance(self, batch: Batch, tick: int = END) -> Generator[SideOutput, None, Batch]:
        """Apply ordered events before `tick`, or all if that ends the window. Returns the rest."""
        takes_all = tick >= self.window_end
        if takes_all and self.resumed_until == NO_TIME:
            yield from self.apply(batch)
            return NO_EVENTS
        stop = len(batch) if takes_all else int(batch.time.searchsorted(tick))
        late_count = min(int(batch.time.searchsorted(self.resumed_until)), stop)
        if late_count:
            yield from self.take_late(batch[:late_count])
        yield from self.apply(batch[late_count:stop])
        return batch[stop:]

    def take_late(self, batch: Batch) -> Iterator[SideOutput]:
        """Apply or divert events whose turn has passed. Either way, their forgets erase."""
        self._count("late_events", len(batch))
        if self.plan.divert:
            yield from diverted(self.key, self.span, batch)
            batch = batch[batch.op == FORGET]
        elif self.plan.remember:
            # The sketches that the lane continues do not say what they forgot, so no insertion is safe.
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
        for events in slices(batch):
            self._saved = None
            seeds = {sketch.seed for sketch in self.sketches}
            yield from self._apply_by_period(events.hashed(seeds))

    def _apply_by_period(self, batch: Batch) -> Iterator[SideOutput]:
        """Apply ordered events, with the halvings that fall between them."""
        for events in periods(batch, self.plan.halve_every):
            if self.plan.halve_every:
                self._halve_through(int(events.time[0]))
            yield from self._apply_to_sketches(events)

    def _apply_to_sketches(self, batch: Batch) -> Iterator[SideOutput]:
        """Apply ordered events to `sketches`.

        An event may fail only now, as by overflow. A tolerant plan then goes back to the sketches as they
        were, finds that event by bisection, and yields it as bad.
        """
        before = deepcopy(self.sketches) if self.plan.tolerant else None
        try:
            for sketch in self.sketches:
                engine.apply(sketch, batch)
        except ValueError as error:
            if before is None:
                raise
            self.sketches = before
            if len(batch) > 1:
                middle = len(batch) // 2
                yield from self._apply_to_sketches(batch[:middle])
                yield from self._apply_to_sketches(batch[middle:])
                return
            self._count("bad_elements", 1)
            element = self.plan.with_key(self.key, batch.event(0))
            record = bad_record(self.plan, element, error)
            yield SideOutput(BAD, _at_its_time(self.key, self.span, batch, 0, record))

    def _count(self, name: str, how_many: int) -> None:
        if self._meter:
            self._meter.count(name, how_many)
