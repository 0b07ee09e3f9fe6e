"""`combine=True`: events are sketched on the workers that read them, and only sketches cross the shuffle.

    events -> the first pass -> cut-offs, as a side input
       \\-> the second pass -> parts -> a tree of sums -> a part for each segment -> a fold -> results

The runner keeps the packed events until the cut-offs are known. `bounded.combining` has the method.

A segment's address has its key, its window, and its end as the tick. In the tree, its lane is the group in
which a part is added up. The steps' labels are released, so "Sift" stays that of the second pass, "Floors"
that of the times in `resumed_until`, and "Panes" their word for segments.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.shared import Shared

from beam_sketches.bounded.combining import folding
from beam_sketches.bounded.combining.folding import Segment
from beam_sketches.bounded.combining.forgetting import ForgetApplier, request_parts
from beam_sketches.bounded.combining.parts import Adder, SegmentPart
from beam_sketches.bounded.combining.waiting import Unpacker
from beam_sketches.formats.temporary import BlockCache
from beam_sketches.lanes.chunks import Address, Saved, Span, events_of
from beam_sketches.lanes.lane import Placed
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches.base import from_bytes
from beam_sketches.transforms.bounded.cutoffs import (
    Addressed,
    CutoffPiece,
    cutoffs_as_side_inputs,
    load_cutoffs,
)
from beam_sketches.transforms.common.metrics import BeamMeter
from beam_sketches.transforms.common.outputs import StepOutputs, apply_with_side_outputs, in_global_window
from beam_sketches.transforms.common.records import ADDRESSED, dump, load

#: A segment's sketches are added in so many groups at each level of the tree, and then in one.
LEVELS = (64, 8)
#: The tags of the second pass's outputs: the parts that have only lists, and those that have sketches.
_LISTED = "listed"
_SKETCHED = "sketched"
#: The type of an (address, record) pair behind the address of its block.
_IN_BLOCK = beam.typehints.KV[bytes, ADDRESSED]


def _resumed_until(element: Addressed) -> tuple[tuple[bytes, Span], int]:
    """The key and window of some earlier sketches, and the last time in them."""
    address, saved = map(load, element)
    return (address.key, address.span), saved.resumed_until


class _ApplyForgets(beam.DoFn):
    """The second pass. Gives the bundle's part of each segment; those with sketches go to the tree."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._meter = BeamMeter(plan.label)
        self._shared_cutoffs = Shared()

    def default_label(self) -> str:
        """Beam names the inner step of a ParDo with tags after this, and that name is released."""
        return "_Sift"

    def start_bundle(self) -> None:
        self._applier: ForgetApplier | None = None
        self._unpacker = Unpacker(self._plan)

    def process(
        self,
        element: Addressed,
        descriptions: Sequence[tuple],
        pieces: Iterable[CutoffPiece],
        resumed_until: Any = None,
    ) -> Iterable[Any]:
        if self._applier is None:
            # The tag tells this run's table from that of an earlier run of the same pipeline. The table is
            # shared only while something refers to it, so an attribute keeps it between bundles.
            load_table = partial(load_cutoffs, descriptions, pieces)
            self._cutoffs = self._shared_cutoffs.acquire(load_table, tag=sorted(descriptions))
            self._applier = ForgetApplier(self._plan, self._cutoffs, self._meter, resumed_until or {})
        _, data = element
        record = load(data)
        if record.events:
            for events in self._unpacker.add(record):
                self._applier.add(events)
        else:
            self._applier.add_heartbeat(record.windows, record.keys[0], record.heartbeat)
        return self.finish_bundle() if self._applier.segments.is_full else ()

    def finish_bundle(self) -> Iterator[Any]:
        """Give the parts of all segments so far, and start anew."""
        applier = self._applier
        self._applier = None
        if applier is None:
            return
        for events in self._unpacker.flush():
            applier.add(events)
        for address in list(applier.segments):
            part = applier.segments.pop(address)
            record = dump(part)
            if part.sketches:
                in_group = address._replace(lane=zlib.crc32(record) % LEVELS[0])
                yield beam.TaggedOutput(_SKETCHED, GlobalWindows.windowed_value((dump(in_group), record)))
            else:
                yield GlobalWindows.windowed_value((dump(address), record))


