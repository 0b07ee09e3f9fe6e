"""Times as files have them, in microseconds since 1970. A time with no offset is in UTC."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from beam_sketches.formats.cells import Faults, flags, is_text
from beam_sketches.formats.errors import InputError, RowError
from beam_sketches.formats.layout import DATE_ORDERS, SERIAL, UNITS
from beam_sketches.model.quantities import MICROS, NO_TIME, to_micros

# The years 1 to 9999. Beam's timestamps go further, but nothing could print them.
_EARLIEST, _LATEST = to_micros(datetime.min), to_micros(datetime.max)
# An epoch number below the first of these is in seconds (to the year 5138), below the next in ms, ...
_UNIT_LIMITS = (1e11, 1e14, 1e17)
_SERIAL_1970 = 25_569
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])[0-5]\d([0-5]\d)?)?"
_LOCAL_DATE = r"^(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)[-/.](?P<year>\d{4}|\d\d)(?P<rest>$|[ T,].*)"
_STAMPS = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in ("UTC", None)]


class Clock:
    """Reads one file's times. What its first rows show of the unit or the order of dates holds for all."""

    def __init__(self, time_format: str | None) -> None:
        self._serial, self._stated = time_format == SERIAL, time_format in (*UNITS, SERIAL)
        self._unit = "ms" if self._serial else time_format if self._stated else None
        self._order = time_format if time_format in DATE_ORDERS else None
        self._pattern = time_format if "%" in (time_format or "") else None

    def read(self, column: Any, role: str, faults: Faults) -> np.ndarray:
        """Each row's time, with `NO_TIME` where there is none or it is bad."""
        if self._pattern and pa.types.is_integer(column.type):
            column = column.cast(pa.string())
        found: Faults = {}
        if column.null_count or not len(column):
            micros = np.full(len(column), NO_TIME)
            _read_some(column, flags(column.is_valid()), partial(self._convert, role=role), micros, found)
        else:
            micros = self._convert(column, found, role)
        if not found and _within(micros, _EARLIEST, _LATEST):
            return micros
        micros = micros.copy()
        for place, cause in found.items():
            micros[place] = NO_TIME
            faults.setdefault(place, f"the {role} {_shown(column[place])} {cause}")
        for place in np.flatnonzero(
            (micros > _LATEST) | ((micros < _EARLIEST) & (micros != NO_TIME))
        ).tolist():
            micros[place] = NO_TIME
            faults.setdefault(place, f"the {role} {_shown(column[place])} is not in the years 1 to 9999")
        return micros

    def _convert(self, column: Any, faults: Faults, role: str) -> np.ndarray:
        kind = column.type
        if pa.types.is_date(kind):
            return _stamps(column.cast(pa.timestamp("ms")))
        if pa.types.is_timestamp(kind):
            return _stamps(column)
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return self._epochs(column.to_numpy(), faults)
        if is_text(column) or pa.types.is_decimal(kind):
            return self._texts(column.cast(pa.string()), faults)
        raise InputError(f"the {role} column must hold times, not {kind}")

    def _epochs(self, numbers: np.ndarray, faults: Faults) -> np.ndarray:
        if self._serial:
            numbers = np.rint((np.clip(numbers.astype(np.float64), -1e9, 1e9) - _SERIAL_1970) * 86_400_000)
        if self._unit and numbers.dtype.kind == "i" and self._all_fit_unit(numbers, self._unit):
            return _scaled(numbers, UNITS[self._unit])
        sizes = np.abs(numbers, dtype=np.float64)
        usable = np.isfinite(sizes)
        for place in np.flatnonzero(~usable).tolist():
            faults[place] = "is not a time"
        if not self._stated:
            self._check_unit(numbers, np.where(usable, sizes, 0), faults)
        return _scaled(numbers if usable.all() else np.where(usable, numbers, 0), UNITS[self._unit or "s"])

    def _all_fit_unit(self, numbers: np.ndarray, unit: str) -> bool:
        """A quick look, which leaves odd numbers such as negative ones to `_check_unit`."""
        limits, place = (0, *_UNIT_LIMITS, np.inf), list(UNITS).index(unit)
        return self._stated or bool(limits[place] <= numbers.min() and numbers.max() < limits[place + 1])

    def _check_unit(self, numbers: np.ndarray, sizes: np.ndarray, faults: Faults) -> None:
        names = list(UNITS)
        units = sum((sizes >= limit).view(np.int8) for limit in _UNIT_LIMITS)
        if self._unit is None and sizes.any():
            _refuse_compact_dates(numbers[:1000])
            self._unit = names[np.bincount(np.compress(sizes > 0, units)).argmax()]
        for place in np.flatnonzero((units != names.index(self._unit or "s")) & (sizes > 0)).tolist():
            faults[place] = (
                f"is not of the same size as the file's other times, which are in {self._unit}; "
                f"if all have one unit, name it with --time-format ({', '.join(UNITS)})"
            )

    def _texts(self, column: Any, faults: Faults) -> np.ndarray:
        if self._pattern:
            return self._one_by_one(column, faults)
        if (whole := try_cast(column, pa.int64())) is not None:
            return self._epochs(whole.to_numpy(), faults)
        if (micros := _iso(column)) is not None:
            return micros
        column = pc.utf8_trim_whitespace(column)
        numeric = flags(pc.match_substring_regex(column, _NUMBER))
        micros = np.full(len(column), NO_TIME)
        _read_some(column, numeric, self._numerals, micros, faults)
        _read_some(column, ~numeric & flags(pc.not_equal(column, "")), self._dates, micros, faults)
        return micros

    def _numerals(self, column: Any, faults: Faults) -> np.ndarray:
        whole = try_cast(column, pa.int64())
        return self._epochs((column.cast(pa.float64()) if whole is None else whole).to_numpy(), faults)

    def _dates(self, column: Any, faults: Faults) -> np.ndarray:
        column = self._year_first(column)
        micros = _iso(column)
        return self._one_by_one(column, faults) if micros is None else micros

    def _year_first(self, column: Any) -> Any:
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

    def _one_by_one(self, column: Any, faults: Faults) -> np.ndarray:
        coded = column.dictionary_encode()
        known = np.array([self._parse(text.strip()) for text in coded.dictionary.to_pylist()], np.int64)
        micros = known[coded.indices.to_numpy()]
        cause = "is not a time; use ISO 8601 or an epoch number, or give a pattern with --time-format"
        if self._pattern:
            cause = f"does not match the pattern {self._pattern}"
        faults.update(dict.fromkeys(np.flatnonzero(micros == NO_TIME).tolist(), cause))
        return micros

    def _parse(self, text: str) -> int:
        try:
            return to_micros(datetime.strptime(text, self._pattern) if self._pattern else _moment(text))
        except (ValueError, ArithmeticError, re.error):
            return NO_TIME


