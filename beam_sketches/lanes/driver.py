"""The in-process driver: files in, sketches out, in fixed memory and without Beam.

It has one lane for each group and window, and keeps only a few open. A window closes when the order has
passed it. With many groups, the events are taken group by group.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from beam_sketches.formats.saved import Scope
from beam_sketches.lanes.order import OutOfOrderError
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.replay import Replay
from beam_sketches.lanes.ring import open_lane
from beam_sketches.lanes.sources import Source
from beam_sketches.lanes.windows import parts
from beam_sketches.model.batch import GROUP, Batch
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch

#: Groups are built side by side while the `memory` of all their sketches is within this.
OPEN_BYTES = 16 << 20

T = TypeVar("T")


class Built(NamedTuple):
    """The sketches of a scope, which the next events change. `last` marks a lane's last result."""

    scope: Scope
    sketches: list[Sketch]
    last: bool


def drive(
    plan: Plan,
    source: Source,
    consume: Callable[[Iterator[Built]], T],
    *,
    grouped: bool,
    window: int | None,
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
        window: int | None,
        earlier: Mapping[Scope, list[Sketch]],
    ) -> None:
        self._plan, self._source, self._grouped, self._window = plan, source, grouped, window
        self._earlier = earlier
        self._open: dict[Scope, Replay] = {}
        #: The scopes that get a result even with no events.
        self._owed = dict.fromkeys([*earlier, *([] if grouped or window else [Scope()])])
        self._most_groups = max(OPEN_BYTES // sum(sketch.memory for sketch in plan.templates), 1)

    def over(self, batches: Iterator[Batch]) -> Iterator[Built]:
        for batch in batches:
            yield from self._feed(batch)
        for scope in [*self._open, *self._owed]:
            yield from self._close(scope)

    def _feed(self, batch: Batch) -> Iterator[Built]:
        names, by_group = self._source.groups.names, self._source.by_group
        if len(names) > self._most_groups and not by_group:
            raise OutOfOrderError
        for number, start, rows in parts(batch.time, batch.extra.get(GROUP), self._window):
            end = None if start is None or self._window is None else start + self._window
            scope = Scope(names[number] if self._grouped else None, start, end)
            for passed in [other for other in self._open if by_group or other.group == scope.group]:
                if passed != scope:
                    yield from self._close(passed)
            replay = self._replay(scope)
            for tick in replay.feed(batch[rows]):
                assert isinstance(tick, int)  # this plan diverts nothing and tolerates nothing
                yield Built(scope._replace(end=tick), replay.lane.at(tick), False)

    def _replay(self, scope: Scope) -> Replay:
        if scope not in self._open:
            span = GLOBAL if scope.start is None or scope.end is None else (scope.start, scope.end)
            lane = open_lane(self._plan, b"", span)
            if scope in self._earlier:
                sketches = self._earlier[scope]
                lane.resume(sketches, engine.last_time(sketches))
            self._owed.pop(scope, None)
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
