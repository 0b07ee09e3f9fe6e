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
from beam_sketches.transforms.encode import BAD
from beam_sketches.transforms.lane import LATE, Lane, Placed
from beam_sketches.transforms.plan import END, Plan
from beam_sketches.transforms.records import Address, Chunk, Saved, dump, events_of, load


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


def _place(address: bytes, sketches: Any) -> Placed:
    key, _, span, tick = load(address)
    return Placed(key, span, tick, sketches)


def _place_at_end(address: bytes, sketches: Any) -> Placed:
    placed = _place(address, sketches)
    return placed._replace(tick=placed.span[1])


def replay(plan: Plan, records: Any) -> tuple[Any, Any, Any]:
    """The results, late events and bad events of a PCollection of (address, record) pairs."""
    lanes = (
        records
        | "Group" >> beam.GroupByKey()
        | "Replay" >> beam.ParDo(_Replay(plan)).with_outputs(LATE, BAD, main="main")
    )
    results = lanes.main
    if plan.lanes > 1:
        results.element_type = beam.typehints.KV[bytes, bytes]
        results = results | "Join" >> beam.CombinePerKey(JoinSketches(plan)) | beam.MapTuple(_place)
    return results, lanes[LATE], lanes[BAD]


def add_up(plan: Plan, records: Any) -> Any:
    """The results of linear sketches. Runners lift the combiner, so only sketches are shuffled."""
    return records | "Add" >> beam.CombinePerKey(JoinSketches(plan)) | beam.MapTuple(_place_at_end)
