"""From a key's panes to its results: each pane's forgets erase from those before it, and the rest adds up."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

from beam_sketches.bounded.combining.parts import Adder, Part
from beam_sketches.bounded.combining.sifting import SHARED, windows_at
from beam_sketches.bounded.replay import checked_schedule
from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.plan import END, Plan
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch


class Pane(NamedTuple):
    """A pane's end, what its part says of the results that it calls for, and a way to get that part."""

    end: int
    due: bool
    insertions: int
    part: Callable[[], Part]

    @staticmethod
    def of(end: int, part: Part, fetch: Callable[[], Part] | None = None) -> "Pane":
        """With `fetch`, the part itself is not kept."""
        return Pane(end, part.due, part.insertions, fetch or (lambda: part))


def _ticks(plan: Plan, span: Span, panes: Sequence[Pane], resumed_until: int) -> Iterable[int]:
    """As the ordered way has them. A request calls for a tick once there is an event before it."""
    if not plan.every:
        return [span[1]]
    timeless = any(pane.end == NO_TIME and pane.insertions for pane in panes)
    timed = [pane for pane in panes if pane.end != NO_TIME]
    if not (starts := [pane.end for pane in timed if pane.due or timeless]):
        return checked_schedule(plan, span, END, NO_TIME, resumed_until)
    ends = min(starts), max(pane.end for pane in timed)
    first, last = (plan.tick_after(max(end - 1, span[0]), span) for end in ends)
    return checked_schedule(plan, span, first, last, resumed_until)


def fold(
    plan: Plan,
    span: Span,
    panes: Sequence[Pane],
    earlier: list[Sketch] | None = None,
    salt: int | None = None,
) -> Iterator[tuple[int, list[Sketch], bool]]:
    """Each of a window's ticks, with its sketches and whether it is the last. `earlier` ones go first."""
    by_end = defaultdict(list)
    for pane in panes:
        by_end[pane.end].append(pane)
    coming = deque(sorted(by_end))
    total, retained = Adder(plan, salt=salt), deque[tuple[int, Adder]]()
    if earlier:
        total.add_sketches(earlier)
    ticks = _ticks(plan, span, panes, engine.last_time(earlier) if earlier else NO_TIME)
    for tick, following in pairwise(chain(ticks, [NO_TIME])):
        ends = []
        while coming and (coming[0] <= tick or tick == span[1]):
            ends.append(coming.popleft())
        new, forgotten = _since(plan, [by_end[end] for end in ends], salt and salt ^ tick % 2**60)
        if plan.retain:
            since = plan.retained_since(tick)
            while retained and retained[0][0] <= since:
                retained.popleft()
            total = Adder(plan, salt=salt)
            for _, adder in retained:
                adder.forget(forgotten)
                total.add_all_of(adder)
            retained.append((tick, new))
        else:
            total.forget(forgotten)
        total.add_all_of(new)
        last = following == NO_TIME
        yield tick, total.sketches(copy=not (last or plan.retain)), last


def _since(plan: Plan, groups: list[list[Pane]], salt: int | None) -> tuple[Adder, list[bytes]]:
    """The sum of panes, given in groups of one end and in order of time, and all that they forgot."""
    total, forgotten = Adder(plan, plan.part_templates, salt), list[bytes]()
    for group in reversed(groups):
        adder = Adder(plan, plan.part_templates, salt and salt + len(forgotten) + 1)
        for pane in group:
            adder.add(pane.part())
        adder.forget(forgotten)
        forgotten += adder.forgotten
        total.add_all_of(adder)
    return total, forgotten


# Neighbouring sliding windows are worked out together, in blocks of as many as overlap. So a shared pane
# goes to two blocks, and not to each of its windows.


def block_of(plan: Plan, span: Span) -> Span:
    """The range of starts of the windows that are worked out with this one."""
    if not plan.sliding:
        return span
    size, period, offset = plan.sliding
    length = -(-size // period) * period
    first = span[0] - (span[0] - offset) % length
    return first, first + length


def blocks_of(plan: Plan, span: Span, end: int) -> set[Span]:
    """The blocks that need a pane."""
    windows = windows_at(plan, end - 1) if span == SHARED else [span]
    return {block_of(plan, windows[0]), block_of(plan, windows[-1])}


def by_window(plan: Plan, block: Span, panes: Iterable[tuple[Span, Pane]]) -> dict[Span, list[Pane]]:
    """The panes of each of a block's windows."""
    windows = defaultdict(list)
    for span, pane in panes:
        for window in windows_at(plan, pane.end - 1) if span == SHARED else [span]:
            if block_of(plan, window) == block:
                windows[window].append(pane)
    return windows
