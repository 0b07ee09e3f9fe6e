"""`X.CombineFn`: a plain combiner over insertions, for whatever Beam can do with one.

An accumulator is a list of records, and a list of the elements that have not been read yet. Beam's default
coder takes that without pickling, which matters because `GroupBy` and hot-key fanout use it in place of ours.

A record is the format's version, a tag, a checksum of the sketches' parameters, and then either the 64-bit
hashes of single insertions or the bytes of a `Part`.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np

from beam_sketches.bounded.combining.parts import SHORT_LIST, Adder, Part, listed_parts, part_of_hashes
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
from beam_sketches.store.records import Description
from beam_sketches.transforms.common import metrics
from beam_sketches.transforms.common.elements import ElementBatch, ElementOptions, ElementReader
from beam_sketches.transforms.common.records import dump, load
from beam_sketches.transforms.options import Answer, FieldOptions, SharedOptions, layout_named

Accumulator = tuple[list[bytes], list[object]]

_VERSION = b"\x01"
_HASHES, _PART, _HEAD_BYTES = b"H", b"P", 6
#: So many items wait to be read together, or so many rows and events.
MOST_ITEMS, MOST_ROWS = 4096, 512
#: Fewer items than this are hashed one by one, which is quicker than making a batch of them.
_FEW = 128
_SHORT_BYTES, _LEAST_BYTES, _MOST_RECORDS = 8 * SHORT_LIST, 64 << 10, 128
_MOST_REMEMBERED = 4096
_ITEMS = frozenset({str, int, bytes})
_RECORDS = beam.coders.ListCoder(beam.coders.BytesCoder()).get_impl()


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
        for name in sorted(fields.keys() - FieldOptions.__annotations__.keys()):
            known = name in (*SharedOptions.__annotations__, "initial", "every", "wait", "on_late")
            hint = f", which needs {label.partition('.')[0]}.Globally or .PerKey" * known
            raise TypeError(f"{label} takes no {name}{hint}")
        for sketch in sketches:
            try:
                engine.require_addable(sketch)
            except ValueError as error:
                raise ValueError(f"{label} adds sketches up, but {error}") from error
        self._layout, self._answer, self._log = layout_named(**fields), answer, Log(label)
        self._counting = self._layout.counting if self._layout else CountingSettings()
        #: With no terms of its own, its sketches have those of the steps before it.
        self.description = Description(self._counting) if self._counting else None
        self._plan = plan = Plan(label, list(sketches), combine=True, contractions=())
        self._sketches_text = ", ".join(map(engine.description, sketches))
        checksum = zlib.crc32(self._sketches_text.encode()).to_bytes(4, "little")
        self._hashes_head, self._part_head = _VERSION + _HASHES + checksum, _VERSION + _PART + checksum
        self._most_bytes = max(sum(sketch.memory for sketch in sketches), _LEAST_BYTES)
        composite = self._layout is not None and len(self._layout.parts) > 1
        needs_more = plan.needs_text or composite or self._counting or any(map(engine.keeps_times, sketches))
        self._hashes_suffice = len(plan.seeds) == 1 and not needs_more
        self._counts_suffice = self._hashes_suffice and asks and isinstance(sketches[0], SumSketch)
        #: The answers for some sorted lists of counts. Small keys have few different ones.
        self._answers: dict[tuple[int, ...], Any] = {}

    def display_data(self) -> dict[str, object]:
        return {"sketches": self._sketches_text, **(self._layout.named if self._layout else {})}

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return _Coder(self)

    def create_accumulator(self) -> Accumulator:
        return [], []

    def add_input(self, accumulator: Accumulator, element: Any) -> Accumulator:
        waiting = accumulator[1]
        if len(waiting) < (MOST_ITEMS if type(element) in _ITEMS else _room_beside(element)):
            waiting.append(element)
        else:
            self._read(accumulator, [*waiting, element])
        return accumulator

    def add_inputs(self, accumulator: Accumulator, elements: Iterable[Any]) -> Accumulator:
        for element in elements:
            self.add_input(accumulator, element)
        return self.compact(accumulator)

    def merge_accumulators(self, accumulators: Iterable[Accumulator]) -> Accumulator:
        records, size = list[bytes](), 0
        for own, waiting in accumulators:
            for record in (*own, *self._records_of(waiting)) if waiting else own:
                records.append(record)
                size += len(record)
                if size > 8 * self._most_bytes or len(records) > 8 * _MOST_RECORDS:
                    records, size = [self._sum(records)], 0
        return self.compact((records, []))

    def compact(self, accumulator: Accumulator) -> Accumulator:
        """Leaves short lists, or sketches and lists that are not worth opening them for."""
        records, waiting = accumulator
        if waiting:
            self._read(accumulator, waiting)
        size = sum(map(len, records))
        if size > _SHORT_BYTES or len(records) > _MOST_RECORDS:
            first = len(records[0]) if self._opened(records[0]).sketches else 0
            if size - first > max(first // 8, _SHORT_BYTES) or len(records) > _MOST_RECORDS:
                records[:] = [self._sum(records)]
        return accumulator

    def extract_output(self, accumulator: Accumulator) -> Any:
        records, waiting = accumulator
        if waiting:
            self._read(accumulator, waiting)
        if self._counts_suffice and (hashes := self._all_hashes(records)) is not None:
            counts = tuple(sorted(Counter(memoryview(hashes).cast("q")).values()))
            if counts not in self._answers:
                if len(self._answers) >= _MOST_REMEMBERED:
                    self._answers = {}
                self._answers[counts] = self._answer([ExactCounts(counts)], self._counting)
            return self._answers[counts]
        return self._answer(self._adder(records).sketches(), self._counting)

    # Records.

    def _all_hashes(self, records: list[bytes]) -> bytes | None:
        """The hashes end to end, if the records hold nothing else, and few."""
        hashes = b""
        for record in records:
            if not record.startswith(self._hashes_head) or len(hashes) + len(record) > 2 * _SHORT_BYTES:
                return None
            hashes += record[_HEAD_BYTES:]
        return None if len(hashes) % 8 else hashes

    def _opened(self, record: bytes) -> Part:
        head, body = record[:_HEAD_BYTES], record[_HEAD_BYTES:]
        if head == self._hashes_head and not len(body) % 8:
            return part_of_hashes(self._plan, np.frombuffer(body, "<i8"))
        if head == self._part_head:
            return load(body)
        _check_version(record)
        if head[1:2] not in (_HASHES, _PART) or head[2:] == self._part_head[2:]:
            raise FormatError(f"{self._plan.label} finds a damaged accumulator")
        raise ValueError(
            f"{self._plan.label} builds {self._sketches_text}, but finds an accumulator of other sketches; "
            "a running job cannot change them"
        )

    def _adder(self, records: list[bytes]) -> Adder:
        adder, head = Adder(self._plan), self._hashes_head
        if hashes := [record[_HEAD_BYTES:] for record in records if record.startswith(head)]:
            adder.add(self._opened(b"".join([head, *hashes])))
        for record in records:
            if not record.startswith(head):
                adder.add(self._opened(record))
        return adder

    def _sum(self, records: list[bytes]) -> bytes:
        if (hashes := self._all_hashes(records)) is not None and len(hashes) < _SHORT_BYTES - _HEAD_BYTES:
            return self._hashes_head + hashes
        return self._part_head + dump(self._adder(records).part())

    # Reading elements.

    def _read(self, accumulator: Accumulator, elements: list[object]) -> None:
        """Read all that waits. If any element is refused, the accumulator stays as it was."""
        records = accumulator[0]
        for record in self._records_of(elements):
            records = [*records, record]
            if len(record) > self._most_bytes or sum(map(len, records[1:])) > self._most_bytes:
                records = [self._sum(records)]
        accumulator[0][:] = records
        accumulator[1].clear()

    def _records_of(self, elements: list[object]) -> Iterable[bytes]:
        if self._hashes_suffice and len(elements) < _FEW and _ITEMS.issuperset(map(type, elements)):
            try:
                items = [one.encode() if type(one) is str else identity(one) for one in elements]
            except ValueError:  # the general way words the error
                return map(self._record_of, self._batches(elements))
            metrics.INSERTIONS.inc(len(items))
            return [self._hashes_head + packed_hashes(items, self._plan.seeds[0])]
        return map(self._record_of, filter(len, self._batches(elements)))

    def _record_of(self, batch: Batch) -> bytes:
        metrics.INSERTIONS.inc(len(batch))
        if self._hashes_suffice and batch.time.max() == NO_TIME and np.all(batch.value == 1):
            return self._hashes_head + batch.hashes(self._plan.seeds[0]).astype("<i8", copy=False).tobytes()
        return self._part_head + dump(next(listed_parts(self._plan, batch, [np.arange(len(batch))])))

    def _batches(self, elements: list[object]) -> Iterator[Batch]:
        reader = ElementReader(ElementOptions(self._layout), self._log)
        if _ITEMS.issuperset(map(type, elements)):
            yield self._checked(reader.singles(elements))
            return
        yield self._checked(reader.singles([one for one in elements if not is_many(one)]))
        for table in filter(is_many, elements):
            yield from map(self._checked, reader.table(table, SLICE))

    def _checked(self, read: ElementBatch) -> Batch:
        others = np.flatnonzero(read.batch.op != INSERT)[:1].tolist()
        if rejects := read.refusing(
            {row: self._not_an_insertion(read.batch.op[row]) for row in others}
        ).rejects:
            element, name = read.original(min(rejects))
            raise refusal(self._plan, element, rejects[min(rejects)], name) from rejects[min(rejects)]
        return read.batch

    def _not_an_insertion(self, op: int) -> ValueError:
        return ValueError(
            f"a combiner sees its inputs in no order, so it takes insertions and no {Op(op).name.lower()}. "
            f"{self._plan.label.partition('.')[0]}.Globally and .PerKey take forgets, with combine=True on "
            "bounded input, and without it every operation"
        )


def _room_beside(element: object) -> int:
    """A table is too large to wait, and an operation that will be refused had better be so at once."""
    urgent = (
        element.op != INSERT if type(element) is Event else type(element) is not dict and is_many(element)
    )
    return 0 if urgent else MOST_ROWS


def _check_version(data: bytes) -> None:
    if data[:1] > _VERSION:
        raise FormatError(
            f"an accumulator has format version {data[0]}, newer than the version {_VERSION[0]} that this "
            "release reads; upgrade beam-sketches"
        )
    if data[:1] != _VERSION:
        raise FormatError("an accumulator is damaged: it does not start with a version")


class _Coder(beam.coders.Coder):
    """An accumulator's bytes: the version, then its records as Beam codes a list of byte strings."""

    def __init__(self, combiner: SketchingFn) -> None:
        self._combiner = combiner

    def encode(self, accumulator: Accumulator) -> bytes:
        if accumulator[1]:
            self._combiner.compact(accumulator)
        return _VERSION + _RECORDS.encode(accumulator[0])

    def decode(self, data: bytes) -> Accumulator:
        _check_version(data)
        return _RECORDS.decode(data[1:]), []

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)
