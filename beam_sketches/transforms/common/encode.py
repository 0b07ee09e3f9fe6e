"""The first step. Each element goes one way: it is buffered, read, admitted, and routed as packed events."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import BoundedWindow, GlobalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.bounded.combining.waiting import packed
from beam_sketches.formats.temporary import BlockCache
from beam_sketches.ingest.iterables import is_many
from beam_sketches.lanes.admission import admit, as_times, bad_record
from beam_sketches.lanes.chunks import EVERYWHERE, Saved, Span
from beam_sketches.lanes.lane import BAD
from beam_sketches.lanes.plan import Plan
from beam_sketches.lanes.routing import Admitted, address_of, route
from beam_sketches.model.events import Event
from beam_sketches.model.notices import Log
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.shard import Tally, survey
from beam_sketches.transforms.common import metrics
from beam_sketches.transforms.common.elements import (
    ElementBatch,
    ElementOptions,
    ElementReader,
    refused_whole,
)
from beam_sketches.transforms.common.records import dump
from beam_sketches.transforms.common.windows import span_of

#: Single events wait for at most this many others, and tables are cut to this many rows.
CHUNK_EVENTS = 131_072
#: A row counts as so many events, since all its fields are held.
_ROW_WEIGHT = 8

Windows = tuple[BoundedWindow, ...]
#: (address, record) pairs in their windows, and bad elements.
Outputs = Iterable[WindowedValue | TaggedOutput]

_GLOBAL_WINDOW: Windows = (GlobalWindow(),)
_SINGLE = frozenset({str, int, bytes, Event})


@dataclass
class _Envelopes:
    """The windows that some elements share, and each one's timestamp and key."""

    windows: Windows
    stamps: list[int] = field(default_factory=list)
    keys: list[bytes] = field(default_factory=list)


class Encoder:
    """Turns one bundle's elements into (address, record) pairs, and refuses the bad ones."""

    def __init__(self, plan: Plan, options: ElementOptions, log: Log) -> None:
        self._plan, self._reader, self._requests = plan, ElementReader(options, log), options.requests
        self._keyed = plan.key_coder is not None and not options.requests
        self._reset()

    def _reset(self) -> None:
        self._buffers: dict[Windows, tuple[list[object], _Envelopes]] = {}
        self._held, self._windows = 0, tuple[BoundedWindow, ...]()

    def take(self, element: Any, micros: int, windows: Windows) -> Outputs | None:
        """The outputs that are ready, if any: a table's at once, single events' when enough have come."""
        key, event, weight = None, element, 1
        try:
            if self._keyed:
                if not isinstance(element, tuple | list) or len(element) != 2:
                    raise TypeError("PerKey takes (key, event) pairs")
                key, event = self._plan.key_bytes(element[0]), element[1]
            if (kind := type(event)) not in _SINGLE:
                weight = _ROW_WEIGHT
                if kind is tuple:
                    self._reader.check_pair(event, self._plan.key_coder is not None)
        except (TypeError, ValueError) as error:
            return self._bad(refused_whole(element, error), _Envelopes(windows, [micros]))
        if weight > 1 and kind is not dict and is_many(event):
            envelopes = _Envelopes(windows, [micros], [] if key is None else [key])
            return (
                one
                for read in self._reader.table(event, CHUNK_EVENTS)
                for one in self._outputs(read, envelopes)
            )
        if windows is not self._windows:
            if windows not in self._buffers:
                self._buffers[windows] = [], _Envelopes(windows)
            self._windows, (self._events, self._envelopes) = windows, self._buffers[windows]
        self._events.append(event)
        self._envelopes.stamps.append(micros)
        if key is not None:
            self._envelopes.keys.append(key)
        self._held += weight
        return self.flush() if self._held >= CHUNK_EVENTS else None

    def flush(self) -> Outputs:
        """The outputs for the single events that are held."""
        buffers = self._buffers
        self._reset()
        for events, envelopes in buffers.values():
            yield from self._outputs(self._reader.singles(events), envelopes)

    def _outputs(self, read: ElementBatch, envelopes: _Envelopes) -> Outputs:
        windows, stamps = envelopes.windows, np.array(envelopes.stamps, np.int64)
        spans = [EVERYWHERE] if self._requests else [*map(span_of, windows)]
        shared = max(start for start, _ in spans), min(end for _, end in spans)
        stamps = stamps if read.is_table else stamps[read.places]
        batch, refused = admit(self._plan, read.batch, as_times(stamps), shared, read.is_table, read.numbered)
        if refused and read.is_table and len(windows) > 1:  # a row may lie outside only some of them
            for window in windows:
                yield from self._outputs(read, replace(envelopes, windows=(window,)))
            return
        read = read._replace(batch=batch).refusing(refused)
        self._reader.remark_on(read.batch, self._plan.bounded)
        yield from self._bad(read, envelopes)
        # An empty table is a heartbeat: it calls for the result that covers its timestamp.
        if len(read.batch) or (
            read.is_table
            and not read.rejects
            and (windows == _GLOBAL_WINDOW or stamps[0] > MIN_TIMESTAMP.micros)
        ):
            events = Admitted(read.batch, _rows_by_key(read, envelopes), int(as_times(stamps[:1])[0]))
            yield from self._routed(events, spans, int(stamps.min()), windows[:1])

    def _routed(self, events: Admitted, spans: list[Span], stamp: int, windows: Windows) -> Outputs:
        """The records are in one window only, since the next step would copy them for each."""
        plan, tally = self._plan, survey(events.batch, events.batch.time)[0]
        metrics.count_events(Tally(*(count * len(spans) for count in tally)))
        if plan.combine and not self._requests:
            records = ((b"", dump(record)) for record in packed(plan, spans, events))
        else:
            records = ((dump(address), dump(chunk)) for address, chunk in route(plan, spans[0], events))
        # Bounded results hold the watermark at their chunks' earliest timestamp, so none is late downstream.
        timestamp = MIN_TIMESTAMP if plan.bounded else Timestamp(micros=stamp)
        return (WindowedValue(record, timestamp, windows) for record in records)

    def _bad(self, read: ElementBatch, envelopes: _Envelopes) -> Outputs:
        for place in sorted(read.rejects):
            (element, name), own = read.original(place), 0 if read.is_table else place
            if envelopes.keys:
                element = self._plan.with_key(envelopes.keys[own], element)
            record = bad_record(self._plan, element, read.rejects[place], name)
            metrics.count("bad_elements", len(envelopes.windows))
            yield TaggedOutput(
                BAD, WindowedValue(record, Timestamp(micros=envelopes.stamps[own]), envelopes.windows)
            )


