"""Times that are numbers, as microseconds since 1970: epoch numbers in any unit, and a spreadsheet's days."""

import re

import numpy as np

from beam_sketches.ingest.layout import UNITS
from beam_sketches.model.errors import RowError
from beam_sketches.model.quantities import MAX_TIME, MICROS

#: The units of epoch numbers, from the coarsest.
UNIT_NAMES = tuple(UNITS)
#: An epoch number below the first of these is in seconds (to the year 5138), below the next in ms, and so on.
_UNIT_LIMITS = (1e11, 1e14, 1e17)
#: Times are clipped to so many seconds from 1970. That is out of range, but fits 64 bits in microseconds.
_FARTHEST_SECONDS = 2 * MAX_TIME // MICROS
_MAX_INT64 = 2**63 - 1
#: The number that a spreadsheet gives to 1970-01-01.
_SERIAL_1970 = 25_569
_FARTHEST_DAYS = 1e9
_MILLIS_IN_DAY = 86_400_000
#: Matches a date with no separators, with or without a time: "20240301", "202403010930" or "20240301093000".
_COMPACT_DATE = re.compile(
    r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])[0-5]\d([0-5]\d)?)?"
)
#: By its number of digits, the `strptime` pattern of such a date, and the unit to suggest in its place.
_COMPACT_READINGS = {8: ("%Y%m%d", "s"), 12: ("%Y%m%d%H%M", "ms"), 14: ("%Y%m%d%H%M%S", "ms")}
_MOST_CHECKED_FOR_DATES = 1000


def all_within(numbers: np.ndarray, least: int, most: int) -> bool:
    """Whether all the integers lie between two bounds, which have 0 between them."""
    return least <= int(numbers.min(initial=0)) and int(numbers.max(initial=0)) <= most


def from_unit(numbers: np.ndarray, unit: str) -> np.ndarray:
    """Microseconds from one of `UNITS`. Numbers far out of range stay out of range, without overflowing."""
    per_second = UNITS[unit]
    farthest = _FARTHEST_SECONDS * per_second
    limit = min(farthest, _MAX_INT64)
    if numbers.dtype.kind == "f":
        numbers = np.clip(numbers.astype(np.float64), -limit, float(farthest))
        seconds, rest = np.divmod(numbers, per_second)
        return seconds.astype(np.int64) * MICROS + np.rint(rest * (MICROS / per_second)).astype(np.int64)
    if numbers.dtype == np.uint64:
        numbers = np.minimum(numbers, np.uint64(limit))
    numbers = numbers.astype(np.int64, copy=False)
    if not all_within(numbers, -limit, limit):
        numbers = np.clip(numbers, -limit, limit)
    if per_second == MICROS:
        return numbers
    if per_second > MICROS:
        return numbers // (per_second // MICROS)
    return numbers * (MICROS // per_second)


def units_by_size(numbers: np.ndarray) -> np.ndarray:
    """For each epoch number, the place in `UNIT_NAMES` of the unit that its size shows."""
    return np.searchsorted(_UNIT_LIMITS, np.abs(numbers, dtype=np.float64), "right")


def all_sized_as(numbers: np.ndarray, unit: str) -> bool:
    """Whether the size of every number shows this unit. It is a quick look, which fails on negative ones."""
    limits = (0, *_UNIT_LIMITS, np.inf)
    place = UNIT_NAMES.index(unit)
    return bool(limits[place] <= numbers.min() and numbers.max() < limits[place + 1])


def from_own_units(numbers: np.ndarray) -> np.ndarray:
    """Microseconds from epoch numbers, each of which is in the unit that its size shows."""
    units = units_by_size(numbers)
    micros = np.zeros(len(numbers), np.int64)
    for place, unit in enumerate(UNIT_NAMES):
        in_unit = units == place
        micros[in_unit] = from_unit(numbers[in_unit], unit)
    return micros


def from_serial_days(numbers: np.ndarray) -> np.ndarray:
    """Microseconds from a spreadsheet's days since 1899-12-30, rounded to the millisecond."""
    days = np.clip(np.nan_to_num(numbers.astype(np.float64)), -_FARTHEST_DAYS, _FARTHEST_DAYS) - _SERIAL_1970
    return from_unit(np.rint(days * _MILLIS_IN_DAY), "ms")


def refuse_compact_dates(numbers: np.ndarray) -> None:
    """Raise a `RowError` if the first numbers, of which there is at least one, could all be dates too."""
    numerals = [str(number).removesuffix(".0") for number in numbers[:_MOST_CHECKED_FOR_DATES].tolist()]
    if all(map(_COMPACT_DATE.fullmatch, numerals)):
        example = numerals[0]
        pattern, unit = _COMPACT_READINGS[len(example)]
        raise RowError(
            f"the time {example} could be a date or an epoch number; "
            f"settle it with --time-format {pattern} or --time-format {unit}"
        )
