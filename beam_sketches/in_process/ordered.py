"""The in-process driver: files in, sketches out, in fixed memory and without Beam.

It has one lane for each group and window, and keeps only a few open. A window closes when the order has
passed it. With many groups, the events are taken group by group, and small groups need no lane.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from itertools import compress
from typing import NamedTuple, TypeVar

from beam_sketches.bounded.replay import Replay
from beam_sketches.in_process import small
from beam_sketches.in_process.small import Small
from beam_sketches.in_process.sources import Source
from beam_sketches.lanes.order import OutOfOrderError
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.ring import open_lane
from beam_sketches.lanes.windows import run_bounds, split_rows
from beam_sketches.model.batch import GROUP, Batch, constant
from beam_sketches.model.times.spans import Step, end_of, start_of
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.records import Scope

T = TypeVar("T")


class Built(NamedTuple):
    """The sketches of a scope, which the next events change. `last` marks a lane's last result."""

    scope: Scope
    sketches: list[Sketch]
    last: bool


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
    return source.in_order(
        lambda batches: consume(_Run(plan, source, grouped, window, earlier).over(batches))
    )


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
        self._plan, self._source, self._grouped, self._window = plan, source, grouped, window
        self._earlier = earlier
        self._open: dict[Scope, Replay] = {}
        #: The scopes that get a result even with no events.
        self._expected = dict.fromkeys([*earlier, *([] if grouped or window else [Scope()])])
        self._most_groups, self._most_small = plan.most_open, small.most_events(plan)

    def over(self, batches: Iterator[Batch]) -> Iterator[Built | Small]:
        for batch in batches:
            yield from self._feed(batch)
        for scope in [*self._open, *self._expected]:
            yield from self._close(scope)

    def _scope(self, number: int, start: int | None) -> Scope:
        group = self._source.groups.names[number] if self._grouped else None
        return (
            Scope(group)
            if start is None or not self._window
            else Scope(group, start, end_of(self._window, start))
        )

    def _feed(self, batch: Batch) -> Iterator[Built | Small]:
        by_group = self._source.by_group
        if len(self._source.groups.names) > self._most_groups and not by_group:
            raise OutOfOrderError
        if self._most_small and (by_group or (self._window and not self._grouped)):
            batch = yield from self._without_small(batch)
        for number, start, rows in split_rows(batch.time, batch.extra.get(GROUP), self._window):
            scope = self._scope(number, start)
            for passed in [other for other in self._open if by_group or other.group == scope.group]:
                if passed != scope:
                    yield from self._close(passed)
            replay = self._replay(scope)
            for tick in replay.feed(batch[rows]):
                assert isinstance(tick, int)  # this plan diverts nothing and tolerates nothing
                yield Built(scope._replace(end=tick), replay.lane.at(tick), False)

    def _without_small(self, batch: Batch) -> Generator[Small, None, Batch]:
        """Of events that come scope after scope, give the small scopes, and return the other events."""
        zeros = constant(len(batch), 0)
        numbers = batch.extra.get(GROUP, zeros)
        starts = start_of(self._window, batch.time) if self._window else zeros
        bounds = run_bounds(numbers, starts)
        chosen = small.are_small(batch, bounds, self._most_small)
        chosen[[0, -1]] = False  # these may have events in other batches
        firsts = bounds[:-1][chosen]
        scopes = [*map(self._scope, numbers[firsts].tolist(), starts[firsts].tolist())]
        if self._earlier:
            chosen[chosen] = new = [scope not in self._earlier for scope in scopes]
            scopes = list(compress(scopes, new))
        if not scopes:
            return batch
        yield Small(scopes, *small.chosen_runs(batch, bounds, chosen), False, self._sketched)
        return small.chosen_runs(batch, bounds, ~chosen)[1]

    def _sketched(self, events: Batch) -> list[Sketch]:
        sketches = [*map(engine.empty_like, self._plan.templates)]
        for sketch in sketches:
            engine.apply(sketch, events)
        return sketches

    def _replay(self, scope: Scope) -> Replay:
        if scope not in self._open:
            span = GLOBAL if scope.start is None or scope.end is None else (scope.start, scope.end)
            lane = open_lane(self._plan, b"", span)
            if scope in self._earlier:
                sketches = self._earlier[scope]
                lane.resume(sketches, engine.last_time(sketches))
            self._expected.pop(scope, None)
            self._open[scope] = Replay(lane)
        return self._open[scope]

    def _close(self, scope: Scope) -> Iterator[Built]:
        replay = self._replay(scope)
        del self._open[scope]
        ticks = list(replay.finish())
        for tick in ticks:
            yield Built(
                scope._replace(end=None if tick == END else tick), replay.lane.at(tick), tick == ticks[-1]
            )
