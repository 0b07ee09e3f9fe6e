"""A look at the first rows of a run's files, which settles what their times are, and shows faults early."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from beam_sketches.formats import folders
from beam_sketches.formats.cells import Cells
from beam_sketches.formats.files import Piece
from beam_sketches.formats.group_types import type_of
from beam_sketches.formats.optional_columns import find_optional_columns
from beam_sketches.formats.reading import Reader
from beam_sketches.ingest.columns import as_arrow
from beam_sketches.ingest.items import fields_of_item
from beam_sketches.ingest.layout import FEEDS, Layout, find, is_group, is_item, is_label, parts_of
from beam_sketches.ingest.time_parts import joined_times
from beam_sketches.ingest.times import Clock
from beam_sketches.model.arrays import is_text
from beam_sketches.model.errors import InputError, RowError
from beam_sketches.model.items import is_binary_id
from beam_sketches.model.notices import Level, Notice
from beam_sketches.model.quantities import NO_TIME

#: Matches "9:30", "09:30:15.25", "9:30 PM" and "09:30:15+01:00".
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([AP]M|Z|[-+]\d\d:?\d\d)?\s*", re.IGNORECASE)
#: Matches "093015", for 09:30:15.
_HHMMSS = re.compile(r"([01]\d|2[0-3])[0-5]\d[0-5]\d")
#: So many of the first times, and so many of the first items, are looked at.
_SAMPLE_TIMES = 1000
_SAMPLE_ITEMS = 100


class Probed(NamedTuple):
    """What the first rows of a run's files show."""

    #: The layout to read all files by.
    layout: Layout
    #: Whether the events have times, or None if there are no events.
    timed: bool | None
    notices: list[Notice]
    #: Whether the first items are bytes that are not text.
    binary: bool = False
    #: The types of the group's columns, each from a file that has it.
    group_types: tuple[str, ...] = ()
    #: How many parts the first items have, if all have as many.
    parts: int | None = None


def probe(files: Sequence[Piece], layout: Layout, keep_going: bool) -> Probed:
    """Settles the layout by the first file that has rows, and then reads by it up to the first events."""
    notices: list[Notice] = []
    group_types: tuple[str, ...] = ()
    layout, known_types = find_optional_columns(files, layout)
    for file in files:
        reader = Reader(file, layout, files=files)
        cells = reader.first_cells()
        if cells is not None:
            layout = _settle_times(file, reader.layout, cells, notices)
            if not layout.item_fields:
                layout = replace(layout, item_fields=fields_of_item(parts_of(cells.columns, "item")))
            group_roles = [role for role in layout.named if is_group(role) and role in cells.columns]
            group_types = tuple(known_types.get(role) or type_of(cells.columns[role]) for role in group_roles)
            own_roles = reader.opening.found_roles - reader.opening.folder_roles
            notices += _notes_on_folders(files, layout, own_roles)
            break
    for file in files:
        for chunk in Reader(file, layout, keep_going=keep_going, files=files):
            if len(chunk.batch):
                timed = bool(chunk.batch.time[0] != NO_TIME)
                items = chunk.batch[:_SAMPLE_ITEMS].items()
                lengths = {len(item) if isinstance(item, tuple) else 1 for item in items}
                parts = lengths.pop() if len(lengths) == 1 else None
                return Probed(layout, timed, notices, any(map(is_binary_id, items)), group_types, parts)
    return Probed(layout, timed=None, notices=notices)


def _notes_on_folders(files: Sequence[Piece], layout: Layout, own_roles: set[str]) -> Iterator[Notice]:
    """A note on each column whose folders spell a number in two ways. The files hold `own_roles` inside."""
    paths = [file.path for file in files if "=" in file.path]
    for role, name in layout.wanted.items():
        is_compared_as_text = is_item(role) or is_label(role)
        if not is_compared_as_text or role in own_roles:
            continue
        if spellings := folders.two_spellings(paths, name):
            text = (
                f"the folders {' and '.join(spellings)} give {name!r} different values, since their names "
                "are read as text; rename one of them if they mean the same"
            )
            yield Notice(Level.NOTE, text)


