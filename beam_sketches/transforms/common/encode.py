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
    PAIR_LENGTH,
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
#: The types of the elements that need no closer look to be taken for one event.
_PLAIN_TYPES = frozenset({str, int, bytes, Event})


@dataclass
class _Envelopes:
    """The windows that some elements share, and each one's timestamp and key. A table is one element."""

    windows: Windows
    stamps: list[int] = field(default_factory=list)
    #: Empty if the elements have no keys.
    keys: list[bytes] = field(default_factory=list)


class Encoder:
    """Turns one bundle's elements into (address, record) pairs, and refuses the bad ones."""

    def __init__(self, plan: Plan, options: ElementOptions, log: Log) -> None:
        self._plan = plan
        self._reader = ElementReader(options, log)
        self._requests = options.requests
        self._keyed = plan.key_coder is not None and not options.requests
        self._reset()

    def _reset(self) -> None:
        #: The single events that wait to be read, with their envelopes, for each set of windows.
        self._buffers: dict[Windows, tuple[list[object], _Envelopes]] = {}
        self._buffered_weight = 0
        #: The windows of the last element. Its buffer is at hand as `_events` and `_envelopes`.
        self._windows: Windows = ()

    def take(self, element: Any, micros: int, windows: Windows) -> Outputs | None:
        """The outputs that are ready, if any: a table's at once, single events' when enough have come.

        This runs for every element, so it calls no helper on the way of a plain item.
        """
        key = None
        event = element
        try:
            if self._keyed:
                if not isinstance(element, tuple | list) or len(element) != PAIR_LENGTH:
                    raise TypeError("PerKey takes (key, event) pairs")
                user_key, event = element
                key = self._plan.key_bytes(user_key)
            event_type = type(event)
            if event_type is tuple:
                self._reader.check_pair(event, self._plan.key_coder is not None)
        except (TypeError, ValueError) as error:
            return self._dead_letters(refused_whole(element, error), _Envelopes(windows, [micros]))

        is_plain = event_type in _PLAIN_TYPES
        if not is_plain and event_type is not dict and is_many(event):
            keys = [] if key is None else [key]
            return self._table_outputs(event, _Envelopes(windows, [micros], keys))

        if windows is not self._windows:
            if windows not in self._buffers:
                self._buffers[windows] = [], _Envelopes(windows)
            self._windows = windows
            self._events, self._envelopes = self._buffers[windows]
        self._events.append(event)
        self._envelopes.stamps.append(micros)
        if key is not None:
            self._envelopes.keys.append(key)
        self._buffered_weight += 1 if is_plain else _ROW_WEIGHT
        return self.flush() if self._buffered_weight >= CHUNK_EVENTS else None

    def flush(self) -> Outputs:
        """The outputs for the single events that are buffered."""
        buffers = self._buffers
        self._reset()
        for events, envelopes in buffers.values():
            yield from self._outputs(self._reader.singles(events), envelopes)

    def _table_outputs(self, table: object, envelopes: _Envelopes) -> Outputs:
        for read in self._reader.table(table, CHUNK_EVENTS):
            yield from self._outputs(read, envelopes)

    def _outputs(self, read: ElementBatch, envelopes: _Envelopes) -> Outputs:
        """Admit the events that were read. Yields the bad elements, and then the records for the lanes."""
        windows = envelopes.windows
        spans = [EVERYWHERE] if self._requests else [span_of(window) for window in windows]
        stamps = np.array(envelopes.stamps, np.int64)
        if not read.is_table:
            stamps = stamps[read.places]
        times = as_times(stamps)
        batch, refused = admit(self._plan, read.batch, times, _overlap(spans), read.is_table, read.numbered)
        if refused and read.is_table and len(windows) > 1:
            # A row may lie outside only some of the windows, so each is taken by itself.
            for window in windows:
                yield from self._outputs(read, replace(envelopes, windows=(window,)))
            return

        read = read._replace(batch=batch).refusing(refused)
        self._reader.warn_of_ineffective_forgets(read.batch, self._plan.bounded)
        yield from self._dead_letters(read, envelopes)
        if len(read.batch) or _is_heartbeat(read, envelopes):
            events = Admitted(read.batch, _rows_by_key(read, envelopes), heartbeat=int(times[0]))
            yield from self._routed(events, spans, int(stamps.min()), windows[0])

    def _routed(
        self, events: Admitted, spans: list[Span], earliest_stamp: int, window: BoundedWindow
    ) -> Outputs:
        """Count the events, and return their (address, record) pairs.

        The pairs are in one window only, since the next step would copy them for each. There are several
        `spans` only with `combine`.
        """
        plan = self._plan
        tally, _, _ = survey(events.batch, events.batch.time)
        metrics.count_events(Tally._make(count * len(spans) for count in tally))
        if plan.combine and not self._requests:
            pairs = ((b"", dump(record)) for record in packed(plan, spans, events))
        else:
            pairs = ((dump(address), dump(chunk)) for address, chunk in route(plan, spans[0], events))
        # Bounded results hold the watermark at their chunks' earliest timestamp, so none is late downstream.
        timestamp = MIN_TIMESTAMP if plan.bounded else Timestamp(micros=earliest_stamp)
        windows = (window,)
        return (WindowedValue(pair, timestamp, windows) for pair in pairs)

    def _dead_letters(self, read: ElementBatch, envelopes: _Envelopes) -> Outputs:
        """An output for each element or row that was refused. Raises if the plan has no such output."""
        for place in sorted(read.rejects):
            element, name = read.original(place)
            envelope = 0 if read.is_table else place
            if envelopes.keys:
                element = self._plan.with_key(envelopes.keys[envelope], element)
            record = bad_record(self._plan, element, read.rejects[place], name)
            metrics.count("bad_elements", len(envelopes.windows))
            timestamp = Timestamp(micros=envelopes.stamps[envelope])
            yield TaggedOutput(BAD, WindowedValue(record, timestamp, envelopes.windows))


