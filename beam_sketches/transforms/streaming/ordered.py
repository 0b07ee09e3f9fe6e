"""Unbounded input: Beam's state and timers behind `streaming.stream` and `streaming.gathering`.

State lives in the global window whatever the input's windows are, because a runner would drop the
events of a closed window unseen.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.userstate import BaseTimer, on_timer
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.lanes.chunks import Address
from beam_sketches.lanes.plan import Plan
from beam_sketches.streaming.gathering import gather
from beam_sketches.streaming.messages import Report
from beam_sketches.streaming.progress import Output
from beam_sketches.streaming.stream import Visit
from beam_sketches.transforms.common.metrics import BeamMeter
from beam_sketches.transforms.common.outputs import StepOutputs, merged, outputs_of, tagged
from beam_sketches.transforms.common.records import ADDRESSED, dump, load
from beam_sketches.transforms.streaming import state
from beam_sketches.transforms.streaming.announce import announcements
from beam_sketches.transforms.streaming.broadcast import through_rosters
from beam_sketches.transforms.streaming.guard import guard
from beam_sketches.transforms.streaming.state import BagState, ValueState
from beam_sketches.transforms.streaming.step_ids import keep_step_ids

_CURSOR, _LEDGER = map(state.value_param, ("cursor", "ledger"))
_SKETCHES, _PENDING = map(state.bag_param, ("sketches", "pending"))
_REMEMBERED, _REPORTS = map(state.bag_param, ("remembered", "reports"))
_TICK, _FOLD = map(state.timer_param, ("tick", "fold"))


class _BeamLaneStore(state.WithCursor):
    """A lane's `Store` in Beam."""

    def __init__(
        self, plan: Plan, cursor: ValueState, tick: BaseTimer, fold: BaseTimer, *bags: BagState
    ) -> None:
        super().__init__(cursor)
        self._plan, self._tick, self._fold = plan, tick, fold
        self.sketches, self.pending, self.remembered = state.bags(bags)

    def wake_for(self, tick: int) -> None:
        self._tick.set(self._alarm(tick), dynamic_timer_tag=str(tick))

    def cancel(self, tick: int) -> None:
        self._tick.clear(dynamic_timer_tag=str(tick))

    def fold_at(self, time: int) -> None:
        self._fold.set(self._alarm(time))

    def _alarm(self, time: int) -> Any:
        return state.alarm(self._plan.round_up(time), self._plan.wait)


class _ApplyInOrder(beam.DoFn):
    """Gives a lane's sketches at each tick: as results if it is the only lane, else as reports."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._meter = plan, BeamMeter(plan.label)

    def process(
        self,
        element: tuple[bytes, bytes],
        cursor: ValueState = _CURSOR,
        sketches: BagState = _SKETCHES,
        pending: BagState = _PENDING,
        tick: BaseTimer = _TICK,
        fold: BaseTimer = _FOLD,
        remembered: BagState = _REMEMBERED,
    ) -> Iterator[Any]:
        visit = self._visit(element[0], cursor, tick, fold, sketches, pending, remembered)
        return _addressed(element[0], visit.receive(load(element[1])))

    def _on_time(
        self,
        address: bytes = beam.DoFn.KeyParam,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
        cursor: ValueState = _CURSOR,
        sketches: BagState = _SKETCHES,
        pending: BagState = _PENDING,
        tick: BaseTimer = _TICK,
        fold: BaseTimer = _FOLD,
        remembered: BagState = _REMEMBERED,
    ) -> Iterator[Any]:
        passed = state.passed(timestamp, self._plan.wait)
        return _addressed(
            address, self._visit(address, cursor, tick, fold, sketches, pending, remembered).fire(passed)
        )

    on_timer(_TICK.timer_spec)(_on_time)
    on_timer(_FOLD.timer_spec)(_on_time)

    def _visit(self, address: bytes, *handles: ValueState | BaseTimer | BagState) -> Visit:
        return Visit(self._plan, load(address), _BeamLaneStore(self._plan, *handles), self._meter)


def _addressed(lane: bytes, outputs: Iterable[Output]) -> Iterator[Any]:
    for output in tagged(outputs):
        yield (dump(Address(load(lane).key)), dump(output)) if isinstance(output, Report) else output


class _Gather(beam.DoFn):
    """Joins the lanes' reports into results."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self, element: tuple[bytes, bytes], ledger: ValueState = _LEDGER, reports: BagState = _REPORTS
    ) -> Iterator[Any]:
        address, report = map(load, element)
        received = yield from gather(
            self._plan, address.key, report, state.read_value(ledger), state.Records(reports)
        )
        ledger.write(dump(received))


def apply_in_order(
    plan: Plan, sources: list[PCollection], erasures: PCollection | None, pinned: bool
) -> StepOutputs:
    """The results, late events and bad events of some (address, record) pairs. `erasures` are such too.

    Flink names a stateful step's operator after the PCollection that it reads, and numbers several readers
    in no fixed order. So each such step is the only reader of an input whose name no option changes.
    """
    records = merged(sources)
    keep_step_ids(records.pipeline)
    if erasures is not None:
        erasures = merged([erasures], "UnwindowErasures")
    from_guard = guard(plan, records, pinned, has_erasures=erasures is not None)
    if plan.period:
        inputs = [through_rosters(plan, records, erasures, from_guard)]
    else:
        inputs = [records, from_guard] + ([] if erasures is None else [erasures])
    if plan.lanes > 1:
        inputs.append(announcements(plan, records, erasures))
    records = inputs | "WithErasures" >> beam.Flatten()
    if plan.lanes == 1:
        return outputs_of(plan, records, "Order", _ApplyInOrder(plan), Any, pinned)
    reports, late, bad = outputs_of(plan, records, "Order", _ApplyInOrder(plan), ADDRESSED, pinned)
    return reports | "Gather" >> beam.ParDo(_Gather(plan)), late, bad
