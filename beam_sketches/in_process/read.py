"""`bs.read`: the events of files in order, for plain Python."""

import warnings
from collections.abc import Generator, Iterable, Iterator
from decimal import Decimal
from typing import Any

from beam_sketches.formats.files import Piece, find_files
from beam_sketches.formats.probe import probe
from beam_sketches.formats.reading import FileChunk, Reader
from beam_sketches.formats.request import Columns, Files, request
from beam_sketches.in_process.sources import Source
from beam_sketches.ingest.groups import group_key
from beam_sketches.ingest.layout import FEEDS, Layout
from beam_sketches.lanes.order import OutOfOrderError
from beam_sketches.lanes.windows import split_rows
from beam_sketches.model.batch import GROUP, Batch
from beam_sketches.model.errors import InputError
from beam_sketches.model.export import tables_of, with_unit
from beam_sketches.model.groups import Groups
from beam_sketches.model.times.spans import Step


def read(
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
) -> Iterable[Any]:
    r"""The files' events in order, as Arrow tables that `update` takes. The keywords are `ReadEvents`'.

    With `group`, the elements are `(group, table)` pairs, and each group's are in order. With `window`, in
    seconds or such as "month", no table reaches across a window's bound. With `unit`, the values are whole
    multiples of it. Each iteration reads the files anew, in fixed memory.

    Args:
        files: A path, a glob or a directory, or a list of those.
        item, op, value, time, group, forget_when, retract_when, forget_if, format, encoding, delimiter,
            decimal, time_format, window, table, deletes, time_zone, unit, negatives, skip_empty, normalize:
            As for `ReadEvents`.

    >>> _ = Path("clicks.csv").write_text("time,user\n2025-03-01,ann\n2025-03-02,ann\n2025-03-02,bob\n")
    >>> print(bs.Summary().update(bs.read("clicks.csv", item="user")).distinct())
    2 (exact)
    """
    return _FileEvents(*request("read", locals()))


class _FileEvents:
    """What `read` returns. The files are found and probed at once, and read at each iteration."""

    def __init__(self, patterns: list[str], layout: Layout, window: Step | None) -> None:
        self._patterns = patterns
        self._window = window
        self._files = find_files(patterns)
        probed = probe(self._files, layout, keep_going=False)
        self._layout = probed.layout
        self._timed = probed.timed
        self._notes = probed.notices

    def __repr__(self) -> str:
        return f"<events of {', '.join(self._patterns)}>"

    def __iter__(self) -> Iterator[Any]:
        # This is an ordered set, since a file that is read twice gives its notices twice.
        notices = dict.fromkeys(self._notes)

        def chunks(file: Piece) -> Generator[FileChunk, None, None]:
            reader = Reader(file, self._layout, self._timed, threads=True, files=self._files)
            yield from reader
            notices.update(dict.fromkeys(reader.notices + reader.doubts()))

        source = Source(self._files, chunks)
        # What is handed out cannot be taken back, so a first pass finds out how to get the order.
        may_be_out_of_order = self._timed or self._layout.format in FEEDS
        way = source.cheapest_way() if may_be_out_of_order else source.chained
        try:
            with way() as batches:
                yield from self._elements(batches, source.groups)
        except OutOfOrderError:
            raise InputError(f"{', '.join(self._patterns)}: a file changed while it was being read") from None
        for notice in notices:
            warnings.warn(notice.text, stacklevel=2)

    def _elements(self, batches: Iterable[Batch], groups: Groups) -> Iterator[Any]:
        """The events as tables of one group and window each, paired with the group if there are groups."""
        group_columns = len(self._layout.groups)
        for batch in batches:
            for group_number, _start, rows in split_rows(batch.time, batch.extra.get(GROUP), self._window):
                for table in tables_of(batch[rows]):
                    table = with_unit(table, self._layout.counting.unit)
                    if group_columns:
                        yield group_key(groups.names[group_number].as_py(), group_columns), table
                    else:
                        yield table
