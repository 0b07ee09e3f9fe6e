"""Files of events as a PCollection."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from decimal import Decimal
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.formats.files import Piece, find_files, split
from beam_sketches.formats.probe import probe
from beam_sketches.formats.reading import Reader
from beam_sketches.formats.request import Columns, Files, request
from beam_sketches.ingest.groups import group_key
from beam_sketches.ingest.layout import FEEDS, Layout
from beam_sketches.lanes.windows import Rows, partition
from beam_sketches.model.operations import SUBTRACT
from beam_sketches.model.times.spans import Step
from beam_sketches.store.description import Description
from beam_sketches.transforms.calendar_windows import windows_of
from beam_sketches.transforms.common import metrics
from beam_sketches.transforms.common.surroundings import EventSource

__all__ = ["ReadEvents"]

_LOGGER = logging.getLogger(__name__)
_BAD = "bad"
_NOT_BELOW_ZERO = (
    "negative values subtract, but no count goes below 0, so a total may be higher than the sum of the values"
)


class Pieces(beam.PTransform):
    """The files' pieces of work, spread over the workers."""

    def __init__(self, files: Sequence[Piece]) -> None:
        super().__init__()
        self._files = list(files)

    def expand(self, begin: PBegin) -> PCollection:
        if len(self._files) == 1:
            pieces = split(self._files[0])
            if len(pieces) == 1:
                # With nothing to spread, fewer steps make a small run start sooner.
                start = begin | beam.Impulse()
                return start | "Open" >> beam.FlatMap(lambda _: pieces).with_output_types(Any)
        files = begin | beam.Create(self._files, reshuffle=False).with_output_types(Any)
        all_pieces = files | "Split" >> beam.FlatMap(split).with_output_types(Any)
        return all_pieces | beam.Reshuffle()


def keyed_and_stamped(events: object, group: str | tuple[str, ...] | None, start: int | None) -> Any:
    """An element keyed by its group and stamped with its window's start, where it has them."""
    element = events if group is None else (group, events)
    return element if start is None else beam.window.TimestampedValue(element, Timestamp(micros=start))


def keyed_type(columns: int) -> Any:
    """The type of elements whose group has so many columns. With none, the elements have no key."""
    if columns == 0:
        return Any
    if columns == 1:
        return tuple[str, Any]
    return tuple[tuple[str, ...], Any]


def _copy_of_rows(table: pa.Table, rows: Rows) -> pa.Table:
    """Some rows as a table of their own. A slice would carry the whole table along wherever it is encoded."""
    numbers = np.arange(len(table))[rows]
    return table if len(numbers) == len(table) else table.take(numbers)


class ReadPiece(EventSource):
    """Gives a piece's tables, cut by group and window, and its bad rows.

    `timed`, `keep_going` and `files` are as for `Reader`.
    """

    def __init__(
        self, layout: Layout, timed: bool | None, window: Step | None, keep_going: bool, files: list[Piece]
    ) -> None:
        super().__init__()
        self._layout = layout
        self._window = window
        self._keep_going = keep_going
        self._files = files
        self.timed = timed
        self.groups = layout.groups
        self.description = Description(layout.counting, item=layout.parts or ("item",))

    def process(self, piece: Piece) -> Iterator[Any]:
        reader = Reader(piece, self._layout, self.timed, self._keep_going, threads=True, files=self._files)
        group_columns = len(self._layout.groups)
        for chunk in reader:
            for row in chunk.bad_rows:
                yield beam.TaggedOutput(_BAD, beam.Row(**row._asdict()))
            metrics.count("skipped_rows", chunk.skipped)
            if self._layout.negatives and SUBTRACT in chunk.batch.op:
                reader.note(_NOT_BELOW_ZERO)
            table = chunk.table()
            for group, start, rows in partition(chunk, self._window):
                key = None if group is None else group_key(group, group_columns)
                yield keyed_and_stamped(_copy_of_rows(table, rows), key, start)
        for notice in reader.notices + reader.doubts():
            _LOGGER.warning("%s", notice.text)


