"""The bytes of all that is shuffled or kept in state: a version, a tag, then fields in Beam's coders.

A record is written in the lowest version that can hold it. Addresses are the keys of a running job's
state, so their bytes never change.
"""

from typing import Any, NamedTuple

from apache_beam import coders, typehints
from apache_beam.coders.coder_impl import CoderImpl

from beam_sketches.bounded.combining.parts import SegmentPart
from beam_sketches.bounded.combining.waiting import PackedEvents
from beam_sketches.lanes.chunks import Address, Chunk, Saved
from beam_sketches.sketches.stored import FormatError
from beam_sketches.streaming import messages

VERSION = 4

#: The type of an (address, record) pair.
ADDRESSED = typehints.KV[bytes, bytes]

#: A record's head is its version and its tag, of one byte each.
_HEAD_BYTES = 2

_INT = coders.VarIntCoder()
_BYTES = coders.BytesCoder()
_BOOL = coders.BooleanCoder()
_SPAN = coders.TupleCoder([_INT, _INT])
_INT_LIST = coders.ListCoder(_INT)
_INT_TUPLE = coders.TupleSequenceCoder(_INT)
_BYTES_LIST = coders.ListCoder(_BYTES)


class Fragment(NamedTuple):
    """One of so many `pieces` of a record that is too long for one stored value. They share a `name`."""

    name: bytes
    place: int
    pieces: int
    data: bytes


class Partition(NamedTuple):
    """How far a Kafka partition was read. Times are microseconds."""

    #: The offset after the last record that was read.
    offset: int
    #: What `offset` was when the partition was last checked.
    checked_offset: int = -1
    #: The time of its newest record.
    newest: int = 0
    #: The watermark that it allows.
    watermark: int = 0
    #: When the job found it.
    opened_at: int = 0
    #: Whether its records come from Beam's source. A source from before version 4 gives aborted ones too.
    is_from_source: bool = False
    #: How many partitions the topic had when the job began, or 0 if that is not yet known.
    stride: int = 0
    #: The `offset` of each partition that was added since, and whose number is a multiple of `stride` higher.
    added_offsets: tuple[int, ...] = ()


class _Layout(NamedTuple):
    """A type of record: its tag, and for each version the coders of the fields that it adds, in order."""

    tag: bytes
    added_in: dict[int, list[coders.Coder]]


def _tuples_of(*fields: coders.Coder) -> coders.Coder:
    """The coder of a list of tuples."""
    return coders.ListCoder(coders.TupleCoder(fields))


_LAYOUTS: dict[type, _Layout] = {
    Address: _Layout(b"A", {1: [_BYTES, _INT, _SPAN, _INT]}),
    Chunk: _Layout(b"C", {1: [_SPAN, _INT_LIST, _BOOL, _INT, _BYTES], 2: [_INT_TUPLE]}),
    Saved: _Layout(b"S", {1: [_SPAN, _INT, _BYTES_LIST], 2: [_INT_TUPLE]}),
    messages.Cursor: _Layout(
        b"U",
        {
            1: [_INT, _INT, _INT, _tuples_of(_SPAN, _INT, _INT)],
            2: [_INT_TUPLE, _tuples_of(_SPAN, _BOOL), _tuples_of(_SPAN, _INT)],
            3: [_INT_TUPLE],
        },
    ),
    messages.Report: _Layout(b"R", {1: [_INT, _INT, _INT, _BYTES, _BOOL], 2: [_INT]}),
    messages.ReportCounts: _Layout(b"L", {1: [_INT_LIST, _INT_LIST, _tuples_of(_INT, _INT, _INT)]}),
    messages.Overdue: _Layout(b"O", {2: [_INT, _INT, _BYTES]}),
    messages.Joined: _Layout(b"J", {2: [_tuples_of(_INT, _INT)]}),
    messages.Member: _Layout(b"M", {2: [_BYTES, _INT, _BOOL], 3: [_BYTES]}),
    messages.Members: _Layout(b"B", {3: [_tuples_of(_BYTES, _INT, _BOOL, _BYTES)]}),
    messages.Passing: _Layout(b"G", {3: [_BYTES, _INT, _BYTES, _INT, _INT, _BYTES]}),
    messages.Delayed: _Layout(b"D", {3: [_INT, _INT, _BYTES, _BYTES]}),
    messages.Erased: _Layout(b"X", {3: [_BYTES]}),
    Partition: _Layout(b"K", {3: [_INT, _INT, _INT, _INT, _INT], 4: [_BOOL, _INT, _INT_TUPLE]}),
    messages.Fresh: _Layout(b"H", {3: [_BOOL]}),
    messages.RosterCursor: _Layout(b"T", {3: [_INT, _INT, _INT, _INT, _INT, _INT, _BOOL, _INT, _INT_TUPLE]}),
    messages.Announced: _Layout(b"N", {3: [_INT, _tuples_of(_SPAN, _INT, _BOOL)]}),
    Fragment: _Layout(b"F", {2: [_BYTES, _INT, _INT, _BYTES]}),
    SegmentPart: _Layout(b"P", {1: [_INT, _INT, _INT, _INT, _BYTES, _BYTES_LIST, _BYTES, _BOOL]}),
    PackedEvents: _Layout(b"E", {1: [coders.ListCoder(_SPAN), _BYTES_LIST, _INT_LIST, _BYTES, _INT, _INT]}),
}

