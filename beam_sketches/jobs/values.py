"""Reading an option's value from text, with one meaning for a flag and for a keyword."""

import math
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any, TypeVar

from beam_sketches.ingest.times import parse_time
from beam_sketches.model.errors import UsageError
from beam_sketches.model.quantities import MICROS, parse_memory, parse_span
from beam_sketches.model.times.spans import LENGTHS, read_span
from beam_sketches.model.times.zones import DAY

#: The values of --sketches.
SKETCHES = ("summary", "heavy_hitters")
_LONGEST_SPAN = 1000 * 365 * DAY
_MILLISECOND = MICROS // 1000
_TOO_LARGE = 2**63
_DURATION = "a duration such as 30s, 15m, 6h, 1d or 1w"

T = TypeVar("T")


def _read(text: str, parse: Callable[[str], T], fits: Callable[[T], bool], expected: str) -> T:
    """The parsed text if it fits, and else an error that says what was `expected`."""
    with suppress(ValueError, ArithmeticError):
        value = parse(text)
        if fits(value):
            return value
    raise UsageError(f"expected {expected}, not {text!r}")


def _parse_whole(text: str) -> int:
    """Takes 1e6 too."""
    number = Decimal(text)
    if abs(number) >= _TOO_LARGE or number != int(number):
        raise ValueError(text)
    return int(number)


def _parse_floats(text: str) -> tuple[float, ...]:
    if not text:
        return ()
    return tuple(dict.fromkeys(float(part) for part in text.split(",")))


def _is_exponent(number: float) -> bool:
    return 0 <= number < math.inf


def _is_length(micros: int) -> bool:
    return 0 < micros <= _LONGEST_SPAN and micros % _MILLISECOND == 0


def _is_span(span: int | str) -> bool:
    return isinstance(span, str) or _is_length(span)


def whole(text: str) -> int:
    """A whole number from 0 up."""
    return _read(text, _parse_whole, lambda number: number >= 0, "a whole number, 0 or more")


def positive(text: str) -> int:
    """A whole number from 1 up."""
    return _read(text, _parse_whole, lambda number: number > 0, "a whole number, 1 or more")


def share(text: str) -> float:
    """A number strictly between 0 and 1."""
    return _read(text, float, lambda number: 0 < number < 1, "a number between 0 and 1")


def exponent(text: str) -> float:
    """A finite number from 0 up."""
    return _read(text, float, _is_exponent, "a number, 0 or more")


def exponents(text: str) -> tuple[float, ...]:
    """The different exponents in a list with commas. Empty text has none."""
    expected = "numbers from 0 up, such as 0.5,2"
    return _read(text, _parse_floats, lambda numbers: all(map(_is_exponent, numbers)), expected)


def duration(text: str) -> int:
    """A length of time in microseconds, which must be whole milliseconds."""
    return _read(text, parse_span, _is_length, _DURATION)


def span(text: str) -> int | str:
    """A `duration`, or the name of one of the calendar's spans."""
    return _read(text, read_span, _is_span, f"{_DURATION}, or one of {', '.join(LENGTHS)}")


def time(text: str) -> str:
    """Text that is a time. It stays text until the time zone is known."""
    expected = "a time such as 2025-01-31, 2025-01-31T12:00Z or 1738324800"
    _read(text, parse_time, lambda _micros: True, expected)
    return text


def memory(text: str) -> int:
    """A size in bytes."""
    return _read(text, parse_memory, lambda size: size > 0, "a size such as 128KB or 2MB")


def sketch_names(text: str) -> tuple[str, ...]:
    """Those of `SKETCHES` that a list with commas has, in their usual order."""
    names = {name.strip() for name in text.split(",")}
    if not names.issubset(SKETCHES):
        raise UsageError(f"expected {' or '.join(SKETCHES)}, or both, not {text!r}")
    return tuple(name for name in SKETCHES if name in names)


#: The reader of each field of a spec that is not plain text.
READERS: dict[str, Callable[[str], Any]] = {
    "confidence": share,
    "every": span,
    "halve_every": duration,
    "heavy": share,
    "k": positive,
    "memory": memory,
    "moments": exponents,
    "p": exponent,
    "retain": span,
    "seed": whole,
    "shards": positive,
    "since": time,
    "sketches": sketch_names,
    "top": whole,
    "until": time,
    "window": span,
}
