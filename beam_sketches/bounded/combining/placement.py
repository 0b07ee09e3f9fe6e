"""Which segment each event of a pipeline belongs to.

An event that is in exactly those sliding windows which cover its time goes to one segment that they share.
Any other event goes to a segment of each of its windows: a runner or an earlier step may have parted its
windows, and its time may differ from its element's timestamp. If any forget is such an event, all events go
that way, since an insertion might then be erased in some of its windows only.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from beam_sketches.bounded.combining.waiting import WindowedEvents
from beam_sketches.lanes.chunks import Address, Span
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.windows import Rows, split_rows
from beam_sketches.model.batch import GROUP, Batch
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Step, end_of

#: Stands for the window of a segment that sliding windows share.
SHARED: Span = (END, END)


def segment_ends(plan: Plan, span: Span, times: np.ndarray) -> np.ndarray:
    """The end of each time's segment in a window.

    The times before the window make one segment, and those after it another. In the global window and in
    `SHARED`, events with no time have a segment of their own, which ends at `NO_TIME`.
    """
    window_start, window_end = span
    # Segments end at ticks, and where sliding windows start or end. Each of those is a step from an origin.
    steps: list[tuple[Step, int]] = []
    if plan.every:
        steps.append((plan.every, 0))
    if plan.sliding:
        size, period, offset = plan.sliding
        steps.append((period, offset))
        steps.append((period, offset + size))
    if not steps:
        return np.full(len(times), window_end)
    ends = np.minimum.reduce([end_of(step, times - origin) + origin for step, origin in steps])
    if span in (GLOBAL, SHARED):
        return np.where(times == NO_TIME, NO_TIME, ends)
    ends = np.where(times < window_end, ends.clip(max=window_end), window_end + 1)
    return np.where(times < window_start, window_start, ends)


def windows_at(plan: Plan, time: int) -> list[Span]:
    """The sliding windows that cover a time, from the earliest."""
    assert plan.sliding
    size, period, offset = plan.sliding
    latest_start = time - (time - offset) % period
    starts = reversed(range(latest_start, time - size, -period))
    return [(start, start + size) for start in starts]


def events_by_window(
    plan: Plan, events: WindowedEvents, sharing: bool = True
) -> Iterator[tuple[Span, Batch]]:
    """The events that go to shared segments, under `SHARED`, and then the others under each of their windows.

    Without `sharing`, none go to shared segments.
    """
    windows = sorted(events.windows)
    batch = events.batch
    if plan.sliding and sharing:
        first_start, first_end = windows[0]
        last_start, _ = windows[-1]
        # The times that these windows cover and their neighbours on both sides do not.
        start = max(last_start, first_end - plan.sliding.period)
        end = min(first_end, last_start + plan.sliding.period)
        is_shared = (batch.time >= start) & (batch.time < end)
        if is_shared.any() and windows == windows_at(plan, start):
            yield SHARED, batch if is_shared.all() else batch[is_shared]
            batch = batch[~is_shared]
    if len(batch):
        for span in windows:
            yield span, batch


def rows_by_segment(
    keys: Sequence[bytes], span: Span, batch: Batch, ends: np.ndarray
) -> Iterator[tuple[Address, Rows]]:
    """The address and the rows of each segment that a window's events have, given their `segment_ends`.

    A segment's address has its end as the tick.
    """
    if GROUP not in batch.extra and ends.min() == ends.max():
        yield Address(keys[0], 0, span, int(ends[0])), slice(None)
        return
    # In windows of one microsecond, each different end is the start of a window of its own.
    for key_number, end, rows in split_rows(ends, batch.extra.get(GROUP), window=1):
        assert end is not None
        yield Address(keys[key_number], 0, span, end), rows
