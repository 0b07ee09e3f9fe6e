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

#: The span of Beam's global window.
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
    """The settings of one run. Lengths of time are microseconds too."""

    #: What messages call the transform or command.
    label: str
    #: Empty sketches, like those that each result has.
    templates: list[Sketch]
    #: Turns keys into bytes and back. None if there are no keys.
    key_coder: KeyCoder | None = None
    #: The step between the ticks of running results.
    every: Step | None = None
    #: How long a stream waits for events that come out of order.
    wait: int = 0
    #: Whether late events go to an output of their own.
    divert: bool = False
    #: Whether bad events go to an output of their own. Else they fail the run.
    tolerant: bool = False
    bounded: bool = True
    #: How far back a result reaches: a whole number of times the usual length of `every`.
    retain: int | None = None
    halve_every: int | None = None
    windowed: bool = False
    #: How much longer than `wait` a stream's windows take events.
    allowed_lateness: int = 0
    expire_after: int | None = None
    remember: int | None = None
    #: For how long a stream's rosters gather requests. None if it has no rosters (see `streaming.roster`).
    period: int | None = None
    #: Whether rosters can gather requests. For that, what a timer sends must reach the lanes before their own
    #: timers for that time fire.
    gathers: bool = True
    #: The sketches that an earlier release built for the same options, which a running job goes on with.
    former: list[Sketch] = field(default_factory=list)
    #: Whether events are sketched where they are, in no order (see `bounded.combining`).
    combine: bool = False
    #: With `combine`, the windows if they overlap.
    sliding: Sliding | None = None
    #: With `combine`, whether there are earlier sketches to continue.
    continued: bool = False
    #: Unpickling these on a worker makes the users' contractions known there.
    contractions: tuple[Contraction, ...] = field(default_factory=registered)

    @cached_property
    def part_templates(self) -> list[Sketch]:
        """The sketches of one tick. With `retain`, those of a result share the memory."""
        if not (self.retain and self.every):
            return self.templates
        retained_ticks = self.retain // length_of(self.every)
        return [engine.part_of(sketch, retained_ticks) for sketch in self.templates]

    @cached_property
    def lanes(self) -> int:
        """How many lanes a key has.

        That is one for each shard if the sketches all split items alike, and else 1. It is also 1 with keys
        or with `combine`, which spread the work by themselves.
        """
        splits = {(sketch.seed, sketch.shards) for sketch in self.templates if not engine.is_linear(sketch)}
        if len(splits) != 1 or self.key_coder is not None or self.combine:
            return 1
        _seed, shards = splits.pop()
        return shards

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
        seeds = {sketch.seed for sketch in self.templates}
        if not self.combine:
            seeds.add(0)
        return tuple(sorted(seeds))

    @cached_property
    def needs_text(self) -> bool:
        """Whether a result, a late event or a dead letter can name an item."""
        lanes_give_side_outputs = (self.divert or self.tolerant) and not self.combine
        return lanes_give_side_outputs or any(map(engine.names_items, self.templates))

    @cached_property
    def folds(self) -> bool:
        """With `combine`, whether a result is put together from segments of time that follow one another."""
        return bool(self.every or self.sliding or self.continued)

    @cached_property
    def most_open(self) -> int:
        """How many sets of the sketches one process works on side by side."""
        return max(OPEN_BYTES // sum(sketch.memory for sketch in self.templates), 1)

    def key_bytes(self, key: object) -> bytes:
        """A key as lanes know it."""
        return b"" if self.key_coder is None else self.key_coder.encode(key)

    def with_key(self, key: bytes, value: object) -> object:
        """An output element: the value, in a pair behind its decoded key if there are keys."""
        return value if self.key_coder is None else (self.key_coder.decode(key), value)

    def tick_after(self, time: int, span: Span) -> int:
        """The window's first tick that covers an event at this time."""
        _, end = span
        return min(end_of(self.every, time), end) if self.every else end

    def retained_since(self, tick: int) -> int:
        """With `retain`, the earliest time that a tick's result covers."""
        return retained_since(tick, self.every, self.retain or 0)

    def round_up(self, time: int) -> int:
        """The first end of a period from this time on, or else the time itself. It is never after `END`."""
        if self.period:
            whole_periods = (time + self.period - 1) // self.period
            time = whole_periods * self.period
        return min(time, END)

    def round_down(self, time: int) -> int:
        """The last end of a period up to this time. Without periods, and from `END` on, the time itself."""
        if self.period and time < END:
            return time // self.period * self.period
        return time

    def ticks_of(self, times: np.ndarray, span: Span) -> list[int]:
        """The first tick after each of the times, in order. Bounded input needs the outer two only."""
        start, end = span
        if not self.every:
            return [end]
        times = times[times != NO_TIME]
        if self.bounded and len(times):
            times = np.array([times.min(), times.max()])
        ticks = end_of(self.every, np.maximum(times, start))
        return np.unique(np.minimum(ticks, end)).tolist()

    def schedule(self, span: Span, first: int, last: int, resumed_until: int) -> Iterable[int]:
        """All of a window's ticks, given the first and the last that its events call for.

        `last` is `NO_TIME` if they call for none. No tick comes before the one that covers `resumed_until`.
        """
        _, end = span
        if not self.every:
            return [end]
        if resumed_until != NO_TIME:
            resumed = self.tick_after(resumed_until, span)
            first = resumed if last == NO_TIME else max(first, resumed)
            last = max(last, resumed)
        if last == NO_TIME:
            return [end]
        if span == GLOBAL:
            return bounds_from(self.every, first, last + 1)
        return chain(bounds_from(self.every, first, end), [end])


def retained_since(tick: int, every: Step | None, retain: int) -> int:
    """The earliest time that a tick's result covers, if it retains a time of this usual length."""
    if not isinstance(every, Calendar):
        return tick - retain
    # A calendar's steps differ in length, so go back one at a time.
    since = tick
    for _ in range(retain // length_of(every)):
        since = start_of(every, since - 1)
    return since


def check_combining(
    templates: list[Sketch], halve_every: int | None, flag: str, spell: Callable[[str], str] = str
) -> None:
    """Refuse what cannot be counted without order.

    `flag` is how the user asked for that, and `spell` words an option's name.
    """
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
    if retain:
        _check_retention(templates, every, retain, spell)
    if halve_every:
        try:
            for sketch in templates:
                engine.require_halving(sketch)
        except ValueError as error:
            raise ValueError(f"{spell('halve_every')} scales every count, but {error}") from error


def _check_retention(
    templates: list[Sketch], every: Step | None, retain: Step, spell: Callable[[str], str]
) -> None:
    """Refuse a `retain` that is no whole number of ticks, or sketches that cannot be kept tick by tick."""
    ticks = ticks_retained(every, retain) if every else 0
    if not ticks:
        raise ValueError(f"{spell('retain')} must be a multiple of {spell('every')}, which it needs")
    try:
        for sketch in templates:
            engine.part_of(sketch, ticks)
    except ValueError as error:
        what = f"{spell('retain')} adds up {ticks:,} sketches that share the memory"
        raise ValueError(f"{what}, but {error}") from error


def ticks_retained(step: Step, whole: Step) -> int:
    """How many steps make the whole, or 0 if no whole number does. Months go only into months."""
    if _is_in_months(step) != _is_in_months(whole):
        return 0
    times, rest = divmod(length_of(whole), length_of(step))
    return 0 if rest else times


def _is_in_months(step: Step) -> bool:
    return isinstance(step, Calendar) and step.months > 0
