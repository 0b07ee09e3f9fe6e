"""The results that a streaming lane has yet to give."""

from collections.abc import Iterable, Iterator
from itertools import chain

from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.plan import END, GLOBAL, WILD, Plan
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Calendar, end_of, length_of, longest

#: A quiet spell of more ticks than this, or a `WILD` one, gets no results.
MOST_QUIET = 10_000
_NO_TICKS = (END, NO_TIME)


class Schedule:
    """For each open window, runs of ticks from a first to a last.

    A run that was all given has its first after its last, and stays to say where a quiet spell began.
    Only the global window has several runs: any other ticks from its first event to its end.
    """

    def __init__(self, plan: Plan, stored: Iterable[tuple[Span, int, int]]) -> None:
        self._plan = plan
        self._runs: dict[Span, list[tuple[int, int]]] = {}
        for span, first, last in stored:
            run = (self._aligned(first, span), self._aligned(last, span))
            self._runs.setdefault(span, []).append(_NO_TICKS if self._is_no_tick(last) else run)

    def __contains__(self, span: Span) -> bool:
        return span in self._runs

    def windows(self) -> list[Span]:
        """The open windows, in order."""
        return sorted(self._runs)

    def stored(self) -> list[tuple[Span, int, int]]:
        """What the constructor takes."""
        return [(span, *run) for span in self.windows() for run in self._runs[span]]

    def _is_no_tick(self, tick: int) -> bool:
        return not self._plan.every or tick in (NO_TIME, END)

    def _aligned(self, tick: int, span: Span) -> int:
        """A job that was updated finds ticks of its former `every`."""
        return self._plan.tick_after(tick - 1, span)

    def has(self, span: Span, tick: int) -> bool:
        """Whether this tick is scheduled."""
        return any(first <= tick <= last for first, last in self._runs.get(span, []))

    def add(self, span: Span, ticks: Iterable[int]) -> list[int]:
        """Open the window if it is new, and schedule these ticks too. Returns the new ones among them."""
        ticks = sorted({self._aligned(tick, span) for tick in ticks if not self._is_no_tick(tick)})
        ticks = [tick for tick in ticks if not self.has(span, tick)]
        runs = [run for run in self._runs.get(span, []) if run != _NO_TICKS] + [(t, t) for t in ticks]
        every = longest(self._plan.every)
        quiet = min(MOST_QUIET * length_of(self._plan.every or 0), max(WILD, every))
        merged: list[tuple[int, int]] = []
        for first, last in sorted(runs, key=min):
            if merged and (span != GLOBAL or first - merged[-1][1] <= quiet):
                merged[-1] = min(merged[-1][0], first), max(merged[-1][1], last)
            else:
                merged.append((first, last))
        self._runs[span] = merged or [_NO_TICKS]
        return ticks

    def coming(self, span: Span, resumed_until: int, over: bool) -> Iterator[int]:
        """The window's ticks still to give. One with no timed event has none until it is `over`."""
        runs, previous = self._runs[span], NO_TIME
        if runs == [_NO_TICKS] and not over:
            return
        for tick in chain.from_iterable(self._plan.schedule(span, *run, resumed_until) for run in runs):
            if tick > previous:
                yield (previous := tick)

    def given(self, span: Span, tick: int) -> None:
        """Take the ticks up to this one off the schedule."""
        every = self._plan.every
        after = end_of(every, tick) if isinstance(every, Calendar) else tick + (every or 0)
        later = [run for run in self._runs[span] if run[1] > tick]
        if later and later[0][0] <= tick:
            self._runs[span] = [(after, later[0][1]), *later[1:]]
        else:
            self._runs[span] = [(after, tick), *later]

    def close(self, span: Span) -> None:
        """Take the window off the schedule."""
        del self._runs[span]

    def last(self, span: Span) -> int:
        """The latest tick that was given or is scheduled; `NO_TIME` if there is none."""
        return self._runs[span][-1][1]

    def next(self, span: Span) -> int:
        """The first tick that was not given, whether it is scheduled or not; `END` if none is known."""
        return min(self._runs[span][0][0], END)
