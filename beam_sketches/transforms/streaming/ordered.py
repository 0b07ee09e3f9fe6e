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
from beam_sketches.streaming.journal import Bag
from beam_sketches.streaming.messages import Report
from beam_sketches.streaming.progress import Output
from beam_sketches.streaming.stream import StreamingLane
from beam_sketches.transforms.common.metrics import BeamMeter
from beam_sketches.transforms.common.outputs import (
    StepOutputs,
    apply_with_side_outputs,
    in_global_window,
    tagged,
)
from beam_sketches.transforms.common.records import ADDRESSED, dump, load
from beam_sketches.transforms.common.surroundings import keep_bundles_whole
from beam_sketches.transforms.streaming import state
from beam_sketches.transforms.streaming.announce import announcements
from beam_sketches.transforms.streaming.broadcast import through_rosters
from beam_sketches.transforms.streaming.guard import guard
from beam_sketches.transforms.streaming.state import BagState, RecordBag, ValueState
from beam_sketches.transforms.streaming.step_ids import keep_step_ids

# A lane's state and timers. Running jobs find them by the names in quotes, which therefore never change.
_CURSOR = state.value_param("cursor")
_SKETCHES = state.bag_param("sketches")
_PENDING = state.bag_param("pending")
_REMEMBERED = state.bag_param("remembered")
_TICK_TIMER = state.timer_param("tick")
_TARGET_TIMER = state.timer_param("fold")

# The gathering step's state.
_REPORT_COUNTS = state.value_param("ledger")
_REPORTS = state.bag_param("reports")


class _BeamLaneStore(state.WithCursor):
    """A `LaneStore` in Beam."""

    def __init__(
        self,
        plan: Plan,
        cursor: ValueState,
        sketches: BagState,
        pending: BagState,
        remembered: BagState,
        tick_timer: BaseTimer,
        target_timer: BaseTimer,
    ) -> None:
        super().__init__(cursor)
        self._plan = plan
        self.sketches: Bag = RecordBag(sketches)
        self.pending: Bag = RecordBag(pending)
        self.remembered: Bag = RecordBag(remembered)
        self._tick_timer = tick_timer
        self._target_timer = target_timer

    def set_tick_timer(self, tick: int) -> None:
        self._tick_timer.set(self._timestamp_for(tick), dynamic_timer_tag=str(tick))

    def clear_tick_timer(self, tick: int) -> None:
        self._tick_timer.clear(dynamic_timer_tag=str(tick))

    def set_target_timer(self, time: int) -> None:
        self._target_timer.set(self._timestamp_for(time))

    def _timestamp_for(self, time: int) -> Timestamp:
        """Where there are rosters, a lane's timers fire only at the ends of their periods."""
        return state.timer_timestamp(self._plan.round_up(time), self._plan.wait)


class _ApplyInOrder(beam.DoFn):
    """Gives a lane's sketches at each tick: as results if it is the only lane, else as reports."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._meter = BeamMeter(plan.label)

    def process(
        self,
        element: tuple[bytes, bytes],
        cursor: ValueState = _CURSOR,
        sketches: BagState = _SKETCHES,
        pending: BagState = _PENDING,
        tick_timer: BaseTimer = _TICK_TIMER,
        target_timer: BaseTimer = _TARGET_TIMER,
        remembered: BagState = _REMEMBERED,
    ) -> Iterator[Any]:
        encoded_address, data = element
        address = load(encoded_address)
        store = _BeamLaneStore(self._plan, cursor, sketches, pending, remembered, tick_timer, target_timer)
        lane = StreamingLane(self._plan, address, store, self._meter)
        return _as_elements(address, lane.receive(load(data)))

    def _on_time(
        self,
        encoded_address: bytes = beam.DoFn.KeyParam,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
        cursor: ValueState = _CURSOR,
        sketches: BagState = _SKETCHES,
        pending: BagState = _PENDING,
        tick_timer: BaseTimer = _TICK_TIMER,
        target_timer: BaseTimer = _TARGET_TIMER,
        remembered: BagState = _REMEMBERED,
    ) -> Iterator[Any]:
        address = load(encoded_address)
        store = _BeamLaneStore(self._plan, cursor, sketches, pending, remembered, tick_timer, target_timer)
        lane = StreamingLane(self._plan, address, store, self._meter)
        passed = state.time_passed(timestamp, self._plan.wait)
        return _as_elements(address, lane.fire(passed))

    # Both timers call the same method.
    on_timer(_TICK_TIMER.timer_spec)(_on_time)
    on_timer(_TARGET_TIMER.timer_spec)(_on_time)


def _as_elements(address: Address, outputs: Iterable[Output]) -> Iterator[Any]:
    """A lane's outputs for Beam. A report goes to the address that all lanes of its key share."""
    for output in tagged(outputs):
        if isinstance(output, Report):
            yield dump(Address(address.key)), dump(output)
        else:
            yield output


class _Gather(beam.DoFn):
    """Joins the lanes' reports into results."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self, element: tuple[bytes, bytes], counts: ValueState = _REPORT_COUNTS, reports: BagState = _REPORTS
    ) -> Iterator[Any]:
        address, report = map(load, element)
        received = state.read_value(counts)
        received = yield from gather(self._plan, address.key, report, received, RecordBag(reports))
        counts.write(dump(received))


def apply_in_order(
    plan: Plan, sources: list[PCollection], erasures: PCollection | None, pinned: bool
) -> StepOutputs:
    """The results, late events and bad events of a stream. All its inputs are (address, record) pairs.

    Flink names a stateful step's operator after the PCollection that it reads, and numbers several readers
    in no fixed order. So each such step is the only reader of an input whose name no option changes.
    """
    records = in_global_window(sources)
    keep_step_ids(records.pipeline)
    keep_bundles_whole(records.pipeline)
    if erasures is not None:
        erasures = in_global_window([erasures], "UnwindowErasures")
    from_guard = guard(plan, records, pinned, has_erasures=erasures is not None)

    if plan.period:
        inputs = [through_rosters(plan, records, erasures, from_guard)]
    else:
        inputs = [records, from_guard]
        if erasures is not None:
            inputs.append(erasures)
    if plan.lanes > 1:
        inputs.append(announcements(plan, records, erasures))
    to_lanes = inputs | "WithErasures" >> beam.Flatten()

    if plan.lanes == 1:
        return apply_with_side_outputs(plan, to_lanes, "Order", _ApplyInOrder(plan), Any, pinned)
    reports, late, bad = apply_with_side_outputs(
        plan, to_lanes, "Order", _ApplyInOrder(plan), ADDRESSED, pinned
    )
    results = reports | "Gather" >> beam.ParDo(_Gather(plan))
    return results, late, bad
