"""Beam's windows and timestamps, to and from a lane's spans and ticks."""

from apache_beam.transforms.window import BoundedWindow, GlobalWindow, IntervalWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.plan import END, GLOBAL


def span_of(window: BoundedWindow) -> Span:
    """A Beam window's bounds. Only the global window's span reaches `END`."""
    if isinstance(window, GlobalWindow):
        return GLOBAL
    if not isinstance(window, IntervalWindow):
        raise TypeError(f"windows must be global or intervals, not {type(window).__name__}")
    return max(window.start.micros, -END), min(window.end.micros, END - 1)


def window_of(span: Span) -> BoundedWindow:
    """The inverse of `span_of`."""
    if span == GLOBAL:
        return GlobalWindow()
    start, end = span
    return IntervalWindow(Timestamp(micros=start), Timestamp(micros=end))


def just_before(tick: int) -> Timestamp:
    """The last instant of a window that ends at `tick`."""
    return GlobalWindow().max_timestamp() if tick >= END else Timestamp(micros=tick - 1)
