"""What every step of one transform agrees on: the sketches, the lanes and the times of results.

A tick is the time of a result, which covers the events before it. Times are microseconds.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from apache_beam.transforms.window import GlobalWindow, IntervalWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.model.contractions import Contraction, registered
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.records import Span

#: The end of the global window, after every event.
END = 2**62
GLOBAL: Span = (NO_TIME, END)


@dataclass(frozen=True)
class Plan:
    """A transform's settings. `key_coder` is None without keys."""

    label: str
    templates: list[Sketch]
    key_coder: Any
    every: int | None
    wait: int
    divert: bool
    tolerant: bool
    bounded: bool
    #: Unpickling these on a worker makes the users' contractions known there.
    contractions: tuple[Contraction, ...] = field(default_factory=registered)

    @cached_property
    def lanes(self) -> int:
        """One for each shard, if the sketches split items alike and keys do not spread the work."""
        layouts = {(sketch.seed, sketch.shards) for sketch in self.templates if not sketch._linear}
        return layouts.pop()[1] if len(layouts) == 1 and self.key_coder is None else 1

    @cached_property
    def seed(self) -> int:
        """The seed that splits items over several lanes."""
        return next(sketch.seed for sketch in self.templates if not sketch._linear)

    @cached_property
    def linear(self) -> bool:
        """Whether all the sketches take events in any order."""
        return all(sketch._linear for sketch in self.templates)

    def with_key(self, key: bytes, value: Any) -> Any:
        """An output element."""
        return value if self.key_coder is None else (self.key_coder.decode(key), value)

    def tick_after(self, time: int, span: Span) -> int:
        """The window's first tick that covers an event at this time."""
        return min((time // self.every + 1) * self.every, span[1]) if self.every else span[1]

    def ticks_of(self, times: np.ndarray, span: Span) -> list[int]:
        """The first tick after each of the times, in order. Bounded input needs the outer two only."""
        if not self.every:
            return [span[1]]
        times = times[times != NO_TIME]
        if self.bounded and len(times):
            times = np.array([times.min(), times.max()])
        inside = np.maximum(times, span[0])
        return np.unique(np.minimum((inside // self.every + 1) * self.every, span[1])).tolist()

    def schedule(self, span: Span, first: int, last: int, floor: int) -> Iterable[int]:
        """A window's ticks, given its events' first and last (`last` is `NO_TIME` if they have none)."""
        if self.every and floor != NO_TIME:
            resumed = self.tick_after(floor, span)
            first, last = (resumed if last == NO_TIME else max(first, resumed)), max(last, resumed)
        if not self.every or last == NO_TIME:
            return [span[1]]
        if span == GLOBAL:
            return range(first, last + 1, self.every)
        return chain(range(first, span[1], self.every), [span[1]])


def span_of(window: Any) -> Span:
    """A Beam window's bounds."""
    if isinstance(window, GlobalWindow):
        return GLOBAL
    if not isinstance(window, IntervalWindow):
        raise TypeError(f"windows must be global or intervals, not {type(window).__name__}")
    return max(window.start.micros, -END), min(window.end.micros, END - 1)


def window_of(span: Span) -> Any:
    """The inverse of `span_of`."""
    return GlobalWindow() if span == GLOBAL else IntervalWindow(*(Timestamp(micros=time) for time in span))


def just_before(tick: int) -> Timestamp:
    """The last instant of a window that ends at `tick`."""
    return GlobalWindow().max_timestamp() if tick >= END else Timestamp(micros=tick - 1)
