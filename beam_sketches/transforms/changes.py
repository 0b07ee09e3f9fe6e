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

from beam_sketches.formats.feeds.change import (
    OF_A_ROW,
    TRUNCATE,
    UNREPORTED,
    Change,
    as_floats,
    identities,
    marks_of,
    seqs_of,
    unreported_text,
)
from beam_sketches.formats.feeds.effects import Interpreter, feed_clock
from beam_sketches.formats.feeds.messages import Parser
from beam_sketches.formats.feeds.snapshots import Snapshots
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
from beam_sketches.store.description import Description
from beam_sketches.transforms.common import metrics
from beam_sketches.transforms.common.elements import PAIR_LENGTH
from beam_sketches.transforms.common.surroundings import EventSource
from beam_sketches.transforms.options import Seconds, duration
from beam_sketches.transforms.read import keyed_type
from beam_sketches.transforms.streaming import state
from beam_sketches.transforms.streaming.state import ValueState
from beam_sketches.transforms.streaming.step_ids import keep_step_ids

__all__ = ["ParseChanges"]

_BAD = "bad"
#: The output of the changes that have a position in their feed, by which a replay is recognised.
_POSITIONED = "placed"
_SEEN = state.value_param("seen")
_EXPIRY = state.timer_param("expiry")
#: All that is stored for a change that was seen: the version of this state.
_SEEN_VERSION = b"\x01"

Outputs = Iterator[WindowedValue | TaggedOutput]


class _Found(NamedTuple):
    """A change of a row. `message` is the place of its message among those that are held."""

    message: int
    change: Change


class _Parse(EventSource):
    """Holds messages until there are many or the bundle ends, and then gives their events.

    With `replays_within`, a change that has a position goes to `_POSITIONED` as (identity, events).
    """

    def __init__(self, layout: Layout, replays_within: int, keep_going: bool, label: str) -> None:
        self._layout = layout
        self._replays_within = replays_within
        self._keep_going = keep_going
        self._label = label
        self.description = Description(layout.counting, item=layout.parts)

    def setup(self) -> None:
        layout = self._layout
        self._log = Log(self._label)
        self._ingest = Ingest(layout, NAMED_FIELDS)
        self._clock = feed_clock(layout)
        self._parser = Parser(str(layout.format))
        self._tables = Tables(layout)
        self._interpreter = Interpreter(layout, self._warn)
        self._snapshots = Snapshots(self._warn)

    def _warn(self, text: str) -> None:
        """Log a warning, with keywords in place of the command's flags."""
        self._log.warn(self._ingest.worded(text))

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
        held = self._held
        self._held = []
        found: list[_Found] = []
        # The first error in each message that has any, by the message's place in `held`.
        faults: Rejects = {}
        for place, element in enumerate(held):
            found.extend(self._changes_in(element.value, place, faults))
        if found:
            yield from self._outputs(found, held, faults)
        for place in sorted(faults):
            yield self._dead_letter(held[place], faults[place])

    def _changes_in(self, element: object, place: int, faults: Rejects) -> Iterator[_Found]:
        """One message's changes to the wanted rows. An error goes into `faults` under `place`."""
        key = None
        message = element
        if isinstance(element, tuple) and len(element) == PAIR_LENGTH:
            key, message = element
        changes = self._parser.changes(message, key)
        if isinstance(changes, ValueError):
            faults[place] = changes
            return
        for change in changes:
            try:
                if self._tables.take(change):
                    self._require_applicable(change)
                    if change.what in OF_A_ROW:
                        yield _Found(place, change)
                elif matches(change.table, self._layout.table):
                    # A stream has no end at which to find that no table had the column.
                    columns = list(change.row or change.old or ())
                    raise ValueError(
                        f"the row has not the item's column, but {columns!r:.400}; see --item and --table"
                    )
            except ValueError as error:
                faults.setdefault(place, error)

    def _require_applicable(self, change: Change) -> None:
        """Raise for a change that ends rows which a stream cannot find."""
        if change.what == UNREPORTED:
            self._warn(unreported_text(change))
        elif change.what in OF_A_ROW or change.snapshot:
            if self._interpreter.retracts and self._snapshots.is_repeated(change):
                raise ValueError("the table is snapshotted again, which would count its rows twice")
        elif change.table in self._tables.taken or (
            change.what == TRUNCATE and self._tables.may_hold(change.table)
        ):
            raise ValueError("a stream cannot look back for the rows of a truncation; start the job afresh")

    def _outputs(self, found: list[_Found], held: list[WindowedValue], faults: Rejects) -> Outputs:
        """The changes' events, each in its message's window. Errors are added to `faults`."""
        changes = [entry.change for entry in found]
        messages = [held[entry.message] for entry in found]
        message_times = as_times(np.array([message.timestamp_micros for message in messages], np.int64))
        change_times = self._clock.read("time", [change.time for change in changes], {})
        marks = marks_of(changes)
        if self._replays_within:
            is_too_late = (change_times != NO_TIME) & (message_times > change_times + self._replays_within)
            if is_too_late.any():
                self._warn(
                    "some changes arrive later than replays_within, and would count twice if they are replays"
                )
            if any(mark is None and not change.snapshot for mark, change in zip(marks, changes, strict=True)):
                self._warn("some changes have no position in the log, so a replay of them would count twice")

        faults_of_changes: Rejects = {}
        change_identities = identities(changes, marks).tolist()
        for index, events in self._events_by_change(changes, faults_of_changes).items():
            envelope = messages[index]
            if message_times[index] == NO_TIME and change_times[index] != NO_TIME:
                envelope = WindowedValue(None, Timestamp(micros=int(change_times[index])), envelope.windows)
            if self._replays_within and marks[index] is not None:
                yield TaggedOutput(_POSITIONED, envelope.with_value((change_identities[index], events)))
            else:
                yield from map(envelope.with_value, events)
        for index, fault in sorted(faults_of_changes.items()):
            faults.setdefault(found[index].message, fault)

    def _events_by_change(self, changes: list[Change], faults: Rejects) -> dict[int, list[object]]:
        """The events, or (group, event) pairs, by their change's index. Errors are added to `faults`.

        Each effect is read as one row of a table.
        """
        effects = self._interpreter.effects(changes, faults)
        positions = as_floats([change.position for change in changes])[effects.changes]
        zeros = np.zeros(len(positions), np.int64)
        seqs = seqs_of(positions, steps=zeros, adds=effects.ops == INSERT, otherwise=zeros)

        columns = self._interpreter.columns(effects)
        rejects: Rejects = {}
        batch = replace(self._ingest.events(columns, rejects), seq=seqs)
        group_texts = read_groups(columns, {}, rejects)
        groups = None
        if group_texts is not None:
            group_columns = len(self._layout.groups)
            groups = [group_key(text, group_columns) for text in group_texts.to_pylist()]

        events: dict[int, list[object]] = defaultdict(list)
        for row, index in enumerate(effects.changes.tolist()):
            if rejects.get(row) is SKIPPED:
                metrics.count("skipped_rows")
            elif row in rejects:
                faults.setdefault(index, rejects[row])
            else:
                event = batch.event(row)
                events[index].append(event if groups is None else (groups[row], event))
        return events

    def _dead_letter(self, element: WindowedValue, fault: Exception) -> TaggedOutput:
        """The output for a message that cannot be applied. Raises if the transform has no such output."""
        error = ValueError(self._ingest.worded(str(fault)))
        if not self._keep_going:
            raise ValueError(f"{self._label} cannot take {element.value!r:.200}: {error}")
        metrics.count("bad_elements")
        details = (type(error), repr(error), traceback.format_exception(error))
        return TaggedOutput(_BAD, element.with_value((element.value, details)))


