"""What a transform makes of its elements: items, events, rows and tables become batches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.formats.layout import Layout
from beam_sketches.formats.objects import OwnRows
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.batch import Batch
from beam_sketches.model.encoding import TABLES, encode_objects, is_many
from beam_sketches.model.events import Event
from beam_sketches.model.items import Kind
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import MAX_COUNT, NO_TIME
from beam_sketches.model.remarks import Log
from beam_sketches.model.rows import fields_of
from beam_sketches.model.tables import encode_table

#: How an element is read: as an item or event, as a table, or as a row. Rows of one sort go together.
Sort = Any
PLAIN, TABLE, ROW = "plain", "table", "row"


@dataclass(frozen=True)
class Reading:
    """What is known of the elements beforehand. `layout` is None if no field is named."""

    layout: Layout | None = None
    #: Whether the elements are erasures.
    requests: bool = False
    #: Whether a forget among them reaches less than the user may think.
    confined: bool = False
    #: Whether they come from several `ReadEvents` whose files have no times.
    unordered: bool = False


class Elements:
    """Reads elements, and logs what suggests that a forget will not erase what it is meant to."""

    def __init__(self, reading: Reading, log: Log, keyed: bool, bounded: bool) -> None:
        self._reading, self._log, self._keyed, self._bounded = reading, log, keyed, bounded
        self._layout = reading.layout or Layout()
        self._own = OwnRows(self._layout, reading.requests)
        self._parts = len(self._layout.parts)

    def sort_of(self, element: Any) -> Sort:
        """How to read an element that is no plain item or event."""
        if is_many(element):
            return TABLE
        if type(element) is tuple and not self._parts > 1:
            self._doubt_pair(element)
        row = fields_of(element)
        if row is None:
            return PLAIN
        if self._reading.requests:
            return ROW, self._own.layout_of(row).item
        # Named tuples with the standard fields have their times in seconds, whatever their size.
        return PLAIN if self._reading.layout is None and hasattr(element, "_asdict") else ROW

    def _doubt_pair(self, pair: tuple) -> None:
        if len(pair) != 2 or (self._keyed and not self._reading.requests):
            return
        advice = (
            "erasures have no keys" if self._keyed else "(key, event) pairs go to the transform's PerKey form"
        )
        if self._parts or isinstance(pair[1], Event) or is_many(pair[1]) or fields_of(pair[1]) is not None:
            raise TypeError(f"this pair is no item; {advice}")
        self._log.say(f"pairs are taken for composite items; {advice}")

    def singles(self, elements: Sequence[Any], sort: Sort) -> tuple[Batch, Rejects]:
        """The elements of one sort, and the reason for each that is left out."""
        with self._log.listening():
            batch, rejects = encode_objects(elements) if sort == PLAIN else self._own.rows(elements)
        if sort == PLAIN and self._reading.requests:
            bare = np.delete([not isinstance(one, Event) for one in elements], list(rejects))
            batch = replace(batch, op=np.where(bare, FORGET, batch.op), value=np.where(bare, 0, batch.value))
        return batch, rejects

    @staticmethod
    def as_table(element: Any) -> Any:
        """A frame, or anything with Arrow's stream interface, as a table."""
        if isinstance(element, (*TABLES, Batch)):
            return element
        return (
            pa.table({"item": element})
            if isinstance(element, np.ndarray | pa.ChunkedArray)
            else pa.table(element)
        )

    def table(self, table: Any) -> tuple[Batch, Rejects]:
        """As `singles`. An empty table is a heartbeat, and needs none of the named columns."""
        if isinstance(table, Batch):
            return table, {}
        standard = self._reading.layout is None or (not len(table) and "item" in table.schema.names)
        with self._log.listening():
            batch, rejects = (
                encode_table(table) if standard and not self._reading.requests else self._own.table(table)
            )
        if (
            self._reading.unordered
            and len(batch)
            and batch.time.max() == NO_TIME
            and np.all(batch.op == FORGET)
        ):
            batch = replace(batch, seq=np.full(len(batch), MAX_COUNT))
        return batch, rejects

    def misfits(self, batch: Batch) -> Rejects:
        """The rows whose item has not the parts that were named, and so can match no other."""
        if self._parts < 2:
            return {}
        types = batch.part_types()
        fits = (
            (batch.kind == Kind.COMPOSITE)
            & (types >> 2 * self._parts == 0)
            & (types >> 2 * self._parts - 2 > 0)
        )
        error = ValueError(f"items here are tuples of {', '.join(self._layout.parts)}, and this one is not")
        return dict.fromkeys(np.flatnonzero(~fits).tolist(), error)

    def remark_on(self, batch: Batch) -> None:
        """Look at events that were admitted."""
        if self._reading.requests or batch.op.max(initial=INSERT) == INSERT:
            return
        if self._reading.confined and FORGET in batch.op:
            self._log.say(
                "a forget among the events erases only in its own key and window; "
                "to erase in every key and every open window, pass it in erasures="
            )
        if (self._reading.unordered or not self._bounded) and np.any(
            batch.time[batch.op != INSERT] == NO_TIME
        ):
            self._log.say(
                "operations with no time have no order among events from another source, and may miss them; "
                "give every event a time, or pass the requests as erasures="
            )
