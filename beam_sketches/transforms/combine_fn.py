"""`X.CombineFn`: a plain combiner over insertions, for whatever Beam can do with one.

An accumulator is a list of records, and a list of the elements that have not been read yet. Beam's default
coder takes that without pickling, which matters because `GroupBy` and hot-key fanout use it in place of ours.

A record is the format's version, a tag, a checksum of the sketches' parameters, and then either the 64-bit
hashes of single insertions or the bytes of a `SegmentPart`.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np

from beam_sketches.bounded.combining.parts import SHORT_LIST, Adder, SegmentPart, listed_parts, part_of_hashes
from beam_sketches.ingest.iterables import is_many
from beam_sketches.lanes.admission import refusal
from beam_sketches.lanes.plan import Plan
from beam_sketches.model.batch import SLICE, Batch
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.events import Event
from beam_sketches.model.hashing import packed_hashes
from beam_sketches.model.items import identity
from beam_sketches.model.notices import Log
from beam_sketches.model.operations import INSERT, Op
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.sums import ExactCounts, SumSketch
from beam_sketches.sketches.stored import FormatError
from beam_sketches.store.description import Description
from beam_sketches.transforms.common import metrics
from beam_sketches.transforms.common.elements import ElementBatch, ElementOptions, ElementReader
from beam_sketches.transforms.common.records import dump, load
from beam_sketches.transforms.options import Answer, FieldOptions, SharedOptions, layout_named

#: The records, and the elements that wait to be read.
Accumulator = tuple[list[bytes], list[object]]

# A record's head: one byte of version, one of tag, and the checksum.
_VERSION = b"\x01"
_HASHES_TAG = b"H"
_PART_TAG = b"P"
_CHECKSUM_BYTES = 4
_HEAD_BYTES = len(_VERSION) + len(_PART_TAG) + _CHECKSUM_BYTES
_HASH_BYTES = 8

#: So many plain items wait to be read together.
MOST_ITEMS = 4096
#: So many rows and events do.
MOST_ROWS = 512
#: Fewer items than this are hashed one by one, which is quicker than making a batch of them.
_FEW_ITEMS = 128
#: Records of up to so many bytes in all are too short to be worth sketching.
_SHORT_BYTES = _HASH_BYTES * SHORT_LIST
#: Lists of events may take so many bytes, however little memory the sketches have.
_LEAST_LIST_BYTES = 64 << 10
#: More records than this are added up, however short they are.
_MOST_RECORDS = 128
#: While accumulators are merged, their records may exceed the usual limits by this factor.
_MERGE_SLACK = 8
#: Stored sketches are opened once they are less than so many times as large as the records after them.
_SKETCH_TO_LIST_RATIO = 8
_MOST_CACHED_ANSWERS = 4096

_ITEM_TYPES = frozenset({str, int, bytes})
#: The keywords that `Globally` and `PerKey` take. A combiner takes only those that name fields.
_TRANSFORM_KEYWORDS = frozenset({*SharedOptions.__annotations__, "initial", "every", "wait", "on_late"})
_RECORDS_CODER = beam.coders.ListCoder(beam.coders.BytesCoder()).get_impl()


class SketchingFn(beam.CombineFn):
    """Builds sketches of its inputs, and gives `answer(sketches, counting)`.

    Between calls, an accumulator holds the stored bytes of its sketches, lists that take at most as much as
    their `memory` (or 64 KB), and the elements that wait. No sketch stays in its larger working form.
    """

    def __init__(
        self,
        sketches: Sequence[Sketch],
        answer: Answer,
        asks: bool = False,
        **fields: Any,
    ) -> None:
        """`asks` says that the answer is to a question, and holds no sketch."""
        super().__init__()
        label = type(self).__qualname__
        _check_arguments(label, sketches, fields)
        self._answer = answer
        self._log = Log(label)
        self._layout = layout_named(**fields)
        self._counting = self._layout.counting if self._layout else CountingSettings()
        #: With no time zone, unit or rules of its own, its sketches have those of the steps before it.
        self.description = Description(self._counting) if self._counting else None
        self.sketch_kinds = tuple(map(engine.kind, sketches))
        self._plan = Plan(label, list(sketches), combine=True, contractions=())
        self._most_list_bytes = max(sum(sketch.memory for sketch in sketches), _LEAST_LIST_BYTES)

        self._sketches_text = ", ".join(map(engine.description, sketches))
        checksum = zlib.crc32(self._sketches_text.encode()).to_bytes(_CHECKSUM_BYTES, "little")
        self._hashes_head = _VERSION + _HASHES_TAG + checksum
        self._part_head = _VERSION + _PART_TAG + checksum

        is_composite = self._layout is not None and len(self._layout.parts) > 1
        keeps_times = any(map(engine.keeps_times, sketches))
        needs_more_than_hashes = self._plan.needs_text or is_composite or self._counting or keeps_times
        #: Whether one hash says all that the sketches need of a single insertion.
        self._hashes_suffice = len(self._plan.seeds) == 1 and not needs_more_than_hashes
        #: Whether the answer for a few items follows from their counts alone.
        self._counts_suffice = self._hashes_suffice and asks and isinstance(sketches[0], SumSketch)
        #: The answers for some sorted lists of counts. Small keys have few different ones.
        self._cached_answers: dict[tuple[int, ...], Any] = {}

    def display_data(self) -> dict[str, object]:
        shown: dict[str, object] = {"sketches": self._sketches_text}
        if self._layout:
            shown.update(self._layout.named)
        return shown

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return _Coder(self)

    def create_accumulator(self) -> Accumulator:
        return [], []

    def add_input(self, accumulator: Accumulator, element: Any) -> Accumulator:
        _, waiting = accumulator
        most_waiting = MOST_ITEMS if type(element) in _ITEM_TYPES else _waiting_limit_for(element)
        if len(waiting) < most_waiting:
            waiting.append(element)
        else:
            self._read_into(accumulator, [*waiting, element])
        return accumulator

    def add_inputs(self, accumulator: Accumulator, elements: Iterable[Any]) -> Accumulator:
        for element in elements:
            self.add_input(accumulator, element)
        return self.compact(accumulator)

    def merge_accumulators(self, accumulators: Iterable[Accumulator]) -> Accumulator:
        most_bytes = _MERGE_SLACK * self._most_list_bytes
        most_records = _MERGE_SLACK * _MOST_RECORDS
        merged: list[bytes] = []
        bytes_since_sum = 0
        for records, waiting in accumulators:
            if waiting:
                records = [*records, *self._records_of(waiting)]
            for record in records:
                merged.append(record)
                bytes_since_sum += len(record)
                if bytes_since_sum > most_bytes or len(merged) > most_records:
                    merged = [self._sum(merged)]
                    bytes_since_sum = 0
        return self.compact((merged, []))

    def compact(self, accumulator: Accumulator) -> Accumulator:
        """Read the elements that wait, and add up the records if they are many or long."""
        records, waiting = accumulator
        if waiting:
            self._read_into(accumulator, waiting)
        size = sum(map(len, records))
        if size > _SHORT_BYTES or len(records) > _MOST_RECORDS:
            # After an earlier sum, the first record may hold sketches. Short lists are not worth opening it.
            sketch_bytes = len(records[0]) if self._decode(records[0]).sketches else 0
            most_list_bytes = max(sketch_bytes // _SKETCH_TO_LIST_RATIO, _SHORT_BYTES)
            if size - sketch_bytes > most_list_bytes or len(records) > _MOST_RECORDS:
                records[:] = [self._sum(records)]
        return accumulator

    def extract_output(self, accumulator: Accumulator) -> Any:
        records, waiting = accumulator
        if waiting:
            self._read_into(accumulator, waiting)
        hashes = self._joined_hashes(records) if self._counts_suffice else None
        if hashes is None:
            return self._answer(self._adder_of(records).sketches(), self._counting)

        # The items are few, so their exact counts give the answer and no sketch is built.
        count_by_hash = Counter(memoryview(hashes).cast("q"))
        counts = tuple(sorted(count_by_hash.values()))
        if counts not in self._cached_answers:
            if len(self._cached_answers) >= _MOST_CACHED_ANSWERS:
                self._cached_answers = {}
            self._cached_answers[counts] = self._answer([ExactCounts(counts)], self._counting)
        return self._cached_answers[counts]

    # Records.

    def _joined_hashes(self, records: list[bytes]) -> bytes | None:
        """The records' hashes end to end; None if there are many, or if a record holds anything else."""
        hashes = b""
        for record in records:
            if not record.startswith(self._hashes_head) or len(hashes) + len(record) > 2 * _SHORT_BYTES:
                return None
            hashes += record[_HEAD_BYTES:]
        return hashes if len(hashes) % _HASH_BYTES == 0 else None

    def _decode(self, record: bytes) -> SegmentPart:
        """What a record holds. Raises if it is damaged, or is of another version or other sketches."""
        head = record[:_HEAD_BYTES]
        body = record[_HEAD_BYTES:]
        if head == self._hashes_head and len(body) % _HASH_BYTES == 0:
            return part_of_hashes(self._plan, np.frombuffer(body, "<i8"))
        if head == self._part_head:
            return load(body)

        _check_version(record)
        has_known_tag = head.startswith((_VERSION + _HASHES_TAG, _VERSION + _PART_TAG))
        is_of_these_sketches = head in (self._hashes_head, self._part_head)
        if not has_known_tag or is_of_these_sketches:
            raise FormatError(f"{self._plan.label} finds a damaged accumulator")
        raise ValueError(
            f"{self._plan.label} builds {self._sketches_text}, but finds an accumulator of other sketches; "
            "a running job cannot change them"
        )

    def _adder_of(self, records: list[bytes]) -> Adder:
        """An adder that has taken all the records. Those of hashes are joined and taken as one."""
        adder = Adder(self._plan)
        head = self._hashes_head
        if hash_lists := [record[_HEAD_BYTES:] for record in records if record.startswith(head)]:
            adder.add(self._decode(b"".join([head, *hash_lists])))
        for record in records:
            if not record.startswith(head):
                adder.add(self._decode(record))
        return adder

    def _sum(self, records: list[bytes]) -> bytes:
        """One record for all that these hold: their hashes if those are few, and else a `SegmentPart`."""
        hashes = self._joined_hashes(records)
        if hashes is not None and _HEAD_BYTES + len(hashes) < _SHORT_BYTES:
            return self._hashes_head + hashes
        return self._part_head + dump(self._adder_of(records).part())

    # Reading elements.

    def _read_into(self, accumulator: Accumulator, elements: list[object]) -> None:
        """Add records for the elements, which include all that wait. If any is refused, nothing changes."""
        records, waiting = accumulator
        updated = list(records)
        for record in self._records_of(elements):
            updated.append(record)
            # The first record does not count, since it may be the sum so far.
            list_bytes = sum(map(len, updated[1:]))
            if len(record) > self._most_list_bytes or list_bytes > self._most_list_bytes:
                updated = [self._sum(updated)]
        records[:] = updated
        waiting.clear()

    def _records_of(self, elements: list[object]) -> Iterable[bytes]:
        """Records that hold the elements' insertions, which are counted in the metrics."""
        are_few = len(elements) < _FEW_ITEMS
        if self._hashes_suffice and are_few and _ITEM_TYPES.issuperset(map(type, elements)):
            try:
                items = [item.encode() if type(item) is str else identity(item) for item in elements]
            except ValueError:
                pass  # Reading them as a batch gives the error its usual wording.
            else:
                metrics.INSERTIONS.inc(len(items))
                return [self._hashes_head + packed_hashes(items, self._plan.seeds[0])]
        return (self._record_of(batch) for batch in self._batches(elements) if len(batch))

    def _record_of(self, batch: Batch) -> bytes:
        """A record that lists the insertions: as bare hashes if each is of 1 and has no time."""
        metrics.INSERTIONS.inc(len(batch))
        if self._hashes_suffice and batch.time.max() == NO_TIME and np.all(batch.value == 1):
            hashes = batch.hashes(self._plan.seeds[0])
            return self._hashes_head + hashes.astype("<i8", copy=False).tobytes()
        all_rows = np.arange(len(batch))
        part = next(listed_parts(self._plan, batch, [all_rows]))
        return self._part_head + dump(part)

    def _batches(self, elements: list[object]) -> Iterator[Batch]:
        """The insertions in the elements: those of the single ones together, and then each table's."""
        reader = ElementReader(ElementOptions(self._layout), self._log)
        if _ITEM_TYPES.issuperset(map(type, elements)):
            yield self._insertions_of(reader.singles(elements))
            return
        singles = [element for element in elements if not is_many(element)]
        yield self._insertions_of(reader.singles(singles))
        for table in filter(is_many, elements):
            for read in reader.table(table, SLICE):
                yield self._insertions_of(read)

    def _insertions_of(self, read: ElementBatch) -> Batch:
        """The events that were read. Raises for the first element that is bad or is no insertion."""
        other_rows = np.flatnonzero(read.batch.op != INSERT)
        if len(other_rows):
            row = int(other_rows[0])
            read = read.refusing({row: self._not_an_insertion(read.batch.op[row])})
        if read.rejects:
            place = min(read.rejects)
            cause = read.rejects[place]
            element, name = read.original(place)
            raise refusal(self._plan, element, cause, name) from cause
        return read.batch

    def _not_an_insertion(self, op: int) -> ValueError:
        return ValueError(
            f"a combiner sees its inputs in no order, so it takes insertions and no {Op(op).name.lower()}. "
            f"{_transform_name(self._plan.label)}.Globally and .PerKey take forgets, with combine=True on "
            "bounded input, and without it every operation"
        )


