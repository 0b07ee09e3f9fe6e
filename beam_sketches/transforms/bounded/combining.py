"""`combine=True`: events are sketched on the workers that read them, and only sketches cross the shuffle.

    events -> Collect -> cut-offs, as a side input
       \\-> Sift -> parts -> a tree of sums -> a part for each pane -> Fold -> results

The runner keeps the packed events until the cut-offs are known. `bounded.combining` has the method.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.shared import Shared

from beam_sketches.bounded.combining import folding
from beam_sketches.bounded.combining.cutoffs import PIECES, Collector, Cutoffs, Seen, request_entries
from beam_sketches.bounded.combining.folding import Segment
from beam_sketches.bounded.combining.forgetting import ForgetApplier, collect_forgets, request_parts
from beam_sketches.bounded.combining.parts import Adder, SegmentPart
from beam_sketches.bounded.combining.waiting import Unpacker
from beam_sketches.formats.temporary import BlockCache
from beam_sketches.lanes.chunks import Address, Chunk, Saved, Span, events_of
from beam_sketches.lanes.lane import Placed
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches.base import from_bytes
from beam_sketches.transforms.common.metrics import BeamMeter
from beam_sketches.transforms.common.outputs import StepOutputs, merged, outputs_of
from beam_sketches.transforms.common.records import ADDRESSED, dump, load

#: A pane's sketches are added in so many groups at each level of the tree, and then in one.
LEVELS = (64, 8)
#: A bundle sends its cut-offs on when it has so many.
_MOST_COLLECTED = 1 << 20
_SKETCHED = "sketched"

Addressed = tuple[bytes, bytes]
#: A piece of the table: its number, the flags of `Seen` and its entries.
CutoffPiece = tuple[int, tuple[int, bytes]]
_PIECE = beam.typehints.KV[int, beam.typehints.Tuple[int, bytes]]


def _entries(data: bytes) -> np.ndarray:
    return np.frombuffer(data, np.int64).reshape(3, -1)


class _Collect(beam.DoFn):
    """The first pass, over events and requests alike."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def start_bundle(self) -> None:
        self._collector, self._unpacker = Collector(), Unpacker(self._plan)

    def process(self, element: Addressed) -> Iterable[Any]:
        record, collector = load(element[1]), self._collector
        if isinstance(record, Chunk):
            collector.add(request_entries(events_of([record]), self._plan.seeds[0]))
            collector.seen |= Seen.REQUESTS * bool(record.size)
        else:
            collector.seen |= record.seen
            for forgets in self._unpacker.add(record) if record.seen & Seen.FORGETS else ():
                collect_forgets(self._plan, forgets, collector)
        return self.finish_bundle() if len(collector) > _MOST_COLLECTED else ()

    def finish_bundle(self) -> Iterator[Any]:
        for forgets in self._unpacker.flush():
            collect_forgets(self._plan, forgets, self._collector)
        seen = int(self._collector.seen)
        pieces = [(number, (seen, entries.tobytes())) for number, entries in self._collector.pieces()]
        self.start_bundle()
        return map(GlobalWindows.windowed_value, pieces or [(0, (seen, b""))] * bool(seen))


def _sorted_piece(number: int, shares: Iterable[tuple[int, bytes]]) -> CutoffPiece:
    collector = Collector(pieces=1)
    for seen, data in shares:
        collector.seen |= seen
        collector.add(_entries(data))
    return number, (int(collector.seen), b"".join(entries.tobytes() for _, entries in collector.pieces()))


def _described(piece: CutoffPiece) -> tuple[int, int, int, int]:
    """A piece's number, flags, size and checksum, which a worker reads without reading the table."""
    number, (seen, data) = piece
    return number, seen, _entries(data).shape[1], zlib.crc32(data)


def _floor(element: Addressed) -> tuple[tuple[bytes, Span], int]:
    key, _, span, _ = load(element[0])
    return (key, span), load(element[1]).resumed_until