#: The fields that hold another record, or None. They are stored as that record's bytes, or as no bytes.
_NESTED_FIELDS: dict[type, list[str]] = {
    messages.Report: ["saved"],
    messages.Overdue: ["chunk"],
    messages.Passing: ["chunk"],
    messages.Delayed: ["chunk", "missed"],
}


class _Format(NamedTuple):
    """One version of one type of record. It holds the record's first `field_count` fields."""

    record_type: type
    head: bytes
    field_count: int
    coder: CoderImpl


def _formats(record_type: type, layout: _Layout) -> list[_Format]:
    """All versions of a type of record, oldest first."""
    formats = []
    fields: list[coders.Coder] = []
    for version, added in layout.added_in.items():
        fields += added
        head = bytes([version]) + layout.tag
        formats.append(_Format(record_type, head, len(fields), coders.TupleCoder(fields).get_impl()))
    return formats


_FORMATS_BY_TYPE = {record_type: _formats(record_type, layout) for record_type, layout in _LAYOUTS.items()}
_FORMATS_BY_HEAD = {form.head: form for formats in _FORMATS_BY_TYPE.values() for form in formats}


def dump(record: Any) -> bytes:
    """A record's bytes, in the oldest version that leaves out only empty fields."""
    if names := _NESTED_FIELDS.get(type(record)):
        encoded = {}
        for name in names:
            nested = getattr(record, name)
            encoded[name] = dump(nested) if nested else b""
        record = record._replace(**encoded)
    if isinstance(record, messages.Report):
        record = record._replace(kind=int(record.kind))
    # The newest version leaves out no field, so the loop always ends at a version that fits.
    for form in _FORMATS_BY_TYPE[type(record)]:
        left_out = record[form.field_count :]
        if not any(left_out):
            break
    return form.head + form.coder.encode(record[: form.field_count])


def load(data: bytes) -> Any:
    """The record whose `dump` gave `data`."""
    head = data[:_HEAD_BYTES]
    form = _FORMATS_BY_HEAD.get(head)
    if form is None:
        raise _unknown_head(head)
    record = form.record_type(*form.coder.decode(data[_HEAD_BYTES:]))
    if names := _NESTED_FIELDS.get(form.record_type):
        decoded = {}
        for name in names:
            nested = getattr(record, name)
            decoded[name] = load(nested) if nested else None
        record = record._replace(**decoded)
    return record


def _unknown_head(head: bytes) -> FormatError:
    version = head[0] if head else 0
    if version > VERSION:
        return FormatError(
            f"the pipeline's state has format version {version}, newer than the version {VERSION} "
            "that this release reads; upgrade beam-sketches"
        )
    return FormatError(f"the pipeline's state is damaged: no record starts with {head!r}")
