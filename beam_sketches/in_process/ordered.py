"""The in-process driver: files in, sketches out, in fixed memory and without Beam.

Events wait in memory until the order has passed their group and window, which is their scope. Scopes with few
events are then built together, as columns. A scope with many gets a lane, of which only a few are open. Where
too many events would have to wait, the source starts again, and gives them group by group.
"""

from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from beam_sketches.bounded.replay import Replay
from beam_sketches.in_process.columns import ColumnBuilder, Earlier
from beam_sketches.in_process.sources import Source
from beam_sketches.lanes.chunks import Span
from beam_sketches.lanes.order import OutOfOrderError, size_of
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.ring import open_lane
from beam_sketches.lanes.windows import Parts, scopes_of
from beam_sketches.model.batch import GROUP, NO_EVENTS, Batch
from beam_sketches.model.times.spans import Step
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many import sets
from beam_sketches.store.records import ExactRecords
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Scope, scopes_in

#: The events whose scopes are not complete, and have no lane, may take this much memory.
MOST_UNFINISHED_BYTES = 48 << 20
#: Feeding a lane takes as long as applying thousands of events, so about so many wait for each open one.
EVENTS_PER_LANE = 16_384
#: No more events wait for the sake of the lanes.
_MOST_FOR_LANES = 524_288

T = TypeVar("T")


class Built(NamedTuple):
    """The sketches of a scope, which the next events change. `last` marks a lane's last result."""

    scope: Scope
    sketches: list[Sketch]
    last: bool


class _Name(NamedTuple):
    """A scope as `Parts` knows it: its group's number, and its window's start."""

    group: int
    start: int


class _OpenLane(NamedTuple):
    scope: Scope
    replay: Replay


def span_of(scope: Scope) -> Span:
    """The scope's window, or else the global one."""
    if scope.start is None or scope.end is None:
        return GLOBAL
    return scope.start, scope.end


def drive(
    plan: Plan,
    source: Source,
    consume: Callable[[Iterator[Built | ExactRecords]], T],
    *,
    grouped: bool,
    window: Step | None,
    earlier: SavedSketches,
) -> T:
    """What `consume` makes of all results. It may be cut short and called again from the start."""

    def consume_results(batches: Iterator[Batch]) -> T:
        run = _Run(plan, source, grouped, window, ColumnBuilder(plan, earlier))
        return consume(run.results(batches) if grouped or window else run.results_of_whole(batches))

    return source.in_order(consume_results)


