"""The messages of a change feed as events."""

import traceback
from collections import defaultdict
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import PCollection, TaggedOutput
from apache_beam.transforms.userstate import BaseTimer, on_timer
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.formats.feeds.change import TRUNCATE, Change
from beam_sketches.formats.feeds.effects import Effect, Effects, feed_clock
from beam_sketches.formats.feeds.messages import Parser
from beam_sketches.formats.feeds.replays import Snapshots
from beam_sketches.formats.feeds.tables import Tables, matches
from beam_sketches.formats.readers.json_lines import LINES_AT_ONCE
from beam_sketches.formats.request import Columns, layout_from
from beam_sketches.ingest.conventions import NAMED_FIELDS
from beam_sketches.ingest.events import SKIPPED, Ingest
from beam_sketches.ingest.groups import group_key, read_groups
from beam_sketches.ingest.layout import FEEDS, Layout
from beam_sketches.lanes.admission import as_times
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.notices import Log
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.store.records import Description
from beam_sketches.transforms.common import metrics
from beam_sketches.transforms.options import Seconds, duration
from beam_sketches.transforms.read import keyed_type
from beam_sketches.transforms.streaming import state
from beam_sketches.transforms.streaming.state import ValueState
from beam_sketches.transforms.streaming.step_ids import keep_step_ids

__all__ = ["ParseChanges"]

_BAD, _PLACED = "bad", "placed"
_SEEN, _EXPIRY = state.value_param("seen"), state.timer_param("expiry")
#: All that is stored for a change that was seen: the version of this state.
_SEEN_VERSION = b"\x01"

Outputs = Iterator[WindowedValue | TaggedOutput]


class _Found(NamedTuple):
    """A change, with the place of its message among those that are held."""

    message: int
    change: Change
    effects: list[Effect]


class _Parse(beam.DoFn):
    """Gives events. Those of a change with a position go to `_PLACED` under its identity, if `replays`."""

    gives_events = True

    def __init__(self, layout: Layout, replays: int, keep_going: bool, label: str) -> None:
        self._layout, self._replays, self._keep_going, self._label = layout, replays, keep_going, label
        self.description = Description(layout.counting, item=layout.parts)

    def setup(self) -> None:
        layout, log = self._layout, Log(self._label)
        self._ingest, self._clock = Ingest(layout, NAMED_FIELDS), feed_clock(layout)
        self._say = lambda note: log.warn(self._ingest.worded(note))
        self._parser, self._tables = Parser(str(layout.format)), Tables(layout)
        self._effects, self._snapshots = Effects(layout, self._say), Snapshots()

    def start_bundle(self) -> None:
        self._held: list[WindowedValue] = []

    def process(
        self,
        message: Any,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
        window: BoundedWindow = beam.DoFn.WindowParam,
    ) -> Any:
        self._held.append(WindowedValue(message, timestamp, (window,)))
        return self.finish_bundle() if len(self._held) >= LINES_AT_ONCE else ()

    def finish_bundle(self) -> Outputs:
        held, found, faults = self._held, list[_Found](), Rejects()
        self._held = []
        for place, element in enumerate(held):
            found += self._found_in(element.value, place, faults)
        if found:
            yield from self._events(found, held, faults)
        for place in sorted(faults):
            yield self._dead_letter(held[place], faults[place])

    def _found_in(self, element: object, place: int, faults: Rejects) -> Iterator[_Found]:
        key, message = element if isinstance(element, tuple) and len(element) == 2 else (None, element)
        if isinstance(changes := self._parser.changes(message, key), ValueError):
            faults[place] = changes
            return
        for change in changes:
            try:
                if self._tables.take(change):
                    yield _Found(place, change, self._effects_of(change))
                elif matches(change.table, self._layout.table):
                    # A stream has no end at which to find that no table had the column.
                    columns = list(change.row or change.old or ())
                    raise ValueError(
                        f"the row has not the item's column, but {columns!r:.400}; see --item and --table"
                    )
            except ValueError as error:
                faults.setdefault(place, error)

    def _effects_of(self, change: Change) -> list[Effect]:
        if change.what == TRUNCATE:
            if not self._tables.may_hold(change.table):
                return []
            raise ValueError("a stream cannot look back for the rows of a truncation; start the job afresh")
        if self._effects.retracts and self._snapshots.is_repeated(change):
            raise ValueError("the table is snapshotted again, which would count its rows twice")
        return self._effects.of(change)

    def _events(self, found: list[_Found], held: list[WindowedValue], faults: Rejects) -> Outputs:
        owners = [(number, effect) for number, one in enumerate(found) for effect in one.effects]
        columns, rejects = self._effects.columns([effect for _, effect in owners]), Rejects()
        stamps = as_times(np.array([held[one.message].timestamp_micros for one in found], np.int64))
        own = self._clock.read("time", [one.change.time for one in found], {})
        if self._replays and np.any((own != NO_TIME) & (stamps > own + self._replays)):
            self._say(
                "some changes arrive later than replays_within, and would count twice if they are replays"
            )
        seqs = [found[number].change.seq(0, effect.op == INSERT) or 0 for number, effect in owners]
        batch = replace(self._ingest.events(columns, rejects), seq=np.array(seqs, np.int64))
        texts, keys = read_groups(columns, {}, rejects), len(self._layout.groups)
        groups = None if texts is None else [group_key(text, keys) for text in texts.to_pylist()]
        events = defaultdict(list)
        for row, (number, _) in enumerate(owners):
            if rejects.get(row) is SKIPPED:
                metrics.count("skipped_rows")
            elif row in rejects:
                faults.setdefault(found[number].message, rejects[row])
            else:
                events[number].append(batch.event(row) if groups is None else (groups[row], batch.event(row)))
        for number, some in events.items():
            change, place = found[number].change, held[found[number].message]
            if stamps[number] == NO_TIME and own[number] != NO_TIME:
                place = WindowedValue(None, Timestamp(micros=int(own[number])), place.windows)
            if self._replays and change.position is not None:
                yield TaggedOutput(_PLACED, place.with_value((change.identity(), some)))
            else:
                yield from map(place.with_value, some)

    def _dead_letter(self, element: WindowedValue, fault: Exception) -> TaggedOutput:
        error = ValueError(self._ingest.worded(str(fault)))
        if not self._keep_going:
            raise ValueError(f"{self._label} cannot take {element.value!r:.200}: {error}")
        metrics.count("bad_elements")
        record = element.value, (type(error), repr(error), traceback.format_exception(error))
        return TaggedOutput(_BAD, element.with_value(record))


