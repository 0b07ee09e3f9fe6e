"""The CombineFn that joins lanes, and that builds linear sketches where the events are."""

from collections.abc import Iterable

import apache_beam as beam

from beam_sketches.lanes.chunks import Chunk, Saved, events_of
from beam_sketches.lanes.lane import Lane
from beam_sketches.lanes.plan import GLOBAL, Plan
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.common.records import dump, load

#: An accumulator is compacted beyond so many records, or so many bytes beside its first record.
_MOST_RECORDS = 4096
_MOST_BYTES = 4 << 20


class JoinSketches(beam.CombineFn):
    """Merges `Saved` records and, for linear sketches, chunks. The accumulator is a list of them.

    Lanes are disjoint, so merging them early would save nothing. Linear sketches are summed before
    the shuffle and whenever the list grows large.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def create_accumulator(self) -> list[bytes]:
        return []

    def add_input(self, records: list[bytes], record: bytes) -> list[bytes]:
        records.append(record)
        # The first record may be the sum so far, which compacting again would not shrink.
        is_full = len(records) > _MOST_RECORDS or sum(map(len, records[1:])) > _MOST_BYTES
        return self.compact(records) if is_full else records

    def merge_accumulators(self, accumulators: Iterable[list[bytes]]) -> list[bytes]:
        merged: list[bytes] = []
        for records in accumulators:
            for record in records:
                merged = self.add_input(merged, record)
        return merged

    def compact(self, records: list[bytes]) -> list[bytes]:
        if not self._plan.linear or not records:
            return records
        return [dump(self._join(records).saved())]

    def extract_output(self, records: list[bytes]) -> list[Sketch]:
        return self._join(records).at()

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.ListCoder(beam.coders.BytesCoder())

    def _join(self, records: list[bytes]) -> Lane:
        """A lane that has all the records' sketches, with the events of their chunks applied."""
        opened = [load(record) for record in records]
        saved = [record for record in opened if isinstance(record, Saved)]
        lane = Lane(self._plan, b"", GLOBAL, saved)
        if chunks := [record for record in opened if isinstance(record, Chunk)]:
            batch = events_of(chunks)
            for sketch in lane.sketches:
                engine.apply(sketch, batch)
        return lane