class _TimeColumn(NamedTuple):
    """The column that was taken for the time, as the first rows show it."""

    name: str
    arrow_type: pa.DataType
    #: Its first values that are not null, if they are text or whole numbers.
    texts: list[str]
    #: The name of another column that is called "date", if the file has one.
    date_name: str | None

    def holds_times_of_day(self) -> bool:
        """Whether its type, or most of its texts, are those of times with no date."""
        matching = [text for text in self.texts if _TIME_OF_DAY.fullmatch(text)]
        return pa.types.is_time(self.arrow_type) or len(matching) > len(self.texts) / 2

    def may_hold_hhmmss(self) -> bool:
        """Whether all its texts are like 93015 for 09:30:15, and at least one has digits for the hour."""
        has_hours = any(len(text) > len("MMSS") for text in self.texts)
        return has_hours and all(_HHMMSS.fullmatch(text.zfill(len("HHMMSS"))) for text in self.texts)


def _time_column(cells: Cells, layout: Layout) -> _TimeColumn:
    sample = as_arrow(cells.columns["time"][:_SAMPLE_TIMES], "time", {})
    texts = []
    if is_text(sample) or pa.types.is_integer(sample.type):
        texts = [str(cell) for cell in sample.drop_null().to_pylist()]
    names = list(cells.names)
    time_index = find(cells.defaults.get("time", layout.wanted["time"]), names)
    date_index = find("date", names)
    name = "time" if time_index is None else names[time_index]
    date_name = None if date_index is None or date_index == time_index else names[date_index]
    return _TimeColumn(name, sample.type, texts, date_name)


def _settle_times(file: Piece, layout: Layout, cells: Cells, notices: list[Notice]) -> Layout:
    """The layout with its time columns corrected by the file's first rows. A change is added to `notices`.

    A time of day is joined with the column "date". A column that holds no times is left out, provided that
    nobody asked for times and there are no operations whose order could matter.
    """
    if "time" not in cells.columns or isinstance(layout.time, tuple) or layout.format in FEEDS:
        return layout
    column = _time_column(cells, layout)
    needs_times = "time" in layout.required or "op" in cells.columns
    is_fully_stated = layout.time and "%" in (layout.time_format or "")
    is_ambiguous = False

    if column.date_name is not None and not is_fully_stated:
        if column.holds_times_of_day():
            with_date = replace(layout, time=(column.date_name, column.name))
            if needs_times or _has_times(Reader(file, with_date).first_cells(), with_date):
                text = (
                    f"the time is taken from {column.date_name!r} and {column.name!r} together; "
                    "--time '' leaves them out"
                )
                notices.append(Notice(Level.NOTE, text))
                return with_date
        elif not layout.time and not layout.time_format:
            is_ambiguous = column.may_hold_hhmmss()

    if is_ambiguous and needs_times:
        raise InputError(
            f"{file.name}: {column.name!r} could be a time of day or an epoch number; "
            f"settle it with --time '{column.date_name},{column.name}' "
            "and a pattern such as --time-format '%y%m%d %H%M%S', or with --time-format s, or --time ''"
        )
    if needs_times or layout.time_format:
        return layout
    if not is_ambiguous and _has_times(cells, layout):
        return layout
    text = (
        f"the column {column.name!r} is not used, since its times cannot be read; "
        "see --time and --time-format"
    )
    notices.append(Notice(Level.NOTE, text))
    return replace(layout, time="")


def _has_times(cells: Cells | None, layout: Layout) -> bool:
    """Whether any of the first rows has a time that can be read."""
    if cells is None:
        return False
    parts = [part[:_SAMPLE_TIMES] for part in parts_of(cells.columns, "time")]
    try:
        times = Clock(layout.time_format).read("time", joined_times(parts, layout, {}), {})
    except RowError:  # they are times, whose order of day and month the whole file may yet show
        return True
    except InputError:
        return False
    return bool((times != NO_TIME).any())
