"""Times as rows have them, in microseconds since 1970. A time with no offset is in the user's zone."""

import re
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from numbers import Real

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.ingest.columns import Column, as_arrow, compact, read_each, read_rows
from beam_sketches.ingest.dates import written_time, year_first
from beam_sketches.ingest.layout import DATE_ORDERS, IN_UTC, SERIAL, UNITS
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
from beam_sketches.model.errors import InputError, RowError
from beam_sketches.model.notices import warn
from beam_sketches.model.quantities import MAX_TIME, MICROS, NO_TIME, to_micros
from beam_sketches.model.times.zones import instants

# The years 1 to 9999. Beam's timestamps go further, but nothing could print them.
_EARLIEST, _LATEST = to_micros(datetime.min), to_micros(datetime.max)
_YEARS, _AGES = "in the years 1 to 9999", "within 73,000 years of 1970, in seconds"
# An epoch number below the first of these is in seconds (to the year 5138), below the next in ms, ...
_UNIT_LIMITS = (1e11, 1e14, 1e17)
_SERIAL_1970 = 25_569
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])[0-5]\d([0-5]\d)?)?"
_CLOCK_CHANGES = {
    1: "some times were skipped by the clocks of {}, and are moved forward by that change; "
    "if the times with no offset are in UTC, give --time-format utc",
    -1: "some times occurred twice in {}, when the clocks went back, and are taken for the first of the two",
}
_STAMPS = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in ("UTC", None)]


