"""Time cut into spans, for windows and for running results.

A `Step` is a fixed length, whose spans count from 1970 in UTC, or a `Calendar`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np

from beam_sketches.model.quantities import MAX_TIME, MICROS, parse_span, span_text
from beam_sketches.model.times.zones import DAY, by_stretch, first_change, offset_at, reaching

HOUR, WEEK = 3600 * MICROS, 7 * DAY
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
#: The mean length of each of the calendar's spans.
LENGTHS = {"day": DAY, "week": WEEK} | {name: months * DAY * 487 // 16 for name, months in _MONTHS.items()}
_FIRST_MONDAY = 4 * DAY

Times = TypeVar("Times", int, np.ndarray)


@dataclass(frozen=True)
class Calendar:
    """Spans by the clocks of a zone. `span` is one of `LENGTHS`, or a length such as "6h".

    A span begins when the clocks first reach its start, so a day may have 23 or 25 hours. A span of an hour
    or less is repeated when the clocks go back, and ends early if they change within it.
    """

    span: str
    zone: str | None = None

    @property
    def months(self) -> int:
        """How many months a span has, if it goes by months."""
        return _MONTHS.get(self.span, 0)


Step = int | Calendar


def step_of(span: int | str, zone: str | None = None) -> Step:
    """The step for one of `LENGTHS` or for some microseconds. Equal ways to cut time give equal steps."""
    if span in ("day", DAY):
        return Calendar("day", zone) if zone else DAY
    if isinstance(span, str):
        return Calendar(span, zone)
    return Calendar(span_text(span), zone) if zone else span


def read_span(text: str) -> int | str:
    """One of `LENGTHS`, or the microseconds of text such as "15m"; 0 if it is neither."""
    return text.strip().lower() if text.strip().lower() in LENGTHS else parse_span(text)


def step_text(step: Step) -> str:
    """What `read_span` takes for the step."""
    return step.span if isinstance(step, Calendar) else span_text(step)


def length_of(step: Step) -> int:
    """The usual length of a span."""
    return LENGTHS.get(step.span) or parse_span(step.span) if isinstance(step, Calendar) else step


def longest(step: Step | None) -> int:
    """A length that no span exceeds."""
    return length_of(step) * 9 // 8 + DAY if isinstance(step, Calendar) else step or 0


def start_of(step: Step, times: Times) -> Times:
    """The start of each time's span."""
    return _bound(step, 0, times) if isinstance(step, Calendar) else times // step * step


def end_of(step: Step, times: Times) -> Times:
    """The end of each time's span, which is the start of the next."""
    return _bound(step, 1, times) if isinstance(step, Calendar) else (times // step + 1) * step


def bounds_from(step: Step, first: int, stop: int) -> Iterator[int]:
    """The bounds between spans, from `first`, which is one, to before `stop`."""
    while first < stop:
        yield first
        first = end_of(step, first)


def _bound(calendar: Calendar, side: int, times: Times) -> Times:
    if not isinstance(times, np.ndarray):
        return _span_around(calendar, int(times))[side]

    def stretch(time: int) -> tuple[int, int]:
        span = _span_around(calendar, time)
        return span[side], span[1]

    return by_stretch(times.clip(-MAX_TIME, MAX_TIME), stretch)


@lru_cache(maxsize=4096)
def _span_around(calendar: Calendar, time: int) -> tuple[int, int]:
    offset, length = partial(offset_at, calendar.zone), length_of(calendar)
    start, end = _wall_span(calendar, time + offset(time))
    if length <= HOUR and not HOUR % length:
        start, end = start - offset(time), end - offset(time)
        changed = offset(start) != offset(time)
        return first_change(offset, start, time + 1) if changed else start, first_change(offset, time, end)
    while reaching(calendar.zone, end) <= time:  # the clocks were there, and have gone back
        start, end = _wall_span(calendar, end)
    return reaching(calendar.zone, start), reaching(calendar.zone, end)


def _wall_span(calendar: Calendar, wall: int) -> tuple[int, int]:
    if months := calendar.months:
        month = int(np.datetime64(wall // DAY, "D").astype("datetime64[M]").astype(int)) // months * months
        start, end = np.array([month, month + months], "datetime64[M]").astype("datetime64[D]").astype(int)
        return int(start) * DAY, int(end) * DAY
    length = length_of(calendar)
    first = wall - (wall - _FIRST_MONDAY * (calendar.span == "week")) % length
    return first, first + length
