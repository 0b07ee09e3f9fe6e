"""Bounded input: each lane's chunks are grouped, put in order once, on disk if need be, and applied.

All events are there before any is applied, so this needs no state or timers. That makes it faster
than the streaming path, and lets its results feed a GroupByKey on every runner.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection

from beam_sketches.bounded.replay import replay_unordered
from beam_sketches.lanes.chunks import Address, Chunk, events_of
from beam_sketches.lanes.erasures import ErasureList
from beam_sketches.lanes.lane import Lane, Placed, SideOutput
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.ring import open_lane
from beam_sketches.transforms.bounded.join import JoinSketches
from beam_sketches.transforms.common.metrics import BeamMeter
from beam_sketches.transforms.common.outputs import (
    StepOutputs,
    apply_with_side_outputs,
    in_global_window,
    tagged,
)
from beam_sketches.transforms.common.records import ADDRESSED, dump, load


class _Replay(beam.DoFn):
    """Gives a lane's sketches at each tick: as results if it is the only lane, else to be joined."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._meter = BeamMeter(plan.label)

    def start_bundle(self) -> None:
        self._listed: ErasureList | None = None

    def process(self, element: tuple[bytes, Iterable[bytes]], erasures: Any = None) -> Iterator[Any]:
        """`element` is a lane's address and records. `erasures` is a side input of (address, chunk) pairs."""
        encoded_address, records = element
        address = load(encoded_address)
        if erasures is not None and self._listed is None:
            self._listed = ErasureList(events_of([load(chunk) for _, chunk in erasures]))
        lane = open_lane(self._plan, address.key, address.span, meter=self._meter)
        steps = replay_unordered(lane, map(load, records), self._meter, self._listed, address.lane)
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
    sides = []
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
