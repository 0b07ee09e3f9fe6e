"""Times as rows have them, in microseconds since 1970. A time with no offset is in the user's zone."""

import re
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.ingest import epochs
from beam_sketches.ingest.columns import Column, as_arrow, as_list, compact, read_each, read_rows
from beam_sketches.ingest.dates import written_time, year_first
from beam_sketches.ingest.layout import DATE_ORDERS, SERIAL, UNITS, clock_zone
from beam_sketches.model.arrays import (
    Rejects,
    flags,
    is_numeric,
    is_text,
    nulls_of,
    numbers_of,
    plain,
    reject,
    try_cast,
)
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import warn
from beam_sketches.model.quantities import MAX_TIME, NO_TIME, to_micros
from beam_sketches.model.times.zones import instants


class _TimeRange(NamedTuple):
    """The times that are accepted, both ends included, and how a message says so."""

    earliest: int
    latest: int
    wording: str


#: Beam's timestamps go further, but nothing could print them.
_PRINTABLE_TIMES = _TimeRange(to_micros(datetime.min), to_micros(datetime.max), "in the years 1 to 9999")
_ALL_TIMES = _TimeRange(-MAX_TIME, MAX_TIME, "within 73,000 years of 1970, in seconds")
#: Matches "1700000000", "-1.5" and "1.7e9".
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
#: Is found in text that is more than a date: in "9:30", in "20240301T0930", and in an epoch number.
_MORE_THAN_A_DATE = re.compile(rf":|\dT\d|{_NUMBER}")
#: Matches the directives of `strptime` that read an hour.
_HOUR_DIRECTIVE = re.compile("%[HIcXT]")
#: Matches the end of "09:30:00,123", as Python's and Java's logs write a time.
_COMMA_BEFORE_FRACTION = re.compile(r":\d\d,\d+$")
#: A float could round a whole number that has more digits than this, such as a count of nanoseconds.
_FLOAT_DIGITS = 16
#: The warning for each kind of doubt that `instants` reports.
_CLOCK_CHANGES = {
    1: "some times were skipped by the clocks of {}, and are moved forward by that change; "
    "if the times with no offset are in UTC, give --time-format utc",
    -1: "some times occurred twice in {}, when the clocks went back, and are taken for the first of the two",
}
#: The types that text in ISO 8601 is cast to, in the order in which they are tried.
_TIMESTAMP_TYPES = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in ("UTC", None)]


