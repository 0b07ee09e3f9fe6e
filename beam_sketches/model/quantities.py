"""Counts, times and sizes as users write them, checked and turned into integers."""

import math
import re
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

MAX_COUNT = 2**63 - 1
MOST_MEMORY = 2**40
MICROS = 1_000_000
#: Times lie within this many microseconds of 1970 (73,000 years), so their differences fit 64 bits.
MAX_TIME = 2**61 - 1
#: Stands in a time column for "no time"; it sorts before every real time.
NO_TIME = -(2**63)

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_BYTES_PER_UNIT = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30}
_SECONDS_PER_UNIT = {"w": 604_800, "d": 86_400, "h": 3600, "m": 60, "s": 1}
#: From the longest unit to the shortest.
_MICROS_PER_UNIT = {unit: seconds * MICROS for unit, seconds in _SECONDS_PER_UNIT.items()} | {"ms": 1000}

_NUMBER = r"(?P<number>\d+(?:\.\d+)?)"
_MEMORY = re.compile(rf"\s*{_NUMBER}\s*(?:(?P<unit>[kmg])i?)?b?\s*", re.IGNORECASE)
_SPAN = re.compile(rf"{_NUMBER} *(?P<unit>{'|'.join(_MICROS_PER_UNIT)})?")


class CountOverflowError(OverflowError, ValueError):
    """A count, or a sum of counts, does not fit in 63 bits."""


def is_number(value: object) -> bool:
    """Whether this is a real number. Booleans are not."""
    if type(value) in (int, float):
        return True
    return isinstance(value, Real | Decimal) and not isinstance(value, bool | np.timedelta64)


def whole_number(value: Any, name: str, least: int = 0, most: int = MAX_COUNT) -> int:
    """`value` as an `int` within the limits; 3.0 passes, 3.5 and NaN do not."""
    if type(value) is not int:
        if not is_number(value):
            raise TypeError(f"{name} must be a whole number, not {type(value).__name__}: {value!r:.80}")
        if not math.isfinite(value) or value != int(value):
            raise ValueError(f"{name} must be a whole number, not {value}")
        value = int(value)
    if value < least:
        raise ValueError(f"{name} must be {least} or more, not {value}")
    if value > most:
        error = CountOverflowError if most == MAX_COUNT else ValueError
        raise error(f"{name} must be at most {most}, not {value}")
    return value


def real_number(value: Any, name: str, low: float, high: float, ends: str = "[]") -> float:
    """`value` as a `float` in the interval; `ends` has its brackets, such as "(]"."""
    if not is_number(value):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}: {value!r:.80}")
    number = float(value)
    opening, closing = tuple(ends)
    is_high_enough = low <= number if opening == "[" else low < number
    is_low_enough = number <= high if closing == "]" else number < high
    if not (is_high_enough and is_low_enough):
        raise ValueError(f"{name} must lie in {opening}{low:g}, {high:g}{closing}, not {value}")
    return number


def flag(value: Any, name: str) -> bool:
    """`value` as a `bool`. Text such as "1MB" or "false" is a mistake, not a yes."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r:.80}")
    return bool(value)


def to_micros(time: Any, name: str = "time") -> int:
    """Microseconds since 1970 from seconds, a datetime (UTC if naive), a date or a Beam Timestamp."""
    if type(time) is int:
        micros = time * MICROS
    elif is_number(time):
        if not math.isfinite(time):
            raise ValueError(f"{name} must be finite, not {time}")
        # The whole seconds are multiplied as an integer, where a float would lose microseconds.
        seconds = math.floor(time)
        fraction = time - seconds if isinstance(time, Decimal) else float(time - seconds)
        micros = int(seconds) * MICROS + round(fraction * MICROS)
    elif isinstance(time, date | np.datetime64) and time != time:  # only NaT differs from itself
        raise ValueError(f"{name} is not a time (NaT)")
    elif isinstance(time, date):
        moment = time if isinstance(time, datetime) else datetime(time.year, time.month, time.day)
        moment = moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)
        micros = (moment - _EPOCH) // timedelta(microseconds=1)
    elif isinstance(time, np.datetime64):
        micros = int(time.astype("datetime64[us]").astype(np.int64))
    elif isinstance(getattr(time, "micros", None), int):
        micros = time.micros
    else:
        raise TypeError(
            f"{name} must be seconds, a datetime or a Beam Timestamp, not {type(time).__name__}: {time!r:.80}"
        )
    if abs(micros) > MAX_TIME:
        raise ValueError(f"{name} {time} is over 73,000 years from 1970; times are in seconds")
    return micros


def parse_memory(memory: int | str) -> int:
    """Bytes from a number or from text such as "128KB" (1 KB = 1024)."""
    if not isinstance(memory, str):
        return whole_number(memory, "memory", 1, MOST_MEMORY)
    match = _MEMORY.fullmatch(memory)
    if not match:
        raise ValueError(f'memory must be bytes or a size such as "128KB" or "2MB", not {memory!r}')
    unit = (match["unit"] or "").lower()
    size = int(Decimal(match["number"]) * _BYTES_PER_UNIT[unit])
    return whole_number(size, "memory", 1, MOST_MEMORY)


def format_memory(size: int) -> str:
    """The shortest text that `parse_memory` reads back as `size`."""
    for unit in ("g", "m", "k"):
        if size % _BYTES_PER_UNIT[unit] == 0:
            return f"{size // _BYTES_PER_UNIT[unit]}{unit.upper()}B"
    return f"{size}B"


def parse_span(text: str) -> int:
    """Microseconds from text such as "15m", or 0 if the text is no span. A bare number is seconds."""
    match = _SPAN.fullmatch(text.strip())
    if not match:
        return 0
    unit = match["unit"] or "s"
    return int(Decimal(match["number"]) * _MICROS_PER_UNIT[unit])


def span_text(micros: int) -> str:
    """Microseconds as text such as "15m", in the longest unit that divides them, or else in seconds."""
    for unit, unit_micros in _MICROS_PER_UNIT.items():
        if micros % unit_micros == 0:
            return f"{micros // unit_micros}{unit}"
    return f"{micros / MICROS}s"