def _overlap(spans: list[Span]) -> Span:
    """The time that all the spans cover."""
    return max(start for start, _ in spans), min(end for _, end in spans)


def _is_heartbeat(read: ElementBatch, envelopes: _Envelopes) -> bool:
    """Whether a batch with no events is an empty table, which calls for the result that covers its timestamp.

    With no timestamp, it does so only in the global window.
    """
    if not read.is_table or read.rejects:
        return False
    (stamp,) = envelopes.stamps
    return envelopes.windows == _GLOBAL_WINDOW or stamp > MIN_TIMESTAMP.micros


def _rows_by_key(read: ElementBatch, envelopes: _Envelopes) -> dict[bytes, np.ndarray]:
    """The rows of `read.batch` that each key has. Without keys, all are under the empty key."""
    if len(envelopes.keys) <= 1:
        only_key = envelopes.keys[0] if envelopes.keys else b""
        return {only_key: np.arange(len(read.batch))}
    rows = defaultdict(list)
    for row, place in enumerate(read.places.tolist()):
        rows[envelopes.keys[place]].append(row)
    return {key: np.array(numbers) for key, numbers in rows.items()}


class Encode(beam.DoFn):
    """An `Encoder` for each bundle of the global window."""

    def __init__(self, plan: Plan, options: ElementOptions) -> None:
        self._plan = plan
        self._options = options
        self._log = Log(plan.label)

    def start_bundle(self) -> None:
        self._encoder = Encoder(self._plan, self._options, self._log)

    def process(self, element: Any, windowed: WindowedValue = beam.DoFn.WindowedValueParam) -> Any:
        # Asked for the timestamp, Beam would make an object of it for every element.
        return self._encoder.take(element, windowed.timestamp_micros, _GLOBAL_WINDOW)

    def finish_bundle(self) -> Outputs:
        return self._encoder.flush()


