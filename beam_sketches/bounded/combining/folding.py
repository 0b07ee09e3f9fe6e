"""From a key's segments to its results: each segment's forgets erase from those before, and the rest adds up.

Neighbouring sliding windows are worked out together, in blocks of as many as overlap. So a shared segment
goes to two blocks, and not to each of its windows.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

from beam_sketches.bounded.combining.parts import SALT_BITS, Adder, SegmentPart
from beam_sketches.bounded.combining.placement import SHARED, windows_at
from beam_sketches.bounded.replay import checked_schedule
from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.plan import END, Plan
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch


class Segment(NamedTuple):
    """A segment's end, and a way to get its part. `due` and `insertions` are the part's, and settle ticks."""

    end: int
    due: bool
    insertions: int
    get_part: Callable[[], SegmentPart]

    @staticmethod
    def of(end: int, part: SegmentPart, fetch: Callable[[], SegmentPart] | None = None) -> "Segment":
        """The segment of a part. With `fetch`, which gets the part again, the part itself is not kept."""
        return Segment(end, part.due, part.insertions, fetch or (lambda: part))


class Folded(NamedTuple):
    """A window's result at one tick."""

    tick: int
    sketches: list[Sketch]
    is_last: bool


def _ticks(plan: Plan, span: Span, segments: Sequence[Segment], resumed_until: int) -> Iterable[int]:
    """The ticks that a window would have if its events were put in order.

    A segment that has only requests calls for a tick once there is an event before it.
    """
    window_start, window_end = span
    if not plan.every:
        return [window_end]
    has_timeless_insertions = any(segment.end == NO_TIME and segment.insertions for segment in segments)
    timed = [segment for segment in segments if segment.end != NO_TIME]
    due_ends = [segment.end for segment in timed if segment.due or has_timeless_insertions]
    if not due_ends:
        return checked_schedule(plan, span, END, NO_TIME, resumed_until)
    first_end = min(due_ends)
    last_end = max(segment.end for segment in timed)
    first_tick = plan.tick_after(max(first_end - 1, window_start), span)
    last_tick = plan.tick_after(max(last_end - 1, window_start), span)
    return checked_schedule(plan, span, first_tick, last_tick, resumed_until)


def fold(
    plan: Plan,
    span: Span,
    segments: Sequence[Segment],
    earlier: list[Sketch] | None = None,
    salt: int | None = None,
) -> Iterator[Folded]:
    """A window's result at each of its ticks. The sketches of an `earlier` run go before all segments.

    With a `salt`, every run gives the same results.
    """
    _, window_end = span
    by_end = defaultdict(list)
    for segment in segments:
        by_end[segment.end].append(segment)
    coming_ends = deque(sorted(by_end))
    total = Adder(plan, salt=salt)
    resumed_until = NO_TIME
    if earlier:
        total.add_sketches(earlier)
        resumed_until = engine.last_time(earlier)
    # With retention: each retained tick, and the sum of the segments that were new at it.
    retained: deque[tuple[int, Adder]] = deque()
    ticks = _ticks(plan, span, segments, resumed_until)
    for tick, next_tick in pairwise(chain(ticks, [NO_TIME])):
        new_segments = []
        while coming_ends and (coming_ends[0] <= tick or tick == window_end):
            new_segments.append(by_end[coming_ends.popleft()])
        salt_of_tick = salt ^ (tick % 2**SALT_BITS) if salt else salt
        new, forgotten = _add_up(plan, new_segments, salt_of_tick)
        if plan.retain:
            total = Adder(plan, salt=salt)
            _add_retained(total, retained, plan.retained_since(tick), forgotten)
            retained.append((tick, new))
        else:
            total.forget(forgotten)
        total.add_all_of(new)
        is_last = next_tick == NO_TIME
        total_goes_on = not is_last and not plan.retain
        yield Folded(tick, total.sketches(copy=total_goes_on), is_last)


def _add_retained(
    total: Adder, retained: deque[tuple[int, Adder]], since: int, forgotten: list[bytes]
) -> None:
    """Let go of the ticks up to `since`. Erase what was forgotten from the rest, and add them to `total`."""
    while retained:
        oldest_tick, _ = retained[0]
        if oldest_tick > since:
            break
        retained.popleft()
    for _, adder in retained:
        adder.forget(forgotten)
        total.add_all_of(adder)


def _add_up(plan: Plan, by_time: list[list[Segment]], salt: int | None) -> tuple[Adder, list[bytes]]:
    """The sum of some segments, and all that they forgot. They come in order of time, in a list for each end.

    The latest go first, so that each meets all the forgets that follow it.
    """
    total = Adder(plan, plan.part_templates, salt)
    forgotten: list[bytes] = []
    for segments in reversed(by_time):
        own_salt = salt + len(forgotten) + 1 if salt else salt
        adder = Adder(plan, plan.part_templates, own_salt)
        for segment in segments:
            adder.add(segment.get_part())
        adder.forget(forgotten)
        forgotten += adder.forgotten
        total.add_all_of(adder)
    return total, forgotten


def block_of(plan: Plan, span: Span) -> Span:
    """A window's block: the range of starts of the sliding windows that are worked out with it.

    Any other window is its own block.
    """
    if not plan.sliding:
        return span
    window_start, _ = span
    size, period, offset = plan.sliding
    overlapping = (size + period - 1) // period
    length = overlapping * period
    block_start = window_start - (window_start - offset) % length
    return block_start, block_start + length


def blocks_of(plan: Plan, span: Span, end: int) -> set[Span]:
    """The blocks that need the segment with this window and end."""
    windows = windows_at(plan, end - 1) if span == SHARED else [span]
    return {block_of(plan, windows[0]), block_of(plan, windows[-1])}


def by_window(plan: Plan, block: Span, segments: Iterable[tuple[Span, Segment]]) -> dict[Span, list[Segment]]:
    """The segments of each of a block's windows. Each comes with its window, which may be `SHARED`."""
    found = defaultdict(list)
    for span, segment in segments:
        windows = windows_at(plan, segment.end - 1) if span == SHARED else [span]
        for window in windows:
            if block_of(plan, window) == block:
                found[window].append(segment)
    return found