class _Run:
    """One pass over the events."""

    def __init__(
        self, plan: Plan, source: Source, grouped: bool, window: Step | None, columns: ColumnBuilder
    ) -> None:
        self._plan = plan
        self._source = source
        self._grouped = grouped
        self._window = window
        self._columns = columns
        self._open: dict[_Name, _OpenLane] = {}

    def results_of_whole(self, batches: Iterator[Batch]) -> Iterator[Built]:
        """The results where there are no groups and no windows. There is one even with no events."""
        lane = self._new_lane(Scope(), self._columns.take_earlier(Scope()))
        for batch in batches:
            yield from _feed(lane, batch)
        yield from _finish(lane)

    def results(self, batches: Iterator[Batch]) -> Iterator[Built | ExactRecords]:
        """All results of ordered events. The scopes of earlier sketches get one even with no events."""
        waiting: list[Batch] = []
        enough = 0
        for batch in batches:
            waiting.append(batch)
            if sum(map(len, waiting)) < enough and sum(map(size_of, waiting)) < MOST_UNFINISHED_BYTES:
                continue
            unfinished = yield from self._work_off(Batch.concat(waiting), is_end=False)
            if size_of(unfinished) > MOST_UNFINISHED_BYTES and not self._source.by_group:
                raise OutOfOrderError  # which has the source start again, group by group
            waiting = [unfinished] if len(unfinished) else []
            # Events that are left are looked at again only when they have doubled.
            enough = max(2 * len(unfinished), min(EVENTS_PER_LANE * len(self._open), _MOST_FOR_LANES))
        if waiting:
            yield from self._work_off(Batch.concat(waiting), is_end=True)
        for lane in self._open.values():
            yield from _finish(lane)
        for unused in self._columns.unused():
            if isinstance(unused, Earlier):
                yield from _finish(self._new_lane(*unused))
            else:
                yield unused

    def _work_off(self, events: Batch, is_end: bool) -> Generator[Built | ExactRecords, None, Batch]:
        """Apply the events that need not wait, and give the results that are complete. Returns the others."""
        parts = Parts(events.time, events.extra.get(GROUP), self._window)
        scopes = scopes_of(parts, self._source.groups if self._grouped else None, self._window)
        last_part = parts.owners[-1]
        last = _Name(int(parts.groups[last_part]), int(parts.starts[last_part]))
        is_complete = self._has_passed(last, parts.groups, parts.starts) | is_end

        is_done = yield from self._feed_open_lanes(events, parts, last)
        is_small = self._columns.small.are_small(events, parts.owners, parts.sizes)
        is_chosen = is_complete & is_small & ~is_done
        if np.count_nonzero(is_chosen) >= sets.FEWEST:
            records, is_built = self._columns.build(scopes, events, parts.owners, is_chosen)
            is_done |= is_built
            if records:
                yield records

        for part in np.flatnonzero(is_complete & ~is_done).tolist():
            lane = self._lane_of(scopes, part)
            yield from _feed(lane, events[parts.rows(part)])
            yield from _finish(lane)
        is_done |= is_complete

        # Of the large scopes that go on, the largest get the lanes that are free.
        large = np.flatnonzero(~is_done & ~is_small)
        free_lanes = self._plan.most_open - len(self._open)
        for part in large[np.argsort(-parts.sizes[large], kind="stable")][:free_lanes].tolist():
            lane = self._lane_of(scopes, part)
            self._open[_Name(int(parts.groups[part]), int(parts.starts[part]))] = lane
            yield from _feed(lane, events[parts.rows(part)])
            is_done[part] = True
        if is_done.all():
            return NO_EVENTS
        return events[~is_done[parts.owners]].compacted()

    def _has_passed(self, last: _Name, groups: Any, starts: Any) -> Any:
        """Whether the order, which has reached the `last` scope, has passed that of each group and start."""
        has_passed = starts != last.start
        if self._source.by_group:
            has_passed |= groups != last.group
        return has_passed

    def _feed_open_lanes(
        self, events: Batch, parts: Parts, last: _Name
    ) -> Generator[Built, None, np.ndarray]:
        """Feed the open lanes, and close those that the order has passed. Returns which parts they took."""
        is_fed = np.zeros(len(parts), bool)
        open_groups = [name.group for name in self._open]
        for part in np.flatnonzero(np.isin(parts.groups, open_groups)).tolist():
            if lane := self._open.get(_Name(int(parts.groups[part]), int(parts.starts[part]))):
                yield from _feed(lane, events[parts.rows(part)])
                is_fed[part] = True
        for name in list(self._open):
            if self._has_passed(last, name.group, name.start):
                yield from _finish(self._open.pop(name))
        return is_fed

    def _lane_of(self, scopes: pa.Table, part: int) -> _OpenLane:
        (scope,) = scopes_in(scopes.slice(part, 1))
        return self._new_lane(scope, self._columns.take_earlier(scope))

    def _new_lane(self, scope: Scope, earlier: list[Sketch] | None) -> _OpenLane:
        lane = open_lane(self._plan, b"", span_of(scope))
        if earlier is not None:
            lane.resume(earlier, engine.last_time(earlier))
        return _OpenLane(scope, Replay(lane))


def _feed(lane: _OpenLane, events: Batch) -> Iterator[Built]:
    """Apply the lane's next events, and give the running results that fall among them."""
    scope, replay = lane
    for tick in replay.feed(events):
        assert isinstance(tick, int)  # this plan diverts nothing and tolerates nothing
        yield Built(scope._replace(end=tick), replay.lane.at(tick), last=False)


def _finish(lane: _OpenLane) -> Iterator[Built]:
    """The lane's remaining results."""
    scope, replay = lane
    ticks = list(replay.finish())
    for tick in ticks:
        end = None if tick == END else tick
        yield Built(scope._replace(end=end), replay.lane.at(tick), last=tick == ticks[-1])
