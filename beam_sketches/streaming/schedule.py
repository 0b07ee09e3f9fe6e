"""The results that a streaming lane has yet to give."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.plan import END, GLOBAL, WILD, Plan
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Calendar, end_of, length_of, longest

#: A gap between events gets no results if it is longer than this many ticks, or than `WILD`.
MOST_QUIET = 10_000


class _Run(NamedTuple):
    """Consecutive ticks, with both ends included.

    A run that was all given has its first after its last, and stays to say where a gap began.
    """

    first: int
    last: int


#: The only run of an open window that has no ticks so far.
_NO_TICKS = _Run(first=END, last=NO_TIME)


class Schedule:
    """For each open window, the runs of ticks that are still to give, in order.

    Only the global window has several runs. Any other has all ticks from its first event to its end.
    """

    def __init__(self, plan: Plan, stored: Iterable[tuple[Span, int, int]]) -> None:
        self._plan = plan
        self._runs: dict[Span, list[_Run]] = {}
        for span, first, last in stored:
            run = _NO_TICKS
            if self._is_running_tick(last):
                run = _Run(self._aligned(first, span), self._aligned(last, span))
            self._runs.setdefault(span, []).append(run)

    def __contains__(self, span: Span) -> bool:
        return span in self._runs

    def windows(self) -> list[Span]:
        """The open windows, in order."""
        return sorted(self._runs)

    def stored(self) -> list[tuple[Span, int, int]]:
        """What the constructor takes as `stored`."""
        return [(span, run.first, run.last) for span in self.windows() for run in self._runs[span]]

    def _is_running_tick(self, tick: int) -> bool:
        """Whether this is the time of a result that `every` asks for."""
        return bool(self._plan.every) and tick not in (NO_TIME, END)

    def _aligned(self, tick: int, span: Span) -> int:
        """The window's first tick from this one on. An updated job finds ticks of its former `every`."""
        return self._plan.tick_after(tick - 1, span)

    def has(self, span: Span, tick: int) -> bool:
        """Whether this tick is scheduled."""
        return any(first <= tick <= last for first, last in self._runs.get(span, []))

    def add(self, span: Span, ticks: Iterable[int]) -> list[int]:
        """Open the window if it is new, and schedule these ticks too. Returns the new ones among them."""
        aligned = {self._aligned(tick, span) for tick in ticks if self._is_running_tick(tick)}
        new_ticks = [tick for tick in sorted(aligned) if not self.has(span, tick)]
        runs = [run for run in self._runs.get(span, []) if run != _NO_TICKS]
        runs += [_Run(tick, tick) for tick in new_ticks]
        self._runs[span] = self._merged(span, runs) or [_NO_TICKS]
        return new_ticks

    def _merged(self, span: Span, runs: list[_Run]) -> list[_Run]:
        """The runs in order, joined across their gaps. Only in the global window do long gaps stay."""
        every = self._plan.every
        longest_gap = min(MOST_QUIET * length_of(every or 0), max(WILD, longest(every)))
        merged: list[_Run] = []
        # A run that was all given is placed by its last tick, which is the lower of its two.
        for run in sorted(runs, key=min):
            if merged and (span != GLOBAL or run.first - merged[-1].last <= longest_gap):
                previous = merged[-1]
                merged[-1] = _Run(min(previous.first, run.first), max(previous.last, run.last))
            else:
                merged.append(run)
        return merged

    def coming(self, span: Span, resumed_until: int, has_ended: bool) -> Iterator[int]:
        """The window's ticks still to give. One with no timed event has none until it `has_ended`."""
        runs = self._runs[span]
        if runs == [_NO_TICKS] and not has_ended:
            return
        previous = NO_TIME
        for run in runs:
            for tick in self._plan.schedule(span, run.first, run.last, resumed_until):
                if tick > previous:
                    previous = tick
                    yield tick

    def mark_given(self, span: Span, tick: int) -> None:
        """Take the ticks up to this one off the schedule."""
        every = self._plan.every
        next_tick = end_of(every, tick) if isinstance(every, Calendar) else tick + (every or 0)
        remaining = [run for run in self._runs[span] if run.last > tick]
        if remaining and remaining[0].first <= tick:
            remaining[0] = _Run(next_tick, remaining[0].last)
        else:
            # The tick was the last of its run, which stays as one that was all given.
            remaining.insert(0, _Run(next_tick, tick))
        self._runs[span] = remaining

    def close(self, span: Span) -> None:
        """Take the window off the schedule."""
        del self._runs[span]

    def last_tick(self, span: Span) -> int:
        """The latest tick that was given or is scheduled; `NO_TIME` if there is none."""
        return self._runs[span][-1].last

    def next_tick(self, span: Span) -> int:
        """The first tick that was not given, whether it is scheduled or not; `END` if none is known."""
        return min(self._runs[span][0].first, END)