class Clock:
    """Reads one source's times. `unit` is as `Conventions` has it.

    What the first rows of a file show of the unit or of the order of dates holds for all.
    """

    def __init__(self, time_format: str | None, unit: str = "file", zone: str | None = None) -> None:
        self._named_zone, self._zone = zone, None if time_format == IN_UTC else zone
        self._in_seconds, self._by_row = unit == "seconds", unit != "file"
        time_format = "s" if self._in_seconds else time_format
        self._serial, self._stated = time_format == SERIAL, time_format in UNITS
        self._unit = time_format if self._stated else None
        self._order = time_format if time_format in DATE_ORDERS else None
        self._pattern = time_format if "%" in (time_format or "") else None

    def read(self, role: str, column: Column, rejects: Rejects) -> np.ndarray:
        """Each row's time, with `NO_TIME` where there is none or it is bad."""
        column = compact(column) if isinstance(column, list) else column
        if not isinstance(column, list) and self._in_seconds and pa.types.is_decimal(column.type):
            column = column.to_pylist()  # a float would not hold every microsecond
        if not isinstance(column, list):
            micros = self._checked(role, column, rejects)
        else:
            # Dates, datetimes and Beam's timestamps know their own unit.
            written = str if self._in_seconds else str | bytes | Real | Decimal
            kinds = {kind: issubclass(kind, written) for kind in set(map(type, column))}
            micros, mask = np.full(len(column), NO_TIME), np.array([kinds[type(one)] for one in column], bool)
            read_rows(column, mask, partial(self._checked, role), micros, rejects)
            read_rows(
                column,
                ~mask,
                partial(read_each, partial(self._from_python, role=role), NO_TIME),
                micros,
                rejects,
            )
        if self._in_seconds and micros.max(initial=0) > _LATEST:
            warn(
                f"a {role} lies after the year 9999, since numbers are taken for seconds here; if they are "
                "in another unit, give datetimes, or time_format= to a transform"
            )
        return micros

    def _checked(self, role: str, column: Column, rejects: Rejects) -> np.ndarray:
        column, causes = as_arrow(column, role, rejects), Rejects()
        if self._pattern and pa.types.is_integer(column.type):
            column = column.cast(pa.string())
        if column.null_count or not len(column):
            micros = np.full(len(column), NO_TIME)
            read_rows(column, ~nulls_of(column), partial(self._convert, role), micros, causes)
        else:
            micros = self._convert(role, column, causes)
        least, most, span = (-MAX_TIME, MAX_TIME, _AGES) if self._in_seconds else (_EARLIEST, _LATEST, _YEARS)
        if not causes and _within(micros, least, most):
            return micros
        reject(causes, (micros > most) | ((micros < least) & (micros != NO_TIME)), f"is not {span}")
        micros = micros.copy()
        for row, cause in causes.items():
            micros[row] = NO_TIME
            rejects.setdefault(row, ValueError(f"the {role} {_shown(column[row])} {cause}"))
        return micros

    def _convert(self, role: str, column: pa.Array, causes: Rejects) -> np.ndarray:
        kind = column.type
        if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
            return self._stamps(column.cast(pa.timestamp("ms")) if pa.types.is_date(kind) else column)
        if is_numeric(column):
            return self._epochs(numbers_of(column), causes)
        if is_text(column) or pa.types.is_decimal(kind):
            return self._texts(column.cast(pa.string()), causes)
        raise InputError(f"the {role} column must hold times, not {kind}")

    def _epochs(self, numbers: np.ndarray, causes: Rejects) -> np.ndarray:
        if self._serial:
            reject(causes, ~np.isfinite(numbers), "is not a time")
            days = np.clip(np.nan_to_num(numbers.astype(np.float64)), -1e9, 1e9) - _SERIAL_1970
            return self._from_walls(_scaled(np.rint(days * 86_400_000), UNITS["ms"]))
        if self._unit and numbers.dtype.kind == "i" and self._all_fit_unit(numbers, self._unit):
            return _scaled(numbers, UNITS[self._unit])
        if not (finite := np.isfinite(numbers)).all():
            reject(causes, ~finite, "is not a time")
            numbers = np.where(finite, numbers, 0)
        if self._stated:
            return _scaled(numbers, UNITS[self._unit or "s"])
        sizes, micros = np.abs(numbers, dtype=np.float64), np.zeros(len(numbers), np.int64)
        units = np.searchsorted(_UNIT_LIMITS, sizes, "right")
        if not self._by_row:
            self._check_unit(numbers, units, causes)
            return _scaled(numbers, UNITS[self._unit or "s"])
        for unit, per_second in enumerate(UNITS.values()):
            micros[units == unit] = _scaled(numbers[units == unit], per_second)
        return micros

    def _all_fit_unit(self, numbers: np.ndarray, unit: str) -> bool:
        """A quick look, which leaves odd numbers such as negative ones to `_check_unit`."""
        limits, place = (0, *_UNIT_LIMITS, np.inf), list(UNITS).index(unit)
        return self._stated or bool(limits[place] <= numbers.min() and numbers.max() < limits[place + 1])

    def _check_unit(self, numbers: np.ndarray, units: np.ndarray, causes: Rejects) -> None:
        names, telling = list(UNITS), numbers != 0
        if self._unit is None and telling.any():
            _refuse_compact_dates(numbers[:1000])
            self._unit = names[np.bincount(units[telling]).argmax()]
        reject(
            causes,
            telling & (units != names.index(self._unit or "s")),
            f"is not of the same size as the file's other times, which are in {self._unit}; "
            f"if all have one unit, name it with --time-format ({', '.join(UNITS)})",
        )

    def _texts(self, column: pa.Array, causes: Rejects) -> np.ndarray:
        if self._pattern:
            return read_each(self._parse, NO_TIME, column, causes)
        if (whole := try_cast(column, pa.int64())) is not None:
            return self._epochs(numbers_of(whole), causes)
        if (stamps := _iso(column)) is not None:
            return self._stamps(stamps)
        column, micros = pc.utf8_trim_whitespace(column), np.full(len(column), NO_TIME)
        numeric = flags(pc.match_substring_regex(column, _NUMBER))
        # A float would round a count of nanoseconds.
        long = numeric & flags(pc.greater(pc.binary_length(column), 16)) & flags(pc.utf8_is_digit(column))
        read_rows(column, numeric & ~long, self._numerals, micros, causes)
        read_rows(column, long, self._numerals, micros, causes)
        read_rows(column, ~numeric & flags(pc.not_equal(column, "")), self._dates, micros, causes)
        return micros

    def _numerals(self, column: pa.Array, causes: Rejects) -> np.ndarray:
        whole = try_cast(column, pa.int64())
        return self._epochs(numbers_of(column.cast(pa.float64()) if whole is None else whole), causes)

    def _dates(self, column: pa.Array, causes: Rejects) -> np.ndarray:
        if self._order or not self._by_row:
            column, self._order = year_first(column, self._order)
        stamps = _iso(column)
        return read_each(self._parse, NO_TIME, column, causes) if stamps is None else self._stamps(stamps)

    def _parse(self, text: str) -> int:
        return self._from_python(written_time(text, self._pattern, self._named_zone))

    def _from_python(self, time: object, role: str = "time") -> int:
        micros = to_micros(time, role)
        if self._zone and isinstance(time, date | np.datetime64) and not getattr(time, "tzinfo", None):
            return int(self._from_walls(np.array([micros]))[0])
        return micros

    def _stamps(self, column: pa.Array) -> np.ndarray:
        micros = _scaled(numbers_of(column), UNITS[column.type.unit])
        return micros if column.type.tz else self._from_walls(micros)

    def _from_walls(self, walls: np.ndarray) -> np.ndarray:
        """The instants of times that have no offset."""
        if not self._zone:
            return walls
        micros, doubts = instants(self._zone, walls)
        for doubt in doubts:
            warn(_CLOCK_CHANGES[doubt].format(self._zone))
        return micros

    def only_dates(self, column: Column) -> np.ndarray:
        """Which of some rows, whose times are all at midnight, were written with no time of day."""
        if self._pattern:
            return np.full(len(column), not re.search("%[HIcXT]", self._pattern))
        if not isinstance(column, list) and not is_text(column := plain(column)):
            return np.full(len(column), pa.types.is_date(column.type) or self._serial)
        cells = column if isinstance(column, list) else column.to_pylist()
        timed = re.compile(rf":|\dT\d|{_NUMBER}")
        return np.array([self._serial or not timed.search(str(cell).strip()) for cell in cells], bool)


