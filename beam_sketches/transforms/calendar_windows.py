"""Windows that follow the calendar of a time zone."""

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, IntervalWindow, NonMergingWindowFn, WindowFn
from apache_beam.utils.timestamp import Duration

from beam_sketches.formats.request import layout_from, span_named
from beam_sketches.model.times.spans import Calendar, Step, end_of, start_of, step_of
from beam_sketches.transforms.common.windows import window_of

__all__ = ["CalendarWindows"]


class CalendarWindows(NonMergingWindowFn):
    """Puts each element in its day, week, month, quarter or year, by the clocks of a time zone.

    A week begins on Monday. A day begins at local midnight, so it may have 23 or 25 hours.

    Args:
        span: "day", "week", "month", "quarter" or "year", or a length such as "6h".
        time_zone: An IANA name. It is UTC by default.

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     visits = pipeline | beam.Create([beam.window.TimestampedValue("ann", 1_743_460_200)])
    ...     months = visits | beam.WindowInto(transforms.CalendarWindows("month", "Europe/Oslo"))
    ...     _ = months | beam.Map(lambda _, month=beam.DoFn.WindowParam: print(month.start.to_rfc3339()))
    2025-03-31T22:00:00Z
    """

    def __init__(self, span: str, time_zone: str | None = None) -> None:
        if not isinstance(span, str):
            raise TypeError(
                f'span must be text such as "month", not {span!r:.80}; FixedWindows takes seconds'
            )
        checked_span = span_named(span, "span")
        checked_zone = layout_from(time_zone=time_zone).counting.time_zone
        self.step = step_of(checked_span, checked_zone)

    def assign(self, context: WindowFn.AssignContext) -> list[IntervalWindow]:
        time = context.timestamp.micros
        span = (start_of(self.step, time), end_of(self.step, time))
        return [window_of(span)]

    def get_window_coder(self) -> beam.coders.Coder:
        return beam.coders.coders.IntervalWindowCoder()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CalendarWindows) and self.step == other.step

    def __hash__(self) -> int:
        return hash(self.step)


def windows_of(step: Step) -> WindowFn:
    """Beam's windows for a step."""
    if isinstance(step, Calendar):
        return CalendarWindows(step.span, step.zone)
    return FixedWindows(Duration(micros=step))


def calendar_of(windows: WindowFn) -> Calendar | None:
    """The calendar that windows follow, if any."""
    if isinstance(windows, CalendarWindows) and isinstance(windows.step, Calendar):
        return windows.step
    return None
