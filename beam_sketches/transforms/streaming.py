"""Unbounded input: Beam's state and timers behind `lanes.stream` and `lanes.gathering`.

State lives in the global window whatever the input's windows are, because a runner would drop the
events of a closed window unseen.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer

from beam_sketches.lanes.gathering import gather
from beam_sketches.lanes.plan import END, Plan
from beam_sketches.lanes.records import Address, Cursor, Report
from beam_sketches.lanes.stream import Bag, Output, Visit
from beam_sketches.transforms import metrics
from beam_sketches.transforms.lane import outputs_of, tagged
from beam_sketches.transforms.records import ADDRESSED, dump, load
from beam_sketches.transforms.windows import just_before

_BYTES = beam.coders.BytesCoder()
_CURSOR, _LEDGER = (beam.DoFn.StateParam(ReadModifyWriteStateSpec(n, _BYTES)) for n in ("cursor", "ledger"))
_SKETCHES, _PENDING, _REPORTS = (
    beam.DoFn.StateParam(BagStateSpec(name, _BYTES)) for name in ("sketches", "pending", "reports")
)
_TICK, _FOLD = (beam.DoFn.TimerParam(TimerSpec(name, TimeDomain.WATERMARK)) for name in ("tick", "fold"))


class _Records:
    """A bag of bytes as a bag of records."""

    def __init__(self, bag: Any) -> None:
        self._bag = bag

    def read(self) -> Iterable[Any]:
        return map(load, self._bag.read())

    def add(self, record: Any) -> None:
        self._bag.add(dump(record))

    def clear(self) -> None:
        self._bag.clear()


class _Store:
    """A lane's `Store` in Beam."""

    def __init__(self, wait: int, cursor: Any, sketches: Any, pending: Any, tick: Any, fold: Any) -> None:
        self._wait, self._cursor, self._tick, self._fold = wait, cursor, tick, fold
        self.sketches: Bag = _Records(sketches)
        self.pending: Bag = _Records(pending)

    @property
    def cursor(self) -> Cursor | None:
        return _read(self._cursor)

    @cursor.setter
    def cursor(self, cursor: Cursor | None) -> None:
        self._cursor.write(dump(cursor))

    def wake_for(self, tick: int) -> None:
        self._tick.set(self._alarm(tick), dynamic_timer_tag=str(tick))

    def fold_at(self, time: int) -> None:
        self._fold.set(self._alarm(time))

    def _alarm(self, time: int) -> Any:
        """Runners keep timers to the millisecond."""
        return just_before(-(-time // 1000) * 1000 + self._wait)


def _read(state: Any) -> Any:
    stored = state.read()
    return load(stored) if stored else None


class _ApplyInOrder(beam.DoFn):
    """Gives a lane's sketches at each tick: as results if it is the only lane, else as reports."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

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
        passed = END if timestamp.micros > END else (timestamp.micros // 1000 + 1) * 1000 - self._plan.wait
        return _addressed(address, self._visit(address, cursor, sketches, pending, tick, fold).fire(passed))

    on_timer(_TICK.timer_spec)(_on_time)
    on_timer(_FOLD.timer_spec)(_on_time)

    def _visit(self, address: bytes, *handles: Any) -> Visit:
        return Visit(self._plan, load(address), _Store(self._plan.wait, *handles), metrics)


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
        book = yield from gather(self._plan, address.key, report, _read(ledger), _Records(reports))
        ledger.write(dump(book))


def apply_in_order(plan: Plan, records: Any) -> tuple[Any, Any, Any]:
    """The results, late events and bad events of a PCollection of (address, record) pairs."""
    if plan.lanes == 1:
        return outputs_of(plan, records, "Order", _ApplyInOrder(plan), Any)
    reports, late, bad = outputs_of(plan, records, "Order", _ApplyInOrder(plan), ADDRESSED)
    return reports | "Gather" >> beam.ParDo(_Gather(plan)), late, bad
