"""A look at the first rows of a run's files, which settles what their times are, and shows faults early."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.files import Piece
from beam_sketches.formats.group_types import type_of
from beam_sketches.formats.reading import Reader
from beam_sketches.ingest.columns import as_arrow
from beam_sketches.ingest.layout import FEEDS, Layout, find, parts_of
from beam_sketches.ingest.times import Clock, joined_times
from beam_sketches.model.arrays import is_text
from beam_sketches.model.batch import Batch
from beam_sketches.model.errors import InputError, RowError
from beam_sketches.model.items import is_binary_id
from beam_sketches.model.notices import Level, Notice
from beam_sketches.model.quantities import NO_TIME

_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([AP]M|Z|[-+]\d\d:?\d\d)?\s*", re.IGNORECASE)
_SIX_DIGITS = re.compile(r"([01]\d|2[0-3])[0-5]\d[0-5]\d")
_ROWS = 1000


class Probed(NamedTuple):
    """The layout to read all files by, whether they have times (None if all are empty), and remarks."""

    layout: Layout
    timed: bool | None
    notices: list[Notice]
    #: Whether the first items are bytes that are not text.
    binary: bool = False
    #: The types of the group's columns in the first file.
    group_types: tuple[str, ...] = ()


def probe(files: Sequence[Piece], layout: Layout, keep_going: bool) -> Probed:
    """Goes by the first file that has rows."""
    notes: list[Notice] = []
    types: tuple[str, ...] = ()
    for file in files:
        reader = Reader(file, layout, files=files)
        if (cells := reader.first_cells()) is not None:
            layout = _with_times(file, reader.layout, cells, notes)
            types = tuple(map(type_of, parts_of(cells.columns, "group")))
            break
    for file in files:
        for chunk in Reader(file, layout, keep_going=keep_going, files=files):
            if len(chunk.batch):
                return Probed(
                    layout, bool(chunk.batch.time[0] != NO_TIME), notes, _is_binary(chunk.batch), types
                )
    return Probed(layout, None, notes)


def _is_binary(batch: Batch) -> bool:
    return any(is_binary_id(batch.event(row).item) for row in range(min(len(batch), 100)))


def _with_times(file: Piece, layout: Layout, cells: Cells, notes: list[Notice]) -> Layout:
    """A time of day goes with a date. A column that holds no times is left out, where order cannot matter."""
    if "time" not in cells.columns or isinstance(layout.time, tuple) or layout.format in FEEDS:
        return layout
    names, column = list(cells.names), as_arrow(cells.columns["time"][:_ROWS], "time", {})
    own, date = find(cells.defaults.get("time", layout.wanted["time"]), names), find("date", names)
    name, needless = (
        "time" if own is None else names[own],
        "time" not in layout.required and "op" not in cells.columns,
    )
    texts = (
        [str(cell) for cell in column.drop_null().to_pylist()]
        if is_text(column) or pa.types.is_integer(column.type)
        else []
    )
    cause = None
    if date is not None and date != own and not (layout.time and "%" in (layout.time_format or "")):
        if pa.types.is_time(column.type) or _mostly(_TIME_OF_DAY, texts):
            both = replace(layout, time=(names[date], name))
            if not needless or _has_times(Reader(file, both).first_cells(), both):
                notes.append(
                    Notice(
                        Level.NOTE,
                        f"the time is taken from {names[date]!r} and {name!r} together; --time '' leaves them out",
                    )
                )
                return both
        elif not (layout.time or layout.time_format) and _are_digits_of_a_clock(texts):
            cause = (
                f"{name!r} could be a time of day or an epoch number; "
                f"settle it with --time '{names[date]},{name}' "
                "and a pattern such as --time-format '%y%m%d %H%M%S', or with --time-format s, or --time ''"
            )
            if not needless:
                raise InputError(f"{file.name}: {cause}")
    if needless and not layout.time_format and (cause or not _has_times(cells, layout)):
        notes.append(
            Notice(
                Level.NOTE,
                f"the column {name!r} is not used, since its times cannot be read; see --time and --time-format",
            )
        )
        return replace(layout, time="")
    return layout


def _mostly(pattern: re.Pattern[str], texts: list[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(text)) for text in texts) > len(texts)


def _are_digits_of_a_clock(texts: list[str]) -> bool:
    return any(len(text) > 4 for text in texts) and all(
        _SIX_DIGITS.fullmatch(text.zfill(6)) for text in texts
    )


def _has_times(cells: Cells | None, layout: Layout) -> bool:
    """Whether any of the first rows has a time that can be read."""
    if cells is None:
        return False
    parts = [part[:_ROWS] for part in parts_of(cells.columns, "time")]
    try:
        times = Clock(layout.time_format).read("time", joined_times(parts, {}), {})
    except RowError:  # they are times, whose order of day and month the whole file may yet show
        return True
    except InputError:
        return False
    return bool((times != NO_TIME).any())
