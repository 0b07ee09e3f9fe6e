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

#: The length of a tuple that may be a key with its value.
PAIR_LENGTH = 2
#: `Batch.part_types` has so many bits for each part of a composite item, and they are never all 0.
_BITS_PER_PART = 2


@dataclass(frozen=True)
class ElementOptions:
    """What is known of the elements beforehand. `layout` is None if no field is named."""

    layout: Layout | None = None
    #: Whether the elements are erasures.
    requests: bool = False
    #: Whether a forget among them acts only in its own key and window, and the transform has no `erasures`.
    confined: bool = False
    #: Whether they come from several `ReadEvents` whose files have no times.
    unordered: bool = False


class ElementBatch(NamedTuple):
    """The events that were read from some elements, or from some rows of a table."""

    batch: Batch
    #: Each event's place among those elements or rows.
    places: np.ndarray
    #: Why the others were refused, by their place.
    rejects: Rejects
    #: Gives what stood at a place, and what to call it in an error. With no name, its value is shown.
    original: Callable[[int], tuple[object, str]]
    is_table: bool = False
    #: Whether even a `seq` of 0 is a place in the order.
    numbered: bool = False

    def refusing(self, refused: Rejects) -> "ElementBatch":
        """The same, with more events moved to `rejects`. `refused` names them by their row in `batch`."""
        if not refused:
            return self
        kept = accepted(len(self.batch), refused)
        rejects = self.rejects | {int(self.places[row]): cause for row, cause in refused.items()}
        return self._replace(batch=self.batch[kept], places=self.places[kept], rejects=rejects)


def refused_whole(element: object, error: Exception, name: str = "") -> ElementBatch:
    """The batch for an element of which nothing can be read. `name` is what to call it in an error."""
    no_places = np.zeros(0, np.int64)
    return ElementBatch(NO_EVENTS, no_places, rejects={0: error}, original=lambda _: (element, name))