class RowClock(Clock):
    """Reads each time by itself, for rows that come in no fixed company."""

    def _epochs(self, numbers: np.ndarray, faults: Faults) -> np.ndarray:
        if self._stated:
            return super()._epochs(numbers, faults)
        sizes, micros = np.abs(numbers, dtype=np.float64), np.zeros(len(numbers), np.int64)
        units = np.where(np.isfinite(sizes), np.searchsorted(_UNIT_LIMITS, sizes, "right"), -1)
        faults.update(dict.fromkeys(np.flatnonzero(units < 0).tolist(), "is not a time"))
        for unit, per_second in enumerate(UNITS.values()):
            micros[units == unit] = _scaled(numbers[units == unit], per_second)
        return micros

    def _year_first(self, column: Any) -> Any:
        return super()._year_first(column) if self._order else column


def joined_times(parts: list[Any]) -> Any:
    """Columns such as a date and a time of day as one column of text."""
    if len(parts) == 1:
        return parts[0]
    try:
        texts = [pc.utf8_trim_whitespace(_date_only(part).cast(pa.string())) for part in parts]
    except pa.ArrowException:
        raise InputError("the parts of a time must be text, numbers, dates or times of day") from None
    return pc.binary_join_element_wise(*texts, " ")


def _date_only(column: Any) -> Any:
    """Spreadsheets and pandas keep a date as its midnight."""
    return column.cast(pa.date32()) if pa.types.is_timestamp(column.type) else column


def parse_time(text: str) -> int:
    """One time, written in any way that a file may write it without a flag."""
    faults: Faults = {}
    (micros,) = Clock(None).read(pa.array([text]), "time", faults).tolist()
    if micros == NO_TIME:
        raise ValueError(faults.get(0, "the time is empty"))
    return micros


def _read_some(
    column: Any,
    mask: np.ndarray,
    read: Callable[[Any, Faults], np.ndarray],
    micros: np.ndarray,
    faults: Faults,
) -> None:
    """Fill in the times, and the faults, of the rows of a mask."""
    places = np.flatnonzero(mask)
    found: Faults = {}
    try:
        if len(places):
            micros[places] = read(column.take(places), found)
    except RowError as error:
        error.place = int(places[error.place])
        raise
    faults.update({int(places[place]): cause for place, cause in found.items()})


def _within(numbers: np.ndarray, least: int, most: int) -> bool:
    return least <= int(numbers.min(initial=0)) and int(numbers.max(initial=0)) <= most


def try_cast(column: Any, kind: Any) -> Any:
    """The column in another type, or None. A cast that fails is slow, so a few rows go first."""
    try:
        column.slice(0, 8).cast(kind)
        return column.cast(kind)
    except pa.ArrowInvalid:
        return None


def _shown(cell: Any) -> str:
    return f"{cell.value if pa.types.is_temporal(cell.type) else cell.as_py()!r:.80}"


def _iso(column: Any) -> np.ndarray | None:
    if len(column) and re.search(r":\d\d,\d+$", column[0].as_py() or ""):  # as Python's and Java's logs have
        column = pc.replace_substring(column, ",", ".")
    stamps = next((cast for kind in _STAMPS if (cast := try_cast(column, kind)) is not None), None)
    return None if stamps is None else _stamps(stamps)


def _stamps(column: Any) -> np.ndarray:
    return _scaled(column.view(pa.int64()).to_numpy(), UNITS[column.type.unit])


def _scaled(numbers: np.ndarray, per_second: int) -> np.ndarray:
    """Microseconds from another unit. Numbers far out of range stay out of range, without overflowing."""
    limit = min(2 * _LATEST // MICROS * per_second, 2**63 - 1)
    if numbers.dtype.kind == "f":
        numbers = np.clip(numbers.astype(np.float64), -limit, float(2 * _LATEST // MICROS * per_second))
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
