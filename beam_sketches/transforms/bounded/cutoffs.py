"""The first pass of `combine=True`, which makes the table of cut-offs a side input of the second.

Each bundle collects the entries of its own forgets and requests. They are then shuffled by the piece of the
table that they belong to, and each piece is sorted. What crosses a Beam coder here is a plain tuple.
"""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows

from beam_sketches.bounded.combining.cutoffs import (
    ENTRY_FIELDS,
    PIECES,
    Collector,
    Cutoffs,
    Seen,
    request_entries,
)
from beam_sketches.bounded.combining.forgetting import collect_forgets
from beam_sketches.bounded.combining.waiting import Unpacker
from beam_sketches.lanes.chunks import Chunk, events_of
from beam_sketches.lanes.plan import Plan
from beam_sketches.transforms.common.records import load

#: A bundle sends its cut-offs on when it has so many.
_MOST_COLLECTED = 1 << 20

#: The bytes of an address, and those of a record.
Addressed = tuple[bytes, bytes]
#: A piece of the table: its number, and then the flags of `Seen` and the bytes of its entries.
CutoffPiece = tuple[int, tuple[int, bytes]]
_PIECE_HINT = beam.typehints.KV[int, beam.typehints.Tuple[int, bytes]]
#: A piece's number, flags of `Seen`, number of entries, and checksum.
PieceDescription = tuple[int, int, int, int]


def _entries_of(data: bytes) -> np.ndarray:
    return np.frombuffer(data, np.int64).reshape(ENTRY_FIELDS, -1)


class _Collect(beam.DoFn):
    """Gives a bundle's share of each piece. It takes `PackedEvents`, or chunks of requests."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def start_bundle(self) -> None:
        self._collector = Collector()
        self._unpacker = Unpacker(self._plan)

    def process(self, element: Addressed) -> Iterable[Any]:
        _, data = element
        record = load(data)
        collector = self._collector
        if isinstance(record, Chunk):
            collector.add(request_entries(events_of([record]), self._plan.seeds[0]))
            if record.size:
                collector.seen |= Seen.REQUESTS
        else:
            collector.seen |= record.seen
            if record.seen & Seen.FORGETS:
                for forgets in self._unpacker.add(record):
                    collect_forgets(self._plan, forgets, collector)
        return self.finish_bundle() if len(collector) > _MOST_COLLECTED else ()

    def finish_bundle(self) -> Iterator[Any]:
        """Give all that was collected, and start anew."""
        for forgets in self._unpacker.flush():
            collect_forgets(self._plan, forgets, self._collector)
        seen = int(self._collector.seen)
        pieces = [(number, (seen, entries.tobytes())) for number, entries in self._collector.pieces()]
        if seen and not pieces:
            # The flags must reach the second pass even with no entries.
            pieces = [(0, (seen, b""))]
        self.start_bundle()
        return map(GlobalWindows.windowed_value, pieces)


def _sorted_piece(number: int, shares: Iterable[tuple[int, bytes]]) -> CutoffPiece:
    """One piece of the table, from all bundles' shares of it."""
    collector = Collector(pieces=1)
    for seen, data in shares:
        collector.seen |= seen
        collector.add(_entries_of(data))
    sorted_data = b"".join(entries.tobytes() for _, entries in collector.pieces())
    return number, (int(collector.seen), sorted_data)


def _described(piece: CutoffPiece) -> PieceDescription:
    """What a worker can learn of a piece without reading the table."""
    number, (seen, data) = piece
    _fields, size = _entries_of(data).shape
    return number, seen, size, zlib.crc32(data)


def cutoffs_as_side_inputs(plan: Plan, sources: Mapping[str, PCollection]) -> list[beam.pvalue.AsSideInput]:
    """Add the steps of the first pass, and return side inputs that are the arguments of `load_cutoffs`.

    Each source's name goes into the label of its step.
    """
    shares = [
        records | f"Collect{name}" >> beam.ParDo(_Collect(plan)).with_output_types(_PIECE_HINT)
        for name, records in sources.items()
    ]
    all_shares = shares | "Cutoffs" >> beam.Flatten() if len(shares) > 1 else shares[0]
    pieces = (
        all_shares
        | "GroupCutoffs" >> beam.GroupByKey()
        | "SortCutoffs" >> beam.MapTuple(_sorted_piece).with_output_types(_PIECE_HINT)
    )
    descriptions = pieces | "DescribeCutoffs" >> beam.Map(_described)
    return [beam.pvalue.AsList(descriptions), beam.pvalue.AsIter(pieces)]


def load_cutoffs(descriptions: Sequence[PieceDescription], pieces: Iterable[CutoffPiece]) -> Cutoffs:
    """The whole table. Its size is known from the descriptions, so the pieces are read one at a time."""
    seen = Seen(0)
    sizes = [0] * PIECES
    for number, flags, size, _checksum in descriptions:
        seen |= flags
        sizes[number] = size
    return Cutoffs(seen, sizes, ((number, _entries_of(data)) for number, (_flags, data) in pieces))