class Clock:
    """Reads one source's times. `unit` is the `time_unit` of its `Conventions`, and `zone` is the user's.

    What the first rows of a file show of the unit or of the order of dates holds for all.

    The private methods put into `causes` why each bad row is no time, as the end of a sentence about it.
    """

    def __init__(self, time_format: str | None, unit: str = "file", zone: str | None = None) -> None:
        self._users_zone = zone
        self._clock_zone = clock_zone(time_format, zone)
        self._in_seconds = unit == "seconds"
        #: Whether each row stands by itself, so that no row settles the unit or the order for others.
        self._by_row = unit != "file"
        if self._in_seconds:
            time_format = "s"
        self._is_serial = time_format == SERIAL
        self._unit_is_stated = time_format in UNITS
        #: The unit of epoch numbers and the order of dates, once the format or the first rows settle them.
        self._unit = time_format if time_format in UNITS else None
        self._order = time_format if time_format in DATE_ORDERS else None
        self._pattern = time_format if time_format and "%" in time_format else None

    def read(self, role: str, column: Column, rejects: Rejects) -> np.ndarray:
        """Each row's time, with `NO_TIME` where there is none or it is bad."""
        if isinstance(column, list):
            column = compact(column)
        if not isinstance(column, list) and self._in_seconds and pa.types.is_decimal(column.type):
            column = column.to_pylist()  # a float would not hold every microsecond
        if isinstance(column, list):
            micros = self._read_objects(role, column, rejects)
        else:
            micros = self._read_cells(role, column, rejects)
        if self._in_seconds and micros.max(initial=0) > _PRINTABLE_TIMES.latest:
            warn(
                f"a {role} lies after the year 9999, since numbers are taken for seconds here; if they are "
                "in another unit, give datetimes, or time_format= to a transform"
            )
        return micros

    def only_dates(self, column: Column) -> np.ndarray:
        """Which of some rows, whose times are all at midnight, were written with no time of day."""
        if self._pattern:
            return np.full(len(column), not _HOUR_DIRECTIVE.search(self._pattern))
        if self._is_serial:
            return np.ones(len(column), bool)
        if not isinstance(column, list):
            column = plain(column)
            if not is_text(column):
                return np.full(len(column), pa.types.is_date(column.type))
        return np.array([not _MORE_THAN_A_DATE.search(str(cell).strip()) for cell in as_list(column)], bool)

    def _read_objects(self, role: str, values: list[object], rejects: Rejects) -> np.ndarray:
        """As `read`, for values of mixed types.

        Text, and numbers whose unit is open, are read as a file's cells are. Dates, datetimes and Beam's
        timestamps know their own unit, and are read one by one.
        """
        cell_types = str if self._in_seconds else str | bytes | Real | Decimal
        is_cell_type = {kind: issubclass(kind, cell_types) for kind in set(map(type, values))}
        is_cell = np.array([is_cell_type[type(value)] for value in values], bool)
        read_one_by_one = partial(read_each, partial(self._from_python, role=role), NO_TIME)
        micros = np.full(len(values), NO_TIME)
        read_rows(values, is_cell, partial(self._read_cells, role), micros, rejects)
        read_rows(values, ~is_cell, read_one_by_one, micros, rejects)
        return micros

    def _read_cells(self, role: str, column: Column, rejects: Rejects) -> np.ndarray:
        """As `read`, for a column as a file could have it. Times out of range are refused here."""
        column = as_arrow(column, role, rejects)
        if self._pattern and pa.types.is_integer(column.type):
            column = column.cast(pa.string())
        causes: Rejects = {}
        if column.null_count or not len(column):
            micros = np.full(len(column), NO_TIME)
            read_rows(column, ~nulls_of(column), partial(self._from_any_type, role), micros, causes)
        else:
            micros = self._from_any_type(role, column, causes)
        earliest, latest, wording = _ALL_TIMES if self._in_seconds else _PRINTABLE_TIMES
        if not causes and epochs.all_within(micros, earliest, latest):
            return micros
        out_of_range = (micros > latest) | ((micros < earliest) & (micros != NO_TIME))
        reject(causes, out_of_range, f"is not {wording}")
        micros = micros.copy()  # it may be the column's own buffer
        for row, cause in causes.items():
            micros[row] = NO_TIME
            rejects.setdefault(row, ValueError(f"the {role} {_shown(column[row])} {cause}"))
        return micros

    def _from_any_type(self, role: str, column: pa.Array, causes: Rejects) -> np.ndarray:
        """The times of a column that has no nulls."""
        if pa.types.is_date(column.type):
            return self._from_timestamps(column.cast(pa.timestamp("ms")))
        if pa.types.is_timestamp(column.type):
            return self._from_timestamps(column)
        if is_numeric(column):
            return self._from_numbers(numbers_of(column), causes)
        if is_text(column) or pa.types.is_decimal(column.type):
            return self._from_texts(column.cast(pa.string()), causes)
        raise InputError(f"the {role} column must hold times, not {column.type}")

    def _from_numbers(self, numbers: np.ndarray, causes: Rejects) -> np.ndarray:
        """The times of a spreadsheet's days, or of epoch numbers in the stated unit or that of their size."""
        if self._is_serial:
            reject(causes, ~np.isfinite(numbers), "is not a time")
            return self._from_wall_times(epochs.from_serial_days(numbers))
        # Integers that are all in a known unit are the usual case, and need no look at each row.
        is_integer = numbers.dtype.kind == "i"
        if self._unit and is_integer and (self._unit_is_stated or epochs.all_sized_as(numbers, self._unit)):
            return epochs.from_unit(numbers, self._unit)
        is_finite = np.isfinite(numbers)
        if not is_finite.all():
            reject(causes, ~is_finite, "is not a time")
            numbers = np.where(is_finite, numbers, 0)
        if not self._unit_is_stated:
            if self._by_row:
                return epochs.from_own_units(numbers)
            self._settle_unit(numbers, causes)
        return epochs.from_unit(numbers, self._unit or "s")

    def _settle_unit(self, numbers: np.ndarray, causes: Rejects) -> None:
        """Refuse the numbers whose size is not that of the file's unit.

        If that is still open, it becomes the unit of most of these numbers. Zero fits any unit.
        """
        units = epochs.units_by_size(numbers)
        is_nonzero = numbers != 0
        if self._unit is None and is_nonzero.any():
            epochs.refuse_compact_dates(numbers)
            self._unit = epochs.UNIT_NAMES[np.bincount(units[is_nonzero]).argmax()]
        files_unit = epochs.UNIT_NAMES.index(self._unit or "s")
        reject(
            causes,
            is_nonzero & (units != files_unit),
            f"is not of the same size as the file's other times, which are in {self._unit}; "
            f"if all have one unit, name it with --time-format ({', '.join(UNITS)})",
        )

    def _from_texts(self, column: pa.Array, causes: Rejects) -> np.ndarray:
        """The times of text. Without a pattern, a column may mix numerals, dates and blanks."""
        if self._pattern:
            return read_each(self._from_text, NO_TIME, column, causes)
        integers = try_cast(column, pa.int64())
        if integers is not None:
            return self._from_numbers(numbers_of(integers), causes)
        timestamps = _parse_iso(column)
        if timestamps is not None:
            return self._from_timestamps(timestamps)

        column = pc.utf8_trim_whitespace(column)
        is_numeral = flags(pc.match_substring_regex(column, _NUMBER))
        # Long integers are read apart, since one fraction among them would make floats of them all.
        is_long_integer = is_numeral & flags(pc.greater(pc.binary_length(column), _FLOAT_DIGITS))
        is_long_integer &= flags(pc.utf8_is_digit(column))
        is_date = ~is_numeral & flags(pc.not_equal(column, ""))
        micros = np.full(len(column), NO_TIME)
        read_rows(column, is_numeral & ~is_long_integer, self._from_numerals, micros, causes)
        read_rows(column, is_long_integer, self._from_numerals, micros, causes)
        read_rows(column, is_date, self._from_written_dates, micros, causes)
        return micros

    def _from_numerals(self, column: pa.Array, causes: Rejects) -> np.ndarray:
        numbers = try_cast(column, pa.int64())
        if numbers is None:
            numbers = column.cast(pa.float64())
        return self._from_numbers(numbers_of(numbers), causes)

    def _from_written_dates(self, column: pa.Array, causes: Rejects) -> np.ndarray:
        """The times of text that is no number: all at once if Arrow can parse it, and else one by one."""
        if self._order or not self._by_row:
            column, self._order = year_first(column, self._order)
        timestamps = _parse_iso(column)
        if timestamps is None:
            return read_each(self._from_text, NO_TIME, column, causes)
        return self._from_timestamps(timestamps)

    def _from_text(self, text: str) -> int:
        return self._from_python(written_time(text, self._pattern, self._users_zone))

    def _from_python(self, time: object, role: str = "time") -> int:
        """One value's time. A date, or a datetime with no offset, is in the clock's zone."""
        micros = to_micros(time, role)
        if self._clock_zone and isinstance(time, date | np.datetime64) and not getattr(time, "tzinfo", None):
            return int(self._from_wall_times(np.array([micros]))[0])
        return micros

    def _from_timestamps(self, column: pa.Array) -> np.ndarray:
        micros = epochs.from_unit(numbers_of(column), column.type.unit)
        return micros if column.type.tz else self._from_wall_times(micros)

    def _from_wall_times(self, wall_times: np.ndarray) -> np.ndarray:
        """The instants of times that have no offset. Warns of those that a change of clocks puts in doubt."""
        if not self._clock_zone:
            return wall_times
        micros, doubts = instants(self._clock_zone, wall_times)
        for doubt in doubts:
            warn(_CLOCK_CHANGES[doubt].format(self._clock_zone))
        return micros


def parse_time(text: object, zone: str | None = None) -> int:
    """One time, as a Python value or written in any way that a file may write it without a flag."""
    rejects: Rejects = {}
    (micros,) = Clock(None, zone=zone).read("time", [text], rejects).tolist()
    if micros == NO_TIME:
        raise rejects.get(0, ValueError("the time is empty"))
    return micros


def _shown(cell: pa.Scalar) -> str:
    """A cell for a message. A date or timestamp is shown as its number, since Python may not hold it."""
    value = cell.value if pa.types.is_temporal(cell.type) else cell.as_py()
    return f"{value!r:.80}"


def _parse_iso(column: pa.Array) -> pa.Array | None:
    """Text as timestamps, if it is all in ISO 8601, and either all or none of it has an offset. Else None."""
    if len(column) and _COMMA_BEFORE_FRACTION.search(column[0].as_py() or ""):
        column = pc.replace_substring(column, ",", ".")
    for timestamp_type in _TIMESTAMP_TYPES:
        timestamps = try_cast(column, timestamp_type)
        if timestamps is not None:
            return timestamps
    return None