def _transform_name(label: str) -> str:
    """The X of the label "X.CombineFn"."""
    name, _, _ = label.partition(".")
    return name


def _check_arguments(label: str, sketches: Sequence[Sketch], fields: dict[str, Any]) -> None:
    """Raise for a keyword that names no field, and for a sketch that cannot be added up."""
    if unknown := fields.keys() - FieldOptions.__annotations__.keys():
        name = min(unknown)
        message = f"{label} takes no {name}"
        if name in _TRANSFORM_KEYWORDS:
            message += f", which needs {_transform_name(label)}.Globally or .PerKey"
        raise TypeError(message)
    for sketch in sketches:
        try:
            engine.require_addable(sketch)
        except ValueError as error:
            raise ValueError(f"{label} adds sketches up, but {error}") from error


def _waiting_limit_for(element: object) -> int:
    """The limit on waiting elements that applies when this one, which is no plain item, is added.

    A table is too large to wait at all, and an operation that will be refused had better be so at once.
    """
    if type(element) is Event:
        return MOST_ROWS if element.op == INSERT else 0
    is_table = type(element) is not dict and is_many(element)
    return 0 if is_table else MOST_ROWS


def _check_version(data: bytes) -> None:
    """Raise unless a record or an encoded accumulator starts with the version that this release writes."""
    version = data[:1]
    if version > _VERSION:
        raise FormatError(
            f"an accumulator has format version {ord(version)}, newer than the version {ord(_VERSION)} that "
            "this release reads; upgrade beam-sketches"
        )
    if version != _VERSION:
        raise FormatError("an accumulator is damaged: it does not start with a version")


class _Coder(beam.coders.Coder):
    """An accumulator's bytes: the version, then its records as Beam codes a list of byte strings."""

    def __init__(self, combiner: SketchingFn) -> None:
        self._combiner = combiner

    def encode(self, accumulator: Accumulator) -> bytes:
        records, waiting = accumulator
        if waiting:
            self._combiner.compact(accumulator)  # This changes `records` in place.
        return _VERSION + _RECORDS_CODER.encode(records)

    def decode(self, data: bytes) -> Accumulator:
        _check_version(data)
        records = _RECORDS_CODER.decode(data[1:])
        return records, []

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)