class _DropReplays(beam.DoFn):
    """As Beam's `Deduplicate`, whose step would not keep its id when the job is updated."""

    def __init__(self, micros: int) -> None:
        self._micros = micros

    def process(
        self,
        element: tuple[int, list[Any]],
        timestamp: Timestamp = beam.DoFn.TimestampParam,
        seen: ValueState = _SEEN,
        expiry: BaseTimer = _EXPIRY,
    ) -> Iterator[Any]:
        if seen.read():
            metrics.count("replayed_changes")
            return
        seen.write(_SEEN_VERSION)
        expiry.set(Timestamp(micros=timestamp.micros + self._micros))
        yield from element[1]

    @on_timer(_EXPIRY.timer_spec)
    def _expire(self, seen: ValueState = _SEEN) -> None:
        seen.clear()


class ParseChanges(beam.PTransform):
    """Turns the messages of a change feed into events, as `beam-sketches report --format` does.

    A message is bytes, text or a dict, or a `(key, message)` pair as from Kafka. With `group`, the results
    are `(group, event)` pairs, for the `PerKey` transforms. An event's time is its message's timestamp or,
    if that has none, the time of the change. Apply windows after this transform.

    A change that is sent again within `replays_within` seconds counts once, if the feed has positions. That
    takes a state cell and a timer for each change of that span, and 0 turns it off.

    Args:
        format: "debezium", "maxwell", "canal" or "wal2json".
        item, value, group: Columns of the changed row.
        table, deletes, unit, negatives, skip_empty, normalize: As for `ReadEvents`.
        replays_within: For how many seconds a change is recognised if it comes again.

    >>> change = {"op": "c", "after": {"customer": "ann"}, "source": {"table": "orders"}}
    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     events = pipeline | beam.Create([change]) | transforms.ParseChanges("debezium", item="customer")
    ...     _ = events | transforms.EstimateDistinct.Globally() | beam.Map(print)
    1 (exact)
    """

    def __init__(
        self,
        format: str,
        *,
        item: Columns,
        value: str | None = None,
        group: Columns | None = None,
        table: str | None = None,
        deletes: str = "forget",
        replays_within: Seconds = 86_400,
        unit: float | str | Decimal | None = None,
        negatives: str | None = None,
        skip_empty: bool = False,
        normalize: str | Iterable[str] = (),
    ) -> None:
        super().__init__()
        if format not in FEEDS:
            raise ValueError(f"the format of a change feed is one of {', '.join(FEEDS)}, not {format!r}")
        self._layout = layout_from(
            format=format,
            item=item,
            value=value,
            group=group,
            table=table,
            deletes=deletes,
            unit=unit,
            negatives=negatives,
            skip_empty=skip_empty,
            normalize=normalize,
        )
        self._layout = self._layout.parted("group") or self._layout
        self._replays, self._keep_going = duration(replays_within, "replays_within", 0), False

    def with_exception_handling(self) -> "ParseChanges":
        """Gives `(events, bad)`, where `bad` has each message that cannot be applied, with its error."""
        lenient = copy(self)
        lenient._keep_going = True
        return lenient

    def display_data(self) -> dict[str, object]:
        return {"format": self._layout.format, "deletes": self._layout.deletes, **self._layout.named}

    def expand(self, messages: PCollection) -> Any:
        element = keyed_type(len(self._layout.groups))
        parse = beam.ParDo(_Parse(self._layout, self._replays, self._keep_going, self.label))
        outputs = messages | "Parse" >> parse.with_output_types(element).with_outputs(
            _PLACED, _BAD, main="events"
        )
        events, placed, bad = outputs.events, outputs[_PLACED], outputs[_BAD]
        for output in events, placed, bad:  # Beam takes tagged outputs for bounded
            output.is_bounded = messages.is_bounded
        if self._replays:
            keep_step_ids(messages.pipeline)
            placed.element_type = beam.typehints.KV[int, Any]
            once = placed | "DropReplays" >> beam.ParDo(_DropReplays(self._replays)).with_output_types(
                element
            )
            events = (events, once) | beam.Flatten()
        return (events, bad) if self._keep_going else events