def _rows_by_key(read: ElementBatch, envelopes: _Envelopes) -> dict[bytes, np.ndarray]:
    if len(envelopes.keys) <= 1:
        return {b"".join(envelopes.keys): np.arange(len(read.batch))}
    rows = defaultdict(list)
    for row, place in enumerate(read.places.tolist()):
        rows[envelopes.keys[place]].append(row)
    return {key: np.array(numbers) for key, numbers in rows.items()}


class Encode(beam.DoFn):
    """An `Encoder` for each bundle of the global window."""

    def __init__(self, plan: Plan, options: ElementOptions) -> None:
        self._plan, self._options, self._log = plan, options, Log(plan.label)

    def start_bundle(self) -> None:
        self._encoder = Encoder(self._plan, self._options, self._log)

    def process(self, element: Any, placed: WindowedValue = beam.DoFn.WindowedValueParam) -> Any:
        # Asked for the timestamp, Beam would make an object of it for every element.
        return self._encoder.take(element, placed.timestamp_micros, _GLOBAL_WINDOW)

    def finish_bundle(self) -> Outputs:
        return self._encoder.flush()


class EncodeWindowed(Encode):
    """`Encode` for other windows. Asking Beam for the window slows every element, so `Encode` does not."""

    def process(
        self,
        element: Any,
        placed: WindowedValue = beam.DoFn.WindowedValueParam,
        window: BoundedWindow = beam.DoFn.WindowParam,
    ) -> Any:
        return self._encoder.take(element, placed.timestamp_micros, (window,))


class EncodeForAllWindows(Encode):
    """`EncodeWindowed` for `combine=True`, which reads an element of several windows once.

    Beam repeats whatever `process` gives for each of its element's windows. So what comes out for an element
    of several is held until the bundle ends, the events on the disk.
    """

    def start_bundle(self) -> None:
        super().start_bundle()
        self._held = BlockCache("hold the events of a bundle")
        self._records: list[tuple[Callable[[], bytes], Windows]] = []
        self._bad: list[TaggedOutput] = []

    def process(self, element: Any, placed: WindowedValue = beam.DoFn.WindowedValueParam) -> Any:
        windows = tuple(placed.windows)  # none, between sliding windows that leave gaps
        outputs = self._encoder.take(element, placed.timestamp_micros, windows) if windows else None
        if len(windows) == 1:
            return outputs
        for output in outputs or ():
            if isinstance(output, WindowedValue):
                self._records.append((self._held.put(output.value[1]), output.windows))
            else:
                self._bad.append(output)
        return ()

    def finish_bundle(self) -> Outputs:
        with self._held:
            yield from (WindowedValue((b"", fetch()), MIN_TIMESTAMP, at) for fetch, at in self._records)
        yield from self._bad
        yield from self._encoder.flush()
        self._records, self._bad = [], []


class EncodeInitial(beam.DoFn):
    """Splits each earlier sketch, or list of them, over the lanes."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(self, element: Any, window: BoundedWindow = beam.DoFn.WindowParam) -> Iterator[Any]:
        plan, span, key = self._plan, span_of(window), b""
        if plan.key_coder is not None:
            if not isinstance(element, tuple) or len(element) != 2 or isinstance(element[0], Sketch):
                raise TypeError(f"initial must hold (key, sketch) pairs for PerKey, not {element!r:.200}")
            key, element = plan.key_bytes(element[0]), element[1]
        sketches = list(element) if isinstance(element, list | tuple) else [element]
        if len(sketches) != len(plan.templates):
            raise ValueError(
                f"{plan.label} builds {plan.templates}, but an element of initial holds {sketches!r:.400}"
            )
        for template, sketch in zip(plan.templates, sketches, strict=True):
            engine.require_alike(template, sketch)
        resumed_until = engine.last_time(sketches)
        shares = [{0: sketch} if plan.lanes == 1 else engine.split(sketch) for sketch in sketches]
        for lane in range(plan.lanes):
            parts = [share.get(lane, empty) for share, empty in zip(shares, plan.templates, strict=True)]
            saved = Saved(span, resumed_until, [part.to_bytes() for part in parts])
            yield WindowedValue(
                (dump(address_of(plan, key, lane, span)), dump(saved)), MIN_TIMESTAMP, (window,)
            )
