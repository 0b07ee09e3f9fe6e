"""Beam's state and timers behind `streaming.announcing`."""

from collections.abc import Iterator

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.userstate import BaseTimer, on_timer
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.lanes.chunks import Address, Chunk
from beam_sketches.lanes.plan import Plan
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.streaming.announcing import announce, pass_time
from beam_sketches.streaming.messages import Announced
from beam_sketches.transforms.common.records import ADDRESSED, dump, load
from beam_sketches.transforms.streaming import state
from beam_sketches.transforms.streaming.state import ValueState

_ANNOUNCED, _PASSED = state.value_param("announced"), state.timer_param("passed")


def _notice(record: tuple[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    if isinstance(chunk := load(record[1]), Chunk):
        yield record[0], dump(Chunk(chunk.span, chunk.ticks, chunk.erases))


class _Announce(beam.DoFn):
    """An announcer for each lane."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self, element: tuple[bytes, bytes], announced: ValueState = _ANNOUNCED, timer: BaseTimer = _PASSED
    ) -> Iterator[tuple[bytes, bytes]]:
        known = state.read_value(announced) or Announced(NO_TIME, [])
        if (news := announce(known, load(element[1]))) is None:
            return
        if news[0] != known:
            announced.write(dump(news[0]))
        for tick in news[1]:
            timer.set(state.alarm(tick, self._plan.wait), dynamic_timer_tag=str(tick))
        addresses = (dump(Address(b"", lane)) for lane in range(self._plan.lanes))
        yield from ((address, element[1]) for address in addresses if address != element[0])

    @on_timer(_PASSED.timer_spec)
    def _on_time(
        self, timestamp: Timestamp = beam.DoFn.TimestampParam, announced: ValueState = _ANNOUNCED
    ) -> None:
        announced.write(
            dump(pass_time(state.read_value(announced), state.passed(timestamp, self._plan.wait)))
        )


def announcements(plan: Plan, records: PCollection, erasures: PCollection | None) -> PCollection:
    """Chunks with no events, for the lanes that have no share of the records or the erasures."""
    notices = [records | "Notice" >> beam.FlatMap(_notice).with_output_types(ADDRESSED)]
    # With windows, an erasure calls for no result.
    if erasures is not None and not plan.windowed:
        notices.append(erasures | "NoticeErasures" >> beam.FlatMap(_notice).with_output_types(ADDRESSED))
    step = beam.ParDo(_Announce(plan)).with_output_types(ADDRESSED)
    return notices | "Notices" >> beam.Flatten() | "Announce" >> step
