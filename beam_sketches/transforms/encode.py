"""The first step: elements become chunks of packed events, each addressed to a lane."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.lanes.admission import admit, as_times, bad_record
from beam_sketches.lanes.lane import BAD
from beam_sketches.lanes.packing import pack
from beam_sketches.lanes.plan import GLOBAL, Plan
from beam_sketches.lanes.records import EVERYWHERE, Address, Chunk, Saved, Span, seeds_of
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.batch import Batch
from beam_sketches.model.events import Event
from beam_sketches.model.hashing import split_by_shard
from beam_sketches.model.operations import FORGET
from beam_sketches.model.remarks import Log
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.shard import survey
from beam_sketches.transforms import metrics
from beam_sketches.transforms.elements import PLAIN, ROW, TABLE, Elements, Reading, Sort
from beam_sketches.transforms.records import dump
from beam_sketches.transforms.windows import span_of

#: Single events wait for at most this many others, and tables are cut to this many rows.
CHUNK_EVENTS = 131_072
#: A row counts as so many events, since all its fields are held.
_ROW_WEIGHT = 8

_GLOBAL_WINDOW = GlobalWindow()
_SINGLE = frozenset({str, int, bytes, Event})
_NO_ROWS = np.zeros(0, np.int64)


def address(plan: Plan, key: bytes, lane: int, span: Span) -> bytes:
    """Bounded windows are worked on apart. In a stream a lane has them all, to know which have closed."""
    span = GLOBAL if span == EVERYWHERE else span
    return dump(Address(key, lane, span, span[1]) if plan.bounded else Address(key, lane))


@dataclass
class _Buffer:
    """One window's single events, with their keys and timestamps."""

    events: list[Any] = field(default_factory=list)
    stamps: list[int] = field(default_factory=list)
    keys: list[bytes] = field(default_factory=list)