class _Sift(beam.DoFn):
    """The second pass. Gives each pane's part; those with sketches go to the tree."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._meter, self._shared = plan, BeamMeter(plan.label), Shared()

    def start_bundle(self) -> None:
        self._sifter: ForgetApplier | None = None
        self._unpacker = Unpacker(self._plan)

    def process(
        self,
        element: Addressed,
        described: Sequence[tuple],
        pieces: Iterable[CutoffPiece],
        floors: Any = None,
    ) -> Iterable[Any]:
        if self._sifter is None:
            # The tag tells this run's table from that of an earlier run of the same pipeline.
            self._cutoffs = self._shared.acquire(partial(_table, described, pieces), tag=sorted(described))
            self._sifter = ForgetApplier(self._plan, self._cutoffs, self._meter, floors or {})
        record = load(element[1])
        if not record.events:
            self._sifter.add_heartbeat(record.windows, record.keys[0], record.heartbeat)
        for events in self._unpacker.add(record) if record.events else ():
            self._sifter.add(events)
        return self.finish_bundle() if self._sifter.segments.is_full else ()

    def finish_bundle(self) -> Iterator[Any]:
        sifter, self._sifter = self._sifter, None
        if sifter is None:
            return
        for events in self._unpacker.flush():
            sifter.add(events)
        for address in list(sifter.segments):
            part = sifter.segments.pop(address)
            record = dump(part)
            if part.sketches:
                address = address._replace(lane=zlib.crc32(record) % LEVELS[0])
            output = GlobalWindows.windowed_value((dump(address), record))
            yield beam.TaggedOutput(_SKETCHED, output) if part.sketches else output


def _table(described: Sequence[tuple], pieces: Iterable[CutoffPiece]) -> Cutoffs:
    seen, sizes = Seen(0), [0] * PIECES
    for number, flags, size, _ in described:
        seen, sizes[number] = seen | flags, size
    return Cutoffs(seen, sizes, ((number, _entries(data)) for number, (_, data) in pieces))


def _sum(plan: Plan, records: Iterable[bytes]) -> bytes:
    """The sum of a pane's parts. A part that is alone is not opened."""
    records = iter(records)
    first, second = next(records), next(records, None)
    if second is None:
        return first
    adder = Adder(plan, plan.part_templates)
    adder.add(load(first))
    adder.add(load(second))
    for record in records:
        adder.add(load(record))
    return dump(adder.part())


def _to_next_level(grouped: tuple[bytes, Iterable[bytes]], plan: Plan, groups: int) -> Addressed:
    pane = load(grouped[0])
    return dump(pane._replace(lane=pane.lane % groups)), _sum(plan, grouped[1])


def _to_blocks(grouped: tuple[bytes, Iterable[bytes]], plan: Plan) -> Iterator[tuple[bytes, Addressed]]:
    address, records = grouped
    (key, _, span, end), part = load(address), _sum(plan, records)
    for block in folding.blocks_of(plan, span, end):
        yield dump(Address(key, 0, block)), (address, part)


def _earlier_to_block(element: Addressed, plan: Plan) -> tuple[bytes, Addressed]:
    key, _, span, _ = load(element[0])
    return dump(Address(key, 0, folding.block_of(plan, span))), element


def _as_parts(element: Addressed, plan: Plan) -> Iterator[Addressed]:
    for end, part in request_parts(plan, events_of([load(element[1])]), GLOBAL):
        yield dump(Address(b"", 0, GLOBAL, end)), dump(part)


class _Finish(beam.DoFn):
    """The result of a window that is one pane."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(self, element: tuple[bytes, Iterable[bytes]]) -> Iterator[Placed]:
        (key, _, span, end), adder = load(element[0]), Adder(self._plan)
        for record in element[1]:
            adder.add(load(record))
        yield Placed(key, span, end, adder.sketches())


class _Fold(beam.DoFn):
    """The results of a window, or of a block of sliding ones."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def start_bundle(self) -> None:
        self._requests: Batch | None = None

    def process(self, element: tuple[bytes, Iterable[Addressed]], requests: Any = ()) -> Iterator[Placed]:
        plan, (key, _, block, _) = self._plan, load(element[0])
        found, earlier = list[tuple[Span, Segment]](), dict[Span, Saved]()
        with BlockCache("hold the panes of a key") as shelf:
            for address, data in element[1]:
                (_, _, span, end), record = load(address), load(data)
                if isinstance(record, SegmentPart):
                    found.append((span, Segment.of(end, record, partial(_fetched, shelf.put(data)))))
                elif earlier.setdefault(span, record) is not record:
                    raise ValueError(
                        f"{plan.label} finds two elements of initial for one key and window; "
                        "add them up first with UnionSketches"
                    )
            windows = folding.by_window(plan, block, found)
            for span in sorted(windows.keys() | earlier.keys()):
                own, sketches = windows.get(span, []), None
                if span in earlier:
                    sketches = [*map(from_bytes, earlier[span].sketches)]
                    own += self._all_requests(requests, span)
                if sketches or any(pane.due for pane in own):
                    for tick, result, _ in folding.fold(plan, span, own, sketches):
                        yield Placed(key, span, tick, result)

    def _all_requests(self, records: Iterable[Addressed], span: Span) -> list[Segment]:
        """Earlier sketches do not say which items they have, so they get every request."""
        if self._requests is None:
            self._requests = events_of([load(chunk) for _, chunk in records])
        return [Segment.of(end, part) for end, part in request_parts(self._plan, self._requests, span)]


