"""Time cut into spans, for windows and for running results.

A `Step` is a fixed length, whose spans count from 1970 in UTC, or a `Calendar`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from beam_sketches.model.quantities import MAX_TIME, MICROS, parse_span, span_text
from beam_sketches.model.times.zones import DAY, Piece, first_change, first_instant_at, offset_at, piecewise

HOUR = 3600 * MICROS
WEEK = 7 * DAY
#: A twelfth of 365.25 days.
_MEAN_MONTH = DAY * 487 // 16
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
#: The mean length of each of the calendar's spans.
LENGTHS = {"day": DAY, "week": WEEK} | {name: months * _MEAN_MONTH for name, months in _MONTHS.items()}
#: 5 January 1970, from which weeks count.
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
        """How many months a span has, or 0 if it does not go by months."""
        return _MONTHS.get(self.span, 0)


Step = int | Calendar


class _Span(NamedTuple):
    """The times from `start` to before `end`."""

    start: int
    end: int


def step_of(span: int | str, zone: str | None = None) -> Step:
    """The step for one of `LENGTHS` or for some microseconds. Equal ways to cut time give equal steps."""
    if span in ("day", DAY):
        return Calendar("day", zone) if zone else DAY
    if isinstance(span, str):
        return Calendar(span, zone)
    return Calendar(span_text(span), zone) if zone else span


def read_span(text: str) -> int | str:
    """One of `LENGTHS`, or the microseconds of text such as "15m"; 0 if it is neither."""
    name = text.strip().lower()
    return name if name in LENGTHS else parse_span(text)


def step_text(step: Step) -> str:
    """The length of a step as text that `read_span` takes, such as "month" or "15m"."""
    return step.span if isinstance(step, Calendar) else span_text(step)


def length_of(step: Step) -> int:
    """The usual length of a span."""
    if not isinstance(step, Calendar):
        return step
    if step.span in LENGTHS:
        return LENGTHS[step.span]
    return parse_span(step.span)


def longest(step: Step | None) -> int:
    """A length that no span exceeds, or 0 without a step."""
    if isinstance(step, Calendar):
        # An eighth more covers the long months, and a day more covers any change of clocks.
        return length_of(step) * 9 // 8 + DAY
    return step or 0


def start_of(step: Step, times: Times) -> Times:
    """The start of each time's span."""
    if isinstance(step, Calendar):
        return _calendar_bounds(step, "start", times)
    return times // step * step


def end_of(step: Step, times: Times) -> Times:
    """The end of each time's span, which is the start of the next."""
    if isinstance(step, Calendar):
        return _calendar_bounds(step, "end", times)
    return (times // step + 1) * step


def bounds_from(step: Step, first: int, stop: int) -> Iterator[int]:
    """The bounds between spans, from `first`, which is one, to before `stop`."""
    while first < stop:
        yield first
        first = end_of(step, first)


def _calendar_bounds(calendar: Calendar, side: Literal["start", "end"], times: Times) -> Times:
    """The start or the end of each time's span."""
    if not isinstance(times, np.ndarray):
        return getattr(_span_around(calendar, int(times)), side)

    def piece_at(time: int) -> Piece:
        span = _span_around(calendar, time)
        return Piece(value=getattr(span, side), until=span.end)

    return piecewise(times.clip(-MAX_TIME, MAX_TIME), piece_at)


@lru_cache(maxsize=4096)
def _span_around(calendar: Calendar, time: int) -> _Span:
    """The span that holds an instant, with instants for its bounds."""
    zone = calendar.zone
    offset = offset_at(zone, time)
    wall_span = _wall_span(calendar, time + offset)
    length = length_of(calendar)
    if length <= HOUR and HOUR % length == 0:
        span = _Span(wall_span.start - offset, wall_span.end - offset)
        return _cut_at_clock_changes(zone, span, time)
    # If the clocks have been at the span's end and gone back, the next span has already begun.
    while first_instant_at(zone, wall_span.end) <= time:
        wall_span = _wall_span(calendar, wall_span.end)
    return _Span(first_instant_at(zone, wall_span.start), first_instant_at(zone, wall_span.end))


def _cut_at_clock_changes(zone: str | None, span: _Span, time: int) -> _Span:
    """The part of a short span, around `time`, in which the zone's clocks do not change."""
    offset = partial(offset_at, zone)
    start = span.start
    if offset(start) != offset(time):
        start = first_change(offset, start, time + 1)
    return _Span(start, first_change(offset, time, span.end))


def _wall_span(calendar: Calendar, wall: int) -> _Span:
    """The span that holds a wall time, with wall times for its bounds."""
    if months := calendar.months:
        month = int(np.datetime64(wall // DAY, "D").astype("datetime64[M]").astype(int))
        first_month = month // months * months
        return _Span(_month_start(first_month), _month_start(first_month + months))
    length = length_of(calendar)
    origin = _FIRST_MONDAY if calendar.span == "week" else 0
    start = wall - (wall - origin) % length
    return _Span(start, start + length)


def _month_start(month: int) -> int:
    """The wall time at which a month begins. Months count from January 1970."""
    day = np.datetime64(month, "M").astype("datetime64[D]")
    return int(day.astype(int)) * DAY
