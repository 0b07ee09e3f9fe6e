"""What every step of one run agrees on: the sketches, the lanes and the times of results.

A tick is the time of a result, which covers the events before it. Times are microseconds.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np

from beam_sketches.lanes.chunks import END, Span
from beam_sketches.model.contractions import Contraction, registered
from beam_sketches.model.quantities import MICROS, NO_TIME
from beam_sketches.model.times.spans import Calendar, Step, bounds_from, end_of, length_of, start_of
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch

GLOBAL: Span = (NO_TIME, END)
#: Two times of one stream that lie further apart than these ten years are taken for a broken clock.
WILD = 3650 * 86_400 * MICROS
#: Groups are built side by side while the `memory` of all their sketches is within this.
OPEN_BYTES = 16 << 20


class KeyCoder(Protocol):
    """A deterministic coder of Beam's."""

    def encode(self, key: object) -> bytes: ...
    def decode(self, data: bytes) -> object: ...


class Sliding(NamedTuple):
    """Windows of `size` that overlap. One starts at `offset`, and at every `period` before and after."""

    size: int
    period: int
    offset: int


@dataclass(frozen=True)
class Plan:
    """The settings. `key_coder` turns keys into bytes and back, and is None without keys."""

    label: str
    templates: list[Sketch]
    key_coder: KeyCoder | None = None
    every: Step | None = None
    wait: int = 0
    divert: bool = False
    tolerant: bool = False
    bounded: bool = True
    #: A whole number of times the usual length of `every`.
    retain: int | None = None
    halve_every: int | None = None
    windowed: bool = False
    #: How much longer than `wait` a stream's windows take events.
    allowed_lateness: int = 0
    expire_after: int | None = None
    remember: int | None = None
    #: For how long a stream's rosters gather requests. None if it has no rosters (see `streaming.roster`).
    period: int | None = None
    #: Whether they can: what an alarm sends must reach the lanes before their own alarms for that time fire.
    gathers: bool = True
    #: The sketches that an earlier release built for the same options, which a running job goes on with.
    former: list[Sketch] = field(default_factory=list)
    #: Whether events are sketched where they are, in no order (see `bounded.combining`).
    combine: bool = False
    #: With `combine`: the windows if they overlap, and whether there are earlier sketches to continue.
    sliding: Sliding | None = None
    continued: bool = False
    #: Unpickling these on a worker makes the users' contractions known there.
    contractions: tuple[Contraction, ...] = field(default_factory=registered)

    @cached_property
    def part_templates(self) -> list[Sketch]:
        """The sketches of one tick. With `retain`, those of a result share the memory."""
        if not (self.retain and self.every):
            return self.templates
        return [engine.part_of(sketch, self.retain // length_of(self.every)) for sketch in self.templates]

    @cached_property
    def lanes(self) -> int:
        """One for each shard, if the sketches split items alike and keys do not spread the work."""
        layouts = {(sketch.seed, sketch.shards) for sketch in self.templates if not engine.is_linear(sketch)}
        return layouts.pop()[1] if len(layouts) == 1 and self.key_coder is None and not self.combine else 1

    @cached_property
    def seed(self) -> int:
        """The seed that splits items over several lanes."""
        return next(sketch.seed for sketch in self.templates if not engine.is_linear(sketch))

    @cached_property
    def linear(self) -> bool:
        """Whether all the sketches take events in any order."""
        return all(map(engine.is_linear, self.templates))

    @cached_property
    def seeds(self) -> tuple[int, ...]:
        """The seeds of all the hashes that a lane uses. Seed 0 breaks ties in the order."""
        return tuple(sorted({sketch.seed for sketch in self.templates} | (set() if self.combine else {0})))

    @cached_property
    def needs_text(self) -> bool:
        """Whether a result, a late event or a dead letter can name an item."""
        asides = (self.divert or self.tolerant) and not self.combine
        return asides or any(map(engine.names_items, self.templates))

    @cached_property
    def folds(self) -> bool:
        """With `combine`, whether a result is put together from spans of time that follow one another."""
        return bool(self.every or self.sliding or self.continued)

    @cached_property
    def most_open(self) -> int:
        """How many sets of the sketches one process works on side by side."""
        return max(OPEN_BYTES // sum(sketch.memory for sketch in self.templates), 1)

    def key_bytes(self, key: object) -> bytes:
        """A key as lanes know it."""
        return b"" if self.key_coder is None else self.key_coder.encode(key)

    def with_key(self, key: bytes, value: object) -> object:
        """An output element."""
        return value if self.key_coder is None else (self.key_coder.decode(key), value)

    def tick_after(self, time: int, span: Span) -> int:
        """The window's first tick that covers an event at this time."""
        return min(end_of(self.every, time), span[1]) if self.every else span[1]

    def retained_since(self, tick: int) -> int:
        """With `retain`, the earliest time that a tick's result covers."""
        if not isinstance(self.every, Calendar):
            return tick - (self.retain or 0)
        for _ in range((self.retain or 0) // length_of(self.every)):
            tick = start_of(self.every, tick - 1)
        return tick

    def round_up(self, time: int) -> int:
        """The first end of a period from this time on. Without periods, the time itself."""
        return min(-(-time // self.period) * self.period if self.period else time, END)

    def round_down(self, time: int) -> int:
        """The last end of a period up to this time."""
        return time // self.period * self.period if self.period and time < END else time

    def ticks_of(self, times: np.ndarray, span: Span) -> list[int]:
        """The first tick after each of the times, in order. Bounded input needs the outer two only."""
        if not self.every:
            return [span[1]]
        times = times[times != NO_TIME]
        if self.bounded and len(times):
            times = np.array([times.min(), times.max()])
        inside = np.maximum(times, span[0])
        return np.unique(np.minimum(end_of(self.every, inside), span[1])).tolist()

    def schedule(self, span: Span, first: int, last: int, resumed_until: int) -> Iterable[int]:
        """A window's ticks, given its events' first and last (`last` is `NO_TIME` if they have none)."""
        if self.every and resumed_until != NO_TIME:
            resumed = self.tick_after(resumed_until, span)
            first, last = (resumed if last == NO_TIME else max(first, resumed)), max(last, resumed)
        if not self.every or last == NO_TIME:
            return [span[1]]
        if span == GLOBAL:
            return bounds_from(self.every, first, last + 1)
        return chain(bounds_from(self.every, first, span[1]), [span[1]])


def check_combining(
    templates: list[Sketch], halve_every: int | None, flag: str, spell: Callable[[str], str] = str
) -> None:
    """Refuse what cannot be counted without order. `flag` is how the user asked for that."""
    way_out = f"leave out {flag} to have the events put in order"
    if halve_every:
        raise ValueError(
            f"{flag} cannot take {spell('halve_every')}, which needs the events in order; {way_out}"
        )
    for sketch in templates:
        if engine.keeps_times(sketch):
            raise ValueError(
                f"{flag} cannot build {engine.description(sketch)}, whose history is for deletions by time, "
                f"which need the events in order; {way_out}"
            )
        try:
            engine.require_addable(sketch)
        except ValueError as error:
            raise ValueError(f"{flag} adds sketches up, but {error}; {way_out}") from error


def check_ageing(
    templates: list[Sketch],
    every: Step | None,
    retain: Step | None,
    halve_every: int | None,
    spell: Callable[[str], str] = str,
) -> None:
    """Refuse retention or decay that these sketches cannot have. `spell` words an option's name."""
    if retain and halve_every:
        raise ValueError(f"give {spell('retain')} or {spell('halve_every')}, not both")
    by_months = {isinstance(step, Calendar) and step.months > 0 for step in (every, retain)}
    parts, rest = divmod(length_of(retain), length_of(every)) if retain and every else (0, 0)
    if retain and (not parts or rest or len(by_months) > 1):
        raise ValueError(f"{spell('retain')} must be a multiple of {spell('every')}, which it needs")
    for sketch in templates:
        try:
            if parts:
                engine.part_of(sketch, parts)
            if halve_every:
                engine.require_halving(sketch)
        except ValueError as error:
            if parts:
                what = f"{spell('retain')} adds up {parts:,} sketches that share the memory"
                raise ValueError(f"{what}, but {error}") from error
            raise ValueError(f"{spell('halve_every')} scales every count, but {error}") from error
