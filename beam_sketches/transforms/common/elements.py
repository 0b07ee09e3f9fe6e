"""A transform's elements as events: items, events and rows together, and tables one at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.conventions import NAMED_FIELDS, STANDARD_FIELDS
from beam_sketches.ingest.events import ELSEWHERE, SKIPPED
from beam_sketches.ingest.fields import fields_of
from beam_sketches.ingest.iterables import is_frame, is_many, rows_of
from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.objects import AnyTable, ObjectReader
from beam_sketches.model.arrays import Rejects, accepted, reject
from beam_sketches.model.batch import NO_EVENTS, Batch
from beam_sketches.model.errors import InputError
from beam_sketches.model.events import Event
from beam_sketches.model.export import unit_of
from beam_sketches.model.notices import Log, listening
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import MAX_COUNT, NO_TIME
from beam_sketches.transforms.common import metrics


@dataclass(frozen=True)
class ElementOptions:
    """What is known of the elements beforehand. `layout` is None if no field is named."""

    layout: Layout | None = None
    #: Whether the elements are erasures.
    requests: bool = False
    #: Whether a forget among them reaches less than the user may think.
    confined: bool = False
    #: Whether they come from several `ReadEvents` whose files have no times.
    unordered: bool = False


class ElementBatch(NamedTuple):
    """The events of some elements, or of some rows of a table. `places` has each event's place among those.

    `original` gives what stood at a place, and what to call it in an error if not by its value.
    """

    batch: Batch
    places: np.ndarray
    rejects: Rejects
    original: Callable[[int], tuple[object, str]]
    is_table: bool = False
    #: Whether even a `seq` of 0 is a place in the order.
    numbered: bool = False

    def refusing(self, refused: Rejects) -> "ElementBatch":
        """Without more of the events."""
        if not refused:
            return self
        kept = accepted(len(self.batch), refused)
        rejects = self.rejects | {int(self.places[row]): cause for row, cause in refused.items()}
        return self._replace(batch=self.batch[kept], places=self.places[kept], rejects=rejects)


def refused_whole(element: object, error: Exception, name: str = "") -> ElementBatch:
    """An element of which nothing can be read."""
    return ElementBatch(NO_EVENTS, NO_EVENTS.seq, {0: error}, lambda _: (element, name))


class ElementReader:
    """Reads elements, and logs what suggests that a forget will not erase what it is meant to."""

    def __init__(self, options: ElementOptions, log: Log) -> None:
        self._options, self._log = options, log
        self._parts = options.layout.parts if options.layout else ()
        for_schemas = NAMED_FIELDS if options.layout or options.requests else STANDARD_FIELDS
        self._reader = ObjectReader(options.layout, NAMED_FIELDS, for_schemas, options.requests)

    def singles(self, elements: Sequence[object]) -> ElementBatch:
        """Elements that are no tables."""
        with listening(self._log.notify):
            batch, rejects = self._reader.objects(elements)
        places = accepted(len(elements), rejects)
        return self._fitting(ElementBatch(batch, places, rejects, lambda place: (elements[place], "")))

    def table(self, element: object, most_rows: int) -> Iterator[ElementBatch]:
        """An element that `is_many`. An empty one is a heartbeat, and gives one batch with no rows."""
        try:
            table = _as_table(element)
        except (TypeError, ValueError) as error:
            yield refused_whole(element, error)
            return
        layout, unit = self._options.layout or Layout(), unit_of(table)
        if unit and not (layout.counting.unit or layout.value == "" or self._options.requests):
            self._log.warn(
                f"the values are multiples of {unit}; give unit={unit} to have figures in their terms"
            )
        for at in range(0, max(len(table), 1), most_rows):
            part = rows_of(table, at, most_rows)
            try:
                yield self._fitting(self._rows(part, at))
            except InputError as error:
                yield refused_whole(part, ValueError(str(error).removesuffix(ELSEWHERE)), "a table")

    def _rows(self, part: Any, first: int) -> ElementBatch:
        if isinstance(part, Batch):
            return ElementBatch(part, np.arange(len(part)), {}, lambda row: (part.event(row), ""), True, True)
        names = part.columns if is_frame(part) else part.schema.names
        with listening(self._log.notify):
            batch, rejects = (
                (NO_EVENTS, {}) if not len(part) and "item" in names else self._reader.table(part)
            )
        if self._options.unordered and np.all(batch.op == FORGET) and np.all(batch.time == NO_TIME):
            batch = replace(batch, seq=np.full(len(batch), MAX_COUNT))

        def original(row: int) -> tuple[object, str]:
            return _copy_of_row(part, row), f"row {first + row + 1} of a table"

        return ElementBatch(batch, accepted(len(part), rejects), rejects, original, True, "seq" in names)

    def _fitting(self, read: ElementBatch) -> ElementBatch:
        """Without the items that have not the parts that were named, and so can match no other."""
        if skipped := [row for row, cause in read.rejects.items() if cause is SKIPPED]:
            metrics.count("skipped_rows", len(skipped))
            read = read._replace(rejects={row: read.rejects[row] for row in read.rejects.keys() - skipped})
        if (parts := len(self._parts)) < 2:
            return read
        types, misfits = read.batch.part_types(), Rejects()
        fits = (types >> 2 * parts == 0) & (types >> 2 * parts - 2 > 0)
        reject(misfits, ~fits, f"items here are tuples of {', '.join(self._parts)}, and this one is not")
        return read.refusing(misfits)

    def check_pair(self, pair: tuple[object, ...], keyed: bool) -> None:
        """A tuple is a composite item, unless it looks like a key with an event."""
        if len(pair) != 2 or len(self._parts) > 1 or (keyed and not self._options.requests):
            return
        advice = "erasures have no keys" if keyed else "(key, event) pairs go to the transform's PerKey form"
        if self._parts or isinstance(pair[1], Event) or is_many(pair[1]) or fields_of(pair[1]) is not None:
            raise TypeError(f"this pair is no item; {advice}")
        self._log.warn(f"pairs are taken for composite items; {advice}")

    def remark_on(self, batch: Batch, bounded: bool) -> None:
        """Look at events that were admitted."""
        if self._options.requests or batch.op.max(initial=INSERT) == INSERT:
            return
        if self._options.confined and FORGET in batch.op:
            self._log.warn(
                "a forget among the events erases only in its own key and window; "
                "to erase in every key and every open window, pass it in erasures="
            )
        if (self._options.unordered or not bounded) and NO_TIME in batch.time[batch.op != INSERT]:
            self._log.warn(
                "operations with no time have no order among events from another source, and may miss them; "
                "give every event a time, or pass the requests as erasures="
            )


def _as_table(element: Any) -> AnyTable | Batch:
    """A frame stays one only if Arrow cannot hold it, as when its items are of several types."""
    if isinstance(element, pa.Table | pa.RecordBatch | Batch):
        return element
    try:
        return pa.table({"item": element} if isinstance(element, np.ndarray | pa.ChunkedArray) else element)
    except pa.ArrowException:
        if is_frame(element):
            return element
        raise


def _copy_of_row(table: Any, row: int) -> AnyTable:
    """A slice would carry the whole table along."""
    try:
        return table.take([row])
    except pa.ArrowNotImplementedError:  # as for the text of Polars
        return pa.Table.from_pylist(table.slice(row, 1).to_pylist(), table.schema)
