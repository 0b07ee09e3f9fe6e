"""Unbounded input: Beam's state and timers behind `lanes.stream` and `lanes.gathering`.

State lives in the global window whatever the input's windows are, because a runner would drop the
events of a closed window unseen.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import on_timer

from beam_sketches.lanes.gathering import gather
from beam_sketches.lanes.journal import Bag
from beam_sketches.lanes.plan import Plan
from beam_sketches.lanes.records import Address, Cursor, Report
from beam_sketches.lanes.stream import Output, Visit
from beam_sketches.transforms import state
from beam_sketches.transforms.broadcast import to_every_key
from beam_sketches.transforms.guard import guard
from beam_sketches.transforms.lane import merged, outputs_of, tagged
from beam_sketches.transforms.metrics import Meter
from beam_sketches.transforms.records import ADDRESSED, dump, load

_CURSOR, _LEDGER = map(state.value_param, ("cursor", "ledger"))
_SKETCHES, _PENDING, _REPORTS = map(state.bag_param, ("sketches", "pending", "reports"))
_TICK, _FOLD = map(state.timer_param, ("tick", "fold"))


class _Store:
    """A lane's `Store` in Beam."""

    def __init__(self, wait: int, cursor: Any, sketches: Any, pending: Any, tick: Any, fold: Any) -> None:
        self._wait, self._cursor, self._tick, self._fold = wait, cursor, tick, fold
        self.sketches: Bag = state.Records(sketches)
        self.pending: Bag = state.Records(pending)

    @property
    def cursor(self) -> Cursor | None:
        return state.read_value(self._cursor)

    @cursor.setter
    def cursor(self, cursor: Cursor | None) -> None:
        if cursor is None:
            self._cursor.clear()
        else:
            self._cursor.write(dump(cursor))

    def wake_for(self, tick: int) -> None:
        self._tick.set(state.alarm(tick, self._wait), dynamic_timer_tag=str(tick))

    def cancel(self, tick: int) -> None:
        self._tick.clear(dynamic_timer_tag=str(tick))

    def fold_at(self, time: int) -> None:
        self._fold.set(state.alarm(time, self._wait))


class _ApplyInOrder(beam.DoFn):
    """Gives a lane's sketches at each tick: as results if it is the only lane, else as reports."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._meter = plan, Meter(plan.label)

    def process(
        self,
        element: tuple[bytes, bytes],
        cursor: Any = _CURSOR,
        sketches: Any = _SKETCHES,
        pending: Any = _PENDING,
        tick: Any = _TICK,
        fold: Any = _FOLD,
    ) -> Iterator[Any]:
        visit = self._visit(element[0], cursor, sketches, pending, tick, fold)
        return _addressed(element[0], visit.receive(load(element[1])))

    def _on_time(
        self,
        address: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        cursor: Any = _CURSOR,
        sketches: Any = _SKETCHES,
        pending: Any = _PENDING,
        tick: Any = _TICK,
        fold: Any = _FOLD,
    ) -> Iterator[Any]:
        passed = state.passed(timestamp, self._plan.wait)
        return _addressed(address, self._visit(address, cursor, sketches, pending, tick, fold).fire(passed))

    on_timer(_TICK.timer_spec)(_on_time)
    on_timer(_FOLD.timer_spec)(_on_time)

    def _visit(self, address: bytes, *handles: Any) -> Visit:
        return Visit(self._plan, load(address), _Store(self._plan.wait, *handles), self._meter)


def _addressed(lane: bytes, outputs: Iterable[Output]) -> Iterator[Any]:
    for output in tagged(outputs):
        yield (dump(Address(load(lane).key)), dump(output)) if isinstance(output, Report) else output


class _Gather(beam.DoFn):
    """Joins the lanes' reports into results."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self, element: tuple[bytes, bytes], ledger: Any = _LEDGER, reports: Any = _REPORTS
    ) -> Iterator[Any]:
        address, report = map(load, element)
        book = yield from gather(
            self._plan, address.key, report, state.read_value(ledger), state.Records(reports)
        )
        ledger.write(dump(book))


def apply_in_order(plan: Plan, sources: list[Any], erasures: Any, pinned: bool) -> tuple[Any, Any, Any]:
    """The results, late events and bad events of some (address, record) pairs. `erasures` are such too."""
    records = merged(sources)
    guard(plan, records, pinned)
    if erasures is not None:
        erasures = merged([erasures], "UnwindowErasures")
        if plan.key_coder is not None:
            erasures = to_every_key(plan, records, erasures)
        records = (records, erasures) | "WithErasures" >> beam.Flatten()
    if plan.lanes == 1:
        return outputs_of(plan, records, "Order", _ApplyInOrder(plan), Any, pinned)
    reports, late, bad = outputs_of(plan, records, "Order", _ApplyInOrder(plan), ADDRESSED, pinned)
    return reports | "Gather" >> beam.ParDo(_Gather(plan)), late, bad