class ReadEvents(beam.PTransform):
    r"""Reads tables, logs and change feeds into Arrow tables of events.

    The options are those of `beam-sketches report`. Each event's `seq` is its place in the files, so the
    sketches apply events by time and then in that order. Files are listed when the pipeline is built.

    With `group`, elements are `(group, table)` pairs, for the `PerKey` transforms; the group of several
    columns is a tuple. A table holds events of many times, so it cannot be put into a window afterwards: give
    `window`, in seconds or such as "month", to have tables cut at the windows' bounds and put into them.
    The transforms that follow take over `time_zone`, `unit` and `normalize`.

    Args:
        files: A path, a glob or a directory, or a list of those.
        item, op, value, time: The columns, by name or by number from 1. Each defaults to the column of its
            own name, and "" leaves one out. Several columns make a composite item.
        group: The column, or columns, whose value is each event's key.
        forget_when, retract_when: The words of the `op` column that mean a forget, and a subtraction.
        forget_if: A column that makes its row a forget if it is filled.
        format, encoding, delimiter, decimal: How the files are written, where they do not show it.
        time_format: A `strptime` pattern, a unit such as "ms", or an order such as "dmy".
        window: The windows to put the events into.
        table, deletes: For a change feed, the table to take, and whether a delete is a "forget" or a
            "retract".
        time_zone: The IANA name of the zone of days, and of times that have no offset.
        unit: What the values are multiples of, such as 0.01.
        negatives: "subtract" has a negative value subtract. By default it is a bad row.
        skip_empty: Whether to leave out the rows that have no item.
        normalize: Rules that make spellings one item: "case", "space", "unicode", "uuid", "ip" and
            "number".

    >>> _ = Path("clicks.csv").write_text("time,user\n2025-03-01,ann\n2025-03-02,ann\n2025-03-02,bob\n")
    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     events = pipeline | transforms.ReadEvents("clicks.csv", item="user")
    ...     _ = events | transforms.EstimateDistinct.Globally() | beam.Map(print)
    2 (exact)
    """

    def __init__(
        self,
        files: Files,
        *,
        item: Columns | None = None,
        op: str | int | None = None,
        value: str | int | None = None,
        time: Columns | None = None,
        group: Columns | None = None,
        forget_when: str | Iterable[str] = (),
        format: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        time_format: str | None = None,
        window: float | str | None = None,
        table: str | None = None,
        deletes: str = "forget",
        retract_when: str | Iterable[str] = (),
        forget_if: str | None = None,
        time_zone: str | None = None,
        unit: float | str | Decimal | None = None,
        negatives: str | None = None,
        skip_empty: bool = False,
        normalize: str | Iterable[str] = (),
    ) -> None:
        super().__init__()
        self._patterns, self._layout, self._window = request("ReadEvents", locals())
        self._keep_going = False

    def with_exception_handling(self) -> "ReadEvents":
        """Gives `(events, bad)`, where each bad row is a `beam.Row` of `file`, `row`, `cause` and `text`.

        A file that is damaged, cut short or ambiguous still fails the pipeline.
        """
        lenient = copy(self)
        lenient._keep_going = True
        return lenient

    def display_data(self) -> dict[str, object]:
        return {"files": ", ".join(self._patterns), **self._layout.named}

    def expand(self, begin: PBegin) -> PCollection:
        files = find_files(self._patterns)
        probed = probe(files, self._layout, self._keep_going)
        for notice in probed.notices:
            _LOGGER.warning("%s", notice.text)
        layout = probed.layout
        feed_files = files if layout.format in FEEDS else []
        read = ReadPiece(layout, probed.timed, self._window, self._keep_going, feed_files)
        step = beam.ParDo(read).with_output_types(keyed_type(len(layout.groups)))

        pieces = begin | Pieces(files)
        outputs = pieces | "Read" >> step.with_outputs(_BAD, main="events")
        events = outputs.events
        if self._window is not None:
            events = events | beam.WindowInto(windows_of(self._window))
        return (events, outputs[_BAD]) if self._keep_going else events
