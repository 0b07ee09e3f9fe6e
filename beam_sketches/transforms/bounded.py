"""Bounded input: each lane's chunks are grouped, put in order once and applied.

All events are there before any is applied, so this needs no state or timers. That makes it faster
than the streaming path, and lets its results feed a GroupByKey on every runner.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_sketches.model.quantities import NO_TIME
from beam_sketches.transforms import metrics
from beam_sketches.transforms.combine import JoinSketches
from beam_sketches.transforms.lane import Lane, Placed, outputs_of
from beam_sketches.transforms.plan import END, Plan
from beam_sketches.transforms.records import ADDRESSED, Address, Chunk, Saved, dump, events_of, load


class _Replay(beam.DoFn):
    """Gives a lane's sketches at each tick: as results if it is the only lane, else to be joined."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(self, element: tuple[bytes, Iterable[bytes]]) -> Iterator[Any]:
        key, _, span, _ = load(element[0])
        records = [load(record) for record in element[1]]
        lane = Lane(self._plan, key, span, (record for record in records if isinstance(record, Saved)))
        chunks = [record for record in records if isinstance(record, Chunk)]
        ticks = [tick for chunk in chunks for tick in chunk.ticks]
        metrics.record_state(sum(len(chunk.events) for chunk in chunks))
        batch = events_of(chunks)
        del records, chunks
        lane.queue(batch)
        for tick in self._plan.schedule(
            span, min(ticks, default=END), max(ticks, default=NO_TIME), lane.floor
        ):
            yield from lane.advance(tick)
            if self._plan.lanes == 1:
                yield lane.result(tick)
            else:
                yield dump(Address(key, 0, span, tick)), lane.saved()


def placed(result: Any) -> Placed:
    """A lane's own result, or one that the combiner joined."""
    if isinstance(result, Placed):
        return result
    key, _, span, tick = load(result[0])
    return Placed(key, span, tick, result[1])


def replay(plan: Plan, records: Any) -> tuple[Any, Any, Any]:
    """The results, late events and bad events of a PCollection of (address, record) pairs."""
    # Linear sketches need order only to cut running results or to single out events. Without that,
    # the runner lifts the combiner above the shuffle, and only sketches cross it.
    if plan.linear and not (plan.every or plan.tolerant or plan.divert):
        return records | "Add" >> beam.CombinePerKey(JoinSketches(plan)), None, None
    groups = records | "Group" >> beam.GroupByKey()
    if plan.lanes == 1:
        return outputs_of(plan, groups, "Replay", _Replay(plan), Any)
    parts, late, bad = outputs_of(plan, groups, "Replay", _Replay(plan), ADDRESSED)
    return parts | "Join" >> beam.CombinePerKey(JoinSketches(plan)), late, bad
