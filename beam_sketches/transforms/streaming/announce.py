"""Beam's state and timers behind `streaming.announcing`."""

from collections.abc import Iterator

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.userstate import BaseTimer, on_timer
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.lanes.chunks import Address, Chunk
from beam_sketches.lanes.plan import Plan
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.streaming.announcing import advance_frontier, announce
from beam_sketches.streaming.messages import Announced
from beam_sketches.transforms.common.records import ADDRESSED, dump, load
from beam_sketches.transforms.streaming import state
from beam_sketches.transforms.streaming.state import ValueState

_ANNOUNCED = state.value_param("announced")
_PASSED = state.timer_param("passed")


def _notice(element: tuple[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    """A chunk's announcement, which is the chunk without its events. An earlier sketch has none."""
    address, data = element
    record = load(data)
    if isinstance(record, Chunk):
        yield address, dump(Chunk(record.span, record.ticks, record.erases))


class _Announce(beam.DoFn):
    """An announcer for each lane, which sends that lane's new announcements to all the others."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self, element: tuple[bytes, bytes], announced: ValueState = _ANNOUNCED, timer: BaseTimer = _PASSED
    ) -> Iterator[tuple[bytes, bytes]]:
        own_address, data = element
        before = state.read_value(announced) or Announced(frontier=NO_TIME, announcements=[])
        update = announce(before, load(data))
        if update is None:
            return
        if update.announced != before:
            announced.write(dump(update.announced))
        for tick in update.timer_ticks:
            timer.set(state.timer_timestamp(tick, self._plan.wait), dynamic_timer_tag=str(tick))
        for lane in range(self._plan.lanes):
            address = dump(Address(b"", lane))
            if address != own_address:
                yield address, data

    @on_timer(_PASSED.timer_spec)
    def _on_time(
        self, timestamp: Timestamp = beam.DoFn.TimestampParam, announced: ValueState = _ANNOUNCED
    ) -> None:
        frontier = state.time_passed(timestamp, self._plan.wait)
        after = advance_frontier(state.read_value(announced), frontier)
        announced.write(dump(after))


def announcements(plan: Plan, records: PCollection, erasures: PCollection | None) -> PCollection:
    """Chunks with no events, for the lanes that have no share of the records or the erasures."""
    inputs = [records | "Notice" >> beam.FlatMap(_notice).with_output_types(ADDRESSED)]
    # With windows, an erasure calls for no result.
    if erasures is not None and not plan.windowed:
        inputs.append(erasures | "NoticeErasures" >> beam.FlatMap(_notice).with_output_types(ADDRESSED))
    flattened = inputs | "Notices" >> beam.Flatten()
    return flattened | "Announce" >> beam.ParDo(_Announce(plan)).with_output_types(ADDRESSED)