def _sum(plan: Plan, records: Iterable[bytes]) -> bytes:
    """The sum of a segment's parts. A part that is alone is not opened."""
    records = iter(records)
    first = next(records)
    second = next(records, None)
    if second is None:
        return first
    adder = Adder(plan, plan.part_templates)
    adder.add(load(first))
    adder.add(load(second))
    for record in records:
        adder.add(load(record))
    return dump(adder.part())


def _to_next_level(grouped: tuple[bytes, Iterable[bytes]], plan: Plan, groups: int) -> Addressed:
    """The sum of one group's parts, addressed to one of so many groups at the tree's next level."""
    encoded_address, records = grouped
    address = load(encoded_address)
    return dump(address._replace(lane=address.lane % groups)), _sum(plan, records)


def _to_blocks(grouped: tuple[bytes, Iterable[bytes]], plan: Plan) -> Iterator[tuple[bytes, Addressed]]:
    """The sum of all of a segment's parts, for each block of windows that needs it."""
    encoded_address, records = grouped
    address = load(encoded_address)
    part = _sum(plan, records)
    for block in folding.blocks_of(plan, address.span, address.tick):
        yield dump(Address(address.key, 0, block)), (encoded_address, part)


def _earlier_to_block(element: Addressed, plan: Plan) -> tuple[bytes, Addressed]:
    """Earlier sketches, for the block of their window."""
    encoded_address, _ = element
    address = load(encoded_address)
    block = folding.block_of(plan, address.span)
    return dump(Address(address.key, 0, block)), element


def _requests_as_parts(element: Addressed, plan: Plan) -> Iterator[Addressed]:
    """A chunk of requests as parts of the segments of input that has no keys and no windows."""
    _, chunk = element
    for end, part in request_parts(plan, events_of([load(chunk)]), GLOBAL):
        yield dump(Address(b"", 0, GLOBAL, end)), dump(part)


class _Finish(beam.DoFn):
    """Gives the result of a window that is one segment."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(self, element: tuple[bytes, Iterable[bytes]]) -> Iterator[Placed]:
        encoded_address, records = element
        address = load(encoded_address)
        adder = Adder(self._plan)
        for record in records:
            adder.add(load(record))
        yield Placed(address.key, address.span, address.tick, adder.sketches())


class _Fold(beam.DoFn):
    """Gives the results of a window, or of a block of sliding ones."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def start_bundle(self) -> None:
        self._requests: Batch | None = None

    def process(self, element: tuple[bytes, Iterable[Addressed]], requests: Any = ()) -> Iterator[Placed]:
        """`element` is a block's address and records. `requests` is a side input of addressed chunks."""
        encoded_address, records = element
        block = load(encoded_address)
        with BlockCache("hold the segments of a key") as cache:
            all_segments, earlier = self._read(records, cache)
            segments_by_window = folding.by_window(self._plan, block.span, all_segments)
            for span in sorted(segments_by_window.keys() | earlier.keys()):
                segments = segments_by_window.get(span, [])
                earlier_sketches = None
                if span in earlier:
                    earlier_sketches = list(map(from_bytes, earlier[span].sketches))
                    # Earlier sketches do not say which items they have, so they get every request.
                    segments += self._segments_of_requests(requests, span)
                if earlier_sketches or any(segment.due for segment in segments):
                    for result in folding.fold(self._plan, span, segments, earlier_sketches):
                        yield Placed(block.key, span, result.tick, result.sketches)

    def _read(
        self, records: Iterable[Addressed], cache: BlockCache
    ) -> tuple[list[tuple[Span, Segment]], dict[Span, Saved]]:
        """A block's segments, each with its window, and its earlier sketches by window.

        The segments' parts wait in the cache, so that they need not all fit in memory.
        """
        segments = []
        earlier: dict[Span, Saved] = {}
        for encoded_address, data in records:
            address = load(encoded_address)
            record = load(data)
            if isinstance(record, SegmentPart):
                fetch = partial(_load_part, cache.put(data))
                segments.append((address.span, Segment.of(address.tick, record, fetch)))
            elif address.span in earlier:
                raise ValueError(
                    f"{self._plan.label} finds two elements of initial for one key and window; "
                    "add them up first with UnionSketches"
                )
            else:
                earlier[address.span] = record
        return segments, earlier

    def _segments_of_requests(self, records: Iterable[Addressed], span: Span) -> list[Segment]:
        """All requests that act in a window, as segments. The records are read once for each bundle."""
        if self._requests is None:
            self._requests = events_of([load(chunk) for _, chunk in records])
        return [Segment.of(end, part) for end, part in request_parts(self._plan, self._requests, span)]


