"""The bytes of all that is shuffled or kept in state: a version, a tag, then fields in Beam's coders.

A record is written in the lowest version that can hold it. Addresses are the keys of a running job's
state, so their bytes never change.
"""

from typing import Any, NamedTuple

from apache_beam import coders, typehints

from beam_sketches.bounded.combining.parts import Part
from beam_sketches.bounded.combining.waiting import PackedEvents
from beam_sketches.lanes.chunks import Address, Chunk, Saved
from beam_sketches.sketches.stored import FormatError
from beam_sketches.streaming import messages

VERSION = 3

#: The type of an (address, record) pair.
ADDRESSED = typehints.KV[bytes, bytes]

_INT, _BYTES, _BOOL = coders.VarIntCoder(), coders.BytesCoder(), coders.BooleanCoder()
_SPAN, _INTS, _BLOBS = coders.TupleCoder([_INT, _INT]), coders.ListCoder(_INT), coders.ListCoder(_BYTES)


class Fragment(NamedTuple):
    """One of so many pieces of a record that is too long for one stored value."""

    name: bytes
    place: int
    pieces: int
    data: bytes


class Partition(NamedTuple):
    """How far a Kafka partition was read: to `offset`, and `looked_at` when that was last checked.

    `reached` is its newest record's time, `held` the watermark it allows, and `opened` when it was found.
    """

    offset: int
    looked_at: int = -1
    reached: int = 0
    held: int = 0
    opened: int = 0


def _list_of(*fields: coders.Coder) -> coders.Coder:
    return coders.ListCoder(coders.TupleCoder(fields))


#: Each record's tag and the coders of its fields; then the fields that each later version adds.
_FIELDS: dict[Any, tuple[bytes, list[list[coders.Coder]]]] = {
    Address: (b"A", [[_BYTES, _INT, _SPAN, _INT]]),
    Chunk: (b"C", [[_SPAN, _INTS, _BOOL, _INT, _BYTES], [coders.TupleSequenceCoder(_INT)]]),
    Saved: (b"S", [[_SPAN, _INT, _BLOBS], [coders.TupleSequenceCoder(_INT)]]),
    messages.Cursor: (
        b"U",
        [
            [_INT, _INT, _INT, _list_of(_SPAN, _INT, _INT)],
            [coders.TupleSequenceCoder(_INT), _list_of(_SPAN, _BOOL), _list_of(_SPAN, _INT)],
            [coders.TupleSequenceCoder(_INT)],
        ],
    ),
    messages.Report: (b"R", [[_INT, _INT, _INT, _BYTES, _BOOL], [_INT]]),
    messages.ReportCounts: (b"L", [[_INTS, _INTS, _list_of(_INT, _INT, _INT)]]),
    messages.Overdue: (b"O", [[], [_INT, _INT, _BYTES]]),
    messages.Joined: (b"J", [[], [_list_of(_INT, _INT)]]),
    messages.Member: (b"M", [[], [_BYTES, _INT, _BOOL], [_BYTES]]),
    messages.Members: (b"B", [[], [], [_list_of(_BYTES, _INT, _BOOL, _BYTES)]]),
    messages.Passing: (b"G", [[], [], [_BYTES, _INT, _BYTES, _INT, _INT, _BYTES]]),
    messages.Delayed: (b"D", [[], [], [_INT, _INT, _BYTES, _BYTES]]),
    messages.Erased: (b"X", [[], [], [_BYTES]]),
    Partition: (b"K", [[], [], [_INT] * 5]),
    messages.Fresh: (b"H", [[], [], [_BOOL]]),
    messages.RosterCursor: (b"T", [[], [], [*[_INT] * 6, _BOOL, _INT, coders.TupleSequenceCoder(_INT)]]),
    messages.Announced: (b"N", [[], [], [_INT, _list_of(_SPAN, _INT, _BOOL)]]),
    Fragment: (b"F", [[], [_BYTES, _INT, _INT, _BYTES]]),
    Part: (b"P", [[_INT, _INT, _INT, _INT, _BYTES, _BLOBS, _BYTES, _BOOL]]),
    PackedEvents: (b"E", [[coders.ListCoder(_SPAN), _BLOBS, _INTS, _BYTES, _INT, _INT]]),
}


def _forms(tag: bytes, additions: list[list[coders.Coder]]) -> list[tuple[bytes, int, Any]]:
    """For each version, a record's first bytes, its number of fields and their coder."""
    forms, fields = [], []
    for version, more in enumerate(additions, 1):
        fields += more
        if more:
            forms.append((bytes([version]) + tag, len(fields), coders.TupleCoder(fields).get_impl()))
    return forms


#: The fields that hold another record, or None.
_NESTED = {
    messages.Report: ["saved"],
    messages.Overdue: ["chunk"],
    messages.Passing: ["chunk"],
    messages.Delayed: ["chunk", "missed"],
}
_WRITERS = {kind: _forms(*layout) for kind, layout in _FIELDS.items()}
_READERS = {head: (kind, coder) for kind, forms in _WRITERS.items() for head, _, coder in forms}


def dump(record: Any) -> bytes:
    """A record's bytes."""
    if names := _NESTED.get(type(record)):
        inner = {name: getattr(record, name) for name in names}
        record = record._replace(**{name: dump(one) if one else b"" for name, one in inner.items()})
    if isinstance(record, messages.Report):
        record = record._replace(says=int(record.says))
    head, size, coder = next(form for form in _WRITERS[type(record)] if not any(record[form[1] :]))
    return head + coder.encode(record[:size])


def load(data: bytes) -> Any:
    """The record whose `dump` gave `data`."""
    if data[:2] not in _READERS:
        if data and data[0] > VERSION:
            raise FormatError(
                f"the pipeline's state has format version {data[0]}, newer than the version {VERSION} "
                "that this release reads; upgrade beam-sketches"
            )
        raise FormatError(f"the pipeline's state is damaged: no record starts with {data[:2]!r}")
    kind, coder = _READERS[data[:2]]
    record = kind(*coder.decode(data[2:]))
    if names := _NESTED.get(kind):
        inner = {name: getattr(record, name) for name in names}
        return record._replace(**{name: load(one) if one else None for name, one in inner.items()})
    return record