class EncodeWindowed(Encode):
    """`Encode` for other windows. Asking Beam for the window slows every element, so `Encode` does not."""

    def process(
        self,
        element: Any,
        windowed: WindowedValue = beam.DoFn.WindowedValueParam,
        window: BoundedWindow = beam.DoFn.WindowParam,
    ) -> Any:
        return self._encoder.take(element, windowed.timestamp_micros, (window,))


class EncodeForAllWindows(Encode):
    """`EncodeWindowed` for `combine=True`, which reads an element of several windows once.

    Beam repeats whatever `process` gives for each of its element's windows. So what comes out for an element
    of several is held until the bundle ends, the events on the disk.
    """

    def start_bundle(self) -> None:
        super().start_bundle()
        self._cache = BlockCache("hold the events of a bundle")
        #: For each held record, a function that fetches it from the cache, and its windows.
        self._held_records: list[tuple[Callable[[], bytes], Windows]] = []
        self._held_bad: list[TaggedOutput] = []

    def process(self, element: Any, windowed: WindowedValue = beam.DoFn.WindowedValueParam) -> Any:
        windows = tuple(windowed.windows)
        if not windows:  # The element lies in a gap between sliding windows.
            return ()
        outputs = self._encoder.take(element, windowed.timestamp_micros, windows)
        if outputs is None or len(windows) == 1:
            return outputs
        for output in outputs:
            if isinstance(output, WindowedValue):
                _, record = output.value
                self._held_records.append((self._cache.put(record), output.windows))
            else:
                self._held_bad.append(output)
        return ()

    def finish_bundle(self) -> Outputs:
        with self._cache:
            for fetch, windows in self._held_records:
                yield WindowedValue((b"", fetch()), MIN_TIMESTAMP, windows)
        yield from self._held_bad
        yield from self._encoder.flush()
        self._held_records = []
        self._held_bad = []


class EncodeInitial(beam.DoFn):
    """Splits each earlier sketch, or list of them, over the lanes."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(self, element: Any, window: BoundedWindow = beam.DoFn.WindowParam) -> Iterator[Any]:
        plan = self._plan
        span = span_of(window)
        key, value = self._key_and_value(element)
        sketches = self._sketches_in(value)
        resumed_until = engine.last_time(sketches)
        # For each sketch, its part for each lane that has one.
        splits = [{0: sketch} if plan.lanes == 1 else engine.split(sketch) for sketch in sketches]
        for lane in range(plan.lanes):
            parts = [split.get(lane, empty) for split, empty in zip(splits, plan.templates, strict=True)]
            saved = Saved(span, resumed_until, [part.to_bytes() for part in parts])
            address = address_of(plan, key, lane, span)
            yield WindowedValue((dump(address), dump(saved)), MIN_TIMESTAMP, (window,))

    def _key_and_value(self, element: object) -> tuple[bytes, object]:
        """The bytes of an element's key, which are empty without keys, and the rest of the element."""
        if self._plan.key_coder is None:
            return b"", element
        if isinstance(element, tuple) and len(element) == PAIR_LENGTH:
            key, value = element
            if not isinstance(key, Sketch):
                return self._plan.key_bytes(key), value
        raise TypeError(f"initial must hold (key, sketch) pairs for PerKey, not {element!r:.200}")

    def _sketches_in(self, value: Any) -> list[Sketch]:
        """A sketch or several as a list. Raises unless they are like those that the plan builds."""
        plan = self._plan
        sketches = list(value) if isinstance(value, list | tuple) else [value]
        if len(sketches) != len(plan.templates):
            raise ValueError(
                f"{plan.label} builds {plan.templates}, but an element of initial holds {sketches!r:.400}"
            )
        for template, sketch in zip(plan.templates, sketches, strict=True):
            engine.require_alike(template, sketch)
        return sketches