class _DropReplays(beam.DoFn):
    """Gives a change's events unless a change of the same identity came within so many microseconds.

    This is Beam's `Deduplicate`, whose own step would not keep its id when the job is updated.
    """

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
        _, events = element
        yield from events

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
        layout = layout_from(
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
        self._layout = layout.parted("group") or layout
        self._replays_within = duration(replays_within, "replays_within", least=0)
        self._keep_going = False

    def with_exception_handling(self) -> "ParseChanges":
        """Gives `(events, bad)`, where `bad` has each message that cannot be applied, with its error."""
        lenient = copy(self)
        lenient._keep_going = True
        return lenient

    def display_data(self) -> dict[str, object]:
        return {"format": self._layout.format, "deletes": self._layout.deletes, **self._layout.named}

    def expand(self, messages: PCollection) -> Any:
        element_type = keyed_type(len(self._layout.groups))
        parse = _Parse(self._layout, self._replays_within, self._keep_going, self.label)
        step = beam.ParDo(parse).with_output_types(element_type)
        outputs = messages | "Parse" >> step.with_outputs(_POSITIONED, _BAD, main="events")
        events = outputs.events
        positioned = outputs[_POSITIONED]
        bad = outputs[_BAD]
        for output in (events, positioned, bad):  # Beam takes every tagged output for bounded.
            output.is_bounded = messages.is_bounded
        if self._replays_within:
            keep_step_ids(messages.pipeline)
            positioned.element_type = beam.typehints.KV[int, Any]
            drop_replays = beam.ParDo(_DropReplays(self._replays_within)).with_output_types(element_type)
            deduplicated = positioned | "DropReplays" >> drop_replays
            events = (events, deduplicated) | beam.Flatten()
        return (events, bad) if self._keep_going else events
