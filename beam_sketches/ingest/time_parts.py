"""A time that lies in several columns: a date and a time of day, or a year, a month, a day and so on."""

from collections.abc import Sequence
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.ingest.columns import Column, as_arrow
from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.names import fold
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.errors import InputError

#: What people call the column of each unit, alone or as the last word of a name such as "event_year".
_NAMES_BY_UNIT = {
    "year": ("year", "yr", "yyyy", "y"),
    "month": ("month", "mon", "mo", "mm", "m"),
    "day": ("day", "dd", "d", "dayofmonth"),
    "hour": ("hour", "hr", "hh", "h"),
    "minute": ("minute", "min", "mi"),
    "second": ("second", "sec", "ss"),
}
_DATE_UNITS = ("year", "month", "day")
_CLOCK_UNITS = ("hour", "minute", "second")
#: Stand for the one column before the hour, and for the one after the day, whose names are not of units.
_WHOLE_DATE = "date"
_WHOLE_CLOCK = "time of day"
#: The sets of parts that make a time.
_COMPLETE = [
    {"year", "month"},
    {*_DATE_UNITS},
    {*_DATE_UNITS, _WHOLE_CLOCK},
    *({*_DATE_UNITS, *_CLOCK_UNITS[:count]} for count in (1, 2, 3)),
    *({_WHOLE_DATE, *_CLOCK_UNITS[:count]} for count in (1, 2, 3)),
]
_YEAR = r"^\d{4}$"
_ONE_OR_TWO_DIGITS = r"^\d\d?$"


def joined_times(parts: list[Column], layout: Layout, rejects: Rejects) -> Column:
    """The columns of a time as one column of text.

    They are joined by spaces. Numbers in columns that are named for their units become ISO 8601, unless the
    layout has a pattern.
    """
    if len(parts) == 1:
        return parts[0]
    try:
        texts = [_as_text(as_arrow(part, "time", rejects)) for part in parts]
    except pa.ArrowException:
        raise InputError("the parts of a time must be text, numbers, dates or times of day") from None
    joined = pc.binary_join_element_wise(*texts, " ")
    has_pattern = "%" in (layout.time_format or "")
    units = _units_of(layout.time) if isinstance(layout.time, tuple) else None
    if has_pattern or units is None:
        return joined
    by_unit = dict(zip(units, texts, strict=True))
    return pc.if_else(_are_numbers(by_unit), _in_iso_8601(by_unit), joined)


def _as_text(column: pa.Array) -> pa.Array:
    """A timestamp gives only its date, since spreadsheets and pandas keep a date as its midnight."""
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.date32())
    return pc.utf8_trim_whitespace(column.cast(pa.string()))


def _unit_of(name: str) -> str | None:
    last_word = fold(name).replace(".", "_").replace("_of_", "of").rpartition("_")[-1]
    return next((unit for unit, names in _NAMES_BY_UNIT.items() if last_word in names), None)


def _units_of(names: Sequence[str]) -> list[str] | None:
    """What each of the columns holds, or None unless their names show that they make a time."""
    found = list(map(_unit_of, names))
    if "year" in found:
        units = [unit or _WHOLE_CLOCK for unit in found]
    else:
        units = [unit if unit and unit != "day" else _WHOLE_DATE for unit in found]
    has_repeats = len(set(units)) < len(units)
    return units if set(units) in _COMPLETE and not has_repeats else None


def _are_numbers(by_unit: dict[str, pa.Array]) -> pa.Array:
    """Which rows have a number of the right length for each unit."""
    fits = [
        pc.match_substring_regex(texts, _YEAR if unit == "year" else _ONE_OR_TWO_DIGITS)
        for unit, texts in by_unit.items()
        if unit in _NAMES_BY_UNIT
    ]
    return reduce(pc.and_, fits)


def _in_iso_8601(by_unit: dict[str, pa.Array]) -> pa.Array:
    """Each row's time. With no day it is the month's first, and with no hour it is midnight."""

    def joined(units: Sequence[str], absent: str, separator: str) -> pa.Array:
        numbers = [pc.utf8_lpad(by_unit[unit], 2, "0") if unit in by_unit else absent for unit in units]
        return pc.binary_join_element_wise(*numbers, separator)

    date = by_unit[_WHOLE_DATE] if _WHOLE_DATE in by_unit else joined(_DATE_UNITS, "01", "-")
    if _WHOLE_CLOCK in by_unit:
        return pc.binary_join_element_wise(date, by_unit[_WHOLE_CLOCK], " ")
    if "hour" in by_unit:
        return pc.binary_join_element_wise(date, joined(_CLOCK_UNITS, "00", ":"), " ")
    return date