class Encoder:
    """Turns one bundle's elements into (address, chunk) pairs, and refuses the bad ones."""

    def __init__(self, plan: Plan, reading: Reading | None = None, log: Log | None = None) -> None:
        self._plan, reading = plan, reading or Reading()
        self._elements = Elements(reading, log or Log(plan.label), plan.key_coder is not None, plan.bounded)
        self._keyed = plan.key_coder is not None and not reading.requests
        self._dicts = None if reading.requests else dict
        self._reset()

    def _reset(self) -> None:
        self._buffers: dict[tuple[Any, Sort], _Buffer] = defaultdict(_Buffer)
        self._held = 0
        self._window: Any = None
        self._sort: Sort = None

    def take(self, element: Any, micros: int, window: Any) -> Any:
        """The outputs that are ready, if any: a table's at once, single events' when enough have come."""
        key, event = None, element
        try:
            if self._keyed:
                key, event = self._split_pair(element)
            kind = type(event)
            sort = PLAIN if kind in _SINGLE else ROW if kind is self._dicts else self._elements.sort_of(event)
            if sort is TABLE:
                return self._table(key or b"", self._elements.as_table(event), micros, window)
        except (TypeError, ValueError) as error:
            return [self._bad(element, error, micros, window)]
        if window is not self._window or sort is not self._sort:
            self._window, self._sort, self._buffer = window, sort, self._buffers[window, sort]
        buffer = self._buffer
        buffer.events.append(event)
        buffer.stamps.append(micros)
        if key is not None:
            buffer.keys.append(key)
        self._held += 1 if sort is PLAIN else _ROW_WEIGHT
        return self.flush() if self._held >= CHUNK_EVENTS else None

    def _split_pair(self, element: Any) -> tuple[bytes, Any]:
        if not isinstance(element, tuple | list) or len(element) != 2:
            raise TypeError("PerKey takes (key, event) pairs")
        return self._plan.key_coder.encode(element[0]), element[1]

    def flush(self) -> Iterator[Any]:
        """The outputs for the single events that are held."""
        buffers = self._buffers
        self._reset()
        for (window, sort), buffer in buffers.items():
            yield from self._singles(buffer, sort, window)

    def _windows(self, window: Any) -> tuple:
        return (window,)

    def _span(self, window: Any) -> Span:
        return span_of(window)

    def _with_key(self, key: bytes, value: Any) -> Any:
        return self._plan.with_key(key, value) if self._keyed else value

    def _admit(self, batch: Batch, stamps: np.ndarray, window: Any, **kind: bool) -> tuple[Batch, Rejects]:
        batch, refused = admit(self._plan, batch, stamps, self._span(window), **kind)
        refused = self._elements.misfits(batch) | refused
        self._elements.remark_on(_without(batch, refused))
        return batch, refused

    def _singles(self, buffer: _Buffer, sort: Sort, window: Any) -> Iterator[Any]:
        batch, rejects = self._elements.singles(buffer.events, sort)
        places = np.delete(np.arange(len(buffer.events)), list(rejects))
        stamps = np.array(buffer.stamps, np.int64)[places]
        batch, refused = self._admit(batch, as_times(stamps), window, table=False, numbered=False)
        for place, error in _by_place(rejects, refused, places):
            element = self._with_key(buffer.keys[place] if buffer.keys else b"", buffer.events[place])
            yield self._bad(element, error, buffer.stamps[place], window)
        batch, places = _without(batch, refused), np.delete(places, list(refused))
        if not len(batch):
            return
        if not self._keyed:
            yield from self._spread(b"", batch, batch.time, int(stamps.min()), window)
            return
        rows = defaultdict(list)
        for row, place in enumerate(places.tolist()):
            rows[buffer.keys[place]].append(row)
        runs = {(key, 0): np.array(numbers) for key, numbers in rows.items()}
        yield from self._chunks(self._shuffled(batch), runs, None, int(stamps.min()), window)

    def _table(self, key: bytes, table: Any, micros: int, window: Any) -> Iterator[Any]:
        for at in range(0, max(len(table), 1), CHUNK_EVENTS):
            yield from self._slice(key, table[at : at + CHUNK_EVENTS], at, micros, window)

    def _slice(self, key: bytes, part: Any, at: int, micros: int, window: Any) -> Iterator[Any]:
        """The rows of a table from row `at` on."""
        stamp, encoded = as_times([micros]), isinstance(part, Batch)
        try:
            batch, rejects = self._elements.table(part)
        except (TypeError, ValueError) as error:
            yield self._bad(self._with_key(key, part), error, micros, window, "a table")
            return
        numbered = encoded or "seq" in part.schema.names
        batch, refused = self._admit(batch, stamp, window, table=True, numbered=numbered)
        if refused and len(self._windows(window)) > 1:  # a row may lie outside only some of them
            for one in self._windows(window):
                yield from self._slice(key, part, at, micros, (one,))
            return
        if rejects or refused:
            places = np.delete(np.arange(len(part)), list(rejects))
            for place, why in _by_place(rejects, refused, places):
                # take() copies the row, where a slice would carry the whole table along.
                row = part.event(place) if encoded else part.take([place])
                name = "" if encoded else f"row {at + place + 1} of a table"
                yield self._bad(self._with_key(key, row), why, micros, window, name)
            batch = _without(batch, refused)
        # An empty table is a heartbeat: it calls for the result that covers its timestamp.
        if len(batch) or (not len(part) and (window == _GLOBAL_WINDOW or micros > MIN_TIMESTAMP.micros)):
            times = batch.time if len(batch) else stamp
            yield from self._spread(key, batch, times, micros, window)

    def _spread(self, key: bytes, batch: Batch, times: np.ndarray, stamp: int, window: Any) -> Iterator[Any]:
        """One key's events over its lanes. In a stream, an announcer tells the others what is due."""
        plan, batch = self._plan, self._shuffled(batch)
        if plan.lanes == 1:
            shares = {0: np.arange(len(batch))}
        else:
            shares = split_by_shard(batch.hashes(plan.seed), plan.lanes)
        lanes = range(plan.lanes) if plan.bounded and (plan.every or not shares) else shares or [0]
        runs = {(key, lane): shares.get(lane, _NO_ROWS) for lane in lanes}
        return self._chunks(batch, runs, self._news(times, batch.op, self._span(window)), stamp, window)

    def _shuffled(self, batch: Batch) -> Batch:
        """The events as they cross the shuffle: with no text, unless something can name an item."""
        return batch if self._plan.needs_text else batch.without_text(self._plan.seeds)

    def _news(self, times: np.ndarray, ops: np.ndarray, span: Span) -> tuple[list[int], bool]:
        return self._plan.ticks_of(times, span), not self._plan.bounded and FORGET in ops

    def _chunks(
        self, batch: Batch, runs: dict[tuple[bytes, int], np.ndarray], news: Any, stamp: int, window: Any
    ) -> Iterator[Any]:
        """A chunk for each run of rows, with the shared `news` or else its own."""
        plan, span = self._plan, self._span(window)
        metrics.count_events(survey(batch, batch.time)[0])
        # Bounded results hold the watermark at their chunks' earliest timestamp, so none is late downstream.
        timestamp = MIN_TIMESTAMP if plan.bounded else Timestamp(micros=stamp)
        for ((key, lane), rows), events in zip(runs.items(), pack(batch, list(runs.values())), strict=True):
            ticks, erases = news or self._news(batch.time[rows], batch.op[rows], span)
            chunk = Chunk(span, ticks, erases, len(rows), events, seeds_of(batch))
            yield WindowedValue((address(plan, key, lane, span), dump(chunk)), timestamp, (window,))

    def _bad(self, element: Any, error: Exception, stamp: int, window: Any, place: str = "") -> Any:
        record = bad_record(self._plan, element, error, place)
        windows = self._windows(window)
        metrics.count("bad_elements", len(windows))
        return beam.pvalue.TaggedOutput(BAD, WindowedValue(record, Timestamp(micros=stamp), windows))