class ElementReader:
    """Reads elements, and logs what suggests that a forget will not erase what it is meant to."""

    def __init__(self, options: ElementOptions, log: Log) -> None:
        self._options = options
        self._log = log
        #: The names of the fields that make up an item, if any were given.
        self._parts = options.layout.parts if options.layout else ()
        for_schemas = NAMED_FIELDS if options.layout or options.requests else STANDARD_FIELDS
        self._reader = ObjectReader(options.layout, NAMED_FIELDS, for_schemas, options.requests)

    def singles(self, elements: Sequence[object]) -> ElementBatch:
        """Read elements that are one event each, and not tables."""
        with listening(self._log.notify):
            batch, rejects = self._reader.objects(elements)
        places = accepted(len(elements), rejects)
        read = ElementBatch(batch, places, rejects, original=lambda place: (elements[place], ""))
        return self._checked(read)

    def table(self, element: object, most_rows: int) -> Iterator[ElementBatch]:
        """Read an element that `is_many`, at most so many rows at a time.

        An empty one is a heartbeat, and gives one batch with no rows.
        """
        try:
            table = _as_table(element)
        except (TypeError, ValueError) as error:
            yield refused_whole(element, error)
            return
        self._warn_of_ignored_unit(table)
        for first_row in range(0, max(len(table), 1), most_rows):
            part = rows_of(table, first_row, most_rows)
            try:
                yield self._checked(self._read_rows(part, first_row))
            except InputError as error:
                cause = ValueError(str(error).removesuffix(ELSEWHERE))
                yield refused_whole(part, cause, "a table")

    def _warn_of_ignored_unit(self, table: AnyTable | Batch) -> None:
        """Warn if the table says that its values have a unit, and they are counted without one."""
        layout = self._options.layout or Layout()
        unit = unit_of(table)
        counts_values = layout.value != "" and not self._options.requests
        if unit and counts_values and not layout.counting.unit:
            self._log.warn(
                f"the values are multiples of {unit}; give unit={unit} to have figures in their terms"
            )

    def _read_rows(self, part: Any, first_row: int) -> ElementBatch:
        """Read the part of a table, frame or `Batch` that begins at its row `first_row`."""
        if isinstance(part, Batch):
            places = np.arange(len(part))
            return ElementBatch(
                part, places, {}, original=lambda row: (part.event(row), ""), is_table=True, numbered=True
            )
        column_names = part.columns if is_frame(part) else part.schema.names
        batch = NO_EVENTS
        rejects: Rejects = {}
        is_heartbeat = len(part) == 0 and "item" in column_names
        if not is_heartbeat:
            with listening(self._log.notify):
                batch, rejects = self._reader.table(part)
        if self._options.unordered and np.all(batch.op == FORGET) and np.all(batch.time == NO_TIME):
            # A file of nothing but forgets acts after the events of the other files.
            batch = replace(batch, seq=np.full(len(batch), MAX_COUNT))

        def original(row: int) -> tuple[object, str]:
            return _copy_of_row(part, row), f"row {first_row + row + 1} of a table"

        places = accepted(len(part), rejects)
        return ElementBatch(batch, places, rejects, original, is_table=True, numbered="seq" in column_names)

    def _checked(self, read: ElementBatch) -> ElementBatch:
        """The batch with skipped rows counted and not refused, and with items of the wrong shape refused.

        Where several fields make the item, one with another number of parts could match no other.
        """
        faults = {place: cause for place, cause in read.rejects.items() if cause is not SKIPPED}
        if skipped := len(read.rejects) - len(faults):
            metrics.count("skipped_rows", skipped)
            read = read._replace(rejects=faults)
        if len(self._parts) <= 1:
            return read
        types = read.batch.part_types()
        bits = _BITS_PER_PART * len(self._parts)
        has_too_many = (types >> bits) != 0
        has_too_few = (types >> (bits - _BITS_PER_PART)) == 0
        misfits: Rejects = {}
        cause = f"items here are tuples of {', '.join(self._parts)}, and this one is not"
        reject(misfits, has_too_many | has_too_few, cause)
        return read.refusing(misfits)

    def check_pair(self, event: tuple[object, ...], keyed: bool) -> None:
        """Raise for a tuple that is plainly a key with an event, and warn of one that may be.

        Any other tuple is a composite item. `keyed` says whether the transform is a `PerKey` one.
        """
        key_was_taken_off = keyed and not self._options.requests
        if len(event) != PAIR_LENGTH or len(self._parts) > 1 or key_was_taken_off:
            return
        _, second = event
        advice = "erasures have no keys" if keyed else "(key, event) pairs go to the transform's PerKey form"
        if self._parts or isinstance(second, Event) or is_many(second) or fields_of(second) is not None:
            raise TypeError(f"this pair is no item; {advice}")
        self._log.warn(f"pairs are taken for composite items; {advice}")

    def warn_of_ineffective_forgets(self, batch: Batch, bounded: bool) -> None:
        """Warn if admitted events have forgets or other operations that may miss what they are meant for."""
        only_insertions = batch.op.max(initial=INSERT) == INSERT
        if self._options.requests or only_insertions:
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
    """The element as Arrow holds it. A frame stays one if Arrow cannot, as with items of several types."""
    if isinstance(element, pa.Table | pa.RecordBatch | Batch):
        return element
    is_one_column = isinstance(element, np.ndarray | pa.ChunkedArray)
    try:
        return pa.table({"item": element} if is_one_column else element)
    except pa.ArrowException:
        if is_frame(element):
            return element
        raise


def _copy_of_row(table: Any, row: int) -> AnyTable:
    """One row as a table of its own. A slice would carry the whole table along."""
    try:
        return table.take([row])
    except pa.ArrowNotImplementedError:  # Arrow cannot take rows from the text columns of Polars.
        return pa.Table.from_pylist(table.slice(row, 1).to_pylist(), table.schema)