def joined_times(parts: list[Column], rejects: Rejects) -> Column:
    """Columns such as a date and a time of day as one column of text."""
    if len(parts) == 1:
        return parts[0]
    try:
        texts = [_date_only(as_arrow(part, "time", rejects)).cast(pa.string()) for part in parts]
    except pa.ArrowException:
        raise InputError("the parts of a time must be text, numbers, dates or times of day") from None
    return pc.binary_join_element_wise(*map(pc.utf8_trim_whitespace, texts), " ")


def _date_only(column: pa.Array) -> pa.Array:
    """Spreadsheets and pandas keep a date as its midnight."""
    return column.cast(pa.date32()) if pa.types.is_timestamp(column.type) else column


def parse_time(text: object, zone: str | None = None) -> int:
    """One time, as a Python value or written in any way that a file may write it without a flag."""
    (micros,) = Clock(None, zone=zone).read("time", [text], rejects := Rejects()).tolist()
    if micros == NO_TIME:
        raise rejects.get(0, ValueError("the time is empty"))
    return micros


def _within(numbers: np.ndarray, least: int, most: int) -> bool:
    return least <= int(numbers.min(initial=0)) and int(numbers.max(initial=0)) <= most


def _shown(cell: pa.Scalar) -> str:
    return f"{cell.value if pa.types.is_temporal(cell.type) else cell.as_py()!r:.80}"


def _iso(column: pa.Array) -> pa.Array | None:
    if len(column) and re.search(r":\d\d,\d+$", column[0].as_py() or ""):  # as Python's and Java's logs have
        column = pc.replace_substring(column, ",", ".")
    return next((cast for kind in _STAMPS if (cast := try_cast(column, kind)) is not None), None)


def _scaled(numbers: np.ndarray, per_second: int) -> np.ndarray:
    """Microseconds from another unit. Numbers far out of range stay out of range, without overflowing."""
    limit = min(2 * MAX_TIME // MICROS * per_second, 2**63 - 1)
    if numbers.dtype.kind == "f":
        numbers = np.clip(numbers.astype(np.float64), -limit, float(2 * MAX_TIME // MICROS * per_second))
        seconds, rest = np.divmod(numbers, per_second)
        return seconds.astype(np.int64) * MICROS + np.rint(rest * (MICROS / per_second)).astype(np.int64)
    if numbers.dtype == np.uint64:
        numbers = np.minimum(numbers, np.uint64(limit))
    numbers = numbers.astype(np.int64, copy=False)
    if not _within(numbers, -limit, limit):
        numbers = np.clip(numbers, -limit, limit)
    if per_second == MICROS:
        return numbers
    return numbers // (per_second // MICROS) if per_second > MICROS else numbers * (MICROS // per_second)


def _refuse_compact_dates(numbers: np.ndarray) -> None:
    digits = [str(number).removesuffix(".0") for number in numbers.tolist()]
    if all(re.fullmatch(_COMPACT_DATE, number) for number in digits):
        pattern = "%Y%m%d%H%M%S"[: len(digits[0]) - 2]
        raise RowError(
            f"the time {digits[0]} could be a date or an epoch number; "
            f"settle it with --time-format {pattern} or --time-format {'s' if len(digits[0]) == 8 else 'ms'}"
        )