def _by_place(rejects: Rejects, refused: Rejects, places: np.ndarray) -> list[tuple[int, Exception]]:
    """Both kinds of faults by place in the input; `refused` counts only the rows at `places`."""
    return sorted((rejects | {int(places[row]): error for row, error in refused.items()}).items())


def _without(batch: Batch, rows: Rejects) -> Batch:
    return batch[np.delete(np.arange(len(batch)), list(rows))] if rows else batch


class _ErasureEncoder(Encoder):
    """Erasures go to their shards' lanes where one key has them all. Otherwise each lane is given all."""

    def _span(self, window: Any) -> Span:
        return EVERYWHERE

    def _shuffled(self, batch: Batch) -> Batch:
        return batch.without_text(self._plan.seeds)

    def _news(self, times: np.ndarray, ops: np.ndarray, span: Span) -> tuple[list[int], bool]:
        return [] if self._plan.windowed else self._plan.ticks_of(times, GLOBAL), not self._plan.bounded


class Encode(beam.DoFn):
    """An `Encoder` for each bundle of the global window."""

    def __init__(self, plan: Plan, reading: Reading) -> None:
        self._plan, self._reading, self._log = plan, reading, Log(plan.label)

    def start_bundle(self) -> None:
        self._encoder = (_ErasureEncoder if self._reading.requests else Encoder)(
            self._plan, self._reading, self._log
        )

    def process(self, element: Any, placed: Any = beam.DoFn.WindowedValueParam) -> Any:
        # Asked for the timestamp, Beam would make an object of it for every element.
        return self._encoder.take(element, placed.timestamp_micros, _GLOBAL_WINDOW)

    def finish_bundle(self) -> Iterator[Any]:
        return self._encoder.flush()


class EncodeWindowed(Encode):
    """`Encode` for other windows. Asking Beam for the window slows every element, so `Encode` does not."""

    def process(
        self, element: Any, placed: Any = beam.DoFn.WindowedValueParam, window: Any = beam.DoFn.WindowParam
    ) -> Any:
        return self._encoder.take(element, placed.timestamp_micros, window)


class EncodeInitial(beam.DoFn):
    """Splits each earlier sketch, or list of them, over the lanes."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(self, element: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        plan, span, key = self._plan, span_of(window), b""
        if plan.key_coder is not None:
            if not isinstance(element, tuple) or len(element) != 2 or isinstance(element[0], Sketch):
                raise TypeError(f"initial must hold (key, sketch) pairs for PerKey, not {element!r:.200}")
            key, element = plan.key_coder.encode(element[0]), element[1]
        sketches = list(element) if isinstance(element, list | tuple) else [element]
        if len(sketches) != len(plan.templates):
            raise ValueError(
                f"{plan.label} builds {plan.templates}, but an element of initial holds {sketches!r:.400}"
            )
        for template, sketch in zip(plan.templates, sketches, strict=True):
            engine.require_alike(template, sketch)
        floor = engine.last_time(sketches)
        shares = [{0: sketch} if plan.lanes == 1 else engine.split(sketch) for sketch in sketches]
        for lane in range(plan.lanes):
            parts = [share.get(lane, empty) for share, empty in zip(shares, plan.templates, strict=True)]
            saved = Saved(span, floor, [part.to_bytes() for part in parts])
            yield WindowedValue((address(plan, key, lane, span), dump(saved)), MIN_TIMESTAMP, (window,))
