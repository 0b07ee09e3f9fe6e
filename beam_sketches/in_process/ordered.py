"""The in-process driver: files in, sketches out, in fixed memory and without Beam.

It has one lane for each group and window, and keeps only a few open. A window closes when the order has
passed it. With many groups, the events are taken group by group, and small groups need no lane.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np

from beam_sketches.bounded.replay import Replay
from beam_sketches.in_process import small
from beam_sketches.in_process.small import Small
from beam_sketches.in_process.sources import Source
from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.order import OutOfOrderError
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.ring import open_lane
from beam_sketches.lanes.windows import run_bounds, split_rows
from beam_sketches.model.batch import GROUP, Batch, constant
from beam_sketches.model.times.spans import Step, end_of, start_of
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.scopes import Scope

T = TypeVar("T")


class Built(NamedTuple):
    """The sketches of a scope, which the next events change. `last` marks a lane's last result."""

    scope: Scope
    sketches: list[Sketch]
    last: bool


def expected_scopes(earlier: Iterable[Scope], grouped: bool, window: Step | None) -> list[Scope]:
    """The scopes that get a result even with no events.

    Those are the scopes of the earlier sketches, and the whole input if it has no groups and no windows.
    """
    scopes = list(earlier)
    if not grouped and not window and Scope() not in scopes:
        scopes.append(Scope())
    return scopes


def span_of(scope: Scope) -> Span:
    """The scope's window, or else the global one."""
    if scope.start is None or scope.end is None:
        return GLOBAL
    return scope.start, scope.end


def drive(
    plan: Plan,
    source: Source,
    consume: Callable[[Iterator[Built | Small]], T],
    *,
    grouped: bool,
    window: Step | None,
    earlier: Mapping[Scope, list[Sketch]],
) -> T:
    """What `consume` makes of all results. It may be cut short and called again from the start."""

    def consume_results(batches: Iterator[Batch]) -> T:
        return consume(_Run(plan, source, grouped, window, earlier).results(batches))

    return source.in_order(consume_results)


class _Run:
    """One pass over the events."""

    def __init__(
        self,
        plan: Plan,
        source: Source,
        grouped: bool,
        window: Step | None,
        earlier: Mapping[Scope, list[Sketch]],
    ) -> None:
        self._plan = plan
        self._source = source
        self._grouped = grouped
        self._window = window
        self._earlier = earlier
        #: The scopes that have a lane now.
        self._open: dict[Scope, Replay] = {}
        #: The scopes that get a result even with no events, and have had no lane yet. It is an ordered set.
        self._expected = dict.fromkeys(expected_scopes(earlier, grouped, window))
        self._most_open_groups = plan.most_open
        self._most_small_events = small.most_events(plan)

    def results(self, batches: Iterator[Batch]) -> Iterator[Built | Small]:
        """All results of ordered events, each as soon as it is ready."""
        for batch in batches:
            yield from self._feed(batch)
        for scope in [*self._open, *self._expected]:
            yield from self._close(scope)

    def _scope(self, group_number: int, window_start: int | None) -> Scope:
        group = self._source.groups.names[group_number] if self._grouped else None
        if window_start is None or not self._window:
            return Scope(group)
        return Scope(group, window_start, end_of(self._window, window_start))

    def _feed(self, batch: Batch) -> Iterator[Built | Small]:
        """Apply the next events, and give the results that they complete."""
        by_group = self._source.by_group
        if not by_group and len(self._source.groups.names) > self._most_open_groups:
            raise OutOfOrderError  # which has the source start again, group by group
        comes_scope_by_scope = by_group or (self._window and not self._grouped)
        if self._most_small_events and comes_scope_by_scope:
            batch = yield from self._without_small(batch)
        for group_number, window_start, rows in split_rows(batch.time, batch.extra.get(GROUP), self._window):
            scope = self._scope(group_number, window_start)
            # The order has passed this group's other windows and, if it goes by group, all other groups.
            for other in list(self._open):
                if (by_group or other.group == scope.group) and other != scope:
                    yield from self._close(other)
            replay = self._replay_of(scope)
            for tick in replay.feed(batch[rows]):
                assert isinstance(tick, int)  # this plan diverts nothing and tolerates nothing
                yield Built(scope._replace(end=tick), replay.lane.at(tick), last=False)

    def _without_small(self, batch: Batch) -> Generator[Small, None, Batch]:
        """Of events that come scope after scope, give the small scopes, and return the other events."""
        zeros = constant(len(batch), 0)
        group_numbers = batch.extra.get(GROUP, zeros)
        window_starts = start_of(self._window, batch.time) if self._window else zeros
        bounds = run_bounds(group_numbers, window_starts)
        is_small = small.are_small(batch, bounds, self._most_small_events)
        # The first and the last scope may have events in other batches.
        is_small[0] = False
        is_small[-1] = False
        first_rows = bounds[:-1][is_small]
        scopes = list(
            map(self._scope, group_numbers[first_rows].tolist(), window_starts[first_rows].tolist())
        )
        if self._earlier:
            # A scope that continues earlier sketches needs a lane.
            is_new = [scope not in self._earlier for scope in scopes]
            is_small[np.flatnonzero(is_small)] = is_new
            scopes = list(compress(scopes, is_new))
        if not scopes:
            return batch
        yield Small(
            scopes,
            *small.chosen_runs(batch, bounds, is_small),
            forgets_applied=False,
            sketched=self._sketched,
        )
        _, other_events = small.chosen_runs(batch, bounds, ~is_small)
        return other_events

    def _sketched(self, events: Batch) -> list[Sketch]:
        """New sketches of one scope's ordered events."""
        sketches = list(map(engine.empty_like, self._plan.templates))
        for sketch in sketches:
            engine.apply(sketch, events)
        return sketches

    def _replay_of(self, scope: Scope) -> Replay:
        """The replay of the scope's lane, which is opened with its earlier sketches if it is not open."""
        if scope not in self._open:
            lane = open_lane(self._plan, b"", span_of(scope))
            if scope in self._earlier:
                sketches = self._earlier[scope]
                lane.resume(sketches, engine.last_time(sketches))
            self._expected.pop(scope, None)
            self._open[scope] = Replay(lane)
        return self._open[scope]

    def _close(self, scope: Scope) -> Iterator[Built]:
        """Give the scope's remaining results, and let go of its lane."""
        replay = self._replay_of(scope)
        del self._open[scope]
        ticks = list(replay.finish())
        for tick in ticks:
            end = None if tick == END else tick
            yield Built(scope._replace(end=end), replay.lane.at(tick), last=tick == ticks[-1])
