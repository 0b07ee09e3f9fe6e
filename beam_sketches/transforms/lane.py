"""A lane's work on one window: events go into sketches in order. Bounded and streaming input share it."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput

from beam_sketches.model.batch import SLICE, Batch
from beam_sketches.model.operations import FORGET
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.transforms import metrics
from beam_sketches.transforms.elements import bad_record
from beam_sketches.transforms.encode import BAD
from beam_sketches.transforms.plan import Plan
from beam_sketches.transforms.records import Saved, Span, dump

LATE = "late"


class Placed(NamedTuple):
    """An output on its way back to its window, to be stamped just before `tick`."""

    key: bytes
    span: Span
    tick: int
    value: Any


def outputs_of(plan: Plan, source: Any, label: str, step: Any, main_type: Any) -> tuple[Any, Any, Any]:
    """A DoFn's main, late and bad outputs. Tags slow a pipeline's start, so there are none unless needed."""
    if not (plan.tolerant or plan.divert):
        return source | label >> beam.ParDo(step).with_output_types(main_type), None, None
    outputs = source | label >> beam.ParDo(step).with_outputs(LATE, BAD, main="main")
    outputs.main.element_type = main_type
    return outputs.main, outputs[LATE], outputs[BAD]


def diverted(key: bytes, span: Span, batch: Batch) -> Iterator[Any]:
    """Events for the late output."""
    for row in range(len(batch)):
        yield TaggedOutput(LATE, _at_its_time(key, span, batch, row, batch.event(row)))


def _at_its_time(key: bytes, span: Span, batch: Batch, row: int, value: Any) -> Placed:
    time = int(batch.time[row])
    return Placed(key, span, time + 1 if span[0] <= time < span[1] and time != NO_TIME else span[1], value)


class Lane:
    """The sketches of one key, lane and window. Methods that apply events yield the late and the bad."""

    def __init__(self, plan: Plan, key: bytes, span: Span, saved: Iterable[Saved] = ()) -> None:
        self._plan, self._key, self._span = plan, key, span
        self.floor = NO_TIME
        self.sketches: list[Sketch] = [template._empty() for template in plan.templates]
        for record in saved:
            self.floor = max(self.floor, record.floor)
            for sketch, data in zip(self.sketches, record.sketches, strict=True):
                sketch._absorb(from_bytes(data))
        self._saved: bytes | None = None
        self.queue(None)

    def saved(self) -> bytes:
        """The `Saved` record of the sketches as they are now."""
        if self._saved is None:
            self._saved = dump(Saved(self._span, self.floor, [sketch.to_bytes() for sketch in self.sketches]))
        return self._saved

    def result(self, tick: int) -> Placed:
        """The sketches as a result, safe from the events that follow."""
        sketches = self.sketches if tick == self._span[1] else deepcopy(self.sketches)
        return Placed(self._key, self._span, tick, sketches)

    def queue(self, batch: Batch | None) -> None:
        """Set the events that `advance` works through."""
        self._batch, self._done = batch, 0
        self._order = np.zeros(0, np.int64) if batch is None else batch.order()
        self._times = self._order if batch is None else batch.time[self._order]

    @property
    def waiting(self) -> np.ndarray:
        """The row numbers, in order, of the queued events that are still to apply."""
        return self._order[self._done :]

    def advance(self, tick: int) -> Iterator[Any]:
        """Apply the queued events before `tick`, or all of them if that ends the window."""
        stop = len(self._times) if tick >= self._span[1] else int(self._times.searchsorted(tick))
        stale = min(int(self._times.searchsorted(self.floor)), stop)
        for end, take in ((stale, self.take_late), (stop, self.apply)):
            while self._batch is not None and self._done < end:
                rows = self._order[self._done : min(self._done + SLICE, end)]
                self._done += len(rows)
                yield from take(self._batch[rows])

    def take_late(self, batch: Batch) -> Iterator[Any]:
        """Apply or divert events whose turn has passed. Either way, their forgets erase."""
        metrics.count("late_events", len(batch))
        if self._plan.divert:
            yield from diverted(self._key, self._span, batch)
            batch = batch[batch.op == FORGET]
        yield from self.apply(batch)

    def apply(self, batch: Batch) -> Iterator[Any]:
        """Apply events to every sketch. One that fails only now, as by overflow, is found by halving."""
        if not len(batch):
            return
        self._saved = None
        before = deepcopy(self.sketches) if self._plan.tolerant else None
        try:
            for sketch in self.sketches:
                sketch._apply(batch, positions=True)
        except ValueError as error:
            if before is None:
                raise
            self.sketches = before
            if len(batch) > 1:
                yield from self.apply(batch[: len(batch) // 2])
                yield from self.apply(batch[len(batch) // 2 :])
                return
            metrics.count("bad_elements")
            record = bad_record(self._plan, self._plan.with_key(self._key, batch.event(0)), error)
            yield TaggedOutput(BAD, _at_its_time(self._key, self._span, batch, 0, record))
