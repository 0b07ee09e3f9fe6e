"""Bounded input: each lane's chunks are grouped, put in order once, on disk if need be, and applied.

All events are there before any is applied, so this needs no state or timers. That makes it faster
than the streaming path, and lets its results feed a GroupByKey on every runner.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.bounded.replay import replay_unordered
from beam_sketches.bounded.small_lanes import peek, sketches_of_each
from beam_sketches.lanes.chunks import Address, Chunk, Saved, events_of
from beam_sketches.lanes.erasures import ErasureList
from beam_sketches.lanes.lane import Lane, Placed, SideOutput
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.ring import open_lane
from beam_sketches.lanes.small import SmallLanes
from beam_sketches.transforms.bounded.join import JoinSketches
from beam_sketches.transforms.common.metrics import BeamMeter
from beam_sketches.transforms.common.outputs import (
    StepOutputs,
    apply_with_side_outputs,
    in_global_window,
    tagged,
)
from beam_sketches.transforms.common.records import ADDRESSED, dump, load

#: Small lanes wait until they have so many events together, or are so many.
_MOST_WAITING_EVENTS = 131_072
_MOST_WAITING_LANES = 4096


class _WaitingLane(NamedTuple):
    address: Address
    chunks: list[Chunk]
    timestamp: Timestamp


class _Replay(beam.DoFn):
    """Gives a lane's sketches at each tick: as results if it is the only lane, else to be joined.

    Lanes with few events wait, and are built together.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._meter = BeamMeter(plan.label)

    def start_bundle(self) -> None:
        self._listed: ErasureList | None = None
        self._small = SmallLanes(self._plan)
        self._waiting: list[_WaitingLane] = []
        self._waiting_events = 0

    def process(
        self,
        element: tuple[bytes, Iterable[bytes]],
        erasures: Any,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
    ) -> Iterator[Any]:
        """`element` is a lane's address and records. `erasures` has (address, chunk) pairs, or is None."""
        encoded_address, stored_records = element
        address = load(encoded_address)
        if erasures is not None and self._listed is None:
            self._listed = ErasureList(events_of([load(chunk) for _, chunk in erasures]))
        may_wait = erasures is None and not (self._plan.tolerant or self._plan.divert)
        records, few_chunks = peek(map(load, stored_records), self._small.most_events if may_wait else 0)
        if not few_chunks:
            return self._replayed(address, records)
        self._waiting.append(_WaitingLane(address, few_chunks, timestamp))
        self._waiting_events += sum(chunk.size for chunk in few_chunks)
        if self._waiting_events < _MOST_WAITING_EVENTS and len(self._waiting) < _MOST_WAITING_LANES:
            return iter(())
        return self.finish_bundle()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        """The results of the lanes that have waited."""
        waiting = self._waiting
        self._waiting = []
        self._waiting_events = 0
        all_sketches = sketches_of_each(self._small, [lane.chunks for lane in waiting])
        for (address, chunks, timestamp), sketches in zip(waiting, all_sketches, strict=True):
            if sketches is None:
                results = list(self._replayed(address, chunks))
            else:
                self._meter.record_state(sum(len(chunk.events) for chunk in chunks))
                _, end = address.span
                results = [Placed(address.key, address.span, end, sketches)]
            for result in results:
                yield GlobalWindows.windowed_value(result, timestamp)

    def _replayed(self, address: Address, records: Iterable[Chunk | Saved]) -> Iterator[Any]:
        lane = open_lane(self._plan, address.key, address.span, meter=self._meter)
        steps = replay_unordered(lane, records, self._meter, self._listed, address.lane)
        return tagged(step if isinstance(step, SideOutput) else self._output_at(step, lane) for step in steps)

    def _output_at(self, tick: int, lane: Lane) -> Placed | tuple[bytes, bytes]:
        """The lane's result at a tick, or its share of one under the address that all lanes use for that."""
        if self._plan.lanes == 1:
            return lane.result(tick)
        return dump(Address(lane.key, 0, lane.span, tick)), dump(lane.share(tick))


def as_placed(result: Any) -> Placed:
    """A main output of `replay` as a `Placed`. One that the combiner joined is an (address, value) pair."""
    if isinstance(result, Placed):
        return result
    encoded_address, value = result
    address = load(encoded_address)
    return Placed(address.key, address.span, address.tick, value)


def replay(
    plan: Plan, sources: list[PCollection], always: bool, erasures: PCollection | None = None
) -> StepOutputs:
    """The results, late events and bad events of some (address, record) pairs.

    With `always`, there is a result even if there is no event. `erasures` are records too.
    """
    sides: list[Any] = [None]
    if erasures is not None and always:
        sources = [*sources, erasures]
    elif erasures is not None:
        sides = [beam.pvalue.AsIter(erasures)]

    # An empty chunk sees to it that there is a result. A runner may store all that passes a Flatten, so where
    # it can, that chunk goes in after the lanes, and not with their input.
    empty_after_lanes = None
    if always and plan.lanes > 1 and not plan.every and len(sources) == 1:
        empty_after_lanes = _empty_chunks(sources[0].pipeline, lanes=1)
    elif always:
        sources = [*sources, _empty_chunks(sources[0].pipeline, plan.lanes)]
    records = in_global_window(sources)

    # Linear sketches need order only to cut running results or to single out events. Without that,
    # the runner lifts the combiner above the shuffle, and only sketches cross it.
    if plan.linear and not (plan.every or plan.tolerant or plan.divert):
        return records | "Add" >> beam.CombinePerKey(JoinSketches(plan)), None, None
    groups = records | "Group" >> beam.GroupByKey()
    if plan.lanes == 1:
        return apply_with_side_outputs(plan, groups, "Replay", _Replay(plan), Any, sides=sides)
    shares, late, bad = apply_with_side_outputs(plan, groups, "Replay", _Replay(plan), ADDRESSED, sides=sides)
    if empty_after_lanes is not None:
        shares = [shares, in_global_window([empty_after_lanes], "UnwindowOpen")] | "Records" >> beam.Flatten()
    return shares | "Join" >> beam.CombinePerKey(JoinSketches(plan)), late, bad


def _empty_chunks(pipeline: beam.Pipeline, lanes: int) -> PCollection:
    """A chunk with no events for each of so many lanes. Lane 0 has the address of the last result too."""
    chunk = dump(Chunk(GLOBAL, ticks=[]))
    records = [(dump(Address(b"", lane, GLOBAL, END)), chunk) for lane in range(lanes)]
    start = pipeline | "Start" >> beam.Impulse()
    return start | "Open" >> beam.FlatMap(lambda _: records).with_output_types(ADDRESSED)