def _load_part(get_bytes: Callable[[], bytes]) -> SegmentPart:
    return load(get_bytes())


def combine(
    plan: Plan, sources: list[PCollection], always: bool, erasures: PCollection | None = None
) -> StepOutputs:
    """As `ordered.replay`. The first source has the events, and a second the earlier sketches."""
    event_source, *earlier_sources = sources
    events = in_global_window([event_source])
    earlier = in_global_window(earlier_sources, "UnwindowInitial") if plan.continued else None
    requests = None if erasures is None else in_global_window([erasures], "UnwindowErasures")

    parts = _parts_of_events(plan, events, requests, earlier)
    if always:
        parts.append(_empty_part(plan, events.pipeline))
        if requests is not None and plan.folds:
            as_parts = beam.FlatMap(_requests_as_parts, plan).with_output_types(ADDRESSED)
            parts.append(requests | "RequestParts" >> as_parts)
    by_segment = parts | "Parts" >> beam.Flatten() | "GroupPanes" >> beam.GroupByKey()
    if not plan.folds:
        return apply_with_side_outputs(plan, by_segment, "Finish", _Finish(plan), Any)

    in_blocks = by_segment | "AddPanes" >> beam.FlatMap(_to_blocks, plan).with_output_types(_IN_BLOCK)
    sides = []
    if earlier is not None:
        to_block = beam.Map(_earlier_to_block, plan).with_output_types(_IN_BLOCK)
        earlier_in_blocks = earlier | "PlaceInitial" >> to_block
        in_blocks = (in_blocks, earlier_in_blocks) | "WithInitial" >> beam.Flatten()
        # With `always`, all requests are among the parts already.
        if requests is not None and not always:
            sides.append(beam.pvalue.AsIter(requests))
    by_block = in_blocks | "GroupBlocks" >> beam.GroupByKey()
    return apply_with_side_outputs(plan, by_block, "Fold", _Fold(plan), Any, sides=sides)


def _parts_of_events(
    plan: Plan, events: PCollection, requests: PCollection | None, earlier: PCollection | None
) -> list[PCollection]:
    """Add both passes and the tree. Returns the parts that have only lists, and the sums of the others."""
    sources = {"Forgets": events}
    if requests is not None:
        sources["Requests"] = requests
    sides = cutoffs_as_side_inputs(plan, sources)
    if earlier is not None:
        sides.append(beam.pvalue.AsDict(earlier | "Floors" >> beam.Map(_resumed_until)))
    outputs = events | "Sift" >> beam.ParDo(_ApplyForgets(plan), *sides).with_outputs(_SKETCHED, main=_LISTED)
    listed = outputs[_LISTED]
    listed.element_type = ADDRESSED
    sketched = outputs[_SKETCHED]
    sketched.element_type = ADDRESSED
    for level, groups_at_next_level in enumerate([*LEVELS[1:], 1], 1):
        add = beam.Map(_to_next_level, plan, groups_at_next_level).with_output_types(ADDRESSED)
        sketched = sketched | f"GroupLevel{level}" >> beam.GroupByKey() | f"AddLevel{level}" >> add
    return [listed, sketched]


def _empty_part(plan: Plan, pipeline: beam.Pipeline) -> PCollection:
    """A part with no events, which sees to it that input with no keys and no windows has a result."""
    # With ticks it goes to the segment of no time, which calls for no tick of its own.
    end = NO_TIME if plan.every else END
    element = (dump(Address(b"", 0, GLOBAL, end)), dump(SegmentPart()))
    start = pipeline | "Start" >> beam.Impulse()
    opened = start | "Open" >> beam.Map(lambda _: element).with_output_types(ADDRESSED)
    return in_global_window([opened], "UnwindowOpen")