def _fetched(fetch: Callable[[], bytes]) -> SegmentPart:
    return load(fetch())


def _cutoffs(plan: Plan, sources: dict[str, PCollection]) -> list[beam.pvalue.AsSideInput]:
    """The side inputs of the second pass."""
    shares = [
        records | f"Collect{name}" >> beam.ParDo(_Collect(plan)).with_output_types(_PIECE)
        for name, records in sources.items()
    ]
    together = shares | "Cutoffs" >> beam.Flatten() if len(shares) > 1 else shares[0]
    pieces = (
        together
        | "GroupCutoffs" >> beam.GroupByKey()
        | "SortCutoffs" >> beam.MapTuple(_sorted_piece).with_output_types(_PIECE)
    )
    described = pieces | "DescribeCutoffs" >> beam.Map(_described)
    return [beam.pvalue.AsList(described), beam.pvalue.AsIter(pieces)]


def combine(
    plan: Plan, sources: list[PCollection], always: bool, erasures: PCollection | None = None
) -> StepOutputs:
    """As `bounded.replay`. The first source has the events, and a second the earlier sketches."""
    events = merged(sources[:1])
    earlier = merged(sources[1:], "UnwindowInitial") if plan.continued else None
    requests = None if erasures is None else merged([erasures], "UnwindowErasures")
    sides = _cutoffs(plan, {"Forgets": events} | ({} if requests is None else {"Requests": requests}))
    if earlier is not None:
        sides.append(beam.pvalue.AsDict(earlier | "Floors" >> beam.Map(_floor)))
    sifted = events | "Sift" >> beam.ParDo(_Sift(plan), *sides).with_outputs(_SKETCHED, main="listed")
    listed, sketched = sifted.listed, sifted[_SKETCHED]
    listed.element_type = sketched.element_type = ADDRESSED
    for level, groups in enumerate([*LEVELS[1:], 1], 1):
        add = beam.Map(_to_next_level, plan, groups).with_output_types(ADDRESSED)
        sketched = sketched | f"GroupLevel{level}" >> beam.GroupByKey() | f"AddLevel{level}" >> add
    parts = [listed, sketched]
    if always:
        nothing = dump(Address(b"", 0, GLOBAL, NO_TIME if plan.every else END)), dump(SegmentPart())
        start = events.pipeline | "Start" >> beam.Impulse()
        parts.append(
            merged(
                [start | "Open" >> beam.Map(lambda _: nothing).with_output_types(ADDRESSED)], "UnwindowOpen"
            )
        )
        if requests is not None and plan.folds:
            parts.append(
                requests | "RequestParts" >> beam.FlatMap(_as_parts, plan).with_output_types(ADDRESSED)
            )
    by_pane = parts | "Parts" >> beam.Flatten() | "GroupPanes" >> beam.GroupByKey()
    if not plan.folds:
        return outputs_of(plan, by_pane, "Finish", _Finish(plan), Any)
    in_block = beam.typehints.KV[bytes, ADDRESSED]
    blocks = by_pane | "AddPanes" >> beam.FlatMap(_to_blocks, plan).with_output_types(in_block)
    sides = []
    if earlier is not None:
        placed = earlier | "PlaceInitial" >> beam.Map(_earlier_to_block, plan).with_output_types(in_block)
        blocks = (blocks, placed) | "WithInitial" >> beam.Flatten()
        sides = [beam.pvalue.AsIter(requests)] if requests is not None and not always else []
    return outputs_of(
        plan, blocks | "GroupBlocks" >> beam.GroupByKey(), "Fold", _Fold(plan), Any, sides=sides
    )
