"""Times as rows have them, in microseconds since 1970. A time with no offset is in UTC."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from functools import partial
from numbers import Real

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from beam_sketches.ingest.columns import Column, as_arrow, compact, read_each, read_rows
from beam_sketches.ingest.layout import DATE_ORDERS, SERIAL, UNITS
from beam_sketches.model.arrays import (
    Rejects,
    flags,
    is_numeric,
    is_text,
    nulls_of,
    numbers_of,
    reject,
    try_cast,
)
from beam_sketches.model.errors import InputError, RowError
from beam_sketches.model.quantities import MAX_TIME, MICROS, NO_TIME, to_micros
from beam_sketches.model.remarks import warn

# The years 1 to 9999. Beam's timestamps go further, but nothing could print them.
_EARLIEST, _LATEST = to_micros(datetime.min), to_micros(datetime.max)
_YEARS, _AGES = "in the years 1 to 9999", "within 73,000 years of 1970, in seconds"
# An epoch number below the first of these is in seconds (to the year 5138), below the next in ms, ...
_UNIT_LIMITS = (1e11, 1e14, 1e17)
_SERIAL_1970 = 25_569
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])[0-5]\d([0-5]\d)?)?"
_LOCAL_DATE = r"^(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)[-/.](?P<year>\d{4}|\d\d)(?P<rest>$|[ T,].*)"
_STAMPS = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in ("UTC", None)]


class Clock:
    """Reads one source's times. `unit` is as `Conventions` has it.

    What the first rows of a file show of the unit or of the order of dates holds for all.
    """

    def __init__(self, time_format: str | None, unit: str = "file") -> None:
        self._in_seconds, self._by_row = unit == "seconds", unit != "file"
        time_format = "s" if self._in_seconds else time_format
        self._serial, self._stated = time_format == SERIAL, time_format in (*UNITS, SERIAL)
        self._unit = "ms" if self._serial else time_format if self._stated else None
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
                column, ~mask, partial(read_each, partial(to_micros, name=role), NO_TIME), micros, rejects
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
            return _stamps(column.cast(pa.timestamp("ms")) if pa.types.is_date(kind) else column)
        if is_numeric(column):
            return self._epochs(numbers_of(column), causes)
        if is_text(column) or pa.types.is_decimal(kind):
            return self._texts(column.cast(pa.string()), causes)
        raise InputError(f"the {role} column must hold times, not {kind}")

    def _epochs(self, numbers: np.ndarray, causes: Rejects) -> np.ndarray:
        if self._serial:
            numbers = np.rint((np.clip(numbers.astype(np.float64), -1e9, 1e9) - _SERIAL_1970) * 86_400_000)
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
        if (micros := _iso(column)) is not None:
            return micros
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
            column = self._year_first(column)
        micros = _iso(column)
        return read_each(self._parse, NO_TIME, column, causes) if micros is None else micros

    def _year_first(self, column: pa.Array) -> pa.Array:
        """Dates such as 31/12/2024 rewritten as 2024-12-31, and all others as they are."""
        parts = pc.extract_regex(column, _LOCAL_DATE)
        local = flags(parts.is_valid())
        if not local.any():
            return column
        first, mark, second, year, rest = parts.flatten()
        if self._order is None:
            day_first = pc.any(pc.or_(pc.greater(first.cast(pa.int8()), 12), pc.equal(mark, "."))).as_py()
            month_first = pc.any(pc.greater(second.cast(pa.int8()), 12)).as_py()
            if day_first == month_first or pc.min(pc.binary_length(year)).as_py() < 4:
                place = int(local.argmax())
                raise RowError(
                    f"the date {_shown(column[place])} is ambiguous; "
                    "settle it with --time-format dmy (day first) or --time-format mdy (month first)",
                    place,
                )
            self._order = "dmy" if day_first else "mdy"
        day, month = (first, second) if self._order == "dmy" else (second, first)
        year = pc.replace_substring_regex(year, r"^(69|[7-9]\d)$", r"19\1")
        year = pc.replace_substring_regex(year, r"^(\d\d)$", r"20\1")
        dates = pc.binary_join_element_wise(year, pc.utf8_lpad(month, 2, "0"), pc.utf8_lpad(day, 2, "0"), "-")
        rest = pc.replace_substring_regex(rest, r"^,? +(\d:)", r" 0\1")
        return pc.coalesce(pc.binary_join_element_wise(dates, rest, ""), column)

    def _parse(self, text: str) -> int:
        with suppress(ValueError, ArithmeticError, re.error):
            return to_micros(
                datetime.strptime(text.strip(), self._pattern) if self._pattern else _moment(text.strip())
            )
        if self._pattern:
            raise ValueError(f"does not match the pattern {self._pattern}")
        raise ValueError(
            "is not a time; use ISO 8601 or an epoch number, or give a pattern with --time-format"
        )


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


def parse_time(text: str) -> int:
    """One time, written in any way that a file may write it without a flag."""
    (micros,) = Clock(None).read("time", pa.array([text]), rejects := Rejects()).tolist()
    if micros == NO_TIME:
        raise rejects.get(0, ValueError("the time is empty"))
    return micros


def _within(numbers: np.ndarray, least: int, most: int) -> bool:
    return least <= int(numbers.min(initial=0)) and int(numbers.max(initial=0)) <= most


def _shown(cell: pa.Scalar) -> str:
    return f"{cell.value if pa.types.is_temporal(cell.type) else cell.as_py()!r:.80}"


def _iso(column: pa.Array) -> np.ndarray | None:
    if len(column) and re.search(r":\d\d,\d+$", column[0].as_py() or ""):  # as Python's and Java's logs have
        column = pc.replace_substring(column, ",", ".")
    stamps = next((cast for kind in _STAMPS if (cast := try_cast(column, kind)) is not None), None)
    return None if stamps is None else _stamps(stamps)


def _stamps(column: pa.Array) -> np.ndarray:
    return _scaled(numbers_of(column), UNITS[column.type.unit])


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


def _zone(name: str | None, offset: int | None) -> timezone:
    """Names such as CST stand for several zones, so only an offset will do."""
    if offset is None and name:
        raise ValueError(name)
    return timezone(timedelta(seconds=offset or 0))


def _moment(text: str) -> datetime:
    if len(text) > 100:
        raise ValueError(text)
    try:
        return parser.isoparse(text)
    except ValueError:
        pass
    # dateutil would guess at anything: insist on a year first or a month by name, and on a whole date.
    if not re.match(r"\d{4}[-/.](0?[1-9]|1[0-2])[-/.]\d|(?=.*\b\d{4}\b)[\d\s-]*[A-Za-z]{3}", text):
        raise ValueError(text)
    text = re.sub(r"(?:UTC|GMT)(?=[-+]\d)", "", text)  # which dateutil reads with the opposite sign
    first, second = (parser.parse(text, default=datetime(n, n, n), tzinfos=_zone) for n in (1, 3))
    if first != second:
        raise ValueError(text)
    return first
